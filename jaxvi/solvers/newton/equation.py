"""A variational inequality as an equation Φ(z) = 0, and Newton's step for it.

Bounds and L1 weights give a median of three numbers, whose corners are rounded by the function of
Chen, Harker, Kanzow and Smale. With a smoothing μ, the roots lie on the central path, where each
slack times its force is μ², and μ = 0 gives the semismooth equation itself. Any other part of the
set goes through the normal map: there z holds a w, the point is y = prox(w), and
Φ = w − y + γ·mapping.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvi.core.kkt import Lifted
from jaxvi.linear.matrix import Matrix, Operator, finite, ratio
from jaxvi.sets.simplex import Simplex

# How far a Krylov method reduces the residual of a step.
_FORCING = 0.02


class Scale(NamedTuple):
    """The method works on rows·mapping as a function of z / columns."""

    rows: Any
    columns: Any

    @property
    def steps(self) -> Array:
        """The normal map's γ."""
        return self.rows * self.columns

    def shrink(self, z: Array) -> Array:
        # XLA gives each division a kernel of its own, but fuses products.
        return z * (1 / self.columns)


_UNSCALED = Scale(1.0, 1.0)


class Point(NamedTuple):
    z: Array
    y: Array  # the variables and multipliers that z stands for
    value: Array  # the lifted mapping at y


class Equation(Lifted):
    def scale(self, J: Matrix, magnitudes: Array, value: Array, old: Scale) -> tuple[Scale, Array]:
        """Scales that give J rows and columns of about unit length, and the sizes of its rows.

        J alone cannot weigh variables against multipliers. Starting from the variables' recent
        magnitudes settles that, whatever their units. Counting the mapping's `value` keeps
        variables that have fallen to zero from looking too small to move.
        """

        def invert(norms: Array, fallback: Array) -> Array:
            norms = self.block_max(norms)
            usable = (norms > jnp.finfo(norms.dtype).tiny ** 0.5) & (norms < jnp.inf)
            return jnp.where(usable, 1 / norms, fallback)

        sizes = J.row_norms(magnitudes)
        rows = invert(sizes + jnp.abs(value), old.rows)
        columns = invert(J.column_norms(rows), jnp.where(magnitudes > 0, magnitudes, old.columns))
        return Scale(invert(J.row_norms(columns), jnp.where(rows > 0, rows, 1)), columns), sizes

    def offsets(self, first: Array) -> Array | None:
        """The equalities' first multipliers: a simplex's cancels an offset that sets no scale."""
        if not self.set._contains(Simplex):
            return None
        return jnp.where(np.arange(self.size) < self.n + self.m, 0, first)

    def triple(self, point: Point, scale: Scale) -> tuple[Array | None, Array, Array | None]:
        """The low ≤ high and the middle whose median is Φ. An absent end is None."""
        lower, upper, weight, coupled, _ = self.scalars
        z, middle = point.z, scale.rows * point.value
        low = None if upper is None else scale.shrink(z - upper)
        high = None if lower is None else scale.shrink(z - lower)
        if coupled is not None:
            middle += scale.shrink(z - point.y)
        if weight is not None:
            kinked, reach = weight > 0, scale.rows * weight
            low = jnp.where(kinked, middle - reach, -jnp.inf if low is None else low)
            high = jnp.where(kinked, middle + reach, jnp.inf if high is None else high)
            middle = jnp.where(kinked, scale.shrink(z), middle)
        return low, middle, high

    def sharp(self, point: Point, scale: Scale) -> Array:
        """Φ without smoothing."""
        low, middle, high = self.triple(point, scale)
        return jnp.clip(middle, low, high)

    def residuals(self, point: Point, scale: Scale) -> Array:
        """The size of the sharp Φ in the user's units, for a point evaluated under `scale`."""
        if self.scalars.coupled is not None:
            point = point._replace(z=point.y + ratio(point.z - point.y, scale.steps))
        return jnp.abs(self.sharp(point, _UNSCALED))

    def smooth(self, point: Point, scale: Scale, smoothing: Array) -> tuple[Array, Array]:
        """Φ, and its derivative in the scaled z. That in the scaled mapping is 1 less this."""
        low, middle, high = self.triple(point, scale)
        phi, held = jnp.clip(middle, low, high), jnp.zeros_like(middle)
        for end, sign in (high, 1), (low, -1):
            if end is not None:
                beyond = sign * (middle - end)
                root = jnp.sqrt(beyond**2 + 4 * smoothing**2) + jnp.finfo(phi.dtype).tiny
                corner = 2 * smoothing**2 / (jnp.abs(beyond) + root)
                phi -= sign * corner
                held += jnp.where(beyond >= 0, 1 - corner / root, corner / root)
        held, weight = jnp.minimum(held, 1), self.scalars.weight
        return phi, held if weight is None else jnp.where(weight > 0, 1 - held, held)

    def direction(
        self, J: Matrix, slope: Operator, scale: Scale, phi: Array, held: Array, shift: Array
    ) -> Array:
        """The step in z that zeroes Φ's linearisation, with `shift` added to the scaled J.

        `slope` is the derivative of y in z.
        """
        (rows, columns), free, linear = scale, 1 - held, self.problem.linear

        def product(d: Array) -> Array:
            e = slope(columns * d)
            moved = jnp.where(free == 0, 0, free * (rows * (J @ e) + shift * scale.shrink(e)))
            return moved + held * d + jnp.where(self.scalars.coupled, d - scale.shrink(e), 0)

        def precondition(v: Array) -> Array:
            solved = self.on_x(linear.preconditioner, jnp.where(held < 0.1, v / rows, 0))
            return jnp.where(held < 0.1, scale.shrink(solved), v)

        if self.scalars.coupled is None:
            H = J.scaled(free * rows, columns, held + free * shift)
        else:
            H = linear.lazy_jacobian(product, phi)
        d = H.solve(-phi, _FORCING, linear.preconditioner and precondition, free > 0)
        return finite(columns * d)

    def walk(self, z: Array, move: Array, bends: ArrayLike, margin: Array) -> Array:
        """z + move. What rounding leaves of the way to a bound or a kink is dropped.

        If the path `bends` at the variables' bounds, it stops short by the share `margin`. A
        multiplier may always pass zero: its sign tells the next step to release its constraint.
        """
        end, rounding = z + move, 4 * jnp.finfo(z.dtype).eps * jnp.abs(move)
        lower, upper, weight, _, dual = self.scalars
        if weight is not None:
            end = jnp.where(jnp.abs(end) <= rounding, 0, end)
        for bound, sign in (lower, 1), (upper, -1):
            if bound is None:
                continue
            end = jnp.where(jnp.abs(end - bound) <= rounding, bound, end)
            stop = jnp.where(jnp.isinf(bound), bound, bound + margin * (z - bound))
            beyond = (sign * (end - stop) < 0) & bends
            end = jnp.where(beyond if dual is None else beyond & ~dual, stop, end)
        return end
