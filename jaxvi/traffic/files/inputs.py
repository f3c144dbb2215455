"""Which sources make up a network, given what the user named."""

import dataclasses
from pathlib import Path
from typing import Any

from jaxvi.traffic.files import folders, grid, layers, names, workbook
from jaxvi.traffic.files.errors import FileError, listing, option
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.files.sources import Layers, Source, Text, Workbook, is_path, locate, open_source
from jaxvi.traffic.files.table import Table
from jaxvi.traffic.files.text import EMPTY

_OPTIONS = "zones", "turns", "preload", "classes"  # the lesser tables that `read` has options for


class Inputs:
    """The source of the links, and a search for the other tables that go with them."""

    def __init__(self, network: Any, reading: Reading) -> None:
        self._reading = reading
        self.folder: Path | None = None
        self._files: list[folders.Entry] = []
        self._rest, self._whole_folder = "", False
        if is_path(network):
            network = self._look_around(network)
        self.links = open_source(network, "links", reading)
        self._sheets = _sheets(self.links)
        self._opened_sheets: set[str] = set()
        if isinstance(self.links, Workbook | Layers) and self.links.sheet is None:
            self.links = self._sheet("links") or self.links

    def _look_around(self, network: Any) -> Any:
        path = locate(network)[0]
        if path.is_dir():
            self.folder, self._files, self._whole_folder = path, folders.files_in(path), True
            entry = folders.choose(
                str(path), self._files, "links", "", self._reading, any_name=True
            )
            if entry is None:
                raise folders.missing(str(path), self._files, "links")
            self._rest = entry.rest
            return path / entry.name
        if path.is_file():
            self.folder, self._rest = path.parent, folders.classify(path.name).rest
            try:
                self._files = [e for e in folders.files_in(path.parent) if e.name != path.name]
            except FileError:  # a folder that cannot be listed has no companions to offer
                self._files = []
        return network

    def _sheet(self, kind: str) -> Source | None:
        if not isinstance(self.links, Workbook | Layers):
            return None
        loose = kind in folders.MAIN_KINDS
        entry = folders.choose(
            self.links.name, self._sheets, kind, "", self._reading, any_name=loose
        )
        if entry is None:
            return None
        self._opened_sheets.add(entry.name)
        return dataclasses.replace(self.links, sheet=entry.name)

    def find(self, kind: str) -> Source | None:
        """A sheet of the same workbook, or a file in the same folder."""
        if (sheet := self._sheet(kind)) or self.folder is None:
            return sheet
        files = self._files
        if kind != "trips" and isinstance(self.links, Text) and self.links.is_tntp:
            files = [entry for entry in files if entry.rest == self._rest]
        any_name = self._whole_folder and kind in folders.MAIN_KINDS
        place = str(self.folder)
        entry = folders.choose(place, files, kind, self._rest, self._reading, any_name=any_name)
        if entry is None:
            return None
        if not self._whole_folder:
            self._reading.note(entry.name, f"gave the {kind}, since it lies beside the links.")
        return open_source(self.folder / entry.name, kind, self._reading)

    def named(self, given: Any, kind: str) -> Source | None:
        """What the user named; by default what lies with the links; and for False, nothing."""
        if given is None or given is False:
            return self.find(kind) if given is None else None
        source = part_for(open_source(given, kind, self._reading), kind, self._reading)
        if isinstance(source, Workbook | Layers) and source.name == self.links.name:
            self._opened_sheets.add(source.sheet or "")
        return source

    def table(self, kind: str, roles: names.Roles, given: Any = None) -> Table | None:
        """One of the lesser tables, with its columns' roles. None if it is absent or empty."""
        try:
            return self._table(kind, roles, given)
        except FileError as error:
            if given is not None or kind == "config":
                raise
            # The user did not ask for it, and it may be another tool's under the same name.
            if kind in _OPTIONS and not error.args[1].startswith(EMPTY):
                advice = f"To do without it, use {option(kind, False)}."
                raise FileError(error.file, f"{error.args[1]} {advice}", *error.args[2:]) from error
            tell = self._reading.warn if kind == "use groups" else self._reading.note
            tell(error.file, f"plays no part: {error.args[1]}")
            return None

    def _table(self, kind: str, roles: names.Roles, given: Any) -> Table | None:
        if (source := self.named(given, kind)) is None:
            return None
        # A role that several tables have, such as `length`, is named for the main one.
        main = names.LINKS | names.NODES if kind != "classes" else roles
        own = {r: name for r, name in self._reading.columns.items() if r not in main}
        reading = dataclasses.replace(self._reading, columns=own)
        table = grid.read_table(source, reading, grid.by_names(roles, reading), empty=True)
        if not len(table):
            table.note("has no rows.")
            return None
        table.find(roles)
        if kind not in _OPTIONS:
            table.note_unused()
        return table

    def trips(self, given: Any) -> Source:
        if found := self.named(given, "trips"):
            return found
        if self._whole_folder:
            raise folders.missing(str(self.folder), self._files, "trips")
        problem = "found links but no trips to go with them. Name the trips after the network."
        raise FileError(self.links.name, problem)

    def note_unused(self, is_gmns: bool) -> None:
        """Name the tables that were not opened. Beside a lone link file, only its likely kin."""
        opened = {path.resolve() for path in self._reading.files}
        files = [
            entry.name
            for entry in self._files
            if self.folder and (self.folder / entry.name).resolve() not in opened
            if self._whole_folder or is_gmns or (entry.kind and entry.rest == self._rest)
        ]
        if files and self.folder:
            place = str(self.folder.resolve())
            self._reading.note(place, f"the files {listing(files, 100)} play no part.")
        used = set(map(names.spelling, {*self._opened_sheets, getattr(self.links, "sheet", "")}))
        sheets = [entry.name for entry in self._sheets if names.spelling(entry.name) not in used]
        if sheets and getattr(self.links, "sheet", None):
            self._reading.note(self.links.name, f"the tables {listing(sheets, 100)} play no part.")


def part_for(source: Source, kind: str, reading: Reading) -> Source:
    """Where a file holds several tables and none was named, the one whose name says `kind`."""
    if isinstance(source, Workbook | Layers) and source.sheet is None:
        entry = folders.choose(source.name, _sheets(source), kind, "", reading, any_name=True)
        source.sheet = entry.name if entry else None
    return source


def _sheets(source: Source) -> list[folders.Entry]:
    if isinstance(source, Workbook):
        return [folders.classify(name, False) for name in workbook.sheet_names(source)]
    if isinstance(source, Layers):
        found = layers.layer_names(source)
        return [folders.classify(name, False) for name in found] if len(found) > 1 else []
    return []
