"""Demand tables: long, with a row for each pair, or square, with origins down the side."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxvi.traffic.files import grid, names, numbers, rows
from jaxvi.traffic.files.errors import (
    FileError,
    column_option,
    counted,
    listing,
    quote,
    require_within_limit,
)
from jaxvi.traffic.files.ids import Known, read_ids, to_id
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.files.sources import Frame, Source, Text
from jaxvi.traffic.files.table import Cells, Table

_EACH_ROW = "one trip a row"
# Names of numbers that describe a single trip.
_ABOUT_A_TRIP = re.compile(
    "(trip|tour|person|household|hh|agent|vehicle|veh|record|row)?(id|no|nr)|trip|person|agent|"
    "(dep|depart|departure|arr|arrival|start|end)(time|hour)?|time|hour|day|year|period|purpose|mode"
)


@dataclasses.dataclass
class Demand:
    """The entries that have trips, with the row of `table` that each came from."""

    table: Table
    rows: np.ndarray
    origins: np.ndarray
    destinations: np.ndarray
    trips: np.ndarray
    # If it is one class's rows of a table: their label, its column, and all labels there.
    part: str = ""
    part_column: str = ""
    other_parts: tuple[str, ...] = ()
    modes: tuple[str, ...] = ()  # that the rows of a long table name

    @staticmethod
    def of(table: Table, origins: Any, destinations: Any, trips: np.ndarray) -> "Demand":
        rows = np.flatnonzero(trips)
        require_within_limit(table.file, len(rows), "pairs")
        # The cells are the bulk of the memory, and from here on only their lines are needed.
        table = dataclasses.replace(table, columns=[])
        return Demand(table, rows, origins[rows], destinations[rows], trips[rows])


def read_demand(source: Source, zones: Known, reading: Reading, part: str | None = None) -> Demand:
    """`zones` are the ids that may be zones: they tell a square table by its header.

    `part` names one class's column of a long table, or the label of its rows.
    """
    long = grid.by_names(names.DEMAND, reading)

    def rule(rows: list[list[str]]) -> tuple[float, int]:
        named, square = long(rows), _square_header(rows, zones)
        return named if named[0] >= 3 or not square[0] else square

    if isinstance(source, Text):  # before its cells become objects
        require_within_limit(source.name, source.text.count("\n") - 100, "pairs", so_far=True)
    table = grid.read_table(source, reading, rule)
    if part is not None:
        return _from_part(table, part)
    if isinstance(source, Frame) and _are_zones(list(source.frame.columns), zones):
        return _from_square(_with_index(table, source.frame), zones)
    if long([table.header])[0] < 3 and _are_zones(table.header[1:], zones):
        return _from_square(table, zones)
    demand = from_long(_with_roles(table))
    named = (j for j, name in enumerate(table.header) if names.key(name) in names.MODES.split())
    demand.modes = tuple(mode for j in named for mode in rows.distinct(table.texts(j)))
    return demand


def _from_part(table: Table, part: str) -> Demand:
    keys = list(map(names.key, table.header))
    for key in (names.key(form.format(part)) for form in ("{}", "{} trips", "trips {}")):
        if key in keys:
            table.found["trips"] = keys.index(key)
            return from_long(_with_roles(table))
    column = next((j for j, key in enumerate(keys) if key in names.MODES.split()), None)
    if column is None:
        raise undivided(table.file, part)
    table.found["part"] = column
    labels = tuple(rows.distinct(_with_roles(table).texts(column)))
    rows.keep_values(table, column, part)
    demand = from_long(table)
    demand.part, demand.part_column, demand.other_parts = part, table.header[column], labels
    return demand


def undivided(file: str, part: str) -> FileError:
    return FileError(
        file,
        f"found no column {quote(part)}, nor a column 'mode', for the class of that name. Give "
        "the class a 'share' of these trips, or a 'demand' that names its own file or column.",
    )


def _with_roles(table: Table) -> Table:
    table.find(names.DEMAND)
    if not table.found:
        raise table.error(
            f"found {listing(table.header)}, expected the columns origin, destination and trips, "
            "or a square table with the network's zones along its top and side. Other names "
            f"need {column_option('origin')}, and so on."
        )
    table.require("origin", "destination")
    if "trips" not in table.found:
        _one_trip_a_row(table)
    _refuse_merged(table, [table.found["trips"]])
    rows.drop_margins(table, "origin", "destination")
    rows.select(table, names.DEMAND_KINDS)
    if table.header[table.found["trips"]] == _EACH_ROW:
        table.note_unused()
    elif unused := [table.header[j] for j in table.unused()]:
        used = quote(table.header[table.found["trips"]])
        table.note(f"took the trips from {used}, and left out the columns {listing(unused, 999)}.")
        _doubt_sums(table)
    return table


def _one_trip_a_row(table: Table) -> None:
    """Give a list of single trips its column, unless another column could hold their numbers."""
    rows.drop_margins(table, "origin", "destination")
    remedy = f"If each row is one trip, use {column_option('trips', None)}"
    if "trips" not in table.reading.columns:
        for column in table.unused():
            cells = list(filter(None, table.texts(column)))
            is_amount = 2 * sum(map(numbers.is_number, cells)) >= len(cells)
            if is_amount and not _ABOUT_A_TRIP.fullmatch(names.key(table.header[column])):
                raise table.missing("trips", remedy)
        ends = zip(*(table.texts(table.found[r]) for r in ("origin", "destination")), strict=True)
        if len(set(ends)) == len(table) and not table.unused():
            table.warn(f"has no column of trips, and no pair twice. Is one missing? {remedy}.")
    table.note(f"has no column of trips, so each of its {len(table):,} rows is one trip.")
    table.found["trips"] = len(table.header)
    table.header, table.columns = [*table.header, _EACH_ROW], [*table.columns, np.ones(len(table))]


def _refuse_merged(table: Table, columns: Any) -> None:
    for line in filter(None, (table.merged.get(table.header[j]) for j in columns)):
        problem = "found trips in merged cells, which could be each pair's or their sum."
        raise FileError(table.file, f"{problem} Give each pair its own cell.", line, table.unit)


def _doubt_sums(table: Table) -> None:
    """Rows of one pair that differ in a label may be of different periods, whatever its name."""
    ends = [table.columns[table.found[role]] for role in ("origin", "destination")]
    pairs = len(set(zip(*ends, strict=True)))
    for column in table.unused() if pairs < len(table) else ():
        texts = table.texts(column)
        labels = set(texts)
        is_label = 2 * len(labels) <= len(table) or not any(map(numbers.is_number, labels))
        if is_label and len(labels) <= 100 and len(set(zip(*ends, texts, strict=True))) > pairs:
            table.warn(
                f"added {counted(len(table) - pairs, 'row')} to others of the same pair, though "
                f"they differ in column {quote(table.header[column])}. "
                f"{rows.where_advice(table, column)}"
            )


def from_long(table: Table) -> Demand:
    origins, destinations = read_ids(table, table.found["origin"], table.found["destination"])
    return Demand.of(table, origins, destinations, table.amounts("trips"))


def _is_zone(label: Any, zones: Known) -> bool:
    try:
        return zones.get(to_id(label)) is not None
    except ValueError:
        return False


def _are_zones(labels: list[Any], zones: Known) -> bool:
    """Whether labels are a matrix's. A few unknown zones are for a later message to name."""
    if labels and names.key(labels[-1]) in rows.TOTALS:
        labels = labels[:-1]
    if not labels or not _is_zone(labels[0], zones):
        return False
    sample = labels[:200]
    return 2 * sum(_is_zone(label, zones) for label in sample) >= len(sample)


