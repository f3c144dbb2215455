"""Logit choice in `assign`: its solver for a call, and the derivatives of its equilibrium."""

import functools
import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.pytree import is_traced, replace
from jaxvi.core.failure import masked_jvp
from jaxvi.core.implicit import attach
from jaxvi.linear.gmres import gmres
from jaxvi.numerics.checks import require
from jaxvi.traffic.derivatives import moving_with
from jaxvi.traffic.model.choice import Logit
from jaxvi.traffic.model.costs import BPR
from jaxvi.traffic.model.labels import by_link
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.levels import levels_of
from jaxvi.traffic.paths.problem import Evaluation, Model, times
from jaxvi.traffic.paths.result import Equilibrium
from jaxvi.traffic.paths.used import Paths, flows_for
from jaxvi.traffic.scenario import Scenario
from jaxvi.traffic.solvers.logit import LogitNewton
from jaxvi.traffic.solvers.measures import Measures, measures

_ACCURACY = 1e-10
_LEAST_ACCURACY = 1e-7
_MOST_PRODUCTS = 5000
_LATE_CLOSURE = (
    "with logit choice, a link that a traced infinite toll or cost closes leaves its detours "
    "discounted, so the flows differ from those of a ban. Close it with `banned`, "
    "`with_link_closed`, or values that are not traced."
)


def solver_for(choice: Logit, network: Network, scenario: Scenario, start: Any) -> LogitNewton:
    classes = len(scenario.classes)
    if np.shape(choice.theta) not in ((), (classes,)):
        raise ValueError(
            f"theta must be one number, or one for each of the {classes} classes, but it has "
            f"shape {np.shape(choice.theta)}. To try several values, use jax.vmap or vi.sweep."
        )
    banned = [own.banned for own in scenario.classes]
    if is_traced(banned):
        raise ValueError(
            "logit choice lays out each class's paths in advance, so its banned links and turns "
            "must be known, not traced."
        )
    levels = levels_of(network, np.stack(banned))
    return LogitNewton(levels, choice.theta, _start(start, network))


def with_closures_banned(network: Network, scenario: Scenario) -> Scenario:
    """Paths are laid out round the bans, so every closure that is known by now becomes one."""
    classes = []
    for own, closures in zip(scenario.classes, _closures(network, scenario), strict=True):
        known = [np.asarray(closed) for closed in closures if not is_traced(closed)]
        classes.append(own._replace(banned=functools.reduce(operator.or_, known, own.banned)))
    return replace(scenario, classes=tuple(classes))


def warning_of_closures(network: Network, scenario: Scenario, solver: Any, gap: Any) -> Any:
    """`gap`, by way of a run-time warning if traced values close what the layout takes for open."""
    late = [
        (closed & ~own.banned).any()
        for own, closures in zip(scenario.classes, _closures(network, scenario), strict=True)
        for closed in closures
        if is_traced(closed)
    ]
    if not late or not solver.levels.back.links.size:
        return gap

    def warn(found: np.ndarray) -> np.ndarray:
        try:
            if np.any(found):
                warnings.warn(_LATE_CLOSURE, RuntimeWarning, stacklevel=2)
        except RuntimeWarning as error:  # raised from here, it would only abort XLA's program
            warnings.showwarning(error, RuntimeWarning, __file__, 0)
        return np.zeros(np.shape(found), bool)

    found = jnp.stack(late).any()
    like = jax.ShapeDtypeStruct((), bool)
    return jnp.where(jax.pure_callback(warn, like, found, vmap_method="expand_dims"), np.nan, gap)


