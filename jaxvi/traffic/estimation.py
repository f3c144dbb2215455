"""`estimate_demand`: the trips that best explain counts, through the equilibrium.

Each cell of the matrix is its prior times a factor, so it stays positive, or zero. The factor's
logarithm is a sum of three errors: its origin's, its destination's and its own. The fit is the most
probable one if those errors, and the counts' own, are independent and normal.
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.pytree import replace
from jaxvi.core.status import Status
from jaxvi.numerics.checks import require_positive, require_scalar
from jaxvi.traffic import tables
from jaxvi.traffic.assignment import assign, float64
from jaxvi.traffic.files.counts import Counts, read_counts
from jaxvi.traffic.files.errors import counted
from jaxvi.traffic.files.results import Columns, Report, class_labels
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.result import Equilibrium
from jaxvi.traffic.scenario import listed_classes, prepare
from jaxvi.traffic.validation import Tally, Validation, validate

if TYPE_CHECKING:
    from scipy import sparse

__all__ = ["Estimate", "estimate_demand"]

_SMALLEST_COUNT = 10.0  # an hour; a smaller count is trusted no more than this one
_ZONAL = 0.1  # the share of a cell's variance that is its origin's, and likewise its destination's
_TOLERANCE = 1e-3  # on the gradient; the unit of a parameter is its standard error in the prior
_MEMORY = 50  # of L-BFGS. Each count adds a stiff direction, so Optax's 10 takes twice the steps.
# The best fit tends to lie on a kink, where a route comes into use and the gradient stays large.
# So the search goes in rounds, until the last steps of one have gained less than this share.
_ROUND, _LAST_STEPS, _LEVEL = 100, 10, 0.02
_PASSED_ON = "cost", "tolls", "objective", "choice", "preload", "turn_penalties", "gap"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate(Report):
    """The result of `estimate_demand`. `table` has a row for each pair, and `write` takes it.

    Attributes:
        trips: the fitted demand, laid out as the prior was; for classes, a row for each.
        network: the network with that demand as its own.
        equilibrium: its assignment.
        before, after: the `Validation` of the prior's assignment, and of this one.
        converged: whether the fit stopped improving: ten steps gained less than 2% of the loss.
        message, steps: how the search ended, and after how many steps.
    """

    trips: Any
    network: Network
    equilibrium: Equilibrium
    before: Validation
    after: Validation
    converged: bool
    message: str
    steps: int
    _prior: np.ndarray  # [classes, pairs], like the next
    _fitted: np.ndarray

    @property
    def moved(self) -> float:
        """How far the matrix moved: Σ|trips − prior| over Σ prior."""
        return float(np.abs(self._fitted - self._prior).sum() / self._prior.sum())

    @property
    def total_change(self) -> float:
        """The change in the number of trips, as a share of the prior's."""
        return float(self._fitted.sum() / self._prior.sum() - 1)

    def _tables(self) -> dict[str, Columns]:
        """With the trips within zones, which no count sees, so that the matrix is whole."""
        network, labels = self.network, class_labels(self.equilibrium)
        kinds, pairs = np.indices(self._prior.shape).reshape(2, -1)
        own_kinds, zones = np.nonzero(network._within)
        within = network._within[own_kinds, zones]
        columns = {
            "origin": np.concatenate([network.origins[pairs], network.zones[zones]]),
            "destination": np.concatenate([network.destinations[pairs], network.zones[zones]]),
            "trips": np.append(self._fitted, within),
            "prior": np.append(self._prior, within),
        }
        by_class = {"user_class": labels[np.append(kinds, own_kinds)]} if len(labels) else {}
        return {"demand": columns | by_class}

    def _rows(self) -> dict[str, str]:
        before, after, made = self.before, self.after, self._prior > 0
        factors = self._fitted[made] / self._prior[made]
        return {
            "status": f"{self.message}, after {counted(self.steps, 'step')}",
            "GEH under 5": f"{before.share_under_5:.1%} to {after.share_under_5:.1%} of "
            + counted(len(after.counts), "count"),
            "%RMSE": f"{before.percent_rmse:.1f} to {after.percent_rmse:.1f}",
            "trips": f"{self._prior.sum():,.8g} to {self._fitted.sum():,.8g} "
            f"({self.total_change:+.1%})",
            "moved": f"{self.moved:.1%} of the prior, by factors of {factors.min():.2f} to "
            f"{factors.max():.2f}",
        }


