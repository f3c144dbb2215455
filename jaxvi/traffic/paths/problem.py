"""What the solvers see of an assignment: one pytree of costs and demand.

Their *arcs* are the links, then one free arc, then, if any demand is elastic, an overflow arc for
each commodity. The flow on an overflow arc is counted from its limit, so it is minus the demand.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.pytree import pytree, static
from jaxvi.core.status import RUNNING, Status
from jaxvi.traffic.model.costs import Cost
from jaxvi.traffic.model.demand import clipped_inverse, inverse
from jaxvi.traffic.paths.graph import Graph

# Below this share of its limit a demand counts as none, so a disutility may be infinite at zero.
_FLOOR = 1e-14


@pytree
class Response:
    """A class's elastic demand: `function` is the disutility, or the demand if `direct`."""

    function: Callable[[Array], Array]
    direct: bool = static()

    def disutility(self, trips: Array) -> Array:
        return inverse(self.function, trips) if self.direct else self.function(trips)

    def demand(self, costs: Array, limit: Array) -> Array:
        if self.direct:
            return jnp.clip(self.function(costs), 0, limit)
        return clipped_inverse(lambda trips: self.function(_floored(trips, limit)), costs, limit)


@pytree
class Evaluation:
    """A flow pattern and what a search from it showed. Flows are in car equivalents.

    `gap` is infinite for a pattern that does not yet carry all the demand.
    """

    loads: Array  # [classes, links + 1]
    demands: Array  # by commodity
    least: Array  # by commodity
    gap: Array
    verdict: Array


