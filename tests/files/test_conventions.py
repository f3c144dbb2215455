"""Other tools' files: each is read rightly, or warns, and every piece of advice works."""

import ast
import gzip
import re
import shlex
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from jaxvi import traffic
from jaxvi.cli import arguments, inputs
from jaxvi.traffic import FileError, FileWarning
from jaxvi.traffic.files import errors, units

TRIP = "o_zone_id,d_zone_id,volume\n1,2,100\n"
GMNS = "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes"
ROAD = "from,to,time,capacity\n1,2,3,900\n"
# Two nodes 1,001 m apart.
PLACES = "node_id,zone_id,x_coord,y_coord\n1,1,10.0,0.0\n2,2,10.009,0.0\n"
# From 1 to 2 by the road 11 → 12, or more quickly through zone 3.
BYPASS = "from,to,time,capacity\n1,11,0,9\n11,12,10,9\n12,2,0,9\n11,3,1,9\n3,12,1,9\n"


@pytest.fixture
def read(folder):
    def read(link_csv, demand_csv=TRIP, **options):
        files = {name: options.pop(name) for name in list(options) if name.endswith("_csv")}
        return traffic.read(folder(link_csv=link_csv, demand_csv=demand_csv, **files), **options)

    return read


def links_of(net):
    columns = net.tails, net.heads, net.cost.free_flow_time, net.cost.capacity
    return list(zip(*(np.asarray(column).tolist() for column in columns), strict=True))


def times(net):
    return pytest.approx(net.cost.free_flow_time.tolist(), rel=2e-3)


def noted(net, text):
    return any(text in note for note in net.notes)


@pytest.mark.parametrize(
    "header",
    [
        "a_node,b_node,direction,capacity_ab,capacity_ba,travel_time_ab,travel_time_ba",
        "A,B,Dir,AB_Capacity,BA_Capacity,AB_Time (min),BA_Time (min)",
        "from,to,direction,CapacityAB,CapacityBA,time_ab_min,time_ba_min",
    ],
)
def test_each_direction_has_its_own_values(read, header):
    table = f"{header}\n1,2,-1,,800,,2\n2,1,0,900,700,5,7\n1,2,1,600,,9,\n"
    expected = [(2, 1, 2, 800), (2, 1, 5, 900), (1, 2, 7, 700), (1, 2, 9, 600)]
    assert links_of(read(table)) == expected
    assert read(table).link_ids.tolist() == [1, 2, 2, 3]
    assert links_of(read(table, columns={"capacity": header.split(",")[3]})) == expected
    with pytest.raises(FileError, match=f"line 3: found nothing in column '{header.split(',')[4]}"):
        read(table.replace("700", ""))


def test_a_compass_direction_is_only_an_attribute(read):
    net = read("from,to,time,capacity,direction\n1,2,3,900,NB\n")
    assert net.attributes["direction"].tolist() == ["NB"]


@pytest.mark.parametrize(
    "rows",
    ["1,1,2,0,5,30,900,1\n1,2,1,1,6,30,900,1\n", "1,1,2,0,5,30,900,1\n2,2,1,0,5,25,900,1\n"],
)
def test_a_reverse_with_its_own_row_is_one_link(read, rows):
    assert links_of(read(f"{GMNS}\n{rows}")) == [(1, 2, 10, 900), (2, 1, 12, 900)]
    assert len(read(f"{GMNS}\n{rows}", reverse_rows="parallel").tails) > 2


