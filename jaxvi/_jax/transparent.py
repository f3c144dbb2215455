"""Give a traced program the derivatives of the values that it computes, in both modes.

A solution depends only on F's values. Its derivative, and Newton's step, therefore need F's true
Jacobian, whatever F hides from autodiff with `stop_gradient`. They also need that Jacobian in
forward mode, which a `custom_vjp` lacks.
"""

import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.extend import core

from jaxvi._jax import rules
from jaxvi._jax.program import Bind, Body, Control, Enclosing, Operation, Values

JAX = os.path.dirname(jax.__file__) + os.sep
JAXVI = os.path.dirname(os.path.dirname(__file__)) + os.sep
# The parts of JAX whose formulas stop a gradient that would cancel anyway, as softmax does.
_FORMULAS = {"nn", "ops", "numpy", "scipy"}


class Stop(NamedTuple):
    """A `stop_gradient`, or what stands in its place."""

    apply: Callable[[Array], Array]
    size: int = 0

    def __call__(self, numbers: Values, enclosing: Enclosing, value: Array) -> list[Array]:
        return [self.apply(value)]


def by_user(value: Array) -> Array:
    return lax.stop_gradient(value)


def by_library(value: Array) -> Array:
    return lax.stop_gradient(value)


def never(value: Array) -> Array:
    return value


@jax.custom_jvp
def once(value: Array) -> Array:
    """It stops the first derivative. A derivative of that, or of its value, sees through."""
    return value


once.defjvp(lambda at, _: (at[0], zero_from_primal(at[0], True)), symbolic_zeros=True)


def is_users(stop: Any) -> bool:
    """Whether the user wrote this `stop_gradient`. Those of JAX and jaxvi hide nothing true."""
    traceback = stop.source_info.traceback
    for code in traceback.raw_frames()[0] if traceback else ():
        path = code.co_filename
        if not path.startswith(JAX):
            replayed = os.path.dirname(path) == os.path.dirname(__file__)
            return code is not by_library.__code__ if replayed else not path.startswith(JAXVI)
        if _FORMULAS.intersection(path.removeprefix(JAX).split(os.sep)):
            return False
    return True


def has_users_stop(jaxpr: Any) -> bool:
    return any(e.primitive.name == "stop_gradient" and is_users(e) for e in _equations(jaxpr))


def is_out_of_reach(operation: Operation) -> bool:
    """Whether a stop of the user's lies in an operation that could not be taken apart."""
    if isinstance(operation, Body):
        return any(is_out_of_reach(step) for step, _ in operation.steps)
    if isinstance(operation, Control):
        return any(map(is_out_of_reach, operation.bodies))
    # A `jit` is taken apart if it has such a stop.
    if not isinstance(operation, Bind) or operation.primitive.name.startswith(("jit", "custom_")):
        return False
    return any(map(has_users_stop, core.jaxprs_in_params(operation.params.value)))


def _equations(jaxpr: Any) -> Iterator[Any]:
    """All those that a derivative goes through, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        if not equation.primitive.name.startswith("custom_"):
            for inner in core.jaxprs_in_params(equation.params):
                yield from _equations(inner)


def _is_reverse_only(call: Bind) -> bool:
    """Whether it is a `custom_vjp`, or holds one as `odeint` does."""
    inner = core.jaxprs_in_params(call.params.value)
    held = (e.primitive.name for jaxpr in inner for e in _equations(jaxpr))
    if call.primitive.name.startswith("custom_"):
        return call.primitive.name == "custom_vjp_call"
    return "custom_vjp_call" in held


def rewritten(body: Body, stop: Callable[[Array], Array]) -> Body:
    """`body`, with `stop` for the user's `stop_gradient`, and a forward rule for a `custom_vjp`.

    A function that has its own rule keeps its stops: the rule is the user's word on its derivative.
    """

    def changed(operation: Operation) -> Operation:
        if isinstance(operation, Stop) and operation.apply is by_user:
            return Stop(stop)
        if isinstance(operation, Body):
            return rewritten(operation, stop)
        if isinstance(operation, Control):
            return operation._replace(bodies=tuple(rewritten(b, stop) for b in operation.bodies))
        if isinstance(operation, rules.Custom):
            bodies = tuple(rewritten(b, by_user) for b in operation.bodies)
            return operation._replace(bodies=bodies, both_modes=operation.reverse)
        if isinstance(operation, Bind) and _is_reverse_only(operation):
            return rules.BothModes(operation)
        return operation

    return body._replace(steps=tuple((changed(op), atoms) for op, atoms in body.steps))
