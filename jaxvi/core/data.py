"""How large a problem's data are, row by row, and what is negligible beside them."""

import jax.numpy as jnp
from jax import Array

from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Start, default_tolerance, rounding
from jaxvi.linear.matrix import Matrix, finite

# Data that were computed in float64 hold errors where they should hold zeros. A constant counts as
# one of those if it is below this share of the largest, with variables measured in their starts.
# A wild start can inflate that measure, so the constant must be tiny in the user's own units too.
_NOISE, _MOST_NOISE = 1e-15, 1e-10


class Rows:
    """The rows of the lifted mapping at z, of which those that `hold` pass the check's first test.

    Attributes:
        own: what each row has however large z is: its constant, or its terms at the start.
    """

    def __init__(
        self,
        lifted: Lifted,
        J: Matrix,
        z: Array,
        value: Array,
        terms: Array,
        hold: Array,
        start: Start,
    ) -> None:
        self.lifted, self.J, self.z, self.hold = lifted, J, z, hold
        self.sizes, self.first = terms + jnp.abs(value), jnp.abs(lifted.padded(start.x))
        if lifted.problem.linear.affine:
            origin = jnp.zeros_like(start.x)
            own = jnp.abs(lifted.join(lifted.problem.F(origin), lifted.constraints(origin)))
        else:
            constant = jnp.abs(value - J @ z)
            own = jnp.abs(finite(lifted.join(start.f, lifted.constraints(start.x))))
            own += J.abs_times(self.first)
            own += jnp.where(constant > rounding(z.dtype) * terms, constant, 0)
        self.own = lifted.block_max(jnp.minimum(own, jnp.finfo(z.dtype).max))

    def borrowed(self) -> tuple[Array, Array, Array]:
        """Each row's data with those that it borrows, the noise in its data, and z rounded.

        A variable counts as data to the extent that the rows which fix it consist of data. It
        counts in full if its bounds confine it, or if no row with data fixes it.
        """
        lifted, J, z, tol = self.lifted, self.J, self.z, default_tolerance(self.z.dtype)
        lower, upper = (
            absent if bound is None else bound
            for bound, absent in zip(lifted.scalars[:2], (-jnp.inf, jnp.inf), strict=True)
        )
        gap = jnp.minimum(z - lower, upper - z)
        held = gap <= tol * jnp.abs(z)
        # A start that is next to nothing would make all other data look like noise.
        units = jnp.where(self.first > 0, jnp.maximum(self.first, tol**0.5 * jnp.abs(z)), 1)
        lengths = J.abs_times(units)
        fixing = self.hold & ~held & (self.sizes > tol**0.5 * self.own)
        largest = jnp.where(fixing, self.own / lengths, jnp.where(held, jnp.abs(z) / units, 0))
        largest = finite(largest).max()
        noise = jnp.minimum(_NOISE * largest * lengths, _MOST_NOISE)
        own = jnp.where(self.own > noise, self.own, 0)

        weights = jnp.where(fixing & (own > 0), 1 / self.sizes, 0)
        influence = J.T.abs_times(weights)
        shares = J.T.abs_times(weights * jnp.minimum(own * weights, 1)) / influence
        shares = jnp.where(held | (upper - lower < jnp.inf) | (influence == 0), 1, shares)
        sizes = own + lifted.block_max(J.abs_times(shares * z))

        # Nothing is small beside zero, so a row of vanishing terms passes only once they are zero.
        bound = jnp.where(z - lower < upper - z, lower, upper)
        target = lifted.clip(jnp.where(gap < jnp.abs(z), bound, 0))
        distance, influence = lifted.block_max(jnp.abs(z - target)), lifted.block_max(influence)
        scale = tol**0.5 * self.first + rounding(z.dtype) * largest * units
        small = distance <= lifted.block_max(scale)
        # Where its own row fails, more is worth a try. The check judges the result.
        unknown = jnp.where(self.first > 0, 0, tol * jnp.maximum(largest, self.first.max()))
        small |= ~self.hold & ((influence > 0) | (distance <= lifted.block_max(unknown)))
        return sizes, noise, jnp.where(small & (distance * influence <= tol), target, z)
