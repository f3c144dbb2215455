"""With no `tol`, a status tells the truth in any units and in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxvi as vi
from benchmarks import generated, robustness, units
from jaxvi import games, sets

both = pytest.mark.parametrize("dtype", [np.float32, np.float64])
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def close(found, right, dtype):
    np.testing.assert_allclose(found, right, rtol=units.LIMITS[dtype][0])


@pytest.mark.parametrize(
    ("name", "n", "dtype"),
    [
        ("box", 5, np.float32),
        ("box with big-M entries", 5, np.float32),
        ("simplex", 12, np.float32),
        ("transport from a vertex", 9, np.float64),
        slow("ball", 5, np.float32),
        slow("polyhedron", 12, np.float32),
        slow("polyhedron", 50, np.float32),
        slow("box", 2, np.float64),
        slow("box with big-M entries", 200, np.float32),
    ],
)
def test_answers_and_gradients_in_random_units(name, n, dtype):
    assert set(units.outcomes(name, n, dtype, 25, seed=1)) == {"solved"}


@pytest.mark.parametrize("solver", [None, vi.Extragradient()], ids=["default", "named"])
def test_least_variance_weights_in_any_units(solver):
    variance = np.array([0.4, 0.7, 1.0, 1.5], np.float32) ** 2
    for unit in 1e-8, 1e-4, 1, 1e6:
        scaled = np.float32(unit) * variance
        sol = vi.solve(
            lambda w, v: v * w, sets.Simplex(), np.full(4, 0.25, "f"), solver, args=scaled
        )
        assert sol.converged
        close(sol.x, 1 / variance / np.sum(1 / variance), np.float32)
        assert unit > 1 or sol.residual <= 1e-4


@both
def test_roots_at_any_distance_and_of_any_order(dtype):
    F = lambda x, p: p[0] * (jnp.sign(x) * jnp.abs(x) ** p[1] - p[2])
    solve = jax.jit(lambda p: vi.solve(F, sets.Reals(), np.ones(1, dtype), args=p))
    for factor in 1e-9, 1.0, 1e9:
        for power, root in (1, 1e-6), (2, 1e-6), (3, 1e4), (1, 0), (3, 0):
            sol = solve(np.array([factor, power, root**power], dtype))
            assert sol.converged, (factor, power, root)
            limit = units.LIMITS[dtype][0]
            assert sol.x[0] == pytest.approx(root, rel=limit, abs=0 if root else limit)


@both
def test_a_mapping_that_fades_has_no_root_there(dtype):
    quality, cost = np.array([[2.0, 2.5, 1.5], [1.0, 1.2, 0.8]], dtype)

    def share(p, exp=jnp.exp):
        return exp(quality - 2 * p) / (1 + exp(quality - 2 * p).sum())

    right = cost
    for _ in range(200):
        right = cost + 0.5 / (1 - share(right, np.exp))
    F = lambda p: share(p) * (2 * (p - cost) * (1 - share(p)) - 1)
    solve = jax.jit(lambda start: vi.solve(F, sets.NonNegative(), start))
    solved = 0
    for start in np.random.default_rng(0).uniform(1, 5, (40, 3)).astype(dtype):
        if (sol := solve(start)).converged:
            close(sol.x, right, dtype)
            solved += 1
    assert solved >= 36


@both
def test_underflow_is_no_root_but_a_dead_zone_is(dtype):
    def F(x, which):
        return jnp.stack([jnp.exp(-x), 1 - jnp.tanh(x), 1 / (1 + x**2), -jax.nn.relu(3 - x)])[which]

    solve = jax.jit(lambda which: vi.solve(lambda x: F(x, which), sets.Reals(), dtype(0.5)))
    assert [bool(solve(which).converged) for which in range(4)] == [False, False, False, True]


def test_noise_in_the_mapping_does_not_spoil_a_right_answer():
    sol = vi.solve(lambda x: jnp.exp(x) - 1 - 1e-12, sets.Reals(), 1.0)
    assert sol.converged and sol.x == pytest.approx(1e-12, rel=1e-3)


def test_a_solution_is_recognised_in_no_steps_and_on_the_last():
    F = lambda x: x**3 - jnp.array([8.0, -1.0])
    cold = vi.solve(F, sets.NonNegative(), np.ones(2))
    assert vi.solve(F, sets.NonNegative(), cold.x).steps == 0
    assert vi.solve(F, sets.NonNegative(), np.ones(2), max_steps=int(cold.steps)).converged
    short = vi.solve(F, sets.NonNegative(), np.ones(2), max_steps=2)
    assert short.status == vi.Status.MAX_STEPS and short.steps == 2


def test_a_linear_programme_is_empty_unbounded_or_solved_as_highs_finds():
    @jax.jit
    def status(c, A, b):
        K = sets.Inequalities(lambda x: jnp.concatenate([A @ x - b, -x]))
        return vi.solve(lambda _: c, K, np.zeros(4)).status

    rng, seen = np.random.default_rng(0), set()
    for _ in range(30):
        c, A, b = rng.normal(size=4), rng.normal(size=(5, 4)), rng.normal(size=5)
        right = vi.Status.EMPTY_SET
        if linprog(0 * c, A, b).success:
            right = vi.Status.CONVERGED if linprog(c, A, b).success else vi.Status.UNBOUNDED
        rows, columns = 10 ** rng.uniform(-3, 3, 5), 10 ** rng.uniform(-3, 3, 4)
        assert status(c * columns, rows[:, None] * A * columns[None], rows * b) == right.value
        seen.add(right)
    assert len(seen) == 3


def test_shared_constraints_that_no_strategies_meet_are_an_empty_set():
    def status(least):
        shared = lambda x: least - x.sum()
        return games.solve(lambda x: x**2, sets.Box(0, 1), np.zeros(2), shared=shared).status

    assert list(map(jax.jit(status), [3.0, 1.0])) == [vi.Status.EMPTY_SET, vi.Status.CONVERGED]


@pytest.mark.slow
@both
def test_a_problem_with_no_solution_is_never_solved_far_along_a_ray(dtype):
    data = generated.draw("rootless", 250, dtype=dtype)
    solve = jax.jit(lambda d: vi.solve(*generated.complementarity(d), d["x0"]).converged)
    assert not any(solve({key: a[i] for key, a in data.items()}) for i in range(250))


@pytest.mark.slow
def test_a_singular_step_far_out_does_not_hide_a_small_force_in_float32():
    counts = robustness.tally("lasso", np.float32, count=120)
    assert counts["false"] == 0 and counts["solved"] >= 118
