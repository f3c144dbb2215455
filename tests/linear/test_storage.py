"""Banded and sparse matrices, against NumPy on the same entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxvi.linear import banded, choice, host, narrow, symmetric
from jaxvi.linear.matrix import Blocks
from jaxvi.linear.solver import Facts

N = 45
RNG = np.random.default_rng(0)
SHUFFLE = RNG.permutation(N)


def band(width):
    """A band in a shuffled order, with zeros on its diagonal so that rows must be exchanged."""
    i = np.arange(N)
    A = RNG.normal(size=(N, N)) * (abs(i[:, None] - i) <= width) + 3 * np.eye(N, k=1)
    A[i[1::4], i[1::4]] = 0
    return A[SHUFFLE][:, SHUFFLE]


def solver(A, method):
    return choice.for_pattern(scipy.sparse.csr_array(A != 0), Facts(N, True, False), method)


@pytest.mark.parametrize(("method", "width"), [("banded", 1), ("banded", 3), ("sparse", 3)])
def test_every_operation_matches_the_dense_one(method, width):
    A, (b, r, c) = band(width), RNG.uniform(0.5, 2, (3, N))
    if method == "sparse":
        A[5] = RNG.normal(size=N)
    linear, index = solver(A, method), np.argsort(SHUFFLE)[:6].reshape(3, 2)
    assert (linear.pattern.reverse is not None) == (method == "sparse")
    blocks = Blocks(index, jnp.asarray(RNG.normal(size=(3, 2, 2))))

    @jax.jit
    def run(linear):
        J = linear.jacobian(lambda v: A @ v, jnp.asarray(b))
        H = J.scaled(r, c, b, [blocks])
        products = J.T @ b, J.abs_times(-b), J.column_norms(r), H @ b
        solves = J.solve(b), H.factor(1e-12).solve(b), J.least_squares(0.5)(b)
        return *products, *solves

    H = r[:, None] * A * c + np.diag(b)
    H[index[:, :, None], index[:, None]] += np.asarray(blocks.values)
    products = A.T @ b, abs(A) @ b, np.linalg.norm(r[:, None] * A, axis=0), H @ b
    solves = map(np.linalg.solve, (A, H, A.T @ A + 0.25 * np.eye(N)), (b, b, A.T @ b))
    expected = *products, *solves
    for ours, theirs in zip(run(linear), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9 * np.abs(theirs).max())


@pytest.mark.parametrize("width", [2, 20, narrow.WIDTH + 1])
def test_both_eliminations_of_a_band_agree_with_numpy(width):
    i, b = np.arange(150), RNG.normal(size=150)
    A = RNG.normal(size=(150, 150)) * (abs(i[:, None] - i) <= width) * (i[:, None] != i)
    rows, columns = np.array(A.nonzero(), np.int32)
    entries, expected = (rows, columns, A[rows, columns]), np.linalg.solve(A, b)
    by_factors = jax.jit(lambda *entries: banded.factor(*entries, 150, width).solve(b))
    in_blocks = jax.jit(lambda *entries: banded._solve_in_blocks(*entries, width, b))
    for solve in by_factors, in_blocks:
        np.testing.assert_allclose(solve(*entries), expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("method", ["banded", "sparse"])
def test_a_singular_member_disturbs_no_other(method):
    steps = np.diff(np.eye(N, dtype=np.float32), axis=0)
    A, x = steps.T @ steps, RNG.normal(size=N).astype(np.float32)
    linear = solver(A, method)
    one = lambda shift, b: linear.solve(lambda v: A @ v + shift * v, b)
    shifts, sides = np.float32([1, 0, 0, np.nan]), np.stack([A @ x + x, A @ x, x + 1, x])
    regular, consistent, *others = np.asarray(jax.jit(jax.vmap(one))(shifts, sides))
    np.testing.assert_allclose(regular, x, atol=1e-5)
    np.testing.assert_allclose(np.diff(consistent), np.diff(x), atol=1e-4)
    assert np.isnan(others).all()


@pytest.mark.parametrize("library", [True, False])
def test_kkt_matrices_are_solved_with_or_without_qdldl(library, monkeypatch):
    if library:
        pytest.importorskip("qdldl")
    else:
        monkeypatch.setattr(symmetric, "qdldl", None)
    E = scipy.sparse.random(15, 30, 0.2, random_state=int(library)).toarray()
    skew = np.block([[np.zeros((30, 30)), E.T], [-E, np.zeros((15, 15))]])
    p, b = solver(skew, "sparse").pattern, RNG.normal(size=N)
    for _ in range(5):
        A = skew + np.diag(10 ** RNG.uniform(-4, 4, N))
        values = np.pad(A, (0, 1))[p.rows, p.columns]
        found = host.solve(p.rows, p.columns, values, 0.0, b, accuracy=1e-12)
        np.testing.assert_allclose(found, np.linalg.solve(A, b), rtol=1e-6)
    inverse = host.analyse(p.rows, p.columns, N).symmetric.factor(values, 1e-16)
    assert np.allclose(A @ inverse(b[None])[0], b) if library else inverse is None
