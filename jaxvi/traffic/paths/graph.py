"""A network laid out for the kernels: adjacency lists, and origins in blocks of neighbours."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvi._jax.pytree import pytree, static
from jaxvi.traffic.model.network import Network


@pytree
class Graph:
    """Edges sorted by tail, and pairs sorted into *slots* by their origin's block.

    Attributes:
        leaving: node v's edges are `leaving[v]` up to `leaving[v + 1]`.
        tails, heads: each edge's nodes.
        links: each edge's link. A free edge has the number of links.
        sources: [blocks, lanes], the node where each origin starts.
        orders: [blocks, nodes], the nodes by distance from the block.
        blocks: block b's slots are `blocks[b]` up to `blocks[b + 1]`.
        lanes, sinks, pairs: each slot's origin within its block, last node, and pair.
        slots: each pair's slot.
        parallel: whether the kernels take their whole-array form even on a CPU.
    """

    leaving: Array
    tails: Array
    heads: Array
    links: Array
    sources: Array
    orders: Array
    blocks: Array
    lanes: Array
    sinks: Array
    pairs: Array
    slots: Array
    parallel: bool = static(False)


def graph_of(network: Network) -> tuple[Graph, float]:
    """The layout, and an estimate of the mean number of links in a path."""
    if "graph" not in network._cache:
        graph, hops = _lay_out(network)
        with jax.ensure_compile_time_eval():
            graph = jax.device_put(jax.tree.map(lambda a: np.asarray(a, np.int32), graph))
        network._cache["graph"] = graph, hops
    return network._cache["graph"]


def _lay_out(network: Network) -> tuple[Graph, float]:
    topology = network._topology
    starts, ends = topology.sources[network._pairs[0]], topology.sinks[network._pairs[1]]
    origins, origin_of = np.unique(starts, return_inverse=True)
    by_origin = np.argsort(origin_of, kind="stable")
    sinks_of = np.split(ends[by_origin], np.cumsum(np.bincount(origin_of))[:-1])
    graph = topology.graph(np.minimum(network._free_costs, 1e30))
    homes = topology.sinks[network._pairs[0][np.unique(origin_of, return_index=True)[1]]]

    lanes = _lanes(len(origins))
    place = np.full(len(origins), -1)
    sources: list[np.ndarray] = []
    orders, hops = [], []
    # Peel blocks off from the outside, so that the last ones are not scattered leftovers.
    remoteness = graph.tree(origins[0])[0][homes]
    for seed in np.argsort(-remoteness, kind="stable"):
        if place[seed] >= 0:
            continue
        distance, before = graph.tree(origins[seed])
        free = np.flatnonzero(place < 0)
        near = np.where(free == seed, -1, distance[homes[free]])
        members = free[np.argsort(near, kind="stable")[:lanes]]
        place[members] = len(sources) * lanes + np.arange(len(members))
        sources.append(np.resize(origins[members], lanes))
        depth = depths(before)
        first = np.ones(topology.nodes, bool)
        first[origins[members]] = False
        orders.append(np.lexsort((depth, distance, first)))
        hops.append(depth[sinks_of[seed]])

    pairs = np.argsort(place[origin_of], kind="stable")
    block, lane = np.divmod(place[origin_of][pairs], lanes)
    edges = np.argsort(topology.tails, kind="stable")
    fields: dict[str, Any] = {
        "leaving": np.searchsorted(topology.tails[edges], np.arange(topology.nodes + 1)),
        "tails": topology.tails[edges],
        "heads": topology.heads[edges],
        "links": np.minimum(edges, topology.links),
        "sources": np.array(sources),
        "orders": np.array(orders),
        "blocks": np.searchsorted(block, np.arange(len(sources) + 1)),
        "lanes": lane,
        "sinks": ends[pairs],
        "pairs": pairs,
        "slots": np.argsort(pairs),
    }
    return Graph(**fields), float(np.concatenate(hops).mean())


def _lanes(origins: int) -> int:
    """How many origins are searched together, as one vector.

    A wide vector costs less for each origin, but its origins lie further apart, so its labels take
    more passes to settle. It pays once there are at least eight blocks, which threads can share.
    """
    wide = min(1 << (origins // 16).bit_length(), 64)
    return min(max(wide, 16), 1 << (origins - 1).bit_length())


def depths(before: np.ndarray) -> np.ndarray:
    """The number of edges above each node of a tree, by pointer jumping."""
    depth = (before >= 0).astype(np.int64)
    above = np.where(before >= 0, before, np.arange(len(before)))
    while (above != above[above]).any():
        depth, above = depth + depth[above], above[above]
    return depth
