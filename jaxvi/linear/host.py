"""Sparse factorisations by SuperLU and QDLDL, for compiled code to call back.

A call carries its whole matrix, so it is a pure function. Recent orderings and factors are kept
only to save time. The arithmetic is in float64, and a singular matrix gives NaN.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csr_array

from jaxvi.linear import ordering
from jaxvi.linear.owned import Owned
from jaxvi.linear.recent import Recent
from jaxvi.linear.symmetric import Inverse, SignSymmetric

# Past either of these, a factorisation takes minutes or gigabytes.
_MOST_FLOPS, _MOST_ENTRIES = 1e12, 1e8
# Beside its row's largest, a diagonal entry below the first is raised to the second.
_NO_PIVOT, _LEAST_PIVOT = 1e-13, 1e-9
_STABLE = 1e-10  # the backward error at which a solve without pivoting is kept
_REFINEMENTS = 4


class Analysis:
    """What depends on the pattern alone."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, n: int) -> None:
        self.rows, self.columns, self.n = rows.astype(np.intp), columns.astype(np.intp), n
        self.pattern = csr_array((np.ones(len(rows), bool), (rows, columns)), (n, n))
        self.order, entries, self.flops = ordering.least_fill(self.pattern)
        self.affordable = self.flops <= _MOST_FLOPS and entries <= _MOST_ENTRIES
        # Whether the factors have dense parts that are large enough for the BLAS.
        self.supernodal = self.flops > 1500 * entries
        self.diagonal = np.flatnonzero(rows == columns)
        self.symmetric = SignSymmetric(self.pattern)
        self.factors: Recent[_Factors] = Recent(2)

    def matrix(self, values: np.ndarray) -> csr_array:
        return csr_array((values, self.pattern.indices, self.pattern.indptr), self.pattern.shape)

    @functools.cached_property
    def _ordered(self) -> Any:
        numbers = self.matrix(np.arange(1, len(self.rows) + 1))
        return ordering.csc(numbers[self.order][:, self.order])

    def diagonal_pivots(self, values: np.ndarray) -> Any:
        """SuperLU's factors of the matrix in `order`."""
        A = self._ordered.copy()
        A.data = values[A.data - 1]
        A.eliminate_zeros()
        blocks = {} if self.supernodal else {"relax": 4, "panel_size": 2}
        options = {"SymmetricMode": True}
        return _superlu(A, permc_spec="NATURAL", diag_pivot_thresh=0, options=options, **blocks)


_analyses: Recent[Analysis] = Recent(4)


def analyse(rows: np.ndarray, columns: np.ndarray, n: int) -> Analysis:
    """For the entries of a `Pattern`."""
    count = np.searchsorted(rows, rows.dtype.type(n))
    entries = rows[:count], columns[:count]
    return _analyses.get(lambda: Analysis(*entries, n), *entries)


def _superlu(A: Any, **options: Any) -> Owned | None:
    """SuperLU frees its factors only on the thread that made them, and XLA calls back on many."""
    try:
        return Owned(lambda: scipy.sparse.linalg.splu(A, **options))
    except (RuntimeError, MemoryError):  # singular, or too large
        return None


def _apply(factors: Any, B: np.ndarray) -> np.ndarray:
    return np.full_like(B, np.nan) if factors is None else factors.value.solve(B.T).T


