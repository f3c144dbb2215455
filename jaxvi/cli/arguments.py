"""The command's arguments and help."""

import argparse
import functools
import math
import re
from collections.abc import Sequence
from typing import Any

from jaxvi import __version__

_EXAMPLES = {
    "jaxvi": """\
  jaxvi assign examples/seven_nodes --out flows.csv
  jaxvi check SiouxFalls_net.tntp SiouxFalls_trips.tntp --flows SiouxFalls_flow.tntp
  jaxvi estimate city/ --counts counts.csv --out fitted.csv
  jaxvi compare city/ --close 12 --out changes.csv
  jaxvi assign --help
""",
    "assign": """\
  jaxvi assign examples/seven_nodes --out flows.csv
  jaxvi assign Chicago_net.tntp Chicago_trips.tntp --toll-factor 0.02 --out flows.tntp
  jaxvi assign links.csv "trips.omx#car" --column capacity=CAP_AM --pairs costs.csv
  jaxvi assign city/ --no-through --out flows.gpkg --skims skims.omx
  jaxvi assign city/ --class car,share=0.9 --class truck,share=0.1,car_equivalents=2
  jaxvi assign base/ --save base.npz
  jaxvi assign scenario/ --start base.npz --out flows.csv --json summary.json

exit status: 0 converged, 1 not converged (files are still written), 2 bad input
""",
    "check": """\
  jaxvi check examples/seven_nodes
  jaxvi check links.csv demand.csv --flows flows.csv --gap 1e-6

exit status: 0 sound, 1 the flows do not carry the trips or miss --gap, 2 bad input
""",
    "validate": """\
  jaxvi validate examples/seven_nodes --counts examples/seven_nodes/counts.csv
  jaxvi validate base.npz --counts counts.xlsx --out geh.csv --screenlines lines.csv --plot fit.png

exit status: 0 done, however good the match, 1 the assignment did not converge, 2 bad input
""",
    "estimate": """\
  jaxvi estimate examples/seven_nodes --counts examples/seven_nodes/counts.csv --out fitted.csv
  jaxvi estimate links.csv prior.omx --counts counts.csv --out fitted.omx --save base.npz

exit status: 0 converged, 1 not converged (files are still written), 2 bad input
""",
    "compare": """\
  jaxvi compare examples/seven_nodes --close 7 --out changes.csv
  jaxvi compare base.npz --add 99,from=2,to=7,free_flow_time=14,capacity=300 --plot map.png
  jaxvi compare base/ scenario/ --out changes.gpkg --totals totals.csv

exit status: 0 both converged, 1 not converged (files are still written), 2 bad input
""",
}
_TABLES = {
    "nodes": "coordinates, zones and centroids",
    "zones": "each zone's nodes",
    "turns": "turn penalties and bans, such as movement.csv",
    "preload": "fixed flows on links",
    "classes": "user classes, a row for each",
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    # Before Python 3.12, argparse loses TRIPS if an option comes between it and NETWORK.
    second = "after" if arguments.command == "compare" else "trips"
    if rest and getattr(arguments, second) is None and not rest[0].startswith("-"):
        setattr(arguments, second, rest.pop(0))
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if arguments.one_class and arguments.classes is not None:
        parser.error("give the classes either with --class or with --classes")
    arguments.classes = arguments.one_class or arguments.classes
    return arguments


def _parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "jaxvi",
        **_page("jaxvi", "Traffic equilibrium from TNTP, GMNS, CSV, xlsx, OMX and GIS files."),
    )
    top.add_argument("--version", action="version", version=f"jaxvi {__version__}")
    commands = top.add_subparsers(dest="command", required=True, title="commands")
    for name, summary, add_own in (
        ("assign", "find the equilibrium flows", _add_assign),
        ("check", "validate a network, and measure the gap of any tool's flows", _add_check),
        ("validate", "set the flows against counts: GEH, %RMSE, R² and screenlines", _add_validate),
        ("estimate", "fit the trips to counts, and keep them near those given", _add_estimate),
        ("compare", "give the changes from a base to a scenario", _add_compare),
    ):
        given = "BEFORE [AFTER]" if name == "compare" else "NETWORK [TRIPS]"
        command = commands.add_parser(
            name,
            help=summary.replace("%", "%%"),
            usage=f"jaxvi {name} {given} [options]",
            **_page(name, f"{summary[0].upper()}{summary[1:]}."),
        )
        add = command.add_argument
        source = "a folder, a workbook, or a file of links"
        source += "; or a result that --save wrote, as .npz" * (name not in ("assign", "check"))
        add("network", metavar=given.split()[0], help=source)
        if name == "compare":
            add(
                "after", metavar="AFTER", nargs="?", help="likewise (default: BEFORE, with changes)"
            )
            add(
                "--trips", metavar="FILE", help="the demand of both (default: found with the links)"
            )
        else:
            add(
                "trips",
                metavar="TRIPS",
                nargs="?",
                help="the demand (default: found with the links)",
            )
        add_own(command)
        named = "LINKS are ids or FROM:TO, as in 12,40:41. Each option may be repeated."
        _add_edits(command.add_argument_group("changing the network", named).add_argument)
        _add_model(command.add_argument_group("model").add_argument)
        found = "By default those that lie with the links. --no-zones and the like leave one out."
        _add_tables(command.add_argument_group("other tables", found).add_argument)
        _add_reading(command.add_argument_group("reading").add_argument)
        add("--json", metavar="FILE", nargs="?", const="-", help="write the summary as JSON")
        add("-q", "--quiet", action="store_true", help="print only warnings and errors")
        add("--strict", action="store_true", help="treat a warning about the input as an error")
        add("--no-cache", action="store_true", help="keep no compiled code on disk")
    return top


