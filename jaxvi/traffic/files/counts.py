"""Traffic counts on some of a network's links."""

import dataclasses
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxvi.traffic.files import directions, grid, names, rows
from jaxvi.traffic.files.errors import FileWarning, column_option, counted, listing, quote
from jaxvi.traffic.files.ids import Known, as_array, loose, read_ids
from jaxvi.traffic.files.inputs import part_for
from jaxvi.traffic.files.layer_writer import Places, places_of
from jaxvi.traffic.files.links import find_ends
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.files.results import Columns, Report
from jaxvi.traffic.files.sources import open_source
from jaxvi.traffic.files.table import Table
from jaxvi.traffic.model.network import Network

_AHEAD, _BACK, _BOTH = 1, -1, 0
_DIRECTIONS = {
    r"\+?1(\.0)?|ab|a ?(-?>?|to) ?b|forward|(one|1)[- _]?way": _AHEAD,
    r"-1(\.0)?|ba|b ?(-?>?|to) ?a|back(ward)?|reverse": _BACK,
    r"0(\.0)?|2|both( ways| directions)?|(two|2)[- _]?way|bi-?directional|total|combined": _BOTH,
}
_LOCATING = "link_id", "from", "to"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Counts(Report):
    """Vehicles that were counted on links, from `read_counts`. `counts[mask]` takes some of them.

    Attributes:
        values: the vehicles of each count.
        links: for each count, a tuple of the positions of the links that it adds up.
        user_classes: the name of the class that each count is of, or "" for all vehicles.
        screenlines, ids: each count's screenline and its own id, or "".
        weights: how much each count matters to `estimate_demand`; 1 unless the table says.
        network: the network that the links are of.
        notes: what the reader assumed or left out.
    """

    values: np.ndarray
    links: np.ndarray
    user_classes: np.ndarray
    screenlines: np.ndarray
    ids: np.ndarray
    weights: np.ndarray
    network: Network
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Any) -> "Counts":
        kept = np.atleast_1d(np.arange(len(self))[chosen])
        columns = {n: own[kept] for n, own in vars(self).items() if isinstance(own, np.ndarray)}
        return dataclasses.replace(self, **columns)  # type: ignore[arg-type]

    def _tables(self) -> dict[str, Columns]:
        network, first = self.network, np.array([own[0] for own in self.links], int)
        both = np.array([len(set(network.tails[list(own)].tolist())) > 1 for own in self.links])
        columns = {
            "count_id": self.ids,
            "link_id": network.link_ids[first],
            "from": network.tails[first],
            "to": network.heads[first],
            "two_way": both.astype(bool),
            "user_class": self.user_classes,
            "screenline": self.screenlines,
            "count": self.values,
        }
        optional = "count_id", "user_class", "screenline"
        kept = {n: c for n, c in columns.items() if n not in optional or (c != "").any()}
        return {"counts": kept | ({"weight": self.weights} if (self.weights != 1).any() else {})}

    def _places(self) -> Places:
        return places_of(self.network, [own[0] for own in self.links])

    def _rows(self) -> dict[str, str]:
        links = counted(len({link for own in self.links for link in own}), "link")
        return {"counts": f"{len(self):,} on {links}", "vehicles": f"{self.values.sum():,.10g}"}


