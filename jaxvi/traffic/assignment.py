"""`assign`: the one call that solves a network."""

import contextlib
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax.pytree import is_traced, replace
from jaxvi._jax.sharding import on_any_mesh
from jaxvi._jax.tracing import is_staging, snapshot
from jaxvi.core.status import Status, readable
from jaxvi.numerics.checks import require_non_negative, require_scalar
from jaxvi.traffic import logit, padding
from jaxvi.traffic import run as runs
from jaxvi.traffic.model.choice import Logit
from jaxvi.traffic.model.labels import by_link
from jaxvi.traffic.model.network import Network, UnroutableDemand
from jaxvi.traffic.outcome import equilibrium
from jaxvi.traffic.paths.graph import Graph, graph_of
from jaxvi.traffic.paths.problem import marginal
from jaxvi.traffic.paths.result import Equilibrium
from jaxvi.traffic.paths.store import Store
from jaxvi.traffic.paths.used import Paths, store_for
from jaxvi.traffic.progress import reporter
from jaxvi.traffic.scenario import Scenario, class_names, prepare
from jaxvi.traffic.solvers import SOLVERS, PathEquilibration
from jaxvi.traffic.solvers.base import Solver

__all__ = ["assign", "marginal_tolls"]


def assign(
    network: Network,
    solver: Solver | str | None = None,
    gap: ArrayLike = 1e-8,
    cost: Callable[[Array], Array] | None = None,
    tolls: ArrayLike | None = None,
    demand: Any = None,
    objective: str = "user",
    start: Equilibrium | Paths | ArrayLike | None = None,
    *,
    choice: Logit | None = None,
    preload: ArrayLike | None = None,
    turn_penalties: ArrayLike | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool | Callable[[int, float], Any] = False,
) -> Equilibrium:
    """Route the demand so that nobody has a cheaper path, or so that total cost is least.

    It works under `jit`, `vmap` and `grad`. Derivatives reach `tolls`, `demand`, `preload`,
    `turn_penalties`, `choice`, and whatever `cost` holds or closes over. A solve that fails gives
    a status, and NaN derivatives. A Series or DataFrame is read by its labels: link ids, a link's
    two nodes, or zones.

    >>> from jaxvi.problems.networks import braess
    >>> eq = assign(braess())
    >>> eq.flows.round(6), eq.od_costs.round(6)
    (Array([4., 2., 2., 2., 4.], dtype=float64), Array([92.], dtype=float64))

    Args:
        network: from `read`, or a `Network` built from arrays.
        solver: a solver, or its name, such as "frank-wolfe". By default `PathEquilibration()`.
        gap: stop when total travel cost over total shortest-path cost, minus 1, is this small.
            With 0, take exactly `max_steps` steps.
        cost: a JAX function from all link flows to all link costs. By default the network's.
        tolls: one number for each link, in cost units, added to `cost`; with classes, also a row
            for each. An infinite toll closes its link.
        demand: trips for each of the network's pairs, a zones × zones table, an `Elastic`, or a
            list of `UserClass`. By default the network's classes, or else its trips.
        objective: "user" for Wardrop's equilibrium, or "system" for the least total cost.
        start: an earlier result, or its paths. Costs, demand, pairs and links may have changed.
            With logit choice it may also be link flows.
        choice: a `Logit`, to spread trips over dearer paths too. The gap is then the share of
            the flow that its own costs would move.
        preload: a fixed flow on each link, which adds to its cost but not to the result's `flows`.
            By default the network's.
        turn_penalties: one number for each row of `network.turns`, in place of its penalties.
        max_steps: the step limit, a Python integer. Each solver has a default.
        history: keep every iterate in the result's `history`.
        progress: True shows a bar; a function is given `(step, gap)`. Only for eager calls.

    Raises:
        ValueError: for bad input, or `UnroutableDemand` if closed links cut trips off. Under a
            transformation, faults that depend on traced values are statuses instead.
    """
    solver = _solver(solver, choice)
    inputs = cost, tolls, demand, start, solver, gap, choice, preload, turn_penalties
    with float64(inputs) as native:
        require_scalar("gap", gap)
        require_non_negative("gap", gap)
        options = cost, tolls, demand, objective, preload, turn_penalties
        (network, scenario), names = prepare(network, *options), class_names(network, demand)
        if not len(network.trips):
            raise ValueError("the network has no trips between different zones to assign.")
        graph, hops = graph_of(network)
        classes = len(scenario.classes)
        # Under `jit` the network is part of the caller's program, so padding would save nothing.
        padded = choice is None and isinstance(solver, PathEquilibration) and not is_staging()
        if padded := padded and padding.can_pad(network, scenario):
            scenario, graph = padding.pad(network, scenario)
        if choice is None:
            pairs, links = len(network.trips), padding.rounded_up(network._topology.links)
            room = runs.room_for(classes * pairs, classes * links, hops, solver.room)
            store = padding.pad_start(_start(start, network, classes), room)
        else:
            scenario = logit.with_closures_banned(network, scenario)
            solver, store, room = logit.solver_for(choice, network, scenario, start), None, (1, 2)
            gap = logit.warning_of_closures(network, scenario, solver, gap)
        solver, store, gap, choice = snapshot((solver, store, gap, choice))
        graph, max_steps = replace(graph, parallel=solver.parallel), _step_limit(solver, max_steps)

        # Without its derivatives, the input of an eager `grad` is concrete, so the store can grow.
        given = solver, scenario, store, gap
        solver, held, store, gap = lax.stop_gradient(given) if is_traced(given) else given
        target = gap.astype(float) if isinstance(gap, Array) else np.float64(gap)
        task = runs.Task(solver, held, graph, target)
        run = runs.begin(task, store, room, max_steps, history)
        if is_traced((task, run)):
            run = runs.proceed(task, run, np.int32(2**30))
        else:
            with reporter(progress, float(target)) as report:
                run = runs.finish_eagerly(jax.device_put(task), run, report)
            _raise_if_cut_off(network, scenario, graph, run)
        result = equilibrium(network, scenario, graph, solver, choice, run, names)
        result = padding.trim(result, len(network.tails)) if padded else result
    result = result if native else jax.tree.map(np.asarray, result)
    return replace(result, status=readable(result.status))  # type: ignore[arg-type]


