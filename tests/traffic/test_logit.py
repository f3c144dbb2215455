"""Logit choice against closed forms, and against a list of the paths."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

from jaxvi import Status, traffic
from jaxvi.linear.gmres import gmres
from jaxvi.traffic import BPR, Affine, Elastic, Logit, Network, Turns, UserClass, assign
from jaxvi.traffic.paths.levels import levels_of
from jaxvi.traffic.paths.logit import spread
from tests.traffic import oracle


def paths_of(net, pair):
    """Every path that passes no node twice, as a list of links."""

    def extend(node, seen):
        if node == net.destinations[pair]:
            yield []
            return
        for link in np.flatnonzero(net.tails == node):
            if (head := net.heads[link]) not in seen:
                yield from ([link, *rest] for rest in extend(head, seen | {head}))

    return list(extend(net.origins[pair], {net.origins[pair]}))


def enumerated(net, theta, costs, weight=lambda pair, path: 1.0):
    """For each pair: its paths' links as a matrix, their shares, and its logsum."""
    for pair in range(len(net.trips)):
        paths = paths_of(net, pair)
        links = np.array([np.isin(np.arange(len(costs)), path) for path in paths], float)
        utility = -theta * np.array([np.asarray(costs)[path].sum() for path in paths])
        utility += np.log([weight(pair, path) for path in paths])
        yield links, special.softmax(utility), -special.logsumexp(utility) / theta


def acyclic():
    """All links run from a lower node to a higher one, and many lead nearer to the origin."""
    tails, heads = np.triu_indices(6, 1)
    random = np.random.default_rng(0)
    time = random.uniform(1, 6, 15) * (np.arange(15) != 9)
    cost = BPR(time, random.uniform(3, 8, 15), length=random.uniform(1, 2, 15))
    return Network(tails, heads, cost, [0, 0, 1], [5, 4, 5], [12, 7, 9])


def grid():
    """Two-way streets with ties in distance, and a dead end that costs nothing either way."""
    places = list(itertools.product(range(3), repeat=2))
    ends = [
        (i, j)
        for (i, a), (j, b) in itertools.permutations(enumerate(places), 2)
        if abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1
    ]
    time = [*np.random.default_rng(1).integers(1, 3, len(ends)), 0, 0]
    tails, heads = np.array([*ends, (4, 9), (9, 4)]).T
    return Network(tails, heads, BPR(time, 8.0), [0, 2, 7], [8, 6, 0], [20, 15, 10])


@pytest.fixture(scope="module")
def solve_grid():
    net = grid()
    return net, jax.jit(
        lambda theta, tolls: assign(net, choice=Logit(theta), tolls=tolls, gap=1e-10)
    )


def test_paths_that_lead_back_get_the_documented_weight(solve_grid):
    net, solve = solve_grid
    eq = solve(0.5, np.zeros(26))
    assert eq.converged
    every = Network(net.tails, net.heads, net.cost, *np.nonzero(1 - np.eye(10)), np.ones(90))
    distance = np.zeros((10, 10))
    distance[every.origins, every.destinations] = oracle.least_costs(every, net.cost.free_flow_time)

    def weight(pair, path):
        away = distance[net.origins[pair]]
        back = away[net.heads[path]] <= away[net.tails[path]]
        return special.expit(0.5 * net.cost.free_flow_time[path] - 20)[back].prod()

    found = list(enumerated(net, 0.5, oracle.bpr(net.cost, eq.flows), weight))
    flows = sum(
        trips * shares @ links for trips, (links, shares, _) in zip(net.trips, found, strict=True)
    )
    np.testing.assert_allclose(eq.flows, flows, atol=1e-6)
    np.testing.assert_allclose(eq.od_costs, [logsum for *_, logsum in found], atol=1e-6)
    assert oracle.imbalance(net, eq.flows) < 1e-12


def test_a_large_theta_tends_to_the_deterministic_equilibrium(solve_grid):
    net, solve = solve_grid
    tolls = np.where((net.tails == 0) & (net.heads == 1), 9.0, 0)  # makes trips turn back
    gaps = []
    for theta in (10.0, 100.0, 1000.0):
        eq = solve(theta, tolls)
        assert eq.converged
        gaps.append(oracle.gap(net, eq.flows, eq.costs))
    assert gaps[2] < 0.2 * gaps[1] < 0.04 * gaps[0] and gaps[2] < 1e-3
    assert eq.flows[-2:].max() < 1e-6


def test_faults_in_traced_input_are_statuses(solve_grid):
    net, solve = solve_grid
    assert solve(-1.0, np.zeros(26)).status == Status.INVALID_SETTING
    assert solve(1.0, np.full(26, -5.0)).status == Status.NEGATIVE_COST
    with pytest.warns(RuntimeWarning, match="traced infinite toll"):
        assert solve(1.0, np.where(net.tails == 0, np.inf, 0)).status == Status.UNROUTABLE
        closed = solve(1.0, np.where(np.arange(26) == 0, np.inf, 0))
        assert closed.converged and closed.flows[0] == 0


