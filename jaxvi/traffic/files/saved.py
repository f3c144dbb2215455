"""Saved results: whole, or as warm starts on a network that may have changed.

docs/files.md defines the format. Every later version must go on reading the earlier ones.
"""

import collections
import contextlib
import dataclasses
import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxvi._jax.pytree import replace
from jaxvi.core.status import Status
from jaxvi.traffic.files.archive import (
    Arrays,
    decode,
    encode,
    read_array,
    unsaved_function,
    write_archive,
)
from jaxvi.traffic.files.atomic import PathLike, replacing
from jaxvi.traffic.files.errors import FileError, require_within_limit
from jaxvi.traffic.files.results import used_paths
from jaxvi.traffic.files.sources import locate
from jaxvi.traffic.model.costs import BPR
from jaxvi.traffic.model.labels import id_text
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.result import Equilibrium, require_one_result
from jaxvi.traffic.paths.used import Paths

_FORMAT, _VERSION = "jaxvi-assignment", 3
# What a file holds of the network: arguments of `Network`, and what is set on it afterwards.
_ARGUMENTS = (
    *("tails", "heads", "cost", "origins", "destinations", "trips", "no_through", "turns"),
    *("preload", "link_ids", "crs", "attributes", "units", "notes"),
)
_SET_LATER = "coordinates", "classes", "intrazonal", "dropped", "closed", "_within"
_PRIVATE = "prices", "class_flows", "class_turn_flows", "apart"  # fields of a result
# The arrays of every version.
_TYPES = {
    "tails": "<i4",
    "heads": "<i4",
    "link_flows": "<f8",
    "link_costs": "<f8",
    "origins": "<i4",
    "destinations": "<i4",
    "user_class": "<i4",
    "flows": "<f8",
    "offsets": "<i8",
    "links": "<i4",
}


def save(result: Equilibrium, path: PathLike) -> None:
    """Save a result with its network, atomically, for `load` to bring back or to start from.

    A file cannot hold a cost or demand function that you wrote in Python, but keeps all else.
    """
    require_one_result(result)
    network = result.network
    paths = used_paths(result) if result.choice is None else result.paths.to_arrays()
    nodes, zones = _names(network.nodes), _names(network.zones)
    arrays: dict[str, Any] = paths | {
        "tails": _positions(nodes, _names(network.tails)),
        "heads": _positions(nodes, _names(network.heads)),
        "link_flows": result.flows,
        "link_costs": result.costs,
        "origins": _positions(zones, _names(network.origins))[paths["pair"]],
        "destinations": _positions(zones, _names(network.destinations))[paths["pair"]],
    }
    gap = float(result.gap)
    about = {"format": _FORMAT, "version": _VERSION, "gap": gap if np.isfinite(gap) else None}
    arrays = {name: np.asarray(arrays[name], dtype) for name, dtype in _TYPES.items()}
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    del fields["network"], fields["paths"]
    fields |= {"_class_flows": result.class_flows, "_class_turn_flows": result.class_turn_flows}
    fields |= {"status": int(result.status), "car_equivalents": result.paths._equivalents}
    parts = {name: getattr(network, name) for name in (*_ARGUMENTS, *_SET_LATER)}
    parts |= {"zones": network.zone_nodes, "free_costs": network._free_costs[: len(network.tails)]}
    about |= {"nodes": nodes, "zones": zones}
    for title, values in ("result", fields), ("network", parts):
        about[title] = {
            name.lstrip("_"): encode(value, f"{title}.{name.lstrip('_')}", arrays)
            for name, value in values.items()
        }
    with replacing(path) as stream:
        write_archive(stream, about, arrays)


