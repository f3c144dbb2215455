"""Pseudo-arclength continuation, with events: kinks, folds, and the first and the last t.

Each event has a function that is positive until it happens. A trial that makes one negative
brackets it, and regula falsi on the arc length then lands on it. Each turn of the one loop makes
one trial, so F and the factorisation are compiled once. Lengths are in the maximum norm, and in
units that follow the variables' sizes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._follow.piece import Pieces, Point, at_time, precision
from jaxvi._jax.pytree import select, strong
from jaxvi._jax.sharding import on_any_mesh
from jaxvi.core import run
from jaxvi.core.check import Start, check
from jaxvi.core.problem import Task, default_tolerance
from jaxvi.core.rounds import Checked
from jaxvi.core.status import RUNNING, Status
from jaxvi.linear.matrix import full_precision
from jaxvi.solvers.newton import Newton

_FOLD, _LAST, _FIRST = -3, -2, -1  # the events after the margins, counted from the end
_NONE = -4
_SPAN = 4  # units of t in the span
_BEND = 0.3  # the most that the tangent may change in a step; the steps aim at half of it
_MEMORY = 0.03  # a unit stays above this share of its variable's largest size so far
_OVERSHOOT = 1.1  # a step goes only so far beyond the kink that it foresees
_TIE = 1e-3  # an event that is still undone after a step this short happens at its start
_MOST_TRIALS = 40  # in one bracket
_MOST_IDLE = 400  # turns without a new point, beside ten pivots for each variable
_FAR = 1e6  # a path that has grown by this factor, and is not nearing the last t, has run away
_POINTS_A_TURN = 8


class Rows(NamedTuple):
    w: Array
    at_turn: Array
    at_kink: Array


class Turns(NamedTuple):
    w: Array
    tangent: Array  # in units
    units: Array
    sides: Array
    kink: Array  # the entry that met or left its bound there, or −1 at a fold


class Trace(NamedTuple):
    rows: Rows
    turns: Turns
    points: Array
    turned: Array
    status: Array


class _Bracket(NamedTuple):
    """Arc lengths before and after an event, with the events' functions there."""

    low: Array
    high: Array  # infinite if there is no bracket
    before: Array
    after: Array
    moved: Array  # which end moved last: −1, 1, or 0 for neither
    trials: Array

    def aim(self, slack: Array) -> tuple[Array, Array]:
        """The event that seems to come first, and where."""
        shares = jnp.where(self.after < -slack, self.before / (self.before - self.after), jnp.inf)
        share = jnp.clip(shares.min(), 0, 1)
        return jnp.argmin(shares).astype(jnp.int32), self.low + share * (self.high - self.low)

    def narrowed(self, length: Array, events: Array, beyond: Array) -> "_Bracket":
        """The Illinois rule halves the values at an end that stays twice."""
        moved = jnp.where(beyond, jnp.int32(1), -1)
        stale = jnp.where(moved == self.moved, 0.5, jnp.ones_like(length))
        over = self._replace(high=length, after=events, before=stale * self.before)
        under = self._replace(low=length, before=events, after=stale * self.after)
        return select(beyond, over, under)._replace(moved=moved, trials=self.trials + 1)


class _Walk(NamedTuple):
    trace: Trace
    base: Point  # the last point of the path
    sides: Array
    heading: Array  # the sign of t's movement from the base
    came: Array  # and on the way to it
    step: Array
    bracket: _Bracket
    pivot: Array  # the margin whose entry is to change sides at the base, or `_NONE`
    kink: Array  # the last entry that did so, or −1
    peak: Array  # each variable's largest size so far
    floor: Array  # the least of its `Point.lengths`
    first_units: Array
    left: Array  # whether the path has left its start
    idle: Array  # turns since the last new point; the first two only find the units


@on_any_mesh
@functools.partial(jax.jit, static_argnums=4)
@full_precision
def trace(task: Task, start: Checked, last: Array, max_step: Array, room: int) -> Trace:
    """The path from the solution `start`, which is at the task's own t."""
    walker = _Walker(task, start, last, max_step)
    going = lambda now: now.trace.status == RUNNING  # noqa: E731
    return lax.while_loop(going, walker.advance, strong(walker.first(room))).trace


