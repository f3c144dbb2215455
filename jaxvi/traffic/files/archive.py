"""Values as a JSON document and NumPy arrays in one zip, which opens without pickle."""

import dataclasses
import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from jaxvi.traffic.model.choice import Logit
from jaxvi.traffic.model.costs import BPR, Affine, Conical, Polynomial, PriorityJunctions
from jaxvi.traffic.model.demand import Elastic, UserClass
from jaxvi.traffic.model.labels import is_pandas
from jaxvi.traffic.model.turns import Turns
from jaxvi.traffic.paths.result import History, Prices

Arrays = dict[str, np.ndarray]

_COSTS = BPR, Affine, Conical, Polynomial, PriorityJunctions
# The only types that a file can ask for.
_TYPES = {own.__name__: own for own in (*_COSTS, Elastic, UserClass, Turns, Logit, History, Prices)}


def unsaved_function(_: Any) -> Any:
    """What a cost or demand function of the user's own becomes in a file."""
    raise ValueError(
        "this network's function was Python code, which a file cannot hold. Give it again, as "
        "assign(cost=...) or assign(demand=...)."
    )


def encode(value: Any, name: str, arrays: Arrays) -> Any:
    """The JSON for `value`. Its arrays of numbers join `arrays`, under names from `name`."""

    def each(items: Any) -> dict[str, Any]:
        return {str(key): encode(own, f"{name}.{key}", arrays) for key, own in items}

    if type(value) in _TYPES.values():
        fields = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        return {
            "type": type(value).__name__,
            "fields": each((f, getattr(value, f)) for f in fields),
        }
    if callable(value):
        return {"type": "function"}
    if is_pandas(value):
        axes = {"index": value.index} | ({"columns": value.columns} if value.ndim == 2 else {})
        labels = {key: _plain([own.tolist(), list(own.names)]) for key, own in axes.items()}
        return {"type": "labelled", "values": encode(value.to_numpy(), name, arrays), **labels}
    if isinstance(value, Mapping):
        values = each(enumerate(value.values())).values()
        return {"type": "mapping", "keys": list(map(_plain, value)), "values": list(values)}
    if isinstance(value, list | tuple):
        return list(each(enumerate(value)).values())
    if not hasattr(value, "__array__"):
        return _plain(value)
    if (array := np.asarray(value)).dtype.kind in "biuf":
        arrays[name] = array
        return {"type": "array", "member": name}
    return {
        "type": "texts" if array.dtype.kind == "U" else "objects",
        "values": _plain(array.tolist()),
    }


def _plain(value: Any) -> Any:
    """An id or a cell. One of a type that JSON lacks, such as a date, is kept as its text."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float) and not np.isfinite(value):
        return {"type": "float", "text": str(value)}
    return value if isinstance(value, str | int | float | None) else str(value)


def decode(node: Any, archive: zipfile.ZipFile) -> Any:
    """The value that `encode` made this JSON of. Lists come back as tuples."""
    if isinstance(node, list):
        return tuple(decode(own, archive) for own in node)
    if not isinstance(node, dict):
        return node
    match node["type"]:
        case "array":
            return read_array(archive, node["member"])
        case "float":
            return float(node["text"])
        case "function":
            return unsaved_function
        case "mapping":
            return dict(
                zip(*(decode(node[own], archive) for own in ("keys", "values")), strict=True)
            )
        case "labelled":
            return _labelled(
                *(decode(node.get(own), archive) for own in ("values", "index", "columns"))
            )
        case "texts":
            return np.array(node["values"], str)
        case "objects":
            return np.fromiter(decode(node["values"], archive), object)
    return _TYPES[node["type"]](**{f: decode(own, archive) for f, own in node["fields"].items()})


def _labelled(values: np.ndarray, index: Any, columns: Any) -> Any:
    """A class's Series or DataFrame, from its numbers and each side's labels and their names."""
    import pandas as pd

    rows, across = (own and pd.Index(list(own[0])).set_names(own[1]) for own in (index, columns))
    if columns is None:
        return pd.Series(values, rows)
    return pd.DataFrame(values, rows, across)


def write_archive(stream: BinaryIO, about: dict[str, Any], arrays: Arrays) -> None:
    with zipfile.ZipFile(stream, "w") as archive:

        def put(name: str, data: bytes) -> None:  # with no date, so that equal results save alike
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)

        put("about.json", json.dumps(about).encode())
        for name, array in arrays.items():
            buffer = io.BytesIO()
            np.lib.format.write_array(buffer, np.asarray(array, order="C"), version=(1, 0))
            put(f"{name}.npy", buffer.getvalue())


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """An array of numbers, sized by its bytes and never by what its header claims."""
    data = archive.read(f"{name}.npy")
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf" or by_column:
        raise ValueError(f"the array {name} holds {dtype}")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape)