def load(path: PathLike, network: Network | None = None) -> Any:
    """The `Equilibrium` that `save` wrote; or, given a network, a `start` for `assign` on it.

    That network may differ from the saved one. The start is the saved `Paths`, matched by their
    zones' and nodes' ids. Those that the network no longer has are left out: `assign` routes their
    trips afresh. It is an error if no path is left, or fewer than half the saved links. A result
    of logit choice has no paths, so its start is a vector of link flows.
    """
    if not isinstance(network, Network | None):
        raise ValueError(f"network must be a Network, not a {type(network).__name__}.")
    file = str(locate(path)[0])
    with _opened(file) as (archive, about):
        saved = {name: read_array(archive, name) for name in _TYPES}
        _check(about, saved)
        if network is None and about["version"] == 1:
            problem = "holds a warm start of version 1, without its network."
            raise FileError(file, f"{problem} Give one, as in load(path, network).")
        if network is None:
            return _result(archive, about, saved)
        is_logit = about["version"] > 1 and about["result"]["choice"] is not None
    return _start(file, about, saved, network, is_logit)


def _result(archive: zipfile.ZipFile, about: dict[str, Any], saved: Arrays) -> Equilibrium:
    fields, parts = (
        {name: decode(node, archive) for name, node in about[title].items()}
        for title in ("result", "network")
    )
    if about["version"] == 2:
        _from_version_2(fields, parts)
    arguments = {name: parts[name] for name in (*_ARGUMENTS, "zones")}
    if parts["cost"] is unsaved_function:
        arguments["cost"] = BPR(parts["free_costs"], np.inf)
    network = Network(**arguments)
    vars(network).update({name: parts[name.lstrip("_")] for name in ("cost", *_SET_LATER)})
    network._set_turns(network.turns)  # which takes in the closed links
    network.dropped = list(network.dropped)

    equivalents, pairs = (
        fields.pop("car_equivalents"),
        _pair_positions(about["zones"], saved, network),
    )
    loads = saved["flows"] * equivalents[saved["user_class"]]
    store = Paths.from_arrays(network, saved | {"pair": pairs, "flows": loads})._store
    # The last classes may have no paths.
    missing = len(equivalents) * len(network.trips) + 1 - len(store.first)
    store = replace(store, first=np.pad(store.first, (0, missing), "edge"))
    fields["status"] = Status(fields["status"])
    for name in _PRIVATE:
        fields[f"_{name}"] = fields.pop(name)
    return Equilibrium(**fields, paths=Paths(store, equivalents, network), network=network)


def _from_version_2(fields: dict[str, Any], parts: dict[str, Any]) -> None:
    """Add what version 3 brought."""
    links, prices = len(parts["tails"]), fields["prices"]
    fields["apart"] = None  # so that the class flows stay as they were saved
    parts |= {"units": {}, "closed": np.zeros(links, bool)}
    parts["within"] = np.zeros((1, len(parts["zones"])))
    if prices is not None:
        free_flow = getattr(parts["cost"], "free_flow_time", prices.empty[:links])
        fields["prices"] = prices._replace(free_flow=np.broadcast_to(free_flow, links))
        fields["class_costs"] = prices.paid[:, :links]


def _start(
    file: str, about: dict[str, Any], saved: Arrays, network: Network, is_logit: bool
) -> Any:
    links = _link_positions(about["nodes"], saved, network)
    pairs = _pair_positions(about["zones"], saved, network)
    steps, lengths = links[saved["links"]], np.diff(saved["offsets"])
    owner = np.repeat(np.arange(len(lengths)), lengths)
    # A node that is now closed to through traffic may start a path, but not continue one.
    closed = _positions(_names(network.no_through), _names(network.tails)) >= 0
    broken = (steps < 0) | (closed[steps] & (np.diff(owner, prepend=-1) == 0))
    kept = (pairs >= 0) & (np.bincount(owner[broken], minlength=len(lengths)) == 0)
    if np.mean(links >= 0) < 0.5 or (len(kept) and not kept.any()):
        raise FileError(
            file,
            f"was saved for another network: this one has {np.sum(links >= 0)} of its "
            f"{len(links)} links and {kept.sum()} of its {len(kept)} paths. Start without it.",
        )
    if is_logit:
        return np.bincount(links[links >= 0], saved["link_flows"][links >= 0], len(network.tails))
    arrays = {
        "pair": pairs[kept],
        "user_class": saved["user_class"][kept],
        "flows": saved["flows"][kept],
        "offsets": np.concatenate([[0], np.cumsum(lengths[kept])]),
        "links": steps[kept[owner]],
    }
    try:
        return Paths.from_arrays(network, arrays)
    except ValueError as error:
        raise FileError(file, f"does not fit this network: {error}") from error