def _page(name: str, description: str) -> dict[str, Any]:
    return {
        "description": description,
        "epilog": f"examples:\n{_EXAMPLES[name]}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _add_solving(command: argparse.ArgumentParser) -> Any:
    add = command.add_argument_group("solving").add_argument
    add("--gap", type=_amount, default=1e-8, help="the relative gap to reach (default: 1e-8)")
    add(
        "--logit",
        metavar="THETA",
        type=_amounts,
        help="logit route choice, with shares exp(-THETA*cost); or a list, one for each class",
    )
    add("--max-steps", metavar="N", type=_count, help="stop after N steps")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a bar with the gap (default: on a terminal)",
    )
    return add


def _add_results(command: argparse.ArgumentParser) -> Any:
    formats = "Tables are .csv, .tsv or .xlsx by their ending; - is standard output."
    return command.add_argument_group("results", formats).add_argument


def _add_assign(command: argparse.ArgumentParser) -> None:
    add = _add_solving(command)
    add("--solver", metavar="NAME", default="default", help="another method, such as frank-wolfe")
    add("--start", metavar="FILE", help="warm start from a result that --save wrote")
    add = _add_results(command)
    add(
        "-o",
        "--out",
        metavar="FILE",
        help="each link's flow and cost; also .tntp, .geojson or .gpkg",
    )
    add("--pairs", metavar="FILE", help="each pair's trips and least cost; also .omx")
    add("--paths", metavar="FILE", help="each used path's flow, cost, nodes and links")
    add("--turn-flows", metavar="FILE", help="each listed turn's flow")
    add("--skims", metavar="FILE", help="cost, time, distance and toll between zones; also .omx")
    add(
        "--select-link",
        metavar="LINKS",
        action="append",
        help="add the trips on these links to the tables: ids or FROM:TO, as in 12,40:41",
    )
    add("--save", metavar="FILE", help="the result, for a later --start")


