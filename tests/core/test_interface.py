"""What `solve` accepts and returns, and when it compiles."""

import collections
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi as vi
from jaxvi import extend, sets

M, Q = np.array([[3.0, 1.0], [-1.0, 2.0]]), np.array([-4.0, 3.0])
STEP = vi.Projection(0.2)
SHIFT = 1.0


def F(x):
    return M @ x + Q


def test_fixed_steps_give_the_iterates_of_the_formulas():
    G = np.array([3.0, 2.0])
    plain, extra = [np.array([2.0, 2.0])], [np.array([2.0, 2.0])]
    for _ in range(4):
        plain.append(np.maximum(plain[-1] - 0.3 * F(plain[-1]) / G, 0))
        extra.append(
            np.maximum(extra[-1] - 0.2 * F(np.maximum(extra[-1] - 0.2 * F(extra[-1]), 0)), 0)
        )
    for solver, expected, cost in (
        (vi.Projection(0.3, G), plain, 5),
        (vi.Extragradient(0.2), extra, 9),
    ):
        sol = vi.solve(F, sets.NonNegative(), [2, 2], solver, tol=0, max_steps=4, history=True)
        np.testing.assert_allclose(sol.history.x, expected)
        np.testing.assert_allclose(sol.x, expected[-1])
        residuals = [np.abs(np.minimum(x, F(x))).max() for x in expected]
        np.testing.assert_allclose(sol.history.residual, residuals)
        assert (sol.steps, sol.evaluations, sol.status) == (4, cost, vi.Status.MAX_STEPS)


def test_history_repeats_its_last_row_and_vmaps():
    solve = lambda s: vi.solve(
        F, sets.Reals(), [0, 0], vi.Projection(s), max_steps=200, history=True
    )
    sol = jax.vmap(solve)(jnp.array([0.1, 0.3]))
    assert sol.history.x.shape == (2, 201, 2) and sol.converged.all()
    for x, steps, rows in zip(sol.x, sol.steps, sol.history.x, strict=True):
        assert (rows[steps:] == x[None]).all() and (rows[steps - 1] != x).any()


def test_extragradient_converges_on_a_rotation_where_projection_diverges():
    rotation = lambda x: 100 * jnp.array([x[1], -x[0]])
    assert vi.solve(rotation, sets.Reals(), [1, 1], vi.Extragradient()).converged
    away = vi.solve(rotation, sets.Reals(), [1, 1], STEP)
    assert away.status == vi.Status.DIVERGED and np.isfinite(away.x).all()


def test_a_tiny_step_does_not_look_like_convergence():
    sol = vi.solve(F, sets.Reals(), [0, 0], vi.Projection(1e-30), max_steps=10)
    assert not sol.converged and sol.residual == pytest.approx(4)
    assert "max_steps" in str(sol.status) and "max_steps" in repr(sol)


def test_pytrees_in_x_args_and_sets():
    Pair = collections.namedtuple("Pair", "first second")
    x0 = {"z": np.zeros((2, 2)), "a": Pair(0.0, np.zeros(3))}
    K = sets.Product(z=sets.Simplex([1, 2]), a=sets.Box(Pair(-1, 0), Pair(0.5, [1, 2, 9])))

    def mapping(x, data, mode):
        assert mode == "plain"
        return jax.tree.map(lambda v: v - data["target"], x)

    sol = vi.solve(mapping, K, x0, args=({"target": 3.0}, "plain"), history=True, max_steps=20)
    np.testing.assert_allclose(sol.x["z"], [[0.5, 0.5], [1, 1]], atol=1e-8)
    np.testing.assert_allclose([sol.x["a"].first, *sol.x["a"].second], [0.5, 1, 2, 3], atol=1e-8)
    assert sol.history.x["z"].shape == (21, 2, 2) and "Pair(first=0.5" in repr(sol)


def test_a_product_reports_multipliers_part_by_part():
    K = sets.Product(sets.NonNegative(), sets.Polyhedron([[1, 1]], [1]))
    sol = vi.solve(lambda x: x - 2, K, np.zeros(3), vi.Projection(1.0))
    assert sol.multipliers[0] is None
    np.testing.assert_allclose([*sol.x, *sol.multipliers[1]], [2, 0.5, 0.5, 1.5])


@pytest.mark.parametrize("x64", [True, False])
def test_float32_stays_float32_with_its_own_tolerance(x64):
    # M is in float64, so F itself mixes the two precisions.
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):
        solve = lambda q: vi.solve(
            lambda x: M @ x + q, sets.Box(0, np.ones(2) * 9), np.ones(2, "f")
        )
        sol, slope = solve(Q.astype("f")), jax.grad(lambda q: solve(q).x[0])(Q.astype("f"))
    assert sol.converged and sol.x.dtype == sol.residual.dtype == slope.dtype == np.float32
    np.testing.assert_allclose([*sol.x, *slope], [4 / 3, 0, -1 / 3, 0], atol=1e-4)


def test_new_numbers_compile_nothing(compilations):
    def solve(c):
        K = sets.Product(sets.Box(-c, c), vi.terms.Prox(lambda x, t: x / (1 + c * t)), sizes=(1, 1))
        mapping = lambda x, a, k: jax.nn.relu(x) + c * M @ x + a + k
        args = np.full(2, c), int(10 * c)
        return vi.solve(mapping, K, np.full(2, c), vi.Projection(c / 10), args=args, tol=c * 1e-9)

    first = solve(1.0)
    with compilations() as count:
        second = solve(2.0)
    assert count == [] and second.converged and (first.x != second.x).all()


