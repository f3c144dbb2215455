"""The used paths of a result, and their exchange as plain arrays."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxvi._jax.pytree import is_traced, pytree, static
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.graph import graph_of
from jaxvi.traffic.paths.store import SLACK, Store, index_type

__all__ = ["Path", "Paths"]

_KEYS = "pair", "user_class", "flows", "offsets", "links"


class Path(NamedTuple):
    """A route and its vehicles. `nodes` are ids, and `links` are positions in the network."""

    origin: Any
    destination: Any
    flow: float
    nodes: tuple[Any, ...]
    links: tuple[int, ...]
    user_class: int


@pytree
class Paths:
    """The paths that carry flow. Iterate for each `Path`; `assign` takes them as its `start`.

    Link flows are unique where costs rise with flow, but path flows seldom are. They have no
    derivatives.

    `to_arrays()` gives five NumPy vectors, and `Paths.from_arrays(network, arrays)` takes them:

    | key | type | holds |
    | --- | --- | --- |
    | `pair` | int32 | each path's position in `network.origins` and `network.destinations` |
    | `user_class` | int32 | each path's class, from 0 |
    | `flows` | float64 | each path's vehicles |
    | `offsets` | int64 | one more than the paths: path p is `links[offsets[p]:offsets[p + 1]]` |
    | `links` | int32 | positions in the network's links, from origin to destination |
    """

    _store: Store
    _equivalents: Array
    network: Network = static()

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The used paths as plain arrays, sorted by class and pair."""
        used, commodity = self._used()
        kind, slot = np.divmod(commodity, max(len(self.network.trips), 1))
        pair = np.asarray(graph_of(self.network)[0].pairs)[slot] if len(used) else slot
        order = np.lexsort((pair, kind))
        offsets, links = _gathered(self._store.offsets, self._store.links, used[order])
        offsets, links = _without_turns(self.network, offsets, links)
        flows = np.asarray(self._store.flows)[used] / np.asarray(self._equivalents)[kind]
        columns = pair[order].astype(np.int32), kind[order].astype(np.int32), flows[order]
        return dict(zip(_KEYS, (*columns, offsets, links.astype(np.int32)), strict=True))

    @staticmethod
    def from_arrays(network: Network, arrays: Mapping[str, Any]) -> "Paths":
        """A warm start. Each path must lead from its pair's origin to its destination.

        The paths may come in any order, and pairs may have none. `assign` scales each pair's
        flows to its demand.
        """
        pair, kind, flows, offsets, links = _checked(network, arrays)
        if not (sound := _sound(network, pair, offsets, links)).all():
            p = np.argmin(sound)
            raise ValueError(
                f"path {p} does not lead from {network.origins[pair[p]]} to "
                f"{network.destinations[pair[p]]} in this network. Are the paths another network's?"
            )
        return _packed(network, int(kind.max(initial=0)) + 1, pair, kind, flows, offsets, links)

    def __len__(self) -> int:
        return len(self._used()[0])

    def __iter__(self) -> Iterator[Path]:
        net = self.network
        pair, kind, flows, offsets, links = (a.tolist() for a in self.to_arrays().values())
        tails, heads = net.tails.tolist(), net.heads.tolist()
        origins, destinations = net.origins.tolist(), net.destinations.tolist()
        for p, w in enumerate(pair):
            own = tuple(links[offsets[p] : offsets[p + 1]])
            nodes = tails[own[0]], *(heads[link] for link in own)
            yield Path(origins[w], destinations[w], flows[p], nodes, own, kind[p])

    def __repr__(self) -> str:
        return f"Paths({len(self)} used)" if self._is_single() else "Paths(…)"

    def _is_single(self) -> bool:
        return not is_traced(self) and np.ndim(self._store.flows) == 1

    def _used(self) -> tuple[np.ndarray, np.ndarray]:
        """The used paths' places in the store, and their commodities."""
        if not self._is_single():
            raise ValueError(
                "paths can be listed only for one finished result. Return it from jit, and pick "
                "a member of a batch with result[i]."
            )
        first = np.asarray(self._store.first)
        used = np.flatnonzero(np.asarray(self._store.flows)[: first[-1]] > 0)
        return used, np.searchsorted(first, used, "right") - 1


