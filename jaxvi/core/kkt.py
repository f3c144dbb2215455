"""A problem with its smooth constraints moved into the mapping, beside their multipliers.

In z = (x, u, v) the mapping is (F(x) + ∇g u + ∇h v, −g(x), −h(x)), which is monotone if F is and
the set is convex. What is left of the set is simple: its core, u ≥ 0, and v free.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvi.core.problem import Problem
from jaxvi.linear.matrix import Operator
from jaxvi.sets.base import Multipliers, Scalars


class Lifted:
    """The problem in z. Without smooth constraints, z is x."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.set, self.core = problem, problem.set, problem.set._core()
        self.n = problem.layout.size
        self.m, self.p = self.set._counts_for(problem.layout)
        self.size = self.n + self.m + self.p
        self.scalars = self.core._scalars(self.n)
        if self.size > self.n:
            signed = Scalars(lower=0.0 if self.m else None, dual=np.array(True))
            parts = self.scalars, signed, Scalars(dual=np.array(True))
            joined = Scalars.join(parts, (self.n, self.m, self.p))
            cast = (a if a is None else a.astype(problem.layout.dtype) for a in joined[:3])
            self.scalars = Scalars(*cast)._replace(coupled=joined.coupled, dual=joined.dual)

    def join(self, x: Array, multipliers: Multipliers) -> Array:
        # XLA fails on an empty slice of a concatenation that has an empty part.
        return jnp.concatenate([x, *(part for part in multipliers if part.size)])

    def start(self, x0: Array) -> Array:
        """The z for x0, with the multipliers of a warm start, or else zeros."""
        warm = self.problem.multipliers
        return self.join(x0, warm) if warm else self.padded(x0)

    def padded(self, x: Array) -> Array:
        """x with zeros for the multipliers."""
        return jnp.pad(x, (0, self.size - self.n)) if self.size > self.n else x

    def split(self, z: Array) -> tuple[Array, Multipliers]:
        return z[: self.n], (z[self.n : self.n + self.m], z[self.n + self.m :])

    def constraints(self, x: Array) -> Multipliers:
        """The mapping's rows for the multipliers, which are −g and −h."""
        return -self.set._inequalities(x), -self.set._equalities(x)

    def mapping(self, z: Array, f: Array) -> Array:
        """The mapping at z, given f = F(x)."""
        if self.size == self.n:
            return f
        x, multipliers = self.split(z)
        rows, pull = jax.vjp(self.constraints, x)
        return self.join(f - pull(multipliers)[0], rows)

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        """The mapping at z, and F."""
        f = self.problem.F(z[: self.n])
        return self.mapping(z, f), f

    def linearise(self, z: Array) -> tuple[Array, Operator, Array]:
        """The mapping at z, its derivative, and F."""
        return jax.linearize(self.evaluate, z, has_aux=True)

    def on_x(self, fn: Operator, z: Array) -> Array:
        """z with `fn` applied to its x."""
        return jnp.concatenate([fn(z[: self.n]), z[self.n :]]) if self.size > self.n else fn(z)

    def clip(self, z: Array) -> Array:
        """z within its bounds."""
        lower, upper = self.scalars[:2]
        z = z if lower is None else jnp.maximum(z, lower)
        return z if upper is None else jnp.minimum(z, upper)

    def prox(self, z: Array, steps: ArrayLike) -> Array:
        """z with the proximal map applied to the entries that the core couples."""
        if self.scalars.coupled is None:
            return z
        own = jnp.asarray(steps)[: self.n] if jnp.ndim(steps) else steps
        return jnp.where(self.scalars.coupled, self.on_x(lambda w: self.core.prox(w, own), z), z)

    def block_max(self, v: Array) -> Array:
        """v with the largest value in each cone, ball or group, whose entries share their units."""
        return v if self.scalars.coupled is None else self.on_x(self.core._block_max, v)
