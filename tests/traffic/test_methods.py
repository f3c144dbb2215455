"""The methods of the literature, against their papers and against NumPy transcriptions."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxvi import traffic
from jaxvi.core.status import Status
from jaxvi.problems import networks as examples
from jaxvi.traffic import Affine, DualMultiplier, Network, assign
from tests.traffic import oracle

GRID, DEMAND = examples.one_way_grid()
TRIPS = np.array([4.268638, 37.241739, 18.560580, 24.010898, 20.217084, 16.566243])
SLOPES = np.array([0.010, 0.009, 0.010, 0.008, 0.010, 0.008])


def affine_parts(cost):
    matrix = np.diag(cost.slope)
    np.add.at(matrix, (cost.links, cost.others), cost.weights)
    return matrix, cost.constant


@pytest.mark.parametrize(
    ("name", "target"),
    [("scheme-2", 1e-10), ("frank-wolfe", 1e-3), ("marcotte-a", 1e-3), ("dual-multiplier", 1e-6)],
)
def test_fixed_demand_with_closed_nodes_and_links(name, target):
    net = oracle.random_network(0, hard=False)
    tolls = np.where(np.arange(120) > 110, np.inf, 0.5)
    eq = assign(net, name, target, tolls=tolls)
    oracle.check(net, eq, oracle.bpr(net.cost, eq.flows) + tolls, target)
    if name == "marcotte-a":
        assert eq.steps > 1


@pytest.mark.parametrize(
    ("name", "target", "error"),
    [("scheme-1", 1e-10, 1e-6), ("marcotte-b", 1e-4, 0.2), ("relaxed-projection", 1e-3, 0.2)],
)
def test_problem_3_with_asymmetric_costs_and_elastic_demand(name, target, error):
    eq = assign(GRID, name, target, demand=DEMAND)
    matrix, constant = affine_parts(GRID.cost)
    assert eq.converged
    assert oracle.gap(GRID, eq.flows, matrix @ eq.flows + constant, eq.demands) <= target
    assert oracle.imbalance(GRID, eq.flows, eq.demands) < 1e-12
    np.testing.assert_allclose(eq.demands, TRIPS, atol=error)


def test_scheme_one_makes_the_lectures_shift():
    net = Network([0] * 3, [1] * 3, Affine([1, 2, 3], [2, 1, 1]), [0], [1], [10])
    eq = assign(net, traffic.TwoPath("I"), gap=0, max_steps=2, history=True)
    first = (21 - 2) / (2 + 1)
    np.testing.assert_allclose(eq.history.flows[:2], [[10, 0, 0], [10 - first, first, 0]])
    assert eq.flows[2] in (pytest.approx((first - 1) / 3), pytest.approx((first - 1) / 2))


def steps_to(errors, levels):
    return [int(np.argmax(errors <= level)) if errors.min() <= level else None for level in levels]


def errors_of(history, reference):
    def error(rows, exact):
        return np.linalg.norm(rows - np.asarray(exact)[None], axis=-1) / np.linalg.norm(exact)

    costs, od_costs = np.asarray(history.costs), np.asarray(history.od_costs)
    return np.maximum(error(costs, reference.costs), error(od_costs, reference.od_costs))


@pytest.fixture(scope="module")
def penalties():
    """The dual method on Problem 3 for four penalties, in one batch."""

    def solve(penalty):
        options = {"demand": DEMAND, "max_steps": 400, "history": True}
        return assign(GRID, DualMultiplier(penalty), 1e-9, **options)

    batch = jax.vmap(solve)(np.array([0.010, 0.004, 0.001, -1]))
    return list(batch)


def test_the_dual_methods_multipliers_are_the_path_flows(penalties):
    eq = penalties[0]
    assert eq.converged
    np.testing.assert_allclose(eq.demands, TRIPS, atol=1e-6)
    assert sum(path.flow for path in eq.paths) == pytest.approx(TRIPS.sum())
    assert penalties[3].status is Status.INVALID_SETTING


def test_the_dual_methods_iteration_counts(penalties):
    levels = 0.1, 0.05, 0.02, 0.01, 0.005
    best, small, tiny = (
        steps_to(errors_of(eq.history, penalties[0]), levels) for eq in penalties[:3]
    )
    # The paper has 6, 11, 14, 20 and 26 on its own layout of the network.
    np.testing.assert_allclose(best, [6, 11, 14, 20, 26], atol=3)
    assert best[-1] < small[-1] < tiny[-1]
    assert tiny[-1] > 150


def test_relaxed_projection_needs_no_more_steps_than_table_3_prints(penalties):
    eq = assign(GRID, "relaxed-projection", 0, demand=DEMAND, max_steps=46, history=True)
    counts = steps_to(errors_of(eq.history, penalties[0]), (0.1, 0.05, 0.02, 0.01, 0.005))
    assert (np.array(counts) <= [15, 27, 37, 41, 46]).all()


def test_the_dual_method_matches_a_transcription_in_costs(penalties):
    """Section 5 as printed: iterates (c, v), an inverted cost matrix, and enumerated paths."""
    matrix, constant = affine_parts(GRID.cost)
    inverse, sigma = np.linalg.inv(matrix), 0.010
    number = {ends: i for i, ends in enumerate(zip(GRID.tails, GRID.heads, strict=True))}
    normals, owners = [], []
    for w, (origin, destination) in enumerate(zip(GRID.origins, GRID.destinations, strict=True)):
        down, right = np.subtract(divmod(destination - 1, 10), divmod(origin - 1, 10))
        for turns in itertools.combinations(range(down + right), down):
            nodes = np.cumsum([origin] + [10 if i in turns else 1 for i in range(down + right)])
            normals.append(np.eye(72)[66 + w])
            normals[-1][[number[ends] for ends in itertools.pairwise(nodes)]] = -1
            owners.append(w)
    normals, owners = np.array(normals), np.array(owners)
    assert len(owners) == 56
    scaling = 1 / np.concatenate([np.diag(inverse), SLOPES])

    def shortest(x):
        g = normals @ x
        return g == np.array([g[owners == w].max() for w in owners])

    def scaled_H(x, u, listed):
        F = np.concatenate([inverse @ (x[:66] - constant), SLOPES * x[66:] - GRID.trips])
        return scaling * (F + (listed * np.maximum(u + sigma * normals @ x, 0)) @ normals)

    x, u = np.concatenate([constant, oracle.least_costs(GRID, constant)]), np.zeros(56)
    listed = shortest(x)
    for k in range(1, 7):
        d = -scaled_H(x, u, listed)
        merit = lambda t, x=x, d=d, u=u, m=listed: np.sum(scaled_H(x + t * d, u, m) ** 2)
        x = x + optimize.minimize_scalar(merit, (0, 0.1), tol=1e-12).x * d
        u = (listed | shortest(x)) * np.maximum(u + sigma * normals @ x, 0)
        listed = u > 0
        history = penalties[0].history
        np.testing.assert_allclose(np.append(history.costs[k], history.od_costs[k]), x, rtol=1e-5)


@pytest.mark.slow
def test_problem_4_with_fixed_steps_of_which_one_is_too_long():
    net, demand = examples.two_way_grid()
    assert (len(net.nodes), len(net.tails), len(net.trips)) == (100, 360, 10)
    solve = lambda step: assign(net, DualMultiplier(0.01, step), 1e-6, demand=demand)
    eq, (matrix, constant) = solve(0.05), affine_parts(net.cost)
    assert eq.converged
    costs = matrix @ eq.flows + constant
    assert oracle.gap(net, eq.flows, costs, eq.demands) <= 1e-6
    np.testing.assert_allclose(demand.disutility(eq.demands), oracle.least_costs(net, costs), 1e-5)
    assert not solve(0.5).converged
