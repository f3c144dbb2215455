"""GIS layers, through pyogrio's GDAL: GeoPackage, GeoJSON, shapefiles and SpatiaLite."""

import contextlib
import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxvi.traffic.files.errors import (
    FileError,
    listing,
    optional_library,
    quote,
    require_within_limit,
)
from jaxvi.traffic.files.names import key, spelling
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.files.sources import Layers
from jaxvi.traffic.files.table import Cells, Table


def layer_names(source: Layers) -> list[str]:
    with gdal(source.name, "read") as (pyogrio, _):
        return [name for name, _ in pyogrio.list_layers(os.path.abspath(source.name))]


def read_layer(source: Layers, reading: Reading) -> Table:
    """A layer's fields, and its shapes as WKT in a column `geometry`."""
    names = layer_names(source)
    fits = [
        name for name in names if source.sheet is None or spelling(name) == spelling(source.sheet)
    ]
    if len(fits) != 1:
        expected = "one" if source.sheet is None else quote(source.sheet)
        choice = f"Choose as in '{source.name}#{next(iter(names), '')}'."
        raise FileError(
            source.name, f"found the layers {listing(names)}, expected {expected}. {choice}"
        )
    with gdal(source.name, "read") as (pyogrio, shapely):
        path = os.path.abspath(source.name)
        about = pyogrio.read_info(path, fits[0])
        require_within_limit(source.name, about["features"], "links")
        # Other formats are UTF-8, and a shapefile's own word on its encoding outranks the option.
        unstated = about["driver"] == "ESRI Shapefile" and not any(
            Path(path).with_suffix(ending).exists() for ending in (".cpg", ".CPG")
        )
        encoding = reading.encoding if unstated else None
        meta, keys, shapes, fields = pyogrio.raw.read(
            path, fits[0], encoding=encoding, force_2d=True, return_fids=True
        )
        header, columns = list(meta["fields"]), list(map(_cells, fields))
        if about.get("fid_column") and about["fid_column"] not in [*header, "fid"]:
            header, columns = [*header, about["fid_column"]], [*columns, keys]
        elif {"id", "n"}.isdisjoint(map(key, header)) and (
            ids := _own_ids(path, about["driver"], keys)
        ):
            header, columns = [*header, "id"], [*columns, ids]
        if shapes is not None:
            shapes = shapely.from_wkb(shapes)
            header.append("geometry")
            columns.append(shapely.to_wkt(shapes, rounding_precision=-1).tolist())
    name = source.name if len(names) == 1 else f"{source.name}#{fits[0]}"
    return Table(name, reading, header, columns, range(len(keys)), unit="feature", crs=meta["crs"])


def _own_ids(path: str, driver: str, keys: np.ndarray) -> list[Any]:
    """The features' ids, if they say more than the rows' numbers do."""
    if driver == "GPKG":
        return [] if np.array_equal(keys, np.arange(1, len(keys) + 1)) else keys.tolist()
    if driver != "GeoJSON":
        return []
    # GDAL numbers the features that have no id, or a repeated one, and does not say which.
    text = Path(path).read_text("utf-8-sig", "replace")
    try:
        features = json.loads(text, strict=False)["features"] if '"id"' in text else []
        ids = [own.get("id") for own in features]
    except (ValueError, KeyError, AttributeError):  # GDAL forgives a stray comma
        return [] if np.array_equal(keys, np.arange(len(keys))) else keys.tolist()
    return ids if len(ids) == len(keys) and any(own is not None for own in ids) else []


def _cells(field: np.ndarray) -> Cells:
    return field if field.dtype.kind in "iuf" else field.tolist()


@contextlib.contextmanager
def gdal(file: str, action: str) -> Iterator[tuple[Any, Any]]:
    """pyogrio and shapely, with their errors as `FileError`."""
    pyogrio, shapely = (optional_library(name, file) for name in ("pyogrio", "shapely"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about field types, and things checked here
            yield pyogrio, shapely
    except (RuntimeError, shapely.errors.ShapelyError, UnicodeError) as error:
        raise FileError(file, f"cannot be {action} as a GIS layer ({error}).") from error
