"""The operations that XLA gives to libraries, written so that a `scalar.kernel` can hold them.

Each function takes a primitive's operands and parameters, and gives its results. They suit small
arrays, on which a library spends longer on the call than on the arithmetic. Only an operation whose
`parameters.are_known` may be replaced.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax import scalar

# XLA gives a reduction of this many entries to a library.
LIBRARY_SIZE = 4096
# Up to this many rows, a factorisation in a kernel is about as fast as LAPACK's.
_MOST_ROWS = 32


def find(equation: Any) -> Callable[..., Any] | None:
    """The substitute for this equation's primitive, if there is one that suits its operands."""
    name, params = equation.primitive.name, equation.params
    kinds = [v.aval for v in equation.invars]
    if name == "slice" and equation.outvars[0].aval.size == 0:
        # XLA fails on one that is taken from a concatenation with an empty part.
        return lambda operand, **_: jnp.zeros(equation.outvars[0].aval.shape, operand.dtype)
    if name == "dot_general":
        summed = math.prod(kinds[0].shape[i] for i in params["dimension_numbers"][0][0])
        result = equation.outvars[0].aval
        plain = all(kind.dtype == result.dtype for kind in kinds) and result.dtype.kind == "f"
        return _dot if plain and result.size * summed < LIBRARY_SIZE else None
    if name in _UPDATES and kinds[2].size < LIBRARY_SIZE > kinds[0].size > 0:
        return functools.partial(_scatter, _UPDATES[name]) if kinds[0].dtype != bool else None
    if name in _LAPACK and kinds[0].ndim == 2 and kinds[0].dtype.kind == "f":
        rows, columns = kinds[0].shape
        return _LAPACK[name] if 0 < rows <= min(columns, _MOST_ROWS) else None
    return None


def _dot(left: Array, right: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    summed, paired = dimension_numbers
    free = [
        [i for i in range(a.ndim) if i not in (*summed[side], *paired[side])]
        for side, a in enumerate((left, right))
    ]
    first = len(paired[0])
    middle, last = first + len(free[0]), first + len(free[0]) + len(free[1])
    left = lax.transpose(left, (*paired[0], *free[0], *summed[0]))
    right = lax.transpose(right, (*paired[1], *free[1], *summed[1]))
    terms = lax.expand_dims(left, range(middle, last)) * lax.expand_dims(
        right, range(first, middle)
    )
    return lax.reduce_sum(terms, tuple(range(last, terms.ndim)))


def _scatter(
    combine: Callable[[Array, Array], Array],
    operand: Array,
    indices: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> Array:
    """The transposed gather tells where each update goes. Those that miss go to a spare entry."""
    if updates.size == 0:
        return operand
    windows, inserted, index_map, batch, index_batch = dimension_numbers
    sizes = iter(updates.shape[i] for i in windows)
    targets = lax.gather(
        lax.iota(np.int32, operand.size).reshape(operand.shape),
        indices,
        lax.GatherDimensionNumbers(windows, inserted, index_map, batch, index_batch),
        [1 if i in (*inserted, *batch) else next(sizes) for i in range(operand.ndim)],
        mode="clip" if mode == lax.GatherScatterMode.CLIP else "fill",
        fill_value=operand.size,
    ).ravel()

    def update(k: Array, flat: Array) -> Array:
        at = scalar.get(targets, k)
        return scalar.put(flat, at, combine(scalar.get(flat, at), scalar.get(updates.ravel(), k)))

    flat = scalar.loop(0, updates.size, update, jnp.pad(operand.ravel(), (0, 1)))
    return flat[:-1].reshape(operand.shape)


def _lu(A: Array, **_: Any) -> tuple[Array, Array, Array]:
    rows, columns = (lax.iota(np.int32, n) for n in A.shape)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, pivots, order = carry
        p = lax.argmax(jnp.where(rows < k, -1, jnp.abs(scalar.get_column(table, k))), 0, np.int32)
        table = _swap(table, k, p)
        row = scalar.get(table, k)
        pivot, column = scalar.get(row, k), scalar.get_column(table, k)
        factors = jnp.where(pivot == 0, column, column / pivot)[:, None]
        below = jnp.where((columns == k)[None], factors, table - factors * row[None])
        table = jnp.where((rows > k)[:, None] & (columns >= k)[None], below, table)
        return table, scalar.put(pivots, k, p), _swap(order, k, p)

    return scalar.loop(0, len(A), eliminate, (A, rows, rows))


def lu_by_lapack(A: Array) -> tuple[Array, Array, Array]:
    """JAX turns the pivots into an order by a loop that can take longer than the factorisation."""
    factors, pivots, _ = lax.linalg.lu(A)

    @scalar.kernel
    def order(pivots: Array) -> Array:
        def exchange(k: Array, order: Array) -> Array:
            return _swap(order, k, scalar.get(pivots, k))

        return scalar.loop(0, len(pivots), exchange, lax.iota(np.int32, len(A)))

    return factors, pivots, order(pivots)


def _swap(a: Array, i: Array, j: Array) -> Array:
    return scalar.put(scalar.put(a, j, scalar.peek(a, i)), i, scalar.peek(a, j))


def _triangular_solve(
    A: Array,
    B: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if transpose_a == left_side:
        A, lower = A.T, not lower
    rows = lax.iota(np.int32, len(A))[:, None]

    def substitute(count: Array, X: Array) -> Array:
        k = count if lower else np.int32(len(A) - 1) - count
        x = scalar.get(X, k)[None]
        x = x if unit_diagonal else x / scalar.get2(A, k, k)
        X = jnp.where(rows > k if lower else rows < k, X - scalar.get_column(A, k)[:, None] * x, X)
        return jnp.where(rows == k, x, X)

    X = scalar.loop(0, len(A), substitute, B if left_side else B.T)
    return X if left_side else X.T


def _cholesky(A: Array, **_: Any) -> Array:
    rows = lax.iota(np.int32, len(A))

    def eliminate(k: Array, table: Array) -> Array:
        column = jnp.where(
            rows < k, 0, scalar.get_column(table, k) / jnp.sqrt(scalar.get2(table, k, k))
        )
        rest = jnp.where((rows > k)[None], table - column[:, None] * column[None], table)
        return jnp.where((rows == k)[None], column[:, None], rest)

    L = scalar.loop(0, len(A), eliminate, A)
    return jnp.where((jnp.diagonal(L) > 0).all(), L, jnp.nan)


_UPDATES = {
    "scatter": lambda _, new: new,
    "scatter-add": lax.add,
    "scatter-sub": lax.sub,
    "scatter-mul": lax.mul,
    "scatter-min": lax.min,
    "scatter-max": lax.max,
}
_LAPACK: dict[str, Any] = {"lu": _lu, "triangular_solve": _triangular_solve, "cholesky": _cholesky}
