"""Logit choice in `assign`: its solver for a call, and the derivatives of its equilibrium."""

from collections.abc import Callable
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
from jaxvi.traffic.model.demand import as_numbers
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
            "must be known, not traced. An infinite toll closes a link at run time."
        )
    levels = levels_of(network, np.stack(banned))
    return LogitNewton(levels, choice.theta, _start(start, network))


def _start(start: Any, network: Network) -> Any:
    """Flows on the links and turns, or NaN for no start."""
    if start is None:
        return np.full(network._topology.links, np.nan)
    if isinstance(start, Paths):
        return _path_flows(start, network)
    if not isinstance(start, Equilibrium):
        flows = as_numbers("start", start)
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
