"""Which links of two networks are the same."""

from typing import Any

import numpy as np

from jaxvi.traffic.model.labels import places
from jaxvi.traffic.model.network import Network


def same_links(before: Network, after: Network) -> tuple[np.ndarray, bool]:
    """For each link of `before`, its position in `after` or −1; and whether ids were of use.

    Links match by their id, and the two ways of a road by their ends too. Ids that only count the
    rows shift when a row is added or removed. Then, or if no ids agree, links match by their ends.
    """
    ids, tails, heads = (
        [getattr(network, name).tolist() for network in (before, after)]
        for name in ("link_ids", "tails", "heads")
    )
    nothing = np.full(len(before.tails), -1)
    exact, by_ends = _extended(nothing, ids, tails, heads), _extended(nothing, tails, heads)
    agreeing = np.sum(exact >= 0)
    if np.sum(by_ends >= 0) > agreeing and (not agreeing or all(map(_count_rows, ids))):
        return by_ends, False
    return (_extended(exact, ids) if agreeing else exact), True


def all_links(before: Network, after: Network) -> tuple[np.ndarray, np.ndarray, bool]:
    """The links of `before` and then the new ones, as positions in each network, or −1."""
    later, by_id = same_links(before, after)
    if (later < 0).all():
        raise ValueError("The two networks have no link in common. Do they use the same node ids?")
    new = np.setdiff1d(np.arange(len(after.tails)), later)
    return np.append(np.arange(len(later)), np.full(len(new), -1)), np.append(later, new), by_id


def _extended(found: np.ndarray, *columns: list[list[Any]]) -> np.ndarray:
    """`found`, with the links left over matched where these columns agree, each in its order."""
    old, new = (places(*sides) for sides in zip(*columns, strict=True))
    found, taken = found.copy(), set(found.tolist())
    for key in old.keys() & new.keys():
        free = (row for row in new[key] if row not in taken)
        for row, other in zip([row for row in old[key] if found[row] < 0], free, strict=False):
            found[row] = other
    return found


def _count_rows(ids: list[Any]) -> bool:
    distinct = list(dict.fromkeys(ids))
    return distinct == list(range(1, len(distinct) + 1))