def _square_header(rows: list[list[str]], zones: Known) -> tuple[float, int]:
    """The first row that reaches the table's right edge, if it has zones above the values."""
    spans = [[j for j, cell in enumerate(row) if cell] for row in rows]
    left = min((span[0] for span in spans if len(span) > 1), default=0)
    right = max(span[-1] for span in spans)
    for position, (row, span) in enumerate(zip(rows, spans, strict=True)):
        if span[-1] == right > left and all(row[left + 1 : right]):
            return (2.5, position) if _are_zones(row[left + 1 : right + 1], zones) else (0, 0)
    return 0, 0


def _with_index(table: Table, frame: Any) -> Table:
    """A square DataFrame's origins are its index, unless that only counts the rows."""
    if len(table.header) > frame.shape[1]:
        return table
    labels = grid.frame_cells(frame.index)
    counts = type(frame.index).__name__ == "RangeIndex" and frame.index.start == 0
    if counts and table.header != list(map(str, labels)):
        raise table.error(
            f"found the columns {listing(table.header)} and rows that count from 0. Set the "
            "DataFrame's index to the origins, and give the index a name."
        )
    return dataclasses.replace(table, header=["", *table.header], columns=[labels, *table.columns])


def _from_square(table: Table, zones: Known) -> Demand:
    corner = table.header[0]
    if names.role_of(re.split(r"[/\\|]", corner)[0], names.DEMAND) == "destination":
        raise table.error(
            f"found {quote(corner)} in the corner, expected origins down the side. Transpose the "
            "table, or if its rows are origins, write 'origin' there."
        )
    _refuse_merged(table, range(1, len(table.header)))
    values = _values(table)
    sides = [list(table.columns[0]), table.header[1:]]
    for axis, labels in enumerate(sides):
        if (
            len(labels) > 1
            and names.key(labels[-1]) in rows.TOTALS
            and not _is_zone(labels[-1], zones)
        ):
            values = _without_totals(table, values, axis)
            labels.pop()
    origins = _labels(table, "origin", sides[0], table.lines)
    destinations = _labels(table, "destination", sides[1], None)
    _check_square(table, origins.tolist(), destinations.tolist(), zones)
    require_within_limit(table.file, np.count_nonzero(values), "pairs")
    down, across = np.nonzero(values)
    demand = Demand.of(table, origins[down], destinations[across], values[down, across])
    return dataclasses.replace(demand, rows=down)


