"""From the arguments of `assign` to a `Model`, with a plain error for whatever is wrong."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.pytree import is_traced, pytree, static
from jaxvi._jax.tracing import snapshot, trace
from jaxvi.numerics.checks import require, require_callable
from jaxvi.traffic.model.costs import Cost
from jaxvi.traffic.model.demand import Elastic, Line, UserClass, as_numbers
from jaxvi.traffic.model.extended import Extended
from jaxvi.traffic.model.labels import as_mask, by_link, is_pandas, link_mask
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.graph import Graph
from jaxvi.traffic.paths.problem import Model, Response
from jaxvi.traffic.tables import by_pair, cells_of, pair_positions


class _Class(NamedTuple):
    trips: Any  # by pair; None for the demand function's value at zero cost
    response: Response | None
    value_of_time: Any
    equivalents: Any
    banned: Any  # by link, and then by turn
    tolls: Any


@pytree
class Scenario:
    """The checked arguments. Making it runs no JAX operation, so an eager call compiles little."""

    cost: Callable[[Array], Array]
    tolls: Any
    classes: tuple[_Class, ...]
    stranded: Any
    preload: Any  # None, like `penalties`, if there are neither preloads nor turns
    penalties: Any
    system: bool = static()
    listed: bool = static()  # whether the user gave a list of classes, and so expects their axis

    @property
    def links(self) -> int:
        """The number of the network's own links. The model counts each listed turn as one more."""
        return self.tolls.shape[-1]

    def class_tolls(self) -> Array:
        """[classes, links], in money."""
        rows = jnp.broadcast_to(_widened(self.tolls), (len(self.classes), self.links))
        own = [0 if own.tolls is None else _widened(own.tolls) for own in self.classes]
        return jnp.stack([row + more for row, more in zip(rows, own, strict=True)])

    def charges(self) -> Array:
        """[classes, links + turns]: the tolls in cost units."""
        tolls, turns = self.class_tolls(), len(self.classes[0].banned) - self.links
        worth = jnp.stack([_widened(own.value_of_time) for own in self.classes])[:, None]
        tolls = jnp.where(jnp.isinf(tolls), tolls, zero_if_infinite(tolls) / worth)
        return jnp.pad(tolls, ((0, 0), (0, turns)))

    def extras(self) -> Array:
        """The same, but infinite where a class is banned."""
        return jnp.where(jnp.stack([own.banned for own in self.classes]), jnp.inf, self.charges())

    def model(self, graph: Graph) -> Model:
        wide, charges, limits = jax.tree.map(_widened, self), self.charges(), []
        for own in wide.classes:
            trips = own.trips
            if trips is None:
                trips = jnp.maximum(own.response.function(jnp.zeros(len(graph.pairs))), 0)
            limits.append(_widened(trips)[graph.pairs] * own.equivalents)
        if self.preload is not None:  # a bad preload is reported as bad demand
            sound = ((wide.preload >= 0) & (wide.preload < np.inf)).all()
            limits = [jnp.where(sound, row, -1) for row in limits]
        # A link has one cost only if its toll is worth the same to all, or closes it to all.
        worth = jnp.stack([own.value_of_time for own in wide.classes])
        alike = (worth == worth[0]).all()
        common = self.tolls.ndim == 1 and all(own.tolls is None for own in self.classes)
        shown = len(worth) == 1 or (alike & common)
        return Model(
            graph,
            self.extended_cost(),
            jnp.where(shown | jnp.isinf(charges).all(0), charges[0], 0),
            jnp.pad(self.extras(), ((0, 0), (0, 1))),
            jnp.stack([own.equivalents for own in wide.classes]),
            jnp.concatenate(limits),
            tuple(own.response for own in self.classes),
            wide.stranded,
            self.system,
        )

    def tolls_apart(self) -> Array:
        """[classes, links]: each class's tolls in cost units, less the first's of the common ones.

        It has no derivative in an input that leaves the classes' costs alike.
        """

        def held(where: Array, value: Array) -> Array:
            return jnp.where(where, lax.stop_gradient(value), value)

        def worth(tolls: Array, value_of_time: Array) -> Array:
            return tolls / held(tolls == 0, value_of_time)

        wide, rows = jax.tree.map(_widened, self), []
        tolls, first = zero_if_infinite(wide.tolls), wide.classes[0].value_of_time
        for kind, own in enumerate(wide.classes):
            if tolls.ndim == 1:
                common = held(own.value_of_time == first, tolls)
                row = worth(common, own.value_of_time) - worth(common, first)
            else:
                row = worth(tolls[kind], own.value_of_time)
            if own.tolls is not None:
                row += worth(zero_if_infinite(own.tolls), own.value_of_time)
            rows.append(row)
        return jnp.stack(rows)

    def link_cost(self) -> Callable[[Array], Array]:
        return jax.tree.map(_widened, self.cost) if isinstance(self.cost, Cost) else self.cost

    def extended_cost(self) -> Callable[[Array], Array]:
        if self.preload is None:
            return self.link_cost()
        return Extended(self.link_cost(), _widened(self.preload), _widened(self.penalties))