def test_each_tools_units_and_capacities(read):
    osm = read(f"{GMNS},osm_way_id\n1,1,2,1,1000,30,900,2,77\n", node_csv=PLACES)
    assert links_of(osm) == [(1, 2, pytest.approx(2), 1800)]
    taplite = read(f"{GMNS},vdf_length_mi\n1,1,2,1,1000,30,900,2,0.62\n")
    assert links_of(taplite) == [(1, 2, pytest.approx(2), 1800)]
    own = "a_node,b_node,direction,distance,modes,speed_ab,speed_ba,capacity_ab,capacity_ba\n"
    assert times(read(own + "1,2,0,1000,ct,30,60,9,9\n1,2,1,50,wb,,,,\n")) == [2, 1, np.inf]
    exported = read(
        f"{GMNS},allowed_uses\n1,1,2,0,1,30,1800,2,cMT\n1,2,1,1,1,30,900,1,cMT\n",
        node_csv="node_id,is_centroid,modes\n1,1,c\n2,1,c\n",
    )
    assert links_of(exported) == [(1, 2, pytest.approx(2), 1800), (2, 1, pytest.approx(2), 900)]
    osmnx = "u,v,osmid,oneway,length,speed_kph,capacity\n1,2,7,False,500,30,9\n2,1,7,False,500,30,9"
    assert times(read(osmnx)) == [60, 60]  # in seconds, like its own travel_time


@pytest.mark.parametrize(
    ("quantity", "size", "spellings"),
    [
        ("length", 1, "m|Meter|metres|METERS|in meters"),
        ("length", 1000, "km|Kilometres|kilometer|kms"),
        ("length", 0.3048, "ft|foot|Feet|ft.|US survey foot"),
        ("length", 1609.344, "mi|mile|Miles"),
        ("speed", 1000 / 60, "kph|km/h|KM/HR|kmh|kmph|km per hour|kilometres per hour|km h-1|km_h"),
        ("speed", 1609.344 / 60, "mph|m.p.h.|mi/h|miles per hour|mile/hour|miles an hour"),
        ("speed", 60, "m/s|mps|meters per second|m/sec"),
        ("time", 1 / 60, "s|sec|Seconds"),
        ("speed", None, "m/h|knots|km"),
    ],
)
def test_spellings_of_units(quantity, size, spellings):
    for name in spellings.split("|"):
        assert units.size(quantity, name) == (size and pytest.approx(size)), name


@pytest.mark.parametrize(
    "header", ["length_meters,speed_km_per_hr", "Length(m),SpeedKph", "length [m],speed km/h"]
)
def test_units_in_the_header(read, header):
    assert times(read(f"from,to,{header},cap\n1,2,1000,30,9\n")) == [2]


def test_uses_and_their_groups(read):
    cells = ["ALL", "", "motor", '"walk, bike"', "bus", "hov2", "sov;hov2", "none"]
    table = f"{GMNS},allowed_uses\n" + "".join(f"{c},1,2,1,1,60,9,1,{c}\n" for c in cells)
    groups = 'use_group,uses\nmotor,"car, truck, bus"\ncar,"sov, hov2"\nloop,loop\n'

    def is_open(**options):
        net = read(table, use_group_csv=groups, **options)
        return "".join(str(int(time < np.inf)) for time in net.cost.free_flow_time)

    assert is_open() == "11100010"
    assert is_open(use="bus") == "11101000"
    assert is_open(use="hov2") == "11100110"
    assert is_open(use="all") == "11111111"


def test_a_closed_link_needs_no_values(read):
    net = read(f"{GMNS},allowed_uses\n1,1,2,1,1,30,900,1,auto\n2,1,2,0,,,,,walk\n")
    assert times(net) == [2, np.inf, np.inf]


def test_defaults_fill_only_what_is_missing(read):
    table = f"{GMNS}\n1,1,2,1,1,30,700,1\n2,1,2,1,1,,,2\n3,1,2,1,1,0,NaN,\n"
    net = read(table, default_speed=60, default_capacity=500, capacity_factor=2)
    assert links_of(net) == [(1, 2, 2, 1400), (1, 2, 1, 2000), (1, 2, 1, 1000)]


def test_speeds_with_units_and_lengths_from_shapes(read):
    table = 'from,to,speed (km/h),cap,wkt\n1,2,25 mph,9,"LINESTRING (10 0, 10.009 0, 10.009 0.009)"'
    assert times(read(table)) == [60 * 2.0015 / (25 * 1.609344)]


