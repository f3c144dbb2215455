"""Coordinate systems: which one a network is in, whether its numbers fit it, and lengths in it."""

import importlib.util
import io
import json
import re
from typing import Any

import numpy as np

from jaxvi.traffic.files import geometry
from jaxvi.traffic.files.errors import FileError, option, quote
from jaxvi.traffic.files.layers import gdal
from jaxvi.traffic.files.table import Table

DEGREES = "EPSG:4326"

_IN_DEGREES = re.compile(r"(?i)EPSG:(4326|4979|4269|4258)|(OGC:)?CRS:?84|WGS ?84")
_SRID = re.compile(r"(?i)\s*SRID=([1-9]\d*);")
_WKT_UNIT = re.compile(r'UNIT\["[^"]*", *([\d.]+)')
_GRID_UNITS = 1.0, 0.3048  # metres and feet
_PROBE = np.array([[1.0, 1.0], [1.01, 1.0]])  # 1.1 km apart in degrees, and at most 10 m otherwise


def stated(table: Table | None, role: str) -> str | None:
    """The system that a layer states, or the SRID before the shapes in a role's column."""
    if table is None or table.crs or role not in table.found:
        return table.crs if table else None
    codes = {found[1] for text in table.texts(table.found[role]) if (found := _SRID.match(text))}
    if len(codes) > 1:
        raise table.error(f"found shapes with the SRIDs {', '.join(sorted(codes))}, expected one.")
    return f"EPSG:{codes.pop()}" if codes else None


def to_degrees(points: np.ndarray, crs: str, file: str) -> np.ndarray | None:
    """Rows of longitude and latitude. None if the system is unknown, or not placed on earth."""
    if _IN_DEGREES.fullmatch(crs) or not len(points):
        return points
    buffer = io.BytesIO()
    with gdal(file, "converted") as (pyogrio, shapely):
        try:
            pyogrio.raw.write(
                buffer,
                shapely.to_wkb([shapely.multipoints(points)]),
                [],
                [],
                layer="points",
                driver="GeoJSON",
                geometry_type="MultiPoint",
                crs=crs,
                layer_options={"RFC7946": "YES", "COORDINATE_PRECISION": "11"},
            )
        except RuntimeError:
            return None
    shapes = [own["geometry"] for own in json.loads(buffer.getvalue())["features"]]
    found = np.array(shapes[0]["coordinates"]) if shapes and shapes[0] else None
    return found if found is not None and found.shape == points.shape else None


def is_geographic(crs: str, file: str) -> bool | None:
    """Whether the system is in degrees. None if GDAL is absent, or cannot place it."""
    if _IN_DEGREES.fullmatch(crs):
        return True
    if not all(map(importlib.util.find_spec, ("pyogrio", "shapely"))):
        return None
    probe = to_degrees(_PROBE, crs, file)
    return None if probe is None else bool(geometry.metres_between(probe[:1], probe[1:])[0] > 500)


def checked(crs: str | None, starts: np.ndarray, ends: np.ndarray, table: Table) -> str | None:
    """`crs`, unless the coordinates of the links' ends show it to be wrong."""
    spans = np.hypot(*(ends - starts).T)
    if not crs or not np.isfinite(spans).any():
        return crs
    places, in_degrees = np.concatenate([starts, ends]), is_geographic(crs, table.file)
    remedy = f"Name the right one, as in {option('crs', 'EPSG:32619')}."
    if in_degrees and not geometry.looks_geographic(places):
        table.warn(
            f"its coordinates, up to {np.nanmax(np.abs(places)):,.0f}, are no longitudes and "
            f"latitudes, so the coordinate system {quote(crs)} was left out. {remedy}"
        )
        return None
    # No network of roads lies within 200 m of a grid's origin and has links shorter than a step.
    tiny = geometry.looks_geographic(places) and np.nanmedian(spans) < 0.3
    if in_degrees is False and tiny:
        table.warn(
            f"its coordinates look like degrees, so the coordinate system {quote(crs)}, which is "
            f"a grid, was left out. Name the right one, as in {option('crs', DEGREES)}."
        )
        return None
    return crs


def metres_along(shapes: Any, crs: str | None, file: str) -> np.ndarray | None:
    """The length of each line of WKT, without the gaps between its parts. None if unknown."""
    lines = [geometry.parts(text) for text in shapes]
    if any(sum(map(len, parts)) < 2 for parts in lines):
        return None
    owners = np.array([link for link, parts in enumerate(lines) for own in parts for _ in own[1:]])
    starts, ends = (
        np.concatenate([own[side] for parts in lines for own in parts])
        for side in (slice(-1), slice(1, None))
    )
    flat, points = np.hypot(*(ends - starts).T), np.concatenate([starts, ends])
    in_degrees = geometry.looks_geographic(points)
    if crs and not (in_degrees and np.median(np.bincount(owners, flat)) < 0.3):
        found = to_degrees(points, crs, file)
        if found is None:  # a site's own grid
            sizes = _WKT_UNIT.findall(crs)
            return np.bincount(owners, flat) * float(sizes[-1]) if sizes else None
        points, in_degrees = found, geometry.looks_geographic(found)
    if not in_degrees:
        return None
    metres = geometry.metres_between(*np.split(points, 2))
    # A surveyor's grid is truer than a sphere. A web map's is stretched, and is not.
    units = [
        own for own in _GRID_UNITS if abs(flat.sum() * own - metres.sum()) < 0.01 * metres.sum()
    ]
    return np.bincount(owners, flat * units[0] if units else metres)


def converted(points: np.ndarray, crs: str, file: str) -> np.ndarray:
    """`to_degrees`, for a layer whose system differs from another's."""
    if (found := to_degrees(points, crs, file)) is None:
        raise FileError(
            file,
            f"its coordinate system, {quote(crs)}, is not the other layer's, and cannot be "
            "converted. Save the links and the nodes in one system.",
        )
    return found
