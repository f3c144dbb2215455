"""Counts: reading them, validating flows against them, and fitting demand to them."""

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from jaxvi import plot, traffic
from jaxvi.traffic import FileError, FileWarning, read_counts

LINKS = {"link_id": [10, 20, 30, 40], "from": [1, 2, 1, 1], "to": [2, 3, 3, 3]}
LINKS |= {"two_way": [1, 0, 0, 0], "time": [5] * 4, "capacity": [900] * 4}
# Its links are 1 → 2, 2 → 1, 2 → 3, and 1 → 3 twice.
NET = traffic.read(LINKS, {"o": [1], "d": [3], "trips": [100]})
MIXED = NET.with_classes([traffic.UserClass(name="car"), traffic.UserClass(name="truck")])


@pytest.fixture
def read(folder):
    return lambda text, net=NET, **options: read_counts(
        folder(a_csv=text) / "a.csv", net, **options
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("link_id,count\n20,7\n10,9\n", {(2,): 7, (0, 1): 9}),
        ("from,to,volume\n2,1,7\n1,3,9\n", {(1,): 7, (3, 4): 9}),
        ("A,B,Observed,two way\n2,1,7,yes\n2,3,9,no\n", {(1, 0): 7, (2,): 9}),
        ("link,dir,count\n10,AB,7\n10,BA,9\n20,NB,0\n", {(0,): 7, (1,): 9, (2,): 0}),
        ("link_id,count_ab,count_ba\n10,7,9\n20,3,\n", {(0,): 7, (1,): 9, (2,): 3}),
        (
            "link_id,from,to,count\n10,2,1,7\n40,1,3,9\n,2,3,4\n30,,,1\n",
            {(1,): 7, (4,): 9, (2,): 4, (3,): 1},
        ),
        ("id,from,to,direction,count\n30,1,2,both,7\n", {(0, 1): 7}),
        (
            "Counts, May\n\nLink ID;Count (veh/h)\n020;1.200,5\n30;-\n40;8\nTotal;1208,5\n",
            {(2,): 1200.5, (4,): 8},
        ),
    ],
)
def test_counts_find_their_links(read, text, expected):
    counts = read(text)
    assert dict(zip(counts.links, counts.values, strict=True)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "link_id,class,count\n20,Car,7\n20,truck,2\n30,all,5\n",
        "link_id,count_car,trucks,total\n20,7,2,\n30,,,5\n",
    ],
)
def test_counts_by_class(read, text):
    counts = read(text, MIXED)
    assert counts.values.tolist() == [7, 2, 5] and counts.user_classes.tolist() == [
        "car",
        "truck",
        "",
    ]


def test_periods_and_classes_add_up_when_asked(read):
    text = "link_id,period,count\n20,AM,7\n20,PM,2\n30,AM,5\n30,PM,1\n"
    assert read(text, where={"period": "PM"}).values.tolist() == [2, 1]
    assert read(text, where={"period": "*"}).values.tolist() == [9, 6]
    assert read(text.replace("period", "class"), where={"class": "*"}).values.tolist() == [9, 6]
    with pytest.warns(FileWarning, match="fewer rows for link 30"):
        read(text.removesuffix("30,PM,1\n"), where={"period": "*"})
    with pytest.warns(FileWarning, match="more than one count"):
        assert len(read("link_id,count\n20,7\n20,8\n")) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("link_id,count\n20,7\n99,1\n", r"line 3: found no link for 1 count: 'link 99"),
        ("from,to,count\n3,2,7\n", "3 → 2"),
        ("link_id,from,to,count\n20,1,2,7\n", "link 20, 1 → 2"),
        ("link_id,dir,count\n10,NB,7\n", "AB, BA or both"),
        ("link_id,count\n20,-7\n", "zero or more"),
        ("link_id,am\n20,7\n", "expected one for 'count'"),
        ("link_id,hour,count\n20,7,7\n20,8,9\n", "Choose one with where"),
        ("link_id,class,count\n20,bus,7\n", "one of the classes 'car', 'truck'"),
    ],
)
def test_bad_counts_are_named(read, text, message):
    with pytest.raises(FileError, match=message):
        read(text, MIXED)


def test_unmatched_counts_can_be_left_out(read):
    counts = read("link_id,count\n20,7\n99,1\n", drop_unmatched=True)
    assert len(counts) == 1 and "link 99 (line 3)" in counts.notes[0]


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_written_counts_read_back(read, tmp_path, ending):
    text = "site,link_id,dir,class,screenline,count\nx,10,,car,N,7\ny,10,BA,,,9\nz,30,,,N,1\n"
    counts = read(text, MIXED)
    traffic.write(counts, tmp_path / f"a.{ending}")
    again = read_counts(tmp_path / f"a.{ending}", MIXED)
    pd.testing.assert_frame_equal(again.table, counts.table)
    assert again.links.tolist() == counts.links.tolist()


