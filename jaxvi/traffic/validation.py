"""`validate`: how well an assignment matches counts."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvi._jax.pytree import is_traced
from jaxvi.numerics.checks import require_positive, require_scalar
from jaxvi.traffic.files.counts import Counts, read_counts
from jaxvi.traffic.files.errors import listing
from jaxvi.traffic.files.ids import loose
from jaxvi.traffic.files.results import Columns, Report, frame
from jaxvi.traffic.files.rows import where_option
from jaxvi.traffic.model.matching import same_links
from jaxvi.traffic.paths.result import Equilibrium, require_one_result

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Validation", "validate"]

GOOD_GEH = 5  # the usual bound for a count that a model matches


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validation(Report):
    """Modelled against counted flows. `table` has a row for each count, with a column `geh`.

    Attributes:
        counts: the `Counts`.
        flows: the modelled vehicles for each count.
        hours: the length of the period.
        converged: whether the assignment converged.
    """

    counts: Counts
    flows: np.ndarray
    hours: float
    converged: bool

    @property
    def geh(self) -> np.ndarray:
        """√(2(m − c)²/(m + c)) for each count, where m and c are modelled and counted an hour."""
        return _geh(self.flows, self.counts.values, self.hours)

    @property
    def share_under_5(self) -> float:
        """The share of the counts whose GEH is below 5, from 0 to 1."""
        return float(np.mean(self.geh < GOOD_GEH))

    @property
    def rmse(self) -> float:
        """The root of the mean squared difference."""
        return float(np.sqrt(np.mean((self.flows - self.counts.values) ** 2)))

    @property
    def percent_rmse(self) -> float:
        """`rmse` as a percentage of the mean count."""
        return float(percent(self.rmse, self.counts.values.mean()))

    @property
    def r_squared(self) -> float:
        """The squared correlation of flows and counts. It overlooks a bias: see `slope`."""
        flows, counts = (own - own.mean() for own in (self.flows, self.counts.values))
        return float(percent((flows @ counts) ** 2, (flows @ flows) * (counts @ counts)) / 100)

    @property
    def slope(self) -> float:
        """Of the least-squares line through the origin, of flows against counts."""
        counts = self.counts.values
        return float(percent(self.flows @ counts, counts @ counts) / 100)

    @property
    def screenlines(self) -> "pd.DataFrame":
        """A row for each screenline and class, with its counts and flows added up."""
        return frame(self._tables()["screenlines"])

    def _tables(self) -> dict[str, Columns]:
        counts = self.counts
        lines: dict[Any, list[int]] = {}
        for row, key in enumerate(zip(counts.screenlines, counts.user_classes, strict=True)):
            if key[0] != "":
                lines.setdefault(key, []).append(row)
        totals = [
            np.array([own[rows].sum() for rows in lines.values()])
            for own in (self.flows, counts.values)
        ]
        by_line: Columns = {"screenline": np.array([line for line, _ in lines], object)}
        if any(kind for _, kind in lines):
            by_line["user_class"] = np.array([kind for _, kind in lines], object)
        by_line |= {"counts": np.array(list(map(len, lines.values())), int), "count": totals[1]}
        return {
            "counts": counts._tables()["counts"] | self._differences(self.flows, counts.values),
            "screenlines": by_line | self._differences(*totals),
        }

    def _places(self) -> Any:
        return self.counts._places()

    def _differences(self, flows: np.ndarray, counts: np.ndarray) -> Columns:
        return {
            "flow": flows,
            "difference": flows - counts,
            "percent_difference": percent(flows - counts, counts),
            "geh": _geh(flows, counts, self.hours),
        }

    def _rows(self) -> dict[str, str]:
        rows = {
            "counts": f"{len(self.counts):,}"
            + ", from flows that did not converge" * (not self.converged),
            "GEH under 5": f"{self.share_under_5:.1%}, and the worst is {self.geh.max():.1f}",
            "%RMSE": f"{self.percent_rmse:.1f}",
            "R²": f"{self.r_squared:.4f}, with a slope of {self.slope:.3f}",
        }
        lines = self._tables()["screenlines"]
        if len(misses := lines["percent_difference"]):
            worst = np.argmax(np.nan_to_num(np.abs(misses)))
            rows["screenlines"] = (
                f"{len(misses)}, and the worst is {lines['screenline'][worst]}, "
                f"at {misses[worst]:+.1f}%"
            )
        return rows


def validate(result: Equilibrium, counts: Any, *, hours: float = 1) -> Validation:
    """Compare an assignment with counts: GEH, %RMSE, R² and the totals on screenlines.

    A count of all vehicles is set against the vehicles of all classes, with the preload.

    >>> from jaxvi import traffic
    >>> from jaxvi.problems.networks import braess
    >>> fit = validate(traffic.assign(braess()), {"link_id": [1, 4], "count": [12, 2]})
    >>> fit.table[["link_id", "count", "flow", "geh"]].round(2)
       link_id  count  flow   geh
    0        1   12.0   4.0  2.83
    1        4    2.0   2.0  0.00

    Args:
        result: from `assign`.
        counts: from `read_counts`, or a file or table for it to read. They may have been read for
            another network, if this one has their links.
        hours: how long a period the flows and counts cover. GEH is defined for one hour.
    """
    require_one_result(result)
    require_scalar("hours", hours)
    require_positive("hours", hours)
    if not isinstance(counts, Counts):
        counts = read_counts(counts, result.network)
    flows = Tally.of(counts, result).flows(result)
    return Validation(counts, flows, float(hours), bool(result.converged))


class Tally(NamedTuple):
    """An entry for each link of each count: the count, its class or −1 for all, and the link."""

    counts: np.ndarray
    kinds: np.ndarray
    links: np.ndarray
    sizes: np.ndarray  # each class's car equivalents

    @staticmethod
    def of(counts: Counts, result: Equilibrium) -> "Tally":
        if not len(counts):
            raise ValueError("there are no counts. Keep at least one.")
        owners = np.repeat(np.arange(len(counts)), list(map(len, counts.links)))
        links = own = np.concatenate(counts.links.tolist())
        if counts.network.tails is not result.network.tails:
            links = same_links(counts.network, result.network)[0][own]
        if (links < 0).any():
            missing = counts.network.describe_link(own[np.argmin(links)])
            raise ValueError(f"{missing} has a count, but the result's network lacks it.")
        known = {loose(name or kind): kind for kind, name in enumerate(result.class_names)}
        if strange := {own for own in counts.user_classes if own and loose(own) not in known}:
            raise ValueError(
                f"the counts are of the classes {listing(sorted(strange))}, but the assignment has "
                f"{listing(known) or 'none'}. To add them up, read them with "
                f"{where_option('class', '*')}."
            )
        kinds = np.array([known[loose(own)] if own else -1 for own in counts.user_classes])
        return Tally(owners, kinds[owners], links, np.asarray(result.paths._equivalents))

    def flows(self, result: Equilibrium) -> Any:
        """The modelled vehicles for each count. They have derivatives."""
        xp: Any = jnp if is_traced(result) else np
        if (self.kinds < 0).all() and (self.sizes == self.sizes[0]).all():
            vehicles = xp.asarray(result.flows)[None] / self.sizes[0]
        else:
            vehicles = xp.asarray(result.class_flows)
        total = vehicles.sum(0) + xp.asarray(result.preload)
        entries = xp.concatenate([vehicles, total[None]])[self.kinds, self.links]
        if xp is np:
            return np.bincount(self.counts, entries)
        return jnp.zeros(self.counts[-1] + 1).at[self.counts].add(entries)


def percent(part: Any, whole: Any) -> Any:
    """NaN where the whole is zero."""
    return 100 * part / np.where(whole != 0, whole, np.nan)


def _geh(flows: np.ndarray, counts: np.ndarray, hours: float) -> np.ndarray:
    both = flows + counts
    return np.abs(flows - counts) * np.sqrt(2 / hours / np.where(both > 0, both, 1))
