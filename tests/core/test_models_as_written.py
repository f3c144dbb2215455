"""Models as people write them: partial bounds, named constraints, and rows that cannot matter."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxvi as vi
from jaxvi._jax.jaxprs import has_kink
from jaxvi._jax.layout import Layout
from jaxvi.sets import Box, Inequalities


def test_inequalities_are_evaluated_only_within_their_bounds():
    seen = []

    def g(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return 3 - jnp.sqrt(x).sum()

    def solve(cap):
        K = Inequalities(g, lower=0.01, upper=jnp.array([cap, 9.0]))
        sol = vi.solve(lambda x: jnp.ones(2), K, jnp.array([-4.0, 20.0]))
        return jnp.append(sol.x, sol.multipliers)

    # The cheapest x is (cap, (3 − √cap)²), with the multiplier 2(3 − √cap).
    values, slopes = jax.jvp(solve, (1.0,), (1.0,))
    assert_allclose([values, slopes], [[1, 4, 4], [1, -2, -1]], rtol=1e-6)
    assert np.min(seen) >= 0.01 and (np.max(seen, 0) <= [1, 9]).all()


def test_inequalities_refuse_crossed_bounds():
    with pytest.raises(ValueError, match="Inequalities lower is above upper"):
        Inequalities(jnp.sum, lower=1, upper=0)


def test_a_box_may_name_only_what_it_bounds():
    Market = collections.namedtuple("Market", "price output")
    x = {"home": Market(1.0, np.ones(2)), "rest": ({"a": 1.0, "b": 1.0}, 1.0), "wage": 1.0}
    box = Box({"wage": 1, "home": {"output": [0, 2]}}, {"wage": 1, "rest": ({"b": 3}, 4)})
    bound, inf = box._bind(Layout.of(x)), np.inf
    assert_allclose(bound.lower, [-inf, 0, 2, -inf, -inf, -inf, 1])
    assert_allclose(bound.upper, [inf, inf, inf, inf, 3, 4, 1])
    with pytest.raises(ValueError, match=r"upper names 'wages', which x lacks.*'wage'"):
        vi.solve(lambda x: x, Box(0, {"wages": 1}), x)


def test_named_constraints_get_named_multipliers_and_a_kink_is_blamed():
    def g(x):
        return {"size": abs(x).sum() - 1, "floor": -5 - x}

    def solve(steps):
        F = lambda x: x - jnp.array([2.0, 1.5])
        return vi.solve(F, Inequalities(g), jnp.ones(2), vi.Newton(), tol=1e-9, max_steps=steps)

    sol, stopped = solve(50), solve(0)
    assert_allclose(sol.multipliers, [0, 0, 1.25], atol=1e-8)
    assert_allclose(sol.named_multipliers["size"], 1.25)
    assert sol.named_multipliers["floor"].shape == (2,) and sol.named_equality_multipliers is None
    assert "kink" in stopped.message and "kink" not in sol.message
    assert "size: the constraint is 1" in str(stopped)


def test_only_a_kink_in_the_variables_counts():
    assert has_kink(lambda x: jax.nn.relu(x).sum(), np.ones(2))
    assert not has_kink(lambda x: jnp.where(jnp.abs(jnp.ones(2)) > 0, x**2, 0), np.ones(2))


def test_rows_that_cannot_matter_leave_the_derivatives_alone():
    def x(t):
        F = lambda x: x - t * jnp.arange(1.0, 5.0) + jnp.array([0, np.inf, -np.inf, np.nan])
        K = Box(jnp.array([0.0, 0, 0, 1]) * t, jnp.array([9.0, 9, 3, 1]) * t)
        return vi.solve(F, K, jnp.ones(4), vi.Projection(1.0), tol=1e-9).x

    for jacobian in jax.jacfwd, jax.jacrev:
        assert_allclose(jax.jit(jacobian(x))(2.0), [1, 0, 3, 1])


def test_a_layer_has_auxiliary_values_and_may_stop_short():
    def layer(t, strict):
        def F(x):
            return x / 2 - t, {"energy": t * (x @ x), "count": (x > 0).sum()}

        options = {"tol": 0, "max_steps": 3, "has_aux": True, "strict": strict}
        aux = vi.solve(F, vi.sets.Reals(), jnp.zeros(2), vi.Projection(1.0), **options).aux
        return aux["energy"], aux["count"]

    # Three steps reach x = 1.75 t, and the conditions there give the slope 2.
    gradient = jax.jit(jax.grad(layer, has_aux=True), static_argnums=1)
    assert_allclose(gradient(1.0, False), [2 * 1.75**2 + 4 * 1.75 * 2, 2])
    assert np.isnan(gradient(1.0, True)[0])
    with pytest.raises(ValueError, match="must return a pair"):
        vi.solve(lambda x: x, Box(), jnp.ones(2), has_aux=True)


def test_a_grid_has_its_axes_as_written_and_is_drawn_so():
    grid = {"step": [1.0, 2.0, 4.0], "sigma": np.array([3.0, 5.0])}
    table = vi.sweep(lambda p: p["step"] / p["sigma"], grid, grid=True)
    assert_allclose(table, np.outer([1, 2, 4], [1 / 3, 1 / 5]))
    ax = vi.plot.sweep(grid, table, ax=Figure().subplots())
    assert ax.get_xlabel() == "step"
    assert_allclose(ax.collections[0].get_array(), table.T)
    with pytest.raises(ValueError, match="leading axis"):
        vi.sweep(lambda p: p, (1.0, np.ones(2)), grid=True)


def test_a_masked_score_gets_no_weight():
    @jax.jit
    def weights(scores):
        solve = lambda s: vi.solve(lambda x: x - s, vi.sets.Simplex(), jnp.full(4, 0.25)).x
        x, pull = jax.vjp(solve, scores)
        return x, pull(jnp.array([1.0, 0, 0, 0]))[0]

    for mask in -np.inf, -1e30, -1e9:
        found = weights(jnp.array([0.5, mask, 0.2, 1.0]))
        assert_allclose(found, [[0.25, 0, 0, 0.75], [0.5, 0, 0, -0.5]], atol=1e-7)
