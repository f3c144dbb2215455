"""A result's tables as files, and the text and xlsx formats among them."""

import codecs
import contextlib
import csv
import functools
import io
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxvi.traffic.files import layer_writer, omx_writer
from jaxvi.traffic.files.atomic import PathLike, replacing, writable
from jaxvi.traffic.files.errors import FileError, optional_library
from jaxvi.traffic.files.results import Columns, Report, class_labels, columns_of, skim_matrices
from jaxvi.traffic.files.tntp import FLOW_HEADER
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.result import Equilibrium, require_one_result

_SEPARATORS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t", ".tntp": "\t"}
_ALSO = {
    "links": (".tntp", *layer_writer.DRIVERS),
    "pairs": (".omx",),
    "skims": (".omx",),
    "demand": (".omx", ".tntp"),
    "counts": tuple(layer_writer.DRIVERS),
    "changes": tuple(layer_writer.DRIVERS),
}
_GIS = "pyogrio", "shapely"
_LIBRARIES = {".xlsx": ("openpyxl",), ".omx": ("h5py",), ".geojson": _GIS, ".gpkg": _GIS}
# Also after a semicolon, a tab or a line end, where a spreadsheet of another locale splits cells.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[ \"]*[=+\-@＝＋－＠])|^(?=[\t\r\n])")
_SHEET_ROWS, _CELL_LENGTH = 2**20, 2**15 - 1
_BLOCK = 2**14


def write(
    result: Equilibrium | Report, path: PathLike, table: str | None = None, *, select: Any = None
) -> None:
    """Write one of a result's tables, in the format that the name's ending gives.

    Any table can be .csv, .tsv or .xlsx. Links can also be .geojson and .gpkg with their geometry,
    pairs, skims and an estimate's demand .omx, and an assignment's links and that demand .tntp.
    Text files are UTF-8 and keep every digit. An existing file is replaced only once the new one
    is complete. Text that a spreadsheet would take for a formula gets an apostrophe before it, or
    in xlsx is stored as text.

    Args:
        result: from `assign`, `validate`, `estimate_demand`, `compare` or `read_counts`.
        table: of an assignment, "links" (the default), "pairs", "paths", "turns", or "skims": cost,
            time, distance and toll between all zones. A validation also has "screenlines", and a
            comparison "totals".
        select: the links of `select_link`, for a column with the trips that use them.
    """
    if isinstance(result, Report):
        table = table or next(iter(result._tables()))
    else:
        require_one_result(result)
    ending = check_destination(path, table := table or "links")
    if ending == ".omx":
        network, matrices = result.network, _matrices(result, table, select)  # type: ignore[union-attr]
        with replacing(path) as stream:
            return omx_writer.write_omx(matrices, network.zones, stream, str(path))
    columns = columns_of(result, table, select)
    if ending == ".tntp" and table == "demand":
        text = _tntp_trips(columns, result.network, str(path))  # type: ignore[union-attr]
        with replacing(path) as stream:
            stream.write(text.encode())
        return
    if ending == ".tntp":
        if select is not None:
            raise FileError(str(path), "a TNTP file has no column for the selected flows.")
        columns = dict(zip(FLOW_HEADER.split(), columns.values(), strict=False))
    with replacing(path) as stream:
        if ending == ".xlsx":
            _write_sheet(columns, table, stream, str(path))
        elif ending in layer_writer.DRIVERS:
            places = (
                result._places()
                if isinstance(result, Report)
                else layer_writer.places_of(result.network)
            )
            layer_writer.write_layer(columns, places, stream, str(path), ending)
        else:
            write_text(columns, codecs.getwriter("utf-8")(stream), _SEPARATORS[ending])


def check_destination(path: PathLike, table: str) -> str:
    """The format's ending. Raises if the table could not be written there."""
    writable(path)
    ending, own = Path(path).suffix.lower(), [".csv", ".tsv", ".xlsx", *_ALSO.get(table, ())]
    if ending not in (*own, ".txt", ""):
        endings = f"{', '.join(own[:-1])} or {own[-1]}"
        raise FileError(str(path), f"found the ending {ending}, expected {endings} for {table}.")
    for library in _LIBRARIES.get(ending, ()):
        optional_library(library, str(path))
    return ending


