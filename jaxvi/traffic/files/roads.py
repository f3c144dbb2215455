"""The roads of a reading: links, nodes and zones, from the tables that lie together."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from jaxvi.traffic.files import (
    conventions,
    crs,
    geometry,
    link_values,
    names,
    numbers,
    plausible,
    tntp,
)
from jaxvi.traffic.files.errors import FileError, column_option, quote
from jaxvi.traffic.files.ids import Known, to_id
from jaxvi.traffic.files.inputs import Inputs
from jaxvi.traffic.files.links import Links, from_table, open_links, settle_spellings
from jaxvi.traffic.files.nodes import Nodes, open_nodes, read_nodes
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.files.sources import Text
from jaxvi.traffic.files.table import Table
from jaxvi.traffic.files.uses import Uses
from jaxvi.traffic.files.zones import Zones, find_zones


@dataclasses.dataclass
class Roads:
    links: Links
    nodes: Nodes
    uses: Uses
    documents: list[tntp.Document]
    crs: str | None
    zones: Zones = dataclasses.field(default_factory=dict)


def read_roads(inputs: Inputs, reading: Reading, class_uses: list[tuple[str, bool]]) -> Roads:
    """`class_uses` holds each class's use, and whether the user stated it; or nothing."""
    if isinstance(inputs.links, Text) and inputs.links.is_tntp:
        roads = _from_tntp(inputs, tntp.Document(inputs.links, reading), reading)
    else:
        roads = _from_tables(inputs, reading, class_uses)
    plausible.check_delay(roads.links)
    roads.zones = find_zones(
        roads.links, roads.nodes, inputs.table("zones", names.ZONES, reading.zones)
    )
    return roads


def _from_tntp(inputs: Inputs, document: tntp.Document, reading: Reading) -> Roads:
    links, nodes, table = tntp.read_links(document), None, None
    try:
        if source := inputs.named(reading.nodes, "nodes"):
            nodes = read_nodes(table := open_nodes(source, reading), links)
    except FileError as error:
        if reading.nodes is not None:
            raise
        reading.notes.append(f"went on without coordinates, because of {error}")
    if nodes is None:
        settle_spellings(links, Known(()))
        nodes, table = Nodes(), None
    system = reading.crs or crs.stated(table, "point")
    system = crs.checked(system, *_ends(links, nodes), table or links.table)
    return Roads(links, nodes, Uses(None, None, False), [document], system)


def _from_tables(inputs: Inputs, reading: Reading, class_uses: list[tuple[str, bool]]) -> Roads:
    table = open_links(inputs.links, reading)
    source = inputs.named(reading.nodes, "nodes")
    node_table = open_nodes(source, reading) if source else None
    convention = conventions.recognise(table.header, node_table.header if node_table else [])
    if convention.tool not in ("", "GMNS"):
        table.note(f"was read by the conventions of {convention.tool}.")
    config = inputs.table("config", names.CONFIG)
    if config is not None and len(config) > 1:  # a row of units may come first
        config.keep(np.array([np.argmax([_filled(config, row) for row in range(len(config))])]))
    link_values.settle_lanes(table, convention)
    groups = inputs.table("use groups", names.USE_GROUPS) if "allowed_uses" in table.found else None
    uses = Uses(groups, inputs.table("use definitions", names.USE_DEFINITIONS), convention.letters)

    def permitted(own: Table) -> np.ndarray:
        is_open = uses.permits_each(own, class_uses).sum(0) > 0
        uses.report(own, is_open, chosen=bool(reading.use or class_uses))
        return is_open

    shapes = inputs.table("geometry", names.GEOMETRY) if "geometry_id" in table.found else None
    stated = link_values.stated_units(table, config, convention)
    of_links = crs.stated(table, "geometry") or crs.stated(shapes, "geometry")
    of_nodes = crs.stated(node_table, "point")
    # The option corrects the links' system. Nodes that state another than the links keep theirs.
    of_nodes = of_nodes if of_links and of_nodes != of_links else reading.crs or of_nodes
    table.crs = reading.crs or of_links or of_nodes or _configured_crs(config)
    links = from_table(table, stated, permitted, shapes)
    if node_table is None:
        settle_spellings(links, Known(()))
    nodes = read_nodes(node_table, links) if node_table else Nodes()
    system = _in_one_system(links, nodes, table.crs, of_nodes)
    system = crs.checked(system, *(ends := _ends(links, nodes)), table)
    plausible.check_units(links, *ends, system)
    plausible.check_kinds(links)
    plausible.check_period(table, inputs.table("settings", names.SETTINGS))
    return Roads(links, nodes, uses, [], system)