def marginal_tolls(
    network: Network,
    flows: ArrayLike,
    cost: Callable[[Array], Array] | None = None,
    *,
    preload: ArrayLike | None = None,
) -> Array:
    """What one more unit of flow on each link costs everyone else.

    At the flows of the system optimum, these are the tolls that make it a user equilibrium.
    `cost` and `preload` are those of `assign`.

    >>> from jaxvi.problems.networks import braess
    >>> net = braess()
    >>> tolls = marginal_tolls(net, assign(net, objective="system").flows)
    >>> assign(net, tolls=tolls).total_cost.round(6)
    Array(498., dtype=float64)
    """
    with float64(flows, cost, preload) as native:
        scenario = prepare(network, cost, preload=preload)[1]
        flows = by_link("flows", flows, network)
        if np.shape(flows) != network.tails.shape:
            raise ValueError(
                f"flows must be one number for each of the {len(network.tails)} links, but have "
                f"shape {np.shape(flows)}."
            )
        tolls = _external(scenario, jnp.asarray(snapshot(flows), float))
    return tolls if native else np.asarray(tolls)  # type: ignore[return-value]


@on_any_mesh
@jax.jit
def _external(scenario: Scenario, flows: Array) -> Array:
    turns = len(scenario.classes[0].banned) - len(flows)
    return marginal(scenario.extended_cost(), jnp.pad(flows, (0, turns)))[1][: len(flows)]


@contextlib.contextmanager
def float64(*inputs: Any) -> Iterator[bool]:
    """Turn float64 on for an eager call. Gives whether it was on already."""
    if jax.config.read("jax_enable_x64"):
        yield True
        return
    advice = (
        "traffic assignment needs float64. To use it under jit, vmap or grad, call "
        'jax.config.update("jax_enable_x64", True) at the start of your program.'
    )
    if is_traced(inputs) or is_staging():
        raise ValueError(advice)
    with jax.enable_x64(True):
        yield False


def _solver(solver: Solver | str | None, choice: Logit | None) -> Solver:
    if choice is not None and not isinstance(choice, Logit):
        raise ValueError(f"choice must be a traffic.Logit(theta), but it is {choice!r}.")
    if choice is not None and solver not in (None, "default", "parallel"):
        raise ValueError(
            f"logit choice has a method of its own, and cannot use {solver!r}. Leave solver out."
        )
    if isinstance(solver, Solver):
        return solver
    if solver is None or (isinstance(solver, str) and solver in SOLVERS):
        return SOLVERS[solver or "default"]
    raise ValueError(
        f"solver must be one of jaxvi.traffic's, such as traffic.FrankWolfe(), or one of the "
        f"names {', '.join(SOLVERS)}; but it is {solver!r}."
    )


def _step_limit(solver: Solver, max_steps: Any) -> int:
    if max_steps is None:
        return solver.default_steps
    if not isinstance(max_steps, numbers.Integral) or not 0 <= int(max_steps) <= 10**7:
        raise ValueError(f"max_steps must be an integer from 0 to 10⁷, but it is {max_steps!r}.")
    return int(max_steps)


def _start(start: Any, network: Network, classes: int) -> Store | None:
    if start is None:
        return None
    paths = start.paths if isinstance(start, Equilibrium) else start
    if not isinstance(paths, Paths):
        raise ValueError(
            f"start must be an earlier result or its paths, but it is a {type(start).__name__}. "
            "Link flows alone can start only an assignment with logit choice."
        )
    if np.ndim(paths._equivalents) != 1:
        raise ValueError("start is a batch of results. Map over it too, or pick one with start[i].")
    return store_for(paths, network, classes)


def _raise_if_cut_off(network: Network, scenario: Scenario, graph: Graph, run: runs.Run) -> None:
    if int(run.status) != Status.UNROUTABLE or is_traced(scenario):
        return
    model = scenario.model(graph)
    lost = (run.state.evaluation.least == np.inf) & ~model.flexible()
    trips = np.asarray(
        model.by_pair(jnp.where(lost, model.limits, 0)) / model.equivalents[:, None]
    ).sum(0)
    cut = np.flatnonzero(trips)
    columns = network.origins[cut], network.destinations[cut], trips[cut]
    raise UnroutableDemand.listing(
        list(zip(*(column.tolist() for column in columns), strict=True)),
        network.zone_nodes,
        "Check the banned links and turns, and the links with an infinite cost or toll.",
    )
