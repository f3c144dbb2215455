"""`vmap` with the batch as the last axis of every intermediate value.

`jax.vmap` tends to move the batch to the front. A CPU vectorises along the last axis, so short
vectors then use a fraction of each instruction. Keeping the batch last doubles their speed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxvi._jax import parameters, powers, scalar
from jaxvi._jax.jaxprs import fixed_variables, runner, unnamed

# A value, and whether it has the lanes as an extra last axis.
Value = tuple[Any, bool]

# Operations that may mix scalars with arrays. All others keep their axis under `vmap`, or XLA
# cancels the transposes around them.
_ELEMENTWISE = {"add", "sub", "mul", "div", "rem", "pow", "max", "min", "and", "or", "select_n"}
_ELEMENTWISE |= {"eq", "ne", "lt", "le", "gt", "ge", "add_any", "atan2", "clamp"}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_OPAQUE = {"custom_vjp_call", "remat2"}  # they pass the axis on to whatever they hold
_FOLDS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
# Up to this many multiplications a member, a product is faster written out: the first if the
# members share a factor, and the second if they do not.
_SMALL_PRODUCT = 400, 4096
# A library is slow to reduce an axis of up to this length.
_SHORT_AXIS = 32


def run(jaxpr: Any, arguments: list[Value], lanes: int, in_step: bool = False) -> list[Array]:
    """Evaluate `jaxpr` on its constants and inputs. Every result has the lanes last.

    With `in_step`, a loop that has a `vmap` of its own runs in these lanes instead.
    """
    return [spread(value, lanes) for value in _evaluate(jaxpr, arguments, lanes, in_step)]


def moved_last(arrays: Sequence[Array], batched: Sequence[bool]) -> list[Value]:
    """These arrays as values. Those that are `batched` come with their lanes first."""
    pairs = zip(arrays, batched, strict=True)
    return [(jnp.moveaxis(a, 0, -1) if own else a, own) for a, own in pairs]


def spread(value: Value, lanes: int) -> Array:
    array, batched = value
    if batched:
        return array
    shape = jnp.shape(array)
    return lax.broadcast_in_dim(array, (*shape, lanes), tuple(range(len(shape))))


def _evaluate(jaxpr: Any, arguments: list[Value], lanes: int, in_step: bool) -> list[Value]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Any) -> Value:
        return (atom.val, False) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        inputs = list(map(read, equation.invars))
        results = _apply(equation, inputs, lanes, jaxpr, in_step)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _call(closed: Any, inputs: list[Value], lanes: int, in_step: bool = False) -> list[Value]:
    return _evaluate(closed.jaxpr, [*((c, False) for c in closed.consts), *inputs], lanes, in_step)


def _apply(
    equation: Any, inputs: list[Value], lanes: int, parent: Any, in_step: bool
) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    arrays, batched = [a for a, _ in inputs], [b for _, b in inputs]
    if not any(batched):
        return [(out, False) for out in _alone(equation, parent, *arrays)]
    if not parameters.are_known(equation) or name in _OPAQUE:
        # Some rules, as those of sparse arrays, take a batch only as the first axis.
        return [(out, True) for out in _mapped(equation, parent, inputs, 0)]
    if _CALLS.get(name) in params:
        return _call(params[_CALLS[name]], inputs, lanes, in_step)
    if in_step and name == "custom_vmap_call" and _is_loop(params["call"]):
        return _call(params["call"], inputs, lanes)
    if name == "while":
        results = _while(params, inputs, lanes)
    elif name in _ELEMENTWISE:
        shape = (*equation.outvars[0].aval.shape, lanes)
        full = (jnp.broadcast_to(spread(value, lanes), shape) for value in inputs)
        suited = name == "pow" and powers.suits(shape, [v.aval.dtype for v in equation.invars])
        # XLA makes products and roots of the simple exponents that it can see.
        if suited and not _is_constant(equation.invars[1], parent):
            results = [powers.power(*full)]
        else:
            results = [equation.primitive.bind(*full, **params)]
    elif name == "dot_general" and _is_small(equation, all(batched)):
        results = [_product(equation, batched, lanes, *arrays)]
    elif name in _FOLDS and len(params["axes"]) == 1 and _is_short(arrays[0], *params["axes"]):
        results = [_fold(_FOLDS[name], arrays[0], *params["axes"])]
    else:
        results = _mapped(equation, parent, inputs, -1)
    return [(out, True) for out in results]


def _mapped(equation: Any, parent: Any, inputs: list[Value], axis: int) -> list[Array]:
    """One equation by JAX's own rule for a batch, which is given the lanes as this axis."""
    arrays = [jnp.moveaxis(a, -1, axis) if own else a for a, own in inputs]
    axes = tuple(axis if own else None for _, own in inputs)
    return jax.vmap(lambda *a: _alone(equation, parent, *a), axes, -1)(*arrays)


