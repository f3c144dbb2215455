"""What solvers ask of a square matrix, whatever its storage."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, ParamSpec, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Operator = Callable[[Array], Array]
P = ParamSpec("P")
T = TypeVar("T")


def _as_slice(index: np.ndarray) -> slice | None:
    """A slice compiles to far less than a gather or a scatter."""
    first = int(index.flat[0])
    run = np.array_equal(index.ravel(), first + np.arange(index.size))
    return slice(first, first + index.size) if run else None


def take(v: Array, index: np.ndarray) -> Array:
    """`v[index]`, for an index that is known at trace time."""
    run = _as_slice(index)
    return v[index] if run is None else v[run].reshape(index.shape)


def put(v: Array, index: np.ndarray, values: Array) -> Array:
    """v with `values` at such an index, which names no entry twice."""
    run, values = _as_slice(index), jnp.broadcast_to(values, index.shape).astype(v.dtype)
    if run is None:
        return v.at[index].set(values, unique_indices=True)
    return lax.dynamic_update_slice(v, values.ravel(), (run.start,))


class Blocks(NamedTuple):
    """Small dense blocks of one size: `values[k]` lies in the rows and columns `index[k]`."""

    index: np.ndarray  # type: ignore[assignment]  # (blocks, size), known at trace time
    values: Array  # (blocks, size, size)

    def times(self, v: Array) -> Array:
        parts = jnp.sum(self.values * take(v, self.index)[:, None], 2)
        return put(jnp.zeros_like(v), self.index, parts)


class Factors(Protocol):
    """A factorised matrix A. If A is singular, solutions are huge or not finite."""

    def solve(self, b: Array) -> Array:
        """A⁻¹b, neither refined nor checked."""


class Matrix:
    """A square matrix A. None of its methods has derivatives.

    A `stored` matrix is a pytree, as are its factors, so both can be carried through a loop.
    """

    stored = True

    def __matmul__(self, v: Array) -> Array:
        raise NotImplementedError

    @property
    def T(self) -> "Matrix":
        raise NotImplementedError

    def abs_times(self, v: Array) -> Array:
        """|A|·|v|, the size of the terms that each row adds up. Matrix-free, it is an estimate."""
        raise NotImplementedError

    def row_norms(self, columns: Array) -> Array:
        """The Euclidean norms of the rows of A·diag(columns). Matrix-free, they are estimates."""
        raise NotImplementedError

    def column_norms(self, rows: Array) -> Array:
        """The Euclidean norms of the columns of diag(rows)·A."""
        return self.T.row_norms(rows)

    def scaled(
        self,
        rows: Array,
        columns: Array,
        diagonal: Array | None = None,
        blocks: Sequence[Blocks] = (),
    ) -> "Matrix":
        """diag(rows)·A·diag(columns) + diag(diagonal) + blocks.

        A block may join only entries that the set's projection couples, such as those of one cone.
        """
        raise NotImplementedError

    def factor(self, accuracy: ArrayLike = 1e-6, precondition: Operator | None = None) -> Factors:
        """A factorisation for several right-hand sides. The arguments serve Krylov methods."""
        raise NotImplementedError

    def solve(
        self,
        b: Array,
        accuracy: ArrayLike = 1e-6,
        precondition: Operator | None = None,
        free: Array | None = None,
    ) -> Array:
        """`factor().solve(b)`, which for a single b may be cheaper.

        Outside `free`, if that is given, the rows of A are known to be those of the identity.
        """
        v = self.factor(accuracy, precondition).solve(b)
        return v if free is None else jnp.where(free, v, b)

    def map(self, fn: Operator) -> "Matrix":
        """A stored matrix with `fn` applied to its entries. It must send zero to zero."""
        raise NotImplementedError

    def sums(self, fn: Operator, factors: Array) -> Array:
        """The row sums and the column sums of `scaled(*factors).map(fn)`."""
        mapped, ones = self.scaled(*factors).map(fn), jnp.ones_like(factors[0])
        return jnp.stack([mapped @ ones, mapped.T @ ones])

    def inverse(self) -> Operator:
        """b ↦ A⁻¹b for a stored, scaled matrix, to an accuracy that suits iterative refinement."""
        return self.factor().solve

    def least_squares(self, damping: ArrayLike) -> Operator:
        """b ↦ the v that minimises ‖Av − b‖² + damping²·‖v‖², for a stored matrix.

        It solves [[damping·I, A], [−Aᵀ, damping·I]]·(w, v) = (b, 0), since the normal equations
        would square the condition number.
        """
        raise NotImplementedError


def to_array(product: Operator, like: Array) -> Array:
    """The matrix of a linear function on vectors like `like`."""
    return jax.vmap(product, out_axes=1)(jnp.eye(len(like), dtype=like.dtype))


def reciprocal(sizes: Array) -> Array:
    """The factors that scale these sizes to 1, leaving alone what has no size."""
    return jnp.where(sizes > jnp.finfo(sizes.dtype).tiny ** 0.5, 1 / sizes, 1)


def ratio(error: Array, size: ArrayLike) -> Array:
    """error / size, where no error is no error whatever the size."""
    return jnp.where(error == 0, 0, error / size)


def full_precision(fn: Callable[P, T]) -> Callable[P, T]:
    """`fn`, whose float32 products keep all their bits on a GPU or a TPU too."""

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return call


def finite(v: Array) -> Array:
    """v with zeros where it is not finite."""
    return jnp.where(jnp.isfinite(v), v, 0)
