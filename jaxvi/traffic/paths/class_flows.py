"""A result's most likely flows: found on the host when they are asked for, even by traced code."""

import functools
import hashlib
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.pytree import is_traced
from jaxvi.core.failure import masked_jvp
from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.graph import graph_of
from jaxvi.traffic.paths.store import Store

if TYPE_CHECKING:
    from jaxvi.traffic.paths.likely import Likely


class Solved(NamedTuple):
    """What fixes the most likely flows of one result."""

    store: Store
    costs: Any  # [classes, links + turns], that paths are chosen by
    least: Any  # [classes, pairs]
    gap: Any


class Moving(NamedTuple):
    """What their derivatives come through. Flows and trips are in car equivalents."""

    loads: Any  # [classes, links + turns], as the solver left them
    trips: Any  # [classes, pairs]
    apart: Any  # [classes, links]: each class's tolls in cost units, less what all pay alike


def likely_of(network: Network, solved: Solved) -> "Likely | None":
    """None for a failed solve, or one without paths. The network keeps the last that was found."""
    solved = jax.tree.map(np.asarray, solved)
    if np.isnan(solved.gap) or not (solved.costs >= 0).all() or not solved.store.flows.any():
        return None
    key = hashlib.sha256()
    for array in jax.tree.leaves(solved):
        key.update(np.ascontiguousarray(array).data)
    kept = network._cache.get("likely")
    if kept is None or kept[0] != key.digest():
        kept = network._cache["likely"] = key.digest(), _find(network, solved)
    if not kept[1].found:
        warnings.warn(
            "the most likely path flows were not found, so class and select-link flows miss the "
            "link flows a little. Assign to a smaller gap.",
            RuntimeWarning,
            stacklevel=2,
        )
    return kept[1]


def _find(network: Network, solved: Solved) -> "Likely":
    from scipy import sparse  # slow to import, so not at the top

    from jaxvi.traffic.paths.bushes import Used
    from jaxvi.traffic.paths.likely import Likely

    store: Any = solved.store
    offsets = store.offsets[: store.first[-1] + 1]
    entries = np.ones(offsets[-1]), store.links[: offsets[-1]].astype(np.int32), offsets
    used = np.flatnonzero(store.flows[: store.first[-1]] > 0)
    links = sparse.csr_array(entries, (len(offsets) - 1, solved.costs.shape[1]))[used]
    kinds, slots = np.divmod(np.searchsorted(store.first, used, "right") - 1, len(network.trips))
    commodities = kinds * len(network.trips) + np.asarray(graph_of(network)[0].pairs)[slots]
    paths = Used(commodities, store.flows[used], links)
    return Likely(network, paths, solved.costs, solved.least.ravel(), float(solved.gap))


def likely_shares(network: Network, solved: Solved, loads: Any) -> tuple[np.ndarray, np.ndarray]:
    """On the host, `loads` shared out anew, and whether they were unique and so stay."""
    likely, loads = likely_of(network, solved), np.asarray(loads)
    if likely is None or not likely.swaps.any():
        return loads, np.array(True)
    totals = likely.loads.sum(0)
    shares = likely.loads / np.where(totals > 0, totals, 1)
    return np.where(totals > 0, shares * loads.sum(0), loads), np.array(False)


def likely_loads(network: Network, solved: Solved, moving: Moving) -> Any:
    """`moving.loads` as the most likely flows have them, for a result, a batch or traced values."""
    if np.ndim(solved.gap):
        if is_traced((solved, moving)):
            return jax.vmap(functools.partial(likely_loads, network))(solved, moving)
        both = jax.tree.map(np.asarray, (solved, moving))
        members = (jax.tree.map(lambda a: a[i], both) for i in range(len(solved.gap)))  # noqa: B023
        return np.stack([likely_loads(network, *member) for member in members])
    if not is_traced((solved, moving)):
        return likely_shares(network, solved, moving.loads)[0]
    graph_of(network)  # so that the host needs no JAX operation
    solved, loads = lax.stop_gradient((solved, moving.loads))
    like = loads, jnp.bool_(True)
    shared, unique = _on_host(functools.partial(likely_shares, network), like, solved, loads)
    return jnp.where(unique, moving.loads, _with_derivatives(network, shared, solved, moving))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(network: Network, loads: Array, solved: Solved, moving: Moving) -> Array:
    return loads