class _Factors:
    """Diagonal pivots keep the fill that was planned, and suit any monotone matrix.

    The residual shows whether they suit this one. If not, rows are exchanged.
    """

    def __init__(self, analysis: Analysis, values: np.ndarray, damping: float) -> None:
        self.analysis, self.damping, self.eps = analysis, damping, np.finfo(values.dtype).eps
        self.A = analysis.matrix(values[: len(analysis.rows)].astype(float))
        largest = np.maximum.reduceat(np.abs(self.A.data), self.A.indptr[:-1])
        self.sound = np.isfinite(largest).all()
        self.sizes = np.where(largest > 1e-300, largest, 1)
        self.stable, self.tried = True, False

    @functools.cached_property
    def _diagonal_pivots(self) -> Inverse:
        analysis, values = self.analysis, self.A.data.copy()
        absent = np.abs(values[analysis.diagonal]) < _NO_PIVOT * self.sizes
        values[analysis.diagonal[absent]] = _LEAST_PIVOT * self.sizes[absent]
        if not analysis.supernodal and (inverse := analysis.symmetric.factor(values, self.eps)):
            return inverse
        factors, order = analysis.diagonal_pivots(values), analysis.order

        def solve(B: np.ndarray) -> np.ndarray:
            X = np.empty_like(B)
            X[:, order] = _apply(factors, B[:, order])
            return X

        return solve

    @functools.cached_property
    def _exchanged_rows(self) -> Inverse:
        analysis, n = self.analysis, self.analysis.n
        if self.damping:
            shift = self.damping * scipy.sparse.eye_array(n)
            A = scipy.sparse.block_array([[shift, self.A], [-self.A.T, shift]], format="csr")
        else:
            values, at = self.A.data / self.sizes[analysis.rows], analysis.diagonal
            values[at[values[at] == 0]] = 1e-150  # SuperLU needs a pattern that could be regular
            A = analysis.matrix(values)
        A = ordering.csc(A)
        A.eliminate_zeros()
        factors = _superlu(A, permc_spec="COLAMD", diag_pivot_thresh=0.1, relax=4, panel_size=4)
        if self.damping:
            return lambda B: _apply(factors, np.pad(B, ((0, 0), (0, n))))[:, n:]
        sizes = self.sizes
        return lambda B: _apply(factors, B / sizes)

    def solve(self, B: np.ndarray, accuracy: float) -> np.ndarray:
        """A solution for each row of B."""
        X, sound = np.full(B.shape, np.nan), np.isfinite(B).all(1) & self.sound
        if sound.any():
            X[sound] = self._solve(B[sound].astype(float, copy=False), accuracy)
        return X

    def _solve(self, B: np.ndarray, accuracy: float) -> np.ndarray:
        if not self.analysis.affordable:
            return np.stack([self._iterate(b, accuracy) for b in B])
        if self.damping:
            return self._exchanged_rows(B)
        if self.stable and self.tried and accuracy > _STABLE:
            return self._diagonal_pivots(B)  # a caller that asks for little refines for itself
        if self.stable:
            X, self.stable = self._refine(self._diagonal_pivots, B, accuracy)
            self.tried = bool(B.any())
            if self.stable:
                return X
        return self._refine(self._exchanged_rows, B, accuracy)[0]

    def _refine(self, inverse: Inverse, B: np.ndarray, accuracy: float) -> tuple[np.ndarray, bool]:
        X, size = inverse(B), np.abs(B / self.sizes).max(1)
        for remaining in reversed(range(_REFINEMENTS + 1)):
            residual = B - (self.A @ X.T).T
            error, terms = np.abs(residual / self.sizes).max(1), np.abs(X).max(1) + size
            if not (remaining and (error > np.maximum(accuracy * size, 1e-15 * terms)).any()):
                break
            X += inverse(residual)
        return X, bool(((error <= max(accuracy, _STABLE) * terms) & np.isfinite(terms)).all())

    def _iterate(self, b: np.ndarray, accuracy: float) -> np.ndarray:
        """For a pattern that came only at run time, and turned out to fill in too much."""
        if not self.damping:
            x, failed = scipy.sparse.linalg.lgmres(self.A, b, rtol=accuracy, maxiter=100)
            if not failed:
                return x
        return scipy.sparse.linalg.lsmr(self.A, b, self.damping, accuracy, accuracy, 0)[0]


def solve(*operands: Any, accuracy: float) -> np.ndarray:
    """A⁻¹b, or with a damping the least-squares solution, from rows, columns, values, damping, b.

    The operands have equally many batch axes, some of which may be of length 1.
    """
    *matrix, b = map(np.asarray, operands)
    if b.ndim == 1:
        return _solve_one(*matrix, b, accuracy=accuracy)
    matrix[3] = matrix[3][..., None]
    n, batch = b.shape[-1], np.broadcast_shapes(*(a.shape[:-1] for a in matrix))
    b = np.broadcast_to(b, (*np.broadcast_shapes(batch, b.shape[:-1]), n))
    X = np.empty(b.shape, b.dtype)
    for member in np.ndindex(batch):
        own = [np.broadcast_to(a, batch + a.shape[-1:])[member] for a in matrix]
        # The members that share this matrix are solved together.
        shared = tuple(
            slice(None) if size == 1 else i for i, size in zip(member, batch, strict=True)
        )
        X[shared] = _solve_one(*own, b[shared], accuracy=accuracy)
    return X


def _solve_one(*operands: np.ndarray, accuracy: float) -> np.ndarray:
    """`solve` for one matrix, and any number of right-hand sides."""
    rows, columns, values, damping, b = operands
    analysis = analyse(rows, columns, b.shape[-1])
    with np.errstate(all="ignore"):
        make = functools.partial(_Factors, analysis, values, damping.item())
        factors = analysis.factors.get(make, damping.ravel(), values)
        X = factors.solve(b.reshape(-1, b.shape[-1]), accuracy)
        return X.reshape(b.shape).astype(b.dtype, copy=False)