def _ends(links: Links, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of each link's tail and head, NaN where unknown."""
    starts, ends = (
        np.array([nodes.coordinates.get(node, (np.nan, np.nan)) for node in side.tolist()])
        for side in (links.tails, links.heads)
    )
    return starts, ends


def _in_one_system(
    links: Links, nodes: Nodes, system: str | None, of_nodes: str | None
) -> str | None:
    """Bring the nodes and the links' shapes together, and give the system that they are then in."""
    shaped = _ends_of_shapes(links) if "geometry" in links.attributes else {}
    if not (shaped and nodes.coordinates):
        system = (of_nodes or system) if nodes.coordinates else system
        nodes.coordinates = nodes.coordinates or shaped
        return system
    if system and of_nodes and of_nodes != system:
        places = crs.converted(np.array(list(nodes.coordinates.values())), of_nodes, nodes.file)
        nodes.coordinates = dict(zip(nodes.coordinates, map(tuple, places.tolist()), strict=True))
        shapes = list(map(geometry.parts, links.attributes["geometry"]))
        lines = [line for parts in shapes for line in parts]
        points = crs.converted(np.concatenate(lines), system, links.table.file)
        moved = iter(np.split(points, np.cumsum(list(map(len, lines)))))
        texts = [geometry.as_text([next(moved) for _ in own]) if own else "" for own in shapes]
        links.attributes["geometry"] = np.array(texts, object)
        links.table.note(
            f"is in the coordinate system {quote(system)}, and the nodes in {quote(of_nodes)}. "
            "Both were converted to longitude and latitude."
        )
        system, shaped = crs.DEGREES, _ends_of_shapes(links)
    both = np.array([(shaped[n], nodes.coordinates[n]) for n in shaped if n in nodes.coordinates])
    size = np.hypot(*np.ptp(list(shaped.values()), axis=0))
    if len(both) and np.median(np.hypot(*(both[:, 0] - both[:, 1]).T)) > 2 * size > 0:
        links.table.reading.warn(
            nodes.file,
            "its coordinates lie far from the links' shapes, whose ends were taken instead. Are "
            "they in another coordinate system, or are x and y swapped? Correct them, or confirm "
            f"with {column_option('x', None)} and {column_option('y', None)}.",
        )
        nodes.coordinates = shaped
    return system


def _filled(config: Table, row: int) -> int:
    cells = config.row(row)
    return sum(cells[column].lower() not in numbers.BLANKS for column in config.found.values())


def _configured_crs(config: Table | None) -> str | None:
    text = config.row(0)[config.found["crs"]] if config and "crs" in config.found else ""
    if numbers.is_number(text) and isinstance(code := to_id(text, "., '"), int):
        return f"EPSG:{code}"
    return None if text.lower() in numbers.BLANKS else text


def _ends_of_shapes(links: Links) -> dict[Hashable, tuple[float, float]]:
    """Without a node table, nodes lie where their links' shapes end."""
    table = links.table
    places: dict[Hashable, tuple[float, float]] = {}
    backward = np.zeros(len(table), bool) if table.back is None else table.back
    if "dir_flag" in table.found:
        backward = backward ^ [
            text.startswith("-") for text in table.texts(table.found["dir_flag"])
        ]
    shapes = map(geometry.points, links.attributes["geometry"])
    for tail, head, line, back in zip(
        links.tails.tolist(), links.heads.tolist(), shapes, backward, strict=True
    ):
        if len(line) > 1:
            first, last = line[[-1, 0] if back else [0, -1]].tolist()
            places.setdefault(tail, tuple(first))
            places.setdefault(head, tuple(last))
    return places
