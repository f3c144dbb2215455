"""The most likely class and select-link flows, against entropy maximised over listed paths."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxvi import traffic
from jaxvi.traffic import BPR, Network, UserClass, assign, select_link
from jaxvi.traffic.paths import likely

# Three stages of two parallel links, with a way in before the second and a way out after it.
TAILS, HEADS = [1, 1, 2, 2, 3, 3], [2, 2, 3, 3, 4, 4]
COST = BPR([5, 6, 4, 5, 3, 4], [400, 500, 300, 600, 350, 450])
NET = Network(TAILS, HEADS, COST, [1, 2, 1], [4, 4, 3], [500, 300, 400])
CARS, LORRIES = np.array([500.0, 100, 400]), np.array([60.0, 100, 0])


def classes(cars=CARS, lorries=LORRIES, banned=(5,)):
    return [UserClass(cars), UserClass(lorries, car_equivalents=2, banned=banned)]


def by_entropy(flows):
    """Each path's class, pair, links and flow in car equivalents."""
    paths = [
        (kind, pair, np.isin(np.arange(6), links))
        for kind in (0, 1)
        for pair, stages in enumerate([(0, 1, 2), (1, 2), (0, 1)])
        for links in itertools.product(*((2 * s, 2 * s + 1) for s in stages))
        if not (kind and (5 in links or pair == 2))
    ]
    kinds, pairs, links = map(np.array, zip(*paths, strict=True))
    trips, owners = np.concatenate([CARS, 2 * LORRIES]), 3 * kinds + pairs

    def spread(beta):
        weights = np.exp(-(links[:, ::2] @ beta))
        return trips[owners] * weights / np.bincount(owners, weights)[owners]

    beta = optimize.fsolve(lambda beta: (spread(beta) @ links - flows)[::2], np.zeros(3))
    return kinds, pairs, links, spread(beta)


def test_class_and_selected_flows_have_the_greatest_entropy_in_any_order():
    eq = assign(NET, demand=classes(), gap=1e-13)
    kinds, pairs, links, flows = by_entropy(np.asarray(eq.flows))
    vehicles = np.eye(2)[kinds].T * flows / np.array([[1], [2]])
    np.testing.assert_allclose(eq.class_flows, vehicles @ links, atol=1e-6)
    turned = assign(NET, demand=classes()[::-1], gap=1e-13)
    np.testing.assert_allclose(turned.class_flows[::-1], eq.class_flows, atol=1e-6)
    chosen, using = select_link(eq, [0, 3]), vehicles * links[:, [0, 3]].any(1)[None]
    np.testing.assert_allclose(chosen.class_flows, using @ links, atol=1e-6)
    np.testing.assert_allclose(chosen.trips, using @ np.eye(3)[pairs], atol=1e-6)
    values = np.arange(6.0) ** 2
    mean = vehicles[0] @ (links @ values * (pairs == 0)) / CARS[0]
    assert traffic.skims(eq, values, mean=True)[0, 0, 3] == pytest.approx(mean)


@pytest.mark.slow
def test_derivatives_are_right_or_nan():
    def common(changes):
        return assign(NET, demand=classes(changes[0]), tolls=changes[1], gap=1e-14).class_flows

    @jax.jit
    def both_modes(point, direction, weights):
        out, linear = jax.linearize(common, point)
        return out, linear(direction), jax.linear_transpose(linear, point)(weights)[0]

    random = np.random.default_rng(0)
    point, weights = (CARS, np.zeros(6)), random.normal(size=(2, 6))
    direction = random.normal(size=3), random.normal(size=6) / 100
    _, forward, backward = both_modes(point, direction, weights)
    ahead, behind = (
        common([a + step * d for a, d in zip(point, direction, strict=True)])
        for step in (1e-3, -1e-3)
    )
    np.testing.assert_allclose(forward, (ahead - behind) / 2e-3, atol=1e-5)
    along = sum(np.vdot(*pair) for pair in zip(backward, direction, strict=True))
    assert along == pytest.approx(np.vdot(weights, forward))


