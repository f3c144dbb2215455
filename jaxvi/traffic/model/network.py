"""A road network under the user's own ids: links, zones, trips and a cost function."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxvi._jax.pytree import is_traced
from jaxvi.numerics.checks import require, require_callable
from jaxvi.traffic.model import edits, labels
from jaxvi.traffic.model.costs import BPR
from jaxvi.traffic.model.demand import UserClass
from jaxvi.traffic.model.topology import Topology
from jaxvi.traffic.model.turns import Turns

__all__ = ["Network", "UnroutableDemand"]

_LISTED = 10  # pairs or ids that a message names


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class UnroutableDemand(ValueError):
    """Trips with no route, or with an unknown zone. `pairs` holds (origin, destination, trips)."""

    def __init__(self, message: str, pairs: Sequence[tuple[Any, Any, float]] = ()) -> None:
        super().__init__(message)
        self.pairs = list(pairs)

    @classmethod
    def listing(
        cls, pairs: list[tuple[Any, Any, float]], zones: Container[Any], advice: str
    ) -> Self:
        """The error for these pairs, with the first few in its message."""

        def line(origin: Any, destination: Any, trips: float) -> str:
            unknown = [zone for zone in (origin, destination) if zone not in zones]
            reason = f"unknown zone {unknown[0]!r}" if unknown else "no route"
            return f"\n  {origin} → {destination}: {trips:g} trips, {reason}"

        lines = "".join(line(*pair) for pair in pairs[:_LISTED])
        more = f"\n  and {len(pairs) - _LISTED} more" if len(pairs) > _LISTED else ""
        total = sum(pair[2] for pair in pairs)
        heading = f"{total:g} trips in {counted(len(pairs), 'pair')} cannot be routed:"
        return cls(f"{heading}{lines}{more}\n{advice}", pairs)


@jax.tree_util.register_static
class Network:
    """Directed links and the trips that are to use them.

    Ids are numbers, text or anything else hashable. Links may be parallel, cost nothing or form
    cycles. A network does not change once built; `assign` takes other costs, tolls and demand.

    >>> from jaxvi.traffic import Affine
    >>> cost = Affine(constant=[10, 15], slope=[2, 1])
    >>> Network(["a", "a"], ["b", "b"], cost, origins=["a"], destinations=["b"], trips=[10])
    Network(2 links, 2 nodes, 2 zones, 1 pair, 10 trips)

    Args:
        tails, heads: the node where each link starts and ends. Results keep this order.
        cost: a JAX function from all link flows to all link costs, such as `BPR`.
        origins, destinations, trips: the demand, by zone id. Repeated pairs add up. A pair with
            no trips still gets a cost in the result, so leave out the zeros of a full table.
        zones: the ids of the nodes that are zones, or a mapping from each zone's id to a list of
            its nodes; a trip takes the best of them. By default the nodes that the demand names.
        no_through: nodes that start and end trips, but carry none through.
        turns: a `Turns`, with penalties and bans.
        preload: a fixed flow on each link, such as buses, for `assign` to use by default.
        link_ids: an id for each link, for tables and messages. By default 1, 2, …
        coordinates: a mapping from node ids to (x, y).
        crs: the name of the coordinates' reference system, such as "EPSG:4326".
        attributes: more columns with a value for each link, such as length, toll or link_type.
        units: the names of the units of "length", "time" and "speed", where they are known. They
            serve only to report speeds and totals.
        notes: remarks for the user, such as defaults that a reader chose.
        drop_unroutable: leave out trips that have no route or name an unknown zone, and list
            them in `dropped`, rather than raise `UnroutableDemand`.

    Attributes:
        tails, heads, link_ids, cost, attributes, notes, no_through, preload, crs, units: as given.
        closed: a mask of the links that `with_link_closed` has closed.
        turns: a `Turns`, which is empty if none was given.
        classes: the `UserClass` entries of `with_classes`, or an empty tuple.
        nodes, zones: arrays of ids.
        zone_nodes: a mapping from each zone's id to a list of its nodes.
        coordinates: a row (x, y) for each of `nodes`, NaN where unknown; or None.
        origins, destinations, trips: one entry for each pair, in order of first appearance.
        intrazonal: the total of trips that start and end in one zone. They use no link.
        dropped: the (origin, destination, trips) that `drop_unroutable` left out.
    """

    intrazonal: float
    dropped: list[Any]
    _within: np.ndarray

    def __init__(
        self,
        tails: Iterable[Hashable],
        heads: Iterable[Hashable],
        cost: Callable[[Array], Array],
        origins: Iterable[Hashable],
        destinations: Iterable[Hashable],
        trips: Any,
        *,
        zones: Iterable[Hashable] | Mapping[Any, Iterable[Hashable]] | None = None,
        no_through: Iterable[Hashable] = (),
        turns: Turns | None = None,
        preload: Any = None,
        link_ids: Iterable[Hashable] | None = None,
        coordinates: Mapping[Any, Sequence[float]] | None = None,
        crs: str | None = None,
        attributes: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        notes: Iterable[str] = (),
        drop_unroutable: bool = False,
    ) -> None:
        labels.require_aligned(**{**(attributes or {}), "tails": tails, "heads": heads})
        labels.require_aligned(origins=origins, destinations=destinations, trips=trips)
        self.tails, self.heads = _ids("tails", tails), _ids("heads", heads)
        count = len(self.tails)
        if not count:
            raise ValueError("a network needs at least one link, but tails is empty.")
        self.link_ids = np.arange(1, count + 1) if link_ids is None else _ids("link_ids", link_ids)
        self.attributes = {name: np.array(column) for name, column in (attributes or {}).items()}
        _require_length(count, "link", heads=self.heads, link_ids=self.link_ids, **self.attributes)
        self.cost, self.notes, self.crs = cost, tuple(notes), crs
        self.units = dict(units or {})
        self.closed = np.zeros(count, bool)
        if labels.is_pandas(preload) and not preload.index.equals(getattr(tails, "index", None)):
            preload = labels.by_link("preload", preload, self, 0)
        self.preload = None if preload is None else _preload(preload, count)
        self.classes: tuple[UserClass, ...] = ()
        self.no_through = _ids("no_through", no_through)

        demand = _ids("origins", origins), _ids("destinations", destinations), _trips(trips)
        _require_length(len(demand[0]), "origin", destinations=demand[1], trips=demand[2])
        self._build_topology(zones, [*demand[0].tolist(), *demand[1].tolist()])
        self.coordinates = None
        if coordinates:
            rows = [coordinates.get(node, (np.nan, np.nan)) for node in self.nodes.tolist()]
            self.coordinates = np.array(rows, float).reshape(len(rows), 2)
        self._free_costs: np.ndarray = self._costs_at_zero_flow()
        self._set_turns(turns)
        self._set_demand(*demand, drop_unroutable)

    def with_demand(
        self, origins: Any, destinations: Any, trips: Any, *, drop_unroutable: bool = False
    ) -> "Network":
        """The same roads and zones with other pairs and trips, all of one class."""
        labels.require_aligned(origins=origins, destinations=destinations, trips=trips)
        demand = _ids("origins", origins), _ids("destinations", destinations), _trips(trips)
        _require_length(len(demand[0]), "origin", destinations=demand[1], trips=demand[2])
        other = copy.copy(self)
        other.classes = ()
        other._set_demand(*demand, drop_unroutable)
        return other

    def with_turns(self, turns: Turns | None, *, drop_unroutable: bool = False) -> "Network":
        """The same network with this table of turns in place of its own."""
        other = copy.copy(self)
        other._set_turns(turns)
        other._set_demand(self.origins, self.destinations, self.trips, drop_unroutable)
        other._keep_accounts(self)
        if self.classes and len(other.trips) != len(self.trips):
            raise ValueError(
                "the banned turns cut off pairs that the network's classes have demand for. "
                "Add the turns first, and then the classes."
            )
        return other

    def with_classes(self, classes: Iterable[UserClass]) -> "Network":
        """The same network with these classes as the demand that `assign` uses by default."""
        other = copy.copy(self)
        other.classes = tuple(classes)
        if not all(isinstance(own, UserClass) for own in other.classes):
            raise ValueError("classes must be a list of UserClass.")
        other._cache = {}
        return other

    def with_link_closed(self, link: Any, *, drop_unroutable: bool = False) -> "Network":
        """The same network with a link closed. It keeps its place, and has no flow.

        >>> from jaxvi.problems.networks import braess
        >>> braess().with_link_closed(4).closed
        array([False, False, False,  True, False])

        Args:
            link: an id, which stands for both ways of a two-way road; a tuple of the nodes where
                it starts and ends; or a list of these.
            drop_unroutable: as for a new network, for the trips that this cuts off.
        """
        other = copy.copy(self)
        other.closed = self.closed.copy()
        other.closed[edits.find(self, link)] = True
        return other._with_trips_of(self, self.classes, drop_unroutable)

    def with_link_changed(
        self, link: Any, /, *, drop_unroutable: bool = False, **values: Any
    ) -> "Network":
        """The same network with other values on a link, as in `with_link_changed(7, capacity=900)`.

        Args:
            link, drop_unroutable: as for `with_link_closed`.
            values: numbers of the cost function, `preload`, or any of the `attributes`. A `toll`
                may be a mapping from the names of classes to what each pays.
        """
        if not values:
            raise ValueError("name a value to change, as in capacity=900.")
        columns = edits.Columns.of(self, np.arange(len(self.tails)))
        columns.set(edits.find(self, link), values)
        return self._rebuilt(columns, [], drop_unroutable)

    def with_link_added(
        self,
        link_id: Hashable,
        tail: Hashable,
        head: Hashable,
        *,
        two_way: bool = False,
        like: Any = None,
        **values: Any,
    ) -> "Network":
        """The same network with one more link, after the others. Either node may be new.

        Args:
            two_way: add the way back too, with the same id and values.
            like: a link to copy the values, tolls and bans from, other than its shape and preload.
            values: as for `with_link_changed`. Without `like`, give those that the cost function
                needs, such as `free_flow_time` and `capacity`. The link then has no toll, is open
                to all classes, and has the commonest values of the rest, such as `b` and `power`.
        """
        if (labels.id_text(link_id),) in labels.places(self.link_ids.tolist()):
            raise ValueError(f"the network already has a link {link_id!r}. Choose another id.")
        spelled = {labels.id_text(node): node for node in self.nodes.tolist()}
        tail, head = (spelled.get(labels.id_text(node), node) for node in (tail, head))
        added = [(link_id, tail, head), (link_id, head, tail)][: 1 + bool(two_way)]
        model, count = 0 if like is None else edits.find(self, like)[0], len(self.tails)
        columns = edits.Columns.of(self, np.append(np.arange(count), [model] * len(added)))
        rows = count + np.arange(len(added))
        if like is None:
            columns.clear(rows, values)
        shape = {"geometry": ""} if "geometry" in self.attributes else {}
        columns.set(rows, {"preload": 0} | shape | values)
        return self._rebuilt(columns, added, False)

    def _rebuilt(self, columns: edits.Columns, added: list[Any], drop: bool) -> "Network":
        ids, tails, heads = (
            _ids("ids", [*own.tolist(), *(link[i] for link in added)])
            for i, own in enumerate((self.link_ids, self.tails, self.heads))
        )
        places = () if self.coordinates is None else self.coordinates
        other = Network(
            tails,
            heads,
            origins=[],
            destinations=[],
            trips=[],
            zones=self.zone_nodes,
            link_ids=ids,
            coordinates=dict(zip(self.nodes.tolist(), places, strict=False)),
            **{own: getattr(self, own) for own in ("no_through", "turns", "crs", "units", "notes")},
            **columns.arguments(heads),
        )
        other.closed = np.pad(self.closed, (0, len(added)))
        return other._with_trips_of(self, columns.classes(), drop)

    def _with_trips_of(self, old: "Network", classes: Iterable[UserClass], drop: bool) -> "Network":
        """Finish an edited copy of `old`, some of whose pairs may have lost their routes."""
        self._set_turns(self.turns)
        self._set_demand(old.origins, old.destinations, old.trips, drop)
        self._keep_accounts(old)
        self.classes = tuple(classes)
        if self.classes and len(self.trips) < len(old.trips):
            keys = (own._pairs[0] * np.int64(len(old.zones)) + own._pairs[1] for own in (old, self))
            kept = np.isin(next(keys), next(keys))
            self.classes = tuple(
                dataclasses.replace(own, demand=own.demand[kept])
                if isinstance(own.demand, np.ndarray | Array) and own.demand.shape == kept.shape
                else own
                for own in self.classes
            )
        return self

    def _keep_accounts(self, old: "Network") -> None:
        """Carry over the trips that `old` had set aside."""
        self.intrazonal, self._within = old.intrazonal, old._within
        self.dropped = old.dropped + self.dropped

    def describe_link(self, position: int) -> str:
        """How messages name the link at this position."""
        return f"link {self.link_ids[position]} ({self.tails[position]} → {self.heads[position]})"

    def _lengths(self) -> np.ndarray | None:
        """Each link's length, NaN where it is unknown; None if all are."""
        lengths = self.attributes.get("length", getattr(self.cost, "length", 0.0))
        lengths = np.broadcast_to(np.asarray(lengths, float), self.tails.shape)
        return lengths if (lengths > 0).any() else None

    def __repr__(self) -> str:
        parts = {"link": self.tails, "node": self.nodes, "zone": self.zones, "pair": self.trips}
        sizes = (counted(len(own), noun).replace(",", "") for noun, own in parts.items())
        return f"Network({', '.join(sizes)}, {self.trips.sum():.10g} trips)"

    def _build_topology(self, zones: Any, named: list[Hashable]) -> None:
        linked = dict.fromkeys([*self.tails.tolist(), *self.heads.tolist()])
        if zones is None:
            zones = _ordered(zone for zone in dict.fromkeys(named) if zone in linked)
        if isinstance(zones, Mapping):
            self.zone_nodes = {zone: _ids("zones", own).tolist() for zone, own in zones.items()}
        else:
            self.zone_nodes = {zone: [zone] for zone in _ids("zones", zones).tolist()}
        owner: dict[Hashable, Hashable] = {}
        for zone, own in self.zone_nodes.items():
            for node in own:
                if owner.setdefault(node, zone) != zone:
                    raise ValueError(
                        f"node {node!r} belongs to zones {owner[node]!r} and {zone!r}. "
                        "Give each node to one zone at most."
                    )
        self.zones = _ids("zones", list(self.zone_nodes))
        self.nodes = _ids("nodes", _ordered(linked | owner))
        number = functools.partial(_positions, {n: i for i, n in enumerate(self.nodes.tolist())})
        closed = number(self.no_through.tolist())
        if len(closed) and closed.max() < 0:
            raise ValueError(
                f"no_through names no node of the network: it starts with {self.no_through[0]!r}."
            )
        self._topology: Topology = Topology(
            len(self.nodes),
            number(self.tails.tolist()),
            number(self.heads.tolist()),
            [number(own) for own in self.zone_nodes.values()],
            closed[closed >= 0],
        )

    def _set_turns(self, turns: Turns | None) -> None:
        self.turns = turns = Turns() if turns is None else turns
        if not isinstance(turns, Turns):
            raise ValueError(
                "turns must be a Turns(from_links, to_links, penalties), but it is a "
                f"{type(turns).__name__}."
            )
        count = len(self.tails)
        for name in ("from_links", "to_links"):
            require(name, getattr(turns, name), lambda v: v < count, f"positions below {count}")
        if (apart := self.heads[turns.from_links] != self.tails[turns.to_links]).any():
            i = int(np.argmax(apart))
            raise ValueError(
                f"turn {i} leads from {self.describe_link(turns.from_links[i])} into "
                f"{self.describe_link(turns.to_links[i])}, but these do not meet. "
                "Turns name links by their positions from 0, not by their ids."
            )
        self._topology = self._topology.with_turns(turns)
        self._free_costs = np.where(self.closed, np.inf, self._free_costs[:count])
        self._free_costs = np.concatenate([self._free_costs, turns.penalties])

    def _costs_at_zero_flow(self) -> np.ndarray:
        require_callable("cost", self.cost)
        count = len(self.tails)
        if type(self.cost) is BPR and not is_traced(self.cost):
            with contextlib.suppress(ValueError):  # any fault gets its message below
                if ((costs := self.cost._on_empty_links(count)) >= 0).all():
                    return costs
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            try:
                costs = np.asarray(jax.jit(lambda flows: self.cost(flows))(np.zeros(count)))
            except jax.errors.TracerArrayConversionError as error:
                raise ValueError(
                    "a network's cost must be a JAX function of known numbers. Use jax.numpy in "
                    "it, and give a cost that depends on traced values to assign(cost=...)."
                ) from error
            except TypeError as error:
                raise ValueError(f"cost fails on the flows of {count} links: {error}") from error
        if costs.shape != (count,):
            raise ValueError(f"cost must give {count} link costs, but gave shape {costs.shape}.")
        if not (costs >= 0).all():
            link = int(np.argmin(costs >= 0))
            raise ValueError(
                f"{self.describe_link(link)} costs {costs[link]} at zero flow. "
                "Costs must be zero or more; infinity closes a link."
            )
        return costs

    def _set_demand(self, origins: Any, destinations: Any, trips: Any, drop: bool) -> None:
        if not (good := (trips >= 0) & (trips < np.inf)).all():
            i = np.argmin(good)
            raise ValueError(
                f"trips must be finite and zero or more, but there are {trips[i]} from "
                f"{origins[i]} to {destinations[i]} (entry {i})."
            )
        number = {zone: i for i, zone in enumerate(self.zones.tolist())}
        start, end = (_positions(number, ids.tolist()) for ids in (origins, destinations))
        known = (start >= 0) & (end >= 0)
        within = known & (start == end)
        usable = known & ~within
        usable[usable] = self._topology.connects(start[usable], end[usable], self._free_costs)
        lost = ~usable & ~within & (trips > 0)
        self.intrazonal = float(trips[within].sum())
        # A row for each class, so that a matrix can be written whole.
        self._within = np.bincount(start[within], trips[within], len(number))[None].astype(float)
        self.dropped = list(
            zip(*(a[lost].tolist() for a in (origins, destinations, trips)), strict=True)
        )
        if self.dropped and not drop:
            bans = "banned turns, " if np.isinf(self.turns.penalties).any() else ""
            raise UnroutableDemand.listing(
                self.dropped,
                number,
                f"Check the zone ids, {bans}one-way and closed links, or leave them out with "
                "drop_unroutable.",
            )

        keys = start[usable].astype(np.int64) * len(number) + end[usable]
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first)
        self.trips = np.bincount(inverse, trips[usable], len(first))[order].astype(float)
        self._pairs = start[usable][first[order]], end[usable][first[order]]
        self.origins, self.destinations = (self.zones[side] for side in self._pairs)
        self._cache: dict[Hashable, Any] = {}  # what solvers derive from the network


