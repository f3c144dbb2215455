"""Putting the roads and trips of one reading together as a `Network`."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxvi.traffic.files import classes, flows, link_costs, names, through, tntp, trips, turns
from jaxvi.traffic.files.classes import Classes
from jaxvi.traffic.files.demand import Demand
from jaxvi.traffic.files.errors import counted, listing, option
from jaxvi.traffic.files.ids import Known
from jaxvi.traffic.files.inputs import Inputs
from jaxvi.traffic.files.links import find_ends
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.files.roads import Roads, read_roads
from jaxvi.traffic.model.network import Network, UnroutableDemand


def assemble(network: Any, given_trips: Any, reading: Reading) -> Network:
    """`read`, for a caller that wants the warnings as text, and the files that were opened."""
    inputs = Inputs(network, reading)
    kinds = classes.open_classes(inputs, reading, given_trips is not None)
    roads = read_roads(inputs, reading, kinds.uses if kinds else [])
    demands, zones = _demands(inputs, given_trips, roads, kinds)
    built = _network(roads, demands, zones, tolls_by_class=bool(kinds and kinds.pay_tolls))
    built, banned_turns = _with_turns(built, inputs, roads, kinds, demands)
    built.preload = _preload(built, inputs, roads)
    if kinds:
        built = classes.with_classes(built, kinds, demands, roads, banned_turns)
    else:
        roads.uses.doubt_sizes([reading.use] if reading.use else list(demands[0].modes))
    trips.note_demand(built, demands)
    roads.links.table.note_unused(" in the costs")
    inputs.note_unused(roads.links.is_gmns)
    if absent := reading.where.keys() - reading.selected:
        raise ValueError(f"where names the column {listing(absent)}, which no table has.")
    built.notes = (*reading.remarks(), *built.notes)
    return built


def _demands(
    inputs: Inputs, given: Any, roads: Roads, kinds: Classes | None
) -> tuple[list[Demand], Any]:
    """The trips of each class, and the zones."""
    links, centroids = roads.links, trips.in_order(roads.nodes.centroids)
    listed: Any = roads.zones or links.zones
    known = Known(listed or centroids, complete=True) if listed or centroids else links.nodes
    if kinds:
        demands = classes.read_demands(kinds, inputs, given, known, roads)
    else:
        source = given if trips.is_matrix(given) else inputs.trips(given)
        demands = [trips.read_trips(source, known, roads.documents, links.table.reading)]
    named = trips.named_zones(demands, known if listed else links.nodes)
    trips.check_zone_counts(roads.documents, named, serial=links.zones is not None)
    return demands, listed or _zones_by_node(roads, named, demands[0])


def _network(roads: Roads, demands: list[Demand], zones: Any, tolls_by_class: bool) -> Network:
    links, nodes, reading = roads.links, roads.nodes, roads.links.table.reading
    toll_factor = 0.0 if tolls_by_class else _factor("toll", reading, roads.documents)
    cost = link_costs.build(
        reading.cost, links, toll_factor, _factor("distance", reading, roads.documents)
    )
    sides = zip(*((own.origins, own.destinations, own.trips) for own in demands), strict=True)
    origins, destinations, amounts = map(np.concatenate, sides)

    def build(no_through: list[Hashable]) -> Network:
        try:
            return Network(
                links.tails,
                links.heads,
                cost,
                origins,
                destinations,
                amounts,
                zones=zones,
                no_through=no_through,
                link_ids=links.ids,
                coordinates=nodes.coordinates,
                crs=roads.crs,
                attributes=links.attributes,
                units={quantity: unit.name for quantity, unit in links.units.items()},
                drop_unroutable=reading.drop_unroutable,
            )
        except UnroutableDemand as error:
            raise trips.located(error, demands, _why_cut_off(roads, error)) from None

    owned = [node for own in roads.zones.values() for node in own] if roads.zones else zones
    closed = through.stated(reading.no_through, links, nodes, owned)
    built = build(closed or [])
    if closed is None and (
        closed := through.decide(built, links, nodes, bool(roads.zones or links.zones))
    ):
        return build(closed)
    return built


def _with_turns(
    network: Network, inputs: Inputs, roads: Roads, kinds: Classes | None, demands: list[Demand]
) -> tuple[Network, np.ndarray]:
    """The network with its turns, and those that are banned to each class."""
    reading = roads.links.table.reading
    table = inputs.table("turns", names.TURNS, reading.turns)
    if table is None:
        return network, np.zeros((len(demands), 0), bool)
    turns.prepare(table)
    permitted = roads.uses.permits_each(table, kinds.uses if kinds else [])
    found, banned = turns.read_turns(table, roads.links, permitted)
    try:
        return network.with_turns(found, drop_unroutable=reading.drop_unroutable), banned
    except UnroutableDemand as error:
        cause = f"They have a route without the bans of {table.file}: {option('turns', False)}."
        raise trips.located(error, demands, cause) from None


def _preload(network: Network, inputs: Inputs, roads: Roads) -> np.ndarray | None:
    """From a table of its own, or else from the links' column."""
    links, given = roads.links.table, roads.links.table.reading.preload
    table = inputs.table("preload", names.PRELOAD, given)
    if table is not None:
        find_ends(table)
        values = flows.by_link(table, network, partial=True)
        table.note_unused()
    elif "preload" in links.found and given is not False:
        values = np.nan_to_num(links.amounts("preload", blank=True))
    else:
        values = None
    if table is not None or values is None:
        links.found.pop("preload", None)
    if values is not None:
        (table or links).note(f"gave a preload to {counted(np.count_nonzero(values), 'link')}.")
    return values if values is not None and values.any() else None


def _zones_by_node(roads: Roads, named: list[Hashable], demand: Demand) -> list[Hashable]:
    """Where no table lists zones, they are the centroids and the nodes that the trips name."""
    marked = set(roads.nodes.centroids)
    if others := [zone for zone in named if marked and zone not in marked]:
        found = f"names {counted(len(others), 'node')} that the node table marks as no centroid"
        demand.table.note(f"{found}: {listing(others, 5)}. They are zones too.")
    elif not marked and roads.nodes.file and roads.links.is_gmns:
        demand.table.note(
            "its zones were taken for the nodes with their ids, as no node has a zone."
        )
    return trips.in_order(marked.union(named))


def _why_cut_off(roads: Roads, error: UnroutableDemand) -> str:
    named = {zone for pair in error.pairs for zone in pair[:2]}
    strange = named - roads.zones.keys() if roads.zones else set()
    if strange and all(roads.links.nodes.get(zone) is not None for zone in strange):
        return f"Those zones are ids of nodes. If every zone is, use {option('zones', False)}."
    if not roads.links.is_open.all():
        return f"Links for other uses are closed; {option('use', 'all')} opens them."
    return ""


def _factor(name: str, reading: Reading, documents: list[tntp.Document]) -> float | None:
    if (given := getattr(reading, f"{name}_factor")) is not None:
        return float(given)
    tag = f"{name.upper()} FACTOR"
    stated = [value for document in documents if (value := document.number(tag)) is not None]
    if len(set(stated)) > 1:
        choice = option(f"{name}_factor", stated[0])
        problem = f"but {documents[0].file} has {stated[0]:g}. Choose as in {choice}."
        raise documents[-1].error(tag, problem)
    return stated[0] if stated else None
