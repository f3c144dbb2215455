"""Turns, preloads, classes and conical delay from files, against closed forms."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from jaxvi import traffic
from jaxvi.traffic import FileError, FileWarning

# From 1 to 2 by way of node 3 in 2 + 2 minutes, or directly in 6. Node 4 is a spur.
LINKS = (
    "link_id,from,to,time,capacity,directed\na,1,3,2,9,1\nb,3,2,2,9,1\nc,1,2,6,9,1\nd,3,4,1,9,0\n"
)
TRIPS = "o,d,trips\n1,2,100\n"
MOVEMENTS = "mvmt_id,node_id,ib_link_id,ob_link_id,penalty,allowed_uses\n"
USES = (
    "from,to,time,capacity,allowed_uses,toll,toll_truck\n1,2,5,90,car,4,\n1,2,9,90,car;truck,1,3\n"
)
MODES = "o,d,mode,trips\n1,2,car,60\n1,2,truck,20\n"


@pytest.fixture
def read(folder):
    def read(links_csv=LINKS, demand_csv=TRIPS, **options):
        files = {name: options.pop(name) for name in list(options) if name.endswith("_csv")}
        return traffic.read(folder(links_csv=links_csv, demand_csv=demand_csv, **files), **options)

    return read


def turns_of(net):
    turns = net.turns
    pairs = zip(turns.from_links.tolist(), turns.to_links.tolist(), strict=True)
    return dict(zip(pairs, turns.penalties.tolist(), strict=True))


@pytest.mark.parametrize(
    ("table", "penalty"),
    [
        ("from_link,to_link,penalty\na,b,1.5\n", 1.5),
        ("from,via,to,delay (s)\n1,3,2,90\n", 1.5),
        ("A;B;C;Penalty_min\n1;3;2;1,5\n", 1.5),
        ("from_node,via_node,to_node,penalty\n1,3,2,ban\n", np.inf),
        ("from_link,to_link,penalty,banned\nA,B,,yes\n", np.inf),
    ],
)
def test_turns_by_links_or_nodes(read, table, penalty):
    assert turns_of(read(turns_csv=table)) == {(0, 1): penalty}
    assert turns_of(read(turns_csv=table, turns=False)) == {}


def test_gmns_movements(read):
    rows = "1,3,a,b,120,\n2,3,a,b,60,auto\n3,3,a,b,6,bike\n4,3,a,d,,walk\n"
    with pytest.warns(FileWarning, match="does not list 1 turn at its 1 node"):
        assert turns_of(read(movement_csv=MOVEMENTS + rows)) == {(0, 1): 1, (0, 3): np.inf}
    net = read(movement_csv=MOVEMENTS + rows, unlisted_turns="ban", time_unit="s")
    assert turns_of(net) == {(0, 1): 60, (0, 3): np.inf, (4, 1): np.inf, (4, 3): np.inf}
    assert turns_of(read(turn_bans_csv="from,via,to\n1,3,2\n")) == {(0, 1): np.inf}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("from_link,to_link,penalty\na,c,1\n", "line 2: .* that meet there"),
        ("from_link,to_link,penalty\na,b,-1\n", "line 2: found '-1' .* 'ban'"),
        ("from_link,to_link,penalty\na,b,\n", "line 2: found nothing"),
        ("from_link,to_link,penalty\na,b,1\na,b,2\n", "line 3: .* another penalty"),
        ("from_link,to_link,penalty\nd,d,1\n", "line 2: .* both their ends"),
        ("from_link,to_link,wait\na,b,1\n", "--column penalty="),
        ("from_link,to_link,period,penalty\na,b,AM,1\na,b,PM,2\n", "--where period=AM"),
    ],
)
def test_bad_turns_are_located(read, table, message):
    with pytest.raises(FileError, match=message):
        read(turns_csv=table)


def test_a_ban_that_cuts_trips_off(read):
    files = {"links_csv": LINKS.split("c,")[0], "turns_csv": "from,via,to,penalty\n1,3,2,inf\n"}
    with pytest.raises(traffic.UnroutableDemand, match=r"(?s)demand.csv, line 2: .*--no-turns"):
        read(**files)
    assert read(**files, drop_unroutable=True).dropped == [(1, 2, 100)]


def test_preloads(read):
    column = "a,b,direction,time,cap,preload_ab,preload_ba\n1,2,0,3,9,5,\n"
    assert read(column).preload.tolist() == [5, 0]
    assert read(column, preload=False).preload is None
    assert read(preload_csv="link_id,preload\nb,7\n").preload.tolist() == [0, 7, 0, 0, 0]
    buses = pd.DataFrame({"from": [4], "to": [3], "flow": [2.5]})
    assert read(preload=buses).preload.tolist() == [0, 0, 0, 0, 2.5]


@pytest.mark.parametrize(
    ("columns", "cells", "alpha"),
    [
        ("", "", 4),
        (",alpha,beta", ",0.15,6", 6),
        (",alpha", ",3", 3),
        (",b,conical_alpha", ",2,5", 5),
    ],
)
def test_conical_delay(read, columns, cells, alpha):
    links = f"from,to,time,cap,toll{columns}\n1,2,10,100,2{cells}\n1,2,inf,,0{cells}\n"
    cost = read(links, cost="conical", toll_factor=0.5).cost
    beta = (2 * alpha - 1) / (2 * alpha - 2)
    half = 10 * (2 + np.hypot(alpha / 2, beta) - alpha / 2 - beta)
    np.testing.assert_allclose(cost(np.array([50.0, 0])), [half + 1, np.inf])


CLASSES = "class,demand,value_of_time,pce\ncar,{},0.5,1\ntruck,{},2,2.5\n"


@pytest.mark.parametrize(
    "files",
    [
        {"demand_csv": MODES, "classes_csv": CLASSES.format("", "")},
        {"demand_csv": "o,d,car,hgv\n1,2,60,20\n", "classes_csv": CLASSES.format("", "hgv")},
        {
            "demand_csv": "o,d,trips\n1,2,60\n",
            "lorries_csv": ",1,2\n1,0,20\n2,0,0\n",
            "mode_type_csv": "mode_type,vot,pce,demand_file\ncar,30,1,demand.csv\n"
            "truck,120,2.5,lorries.csv\n",
        },
        {
            "demand_csv": "o,d,trips\n1,2,80\n",
            "classes_csv": "name,share,vot ($/h),pcu\ncar,0.75,30,\ntruck,0.25,120,2.5\n"
            "Total,1,150,\n",
        },
        {
            "classes": [
                {"name": "car", "share": 0.6, "value_of_time": 0.5},
                {"name": "truck", "demand": [[0, 20], [0, 0]], "value_of_time": 2, "pce": 2.5},
            ]
        },
    ],
)
def test_classes(read, files):
    net = read(USES, **files)
    found = [
        (c.name, *c.demand, c.value_of_time, c.car_equivalents, *c.banned, *c.tolls)
        for c in net.classes
    ]
    assert found == [
        ("car", 60, 0.5, 1, False, False, 4, 1),
        ("truck", 20, 2, 2.5, True, False, 4, 3),
    ]
    assert net.trips.tolist() == [80] and not net.cost.toll_factor


def test_classes_from_omx_and_with_their_own_bans(read, tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.omx", "w") as file:
        file["data/car"], file["data/van"] = [[0, 6.0], [0, 0]], [[0, 0], [0, 2.0]]
        file["lookup/zone"] = [1, 2]
    classes = [{"name": "car", "banned": "a;d"}, {"name": "van"}]
    net = read(trips=tmp_path / "a.omx", classes=classes)
    assert [own.demand.tolist() for own in net.classes] == [[6], [0]] and net.intrazonal == 2
    assert net.classes[0].banned.tolist() == [True, False, False, True, True]


def test_no_class_loses_trips_in_silence(read):
    both = [{"name": "car"}, {"name": "truck"}]
    with pytest.warns(FileWarning, match="rows for 'bus' belong to no class"):
        read(USES, MODES + "1,2,bus,5\n", classes=both)
    with pytest.warns(FileWarning, match="names no use 'truck'"):
        assert not read(USES.replace(";truck", ""), MODES, classes=both).classes[1].banned.any()
    links = USES.replace(";truck", "") + "2,1,1,9,truck,,\n"
    with pytest.raises(traffic.UnroutableDemand, match="'truck' may not use 2 of the links"):
        read(links, MODES, classes=both)
    net = read(links, MODES, classes=both, drop_unroutable=True)
    assert (net.trips.tolist(), net.dropped) == ([60], [(1, 2, 20)])


@pytest.mark.parametrize(
    ("classes", "message"),
    [
        ([{"name": "car"}, {"name": "truck"}], "no column 'car'"),
        ([{"name": "car", "share": 1}] * 2, "no other class has"),
        ([{"name": "car", "demand": "cars.csv"}], "expected a file of trips"),
        ([{"name": "car", "value_of_tim": 2}], "no setting 'value_of_tim'"),
        ([{"name": "car", "pce": 0}], "above zero"),
        ([{"name": "car", "banned": "z"}], "ids of links"),
        ([{"name": "a", "share": 1, "vot": 1}, {"name": "b", "share": 1}], "a value of time"),
    ],
)
def test_bad_classes(read, classes, message):
    with pytest.raises(ValueError, match=message):
        read(classes=classes)


def test_the_tables_of_a_study(study):
    links = traffic.link_table(study, select=[1])
    assert list(links)[:7] == ["from", "to", "flow", "cost", "link_id", "flow_car", "flow_truck"]
    expected = {
        "flow": [95, 95, 125],
        "flow_truck": [0, 0, 10],
        "volume_over_capacity": [95 / 200, 95 / 200, 145 / 300],
        "selected_flow": [95, 95, 0],
    }
    np.testing.assert_allclose(links[list(expected)].T, list(expected.values()), atol=1e-6)
    pairs = traffic.pair_table(study, select=[1])
    assert pairs.user_class.tolist() == ["car", "truck"]
    np.testing.assert_allclose(pairs[["cost", "selected_trips"]], [[8.9, 95], [8.9, 0]], atol=1e-6)
    turn = traffic.turn_table(study).iloc[0].tolist()
    np.testing.assert_allclose(turn, [1, 3, 2, 95, 1, 1, 2, 95, 0], atol=1e-6)
    paths = traffic.path_table(study).groupby("nodes").cost.max()
    np.testing.assert_allclose(paths[[(1, 3, 2), (1, 2)]], [8.9, 8.9])


def test_skims_and_selected_trips_as_files(study, tmp_path):
    traffic.write(study, tmp_path / "a.csv", "skims")
    rows = pd.read_csv(tmp_path / "a.csv").set_index(["user_class", "origin", "destination"])
    assert list(rows) == ["cost", "time", "distance", "toll"] and len(rows) == 8
    np.testing.assert_allclose(rows.loc["truck", 1, 2], [8.9, 8.9, 5, 0])
    h5py = pytest.importorskip("h5py")
    traffic.write(study, tmp_path / "a.omx", "skims")
    with h5py.File(tmp_path / "a.omx") as file:
        assert (file.attrs["OMX_VERSION"], *file.attrs["SHAPE"]) == (b"0.2", 2, 2)
        np.testing.assert_allclose(file["data/cost_car"], [[0, 8.9], [np.inf, 0]])
    traffic.write(study, tmp_path / "b.omx", "pairs", select=[1])
    road = {"from": [1], "to": [2], "time": 1, "cap": 9}
    np.testing.assert_allclose(traffic.read(road, f"{tmp_path}/b.omx#selected_trips_car").trips, 95)


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg"])
def test_layers_follow_the_direction_of_travel_and_read_back(study, tmp_path, name):
    pytest.importorskip("pyogrio")
    traffic.write(study, tmp_path / name)
    np.testing.assert_allclose(traffic.read_flows(tmp_path / name, study.network), study.flows)
    trips, columns = {"o": [1], "d": [2], "trips": [1]}, {"free_flow_time": "cost"}
    net = traffic.read(tmp_path / name, trips, columns=columns, default_capacity=9)
    assert net.crs == "EPSG:4326" and net.coordinates.tolist() == [[4, 0], [6, 0], [5, 1]]
    shapes = ["LINESTRING (4 0, 4.5 0.8, 5 1)", "LINESTRING (5 1, 6 0)"]
    assert net.attributes["geometry"][:2].tolist() == shapes
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:300])
    with pytest.raises(FileError, match=name):
        traffic.read(tmp_path / name, trips)


def test_geojson_is_in_degrees(solved, example, tmp_path):
    pytest.importorskip("pyogrio")
    nodes = pd.read_csv(example / "nodes.csv").eval("x = 500000 + 0 * x")

    def write(**options):
        result = dataclasses.replace(solved, network=traffic.read(example, **options))
        traffic.write(result, tmp_path / "a.geojson")
        return (tmp_path / "a.geojson").read_text()

    assert "[ -69.0, " in write(nodes=nodes, crs="EPSG:32619")  # the zone's central meridian
    with pytest.warns(FileWarning, match="--crs"):
        write(nodes=nodes)
    with pytest.raises(FileError, match="no places"):
        write(nodes=False)


def test_a_map_follows_the_geometry(study):
    from matplotlib.figure import Figure

    from jaxvi import plot

    ax = plot.flows(study, Figure().subplots())
    pieces = {tuple(piece.ravel()) for piece in ax.collections[0].get_segments()}
    assert pieces == {
        (4, 0, 4.5, 0.8),
        (4.5, 0.8, 5, 1),
        (5, 1, 6, 0),
        (4, 0, 5, -1),
        (5, -1, 6, 0),
    }