def read_counts(
    counts: Any,
    network: Network,
    *,
    columns: Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    drop_unmatched: bool = False,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Counts:
    """Read counts from a CSV, xlsx or GIS file, or a DataFrame.

    A row names its link by `link_id`, or by `from` and `to`, and has a `count` of vehicles. It may
    also have `two_way` or `direction`, `class`, `screenline`, `count_id` and `weight`. Classes may
    have a column each instead.

    >>> from jaxvi.problems.networks import braess
    >>> read_counts({"link_id": [1, 4], "count": [4.2, 1.9]}, braess()).links
    array([(0,), (3,)], dtype=object)

    Args:
        columns, where, decimal, encoding: as for `read`. If `where` takes several periods, their
            counts add up.
        drop_unmatched: leave out the counts that match no link, and name them in `notes`.

    Raises:
        FileError: for a bad table, or counts that match no link. It names them.
    """
    reading = Reading(columns=columns or {}, where=where or {}, decimal=decimal, encoding=encoding)
    found = read_counts_with(reading, counts, network, drop_unmatched)
    if absent := reading.where.keys() - reading.selected:
        raise ValueError(f"where names the column {listing(absent)}, which the counts lack.")
    for text in reading.warnings:
        warnings.warn(text, FileWarning, stacklevel=2)
    return found


class _Count(NamedTuple):
    row: int
    links: tuple[int, ...]
    user_class: str
    value: float


def read_counts_with(reading: Reading, given: Any, network: Network, drop: bool) -> Counts:
    if not isinstance(network, Network):
        raise ValueError(f"network must be a Network, not a {type(network).__name__}.")
    table = _open(reading, given, network)
    finder, found, unmatched, blanks = _Finder(table, network), [], {}, 0
    for values, classes, way in _columns_of_counts(table, network):
        blanks += int(np.isnan(values).sum())
        for row in np.flatnonzero(~np.isnan(values)).tolist():
            if links := finder.links(row, way):
                found.append(_Count(row, links, classes[row], values[row]))
            else:
                unmatched[row] = f"{finder.describe(row)} ({table.unit} {table.lines[row]})"
    if unmatched:
        problem = f"found no link for {counted(len(unmatched), 'count')}"
        if not drop:
            raise table.error(
                f"{problem}: {listing(unmatched.values(), 20)}. Check the ids and the direction, "
                "or leave them out with drop_unmatched=True (--drop-unmatched).",
                min(unmatched),
            )
        table.note(f"{problem}, which were left out: {listing(unmatched.values(), len(table))}.")
    if not found:
        raise table.error("found no count on a link of the network.")
    if blanks:
        table.note(f"took {counted(blanks, 'blank cell')} for no count, and not for zero.")
    found = _without_repeats(table, sorted(found, key=lambda own: own.row), finder)
    at, links, kinds, amounts = zip(*found, strict=True)
    screenlines, ids = (_labels(table, role)[list(at)] for role in ("screenline", "count_id"))
    weights = np.nan_to_num(table.amounts("weight", blank=True), nan=1)[list(at)]
    table.note_unused()
    columns = np.array(amounts), np.fromiter(links, object), np.array(kinds, object)
    return Counts(*columns, screenlines, ids, weights, network, tuple(reading.remarks()))


def _open(reading: Reading, given: Any, network: Network) -> Table:
    """The table with its columns' roles, and only the rows that are counts of this period."""
    source = part_for(open_source(given, "count", reading), "counts", reading)
    table = grid.read_table(source, reading, grid.by_names(names.COUNTS, reading))
    directions.join_sides(table)
    find_ends(table)
    table.find(names.COUNTS)
    found, has_ends = table.found, bool({"from", "to"} & table.found.keys())
    loosely = "link_id" in found and names.key(table.header[found["link_id"]]) == "id"
    if has_ends and loosely and "link_id" not in reading.columns:  # it is the count's own
        found.setdefault("count_id", found.pop("link_id"))
    table.require(*(("from", "to") if has_ends else ("link_id",)))
    by_class = names.spelling(table.header[found["class"]]) if "class" in found else None
    if by_class in set(map(names.spelling, reading.where)) and not network.classes:
        del found["class"]  # so that the classes which `where` takes add up
    keys = [role for role in _LOCATING if role in found]
    rows.drop_margins(table, *keys)
    keys += [role for role in ("direction", "class") if role in found]
    rows.select(table, names.COUNT_PERIODS, tuple(keys))
    return table


def _columns_of_counts(
    table: Table, network: Network
) -> Iterator[tuple[np.ndarray, list[str], int | None]]:
    """Each column's values, its rows' classes, and its direction if it is for one."""
    known = {
        loose(own.name or kind): own.name or str(kind) for kind, own in enumerate(network.classes)
    }
    roles = {"count": _classes(table, known)} if "count" in table.found else {}
    for name in known.values() if "class" not in table.found else ():
        forms = {names.key(form.format(name)) for form in names.CLASS_COLUMNS}
        for column in [j for j in table.unused() if names.key(table.header[j]) in forms][:1]:
            table.found[f"count of {name}"], roles[f"count of {name}"] = column, [name] * len(table)
    if not roles:
        raise table.missing("count")
    for role, classes in roles.items():
        column = table.found[role]
        if line := table.merged.get(table.header[column]):
            problem = "found counts in merged cells, which could be each row's or their sum."
            raise table.error(f"{problem} Give each its own cell.", list(table.lines).index(line))
        sided = len(set(table.sides.get(column, ()))) == 2
        yield table.amounts(role, blank=True), classes, _AHEAD if sided else None
        if sided:
            back = dataclasses.replace(table, columns=list(table.columns))
            back.columns[column], back.back = table.backward[column], np.ones(len(table), bool)
            yield back.amounts(role, blank=True), classes, _BACK


def _classes(table: Table, known: dict[str, str]) -> list[str]:
    if "class" not in table.found:
        return [""] * len(table)
    texts = table.texts(column := table.found["class"])
    texts = ["" if loose(t) in rows.TOTALS and loose(t) not in known else t for t in texts]
    for row, text in enumerate(texts):
        if known and text and loose(text) not in known:
            raise table.bad_cell(column, row, f"one of the classes {listing(known.values())}")
    return [known.get(loose(text), text) if text else "" for text in texts]


def _labels(table: Table, role: str) -> np.ndarray:
    if role not in table.found:
        return np.full(len(table), "", object)
    ids = read_ids(table, table.found[role], blank=True)[0].tolist()
    return as_array(["" if own is None else own for own in ids]).astype(object)


class _Finder:
    """The links that each row of a table names."""

    def __init__(self, table: Table, network: Network) -> None:
        self._table, self._ids = table, network.link_ids.tolist()
        self._ends = list(zip(network.tails.tolist(), network.heads.tolist(), strict=True))
        self._by_id: dict[Any, list[int]] = {}
        self._by_ends: dict[Any, list[int]] = {}
        for link, (id_, ends) in enumerate(zip(self._ids, self._ends, strict=True)):
            self._by_id.setdefault(id_, []).append(link)
            self._by_ends.setdefault(ends, []).append(link)
        nodes, columns = Known(network.nodes.tolist()), []
        for role, known in zip(_LOCATING, (Known(self._ids), nodes, nodes), strict=True):
            ids = np.full(len(table), None)
            if role in table.found:
                ids = read_ids(table, table.found[role], blank=True)[0]
            columns.append(known.respell(ids, table).tolist())
        self._rows = list(zip(*columns, strict=True))
        stated = ~table.flags("two_way", True) | table.flags("directed", False)
        both = table.flags("two_way", False) | ~table.flags("directed", True)
        self._ways = np.where(both, _BOTH, np.where(stated, _AHEAD, None)).tolist()  # type: ignore[call-overload]
        self._words = _labels(table, "direction")
        # A row of the link table that ran only from B to A gave a link the other way round.
        flags = (c for n, c in network.attributes.items() if names.key(n) in ("direction", "dir"))
        self._turned = next(flags, np.zeros(len(self._ids))) == -1

    def describe(self, row: int) -> str:
        id_, tail, head = self._rows[row]
        parts = [f"link {id_}"] * (id_ is not None) + [f"{tail} → {head}"] * (tail is not None)
        return ", ".join(parts) or "no id"

    def links(self, row: int, way: int | None) -> tuple[int, ...]:
        """Empty if none fits. `way` is the direction of a column that is for one."""
        id_, tail, head = self._rows[row]
        own, by_ends = self._by_id.get(id_, []), (tail, head) != (None, None)
        if not by_ends and own:
            tail, head = self._ends[own[0]][:: -1 if self._turned[own[0]] else 1]
        ahead, back = (self._by_ends.get(ends, []) for ends in ((tail, head), (head, tail)))
        if id_ is not None:
            named = [[link for link in side if link in own] for side in (ahead, back)]
            if not any(named):
                return ()
            ahead, back = named[0] or ahead, named[1] or back
            if by_ends and not named[0] and way is None and self._way(row, False) != _BOTH:
                return ()
        if way is None:
            way = self._way(row, in_doubt=not by_ends and len(own) > 1)
        if way is None and not by_ends:
            if len(own) > 1:
                self._table.note("took a count by the id of a two-way road for both its ways.")
            return tuple(own)
        found = {_BACK: back, _BOTH: ahead + back}.get(way, ahead)  # type: ignore[arg-type]
        if len({self._ends[link] for link in found}) < len(found):
            self._table.note("took a count between the nodes of parallel links for their sum.")
        return tuple(dict.fromkeys(found))

    def _way(self, row: int, in_doubt: bool) -> int | None:
        """A word such as NB says nothing that a one-way link, or its two nodes, do not."""
        if (word := str(self._words[row]).lower()) and self._ways[row] != _BOTH:
            for pattern, way in _DIRECTIONS.items():
                if re.fullmatch(pattern, word):
                    return way
            if in_doubt:
                expected = "AB, BA or both, since its id is a two-way road's. Or add from and to"
                raise self._table.bad_cell(self._table.found["direction"], row, expected)
        return self._ways[row]


def _without_repeats(table: Table, found: list[_Count], finder: _Finder) -> list[_Count]:
    """Add up the periods that `where` took. Other repeats stay, as counts of their own."""
    taken = [table.texts(j) for role, j in table.found.items() if role.startswith("where ")]
    groups: dict[Any, list[list[_Count]]] = {}
    for count in found:
        period = [column[count.row] for column in taken]
        repeats = groups.setdefault((frozenset(count.links), count.user_class), [])
        for parts in repeats:
            if all(period != [column[part.row] for column in taken] for part in parts):
                parts.append(count)
                break
        else:
            repeats.append([count])
    sums = [parts for repeats in groups.values() for parts in repeats]
    if len(sums) < len(found):
        table.note(f"added up {counted(len(found), 'row')} to give {counted(len(sums), 'count')}.")
        if len(set(map(len, sums))) > 1:
            short = min(sums, key=len)[0].row
            table.warn(f"added fewer rows for {finder.describe(short)} than for other counts.")
    again = [repeats[1][0].row for repeats in groups.values() if len(repeats) > 1]
    ids = _labels(table, "count_id")
    if again and not (all(ids[own[0].row] != "" for own in sums) and len(set(ids)) == len(ids)):
        table.warn(
            f"has more than one count on {counted(len(again), 'link')}, such as "
            f"{quote(finder.describe(again[0]))}. Each is taken for the whole flow. If they are "
            f"parts of it, add them up; to confirm, give each its own "
            f"{column_option('count_id')}."
        )
    totals = (parts[0]._replace(value=sum(own.value for own in parts)) for parts in sums)
    return sorted(totals, key=lambda own: own.row)
