"""The shapes of links, from well-known text (WKT)."""

import re
from typing import Any

import numpy as np

from jaxvi.traffic.model.network import Network

_SHAPE = re.compile(
    r"(?is)\s*(?:SRID=\d+;\s*)?(?:POINT|(?:MULTI)?LINESTRING)\s*[ZM]*\s*(\(.*\))\s*"
)
_EARTH = 6_371_000.0  # its radius in metres
_NONE = np.empty((0, 2))


def parts(text: Any) -> list[np.ndarray]:
    """Rows (x, y) for each unbroken part of a point or line; none if the text is something else."""
    if not (match := _SHAPE.fullmatch(str(text))):
        return []
    found: list[np.ndarray] = []
    for part in re.findall(r"\(([^()]*)\)", match[1]):
        try:
            line = np.array([own.split()[:2] for own in part.split(",")], float)
        except ValueError:
            return []
        if line.shape[1:] != (2,) or not np.isfinite(line).all():
            return []
        if found and (found[-1][-1] == line[0]).all():
            line = np.concatenate([found.pop(), line[1:]])
        found.append(line)
    return found


def points(text: Any) -> np.ndarray:
    """The points of all the parts."""
    return np.concatenate([_NONE, *parts(text)])


def as_text(lines: list[np.ndarray]) -> str:
    """The WKT of a line with these parts."""
    texts = [f"({', '.join(f'{x!r} {y!r}' for x, y in own.tolist())})" for own in lines]
    return f"MULTILINESTRING ({', '.join(texts)})" if len(texts) > 1 else f"LINESTRING {texts[0]}"


def _oriented(lines: list[np.ndarray], start: np.ndarray, end: np.ndarray) -> list[np.ndarray]:
    """The parts as they run from `start` to `end`: both ways of a road often share one shape."""
    first, last = lines[0][0], lines[-1][-1]
    ahead = np.hypot(*(first - start)) + np.hypot(*(last - end))
    behind = np.hypot(*(last - start)) + np.hypot(*(first - end))
    return [own[::-1] for own in lines[::-1]] if behind < ahead else lines


def link_parts(network: Network) -> list[list[np.ndarray]]:
    """Each link's shape in its direction of travel, or else the straight line between its ends."""
    texts, (starts, ends) = network.attributes.get("geometry"), _ends_of_links(network)
    shapes = []
    for i, (start, end) in enumerate(zip(starts, ends, strict=True)):
        lines = [] if texts is None else [own for own in parts(texts[i]) if len(own) > 1]
        shapes.append(_oriented(lines, start, end) if lines else [np.stack([start, end])])
    return shapes


def link_lines(network: Network) -> list[np.ndarray]:
    """The same, with each link's parts joined up."""
    return list(map(np.concatenate, link_parts(network)))


def _ends_of_links(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of each link's tail and head, NaN where unknown."""
    number = {node: i for i, node in enumerate(network.nodes.tolist())}
    places = network.coordinates
    places = np.full((len(number), 2), np.nan) if places is None else places
    tails, heads = ([number[n] for n in own.tolist()] for own in (network.tails, network.heads))
    return places[tails], places[heads]


def metres_between(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The distances between rows of longitude and latitude that lie near each other."""
    east, north = np.radians(ends - starts).T
    return _EARTH * np.hypot(east * np.cos(np.radians(starts + ends)[:, 1] / 2), north)


def looks_geographic(places: np.ndarray) -> bool:
    """Whether these rows (x, y) could be longitudes and latitudes."""
    return bool((np.abs(places[np.isfinite(places).all(1)]) <= [[180, 90]]).all())
