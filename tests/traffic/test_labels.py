"""Series and DataFrames are read by their labels, and a column of zeros and ones is a mask."""

import numpy as np
import pandas as pd
import pytest

from jaxvi import traffic
from jaxvi.traffic import BPR, Elastic, Network, UnroutableDemand, UserClass
from jaxvi.traffic.scenario import prepare

NET = Network(
    [1, 2, 2, 10],
    [2, 1, 10, 1],
    BPR(5, 100),
    [1, 2, 10],
    [2, 10, 1],
    [1, 1, 1],
    link_ids=[7, 7, 3, 5],
)
TRIPS = pd.Series({(10, 1): 30.0, (1, 2): 10.0, (2, 10): 20.0})
SQUARE = TRIPS.unstack(fill_value=0)


def scenario(**options):
    return prepare(NET, **options)[1]


@pytest.mark.parametrize(
    "demand",
    [
        TRIPS,
        TRIPS.swaplevel().rename_axis(["destination", "origin"]),
        SQUARE.iloc[::-1],
        SQUARE.rename(index=str, columns=str).sort_index().sort_index(axis=1),
        SQUARE.rename_axis(index="origin", columns="destination").T,
        TRIPS.rename_axis(["origin", "destination"]).reset_index(name="trips"),
        pd.DataFrame(SQUARE.to_numpy()),
        pd.Series([10.0, 20, 30]),
    ],
)
def test_demand(demand):
    np.testing.assert_array_equal(scenario(demand=demand).classes[0].trips, [10, 20, 30])
    own = scenario(demand=[UserClass(demand)]).classes[0]
    np.testing.assert_array_equal(own.trips, [10, 20, 30])


def test_a_pair_that_the_network_lacks_is_added():
    wider, found = prepare(NET, demand=[UserClass(pd.Series({(1, 10): 4.0})), UserClass(TRIPS)])
    assert (wider.origins[3], wider.destinations[3]) == (1, 10)
    assert [own.trips.tolist() for own in found.classes] == [[0, 0, 0, 4], [10, 20, 30, 0]]


def test_elastic_demand():
    own = scenario(demand=Elastic.linear(TRIPS, TRIPS / 10)).classes[0]
    np.testing.assert_array_equal(own.trips, [10, 20, 30])
    np.testing.assert_allclose(own.response.function(np.array([1.0, 2, 3])), 9)


@pytest.mark.parametrize(
    "values",
    [
        pd.Series({3: 4.0, 7: 2.0}).rename_axis("link_id"),
        pd.Series({"3": 4.0, "7": 2.0}),
        pd.Series({(2, 10): 4.0, (2, 1): 2.0, (1, 2): 2.0}),
        pd.Series([2.0, 2, 4, 0]),
        pd.Series([2.0, 2, 4, 0], [0, 2, 8, 9]),
    ],
)
def test_values_by_link(values):
    found = scenario(
        tolls=values, preload=values, demand=[UserClass(tolls=values, banned=values > 3)]
    )
    for own in found.tolls, found.preload, found.classes[0].tolls:
        np.testing.assert_array_equal(own, [2, 2, 4, 0])
    assert found.classes[0].banned.tolist() == [False, False, True, False]


def test_tolls_by_class():
    tolls = pd.DataFrame({"van": [1.0], "car": [2.0]}, pd.Index([5], name="link_id"))
    found = scenario(tolls=tolls, demand=[UserClass(name="car"), UserClass(name="van")])
    np.testing.assert_array_equal(found.tolls, [[0, 0, 0, 2], [0, 0, 0, 1]])


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, np.float64, np.uint8])
def test_zeros_and_ones_are_a_mask(kind):
    found = scenario(demand=[UserClass(banned=kind([0, 0, 0, 1]))])
    assert found.classes[0].banned.tolist() == [False, False, False, True]


def test_labelled_classes_are_saved_with_their_labels(tmp_path):
    net = NET.with_classes([UserClass(TRIPS), UserClass(SQUARE.iloc[::-1])])
    traffic.save(traffic.assign(net), tmp_path / "a.npz")
    first, second = traffic.load(tmp_path / "a.npz").network.classes
    pd.testing.assert_series_equal(first.demand, TRIPS)
    pd.testing.assert_frame_equal(second.demand, SQUARE.iloc[::-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scenario(demand=pd.Series([1.0, 2, 3], [2, 0, 1])), "out of order"),
        (lambda: scenario(demand=TRIPS.unstack()), "blank cells"),
        (lambda: scenario(demand=SQUARE.iloc[::-1, ::-1].reset_index(drop=True)), "one side"),
        (lambda: scenario(tolls=pd.Series([1.0, 2, 3, 4], [3, 1, 0, 2])), "rename_axis"),
        (lambda: scenario(tolls=pd.Series({"x": 1.0})), "'x', which is no link"),
        (lambda: scenario(demand=[UserClass(banned=[0, 1, 1])]), "a boolean for each of the 4"),
        (lambda: scenario(demand=Elastic.linear(TRIPS[:2], 1)), "from 2 to 10"),
        (lambda: traffic.imbalance(NET, pd.Series({"7": 1.0})), "no label for link 3"),
        (lambda: NET.with_demand(s := pd.Series([1, 2]), s[::-1], [1, 1]), "another order"),
    ],
)
def test_what_is_in_doubt_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_unknown_zone_is_listed():
    with pytest.raises(UnroutableDemand, match=r"in 1 pair cannot(.|\n)*unknown zone 9"):
        scenario(demand=pd.Series({(1, 9): 5.0}))
