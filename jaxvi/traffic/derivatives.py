"""Derivatives of an equilibrium, from the condition that each commodity's used paths cost the same.

With B the matrix of path differences, flow shifts z along them keep B·c(f + Bᵀz) = 0. Path flows
are not unique, so the Jacobian B·∇c·Bᵀ is singular, but its systems are consistent and every
solution moves the link flows alike.

The derivative depends on which paths are used, and a small gap says little about that: at 1e-6 a
few paths are still missing, or carry a trickle that the equilibrium does not. So the rule first
goes on solving until the used paths have settled, and gives the values of that point too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxvi._jax.pytree import replace, select
from jaxvi.core.failure import masked_jvp
from jaxvi.core.implicit import attach
from jaxvi.core.status import RUNNING
from jaxvi.linear import krylov
from jaxvi.linear.conjugate_residuals import conjugate_residuals
from jaxvi.traffic import run as runs
from jaxvi.traffic.paths import incidence
from jaxvi.traffic.paths.alternatives import rows_in_use
from jaxvi.traffic.paths.problem import Evaluation, Model
from jaxvi.traffic.paths.rows import Rows
from jaxvi.traffic.paths.store import Store
from jaxvi.traffic.scenario import Scenario, zero_if_infinite
from jaxvi.traffic.solvers.equilibration import PathEquilibration
from jaxvi.traffic.solvers.measures import Measures, is_symmetric, measures

Operator = Callable[[Array], Array]

_ACCURACY = 1e-9
_MOST_PRODUCTS = 20_000
_SETTLING_GAP = 1e-13  # to aim for
_SETTLED_GAP = 1e-11  # to accept, if the solver can do no better
_SETTLING_STEPS = 200
_MOST_EXCESS = 1e-6  # of a used path's cost over the least, as a share of that


@jax.custom_jvp
def differentiable(
    model: Model, scenario: Scenario, store: Store | None, evaluation: Evaluation, solved: Array
) -> tuple[Measures, Store | None, Evaluation]:
    """The measures of a solution, and its point. Only a differentiated call pays for derivatives.

    `scenario` is the source of `model`. Derivatives come through `model` alone.
    """
    found = measures(model, evaluation.loads, evaluation.demands, evaluation.least)
    return found, store, evaluation


def _rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    held, scenario, store, evaluation, solved = lax.stop_gradient(primals)
    if store is None:
        raise ValueError(
            "derivatives need paths, and this solver keeps only link flows. Use the default solver."
        )
    if all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[0])):
        out = differentiable(*primals)
        return out, _no_change(out)
    loose = store, evaluation
    store, evaluation, solved = _settle(held, scenario, store, evaluation, solved)
    kept, point = select(solved, (_in_room_of(loose[0], store), evaluation), loose)
    reported = measures(held, point.loads, point.demands, point.least)
    rows, capped, slopes = _active(held, store, evaluation)
    solved &= rows.complete

    def moved(now: Model) -> Measures:
        return _equilibrated(now, store, evaluation, rows, capped, slopes, solved)

    settled, change = masked_jvp(moved, primals[0], tangents[0], solved)
    found = jax.tree.map(moving_with, reported, settled)
    return (found, kept, point), (change, *_no_change((kept, point)))


differentiable.defjvp(_rule, symbolic_zeros=True)


def _no_change(tree: Any) -> Any:
    return jax.tree.map(
        lambda a: (
            jnp.zeros_like(a) if a.dtype.kind == "f" else np.zeros(a.shape, jax.dtypes.float0)
        ),
        tree,
    )


def _in_room_of(old: Store, new: Store) -> Store:
    """`new` in arrays as long as `old`'s; or `old`, a start as good, if its paths do not fit."""
    shrunk = jax.tree.map(lambda a, like: a[: len(like)], new, old)
    fits = (new.count() <= len(old.flows)) & (shrunk.spare()[1] >= 0)
    return select(fits, shrunk, old)


def moving_with(value: Array, like: Array) -> Array:
    """`value`, with the derivatives of `like`."""
    return value + _change(jnp.where(jnp.isfinite(like), like, 0))


