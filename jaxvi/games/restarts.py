"""Solving a game again from a new start, for as long as it jams or a player can gain."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax.compact import compact
from jaxvi._jax.control import is_affine
from jaxvi._jax.pytree import is_traced, replace, select
from jaxvi._jax.sharding import on_any_mesh
from jaxvi._jax.tracing import is_staging
from jaxvi.core import certificates, run
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Problem, Task
from jaxvi.core.rounds import Checked
from jaxvi.core.status import Status
from jaxvi.games.game import Game
from jaxvi.games.second_order import Check
from jaxvi.linear import noise
from jaxvi.linear.matrix import finite, full_precision
from jaxvi.linear.solver import LinearSolver
from jaxvi.sets.base import Offer

# How far each restart goes, as a multiple of the players' moves.
_LENGTHS = 1.0, 2.0, 1.0, 4.0, -1.0, 0.5, 8.0, -2.0, 2.0, -4.0
# After a run that jams, the next starts within this share of the way that the players have come.
_SHAKE = 0.1


def equilibrium(
    game: Game, task: Task, methods: Sequence[run.Method], z0: Any, limits: run.Limits
) -> Checked:
    """A point that passes the check and each player's second-order condition, if one is found.

    Its steps, evaluations and history add up over the runs.
    """
    if Offer.PROX not in task.set._core()._offers:
        # A linear minimiser does not tell which directions are open.
        return run.in_turn(task, methods, z0, limits)
    tol, max_steps, history = limits
    game, task, methods, z0, tol = operands = run.constant((game, task, methods, z0, tol))
    # An eager call can wait to compile the search for better moves until some player needs it.
    if not (is_staging() or is_traced((operands, max_steps))) and game.may_be_convex():
        end = run.in_turn(task, methods, z0, limits)
        if end.status == Status.CONVERGED.value and _is_convex(game, task, end):
            return end
    return _search(*operands, *((None, max_steps) if history else (max_steps, None)))


@on_any_mesh
@jax.jit
@full_precision
def _is_convex(game: Game, task: Task, end: Checked) -> Array:
    return compact(lambda: ~Check(game, task.problem(0), end).suspects.any())


class _Search(NamedTuple):
    end: Checked
    start: Array  # of the next run
    moves: Array  # by which players could gain at the last stationary point
    runs: Array
    going: Array


@on_any_mesh
@functools.partial(jax.jit, static_argnums=6)
@full_precision
def _search(
    game: Game,
    task: Task,
    methods: Sequence[run.Method],
    z0: Any,
    tol: Any,
    max_steps: Any,
    recorded: int | None,
) -> Checked:
    problem, z0, may_jam = task.problem(tol), task.layout.flatten(z0), not game.may_be_convex()
    limit = jnp.asarray(max_steps if recorded is None else recorded, jnp.int32)

    def solve(start: Array, steps: Array) -> Checked:
        limits = run.Limits(tol, steps if recorded is None else recorded, recorded is not None)
        return run.in_turn(task, methods, start, limits)

    def review(now: _Search, new: Checked) -> _Search:
        before, count = now.end, now.runs
        used = before.steps + jnp.minimum(count, 1)
        solved = (new.status == Status.CONVERGED.value) & (used + new.steps <= limit)
        found = Check(game, problem, new).improvements(solved & now.going)
        status = jnp.where(found.any(), jnp.int32(Status.NOT_NASH), new.status)
        # A run that fails leaves the last stationary point as the answer.
        end = select((count == 0) | solved, new._replace(status=status), before)
        steps = jnp.minimum(used + new.steps, limit)
        history = _joined(before.history, new.history, end.history, used, steps)
        evaluations = before.evaluations + new.evaluations
        end = end._replace(steps=steps, evaluations=evaluations, history=history)

        x, moves = end.z[: len(z0)], jnp.where(solved, found, now.moves)
        start, going = x + _step(game, moves, count + 1), end.status == Status.NOT_NASH.value
        if may_jam:
            jammed = (new.status == Status.STALLED.value) | (new.status == Status.MAX_STEPS.value)
            jammed &= problem.tol > 0
            start, going = jnp.where(jammed, _shaken(game, z0, x, count + 1), start), going | jammed
        going &= (count < len(_LENGTHS)) & (steps < limit)
        return _Search(end, problem.set._core()._enter(start), moves, count + 1, going)

    def attempt(now: _Search) -> _Search:
        left = limit - now.end.steps - jnp.minimum(now.runs, 1)
        new = solve(now.start, jnp.where(now.going, left, 0))
        return compact(lambda: review(now, new), apart=True)

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(solve, z0, limit))
    first = _Search(blank, z0, jnp.zeros_like(z0), jnp.int32(0), jnp.bool_(True))
    end = lax.while_loop(lambda now: now.going, attempt, first).end
    return end if may_jam else end._replace(status=_explained(game, problem, end.status))


def _step(game: Game, moves: Array, count: Array) -> Array:
    """Players who move at once can undo each other's gains, so later only some of them do."""
    moving = noise.uniform(count, moves[: len(game.players)])[game.players.owners] > 0
    some = jnp.where(jnp.pad(moving, (0, len(moves) - len(moving))), moves, 0)
    length = jnp.array((0.0, *_LENGTHS), moves.dtype)[count]
    return length * jnp.where((count > 2) & some.any(), some, moves)


def _shaken(game: Game, z0: Array, reached: Array, count: Array) -> Array:
    """The first start, with each strategy moved at random, in its own units."""
    own = jnp.arange(len(z0)) < game.players.layout.size
    way = jnp.where(own, finite(reached - z0), 0)
    way = jnp.where(way.any() | ~own, way, z0)  # a failed run may give back its start
    return z0 + _SHAKE * noise.uniform(count, z0) * way


def _explained(game: Game, problem: Problem, status: Array) -> Array:
    """`status`, or `EMPTY_SET` if no strategies meet the joint constraints, which are affine."""
    if not game.is_joint or problem.linear.affine:
        return status  # the solve has looked already
    n = game.players.layout.size

    def rows(z: Array) -> Array:
        return -jnp.concatenate([jnp.zeros(n, z.dtype), *game.rows(z[:n])])

    feasibility = replace(problem, F=rows, linear=LinearSolver(affine=True))
    lifted = Lifted(feasibility)
    like = jax.ShapeDtypeStruct((lifted.size,), problem.layout.dtype)
    if not is_affine(lambda z: lifted.evaluate(z)[0], like):
        return status
    wanted = run.is_open(status) & (problem.tol > 0)
    return compact(lambda: certificates.explain(feasibility, status, wanted), apart=True)


def _joined(before: Any, new: Any, kept: Any, used: ArrayLike, steps: ArrayLike) -> Any:
    """The earlier rows, then the new run's from row `used`, and from row `steps` the answer."""

    def join(before: Array, new: Array, kept: Array) -> Array:
        row = lax.broadcasted_iota(jnp.int32, new.shape, 0)
        rows = jnp.where(row < used, before, jnp.roll(new, used, 0))
        return jnp.where(row < steps, rows, kept[-1:])

    return jax.tree.map(join, before, new, kept)
