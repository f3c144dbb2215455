"""Finding the files of a network in a folder, beside a link file, or among a workbook's sheets."""

import dataclasses
import re
from pathlib import Path

from jaxvi.traffic.files.errors import FileError, listing, quote
from jaxvi.traffic.files.options import Reading

# A name with words of two kinds is of the first: `network_nodes` holds nodes.
_KINDS = {
    "results": "flow|flows|performance|result|results|skim|skims",
    "config": "config",
    "nodes": "node|nodes|coordinates",
    "trips": "trips|trip|demand|demands|od|matrix",
    "counts": "count|counts",
    "links": "net|network|link|links|edges|arcs|roads",
}
MAIN_KINDS = "links", "trips", "nodes"  # in a folder of their own, any name with the word will do
# Tables that go by how their whole name ends, if it has none of those words.
_EXTRAS = {
    "turns": "movements?|turns?|turn(penalty|penalties|bans|restrictions)",
    "zones": "zones?",
    "classes": "classes|userclasses|modetype",
    "preload": "preloads?",
    "geometry": "geometry",
    "use groups": "usegroups?",
    "use definitions": "usedefinitions?|modes",
    "settings": "settings",
}
_LAYERS = {".gpkg", ".geojson", ".shp", ".fgb", ".sqlite"}
_SUFFIXES = _LAYERS | {".tntp", ".txt", ".csv", ".tsv", ".tab", ".dat", ".xlsx", ".xlsm", ".omx"}


@dataclasses.dataclass(frozen=True)
class Entry:
    """A file or sheet, with what its name says it holds and the rest of that name."""

    name: str
    kind: str | None
    rest: str


def classify(name: str, is_file: bool = True) -> Entry:
    stem = Path(re.sub(r"(?i)(\.tntp(?=\.))?(\.gz)?", "", name)).stem if is_file else name
    words = re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", stem).lower())
    for kind, pattern in _KINDS.items():
        rest = [word for word in words if not re.fullmatch(pattern, word)]
        if len(rest) < len(words):
            return Entry(name, kind, "".join(rest))
    for kind, pattern in _EXTRAS.items():
        for start in range(len(words)):
            if re.fullmatch(pattern, "".join(words[start:])):
                return Entry(name, kind, "".join(words[:start]))
    by_ending = {".omx": "trips", ".gpkg": "links", ".sqlite": "links"}
    return Entry(name, by_ending.get(Path(name).suffix.lower()), "".join(words))


def files_in(folder: Path) -> list[Entry]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise FileError(str(folder), f"cannot be read: {error.strerror}.") from error
    return [
        classify(path.name)
        for path in paths
        if Path(path.name.lower().removesuffix(".gz")).suffix in _SUFFIXES
        and not path.name.startswith((".", "~$"))
        and path.is_file()
    ]


def choose(
    place: str, entries: list[Entry], kind: str, rest: str, reading: Reading, *, any_name: bool
) -> Entry | None:
    """The entry of a kind with the same `rest` of its name, or with none, or with `any_name`."""
    own = [entry for entry in entries if entry.kind == kind]
    own = [entry for entry in own if Path(entry.name).suffix.lower() not in _LAYERS] or own
    fits = [e for e in own if e.rest == rest] or [e for e in own if not e.rest]
    fits = fits or (own if any_name else [])
    if len(fits) > 1:
        names = listing(entry.name for entry in fits)
        raise FileError(place, f"found {names}, expected one with {kind}. Name the one to read.")
    if fits and any_name and len(own) > 1:
        others = listing(entry.name for entry in own if entry != fits[0])
        reading.note(fits[0].name, f"gave the {kind}, rather than {others}.")
    return fits[0] if fits else None


def missing(place: str, entries: list[Entry], kind: str) -> FileError:
    usual = {"links": "*_net.tntp, link.csv or links.csv", "trips": "*_trips.tntp or demand.csv"}
    found = listing(entry.name for entry in entries) or quote("")
    problem = f"found {found}, expected {kind} under a name such as {usual[kind]}."
    return FileError(place, f"{problem} Name the network's file and then the trips' file.")
