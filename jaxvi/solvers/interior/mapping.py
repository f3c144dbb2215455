"""The lifted mapping, for a method that may have to find its way into the set without F."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Problem, runaway
from jaxvi.linear.matrix import Matrix
from jaxvi.sets.constrained import Inequalities
from jaxvi.solvers.interior.reductions import reduce


class Point(NamedTuple):
    z: Array
    value: Array  # the lifted mapping at z
    f: Array


class Mapping(Lifted):
    """Where the set has a projection, F may be undefined outside it.

    The method's own barriers see to the core. If there are affine constraints too, F is `guarded`:
    it counts as zero until the iterates are `inside`, where steps of any length keep them.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        constrained = self.size > self.n and not self.set._contains(Inequalities)
        self.guarded = constrained and not problem.linear.affine

    def enter(self, z: Array) -> Array:
        """The nearest point of the core, with multipliers of the right sign."""
        x, (u, v) = self.split(z)
        return self.join(self.core.prox(x), (jnp.maximum(u, 0), v))

    def holds(self, z: Array) -> Array:
        """Whether F may be taken at a point of the core."""
        if not self.guarded:
            return jnp.bool_(True)
        x = z[: self.n]
        # The constraints' change over a step of this size stands for their rounding errors.
        nudge = jnp.finfo(x.dtype).eps ** 0.75 * (jnp.abs(x) + jnp.abs(x).mean())
        nudge *= jnp.linspace(0.5, 1.5, self.n, dtype=x.dtype)
        rows = lambda x: (self.set._inequalities(x), self.set._equalities(x))  # noqa: E731
        (g, h), (dg, dh) = jax.jvp(rows, (x,), (nudge,))
        return (g <= jnp.abs(dg)).all() & (jnp.abs(h) <= jnp.abs(dh)).all()

    def point(self, z: Array, inside: Array) -> Point:
        x, F = z[: self.n], self.problem.F
        f = lax.cond(inside, F, jnp.zeros_like, x) if self.guarded else F(x)
        return Point(z, self.mapping(z, f), f)

    def model(self, z: Array, inside: Array) -> tuple[Array, Matrix]:
        value, product = jax.linearize(lambda z: self.point(z, inside).value, z)
        return value, self.problem.linear.jacobian(product, z)

    def residual(self, point: Point) -> Array:
        """The natural residual of the lifted problem, or infinity at a point that is not sound."""
        x, (u, _) = self.split(point.z)
        by_x, (by_u, by_v) = self.split(point.value)
        entries = self.core._residual(x, by_x, None), jnp.minimum(u, by_u), by_v
        sound = (jnp.abs(point.z) < runaway(x.dtype)) & jnp.isfinite(point.value)
        residuals = jnp.abs(jnp.concatenate(entries))
        return reduce(maxima=[jnp.where(sound & (residuals >= 0), residuals, jnp.inf)])[0]
