"""Link flows that any tool wrote, put in a network's order."""

import collections
import dataclasses
import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Literal

import numpy as np

from jaxvi.traffic.files import grid, names, numbers, tntp, turns
from jaxvi.traffic.files.errors import FileError, counted, listing, quote
from jaxvi.traffic.files.ids import Known, read_ids
from jaxvi.traffic.files.links import find_ends
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.files.rows import drop_margins, select
from jaxvi.traffic.files.sources import Source, Text, open_source
from jaxvi.traffic.files.table import Table
from jaxvi.traffic.model.network import Network

_BRACKETED = re.compile(r"^[ \t]*\((\d+), *(\d+)\)", re.M)  # tap-b's "(tail,head) flow"


def read_flows(
    flows: Any,
    network: Network,
    *,
    columns: Mapping[str, Any] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """One flow for each of the network's links, from a TNTP, CSV or xlsx file or a DataFrame.

    Rows may come in any order. They find their links by `from` and `to`, by `link_id`, or by
    both; parallel links without ids keep their order. Every link needs exactly one row. The
    options are those of `read`.
    """
    return read_flows_with(
        Reading(columns=columns or {}, decimal=decimal, encoding=encoding), flows, network
    )


def read_flows_with(reading: Reading, flows: Any, network: Network) -> np.ndarray:
    if not isinstance(network, Network):
        raise ValueError(f"network must be a Network, not a {type(network).__name__}.")
    table = _table(open_source(flows, "flow", reading), reading)
    find_ends(table)
    table.find(names.FLOWS)
    return by_link(table, network)


def read_class_flows(reading: Reading, flows: Any, network: Network) -> np.ndarray:
    """A row of vehicles for each of the network's classes, from columns such as flow_truck."""
    table = _table(open_source(flows, "flow", reading), reading)
    find_ends(table)
    table.find({role: own for role, own in names.FLOWS.items() if role != "flow"})
    return np.stack([by_link(own, network) for own in _of_each_class(table, network)])


def _of_each_class(table: Table, network: Network) -> Iterator[Table]:
    """Copies of the table, whose `flow` is each class's column in turn."""
    keys = list(map(names.key, table.header))
    for own in network.classes:
        forms = (names.key(form.format(own.name)) for form in names.CLASS_COLUMNS)
        if (column := next((keys.index(key) for key in forms if key in keys), None)) is None:
            raise table.error(
                f"found the columns {listing(table.header, 30)}, expected one such as "
                f"{quote(f'flow_{own.name}')} with each class's vehicles. Total flows do not show "
                "the gap of several classes."
            )
        yield dataclasses.replace(table, found=table.found | {"flow": column})


def by_link(table: Table, network: Network, partial: bool = False) -> np.ndarray:
    """The table's `flow` in the network's order. With `partial`, a link without a row has none."""
    table.require("flow")
    by_id_alone = "link_id" in table.found and not {"from", "to"} & table.found.keys()
    roles = ["link_id"] if by_id_alone else ["from", "to"]
    table.require(*roles)
    drop_margins(table, *roles)
    select(table, names.PERIODS, tuple(roles))
    values = table.numbers(table.found["flow"])
    values = np.where(np.isnan(values) & partial, 0, values)
    # Solvers leave flows a rounding error below zero.
    if not (good := np.isfinite(values) & (values >= -1e-6)).all():
        raise table.bad_cell(table.found["flow"], int(np.argmin(good)), "a number, zero or more")
    rows = _row_of_each_link(table, network, roles)
    if (missing := np.count_nonzero(rows < 0)) and not partial:
        first = network.describe_link(int(np.argmin(rows)))
        problem = f"found no flow for {counted(int(missing), 'link')}, such as {first}."
        raise FileError(table.file, f"{problem} Is the file cut short? Unused links need a 0.")
    return np.where(rows < 0, 0, np.maximum(values, 0)[rows])


def read_turn_flows(reading: Reading, given: Any, network: Network) -> np.ndarray:
    """One flow for each of the network's turns, and of its classes. Without a row it is zero."""
    roles = names.TURNS | {"flow": names.FLOWS["flow"]}
    source = open_source(given, "turn flow", reading)
    table = grid.read_table(source, reading, grid.by_names(roles, reading))
    table.find(roles)
    turns.prepare(table)
    tables = list(_of_each_class(table, network)) if len(network.classes) > 1 else [table]
    tables[0].require("flow")
    values = np.stack([own.amounts("flow") for own in tables], 1)
    found = np.zeros((len(network.turns), len(tables)))
    for row, fits in enumerate(
        turns.matches(table, network.tails, network.heads, network.link_ids)
    ):
        if len(fits) != 1:
            raise table.error(f"found {len(fits)} turns that fit this row, expected one.", row)
        if (turn := network.turns.between(*fits[0])) >= 0:  # any other is free
            found[turn] += values[row]
    return found.T if len(tables) > 1 else found[:, 0]


def _table(source: Source, reading: Reading) -> Table:
    if isinstance(source, Text):
        source = dataclasses.replace(source, text=_BRACKETED.sub(r"\1 \2", source.text))
        first = source.text[:1000].strip().partition("\n")[0]
        headless = len(first.split()) >= 3 and all(map(numbers.is_number, first.split()))
        ours = first.startswith(tntp.FLOW_HEADER)  # a plain table, whose ids may be any text
        if headless or (source.is_tntp and not ours):
            return tntp.flow_table(source, reading)
    return grid.read_table(source, reading, grid.by_names(names.FLOWS, reading))


def _keys(table: Table, network: Network, roles: list[str]) -> tuple[list[Any], list[Any]]:
    """What identifies each link of the network, and each row of the table."""
    own = {"from": network.tails, "to": network.heads, "link_id": network.link_ids}
    links, rows = [], []
    for role in roles:
        links.append(own[role].tolist())
        ids = read_ids(table, table.found[role], blank=role == "link_id")[0]
        rows.append(Known(links[-1]).respell(ids, table).tolist())
    return list(zip(*links, strict=True)), list(zip(*rows, strict=True))


def _row_of_each_link(table: Table, network: Network, roles: list[str]) -> np.ndarray:
    links, rows = _keys(table, network, roles)
    repeated = {key for key, count in collections.Counter(links).items() if count > 1}
    if repeated.intersection(rows):
        if len(roles) == 1:
            raise table.error("the network's link ids repeat, so its flows need from and to.")
        finer = _keys(table, network, [*roles, "link_id"]) if "link_id" in table.found else None
        if finer and set(finer[0]) >= set(finer[1]):
            links, rows = finer
        else:
            table.note("parallel links were taken to be in the network's order.")
    waiting: dict[Hashable, list[int]] = {}
    for link in reversed(range(len(links))):
        waiting.setdefault(links[link], []).append(link)
    found = np.full(len(links), -1)
    for row, key in enumerate(rows):
        if not waiting.get(key):
            fault = "more often than the network has it" if key in waiting else "not in the network"
            link_name = quote(" → ".join(map(str, key[:2])))
            raise table.error(f"found the link {link_name}, {fault}. Is it this network's?", row)
        found[waiting[key].pop()] = row
    return found
