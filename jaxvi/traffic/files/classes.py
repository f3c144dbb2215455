"""Tables of user classes: each one's demand, permitted links, value of time and car equivalents."""

import copy
import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxvi.traffic.files import link_values, names, numbers, rows, trips, units
from jaxvi.traffic.files.demand import Demand
from jaxvi.traffic.files.errors import FileError, listing, option, quote
from jaxvi.traffic.files.ids import Known, read_ids
from jaxvi.traffic.files.inputs import Inputs
from jaxvi.traffic.files.links import Links
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.files.roads import Roads
from jaxvi.traffic.files.sources import Omx, locate
from jaxvi.traffic.files.table import Table
from jaxvi.traffic.files.zones import find_id, split_ids
from jaxvi.traffic.model.demand import UserClass
from jaxvi.traffic.model.network import Network, UnroutableDemand

_TIME_WORDS = {units.size("time", word): word for word in ("second", "minute", "hour")}


@dataclasses.dataclass
class Classes:
    """A table with a row for each class. `demands` holds its text, or the user's own tables."""

    table: Table
    names: list[str]
    demands: list[Any]

    def column(self, role: str) -> list[str]:
        found = self.table.found
        return self.table.texts(found[role]) if role in found else [""] * len(self.names)

    @property
    def uses(self) -> list[tuple[str, bool]]:
        """Each class's use, which is by default its name, and whether the table states it."""
        return [
            (use or n, bool(use)) for n, use in zip(self.names, self.column("use"), strict=True)
        ]

    @property
    def pay_tolls(self) -> bool:
        return any(self.column("value_of_time"))


def open_classes(inputs: Inputs, reading: Reading, has_trips: bool) -> Classes | None:
    given, held = reading.classes, {}
    if isinstance(given, list | tuple) and all(isinstance(own, Mapping) for own in given):
        # A table or matrix of trips cannot lie in a cell of text.
        tables = [not isinstance(own.get("demand"), str | Path | None) for own in given]
        held = {row: own["demand"] for row, own in enumerate(given) if tables[row]}
        given = [{**own, "demand": None} if row in held else own for row, own in enumerate(given)]
    table = inputs.table("classes", names.CLASSES, given)
    if table is None:
        return None
    if "name" not in table.found:
        raise table.error(
            f"found the columns {listing(table.header)}, expected one called 'class'. To do "
            f"without classes, use {option('classes', False)}."
        )
    if not isinstance(given, list):
        rows.drop_margins(table, "name")
    if given is None and (len(table) < 2 or (has_trips and "demand" in table.found)):
        table.note(f"plays no part without {option('classes', table.file)}.")
        return None
    if reading.use is not None:
        raise ValueError("use applies to one class. With classes, give each its own 'use'.")
    read_ids(table, table.found["name"], blank=True)  # which refuses a wrong code page
    found = Classes(table, table.texts(table.found["name"]), [])
    for row, name in enumerate(found.names):
        if not name or name in found.names[:row]:
            raise table.bad_cell(table.found["name"], row, "a name that no other class has")
    found.demands = [held.get(row, text) for row, text in enumerate(found.column("demand"))]
    if isinstance(given, list) and (strange := [table.header[j] for j in table.unused()]):
        known = listing(names.CLASSES)
        raise ValueError(f"classes have no setting {listing(strange)}. They have {known}.")
    table.note_unused()
    return found


def read_demands(
    classes: Classes, inputs: Inputs, given: Any, zones: Known, roads: Roads
) -> list[Demand]:
    """Each class's trips: its own file, its part of the common trips, or a share of either."""
    table, reading = classes.table, roads.links.table.reading
    shares, demands = table.amounts("share", blank=True), []
    for row, (name, own) in enumerate(zip(classes.names, classes.demands, strict=True)):
        part = None
        if not isinstance(own, str):
            source = own if trips.is_matrix(own) else inputs.trips(own)
        elif path := _file(classes, inputs, row):
            source = inputs.trips(path)
        else:
            source = given if trips.is_matrix(given) else inputs.trips(given)
            part = own or (name if np.isnan(shares[row]) and len(shares) > 1 else None)
        if part and isinstance(source, Omx):
            source, part = dataclasses.replace(source, matrix=part), None
        demand = trips.read_trips(source, zones, roads.documents, reading, part)
        demand.trips = demand.trips * np.nan_to_num(shares[row], nan=1)
        demands.append(demand)
    if (
        not np.isnan(shares).any()
        and not any(classes.column("demand"))
        and abs(shares.sum() - 1) > 1e-3
    ):
        table.note(f"its shares add up to {shares.sum():g}, and not 1.")
    taken = {own.part.lower() for own in demands if own.part}
    for demand in demands:
        if left := [value for value in demand.other_parts if value.lower() not in taken]:
            demand.table.warn(
                f"its rows for {listing(left)} belong to no class, and were left out. Add classes "
                f"for them, or confirm with {rows.where_option(demand.part_column, sorted(taken))}."
            )
    return demands