@pytest.mark.parametrize(
    "zones",
    [
        "zone_id,activity_nodes\n1,11;13\n2,12\n",
        'zone_id,centroid,node_id_list\n1,POINT (0 0),"[11, 13]"\n2,,[12]\n3,,[]\n',
        "zone,centroid\n1,11 13\n2,12\n",
        "zone,node\n1,11\n2,12.0\n1,13\n",
    ],
)
def test_a_zone_table_lists_nodes(read, zones):
    net = read("from,to,time,cap\n11,12,1,9\n13,12,1,9\n1,2,1,9\n", zone_csv=zones)
    assert net.zone_nodes == {1: [11, 13], 2: [12]}


def test_marked_centroids_are_the_zones_and_are_closed(read):
    for column, yes, no in ("is_centroid", 1, 0), ("node_type", "centroid", ""):
        nodes = f"node,{column}\n1,{yes}\n2,{yes}\n3,{yes}\n11,{no}\n12,{no}\n"
        net = read(BYPASS, node_csv=nodes)
        assert net.zones.tolist() == net.no_through.tolist() == [1, 2, 3]
        assert noted(net, "diverts 100 trips")
        assert not len(read(BYPASS, node_csv=nodes, no_through=[]).no_through)
    areas = "node,zone,is_centroid\n1,1,1\n2,2,1\n3,3,1\n11,1,0\n12,2,0\n"
    assert read(BYPASS, node_csv=areas).zone_nodes == {1: [1], 2: [2], 3: [3]}


def test_zones_that_trips_must_pass_give_no_warning(read):
    net = read("from,to,time,cap\n1,3,1,9\n3,2,1,9\n", node_csv="node,zone\n1,1\n2,2\n3,3\n")
    assert noted(net, "100 have no other route")


@pytest.mark.parametrize(
    "rows",
    [
        "1,1,2,3,900\n2,2,3,4,800\nTotal,3,5,7,1700\n",
        "Total,,,7,1700\n1,1,2,3,900\n2,2,3,4,800\n",
        "1,1,2,3,900\nSubtotal,1,2,3,900\n2,2,3,4,800\nGrand total,3,5,7,1700\n",
        "a,1,2,3,900\nb,2,3,4,800\nSum,3,5,7,1700\n",
        "1,1,2,3,900\nid,from,to,time,capacity\n2,2,3,4,800\n",
    ],
)
def test_totals_and_repeated_headers_are_no_links(read, rows):
    assert links_of(read(f"id,from,to,time,capacity\n{rows}")) == [(1, 2, 3, 900), (2, 3, 4, 800)]


def test_a_link_may_be_called_total(read):
    with_means = "from,to,time,cap,b,power,name\n1,2,3,9,1,4,A\n2,3,5,9,1,4,B\n3,5,4,9,1,4,Total\n"
    assert len(read(with_means).tails) == 2
    assert len(read("name,from,to,time,cap\nA,1,2,3,9\nB,2,3,4,9\nTotal,3,1,2,9\n").tails) == 3


def test_the_sums_that_pandas_appends():
    links = pd.DataFrame({"from": [1, 2, 3], "to": [2, 3, 1], "time": 2, "capacity": 900})
    links.loc["Total"] = links.sum()
    assert len(traffic.read(links, {"o": [1], "d": [2], "trips": [5]}).tails) == 3


def test_periods_are_chosen_and_never_summed_unasked(read):
    demand = "o,d,period,trips\n1,2,AM,10\n1,2,PM,20\n1,2,night,40\n"
    for wanted, trips in ("am", 10), (["AM", "PM"], 30), ("*", 70):
        assert read(ROAD, demand, where={"period": wanted}).trips.tolist() == [trips]
    with pytest.raises(FileError, match="expected 'noon'"):
        read(ROAD, demand, where={"period": "noon"})
    with pytest.raises(ValueError, match="'mode', which no table has"):
        read(ROAD, where={"mode": "car"})


def test_everything_that_plays_no_part_is_named(read):
    extra = [f"extra{j}" for j in range(40)]
    net = read(
        f"from,to,time,cap,{','.join(extra)}\n1,2,3,9{',1' * 40}\n",
        node_csv="node,height\n1,5\n2,6\n",
        lane_csv="?",
    )
    assert all(noted(net, f"'{name}'") for name in [*extra, "height", "lane.csv"])


