"""The columns of a network after one of its links is changed or added."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxvi.traffic.model.costs import Cost, Polynomial
from jaxvi.traffic.model.demand import UserClass
from jaxvi.traffic.model.labels import by_link, id_text, link_mask, places

if TYPE_CHECKING:
    from jaxvi.traffic.model.network import Network

# Columns from which a reader worked out a number of the cost, and that number.
_SOURCES = {"lanes": "capacity", "speed": "free_flow_time"}
_NOT_BY_LINK = "links", "others", "weights", "junctions"


def find(network: "Network", links: Any) -> np.ndarray:
    """The positions of a link or a list of them. Each is an id, or a tuple of its two nodes."""
    ids = places(network.link_ids.tolist())
    ends = places(network.tails.tolist(), network.heads.tolist())
    several = not isinstance(links, str | tuple) and np.iterable(links)
    found: list[int] = []
    for link in links if several else [links]:
        rows = ids.get((id_text(link),))
        if rows is None and isinstance(link, tuple):
            rows = ends.get(tuple(map(id_text, link)))
        if rows is None or isinstance(link, bool | np.bool_):
            raise ValueError(
                f"the network has no link {link!r}. Give an id or a tuple of two nodes, as for "
                f"{network.describe_link(0)}."
            )
        found += rows
    return np.unique(np.array(found, int))


@dataclasses.dataclass
class Columns:
    """Everything that has a value for each link, free to be changed."""

    network: "Network"
    cost: dict[str, np.ndarray]
    attributes: dict[str, np.ndarray]
    preload: np.ndarray
    banned: list[np.ndarray]
    tolls: list[np.ndarray | None]

    @staticmethod
    def of(network: "Network", rows: np.ndarray) -> "Columns":
        """The values of the links at these positions."""
        cost, count = network.cost, len(network.tails)
        if not (isinstance(cost, Cost) and dataclasses.is_dataclass(cost)):
            raise ValueError(
                "this network's cost is a function of your own, so its links cannot be changed or "
                "added one by one. Build a new Network."
            )
        numbers = {}
        for name in (f.name for f in dataclasses.fields(cost) if f.name not in _NOT_BY_LINK):
            values = np.asarray(getattr(cost, name))
            if isinstance(cost, Polynomial):
                values = values.reshape(len(values), -1)
            numbers[name] = np.broadcast_to(values, (*values.shape[:-1], count)).T[rows]
        return Columns(
            network,
            numbers,
            {name: column[rows] for name, column in network.attributes.items()},
            np.zeros(len(rows)) if network.preload is None else network.preload[rows],
            [link_mask("banned", own.banned, network)[rows] for own in network.classes],
            [
                None
                if own.tolls is None
                else np.asarray(by_link("tolls", own.tolls, network, 0))[rows]
                for own in network.classes
            ],
        )

    def clear(self, rows: np.ndarray, given: Mapping[str, Any]) -> None:
        """Give new links the cost's usual numbers, and nothing else."""
        cost: Any = self.network.cost
        defaults = {field.name: field.default for field in dataclasses.fields(cost)}
        needed = [n for n in self.cost if defaults[n] is dataclasses.MISSING]
        needed += ["length"] * bool(np.any(self.cost.get("distance_factor", 0)))
        if missing := [name for name in needed if name not in given]:
            raise ValueError(
                f"a new link needs {' and '.join(missing)}, or like=ID to copy another link's."
            )
        for name, column in self.cost.items():
            if name in ("toll", "length", "fixed"):
                column[rows] = 0
            elif name not in needed:
                values, counts = np.unique(np.delete(column, rows), return_counts=True)
                column[rows] = values[np.argmax(counts)]
        for name in self.attributes:
            usual = self.cost[name][rows[0]] if name in self.cost and name != "length" else None
            self.set_attribute(name, rows, usual)
        for column in *self.banned, *(own for own in self.tolls if own is not None):
            column[rows] = 0

    def set(self, rows: np.ndarray, values: Mapping[str, Any]) -> None:
        known = dict.fromkeys([*self.cost, *self.attributes, "preload", "length", "geometry"])
        for name, value in sorted(values.items(), key=lambda item: item[0] == "toll"):
            if name not in known:
                raise ValueError(f"links have no {name!r}. They have {', '.join(known)}.")
            if name in _SOURCES and _SOURCES[name] not in values:
                raise ValueError(f"{name} alone would change no cost. Give {_SOURCES[name]} too.")
            if name == "allowed_uses":
                raise ValueError("allowed_uses counts only as a file is read. Change it there.")
            if name == "toll" and self._set_class_tolls(rows, value):
                continue
            if name in self.cost or name == "preload":
                self.cost.get(name, self.preload)[rows] = _numbers(name, value)
            if name in self.attributes or name not in (*self.cost, "preload"):
                self.set_attribute(name, rows, value)

    def _set_class_tolls(self, rows: np.ndarray, value: Any) -> bool:
        """Returns whether `value` was for the classes alone."""
        names = [own.name for own in self.network.classes]
        paying = [tolls for tolls in self.tolls if tolls is not None]
        if isinstance(value, Mapping):
            for name, toll in value.items():
                if name not in names:
                    raise ValueError(f"toll names the class {name!r}, but the network has {names}.")
                tolls = self.tolls[kind := names.index(name)]
                self.tolls[kind] = tolls = np.zeros(len(self.preload)) if tolls is None else tolls
                tolls[rows] = _numbers("toll", toll)
            return True
        listed = np.nan_to_num(self.attributes.get("toll", np.zeros(len(self.preload))))
        if not all(np.array_equal(np.nan_to_num(tolls), listed) for tolls in paying):
            raise ValueError(
                "the classes' tolls differ from the links' own. Give each class's, as in "
                f"toll={{{names[0]!r}: 2}}."
            )
        if not paying and np.any(value) and not np.any(self.cost.get("toll_factor", 0)):
            raise ValueError("a toll costs nothing on this network. Give toll_factor too.")
        for tolls in paying:
            tolls[rows] = _numbers("toll", value)
        self.attributes.setdefault("toll", self.cost.get("toll", listed).copy())
        return False

    def set_attribute(self, name: str, rows: np.ndarray, value: Any) -> None:
        """None is a blank."""
        column = self.attributes.get(name, self.cost.get(name, np.full(len(self.preload), np.nan)))
        if column.dtype.kind in "iuf" and not isinstance(value, str):
            column, value = column.astype(float), np.nan if value is None else value
        else:
            column = np.where(column != column, "", column.astype(object))
        column[rows] = "" if value is None else value
        self.attributes[name] = column

    def arguments(self, heads: np.ndarray) -> dict[str, Any]:
        """The cost, attributes and preload of the new network."""
        cost: Any = self.network.cost
        numbers = {
            # What was one number for all links stays one, so that compiled code can be reused.
            name: getattr(cost, name)
            if not np.ndim(getattr(cost, name)) and (column == getattr(cost, name)).all()
            else column.T
            for name, column in self.cost.items()
        }
        if hasattr(cost, "junctions"):
            old = len(self.network.heads)
            at = dict(zip(self.network.heads.tolist(), np.asarray(cost.junctions), strict=True))
            new = [at.setdefault(head, old + len(at)) for head in heads[old:].tolist()]
            numbers["junctions"] = np.append(cost.junctions, np.array(new, int))
        unloaded = self.network.preload is None and not self.preload.any()
        return {
            "cost": dataclasses.replace(cost, **numbers),
            "attributes": self.attributes,
            "preload": None if unloaded else self.preload,
        }

    def classes(self) -> list[UserClass]:
        parts = zip(self.network.classes, self.banned, self.tolls, strict=True)
        return [dataclasses.replace(own, banned=bans, tolls=tolls) for own, bans, tolls in parts]


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, but it is {value!r}.") from None
