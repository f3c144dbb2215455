"""The search with an Optax optimiser, made to keep within bounds, to meet constraints and to stop.

The optimiser's state moves on only when a step ends. With constraints, it lowers the augmented
Lagrangian of Hestenes, Powell and Rockafellar, whose multipliers are revised between steps.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxvi._jax.layout import Layout
from jaxvi._jax.pytree import PyTree, select, strong
from jaxvi.design.objective import Point
from jaxvi.design.replay import Merit, Table
from jaxvi.design.search import Limits, Rating, Search, counted, judged, noise

# A move that fails is cut to a quarter, at most this many times.
_CUTS = 7
_TABLE_ROWS = 32
# Idle steps in a row that end the search. Momentum gets time to turn; a line search gets one more
# try, with its memory cleared.
_PATIENCE, _LINE_SEARCH_PATIENCE = 5, 2
# The penalty grows by this factor unless a revision finds the constraints' error halved, and after
# this many such revisions in a row they are taken to be out of reach.
_GROWTH, _MOST_RAISES = 4, 12


class Prices(NamedTuple):
    """The terms that augment the loss, and the constraints' error when they were last revised."""

    multipliers: Array
    penalties: Array
    error: Array
    raises: Array

    def at(self, point: Point) -> Array:
        """The multipliers that the constraints' values at `point` call for."""
        wanted = jnp.maximum(self.multipliers + self.penalties * point.values[1:], 0)
        return jnp.where(point.sound, wanted, 0)

    def merit(self, point: Point) -> Merit:
        old, new = self.multipliers, self.at(point)
        value = point.values[0] + ((new - old) * (new + old) / (2 * self.penalties)).sum()
        return Merit(point.params, value, point.gradients[0] + new @ point.gradients[1:])

    def error_at(self, point: Point) -> Array:
        """How far from zero the constraints are that are broken or have a price."""
        return jnp.where(self.at(point) > 0, jnp.abs(point.values[1:]), 0).max(initial=0)


