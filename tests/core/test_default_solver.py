"""The default solver on published and generated problems, judged by independent residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxvi as vi
from benchmarks import generated
from jaxvi import problems, sets

BOXED = [p for p in problems.classics() if isinstance(p.K, sets.Box | sets.NonNegative)]


def bounds(example):
    lower, upper = getattr(example.K, "lower", 0.0), getattr(example.K, "upper", np.inf)
    return np.broadcast_arrays(lower, upper, example.x0)[:2]


@pytest.mark.parametrize("example", BOXED, ids=lambda p: p.name)
def test_classic_problems_from_any_start_in_any_units(example):
    lower, upper = bounds(example)
    n, rng = len(lower), np.random.default_rng(0)

    def solve(start, rows, columns):
        F = lambda x, rows, columns: rows * example.F(columns * x)
        K = sets.Box(lower / columns, upper / columns)
        sol = vi.solve(F, K, start / columns, args=(rows, columns))
        x = np.asarray(sol.x)
        assert sol.converged, (sol, start)
        assert (K.lower <= x).all() and (x <= K.upper).all()
        assert np.abs(np.clip(F(x, rows, columns), x - K.upper, x - K.lower)).max() <= 1.01e-8

    for start in example.starts:
        solve(start, np.ones(n), np.ones(n))
        solve(start, *10 ** rng.uniform(-2, 2, (2, n)))
    for _ in range(5):
        solve(rng.uniform(0, 4, n), np.ones(n), np.ones(n))


@pytest.mark.parametrize(
    "name", [n for n, f in generated.FAMILIES.items() if f.kind != "unsolvable"]
)
@pytest.mark.slow
def test_generated_families(name):
    data = generated.draw(name, 12, seed=1)
    for i in range(12):
        one = {key: values[i] for key, values in data.items()}
        F, K = generated.FAMILIES[name].build(one)
        sol = vi.solve(F, K, one["x0"])
        assert sol.converged, (i, sol)
        assert generated.residual(F, K, sol) <= 1.01e-8


def test_a_matrix_game_has_the_value_that_linear_programming_gives():
    A = np.random.default_rng(0).normal(size=(8, 11))
    F = lambda z: (A @ z[1], -A.T @ z[0])
    x, y = vi.solve(F, sets.Product(sets.Simplex(), sets.Simplex()), (np.ones(8), np.zeros(11))).x
    cost, rows, total = np.eye(9)[8], np.c_[A.T, -np.ones(11)], [[1] * 8 + [0]]
    value = linprog(cost, rows, np.zeros(11), total, [1], [(0, None)] * 8 + [(None, None)]).fun
    assert x @ A @ y == pytest.approx(value, abs=1e-8)


def test_a_non_convex_set_gives_the_printed_solutions_and_multipliers():
    F = lambda x: jnp.array([3 * x[0] + x[1] + 12, x[0] + 5 * x[1] + 2])
    K = sets.Inequalities(lambda x: -x[0] - x[1] ** 2)
    printed, found = np.array([[-4, 2, 2], [-2.572536, -1.603913, 2.678481]]), set()
    # A third point, near the origin, meets the KKT conditions too. It is a saddle.
    for start in np.mgrid[-8:5:2.0, -6:7:3.0].reshape(2, -1).T:
        sol = vi.solve(F, K, start)
        errors = np.abs(printed - np.r_[sol.x, sol.multipliers]).max(1)
        assert errors.min() < 1e-6
        found.add(errors.argmin())
    assert found == {0, 1}


def test_outside_a_ball_the_nearest_point_is_found_and_not_the_farthest():
    center, K = np.array([0.3, 0.2, 0.1]), sets.Inequalities(lambda x: 1 - x @ x)
    starts = 3 * np.random.default_rng(0).normal(size=(100, 3))
    x = jax.vmap(lambda start: vi.solve(lambda x: x - center, K, start).x)(starts)
    np.testing.assert_allclose(x, np.tile(center / np.linalg.norm(center), (100, 1)), atol=1e-7)


def test_multipliers_are_right_even_if_the_start_is_the_solution():
    K = sets.Polyhedron(-np.eye(2), [0, 0], [[1, 1]], [1])
    sol = vi.solve(lambda x: jnp.array([1.0, 3.0]), K, [1.0, 0.0])
    assert sol.steps == 0
    np.testing.assert_allclose(
        [*sol.multipliers, *sol.equality_multipliers], [0, 2, -1], atol=1e-12
    )


@pytest.mark.parametrize(
    "K",
    [
        sets.Box(0, 1),
        sets.Simplex(),
        sets.Polyhedron(np.r_[-np.eye(3), [[1, 1, 1]]], [0, 0, 0, 1]),
        sets.Ball(1, 1),
    ],
    ids=lambda K: type(K).__name__,
)
def test_the_mapping_is_only_taken_inside_the_set(K):
    seen = []

    def F(x):
        jax.debug.callback(seen.append, jax.lax.stop_gradient(x))
        return jnp.log(x) + jnp.array([-3.0, 4.0, 1.0]) + jnp.roll(x, 1)

    assert vi.solve(F, K, [-5.0, 9.0, 0.0]).converged
    jax.effects_barrier()
    assert seen and all(K.constraints(x).max() < 1e-12 for x in seen)
    assert all(np.abs(K.equalities(x)).sum() < 1e-12 for x in seen)


def test_active_bounds_and_kinks_are_met_exactly():
    rng = np.random.default_rng(0)
    M, q = generated.monotone(rng) + np.eye(12), 2 * rng.normal(size=12)
    for K in sets.NonNegative(), vi.terms.L1(1.0):
        x = np.asarray(vi.solve(lambda x: M @ x + q, K, np.ones(12)).x)
        assert (x == 0).any() and ((x == 0) | (np.abs(x) > 1e-4)).all()


@pytest.mark.parametrize(
    ("F", "K", "start", "expected"),
    [
        (lambda x: x**3 - 8, sets.Box(-np.inf, np.inf), 0.0, 2),  # a singular start
        (lambda x: x - 5, sets.Box(2, 2), -7.0, 2),
        (lambda x: 0 * x, sets.Box(0, 1), 3.0, 1),
        (lambda x: 2 - 1 / x, sets.NonNegative(), -1.0, 0.5),
        (lambda x: jnp.sqrt(x) - 3, sets.NonNegative(), 0.0, 9),
        (lambda x: jnp.log(x) - 1, sets.Reals(), -2.0, np.e),
        (lambda x: jnp.arctan(x - 1e3), sets.Reals(), 0.0, 1e3),
        (lambda x: x - 1, sets.Polyhedron(np.zeros((0, 1)), np.zeros(0)), 0.0, 1),
        (lambda x: x - 1, sets.Polyhedron([[1], [0]], [np.inf, 0]), 0.0, 1),
        (lambda x: x - 1, sets.Ball(4, 0), 0.0, 4),
    ],
)
def test_awkward_data(F, K, start, expected):
    sol = vi.solve(F, K, [start])
    assert sol.converged and sol.x[0] == pytest.approx(expected, abs=1e-7)


def test_failures_name_their_cause_and_return_the_best_point():
    rootless = vi.solve(lambda x: x**2 + 1, sets.Reals(), [3.0])
    assert rootless.status == vi.Status.STALLED and rootless.residual < 1.001
    coarse = vi.solve(lambda x: 1e12 * (x**2 - 2), sets.Reals(), [3.0], tol=1e-8)
    assert coarse.status == vi.Status.ROUNDING and coarse.steps < 30
    assert coarse.x[0] == pytest.approx(2**0.5, rel=1e-15)
    assert vi.solve(lambda x: x * jnp.nan, sets.Reals(), [3.0]).status == vi.Status.NOT_FINITE


@pytest.mark.parametrize("K", [sets.NonNegative(), sets.SecondOrderCone(), vi.terms.L1(0.5)])
def test_a_huge_point_does_not_hide_the_mapping(K):
    sol = vi.solve(lambda x: 0 * x - 1, K, [1e20], vi.Projection(1.0), max_steps=3)
    assert not sol.converged
