"""Steps and derivatives without a dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxvi as vi
from benchmarks import generated
from jaxvi import problems, sets


def test_the_obstacle_problem_never_holds_a_dense_jacobian():
    m = 60
    example = problems.obstacle(m)

    def height(load):
        sol = vi.solve(lambda x: example.F(x) - load, example.K, example.x0, tol=1e-10)
        return sol.x.sum(), sol

    run = jax.jit(jax.value_and_grad(height, has_aux=True)).lower(0.0).compile()
    assert run.memory_analysis().temp_size_in_bytes < 8 * m**4 / 10
    (_, sol), slope = run(0.0)
    x = np.asarray(sol.x)
    assert np.abs(np.clip(example.F(x), x - example.K.upper, x - example.K.lower)).max() <= 1e-10
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (m, m))
    free = (x > example.K.lower + 1e-9) & (x < example.K.upper - 1e-9)
    J = scipy.sparse.kronsum(line, line).tocsr()[free][:, free]
    assert slope == pytest.approx(
        scipy.sparse.linalg.spsolve(J, np.ones(free.sum())).sum(), rel=1e-8
    )


def test_a_preconditioner_serves_the_steps_and_both_derivatives():
    n = 3000
    inner = lambda a, x: (
        2 * x - jnp.pad(x[1:], (0, 1)) * (1 - a) - jnp.pad(x[:-1], (1, 0)) * (1 + a)
    )
    bands = np.full(n, -1.001), np.full(n, 2.0), np.full(n, -0.999)
    bands[0][0] = bands[2][-1] = 0
    inverse = lambda v: jax.lax.linalg.tridiagonal_solve(*bands, v[:, None])[:, 0]

    def middle(load):
        F = lambda x: inner(0.001, x) - load / n**2
        solver = vi.Newton(preconditioner=inverse)
        return vi.solve(F, sets.Reals(), np.zeros(n), solver, tol=1e-14).x[n // 2]

    expected = inverse(np.ones(n))[n // 2] / n**2
    value, reverse = jax.value_and_grad(middle)(1.0)
    np.testing.assert_allclose([value, reverse, jax.jacfwd(middle)(1.0)], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["skew", "matrix game", "ball", "scaled monotone"])
def test_matrix_free_solves_what_dense_solves(name):
    data = generated.draw(name, 6)
    for i in range(6):
        one = {key: values[i] for key, values in data.items()}
        F, K = generated.FAMILIES[name].build(one)
        sol = vi.solve(F, K, one["x0"], vi.Newton(matrix_free=True))
        assert sol.converged and generated.residual(F, K, sol) <= 1.01e-8
