"""`solve`: check and trace what the user gave, then call one compiled kernel."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxvi import solvers
from jaxvi._jax.layout import Layout, arrays_for_lists
from jaxvi._jax.pytree import PyTree, is_traced, replace
from jaxvi._jax.tracing import explained, snapshot, trace_with
from jaxvi.core import run, structure
from jaxvi.core.auxiliary import Auxiliary, first_result
from jaxvi.core.problem import Solver, Task
from jaxvi.core.progress import Printer
from jaxvi.core.solution import Solution
from jaxvi.numerics import checks
from jaxvi.sets.base import Term
from jaxvi.sets.custom import bind
from jaxvi.solvers import choice
from jaxvi.solvers.common import require_flag
from jaxvi.solvers.interior.smoothing import Smoothing

_MOST_STEPS = np.iinfo(np.int32).max - 1


def solve(
    F: Callable[..., PyTree],
    K: Any,
    x0: PyTree,
    solver: Solver | None = None,
    *,
    args: PyTree = (),
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    history: bool = False,
    smoothing: ArrayLike | None = None,
    linear_solver: str | None = None,
    has_aux: bool = False,
    strict: bool = True,
    progress: bool | Callable[[int, float], Any] | None = False,
) -> Solution:
    """Find x in K with ⟨F(x), y − x⟩ ≥ 0 for all y in K.

    This is an ordinary JAX function: jit it, vmap it, differentiate it. Derivatives reach `args`,
    the values that F closes over, and the parameters of K. A solve that fails returns a status,
    and has NaN derivatives.

    Args:
        F: a JAX function `F(x, *args)` that returns values laid out as x is.
        K: a set from `sets`, a convex term from `terms`, or a set of your own.
        x0: the start: an array or any pytree of arrays. It need not lie in K. Its dtype, float32
            or float64, is that of the solve. An earlier `Solution` gives its multipliers too.
        solver: None picks one that needs no tuning.
        args: a tuple of further arguments for F. Anything else stands for a tuple of one.
            F gets a SciPy sparse matrix among them as a BCOO matrix.
        tol: the residual that counts as converged. With `tol=0`, the result is iterate number
            `max_steps`. By default the verdict ignores the units of F and x: each row of F
            must be small beside its own terms. The residual is then at most 1e-8 in float64 and
            1e-4 in float32, wherever rounding allows.
        max_steps: by default, the solver's own limit.
        history: whether to keep every iterate and residual.
        smoothing: leaves the solution as it is, but gives it the derivatives of a nearby smooth
            problem, in which each slack times its multiplier is this number instead of zero. Use
            it where the true derivatives are zero or jump, as in a linear programme.
        linear_solver: "dense", "banded", "sparse" or "matrix_free", for the steps and for any
            solver's derivatives. None goes by the Jacobian's pattern: see `jacobian_structure`.
        has_aux: whether F returns a pair `(value, aux)`. The result's `aux` is then that pytree of
            arrays at the solution, with derivatives.
        strict: with False, a solve that stops short has the derivatives that hold at the returned
            point, as if that were the solution. Use it to train with a fixed number of steps.
        progress: whether to print a line for each step, also under `jit`. A function is called
            with each step's number and residual instead. Each new function compiles again.

    >>> import jax, jax.numpy as jnp, jaxvi as vi
    >>> def output(cost):
    ...     F = lambda q: cost - (10 - q.sum()) + q
    ...     return vi.solve(F, vi.sets.NonNegative(), jnp.ones(2)).x
    >>> output(jnp.array([1.0, 4.0])).round(6)
    Array([4., 1.], dtype=float64)
    >>> jax.jacobian(output)(jnp.array([1.0, 4.0]))[0].round(3)
    Array([-0.667,  0.333], dtype=float64)
    """
    for name, flag in ("has_aux", has_aux), ("strict", strict):
        require_flag(name, flag)
    checks.require_callable("F", F)
    task, x0 = prepare(first_result(F) if has_aux else F, K, x0, args)
    aux = Auxiliary.of(F, task.layout, args) if has_aux else None
    task, methods, limits = plan(task, K, solver, tol, max_steps, history, smoothing, linear_solver)
    if progress:
        methods = [_reporting(method, progress) for method in methods]
    end = run.in_turn(task, methods, x0, limits)
    if progress and not is_traced(end):
        jax.block_until_ready(end)
        jax.effects_barrier()
    return run.solution(task, end, aux, bool(strict))


def _reporting(method: run.Method, progress: Any) -> run.Method:
    if not callable(progress):
        require_flag("progress", progress)
        progress = Printer(type(method.solver).__name__)
    elif not isinstance(progress, Hashable):
        progress = functools.partial(progress)
    return replace(method, progress=progress, quick=None)


def plan(
    task: Task,
    K: Any,
    solver: Solver | None,
    tol: Any,
    max_steps: Any,
    history: bool,
    smoothing: Any,
    linear_solver: str | None,
) -> tuple[Task, list[run.Method], run.Limits]:
    """Check the settings of a solve, and choose its linear solver and its methods."""
    first = choice.first(task.set) if solver is None else solver
    _require_fit(first, task.set, K)
    task = structure.planned(task, first, linear_solver, first.linearises)
    if smoothing is not None:
        task = Smoothing.added(task, snapshot(smoothing))
    if tol is not None:
        checks.require_scalar("tol", tol)
        checks.require_non_negative("tol", tol)
    steps = first.default_steps if max_steps is None else _step_limit(max_steps, history)
    first = snapshot(first).bind(task.layout)
    methods = choice.methods(task, first) if solver is None else [run.Method(first)]
    return task, methods, run.Limits(snapshot(tol), steps, history)


def prepare(F: Callable[..., PyTree], K: Any, x0: PyTree, args: PyTree) -> tuple[Task, PyTree]:
    """Check a problem and trace its functions. Also returns x0, with lists turned into arrays."""
    checks.require_callable("F", F)
    earlier = x0 if isinstance(x0, Solution) else None
    x0 = arrays_for_lists(earlier.x if earlier else x0)
    layout = Layout.of(x0, "x0")
    if layout.size == 0:
        raise ValueError("x0 has no entries. Give a starting value for each variable.")
    checks.require_finite("x0", x0)
    with explained("F", layout):
        mapping, data = trace_with(F, layout.example, args)
    layout.require_like(mapping.shape, "F")
    data, K, x0 = snapshot((data, K, x0))
    K, warm = bind(K, layout), None
    counts = K._counts_for(layout)
    reported = earlier and (earlier.multipliers, earlier.equality_multipliers)
    if reported and jax.tree.leaves(reported) and any(counts):
        warm = K._read(*snapshot(reported), counts)
    return Task(mapping.transparent(), data, K, layout, multipliers=warm), x0


def _step_limit(max_steps: Any, history: bool) -> Any:
    checks.require_scalar("max_steps", max_steps)
    if is_traced(max_steps):
        if history:
            raise ValueError("With history=True, max_steps sets a shape. Make it a Python integer.")
        return max_steps
    whole = "a whole number, zero or more"
    checks.require("max_steps", max_steps, lambda k: (k >= 0) & (k == np.floor(k)), whole)
    return int(min(max_steps, _MOST_STEPS))


def _require_fit(solver: Any, bound: Term, K: Any) -> None:
    if not isinstance(solver, Solver):
        hint = f"vi.{solver.__name__}(...)" if isinstance(solver, type) else "vi.Newton()"
        raise ValueError(f"solver is {solver!r}, which is not a solver. Pass one such as {hint}.")
    if solver.fits(bound):
        return
    fitting = (name for name in solvers.__all__ if getattr(solvers, name).fits(bound))
    raise ValueError(
        f"{type(solver).__name__} needs {solver.needs.words}, which this {type(K).__name__} "
        f"lacks. Leave solver=None, or use one of: {', '.join(fitting)}."
    )
