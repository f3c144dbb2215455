"""Values for links and pairs as users hold them: by position, or under pandas' labels.

Labels count wherever there are any. An index that only numbers its rows in rising order is none.
"""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxvi._jax.pytree import is_traced
from jaxvi.numerics.checks import require
from jaxvi.traffic.model.demand import as_numbers

if TYPE_CHECKING:
    from jaxvi.traffic.model.network import Network

_BY_POSITION = "To go by position, pass its .to_numpy()."
_ID_NAMES = "link_id", "linkid", "link", "id"


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def id_text(id_: Hashable) -> str:
    """1, 1.0 and "1" are one id, as they are in a file."""
    return str(int(id_) if isinstance(id_, float) and id_.is_integer() else id_)


def places(*columns: Iterable[Hashable]) -> dict[tuple[str, ...], list[int]]:
    """The rows that have each combination of ids."""
    found: dict[tuple[str, ...], list[int]] = {}
    for row, key in enumerate(zip(*columns, strict=True)):
        found.setdefault(tuple(map(id_text, key)), []).append(row)
    return found


def only_counts(index: Any) -> bool:
    """Whether this is the index that pandas gives by default."""
    return index.name is None and np.array_equal(index.tolist(), np.arange(len(index)))


def by_link(name: str, value: Any, network: "Network", absent: float | None = None) -> Any:
    """Numbers in the network's order. A DataFrame has a row, or else a column, for each class.

    A link that the labels leave out gets `absent`, and is an error if that is None.
    """
    if isinstance(value, list | tuple) and any(map(is_pandas, value)):
        value = [by_link(name, row, network, absent) for row in value]
    if not is_pandas(value):
        return as_numbers(name, value)
    if value.ndim == 2:
        return np.stack([by_link(name, row, network, absent) for _, row in value.iterrows()])
    values, rows = as_numbers(name, value), _rows_of_links(name, value.index, network)
    if rows is None:
        return values
    if absent is None and (rows < 0).any():
        raise ValueError(f"{name} has no label for {network.describe_link(int(np.argmin(rows)))}.")
    return np.append(values, absent or 0)[rows]


def _rows_of_links(name: str, index: Any, network: "Network") -> np.ndarray | None:
    """Each link's row of the index, or −1. None if the index says nothing about links."""
    ids, count = network.link_ids.tolist(), len(network.tails)
    if only_counts(index) and len(index) == count:
        return None
    if index.nlevels == 1:
        known, given = places(ids), places(index.tolist())
        named = str(index.name).lower().replace(" ", "_") in _ID_NAMES
        if index.dtype.kind in "iu" and not named and ids != list(range(count)):
            are_ids = given.keys() <= known.keys()
            if len(index) == count and index.is_monotonic_increasing and not are_ids:
                return None  # the rows that a filter left of the table that made the network
            if len(index) and index.min() >= 0 and index.max() < count:
                raise ValueError(
                    f"the index of {name} could hold the links' ids, or rows of another table. If "
                    f"they are ids, name it with .rename_axis('link_id'). {_BY_POSITION}"
                )
    elif index.nlevels == 2:
        known = places(network.tails.tolist(), network.heads.tolist())
        levels = [index.get_level_values(level).tolist() for level in (0, 1)]
        given = places(*levels[:: -1 if str(index.names[0]).lower() in ("to", "head") else 1])
    else:
        raise ValueError(f"the index of {name} must hold link ids, or each link's two nodes.")
    rows = np.full(count, -1)
    for key, own in given.items():
        label = " → ".join(key)
        if key not in known:
            raise ValueError(f"{name} has the label {label!r}, which is no link. {_BY_POSITION}")
        if len(own) not in (1, len(known[key])):
            raise ValueError(f"{name} has the label {label!r} more often than the network has.")
        rows[known[key]] = own  # one row serves both ways of a two-way road
    return rows


def link_mask(name: str, chosen: Any, network: "Network") -> Any:
    """A mask of the links, from one with or without labels, or from positions."""
    if is_pandas(chosen) and chosen.ndim == 1 and len(chosen):
        flags = chosen.isin([0, 1]).all()
        labelled = chosen.index.name is not None or chosen.index.nlevels > 1
        whole = len(chosen) == len(network.tails) > 2
        if flags and (chosen.dtype.kind not in "iu" or labelled or whole):
            return by_link(name, chosen.astype(float), network, 0) != 0
    return as_mask(name, chosen, len(network.tails), "links")


def as_mask(name: str, given: Any, count: int, unit: str) -> Any:
    """A mask of `count` links or turns, from booleans, a 0 or 1 for each, or positions."""
    if is_traced(given):
        if (chosen := jnp.asarray(given)).shape == (count,) and chosen.dtype == bool:
            return chosen
        raise ValueError(f"a traced {name} must be a boolean mask of the {count} {unit}.")
    found = np.asarray(given)
    kind, whole = found.dtype.kind, found.shape == (count,)
    if kind in "biuf" and np.isin(found, (0, 1)).all():
        # Positions do not repeat, so only the [0] of one link and the [0, 1] of two are in doubt.
        could_be_positions = kind in "iu" and len(set(found.ravel().tolist())) == found.size
        if whole and not (could_be_positions and (0 in found or not hasattr(given, "dtype"))):
            return found != 0
        if kind in "iu" and (found.size > 2 or (whole and count > 1 and hasattr(given, "dtype"))):
            raise ValueError(
                f"{name} has {found.size} entries of 0 or 1. A mask needs a boolean for each of "
                f"the {count} {unit}, and positions go in a list, each once."
            )
    if kind in "iu" or not found.size:
        require(name, found, lambda v: (v >= 0) & (v < count), f"positions below {count}")
        return np.isin(np.arange(count), found)
    raise ValueError(
        f"{name} must be a mask of the {count} {unit}, or their positions, but it has shape "
        f"{found.shape} and type {found.dtype}."
    )


def require_aligned(**columns: Any) -> None:
    """Columns go by position, so Series with the same labels must have them in one order."""
    series = [(n, c.index) for n, c in columns.items() if is_pandas(c) and c.ndim == 1]
    for name, index in series[1:]:
        if not index.equals(series[0][1]) and set(index) == set(series[0][1]):
            raise ValueError(
                f"{name} has the labels of {series[0][0]} in another order. Sort them alike. "
                f"{_BY_POSITION}"
            )