def test_classes_and_elastic_demand_use_all_paths_of_an_acyclic_network():
    net, tolls, theta = acyclic(), np.linspace(0, 3, 15), [0.4, 0.9]
    cars = UserClass(Elastic.linear(2 * net.trips, 1.5))
    lorries = UserClass(net.trips / 4, 2.0, 2.5, banned=[4])
    eq = assign(net, choice=Logit(theta), tolls=tolls, demand=[cars, lorries], gap=1e-12)
    assert eq.converged and eq.steps < 12
    costs = oracle.bpr(net.cost, eq.flows)
    seen = costs + tolls, np.where(np.arange(15) == 4, np.inf, costs + tolls / 2)
    chosen, lengths = traffic.select_link(eq, [1, 10]), traffic.skims(eq, "distance", mean=True)
    for kind in range(2):
        links, shares, logsums = zip(*enumerated(net, theta[kind], seen[kind]), strict=True)
        trips = net.trips / 4 if kind else 2 * net.trips - 1.5 * np.array(logsums)
        np.testing.assert_allclose(eq.od_costs[kind], logsums)
        np.testing.assert_allclose(eq.demands[kind], trips)
        flows = np.concatenate([q * p for q, p in zip(trips, shares, strict=True)])
        every = np.concatenate(links)
        np.testing.assert_allclose(eq.class_flows[kind], flows @ every)
        through = flows * every[:, [1, 10]].any(1)
        np.testing.assert_allclose(chosen.class_flows[kind], through @ every, atol=1e-10)
        np.testing.assert_allclose(chosen.trips[kind].sum(), through.sum())
        means = [p @ a @ net.cost.length for a, p in zip(links, shares, strict=True)]
        np.testing.assert_allclose(lengths[kind][[0, 0, 1], [3, 2, 3]], means)


def test_two_routes_match_the_closed_form_with_its_derivatives():
    net = Network([1, 1], [2, 2], Affine([2, 5], [1, 0.5]), [1], [2], [10])

    def flow(theta, toll=0.0):
        """The root of ln(f/(10 − f)) = θ(c₂ − c₁)."""
        return optimize.brentq(
            lambda f: np.log(f / (10 - f)) - theta * (8 - 1.5 * f - toll),
            1e-9,
            10 - 1e-9,
            xtol=1e-14,
        )

    def outcome(theta, toll):
        eq = assign(net, choice=Logit(theta), tolls=jnp.array([toll, 0]), gap=1e-13)
        return eq.flows[0], eq

    f, both = flow(0.5), jax.jit(jax.grad(outcome, (0, 1), has_aux=True))
    (by_theta, by_toll), eq = both(0.5, 0.0)
    slope = 10 / (f * (10 - f)) + 0.75
    np.testing.assert_allclose(
        [eq.flows[0], by_theta, by_toll], [f, (8 - 1.5 * f) / slope, -0.5 / slope]
    )
    beckmann = 2 * f + f**2 / 2 + 5 * (10 - f) + (10 - f) ** 2 / 4
    entropy = f * np.log(f / 10) + (10 - f) * np.log(1 - f / 10)
    np.testing.assert_allclose(eq.objective, beckmann + entropy / 0.5)
    assert np.isnan(both(0.5, -20.0)[0]).all()


@pytest.mark.slow
def test_flows_are_smooth_in_every_parameter_to_second_order():
    base = grid()
    before, after = np.nonzero((base.heads[:, None] == 4) & (base.tails[None] == 4))
    net = base.with_turns(Turns(before, after, np.linspace(0, 1, len(before))))

    def flows(t):
        # The free-flow times move apart where they were tied.
        time = net.cost.free_flow_time * (1 + t * np.linspace(0, 1, 26))
        wanted = Elastic(disutility=lambda q: (10 + t) * jnp.log(60 / q), limit=60)
        eq = assign(
            net,
            gap=1e-14,
            cost=dataclasses.replace(net.cost, free_flow_time=time),
            tolls=(1 + t) * np.linspace(0, 4, 26),
            demand=[UserClass(wanted), UserClass(net.trips * (1 - t), 2 + t, 1.5 + t)],
            choice=Logit(6 + 10 * t),
            preload=jnp.full(26, 1 + t),
            turn_penalties=net.turns.penalties * (1 + t),
        )
        return jnp.concatenate([eq.flows, eq.turn_flows, eq.od_costs[0], eq.demands[0]])

    def with_slope(t):
        return jax.jvp(flows, (t,), (1.0,))

    orders = jax.jit(lambda t: jax.jvp(with_slope, (t,), (1.0,)))
    (_, slope), (_, curvature) = orders(0.0)
    ahead, behind = orders(1e-5)[0], orders(-1e-5)[0]
    for exact, high, low in zip((slope, curvature), ahead, behind, strict=True):
        np.testing.assert_allclose(exact, (high - low) / 2e-5, atol=1e-5 * np.abs(exact).max())