def _closures(network: Network, scenario: Scenario) -> Iterator[list[Any]]:
    """For each class, masks of the links and turns that are closed by the call alone."""
    links, is_open = scenario.links, network._free_costs < np.inf

    def infinite(values: Any, first: int = 0) -> Any:
        values = lax.stop_gradient(values) if is_traced(values) else values
        xp: Any = jnp if is_traced(values) else np
        size = len(is_open) - links if first else links
        closed = xp.broadcast_to(xp.asarray(values) == np.inf, size)
        return xp.pad(closed, (first, len(is_open) - first - size)) & is_open

    common = [infinite(getattr(scenario.cost, "free_flow_time", 0.0))]
    if len(is_open) > links:
        common.append(infinite(scenario.penalties, links))
    if type(scenario.cost) is BPR and not is_traced(scenario.cost):
        common.append(infinite(scenario.cost._on_empty_links(links)))
    for kind, own in enumerate(scenario.classes):
        tolls = scenario.tolls if scenario.tolls.ndim == 1 else scenario.tolls[kind]
        yield [*common, *(infinite(row) for row in (tolls, own.tolls) if row is not None)]


def _start(start: Any, network: Network) -> Any:
    """Flows on the links and turns, or NaN for no start."""
    if start is None:
        return np.full(network._topology.links, np.nan)
    if isinstance(start, Paths):
        return _path_flows(start, network)
    if not isinstance(start, Equilibrium):
        flows = by_link("start", start, network, 0)
        if flows.shape != network.tails.shape:
            raise ValueError(
                "start must be an earlier result, or one flow for each of the "
                f"{len(network.tails)} links, but it has shape {flows.shape}."
            )
    elif np.ndim(start.flows) != 1:
        raise ValueError("start is a batch of results. Map over it too, or pick one with start[i].")
    else:
        flows = flows_for(start.flows, start.network, network)
    require("start", flows, lambda v: (v >= 0) & (v < np.inf), "finite and zero or more")
    # No cost depends on the turns' flows, so Newton's first step finds them from any start.
    return (jnp if is_traced(flows) else np).pad(flows, (0, len(network.turns)))


def _path_flows(paths: Paths, network: Network) -> np.ndarray:
    arrays = paths.to_arrays()
    if not len(arrays["flows"]):
        return _start(None, network)
    flows = arrays["flows"] * np.asarray(paths._equivalents)[arrays["user_class"]]
    flows = np.repeat(flows, np.diff(arrays["offsets"]))
    flows = np.bincount(arrays["links"], flows, len(paths.network.tails))
    return _start(flows_for(flows, paths.network, network), network)


@jax.custom_jvp
def differentiable(
    model: Model, theta: Array, solver: LogitNewton, evaluation: Evaluation, solved: Array
) -> Measures:
    """The measures of a solution. Only a call that is differentiated pays for derivatives."""
    return _measures(model, evaluation.loads, evaluation.demands, evaluation.least)


def _measures(model: Model, loads: Array, demands: Array, logsums: Array) -> Measures:
    """As for any assignment, but the objective is Fisk's, with the entropy of the path flows."""
    found = measures(model, loads, demands, logsums)
    entropy = times(demands, logsums).sum() - times(loads, model.class_costs(loads)).sum()
    return found._replace(objective=found.objective + entropy)


def _rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Measures, Measures]:
    solver, evaluation, solved = lax.stop_gradient(primals[2:])

    def moved(inputs: tuple[Model, Array]) -> Measures:
        model, method = inputs[0], replace(solver, theta=inputs[1])

        def condition(flows: Array) -> Array:
            return flows - method.load(model, flows).flows

        flows = attach(condition, evaluation.loads.sum(0)[:-1], solved, _solve)
        loading = method.load(model, flows)
        return _measures(
            model,
            moving_with(evaluation.loads, loading.loads),
            moving_with(evaluation.demands, loading.demands),
            moving_with(evaluation.least, loading.logsums),
        )

    return masked_jvp(moved, primals[:2], tangents[:2], solved)


differentiable.defjvp(_rule, symbolic_zeros=True)


def _solve(product: Callable[[Array], Array], b: Array, transposed: bool, _: Any) -> Array:
    v, accuracy = gmres(product, b, _ACCURACY, _MOST_PRODUCTS)
    return jnp.where(accuracy <= _LEAST_ACCURACY, v, np.nan)
