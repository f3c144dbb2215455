"""Models as people write them: partial bounds, named constraints, and rows that cannot matter."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi as vi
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