def _widened(value: Any) -> Array:
    value = jnp.asarray(value)
    return value.astype(float) if jnp.issubdtype(value.dtype, jnp.floating) else value


def zero_if_infinite(values: Array) -> Array:
    return jnp.where(jnp.isinf(values), 0, values)


def prepare(
    network: Network,
    cost: Any = None,
    tolls: Any = None,
    demand: Any = None,
    objective: str = "user",
    preload: Any = None,
    turn_penalties: Any = None,
) -> tuple[Network, Scenario]:
    """The scenario, and its network: a table of demand may name pairs that `network` lacks.

    The scenario has its own copy of every array that the caller could still change.
    """
    if not isinstance(network, Network):
        raise ValueError(
            f"network must be a Network, but it is a {type(network).__name__}. "
            "Use traffic.read for files."
        )
    if objective not in ("user", "system"):
        raise ValueError(f"objective must be 'user' or 'system', but it is {objective!r}.")
    cost = _cost(network, network.cost if cost is None else cost)
    fixed = _preload_and_penalties(network, preload, turn_penalties)
    classes = listed_classes(network, demand)
    listed, classes = bool(classes), classes or [UserClass(demand)]
    network, demands, stranded = _on_common_pairs(network, [own.demand for own in classes])
    parts = tuple(_class(network, *both) for both in zip(classes, demands, strict=True))
    if is_pandas(tolls) and tolls.ndim == 2:
        tolls = _rows_by_class(tolls, [own.name for own in classes])
    tolls = _tolls(network, tolls, len(classes) if listed else None)
    if network.closed.any():
        tolls = tolls + np.broadcast_to(np.where(network.closed, np.inf, 0), tolls.shape)
    scenario = Scenario(cost, tolls, parts, stranded, *fixed, objective == "system", listed)
    return network, snapshot(scenario)


def class_names(network: Network, demand: Any) -> tuple[str | None, ...]:
    """The name of each class that `demand` lists."""
    return tuple(own.name for own in listed_classes(network, demand))


def listed_classes(network: Network, demand: Any) -> list[UserClass]:
    """The classes that `demand` stands for. It may be a row of trips for each of the network's."""
    rows = len(network.classes), len(network.trips)
    if hasattr(demand, "shape") and not is_pandas(demand) and demand.shape == rows:
        if rows == (len(network.zones),) * 2:
            raise ValueError(
                "demand could be a table of zones, or a row for each class. Give a list of "
                "UserClass, or a DataFrame with the zones as its labels."
            )
        both = zip(network.classes, demand, strict=True)
        return [dataclasses.replace(own, demand=trips) for own, trips in both]
    demand = network.classes if demand is None else demand
    classes = list(demand) if isinstance(demand, list | tuple) else [demand]
    found = [own for own in classes if isinstance(own, UserClass)]
    if 0 < len(found) < len(classes):
        raise ValueError("demand mixes UserClass with other things. Make each entry a UserClass.")
    return found


