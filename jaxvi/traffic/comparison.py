"""`compare`: what changes from one assignment to another."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxvi.traffic.files import results, units
from jaxvi.traffic.files.errors import counted
from jaxvi.traffic.files.layer_writer import Places, places_of
from jaxvi.traffic.files.results import Columns, Report
from jaxvi.traffic.model.matching import all_links
from jaxvi.traffic.paths.result import Equilibrium, require_one_result
from jaxvi.traffic.validation import percent

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Comparison", "compare"]

_COMPARED = "flow", "cost", "time", "volume_over_capacity"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """Two assignments side by side. `table` has a row for each link, with a column `flow_change`.

    The links are those of `before`, and then the new ones. Their `status` is "kept", "added",
    "removed", "closed" or "opened". A link has no flow in a network that lacks it.

    Attributes:
        before, after: the two results.
        by_id: whether links were matched by their ids, or else by their ends.
    """

    before: Equilibrium
    after: Equilibrium
    by_id: bool
    _positions: tuple[np.ndarray, np.ndarray]
    _columns: dict[str, Columns]

    @property
    def totals(self) -> "pd.DataFrame":
        """Trips, vehicle-distance, vehicle-time and total cost: before, after, and the change."""
        return results.frame(self._columns["totals"]).set_index("measure")

    def _tables(self) -> dict[str, Columns]:
        return self._columns

    def _places(self) -> Places:
        (old, new), first = self._positions, places_of(self.before.network)
        added = places_of(self.after.network, new[old < 0])
        # The new links of a network in another system have no place on this map.
        factor = 1 if added.crs == first.crs else np.nan
        return first._replace(
            lines=first.lines + [[factor * a for a in own] for own in added.lines]
        )

    def _rows(self) -> dict[str, str]:
        links, totals = self._columns["changes"], self._columns["totals"]
        kinds, numbers = np.unique(links["status"], return_counts=True)
        listed = ", ".join(f"{n:,} {kind}" for kind, n in zip(kinds, numbers, strict=True))
        rows = {"links": f"{listed}; matched by their {'ids' if self.by_id else 'ends'}"}
        for name, old, new, _, share in zip(*totals.values(), strict=True):
            if not np.isnan(old + new):
                rows[name.replace("_", " ")] = f"{old:,.8g} to {new:,.8g} ({share:+.2f}%)"
        most = np.argmax(np.abs(links["flow_change"]))
        id_, tail, head, change = (links[n][most] for n in ("link_id", "from", "to", "flow_change"))
        rows["most changed"] = f"link {id_} ({tail} → {head}), by {change:+,.1f}"
        if failed := sum(not own.converged for own in (self.before, self.after)):
            rows["status"] = f"{counted(failed, 'assignment')} did not converge"
        return rows


def compare(before: Equilibrium, after: Equilibrium) -> Comparison:
    """The changes from one assignment to another, by link and in total.

    The networks may differ. Links are matched by their ids. Ids that only count the rows, as in a
    TNTP file, shift when a row is removed: such links are matched by their ends.

    >>> from jaxvi import traffic
    >>> from jaxvi.problems.networks import braess
    >>> net = braess()
    >>> change = compare(traffic.assign(net), traffic.assign(net.with_link_closed(4)))
    >>> change.table.flow_change.round(4).tolist(), float(change.totals.change.total_cost.round(4))
    ([-1.0, 1.0, 1.0, -2.0, -1.0], -54.0)
    """
    for result in before, after:
        require_one_result(result)
    for quantity, usual in ("length", None), ("time", 1.0):
        stated = [own.network.units.get(quantity, "") for own in (before, after)]
        if len({units.size(quantity, own) or usual for own in stated} - {None}) > 1:
            warnings.warn(
                f"the two networks give {quantity} in different units, {stated[0] or 'min'} and "
                f"{stated[1] or 'min'}, so only their flows can be compared.",
                stacklevel=2,
            )
    *positions, by_id = all_links(before.network, after.network)
    tables = {"changes": _links(before, after, *positions), "totals": _totals(before, after)}
    return Comparison(before, after, by_id, (positions[0], positions[1]), tables)


def _links(before: Equilibrium, after: Equilibrium, old: np.ndarray, new: np.ndarray) -> Columns:
    first, second = (results.columns_of(own, "links") for own in (before, after))

    def both(name: str, absent: float) -> tuple[Any, Any]:
        pairs = (first, old), (second, new)
        one, other = (np.append(own.get(name, 0 * own["flow"]), absent)[at] for own, at in pairs)
        return one, other

    columns = {}
    for name in "link_id", "from", "to":
        alike = first[name].dtype.kind == second[name].dtype.kind
        parts = first[name], second[name][new[old < 0]]
        columns[name] = np.concatenate(parts, dtype=None if alike else object)
    was_closed, is_closed = np.isinf(both("cost", np.nan))
    changes = {
        "added": old < 0,
        "removed": new < 0,
        "closed": is_closed & ~was_closed,
        "opened": was_closed & ~is_closed,
    }
    columns["status"] = np.select(list(changes.values()), list(changes), "kept")
    classes = [[f"flow_{k}" for k in results.class_labels(own)] for own in (before, after)]
    by_class = dict.fromkeys(classes[0] + classes[1]) if all(classes) else ()
    for name in *(own for own in _COMPARED if own in first and own in second), *by_class:
        was, now = both(name, 0 if name.startswith("flow") else np.nan)
        with np.errstate(invalid="ignore"):  # a link that stays closed
            columns |= {f"{name}_before": was, f"{name}_after": now, f"{name}_change": now - was}
    return columns


def _totals(before: Equilibrium, after: Equilibrium) -> Columns:
    measures = [
        {
            "trips": np.sum(np.asarray(own.demands)),
            **results.totals(own),
            "total_cost": own.total_cost,
        }
        for own in (before, after)
    ]
    old, new = (np.array(list(own.values()), float) for own in measures)
    return {
        "measure": np.array(list(measures[0])),
        "before": old,
        "after": new,
        "change": new - old,
        "percent_change": percent(new - old, old),
    }
