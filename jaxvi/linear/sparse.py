"""A matrix stored as a list of entries, and factorised as a band or by a sparse LU."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax import callbacks, platform
from jaxvi._jax.pytree import pytree, replace, static
from jaxvi.linear import banded, krylov
from jaxvi.linear.matrix import Blocks, Factors, Matrix, Operator, reciprocal
from jaxvi.linear.pattern import Pattern

_EXACT = 1e-12


def _at(v: ArrayLike, index: Array) -> Array:
    return jnp.asarray(v).at[index].get(mode="clip", wrap_negative_indices=False)


@pytree
class Sparse(Matrix):
    values: Array
    pattern: Pattern
    on_host: bool = static()

    def _row_sums(self, terms: Array) -> Array:
        sums = jnp.zeros(self.pattern.size, terms.dtype).at[self.pattern.rows]
        return sums.add(terms, mode="drop", indices_are_sorted=True, wrap_negative_indices=False)

    def _terms(self, v: Array) -> Array:
        return self.values * _at(v, self.pattern.columns)

    def __matmul__(self, v: Array) -> Array:
        return self._row_sums(self._terms(v))

    @property
    def T(self) -> "Sparse":
        return replace(self, values=_at(self.values, self.pattern.mirror))

    def abs_times(self, v: Array) -> Array:
        return self._row_sums(jnp.abs(self._terms(v)))

    def row_norms(self, columns: Array) -> Array:
        return jnp.sqrt(self._row_sums(self._terms(columns) ** 2))

    def map(self, fn: Operator) -> "Sparse":
        return replace(self, values=fn(self.values))

    def scaled(
        self,
        rows: Array,
        columns: Array,
        diagonal: Array | None = None,
        blocks: Sequence[Blocks] = (),
    ) -> "Sparse":
        i, j, n = self.pattern.rows, self.pattern.columns, self.pattern.size
        values = _at(rows, i) * self._terms(columns)
        if diagonal is not None:
            values += jnp.where(i == j, _at(diagonal, i), 0)
        for index, entries in blocks:
            block, slot = np.full((2, n), -1, np.int32)
            block[index], slot[index] = np.indices(index.shape)
            own, other, row, column = (_at(a, k) for a in (block, slot) for k in (i, j))
            values += jnp.where((own == other) & (own >= 0), entries[own, row, column], 0)
        return replace(self, values=jnp.where(i < n, values, 0))

    def factor(self, accuracy: ArrayLike = 1e-6, precondition: Operator | None = None) -> Factors:
        if self.on_host:
            return _SparseLU(self, accuracy if isinstance(accuracy, float) else _EXACT)
        p = self.pattern
        return _Reordered(banded.factor(*self._in_band(), self.values, p.size, p.width), p.place)

    def solve(
        self,
        b: Array,
        accuracy: ArrayLike = 0,
        precondition: Operator | None = None,
        free: Array | None = None,
    ) -> Array:
        if self.on_host:
            v = self.inverse()(b)
        else:
            place, width = self.pattern.place, self.pattern.width
            v = _at(banded.solve(*self._in_band(), self.values, width, _placed(b, place)), place)
        return v if free is None else jnp.where(free, v, b)

    def inverse(self) -> Operator:
        return self.factor(_EXACT).solve

    def least_squares(self, damping: ArrayLike) -> Operator:
        damping = jnp.asarray(damping, self.values.dtype)
        if self.on_host:
            return functools.partial(_solve, self, damping, accuracy=_EXACT)
        # The two halves of the augmented system take turns, which keeps it banded.
        (i, j), p = self._in_band(), self.pattern
        every = jnp.arange(2 * p.size, dtype=i.dtype)
        rows, columns = [2 * i, 2 * j + 1, every], [2 * j + 1, 2 * i, every]
        values = [self.values, -self.values, jnp.full(len(every), damping)]
        i, j, entries = map(jnp.concatenate, (rows, columns, values))
        factors = banded.factor(i, j, entries, 2 * p.size, 2 * p.width + 1)

        def solve(b: Array) -> Array:
            sides = jnp.zeros(len(every), b.dtype).at[2 * p.place].set(b)
            return _at(factors.solve(sides), 2 * p.place + 1)

        return solve

    def _in_band(self) -> tuple[Array, Array]:
        place = jnp.append(self.pattern.place, jnp.int32(self.pattern.size))
        return _at(place, self.pattern.rows), _at(place, self.pattern.columns)


def _placed(b: Array, place: Array) -> Array:
    return jnp.zeros_like(b).at[place].set(b, unique_indices=True, wrap_negative_indices=False)


@pytree
class _Reordered:
    factors: Any
    place: Array

    def solve(self, b: Array) -> Array:
        return _at(self.factors.solve(_placed(b, self.place)), self.place)


@pytree
class _SparseLU:
    """The factors themselves stay on the host, which finds them again by the matrix."""

    matrix: Sparse
    accuracy: float = static()

    def solve(self, b: Array) -> Array:
        return _solve(self.matrix, None, b, self.accuracy)


def _solve(A: Sparse, damping: Array | None, b: Array, accuracy: float) -> Array:
    on_host = functools.partial(_call_back, accuracy=accuracy)
    return platform.choose(on_host, _without_host, A, damping, b, calls_back=True)


def _call_back(A: Sparse, damping: Array | None, b: Array, accuracy: float) -> Array:
    from jaxvi.linear import host  # SciPy is slow to load

    damping = jnp.zeros((), b.dtype) if damping is None else damping
    return callbacks.on_host(
        functools.partial(host.solve, accuracy=accuracy),
        jax.ShapeDtypeStruct(b.shape, b.dtype),
        *(A.pattern.rows, A.pattern.columns, A.values, damping, b),
        vmap_method="expand_dims",
    )


def _without_host(A: Sparse, damping: Array | None, b: Array) -> Array:
    """For accelerators and exported code: a band if one fits in memory, else a Krylov method."""
    if A.pattern.width is not None:
        A = replace(A, on_host=False)
        return A.solve(b) if damping is None else A.least_squares(damping)(b)
    accuracy, limit = jnp.finfo(b.dtype).eps ** 0.6, 10 * len(b)
    if damping is not None:
        return krylov.least_squares(A.__matmul__, b, accuracy, limit)
    rows = reciprocal(A.row_norms(jnp.ones_like(b)))
    return krylov.solve(lambda v: rows * (A @ v), rows * b, accuracy, None, limit)[0]