def test_another_tools_table_under_a_known_name(read):
    assert noted(read(ROAD, settings_csv="[run],steps\n,5,6,7\n", movement_csv=""), "no part")
    with pytest.raises(FileError, match="--no-turns"):
        read(ROAD, turns_csv="count,site\n5,6,7\n")


def test_the_demand_multiplier(folder):
    links = "<NUMBER OF ZONES> 2\n<END OF METADATA>\n1 2 900 1 3 0.15 4 0 0 1 ;\n"
    trips = "<TOTAL OD FLOW> 100\n<DEMAND MULTIPLIER> 2.5\n<END OF METADATA>\nOrigin 1\n2 : 100;"
    assert traffic.read(folder(a_net_tntp=links, a_trips_tntp=trips)).trips.tolist() == [250]


def test_merged_cells(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    links, path = {"from": [1, 2, 3], "to": [2, 3, 1], "time": 1, "cap": 9}, tmp_path / "a.xlsx"
    long = pd.DataFrame({"origin": [1, 1, 2], "destination": [2, 3, 3], "trips": [5, 6, 7]})
    long.set_index(["origin", "destination"]).to_excel(path)
    assert traffic.read(links, path).trips.tolist() == [5, 6, 7]
    book = openpyxl.load_workbook(path)
    book.active.merge_cells("C2:C3")
    book.save(path)
    with pytest.raises(FileError, match="row 2: found trips in merged cells"):
        traffic.read(links, path)


@pytest.mark.parametrize("missing", [-1, 9999.9, np.nan])
def test_omx_attributes(tmp_path, missing):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.omx", "w") as file:
        file["data/car"] = np.array([[missing, 5, 6], [7, missing, missing]], "f4")
        file["data/car"].attrs["NA"] = [missing]
        file["lookup/rows"], file["lookup/columns"] = [3, 1], [2, 1, 4]
        file["data/bus"] = np.array([[0.0, 8], [0, 0]])
        file["lookup/across"] = [2, 4]
        file["lookup/rows"].attrs["DIM"], file["lookup/across"].attrs["DIM"] = 0, 1
    links = {"from": [1, 2, 3, 4], "to": [2, 3, 4, 1], "time": 1, "cap": 9}
    for name, expected in ("car", [(3, 1, 5), (3, 4, 6), (1, 2, 7)]), ("bus", [(3, 4, 8)]):
        net = traffic.read(links, f"{tmp_path}/a.omx#{name}")
        assert list(zip(net.origins, net.destinations, net.trips, strict=True)) == expected


def test_too_much_is_refused_before_it_fills_memory(tmp_path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    monkeypatch.setitem(errors.LIMITS, "bytes", 60_000_000)
    monkeypatch.setitem(errors.LIMITS, "pairs", 12_000_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(bytes(2**20)) * 100)
    with h5py.File(tmp_path / "a.omx", "w") as file:
        file.create_dataset("data/car", (5000, 5000), "f4", fillvalue=1, chunks=True)
        file["lookup/zone"] = np.arange(5000)
    for name, most in ("a.csv.gz", 30e6), ("a.omx", 100e6):
        tracemalloc.start()
        with pytest.raises(FileError, match="the limit is"):
            traffic.read({"from": [1], "to": [2], "time": 1, "cap": 9}, tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < most
        tracemalloc.stop()


LONG = f"{GMNS}\n1,1,2,1,1000,30,900,1\n"
SETTINGS = "demand_period_starting_hours,demand_period_ending_hours\n7,9\n"
DOUBTS = {
    "metres": ({"link_csv": LONG, "node_csv": PLACES}, "is in metres.* 2,000 minutes"),
    "a wrong label": (
        {
            "link_csv": LONG.replace("1000", "3284"),
            "node_csv": PLACES,
            "config_csv": "long_length,speed\nmile,mph\n",
        },
        "is in feet, but it was read in mile",
    ),
    "slow links": ({"link_csv": LONG}, "median link takes 2,000 minutes"),
    "seconds": ({"link_csv": ROAD.replace(",3,", ",90,")}, "median link takes 90 minutes"),
    "through zones": (
        {"link_csv": BYPASS, "node_csv": "node,zone\n1,1\n2,2\n3,3\n11,\n12,\n"},
        r"100 trips \(100%\) at free flow pass through",
    ),
    "zones as areas": (
        {"link_csv": BYPASS, "node_csv": "node,taz\n1,1\n2,2\n3,2\n11,1\n12,2\n"},
        "3 nodes besides",
    ),
    "zones without nodes": ({"link_csv": ROAD, "zone_csv": "zone_id,name\n1,a\n"}, "not their"),
    "two zone tables": (
        {"link_csv": ROAD + "2,1,3,9\n", "node_csv": PLACES, "zone_csv": "zone,node\n1,2\n2,1\n"},
        "gives 2 zones",
    ),
    "doubled roads": (
        {"link_csv": f"{GMNS}\n1,1,2,0,5,30,900,1\n2,2,1,1,6,30,900,1\n"},
        "1 two-way row, as in line 2",
    ),
    "wide lanes": ({"link_csv": f"{GMNS}\n1,1,2,1,5,30,5400,3\n"}, "typically 5,400"),
    "no direction": ({"link_csv": "a,b,time,cap_ab,cap_ba\n1,2,3,9,8\n"}, "values in 'cap_ba'"),
    "strange uses": (
        {"link_csv": "from,to,time,cap,allowed_uses\n1,2,3,9,\n1,2,3,9,pkw\n"},
        "closed 1 link",
    ),
    "footpaths": (
        {"link_csv": "from,to,time,cap,facility_type\n1,2,3,9,primary\n1,2,1,9,footway\n"},
        "lets cars use 1 link of the type 'footway'",
    ),
    "repeated links": ({"link_csv": "id,from,to,time,cap\n1,1,2,3,9\n1,1,2,3,9\n"}, "repeats"),
    "a long period": ({"link_csv": ROAD, "settings_csv": SETTINGS}, "2 hours"),
    "load factors": ({"link_csv": "from,to,time,cap,vdf_plf\n1,2,3,9,0.5\n"}, "by 0.5"),
    "labelled rows": (
        {"link_csv": ROAD, "demand_csv": "o,d,trips,Zeit\n1,2,5,früh am Tag\n1,2,6,spät\n"},
        "differ in column 'Zeit'",
    ),
}
FAULTS = {
    "no speed": {"link_csv": LONG.replace("1000,30", "1,")},
    "no capacity": {"link_csv": "from,to,time\n1,2,3\n"},
    "one unit": {"link_csv": "from,to,length_m,speed,cap\n1,2,900,50,9\n"},
    "an unknown unit": {"link_csv": "from,to,length (li),speed (kph),cap\n1,2,900,50,9\n"},
    "a speed's own unit": {"link_csv": "from,to,length,speed,cap\n1,2,1,25 mph,9\n"},
    "a shape only": {"link_csv": 'from,to,speed,cap,wkt\n1,2,30,9,"LINESTRING (9 0, 9.01 0)"\n'},
    "two columns": {"link_csv": "from,to,time,capacity,capacity\n1,2,3,900,800\n"},
    "modes": {"link_csv": ROAD, "demand_csv": "o,d,mode,trips\n1,2,car,5\n1,2,bus,6\n"},
    "links by period": {"link_csv": "from,to,period,time,cap\n1,2,AM,3,9\n1,2,PM,4,9\n"},
    "only other uses": {"link_csv": "from,to,time,cap,allowed_uses\n1,2,3,9,bike\n"},
    "an odd direction": {"link_csv": "from,to,time,cap,dir\n1,2,3,9,1\n2,1,3,9,2\n"},
}


def advice_in(message):
    """Each way to follow a message, as options of `read` and of the command."""
    ways, end = [], 0
    for found in re.finditer(r"(\w+)=(\{.*?\}|'.*?'|[^ ]+) \((--.*?)\)", message):
        joined = message[end : found.start()] in (" and ", " with ")
        options, flags = ways.pop() if joined else ({}, [])
        value, end = ast.literal_eval(found[2]), found.end()
        if "NAME" not in found[3]:
            ways.append((options | {found[1]: value}, flags + shlex.split(found[3])))
    return ways


def follow(path, message):
    ways = advice_in(message)
    assert ways, message
    for options, flags in ways:
        net = traffic.read(path, **options)  # any warning is an error here
        reading = inputs.reading_for(arguments.parse(["check", str(path), *flags]))
        assert inputs.assemble(path, None, reading).notes == net.notes


@pytest.mark.parametrize("case", DOUBTS)
def test_a_doubt_warns_of_its_size_and_its_advice_settles_it(folder, case):
    files, size = DOUBTS[case]
    path = folder(**{"demand_csv": TRIP} | files)
    with pytest.warns(FileWarning, match=size) as caught:
        net = traffic.read(path)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert net.notes[0] == f"warning: {caught[0].message}"
    follow(path, str(caught[0].message))


@pytest.mark.parametrize("case", FAULTS)
def test_the_advice_in_an_error_works(folder, case):
    path = folder(**{"demand_csv": TRIP} | FAULTS[case])
    with pytest.raises(FileError) as caught:
        traffic.read(path)
    follow(path, str(caught.value))


def test_anaheim_matches_its_reference_once_the_warning_is_heeded(networks):
    with pytest.warns(FileWarning, match="pass through other zones"):
        traffic.read(networks / "gmns/Anaheim")
    net = traffic.read(networks / "gmns/Anaheim", no_through="zones")
    assert abs(traffic.relative_gap(net, net.attributes["ref_volume"])) < 1e-4
    with warnings.catch_warnings(action="error"):
        assert not len(traffic.read(networks / "gmns/Sioux_Falls").no_through)


ONE_ROAD = "from,to,time,capacity\n1,2,5,900\n2,1,5,900\n"


def test_b_and_power_that_look_swapped(folder):
    links = "from,to,time,capacity,Power,B\n1,2,10,900,0.15,4\n"
    path = folder(links_csv=links, demand_csv="o,d,trips\n1,2,9\n")
    with pytest.warns(traffic.FileWarning, match="swapped"):
        traffic.read(path)
    assert traffic.read(path, columns={"b": "Power", "power": "B"}).cost.power == 4
    assert traffic.read(path, columns={"b": "B"}).cost.b == 4


def test_uses_have_their_car_equivalents(folder):
    path = folder(
        links_csv=ONE_ROAD,
        demand_csv="o,d,mode,trips\n1,2,sov,100\n1,2,truck,40\n",
        use_definition_csv="use,pce\nsov,1\ntruck,2.5\n",
    )
    for truck, expected in ({}, 2.5), ({"pce": 3}, 3):
        net = traffic.read(path, classes=[{"name": "sov"}, {"name": "truck"} | truck])
        assert [own.car_equivalents for own in net.classes] == [1, expected]
    with pytest.warns(traffic.FileWarning, match="'truck' a pce of 2.5"):
        traffic.read(path, where={"mode": "*"})
    traffic.read(path, where={"mode": "*"}, columns={"car_equivalents": None})


@pytest.mark.parametrize(
    "demand",
    [
        "origin,destination\n1,2\n2,1\n1,2\n",
        "trip_id,origin,destination,depart\n1,1,2,7.5\n2,2,1,8\n3,1,2,8\n",
        "init_node,term_node,demand\n1,2,2\n2,1,1\n",
    ],
)
def test_lists_of_trips(folder, demand):
    assert traffic.read(folder(links_csv=ONE_ROAD, demand_csv=demand)).trips.tolist() == [2, 1]


def test_rows_are_not_taken_for_trips_in_doubt(folder):
    with pytest.raises(traffic.FileError, match="If each row is one trip"):
        traffic.read(folder(links_csv=ONE_ROAD, demand_csv="o,d,am\n1,2,50\n1,2,9\n"))
    with pytest.warns(traffic.FileWarning, match="no pair twice"):
        traffic.read(folder(links_csv=ONE_ROAD, demand_csv="origin,destination\n1,2\n2,1\n"))