def estimate_demand(
    network: Network,
    counts: Any,
    prior: Any = None,
    *,
    prior_error: float = 0.5,
    count_error: float = 1.0,
    hours: float = 1,
    max_steps: int = 500,
    progress: bool | Callable[[int, float], Any] | None = None,
    **options: Any,
) -> Estimate:
    """Fit the trips to counts, and keep them near a prior. A cell that is zero stays zero.

    The gradient goes through the equilibrium, so it knows that added trips push others onto other
    routes. Counts cannot fix a whole matrix: judge the fit on some that it did not see.

    >>> from jaxvi.problems.networks import braess
    >>> fit = estimate_demand(braess(), {"link_id": [2, 3], "count": [3, 3]}, count_error=0.01)
    >>> fit.equilibrium.flows[1:3].round(1)
    Array([3., 3.], dtype=float64)

    Args:
        counts: from `read_counts`, or a file or table for it to read.
        prior: any fixed demand that `assign` takes. By default the network's.
        prior_error: how far a cell of the prior is typically off, as the standard deviation of
            the logarithm of its ratio to the truth. A smaller one keeps the matrix nearer.
        count_error: the GEH by which the right demand would typically miss a count. A larger one
            follows the counts less closely.
        hours: how long a period the trips and counts cover.
        max_steps, progress: as for `design.minimize`.
        options: for `assign`: `cost`, `tolls`, `objective`, `choice`, `preload`, `turn_penalties`
            and `gap`.
    """
    if not isinstance(max_steps, numbers.Integral) or max_steps < 0:
        raise ValueError(f"max_steps must be a whole number, but it is {max_steps!r}.")
    sizes = {"prior_error": prior_error, "count_error": count_error, "hours": hours}
    for name, value in sizes.items():
        require_scalar(name, value)
        require_positive(name, value)
    if strange := options.keys() - set(_PASSED_ON):
        raise ValueError(f"estimate_demand has no option {min(strange)!r}.")
    with float64(prior, options) as native:
        wider, start = _prior_trips(network, prior)
        classes = listed_classes(network, prior)

        def demand_of(trips: Any) -> Any:
            both = zip(classes, trips, strict=False)
            return [dataclasses.replace(own, demand=row) for own, row in both] or trips[0]

        if not isinstance(counts, Counts):
            counts = read_counts(counts, network.with_classes(classes))
        first = assign(wider, demand=demand_of(start), **options)
        if not first.converged:
            raise ValueError(f"the prior's assignment did not converge. {first.message}")
        tally = Tally.of(counts, first)
        spreads = count_error * np.sqrt(hours * np.maximum(counts.values, hours * _SMALLEST_COUNT))
        weights = np.sqrt(counts.weights) / spreads
        factors = _factors(wider, start, prior_error)

        def trips_at(point: Array) -> Array:
            return start * jnp.exp(_times(factors, point)).reshape(start.shape)

        def equilibrium(point: Array, earlier: Any) -> Equilibrium:
            return assign(wider, demand=demand_of(trips_at(point)), start=earlier, **options)

        def loss(result: Equilibrium, point: Array) -> Array:
            misses = weights * (tally.flows(result) - counts.values)
            return (misses @ misses + point @ point) / 2

        found, message, steps = _search(
            loss, equilibrium, factors.shape[1], first, max_steps, progress
        )
        fitted = np.asarray(trips_at(found.params))
        renewed = _with_trips(wider, network, prior, fitted, demand_of(fitted))
        last = assign(renewed, start=found.equilibrium, **options)
    last = last if native else replace(jax.tree.map(np.asarray, last), status=last.status)
    fits = (validate(own, counts, hours=hours) for own in (first, last))
    trips = fitted if classes else _laid_out(prior, wider, fitted[0])
    ending = (message == "converged" and bool(last.converged)), message, steps
    return Estimate(trips, renewed, last, next(fits), next(fits), *ending, start, fitted)


