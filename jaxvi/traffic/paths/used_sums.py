"""Sums over the paths that a result's trips take."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi.traffic.paths.class_flows import likely_of
from jaxvi.traffic.paths.graph import graph_of
from jaxvi.traffic.paths.levels import Levels, levels_of
from jaxvi.traffic.paths.logit import spread
from jaxvi.traffic.paths.result import Equilibrium, prices_of

if TYPE_CHECKING:
    from jaxvi.traffic.paths.likely import Likely


def _likely(result: Equilibrium) -> "Likely | None":
    """None if no trip is made."""
    likely = likely_of(result.network, result._solved())
    if likely is None and np.any(result.flows):
        raise ValueError("this result's solver keeps no paths. Assign with the default solver.")
    return likely


def path_means(result: Equilibrium, values: np.ndarray) -> np.ndarray:
    """[classes, pairs]: the mean over the trips of `values[class, link or turn]` on their way."""
    if result.choice is not None:
        with jax.enable_x64(True):
            means = _logit_means(*_logit_inputs(result), np.pad(values, ((0, 0), (0, 1))))
        return _by_pair(result, means)
    shape, likely = np.atleast_2d(result.demands).shape, _likely(result)
    return likely.means(values).reshape(shape) if likely else np.zeros(shape)


def through(result: Equilibrium, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vehicles that use any `chosen` link: [classes, links + turns], and [classes, pairs]."""
    if result.choice is not None:
        trips = np.atleast_2d(result.demands)[:, np.asarray(graph_of(result.network)[0].pairs)]
        with jax.enable_x64(True):
            shares, trips = _logit_through(*_logit_inputs(result), np.pad(chosen, (0, 1)), trips)
        loads = np.concatenate([result.class_flows, result.class_turn_flows], axis=1)
        return loads * np.asarray(shares)[:, :-1], _by_pair(result, trips)
    sizes, likely = np.asarray(result.paths._equivalents)[:, None], _likely(result)
    if likely is None:
        return np.zeros((len(sizes), len(chosen))), np.zeros(np.atleast_2d(result.demands).shape)
    loads, trips = likely.through(chosen)
    return loads / sizes, trips.reshape(len(sizes), -1) / sizes


def _logit_inputs(result: Equilibrium) -> tuple[Levels, np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `spread` at the result's flows."""
    prices = prices_of(result)
    theta = np.broadcast_to(result.choice.theta, len(prices.paid))  # type: ignore[union-attr]
    costs, empty = np.pad(prices.chosen_by, ((0, 0), (0, 1))), np.pad(prices.empty, (0, 1))
    return levels_of(result.network, np.asarray(prices.banned)), theta, costs, empty


def _by_pair(result: Equilibrium, values: Array) -> np.ndarray:
    slots = np.asarray(graph_of(result.network)[0].slots)
    return np.asarray(values).reshape(len(result.class_flows), -1)[:, slots]


@jax.jit
def _logit_means(levels: Levels, theta: Array, costs: Array, empty: Array, values: Array) -> Array:
    """A logsum's slope in a link's cost is the share of the trips that use the link."""
    return jax.jvp(lambda c: spread(levels, theta, c, empty).logsums, (costs,), (values,))[1]


@jax.jit
def _logit_through(
    levels: Levels, theta: Array, costs: Array, empty: Array, chosen: Array, trips: Array
) -> tuple[Array, Array]:
    """The share of each link's flow that uses a chosen link, and each commodity's trips that do."""
    paths, trips = spread(levels, theta, costs, empty), trips.ravel()
    loads = paths.load(trips, costs.shape)
    other_loads, other_trips = paths.avoiding(chosen, trips, costs.shape)
    shares = 1 - other_loads / jnp.where(loads > 0, loads, 1)
    # Differences of nearly equal sums leave rounding errors where there should be zeros.
    shares = jnp.where(shares > 1e-13, shares, 0)
    return shares, jnp.where(other_trips < (1 - 1e-13) * trips, trips - other_trips, 0)
