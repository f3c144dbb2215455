"""Reading the network that a command names, and telling the user how it was read."""

import dataclasses
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxvi.cli import report
from jaxvi.traffic.files.assembly import assemble
from jaxvi.traffic.files.errors import counted
from jaxvi.traffic.files.ids import Known, to_id
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.files.zones import find_id
from jaxvi.traffic.model.network import Network, UnroutableDemand


def reading_for(arguments: Namespace) -> Reading:
    """Most of the command's options have the names of those of `read`."""
    given: dict[str, Any] = vars(arguments) | {
        "columns": dict(arguments.column),
        "where": dict(arguments.where),
    }
    names = {field.name for field in dataclasses.fields(Reading)}
    reading = Reading(**{name: given[name] for name in names & given.keys()})
    # So that they are not listed as playing no part.
    others = ("flows", "turn_flows") if arguments.command == "check" else ("counts",)
    reading.files += [Path(given[name]).expanduser() for name in others if given.get(name)]
    return reading


def read(arguments: Namespace, reading: Reading, source: str) -> Network:
    given = {"hours": arguments.hours, "minor_capacity": arguments.minor_capacity}
    changes = {name: value for name, value in given.items() if value is not None}
    if changes and arguments.cost != "priority":
        raise ValueError(
            "--hours and --minor-capacity need --cost priority. For a period of several hours "
            "with other costs, use --capacity-factor."
        )
    network = assemble(source, arguments.trips, reading)
    if changes:  # which opens and closes no link
        cost: Any = network.cost
        network.cost = dataclasses.replace(cost, **changes)
    return network


def edited(network: Network, arguments: Namespace) -> Network:
    """The network after --close, --change and --add, in the order that they were given."""
    drop = arguments.drop_unroutable
    for action, text, given in arguments.edits:
        values: dict[str, Any] = {name: _value(own) for name, own in given.items()}
        try:
            if action == "close":
                links = links_named("--close", text, network)
                network = network.with_link_closed(links, drop_unroutable=drop)
            elif action == "change":
                links = links_named("--change", text, network)
                network = network.with_link_changed(links, drop_unroutable=drop, **values)
            else:
                network = _with_added(network, text, given, values)
        except UnroutableDemand as error:
            raise ValueError(str(error).replace("drop_unroutable", "--drop-unroutable")) from error
    return network


def _with_added(network: Network, text: str, given: dict[str, str], values: Any) -> Network:
    if not {"from", "to"} <= given.keys():
        raise ValueError(f"--add needs the link's nodes, as in {text},from=1,to=2.")
    nodes = Known(network.nodes.tolist())
    ends = (find_id(given[end], nodes) or to_id(given[end]) for end in ("from", "to"))
    values = {name: own for name, own in values.items() if name not in ("from", "to")}
    if "like" in given:
        values["like"] = links_named("like", given["like"], network)
    if values.get("two_way", 0) not in (0, 1):
        raise ValueError(f"two_way is {given['two_way']!r}, expected true or false.")
    return network.with_link_added(to_id(text), *ends, **values)


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return {"true": True, "yes": True, "false": False, "no": False}.get(text.lower(), text)


def links_named(option: str, text: str, network: Network) -> list[Any]:
    """The ids, and the tuples of nodes, in a list such as 12,40:41."""
    ids, nodes = Known(network.link_ids.tolist()), Known(network.nodes.tolist())
    pairs = set(zip(network.tails.tolist(), network.heads.tolist(), strict=True))
    found = []
    for word in text.split(","):
        link, ends = find_id(word, ids), tuple(find_id(own, nodes) for own in word.split(":"))
        if link is None and ends not in pairs:
            raise ValueError(
                f"{option} names {word!r}, expected a link's id or its nodes, as in "
                f"{network.link_ids[0]} or {network.tails[0]}:{network.heads[0]}."
            )
        found.append(ends if link is None else link)
    return found


def tell(arguments: Namespace, reading: Reading, network: Network) -> None:
    """Notes come first, so that the warnings stay in view."""
    if not arguments.quiet:
        for note in reading.notes:
            print(f"note: {note}", file=sys.stderr)
    if network.dropped and (arguments.quiet or arguments.edits):
        lost = sum(trips for *_, trips in network.dropped)
        print(f"jaxvi: dropped {lost:.10g} trips that cannot be routed.", file=sys.stderr)
    for warning in reading.warnings:
        report.warn(warning)
    if arguments.strict and reading.warnings:
        raise ValueError(f"--strict stops at {counted(len(reading.warnings), 'warning')}.")
