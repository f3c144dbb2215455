"""What the two searches share: their state, their record of the best point, and their endings.

A search is a state machine, which names the points that it wants and never solves anything. Only
a point whose solve succeeded becomes the current one, so a failure has nothing to poison.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.pytree import select
from jaxvi.core.status import RUNNING, Status
from jaxvi.design.objective import Point


class Limits(NamedTuple):
    """The bounds on the flat parameters, and when to stop."""

    lower: Any
    upper: Any
    tol: Any
    max_steps: Any  # a vector of one, which tracing keeps as data

    def clip(self, params: Array) -> Array:
        """Unlike `jnp.clip`, this has slope 1 on a bound."""
        inside = jnp.where(params > self.upper, self.upper, params)
        return jnp.where(params < self.lower, self.lower, inside)

    def blocked(self, params: Array, gradient: Array) -> Array:
        """The entries that descent would take out of bounds."""
        return jnp.where(
            gradient > 0, params <= self.lower, (params >= self.upper) & (gradient < 0)
        )


class Rating(NamedTuple):
    """A point, and how far it is from meeting the first-order conditions with these multipliers."""

    params: Array
    loss: Array
    constraints: Array
    multipliers: Array
    residual: Array

    @staticmethod
    def of(point: Point, multipliers: Array, residual: Array) -> "Rating":
        residual = jnp.where(point.sound, residual, jnp.inf)
        multipliers = jnp.where(point.sound, multipliers, 0)
        return Rating(point.params, point.values[0], point.values[1:], multipliers, residual)


class Search(NamedTuple):
    """Where a search stands after a round. Before the first, all is zero but `target`.

    Attributes:
        waiting: whether the next round needs `target` to be evaluated.
        moved: whether the point that this round was given became `now`.
        record: whether `now` became `best`.
        memory: the method's own state.
    """

    now: Rating
    best: Rating
    target: Array
    waiting: Array
    moved: Array
    record: Array
    memory: Any
    steps: Array
    evaluations: Array
    failures: Array
    status: Array


def blank(point: Point, memory: Any) -> Search:
    """A search with the right shapes, for `jax.eval_shape`."""
    rating, no, zero = (
        Rating.of(point, point.values[1:], point.values[0]),
        point.sound,
        jnp.int32(0),
    )
    return Search(rating, rating, point.params, no, no, no, memory, zero, zero, zero, zero)


def counted(search: Search, trial: Point) -> Search:
    return search._replace(
        evaluations=search.evaluations + search.waiting.astype(jnp.int32),
        failures=search.failures + (search.waiting & ~trial.sound).astype(jnp.int32),
    )


def judged(search: Search, limits: Limits, stuck: Array, infeasible: Array) -> Search:
    """`search` with its best point and its status brought up to date.

    Args:
        stuck: whether the method can make no more progress.
        infeasible: whether it found that no price on the constraints gets them met.
    """
    now, best, tol = search.now, search.best, limits.tol
    last = (search.steps >= limits.max_steps).all()
    stationary = (now.residual <= tol) & ((tol > 0) | last)
    excess, least = (jnp.maximum(violation(r.constraints), tol) for r in (now, best))
    # A point may owe a lower loss to the solves' error, or to a violation within the tolerance.
    allowance = noise(best.loss) + 2 * tol * now.multipliers.sum()
    lower = (now.loss < best.loss) | (stationary & (now.loss <= best.loss + allowance))
    record = (excess < least) | ((excess == least) & lower)
    record |= (search.evaluations == 1) | (now.params == best.params).all()
    endings = {
        Status.INVALID_SETTING: ~(jnp.all(limits.lower <= limits.upper) & (tol >= 0)),
        Status.NOT_FINITE: now.loss == jnp.inf,
        Status.CONVERGED: stationary & record,
        Status.EMPTY_SET: stuck & infeasible & (jnp.minimum(excess, least) > tol),
        Status.STALLED: stuck,
        Status.MAX_STEPS: last,
    }
    status = jnp.int32(RUNNING)
    for code, holds in reversed(endings.items()):
        status = jnp.where(holds, jnp.int32(code), status)
    return search._replace(best=select(record, now, best), record=record, status=status)


def violation(constraints: Array) -> Array:
    return constraints.max(initial=0)


def noise(size: Array) -> Array:
    """About how far the error of a solve may move a quantity of this size."""
    return jnp.finfo(size.dtype).eps ** 0.5 * jnp.abs(size)