def _search(
    loss: Any, equilibrium: Any, size: int, start: Any, max_steps: int, progress: Any
) -> tuple[Any, str, int]:
    """The best `Design`, how the search ended, and its steps."""
    import optax  # slow to import, so not at the top

    from jaxvi import design

    optimizer, point, steps = optax.lbfgs(memory_size=_MEMORY), np.zeros(size), 0
    shown = (lambda step, value: progress(steps + step, value)) if callable(progress) else progress
    while True:
        settings: Any = {"max_steps": min(_ROUND, max_steps - steps), "progress": shown}
        found = design.minimize(
            loss, equilibrium, point, optimizer, start=start, tol=_TOLERANCE, **settings
        )
        losses = np.asarray(found.losses)[: int(found.steps) + 1]
        point, start, steps = found.params, found.equilibrium, steps + int(found.steps)
        level = len(losses) > _LAST_STEPS and losses[-1] >= (1 - _LEVEL) * losses[-1 - _LAST_STEPS]
        # A search also stalls where solves fail, and that is no minimum.
        if level or found.converged or (found.status == Status.STALLED and not found.failures):
            return found, "converged", steps
        if found.status != Status.MAX_STEPS:
            return found, "an equilibrium or its derivative could not be found", steps
        if steps >= max_steps:
            return found, "still improving at the step limit; raise max_steps", steps


def _prior_trips(network: Network, prior: Any) -> tuple[Network, np.ndarray]:
    """A network with all the prior's pairs, and the prior as [classes, pairs]."""
    wider, scenario = prepare(network, demand=prior)
    if any(own.response is not None for own in scenario.classes):
        raise ValueError("the prior must be fixed demand. For elastic demand, use design.minimize.")
    trips = np.array([own.trips for own in scenario.classes], float)
    if not trips.any():
        raise ValueError("the prior has no trips, and a cell that is zero stays zero.")
    return wider, trips


def _factors(network: Network, prior: np.ndarray, error: float) -> "sparse.csr_array":
    """From errors of unit size, for cells, origins and destinations, to each cell's log factor."""
    from scipy import sparse

    kinds, pairs = np.indices(prior.shape).reshape(2, -1)
    zones, blocks = len(network.zones), []
    for owners, share in (
        (np.arange(prior.size), 1 - 2 * _ZONAL),
        *((kinds * zones + side[pairs], _ZONAL) for side in network._pairs),
    ):
        sizes = np.full(prior.size, error * np.sqrt(share))
        blocks.append(sparse.csr_array((sizes, (np.arange(prior.size), owners))))
    return sparse.hstack(blocks, "csr")


def _times(matrix: Any, vector: Array) -> Array:
    entries = matrix.tocoo()
    return jax.ops.segment_sum(entries.data * vector[entries.col], entries.row, matrix.shape[0])


def _with_trips(
    wider: Network, given: Network, prior: Any, trips: np.ndarray, demand: Any
) -> Network:
    """`wider` with the fitted trips, and the prior's own within zones."""
    renewed = wider.with_demand(wider.origins, wider.destinations, trips.sum(0))
    renewed.dropped = given.dropped
    own = [kind.demand for kind in listed_classes(given, prior)] or [prior]
    within = [_within_zones(table, given) for table in own]
    if all(row is None for row in within) and len(given._within) == len(own):
        renewed._within = given._within
    else:
        renewed._within = np.array([np.zeros(len(given.zones)) if r is None else r for r in within])
    renewed.intrazonal = float(renewed._within.sum())
    return renewed.with_classes(demand if isinstance(demand, list) else ())


def _within_zones(table: Any, network: Network) -> np.ndarray | None:
    """None for a demand by pair, which has no place for them."""
    if (cells := tables.cells_of("prior", table, network)) is None:
        return np.diag(np.asarray(table, float)) if np.ndim(table) == 2 else None
    inside = (cells.origins == cells.destinations) & (cells.origins >= 0)
    return np.bincount(cells.origins[inside], cells.values[inside], len(network.zones))


def _laid_out(prior: Any, network: Network, trips: np.ndarray) -> Any:
    """The trips of one class in the form of its prior."""
    if (cells := tables.cells_of("prior", prior, network)) is None:
        if np.ndim(prior) < 2:
            return trips.copy()
        table = np.array(prior, float)
        table[network._pairs] = trips
        return table
    import pandas as pd

    rows = tables.pair_positions(network, cells.origins, cells.destinations)
    totals = np.bincount(rows[rows >= 0], cells.values[rows >= 0], len(trips))
    values = cells.values * np.append(trips / np.where(totals > 0, totals, 1), 1)[rows]
    if values.ndim == 2:
        return pd.DataFrame(values, prior.index, prior.columns)
    if prior.ndim == 1:
        return pd.Series(values, prior.index, name=prior.name)
    origins, destinations = network.zones[cells.origins], network.zones[cells.destinations]
    return pd.DataFrame({"origin": origins, "destination": destinations, "trips": values})
