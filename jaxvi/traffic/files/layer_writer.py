"""Links with their geometry, as GeoJSON or GeoPackage."""

import io
import warnings
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxvi.traffic.files import geometry
from jaxvi.traffic.files.errors import FileError, FileWarning, counted, option
from jaxvi.traffic.files.layers import gdal
from jaxvi.traffic.model.network import Network

DRIVERS = {".geojson": "GeoJSON", ".gpkg": "GPKG"}


class Places(NamedTuple):
    """The parts of each row's line, which are NaN where unknown, and their coordinate system."""

    lines: list[list[np.ndarray]]
    crs: str | None


def places_of(network: Network, links: Any = None) -> Places:
    lines = geometry.link_parts(network)
    return Places(lines if links is None else [lines[link] for link in links], network.crs)


def placed_lines(places: Places, file: str) -> list[list[np.ndarray] | None]:
    """Each row's parts, or None if its place is unknown. Raises if every row's is."""
    lines = [own if np.isfinite(own[0]).all() else None for own in places.lines]
    if all(line is None for line in lines):
        problem = "the links have no places. Read them with a column 'geometry' of WKT, or with"
        raise FileError(file, f"{problem} a table of coordinates: {option('nodes', 'FILE')}.")
    return lines


def write_layer(
    columns: dict[str, Any], places: Places, stream: BinaryIO, file: str, ending: str
) -> None:
    lines, buffer = placed_lines(places, file), io.BytesIO()
    known = [np.concatenate(line) for line in lines if line is not None]
    doubts = []
    if len(known) < len(lines):
        doubts.append(f"no place is known for {counted(len(lines) - len(known), 'link')}.")
    # GeoJSON is in longitude and latitude, to which GDAL converts a known system.
    options = {"RFC7946": "YES"} if ending == ".geojson" and places.crs else {}
    if ending == ".geojson" and not (options or geometry.looks_geographic(np.concatenate(known))):
        doubts.append(
            "GeoJSON is in degrees, but the coordinates are not, and were written as they are. "
            f"To convert them, read with their system, as in {option('crs', 'EPSG:32619')}."
        )
    with gdal(file, "written") as (pyogrio, shapely):
        broken = any(len(own) > 1 for own in places.lines)  # a layer has one type of shape
        make = shapely.MultiLineString if broken else lambda own: shapely.linestrings(own[0])
        shapes = [None if line is None else make(line) for line in lines]
        pyogrio.raw.write(
            buffer,
            shapely.to_wkb(shapes),
            list(map(_field, columns.values())),
            list(columns),
            layer="links",
            driver=DRIVERS[ending],
            geometry_type="MultiLineString" if broken else "LineString",
            crs=places.crs,
            layer_options=options,
        )
    stream.write(buffer.getbuffer())
    for doubt in doubts:
        warnings.warn(f"{file}: {doubt}", FileWarning, stacklevel=3)


def _field(values: np.ndarray) -> np.ndarray:
    """A layer has no infinity, so a closed link's cost is null."""
    if values.dtype.kind == "f":
        return np.where(np.isfinite(values), values, np.nan)
    return values if values.dtype.kind in "iub" else np.array(list(map(str, values)), object)
