"""Taking jaxprs apart, and running the parts."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core

# Other operations are cheaper to repeat than to keep in memory.
_COSTLY = {"dot_general"}
_KINKS = {"abs", "max", "min", "reduce_max", "reduce_min", "clamp", "sort", "top_k", "sign"}
_KINKS |= {"cummax", "cummin", "gt", "ge", "lt", "le"}


def runner(jaxpr: Any) -> Callable[..., list[Array]]:
    """The jaxpr as a function of its constants and then its inputs."""
    count = len(jaxpr.constvars)

    def run(*operands: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, operands[:count], *operands[count:])

    return run


def unnamed(jaxpr: Any) -> Any:
    """Its debug information, for a part that has other inputs and results."""
    return jaxpr.debug_info._replace(arg_names=None, result_paths=None)


def fixed_variables(jaxpr: Any, given: Iterable[Any] = ()) -> set[Any]:
    """The `given` variables, and all that the jaxpr works out from those and literals alone."""
    fixed = set(given)
    for equation in jaxpr.eqns:
        operands = (v for v in equation.invars if not isinstance(v, core.Literal))
        if not equation.effects and fixed.issuperset(operands):
            fixed.update(equation.outvars)
    return fixed


def has_kink(fn: Callable[[Array], Any], like: Array) -> bool:
    """Whether `fn` applies an operation that is not smooth to what depends on its argument."""

    def within(jaxpr: Any, moving: set[Any]) -> bool:
        for equation in jaxpr.eqns:
            moves = [not isinstance(v, core.Literal) and v in moving for v in equation.invars]
            if not any(moves):
                continue
            if equation.primitive.name in _KINKS:
                return True
            moving.update(equation.outvars)
            for inner in core.jaxprs_in_params(equation.params):
                known = moves if len(inner.invars) == len(moves) else [True] * len(inner.invars)
                if within(inner, set(itertools.compress(inner.invars, known))):
                    return True
        return False

    jaxpr = jax.make_jaxpr(lambda x: fn(x))(like).jaxpr
    return within(jaxpr, set(jaxpr.invars))


def hoist_products(jaxpr: Any, values: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Take out the products that a loop or a batch would repeat, such as an affine F's Jacobian.

    `values` has an entry for each constant and input of `jaxpr`, which is None unless it is fixed.
    The new jaxpr takes the returned products first, then those constants and inputs.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    given = {v: value for v, value in zip(inputs, values, strict=True) if value is not None}
    fixed, before, after, moved, needed = fixed_variables(jaxpr, given), [], [], [], 0
    for equation in jaxpr.eqns:
        if invariant := not fixed.isdisjoint(equation.outvars):
            before.append(equation)
        if invariant and equation.primitive.name in _COSTLY:
            moved += equation.outvars
            needed = len(before)
        else:
            after.append(equation)
    first = core.Jaxpr([], list(given), moved, before[:needed], frozenset(), unnamed(jaxpr))
    rest = core.Jaxpr([], moved + inputs, jaxpr.outvars, after, jaxpr.effects, unnamed(jaxpr))
    return rest, runner(first)(*given.values())
