"""A result as tables under the user's own ids. pandas loads only when a DataFrame is asked for."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxvi.core.result import as_html, as_text
from jaxvi.traffic.files import units
from jaxvi.traffic.files.errors import listing
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.result import Equilibrium, require_one_result
from jaxvi.traffic.paths.select_link import select_link
from jaxvi.traffic.paths.skims import skims

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, Any]


class Report:
    """What a study step gives: tables that `write` takes, and a few figures to display."""

    def _tables(self) -> dict[str, Columns]:
        """The tables by name. The first is the main one."""
        raise NotImplementedError

    def _places(self) -> Any:
        """The `Places` of the main table's rows, if they are links."""
        raise NotImplementedError

    def _rows(self) -> dict[str, str]:
        raise NotImplementedError

    @property
    def table(self) -> "pd.DataFrame":
        """The main table, as a DataFrame."""
        return frame(next(iter(self._tables().values())))

    def __repr__(self) -> str:
        return as_text(type(self).__name__, self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())


def link_table(result: Equilibrium, select: Any = None) -> "pd.DataFrame":
    """A row for each link, in the network's order: from, to, flow, cost and link_id.

    With several user classes, flow_0, flow_1, … follow, with each class's vehicles; a class with
    a name has that in place of its number. Then come, where they are known, the preload,
    volume_over_capacity, time, delay, speed and capacity, and each class's cost as cost_0, cost_1,
    … `select` takes the links of `select_link`, and adds the column selected_flow.
    """
    return frame(columns_of(result, "links", select))


def pair_table(result: Equilibrium, select: Any = None) -> "pd.DataFrame":
    """A row for each pair of zones: origin, destination, the trips made, and their least cost.

    With several user classes there is a row for each class and pair, and a column user_class.
    `select` takes the links of `select_link`, and adds the column selected_trips.
    """
    return frame(columns_of(result, "pairs", select))


def path_table(result: Equilibrium) -> "pd.DataFrame":
    """A row for each used path: origin, destination, flow, cost, and tuples of nodes and links.

    `cost` is what its class pays on its links and turns. With several user classes there is a
    column user_class. Path flows need not be unique, even where link flows are.
    """
    return frame(columns_of(result, "paths"))


def turn_table(result: Equilibrium, select: Any = None) -> "pd.DataFrame":
    """A row for each of the network's turns: from, via, to, flow, cost, from_link and to_link.

    Columns for the classes and for `select` follow, as in `link_table`.
    """
    return frame(columns_of(result, "turns", select))


def columns_of(result: Equilibrium | Report, table: str, select: Any = None) -> Columns:
    if isinstance(result, Report):
        if table not in (tables := result._tables()) or select is not None:
            raise ValueError(f"this has only the tables {listing(tables)}, and takes no select.")
        return tables[table]
    if table not in _TABLES:
        raise ValueError(f"table must be one of {listing(_TABLES)}, not {table!r}.")
    require_one_result(result)
    columns = _TABLES[table](result)
    if select is not None:
        if table not in _SELECTED:
            raise ValueError(f"select applies to the tables {listing(_SELECTED)}, not to {table}.")
        name, field = _SELECTED[table]
        columns[name] = np.ravel(getattr(select_link(result, select), field))
    return columns


def used_paths(result: Equilibrium) -> dict[str, np.ndarray]:
    paths = result.paths.to_arrays()
    if not len(paths["flows"]) and np.any(result.flows):
        remedy = "Assign with the default solver" + " and no logit choice" * bool(result.choice)
        raise ValueError(f"this result's solver keeps no paths. {remedy}.")
    return paths


def frame(columns: Columns) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns)


def class_labels(result: Equilibrium) -> np.ndarray:
    """The classes' names, or else their numbers. Empty if there is only one class."""
    count, names = len(result.paths._equivalents), result.class_names
    if count > 1 and len(set(names) - {None}) == count:
        return np.array(names, object)
    return np.arange(count if count > 1 else 0)


def _by_class(result: Equilibrium, values: Any, name: str = "flow") -> Columns:
    rows = zip(class_labels(result), np.atleast_2d(values), strict=False)
    return {f"{name}_{label}": own for label, own in rows}


def _links(result: Equilibrium) -> Columns:
    network, flows, preload = result.network, np.asarray(result.flows), np.asarray(result.preload)
    columns = {
        "from": network.tails,
        "to": network.heads,
        "flow": flows,
        "cost": np.asarray(result.costs),
        "link_id": network.link_ids,
        **_by_class(result, result.class_flows),
    }
    if preload.any():
        columns["preload"] = preload
    if result._prices is None:
        return columns
    capacity, times = np.asarray(result._prices.capacity), link_times(result)
    if limited := not np.isnan(capacity).all():
        columns["volume_over_capacity"] = (flows + preload) / np.where(capacity, capacity, np.nan)
    finite = np.where(np.isfinite(times), times, np.nan)
    columns |= {"time": times, "delay": finite - np.asarray(result._prices.free_flow)}
    if (lengths := network._lengths()) is not None:
        speeds = lengths / np.where(finite > 0, finite, np.nan)
        columns["speed"] = units.speed_factor(network.units) * speeds
    if limited:
        columns["capacity"] = capacity
    return columns | _by_class(result, result.class_costs, "cost")


