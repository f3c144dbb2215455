"""Paths of solutions. Expected values are closed forms, unless a test names its source."""

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxvi as vi
from jaxvi import Status, sets


def turns(path):
    return np.asarray(path.turns)[np.isfinite(path.turns)]


def curve(x, t, c):
    """Any polynomial of degree 3 in x and 2 in t, so that many curves share one compilation."""
    return jnp.polyval(c[0], x) + t * jnp.polyval(c[1], x) + t**2 * jnp.polyval(c[2], x)


def along(x0, span, *coefficients, lower=-np.inf):
    c = np.array([np.pad(np.array(row, float), (4 - len(row), 0)) for row in coefficients])
    return vi.follow(curve, sets.Box(float(lower), np.inf), float(x0), span, args=c)


@pytest.mark.parametrize(("x", "t", "f"), [(1, 1, 1), (1e-6, 1e5, 1e7), (1e7, -1e-4, 1e-9)])
def test_it_turns_at_a_kink_and_a_fold_in_any_units(x, t, f):
    path = along(0, (-t, 4 * t), [f / x**2, -2 * f / x, f], [-f / t], [0], lower=0)
    assert path.converged and path.t[-1] == 4 * t and path.at_kink.sum() == 1
    assert_allclose([*turns(path) / t, path.x[-1] / x], [1, 0, 3], atol=1e-9)
    assert_allclose(path.x[path.at_turn] / x, [0, 1], atol=1e-7)
    assert np.abs(np.minimum(path.x / x, (path.x / x - 1) ** 2 - path.t / t)).max() < 1e-9


def test_each_ending_has_its_status():
    circle = along(1, (0, 2), [1, 0, -1], [0], [1])
    assert circle.status == Status.CLOSED_LOOP
    assert_allclose(turns(circle), [1, -1], atol=1e-9)
    assert along(1, (1, -1), [-1], [1, 0], [0]).status == Status.RUNAWAY  # x = 1/t
    assert along(-1, (-1, 1), [1, 0, 0], [1], [0]).status == Status.RUNAWAY  # back along t = −x²
    nowhere = along(1, (0, 1), [1, 0, 1], [0], [0])
    assert not nowhere.converged and nowhere.points == 0


def test_it_passes_a_crossing_but_does_not_jump_a_gap():
    assert_allclose(along(0, (-1, 1), [1, 0, 0, 0], [-1, 0], [0]).x[-1], 0)
    for gap in 1e-2, 1e-4:  # x² = t² + gap²
        assert_allclose(along(1, (-1, 1), [1, 0, -(gap**2)], [0], [-1]).x[-1], np.hypot(1, gap))


def test_derivatives_of_turns_and_points_in_a_batch():
    def outputs(a):
        F = lambda x, t: (x - a) ** 2 + a**3 - t
        path = vi.follow(F, sets.NonNegative(), 0.0, (0.0, 17.0), max_points=128)
        return jnp.append(path.turns[:2], path.x[-1])

    a = np.array([1.0, 2.0])
    root = np.sqrt(17 - a**3)
    expected = np.stack([2 * a + 3 * a**2, 3 * a**2, 1 - 1.5 * a**2 / root], 1)
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(outputs)))(a), expected, rtol=1e-7)


@pytest.mark.slow
def test_bratus_fold_with_a_sparse_jacobian():
    n = 400

    def F(u, t):
        return -jnp.diff(jnp.pad(u, 1), 2) * (n + 1) ** 2 - t * jnp.exp(u)

    path = vi.follow(F, sets.Reals(), jnp.zeros(n), (0, 4), max_points=64)
    assert path.status == Status.PATH_FULL
    assert_allclose(turns(path), [3.5138307], atol=2e-5)  # the grid's own error is 1.1e-5


def test_a_linear_programme_moves_along_edges_at_one_t():
    K = sets.Polyhedron([[1.0, 2.0], [2.0, 1.0]], [3.0, 3.0], lower=0)
    path = vi.follow(lambda x, t: -jnp.stack([1 - t, t]), K, jnp.zeros(2), (0.1, 0.9))
    assert path.converged and len(turns(path)) == 0
    assert_allclose(path.t[path.at_kink], [1 / 3, 1 / 3, 2 / 3, 2 / 3], atol=1e-9)
    assert_allclose(path.x[path.at_kink], [[1.5, 0], [1, 1], [1, 1], [0, 1.5]], atol=1e-9)
    assert_allclose(path.multipliers[-1], [0.45, 0], atol=1e-9)
    ax = vi.plot.path(path, matplotlib.figure.Figure().subplots())
    assert [len(line.get_xdata()) for line in ax.lines] == [path.points] * 2


@pytest.mark.slow
def test_logit_equilibria_of_three_players_beside_an_integrator():
    U = np.random.default_rng(3).normal(size=(3, 2, 2, 2))

    def F(p, t):
        ways = "ijk,j,k->i", "ijk,i,k->j", "ijk,i,j->k"
        gains = [jnp.einsum(ways[i], U[i], *(p[j] for j in range(3) if j != i)) for i in range(3)]
        return jnp.log(p) - t * jnp.stack(gains)

    path = vi.follow(F, sets.Simplex(np.ones(3)), jnp.full((3, 2), 0.5), (0, 6))

    @jax.jit
    def tangent(w):  # of the curve in the three log-odds and t, by cofactors
        def H(w):
            return -jnp.diff(F(jax.nn.sigmoid(jnp.stack([w[:3], -w[:3]], 1)), w[3]))[:, 0]

        J = jax.jacobian(H)(w)
        return jnp.stack([(-1) ** (k + 1) * jnp.linalg.det(jnp.delete(J, k, 1)) for k in range(4)])

    arrived = lambda s, w: w[3] - 6
    arrived.terminal = True
    end = solve_ivp(lambda s, w: tangent(w), (0, 1e3), np.zeros(4), events=arrived, rtol=1e-10)
    assert path.converged
    assert_allclose(np.log(path.x[-1, :, 0] / path.x[-1, :, 1]), end.y[:3, -1], atol=1e-4)


def test_bad_input_is_named():
    F, K = lambda x, t: x - t, sets.Reals()
    for call, words in [
        (lambda: vi.follow(F, K, 0.0, 1.0), "first and the last t"),
        (lambda: vi.follow(F, K, 0.0, (1, 1)), "begins and ends"),
        (lambda: vi.follow(F, K, 0.0, (0, np.inf)), "last t must be finite"),
        (lambda: vi.follow(F, K, 0.0, (0, 1), max_points=1), "max_points"),
        (lambda: vi.follow(F, sets.Ball(), 0.0, (0, 1)), "Inequalities"),
        (lambda: vi.follow(lambda x: x, K, 0.0, (0, 1)), "F failed"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
