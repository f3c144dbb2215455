"""The BFGS estimate of a Hessian, in factors that keep it positive definite despite rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.pytree import select

# Powell's damping: one update leaves at least this share of the curvature along its step.
_DAMPING = 0.2
# After the first, no update scales the whole matrix down by more than this.
_SCALING = 0.5
# A step with less than this share of the expected curvature tells nothing of other directions.
_FLAT = 1e-3


class Hessian(NamedTuple):
    """The matrix RᵀR, as R and its inverse."""

    root: Array
    inverse: Array

    @staticmethod
    def diagonal(root: Array) -> "Hessian":
        return Hessian(jnp.diag(root), jnp.diag(1 / root))

    def updated(self, step: Array, change: Array, first: Array, noisy: Array) -> "Hessian":
        """The estimate once the gradient has made this `change` over `step`.

        The `first` update also scales the whole matrix to the curvature that it found. Later ones
        only scale it down, as Al-Baali's do, since BFGS is slow to correct too large an estimate.
        A `noisy` step, whose length owes much to the solves' error, scales nothing.
        """
        s, y = self.root @ step, change @ self.inverse  # in these coordinates the matrix is I
        ratio = (s @ y) / (s @ s)
        scale = jnp.where(first, ratio, jnp.clip(ratio, _SCALING, 1))
        scale = jnp.where((ratio > _FLAT) & ~noisy, jnp.sqrt(scale), 1)
        root, inverse, s, y = self.root * scale, self.inverse / scale, s * scale, y / scale
        ss, sy = s @ s, s @ y
        y = s + (y - s) * jnp.where(sy < _DAMPING * ss, (1 - _DAMPING) * ss / (ss - sy), 1)
        sy = s @ y
        gain = jnp.sqrt(sy / ss)
        w = (gain * s - y) / sy
        new = Hessian(root - gain * jnp.outer(s, w @ root), inverse + jnp.outer(inverse @ s, w))
        return select(jnp.isfinite(new.root + new.inverse).all(), new, self)
