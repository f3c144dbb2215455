"""All the least-cost paths of an equilibrium, on the host and without a list of them.

The *bush* of a class and origin holds the edges of those paths, and has no cycle. Most of it is a
tree, so only its *merges* are kept: the origin, and the nodes that several of its edges enter. A
*stretch* is the way back from such an edge, or from a destination, to the merge before it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxvi.traffic.model.network import Network
from jaxvi.traffic.model.topology import Topology
from jaxvi.traffic.paths.graph import depths

_EDGES_AT_ONCE = 2**22
# An edge counts as tied with the best if it loses less than this many times what the dearest used
# path does. A bush that is too wide does no harm, since the link flows leave its extra edges empty.
_MARGIN = 10
# The bounds of that tolerance, as shares of a trip's mean cost: rounding, and a limit on the work.
_LEAST_TIE, _WIDEST_TIE = 1e-12, 1e-3


class Used(NamedTuple):
    """A solver's paths. A commodity is a class's number times the pairs, plus the pair's."""

    commodities: np.ndarray
    flows: np.ndarray  # in car equivalents
    links: sparse.csr_array  # [paths, links + turns]


class Stretches(NamedTuple):
    """The merge where each starts, its class, and its links and turns."""

    tails: np.ndarray
    kinds: np.ndarray
    links: sparse.csr_array

    def take(self, rows: np.ndarray) -> "Stretches":
        return Stretches(self.tails[rows], self.kinds[rows], self.links[rows])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Each stretch's total of `values[class, link]`."""
        return np.take_along_axis(self.links @ values.T, self.kinds[:, None], 1)[:, 0]

    def load(self, flows: np.ndarray, classes: int) -> np.ndarray:
        """[classes, links + turns], from a flow on each stretch."""
        return (self.links.T @ (flows[:, None] * np.eye(classes)[self.kinds])).T


class Bushes(NamedTuple):
    """The bushes of all classes and origins, with their merges numbered as one graph.

    Attributes:
        inner: the stretches between merges, sorted by level and then by their `heads`.
        levels: slices of `inner`. All stretches into a merge come before those out of it.
        last: the stretch to each commodity's destination, and then each used path that leaves its
            bush, as a stretch of its own. Only a loose gap gives such paths.
        commodities, trips: the commodity of each of `last`, and its flow in car equivalents.
        tie: the difference in cost that counts as none.
    """

    merges: int
    inner: Stretches
    heads: np.ndarray
    levels: list[slice]
    last: Stretches
    commodities: np.ndarray
    trips: np.ndarray
    tie: float


