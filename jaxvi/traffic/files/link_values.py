"""A link table's times and capacities: from its columns, their units, or the user's defaults."""

import re
from typing import Any

import numpy as np

from jaxvi.traffic.files import crs, names, units
from jaxvi.traffic.files.conventions import Convention
from jaxvi.traffic.files.errors import FileError, column_option, counted, listing, option, quote
from jaxvi.traffic.files.table import Table
from jaxvi.traffic.files.units import Unit

Units = dict[str, Unit]

_ROLES = {"length": "length", "speed": "speed", "time": "free_flow_time"}
_WITH_UNIT = re.compile(r"(\d+(?:\.\d+)?) ?([A-Za-z].*)")
_BUSIEST_LANE = 2800  # vehicles an hour: more than any lane carries


def stated_units(table: Table, config: Table | None, convention: Convention) -> Units:
    """Each quantity's unit, by the user's option, its column's name, config.csv or the tool."""
    found = {}
    for quantity, role in _ROLES.items():
        header = table.header[table.found[role]] if role in table.found else ""
        in_config = config is not None and quantity in config.found
        candidates = [
            Unit(getattr(table.reading, f"{quantity}_unit") or "", "option"),
            Unit(names.split_unit(header)[1], "column"),
            Unit(config.row(0)[config.found[quantity]] if config and in_config else "", "config"),
            Unit(getattr(convention, quantity), convention.tool),
        ]
        if stated := [unit for unit in candidates if unit.name]:
            found[quantity] = stated[0]
    return found


def minutes_in(stated: Units) -> float:
    """How many minutes one unit of the table's time is."""
    return (units.size("time", stated["time"].name) if "time" in stated else None) or 1.0


def settle_lanes(table: Table, convention: Convention) -> None:
    """Decide whether the column of capacities is for one lane or for the whole link."""
    chosen = table.reading.columns.keys() & {"capacity", "lane_capacity"}
    if "capacity" not in table.found or "lane_capacity" in table.found or chosen:
        return
    name = table.header[table.found["capacity"]]
    per_lane = names.split_unit(name)[1].endswith(("lane", "ln", "pl"))
    if per_lane or (convention.per_lane and names.key(name) == "capacity"):
        table.found["lane_capacity"] = table.found.pop("capacity")
    elif "lanes" in table.found:
        table.note(
            f"took {quote(name)} for the whole link's. If it is per lane, use "
            f"{column_option('lane_capacity', name)}."
        )


def overridden(table: Table, role: str) -> np.ndarray:
    """A role's values, with those of its VDF column in their place unless the user named one."""
    infinite = role in ("free_flow_time", "capacity")
    values = table.amounts(role, blank=True, infinite=infinite)
    if not table.reading.columns.keys() & {role, f"lane_{role}"}:
        override = table.amounts(f"vdf_{role}", blank=True, infinite=infinite)
        values = np.where(np.isnan(override), values, override)
    return values


def or_default(
    table: Table, role: str, values: np.ndarray, default: float, needed: np.ndarray
) -> np.ndarray:
    if count := np.sum(np.isnan(values) & needed):
        table.note(f"used the default {role} = {default:g} for {counted(count, 'link')}.")
    return np.where(np.isnan(values), default, values)


def _lacking(
    table: Table, rows: np.ndarray, roles: list[str], expected: str, remedy: str
) -> FileError:
    """The error for links that lack a value."""
    present = [role for role in roles if role in table.found]
    if not present:
        return table.missing(roles[0], remedy)
    if rows.sum() > 1:
        expected += f". {counted(rows.sum(), 'link')} lack one"
    expected += f". {remedy}" if remedy else ""
    return table.bad_cell(table.found[present[0]], int(np.argmax(rows)), expected)