def _tntp_trips(columns: Columns, network: Network, file: str) -> str:
    if "user_class" in columns or network.zones.dtype.kind not in "iu":
        raise FileError(file, "TNTP holds one class, between numbered zones. Write it as .csv.")
    lines = [f"<NUMBER OF ZONES> {len(network.zones)}"]
    lines += [f"<TOTAL OD FLOW> {columns['trips'].sum():.12g}", "<END OF METADATA>"]
    rows = zip(*(columns[own].tolist() for own in ("origin", "destination", "trips")), strict=True)
    for origin, entries in itertools.groupby(sorted(rows), key=lambda row: row[0]):
        lines += ["", f"Origin {origin}", *(f"{end} : {trips!r};" for _, end, trips in entries)]
    return "\n".join([*lines, ""])


def _matrices(result: Any, table: str, select: Any) -> Columns:
    """Zones × zones tables by name, with the class after the name if there are several."""
    if table == "demand":
        return _demand_matrices(columns_of(result, table, select), result.network)
    network, labels = result.network, class_labels(result)
    shape = max(len(labels), 1), len(network.zones), len(network.zones)
    if table == "skims" and select is None:
        stacks = skim_matrices(result)
    else:
        columns = columns_of(result, table, select)
        stacks = {name: np.zeros(shape) for name in ("trips", "selected_trips") if name in columns}
        for name, stack in stacks.items():
            stack[:, *network._pairs] = columns[name].reshape(len(stack), -1)
    endings = [f"_{label}" for label in labels] or [""]
    return {
        name + ending: matrix
        for name, stack in stacks.items()
        for ending, matrix in zip(endings, stack.reshape(shape), strict=True)
    }


def _demand_matrices(columns: Columns, network: Network) -> Columns:
    """A matrix has its class's name, by which `read` finds it."""
    number = {zone: i for i, zone in enumerate(network.zones.tolist())}
    rows, across = (
        np.array([number[zone] for zone in columns[side].tolist()])
        for side in ("origin", "destination")
    )
    kinds, matrices = columns.get("user_class", np.full(len(rows), "trips")), {}
    for kind in dict.fromkeys(kinds.tolist()):
        matrices[str(kind)], own = np.zeros((len(number),) * 2), kinds == kind
        matrices[str(kind)][rows[own], across[own]] = columns["trips"][own]
    return matrices


def write_text(columns: Columns, stream: Any, separator: str = ",") -> None:
    writer = csv.writer(stream, delimiter=separator, lineterminator="\n")
    writer.writerow(_defused(_text(name)) for name in columns)
    writer.writerows(_rows(columns, _defused))


def _rows(columns: Columns, finish_text: Any) -> Iterator[tuple[Any, ...]]:
    def cells(block: Any) -> list[Any]:
        if block.dtype.kind in "iuf":
            return block.tolist()
        return [c if isinstance(c, int | float) else finish_text(_text(c)) for c in block.tolist()]

    for start in range(0, len(next(iter(columns.values()))), _BLOCK):
        blocks = (cells(column[start : start + _BLOCK]) for column in columns.values())
        yield from zip(*blocks, strict=True)


def _text(cell: Any) -> str:
    text = " > ".join(map(str, cell)) if isinstance(cell, tuple) else str(cell)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _defused(text: str) -> str:
    return _FORMULA.sub(r"\1'", text)


def _write_sheet(columns: Columns, title: str, stream: BinaryIO, file: str) -> None:
    openpyxl = optional_library("openpyxl", file)
    legal = functools.partial(re.compile("[\0-\x08\x0b-\x1f]").sub, "\ufffd")
    rows = [tuple(map(legal, columns)), *_rows(columns, legal)]
    longest = max((len(c) for row in rows for c in row if isinstance(c, str)), default=0)
    if len(rows) > _SHEET_ROWS or longest > _CELL_LENGTH:
        raise FileError(file, f"the {title} do not fit in a sheet. Write them as .csv.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(title)

    def cell(value: Any) -> Any:
        # A sheet has no infinity, and rounds whole numbers to 15 digits.
        if isinstance(value, float) and not math.isinf(value):
            return None if math.isnan(value) else value
        if isinstance(value, int) and abs(value) < 10**15:
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, str(value))
        text.data_type = "s"
        return text

    # What openpyxl leaves open on a full disk would fail again, and print that, as it is collected.
    buffer = io.BytesIO()
    try:
        for row in rows:
            sheet.append(list(map(cell, row)))
        sheet.close()
    except OSError:
        for _ in range(2):  # its rows, and then its file
            with contextlib.suppress(Exception):
                sheet.close()
        raise
    book.save(buffer)
    stream.write(buffer.getbuffer())
