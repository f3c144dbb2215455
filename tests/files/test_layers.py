"""GIS layers: their ids, encodings, parts and coordinate systems."""

import json

import numpy as np
import pyogrio.raw
import pytest
import shapely

from jaxvi import traffic
from jaxvi.traffic import FileWarning

TRIPS = {"origin": [1], "destination": [2], "trips": [10]}
ROAD = {"from": [1], "to": [2], "speed_kph": [60], "capacity": [900]}


def layer(path, shapes, crs, fields, **options):
    shapes = shapely.from_wkt(shapes)
    columns = [
        np.array(own, object if isinstance(own[0], str) else None) for own in fields.values()
    ]
    kind = shapes[0].geom_type
    pyogrio.raw.write(
        str(path),
        shapely.to_wkb(shapes),
        columns,
        list(fields),
        geometry_type=kind,
        crs=crs,
        **options,
    )
    return path


def geojson(path, ids, line=((8, 47), (8.01, 47))):
    values = {"from": 1, "to": 2, "time": 1, "capacity": 9}
    shape = {"type": "LineString", "coordinates": line}
    features = [{"type": "Feature", "id": i, "properties": values, "geometry": shape} for i in ids]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.mark.parametrize("ids", [[3, 1, 2], [0, 1, 2], ["b", "a"], [5, "x"]])
def test_a_features_id_is_its_links(tmp_path, ids):
    net = traffic.read(geojson(tmp_path / "a.geojson", ids), TRIPS)
    assert list(map(str, net.link_ids)) == list(map(str, ids))


def test_a_geopackages_keys_outlast_deleted_features(tmp_path):
    fields = {"fid": [2, 5]} | {name: own * 2 for name, own in ROAD.items()}
    path = layer(tmp_path / "a.gpkg", ["LINESTRING (8 47, 8 47.01)"] * 2, "EPSG:4326", fields)
    assert traffic.read(path, TRIPS).link_ids.tolist() == [2, 5]


@pytest.mark.parametrize(
    ("shape", "crs", "metres"),
    [
        ("MULTILINESTRING ((7 50, 7 50.01), (7 50.04, 7 50.05))", "EPSG:4326", 2224),
        ("LINESTRING (500000 5300000, 500300 5300400)", "EPSG:32632", 500),
        ("LINESTRING (0 0, 30 40)", "+proj=tmerc +lat_0=48 +lon_0=11 +ellps=WGS84 +units=m", 50),
        ("LINESTRING (6500000 1900000, 6501000 1900000)", "EPSG:2229", 304.8),
        ("LINESTRING (0 8399738, 1000 8399738)", "EPSG:3857", 500),  # at 60° north
        ("LINESTRING (0 0, 0 100)", 'LOCAL_CS["site",UNIT["foot",0.3048]]', 30.48),
    ],
)
def test_lengths_are_measured_in_the_layers_system(tmp_path, shape, crs, metres):
    net = traffic.read(layer(tmp_path / "a.gpkg", [shape], crs, ROAD), TRIPS)
    assert net.attributes["length"][0] == pytest.approx(metres, rel=2e-3)


def test_the_gap_in_a_line_is_not_written(tmp_path):
    shape = "MULTILINESTRING ((7 50, 7 50.01), (7 50.04, 7 50.05))"
    net = traffic.read(ROAD | {"geometry": [f"SRID=4326;{shape}"]}, TRIPS)
    traffic.write(
        read := traffic.read_counts({"link": [1], "count": [1]}, net), tmp_path / "a.gpkg"
    )
    assert read.network.crs == "EPSG:4326"
    assert shapely.from_wkb(pyogrio.raw.read(tmp_path / "a.gpkg")[2])[0].wkt == shape


@pytest.mark.parametrize("ending", ["gpkg", "geojson", "fgb", "shp"])
def test_a_layer_keeps_its_own_encoding(tmp_path, ending):
    fields = ROAD | {"link_id": ["Brücke"]}
    path = layer(tmp_path / f"a.{ending}", ["LINESTRING (8 47, 8.02 47)"], "EPSG:4326", fields)
    assert traffic.read(path, TRIPS, encoding="cp1251").link_ids.tolist() == ["Brücke"]


def test_layers_in_two_systems_are_brought_together(tmp_path):
    line = ["LINESTRING (500000 5316300, 501492 5316300)"]
    links = layer(tmp_path / "a.gpkg", line, "EPSG:32632", ROAD)
    nodes = layer(
        tmp_path / "b.gpkg", ["POINT (9 48)", "POINT (9.02 48)"], "EPSG:4326", {"node": [1, 2]}
    )
    net = traffic.read(links, TRIPS, nodes=nodes)
    assert net.crs == "EPSG:4326" and net.attributes["length"][0] == 1492
    line = shapely.get_coordinates(shapely.from_wkt(net.attributes["geometry"][0]))
    np.testing.assert_allclose(line, net.coordinates, atol=1e-4)
    with pytest.warns(FileWarning, match="far from the links' shapes"):
        net = traffic.read(links, TRIPS, nodes={"node": [1, 2], "x": [9, 9.02], "y": [48, 48]})
    assert net.crs == "EPSG:32632" and net.coordinates[0, 0] == 500_000


def test_a_system_that_the_numbers_belie_is_left_out(tmp_path):
    path = geojson(tmp_path / "a.geojson", [1], [(5e5, 53e5), (5.02e5, 53e5)])
    with pytest.warns(FileWarning, match="no longitudes"):
        assert traffic.read(path, TRIPS).crs is None
    assert traffic.read(path, TRIPS, crs=32632).crs == "EPSG:32632"
    with pytest.warns(FileWarning, match="look like degrees"):
        assert traffic.read(geojson(path, [1]), TRIPS, crs="EPSG:32632").crs is None


def test_tntp_takes_the_system_of_its_nodes(folder):
    path = folder(a_net_tntp="<NUMBER OF LINKS> 1\n1 2 900 1 2 0.15 4 30 0 1 ;\n")
    points = ["POINT (420000 3740000)", "POINT (421000 3740000)"]
    nodes = layer(path / "b.gpkg", points, "EPSG:32611", {"node": [1, 2]})
    assert traffic.read(path / "a_net.tntp", TRIPS, nodes=nodes).crs == "EPSG:32611"
