"""Linear systems known only by their products with vectors."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax.control import rarely
from jaxvi.linear import noise
from jaxvi.linear.matrix import Blocks, Factors, Matrix, Operator, reciprocal

_PROBES = 12
_AT_ONCE = 4  # which saves time on a dense product, and costs memory on any


@dataclasses.dataclass(frozen=True)
class MatrixFree(Matrix):
    product: Operator
    like: Array

    stored = False

    def __matmul__(self, v: Array) -> Array:
        return self.product(v)

    @property
    def T(self) -> "MatrixFree":
        return MatrixFree(transpose(self.product, self.like), self.like)

    def abs_times(self, v: Array) -> Array:
        return self.row_norms(v)

    def row_norms(self, columns: Array) -> Array:
        return row_norms(lambda v: self.product(columns * v), self.like)

    def scaled(
        self,
        rows: Array,
        columns: Array,
        diagonal: Array | None = None,
        blocks: Sequence[Blocks] = (),
    ) -> "MatrixFree":
        def product(v: Array) -> Array:
            out = jnp.where(rows == 0, 0, rows * self.product(columns * v))
            out = out if diagonal is None else out + diagonal * v
            return sum((block.times(v) for block in blocks), out)

        return MatrixFree(product, self.like)

    def factor(self, accuracy: ArrayLike = 1e-6, precondition: Operator | None = None) -> Factors:
        return _Krylov(self.product, accuracy, precondition)


class _Krylov(NamedTuple):
    product: Operator
    accuracy: ArrayLike
    precondition: Operator | None

    def solve(self, b: Array) -> Array:
        return solve(self.product, b, self.accuracy, self.precondition, max(500, len(b) // 2))[0]


def transpose(product: Operator, like: Array) -> Operator:
    pull = jax.linear_transpose(product, like)
    return lambda v: pull(v)[0]


def row_norms(product: Operator, like: Array, at_once: int = _AT_ONCE) -> Array:
    """Estimates of the Euclidean norms of the rows, from a few products with random vectors."""

    def square(seed: Array) -> Array:
        probe = noise.uniform(seed, like)
        return product(jnp.sign(probe) + probe / 8) ** 2

    def add(k: Array, total: Array) -> Array:
        if at_once == 1:  # which serves a product that has no `vmap`
            return total + square(k)
        return total + jax.vmap(square)(k * at_once + jnp.arange(at_once, dtype=jnp.int32)).sum(0)

    rounds = jnp.int32(0), jnp.int32(_PROBES // at_once)
    return jnp.sqrt(lax.fori_loop(*rounds, add, jnp.zeros_like(like)) / _PROBES)


def solve(
    product: Operator, b: Array, accuracy: ArrayLike, precondition: Operator | None, limit: int
) -> tuple[Array, Array]:
    """A v with ‖Av − b‖ ≤ accuracy·‖b‖ if one is found, and the accuracy that it has.

    BiCGStab is fast, but breaks down on strongly skew or indefinite systems. Conjugate gradients
    on the normal equations then carry on, which is slow but sure. Each takes at most `limit` steps.
    """
    size = jnp.abs(b).max()
    b = b * reciprocal(size)
    goal = accuracy**2 * (b @ b)
    v, error = _bicgstab(product, b, goal, precondition or (lambda v: v), limit)
    v, error = rarely(
        error > 100 * goal, lambda v: _normal_cg(product, b, v[0], goal, limit), (v, error)
    )
    return v / reciprocal(size), jnp.sqrt(error * reciprocal(b @ b))


def bicgstab(
    product: Operator, b: Array, accuracy: ArrayLike, precondition: Operator | None, limit: int
) -> tuple[Array, Array]:
    """`solve` without its slow second method."""
    size = reciprocal(jnp.abs(b).max())
    b = b * size
    v, error = _bicgstab(product, b, accuracy**2 * (b @ b), precondition or (lambda v: v), limit)
    return v / size, jnp.sqrt(error * reciprocal(b @ b))


def least_squares(product: Operator, b: Array, accuracy: ArrayLike, limit: int) -> Array:
    """The shortest least-squares solution, by conjugate gradients on the normal equations."""
    return _normal_cg(product, b, jnp.zeros_like(b), accuracy**2 * (b @ b), limit)[0]


class _BiCG(NamedTuple):
    v: Array
    residual: Array
    direction: Array
    rho: Array
    error: Array
    least: Array
    steps: Array
    since: Array  # steps since the error was least


def _bicgstab(
    product: Operator, b: Array, goal: Array, precondition: Operator, limit: int
) -> tuple[Array, Array]:
    """The iterate and its squared residual; zero, if that is better."""
    # With b itself as the shadow residual, a skew matrix or a sparse b breaks down at once.
    shadow = b + noise.uniform(0, b) * jnp.abs(b).mean()

    def step(s: _BiCG) -> _BiCG:
        p = precondition(s.direction)
        image = product(p)
        alpha = s.rho / (shadow @ image)
        half = s.residual - alpha * image
        q = precondition(half)
        turned = product(q)
        omega = (turned @ half) * reciprocal(turned @ turned)
        residual = half - omega * turned
        rho, error = shadow @ residual, residual @ residual
        direction = residual + rho / s.rho * alpha / omega * (s.direction - omega * image)
        since = jnp.where(error < s.least, 0, s.since + 1)
        least = jnp.minimum(error, s.least)
        return _BiCG(
            s.v + alpha * p + omega * q, residual, direction, rho, error, least, s.steps + 1, since
        )

    def going(s: _BiCG) -> Array:
        hopeful = (s.error < 1e12 * s.least) & (s.since < max(100, limit // 10))
        return (s.error > goal) & (s.steps < limit) & hopeful

    zero = jnp.int32(0)
    start = _BiCG(jnp.zeros_like(b), b, b, shadow @ b, b @ b, b @ b, zero, zero)
    v = lax.while_loop(going, step, start).v
    error = jnp.sum((b - product(v)) ** 2)
    return jnp.where(error < b @ b, v, 0), jnp.where(error < b @ b, error, b @ b)


def _normal_cg(
    product: Operator, b: Array, v: Array, goal: Array, limit: int
) -> tuple[Array, Array]:
    pull = transpose(product, b)
    eps = jnp.finfo(b.dtype).eps

    def step(carry: Any) -> Any:
        v, residual, direction, slope, count = carry
        image = product(direction)
        alpha = slope / (image @ image)
        residual -= alpha * image
        gradient = pull(residual)
        new = gradient @ gradient
        return v + alpha * direction, residual, gradient + new / slope * direction, new, count + 1

    def going(carry: tuple[Array, ...]) -> Array:
        error = carry[1] @ carry[1]
        return (error > goal) & (carry[3] > eps**1.5 * error) & (carry[4] < limit)

    residual = b - product(v)
    gradient = pull(residual)
    start = v, residual, gradient, gradient @ gradient, jnp.int32(0)
    v = lax.while_loop(going, step, start)[0]
    return v, jnp.sum((b - product(v)) ** 2)
