"""What each primitive makes of what is known about its operands.

A rule returns one value for each result, or None if it has nothing to say. Every result then
counts as depending on all that any operand depends on, which is never wrong.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvi._jax import parameters
from jaxvi._jax.sparsity import moves, products
from jaxvi._jax.sparsity.values import (
    Algebra,
    Known,
    Linear,
    Mask,
    Value,
    is_integer,
    mask_of,
    merged,
    numbered,
    stack,
    union,
)

Rule = Callable[[Algebra, Any, list[Value]], Any]

_IDENTITIES = ["copy", "copy_p", "device_put", "name", "optimization_barrier", "pvary", "reshard"]
_IDENTITIES += ["sharding_constraint", "stop_gradient"]
_SUMS = ["add", "add_any", "sub", "max", "min", "complex", "fma", "fmuladd"]
# These are zero wherever their first operand is.
_ODD = ["abs", "conj", "convert_element_type", "div", "imag", "neg", "real", "reduce_precision"]
_ODD += ["sign", "sin", "sqrt", "square", "tanh"]


def apply(algebra: Algebra, equation: Any, values: list[Any]) -> list[Value]:
    name, result = equation.primitive.name, equation.outvars[0].aval
    integers = is_integer(getattr(result, "dtype", None))
    if integers and name in moves.INTEGER:
        if not all(isinstance(value, Known) for value in values):
            return [None]
        with np.errstate(all="ignore"):
            array = moves.INTEGER[name](equation.params, result.shape, *(v.array for v in values))
        array = np.broadcast_to(np.asarray(array).astype(result.dtype, copy=False), result.shape)
        return [Known(array, any(value.guessed for value in values))]
    if all(value is None for value in values):
        return [None] * len(equation.outvars)
    found = _RULES[name](algebra, equation, values) if name in _RULES else None
    return _anything(algebra, equation, values) if found is None else found


def _anything(algebra: Algebra, equation: Any, values: list[Any]) -> list[Value]:
    linear = [value for value in values if isinstance(value, Linear)]
    if not linear:
        return [None] * len(equation.outvars)
    everything = stack(linear)
    total = algebra.add_up(everything, 0, np.arange(everything.shape[0]), 1)
    return [
        None if is_integer(v.aval.dtype) else algebra.take(total, np.zeros(v.aval.size, int))
        for v in equation.outvars
    ]


def _broadcast(algebra: Algebra, x: Linear, atom: Any, shape: Any, where: Any = None) -> Linear:
    if where is None and atom.aval.shape == shape:
        return x
    source = np.broadcast_to(numbered(atom.aval.shape), shape)
    return algebra.take(x, source if where is None else np.where(where, source, -1))


def _entrywise(algebra: Algebra, equation: Any, values: list[Any]) -> Any:
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    # A scalar factor that happens to be zero is a parameter like any other.
    masks = [m for m in map(mask_of, values) if m is not None and (m.ndim or name != "mul")]
    nonzero = None
    if name == "mul" and masks:
        nonzero = functools.reduce(np.logical_and, masks)
    elif name in _ODD:
        nonzero = mask_of(values[0])
    elif name in _SUMS and len(masks) == len(values):
        nonzero = functools.reduce(np.logical_or, masks)
    linear = union(
        _broadcast(algebra, value, atom, shape, nonzero)
        for value, atom in zip(values, equation.invars, strict=True)
        if isinstance(value, Linear)
    )
    if linear is not None or nonzero is None or is_integer(equation.outvars[0].aval.dtype):
        return [linear]
    return [Mask(np.broadcast_to(nonzero, shape))]


def _select(algebra: Algebra, equation: Any, values: list[Any]) -> Any:
    (which, *cases), shape = values, equation.outvars[0].aval.shape
    known = isinstance(which, Known) and not which.guessed
    chosen = [which.array == k if known else None for k in range(len(cases))]
    if any(isinstance(case, Linear) for case in cases):
        triples = zip(cases, equation.invars[1:], chosen, strict=True)
        parts = (_broadcast(algebra, c, a, shape, w) for c, a, w in triples if type(c) is Linear)
        return [union(parts)]
    nonzero = np.zeros(shape, bool)
    for mask, where in zip(map(mask_of, cases), chosen, strict=True):
        nonzero |= (True if mask is None else mask) & (True if where is None else where)
    return [None if nonzero.all() else Mask(nonzero)]


def _moved(algebra: Algebra, operands: list[Any], values: list[Value], move: Any) -> list[Value]:
    """The results of `move(fill, *arrays)`, which takes each entry from an operand or `fill`."""
    pairs = list(zip(values, (atom.aval.shape for atom in operands), strict=True))
    if any(isinstance(value, Linear) for value in values):
        sources, count = [], 0
        for value, shape in pairs:
            linear = isinstance(value, Linear)
            sources.append(count + numbered(shape) if linear else np.broadcast_to(-1, shape))
            count += sources[-1].size * linear
        x = stack([value for value in values if isinstance(value, Linear)])
        return [algebra.take(x, np.asarray(source)) for source in move(-1, *sources)]
    known = [value for value in values if isinstance(value, Known)]
    if len(known) == len(values):
        guessed = any(value.guessed for value in known)
        return [Known(np.asarray(a), guessed) for a in move(0, *(v.array for v in known))]
    masks = [v.array if isinstance(v, Mask) else np.broadcast_to(True, s) for v, s in pairs]
    sparse = any(isinstance(value, Mask) for value in values)
    return [Mask(np.asarray(mask)) if sparse else None for mask in move(True, *masks)]


def _move(algebra: Algebra, equation: Any, values: list[Any]) -> Any:
    def move(_: Any, *arrays: np.ndarray) -> list[np.ndarray]:
        shape = equation.outvars[0].aval.shape
        out = moves.MOVES[equation.primitive.name](equation.params, shape, *arrays)
        return out if equation.primitive.multiple_results else [out]

    return _moved(algebra, equation.invars, values, move)


def _is_guessed(values: list[Value]) -> bool:
    return any(isinstance(value, Known) and value.guessed for value in values)


def _gather(algebra: Algebra, equation: Any, values: list[Any]) -> Any:
    x, *indices = values
    if x is None or (isinstance(x, Mask) and _is_guessed(indices)):
        return None
    place, loose = moves.positions(algebra, equation, indices)
    if loose and not isinstance(x, Linear):
        return None
    if loose:
        algebra.loose = True
        x, groups = algebra.mix(x, equation.invars[0].aval.shape, loose)
        return [algebra.take(x, np.append(groups, -1)[place])]
    if isinstance(x, Known):
        fill = np.array(equation.params.get("fill_value") or 0).astype(x.array.dtype)
        return [Known(np.asarray(np.append(x.array, fill)[place]), _is_guessed(values))]
    return _moved(algebra, equation.invars[:1], [x], lambda fill, a: [np.append(a, fill)[place]])


def _scatter(algebra: Algebra, equation: Any, values: list[Any]) -> Any:
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    if not parameters.are_known(equation):
        return None
    if name == "dynamic_update_slice":
        x, updates, *indices = values
    else:
        x, *indices, updates = values
    linear = isinstance(x, Linear) or isinstance(updates, Linear)
    if x is None and not linear:
        return None
    place, loose = moves.positions(algebra, equation, indices)
    sure, written = not loose and not _is_guessed(indices), place[place >= 0]
    replaces = name in ("scatter", "dynamic_update_slice")
    if linear:
        if isinstance(x, Linear) and replaces and sure:
            kept = np.arange(x.shape[0])
            kept[written] = -1
            x = algebra.take(x, kept)
        if isinstance(updates, Linear):
            groups, count = merged(shape, loose)
            target = np.append(groups, -1)[place]
            updates = algebra.add_up(updates, target, numbered(place.shape), count)
            updates = algebra.take(updates, groups) if loose else updates
        algebra.loose |= bool(loose)
        return [union([x, updates])]
    if isinstance(x, Mask) and sure:
        nonzero, new = x.array.flatten(), mask_of(updates)
        nonzero[written if new is None else place[(place >= 0) & new]] = True
        return [Mask(nonzero.reshape(shape))]
    if isinstance(x, Known) and isinstance(updates, Known) and not loose:
        array, new = x.array.flatten(), updates.array[place >= 0]
        if name == "scatter-add":
            np.add.at(array, written, new)
        elif replaces and len(np.unique(written)) == len(written):
            array[written] = new
        else:
            return None
        return [Known(array.reshape(shape), _is_guessed(values))]
    return None


def _sum(algebra: Algebra, equation: Any, values: list[Any]) -> Any:
    (x,), axes = values, tuple(equation.params["axes"])
    if isinstance(x, Linear):
        return [algebra.mix(x, equation.invars[0].aval.shape, axes)[0]]
    return [Mask(np.asarray(x.array.any(axes))) if isinstance(x, Mask) else None]


def _along(algebra: Algebra, equation: Any, values: list[Any]) -> Any:
    """A primitive that mixes its last operand along some axes, and leaves the rest apart."""
    *fixed, x = values
    if not isinstance(x, Linear) or union(fixed) is not None:
        return None
    shape, axis = equation.outvars[0].aval.shape, equation.params.get("axis")
    axes = [len(shape) - 2, len(shape) - 1] if axis is None else [axis]
    return [algebra.take(*algebra.mix(x, shape, axes))]


_RULES: dict[str, Rule] = {
    **dict.fromkeys(_IDENTITIES, lambda algebra, equation, values: values),
    **dict.fromkeys([*_SUMS, *_ODD, "mul"], _entrywise),
    **dict.fromkeys(moves.MOVES, _move),
    **dict.fromkeys(["gather", "dynamic_slice"], _gather),
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub", "dynamic_update_slice"], _scatter),
    **dict.fromkeys(["cumsum", "triangular_solve", "tridiagonal_solve"], _along),
    **dict.fromkeys(["bcoo_dot_general", "bcsr_dot_general"], products.sparse_dot),
    "bcoo_todense": products.sparse_to_dense,
    "bcoo_transpose": products.sparse_transpose,
    "conv_general_dilated": products.convolution,
    "dot_general": products.dot,
    "reduce_sum": _sum,
    "reduce_window_sum": products.window_sum,
    "select_n": _select,
}
