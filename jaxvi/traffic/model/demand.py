"""Demand that answers to cost, and classes of users."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi.numerics.checks import (
    require_callable,
    require_finite,
    require_non_negative,
    require_positive,
    require_scalar,
)

__all__ = ["Elastic", "UserClass"]

PairFunction = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Elastic:
    """Trips that fall as their cost rises. Give the demand function, or its inverse.

    Both are JAX functions with one entry for each of the network's pairs, in and out. The inverse
    is much the faster on large networks, since a demand function has to be inverted by bisection.

    >>> by_demand = Elastic(lambda cost: 600 * jnp.exp(-cost / 25))
    >>> the_same = Elastic(disutility=lambda trips: 25 * jnp.log(600 / trips), limit=600)

    Args:
        demand: each pair's trips, as a decreasing function of its own cost. Values below zero
            count as zero.
        disutility: the cost at which so many trips are made. It may be infinite at zero.
        limit: the most trips that a pair can make. By default `demand` at zero cost, or, with a
            `disutility`, the network's trips.
    """

    demand: PairFunction | None = None
    disutility: PairFunction | None = None
    limit: ArrayLike | None = None

    def __post_init__(self) -> None:
        if (self.demand is None) == (self.disutility is None):
            raise ValueError("Elastic takes either a demand function or a disutility, not both.")
        require_callable("an Elastic's function", self.demand or self.disutility)
        require_non_negative("limit", self.limit)
        require_finite("limit", self.limit)

    @staticmethod
    def linear(intercept: Any, slope: Any) -> "Elastic":
        """Trips = intercept − slope·cost, and never below zero."""
        intercept, slope = (
            own.copy() if hasattr(own, "iloc") else as_numbers(name, own)
            for name, own in (("intercept", intercept), ("slope", slope))
        )
        require_positive("slope", slope)
        return Elastic(disutility=Line(intercept, slope), limit=intercept)


@dataclasses.dataclass(frozen=True, eq=False)
class Line:
    """The disutility of linear demand. Its numbers keep their labels until they meet a network."""

    intercept: Any
    slope: Any

    def __call__(self, trips: Array) -> Array:
        return (self.intercept - trips) / self.slope


@dataclasses.dataclass(frozen=True, eq=False)
class UserClass:
    """Travellers who share the roads with others. Give `assign` a list of these as its `demand`.

    All classes see the link costs of the total flow in car equivalents.

    Args:
        demand: anything that `assign` takes as the demand of one class. By default the network's.
        value_of_time: what this class pays to save a unit of cost: it sees tolls / value_of_time.
        car_equivalents: the flow that one vehicle adds to a link.
        banned: links that this class may not use, as a mask or as positions from 0. A column of
            zeros and ones is a mask.
        banned_turns: likewise, the rows of the network's `turns` that it may not use.
        tolls: what this class alone pays on each link, on top of the tolls given to `assign`.
        name: what tables and files call this class.
    """

    demand: Any = None
    value_of_time: ArrayLike = 1.0
    car_equivalents: ArrayLike = 1.0
    banned: Any = ()
    banned_turns: Any = ()
    tolls: ArrayLike | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        for name in ("value_of_time", "car_equivalents"):
            require_scalar(name, getattr(self, name))
            require_positive(name, getattr(self, name))


def as_numbers(name: str, value: Any) -> Any:
    """An array of floats, which stays on the host unless it is JAX's already."""
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, but it is {value!r}.") from error


def invert(decreasing: PairFunction, target: Array, upper: ArrayLike) -> Array:
    """The least x in [0, upper] with `decreasing(x) ≤ target`, entry by entry; else `upper`."""

    # Non-negative floats are ordered like their bits, so 63 halvings find any scale exactly.
    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        below = decreasing(lax.bitcast_convert_type(middle, float)) <= target
        return jnp.where(below, low, jnp.minimum(middle + 1, high)), jnp.where(below, middle, high)

    high = lax.bitcast_convert_type(jnp.full_like(target, upper), np.int64)
    return lax.bitcast_convert_type(lax.fori_loop(0, 63, halve, (0 * high, high))[1], float)


def inverse(demand: PairFunction, trips: Array) -> Array:
    """The cost at which `demand` gives `trips`, with derivatives of any order."""
    return lax.custom_root(
        lambda costs: demand(costs) - trips,
        jnp.zeros_like(trips),
        lambda excess, zero: invert(excess, zero, 1e100),
        _solve_decreasing,
    )


def clipped_inverse(disutility: PairFunction, costs: Array, limit: Array) -> Array:
    """The trips, from 0 to `limit`, whose disutility is `costs`, with derivatives of any order."""
    held = lax.stop_gradient
    trips = held(invert(lambda trips: held(disutility(trips)), held(costs), held(limit)))
    inside, bound = (trips > 0) & (trips < limit), jnp.where(trips < limit, 0, limit)
    return lax.custom_root(
        lambda trips: jnp.where(inside, disutility(trips) - costs, bound - trips),
        trips,
        lambda _, trips: trips,
        _solve_decreasing,
    )


def _solve_decreasing(diagonal: PairFunction, b: Array) -> Array:
    slope = diagonal(jnp.ones_like(b))
    return b * jnp.where(slope < 0, 1 / jnp.where(slope < 0, slope, 1), 0)