def _values(table: Table) -> np.ndarray:
    """The matrix, read as one column so that all its cells settle the decimal mark together."""
    columns = table.columns[1:]
    require_within_limit(table.file, len(columns) * len(table), "matrix cells")
    cells: Cells
    if all(isinstance(own, np.ndarray) for own in columns):
        cells = np.column_stack(columns).ravel()
    else:
        cells = [cell for row in zip(*columns, strict=True) for cell in row]
    lines = np.repeat(np.asarray(table.lines, np.int32), len(columns))
    flat = dataclasses.replace(table, header=["trips"], columns=[cells], lines=lines)
    flat.found = {"trips": 0}
    values = flat.amounts("trips", blank=True)
    if blanks := np.isnan(values).sum():
        table.note(f"took {counted(blanks, 'blank cell')} for no trips.")
    return np.nan_to_num(values).reshape(len(table), len(columns))


def _without_totals(table: Table, values: np.ndarray, axis: int) -> np.ndarray:
    stated, rest = values.take(-1, axis), np.delete(values, -1, axis)
    sums = rest.sum(axis)
    wrong = (stated > 0) & (abs(sums - stated) > 1e-3 * stated + 0.5 * rest.shape[axis])
    if wrong.any():
        i = int(np.argmax(wrong))
        problem = f"found the total {stated[i]:g}, but its cells add up to {sums[i]:g}."
        raise table.error(f"{problem} Correct or remove the totals.", i if axis else -1)
    table.note(f"left out the last {'column' if axis else 'row'}, which holds totals.")
    return rest


def _labels(table: Table, name: str, cells: list[Any], lines: Any) -> np.ndarray:
    lines = [table.header_line or 0] * len(cells) if lines is None else lines
    side = dataclasses.replace(table, header=[name], columns=[cells], lines=lines, found={})
    labels = read_ids(side, 0)[0]
    seen: dict[Any, int] = {}
    for i, label in enumerate(labels.tolist()):
        if seen.setdefault(label, i) != i:
            raise side.error(
                f"found the {name} {quote(label)} twice, expected each once in a square table. "
                "A long table needs the header origin,destination,trips.",
                i,
            )
    return labels


def _check_square(table: Table, origins: list[Any], destinations: list[Any], zones: Known) -> None:
    corner = table.header[0]
    if (corner[:1].isdigit() or _is_zone(corner, zones)) and set(origins) != set(destinations):
        raise table.error(
            f"found {listing(table.header)}, expected a header: origin,destination,trips, or the "
            "zones of a square table after an empty corner."
        )
    cut = len(origins) < len(destinations) and origins == destinations[: len(origins)]
    if cut and table.unit == "line":
        raise table.error(
            f"the rows end at origin {quote(origins[-1])}, but the columns go on to "
            f"{quote(destinations[-1])}. Is the file cut short? If not, add rows of zeros.",
            len(origins) - 1,
        )
