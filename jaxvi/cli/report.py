"""The summary of a run, for people and as JSON."""

import json
import math
import os
import sys
from typing import Any

import numpy as np

from jaxvi import __version__
from jaxvi.traffic import Network
from jaxvi.traffic.files.atomic import replacing
from jaxvi.traffic.files.errors import counted
from jaxvi.traffic.files.options import Reading

Summary = dict[str, Any]

_FIGURES = {"gap": ".3g", "imbalance": ".3g", "objective": ".12g", "total_cost": ".12g"}
_TOTALS = {"vehicle_distance": "length", "vehicle_time": "time"}  # and the quantity of their unit


def describe(network: Network, reading: Reading) -> Summary:
    return {
        "links": len(network.tails),
        "nodes": len(network.nodes),
        "zones": len(network.zones),
        "pairs": len(network.trips),
        "trips": float(network.trips.sum()),
        "intrazonal_trips": network.intrazonal,
        "dropped_trips": float(sum(trips for *_, trips in network.dropped)),
        "dropped": network.dropped,
        "turns": len(network.turns),
        "classes": {own.name: float(np.sum(own.demand)) for own in network.classes},
        "units": network.units,
        "notes": reading.remarks(),
        "warnings": list(reading.warnings),
        "version": __version__,
    }


def warn(text: str) -> None:
    """A warning is printed even with --quiet, and on a terminal in colour."""
    coloured = sys.stderr.isatty() and not os.environ.get("NO_COLOR")
    label = "\033[1;33mWARNING:\033[0m" if coloured else "WARNING:"
    print(label, text, file=sys.stderr)


def as_text(summary: Summary) -> str:
    sizes = [counted(summary[f"{noun}s"], noun) for noun in ("link", "node", "zone", "pair")]
    lines = {"network": f"{', '.join(sizes)}, {summary['trips']:,.10g} trips"}
    if summary["classes"]:
        lines["classes"] = ", ".join(f"{n} {t:,.10g}" for n, t in summary["classes"].items())
    if "status" in summary:
        outcome = "converged" if summary["converged"] else "not converged"
        seconds = summary["seconds"]["solve"]
        lines["status"] = f"{outcome} after {counted(summary['steps'], 'step')}, {seconds:.1f} s"
    elif "lines" in summary:
        lines |= summary["lines"]
    elif "gap" not in summary:
        lines["status"] = "every " + "other " * bool(summary["dropped"]) + "trip has a route"
    for name, style in _FIGURES.items():
        if name in summary and (name == "gap" or not math.isnan(summary[name])):
            lines[name.replace("_", " ")] = format(summary[name], style)
    for name, quantity in _TOTALS.items():
        if not math.isnan(summary.get(name, math.nan)):
            unit = summary["units"].get(quantity, "")
            lines[name.replace("_", " ")] = f"{summary[name]:.12g} {unit}".strip()
    if summary["warnings"]:
        lines["warnings"] = f"{len(summary['warnings'])}, above: the flows may depend on them"
    width = max(12, *(len(name) + 2 for name in lines))
    return "\n".join(f"{name:<{width}}{value}" for name, value in lines.items())


def records(columns: dict[str, Any]) -> list[Summary]:
    rows = zip(*(own.tolist() for own in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _known(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are null."""
    if isinstance(value, dict):
        return {name: _known(own) for name, own in value.items()}
    if isinstance(value, list):
        return list(map(_known, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(summary: Summary, path: str) -> None:
    text = json.dumps(_known({n: own for n, own in summary.items() if n != "lines"}), indent=2)
    if path == "-":
        print(text)
        return
    with replacing(path) as stream:
        stream.write(f"{text}\n".encode())
