"""F has the derivatives of its values, in both modes, whatever it tells autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxvi as vi
from jaxvi._jax.tracing import trace

X = np.array([0.7, 1.3])
held = lax.stop_gradient


def differences(fn, x, h=1e-6):
    return np.stack([(fn(x + h * e) - fn(x - h * e)) / (2 * h) for e in np.eye(len(x))], -1)


def cube_with(backward, **options):
    """x·x[::-1]², whose backward pass does `backward` to its cotangent first."""
    f = jax.custom_vjp(lambda x, *_: x * x[::-1] ** 2)

    def forward(*given):
        x, *rest = jax.custom_derivatives.custom_vjp_primal_tree_values(given) if options else given
        return f(x, *rest), (x, rest)

    def pull(saved, c):
        (x, rest), c = saved, backward(c)
        return c * x[::-1] ** 2 + 2 * x * (c * x)[::-1], *[None] * len(rest)

    f.defvjp(forward, pull, **options)
    return f


def halved_to_nothing(c):
    """c, as the sum of a series whose length depends on it."""
    going = lambda carry: jnp.abs(carry[0]).max() > 1e-14
    return lax.while_loop(going, lambda carry: (carry[0] / 2, sum(carry)), (c / 2, 0 * c))[1]


def cost(x):
    return jnp.sum(x**2 * held(x[::-1]))


FUNCTIONS = {
    "stop": lambda x: x * held(x.sum()),
    "stop of a tree": lambda x: x * jax.tree.map(held, [x])[0],
    "only a stop": held,
    "stop in jit": jax.jit(lambda x: x * held(x[::-1])),
    "stop in cond": lambda x: lax.cond(x[0] > 0, lambda: x * held(x), lambda: x),
    "stop in scan": lambda x: lax.scan(lambda c, a: (jnp.sin(c * held(a)),) * 2, x, x)[0],
    "stop in checkpoint": jax.checkpoint(lambda x: x * held(x)),
    "gradient": jax.grad(cost),
    "gradient of jit": jax.grad(jax.jit(cost)),
    "gradient of a traced cost": lambda x: jax.grad(trace(cost, X))(x),
    "custom_vjp": cube_with(lambda c: c),
    "custom_vjp in scan": lambda x: lax.fori_loop(0, 2, lambda _, x: cube_with(lambda c: c)(x), x),
    "clipped": cube_with(lambda c: jnp.clip(c, -0.01, 0.01)),
    "clipped in norm": cube_with(lambda c: c * jnp.minimum(1, 0.01 / jnp.linalg.norm(c))),
    "loop in the rule": cube_with(halved_to_nothing),
    "callback in the rule": cube_with(lambda c: jax.pure_callback(np.array, c, c)),
    "many inputs": lambda x: cube_with(lambda c: c, symbolic_zeros=True)(x, *[X] * 4),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_both_modes_give_the_slopes_of_the_values(name):
    fn, ours = jax.jit(FUNCTIONS[name]), trace(FUNCTIONS[name], X).transparent()
    value, *slopes = jax.jit(lambda x: (ours(x), jax.jacfwd(ours)(x), jax.jacrev(ours)(x)))(X)
    assert_allclose(value, fn(X), rtol=1e-14)
    assert_allclose(slopes, [differences(fn, X)] * 2, rtol=1e-7, atol=1e-8)
    assert not ours.hides_slope


def test_a_custom_vjp_has_second_derivatives():
    ours = trace(cube_with(lambda c: c), X).transparent()
    assert_allclose(jax.jit(jax.hessian(ours))(X), jax.hessian(lambda x: x * x[::-1] ** 2)(X))


def test_the_stops_of_libraries_and_rules_stay():
    ruled = jax.custom_jvp(lambda x: held(x) ** 2)
    ruled.defjvps(lambda t, _, x: 2 * x * t)

    def fn(x):
        nested = vi.solve(lambda y: y - x, vi.sets.Reals(), X, vi.Projection(1.0)).x
        return jax.nn.softmax(x) + ruled(x) + vi.sets.Simplex().project(x) + nested

    traced = trace(fn, X)
    replayed = trace(traced, X)
    assert traced.transparent() is traced and replayed.transparent() is replayed


def test_a_stop_before_a_callback_stays_and_is_reported():
    fn = lambda x: x + jax.pure_callback(np.sin, x, held(x))
    ours = trace(fn, X).transparent()
    assert ours.hides_slope
    assert_allclose(jax.jacfwd(ours)(X), np.eye(2))


def test_a_stop_that_cannot_be_reached_is_reported():
    fn = lambda x: lax.platform_dependent(x, cpu=lambda x: x * held(x), default=jnp.square)
    assert trace(fn, X).transparent().hides_slope


def test_a_library_that_jits_a_custom_vjp_has_forward_mode():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        decayed = trace(lambda x: odeint(lambda y, t: -y, x, jnp.arange(2.0))[1], X).transparent()
        assert_allclose(jax.jit(jax.jacfwd(decayed))(X), np.eye(2) / np.e, atol=1e-6)


def test_a_price_takers_constraint_keeps_its_normal_and_has_the_true_slope():
    """With x·x̄ ≤ a, the solution is √a and its multiplier is (3 − x) / x."""

    def solution(a):
        K = vi.sets.Inequalities(lambda x: x * held(x) - a)
        sol = vi.solve(lambda x: x - 3, K, jnp.ones(1), vi.Newton())
        return jnp.r_[sol.x, sol.multipliers]

    found = jax.jit(lambda a: jax.jvp(solution, (a,), (1.0,)))(4.0)
    assert_allclose(found, [[2, 1 / 2], [1 / 4, -3 / 16]], rtol=1e-6)


def test_a_solve_differentiates_through_a_stop_and_a_custom_vjp():
    """x + x³ + 2x = a has x = 1 at a = 4, and slope 1/6."""
    F = lambda x, a: x + cube_with(lambda c: c)(x) + 2 * held(x) - held(a)
    x = lambda a: vi.solve(F, vi.sets.NonNegative(), jnp.zeros(1), vi.Newton(), args=a).x[0]
    assert_allclose(jax.jit(jax.value_and_grad(x))(4.0), [1, 1 / 6], rtol=1e-6)


def test_sweep_leaves_a_stop_as_it_is():
    total = lambda a: vi.sweep(lambda x: x * a * held(a), X).sum()
    assert jax.grad(total)(3.0) == pytest.approx(3 * X.sum())