def _add_check(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("flows").add_argument
    add("--flows", metavar="FILE", help="link flows to measure; with classes, a column for each")
    add("--turn-flows", metavar="FILE", help="their turn flows, where turns have penalties")
    add("--flow-column", help="name a column of that file, as in flow=AM_VOL", **_by_role())
    add("--gap", type=_amount, help="fail if their relative gap is above this")


def _add_counts(command: argparse.ArgumentParser) -> Any:
    add = command.add_argument_group("counts").add_argument
    add("--counts", metavar="FILE", required=True, help="counts on some of the links")
    add("--count-column", help="name a column of that file, as in count=AM_PEAK", **_by_role())
    add("--count-where", help="take only some of its rows, as in year=2024", **_by_value())
    add("--count-hours", metavar="H", type=_amount, default=1, help="their period (default: 1)")
    add("--drop-unmatched", action="store_true", help="leave out counts that match no link")
    return add


def _add_validate(command: argparse.ArgumentParser) -> None:
    _add_counts(command)
    _add_solving(command)
    add = _add_results(command)
    add("-o", "--out", metavar="FILE", help="each count's flow and GEH; also .geojson or .gpkg")
    add("--screenlines", metavar="FILE", help="each screenline's totals")
    add("--plot", metavar="FILE", help="modelled against counted flows, as .png, .svg or .pdf")


def _add_estimate(command: argparse.ArgumentParser) -> None:
    add = _add_counts(command)
    add("--prior-error", metavar="E", type=_amount, help="a cell's relative error (default: 0.5)")
    add("--count-error", metavar="E", type=_amount, help="a count's error in GEH (default: 1)")
    _add_solving(command)
    add = _add_results(command)
    add("-o", "--out", metavar="FILE", help="the fitted trips; also .omx or .tntp")
    add("--validation", metavar="FILE", help="each count's flow and GEH after the fit")
    add("--save", metavar="FILE", help="the fitted network and its flows, for a later compare")
    add("--plot", metavar="FILE", help="modelled against counted flows, as .png, .svg or .pdf")


def _add_compare(command: argparse.ArgumentParser) -> None:
    _add_solving(command)
    add = _add_results(command)
    add("-o", "--out", metavar="FILE", help="each link's changes; also .geojson or .gpkg")
    add("--totals", metavar="FILE", help="trips, vehicle-distance, vehicle-time and total cost")
    add("--plot", metavar="FILE", help="a map of the changes in flow, as .png, .svg or .pdf")


def _add_edits(add: Any) -> None:
    for action, form, effect in (
        ("close", "LINKS", "close these links"),
        ("change", "LINKS,KEY=VALUE…", "give them other values, as in 12,capacity=1800"),
        (
            "add",
            "ID,KEY=VALUE…",
            "add a link; keys: from, to, two_way, like, and those of --change",
        ),
    ):
        kind = functools.partial(_edit, action)
        add(
            f"--{action}",
            dest="edits",
            metavar=form,
            type=kind,
            action="append",
            default=[],
            help=effect,
        )


def _add_model(add: Any) -> None:
    tag = "(default: the TNTP tag, or 0)"
    add(
        "--objective",
        choices=["user", "system"],
        default="user",
        help="user equilibrium (default) or system optimum",
    )
    add("--toll-factor", metavar="T", type=_amount, help=f"cost of a unit of toll {tag}")
    add("--distance-factor", metavar="D", type=_amount, help=f"cost of a unit of length {tag}")
    add(
        "--cost",
        choices=["bpr", "conical", "priority"],
        default="bpr",
        help="BPR (default), conical delay, or junctions where links of type 0 give way",
    )
    add("--hours", metavar="H", type=_amount, help="priority: the trips' period (default: 7)")
    add(
        "--minor-capacity",
        metavar="C",
        type=_amount,
        help="priority: a minor link's hourly capacity (default: 400)",
    )
    by_zones = {"dest": "no_through", "action": "store_const"}
    add("--no-through", const="zones", help="let no trip pass through a zone", **by_zones)
    add("--through", const=[], help="let trips pass through every node", **by_zones)
    add("--use", metavar="NAME", help="what the trips are, in allowed_uses (default: cars)")
    add("--capacity-factor", metavar="F", type=_amount, help="multiply capacities, as by hours")
    add("--drop-unroutable", action="store_true", help="leave out trips that cannot be routed")


def _add_tables(add: Any) -> None:
    for name, holds in _TABLES.items():
        add(f"--{name}", metavar="FILE", help=holds)
        add(f"--no-{name}", dest=name, action="store_const", const=False, help=argparse.SUPPRESS)
    add(
        "--class",
        dest="one_class",
        metavar="NAME[,KEY=VALUE…]",
        type=_settings,
        action="append",
        help="a user class; keys: demand, share, value_of_time, car_equivalents, use, banned",
    )
    add(
        "--unlisted-turns",
        choices=["allow", "ban"],
        help="the other turns at a node that has listed ones (default: allow)",
    )


def _add_reading(add: Any) -> None:
    add("--column", help="name a column, as in capacity=CAP_AM; may be repeated", **_by_role())
    some = "take only some rows, as in period=AM, period=AM,PM or 'period=*'"
    add("--where", help=some, **_by_value())
    for quantity, usual in ("length", "m, km, ft or mi"), ("speed", "km/h or mph"), ("time", "s"):
        add(f"--{quantity}-unit", metavar="UNIT", help=f"the links' {quantity}, such as {usual}")
    add("--default-speed", metavar="V", type=_amount, help="for links without a speed")
    add("--default-capacity", metavar="C", type=_amount, help="a lane's, for links without one")
    add(
        "--reverse-rows",
        choices=["same", "parallel"],
        help="whether a row that runs against a two-way row is the same road",
    )
    add("--crs", metavar="NAME", help="the coordinate system, such as EPSG:4326")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark in 1.234: . or ,")
    add("--encoding", metavar="NAME", help="the code page of text files, such as cp1251")


def _by_role() -> dict[str, Any]:
    return {"metavar": "ROLE=NAME", "type": _column, "action": "append", "default": []}


def _by_value() -> dict[str, Any]:
    return {"metavar": "COLUMN=VALUE", "type": _selection, "action": "append", "default": []}


def _edit(action: str, text: str) -> tuple[str, str, dict[str, str]]:
    values = _settings(text)
    if "name" not in values or (len(values) > 1) == (action == "close"):
        expected = "12,40:41" if action == "close" else "12,capacity=1800"
        raise argparse.ArgumentTypeError(f"found {text!r}, expected a value such as {expected}")
    return action, values.pop("name"), values


def _amount(text: str) -> float:
    try:
        if 0 <= (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"found {text!r}, expected a number such as 0.02 or 1e-6")


def _amounts(text: str) -> float | list[float]:
    return list(map(_amount, text.split(","))) if "," in text else _amount(text)


def _settings(text: str) -> dict[str, str]:
    """A comma ends a value only before the next key, so that a value may be a list."""
    parts = re.split(r",\s*(?=[\w-]+=)", text)
    pairs = [part.partition("=") if "=" in part else ("name", "=", part) for part in parts]
    return {key.strip().replace("-", "_"): value for key, _, value in pairs}


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError(f"found {text!r}, expected a whole number such as 100")
    return int(text)


def _column(text: str) -> tuple[str, str | None]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"found {text!r}, expected ROLE=NAME, as in to=B_NODE")
    return role.strip().lower().replace("-", "_"), name or None


def _selection(text: str) -> tuple[str, list[str]]:
    column, _, values = text.partition("=")
    if not values:
        raise argparse.ArgumentTypeError(f"found {text!r}, expected COLUMN=VALUE, as in period=AM")
    return column.strip(), values.split(",")
