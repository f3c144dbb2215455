"""Running one method: on the shared loop, and in rounds until the check accepts its point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax.pytree import replace, select, strong
from jaxvi.core import certificates
from jaxvi.core.check import Start, Verdict, check
from jaxvi.core.kkt import Lifted
from jaxvi.core.loop import Outcome, first_step, iterate
from jaxvi.core.problem import Problem, Solver, State, runaway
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
    return replace(end, state=end.state.state)


class _Round(NamedTuple):
    end: Outcome[_Run]
    z: Array
    verdict: Verdict
    target: Array  # the residual at which the next round stops
    min_steps: Array
    pause: Array


def solve(
    problem: Problem, solver: Solver, x0: Array, max_steps: Any, limit: ArrayLike, history: bool
) -> Checked:
    """Run a bound solver for at most `limit` steps. With a `history`, `max_steps` is its length."""
    lifted, tol, eps = Lifted(problem), problem.tol, jnp.finfo(x0.dtype).eps
    state, status = _begin(problem, solver, x0)
    run, first = _Run(state), Start(state.x, state.f)
    if solver.linearises:
        run = _Run(state, first, (state.x, state.multipliers, solver.residual(problem, state)))
    limit = jnp.asarray(limit, jnp.int32)

    def round_(before: _Round) -> _Round:
        last = before.end
        aimed = problem if solver.linearises else replace(problem, tol=before.target)
        options = {"tol": before.target, "max_steps": max_steps, "pause": before.pause}
        if problem.relative and not solver.linearises:
            options["min_steps"] = before.min_steps
        end = _steps(aimed, solver, last.state, last.status, history, after=last, **options)
        state, status = end.state.state, end.status
        stopped = status == _CONVERGED
        paused = (status == Status.MAX_STEPS.value) & (end.steps < limit)
        # A solver that met its target may have given up at the same step.
        status = jnp.where(stopped & (state.verdict > 0), state.verdict, status)
        able = ((status == _CONVERGED) & (end.steps < limit)) | paused

        x, known = state.x, state.multipliers
        if end.state.best is not None:
            # With tol=0 the user asked for the last iterate, and a ray is its own evidence.
            current = stopped | (tol == 0) | (status == Status.UNBOUNDED.value)
            x, known = select(current, (x, known), end.state.best[:2])
        if not solver.linearises:
            known = problem.set._multipliers(x, state.f, known)
        start = end.state.start or first
        z, verdict = _judge(problem, lifted.join(x, known), start, before.verdict)

        good, error = verdict.solved, verdict.errors.max()
        if problem.relative and not solver.linearises:
            floor = 4 * eps * (verdict.slack.max() / tol + jnp.abs(verdict.f).max())
            good &= ~able | paused | ((error <= _AIM) & (end.residual <= jnp.maximum(tol, floor)))
            # The errors fall with the residual.
            target = end.residual * jnp.clip(_AIM / (2 * error), tol**0.5, 1)
            target = jnp.minimum(target, jnp.maximum(tol, floor))
            before = before._replace(
                target=jnp.fmax(target, jnp.finfo(x.dtype).tiny),
                min_steps=end.steps + 1 + end.steps // 8,
                pause=end.steps + jnp.minimum(end.steps + _FIRST_PAUSE, limit - end.steps),
            )
        failure = jnp.where(end.steps < limit, Status.ROUNDING.value, Status.MAX_STEPS.value)
        failure = jnp.where(status == _CONVERGED, failure, status)
        hidden = verdict.unresolved & (failure <= Status.STALLED.value)
        failure = jnp.where(hidden, Status.ROUNDING.value, failure)
        evidence = certificates.runs_off(x, verdict.f, start)
        unproved = (failure == Status.UNBOUNDED.value) & ~evidence
        failure = jnp.where(unproved, Status.STALLED.value, failure)
        refused = last.status != RUNNING
        status = jnp.where(good & ~refused, _CONVERGED, failure)
        status = jnp.where(able & ~good & problem.relative, RUNNING, status).astype(jnp.int32)
        state = replace(state, verdict=jnp.minimum(state.verdict, RUNNING))
        end = replace(end, state=end.state._replace(state=state), status=status)
        return before._replace(end=end, z=z, verdict=verdict)

    zero, z = jnp.zeros((), x0.dtype), lifted.padded(state.x)
    end = Outcome(run, zero, status, first_step(state.verdict))
    if history:
        row = _row(state, zero)
        rows = jax.tree.map(lambda a: jnp.zeros((max_steps + 1, *a.shape), a.dtype), row)
        end = replace(end, history=rows)
    target, pause = tol, limit
    if solver.linearises:
        target = zero - 1
    elif problem.relative:
        # No residual is resolved below the rounding error of F.
        target = jnp.fmax(
            tol, 8 * eps * jnp.minimum(jnp.abs(state.f), jnp.abs(state.f).max()).max()
        )
        pause = jnp.minimum(limit, _FIRST_PAUSE)
    blank = Verdict(z if problem.relative else z[:1], zero, state.f, state.f, jnp.bool_(False), z)
    now = strong(_Round(end, z, blank, target, jnp.int32(0), pause))
    if problem.relative:
        # Even a refused solve takes one round, which gives it a residual and a history.
        def again(carry: tuple[Array, _Round]) -> tuple[Array, _Round]:
            now = round_(carry[1])
            return now.end.status == RUNNING, now

        now = lax.while_loop(lambda carry: carry[0], again, (jnp.bool_(True), now))[1]
    else:
        now = round_(now)

    end, verdict, state = now.end, now.verdict, now.end.state.state
    size = jnp.maximum(jnp.abs(state.x), jnp.abs(state.f)).max()
    grown = (end.status == Status.NOT_FINITE.value) & (end.steps > 0)
    grown &= size > runaway(x0.dtype) ** 0.25
    status = jnp.where(grown, Status.DIVERGED.value, end.status)
    steps = jnp.maximum(end.steps, 0)
    found = verdict.f, verdict.slack, verdict.residual
    return Checked(now.z, *found, status, steps, state.evaluations, end.history)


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
    return lax.while_loop(lambda carry: carry[0], attempt, (yes, yes, z, blank))[2:]