def _ids(name: str, values: Iterable[Hashable]) -> np.ndarray:
    """A vector of ids, each of the type that it was given."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"{name} must be a list of ids, but it is {values!r}.")
    if hasattr(values, "__array__"):
        ids = np.array(values)
    else:
        items = [v.item() if isinstance(v, np.generic) else v for v in values]
        plain = set(map(type, items)) in ({int}, {float}, {str})
        ids = np.array(items) if plain else np.fromiter(items, object, len(items))
        if ids.dtype.kind == "f" and not isinstance(items[0], float):  # beyond 64 bits
            ids = np.fromiter(items, object, len(items))
    if ids.ndim != 1:
        raise ValueError(f"{name} must be a list of ids, but it has shape {ids.shape}.")
    missing = ids != ids
    if ids.dtype == object:
        missing |= np.fromiter((i is None for i in ids), bool, len(ids))
    if missing.any():
        raise ValueError(f"{name} has no id at index {np.argmax(missing)}. Fill it in.")
    return ids


def _trips(values: Any) -> np.ndarray:
    try:
        return np.array(values, float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"trips must be known numbers ({error}). Traced demand goes to assign(demand=...)."
        ) from error


def _preload(values: Any, links: int) -> np.ndarray:
    try:
        preload = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"preload must be known numbers ({error}). A traced one goes to assign(preload=...)."
        ) from error
    _require_length(links, "link", preload=preload)
    require("preload", preload, lambda v: (v >= 0) & (v < np.inf), "finite and zero or more")
    return preload


def _ordered(ids: Iterable[Any]) -> list[Any]:
    """Sorted if the ids can be compared, and otherwise as they came."""
    ids = list(ids)
    try:
        return sorted(ids)
    except TypeError:
        return ids


def _positions(number: Mapping[Hashable, int], ids: list[Hashable]) -> np.ndarray:
    return np.fromiter((number.get(i, -1) for i in ids), np.int32, len(ids))


def _require_length(count: int, unit: str, /, **columns: np.ndarray) -> None:
    for name, column in columns.items():
        if column.shape != (count,):
            raise ValueError(
                f"{name} must have one entry for each {unit} ({count}), but has shape "
                f"{column.shape}."
            )
