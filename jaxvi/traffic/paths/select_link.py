"""Select-link analysis: where the trips on some links come from, and where they go."""

from typing import Any, NamedTuple

import numpy as np

from jaxvi.traffic.model.labels import link_mask
from jaxvi.traffic.paths.result import Equilibrium, prices_of
from jaxvi.traffic.paths.used_sums import through

__all__ = ["SelectedTrips", "select_link"]


class SelectedTrips(NamedTuple):
    """The part of a result that uses the selected links, in NumPy arrays.

    Attributes:
        flows: on every link, in car equivalents, like the result's `flows`.
        trips: for each of the network's pairs, shaped like the result's `demands`.
        class_flows: the vehicles of each class on each link, a row for each class.
        turn_flows: on each row of `network.turns`, in car equivalents.
    """

    flows: np.ndarray
    trips: np.ndarray
    class_flows: np.ndarray
    turn_flows: np.ndarray


def select_link(result: Equilibrium, links: Any) -> SelectedTrips:
    """The trips that use any of `links`, each counted once, by pair and on every link.

    These depend on path flows, which a deterministic equilibrium does not fix. So they are those
    of the most likely path flows, in which all trips split alike between the same two routes.

    >>> from jaxvi import traffic
    >>> from jaxvi.problems.networks import braess
    >>> select_link(traffic.assign(braess()), [0]).flows.round(4)
    array([4., 0., 2., 2., 2.])

    Args:
        result: from `assign`.
        links: positions from 0 in the network's order, or a mask of all links.
    """
    prices_of(result)
    count, turns = len(result.network.tails), len(result.network.turns)
    chosen = np.pad(link_mask("links", links, result.network), (0, turns))
    loads, trips = through(result, chosen)
    flows = np.asarray(result.paths._equivalents) @ loads
    trips = trips.reshape(np.shape(result.demands))
    return SelectedTrips(flows[:count], trips, loads[:, :count], flows[count:])