def test_a_changed_global_or_array_is_never_stale(monkeypatch):
    scale = np.ones(1)
    mapping = lambda x: x - SHIFT * scale
    solve = lambda: vi.solve(mapping, sets.Reals(), [0.0], vi.Projection(1.0)).x[0]
    assert solve() == 1
    monkeypatch.setitem(globals(), "SHIFT", 2.0)
    assert solve() == 2
    scale[0] = 3
    assert solve() == 6


def test_a_new_solver_needs_only_a_step():
    @extend.pytree
    class Halving(extend.Solver):
        def advance(self, problem, state):
            return problem.move(state, problem.project(state.x - state.f / 2))

    x = lambda a: vi.solve(lambda x: x - a, sets.NonNegative(), 0.0, Halving()).x
    np.testing.assert_allclose(jax.vmap(jax.grad(x))(jnp.array([-1.0, 2.0])), [0, 1])


def test_importing_changes_no_setting():
    code = (
        "import sys, jaxvi; assert 'jax' not in sys.modules; import jax;"
        "before = dict(jax.config.values); [getattr(jaxvi, name) for name in dir(jaxvi)];"
        "assert all(jax.config.values[key] == value for key, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


X0 = np.zeros(2)
MISTAKES = {
    r"F returned shape \(1,\), but x has shape \(2,\)": lambda: vi.solve(
        lambda x: x[:1], sets.Reals(), X0
    ),
    "F returned None": lambda: vi.solve(lambda x: None, sets.Reals(), X0),
    r"F failed on x of shape \(3,\)": lambda: vi.solve(F, sets.Reals(), np.zeros(3)),
    "F cannot be traced.*jax.numpy": lambda: vi.solve(lambda x: np.exp(x), sets.Reals(), X0),
    "F cannot be traced.*jnp.where": lambda: vi.solve(
        lambda x: x if x[0] else -x, sets.Reals(), X0
    ),
    "F must be a function": lambda: vi.solve(M, sets.Reals(), X0),
    "lower is above upper at index 1: 3 > 2": lambda: sets.Box([0, 3], 2),
    r"Box lower has shape \(3,\), but x": lambda: vi.solve(F, sets.Box(np.zeros(3)), X0),
    "Box upper holds None": lambda: sets.Box(0, None),
    "3 columns, but x has": lambda: vi.solve(F, sets.Polyhedron(np.ones((1, 3)), [1]), X0),
    "one row a constraint": lambda: sets.Polyhedron(np.ones((2, 2)), [1, 2, 3]),
    "radius must be zero or more": lambda: sets.Ball(0, -1),
    "total must be zero or more": lambda: sets.Simplex(-1),
    "weight must be zero or more": lambda: vi.terms.L1(-1),
    "Give sizes": lambda: vi.solve(
        lambda x: x, sets.Product(sets.Reals(), sets.Simplex()), np.ones(5)
    ),
    "step must be positive": lambda: vi.Extragradient(-0.1),
    "step must be one number": lambda: vi.Projection(np.ones(2)),
    "positive definite": lambda: vi.Projection(1, M),
    r"Projection needs a projection.*Inequalities.*Newton": lambda: vi.solve(
        F, sets.Inequalities(F), X0, STEP
    ),
    r"Call it to make a set": lambda: vi.solve(F, sets.Reals, X0),
    "not a set": lambda: vi.solve(F, (0, 1), X0),
    r"not a solver.*vi.Newton\(": lambda: vi.solve(F, sets.Reals(), X0, vi.Newton),
    "x0 must be finite": lambda: vi.solve(F, sets.Reals(), [0, np.nan]),
    "complex": lambda: vi.solve(F, sets.Reals(), X0 + 0j),
    "tol must be zero or more": lambda: vi.solve(F, sets.Reals(), X0, tol=-1),
    "max_steps must be a whole number": lambda: vi.solve(F, sets.Reals(), X0, max_steps=2.5),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_get_a_short_error(message):
    with pytest.raises(ValueError, match=message) as caught:
        MISTAKES[message]()
    assert len(str(caught.value)) < 300


@pytest.mark.parametrize(
    ("make", "status"),
    [
        (lambda a: (sets.Box(0, a), STEP), vi.Status.EMPTY_SET),
        (lambda a: (sets.Ball(0, a), STEP), vi.Status.EMPTY_SET),
        (lambda a: (sets.Simplex(a), STEP), vi.Status.EMPTY_SET),
        (lambda a: (sets.Polyhedron([[1, 1], [-1, -1]], [a, 0]), None), vi.Status.EMPTY_SET),
        (lambda a: (vi.terms.L1(a), STEP), vi.Status.INVALID_SETTING),
        (lambda a: (sets.Reals(), vi.Extragradient(a / 5)), vi.Status.INVALID_SETTING),
        (lambda a: (sets.Box(-1, jnp.sqrt(a)), STEP), vi.Status.NOT_FINITE),
    ],
)
def test_values_known_only_at_run_time_give_a_status(make, status):
    def solve(a):
        K, solver = make(a)
        return vi.solve(F, K, X0, solver)

    sol = jax.vmap(solve)(jnp.array([1.0, -1.0]))
    assert sol.status.tolist() == [vi.Status.CONVERGED, status] and np.isfinite(sol.x).all()
    assert status.advice in sol.message


def test_an_eager_call_compiles_a_later_method_only_when_it_is_needed(compilations):
    def solve(q, steps):
        M = np.array([[2.0, 1.0], [1.0, 2.0]])
        return vi.solve(
            lambda x: M @ x + q, vi.sets.NonNegative(), np.full(2, 9.0), max_steps=steps
        )

    q = np.array([-2.0, 3.0])
    assert solve(q, 9).converged
    with compilations() as count:
        assert solve(2 * q, 8).converged
    assert not count
    with compilations() as count:
        assert solve(q, 0).status == vi.Status.MAX_STEPS
    assert count