def _settle(
    model: Model, scenario: Scenario, store: Store, evaluation: Evaluation, solved: Array
) -> tuple[Store, Evaluation, Array]:
    """Go on to nearly the least gap that rounding allows. Also says whether the paths settled."""
    task = runs.Task(
        PathEquilibration(), scenario, model.graph, jnp.where(solved, _SETTLING_GAP, np.inf)
    )
    room = 3 * len(store.flows) // 2, min(3 * len(store.links) // 2, 2**31 - 2)
    run = runs.begin(task, store, room, _SETTLING_STEPS, False)
    run = replace(run, state=replace(run.state, evaluation=evaluation))
    state = runs.proceed(task, run, np.int32(2**30)).state
    store, evaluation = state.store, state.evaluation
    classes, width = model.extra.shape
    # The gap weighs each pair by its trips, and so would overlook a small one.
    price = incidence.of_paths(store, classes, width, model.parallel)[1]
    least = evaluation.least[store.owners()]
    excess = price(zero_if_infinite(model.class_costs(evaluation.loads))) - least
    typical = jnp.mean(zero_if_infinite(evaluation.least))
    dearer = (store.flows > 0) & (excess > _MOST_EXCESS * (least + typical))
    settled = (evaluation.gap <= _SETTLED_GAP) & (evaluation.verdict == RUNNING) & ~dearer.any()
    return store, evaluation, solved & settled


def _active(model: Model, store: Store, evaluation: Evaluation) -> tuple[Rows, Array, Array]:
    """The distinct rows in use, the commodities at their limit, and the slopes of the arcs."""
    capped = ~model.flexible() | (evaluation.demands >= model.limits * (1 - 1e-13))
    overflowing = ~capped & (evaluation.demands > 0)
    rows = rows_in_use(model, store, overflowing)
    slopes = model.linearised(model.arc_flows(evaluation.loads, evaluation.demands))[1]
    return rows, capped, incidence.curvatures(rows, slopes, model.parallel)


def _equilibrated(
    model: Model,
    store: Store,
    evaluation: Evaluation,
    rows: Rows,
    capped: Array,
    curvatures: Array,
    solved: Array,
) -> Measures:
    """The same measures, written so that their derivatives keep the used paths in equilibrium."""
    classes, width = model.extra.shape
    spread, gather = incidence.of_rows(
        rows, classes, model.arcs, len(model.graph.pairs), model.parallel
    )
    route, price = _of_commodities(model, store, evaluation.demands)
    more = jnp.where(capped, _change(model.limits), 0)
    loads, demands = evaluation.loads + route(more), evaluation.demands + more

    def pattern(shifts: Array) -> tuple[Array, Array]:
        arcs = spread(shifts)
        forgone = arcs[:, width:].sum(0) if model.elastic else 0
        return loads + arcs[:, :width], demands - forgone

    def condition(shifts: Array) -> Array:
        costs = model.arc_costs(model.arc_flows(*pattern(shifts)))
        return gather(
            zero_if_infinite(costs[None] + jnp.pad(model.extra, ((0, 0), (0, model.arcs - width))))
        )

    def solve(product: Operator, b: Array, transposed: bool, scales: Array) -> Array:
        return _solve(product, b, scales, symmetric)

    symmetric = model.symmetric  # `solve` must not close over the model's arrays
    scales = jnp.where(curvatures > 0, lax.rsqrt(curvatures), 0)
    shifts = attach(condition, jnp.zeros_like(scales), solved, solve, scales)
    loads, demands = pattern(shifts)
    least = evaluation.least + price(_change(zero_if_infinite(model.class_costs(loads))))
    return measures(model, loads, demands, least)


def _of_commodities(model: Model, store: Store, demands: Array) -> tuple[Operator, Operator]:
    """From trips to link flows, and from link costs to trip costs, by the paths' shares."""
    classes, width = model.extra.shape
    route, price = incidence.of_paths(store, classes, width, model.parallel)
    owners = store.owners()
    carried = demands[owners]
    # A commodity with no trips holds one path, its shortest.
    shares = jnp.where(carried > 0, store.flows / jnp.where(carried > 0, carried, 1), 1)
    return (
        lambda trips: route(shares * trips[owners]),
        lambda costs: jax.ops.segment_sum(shares * price(costs), owners, len(demands)),
    )


def _change(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - lax.stop_gradient(value)


def _solve(product: Operator, b: Array, scales: Array, symmetric: bool) -> Array:
    """A solution, or NaN if it fails its check."""

    def scaled(v: Array) -> Array:
        return scales * product(scales * v)

    def by_symmetry() -> tuple[Array, Array]:
        return conjugate_residuals(scaled, b, _ACCURACY, _MOST_PRODUCTS)

    def in_general() -> tuple[Array, Array]:
        v, accuracy = krylov.solve(scaled, b, _ACCURACY, None, _MOST_PRODUCTS)
        return v, (accuracy <= 1000 * _ACCURACY) | (b == 0).all()

    b = scales * b
    if symmetric:
        v, sound = by_symmetry()
    else:
        v, sound = lax.cond(is_symmetric(scaled, b), by_symmetry, in_general)
    return jnp.where(sound, scales * v, np.nan)
