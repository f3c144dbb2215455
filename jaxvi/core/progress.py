"""Showing progress: the one bar, and a solve's line for each step."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array

from jaxvi.core.problem import Problem

_QUIET_SECONDS = 3.0
_PERCENT = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


@contextlib.contextmanager
def progress_bar(
    shown: bool | None, total: int, unit: str | None = None
) -> Iterator[Callable[..., None]]:
    """Give a function `update(done, note="")` that moves a bar on standard error.

    Args:
        shown: None shows the bar only once a few seconds have passed since the first update.
        total: the value of `done` that fills the bar.
        unit: what is counted. None shows a percentage, with no count and no rate.
    """
    bar, due = None, None

    def update(done: int, note: str = "") -> None:
        nonlocal bar, due
        due = due or time.monotonic() + _QUIET_SECONDS
        if bar is None and (shown or (shown is None and time.monotonic() >= due)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # tqdm asks for ipywidgets, but manages without
                from tqdm.auto import tqdm
            form = {"bar_format": _PERCENT} if unit is None else {"unit": unit}
            bar = stack.enter_context(tqdm(total=total, initial=done, **form))
        if bar is not None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(max(done - bar.n, 0))

    with contextlib.ExitStack() as stack:
        yield update


@dataclasses.dataclass(frozen=True)
class Printer:
    """What `progress=True` stands for. Equal ones share a compilation."""

    method: str

    def __call__(self, step: int, residual: float) -> None:
        print(f"{self.method} step {step:>4}  residual {residual:.3e}", flush=True)


def watcher(problem: Problem, progress: Callable[[int, float], Any]) -> Callable[..., None]:
    """The loop's `watch`, which calls `progress(step, residual)` on the host after each step."""

    def report(step: Any, residual: Any, new: Any) -> None:
        if bool(new) and int(step) > 0:
            progress(int(step), float(residual))

    def watch(run: Any, step: Array, new: Array) -> None:
        # A solver's own measure may be scaled, or only a bound.
        residual = problem.residual(run.state.x, run.state.f, run.state.multipliers)
        jax.debug.callback(report, step, residual, new)

    return watch
