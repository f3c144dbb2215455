"""What `jaxvi validate`, `jaxvi estimate` and `jaxvi compare` do."""

import dataclasses
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxvi import traffic
from jaxvi.cli import assign, destinations, inputs, report
from jaxvi.traffic.files import counts as count_files
from jaxvi.traffic.files.atomic import replacing
from jaxvi.traffic.files.errors import FileError
from jaxvi.traffic.files.options import Reading

Outcome = tuple[report.Summary, str | None]

_FIT = "share_under_5", "rmse", "percent_rmse", "r_squared", "slope"
_SAME_FLOWS = 1e-3  # of the largest flow


def validate(arguments: Namespace, reading: Reading, outputs: dict[str, str]) -> Outcome:
    network, saved = _open(arguments, reading, arguments.network)
    counts = _counts(arguments, reading, network)
    if "screenlines" in outputs and not (counts.screenlines != "").any():
        raise ValueError("--screenlines needs a column 'screenline' in the counts.")
    _begin(arguments, reading, outputs, network)
    result = saved or assign.solve(arguments, network)
    fit = traffic.validate(result, counts, hours=arguments.count_hours)
    destinations.write(fit, arguments.command, outputs)
    _plot(outputs, lambda plot, ax: plot.counts(fit, ax))
    summary = report.describe(network, reading) | _figures(fit) | {"lines": fit._rows()}
    summary["screenlines"] = report.records(fit._tables()["screenlines"])
    return summary | {"converged": fit.converged}, assign.failure(result, arguments)


def estimate(arguments: Namespace, reading: Reading, outputs: dict[str, str]) -> Outcome:
    network, saved = _open(arguments, reading, arguments.network)
    counts = _counts(arguments, reading, network)
    _begin(arguments, reading, outputs, network)
    names = "prior_error", "count_error", "max_steps"
    fit = traffic.estimate_demand(
        network,
        counts,
        hours=arguments.count_hours,
        progress=assign.shows_progress(arguments),
        gap=arguments.gap,
        objective=arguments.objective,
        choice=assign.choice(arguments) or (saved.choice if saved else None),
        **{
            name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
        },
    )
    destinations.write(fit, arguments.command, {"out": outputs["out"]} if "out" in outputs else {})
    if "validation" in outputs:
        destinations.write(fit.after, arguments.command, {"validation": outputs["validation"]})
    if "save" in outputs:
        traffic.save(fit.equilibrium, outputs["save"])
    _plot(outputs, lambda plot, ax: plot.counts(fit, ax))
    summary = report.describe(network, reading) | {
        "converged": fit.converged,
        "steps": fit.steps,
        "moved": fit.moved,
        "total_change": fit.total_change,
        "before": _figures(fit.before),
        "after": _figures(fit.after),
        "lines": fit._rows(),
    }
    problem = fit.message.replace("max_steps", "--max-steps")
    return summary, None if fit.converged else f"not converged: {problem}."


def compare(arguments: Namespace, reading: Reading, outputs: dict[str, str]) -> Outcome:
    if not (arguments.after or arguments.edits):
        raise ValueError("name the scenario: AFTER, or --close, --change or --add.")
    base, saved = _open(arguments, reading, arguments.network, edited=False)
    if arguments.after:
        scenario, later = _open(arguments, reading, arguments.after)
    else:
        scenario, later = inputs.edited(base, arguments), None
    _begin(arguments, reading, outputs, scenario)
    before = saved or assign.solve(arguments, base)
    # A scenario of a saved result keeps its route choice.
    after = later or assign.solve(arguments, scenario, logit=before.choice)
    if saved and not later:
        _doubt_base(arguments, saved)
    change = traffic.compare(before, after)
    destinations.write(change, arguments.command, outputs)
    _plot(outputs, lambda plot, ax: plot.difference(before, after, ax))
    summary = report.describe(scenario, reading) | {
        "converged": bool(before.converged and after.converged),
        "totals": {row.pop("measure"): row for row in report.records(change._tables()["totals"])},
        "lines": change._rows(),
    }
    return summary, assign.failure(before, arguments) or assign.failure(after, arguments)


def _doubt_base(arguments: Namespace, saved: traffic.Equilibrium) -> None:
    """A scenario that is assigned otherwise than its base differs from it for that reason too."""
    again = assign.solve(arguments, saved.network, saved, saved.choice)
    if (moved := np.abs(again.flows - saved.flows).max()) > _SAME_FLOWS * saved.flows.max():
        warnings.warn(
            f"{arguments.network} was assigned with other options or to a looser gap: with these, "
            f"a link's flow changes by {moved:,.4g} before any change to the network.",
            stacklevel=1,
        )


def _open(
    arguments: Namespace, reading: Reading, name: str, edited: bool = True
) -> tuple[traffic.Network, traffic.Equilibrium | None]:
    """The network, and its result if `name` is a saved one that needs no new assignment."""
    if Path(name).suffix.lower() != ".npz":
        network, result = inputs.read(arguments, reading, name), None
    elif arguments.trips:
        raise ValueError(f"{name} is a saved result, which has its own trips.")
    else:
        result = traffic.load(name)
        network = result.network
        reading.files.append(Path(name).expanduser())
    if edited and arguments.edits:
        return inputs.edited(network, arguments), None
    return network, result


def _counts(arguments: Namespace, reading: Reading, network: traffic.Network) -> traffic.Counts:
    """`--where` applies to the counts too, if they have the column."""
    chosen = dict(arguments.count_where)
    options: Any = {"columns": dict(arguments.count_column), "where": {**reading.where, **chosen}}
    own = dataclasses.replace(reading, selected=set(), **options)
    earlier = len(reading.warnings)
    try:
        found = count_files.read_counts_with(
            own, arguments.counts, network, arguments.drop_unmatched
        )
    except FileError as error:
        raise ValueError(_for_counts(str(error))) from error
    reading.warnings[earlier:] = map(_for_counts, reading.warnings[earlier:])
    if absent := chosen.keys() - own.selected:
        raise ValueError(f"--count-where names the column {min(absent)!r}, which the counts lack.")
    return found


def _for_counts(message: str) -> str:
    return message.replace("(--column ", "(--count-column ").replace("(--where ", "(--count-where ")


def _begin(
    arguments: Namespace, reading: Reading, outputs: dict[str, str], network: traffic.Network
) -> None:
    destinations.protect(outputs, reading.files)
    destinations.require_places(outputs, network)
    inputs.tell(arguments, reading, network)


def _figures(fit: traffic.Validation) -> report.Summary:
    return {"counts": len(fit.counts)} | {name: getattr(fit, name) for name in _FIT}


def _plot(outputs: dict[str, str], draw: Any) -> None:
    if path := outputs.get("plot"):
        from matplotlib.figure import Figure

        from jaxvi import plot

        figure = Figure((7, 6), layout="constrained")
        draw(plot, figure.subplots())
        with replacing(path) as stream:
            figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=150)
