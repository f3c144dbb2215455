"""Linear systems small enough to hold as matrices.

On a CPU, LAPACK is never called on a batch here: that would keep `sweep` to one thread.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax import lanes, platform
from jaxvi._jax.compact import compact
from jaxvi._jax.pytree import pytree
from jaxvi._jax.substitutes import LIBRARY_SIZE
from jaxvi.linear import checked, tiny, tiny_batch
from jaxvi.linear.matrix import Blocks, Matrix, Operator

# Up to this size, the work of forming an inverse is small beside the time it saves in compiling.
_SMALL = 64


@pytree
class Dense(Matrix):
    array: Array

    def __matmul__(self, v: Array) -> Array:
        return self.array @ v

    @property
    def T(self) -> "Dense":
        return Dense(self.array.T)

    def abs_times(self, v: Array) -> Array:
        return jnp.matmul(jnp.abs(self.array), jnp.abs(v))

    def row_norms(self, columns: Array) -> Array:
        return jnp.sqrt(_sums((self.array * columns[None]) ** 2))

    def column_norms(self, rows: Array) -> Array:
        return jnp.sqrt(_sums(((self.array * rows[:, None]) ** 2).T))

    def scaled(
        self,
        rows: Array,
        columns: Array,
        diagonal: Array | None = None,
        blocks: Sequence[Blocks] = (),
    ) -> "Dense":
        array = rows[:, None] * self.array * columns[None]
        if diagonal is not None:
            array += jnp.diag(diagonal)
        for index, values in blocks:
            array = array.at[index[:, :, None], index[:, None]].add(values)
        return Dense(array)

    def factor(self, accuracy: ArrayLike = 0, precondition: Operator | None = None) -> "LU":
        factors, _, order = platform.one_at_a_time(lax.linalg.lu)(self.array)
        return LU(factors, order)

    def solve(
        self,
        b: Array,
        accuracy: ArrayLike = 0,
        precondition: Operator | None = None,
        free: Array | None = None,
    ) -> Array:
        return solve(self.array, b, free)

    def map(self, fn: Operator) -> "Dense":
        return Dense(fn(self.array))

    def sums(self, fn: Operator, factors: Array) -> Array:
        both = jnp.stack([self.array, self.array.T])
        mapped = fn(factors[:, :, None] * both * factors[::-1, None])
        return _sums(mapped.reshape(-1, len(self.array))).reshape(2, -1)

    def inverse(self) -> Operator:
        if len(self.array) > _SMALL:
            return self.factor().solve
        return Dense(inverse(self.array)).__matmul__

    def least_squares(self, damping: ArrayLike) -> Operator:
        A, n = self.array, len(self.array)
        shift = damping * jnp.eye(n, dtype=A.dtype)
        augmented = jnp.block([[shift, A], [-A.T, shift]])
        if n > _SMALL:
            factors = Dense(augmented).factor()
            return lambda b: factors.solve(jnp.pad(b, (0, n)))[n:]
        inverse = platform.one_at_a_time(_pivoted)(augmented, jnp.eye(2 * n, n, dtype=A.dtype))
        return Dense(inverse[n:]).__matmul__


def _sums(A: Array) -> Array:
    """Of the rows. XLA gives a long reduction to a library, but keeps a product in its kernel."""
    return A.sum(1) if A.size < LIBRARY_SIZE else A @ jnp.ones(A.shape[1], A.dtype)


@pytree
class LU:
    factors: Array
    order: Array

    def solve(self, b: Array) -> Array:
        return _substitute(self.factors, self.order, b)


def is_definite(A: Array) -> Array:
    """Whether a symmetric matrix is positive definite."""
    return jnp.isfinite(platform.one_at_a_time(lambda A: lax.linalg.cholesky(A)[-1, -1])(A))


def solve(A: Array, b: Array, free: Array | None = None) -> Array:
    """A⁻¹b by pivoted elimination. It has no derivative.

    Outside `free`, if that is given, the rows of A count as those of the identity.
    """
    free = jnp.ones(b.shape, bool) if free is None else free
    if len(b) > tiny.SIZE:
        return _by_lapack(A, b, free)
    return platform.choose(_by_loops, _by_lapack, A, b, free, batch=True)


_by_loops = jax.custom_batching.custom_vmap(tiny.solve)


@_by_loops.def_vmap
def _(size: int, batched: list[bool], *given: Array) -> tuple[Array, bool]:
    if not tiny_batch.suits(size, given[1].shape[-1]):
        axes = tuple(0 if each else None for each in batched)
        return jax.vmap(jax.custom_batching.sequential_vmap(tiny.solve), axes)(*given), True
    system = (lanes.spread(value, size) for value in lanes.moved_last(given, batched))
    return jax.custom_batching.sequential_vmap(tiny_batch.solve)(*system).T, True


def _by_lapack(A: Array, b: Array, free: Array) -> Array:
    A = jnp.where(free[:, None], A, jnp.eye(len(b), dtype=A.dtype))
    return jnp.where(free, _solve(A, b[:, None])[:, 0], b)


def solve_consistent(A: Array, b: Array) -> Array:
    """A solution of Av = b, where A may be singular; a least-squares one if there is none."""
    return solve_checked(A, b, jnp.zeros_like(b))[0]


def solve_checked(A: Array, b: Array, point: Array) -> tuple[Array, Array]:
    """`checked.solve`, in which the members of a batch take no more care than each needs."""
    v, solved = _checked(A, b[None], point)
    return v[0], solved[0]


def _each_row(A: Array, B: Array, point: Array) -> tuple[Array, Array]:
    def one(b: Array) -> tuple[Array, Array]:
        return checked.solve(Dense(A), b, point=point)

    return jax.tree.map(lambda a: a[None], one(B[0])) if B.shape[0] == 1 else jax.vmap(one)(B)


# `custom_vmap` fails if a batch reaches its constants, as it does in a `cond`. `jit` hides them.
_checked = jax.custom_batching.custom_vmap(jax.jit(_each_row))


@_checked.def_vmap
def _(size: int, batched: list[bool], *system: Array) -> tuple[Any, Any]:
    A, B, point = system
    if not (batched[0] or batched[2]):
        V, solved = _checked(A, B.reshape(-1, len(A)), point)
        return (V.reshape(B.shape), solved.reshape(B.shape[:2])), (True, True)
    axes = tuple(0 if each else None for each in batched)
    each = jax.vmap(lambda *own: compact(lambda: _checked.fun(*own), apart=True), axes)
    return each(*system), (True, True)


def inverse(A: Array) -> Array:
    return _solve(A, jnp.eye(len(A), dtype=A.dtype))


def _triangular(factors: Array, order: Array, b: Array) -> Array:
    """Forward and back substitution, for one right-hand side or a row of `b` for each."""
    y = jnp.atleast_2d(b).at[:, order].get(mode="promise_in_bounds").T
    y = lax.linalg.triangular_solve(factors, y, left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(factors, y, left_side=True).T.reshape(b.shape)


_substitute = jax.custom_batching.custom_vmap(_triangular)


@_substitute.def_vmap
def _(size: int, batched: list[bool], factors: Array, order: Array, b: Array) -> tuple[Array, bool]:
    if not batched[0]:
        return _substitute(factors, order, b.reshape(-1, len(order))).reshape(b.shape), True
    axes = tuple(0 if each else None for each in batched)
    return jax.vmap(platform.one_at_a_time(_triangular), axes)(factors, order, b), True


def _pivoted(A: Array, B: Array) -> Array:
    # Eliminating on [A B] does the permutation and the forward substitution in the same call.
    factors, n = lax.linalg.lu(jnp.concatenate([A, B], 1))[0], len(A)
    return lax.linalg.triangular_solve(factors[:, :n], factors[:, n:], left_side=True)


_solve = jax.custom_batching.custom_vmap(_pivoted)


@_solve.def_vmap
def _(size: int, batched: list[bool], A: Array, B: Array) -> tuple[Array, bool]:
    if not batched[0]:
        X = _solve(A, jnp.moveaxis(B, 0, 1).reshape(len(A), -1))
        return jnp.moveaxis(X.reshape(len(A), size, B.shape[2]), 1, 0), True
    return jax.vmap(platform.one_at_a_time(_pivoted), (0, 0 if batched[1] else None))(A, B), True