def store_for(paths: Paths, network: Network, classes: int) -> Store:
    """The store of `paths`, as a start on `network`, whose pairs and links may differ.

    What carries over is every path whose pair and links the network still has.
    """
    old = paths.network
    if len(paths._equivalents) == classes and (old is network or _alike(old, network)):
        return paths._store
    if is_traced(paths):
        raise ValueError(
            "under jit or vmap, start must come from the same network and number of classes. "
            "Make one eager call with it first, and start from that result."
        )
    pair, kind, flows, offsets, links = paths.to_arrays().values()
    pair = _matches(_pair_keys(old), _pair_keys(network))[pair]
    links = _matches(_link_keys(old), _link_keys(network))[links]
    kept = (pair >= 0) & (kind < classes)
    if len(pair):
        kept &= np.minimum.reduceat(links, offsets[:-1]) >= 0
        kept &= _sound(network, pair, offsets, links)
        if not kept.any():
            raise ValueError("none of the paths in start fits this network. Leave start out.")
    offsets, links = _gathered(offsets, links, np.flatnonzero(kept), reverse=False)
    return _packed(network, classes, pair[kept], kind[kept], flows[kept], offsets, links)._store


def flows_for(flows: Any, old: Network, network: Network) -> Any:
    """Link flows of `old` as a start on `network`, whose new links are left empty."""
    if old is network or old.tails is network.tails:
        return flows
    places = _matches(_link_keys(network), _link_keys(old))
    if not (places >= 0).any():
        raise ValueError("none of the links of start is in this network. Leave start out.")
    return flows[places] * (places >= 0).astype(float)


def _alike(one: Network, other: Network) -> bool:
    """Whether the two have the same links, zones and pairs, laid out in the same order."""

    def arrays(net: Network) -> list[Any]:
        graph = graph_of(net)[0]
        return [
            net._topology.tails,
            net._topology.heads,
            *net._pairs,
            graph.pairs,
            graph.sinks,
            graph.sources,
        ]

    sizes = [(len(net.trips), len(net.tails), len(net.turns)) for net in (one, other)]
    return sizes[0] == sizes[1] and all(map(np.array_equal, arrays(one), arrays(other)))


def _pair_keys(network: Network) -> list[Any]:
    return list(zip(network.origins.tolist(), network.destinations.tolist(), strict=True))


def _link_keys(network: Network) -> list[Any]:
    """Each link's ends, and how many parallel links come before it."""
    seen: dict[Any, int] = {}
    keys = []
    for ends in zip(network.tails.tolist(), network.heads.tolist(), strict=True):
        seen[ends] = seen.get(ends, -1) + 1
        keys.append((ends, seen[ends]))
    return keys


def _matches(old: list[Any], new: list[Any]) -> np.ndarray:
    position = {key: i for i, key in enumerate(new)}
    return np.array([position.get(key, -1) for key in old], np.int32)


