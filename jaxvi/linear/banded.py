"""Elimination with partial pivoting for a matrix whose entries lie near its diagonal, in pure JAX.

Cut into blocks as wide as the band, the matrix is block tridiagonal. Each round of a scan
eliminates in two block rows and passes the lower one on, so the cost is linear in the size. A CPU
takes a narrow band a row at a time instead.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax import platform
from jaxvi._jax.pytree import pytree, static
from jaxvi.linear import narrow

# Smaller blocks would only take more rounds.
_LEAST_BLOCK = 8


@pytree
class Tridiagonal:
    bands: Array

    def solve(self, b: Array) -> Array:
        below, middle, above = self.bands
        return lax.linalg.tridiagonal_solve(below, middle, above, b[:, None])[:, 0]


@pytree
class Narrow:
    """Factors for a CPU. An accelerator needs few rounds, and eliminates in blocks for each b."""

    entries: tuple[Array, Array, Array]
    factors: narrow.Eliminated
    width: int = static()

    def solve(self, b: Array) -> Array:
        def in_blocks(A: "Narrow", b: Array) -> Array:
            return _solve_in_blocks(*A.entries, A.width, b)

        return platform.choose(lambda A, b: A.factors.solve(b), in_blocks, self, b)


@pytree
class Eliminated:
    """With blocks of y = (passed on, next of b): x = forward·y − backward·(the next two of x)."""

    forward: Array  # its lower half gives what is passed on
    backward: Array

    def solve(self, b: Array) -> Array:
        count, size, _ = self.backward.shape

        def down(top: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            out = inputs[0] @ jnp.concatenate([top, inputs[1]])
            return out[size:], out[:size]

        def up(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            x = inputs[1] - inputs[0] @ later
            return jnp.concatenate([x, later[:size]]), x

        blocks = _in_blocks(b, count + 1, size)
        y = lax.scan(down, blocks[0], (self.forward, blocks[1:]))[1]
        x = lax.scan(up, jnp.zeros(2 * size, b.dtype), (self.backward, y), reverse=True)[1]
        return x.ravel()[: len(b)]


def factor(
    rows: Array, columns: Array, values: Array, n: int, width: int
) -> Tridiagonal | Narrow | Eliminated:
    """The factors of the matrix with these entries, each listed once. Rows from n are padding."""
    if width <= 1:
        at = (columns - rows + 1) * n + jnp.where(rows < n, rows, 3 * n)
        return Tridiagonal(
            jnp.zeros(3 * n, values.dtype).at[at].set(values, mode="drop").reshape(3, n)
        )
    if width <= narrow.WIDTH:
        entries, by_rows = (rows, columns, values), functools.partial(narrow.factor, n, width)

        def unused(*entries: Array) -> narrow.Eliminated:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(by_rows, *entries))

        return Narrow(entries, platform.choose(by_rows, unused, *entries), width)
    return platform.one_at_a_time(_eliminate)(_block_rows(rows, columns, values, n, width))


def solve(rows: Array, columns: Array, values: Array, width: int, b: Array) -> Array:
    """`factor(...).solve(b)`, for a wide band at half the cost."""
    if width <= narrow.WIDTH:
        return factor(rows, columns, values, len(b), width).solve(b)
    return _solve_in_blocks(rows, columns, values, width, b)


def _solve_in_blocks(rows: Array, columns: Array, values: Array, width: int, b: Array) -> Array:
    return platform.one_at_a_time(_solve)(_block_rows(rows, columns, values, len(b), width), b)


def _in_blocks(b: Array, count: int, size: int) -> Array:
    return jnp.pad(b, (0, count * size - len(b))).reshape(count, size)


def _block_rows(rows: Array, columns: Array, values: Array, n: int, width: int) -> Array:
    """Each row's three blocks. Rows of the identity fill the last block, and one more."""
    size = max(width, _LEAST_BLOCK)
    total = (-(-n // size) + 1) * size
    row, column = (lax.broadcasted_iota(rows.dtype, (total, 3 * size), axis) for axis in (0, 1))
    identity = ((row >= n) & (column == size + lax.rem(row, jnp.int32(size)))).astype(values.dtype)
    at = jnp.where(rows < n, rows, total), columns - rows + lax.rem(rows, jnp.int32(size)) + size
    return identity.at[at].set(values, mode="drop").reshape(-1, size, 3 * size)


def _window(top: Array, below: Array, sides: Array) -> Array:
    """Two block rows, with their right-hand sides, in upper triangular form."""
    both = jnp.concatenate([jnp.pad(top, ((0, 0), (0, len(top)))), below])
    return jnp.triu(lax.linalg.lu(jnp.concatenate([both, sides], 1))[0])


def _eliminate(blocks: Array) -> Eliminated:
    size = blocks.shape[1]

    def step(top: Array, below: Array) -> tuple[Array, tuple[Array, Array]]:
        U = _window(top, below, jnp.eye(2 * size, dtype=top.dtype))
        rest = lax.linalg.triangular_solve(U[:size, :size], U[:size, size:], left_side=True)
        forward = jnp.concatenate([rest[:, 2 * size :], U[size:, 3 * size :]])
        return U[size:, size : 3 * size], (forward, rest[:, : 2 * size])

    return Eliminated(*lax.scan(step, blocks[0, :, size:], blocks[1:])[1])


def _solve(blocks: Array, b: Array) -> Array:
    count, size, _ = blocks.shape

    def down(top: Array, below: Array) -> tuple[Array, Array]:
        sides = jnp.concatenate([top[:, -1:], below[:, -1:]])
        U = _window(top[:, :-1], below[:, :-1], sides)
        return U[size:, size:], U[:size]

    def up(later: Array, U: Array) -> tuple[Array, Array]:
        side = U[:, -1:] - jnp.sum(U[:, size:-1] * later[None], 1, keepdims=True)
        x = lax.linalg.triangular_solve(U[:, :size], side, left_side=True)[:, 0]
        return jnp.concatenate([x, later[:size]]), x

    blocks = jnp.concatenate([blocks, _in_blocks(b, count, size)[..., None]], 2)
    upper = lax.scan(down, blocks[0, :, size:], blocks[1:])[1]
    return lax.scan(up, jnp.zeros(2 * size, b.dtype), upper, reverse=True)[1].ravel()[: len(b)]
