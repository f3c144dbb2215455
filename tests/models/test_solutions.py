"""The search for several solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi as vi
from benchmarks.solutions import by_supports, kehoe
from jaxvi import games, sets


def converged(found):
    x = np.asarray(found.x)[np.asarray(found.converged)]
    return x[np.argsort(x[:, 0])]


def test_kojima_and_shindo_have_two_in_any_units():
    problem = vi.problems.kojima_shindo()
    for units in np.ones(4), 10.0 ** np.array([-7, 5, 0, -3]), np.full(4, 1e-9):
        F = lambda x, units: problem.F(x / units) / units[::-1]
        found = vi.solutions(F, problem.K, 0.7 * units, 4, args=units)
        expected = [[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]]
        assert_allclose(converged(found) / units, expected, atol=1e-6)
        assert found.status.tolist() == [0, 0, vi.Status.NOT_FOUND, vi.Status.NOT_FOUND]
        assert found.isolated[:2].all() and "may exist" in repr(found)


@pytest.mark.slow
def test_kehoes_economy_has_three():
    found = converged(vi.solutions(*kehoe()))
    assert_allclose(found[:, 0], [0.15942, 0.25, 0.27514], atol=2e-5)


def test_each_has_its_own_derivative():
    def roots(a):
        found = vi.solutions(lambda x: x**3 - a * x, sets.Reals(), 0.3, 4)
        return jnp.where(found.converged, found.x, 0)

    x, slopes = jax.jvp(roots, (4.0,), (1.0,))
    assert_allclose(jnp.sort(x[:3]), [-2, 0, 2], atol=1e-9)
    assert_allclose(slopes, x / 8, atol=1e-9)


def test_a_continuum_is_reported_and_hides_no_isolated_solution():
    found = vi.solutions(lambda x: jnp.maximum(jnp.abs(x) - 1, 0) * (x - 3), sets.Reals(), 0.5, 3)
    x, isolated = np.asarray(found.x), np.asarray(found.isolated)
    assert found.converged.all() and "continuum" in found.message
    assert_allclose(x[isolated], [3])
    assert (np.abs(x[~isolated]) <= 1 + 1e-7).all()


@pytest.mark.slow
def test_bimatrix_games_beside_the_enumeration_of_supports():
    """The search also starts the solves from entries such as 1e-48, which must fool no check."""

    def costs(x, A, B):
        return -jnp.stack([x[0] @ A @ x[1], x[0] @ B @ x[1]])

    hits, x0 = [], jnp.full((2, 4), 0.25)
    for A, B in np.random.default_rng(1).normal(size=(30, 2, 4, 4)):
        found = games.solutions(costs, sets.Simplex(), x0, 12, args=(A, B))
        x, every = np.asarray(found.x)[np.asarray(found.converged)], by_supports(A, B)
        same = np.abs(x[:, None] - every[None]).max((2, 3)) < 1e-7
        assert (same.sum(1) == 1).all() and (same.sum(0) <= 1).all()
        hits += list(same.any(0))
    assert np.mean(hits) >= 0.9


def test_bad_input_is_named():
    for options in {"count": 0}, {"starts": 2.5}:
        with pytest.raises(ValueError, match=next(iter(options))):
            vi.solutions(lambda x: x, sets.Reals(), 1.0, **options)