def _gathered(
    offsets: Any, links: Any, chosen: np.ndarray, reverse: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and links of the chosen paths, in that order."""
    offsets = np.asarray(offsets, np.int64)
    starts, stops = offsets[chosen], offsets[chosen + 1]
    new = np.concatenate([[0], np.cumsum(stops - starts)])
    index = np.repeat(stops - 1 + new[:-1] if reverse else starts - new[:-1], stops - starts)
    index += np.arange(0, -new[-1], -1) if reverse else np.arange(new[-1])
    return new, np.asarray(links)[index]


def _packed(
    network: Network, classes: int, pair: Any, kind: Any, flows: Any, offsets: Any, links: Any
) -> Paths:
    pairs = len(network.trips)
    commodity = kind * pairs + np.asarray(graph_of(network)[0].slots)[pair] if pairs else pair
    order = np.argsort(commodity, kind="stable")
    offsets, links = _gathered(*_with_turns(network, offsets, links), order)
    first = np.searchsorted(commodity[order], np.arange(classes * pairs + 1))
    links = np.pad(links, (0, SLACK)).astype(index_type(network._topology.links))
    arrays: Any = first.astype(np.int32), offsets.astype(np.int32), flows[order], links
    return Paths(Store(*arrays), np.ones(classes), network)  # type: ignore[arg-type]


def _with_turns(network: Network, offsets: Any, links: Any) -> tuple[np.ndarray, np.ndarray]:
    """The paths with each listed turn that they make, which a store holds as one more link."""
    if not len(network.turns):
        return offsets, links
    turns = network.turns.between(links[:-1], links[1:])
    turns[offsets[1:-1] - 1] = -1
    places = np.flatnonzero(turns >= 0) + 1
    links = np.insert(links, places, len(network.tails) + turns[places - 1])
    return offsets + np.searchsorted(places, offsets), links


def _without_turns(network: Network, offsets: Any, links: Any) -> tuple[np.ndarray, np.ndarray]:
    if not len(network.turns):
        return offsets, links
    real = links < len(network.tails)
    return np.concatenate([[0], np.cumsum(real)])[offsets], links[real]


def _checked(network: Network, arrays: Mapping[str, Any]) -> list[np.ndarray]:
    if missing := [key for key in _KEYS if key not in arrays]:
        raise ValueError(f"the paths lack {', '.join(missing)}. They need {', '.join(_KEYS)}.")
    found = {key: np.asarray(arrays[key]) for key in _KEYS}
    count = found["pair"].size
    limits = len(network.trips), 1024, np.inf, found["links"].size + 1, len(network.tails)
    sizes = count, count, count, count + 1, found["links"].size
    for (key, array), limit, size in zip(found.items(), limits, sizes, strict=True):
        kinds = "iuf" if key == "flows" or not array.size else "iu"
        if array.shape != (size,) or array.dtype.kind not in kinds:
            raise ValueError(
                f"the paths' {key} must be a vector of {size} {'' if key == 'flows' else 'whole '}"
                f"numbers, but has shape {array.shape} and type {array.dtype}."
            )
        if not (good := (array >= 0) & (array < limit)).all():
            raise ValueError(
                f"the paths' {key} must be from 0 to below {limit}, but entry {np.argmin(good)} "
                f"is {array[np.argmin(good)]}. Are the paths another network's?"
            )
        found[key] = array.astype(float if key == "flows" else np.int64)
    offsets = found["offsets"]
    if offsets[0] or offsets[-1] != len(found["links"]) or (np.diff(offsets) <= 0).any():
        raise ValueError("the paths' offsets must rise from 0 to the number of their links.")
    return list(found.values())


def _sound(
    network: Network, pair: np.ndarray, offsets: np.ndarray, links: np.ndarray
) -> np.ndarray:
    """Whether each path joins its pair's zones, link to link, and passes no node twice.

    A junction with listed turns may be passed again, from another link.
    """
    if not len(pair):
        return np.ones(0, bool)
    topology = network._topology.roads
    tails, heads = topology.tails[links], topology.heads[links]
    joined = np.append(heads[:-1] == tails[1:], True)
    joined[offsets[1:] - 1] = True
    sound = np.logical_and.reduceat(joined, offsets[:-1])
    sound &= topology.zone_left[tails[offsets[:-1]]] == network._pairs[0][pair]
    sound &= topology.zone_entered[heads[offsets[1:] - 1]] == network._pairs[1][pair]
    nodes, heads = network._topology.nodes, network._topology.heads[links]
    visits = np.sort(np.repeat(np.arange(len(pair)) * nodes, np.diff(offsets)) + heads)
    sound[visits[1:][visits[1:] == visits[:-1]] // nodes] = False
    return sound
