"""The Euclidean ball and the second-order cone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax.layout import Layout, arrays_for_lists, cast
from jaxvi._jax.pytree import PyTree, pytree, replace, static
from jaxvi.numerics.checks import require_finite, require_non_negative, require_scalar
from jaxvi.numerics.norms import norm, root
from jaxvi.sets.base import Cones, Offer, Set, iterated_prox


@pytree
class Ball(Set):
    """‖x − center‖₂ ≤ radius.

    >>> Ball(0, 5).project([6.0, 8.0])
    Array([3., 4.], dtype=float64)
    """

    center: PyTree = 0.0
    radius: Any = 1.0

    _offers = Offer.ALL & ~Offer.POLYHEDRON

    def __post_init__(self) -> None:
        require_finite("Ball center", self.center)
        require_scalar("Ball radius", self.radius)
        require_non_negative("Ball radius", self.radius)

    def _bind(self, layout: Layout) -> "Ball":
        center = layout.spread(self.center, "Ball center")
        return replace(self, center=center, radius=cast(self.radius, layout.dtype))

    def _size(self) -> int | None:
        center = arrays_for_lists(self.center)
        return center.size if np.ndim(center) == 1 else None

    def _is_empty(self) -> ArrayLike:
        return self.radius < 0

    def _nearest(self, x: Array, diagonal: Array | None) -> Array:
        offset = x - self.center
        inside = (norm(offset) <= self.radius) & (self.radius > 0)
        radius = jnp.where(inside, 1, self.radius)
        if diagonal is not None:
            tilts = ~inside & (radius > 0)
            tilted = _tilt(jnp.where(tilts, offset, 2), diagonal, jnp.where(tilts, radius, 1))
            offset = jnp.where(tilts, tilted, offset)
        length = norm(offset)
        return jnp.where(inside, x, self.center + offset * radius / jnp.where(length, length, 1))

    def _minimize_linear(self, c: Array) -> Array:
        length = norm(c)
        return self.center - self.radius * c / jnp.where(length, length, 1)

    def _faces(self, x: Array) -> Array:
        excess = jnp.sum((x - self.center) ** 2) - self.radius**2
        return jnp.where(self.radius == np.inf, -1, excess)[None]


def _tilt(offset: Array, diagonal: Array, radius: Array) -> Array:
    """The point g·offset / (g + μ) of length `radius`, for an offset that is longer."""

    def point(mu: Array) -> Array:
        return diagonal * offset / (diagonal + mu)

    def solve(gap: Any, mu: Array) -> Array:
        # The gap is concave and rises, so Newton's method climbs to its root from the left.
        def climb(mus: tuple[Array, Array]) -> tuple[Array, Array]:
            value, slope = jax.value_and_grad(gap)(mus[1])
            return mus[1], jnp.maximum(mus[1], mus[1] - value / slope)

        return lax.while_loop(lambda mus: mus[1] > mus[0], climb, (mu - 1, mu))[1]

    start = jnp.zeros((), offset.dtype)
    return point(
        lax.custom_root(
            lambda mu: radius / norm(point(mu)) - 1, start, solve, lambda g, b: b / g(start + 1)
        )
    )


@pytree
class SecondOrderCone(Set):
    """x = (t, y) with ‖y‖₂ ≤ slope·t. With one slope for each row of x, each row is a cone.

    In frictional contact, t is the normal force and the slope is the friction coefficient.

    >>> SecondOrderCone().project([0.0, 6.0, 8.0])
    Array([5., 3., 4.], dtype=float64)
    >>> SecondOrderCone(slope=[0.0, 2.0]).project([[1.0, 7.0], [1.0, 7.0]])
    Array([[1., 0.],
           [3., 6.]], dtype=float64)
    """

    slope: Any = 1.0
    _shape: tuple[int, int] | None = static(None, init=False, repr=False)  # cones, and their size

    _offers = Offer.PROX | Offer.PROJECTION | Offer.CONSTRAINTS
    _is_conic = True

    def __post_init__(self) -> None:
        require_finite("SecondOrderCone slope", self.slope)
        require_non_negative("SecondOrderCone slope", self.slope)
        object.__setattr__(self, "_shape", None)

    def _bind(self, layout: Layout) -> "SecondOrderCone":
        if self._shape is not None:
            return self
        slope = cast(self.slope, layout.dtype)
        if slope.size != 1 and not (layout.is_array and slope.shape == layout.shapes[0][:-1]):
            raise ValueError(
                f"SecondOrderCone slope has shape {slope.shape}, but x has {layout}. "
                "Give one number, or one for each row of x."
            )
        shape = slope.size, layout.size // slope.size
        return replace(self, slope=slope.reshape(-1, 1), _shape=shape)

    def _is_valid(self) -> ArrayLike:
        return jnp.all(self.slope >= 0)

    def _polar(self, x: Array) -> tuple[Array, Array, Array]:
        """The columns t, y and ‖y‖, with a row a cone."""
        t, y = jnp.split(x.reshape(self._shape), [1], 1)
        return t, y, root(jnp.sum(y * y, 1, keepdims=True))

    def _nearest(self, x: Array, diagonal: Array | None) -> Array:
        if diagonal is not None:
            return iterated_prox(self, x, diagonal)
        (t, y, length), slope = self._polar(x), self.slope
        height = (t + slope * length) / (1 + slope**2)
        # A cone of slope zero is a ray, which has no inside for y to move in.
        inside = (length <= slope * t) & (slope > 0)
        shrink = jnp.where(inside, 1, slope * height / jnp.where(length > 0, length, 1))
        nearest = jnp.concatenate([jnp.where(inside, t, height), shrink * y], 1)
        return jnp.where(height <= 0, 0, nearest).ravel()

    def _faces(self, x: Array) -> Array:
        t, _, length = self._polar(x)
        return jnp.where(self.slope > 0, length - self.slope * t, jnp.maximum(length, -t))[:, 0]

    def _block_max(self, v: Array) -> Array:
        cones = v.reshape(self._shape)
        return jnp.broadcast_to(cones.max(1, keepdims=True), cones.shape).ravel()

    def _cones(self) -> list[Cones]:
        assert self._shape is not None
        return [Cones(np.arange(np.prod(self._shape)).reshape(self._shape), self.slope[:, 0])]
