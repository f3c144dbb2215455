"""Rewrite a program for a CPU, so that its operations on small arrays share a few kernels.

XLA compiles each fusion as a kernel of its own, at some 20 ms apiece, and its runtime takes longer
to call one than a short vector takes to compute. A `scalar.kernel` holds any number of them, loops
included. Operations on large arrays, and any that are not known to be safe there, stay outside.
"""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxvi._jax import parameters, probe, scalar, substitutes
from jaxvi._jax.control import is_debugging
from jaxvi._jax.jaxprs import runner, unnamed
from jaxvi._jax.pytree import PyTree

_PLAIN = set(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate convert_element_type copy cos cosh div
    dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite le log log1p logistic lt max min mul ne neg nextafter not one_minus_square
    optimization_barrier or pad pow reduce_precision rem reshape rev round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack xor platform_index
    solved_member""".split()  # noqa: SIM905
)
_REDUCTIONS = {f"reduce_{kind}" for kind in ("sum", "prod", "max", "min", "and", "or")}
_REDUCTIONS |= {"reduce", "argmax", "argmin", "cumsum", "cumprod", "cummax", "cummin"}
# The parameters that hold what a primitive runs.
_BODIES = {
    "jit": ["jaxpr"],
    "scan": ["jaxpr"],
    "while": ["cond_jaxpr", "body_jaxpr"],
    "cond": ["branches"],
    "custom_jvp_call": ["call_jaxpr"],
    "custom_vjp_call": ["call_jaxpr"],
    "custom_vmap_call": ["call"],
}
_DTYPES = set(map(np.dtype, ("bool", "int32", "uint32", "int64", "uint64", "float32", "float64")))
# A larger result is worth several threads.
MOST_ENTRIES = 1 << 15
# Fewer operations than this are not worth a kernel.
_FEWEST = 8


class Rewritten(NamedTuple):
    """An equation or a program, as a CPU is to run it.

    Attributes:
        size: how many operations it has, if a kernel can hold them all; else None.
        usually: whether a kernel can hold all but those under `control.rarely`.
    """

    code: Any
    size: int | None
    usually: bool


def is_on() -> bool:
    """Whether programs are rewritten. $JAXVI_FUSION decides, if it is set.

    Otherwise it yields to JAX's setting for compiling less, as XLA's own optimisations do.
    """
    switch = os.environ.get("JAXVI_FUSION", "")
    if switch not in ("", "0", "1"):
        raise ValueError(f"JAXVI_FUSION is {switch!r}. Set it to 0 or 1, or leave it unset.")
    if is_debugging() or switch == "0":
        return False
    return switch == "1" or (
        not jax.config.read("jax_disable_most_optimizations") and probe.fusion_works()
    )


def rewrite(jaxpr: Any) -> Rewritten:
    """The jaxpr with substitutes. Unless a kernel can hold it all, its parts are put in kernels."""
    return _Rewriter().program(jaxpr)


def whole(fn: Callable[..., Any], *operands: PyTree, or_none: bool = False) -> Any:
    """`fn(*operands)` as one kernel, or else as it is. It is for a CPU, and has no `vmap`.

    With `or_none`, it gives None where there would be no kernel.
    """
    if not is_on():
        return None if or_none else fn(*operands)
    closed, shape = jax.make_jaxpr(fn, return_shape=True)(*operands)
    code, size, _ = rewrite(closed.jaxpr)
    if size is None and or_none:
        return None
    run = runner(closed.jaxpr) if size is None else scalar.kernel(runner(code))
    results = run(*closed.consts, *jax.tree.leaves(operands))
    return jax.tree.unflatten(jax.tree.structure(shape), results)


class _Rewriter:
    def __init__(self) -> None:
        self.program = functools.cache(self._program)
        self.calls: dict[Any, Any] = {}  # like operations share a substitute, traced once

    def _program(self, jaxpr: Any) -> Rewritten:
        live = _live(jaxpr)
        kernels = {e.invars[0] for e in live if scalar.is_hint(e)}
        parts = [
            Rewritten(e, 1, True)
            if scalar.is_hint(e) or not kernels.isdisjoint(e.outvars)
            else self._equation(e)
            for e in live
        ]
        whole = all(part.size is not None for part in parts)
        equations = [part.code for part in parts] if whole else _grouped(jaxpr, parts)
        same = len(equations) == len(jaxpr.eqns) and all(
            new is old for new, old in zip(equations, jaxpr.eqns, strict=True)
        )
        return Rewritten(
            jaxpr if same else jaxpr.replace(eqns=equations),
            sum(part.size or 0 for part in parts) if whole else None,
            all(part.usually for part in parts),
        )

    def _equation(self, equation: Any) -> Rewritten:
        name, params = equation.primitive.name, equation.params
        if name == "choose_by_platform" and not params["calls_back"]:
            return self._equation(_call(params["cpu"], equation))
        if not parameters.are_known(equation):
            return Rewritten(equation, None, False)
        if name == "custom_linear_solve":
            return self._equation(_call(functools.partial(_linear_solve, **params), equation))
        if name in _BODIES:
            return self._nested(equation, _BODIES[name])
        kinds = [v.aval for v in (*equation.invars, *equation.outvars)]
        if equation.effects or not all(map(_is_plain, kinds)):
            return Rewritten(equation, None, False)
        if name == "dot_general" and _is_matrix_times_vector(equation):
            # A batch does better to share a large matrix in one product.
            return Rewritten(equation, 1, max(k.size for k in kinds) < substitutes.LIBRARY_SIZE)
        if substitute := substitutes.find(equation):
            # Its loops would be very slow outside a kernel, so it counts as worth one by itself.
            key = name, *params.items(), *kinds
            if key not in self.calls:
                self.calls[key] = _call(functools.partial(substitute, **params), equation)
            call = self.calls[key].replace(invars=equation.invars, outvars=equation.outvars)
            return Rewritten(call, _FEWEST, True)
        if name == "lu" and kinds[0].ndim == 2 and kinds[0].size:
            return Rewritten(_call(substitutes.lu_by_lapack, equation), None, False)
        if name in _REDUCTIONS:
            fits = kinds[0].size < substitutes.LIBRARY_SIZE
        else:
            written = kinds[1] if name == "dynamic_update_slice" else kinds[-1]
            fits = name in _PLAIN and written.size <= MOST_ENTRIES
        return Rewritten(equation, 1 if fits else None, fits)

    def _nested(self, equation: Any, names: list[str]) -> Rewritten:
        bodies = {name: equation.params[name] for name in names}
        parts = [self.program(body.jaxpr) for body in jax.tree.leaves(bodies)]
        whole = all(part.size is not None for part in parts)
        whole &= all(_is_plain(v.aval) for v in (*equation.invars, *equation.outvars))

        def changed(body: Any) -> Any:
            jaxpr, size, _ = self.program(body.jaxpr)
            if not whole and size is not None and size >= _FEWEST:
                jaxpr = jaxpr.replace(eqns=[_in_kernel(jaxpr, jaxpr.eqns, jaxpr.outvars)])
            return body if jaxpr is body.jaxpr else core.ClosedJaxpr(jaxpr, body.consts)

        new = jax.tree.map(changed, bodies)
        return Rewritten(
            equation if new == bodies else equation.replace(params=equation.params | new),
            sum(part.size or 0 for part in parts) if whole else None,
            _is_rare(equation) or all(part.usually for part in parts),
        )


def _linear_solve(*operands: Any, const_lengths: Any, jaxprs: Any, **_: Any) -> list[Any]:
    """Its solve alone. The other three jaxprs serve only its derivatives."""
    first, last = sum(const_lengths[:2]), sum(const_lengths[:3])
    return core.jaxpr_as_fun(jaxprs.solve)(*operands[first:last], *operands[sum(const_lengths) :])


def _is_plain(kind: Any) -> bool:
    known = hasattr(kind, "shape") and all(isinstance(n, int) for n in kind.shape)
    return known and kind.dtype in _DTYPES


def _is_matrix_times_vector(equation: Any) -> bool:
    """Unlike other products, XLA compiles this one itself. A single row makes it a reduction."""
    (summed, _), (paired, _) = equation.params["dimension_numbers"]
    kinds = [v.aval for v in (*equation.invars, *equation.outvars)]
    alike = all(k.dtype == kinds[0].dtype and k.size <= MOST_ENTRIES for k in kinds)
    return (
        alike
        and kinds[0].dtype.kind == "f"
        and len(summed) == 1
        and not paired
        and kinds[2].ndim <= 1
        and (kinds[2].size > 1 or kinds[0].size < substitutes.LIBRARY_SIZE)
    )


def _is_rare(equation: Any) -> bool:
    """Whether it is a loop of at most one round."""
    if equation.primitive.name != "while":
        return False
    going, step = (equation.params[name].jaxpr for name in _BODIES["while"])
    return not going.eqns and isinstance(step.outvars[0], core.Literal)


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _live(jaxpr: Any) -> list[Any]:
    """The equations that the results or an effect depend on."""
    needed, kept = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(_variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def _grouped(jaxpr: Any, parts: list[Rewritten]) -> list[Any]:
    """The equations in layers, of which every other one is a kernel. Each comes at its earliest."""
    layer_of: dict[Any, int] = {}
    layers, effects = collections.defaultdict(list), 0
    for part in parts:
        layer = max((layer_of.get(v, 0) for v in _variables(part.code.invars)), default=0)
        layer = max(layer, effects) if part.code.effects else layer
        layer += (layer + (part.size is None)) % 2
        effects = layer if part.code.effects else effects
        layer_of.update(dict.fromkeys(part.code.outvars, layer))
        layers[layer].append(part)
    needed, equations = set(_variables(jaxpr.outvars)), []
    for layer in sorted(layers, reverse=True):
        own = [part.code for part in layers[layer]]
        if sum(part.size or 0 for part in layers[layer]) >= _FEWEST:
            own = [_in_kernel(jaxpr, own, needed)]
        needed.update(v for equation in own for v in _variables(equation.invars))
        equations.append(own)
    return list(itertools.chain.from_iterable(reversed(equations)))


def _in_kernel(parent: Any, equations: list[Any], needed: Iterable[Any]) -> Any:
    """One equation that runs these as a kernel, and defines those of their results in `needed`."""
    made = dict.fromkeys(v for equation in equations for v in equation.outvars)
    read = dict.fromkeys(v for equation in equations for v in _variables(equation.invars))
    kept = set(_variables(needed))
    inputs, outputs = [v for v in read if v not in made], [v for v in made if v in kept]
    part = core.Jaxpr([], inputs, outputs, equations, frozenset(), unnamed(parent))
    return _call(scalar.kernel(runner(part)), equations[0].replace(invars=inputs, outvars=outputs))


def _call(fn: Callable[..., Any], like: Any) -> Any:
    """An equation that applies `fn` to the operands of `like`, and defines its results."""
    kinds = [v.aval for v in like.invars]
    (call,) = jax.make_jaxpr(jax.jit(lambda *a: fn(*a)))(*kinds).jaxpr.eqns
    return call.replace(invars=like.invars, outvars=like.outvars, source_info=like.source_info)