def _names(ids: np.ndarray) -> list[str]:
    """Ids as text, which JSON keeps exactly."""
    return list(map(id_text, ids.tolist()))


def _positions(known: Iterable[Any], wanted: Iterable[Any]) -> np.ndarray:
    number = {key: i for i, key in enumerate(known)}
    return np.fromiter((number.get(key, -1) for key in wanted), np.int32)


def _link_positions(nodes: list[str], saved: Arrays, network: Network) -> np.ndarray:
    def keys(tails: Iterable[str], heads: Iterable[str]) -> Iterable[tuple[Any, int]]:
        parallel: collections.Counter[Any] = collections.Counter()
        for ends in zip(tails, heads, strict=True):
            parallel[ends] += 1
            yield ends, parallel[ends]

    old = ([nodes[i] for i in saved[end].tolist()] for end in ("tails", "heads"))
    return _positions(keys(_names(network.tails), _names(network.heads)), keys(*old))


def _pair_positions(zones: list[str], saved: Arrays, network: Network) -> np.ndarray:
    old = ([zones[i] for i in saved[end].tolist()] for end in ("origins", "destinations"))
    new = zip(_names(network.origins), _names(network.destinations), strict=True)
    return _positions(new, zip(*old, strict=True))


@contextlib.contextmanager
def _opened(file: str) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    try:
        with zipfile.ZipFile(file) as archive:
            require_within_limit(file, sum(own.file_size for own in archive.filelist), "bytes")
            about = json.loads(archive.read("about.json"))
            if about["format"] != _FORMAT:
                raise ValueError(f"its format is {about['format']!r}")
            if about["version"] not in range(1, _VERSION + 1):
                problem = f"found version {about['version']} of the format, expected {_VERSION}"
                raise FileError(file, f"{problem} at most. Update jaxvi.")
            yield archive, about
    except FileError:
        raise
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
        *(LookupError, TypeError, ValueError, AttributeError),
    ) as error:
        problem = "expected a result that save() or --save wrote, but this is not one, or not whole"
        raise FileError(file, f"{problem} ({error}).") from error


def _check(about: dict[str, Any], saved: Arrays) -> None:
    for name, dtype in _TYPES.items():
        if saved[name].dtype != dtype or saved[name].ndim != 1:
            raise ValueError(f"its {name} are {saved[name].dtype} of shape {saved[name].shape}")
    links, paths, offsets = len(saved["tails"]), len(saved["flows"]), saved["offsets"]
    nodes, zones = len(about["nodes"]), len(about["zones"])
    bounds = {"tails": nodes, "heads": nodes, "origins": zones, "destinations": zones}
    for name, bound in (bounds | {"links": links}).items():
        if ((saved[name] < 0) | (saved[name] >= bound)).any():
            raise ValueError(f"its {name} are out of range")
    if not (
        all(isinstance(name, str) for name in about["nodes"] + about["zones"])
        and len(saved["heads"]) == links > 0
        and all(len(saved[name]) == paths for name in ("origins", "destinations", "user_class"))
        and len(offsets) == paths + 1
        and (offsets[0], offsets[-1]) == (0, len(saved["links"]))
        and (np.diff(offsets) >= 0).all()
    ):
        raise ValueError("its arrays disagree")
