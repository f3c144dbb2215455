"""`minimize`: check and trace what the user gave, and run the search."""

import enum
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax.layout import Layout, arrays_for_lists, cast
from jaxvi._jax.pytree import PyTree, is_traced
from jaxvi._jax.sharding import on_any_mesh
from jaxvi._jax.tracing import Traced, is_staging, snapshot, trace
from jaxvi.design import loops, sqp
from jaxvi.design.descent import Descent
from jaxvi.design.objective import Objective, Point, kinds, results_in
from jaxvi.design.result import Design
from jaxvi.design.search import Limits, blank
from jaxvi.numerics import checks

_TOLERANCE = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-6}
_MOST_STEPS = 10**7


def minimize(
    loss: Callable[[Any, PyTree], Array],
    equilibrium: Callable[[PyTree, Any], Any],
    params: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    constraints: Callable[[Any, PyTree], PyTree] | None = None,
    start: Any = None,
    lower: PyTree = None,
    upper: PyTree = None,
    tol: ArrayLike | None = None,
    max_steps: int = 200,
    warm_start: bool = True,
    history: bool = False,
    progress: bool | Callable[[int, float], Any] | None = None,
) -> Design:
    """Minimise `loss(equilibrium(params, start), params)` over `params`, within bounds and limits.

    Such problems are seldom convex or smooth, so the result is the best point met, and at most a
    local minimum. A step whose solve fails is shortened until it succeeds; the optimiser never
    sees the failure. It works under `jit`, `vmap` and `sweep`, which is how to try many starts.

    Args:
        loss: a JAX function of the equilibrium and the parameters that returns one number.
        equilibrium: a JAX function of the parameters and a start. It returns the result of
            `solve`, `traffic.assign`, `games.solve` or `markets.spatial_equilibrium`, or a batch
            or pytree of such results, all of which must converge.
        params: the first parameters: an array or any pytree of arrays. They are clipped to the
            bounds.
        optimizer: any Optax optimiser. The default is sequential quadratic programming that also
            converges to a minimum on a kink; beyond 100 parameters it is `optax.lbfgs()`.
        constraints: a JAX function of the equilibrium and the parameters. It returns a number, an
            array or a pytree, whose entries must be at most zero. The start need not meet them.
        start: the start of the first solve. Later ones start from the last accepted result: from
            its `x` for `solve`, its `flows` for a market, and otherwise from the result itself.
        lower, upper: bounds, each a scalar or laid out as `params` is. One number may stand for a
            whole part, and None for no bound.
        tol: the largest violation, and entry of the Lagrangian's projected gradient, that counts as
            converged: by default 1e-6 in float64, 1e-3 in float32. It is absolute, so scale the
            loss and the constraints to about 1. At a kink, gradients from within a relative
            distance `tol` may cancel.
        max_steps: the step limit, a Python integer.
        warm_start: False gives every solve the same `start`.
        history: whether to keep the parameters after every step.
        progress: whether to show a bar; by default, once the steps have taken a few seconds. A
            function is given `(step, loss)` instead. Only for eager calls.

    The tax on two firms that brings the most revenue:

    >>> import jax.numpy as jnp, jaxvi as vi
    >>> def market(tax, start):
    ...     F = lambda q: 1 + tax - (10 - q.sum()) + q
    ...     return vi.solve(F, vi.sets.NonNegative(), start)
    >>> revenue = lambda sol, tax: -tax * sol.x.sum()
    >>> best = minimize(revenue, market, 1.0, start=jnp.ones(2), lower=0)
    >>> print(best.params.round(4), best.equilibrium.x.round(4))
    4.5 [1.5 1.5]

    If they must still make 4 units, each unit more costs 3 in revenue:

    >>> supply = lambda sol, tax: 4 - sol.x.sum()
    >>> best = minimize(revenue, market, 1.0, start=jnp.ones(2), lower=0, constraints=supply)
    >>> print(best.params.round(4), best.multipliers.round(4))
    3.0 3.0
    """
    checks.require_callable("loss", loss)
    checks.require_callable("equilibrium", equilibrium)
    if constraints is not None:
        checks.require_callable("constraints", constraints)
    _check_optimizer(optimizer)
    params = snapshot(arrays_for_lists(params))
    layout = Layout.of(params, "params")
    if layout.size == 0:
        raise ValueError("params has no entries. Give a first value for each parameter.")
    checks.require_finite("params", params)
    tol = _TOLERANCE[layout.dtype] if tol is None else tol
    checks.require_scalar("tol", tol)
    checks.require_non_negative("tol", tol)
    if not isinstance(max_steps, numbers.Integral) or not 0 <= max_steps <= _MOST_STEPS:
        raise ValueError(f"max_steps must be an integer from 0 to 10⁷, but it is {max_steps!r}.")
    stops = cast(tol, layout.dtype), np.array([max_steps], np.int32)
    limits = Limits(*_bounds(lower, upper, layout), *stops)

    objective = Objective(loss, constraints, equilibrium, layout, start, warm_start)
    flat = _first_point(params, limits, layout)
    first = eager = objective.stand_in(flat)
    if first is None:
        # A call of its own lets a network size its store of paths.
        first = eager = equilibrium(layout.unflatten(flat), start)
        results_in(first)
    evaluate, first = _traced(objective, flat, first)
    advance = _method(optimizer, limits, layout, evaluate.shape[0])

    given = loops.Kernels(evaluate, advance), flat, first
    if is_staging() or is_traced(given):
        run = loops.in_one_loop(*given, int(max_steps), bool(history))
        result = run.best
    else:
        run = loops.eagerly(*given, int(max_steps), history, progress)
        result = _with_statuses(run.best, eager)
    search, best, rows = run.search, run.search.best, objective.rows
    return Design(
        params=layout.unflatten(best.params),
        equilibrium=result,
        loss=best.loss,
        residual=best.residual,
        steps=search.steps,
        evaluations=search.evaluations,
        failures=search.failures,
        losses=run.rows.loss,
        residuals=run.rows.residual,
        history=layout.unflatten(run.rows.params) if history else None,
        _code=search.status,
        constraints=None if rows is None else rows.unflatten(best.constraints),
        multipliers=None if rows is None else rows.unflatten(best.multipliers),
    )


