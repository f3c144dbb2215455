"""Exact projection and linear minimisation over {x : Ax ≤ b}, by active-set methods.

The first `equalities` rows hold with equality. Rows may be repeated, dependent or zero, and an
inequality's b may be infinite. Both methods work on dense matrices, under `jit` and `vmap`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.pytree import select
from jaxvi.numerics.working_set import WorkingSet

_RUNNING, _SOLVED, _FAILED = 0, 1, 2


@functools.partial(jax.jit, static_argnames="equalities")
def project(v: Array, A: Array, b: Array, equalities: int = 0) -> tuple[Array, Array]:
    """The nearest point x to `v`, and the multipliers u in x + Aᵀu = v. Both NaN if there is none.

    Derivatives are those of the projection onto the face that x lies on.
    """
    m = len(b)
    if m == 0:
        return v, b
    A, b, lengths = _unit_rows(A, b)
    end = _dual_active_set(*lax.stop_gradient((v, A, b)), equalities)
    work, found = end.work, end.outcome == _SOLVED

    def conditions(point: Array) -> Array:
        x, u = jnp.split(point, [len(v)])
        rows = jnp.where(work.rows >= 0, (A @ x)[work.rows], u)
        return jnp.concatenate([x + work.scatter(u, m) @ A, rows])

    def solve(_: object, sides: Array) -> Array:
        target, levels = jnp.split(sides, [len(v)])
        x = target - (work.basis @ target) @ work.basis
        for _ in range(2):  # the second round removes what rounding left of a large v
            x += work.lift(levels - work.gather(A @ x))
        u = jnp.where(work.rows >= 0, work.inverse @ (work.basis @ (target - x)), levels)
        return jnp.concatenate([x, u])

    sides = jnp.concatenate([v, work.gather(b)])
    x, u = jnp.split(lax.custom_linear_solve(conditions, sides, solve, symmetric=True), [len(v)])
    return jnp.where(found, x, jnp.nan), jnp.where(found, work.scatter(u, m) / lengths, jnp.nan)


def nearest(v: Array, A: Array, b: Array, equalities: int = 0) -> Array:
    """`project` without multipliers or derivatives, which compiles to less."""
    if len(b) == 0:
        return v
    end = _dual_active_set(v, *_unit_rows(A, b)[:2], equalities)
    return jnp.where(end.outcome == _SOLVED, end.x, jnp.nan)


@functools.partial(jax.jit, static_argnames="equalities")
def minimize_linear(c: Array, A: Array, b: Array, equalities: int = 0) -> Array:
    """A point that minimises ⟨c, x⟩: a vertex, unless there are ties. NaN if there is none."""
    if len(b) == 0:
        return jnp.where(c == 0, c, jnp.nan)
    c, A, b = lax.stop_gradient((c, A, b))
    A, b, _ = _unit_rows(A, b)
    end = _dual_active_set(jnp.zeros_like(c), A, b, equalities)
    work, found = end.work, end.outcome == _SOLVED
    (m, n), tiny = A.shape, 64 * jnp.finfo(c.dtype).eps

    def pivot(carry: Any) -> Any:
        x, work, count, _ = carry
        weights, rest = work.split(c)
        noise = tiny * jnp.abs(c).max()
        sliding = jnp.abs(rest).max() > noise + tiny * jnp.abs(weights).max()
        # Slide down the face until a constraint blocks the way.
        rate = -(A @ rest)
        blocks = (rate > tiny * jnp.linalg.norm(rest)) & ~work.holds(m)
        room = jnp.where(blocks, jnp.maximum(b - A @ x, 0) / rate, jnp.inf)
        row = jnp.argmin(room)
        slid = x - room[row] * rest, work.add(row, *work.split(A[row]))
        # On a level face, release a constraint that pulls. Bland's rule ends any cycle.
        pulls = (work.rows >= equalities) & (weights > noise)
        preference = jnp.where(count > 2 * (m + n), -work.rows.astype(c.dtype), weights)
        released = x, work.drop(jnp.argmax(jnp.where(pulls, preference, -jnp.inf)))
        going = jnp.where(sliding, jnp.isfinite(room[row]), pulls.any())
        x, work = select(going, select(sliding, slid, released), (x, work))
        x += work.lift(work.gather(b - A @ x))
        return x, work, count + 1, jnp.where(going, _RUNNING, jnp.where(sliding, _FAILED, _SOLVED))

    start = work.lift(work.gather(b)), work, 0, jnp.where(found, _RUNNING, _FAILED)
    x, *_, outcome = lax.while_loop(
        lambda carry: (carry[3] == _RUNNING) & (carry[2] < 50 * (m + n)), pivot, start
    )
    return jnp.where(outcome == _SOLVED, x, jnp.nan)


def _unit_rows(A: Array, b: Array) -> tuple[Array, Array, Array]:
    lengths = jnp.linalg.norm(lax.stop_gradient(A), axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    return A / lengths[:, None], b / lengths, lengths


class _Dual(NamedTuple):
    x: Array
    work: WorkingSet
    u: Array  # the multipliers of all rows
    entering: Array  # the row that is being added, or -1
    excused: Array  # dependent rows that only rounding violates
    steps: Array
    outcome: Array


def _dual_active_set(v: Array, A: Array, b: Array, equalities: int) -> _Dual:
    """Goldfarb and Idnani's method: add the most violated row, dropping any that start to pull."""
    (m, n), eps = A.shape, jnp.finfo(v.dtype).eps
    index = jnp.arange(m, dtype=jnp.int32)

    def step(s: _Dual) -> _Dual:
        x = s.x + s.work.lift(s.work.gather(b - A @ s.x))
        excess, size = A @ x - b, jnp.abs(b) + jnp.abs(x).max()
        violated = ((excess > 8 * eps * size) | (excess == jnp.inf)) & ~s.excused
        violated &= (index >= equalities) & ~s.work.holds(m)
        worst = jnp.argmax(jnp.where(violated, excess, -jnp.inf)).astype(jnp.int32)
        row = jnp.where(s.steps < equalities, s.steps, jnp.where(s.entering < 0, worst, s.entering))
        solved = (s.steps >= equalities) & (s.entering < 0) & ~violated.any()

        weights, rest = s.work.split(A[row])
        noise = 16 * eps * (1 + jnp.abs(weights).sum())
        free = (rest @ rest > noise**2) & (s.work.rows < 0).any()
        full = jnp.where(free, excess[row] / (rest @ rest), jnp.inf)
        shrinks = (s.work.rows >= equalities) & (weights > noise)
        room = jnp.where(shrinks, jnp.maximum(s.work.gather(s.u), 0) / weights, jnp.inf)
        adding = full <= room.min()
        length = jnp.minimum(full, room.min())
        reach = jnp.abs(x).max() + jnp.abs(s.work.gather(b)).max()
        harmless = ~free & (jnp.abs(excess[row]) <= 4 * noise * reach)
        moves = jnp.isfinite(length) & ~harmless & ~solved

        work = select(adding, s.work.add(row, weights, rest), s.work.drop(jnp.argmin(room)))
        u = s.u + length * ((index == row).astype(v.dtype) - s.work.scatter(weights, m))
        x, work, u = select(
            moves, (x - jnp.where(free, length, 0) * rest, work, u), (x, s.work, s.u)
        )
        outcome = jnp.where(solved, _SOLVED, jnp.where(moves | harmless, _RUNNING, _FAILED))
        excused = (s.excused & ~(moves & ~adding)) | ((index == row) & harmless)
        return _Dual(x, work, u, jnp.where(moves & ~adding, row, -1), excused, s.steps + 1, outcome)

    sound = jnp.isfinite(v).all() & jnp.isfinite(A).all() & ~jnp.isnan(b).any()
    work = WorkingSet.empty(min(m, n), n, v.dtype)
    outcome = jnp.where(sound, _RUNNING, _FAILED)
    start = _Dual(v, work, jnp.zeros_like(b), jnp.int32(-1), index < 0, jnp.int32(0), outcome)
    limit = 20 * (m + n)
    return lax.while_loop(lambda s: (s.outcome == _RUNNING) & (s.steps < limit), step, start)
