"""JAX's own tools for debugging reach the user's F."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi as vi


@pytest.mark.parametrize("solver", [vi.Projection(1), vi.Newton()], ids=["projection", "newton"])
def test_without_jit_F_sees_the_iterates(solver):
    seen = []

    def F(x, target):
        if not isinstance(x, jax.core.Tracer):
            seen.append(float(x[0]))
        return x - target

    with jax.disable_jit():
        K, target = vi.sets.Box(0, 5.0), np.array([2.0, -1.0])
        sol = vi.solve(F, K, np.ones(2), solver, args=target, tol=1e-8)
    assert sol.converged
    np.testing.assert_allclose([seen[0], seen[-1], *sol.x], [1, 2, 2, 0], atol=1e-7)


def test_without_jit_debug_nans_points_at_the_line_of_F():
    @jax.debug_nans(True)
    def F(x):
        return 5 + jnp.sqrt(x)

    with jax.disable_jit(), pytest.raises(FloatingPointError, match="sqrt") as raised:
        vi.solve(F, vi.sets.Reals(), jnp.ones(2), vi.Projection(1.0), tol=1e-8)
    assert "return 5 + jnp.sqrt(x)" in [frame.line for frame in traceback.extract_tb(raised.tb)]