def test_the_figures_of_a_validation(study, tmp_path):
    """The study has 95 cars on links 1 and 2, and 105 cars, 10 trucks and a preload of 20 on 3."""
    table = {"link_id": [1, 2, 3, 3], "class": ["", "", "", "truck"], "count": [50, 95, 150, 10]}
    fit = traffic.validate(study, table | {"screenline": ["river", "", "river", ""]})
    flows, counts = np.array([95, 95, 135, 10]), np.array(table["count"])
    np.testing.assert_allclose(fit.table.flow, flows)
    np.testing.assert_allclose(fit.table.geh, [45 / 72.5**0.5, 0, 15 / 142.5**0.5, 0], atol=1e-6)
    assert fit.share_under_5 == 0.75
    assert fit.percent_rmse == pytest.approx(100 * (2250 / 4) ** 0.5 / 76.25)
    assert fit.r_squared == pytest.approx(np.corrcoef(flows, counts)[0, 1] ** 2)
    assert fit.screenlines.iloc[0].tolist()[:6] == pytest.approx(["river", 2, 200, 230, 30, 15])
    np.testing.assert_allclose(traffic.validate(study, fit.counts, hours=4).geh, fit.geh / 2)
    traffic.write(fit, tmp_path / "a.geojson")
    traffic.write(fit, tmp_path / "a.csv", "screenlines")
    assert pd.read_csv(tmp_path / "a.csv").flow[0] == pytest.approx(230)
    ax = plot.counts(fit, matplotlib.figure.Figure().subplots())
    np.testing.assert_allclose(ax.lines[-1].get_xydata().T, [counts, flows])
    with pytest.raises(ValueError, match="the assignment has 'car', 'truck'"):
        traffic.validate(
            study,
            read_counts(
                {"link": [1], "class": ["bus"], "count": [1]}, study.network.with_classes([])
            ),
        )


@pytest.fixture(scope="module")
def fitted():
    """Trips from 1 share two linear roads to 2, and those from 3 join them by way of link 3."""
    cost = traffic.BPR([10, 12, 1], [500, 1200, 1e9], 1, 1)
    net = traffic.Network([1, 1, 3], [2, 2, 1], cost, [1, 3, 3], [2, 2, 1], [1, 1, 1])
    prior = pd.DataFrame([[0, 300, 0], [7, 600, 0]], index=[3, 1], columns=[1, 2, 3])
    return prior, traffic.estimate_demand(net, {"link_id": [2, 3], "count": [800, 250]}, prior)


def test_the_estimate_is_the_most_probable_demand(fitted):
    def trips(errors):
        own, origins, destination = errors[:2], errors[2:4], errors[4]
        return [600, 300] * np.exp(0.5 * (0.8**0.5 * own + 0.1**0.5 * (origins + destination)))

    def loss(errors):
        first, second = trips(errors)
        flow = (2 * (first + second) - 200) / 3  # where 10 + (total − x)/50 = 12 + x/100
        return (flow - 800) ** 2 / 800 + (second - 250) ** 2 / 250 + errors @ errors

    (prior, fit), expected = fitted, trips(optimize.minimize(loss, np.zeros(5)).x)
    assert fit.converged and fit.after.share_under_5 == 1 and fit.before.share_under_5 == 0.5
    np.testing.assert_allclose(fit.trips, [[0, expected[1], 0], [7, expected[0], 0]], rtol=1e-4)
    assert fit.trips.index.equals(prior.index)
    assert fit.moved == pytest.approx(np.abs(expected - [600, 300]).sum() / 900, rel=1e-3)
    np.testing.assert_allclose(traffic.assign(fit.network).flows, fit.equilibrium.flows)


@pytest.mark.parametrize("ending", ["csv", "xlsx", "omx", "tntp"])
def test_an_estimate_is_written_whole(fitted, tmp_path, ending):
    fit = fitted[1]
    traffic.write(fit, tmp_path / f"a.{ending}")
    links = {"from": [1, 1, 3], "to": [2, 2, 1], "time": [1] * 3, "capacity": [9] * 3}
    net = traffic.read(links, tmp_path / f"a.{ending}")
    np.testing.assert_allclose(net.trips, fit.network.trips[:2], rtol=1e-14)
    assert net.intrazonal == 7


@pytest.mark.slow
def test_each_class_is_fitted_to_its_own_counts(study):
    counts = {"link_id": [1, 3], "class": ["car", "truck"], "count": [120, 16]}
    fit = traffic.estimate_demand(study.network, counts, count_error=0.01)
    # With x cars by way of 3, 7 + x/50 = 6 + (20 + 2·16 + cars − x)/50.
    np.testing.assert_allclose(fit.trips, [[238], [16]], rtol=1e-3)
    np.testing.assert_allclose(traffic.assign(study.network, demand=fit.trips).flows[0], 120, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": [0]}, "no trips"),
        ({"prior": traffic.Elastic.linear(9, 1)}, "fixed demand"),
        ({"prior_error": 0}, "positive"),
        ({"solver": "frank-wolfe"}, "no option 'solver'"),
    ],
)
def test_bad_estimates_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        traffic.estimate_demand(NET, {"link_id": [20], "count": [5]}, **options)
