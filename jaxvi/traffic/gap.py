"""Checks of any link flows, on the host and by SciPy's Dijkstra, apart from the solvers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi.numerics.checks import require
from jaxvi.traffic.model.demand import as_numbers
from jaxvi.traffic.model.labels import by_link
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.problem import marginal
from jaxvi.traffic.scenario import Scenario, prepare

__all__ = ["imbalance", "relative_gap"]

_LABELS_AT_ONCE = 2**24


def relative_gap(
    network: Network,
    flows: Any,
    cost: Callable[[Array], Array] | None = None,
    tolls: Any = None,
    demand: Any = None,
    objective: str = "user",
    *,
    preload: Any = None,
    turn_penalties: Any = None,
    turn_flows: Any = None,
) -> float:
    """Total travel cost over total shortest-path cost, minus 1, for link flows from any tool.

    It means something only if the flows carry the demand: see `imbalance`. Flows that lose trips
    can have a negative gap. The arguments are those of `assign`, for fixed demand. With classes,
    `flows` has a row of vehicles for each, like a result's `class_flows`.
    Where turns have penalties, it also needs `turn_flows`, one for each row of `network.turns`.

    >>> from jaxvi.problems.networks import braess
    >>> round(relative_gap(braess(), [3, 3, 3, 0, 3]), 4)  # a path costs 70, and these 83
    0.1857
    """
    with jax.enable_x64(True):
        options = cost, tolls, demand, objective, preload, turn_penalties
        network, scenario, flows, trips = _inputs(network, flows, *options)
        flows = np.hstack([flows, _turn_flows(scenario, turn_flows)])
        costs = np.asarray(_costs(scenario, flows))
    if not (good := (costs >= 0).all(0)).all():
        link = int(np.argmin(good))
        problem = f"costs {costs[:, link].min()} at these flows."
        raise ValueError(f"{network.describe_link(link)} {problem}")
    least = np.stack([_least_costs(network, own) for own in costs])
    total, shortest = flows[flows > 0] @ costs[flows > 0], trips[trips > 0] @ least[trips > 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return 0.0 if total == shortest < np.inf else float(total / shortest - 1)


def _least_costs(network: Network, costs: np.ndarray) -> np.ndarray:
    from scipy.sparse import csgraph  # slow to import, so not at the top

    topology = network._topology
    matrix = topology.matrix(costs)
    origins, row = np.unique(topology.sources[network._pairs[0]], return_inverse=True)
    sinks, least = topology.sinks[network._pairs[1]], np.zeros(len(row))
    size = max(_LABELS_AT_ONCE // topology.nodes, 1)
    for first in range(0, len(origins), size):
        here = (row >= first) & (row < first + size)
        labels = csgraph.dijkstra(matrix, indices=origins[first : first + size])
        least[here] = labels[row[here] - first, sinks[here]]
    return least


def imbalance(network: Network, flows: Any, demand: Any = None) -> float:
    """The most flow that appears or vanishes at any node, beyond the trips of its zone.

    Flow that passes a node closed to through traffic counts too.

    >>> from jaxvi.problems.networks import braess
    >>> imbalance(braess(), [4, 2, 2, 2, 4]), imbalance(braess(), [4, 2, 2, 1, 4])
    (0.0, 1.0)
    """
    with jax.enable_x64(True):
        network, _, flows, trips = _inputs(network, flows, None, None, demand, "user")
    topology = network._topology.roads
    # How a zone's trips split between its nodes is open, so those nodes balance as a group.
    group = topology.groups()

    def at(nodes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(group[nodes], amounts, topology.nodes)

    sources, sinks = topology.sources[network._pairs[0]], topology.sinks[network._pairs[1]]
    tails, heads = (ends[: len(network.tails)] for ends in (topology.tails, topology.heads))
    losses = (
        at(tails, own) - at(sources, made) - at(heads, own) + at(sinks, made)
        for own, made in zip(flows, trips, strict=True)
    )
    return max(float(np.abs(own).max()) for own in losses)


def _inputs(network: Network, flows: Any, *options: Any) -> tuple[Network, Scenario, Any, Any]:
    """The flows and the trips have a row for each class."""
    network, scenario = prepare(network, *options)
    if any(own.response is not None for own in scenario.classes):
        raise ValueError(
            "link flows can be checked only for fixed demand. For elastic demand, pass the "
            "result's `demands`."
        )
    flows, classes = np.asarray(by_link("flows", flows, network)), len(scenario.classes)
    if classes > 1 and flows.shape != (classes, len(network.tails)):
        raise ValueError(
            f"total flows do not show the gap of several classes. Give a row of vehicles for each "
            f"of the {classes}, like `class_flows`, and not the shape {flows.shape}."
        )
    if np.atleast_2d(flows).shape != (classes, len(network.tails)):
        raise ValueError(
            f"flows must be one number for each of the {len(network.tails)} links, but have shape "
            f"{flows.shape}."
        )
    require("flows", flows, lambda v: (v >= 0) & (v < np.inf), "finite and zero or more")
    if flows.ndim == 1:  # in car equivalents, like a result's
        flows = flows[None] / float(scenario.classes[0].equivalents)
    return network, scenario, flows, np.stack([own.trips for own in scenario.classes])


def _turn_flows(scenario: Scenario, flows: Any) -> np.ndarray:
    penalties = np.zeros(0) if scenario.penalties is None else np.asarray(scenario.penalties)
    shape = len(scenario.classes), len(penalties)
    if flows is None and not ((penalties > 0) & (penalties < np.inf)).any():
        return np.zeros(shape)
    if flows is None or np.atleast_2d(flows).shape != shape:
        raise ValueError(
            f"turn_flows must be one number for each of the {len(penalties)} turns"
            f"{' and each class' * (shape[0] > 1)}, since link flows do not show what the trips "
            "pay in penalties."
        )
    flows = np.asarray(as_numbers("turn_flows", flows))
    require("turn_flows", flows, lambda v: (v >= 0) & (v < np.inf), "finite and zero or more")
    return flows if flows.ndim == 2 else flows[None] / float(scenario.classes[0].equivalents)


@jax.jit
def _costs(scenario: Scenario, vehicles: Array) -> Array:
    """[classes, links + turns]"""
    cost = scenario.extended_cost()
    flows = sum(own.equivalents * row for own, row in zip(scenario.classes, vehicles, strict=True))
    parts = (
        marginal(cost, jnp.asarray(flows))
        if scenario.system
        else [cost(jnp.asarray(flows)).astype(float)]
    )
    return sum(parts[1:], parts[0])[None] + scenario.extras()
