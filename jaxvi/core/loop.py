"""The one loop: it owns stopping, status and history, and `batching` runs it under `vmap`."""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax.batching import Pace, pooled_while
from jaxvi._jax.pytree import PyTree, pytree, replace, select
from jaxvi.core.status import PENDING, RUNNING, Status

S = TypeVar("S")


@pytree
class Outcome(Generic[S]):
    """Where the loop stopped. `history` has a row a step, then repeats its last row."""

    state: S
    residual: Array
    status: Array
    steps: Array
    history: PyTree = None


def first_step(verdict: ArrayLike) -> Array:
    """The number of a first state. One that is `PENDING` has yet to find iterate 0."""
    return jnp.where(verdict == PENDING, jnp.int32(-1), jnp.int32(0))


def iterate(
    state: S,
    advance: Callable[[S], S],
    measure: Callable[[S], tuple[Array, ArrayLike]],
    *,
    tol: ArrayLike,
    max_steps: ArrayLike,
    record: Callable[[S, Array], PyTree] | None = None,
    pace: Pace = Pace.ALONE,
    refusal: tuple[ArrayLike, ArrayLike] | None = None,
    after: Outcome[S] | None = None,
    min_steps: ArrayLike | None = None,
    pause: ArrayLike | None = None,
    watch: Callable[[S, Array, Array], None] | None = None,
) -> Outcome[S]:
    """Advance `state` until its residual meets `tol`, it reports a failure, or the steps run out.

    No derivative passes through the loop: `implicit.attach` gives them to its result.

    Args:
        state: any pytree of arrays.
        advance: one step. It may close over traced values.
        measure: gives a state's residual, and `RUNNING` or the status with which it gives up.
            A step whose residual is not finite is undone, and ends the solve. A state that is
            `PENDING` has no new iterate yet, so the turn that made it is not counted.
        tol: the residual that counts as converged. Zero never does until the steps are used up,
            so that `tol=0` asks for an exact number of steps.
        max_steps: the step limit, which must be a Python integer if there is a `record`.
        record: maps a state and its residual to a row of the history.
        pace: how members of a batch share the CPU.
        refusal: whether the data are known to be bad, and the status that then ends the solve
            before its first step, whatever the residual.
        after: an earlier outcome, whose count of steps and whose history go on.
        min_steps: the residual is not tested before this many steps.
        pause: a step limit below `max_steps` that, unlike it, sets no shape.
        watch: gets each turn's state, its number of steps, and whether that number is new. The
            members of a batch then run one after another.
    """
    pace = pace if watch is None else Pace.ALONE

    limit = max_steps if pause is None else jnp.minimum(max_steps, pause)

    def judge(residual: Array, verdict: ArrayLike, steps: Array) -> Array:
        status = jnp.where((verdict == RUNNING) & (steps >= limit), Status.MAX_STEPS.value, verdict)
        met = (residual <= tol) & (jnp.greater(tol, 0) | (status >= 0))
        met = met if min_steps is None else met & (steps >= min_steps)
        status = jnp.where(met, Status.CONVERGED.value, status)
        broken = ~jnp.isfinite(residual) & (verdict == RUNNING)
        status = jnp.where(broken, Status.NOT_FINITE.value, status)
        return jnp.maximum(status, RUNNING).astype(jnp.int32)

    def step(now: Outcome[S]) -> Outcome[S]:
        # A finished solve is left as it is, so a batch needs no masks of its own.
        running = now.status == RUNNING
        state = advance(now.state)
        residual, verdict = measure(state)
        steps = jnp.where(verdict == PENDING, now.steps, now.steps + 1)
        status = jnp.where(running, judge(residual, verdict, steps), now.status)
        state, residual, steps = select(
            running & jnp.isfinite(residual),
            (state, residual, steps),
            (now.state, now.residual, now.steps),
        )
        if watch is not None:
            watch(state, steps, steps > now.steps)
        history = now.history
        if record is not None:
            row = record(state, residual)
            history = jax.tree.map(lambda rows, new: rows.at[steps].set(new), history, row)
        return Outcome(state, residual, status, steps, history)

    residual, verdict = measure(state)
    steps = first_step(verdict) if after is None else after.steps
    status = judge(residual, verdict, steps)
    if refusal is not None:
        status = jnp.where(*refusal, status).astype(jnp.int32)
    start = Outcome(state, residual, status, steps)
    if record is None:
        return pooled_while(lambda now: now.status == RUNNING, step, start, pace)

    length = int(max_steps) + 1  # type: ignore[arg-type]
    row = record(state, residual)
    if after is None:
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (length, *a.shape)), row)
    else:
        rows = jax.tree.map(lambda rows, new: rows.at[steps].set(new), after.history, row)
    # Moving whole histories in and out of lanes would cost more than the lanes save.
    end = pooled_while(
        lambda now: now.status == RUNNING, step, replace(start, history=rows), Pace.ALONE
    )
    written = jnp.minimum(jnp.arange(length, dtype=jnp.int32), jnp.maximum(end.steps, 0))
    return replace(end, history=jax.tree.map(lambda rows: rows[written], end.history))