class _Walker:
    def __init__(self, task: Task, start: Checked, last: Array, max_step: Array) -> None:
        self.task, self.start, self.pieces = task, start, Pieces(task)
        self.origin, self.last = jnp.append(start.z, task.args[0]), last
        self.size, dtype = len(start.z), start.z.dtype
        span = last - self.origin[-1]
        self.forward = jnp.where(span < 0, -1, 1).astype(dtype)
        self.span, self.longest = jnp.where(span == 0, 1, jnp.abs(span)), _SPAN * max_step
        self.tol, self.precision = default_tolerance(dtype), precision(dtype)
        # How far below zero an event's function may be. A tangent is less accurate than a point.
        self.slack = jnp.full(2 * self.size + 3, self.precision, dtype).at[_FOLD].set(self.tol)
        self.onward = jnp.zeros_like(self.origin).at[-1].set(self.forward)

    def first(self, room: int) -> _Walk:
        w, zero, none = self.origin, jnp.zeros_like(self.last), jnp.int32(0)
        z, sides, flags = w[:-1], self.pieces.sides(w[:-1]), jnp.zeros(room, bool)
        rows = Rows(jnp.broadcast_to(w, (room, len(w))), flags, flags)
        turn = Turns(w, self.onward, jnp.ones_like(w), sides, none - 1)
        count = max(room // _POINTS_A_TURN, 2)
        turns = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), turn)
        solved = self.start.status == Status.CONVERGED.value
        status = jnp.where(solved, RUNNING, self.start.status)
        sound = (self.longest > 0) & jnp.isfinite(self.last)
        status = jnp.where(sound, status, Status.INVALID_SETTING.value)
        margins = jnp.full(2 * self.size, jnp.inf, w.dtype)
        return _Walk(
            trace=Trace(rows, turns, solved.astype(jnp.int32), none, status),
            base=Point(w, self.onward, margins, margins, 0 * z, 0 * z, zero),
            sides=sides,
            heading=self.forward,
            came=self.forward,
            step=self.longest / 16,
            bracket=_Bracket(zero, zero + jnp.inf, self.slack, self.slack, none, none),
            pivot=none + _NONE,
            kink=none - 1,
            peak=jnp.abs(z),
            floor=z + jnp.inf,
            first_units=jnp.ones_like(w),
            left=jnp.bool_(False),
            idle=none - 2,
        )

    def units(self, now: _Walk) -> Array:
        z, t = now.base.w[:-1], now.base.w[-1]
        known = jnp.where(now.floor < jnp.inf, now.floor, 0)
        sizes = jnp.maximum(jnp.maximum(jnp.abs(z), _MEMORY * now.peak), known / 2)
        reach = jnp.maximum(self.span, jnp.abs(t - self.origin[-1]))
        return jnp.append(jnp.where(sizes > 0, sizes, 1), reach / _SPAN)

    def events(self, now: _Walk, point: Point, units: Array) -> Array:
        def before(t: Array, w: Array) -> Array:
            return self.forward * (t - w[-1]) / units[-1]

        behind = before(self.origin[-1], now.base.w) > self.precision
        first = jnp.where(behind, before(self.origin[-1], point.w), jnp.inf)
        own = now.heading * point.tangent[-1] / units[-1], before(self.last, point.w), first
        return jnp.concatenate([point.margins, jnp.stack(own)])

    def advance(self, now: _Walk) -> _Walk:
        """One trial: a step, the base again on another piece, or the point at the last t."""
        base, units, size = now.base, self.units(now), self.size
        events, tangent = self.events(now, base, units), base.tangent / units
        settling = now.idle < 0
        ending = (events[_LAST] <= self.precision) & ~settling
        # Of several margins that end here, the first changes sides, as in Murty's rule.
        blocked = (base.margins <= self.precision) & (base.slopes < -self.tol)
        tied = jnp.where(blocked.any(), jnp.argmax(blocked).astype(jnp.int32), _NONE)
        pivot = jnp.where(ending | settling, _NONE, jnp.where(now.pivot >= 0, now.pivot, tied))
        stays, changed = settling | (pivot >= 0), jnp.arange(size, dtype=jnp.int32) == pivot % size
        side = jnp.where(now.sides != 0, 0, jnp.where(pivot < size, jnp.int32(-1), 1))
        sides = jnp.where(changed & (pivot >= 0), side, now.sides)

        nearing = (base.slopes < 0) & (base.margins > self.precision)
        foreseen = jnp.where(nearing, base.margins / -base.slopes, jnp.inf).min()
        length = jnp.minimum(now.step, _OVERSHOOT * foreseen + 100 * self.precision)
        length = jnp.where(now.bracket.high < jnp.inf, now.bracket.aim(self.slack)[1], length)
        w = base.w + jnp.where(stays | ending, 0, length) * base.tangent
        w = jnp.append(self.pieces.held(w[:-1], sides), jnp.where(ending, self.last, w[-1]))
        normal = jnp.where(ending | settling, self.onward, tangent)
        point, error = self.pieces.correct(base, w, sides, units, normal, stays)

        sound = (error <= 10 * self.tol) & jnp.isfinite(point.tangent).all()
        solved = sound & self.solves(point)
        cause = jnp.where(sound, Status.ROUNDING.value, jnp.int32(Status.BRANCH_POINT))
        cause = jnp.where(jnp.isfinite(error), cause, Status.NOT_FINITE.value)
        stepped = self.after_step(now, point, units, events, length, sound, solved, cause)
        new = select(stays, self.after_pivot(now, point, units, sides, pivot), stepped)
        new = select(ending, now, new)

        # The last point replaces the one that was within rounding of it.
        points, fresh = now.trace.points, new.trace.points > now.trace.points
        row = jnp.where(fresh, points, points - 1)
        inside = jnp.append(self.pieces.lifted.clip(point.w[:-1]), point.w[-1])
        turned = fresh & (now.heading != now.came) & (points > 1)
        rows, turns, count = now.trace.rows, now.trace.turns, now.trace.turned
        rows = Rows(
            _written(rows.w, row, inside, fresh | (ending & solved)),
            _written(rows.at_turn, points - 1, turned, fresh),
            _written(rows.at_kink, points - 1, now.kink >= 0, fresh & (points > 1)),
        )
        turn = Turns(base.w, tangent, units, now.sides, now.kink)
        fits = count < len(turns.w)
        turns = jax.tree.map(lambda a, b: _written(a, count, b, turned & fits), turns, turn)

        status, counted = new.trace.status, jnp.where(turned & fits, count + 1, count)
        arrived = self.forward * (self.last - new.base.w[-1]) <= self.precision * units[-1]
        full = ((new.trace.points >= len(rows.w)) & ~arrived) | (turned & ~fits)
        status = jnp.where((status == RUNNING) & full, Status.PATH_FULL.value, status)
        status = jnp.where(new.idle > _MOST_IDLE + 10 * size, Status.BRANCH_POINT.value, status)
        status = jnp.where(ending, jnp.where(solved, Status.CONVERGED.value, cause), status)
        return new._replace(trace=Trace(rows, turns, new.trace.points, counted, status))

    def solves(self, point: Point) -> Array:
        """The check's verdict. Since t is a variable here, a row may also carry its rounding."""
        problem = run.posed(at_time(self.task, point.w[-1]), Newton(), None)
        start = Start(self.start.z[: self.pieces.lifted.n], self.start.f)
        verdict = check(problem, self.pieces.lifted.clip(point.w[:-1]), start)
        passes = (verdict.errors <= 1) | (point.errors <= 2 * self.precision)
        return passes.all() & (verdict.residual < jnp.inf)

    def after_pivot(
        self, now: _Walk, point: Point, units: Array, sides: Array, pivot: Array
    ) -> _Walk:
        """The path goes the way in which the new margin grows; at first, towards the last t."""
        rate = point.tangent[-1] / units[-1]
        lead = jnp.where(pivot >= 0, point.slopes[jnp.maximum(pivot, 0)], 0)
        lead = jnp.where(
            (now.trace.points == 1) & (jnp.abs(rate) > self.tol), self.forward * rate, lead
        )
        sign = jnp.where(lead < -self.tol, -1, 1).astype(rate.dtype)
        point = point._replace(
            tangent=sign * point.tangent,
            slopes=sign * point.slopes,
            orientation=sign * point.orientation,
        )
        # The first look has no units yet, and the second finds the tangent in those it gave.
        return now._replace(
            base=point,
            sides=sides,
            heading=jnp.where(jnp.abs(rate) > self.tol, jnp.sign(sign * rate), now.heading),
            pivot=jnp.int32(_NONE),
            kink=jnp.where(pivot >= 0, pivot % self.size, now.kink),
            floor=jnp.where(now.idle == -2, _lowered(now.floor, point), now.floor),
            first_units=jnp.where(now.idle < 0, units, now.first_units),
            idle=now.idle + 1,
        )

    def after_step(
        self,
        now: _Walk,
        point: Point,
        units: Array,
        before: Array,
        length: Array,
        sound: Array,
        solved: Array,
        cause: Array,
    ) -> _Walk:
        """Accept the trial, narrow the bracket on an event, or try a shorter step."""
        base, bracket, events = now.base, now.bracket, self.events(now, point, units)
        bend = jnp.abs((point.tangent - base.tangent * self.stretch(base, units)) / units).max()
        drift = jnp.abs((point.w - base.w - length * base.tangent) / units).max()
        bend = jnp.maximum(bend, 2 * (drift - 100 * self.tol) / length)
        # Branches that only come close seem to cross, until the step is shorter than the gap.
        crossed = point.orientation * base.orientation < 0
        smooth = sound & (bend <= _BEND) & ~(crossed & (length > self.tol**0.6))
        passed = (events < -self.slack).at[_FOLD].min(~crossed)
        undone = passed & (before <= self.slack)
        beyond, inside = smooth & passed.any() & ~undone.any(), bracket.high < jnp.inf

        target = bracket.aim(self.slack)[0]
        narrow = (bracket.high - bracket.low <= self.precision) | (bracket.trials >= _MOST_TRIALS)
        landed = inside & (narrow | ((events[target] <= self.slack[target]) & ~passed.any()))
        accepted = smooth & solved & (landed | ~(inside | passed.any()))
        narrows = ~landed & (beyond | (inside & smooth & ~passed.any()))
        blank = bracket._replace(low=0 * length, high=length + jnp.inf, before=before)
        blank = blank._replace(moved=jnp.int32(0), trials=jnp.int32(0))
        bracket = select(inside, bracket, blank).narrowed(length, events, beyond)

        tie = smooth & undone.any() & (length <= _TIE) & ~accepted
        event = jnp.where(tie, jnp.argmax(undone).astype(jnp.int32), target)
        happens, rate = tie | (accepted & landed), point.tangent[-1] / units[-1]
        heading = jnp.where(accepted & (jnp.abs(rate) > self.tol), jnp.sign(rate), now.heading)
        heading = jnp.where(happens & (event == len(events) + _FOLD), -now.heading, heading)
        longer = jnp.minimum(length * _BEND / (2 * bend), 2 * now.step)
        step = jnp.where(inside | (length < now.step), now.step, jnp.minimum(longer, self.longest))
        step = jnp.where(accepted, step, jnp.where(narrows, now.step, length / 2))

        distance = jnp.abs((point.w - self.origin) / units).max()
        grown = (jnp.abs(point.w - self.origin) > _FAR * now.first_units).any()
        endings = {
            Status.CLOSED_LOOP: landed & now.left & (distance <= self.tol**0.5),
            Status.RUNAWAY: grown & (events[_LAST] > _FAR**0.5 * self.forward * rate),
        }
        status = jnp.where(step < self.precision, cause, now.trace.status)
        for ending, happened in endings.items():
            status = jnp.where(accepted & happened, ending.value, status)
        moved = now._replace(
            trace=now.trace._replace(points=now.trace.points + 1),
            base=point,
            came=now.heading,
            kink=jnp.int32(-1),
            peak=jnp.maximum(now.peak, jnp.abs(point.w[:-1])),
            floor=_lowered(now.floor, point),
            left=now.left | (distance > 10 * self.tol**0.5),
            idle=jnp.int32(0),
        )
        new = select(accepted, moved, now._replace(idle=now.idle + 1))
        return new._replace(
            trace=new.trace._replace(status=status),
            heading=heading,
            step=step,
            bracket=select(narrows, bracket, blank),
            pivot=jnp.where(happens & (event < 2 * self.size), event, _NONE),
        )

    @staticmethod
    def stretch(base: Point, units: Array) -> Array:
        """What gives the base's tangent a length of 1 in the present units."""
        return 1 / jnp.abs(base.tangent / units).max()


def _lowered(floor: Array, point: Point) -> Array:
    """Near a fold the `lengths` grow without bound, so only the least so far counts."""
    return jnp.where(point.lengths > 0, jnp.minimum(floor, point.lengths), floor)


def _written(table: Array, row: Array, value: Array, wanted: Array) -> Array:
    old = lax.dynamic_index_in_dim(table, row, keepdims=False)
    return lax.dynamic_update_index_in_dim(table, jnp.where(wanted, value, old), row, 0)
