"""Running one method: on the shared loop, and in rounds until the check accepts its point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax.control import packed_while
from jaxvi._jax.pytree import replace, select, strong
from jaxvi.core import certificates
from jaxvi.core.check import Verdict, check
from jaxvi.core.kkt import Lifted
from jaxvi.core.loop import Outcome, first_step, iterate
from jaxvi.core.problem import Problem, Solver, Start, State, runaway
from jaxvi.core.progress import watcher
from jaxvi.core.status import RUNNING, Status

_CONVERGED = Status.CONVERGED.value
# A first-order method aims at this share of what the check allows, to leave x a margin.
_AIM = 1 / 8
# A residual that does not fall is no guide, so such a method is also checked after so many steps,
# and then whenever it has taken twice as many.
_FIRST_PAUSE = 1000


class Checked(NamedTuple):
    """A method's last word: its point, which the check has judged, and what it took."""

    z: Array  # x, and then the multipliers
    f: Array
    slack: Array  # see `Verdict`
    residual: Array
    status: Array
    steps: Array
    evaluations: Array
    history: Any

    @staticmethod
    def of(
        z: Array,
        verdict: Verdict,
        status: Array,
        steps: Array,
        evaluations: Array,
        history: Any = None,
    ) -> "Checked":
        found = verdict.f, verdict.slack, verdict.residual
        return Checked(z, *found, status, steps, evaluations, history)


class _Run(NamedTuple):
    """A solver's state. One that `linearises` finds its own start, and may leave its best point."""

    state: State
    start: Start | None = None
    best: tuple[Array, Any, Array] | None = None  # x, the multipliers and the residual


def _begin(problem: Problem, solver: Solver, x0: Array) -> tuple[State, Array]:
    """The first state, and `RUNNING` or the status with which the data are refused."""
    state = _typed(solver.init(problem, x0))
    # The projection of sound data is NaN only if the set is empty.
    unsound = [jnp.isnan(a).any() for a in jax.tree.leaves(problem.set)]
    nowhere = jnp.isnan(state.x).any() & jnp.isfinite(x0).all() & ~jnp.array(unsound, bool).any()
    valid = jnp.asarray(solver.is_valid()) & problem.set._is_valid() & (problem.tol >= 0)
    status = jnp.where(problem.set._is_empty() | nowhere, Status.EMPTY_SET.value, RUNNING)
    return state, jnp.where(valid, status, Status.INVALID_SETTING.value).astype(jnp.int32)


def _typed(state: State) -> State:
    return replace(state, verdict=jnp.asarray(state.verdict, jnp.int32))


def _steps(
    problem: Problem, solver: Solver, run: _Run, status: Array, history: bool, **options: Any
) -> Outcome[_Run]:
    """The solver's steps on the shared loop, unless the `status` refuses them."""

    def advance(run: _Run) -> _Run:
        state = _typed(solver.advance(problem, run.state))
        if run.best is None:
            return _Run(state)
        residual = solver.residual(problem, state)
        best = select(residual < run.best[2], (state.x, state.multipliers, residual), run.best)
        unseen = run.best[2] >= jnp.finfo(residual.dtype).max
        return _Run(state, select(unseen, Start(state.x, state.f), run.start), best)

    def measure(run: _Run) -> tuple[Array, ArrayLike]:
        state, least = run.state, None if history else solver.screen(problem, run.state)
        if least is None:
            return solver.residual(problem, state), state.verdict
        near, far = least < options["tol"], 2 * least + jnp.finfo(least.dtype).tiny
        return lax.cond(near, lambda: solver.residual(problem, state), lambda: far), state.verdict

    return iterate(
        run,
        advance,
        measure,
        record=(lambda run, residual: _row(run.state, residual)) if history else None,
        pace=solver.pace(problem),
        refusal=(status != RUNNING, status),
        **options,
    )


def _row(state: State, residual: Array) -> tuple[Any, ...]:
    return state.x, residual, state.multipliers


