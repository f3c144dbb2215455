"""Non-negative entries with a fixed sum."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax.layout import Layout, cast
from jaxvi._jax.pytree import pytree, replace
from jaxvi.numerics.checks import require_finite, require_non_negative
from jaxvi.sets.base import Multipliers, Offer, Set
from jaxvi.sets.boxes import NonNegative

# Up to this length, comparing all pairs in one fused kernel beats a loop.
_SHORT = 16


@pytree
class Simplex(Set):
    """x ≥ 0 with sum `total`. With one total for each row of x, each row is a simplex.

    >>> Simplex().project([1.0, 0.5, -1.0])
    Array([0.75, 0.25, 0.  ], dtype=float64)
    """

    total: Any = 1.0

    _offers = Offer.ALL

    def __post_init__(self) -> None:
        require_finite("Simplex total", self.total)
        require_non_negative("Simplex total", self.total)

    def _bind(self, layout: Layout) -> "Simplex":
        total = cast(self.total, layout.dtype)
        # A bound simplex has a column of totals, and meets x again as a flat vector.
        bound = total.ndim == 2 and total.shape[1] == 1 and layout.shapes == ((layout.size,),)
        rows = layout.is_array and total.shape == layout.shapes[0][:-1]
        if not (total.size == 1 or rows or (bound and layout.size % total.size == 0)):
            raise ValueError(
                f"Simplex total has shape {total.shape}, but x has {layout}. "
                "Give one number, or one for each row of x."
            )
        return replace(self, total=total.reshape(-1, 1))

    def _is_empty(self) -> ArrayLike:
        return jnp.any(self.total < 0)

    def _table(self, x: Array) -> Array:
        return x.reshape(len(self.total), -1)

    def _level(self, v: Array, spread: Array) -> Array:
        """The τ of each row at which max(v − τ·spread, 0) sums to the total."""

        def level(v: Array, spread: Array, total: Array, kept: Array) -> Array:
            kept_sum = jnp.where(kept, v, 0).sum(-1, keepdims=True)
            return (kept_sum - total) / jnp.where(kept, spread, 0).sum(-1, keepdims=True)

        data = lax.stop_gradient((v, spread, self.total))
        knots = data[0] / data[1]
        if v.shape[1] <= _SHORT:
            above = knots[:, None, :] >= knots[:, :, None]
            tau = level(data[0][:, None], data[1][:, None], data[2][:, None], above).max(1)
        else:  # Michelot's method: τ rises until no more entries drop out

            def rise(taus: tuple[Array, Array]) -> tuple[Array, Array]:
                kept = knots >= jnp.minimum(taus[1], knots.max(1, keepdims=True))
                return taus[1], jnp.maximum(taus[1], level(*data, kept))

            floor = jnp.full(self.total.shape, -jnp.inf, v.dtype)
            tau = lax.while_loop(lambda t: (t[1] > t[0]).any(), rise, rise((floor, floor)))[1]
        return level(v, spread, self.total, (knots > tau) | (knots == knots.max(1, keepdims=True)))

    def _nearest(self, x: Array, diagonal: Array | None) -> Array:
        v = self._table(x)
        spread = jnp.ones_like(v) if diagonal is None else 1 / self._table(diagonal)
        # Sliding along the normal changes nothing, and keeps a large x from swamping the total.
        v -= spread * lax.stop_gradient((v / spread).max(1, keepdims=True))
        y = v - self._level(v, spread) * spread
        return jnp.where(y <= 0, 0, y).ravel()

    def _minimize_linear(self, c: Array) -> Array:
        c = self._table(c)
        best = jnp.arange(c.shape[1])[None] == jnp.argmin(c, 1, keepdims=True)
        return jnp.where(best, self.total, 0).ravel()

    def _retract(self, x: Array, scales: Array) -> Array:
        rows = self._table(x)
        sums = rows.sum(1, keepdims=True)
        return (self.total * jnp.where(sums > 0, rows / sums, 1 / rows.shape[1])).ravel()

    def _core(self) -> Set:
        return NonNegative()

    def _equalities(self, x: Array) -> Array:
        return self._table(x).sum(1) - self.total[:, 0]

    def _counts_for(self, layout: Layout) -> tuple[int, int]:
        return 0, len(self.total)

    def _multipliers(self, x: Array, f: Array, known: Multipliers | None = None) -> Multipliers:
        # At a solution, the entries in use share the least value of f.
        return jnp.zeros(0, x.dtype), -self._table(f).min(1)
