"""Sets that bound each entry on its own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax.layout import Layout, arrays_for_lists
from jaxvi._jax.pytree import PyTree, is_traced, pytree, replace
from jaxvi.numerics.checks import at, require
from jaxvi.sets.base import Multipliers, Offer, Scalars, Set


@pytree
class Reals(Set):
    """No constraints: the solve finds a root of F."""

    _offers = Offer.ALL & ~Offer.LINEAR
    _is_conic = True

    def _nearest(self, x: Array, diagonal: Array | None) -> Array:
        return x

    def _faces(self, x: Array) -> Array:
        return jnp.zeros(0, x.dtype)

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        return jnp.abs(f)

    def _scalars(self, size: int) -> Scalars:
        return Scalars()


@pytree
class NonNegative(Set):
    """x ≥ 0: the solve finds x ≥ 0 and F(x) ≥ 0, with one of the two zero in each entry."""

    _offers = Offer.ALL & ~Offer.LINEAR
    _is_conic = True

    def _nearest(self, x: Array, diagonal: Array | None) -> Array:
        return jnp.where(x <= 0, 0, x)

    def _faces(self, x: Array) -> Array:
        return -x

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        return jnp.abs(jnp.minimum(x, f))

    def _scalars(self, size: int) -> Scalars:
        return Scalars(lower=0.0)


@pytree
class Box(Set):
    """lower ≤ x ≤ upper. Bounds may be infinite or equal.

    Each bound is a scalar, or is laid out as x is; one number may stand for a whole part of x.
    A dict may name only the parts that it bounds.

    >>> Box(0, [1, 5]).project([2.0, 2.0])
    Array([1., 2.], dtype=float64)
    """

    lower: PyTree = -np.inf
    upper: PyTree = np.inf

    _offers = Offer.ALL
    _is_conic = True

    def __post_init__(self) -> None:
        require_bounds("Box", self.lower, self.upper)

    def _bind(self, layout: Layout) -> "Box":
        lower, upper = spread_bounds("Box", self.lower, self.upper, layout)
        return replace(self, lower=lower, upper=upper)

    def _size(self) -> int | None:
        bounds = jax.tree.leaves(arrays_for_lists((self.lower, self.upper)))
        return max((np.size(b) for b in bounds if np.ndim(b) == 1), default=None)

    def _is_empty(self) -> ArrayLike:
        return jnp.any((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf))

    def _nearest(self, x: Array, diagonal: Array | None) -> Array:
        return jnp.where(x <= self.lower, self.lower, jnp.where(x >= self.upper, self.upper, x))

    def _minimize_linear(self, c: Array) -> Array:
        level = jnp.where(jnp.isfinite(self.lower), self.lower, jnp.minimum(self.upper, 0))
        return jnp.where(c > 0, self.lower, jnp.where(c < 0, self.upper, level))

    def _faces(self, x: Array) -> Array:
        below = jnp.where(self.lower == -np.inf, -1, self.lower - x)
        return jnp.concatenate([below, jnp.where(self.upper == np.inf, -1, x - self.upper)])

    def _residual(self, x: Array, f: Array, multipliers: Multipliers | None) -> Array:
        # Arranged so that a huge x cannot round f away.
        return jnp.abs(jnp.clip(f, x - self.upper, x - self.lower))

    def _scalars(self, size: int) -> Scalars:
        return Scalars(self.lower, self.upper)


@pytree
class Duals(Box):
    """The bounds on variables that are multipliers, for a mapping that has taken in constraints."""

    def _scalars(self, size: int) -> Scalars:
        return Scalars(self.lower, self.upper, dual=np.ones(size, bool))


class WithBounds(Set):
    """A set of constraints on top of optional bounds, which get no multipliers."""

    lower: PyTree
    upper: PyTree

    def _bounds(self) -> tuple[PyTree, PyTree]:
        lower, upper = self.lower, self.upper
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def _flat_bounds(self, layout: Layout) -> dict[str, Any]:
        """The fields that binding changes."""
        if self.lower is None and self.upper is None:
            return {}
        lower, upper = spread_bounds(type(self).__name__, *self._bounds(), layout)
        return {"lower": lower, "upper": upper}

    def _core(self) -> Set:
        if self.lower is None and self.upper is None:
            return Reals()
        lower, upper = self._bounds()
        return replace(Box(), lower=lower, upper=upper)


def require_bounds(name: str, lower: PyTree, upper: PyTree) -> None:
    """Raise if the bounds of the set `name` are plainly wrong."""
    for side, bound in ("lower", lower), ("upper", upper):
        if any(v is None for v in jax.tree.leaves(bound, is_leaf=lambda v: v is None)):
            raise ValueError(f"{name} {side} holds None. Use inf or -inf for no bound.")
    require(f"{name} lower", lower, lambda v: v < np.inf, "a number below infinity")
    require(f"{name} upper", upper, lambda v: v > -np.inf, "a number above minus infinity")
    lower, upper = arrays_for_lists((lower, upper))
    if len(set(map(jax.tree.structure, (lower, upper)))) == 1:
        jax.tree.map(functools.partial(_require_order, name), lower, upper)


def spread_bounds(name: str, lower: PyTree, upper: PyTree, layout: Layout) -> tuple[Any, Any]:
    """The bounds as scalars or flat vectors."""
    if layout.is_array:
        return layout.spread(lower, f"{name} lower"), layout.spread(upper, f"{name} upper")
    lower, upper = (
        layout.spread(_completed(label, bound, layout.example, absent), label)
        for label, bound, absent in (
            (f"{name} lower", lower, -np.inf),
            (f"{name} upper", upper, np.inf),
        )
    )
    _require_order(name, lower, upper)
    return lower, upper


def _completed(name: str, bound: PyTree, x: PyTree, absent: float) -> PyTree:
    """`bound`, with `absent` for each part of x that its dicts do not name."""
    if hasattr(x, "shape") or not isinstance(bound, dict | tuple | list):
        return bound
    children, structure = jax.tree.flatten_with_path(x, is_leaf=lambda node: node is not x)
    parts = {getattr(k, "key", getattr(k, "name", i)): a for i, ((k,), a) in enumerate(children)}
    if not isinstance(bound, dict):
        if type(bound) is not type(x) or len(bound) != len(parts):
            return bound
        bound = dict(zip(parts, bound, strict=True))
    for key in bound:
        if key not in parts:
            raise ValueError(
                f"{name} names {key!r}, which x lacks. Use the names {', '.join(map(repr, parts))}."
            )
    filled = (_completed(name, bound.get(key, absent), part, absent) for key, part in parts.items())
    return jax.tree.unflatten(structure, filled)


def _require_order(name: str, lower: ArrayLike, upper: ArrayLike) -> None:
    try:
        np.broadcast_shapes(np.shape(lower), np.shape(upper))
    except ValueError:
        raise ValueError(
            f"{name} lower has shape {np.shape(lower)} but upper has shape {np.shape(upper)}. "
            "Give each as a scalar, or shaped as x."
        ) from None
    if is_traced((lower, upper)):
        return
    low, high = np.broadcast_arrays(np.asarray(lower), np.asarray(upper))
    if (low > high).any():
        index = np.unravel_index(np.argmax(low > high), low.shape)
        raise ValueError(
            f"{name} lower is above upper{at(index)}: {low[index]} > {high[index]}. "
            "Make lower ≤ upper in every entry."
        )
