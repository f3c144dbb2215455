"""Derivatives against closed forms and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvi import traffic
from jaxvi.problems import networks as examples
from jaxvi.traffic import Elastic, UserClass, assign
from tests.traffic import oracle

BRAESS = examples.braess()
MIDDLE = np.array([0, 0, 0, 1.0, 0])


def agree_with_differences(fn, sizes, step, rtol):
    """Check both modes of `fn`, a function of several vectors, along one direction in each."""
    random = np.random.default_rng(0)
    zero = [np.zeros(size) for size in sizes]
    value = jax.eval_shape(fn, zero)

    @jax.jit
    def everything(point, direction, weights):
        out, linear = jax.linearize(fn, point)
        return out, linear(direction), jax.linear_transpose(linear, point)(weights)[0]

    weights = [random.normal(size=part.shape) for part in value]
    for moving in range(len(sizes)):
        direction = [random.uniform(size=size) * (i == moving) for i, size in enumerate(sizes)]
        _, forward, backward = everything(zero, direction, weights)
        ahead, behind = (
            everything([h * d for d in direction], direction, weights)[0] for h in (step, -step)
        )
        for change, high, low in zip(forward, ahead, behind, strict=True):
            expected = (high - low) / (2 * step)
            np.testing.assert_allclose(change, expected, atol=rtol * np.abs(expected).max())
        along = sum(np.vdot(w, change) for w, change in zip(weights, forward, strict=True))
        assert backward[moving] @ direction[moving] == pytest.approx(along, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_tolls_demand_and_capacity_on_public_networks(networks, name):
    net = traffic.read(networks / name)

    # Without these, some empty roads tie to 1e-8, and a difference would straddle the kink.
    base = np.random.default_rng(1).uniform(0, 0.1, len(net.tails))

    def outcome(changes):
        tolls, more, wider = changes
        tolls, demand = base + tolls / 100, net.trips * (1 + more)
        cost = dataclasses.replace(net.cost, capacity=net.cost.capacity * (1 + wider))
        eq = assign(net, gap=2e-15, cost=cost, tolls=tolls, demand=demand)
        return [eq.flows, eq.costs, eq.od_costs]

    agree_with_differences(outcome, [len(net.tails), len(net.trips), len(net.tails)], 1e-5, 1e-3)


@pytest.mark.slow
def test_asymmetric_costs_elastic_demand_and_classes():
    net = oracle.random_network(0, hard=False)
    tolls = np.random.default_rng(0).uniform(0, 1, 120)

    def outcome(changes):
        weights, slopes, (time, size) = changes
        classes = [
            UserClass(net.trips / 2, value_of_time=2 + time, car_equivalents=1.5 + size),
            UserClass(Elastic(lambda costs: net.trips * jnp.exp(-costs * (0.1 + slopes)))),
        ]

        def cost(flows):
            return net.cost(flows) + 0.02 * flows + (0.01 + weights / 100) * jnp.roll(flows, 1)

        eq = assign(net, gap=1e-14, cost=cost, tolls=tolls, demand=classes)
        return [eq.flows, eq.od_costs, eq.demands]

    agree_with_differences(outcome, [120, 30, 2], 1e-6, 1e-5)


@pytest.mark.slow
def test_braess_to_second_order_and_with_failures_masked():
    def middle_flow_and_cost(toll):
        eq = assign(BRAESS, gap=1e-14, tolls=toll * MIDDLE)
        return jnp.stack([eq.flows[3], eq.total_cost, jnp.where(eq.converged, eq.total_cost, 0)])

    def both_orders(toll):
        return jax.jvp(jax.jacrev(middle_flow_and_cost), (toll,), (1.0,))

    first, second = jax.jit(jax.vmap(both_orders))(jnp.array([3.0, 20.0, -30.0]))
    # With m = 2 − 2t/13 on the middle link, the total cost is 498 + 14m + 6.5m².
    m, slope = 2 - 6 / 13, -2 / 13
    np.testing.assert_allclose(first[0, :2], [slope, (14 + 13 * m) * slope])
    np.testing.assert_allclose(second[0, :2], [0, 13 * slope**2], atol=1e-10)
    np.testing.assert_array_equal(first[1], 0)
    np.testing.assert_array_equal(first[2], [np.nan, np.nan, 0])


@pytest.mark.slow
def test_descent_carries_its_warm_start_through_a_scan():
    def loss(toll, paths):
        eq = assign(BRAESS, gap=1e-12, tolls=toll * MIDDLE, start=paths)
        return (eq.flows[3] - 1) ** 2, eq.paths

    def descend(carry, _):
        slope, paths = jax.grad(loss, has_aux=True)(*carry)
        return (carry[0] - 15 * slope, paths), None

    (toll, _), _ = jax.lax.scan(descend, (0.0, assign(BRAESS).paths), length=30)
    assert toll == pytest.approx(6.5)


def test_an_eager_gradient_of_a_table_of_demand():
    slope = jax.grad(lambda table: assign(BRAESS, gap=1e-13, demand=table).od_costs[0])
    # Each of the three paths costs (31d + 1010)/13.
    np.testing.assert_allclose(slope(np.array([[0, 6.0], [0, 0]])), [[0, 31 / 13], [0, 0]])


def test_solvers_without_paths_refuse():
    with pytest.raises(ValueError, match="derivatives need paths"):
        jax.eval_shape(jax.grad(lambda t: assign(BRAESS, "frank-wolfe", tolls=t).flows[0]), MIDDLE)


@pytest.mark.slow
def test_toll_gradients_on_anaheim_at_the_gaps_that_people_use(networks):
    net = traffic.read(networks / "Anaheim")
    total = jax.jit(jax.value_and_grad(lambda t, gap: assign(net, gap=gap, tolls=t).total_cost))
    zero = np.zeros(len(net.tails))
    slopes = np.array([total(zero, gap)[1] for gap in (1e-4, 1e-5, 1e-6)])
    for link in np.argsort(-np.abs(slopes[0]))[:20]:
        step = 1e-6 * (np.arange(len(zero)) == link)
        expected = (total(step, 1e-15)[0] - total(-step, 1e-15)[0]) / 2e-6
        np.testing.assert_allclose(slopes[:, link], expected, rtol=1e-3)


def test_a_value_and_its_derivative_belong_to_one_point():
    def miss(toll):
        eq = assign(BRAESS, gap=0.2, tolls=toll * MIDDLE)
        return (eq.flows[3] - 1) ** 2, eq

    (value, eq), slope = jax.value_and_grad(miss, has_aux=True)(3.0)
    assert abs(miss(3.0)[0] - value) > 0.01 and eq.gap < 1e-11
    np.testing.assert_allclose([value, slope], [(7 / 13) ** 2, -28 / 169])
    assert sum(path.flow for path in eq.paths if 3 in path.links) == pytest.approx(20 / 13)