def converge(
    problem: Problem, solver: Solver, x0: Array, max_steps: ArrayLike, needed: ArrayLike = True
) -> Outcome[State]:
    """A bound solver's own steps, unchecked, for a subproblem. It stops at once unless `needed`."""
    state, status = _begin(problem, solver, x0)
    status = jnp.where(needed, status, Status.STALLED.value).astype(jnp.int32)
    tol = -1 if solver.linearises else problem.tol
    end = _steps(problem, solver, _Run(state), status, False, tol=tol, max_steps=max_steps)
    return Outcome(end.state.state, end.residual, end.status, end.steps)


class _Aim(NamedTuple):
    """When a round of steps stops for the check."""

    target: Array  # the residual
    min_steps: Array | None
    pause: Array

    @staticmethod
    def first(problem: Problem, solver: Solver, f: Array, limit: Array) -> "_Aim":
        if solver.linearises:  # it asks for the check itself
            return _Aim(-jnp.ones_like(problem.tol), None, limit)
        if not problem.relative:
            return _Aim(problem.tol, None, limit)
        target = jnp.fmax(problem.tol, 8 * jnp.finfo(f.dtype).eps * _largest(f))
        return _Aim(target, jnp.int32(0), jnp.minimum(limit, _FIRST_PAUSE))

    @staticmethod
    def after(end: Outcome, verdict: Verdict, tol: Array, limit: Array) -> tuple["_Aim", Array]:
        """For a first-order method with no `tol`: its next aim, and whether it has reached all."""
        finfo, error = jnp.finfo(tol.dtype), verdict.errors.max()
        # No residual is resolved below the rounding error of F.
        goal = jnp.maximum(
            tol, 4 * finfo.eps * (_largest(verdict.slack / tol) + _largest(verdict.f))
        )
        # The errors fall with the residual.
        target = jnp.minimum(end.residual * jnp.clip(_AIM / (2 * error), tol**0.5, 1), goal)
        pause = end.steps + jnp.minimum(end.steps + _FIRST_PAUSE, limit - end.steps)
        aim = _Aim(jnp.fmax(target, finfo.tiny), end.steps + 1 + end.steps // 8, pause)
        return aim, (error <= _AIM) & (jnp.maximum(end.residual, verdict.residual) <= goal)


def _largest(v: Array) -> Array:
    """The largest entry, apart from those that stand for an infinite force."""
    return jnp.where(jnp.abs(v) < runaway(v.dtype) ** 0.75, jnp.abs(v), 0).max()


class _Round(NamedTuple):
    end: Outcome[_Run]
    aim: _Aim
    z: Array
    verdict: Verdict
    going: Array


def solve(
    problem: Problem,
    solver: Solver,
    x0: Array,
    max_steps: Any,
    limit: ArrayLike,
    history: bool,
    progress: Any = None,
) -> Checked:
    """Run a bound solver for at most `limit` steps. With a `history`, `max_steps` is its length."""
    lifted, limit, zero = Lifted(problem), jnp.asarray(limit, jnp.int32), 0 * problem.tol
    state, refusal = _begin(problem, solver, x0)
    run, first = _Run(state), Start(state.x, state.f)
    if solver.linearises:
        run = _Run(state, first, (state.x, state.multipliers, solver.residual(problem, state)))

    def round_(before: _Round) -> _Round:
        last, (target, min_steps, pause) = before.end, before.aim
        aimed = problem if solver.linearises else replace(problem, tol=target)
        options = {"tol": target, "max_steps": max_steps, "min_steps": min_steps, "pause": pause}
        options["watch"] = None if progress is None else watcher(problem, progress)
        end = _steps(aimed, solver, last.state, last.status, history, after=last, **options)
        start, state, aim = end.state.start or first, end.state.state, before.aim
        z, verdict = _judge(problem, _proposal(lifted, end), start, before.verdict)

        # A solver that met its target may have given up at the same step.
        status = jnp.where(
            (end.status == _CONVERGED) & jnp.greater(state.verdict, 0), state.verdict, end.status
        )
        able = (status <= Status.MAX_STEPS.value) & (end.steps < limit) & problem.relative
        good = verdict.solved & (refusal == RUNNING)
        if min_steps is not None:
            aim, reached = _Aim.after(end, verdict, problem.tol, limit)
            stuck = (status == Status.MAX_STEPS.value) & (
                verdict.residual > before.verdict.residual / 2
            )
            good &= reached | stuck | ~able
        going = able & ~good
        failure = _failure(
            status, end.steps < limit, verdict, certificates.runs_off(lifted, z, verdict.f, start)
        )
        status = jnp.where(good, _CONVERGED, jnp.where(going, RUNNING, failure)).astype(jnp.int32)
        state = replace(state, verdict=jnp.minimum(state.verdict, RUNNING))
        end = replace(end, state=end.state._replace(state=state), status=status)
        return _Round(end, aim, z, verdict, going)

    end, z = Outcome(run, zero, refusal, first_step(state.verdict)), lifted.padded(state.x)
    if history:
        row = _row(state, zero)
        rows = jax.tree.map(lambda a: jnp.zeros((max_steps + 1, *a.shape), a.dtype), row)
        end = replace(end, history=rows)
    blank = Verdict.blank(problem, z)
    # Even a refused solve takes one round, which gives it a residual and a history.
    now = strong(
        _Round(end, _Aim.first(problem, solver, state.f, limit), z, blank, jnp.bool_(True))
    )
    now = packed_while(lambda now: now.going, round_, now) if problem.relative else round_(now)

    end, verdict, state = now.end, now.verdict, now.end.state.state
    size = jnp.maximum(jnp.abs(state.x), jnp.abs(state.f)).max()
    grown = (end.status == Status.NOT_FINITE.value) & (end.steps > 0)
    grown &= size > runaway(x0.dtype) ** 0.25
    status = jnp.where(grown, Status.DIVERGED.value, end.status)
    steps = jnp.maximum(end.steps, 0)
    return Checked.of(now.z, verdict, status, steps, state.evaluations, end.history)


def _proposal(lifted: Lifted, end: Outcome[_Run]) -> Array:
    """The point to check: the last, or after a failure the best that the solver has seen."""
    state, best = end.state.state, end.state.best
    if best is None:
        return lifted.join(state.x, lifted.set._multipliers(state.x, state.f, state.multipliers))
    # With tol=0 the user asked for the last iterate, and a ray is its own evidence.
    last = (end.status == _CONVERGED) | (end.status == Status.UNBOUNDED.value)
    last |= lifted.problem.tol == 0
    point: Any = select(last, (state.x, state.multipliers), best[:2])
    return lifted.join(*point)


def _failure(status: Array, steps_left: Array, verdict: Verdict, runs_off: Array) -> Array:
    """Why a solve failed, if its solver stopped with this status at a point that is refused."""
    unexpected = jnp.where(steps_left, Status.ROUNDING.value, Status.MAX_STEPS.value)
    status = jnp.where(status == _CONVERGED, unexpected, status)
    unproved = (status == Status.UNBOUNDED.value) & ~runs_off
    status = jnp.where(unproved, Status.STALLED.value, status)
    hidden = verdict.unresolved & (status <= Status.STALLED.value)
    return jnp.where(hidden, Status.ROUNDING.value, status)


def _judge(problem: Problem, z: Array, start: Start, blank: Verdict) -> tuple[Array, Verdict]:
    """The verdict on z; or if z fails, on its rounded form should that pass."""
    if not problem.relative:
        return z, check(problem, z, start)

    def attempt(carry: tuple[Array, Array, Array, Verdict]) -> tuple[Array, Array, Array, Verdict]:
        _, first, kept, before = carry
        point = jnp.where(first, z, before.rounded)
        verdict = check(problem, point, start)
        going = first & ~verdict.solved & (verdict.rounded != z).any()
        kept, verdict = select(first | verdict.solved, (point, verdict), (kept, before))
        return going, jnp.bool_(False), kept, verdict

    yes = jnp.bool_(True)
    return packed_while(lambda carry: carry[0], attempt, (yes, yes, z, blank))[2:]
