"""Signs that a network was misread: wrong units, footpaths as roads, or the wrong period."""

import re
import shlex

import numpy as np

from jaxvi.traffic.files import geometry, link_values, names, rows, units
from jaxvi.traffic.files.errors import FileError, column_option, counted, listing, option, quote
from jaxvi.traffic.files.links import Links
from jaxvi.traffic.files.table import Table

# The straight line between the median link's ends, as a share of its length.
_LIKELY, _POSSIBLE = (0.6, 1.25), (0.4, 1.45)
_WORDS = {"m": "metres", "km": "kilometres", "ft": "feet", "mi": "miles"}
_PATHS = re.compile(
    "(?i)foot(way|path)|sidewalk|crosswalk|pedestrian|steps|(cycle|bike) ?(way|path)|rail(way)?"
)
_SPEED_WITH = {"m": "km/h", "km": "km/h", "ft": "mph", "mi": "mph"}


def check_units(links: Links, starts: np.ndarray, ends: np.ndarray, crs: str | None) -> None:
    """`starts` and `ends` hold the coordinates of each link's ends, NaN where unknown."""
    times = links.attributes["free_flow_time"] * link_values.minutes_in(links.units)
    timed = (times > 0) & (times < np.inf)
    median = float(np.median(times[timed])) if timed.any() else 1.0
    derived = 2 * links.from_speed.sum() > timed.sum()
    if _check_lengths(links, starts, ends, crs, median):
        return
    table, found = links.table, f"the median link takes {_figure(median)} minutes at free flow."
    if derived and not 0.005 < median < 60 and table.reading.length_unit is None:
        likely = "km" if median < 1 else "ft" if _speaks_miles(links) else "m"
        question = f"Are its lengths in {_WORDS[likely]}?"
        table.warn(f"{found} {question} State the units, as in {_unit_options(links, likely)}.")
    elif not derived and median >= 60 and "time" not in links.units:
        advice = f"{option('time_unit', 's')} or {option('time_unit', 'min')}"
        table.warn(f"{found} State the unit of time, as in {advice}.")


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _speaks_miles(links: Links) -> bool:
    return "speed" in links.units and links.units["speed"].name.lower().startswith(("mph", "mi"))


def _unit_options(links: Links, length: str) -> str:
    speed = "" if "speed" in links.units else f" and {option('speed_unit', _SPEED_WITH[length])}"
    return option("length_unit", length) + speed


def _check_lengths(
    links: Links, starts: np.ndarray, ends: np.ndarray, crs: str | None, median: float
) -> bool:
    """Compare lengths with the straight lines between coordinates. Returns whether it warned."""
    if "length" not in links.table.found:
        return False
    lengths, places = links.attributes["length"], np.concatenate([starts, ends])
    straight = np.hypot(*(ends - starts).T)
    known = (lengths > 0) & (straight > 0)
    if not known.any():
        return False
    # Small whole numbers are a sketch, and tell nothing. A map's unit may be metres or feet.
    if geometry.looks_geographic(places) and np.median(straight[known]) < (90 if crs else 0.3):
        straight, scales = geometry.metres_between(starts, ends), [1.0]
    elif crs or np.nanmax(np.abs(places)) > 1e5:
        scales = [0.3048, 1.0] if _speaks_miles(links) else [1.0, 0.3048]
    else:
        return False
    implied = float(np.median(straight[known] / lengths[known]))

    def fits(unit: str, scale: float, bounds: tuple[float, float]) -> bool:
        return bounds[0] < implied * scale / (units.size("length", unit) or np.nan) < bounds[1]

    stated = links.units.get("length")
    taken = [stated.name] if stated else ["km", "mi"]
    usual = sorted(units.USUAL["length"], key=lambda unit: (unit == "km") == _speaks_miles(links))
    likely = [unit for scale in scales for unit in usual if fits(unit, scale, _LIKELY)]
    if not likely or any(fits(unit, scale, _POSSIBLE) for unit in taken for scale in scales):
        return False
    name = quote(links.table.header[links.table.found["length"]])
    found = f"the coordinates suggest that {name} is in {_WORDS[likely[0]]}"
    if not links.from_speed.any() or links.table.reading.length_unit:
        links.table.note(f"{found}.")
        return False
    assumed = stated.name if stated else "the unit of the speed"
    links.table.warn(
        f"{found}, but it was read in {assumed}, so that the median link takes {_figure(median)} "
        f"minutes. State the units, as in {_unit_options(links, likely[0])}."
    )
    return True


