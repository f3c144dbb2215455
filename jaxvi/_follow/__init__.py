"""`follow`: the path of solutions as a parameter moves."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxvi import _solve
from jaxvi._follow import continuation, path
from jaxvi._follow.path import Path
from jaxvi._jax.layout import Layout, arrays_for_lists, cast
from jaxvi._jax.pytree import PyTree, is_traced, replace
from jaxvi._jax.tracing import snapshot
from jaxvi.core import run
from jaxvi.core.solution import Solution
from jaxvi.numerics import checks

# The Jacobian's pattern is read at this t, since a round one such as 0 could hide entries.
_GENERIC = 0.5772156649


def follow(
    F: Callable[..., PyTree],
    K: Any,
    x0: PyTree,
    span: Any,
    *,
    args: PyTree = (),
    max_points: int = 512,
    max_step: ArrayLike = 1 / 32,
    linear_solver: str | None = None,
) -> Path:
    """Trace the solutions as t moves from first to last, round folds and through kinks.

    It solves at the first t, and then goes by arc length, so t may turn back on the way. It jits,
    vmaps and differentiates as `solve` does.

    Args:
        F: a JAX function `F(x, t, *args)` that is smooth in x and in the number t.
        K: a set of bounds and smooth constraints: a box, a simplex, a polyhedron, `Inequalities`,
            or a product or a `Moving` set of these.
        x0: the start of the solve at the first t, which picks the branch.
        span: the pair (first, last). The last may be the smaller.
        max_points: the number of rows in the result. Each kink takes one.
        max_step: the longest step in t, as a share of the span. A variable may move by four times
            this share of its own size.
        args, linear_solver: as in `solve`.

    >>> import jaxvi as vi
    >>> path = vi.follow(lambda x, t: x**3 - 3 * x - t, vi.sets.Reals(), -3.0, (-18.0, 18.0))
    >>> print(path.turns[:3].round(6), path.x[-1].round(6))
    [ 2. -2. nan] 3.0
    """
    checks.require_count("max_points", max_points, 2)
    checks.require_scalar("max_step", max_step)
    checks.require_positive("max_step", max_step)
    dtype = Layout.of(arrays_for_lists(x0.x if isinstance(x0, Solution) else x0), "x0").dtype
    first, last = snapshot(_ends(span, dtype))
    args = np.asarray(_GENERIC, dtype), *(args if type(args) is tuple else (args,))
    task, x0 = _solve.prepare(F, K, x0, args)
    scalars = task.set._core()._scalars(task.layout.size)
    if scalars.coupled is not None or scalars.weight is not None:
        raise ValueError(
            f"follow needs bounds and smooth constraints, which this {type(K).__name__} does not "
            "consist of. Write it with Box, Simplex, Polyhedron or Inequalities."
        )
    task, methods, limits = _solve.plan(task, K, None, None, None, False, None, linear_solver)
    assert task.linear is not None
    task = replace(
        task, args=[first, *task.args[1:]], linear=replace(task.linear, non_negative=False)
    )
    start = run.in_turn(task, methods, x0, limits)
    operands = run.constant((task, start, last, cast(max_step, dtype)))
    return path.result(task, last, continuation.trace(*operands, max_points))


def _ends(span: Any, dtype: Any) -> tuple[Any, Any]:
    pair = isinstance(span, list | tuple) and len(span) == 2
    if not (pair or getattr(span, "shape", None) == (2,)):
        raise ValueError(f"span is {span!r}. Give the first and the last t, such as (0.0, 1.0).")
    for name, end in zip(("The first t", "The last t"), span, strict=True):
        checks.require_scalar(name, end)
        checks.require_finite(name, end)
    first, last = (cast(end, dtype) for end in span)
    if not is_traced(span) and np.asarray(first) == np.asarray(last):
        raise ValueError(f"span begins and ends at {first}. For one t, use vi.solve.")
    return first, last
