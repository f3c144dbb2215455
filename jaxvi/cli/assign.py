"""What `jaxvi assign` does."""

import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxvi import traffic
from jaxvi.cli import cache, destinations, inputs, report
from jaxvi.core.status import Status
from jaxvi.traffic.files import results
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.model import edits
from jaxvi.traffic.solvers import SOLVERS


def run(
    arguments: Namespace, reading: Reading, outputs: dict[str, str]
) -> tuple[report.Summary, str | None]:
    _check_options(arguments, outputs)
    began = time.perf_counter()
    network = inputs.edited(inputs.read(arguments, reading, arguments.network), arguments)
    start = traffic.load(arguments.start, network) if arguments.start else None
    destinations.protect(outputs, reading.files)
    if arguments.start:  # which --save may bring up to date
        others = {name: path for name, path in outputs.items() if name != "save"}
        destinations.protect(others, [Path(arguments.start).expanduser()])
    _check_network(network, outputs)
    select = None
    if arguments.select_link:
        links = inputs.links_named("--select-link", ",".join(arguments.select_link), network)
        select = np.isin(np.arange(len(network.tails)), edits.find(network, links))
    if arguments.select_link and arguments.logit is None:
        reading.notes.append(
            "path flows are not unique, so the selected trips are the most likely."
        )
    inputs.tell(arguments, reading, network)
    read = time.perf_counter()
    result = solve(arguments, network, start)
    status, gap, solved = Status(int(result.status)), float(result.gap), time.perf_counter()
    summary = {
        "converged": bool(result.converged),
        "status": status.name,
        "gap": gap,
        "target_gap": arguments.gap,
        "steps": int(result.steps),
        "objective": float(result.objective),
        "total_cost": float(result.total_cost),
        **results.totals(result),
        "seconds": {"read": read - began, "solve": solved - read},
    }
    destinations.write(result, "assign", outputs, select)
    if "save" in outputs:
        traffic.save(result, outputs["save"])
    return summary | report.describe(network, reading), failure(result, arguments)


def solve(
    arguments: Namespace, network: traffic.Network, start: Any = None, logit: Any = None
) -> traffic.Equilibrium:
    """`logit` is the route choice if the command names none."""
    solver = getattr(arguments, "solver", "default")
    cache.tune_compiler(network, solver)
    return traffic.assign(
        network,
        solver=solver,
        gap=arguments.gap,
        objective=arguments.objective,
        start=start,
        max_steps=arguments.max_steps,
        progress=shows_progress(arguments),
        choice=choice(arguments) or logit,
    )


def shows_progress(arguments: Namespace) -> bool:
    shown = arguments.progress
    return sys.stderr.isatty() and not arguments.quiet if shown is None else shown


def choice(arguments: Namespace) -> traffic.Logit | None:
    return None if arguments.logit is None else traffic.Logit(np.array(arguments.logit))


def failure(result: traffic.Equilibrium, arguments: Namespace) -> str | None:
    if result.converged:
        return None
    advice = Status(int(result.status)).advice
    advice = advice.replace("max_steps", "--max-steps").replace("tol,", "--gap,")
    return f"not converged: the gap is {float(result.gap):.3g}, not {arguments.gap:g}: {advice}"


def _check_options(arguments: Namespace, outputs: dict[str, str]) -> None:
    name = arguments.solver
    if name not in SOLVERS:
        raise ValueError(f"--solver is {name!r}, expected one of {', '.join(SOLVERS)}.")
    if arguments.logit is not None and "paths" in outputs:
        raise ValueError("--logit spreads trips over more paths than --paths could list.")
    if not SOLVERS[name].keeps_paths and (
        outputs.keys() & {"paths", "save"} or arguments.select_link
    ):
        raise ValueError(
            f"{name} keeps no paths, which --paths, --save and --select-link need. "
            "Leave out --solver."
        )
    chosen = [outputs[name] for name in destinations.SELECTING if name in outputs]
    if arguments.select_link and (not chosen or any(p.lower().endswith(".tntp") for p in chosen)):
        raise ValueError(
            "--select-link adds a column to --out, --pairs or --turn-flows. Name one of them, in "
            "another format than .tntp."
        )


def _check_network(network: traffic.Network, outputs: dict[str, str]) -> None:
    if "turn-flows" in outputs and not len(network.turns):
        raise ValueError("--turn-flows gives the flows of listed turns. List them with --turns.")
    destinations.require_places(outputs, network)
