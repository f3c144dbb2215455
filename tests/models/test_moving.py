"""Sets that depend on x, and games with private constraints. Expected values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi as vi
from jaxvi import games, sets


def test_derivatives_include_the_movement_of_a_bound():
    def x(p):  # x₀ = 1 + p₁·x₁ with x₁ = p₀², and F is NaN below the bound that does not move
        K = sets.Moving(lambda x: sets.Box(0, 1 + p[1] * x[::-1]))
        F = lambda x: jnp.where(x < 0, jnp.nan, x - jnp.array([5.0, p[0] ** 2]))
        return vi.solve(F, K, jnp.full(2, -1.0)).x[0]

    value, slopes = jax.value_and_grad(x)(jnp.array([0.8, 0.5]))
    assert_allclose([value, *slopes], [1.32, 0.8, 0.64], rtol=1e-9)


def test_a_polyhedron_moves_and_reports_its_multipliers():
    # The point of y₀ + y₁ ≤ 1 + x₀/2 that is nearest to (3, 2) is (3 − u, 2 − u).
    K = sets.Moving(lambda x: sets.Polyhedron(np.ones((1, 2)), 1 + x[:1] / 2, lower=0))
    F = lambda x: x - jnp.array([3.0, 2.0])
    sol = vi.solve(F, K, jnp.zeros(2))
    assert sol.converged
    assert_allclose([*sol.x, *sol.multipliers], [4 / 3, 1 / 3, 5 / 3], rtol=1e-9)
    assert_allclose(vi.solve(F, K, sol).x, sol.x)


@pytest.mark.parametrize(
    ("set_at", "expected"),
    [
        (lambda x: sets.Ball(x / 2, 1), [1.2, 1.6]),
        (lambda x: sets.Simplex(1 + x[1] / 2), [1 / 3, 4 / 3]),
        (lambda x: sets.Inequalities(lambda y: y @ y - 1 - 0.75 * x @ x), [1.2, 1.6]),
        (lambda x: vi.terms.L1(x[0]), [1.5, 2.5]),
    ],
    ids=["ball", "simplex", "inequalities", "term"],
)
def test_any_set_can_move(set_at, expected):
    sol = vi.solve(lambda x: x - jnp.array([3.0, 4.0]), sets.Moving(set_at), jnp.full(2, 0.1))
    assert sol.converged
    assert_allclose(sol.x, expected, rtol=1e-7)


def test_a_private_constraint_binds_one_player():
    def play(cap):
        costs = {"a": lambda x: (x["a"] - 2) ** 2, "b": lambda x: (x["b"] - x["a"] / 4 - 0.5) ** 2}
        private = {"a": lambda x: x["a"] + x["b"] - cap, "b": None}
        x0, slack = {"a": 0.0, "b": 0.0}, lambda x: x["a"] - 9
        eq = games.solve(costs, sets.Reals(), x0, private=private, shared=slack)
        return eq.x["a"], eq

    slope, eq = jax.grad(play, has_aux=True)(1.0)
    assert eq.converged and eq.private_prices["b"] is None
    found = [eq.x["a"], eq.x["b"], *eq.private_prices["a"], *eq.prices, slope]
    assert_allclose(found, [0.4, 0.6, 3.2, 0, 0.8], atol=1e-9)


def test_another_players_constraint_does_not_hold_a_player_at_a_maximum():
    costs = [lambda x: (x[0] - 2) ** 2, lambda x: x[1] ** 4 / 4 - x[1] ** 2 / 2]
    tied = sets.Polyhedron(A_eq=[[1.0, -1.0]], b_eq=[0.0])
    eq = games.solve(costs, sets.Reals(), jnp.zeros(2), private=[tied, None])
    assert eq.converged
    assert_allclose(jnp.abs(eq.x), [1, 1], rtol=1e-8)
    assert_allclose(eq.private_equality_prices[0], 2 * (2 - eq.x[:1]), rtol=1e-8)


def test_bad_input_is_named():
    x0, costs, K = jnp.zeros(2), lambda x: x**2, sets.Moving(lambda x: sets.Box(0, 1 + x))
    for call, words in [
        (lambda: sets.Moving(sets.Box(0, 1)), "must be a function"),
        (lambda: vi.solve(costs, sets.Moving(lambda x: x), x0), "not a set"),
        (lambda: vi.solve(costs, K, x0, vi.Extragradient()), "Newton"),
        (lambda: games.solve(costs, [K, K], x0), "private="),
        (lambda: games.solve(costs, sets.Reals(), x0, private=jnp.sum), "entry for each player"),
        (lambda: games.solve(costs, sets.Reals(), x0, private=[None]), "each of the 2 players"),
        (lambda: games.solve(costs, sets.Reals(), x0, private=[None, 1]), r"private\[1\]"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
