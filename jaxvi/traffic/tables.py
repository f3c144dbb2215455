"""Demand under pandas' labels, put in a network's order."""

from typing import Any, NamedTuple

import numpy as np

from jaxvi.traffic.files import names
from jaxvi.traffic.files.demand import read_demand
from jaxvi.traffic.files.ids import Known, to_id
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.files.sources import Frame
from jaxvi.traffic.model.demand import as_numbers
from jaxvi.traffic.model.labels import is_pandas, only_counts
from jaxvi.traffic.model.network import Network, UnroutableDemand


class Cells(NamedTuple):
    """The numbers of a labelled table, and their zones as positions: −1 for an unknown one."""

    values: np.ndarray
    origins: np.ndarray
    destinations: np.ndarray


def by_pair(name: str, value: Any, network: Network) -> Any:
    """Numbers for the network's pairs, or a zones × zones table. Labels leave out only zeros."""
    if (cells := cells_of(name, value, network)) is None:
        return as_numbers(name, value)
    values, origins, destinations = (own[cells.values != 0] for own in cells)
    rows = pair_positions(network, origins, destinations)
    if (rows[origins != destinations] >= 0).all():
        return np.bincount(rows[rows >= 0], values[rows >= 0], len(network.trips)).astype(float)
    table = np.zeros((len(network.zones),) * 2)
    np.add.at(table, (origins, destinations), values)
    return table


def pair_positions(network: Network, origins: np.ndarray, destinations: np.ndarray) -> np.ndarray:
    """Where the network has the pairs of these zones, or −1."""
    zones = np.int64(len(network.zones))
    keys, wanted = network._pairs[0] * zones + network._pairs[1], origins * zones + destinations
    if not len(keys):
        return np.full(wanted.shape, -1)
    order = np.argsort(keys)
    rows = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where((keys[rows] == wanted) & (origins >= 0) & (destinations >= 0), rows, -1)


def cells_of(name: str, value: Any, network: Network) -> Cells | None:
    """None for an array, or for a table whose labels only count its rows and columns."""
    if not is_pandas(value) or (found := _labels(name, value, network)) is None:
        return None
    values, *labels = found
    if np.isnan(values).any():
        raise ValueError(f"{name} has blank cells. Fill them in, as with .fillna(0).")
    known = Known(network.zones.tolist())
    number: dict[Any, int] = {zone: i for i, zone in enumerate(known.ids)}
    sides = []
    for side in labels:
        zones = {
            own: number.get(own, number.get(known.get(to_id(own)), -1))
            for own in set(side.ravel().tolist())
        }
        positions = np.reshape([zones[own] for own in side.ravel().tolist()], side.shape)
        sides.append(np.broadcast_to(positions.astype(int), values.shape))
    if (lost := (np.minimum(*sides) < 0) & (values != 0)).any():
        ends = (np.broadcast_to(side, values.shape)[lost].tolist() for side in labels)
        pairs = list(zip(*ends, values[lost].tolist(), strict=True))
        zones_met = {z for pair in pairs for z in pair[:2] if known.get(to_id(z)) is not None}
        advice = f"The labels of {name} must be zones. To go by position, pass its .to_numpy()."
        raise UnroutableDemand.listing(pairs, zones_met, advice)
    return Cells(values, *sides)


def _labels(name: str, value: Any, network: Network) -> tuple[Any, Any, Any] | None:
    """The numbers, and labels of their origins and destinations that broadcast against them."""
    index = value.index
    if value.ndim == 1 and index.nlevels == 2:
        sides = [index.get_level_values(level).to_numpy() for level in (0, 1)]
        turned = names.role_of(index.names[0], names.DEMAND) == "destination"
        return as_numbers(name, value), sides[turned], sides[not turned]
    if value.ndim == 1:
        if index.nlevels == 1 and index.dtype.kind in "iu" and index.is_monotonic_increasing:
            return None
        raise ValueError(
            f"the index of {name} names no pairs, and is out of order. Index it by origin and "
            "destination. To go by position, pass its .to_numpy()."
        )
    roles = {names.role_of(own, names.DEMAND) for own in (*value.columns, *index.names)}
    if roles >= {"origin", "destination"}:
        found = read_demand(Frame(f"the {name} table", value), Known(()), Reading())
        return found.trips, found.origins, found.destinations
    zones = network.zones.tolist()
    sides = [
        network.zones
        if only_counts(side) and len(side) == len(zones) and set(zones) != set(side)
        else side.to_numpy()
        for side in (index, value.columns)
    ]
    if only_counts(index) and only_counts(value.columns) and set(zones) != set(index):
        return None
    down, across = (list(map(str, side.tolist())) for side in sides)
    if any(side is network.zones for side in sides) and down != across:
        raise ValueError(f"{name} has zones on only one side. Label its rows and its columns.")
    turned = names.role_of(index.name, names.DEMAND) == "destination"
    sides = [sides[0][:, None], sides[1][None]]
    return as_numbers(name, value), sides[turned], sides[not turned]