class Memory(NamedTuple):
    point: Point
    state: optax.OptState
    prices: Prices
    table: Table
    lowest: Array  # the least merit under these prices
    cuts: Array
    idle: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Descent:
    optimizer: Any
    layout: Layout

    @functools.cached_property
    def searches_line(self) -> bool:
        """Whether the optimiser evaluates the loss itself, and so promises to lower it."""
        calls = []

        def spy(params: PyTree) -> Array:
            calls.append(True)
            return self.layout.flatten(params).sum()

        def update(x: PyTree) -> Any:
            state, value = self.optimizer.init(x), jnp.zeros((), self.layout.dtype)
            return self.optimizer.update(x, state, x, value=value, grad=x, value_fn=spy)

        jax.eval_shape(update, self.layout.example)
        return bool(calls)

    def begin(self, point: Point, limits: Limits) -> Memory:
        # Each penalty is about as curved as the loss would be, were its minimum one `length` away.
        length = jnp.maximum(jnp.linalg.norm(point.params), 1)
        slopes = jnp.linalg.norm(point.gradients, axis=1)
        slopes = slopes.at[1:].max(point.values[1:] / length)
        slopes = jnp.where((slopes > 0) & point.sound, slopes, 1)
        penalties, zero = slopes[0] / (length * slopes[1:] ** 2), jnp.int32(0)
        prices = Prices(jnp.zeros_like(penalties), penalties, jnp.full_like(length, jnp.inf), zero)
        merit = prices.merit(point)
        table = Table.of(merit, _TABLE_ROWS if self.searches_line else 1)
        return Memory(point, self._fresh(point), prices, table, merit.value, zero, zero)

    def advance(self, search: Search, trial: Point, limits: Limits) -> Search:
        def opening(search: Search) -> Search:
            return search._replace(
                memory=self.begin(trial, limits), waiting=jnp.bool_(False), moved=jnp.bool_(True)
            )

        def later(search: Search) -> Search:
            return self._react(search, trial, limits)

        search = lax.cond(search.evaluations == 0, opening, later, counted(search, trial))
        point, _, prices, *_ = memory = search.memory
        residual = jnp.maximum(_slope(prices.merit(point), limits), prices.error_at(point))
        search = search._replace(now=Rating.of(point, prices.at(point), residual))
        infeasible = prices.raises >= _MOST_RAISES
        return judged(search, limits, (memory.idle >= self._patience) | infeasible, infeasible)

    @property
    def _patience(self) -> int:
        return _LINE_SEARCH_PATIENCE if self.searches_line else _PATIENCE

    def _react(self, search: Search, point: Point, limits: Limits) -> Search:
        """Ask the optimiser for its move. If that point is the trial, act on what it showed."""
        memory = search.memory
        now, trial = memory.prices.merit(memory.point), memory.prices.merit(point)
        memory = memory._replace(
            table=select(search.waiting, memory.table.add(trial), memory.table)
        )
        end, state = self._propose(now, memory, limits)
        cut = now.params + (end - now.params) / 4 ** memory.cuts.astype(end.dtype)
        target = jnp.where(memory.cuts > 0, cut, end)
        tried = jnp.array_equal(target, trial.params, equal_nan=True)

        taken = gains = point.sound
        hopeless = (memory.cuts >= _CUTS) | (target == now.params).all()
        if self.searches_line:
            # Near a minimum the loss is flat to within the solves' error, but its slope is not.
            level = trial.value <= memory.lowest + noise(memory.lowest)
            flatter = (_slope(trial, limits) < _slope(now, limits) / 2) & level
            rounding = 4 * jnp.finfo(end.dtype).eps * jnp.abs(now.value)
            taken = (trial.value < now.value) | flatter
            gains = (trial.value < now.value - rounding) | flatter
        point = select(taken, point, memory.point)
        idle = jnp.where(gains, 0, memory.idle + 1)
        prices, revised = _revised(memory.prices, point, idle >= self._patience, limits)
        if self.searches_line:
            state = select(gains & ~revised, state, self._fresh(point))
        merit = prices.merit(point)
        stepped = Memory(
            point=point,
            state=state,
            prices=prices,
            table=Table.of(merit, len(memory.table.losses)),
            lowest=jnp.where(revised, merit.value, jnp.minimum(memory.lowest, merit.value)),
            cuts=jnp.int32(0),
            idle=jnp.where(revised, 0, idle),
        )
        ends = tried & (taken | hopeless)
        return search._replace(
            target=target,
            waiting=~tried,
            moved=tried & taken,
            memory=select(
                ends, stepped, memory._replace(cuts=memory.cuts + tried.astype(jnp.int32))
            ),
            steps=search.steps + ends.astype(jnp.int32),
        )

    def _propose(self, now: Merit, memory: Memory, limits: Limits) -> tuple[Array, optax.OptState]:
        """Where the optimiser would go, and its state if it does."""
        layout, blocked = self.layout, limits.blocked(now.params, now.gradient)

        def bent(params: Array) -> Array:
            # With the blocked entries held, a direction of descent stays one inside the bounds.
            return jnp.where(blocked & self.searches_line, now.params, limits.clip(params))

        slope = layout.unflatten(jnp.where(blocked, 0, now.gradient))
        move, state = self.optimizer.update(
            slope,
            memory.state,
            layout.unflatten(now.params),
            value=now.value,
            grad=slope,
            value_fn=lambda params: memory.table.value(bent(layout.flatten(params))),
        )
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, memory.state)
        return bent(now.params + layout.flatten(move)), state

    def _fresh(self, point: Point) -> optax.OptState:
        return strong(self.optimizer.init(self.layout.unflatten(point.params)))


def _slope(merit: Merit, limits: Limits) -> Array:
    """The largest entry of the projected gradient."""
    return jnp.abs(jnp.where(limits.blocked(merit.params, merit.gradient), 0, merit.gradient)).max()


def _revised(prices: Prices, point: Point, stuck: Array, limits: Limits) -> tuple[Prices, Array]:
    """New prices, once they would change the gradient by far more than is left of it."""
    wanted, error = prices.at(point), prices.error_at(point)
    change = (jnp.abs(wanted - prices.multipliers) @ jnp.abs(point.gradients[1:])).max()
    left = _slope(prices.merit(point), limits)
    due = (error > limits.tol) & (stuck | (left <= change / 4))
    slow = error > prices.error / 2
    penalties = prices.penalties * jnp.where(slow, _GROWTH, 1)
    new = Prices(wanted, penalties, error, jnp.where(slow, prices.raises + 1, 0))
    return select(due, new, prices), due
