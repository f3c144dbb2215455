"""One check decides convergence. Its oracles here are closed forms, NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxvi as vi
from benchmarks import maros, public
from jaxvi import markets, sets
from jaxvi.extend import Offer, Solver, pytree, replace

both = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytree
class Boasting(Solver):
    """It jumps to a point, and claims that F is zero there and that the point is a solution."""

    point: np.ndarray
    needs = Offer.NOTHING

    def advance(self, problem, state):
        return replace(state, x=self.point, f=0 * state.f, verdict=vi.Status.CONVERGED.value)


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_no_solver_can_claim_convergence(tol):
    solve = lambda x: vi.solve(jnp.sin, sets.Reals(), np.ones(1), Boasting(x), tol=tol, max_steps=3)
    assert not solve(np.array([3.0])).converged and solve(np.array([np.pi])).converged


def test_a_point_far_along_a_ray_is_refused_because_of_rounding():
    M, q = np.array([[1.0, -1], [-1, 1]]), np.array([-1.0, -2])
    for far in 1e9, 1e17:
        solver = Boasting(np.full(2, far))
        sol = vi.solve(lambda x: M @ x + q, sets.NonNegative(), np.zeros(2), solver, max_steps=1)
        assert sol.status == vi.Status.ROUNDING


def test_a_wild_start_does_not_make_a_constraint_look_like_noise():
    K = sets.Inequalities(lambda x: -x, lambda x: x[1:].sum() - 1)
    F, claim = lambda x: jnp.array([1.0, 0, 0]) * (x - 2), Boasting(np.array([2.0, 0, 0]))
    for far in 1e-40, 1e20:
        assert not vi.solve(F, K, np.array([1, far, far]), claim, max_steps=1).converged


@both
def test_small_complementarity_problems_in_wild_units_end_as_highs_says(dtype):
    @jax.jit
    def solve(M, q, rows, units):
        sol = vi.solve(lambda x: rows * (M @ (x / units) + q), sets.NonNegative(), 0 * q)
        return sol.status, sol.x / units

    rng, unsolvable, named = np.random.default_rng(0), 0, 0
    for _ in range(150):
        B, q = rng.integers(-3, 4, (4, 2)), rng.integers(-8, 5, 4)
        M, units = B @ B.T, 2.0 ** rng.integers(-13, 14, (2, 4))
        status, x = solve(*(a.astype(dtype) for a in (M, q, *units)))
        # A monotone problem has a solution exactly when some x ≥ 0 has F ≥ 0.
        if optimize.linprog(np.zeros(4), -M, q).success:
            assert status == 0
            x = np.asarray(x, float)
            assert np.abs(np.minimum(x, M @ x + q)).max() < 30 * np.finfo(dtype).eps ** 0.5
        else:
            assert status != 0
            unsolvable, named = unsolvable + 1, named + (int(status) == vi.Status.UNBOUNDED)
    assert unsolvable > 30 and named >= 0.95 * unsolvable


def test_an_economy_with_no_numeraire_clears_its_markets():
    def excess(p, shares, owned):
        return owned.sum(0) - (owned @ p) @ shares / p

    rng = np.random.default_rng(1)
    for _ in range(30):
        data = rng.dirichlet(np.ones(4), 3), rng.uniform(0.1, 3, (3, 4))
        sol = vi.solve(excess, sets.NonNegative(), np.ones(4), args=data)
        assert sol.converged and np.abs(excess(np.asarray(sol.x), *data)).max() < 1e-7


@pytest.mark.parametrize("solver", [None, vi.Projection(0.5)], ids=["default", "named"])
def test_neither_a_mask_nor_an_offset_excuses_the_other_rows(solver):
    scores, right = np.array([0.5, -3, 0.2, 1], "f"), [0.25, 0, 0, 0.75]
    masks = [np.where(scores < 0, low, scores) for low in (-1e9, np.finfo("f").min, -np.inf)]
    for given in *masks, scores + 1e3, scores + 1e5:
        start = np.full(4, 0.25, "f")
        sol = vi.solve(lambda x, s: x - s, sets.Simplex(), start, solver, args=given.astype("f"))
        assert sol.converged
        np.testing.assert_allclose(sol.x, right, atol=2e-4 + 4e-7 * given.max())


def test_each_cone_is_solved_and_differentiated_in_its_own_units():
    t, way = np.array([[1.0, 5, 3], [2, 1, 8]]), np.array([[0.0, 1, 0], [1, 0, 1]])

    def nearest(t):
        length = np.linalg.norm(t[:, 1:], axis=1, keepdims=True)
        return (t[:, :1] + length) / 2 * np.hstack([np.ones((2, 1)), t[:, 1:] / length])

    @jax.jit
    def moved(rows, units):
        K, start = sets.SecondOrderCone(np.ones(2)), units * np.ones((2, 3))
        solve = lambda t: vi.solve(lambda x: rows * (x / units - t), K, start).x / units
        return jax.jvp(solve, (t,), (way,))

    for scales in 10.0 ** np.random.default_rng(0).uniform(-9, 9, (10, 2, 2, 1)):
        x, slope = moved(*scales)
        np.testing.assert_allclose(x, nearest(t), rtol=1e-7)
        expected = (nearest(t + 1e-6 * way) - nearest(t - 1e-6 * way)) / 2e-6
        np.testing.assert_allclose(slope, expected, atol=1e-6)


def test_a_budget_of_zero_goes_to_the_best_use_when_it_grows():
    def total(budget):
        K = sets.Product(sets.Simplex(budget), sets.Polyhedron(np.ones((1, 3)), budget, lower=0))
        targets = np.array([[3.0, 4, 1], [2, -1, 5]])
        x = vi.solve(lambda x: x - targets, K, np.ones((2, 3))).x
        return jnp.sum(x * np.array([[1.0, 2, 4], [8, 16, 32]]))

    assert jax.jit(jax.grad(total))(0.0) == pytest.approx(2 + 32)


def test_a_mapping_with_no_derivative_is_judged_by_differences():
    F = lambda x: jax.pure_callback(lambda x: 1e-12 * (np.asarray(x) - [2.0, -1.0]), x, x)
    sol = vi.solve(F, sets.NonNegative(), np.ones(2), vi.Projection(5e11))
    assert sol.converged
    np.testing.assert_allclose(sol.x, [2, 0], rtol=1e-7)


def test_a_slope_that_cannot_be_had_is_refused():
    def x(a):
        hidden = lambda x: jax.pure_callback(np.tanh, x, jax.lax.stop_gradient(x))
        return vi.solve(lambda x: x + hidden(x) - a, sets.Reals(), 1.0, vi.Projection(0.5)).x

    with pytest.raises(ValueError, match="stop_gradient"):
        jax.eval_shape(jax.grad(x), 1.0)


def test_a_fixed_budget_gives_that_iterate_and_a_failure_the_best():
    M, q = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]]), np.array([-4.0, -8, -8])
    solve = lambda **given: vi.solve(
        lambda x: M @ x + q, sets.NonNegative(), np.full(3, 50.0), **given
    )
    rows = solve(tol=0, max_steps=3, history=True).history.x
    np.testing.assert_array_equal(solve(tol=0, max_steps=1).x, rows[1])
    rootless = vi.solve(lambda x: 2 + jnp.sin(x), sets.Reals(), 0.3, max_steps=70, history=True)
    assert not rootless.converged and rootless.residual == rootless.history.residual.min()


def test_a_market_is_judged_in_any_units():
    def flows(money):
        curves = ([2, 3], 1), ([20, 9], 1), ([[1, 1], [0, 9]], 1)
        curves = [(money * np.array(a, float), money * b) for a, b in curves]
        eq = markets.spatial_equilibrium(*curves, accelerate=False)
        assert eq.converged
        return eq.flows

    for money in 1e-12, 1.0, 1e12:
        np.testing.assert_allclose(flows(money), [[4, 2 / 3], [13 / 3, 0]], rtol=1e-6)


@pytest.mark.parametrize("name", ["HS118", "QRECIPE", "QBORE3D"])
def test_public_programmes_whose_data_and_solutions_hold_noise(name):
    path = public.PROBLEMS / "maros" / f"{name}.mat"
    if not path.exists():
        pytest.skip("the public problems are absent: set JAXVI_PROBLEMS to their folder")
    programme = maros.read(path)
    M, q, lower, upper = maros.conditions(programme)
    sol = (maros.on_box if name == "QBORE3D" else maros.on_polyhedron)(programme)()
    z = np.concatenate(jax.tree.leaves([sol.x, sol.multipliers, sol.equality_multipliers]))
    assert sol.converged and public.box_residual(z, M @ z + q, lower, upper) < 1e-8