def _first_point(params: PyTree, limits: Limits, layout: Layout) -> Any:
    """The flat parameters within their bounds. Known numbers stay in NumPy, and compile nothing."""
    if is_traced((params, limits)):
        return limits.clip(layout.flatten(params))
    flat = np.concatenate([np.asarray(a, layout.dtype).ravel() for a in jax.tree.leaves(params)])
    return np.clip(flat, limits.lower, limits.upper)


def _method(optimizer: Any, limits: Limits, layout: Layout, point: Point) -> Traced:
    """One round of the search, for points of this shape."""
    method: Any = sqp
    if optimizer is not None or layout.size > sqp.MOST_PARAMETERS:
        optimizer = optax.lbfgs() if optimizer is None else optimizer
        method = Descent(optax.with_extra_args_support(optimizer), layout)
    with jax.numpy_dtype_promotion("standard"):  # Optax mixes its counters with floats
        search = jax.eval_shape(lambda point: blank(point, method.begin(point, limits)), point)
        return trace(
            on_any_mesh(lambda search, point: method.advance(search, point, limits)), search, point
        )


def _check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer is {optimizer!r}, which is not an Optax optimiser. Pass one such as "
            "optax.adam(0.1) or optax.lbfgs()."
        )


def _bounds(lower: PyTree, upper: PyTree, layout: Layout) -> tuple[Any, Any]:
    def flat(name: str, bound: PyTree, absent: float) -> Any:
        bound = jax.tree.map(
            lambda b: absent if b is None else b, bound, is_leaf=lambda b: b is None
        )
        checks.require(name, bound, lambda b: np.isfinite(b) | (b == absent), f"finite or {absent}")
        try:
            spread = layout.spread(bound, name)
        except ValueError:
            found = jax.tree.map(np.shape, arrays_for_lists(bound))
            raise ValueError(
                f"{name} has shape {found}, but params has {layout}. Give a scalar, or values "
                "laid out as params, with None where there is no bound."
            ) from None
        return (jnp if is_traced(spread) else np).broadcast_to(spread, (layout.size,))

    lower, upper = flat("lower", lower, -np.inf), flat("upper", upper, np.inf)
    if not is_traced((lower, upper)):
        room: Any = upper - lower
        checks.require("upper − lower", layout.unflatten(room), lambda v: v >= 0, "zero or more")
    return lower, upper


def _traced(objective: Objective, params: Array, first: Any) -> tuple[Traced, Any]:
    """`objective.evaluate`, and the first result in the very types that it takes and gives."""
    shapes = jax.eval_shape(lambda params: objective.solve(params, first), params)
    if kinds(shapes) != kinds(first):
        # A traced table of demand makes a network take in every pair of zones.
        first = jax.jit(lambda params: objective.solve(params, first))(params)
    first = jax.tree.map(lambda a, like: cast(a, like.dtype), first, shapes)
    evaluate = trace(objective.evaluate, params, first, exact=False)
    if kinds(evaluate.shape[1]) != kinds(first):
        raise ValueError("equilibrium must return results of the same shapes from every start.")
    return evaluate, first


def _with_statuses(result: Any, first: Any) -> Any:
    """`result`, with a `Status` wherever the eager call gave one in place of a code."""
    leaves, structure = jax.tree.flatten(result)
    eager = jax.tree.leaves(first)
    if len(eager) != len(leaves):
        return result
    pairs = zip(leaves, eager, strict=True)
    leaves = [type(b)(int(a)) if isinstance(b, enum.Enum) else a for a, b in pairs]
    return jax.tree.unflatten(structure, leaves)
