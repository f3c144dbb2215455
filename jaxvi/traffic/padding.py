"""Round a network's sizes up, so that a scenario with a few more links reuses the compiled code.

The extra links are banned copies of the last one, and no edge of the graph leads over them. All of
this is done on the host, since a JAX operation on the true sizes would itself be compiled.
"""

from typing import Any

import jax
import numpy as np

from jaxvi._jax.pytree import is_traced, replace
from jaxvi.traffic.model.costs import BPR, Conical, Polynomial, PriorityJunctions
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.graph import Graph, graph_of
from jaxvi.traffic.paths.result import Equilibrium
from jaxvi.traffic.paths.store import Store
from jaxvi.traffic.scenario import Scenario


def rounded_up(count: int) -> int:
    """The next multiple of 32, or of a power of two that is 2 to 3% of `count` if that is more."""
    unit = max(32, 1 << max(count.bit_length() - 6, 0))
    return (count // unit + 1) * unit


def can_pad(network: Network, scenario: Scenario) -> bool:
    """A cost function of the user's has a fixed size, and turns are numbered after the links."""
    known = type(scenario.cost) in (BPR, Conical, Polynomial, PriorityJunctions)
    return known and network._topology.links == scenario.links


def pad(network: Network, scenario: Scenario) -> tuple[Scenario, Graph]:
    links = scenario.links
    index = np.arange(rounded_up(links))

    def longer(values: Any) -> Any:
        if values.shape[-1:] != (links,):
            return values
        return _on_host(values)[..., np.minimum(index, links - 1)]

    cost = scenario.cost
    if not (isinstance(cost, Polynomial) and np.ndim(cost.coefficients) == 1):
        cost = jax.tree.map(longer, cost)
    classes = tuple(
        own._replace(
            banned=longer(own.banned) | (index >= links), tolls=jax.tree.map(longer, own.tolls)
        )
        for own in scenario.classes
    )
    tolls, preload = jax.tree.map(longer, (scenario.tolls, scenario.preload))
    if "padded graph" not in network._cache:
        graph = _pad_graph(graph_of(network)[0], links)
        with jax.ensure_compile_time_eval():
            network._cache["padded graph"] = jax.device_put(graph)
    scenario = replace(scenario, cost=cost, tolls=tolls, classes=classes, preload=preload)
    return scenario, network._cache["padded graph"]


def _pad_graph(graph: Graph, links: int) -> Graph:
    """The extra nodes have no edges, and the extra edges are free loops that no node lists."""
    host = jax.tree.map(np.asarray, graph)
    nodes, edges, free = host.orders.shape[1], len(host.heads), rounded_up(links)
    more_nodes, more_edges = rounded_up(nodes) - nodes, rounded_up(edges) - edges
    last = np.tile(np.arange(nodes, nodes + more_nodes, dtype=np.int32), (len(host.orders), 1))
    on_edges = np.where(host.links == links, np.int32(free), host.links)
    return replace(
        graph,
        leaving=np.pad(host.leaving, (0, more_nodes), "edge"),
        tails=np.pad(host.tails, (0, more_edges)),
        heads=np.pad(host.heads, (0, more_edges)),
        links=np.pad(on_edges, (0, more_edges), constant_values=free),
        orders=np.hstack([host.orders, last]),
    )


def pad_start(store: Store | None, room: tuple[int, int]) -> Store | None:
    """Paths that came from arrays or from another network, in a store of the usual size."""
    if store is None or not isinstance(store.links, np.ndarray):
        return store
    return store.widened(*room, pad=np.pad)


def trim(result: Equilibrium, links: int) -> Equilibrium:
    """The result without the extra links."""

    def shorter(values: Any) -> Any:
        values = _on_host(values)[..., :links]
        return values if is_traced(values) else jax.device_put(values, device)

    placed = not is_traced(result.flows) and result.flows.committed
    device = result.flows.sharding if placed else None
    names = "flows", "costs", "_class_flows", "class_costs", "preload", "_prices", "_apart"
    fields = {name: jax.tree.map(shorter, getattr(result, name)) for name in names}
    if (history := result.history) is not None:
        history = history._replace(flows=shorter(history.flows), costs=shorter(history.costs))
    return replace(result, **fields, history=history)


def _on_host(values: Any) -> Any:
    return values if is_traced(values) else np.asarray(values)