@_with_derivatives.defjvp
def _rule(network: Network, primals: Any, tangents: Any) -> tuple[Array, Array]:
    loads, solved, moving = primals
    shapes = Moving(*map(np.shape, moving))

    def applied(fn: Any) -> Callable[[Any, Array], Array]:
        return lambda _, v: _on_host(functools.partial(fn, network, shapes), v, solved, v)

    # As in `incidence`, a linear solve is the way to give a linear map its own transpose.
    flat = jnp.concatenate([own.ravel() for own in tangents[2]])
    change = lax.custom_linear_solve(lambda v: v, flat, applied(_forward), applied(_backward))
    change = change[: loads.size].reshape(loads.shape) * _first_order_only(moving)
    return _with_derivatives(network, *primals), change


@jax.custom_jvp
def _first_order_only(moving: Moving) -> Array:
    """One, with NaN derivatives."""
    return jnp.ones(())


@_first_order_only.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return masked_jvp(lambda _: jnp.ones(()), primals[0], tangents[0], jnp.bool_(False))


def _forward(network: Network, shapes: Moving, solved: Solved, flat: np.ndarray) -> np.ndarray:
    out, likely = np.zeros(len(flat)), likely_of(network, solved)
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    parts = zip(np.split(flat, ends[:-1]), shapes, strict=True)
    loads, trips, apart = (np.asarray(own.reshape(shape)) for own, shape in parts)
    # A toll that parts two classes where they mix makes their flows jump.
    if likely is None or apart[likely.swaps[:, : apart.shape[1]]].any():
        return out + np.nan
    out[: ends[0]] = likely.change(loads.sum(0), trips.ravel()).ravel()
    return out


def _backward(network: Network, shapes: Moving, solved: Solved, flat: np.ndarray) -> np.ndarray:
    weights = flat[: np.prod(shapes.loads)].reshape(shapes.loads)
    if not weights.any() or (likely := likely_of(network, solved)) is None:
        return np.full(len(flat), np.nan if weights.any() else 0.0)
    flows, trips = likely.change_transposed(weights)
    apart = np.where(likely.swaps[:, : shapes.apart[1]], np.nan, 0)
    return np.concatenate([np.tile(flows, len(weights)), trips, apart.ravel()])


def _on_host(fn: Callable[..., Any], like: Any, *operands: Any) -> Any:
    """`fn(*operands)`, shaped as `like`. Floats pass as bits: XLA's threads may lack float64."""
    floats = jax.tree.map(lambda a: a.dtype == np.float64, (operands, like))

    def to_bits(a: Array, is_float: bool) -> Array:
        return lax.bitcast_convert_type(a, np.uint32) if is_float else a

    def from_bits(a: Array, is_float: bool) -> Array:
        return lax.bitcast_convert_type(a, np.float64) if is_float else a

    def call(given: Any) -> Any:
        given = jax.tree.map(
            lambda a, f: np.array(a).view(np.float64)[..., 0] if f else a, given, floats[0]
        )
        return jax.tree.map(
            lambda a, f: a[..., None].view(np.uint32) if f else a, fn(*given), floats[1]
        )

    shapes = jax.eval_shape(lambda like: jax.tree.map(to_bits, like, floats[1]), like)
    given = jax.tree.map(to_bits, operands, floats[0])
    found = jax.pure_callback(call, shapes, given, vmap_method="sequential")
    return jax.tree.map(from_bits, found, floats[1])
