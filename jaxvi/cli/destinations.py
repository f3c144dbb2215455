"""Where a command's results go, checked before any time is spent."""

import io
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxvi import traffic
from jaxvi.traffic.files import atomic, layer_writer, results, writers

# For each command, the table that each option writes.
_TABLES = {
    "assign": {
        "out": "links",
        "pairs": "pairs",
        "paths": "paths",
        "turn-flows": "turns",
        "skims": "skims",
    },
    "check": {},
    "validate": {"out": "counts", "screenlines": "screenlines"},
    "estimate": {"out": "demand", "validation": "counts"},
    "compare": {"out": "changes", "totals": "totals"},
}
SELECTING = "out", "pairs", "turn-flows"  # the outputs that --select-link adds a column to
_PICTURES = ".png", ".svg", ".pdf"


def checked(arguments: Namespace) -> dict[str, str]:
    """Each option's destination."""
    tables = _TABLES[arguments.command]
    names = *tables, "save", "plot", "json"
    given = {name: getattr(arguments, name.replace("-", "_"), None) for name in names}
    outputs = {name: path for name, path in given.items() if path is not None}
    taken: dict[Any, str] = {}
    for name, path in outputs.items():
        if path == "-" and name == "save":
            raise ValueError("--save needs the name of a file.")
        if name == "plot" and Path(path).suffix.lower() not in _PICTURES:
            raise ValueError(
                f"--plot needs the name of a file that ends in {', '.join(_PICTURES)}."
            )
        if path != "-" and name in tables:
            writers.check_destination(path, tables[name])
        other = taken.setdefault(path if path == "-" else atomic.writable(path), name)
        if other != name:
            raise ValueError(f"--{other} and --{name} both write to {path}. Give each its own.")
    return outputs


def protect(outputs: dict[str, str], inputs: list[Path]) -> None:
    for name, path in outputs.items():
        if path != "-" and (target := atomic.writable(path)).is_file():
            for source in filter(target.samefile, filter(Path.exists, inputs)):
                raise ValueError(f"--{name} would replace the input {source}. Choose another name.")


def require_places(outputs: dict[str, str], network: traffic.Network) -> None:
    for path in outputs.values():
        if Path(path).suffix.lower() in layer_writer.DRIVERS:
            layer_writer.placed_lines(layer_writer.places_of(network), path)


def write(result: Any, command: str, outputs: dict[str, str], select: Any = None) -> None:
    """Write the tables among `outputs`."""
    for name, table in _TABLES[command].items():
        path, chosen = outputs.get(name), select if name in SELECTING else None
        if path == "-":
            if isinstance(sys.stdout, io.TextIOWrapper):  # the same bytes as in a file
                sys.stdout.reconfigure(encoding="utf-8", newline="")
            writers.write_text(results.columns_of(result, table, chosen), sys.stdout)
        elif path:
            traffic.write(result, path, table, select=chosen)