def bushes_of(network: Network, used: Used, costs: np.ndarray, least: np.ndarray) -> Bushes:
    """`costs` is [classes, links + turns], and `least` each commodity's least cost."""
    topology, pairs, classes = network._topology, len(network.trips), len(costs)
    kinds, pair = np.divmod(used.commodities, pairs)
    whole = Stretches(np.zeros_like(kinds), kinds, used.links)  # merge 0 is no bush's
    paid = whole.sums(np.where(np.isinf(costs), 0, costs))
    excess, typical = paid - least[used.commodities], used.flows @ paid / (used.flows.sum() or 1)
    tie = np.clip(_MARGIN * excess.max(initial=0), _LEAST_TIE * typical, _WIDEST_TIE * typical)
    strays = excess > tie

    zones, origin = np.unique(network._pairs[0], return_inverse=True)
    size = max(_EDGES_AT_ONCE // len(topology.tails), 1)
    inner: list[Stretches] = []
    last: list[Stretches] = []
    heads, commodities, merges = [], [], 1
    for kind, first in np.ndindex(classes, -(-len(zones) // size)):
        rows = origin - first * size
        own = np.flatnonzero(
            (rows >= 0) & (rows < size) & (least.reshape(-1, pairs)[kind] < np.inf)
        )
        sources = topology.sources[zones[first * size :][:size]]
        edges = _tied_edges(topology, costs[kind], sources, tie)
        paths = np.flatnonzero((kinds == kind) & (origin[pair] // size == first))
        steps = used.links[paths].tocoo()
        strays[paths[steps.row[~edges[rows[pair[paths]][steps.row], steps.col]]]] = True
        sinks = rows[own] * topology.nodes + topology.sinks[network._pairs[1][own]]
        count, ends, *found = _stretches(topology, edges, sinks)
        for kept, (tails, links) in zip((inner, last), found, strict=True):
            kept.append(Stretches(tails + merges, np.full(len(tails), kind), links))
        heads.append(ends + merges)
        commodities.append(kind * pairs + own)
        merges += count

    demands = np.bincount(used.commodities[~strays], used.flows[~strays], len(least))
    trips = np.concatenate([demands[np.concatenate(commodities)], used.flows[strays]])
    commodity = np.concatenate([*commodities, used.commodities[strays]])
    between, head = _joined(inner), np.concatenate(heads)
    order, levels = _in_levels(between.tails, head, merges)
    ending = _joined([*last, whole.take(np.flatnonzero(strays))])
    return Bushes(merges, between.take(order), head[order], levels, ending, commodity, trips, tie)


def _tied_edges(
    topology: Topology, costs: np.ndarray, sources: np.ndarray, tie: float
) -> np.ndarray:
    """[origins, edges]: whether the edge is in the origin's bush."""
    tails, heads, nodes = topology.tails, topology.heads, topology.nodes
    distance, before = csgraph.dijkstra(topology.matrix(costs), True, sources, True)
    arrival = distance[:, tails] + np.pad(costs, (0, len(tails) - len(costs)))
    tied = (arrival <= distance[:, heads] + tie) & (arrival < np.inf)
    rows, edges = np.nonzero(tied)
    start, end = rows * nodes + tails[edges], rows * nodes + heads[edges]
    component = csgraph.connected_components(_graph(start, end, distance.size), True, "strong")[1]
    if (circular := np.flatnonzero(component[start] == component[end])).size:
        # Links that cost next to nothing form cycles. Of their edges, keep those that lead away.
        above = np.where(before >= 0, before + np.arange(len(sources))[:, None] * nodes, -1)
        far, deep = distance.ravel(), depths(above.ravel())
        start, end = start[circular], end[circular]
        back = (far[end] < far[start]) | ((far[end] == far[start]) & (deep[end] <= deep[start]))
        tied[rows[circular[back]], edges[circular[back]]] = False
    return tied


def _graph(tails: np.ndarray, heads: np.ndarray, size: int) -> sparse.csr_array:
    ends = tails.astype(np.int32), heads.astype(np.int32)
    return sparse.csr_array((np.ones(len(tails)), ends), (size, size))


def _stretches(topology: Topology, tied: np.ndarray, sinks: np.ndarray) -> tuple[Any, ...]:
    """The count of merges, the inner stretches' heads, and the inner and last tails and links."""
    rows, edges = np.nonzero(tied)
    tails, heads = (rows * topology.nodes + end[edges] for end in (topology.tails, topology.heads))
    states = len(tied) * topology.nodes
    backward = _graph(
        np.append(heads, np.full(len(sinks), states)), np.r_[tails, sinks], states + 1
    )
    needed = np.zeros(states + 1, bool)
    needed[csgraph.breadth_first_order(backward, states, return_predecessors=False)] = True
    tails, heads, edges = (own[needed[heads]] for own in (tails, heads, edges))
    is_merge = needed[:-1] & (np.bincount(heads, minlength=states) != 1)
    number, entering = np.cumsum(is_merge) - 1, np.zeros(states, int)
    entering[heads] = np.arange(len(heads))

    def walk_back(at: np.ndarray, first_edges: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        owners, steps = [np.arange(len(first_edges))], [first_edges]
        going = np.flatnonzero(~is_merge[at])
        while len(going):
            owners.append(going)
            steps.append(edges[entering[at[going]]])
            at[going] = tails[entering[at[going]]]
            going = going[~is_merge[at[going]]]
        owner, step = np.concatenate(owners), np.concatenate(steps)
        real = step < topology.links
        entries = np.ones(real.sum()), (owner[real].astype(np.int32), step[real].astype(np.int32))
        return number[at], sparse.csr_array(entries, (len(at), topology.links))

    merging = is_merge[heads]
    inner, last = walk_back(tails[merging], edges[merging]), walk_back(sinks.copy(), edges[:0])
    return int(is_merge.sum()), number[heads[merging]], inner, last


def _joined(parts: list[Stretches]) -> Stretches:
    tails, kinds, links = zip(*parts, strict=True)
    return Stretches(np.concatenate(tails), np.concatenate(kinds), sparse.vstack(links, "csr"))


def _in_levels(tails: np.ndarray, heads: np.ndarray, merges: int) -> tuple[np.ndarray, list[slice]]:
    """An order of the stretches by the most merges before their head, and each level's slice."""
    level = np.zeros(merges, int)
    while (level[heads] <= level[tails]).any():
        np.maximum.at(level, heads, level[tails] + 1)
    order = np.lexsort((heads, level[heads]))
    bounds = np.searchsorted(level[heads[order]], np.arange(1, level.max() + 2))
    return order, list(map(slice, bounds[:-1], bounds[1:]))
