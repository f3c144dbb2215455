"""Editing a network's links, and comparing the assignments."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from jaxvi import traffic
from jaxvi.traffic import BPR, Network, UnroutableDemand, UserClass, assign, compare
from jaxvi.traffic.model.matching import same_links

# Linear costs: 10 + x/10 directly, and 4 + x/10 on each link by way of node 3.
COST = BPR([10, 4, 4], [100, 40, 40], 1, 1, length=[8, 3, 3])
NET = Network([1, 1, 3], [2, 3, 2], COST, [1], [2], [100], link_ids=["direct", "a", "b"])


@pytest.fixture(scope="module")
def base():
    return assign(NET, gap=1e-13)


def test_closing_a_link(base):
    change = compare(base, assign(NET.with_link_closed("a"), start=base))
    table = change.table
    assert table.status.tolist() == ["kept", "closed", "kept"] and not NET.closed.any()
    np.testing.assert_allclose(table.flow_change, [40, -40, -40])
    np.testing.assert_allclose(table.time_after, [20, np.inf, 4])
    expected = [[100, 100], [60 * 8 + 40 * 6, 800], [1600, 2000], [1600, 2000]]
    np.testing.assert_allclose(change.totals[["before", "after"]], expected)
    assert "+25.00%" in repr(change)


def test_changing_and_adding(base):
    wider = NET.with_link_changed((1, 2), capacity=50)
    np.testing.assert_allclose(assign(wider, gap=1e-13).flows, [45, 55, 55])
    more = NET.with_link_added("new", 1, 2, free_flow_time=10, capacity=100, length=7)
    change = compare(base, assign(more, gap=1e-13, start=base))
    assert change.table.status.tolist() == ["kept"] * 3 + ["added"]
    np.testing.assert_allclose(change.table.flow_after, [36, 28, 28, 36])
    np.testing.assert_allclose(traffic.link_table(change.after).speed[3], 60 * 7 / 13.6)
    back = compare(change.after, base).table
    assert back.status[3] == "removed" and back.flow_change[3] == pytest.approx(-36)


def test_an_edit_keeps_everything_else():
    cost = dataclasses.replace(COST, toll_factor=0)
    net = Network(
        *(NET.tails, NET.heads, cost, [1, 3, 1], [2, 2, 1], [100, 5, 9]),
        turns=traffic.Turns([1], [2], [0.5]),
        preload=[1, 2, 3],
        attributes={"toll": [0, 2, 0], "name": ["x", "y", "z"]},
        coordinates={1: (0, 0), 2: (2, 0), 3: (1, 1)},
    )
    vans = UserClass(np.array([10.0, 5]), 2, banned=[0], tolls=[0, 2, 0], name="van")
    net = net.with_classes([UserClass(name="car"), vans]).with_link_closed(2)
    new = net.with_link_added(9, 2, 4, two_way=True, like=1).with_link_changed(9, toll=3, name="w")
    assert new.link_ids.tolist() == [1, 2, 3, 9, 9] and new.heads.tolist()[3:] == [4, 2]
    assert new.closed.tolist() == [False, True, False, False, False]
    assert new.preload.tolist() == [1, 2, 3, 0, 0] and new.intrazonal == 9 and len(new.turns) == 1
    assert new.attributes["name"].tolist() == list("xyzww") and new.cost.capacity[3] == 100
    assert new.classes[1].tolls.tolist() == [0, 2, 0, 3, 3]
    assert new.classes[1].banned.tolist() == [True, False, False, True, True]
    np.testing.assert_array_equal(new.coordinates[:3], net.coordinates)
    cut = net.with_link_closed(3, drop_unroutable=True)
    assert cut.dropped == [(3, 2, 5)] and cut.classes[1].demand.tolist() == [10]


@pytest.mark.parametrize(
    ("cost", "values", "expected"),
    [
        (traffic.Affine([1, 2, 3], 1), {"constant": 7, "slope": 2}, 9),
        (traffic.Polynomial([1, 2]), {"coefficients": [3, 4]}, 7),
        (traffic.Conical([1, 2, 3], 5), {"free_flow_time": 4, "capacity": 1}, 8),
        (
            traffic.PriorityJunctions([1, 2, 3], 5, [2, 3, 2], [True, True, False], hours=1),
            {"free_flow_time": 10, "capacity": 1, "priority": True},
            11,
        ),
    ],
)
def test_adding_to_every_kind_of_cost(cost, values, expected):
    net = Network(NET.tails, NET.heads, cost, [1], [2], [1]).with_link_added(4, 2, 1, **values)
    costs = net.cost(jnp.ones(4))
    np.testing.assert_allclose(costs, [*cost(jnp.ones(3)), expected])


@pytest.mark.parametrize(
    ("links", "expected"),
    [
        ([(3, 3, 1), (1, 1, 2), (2, 2, 3)], [1, 2, 0]),  # sorted otherwise
        ([(1, 2, 3), (2, 3, 1)], [-1, 0, 1]),  # ids that count the rows, and the first is gone
        ([(1, 1, 2), (2, 2, 9), (3, 3, 1)], [0, 1, 2]),  # a link that ends elsewhere
        ([(1, 1, 2), (7, 2, 3), (3, 3, 1)], [0, -1, 2]),  # another link in its place
        ([("c", 3, 1), ("a", 1, 2)], [1, -1, 0]),  # other ids altogether
        ([("1", "1", "2"), ("2", "2", "3"), ("x", "1", "3")], [0, 1, -1]),  # ids as text
    ],
)
def test_links_are_matched(links, expected):
    def network(links):
        ids, tails, heads = zip(*links, strict=True)
        return Network(tails, heads, BPR(1, 1), [], [], [], link_ids=ids)

    found = same_links(network([(1, 1, 2), (2, 2, 3), (3, 3, 1)]), network(links))[0]
    assert found.tolist() == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NET.with_link_closed("c"), "no link 'c'"),
        (lambda: NET.with_link_changed("a", width=3), "no 'width'"),
        (lambda: NET.with_link_changed("a", capacity=-1), "zero or more"),
        (lambda: NET.with_link_changed("a", capacity="wide"), "must be a number"),
        (lambda: NET.with_link_changed("a", toll=2), "toll_factor"),
        (lambda: NET.with_link_added("a", 1, 2, like="b"), "already has"),
        (lambda: NET.with_link_added("c", 1, 2, capacity=9), "needs free_flow_time"),
    ],
)
def test_bad_edits_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_closure_that_cuts_trips_off_lists_them():
    with pytest.raises(UnroutableDemand, match="1 → 2: 100 trips"):
        NET.with_link_closed(["direct", "b"])
