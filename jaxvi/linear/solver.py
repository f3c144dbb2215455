"""How a problem's linear systems are held and solved. `choice` picks one of these."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvi._jax import platform
from jaxvi._jax.control import hoist, rarely
from jaxvi._jax.pytree import pytree, static
from jaxvi.linear import checked, dense, krylov
from jaxvi.linear.matrix import Blocks, Factors, Matrix, Operator, finite, to_array
from jaxvi.linear.pattern import Pattern
from jaxvi.linear.sparse import Sparse

METHODS = "dense", "banded", "sparse", "matrix_free"
# Up to this size a dense solve is as fast as any, and the quickest to compile.
SMALL = 128
# Where nothing is known of a matrix, it is held densely up to this size.
DENSE_LIMIT = 1200


class Facts(NamedTuple):
    """What the trace tells, apart from the pattern."""

    size: int
    reversible: bool  # whether products can be transposed
    constrained: bool  # whether there are multipliers, on which Krylov methods do badly


@pytree
class LinearSolver:
    """It serves the lifted mapping's Jacobian J, and any matrix made from J and the set's prox.

    Attributes:
        method: "dense", "banded", "sparse" or "matrix_free"; None goes by the size alone.
        pattern: that of all those matrices, for the banded and sparse methods.
        affine: whether J is known to be the same at every point.
        non_negative: whether J is known to be symmetric, with no negative entry.
        patience: the Krylov iterations that are tried before a matrix is stored and factorised.
    """

    matrix_free: bool | None = static(None)
    preconditioner: Operator | None = None
    method: str | None = static(None)
    pattern: Pattern | None = None
    affine: bool = static(False)
    patience: int = static(0)
    non_negative: bool = static(False)

    def method_for(self, size: int) -> str:
        if self.method is not None:
            return self.method
        free = self.matrix_free
        if free is None:
            free = size > DENSE_LIMIT or self.preconditioner is not None
        return "matrix_free" if free else "dense"

    def jacobian(self, product: Operator, like: Array) -> Matrix:
        """A matrix from its product with vectors like `like`, stored unless matrix-free.

        A root has an infinite slope at zero. Such entries are stored as zeros.
        """
        if self.method_for(len(like)) == "matrix_free":
            return krylov.MatrixFree(product, like)
        return self.store(product, like).map(finite)

    def lazy_jacobian(self, product: Operator, like: Array) -> Matrix:
        """`jacobian` for a single solve, for which a Krylov method may be the faster."""
        if not self.patience:
            return self.jacobian(product, like)
        return KrylovFirst(product, like, lambda: self.jacobian(product, like), self.patience)

    def store(self, product: Operator, like: Array) -> Matrix:
        """The matrix of a product, with its pattern if that is known, and else dense."""
        if self.pattern is None:
            return dense.Dense(to_array(product, like))
        return Sparse(self.pattern.values(product, like), self.pattern, self.method == "sparse")

    def solve(
        self,
        product: Operator,
        b: Array,
        precondition: Operator | None = None,
        point: Array | None = None,
    ) -> Array:
        """Solve a system that may be singular, to rounding error; NaN if the check fails.

        `point` is as in `checked.solve`.
        """

        def direct() -> tuple[Array, Array]:
            if self.pattern is not None:
                return checked.solve(self.store(product, b), b, product, point)
            origin = jnp.zeros_like(b) if point is None else point
            return dense.solve_checked(to_array(product, b), b, origin)

        if self.method_for(len(b)) == "matrix_free":
            v, solved = checked.iterate(krylov.MatrixFree(product, b), b, precondition)
        elif self.patience:
            v, solved = checked.iterate(krylov.MatrixFree(product, b), b, None, 2 * self.patience)
            v, solved = _if_needed(~solved & jnp.isfinite(b).all(), direct, (v, solved))
        else:
            v, solved = direct()
        return jnp.where(solved, v, jnp.nan)


def _if_needed(needed: Array, repair: Callable[[], Any], value: Any) -> Any:
    """`repair()` if `needed`. In a batch, only one member's matrix is stored at a time."""
    pure, captured = hoist(repair)

    def one(needed: Array, captured: list[Array], value: Any) -> Any:
        return lax.cond(needed, lambda: pure(captured), lambda: value)

    return rarely(needed, lambda old: platform.one_at_a_time(one)(needed, captured, old), value)


@dataclasses.dataclass(frozen=True)
class KrylovFirst(krylov.MatrixFree):
    """A matrix that is stored and factorised only when a Krylov method has failed on it.

    Which of the two is faster depends on the numbers. With a `patience` that is worth about one
    factorisation, a solve never takes much more than twice as long as the better would.
    """

    store: Callable[[], Matrix]
    patience: int

    def scaled(
        self,
        rows: Array,
        columns: Array,
        diagonal: Array | None = None,
        blocks: Sequence[Blocks] = (),
    ) -> "KrylovFirst":
        return dataclasses.replace(
            self,
            product=super().scaled(rows, columns, diagonal, blocks).product,
            store=lambda: self.store().scaled(rows, columns, diagonal, blocks),
        )

    def factor(self, accuracy: ArrayLike = 1e-6, precondition: Operator | None = None) -> Factors:
        return self.store().factor(accuracy)

    def solve(
        self,
        b: Array,
        accuracy: ArrayLike = 1e-6,
        precondition: Operator | None = None,
        free: Array | None = None,
    ) -> Array:
        v, error = krylov.bicgstab(self.product, b, accuracy, None, self.patience)
        v = _if_needed(~(error <= 2 * accuracy), lambda: self.store().solve(b), v)
        return v if free is None else jnp.where(free, v, b)