def _preload_and_penalties(network: Network, preload: Any, penalties: Any) -> tuple[Any, Any]:
    links, turns = len(network.tails), len(network.turns)
    preload = network.preload if preload is None else preload
    if preload is None and penalties is None and not turns:
        return None, None
    preload = np.zeros(links) if preload is None else by_link("preload", preload, network, 0)
    penalties = network.turns.penalties if penalties is None else penalties
    if is_pandas(penalties) and not (penalties.index.nlevels == 1 and _in_order(penalties.index)):
        raise ValueError(
            "turn_penalties go by the rows of network.turns, but its index is in another order. "
            "Sort it, or to go by position, pass its .to_numpy()."
        )
    penalties = as_numbers("turn_penalties", penalties)
    for name, values, count, unit in (
        ("preload", preload, links, "links"),
        ("turn_penalties", penalties, turns, "turns in network.turns"),
    ):
        if values.shape != (count,):
            raise ValueError(
                f"{name} must be one number for each of the {count} {unit}, but has shape "
                f"{values.shape}."
            )
    require("preload", preload, lambda v: (v >= 0) & (v < np.inf), "finite and zero or more")
    require("turn_penalties", penalties, lambda v: v >= 0, "zero or more, or infinite for a ban")
    return preload, penalties


def _in_order(index: Any) -> bool:
    return index.dtype.kind in "iu" and index.is_monotonic_increasing


def _cost(network: Network, cost: Any) -> Callable[[Array], Array]:
    if cost is network.cost and isinstance(cost, Cost):
        return cost
    traced = _traced("cost", cost, len(network.tails), "link")
    return cost if isinstance(cost, Cost) else traced


def _traced(name: str, fn: Any, count: int, unit: str) -> Any:
    require_callable(name, fn)
    try:
        traced = trace(fn, jax.ShapeDtypeStruct((count,), np.float64))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"{name} must be a JAX function: use jax.numpy in it, and jnp.where for an if."
        ) from error
    except TypeError as error:
        raise ValueError(f"{name} fails on a vector with {count} {unit}s: {error}") from error
    result = traced.shape
    if getattr(result, "shape", None) != (count,) or result.dtype.kind != "f":
        raise ValueError(
            f"{name} must give a float for each of the {count} {unit}s, but it gives {result}."
        )
    return traced


def _rows_by_class(tolls: Any, names: list[Any]) -> Any:
    """A DataFrame may name the classes on either side, and in any order."""
    for table in tolls, tolls.T:
        if set(table.index) == set(names):
            return table.loc[names]
    if not _in_order(tolls.index):
        raise ValueError(f"the rows or the columns of tolls must be the classes {names}.")
    return tolls


def _tolls(network: Network, tolls: Any, classes: int | None) -> Any:
    links = len(network.tails)
    tolls = np.zeros(links) if tolls is None else by_link("tolls", tolls, network, 0)
    if tolls.shape not in ((links,), (classes, links)):
        rows = f", or a row of them for each of the {classes} classes" if classes else ""
        raise ValueError(
            f"tolls must be one number for each of the {links} links{rows}, but have shape "
            f"{tolls.shape}."
        )
    require("tolls", tolls, lambda v: v > -np.inf, "numbers, or infinite to close a link")
    return tolls


def _class(network: Network, own: UserClass, demand: Any) -> _Class:
    response, trips = None, demand
    if isinstance(demand, Elastic):
        direct = demand.demand is not None
        name, function = ("demand", demand.demand) if direct else ("disutility", demand.disutility)
        if isinstance(function, Line):
            intercept = _on_own_pairs("intercept", function.intercept, network)
            function = Line(intercept, _on_own_pairs("slope", function.slope, network))
        response = Response(_traced(name, function, len(network.trips), "pair"), direct)
        trips = None if direct else network.trips
        if demand.limit is not None:
            trips = _on_own_pairs("limit", demand.limit, network)
            trips = trips * np.ones(len(network.trips)) if not trips.ndim else trips
    if trips is not None:
        _require_trips(network, trips)
    numbers = (as_numbers("a class's setting", a) for a in (own.value_of_time, own.car_equivalents))
    masks = [
        link_mask("banned", own.banned, network),
        as_mask("banned_turns", own.banned_turns, len(network.turns), "turns"),
    ]
    banned = (jnp if is_traced(masks) else np).concatenate(masks)
    tolls = None if own.tolls is None else _tolls(network, own.tolls, None)
    return _Class(trips, response, *numbers, banned, tolls)  # type: ignore[call-arg]


