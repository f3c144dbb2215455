"""From a finished run to the `Equilibrium` that the user sees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax import executables
from jaxvi._jax.sharding import on_any_mesh
from jaxvi.core.status import RUNNING, Status
from jaxvi.traffic import derivatives, logit
from jaxvi.traffic.model.choice import Logit
from jaxvi.traffic.model.costs import Cost
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.graph import Graph
from jaxvi.traffic.paths.problem import Model
from jaxvi.traffic.paths.result import Equilibrium, History, Prices
from jaxvi.traffic.paths.used import Paths
from jaxvi.traffic.run import Run
from jaxvi.traffic.scenario import Scenario
from jaxvi.traffic.solvers.base import Solver
from jaxvi.traffic.solvers.logit import LogitNewton


def equilibrium(
    network: Network,
    scenario: Scenario,
    graph: Graph,
    solver: Solver,
    choice: Logit | None,
    run: Run,
    names: tuple[str | None, ...],
) -> Equilibrium:
    """The result, with derivatives in the numbers of `scenario` and `choice`."""
    fields, store, equivalents = _fields(scenario, graph, solver, choice, run)
    paths = Paths(store, equivalents, network)
    return Equilibrium(**fields, paths=paths, network=network, class_names=names)


@on_any_mesh
@executables.jit
def _fields(scenario: Scenario, graph: Graph, solver: Solver, choice: Any, run: Run) -> Any:
    model, evaluation = scenario.model(graph), run.state.evaluation
    solved, links = run.status == Status.CONVERGED.value, scenario.links
    store, apart = run.state.store, None
    if isinstance(solver, LogitNewton):
        found = logit.differentiable(model, choice.theta, solver, evaluation, solved)
    elif solver.keeps_paths:
        outcome: Any = derivatives.differentiable(model, scenario, store, evaluation, solved)
        found, (store, evaluation) = outcome[0], lax.stop_gradient(outcome[1:])
        apart = scenario.tolls_apart() if model.classes > 1 else None
    else:
        found = derivatives.differentiable(model, scenario, None, evaluation, solved)[0]
    fields: dict[str, Any] = found._asdict() | {
        "class_costs": found.class_costs[:, :links],
        "_apart": apart,
    }
    fields["_class_flows"] = fields.pop("class_flows")
    for name, on_turns in _ON_TURNS.items():
        fields[name], fields[on_turns] = jnp.split(fields[name], [links], -1)
    if not scenario.listed:
        fields.update(od_costs=found.od_costs[0], demands=found.demands[0])

    steps = jnp.maximum(run.steps, 0)
    written = jnp.minimum(jnp.arange(len(run.gaps), dtype=np.int32), steps)
    gaps, history = jax.tree.map(lambda rows: rows[written], (run.gaps, run.history))
    if history is not None:
        od_costs = jax.vmap(model.by_pair)(history.od_costs)
        od_costs = od_costs if scenario.listed else od_costs[:, 0]
        history = History(history.flows[:, :links], history.costs[:, :links], od_costs)
    sound = (evaluation.verdict == RUNNING) & (evaluation.gap < np.inf)
    fields.update(
        gap=jnp.where(sound, evaluation.gap, np.nan),
        gaps=gaps,
        status=run.status,
        steps=steps,
        history=history,
        preload=jnp.zeros(links) if scenario.preload is None else scenario.preload.astype(float),
        choice=choice,
        _prices=_prices(*lax.stop_gradient((scenario, model, evaluation.loads))),
    )
    return fields, store, lax.stop_gradient(model.equivalents)


_ON_TURNS = {"flows": "turn_flows", "costs": "turn_costs", "_class_flows": "_class_turn_flows"}


def _prices(scenario: Scenario, model: Model, loads: Array) -> Prices:
    flows, cost = loads.sum(0)[:-1], scenario.link_cost()
    costs = model.cost(flows).astype(float)
    charges = cost.charges() if isinstance(cost, Cost) else 0.0
    # Tolls are given in money, except where the cost function charges its own at some rate.
    own, rate = getattr(cost, "toll", 0.0), getattr(cost, "toll_factor", 0.0)
    own, rate = (jnp.broadcast_to(a, (1, scenario.links)) for a in (own, rate))
    given = scenario.class_tolls()
    given = jnp.where(jnp.isinf(given), 0, given)
    both = own + given / jnp.where(rate > 0, rate, 1)
    tolls = jnp.where((own * rate != 0).any(), both, jnp.where((given != 0).any(), given, own))
    capacity = getattr(cost, "capacity", np.nan) * getattr(cost, "hours", 1.0)
    empty = model.cost(jnp.zeros_like(flows)).astype(float)
    free_flow = getattr(cost, "free_flow_time", empty[: scenario.links] - charges)
    return Prices(
        costs[None] + model.extra[:, :-1],
        model.class_costs(loads)[:, :-1],
        empty,
        costs.at[: scenario.links].add(-charges),
        tolls,
        jnp.broadcast_to(capacity, scenario.links),
        jnp.stack([own.banned for own in scenario.classes]),
        jnp.broadcast_to(free_flow, scenario.links),
    )
