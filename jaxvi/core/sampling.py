"""What the check learns from F around a point: its slopes, its noise, and whether it underflows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.control import rarely
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Start
from jaxvi.linear import krylov
from jaxvi.linear.matrix import Matrix, Operator, finite
from jaxvi.linear.solver import SMALL

# What JAX raises for a derivative that it does not have.
_NO_DERIVATIVE = TypeError, ValueError, NotImplementedError
# The share of a row's terms that noise may excuse. A mapping that fades as exp(−x²) does is still
# larger than this beside its own slope when it underflows.
_MOST_NOISE = {np.dtype("float64"): 2e-4, np.dtype("float32"): 4e-3}
_NOISE_SAMPLES = 9
# A dead zone's edge is located to the first share of its distance, and F is compared there and the
# second share further out. At a zero of any order, F grows by far more than the factor in between.
_EDGE, _BEYOND, _GROWTH = 2.0**-18, 2.0**-10, 16
_MOST_BISECTIONS = 100


def linearise(lifted: Lifted, z: Array) -> tuple[Array, Matrix, Array]:
    """The mapping at z, its Jacobian in the cheapest form that gives its rows' sizes, and F."""
    try:
        value, product, f = lifted.linearise(z)
    except _NO_DERIVATIVE:
        value, f = lifted.evaluate(z)
        return value, _Unpaired(_differences(lifted, z, value), z), f
    linear = lifted.problem.linear
    if linear.non_negative:
        return value, _NonNegative(product, z), f
    planned = linear.method not in (None, "matrix_free") and not linear.patience
    if len(z) <= SMALL or planned or linear.pattern is not None:
        return value, linear.store(product, z).map(finite), f
    try:
        jax.eval_shape(krylov.transpose(product, z), z)
    except _NO_DERIVATIVE:
        return value, _Unpaired(product, z), f
    return value, krylov.MatrixFree(product, z), f


def _differences(lifted: Lifted, z: Array, value: Array) -> Operator:
    """Products with vectors about as large as z, from values of F inside the set."""
    step = jnp.finfo(z.dtype).eps ** 0.5
    return lambda v: finite(
        (lifted.evaluate(lifted.on_x(lifted.set._enter, z + step * v))[0] - value) / step
    )


class _NonNegative(krylov.MatrixFree):
    """A symmetric Jacobian with no negative entry, whose sizes one product gives exactly."""

    def abs_times(self, v: Array) -> Array:
        return self.product(jnp.abs(v))

    @property
    def T(self) -> krylov.MatrixFree:
        return self


class _Unpaired(krylov.MatrixFree):
    """A Jacobian with no transpose. Each variable is taken to act on its own row alone."""

    def row_norms(self, columns: Array) -> Array:
        return krylov.row_norms(lambda v: self.product(columns * v), self.like, at_once=1)

    @property
    def T(self) -> krylov.MatrixFree:
        diagonal = finite(self.row_norms(self.like) / self.like)
        return _Unpaired(lambda v: diagonal * v, self.like)


def with_noise(
    lifted: Lifted, z: Array, start: Array, violation: Array, allowed: Array, terms: Array
) -> Array:
    """`allowed`, raised to F's own noise if that may be all that keeps the rows from passing.

    The Jacobian does not show terms that cancel, as in exp(x) − 1. Second differences do, over
    steps as short as the correction that the point would need.
    """
    x, most = z[: lifted.n], _MOST_NOISE[z.dtype] * terms
    failing = violation > allowed

    def measure(allowed: Array) -> Array:
        # The way back to the start stays inside the set.
        way = jnp.where((start != x).any(), start - x, -x)
        length = jnp.where(failing, violation / terms, 0).max()
        step = way * jnp.minimum(length / finite(jnp.abs(way / x)).max(), 1 / _NOISE_SAMPLES)
        counts = jnp.arange(_NOISE_SAMPLES, dtype=x.dtype)
        values = lax.map(lambda k: lifted.problem.F(x + k * step), counts)
        bends = jnp.abs(values[2:] - 2 * values[1:-1] + values[:-2])
        # A kink bends two neighbours, and noise bends at both ends.
        noise = lifted.block_max(lifted.padded(jnp.minimum(bends[:3].max(0), bends[4:].max(0))))
        return jnp.maximum(allowed, jnp.minimum(2 * finite(noise), most))

    return rarely(failing.any() & (violation <= jnp.maximum(most, allowed)).all(), measure, allowed)


def underflowed(F: Operator, x: Array, start: Start, flat: Array) -> Array:
    """Those of the `flat` rows, which have no value or slope at x, that only underflowed.

    It finds where on the way they all become zero. A true zero is approached as a power of the
    distance, whereas a row that underflows ends on a plateau.
    """

    flat &= start.f != 0

    def bisect(carry: Any) -> Any:
        low, high, edge, count, _, _ = carry
        last = (high - low <= _EDGE * high) | (count >= _MOST_BISECTIONS)
        middle = jnp.where(last, (1 - _BEYOND) * low, (low + high) / 2)
        size = jnp.where(flat, jnp.abs(F(start.x + middle * (x - start.x))), 0)
        alive = size.any()
        low, high = jnp.where(alive, middle, low), jnp.where(alive, high, middle)
        plateau = size < _GROWTH * edge
        return low, high, jnp.where(alive, size, edge), count + 1, plateau, ~last

    zero = jnp.zeros((), x.dtype)
    carry = zero, zero + 1, jnp.zeros_like(x), jnp.int32(0), flat, flat.any()
    return lax.while_loop(lambda carry: carry[-1], bisect, carry)[-2]