def _alone(equation: Any, parent: Any, *arrays: Any) -> list[Any]:
    """Apply one equation as JAX would."""
    fresh = [core.Var(atom.aval) for atom in equation.invars]
    outputs = [core.Var(v.aval) for v in equation.outvars]
    only = [equation.replace(invars=fresh, outvars=outputs)]
    return runner(core.Jaxpr([], fresh, outputs, only, equation.effects, unnamed(parent)))(*arrays)


def _while(params: dict[str, Any], inputs: list[Value], lanes: int) -> list[Array]:
    tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def checked(carry: list[Array]) -> tuple[Array, list[Array]]:
        values = [*inputs[:tests], *((a, True) for a in carry)]
        return spread(_call(params["cond_jaxpr"], values, lanes)[0], lanes), carry

    def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        going, carry = state
        values = [*inputs[tests:steps], *((a, True) for a in carry)]
        new = (spread(value, lanes) for value in _call(params["body_jaxpr"], values, lanes))
        pairs = zip(new, carry, strict=True)
        return checked([lax.select(jnp.broadcast_to(going, a.shape), a, b) for a, b in pairs])

    start = checked([spread(value, lanes) for value in inputs[steps:]])
    return lax.while_loop(lambda state: state[0].any(), step, start)[1]


def _is_constant(atom: Any, jaxpr: Any) -> bool:
    """Whether the jaxpr works this value out from literals alone."""
    return isinstance(atom, core.Literal) or atom in fixed_variables(jaxpr)


def _is_loop(closed: Any) -> bool:
    return [equation.primitive.name for equation in closed.jaxpr.eqns] == ["while"]


def _is_short(array: Any, axis: int) -> bool:
    return array.dtype in (jnp.float32, jnp.float64) and 0 < array.shape[axis] <= _SHORT_AXIS


def _is_small(equation: Any, unshared: bool) -> bool:
    (summed, _), (paired, _) = equation.params["dimension_numbers"]
    left, result = equation.invars[0].aval, equation.outvars[0].aval
    if len(summed) != 1 or paired or any(v.aval.dtype != result.dtype for v in equation.invars):
        return False
    work = result.size * left.shape[summed[0]]
    return _is_short(left, summed[0]) and 0 < work <= _SMALL_PRODUCT[unshared]


# The next two are kernels, or XLA would work out each term again wherever the result is used.


def _product(equation: Any, batched: list[bool], lanes: int, *factors: Array) -> Array:
    ((i,), (j,)), _ = equation.params["dimension_numbers"]

    def terms(factor: Array, own: bool, axis: int) -> list[Array]:
        # Were a shared factor spread first, XLA would store all its copies once it had 16 terms.
        return [spread((term, own), lanes) for term in jnp.unstack(factor, axis=axis)]

    def outer(left: Array, right: Array) -> Array:
        rows, columns = left.ndim - 1, right.ndim - 1
        left = jnp.expand_dims(left, range(rows, rows + columns))
        return left * jnp.expand_dims(right, range(rows))

    def product(*factors: Array) -> Array:
        return functools.reduce(lax.add, map(outer, *map(terms, factors, batched, (i, j))))

    return scalar.kernel(product)(*factors)


def _fold(join: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    return scalar.kernel(lambda a: functools.reduce(join, jnp.unstack(a, axis=axis)))(array)