def check_delay(links: Links) -> None:
    """BPR's power is above 1, and its b seldom is. The reverse is a sign of swapped columns."""
    table, b, power = links.table, links.attributes["b"], links.attributes["power"]
    odd = (b > 1) & (power > 0) & (power < 1) & links.is_open
    if (
        not odd.any()
        or table.reading.cost == "conical"
        or {"b", "power"} & set(table.reading.columns)
    ):
        return
    name, other = (
        table.header[table.found.get(f"vdf_{role}", table.found.get(role, 0))]
        for role in ("b", "power")
    )
    table.warn(
        f"{counted(odd.sum(), 'link')} with b above 1 and a power below 1, such as {b[odd][0]:g} "
        f"and {power[odd][0]:g}, would be slow even when nearly empty. If the two are swapped, use "
        f"columns={{'b': {other!r}, 'power': {name!r}}} (--column b={shlex.quote(other)} --column "
        f"power={shlex.quote(name)}). To confirm, use {column_option('b', name)}."
    )


def check_kinds(links: Links) -> None:
    """Without `allowed_uses`, only a link's type can show that it is no road."""
    table = links.table
    if table.reading.use or "allowed_uses" in table.reading.columns:
        return
    unsaid, said = links.is_open.copy(), None
    if "allowed_uses" in table.found:
        said = table.header[table.found["allowed_uses"]]
        unsaid &= [not text for text in table.texts(table.found["allowed_uses"])]
    for column, name in enumerate(table.header):
        if names.key(name) in ("facilitytype", "linktype", "linktypename", "highway", "type"):
            kinds = np.array(table.texts(column), object)
            paths = sorted(filter(_PATHS.fullmatch, set(kinds[unsaid])))
            if paths:
                roads = sorted(set(kinds) - {*paths, ""})
                ways = [f"To leave them out, use {rows.where_option(name, roads)}."] * bool(roads)
                ways.append(f"To confirm, use {column_option('allowed_uses', said)}.")
                table.warn(
                    f"lets cars use {counted(np.sum(np.isin(kinds, paths) & unsaid), 'link')} of "
                    f"the type {listing(paths)}, which state no allowed_uses. {' '.join(ways)}"
                )
                return


def check_period(links: Table, settings: Table | None) -> None:
    """TAPLite stretches hourly capacities by its period and by each link's peak load factor."""
    reading = links.reading
    if settings is not None and settings.found.keys() >= {"start", "end"}:
        hours = float(settings.amounts("end")[0] - settings.amounts("start")[0])
        if hours > 0 and hours != 1 and reading.capacity_factor is None:
            settings.warn(
                f"gives a period of {hours:g} hours, but the trips were set against one hour's "
                f"capacity. Use {option('capacity_factor', hours)} to spread them over it, or "
                f"{option('capacity_factor', 1)} to confirm."
            )
    elif settings is not None:
        settings.note("plays no part.")
    for column in links.unused() if "capacity_factor" not in reading.columns else ():
        if names.key(name := links.header[column]) in ("vdfplf", "vdfplf1"):
            try:
                factors = links.quiet_numbers(column)
            except FileError:
                continue
            if len(odd := factors[np.isfinite(factors) & (factors != 1)]):
                links.warn(
                    f"{quote(name)} plays no part, though it would scale the capacity of "
                    f"{counted(len(odd), 'link')}, typically by {np.median(odd):.3g}. Use "
                    f"{column_option('capacity_factor', name)} to apply it, or "
                    f"{column_option('capacity_factor', None)} to confirm."
                )
