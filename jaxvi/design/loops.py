"""Run a search: from Python, with a progress bar, or under a transformation as one loop."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.control import rarely
from jaxvi._jax.pytree import select
from jaxvi._jax.sharding import on_any_mesh
from jaxvi._jax.tracing import Traced
from jaxvi.core.progress import progress_bar
from jaxvi.core.status import RUNNING
from jaxvi.design.objective import Point
from jaxvi.design.search import Search

Report = Callable[[int, float], Any]


class Row(NamedTuple):
    """What the history keeps of a step."""

    loss: Array
    residual: Array
    params: Array | None

    @staticmethod
    def of(search: Search, history: bool) -> "Row":
        return Row(search.now.loss, search.now.residual, search.now.params if history else None)


class Kernels(NamedTuple):
    """Traced apart, so that a new search does not compile the model again, nor the reverse."""

    evaluate: Traced  # (params, an earlier equilibrium) → (Point, equilibrium)
    advance: Traced  # (Search, Point) → Search

    def opening(self, params: Array) -> Search:
        search = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self.advance.shape)
        return search._replace(target=params, waiting=np.True_, status=np.int32(RUNNING))


class Run(NamedTuple):
    """A search, with its history and the equilibria at three of its points."""

    search: Search
    rows: Row
    trial: tuple[Point, Any]
    now: Any
    best: Any


def _apply(fn: Traced, *args: Any) -> Any:
    return fn(*args)


_call = jax.jit(_apply)
# A small search runs for milliseconds in all, and optimising its code would take over a second.
_call_small = jax.jit(_apply, compiler_options={"xla_backend_optimization_level": 0})
_SMALL = 64  # entries in a point's gradients


def eagerly(
    kernels: Kernels,
    params: Array,
    first: Any,
    max_steps: int,
    history: bool,
    progress: bool | Report | None,
) -> Run:
    evaluate, advance = jax.device_put(kernels)
    search, now = kernels.opening(params), first
    react = _call_small if evaluate.shape[0].gradients.size <= _SMALL else _call
    rows: list[Row] = []
    with _reporter(progress, max_steps) as report:
        while int(search.status) == RUNNING:
            if search.waiting:
                point, result = _call(evaluate, search.target, now)
            search = react(advance, search, point)
            if search.moved:
                now = result
            if search.record:
                best = now
            step, row = int(search.steps), jax.tree.map(np.array, Row.of(search, history))
            if step == len(rows):
                report(step, float(row.loss))
            rows[step:] = [row]
    written = np.minimum(np.arange(max_steps + 1), len(rows) - 1)
    table = jax.tree.map(lambda *column: jax.device_put(np.stack(column)[written]), *rows)
    return Run(search, table, (point, result), now, best)


@on_any_mesh
@functools.partial(jax.jit, static_argnames=("max_steps", "history"))
def in_one_loop(kernels: Kernels, params: Array, first: Any, max_steps: int, history: bool) -> Run:
    def body(run: Run) -> Run:
        evaluate = lambda _: kernels.evaluate(run.search.target, run.now)  # noqa: E731
        # Under `vmap`, a member that has finished must not keep the others waiting for its solve.
        needed = run.search.waiting & (run.search.status == RUNNING)
        point, result = trial = rarely(needed, evaluate, run.trial)
        search = kernels.advance(run.search, point)
        now = select(search.moved, result, run.now)
        row = Row.of(search, history)
        rows = jax.tree.map(lambda column, new: column.at[search.steps].set(new), run.rows, row)
        return Run(search, rows, trial, now, select(search.record, now, run.best))

    search = kernels.opening(params)
    row = Row.of(search, history)
    rows = jax.tree.map(lambda a: jnp.zeros((max_steps + 1, *a.shape), a.dtype), row)
    start = Run(search, rows, jax.tree.map(jnp.zeros_like, kernels.evaluate.shape), first, first)
    run = lax.while_loop(lambda run: run.search.status == RUNNING, body, start)
    written = jnp.minimum(jnp.arange(max_steps + 1, dtype=jnp.int32), run.search.steps)
    return run._replace(rows=jax.tree.map(lambda column: column[written], run.rows))


@contextlib.contextmanager
def _reporter(progress: bool | Report | None, total: int) -> Iterator[Report]:
    """The function to call after each step. Step 1 still compiles, so the clock starts after it."""
    if callable(progress):
        yield progress
        return

    def report(step: int, loss: float) -> None:
        if step or progress:
            update(step, f"loss {loss:.6g}")

    with progress_bar(progress, total, "step") as update:
        yield report
