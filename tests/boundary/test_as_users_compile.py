"""Solvers, sets and transformations together, with the rewriting and optimisation that users get.

Each problem is built around a known solution, and its slope comes from NumPy.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

import jaxvi as vi
from benchmarks import first_answer
from benchmarks.generated import monotone
from jaxvi import sets, terms
from jaxvi._jax import fusion

pytestmark = pytest.mark.skipif(not fusion.is_on(), reason="`make test` runs these apart")

X, EYE = np.array([1.0, 0.0, 0.6, 0.8]), np.eye(4)
M = monotone(np.random.default_rng(0), 4, n=4) + EYE
TAIL = np.diag([0, 1, 1, 1]) - np.outer(X * [0, 1, 1, 1], X * [0, 1, 1, 1])
ROWS = np.array([[1.0, 2, 0, 1], [0, 1, -1, 0]])
# For each set: F at the solution X, the normals that hold it there, and the set's curvature.
SETS = {
    "box": (sets.Box(0, 1), [-1, 2, 0, 0], EYE[:2], 0),
    "simplex": (sets.Simplex(X.sum()), [3, 4, 3, 3], [np.ones(4), EYE[1]], 0),
    "ball": (sets.Ball(0, 2**0.5), -X, [X], EYE),
    "cone": (sets.SecondOrderCone(), X * [1, -1, -1, -1], [X * [1, -1, -1, -1]], TAIL),
    "polyhedron": (sets.Polyhedron(ROWS, ROWS @ X + [0, 1]), -ROWS[0], ROWS[:1], 0),
    "inequalities": (sets.Inequalities(lambda x: x @ x - 2), -X, [X], EYE),
    "l1": (terms.L1(1.0), [-1, 0.3, -1, -1], EYE[1:2], 0),
}
# Each solver meets several sets, and each set several solvers and transformations.
GRID = [
    (None, "box", "sweep"),
    (None, "simplex", "grad"),
    (None, "ball", "vmap"),
    (None, "cone", "jvp"),
    (None, "polyhedron", "scan"),
    (None, "inequalities", "vmap of grad"),
    (vi.Newton(matrix_free=True), "l1", "grad"),
    (vi.InteriorPoint(), "cone", "vmap"),
    (vi.Extragradient(), "simplex", "sweep"),
    (vi.GoldenRatio(), "l1", "scan"),
    (vi.Resolvent(), "ball", "jvp"),
    (vi.Anderson(vi.Projection(0.1)), "box", "vmap of grad"),
    (vi.Multiplier(), "polyhedron", "vmap"),
    (vi.GapDescent(), "simplex", "scan"),
]


@pytest.mark.parametrize(
    ("solver", "name", "how"), GRID, ids=[f"{type(s).__name__}-{n}-{h}" for s, n, h in GRID]
)
def test_the_planted_solution_and_its_slope(solver, name, how):
    K, force, normals, bend = SETS[name]
    q, weights = np.asarray(force, float) - M @ X - X**3, np.array([1.0, -2, 3, 0.5])
    free, J = null_space(np.array(normals)), M + np.diag(3 * X**2) + bend
    slope = -free @ np.linalg.solve(free.T @ J.T @ free, free.T @ weights)

    def loss(shift):
        sol = vi.solve(lambda x: M @ x + x**3 + q + shift, K, np.full(4, 0.3), solver)
        return jnp.where(sol.converged, weights @ sol.x, jnp.nan)

    zero, zeros = np.zeros(4), np.zeros((3, 4))
    run, expected = {
        "vmap": (lambda: jax.vmap(loss)(zeros), weights @ X),
        "scan": (lambda: jax.lax.map(loss, zeros), weights @ X),
        "sweep": (lambda: vi.sweep(loss, np.zeros((2048, 4))), weights @ X),
        "jvp": (lambda: jax.jvp(loss, (zero,), (weights,))[1], slope @ weights),
        "grad": (lambda: jax.grad(loss)(zero), slope),
        "vmap of grad": (lambda: jax.vmap(jax.grad(loss))(zeros), slope),
    }[how]
    found = run() if how == "sweep" else jax.jit(run)()
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=2e-6)


def test_a_rewritten_mapping_that_differs_from_the_users_is_not_converged(monkeypatch):
    rewrite = fusion._Rewriter._equation

    def faulty(self, equation):
        if equation.primitive is jax.lax.erf_p:
            equation = equation.replace(primitive=jax.lax.neg_p)
        return rewrite(self, equation)

    monkeypatch.setattr(fusion._Rewriter, "_equation", faulty)
    F = lambda x: 3 * x + jax.lax.erf(x) - 1
    assert not vi.solve(F, sets.Reals(), np.zeros(2), vi.Projection(0.2), tol=1e-9).converged


def test_our_own_products_ask_for_full_precision_on_a_gpu():
    def total(q):
        F = lambda x: x**3 + np.eye(70, dtype="f") @ x - q
        return vi.solve(F, sets.NonNegative(), np.ones(70, "f")).x.sum()

    traced = jax.jit(jax.grad(total)).trace(np.ones(70, "f"))
    products = re.findall(r"dot_general.*", traced.lower(lowering_platforms=("cuda",)).as_text())
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="the counts are those of JAX 0.10")
@pytest.mark.parametrize(
    ("job", "most"), [("extragradient", 2050), ("cournot", 2800), ("polyhedron", 3600)]
)
def test_a_first_answer_has_not_grown(job, most):
    with jax.numpy_rank_promotion("allow"):
        assert first_answer.operations(first_answer.lowered(job)[0]) <= most