@pytest.mark.slow
def test_a_toll_that_parts_mixed_classes_has_no_derivative():
    def lorries(own, cars=CARS):
        first, second = classes(cars)
        second = UserClass(LORRIES, car_equivalents=2, banned=[5], tolls=own)
        return assign(NET, demand=[first, second], gap=1e-13).class_flows[1, 0]

    slope = jax.jit(jax.grad(lorries))(np.zeros(6))
    assert np.isnan(slope[:4]).all() and np.isfinite(slope[4:]).all()
    assert np.isnan(jax.jit(jax.hessian(lambda s: lorries(None, s * CARS)))(1.0))


def test_a_batch_gives_each_member_its_own():
    one, other = (assign(NET, demand=classes(s * CARS), gap=1e-13) for s in (1, 2))
    batch = jax.tree.map(lambda *both: jnp.stack(both), one, other)
    np.testing.assert_array_equal(batch.class_flows, [one.class_flows, other.class_flows])
    np.testing.assert_allclose(jax.jit(lambda eq: eq.class_flows)(batch), batch.class_flows)


def test_conjugate_gradients_find_the_same_flows(monkeypatch):
    eq = assign(NET, demand=classes(), gap=1e-13)
    factorised = eq.class_flows
    monkeypatch.setattr(likely, "_MOST_FACTORISED", 0)
    NET._cache.pop("likely")
    np.testing.assert_allclose(eq.class_flows, factorised, atol=1e-8)


def test_free_cycles_and_zones_of_several_nodes():
    tails, heads = [1, 2, 3, 2, 3, 6], [2, 3, 2, 4, 5, 3]
    cost = BPR([1, 0, 0, 4, 5, 1], [1e3, 1e3, 1e3, 300, 500, 1e3])
    net = Network(
        tails, heads, cost, ["a", "b"], ["c"] * 2, [1, 1], zones={"a": [1], "b": [6], "c": [4, 5]}
    )
    eq = assign(net, demand=[UserClass([600, 0]), UserClass([200, 0])], gap=1e-12)
    np.testing.assert_allclose(eq.class_flows[0], 0.75 * eq.flows, atol=1e-6)
    assert eq.flows[3] > 0 < eq.flows[4]


def test_each_class_has_its_own_cost_and_the_total_is_the_tables():
    tolls = np.array([2.0, 0, 0, 0, 0, 0])
    eq = assign(NET, demand=[UserClass(CARS, 0.5), UserClass(LORRIES, 4, 2, [5])], tolls=tolls)
    table = traffic.link_table(eq)
    time = COST.free_flow_time * (1 + 0.15 * (table.flow / COST.capacity) ** 4)
    for name, expected in {"cost": time, "time": time, "cost_0": time + 4 * (tolls > 0)}.items():
        np.testing.assert_allclose(table[name], expected)
    np.testing.assert_allclose(table.cost_1, time + np.array([0.5, 0, 0, 0, 0, np.inf]))
    np.testing.assert_allclose(table.delay, time - COST.free_flow_time)
    assert eq.total_cost == pytest.approx(table.flow @ table.cost)


def test_the_gap_of_class_flows():
    eq = assign(NET, demand=classes(), gap=1e-13)
    assert abs(traffic.relative_gap(NET, eq.class_flows, demand=classes())) < 1e-11
    assert traffic.imbalance(NET, eq.class_flows, classes()) < 1e-8
    assert traffic.imbalance(NET, eq.class_flows[::-1], classes()) > 100
    assert traffic.relative_gap(NET, eq.class_flows, demand=classes(banned=[0])) == np.inf
    with pytest.raises(ValueError, match="a row of vehicles for each"):
        traffic.relative_gap(NET, eq.flows, demand=classes())


@pytest.mark.slow
def test_the_order_of_classes_on_anaheim(networks):
    net = traffic.read(networks / "Anaheim")
    share = np.random.default_rng(0).uniform(0, 0.4, len(net.trips))
    both = [UserClass(net.trips * (1 - share)), UserClass(net.trips * share / 2, 1, 2)]
    one, other = assign(net, demand=both), assign(net, demand=both[::-1])
    np.testing.assert_allclose(one.class_flows, other.class_flows[::-1], atol=2)
    busiest = np.argsort(-one.flows)[:50:10]
    np.testing.assert_allclose(*(select_link(eq, busiest).flows for eq in (one, other)), atol=2)