@pytree
class Model:
    """A network's layout, with the costs and demand of one assignment.

    Attributes:
        cost: link costs, given all link flows.
        tolls: those that count in the reported link costs, in cost units.
        extra: [classes, links + 1], what a class pays on top of `cost`; infinite where banned.
        equivalents: each class's car equivalents.
        limits: each commodity's demand in car equivalents, or its limit if it is elastic.
        responses: for each class, None if its demand is fixed.
        stranded: trips between zones that no route joins.
    """

    graph: Graph
    cost: Callable[[Array], Array]
    tolls: Array
    extra: Array
    equivalents: Array
    limits: Array
    responses: tuple[Response | None, ...]
    stranded: Array
    system: bool = static()

    @property
    def links(self) -> int:
        return self.extra.shape[1] - 1

    @property
    def classes(self) -> int:
        return len(self.extra)

    @property
    def elastic(self) -> bool:
        return any(response is not None for response in self.responses)

    @property
    def symmetric(self) -> bool:
        """Whether the Jacobian of the arc costs is sure to be symmetric."""
        return (self.system or self.separable) and not self.elastic

    @property
    def separable(self) -> bool:
        return isinstance(self.cost, Cost) and self.cost.separable

    @property
    def parallel(self) -> bool:
        return self.graph.parallel

    @property
    def arcs(self) -> int:
        return self.links + 1 + self.elastic * len(self.limits)

    def by_commodity(self, per_class: Array) -> Array:
        return jnp.repeat(per_class, len(self.graph.pairs))

    def flexible(self) -> Array:
        """Which commodities are elastic."""
        return self.by_commodity(jnp.array([response is not None for response in self.responses]))

    def by_pair(self, values: Array) -> Array:
        """From commodities to [classes, pairs] in the network's order."""
        return values.reshape(self.classes, -1)[:, self.graph.slots]

    def in_turn(self) -> Array:
        """The commodities by class, and within a class in the network's order of pairs."""
        return self.by_pair(jnp.arange(len(self.limits), dtype=np.int32)).ravel()

    def arc_flows(self, loads: Array, demands: Array) -> Array:
        return jnp.concatenate([loads.sum(0), -demands]) if self.elastic else loads.sum(0)

    def link_costs(self, flows: Array) -> Array:
        """The cost that is equilibrated, which is the marginal cost for the system optimum."""
        flows = flows + lax.stop_gradient(jnp.maximum(flows, 0) - flows)  # rounding only
        costs = marginal(self.cost, flows) if self.system else (self.cost(flows),)
        return sum(costs[1:], costs[0]).astype(float)

    def arc_costs(self, flows: Array) -> Array:
        parts = [self.link_costs(flows[: self.links]), jnp.zeros(1)]
        if self.elastic:
            parts.append(self.disutilities(-flows[self.links + 1 :]))
        return jnp.concatenate(parts)

    def class_costs(self, loads: Array) -> Array:
        """[classes, links + 1], as the search takes them."""
        return jnp.append(self.link_costs(loads.sum(0)[:-1]), 0)[None] + self.extra

    def linearised(self, flows: Array) -> tuple[Array, Array]:
        """Arc costs, and a non-negative stand-in for the diagonal of their Jacobian.

        It is exact for separable costs. Interactions add to it, which damps the steps.
        """
        costs, product = jax.linearize(self.arc_costs, flows)
        slopes = jnp.abs(product(jnp.ones_like(flows)))
        if not self.separable:
            # Interactions of both signs could cancel the diagonal in a plain row sum.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], len(flows))
            slopes = jnp.maximum(slopes, jnp.abs(product(jnp.asarray(signs))))
        return costs, jnp.where(slopes < jnp.inf, slopes, 0)

    def _each_class(self, values: Array, fn: Callable[..., Array]) -> Array:
        """`fn(response, row, limits, equivalents)` in the user's terms, or 0 for a fixed class."""
        rows = zip(self.responses, self.by_pair(values), self.by_pair(self.limits), strict=True)
        out = [
            jnp.zeros_like(row) if response is None else fn(response, row, limit / size, size)
            for (response, row, limit), size in zip(rows, self.equivalents, strict=True)
        ]
        return jnp.stack(out)[:, self.graph.pairs].ravel().astype(float)

    def disutilities(self, demands: Array) -> Array:
        return self._each_class(
            demands,
            lambda response, row, limit, size: jnp.where(
                limit > 0, response.disutility(_floored(row / size, limit)), 0
            ),
        )

    def demands_at(self, least: Array) -> Array:
        """Each commodity's demand at these costs."""
        if not self.elastic:
            return self.limits
        wanted = self._each_class(
            least, lambda response, row, limit, size: response.demand(row, limit) * size
        )
        return jnp.where(self.flexible(), jnp.where(least < jnp.inf, wanted, 0), self.limits)

    def evaluate(self, loads: Array, demands: Array, costs: Array, least: Array) -> Evaluation:
        """The gap of a pattern, given its `class_costs` and the least cost of each commodity."""
        vehicles = self.by_commodity(1 / self.equivalents)
        shortest = jnp.sum(times(demands, least) * vehicles)
        excess = jnp.sum(times(loads, costs) / self.equivalents[:, None]) - shortest
        if self.elastic:
            # The overflow arcs' share: trips made at a loss, and trips forgone at a profit.
            surplus = jnp.where(self.flexible(), self.disutilities(demands) - least, 0)
            wrong = jnp.where(surplus > 0, self.limits - demands, demands)
            excess += jnp.sum(times(wrong, jnp.abs(surplus)) * vehicles)
        gap = jnp.where(excess <= 0, 0, jnp.minimum(excess / shortest, 1e100))
        faults = {
            Status.INVALID_DEMAND: ~((self.limits >= 0) & (self.limits < jnp.inf)).all(),
            Status.INVALID_SETTING: ~(self.equivalents > 0).all(),
            Status.NOT_FINITE: jnp.isnan(costs).any(),
            Status.NEGATIVE_COST: (costs < 0).any(),
            Status.UNROUTABLE: self._unroutable(loads, costs, least),
        }
        verdict = jnp.int32(RUNNING)
        for status, found in reversed(faults.items()):
            verdict = jnp.where(found, np.int32(status), verdict)
        return Evaluation(loads, demands, least, gap, verdict)

    def _unroutable(self, loads: Array, costs: Array, least: Array) -> Array:
        lost = ((least == jnp.inf) & (self.limits > 0) & ~self.flexible()).any()
        return (lost & (times(loads, costs) < jnp.inf).all()) | (self.stranded != 0)


def marginal(cost: Callable[[Array], Array], flows: Array) -> tuple[Array, Array]:
    """Each link's cost, and what one more unit of flow on it costs everyone else."""
    costs, pull_back = jax.vjp(cost, flows)
    external = pull_back(flows.astype(costs.dtype))[0]
    # An infinite slope at zero flow harms nobody, but gives 0·∞.
    return costs, jnp.where((flows == 0) & jnp.isnan(external), 0, external)


def times(flows: Array, costs: Array) -> Array:
    """flows·costs, where no flow pays nothing even on a closed link."""
    return flows * jnp.where((flows == 0) & jnp.isinf(costs), 0, costs)


def _floored(trips: Array, limit: Array) -> Array:
    """At least the floor, with the slope that the function has there."""
    floor = jnp.where(limit > 0, _FLOOR * limit, 1)
    held = lax.stop_gradient(trips)
    return lax.stop_gradient(jnp.maximum(trips, floor)) + (trips - held)