def times(
    table: Table, lengths: np.ndarray, stated: Units, is_open: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The free-flow times, infinite on closed links, and which were worked out from a speed."""
    values = np.where(is_open, overridden(table, "free_flow_time"), np.inf)
    missing = np.isnan(values)
    if not missing.any():
        return values, missing
    default = table.reading.default_speed
    remedy = f"For links without a speed, give one as in {option('default_speed', 50)}"
    measured = "length" in table.found or not np.isnan(lengths).all()
    if not measured or not ("speed" in table.found or default):
        remedy = remedy if measured else ""
        raise _lacking(table, missing, ["free_flow_time", "vdf_free_flow_time"], "a number", remedy)
    if (unmeasured := missing & np.isnan(lengths)).any():
        raise _lacking(table, unmeasured, ["length"], "a number", "")
    speeds = _speeds(table, stated, missing)
    if (stopped := missing & ~(speeds > 0)).any():
        if default is None:
            expected = "a speed above zero, or a free-flow time"
            raise _lacking(table, stopped, ["speed"], expected, remedy)
        speeds = or_default(table, "speed", np.where(stopped, np.nan, speeds), default, stopped)
    factor, meaning = _unit_factor(table, stated)
    table.note(
        f"used the default free-flow time, 60·length/speed {meaning}, "
        f"for {counted(missing.sum(), 'link')}."
    )
    values[missing] = factor / minutes_in(stated) * lengths[missing] / speeds[missing]
    return values, missing


def _speeds(table: Table, stated: Units, rows: np.ndarray) -> np.ndarray:
    """OpenStreetMap gives some speeds a unit of their own, as in "25 mph"."""
    column = table.found.get("speed")
    cells = [] if column is None else table.texts(column)
    known = {}
    for cell in dict.fromkeys(cells):
        if (match := _WITH_UNIT.fullmatch(cell)) and (size := units.size("speed", match[2])):
            if "speed" not in stated:
                expected = (
                    f"a number, or the unit of the others as in {option('speed_unit', match[2])}"
                )
                raise table.bad_cell(column or 0, cells.index(cell), expected)
            known[cell] = float(match[1]) * size / (units.size("speed", stated["speed"].name) or 1)
    own = np.array([known.get(cell, np.nan) for cell in cells]) if known else np.nan
    return np.fmax(own, table.amounts("speed", blank=True, rows=rows & np.isnan(own)))


def lengths(table: Table, stated: Units, shapes: Any, is_open: np.ndarray) -> np.ndarray:
    """The lengths. Where a time needs one that is missing, its shape may give it."""
    values = table.amounts("length", blank=True)
    needed = np.isnan(values) & np.isnan(overridden(table, "free_flow_time")) & is_open
    if shapes is None or not needed.any():
        return values
    metres = crs.metres_along(shapes[needed], table.crs, table.file)
    if metres is None:
        return values
    if "length" not in stated and "speed" in stated and np.isnan(values).all():
        stated["length"] = Unit("m", "column")
    if "length" not in stated:
        unit = (
            option("speed_unit", "km/h") if np.isnan(values).all() else option("length_unit", "m")
        )
        remedy = f"To measure it along the geometry, state the units, as in {unit}"
        raise _lacking(table, needed, ["length"], "a number", remedy)
    values[needed] = metres / (units.size("length", stated["length"].name) or 1)
    text = f"measured {counted(len(metres), 'link')} along the geometry, in {stated['length'].name}"
    table.note(f"{text}{', taking its coordinates for longitude and latitude' * (not table.crs)}.")
    return values


def _unit_factor(table: Table, stated: Units) -> tuple[float, str]:
    """What turns length/speed into minutes, and the words for it."""
    sizes = {}
    for quantity in stated.keys() & {"length", "speed"}:
        sizes[quantity] = units.size(quantity, stated[quantity].name) or 0.0
        if not sizes[quantity]:
            usual = units.USUAL[quantity]
            raise table.error(
                f"found the unit {quote(stated[quantity].name)}, expected one such as "
                f"{listing(usual)}. State it, as in {option(f'{quantity}_unit', usual[0])}."
            )
    if len(sizes) == 2:
        length, speed = stated["length"], stated["speed"]
        tools = {length.source, speed.source} - {"option", "column", "config"}
        habit = "".join(f", as {tool} writes them" for tool in tools)
        return sizes["length"] / sizes["speed"], f"in {length.name} and {speed.name}{habit}"
    for quantity, size in sizes.items():
        if round(size * (60 if quantity == "speed" else 1)) not in (1000, 1609):
            other = "speed" if quantity == "length" else "length"
            raise table.error(
                f"found the unit {quote(stated[quantity].name)} for only one of length and speed. "
                f"State the other, as in {option(f'{other}_unit', units.USUAL[other][0])}."
            )
    return 60.0, "with speed in the length's unit an hour"


def capacities(table: Table, constant: np.ndarray) -> np.ndarray:
    """The whole link's capacity. A link whose cost is constant, or that is closed, needs none."""
    reading = table.reading
    values = overridden(table, "capacity")
    missing = np.isnan(values)
    if missing.any() and ("lane_capacity" in table.found or reading.default_capacity):
        each = table.amounts("lane_capacity", blank=True, infinite=True)
        if default := reading.default_capacity:
            filled = or_default(table, "capacity per lane", each, default, missing & ~constant)
            each = np.where(constant, each, filled)
        used = missing & ~np.isnan(each)
        lanes = or_default(table, "lanes", table.amounts("lanes", blank=True, rows=used), 1, used)
        values[missing] = (np.where(lanes == 0, 0, each) * lanes)[missing]
        if used.any():
            table.note(f"used the default capacity·lanes for {counted(used.sum(), 'link')}.")
        _doubt_lanes(table, each, used & (lanes > 1) & ~constant)
    if (missing := np.isnan(values) & ~constant).any():
        remedy = f"For links without one, give a lane's as in {option('default_capacity', 900)}"
        raise _lacking(
            table, missing, ["capacity", "lane_capacity", "vdf_capacity"], "a number", remedy
        )
    factors = np.nan_to_num(table.amounts("capacity_factor", blank=True), nan=1)
    factors *= reading.capacity_factor or 1
    return np.where(
        np.isnan(values) | (values == np.inf), np.inf, np.nan_to_num(values, posinf=0) * factors
    )


def _doubt_lanes(table: Table, each: np.ndarray, wide: np.ndarray) -> None:
    """GMNS means a lane's capacity, but some tools write the whole link's under its name."""
    if "lane_capacity" not in table.found or not wide.any():
        return
    name, typical = table.header[table.found["lane_capacity"]], np.median(each[wide])
    if names.spelling(name) != "capacity" or "lane_capacity" in table.reading.columns:
        return
    if table.lists_reverse or _BUSIEST_LANE < typical < np.inf:
        table.warn(
            f"multiplied {quote(name)}, typically {typical:,.6g}, by the lanes of "
            f"{counted(wide.sum(), 'link')} with two or more. Some tools write the whole link's "
            f"capacity there. If so, use {column_option('capacity', name)}, and otherwise "
            f"{column_option('lane_capacity', name)}."
        )