def _file(classes: Classes, inputs: Inputs, row: int) -> str | None:
    """The file that a class's `demand` names: beside the table, as given, or beside the links."""
    text, table = classes.demands[row], classes.table
    beside = Path(table.file.partition("#")[0])
    folders = [*([beside.parent] if beside.is_file() else []), Path(), inputs.folder or Path()]
    for folder in folders if text else ():
        try:
            if locate(path := str(folder / Path(text).expanduser()))[0].is_file():
                return path
        except FileError:
            continue
    if re.search(r"\.(csv|tsv|txt|omx|tntp|xlsx|gz)(#.*)?$", text.lower()):
        expected = f"a file of trips. To do without classes, use {option('classes', False)}"
        raise table.bad_cell(table.found["demand"], row, expected)
    return None


def with_classes(
    network: Network, classes: Classes, demands: list[Demand], roads: Roads, banned_turns: Any
) -> Network:
    """The network with its classes, once each one's trips have a route over its own links."""
    table, links = classes.table, roads.links
    banned = ~roads.uses.permits_each(links.table, classes.uses) | _listed_bans(classes, links)
    parts = []
    for name, demand, *bans in zip(classes.names, demands, banned, banned_turns, strict=True):
        own = copy.copy(network)
        own._free_costs = np.where(np.concatenate(bans), np.inf, network._free_costs)
        pairs = demand.origins, demand.destinations, demand.trips
        try:
            parts.append(own.with_demand(*pairs, drop_unroutable=table.reading.drop_unroutable))
        except UnroutableDemand as error:
            cause = f"The class {quote(name)} may not use {np.sum(bans[0]):,} of the links."
            raise trips.located(error, [demand], cause) from None
    joined = network.with_demand(
        *(
            np.concatenate([getattr(own, side) for own in parts])
            for side in ("origins", "destinations", "trips")
        )
    )
    joined.intrazonal, joined.dropped = (
        network.intrazonal,
        [x for own in parts for x in own.dropped],
    )
    joined._within = np.concatenate([own._within for own in parts])
    keys = [
        own._pairs[0].astype(np.int64) * len(own.zones) + own._pairs[1] for own in (joined, *parts)
    ]
    order = np.argsort(keys[0])
    values, equivalents = _values_of_time(classes, links), _positive(table, "car_equivalents")
    for k, ((use, _), cell) in enumerate(
        zip(classes.uses, classes.column("car_equivalents"), strict=True)
    ):
        if cell.lower() in numbers.BLANKS:
            equivalents[k] = roads.uses.car_equivalents(use)
    found = []
    for k, name in enumerate(classes.names):
        amounts = np.zeros(len(joined.trips))
        amounts[order[np.searchsorted(keys[0], keys[k + 1], sorter=order)]] = parts[k].trips
        tolls = _tolls(links, name) if classes.pay_tolls else None
        found.append(
            UserClass(amounts, values[k], equivalents[k], banned[k], banned_turns[k], tolls, name)
        )
        table.note(
            f"the class {quote(name)} has {amounts.sum():,.10g} trips of {equivalents[k]:g} car "
            f"equivalents, and may use {np.sum(~banned[k]):,} of the links."
        )
    return joined.with_classes(found)


def _positive(table: Table, role: str) -> list[float]:
    values = np.nan_to_num(table.amounts(role, blank=True), nan=1)
    if not values.all():
        raise table.bad_cell(table.found[role], int(np.argmin(values)), "a number above zero")
    return values.tolist()


def _values_of_time(classes: Classes, links: Links) -> list[float]:
    """In money for one unit of the links' time."""
    table, values = classes.table, _positive(classes.table, "value_of_time")
    if not classes.pay_tolls:
        return values
    column, cells = table.found["value_of_time"], classes.column("value_of_time")
    if not all(cells):
        raise table.bad_cell(column, cells.index(""), "a value of time, as other classes have")
    stated = re.split(r"/|per ", names.split_unit(table.header[column])[1])[-1]
    hourly = names.key(table.header[table.found["name"]]) in names.HOURLY_CLASSES
    unit = stated if units.size("time", stated) else "hour" if hourly else ""
    per = f"one {_TIME_WORDS[units.size('time', unit)]}" if unit else "one unit of the links' time"
    table.note(f"took {quote(table.header[column])} for the toll that is worth {per}.")
    minutes = link_values.minutes_in(links.units)
    return [value * minutes / (units.size("time", unit) or minutes) for value in values]


def _tolls(links: Links, name: str) -> np.ndarray:
    """The links' column toll_NAME, with the common toll where that is absent or blank."""
    table = links.table
    tolls = links.attributes["toll"] if "toll" in table.found else np.zeros(len(table))
    for column in table.unused():
        if names.key(table.header[column]) in (
            names.key(f"toll {name}"),
            names.key(f"{name} toll"),
        ):
            table.found[f"toll of {name}"] = column
            own = table.amounts(f"toll of {name}", blank=True, infinite=True)
            tolls = np.where(np.isnan(own), tolls, own)
    factor = table.reading.toll_factor
    return (
        tolls
        if factor is None
        else np.where(np.isinf(tolls), tolls, np.nan_to_num(tolls, posinf=0) * factor)
    )


def _listed_bans(classes: Classes, links: Links) -> np.ndarray:
    ids = list(range(1, len(links.tails) + 1)) if links.ids is None else links.ids.tolist()
    known, masks = Known(ids), []
    for row, cell in enumerate(classes.column("banned")):
        named = {find_id(word, known) for word in split_ids(cell, known)} if cell else set()
        if None in named:
            raise classes.table.bad_cell(classes.table.found["banned"], row, "ids of links")
        masks.append([link in named for link in ids])
    return np.array(masks, bool)
