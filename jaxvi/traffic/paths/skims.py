"""Tables of cost, time, distance and toll between all zones, on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvi.numerics.checks import require_finite
from jaxvi.traffic.model.labels import by_link
from jaxvi.traffic.model.topology import Topology
from jaxvi.traffic.paths.result import Equilibrium, Prices, prices_of
from jaxvi.traffic.paths.used_sums import path_means

__all__ = ["skims"]

_NAMES = "cost", "time", "distance", "toll"
_LABELS_AT_ONCE = 2**21


def skims(
    result: Equilibrium, of: str | Sequence[str] | Any = "cost", *, mean: bool = False
) -> Any:
    """A zones × zones table for all pairs, with or without trips, in the order of `network.zones`.

    Each entry is a sum along a least-cost path at the result's flows. It is zero on the diagonal,
    and infinite where there is no route. With classes there is a table for each. The tables are
    NumPy arrays: for derivatives, use the result's `od_costs`.

    >>> from jaxvi import traffic
    >>> from jaxvi.problems.networks import braess
    >>> skims(traffic.assign(braess())).round(4)
    array([[ 0., 92.],
           [inf,  0.]])

    Args:
        result: from `assign`.
        of: "cost", with tolls and turn penalties; "time", which is the cost without its tolls and
            distance term; "distance"; "toll"; or a number for each link, to be added up. A list
            of names gives a dictionary of tables, from one search.
        mean: average over the paths that the trips take, for the pairs that have trips. At an
            equilibrium a pair's paths cost the same but differ in time, distance and toll, so
            only the means, times the trips, add up to the totals on the links.
    """
    prices, network = prices_of(result), result.network
    several = isinstance(of, list | tuple) and all(isinstance(name, str) for name in of)
    if several and not of:
        raise ValueError(f"of is empty. Name some of {', '.join(_NAMES)}.")
    values = np.stack([_values(result, prices, one) for one in (of if several else [of])], 1)
    classes = zip(prices.paid, values, strict=True)
    tables = np.stack([_along_trees(network._topology, *own) for own in classes], 1)
    if mean:
        for table, own in zip(tables, values.swapaxes(0, 1), strict=True):
            cells = slice(None), *network._pairs
            means = path_means(result, np.where(np.isinf(own), 0, own))
            table[cells] = np.where(np.atleast_2d(result.demands) > 0, means, table[cells])
    tables = tables if np.ndim(result.od_costs) == 2 else tables[:, 0]
    return dict(zip(of, tables, strict=True)) if several else tables[0]


def _values(result: Equilibrium, prices: Prices, of: Any) -> np.ndarray:
    """[classes, links + turns]: what is to be added up."""
    network, name = result.network, of if isinstance(of, str) else None
    values: Any
    if name is None:
        values = np.asarray(by_link("of", of, network, 0))
        if values.shape != network.tails.shape:
            raise ValueError(
                f"of must be a name, or one number for each of the {len(network.tails)} links, but "
                f"it has shape {values.shape}."
            )
        require_finite("of", values)
    elif name in ("cost", "time"):
        return np.broadcast_to(prices.paid if name == "cost" else prices.times, prices.paid.shape)
    elif name == "toll":
        listed = network.attributes.get("toll", prices.tolls)
        values = prices.tolls if prices.tolls.any() else listed
    elif name == "distance":
        values = network._lengths()
        if values is None:
            raise ValueError(
                "the network has no link lengths. Give them in place of the name: "
                "skims(result, lengths)."
            )
    else:
        raise ValueError(f"of must be one of {', '.join(_NAMES)}, or link values, not {of!r}.")
    values = np.broadcast_to(np.asarray(values, float), prices.tolls.shape)
    return np.pad(values, ((0, 0), (0, len(network.turns))))


def _along_trees(topology: Topology, costs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[len(values), zones, zones]: each row of `values`, summed along the least-cost paths."""
    from scipy.sparse import csgraph  # slow to import, so not at the top

    matrix, edges = topology.matrix(costs), topology.cheapest_edges(costs)
    keys = topology.tails[edges].astype(np.int64) * topology.nodes + topology.heads[edges]
    is_cost = [np.array_equal(row, costs) for row in values]
    values = np.pad(values, ((0, 0), (0, 1)))[:, np.minimum(edges, topology.links)]
    zones, size = len(topology.sinks), max(_LABELS_AT_ONCE // topology.nodes, 1)
    tables = np.zeros((len(values), zones, zones))
    for first in range(0, zones, size):
        rows = slice(first, first + size)
        labels, before = csgraph.dijkstra(matrix, True, topology.sources[rows], True)
        least = labels[:, topology.sinks]
        tables[:, rows] = least
        if all(is_cost) or not len(edges):
            continue
        reached = before >= 0
        above = np.where(reached, before, np.arange(topology.nodes)).astype(np.int64)
        arrival = np.searchsorted(keys, above * topology.nodes + np.arange(topology.nodes))
        others = np.flatnonzero(np.logical_not(is_cost))
        sums = np.where(reached, values[others][:, np.where(reached, arrival, 0)], 0)
        sums = _to_roots(sums, above)[:, :, topology.sinks]
        tables[others, rows] = np.where(least < np.inf, sums, np.inf)
    tables[:, np.arange(zones), np.arange(zones)] = 0
    return tables


def _to_roots(values: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Sums of values[:, tree, node] from each node up to its root, by pointer jumping."""
    sums = values.reshape(len(values), -1)
    above = (above + np.arange(len(above))[:, None] * above.shape[1]).ravel()
    while (above != (further := above[above])).any():
        sums, above = sums + sums[:, above], further
    return sums.reshape(values.shape)
