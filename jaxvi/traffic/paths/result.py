"""What an assignment returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.pytree import is_traced, pytree, replace, static
from jaxvi.core.result import Result, show, span
from jaxvi.core.status import Status, readable
from jaxvi.traffic.model.choice import Logit
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.class_flows import Moving, Solved, likely_loads
from jaxvi.traffic.paths.used import Paths

__all__ = ["Equilibrium"]


class History(NamedTuple):
    """A solver's iterates, a row a step like `gaps`. The dual methods' costs are their own."""

    flows: Array
    costs: Array
    od_costs: Array


class Prices(NamedTuple):
    """What skims and select link need to know of the costs at the result's flows."""

    paid: Array  # [classes, links + turns], with tolls, and infinite where banned
    chosen_by: Array  # the same, but marginal at the system optimum
    empty: Array  # [links + turns], at zero flow and without the tolls
    times: Array  # [links + turns]
    tolls: Array  # [classes, links], in money
    capacity: Array  # [links], of the cost function that was used; NaN if it has none
    banned: Array  # [classes, links + turns]
    free_flow: Any = None  # [links], the time on an empty road


class _WithStatusField(Result):
    """Hides the base's property, since `status` is an argument of `Equilibrium` and a leaf."""

    status: Any = None


@pytree
class Equilibrium(_WithStatusField):
    """The result of `assign`. It is a pytree, and can be the `start` of another assignment.

    Attributes:
        flows: the flow on each link, in the network's order; with classes, in car equivalents.
            It leaves out the preload.
        costs: each link's cost at those flows, tolls included. A closed link's is infinite. Where
            classes differ in their tolls or values of time, only `class_costs` has the tolls.
        od_costs: the least cost for each pair of `network.origins` and `network.destinations`.
            At the system optimum it is the least marginal cost. With classes, a row for each.
            With logit choice it is the logsum, −ln(Σ exp(−θ·cost))/θ over the paths.
        demands: the trips that each pair makes, shaped like `od_costs`.
        class_costs: what each link costs each class, a row for each; infinite where it is banned.
        paths: the used paths and their flows. Logit choice lists none.
        total_cost: Σ flow·cost over the links and turns, without the `tolls`, which are transfers.
            With classes it counts car equivalents, as `flows` does.
        objective: what the solution minimises: Beckmann's integral for a user equilibrium, and
            total cost with tolls for the system optimum. NaN where no such function is known.
        gap: total travel cost over total shortest-path cost, minus 1, at `flows`. With logit
            choice, Σ|flows − the flows that their costs attract| over Σ flows.
        gaps: the gap after each step; `gaps[steps]` is the last, and later entries repeat it.
        status: why the solver stopped. `converged` and `message` follow from it.
        steps: the number of steps, each with a search for shortest paths.
        history: with `history=True`, the `flows`, `costs` and `od_costs` after each step.
        network: the network that was assigned.
        turn_flows, turn_costs: as for links, for each row of `network.turns`.
        preload: the fixed flow on each link; zeros if there was none.
        choice: the `Logit` that was used, or None.
        class_names: the `name` of each class, if the demand was a list of them.
    """

    flows: Array
    costs: Array
    od_costs: Array
    demands: Array
    _class_flows: Array  # as the solver left them
    paths: Paths
    total_cost: Array
    objective: Array
    gap: Array
    gaps: Array
    status: Status | Array = dataclasses.field()
    steps: Array = dataclasses.field()
    history: History | None = dataclasses.field()
    network: Network = static()
    turn_flows: Any = None
    turn_costs: Any = None
    _class_turn_flows: Any = None
    preload: Any = None
    choice: Logit | None = None
    class_names: tuple[str | None, ...] = static(())
    class_costs: Any = None
    _prices: Prices | None = None
    _apart: Any = None  # see `Moving`; None if the class flows are to stay as they are

    @property
    def class_flows(self) -> Array:
        """The vehicles of each class on each link, a row for each class.

        An equilibrium fixes only their total. These are the most likely ones, in which classes
        that are indifferent between two routes split alike. They are found when first asked for.
        """
        return self._by_class()[0]

    @property
    def class_turn_flows(self) -> Array:
        """As `class_flows`, for each row of `network.turns`."""
        return self._by_class()[1]

    def _by_class(self) -> Any:
        given = self._class_flows, self._class_turn_flows
        if self._apart is None:
            return given
        xp: Any = jnp if is_traced(self) else np
        sizes = xp.asarray(self.paths._equivalents)[..., None]
        loads, trips = xp.concatenate(given, -1) * sizes, xp.asarray(self.demands) * sizes
        loads = likely_loads(self.network, self._solved(), Moving(loads, trips, self._apart))
        parts = xp.split(loads / sizes, [len(self.network.tails)], -1)
        if xp is jnp or isinstance(self.flows, np.ndarray):
            return parts
        with jax.ensure_compile_time_eval():
            return jax.device_put(parts)

    def _solved(self) -> Solved:
        assert self._prices is not None
        return Solved(self.paths._store, self._prices.chosen_by, self.od_costs, self.gap)

    @property
    def converged(self) -> Array | bool:  # type: ignore[override]
        """Whether `gap` met the target."""
        return self.status == Status.CONVERGED.value

    @property
    def _code(self) -> Any:  # type: ignore[override]
        return np.int32(self.status) if isinstance(self.status, int) else self.status

    def __getitem__(self, index: Any) -> "Equilibrium":
        member = super().__getitem__(index)
        return replace(member, status=readable(member._code))

    def _rows(self) -> dict[str, str]:
        rows = {"network": repr(self.network)}
        for name, form in ("gap", ".2e"), ("steps", "d"), ("total_cost", ",.10g"):
            rows[name] = span(getattr(self, name), form)
        return rows | {name: show(getattr(self, name)) for name in ("flows", "od_costs")}


def require_one_result(result: Any) -> None:
    """Raise unless this is a single result whose numbers are known."""
    if not isinstance(result, Equilibrium):
        raise ValueError(f"expected the result of assign, but found a {type(result).__name__}.")
    if is_traced(result):
        raise ValueError("a traced result has no values yet. Return it from jit or grad first.")
    if np.ndim(result.flows) != 1:
        raise ValueError(
            f"expected one result, but found a batch of shape {np.shape(result.flows)[:-1]}. "
            "Take one with result[i]."
        )


def prices_of(result: Equilibrium) -> Prices:
    """The prices of one result, on the host. They must be fit for a search."""
    require_one_result(result)
    if result._prices is None:
        raise ValueError("this result was not made by assign, and so lacks each class's costs.")
    prices = Prices._make(map(np.asarray, result._prices))
    if np.isnan(result.gap) or not (prices.paid >= 0).all():
        raise ValueError(f"the assignment gave no sound flows. {result.message}")
    return prices