@jax.jit
def loads(levels, theta, costs, trips):
    return spread(levels, theta, costs, costs[0]).load(trips, costs.shape)[0, :-1]


def loading(net, theta, costs):
    """The flows of one trip a pair, at fixed costs."""
    levels = levels_of(net, np.zeros((1, len(costs)), bool))
    return loads(levels, np.array([theta]), np.append(costs, 0)[None], np.ones(len(net.trips)))


def test_turns_without_penalties_change_nothing():
    net = grid()
    turns = Turns(*np.nonzero(net.heads[:, None] == net.tails[None]))
    time = net.cost.free_flow_time
    turning = loading(net.with_turns(turns), 0.5, np.pad(time, (0, len(turns))))
    np.testing.assert_allclose(turning[:26], loading(net, 0.5, time), atol=1e-7)


def test_a_detour_that_a_ban_forces_is_an_ordinary_path():
    tails, heads = list("ojjabo"), list("jdabjd")
    net = Network(tails, heads, Affine([1, 1, 1, 1, 1, 6], 0), ["o"], ["d"], [1])
    flows = loading(net.with_turns(Turns([0], [1], np.inf)), 1.0, [1, 1, 1, 1, 1, 6, np.inf])
    np.testing.assert_allclose(flows[:6], special.expit([1, 1, 1, 1, 1, -1]), rtol=1e-7)


@pytest.mark.slow
def test_the_sum_converges_where_a_long_link_leads_back_over_many_paths():
    """Forty diamonds in a row give 10¹² paths, and a free link leads from the last to the first."""
    tails, heads = np.repeat(np.arange(1, 41), 2), np.repeat(np.arange(2, 42), 2)
    time = [1, *np.ones(80), 0]
    net = Network([0, *tails, 41], [1, *heads, 1], Affine(time, 0), [0], [41], [1])
    np.testing.assert_allclose(loading(net, 1e-6, time)[:-1], [1, *np.full(80, 0.5)], rtol=1e-2)


@pytest.mark.slow
def test_warm_starts_and_asymmetric_costs():
    cost = Affine([2, 5, 3], 1, links=[0, 1], others=[1, 2], weights=[0.8, -0.3])
    net = Network([1, 1, 1], [2, 2, 2], cost, [1], [2], [10])
    eq = assign(net, choice=Logit(2.0), gap=1e-12)
    np.testing.assert_allclose(eq.flows, 10 * special.softmax(-2 * np.asarray(cost(eq.flows))))
    assert len(eq.paths) == 0 and eq.choice.theta == 2
    for start in (eq, np.asarray(eq.flows)):
        assert assign(net, choice=Logit(2.0), start=start).steps == 0
    other = assign(net, choice=Logit(2.0), demand=[25], start=eq)
    assert other.converged and other.flows.sum() == pytest.approx(25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: Logit(0), "positive"),
        (lambda net: Logit(np.inf), "finite"),
        (lambda net: assign(net, choice=0.5), r"Logit\(theta\)"),
        (lambda net: assign(net, choice=Logit([1, 2])), "each of the 1 classes"),
        (lambda net: assign(net, "frank-wolfe", choice=Logit(1)), "Leave solver out"),
        (lambda net: assign(net, choice=Logit(1), start=[1, 2]), "each of the 15 links"),
        (lambda net: assign(net, start=np.ones(15)), "only an assignment with logit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(acyclic())


def test_gmres_restarts_and_reports_its_true_residual():
    random = np.random.default_rng(0)
    solve = jax.jit(lambda A, b: gmres(lambda v: A @ v, b, 1e-10, 500, restart=10))
    skew, b = random.normal(size=(30, 30)), random.normal(size=30)
    for A in (np.eye(30) + (skew - skew.T) / 5, np.diag(np.arange(30.0))):
        v, accuracy = solve(A, b)
        residual = np.linalg.norm(A @ v - b) / np.linalg.norm(b)
        np.testing.assert_allclose(accuracy, residual, atol=1e-14)
        assert (accuracy < 1e-10) == (A[0, 0] != 0)


def test_every_way_of_closing_a_link_is_a_ban():
    """Without link 1, the trips to 3 can also go round by 4, which leads back at free flow."""
    cost = traffic.BPR([1, 1, 3, 1, 5], np.inf)
    net = traffic.Network([1, 2, 1, 4, 1], [2, 3, 4, 2, 3], cost, [1], [3], [10])
    net = net.with_link_added(6, 3, 1, like=1)
    first = np.arange(6) == 0
    for network, options in [
        (net, {"demand": [UserClass(banned=first)]}),
        (net, {"tolls": np.where(first, np.inf, 0)}),
        (net, {"cost": traffic.BPR(np.where(first, np.inf, net.cost.free_flow_time), np.inf)}),
        (net.with_link_closed(1), {}),
    ]:
        np.testing.assert_allclose(
            assign(network, choice=Logit(1.0), **options).flows, [0, 5, 5, 5, 5, 0], atol=1e-6
        )