def _on_own_pairs(name: str, value: Any, network: Network) -> Any:
    """A parameter of elastic demand, whose labels must cover the network's pairs."""
    if (cells := cells_of(name, value, network)) is None:
        return as_numbers(name, value)
    rows, found = pair_positions(network, *cells[1:]), np.full(len(network.trips), np.nan)
    found[rows[rows >= 0]] = cells.values[rows >= 0]
    if (missing := np.isnan(found)).any():
        pair = np.argmax(missing)
        raise ValueError(
            f"{name} has no label for the pair from {network.origins[pair]} to "
            f"{network.destinations[pair]}."
        )
    return found


def _require_trips(network: Network, trips: Any) -> None:
    if trips.shape != network.trips.shape:
        zones = len(network.zones)
        raise ValueError(
            f"demand must be one number for each of the {len(network.trips)} pairs, like "
            f"network.trips, or a {zones} × {zones} table, but it has shape {trips.shape}."
        )
    if not is_traced(trips) and not (good := np.isfinite(t := np.asarray(trips)) & (t >= 0)).all():
        i = np.argmin(good)
        raise ValueError(
            f"demand must be finite and zero or more, but it is {t[i]} from "
            f"{network.origins[i]} to {network.destinations[i]} (pair {i})."
        )


def _on_common_pairs(network: Network, demands: list[Any]) -> tuple[Network, list[Any], Any]:
    """Each demand by pair, on a network with every pair that a table needs; and the trips left."""
    demands = [network.trips if d is None else d for d in demands]
    demands = [d if isinstance(d, Elastic) else by_pair("demand", d, network) for d in demands]
    if len(network.trips) == 1:
        demands = [
            d.reshape(1) if np.shape(d) == () and not isinstance(d, Elastic) else d for d in demands
        ]
    square = (len(network.zones),) * 2
    tables = [d for d in demands if np.shape(d) == square]
    if not tables:
        return network, demands, np.zeros(())
    for table in tables:
        require("demand", table, lambda v: (v >= 0) & (v < np.inf), "finite and zero or more")
    wider = _covering(network, tables)
    unknown = np.ones(square, bool)
    unknown[wider._pairs] = unknown[np.diag_indices(square[0])] = False
    stranded = sum(abs(table * unknown.astype(float)).sum() for table in tables)

    def on_pairs(demand: Any) -> Any:
        if np.shape(demand) == square:
            return demand[wider._pairs]
        if wider is network:
            return demand
        if isinstance(demand, Elastic) or demand.shape != network.trips.shape:
            raise ValueError(
                "one class's table has pairs that the network lacks, while another's demand goes "
                "by the network's pairs. Add the pairs with network.with_demand first."
            )
        return (jnp if is_traced(demand) else np).pad(demand, (0, len(wider.trips) - len(demand)))

    return wider, list(map(on_pairs, demands)), stranded


def _covering(network: Network, tables: list[Any]) -> Network:
    """`network`, with zero trips added for the cells that the tables fill, or may fill."""
    traced = is_traced(tables)
    if traced and "all pairs" in network._cache:
        return network._cache["all pairs"]
    total: Any = np.ones(tables[0].shape) if traced else sum(map(np.asarray, tables))
    total[network._pairs] = total[np.diag_indices(len(total))] = 0
    rows, columns = np.nonzero(total)
    if not len(rows):
        return network
    if not traced:  # raises if any has no route
        network.with_demand(network.zones[rows], network.zones[columns], total[rows, columns])
    wider = network.with_demand(
        np.concatenate([network.origins, network.zones[rows]]),
        np.concatenate([network.destinations, network.zones[columns]]),
        np.concatenate([network.trips, np.zeros(len(rows))]),
    )
    wider._keep_accounts(network)
    if traced:
        network._cache["all pairs"] = wider
    return wider