def link_times(result: Equilibrium) -> np.ndarray:
    """Each link's cost without its tolls and its distance term; infinite if it is closed."""
    assert result._prices is not None
    times = np.asarray(result._prices.times)[: len(result.network.tails)]
    return np.where(np.isinf(result.costs), np.inf, times)


def totals(result: Equilibrium) -> dict[str, float]:
    """Vehicle-time, with the turns' penalties, and vehicle-distance. NaN stands for unknown."""
    sizes = np.asarray(result.paths._equivalents)
    if len(set(sizes.tolist())) == 1:
        on_links, on_turns = (
            np.asarray(own) / sizes[0] for own in (result.flows, result.turn_flows)
        )
    else:
        on_links, on_turns = (
            np.sum(np.asarray(own), 0) for own in (result.class_flows, result.class_turn_flows)
        )
    times = np.append(link_times(result), result.turn_costs)
    return vehicle_totals(result.network, np.append(on_links, on_turns), times)


def vehicle_totals(network: Network, vehicles: np.ndarray, times: np.ndarray) -> dict[str, float]:
    """`vehicles` and `times` are for the links and then the turns."""
    used, lengths = np.flatnonzero(vehicles), network._lengths()
    roads = used[used < len(network.tails)]
    return {
        "vehicle_distance": np.nan if lengths is None else float(vehicles[roads] @ lengths[roads]),
        "vehicle_time": float(vehicles[used] @ times[used]),
    }


def _turns(result: Equilibrium) -> Columns:
    network = result.network
    before, after = network.turns.from_links, network.turns.to_links
    return {
        "from": network.tails[before],
        "via": network.heads[before],
        "to": network.heads[after],
        "flow": np.asarray(result.turn_flows),
        "cost": np.asarray(result.turn_costs),
        "from_link": network.link_ids[before],
        "to_link": network.link_ids[after],
        **_by_class(result, result.class_turn_flows),
    }


def _by_pair(result: Equilibrium, origins: Any, destinations: Any, values: Columns) -> Columns:
    labels = class_labels(result)
    columns = {
        "origin": np.tile(origins, max(len(labels), 1)),
        "destination": np.tile(destinations, max(len(labels), 1)),
        **{name: np.ravel(own) for name, own in values.items()},
    }
    return columns | ({"user_class": np.repeat(labels, len(origins))} if len(labels) else {})


def _pairs(result: Equilibrium) -> Columns:
    values = {"trips": np.asarray(result.demands), "cost": np.asarray(result.od_costs)}
    return _by_pair(result, result.network.origins, result.network.destinations, values)


def _skims(result: Equilibrium) -> Columns:
    zones = result.network.zones
    tables = skim_matrices(result)
    return _by_pair(result, np.repeat(zones, len(zones)), np.tile(zones, len(zones)), tables)


def skim_matrices(result: Equilibrium) -> Columns:
    """Cost, time, distance and toll. A network without lengths has no distance."""
    measured = result.network._lengths() is not None
    return skims(result, ["cost", "time", *["distance"] * int(measured), "toll"])


def _paths(result: Equilibrium) -> Columns:
    network, paths = result.network, used_paths(result)
    links, offsets = paths["links"], paths["offsets"]
    owner = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    spans = list(itertools.pairwise(offsets.tolist()))
    # Object arrays share their ids, where a number for each step would multiply the memory.
    tails, heads, ids = (
        own.astype(object)[links] for own in (network.tails, network.heads, network.link_ids)
    )
    turns = np.where(np.diff(owner) == 0, network.turns.between(links[:-1], links[1:]), -1)
    steps = np.asarray(result.class_costs)[paths["user_class"][owner], links]
    steps[1:] += np.append(result.turn_costs, 0)[turns]
    columns = {
        "origin": network.origins[paths["pair"]],
        "destination": network.destinations[paths["pair"]],
        "flow": paths["flows"],
        "cost": np.bincount(owner, steps, len(spans)),
        "nodes": np.fromiter(((*tails[a:b][:1], *heads[a:b]) for a, b in spans), object),
        "links": np.fromiter((tuple(ids[a:b]) for a, b in spans), object),
    }
    if len(labels := class_labels(result)):
        columns["user_class"] = labels[paths["user_class"]]
    return columns


_TABLES: dict[str, Callable[[Equilibrium], Columns]] = {
    "links": _links,
    "pairs": _pairs,
    "paths": _paths,
    "turns": _turns,
    "skims": _skims,
}
# The column that `select` adds to a table, and the field of `select_link` that fills it.
_SELECTED = {
    "links": ("selected_flow", "flows"),
    "pairs": ("selected_trips", "trips"),
    "turns": ("selected_flow", "turn_flows"),
}
