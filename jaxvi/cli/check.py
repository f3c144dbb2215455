"""What `jaxvi check` does."""

import dataclasses
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxvi import traffic
from jaxvi.cli import destinations, inputs, report
from jaxvi.traffic.files import flows, results
from jaxvi.traffic.files.errors import FileError, counted, listing
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.paths.problem import times
from jaxvi.traffic.scenario import Scenario, prepare

_BALANCE = 1e-5  # of all trips: what a node may lose to flows that a tool rounded


def run(
    arguments: Namespace, reading: Reading, outputs: dict[str, str]
) -> tuple[report.Summary, str | None]:
    if (arguments.gap is not None or arguments.turn_flows) and not arguments.flows:
        raise ValueError("--gap and --turn-flows need the --flows to measure.")
    network = inputs.edited(inputs.read(arguments, reading, arguments.network), arguments)
    volumes = _read_flows(arguments, reading, network) if arguments.flows else None
    destinations.protect(outputs, reading.files)
    if ends := _dead_ends(network):
        found = f"{counted(len(ends), 'node')} outside the zones"
        reading.notes.append(f"no link enters, or none leaves, {found}: {listing(ends, 5)}.")
    inputs.tell(arguments, reading, network)
    summary = report.describe(network, reading)
    if volumes is None:
        return summary, None
    measures = _measure(network, *volumes, arguments.objective)
    return measures | summary, _fault(measures, network, arguments.gap)


def _dead_ends(network: traffic.Network) -> list[Any]:
    """Often the sign of a mistyped id, or of a two-way road that is given in one direction."""
    ends = set(network.tails.tolist()) ^ set(network.heads.tolist())
    ends.difference_update(*network.zone_nodes.values())
    return [node for node in network.nodes.tolist() if node in ends]


def _read_flows(
    arguments: Namespace, reading: Reading, network: traffic.Network
) -> tuple[np.ndarray, np.ndarray]:
    """The flows on links and on turns. With several classes, a row of vehicles for each."""
    read = flows.read_class_flows if len(network.classes) > 1 else flows.read_flows_with
    own = dataclasses.replace(reading, columns=dict(arguments.flow_column))
    try:
        volumes = read(own, arguments.flows, network)
    except FileError as error:
        raise ValueError(str(error).replace("(--column ", "(--flow-column ")) from error
    if arguments.turn_flows:
        return volumes, flows.read_turn_flows(reading, arguments.turn_flows, network)
    penalties = network.turns.penalties
    if np.any((penalties > 0) & (penalties < np.inf)):
        raise ValueError(
            "link flows do not show what the trips pay in turn penalties. Add --turn-flows FILE, "
            "or measure without the turns with --no-turns."
        )
    return volumes, np.zeros((*volumes.shape[:-1], len(penalties)))


def _measure(
    network: traffic.Network, volumes: np.ndarray, turns: np.ndarray, objective: str
) -> Any:
    gap = traffic.relative_gap(network, volumes, objective=objective, turn_flows=turns)
    scenario = prepare(network, objective=objective)[1]
    sizes = np.array([[own.equivalents] for own in scenario.classes])
    loads = np.hstack([volumes, turns])
    loads = loads * sizes if loads.ndim == 2 else loads[None]
    minutes, total, least = _totals(scenario, loads)
    return {
        "gap": float(gap),
        "imbalance": traffic.imbalance(network, volumes),
        "objective": float(least),
        "total_cost": float(total),
        **results.vehicle_totals(network, (loads / sizes).sum(0), np.asarray(minutes)),
    }


@jax.jit
def _totals(scenario: Scenario, loads: jax.Array) -> tuple[jax.Array, ...]:
    """The times of the links and turns, the total cost and the objective."""
    cost: Any = scenario.extended_cost()
    charges: Any = scenario.link_cost().charges()  # type: ignore[attr-defined]
    costs = cost(loads.sum(0))
    total = times(loads.sum(0), costs).sum()
    least = (total if scenario.system else cost.integral(loads.sum(0))) + times(
        loads, scenario.extras()
    ).sum()
    return costs.at[: scenario.links].add(-charges), total, least


def _fault(measures: report.Summary, network: traffic.Network, target: float | None) -> str | None:
    gap, imbalance = measures["gap"], measures["imbalance"]
    if not imbalance <= _BALANCE * network.trips.sum():
        return (
            f"the flows do not carry the trips: a node loses or gains {imbalance:.6g}, "
            "so their gap means nothing."
        )
    if gap < -_BALANCE:
        return "the flows cost less than shortest paths allow, so they do not carry these trips."
    if not np.isfinite(gap):
        return "the gap is not finite. Do the flows use a closed link?"
    if target is not None and abs(gap) > target:
        return f"the gap is {gap:.3g}, not {target:g}."
    return None
