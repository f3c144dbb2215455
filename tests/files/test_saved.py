"""A saved result comes back whole, from every version of the format."""

import dataclasses
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxvi import traffic
from jaxvi.traffic import FileError

HERE = Path(__file__).parent
TABLES = traffic.link_table, traffic.pair_table, traffic.path_table, traffic.turn_table


def assert_same(one, other, name="result"):
    """Every attribute at every depth, so that a new field cannot be forgotten."""
    if isinstance(one, traffic.Paths):
        assert_same(one.to_arrays(), other.to_arrays(), name)
    elif isinstance(one, dict):
        assert list(one) == list(other), name
        for key in one.keys() - {"_cache", "_topology"}:
            assert_same(one[key], other[key], f"{name}.{key}")
    elif isinstance(one, list | tuple):
        for i, pair in enumerate(zip(one, other, strict=True)):
            assert_same(*pair, f"{name}[{i}]")
    elif dataclasses.is_dataclass(one) or isinstance(one, traffic.Network):
        assert type(one) is type(other), name
        assert_same(*(dict(sorted(vars(own).items())) for own in (one, other)), name)
    else:
        assert np.asarray(one).dtype == np.asarray(other).dtype, name
        np.testing.assert_equal(np.asarray(one).tolist(), np.asarray(other).tolist(), name)


def test_nothing_is_lost(study, tmp_path):
    traffic.save(study, tmp_path / "a.npz")
    again = traffic.load(tmp_path / "a.npz")
    assert_same(study, again)
    for table in TABLES:
        pd.testing.assert_frame_equal(table(again), table(study))
    assert_same(traffic.select_link(study, [2]), traffic.select_link(again, [2]))
    assert traffic.assign(again.network, start=again).steps == 0


def test_the_second_version_opens_for_ever(study):
    stored = traffic.load(HERE / "three_nodes_v2.npz")
    np.testing.assert_allclose(stored.flows, [95, 95, 125])
    np.testing.assert_allclose(traffic.skims(stored)[:, 0, 1], 8.9)
    assert stored.converged and stored.class_names == ("car", "truck")
    assert stored.network.crs == "EPSG:4326" and stored.network.turns.penalties.tolist() == [1]
    table = traffic.link_table(stored)
    np.testing.assert_allclose(
        table[["flow_truck", "cost_car", "delay"]].T,
        [[0, 0, 10], [4.95, 2.95, 8.9], [0.95, 0.95, 2.9]],
    )
    assert not stored.network.closed.any() and stored.network.units == {}
    start = traffic.load(HERE / "three_nodes_v2.npz", study.network)
    np.testing.assert_allclose(sorted(path.flow for path in start), [10, 95, 105])


def test_the_third_version_opens_for_ever():
    stored = traffic.load(HERE / "three_nodes_v3.npz")
    assert stored.network.closed.tolist() == [True, False, False]
    np.testing.assert_allclose(stored.class_flows, [[0, 0, 75], [0, 0, 25]])
    np.testing.assert_allclose(traffic.link_table(stored).speed, [np.nan, 30, 37.5])
    assert traffic.relative_gap(stored.network, stored.class_flows) == pytest.approx(0)


def test_the_first_version_migrates(solved, tmp_path):
    old, net = HERE / "seven_nodes_v1.npz", solved.network
    with pytest.raises(FileError, match=r"version 1.*load\(path, network\)"):
        traffic.load(old)
    traffic.save(traffic.assign(net, start=traffic.load(old, net)), tmp_path / "new.npz")
    with np.load(old) as before, np.load(tmp_path / "new.npz") as after:
        for name in before.files[1:]:
            np.testing.assert_allclose(after[name], before[name], rtol=1e-9)
    assert traffic.load(tmp_path / "new.npz").converged


def test_odd_ids_and_a_function_of_ones_own(solved, tmp_path):
    net, ids = solved.network, {n: ("x", n) if n % 2 else f"n{n}" for n in range(1, 8)}
    ends = ([ids[n] for n in own.tolist()] for own in (net.tails, net.heads))
    pairs = ([ids[n] for n in own.tolist()] for own in (net.origins, net.destinations))
    labels = {"label": np.array([None, np.nan, 2.5, *"abcdefgh"], object)}
    odd = traffic.Network(*ends, lambda v: net.cost(v), *pairs, net.trips, attributes=labels)
    arrays = solved.paths.to_arrays()
    result = dataclasses.replace(solved, network=odd, paths=traffic.Paths.from_arrays(odd, arrays))
    traffic.save(result, tmp_path / "a.npz")
    again = traffic.load(tmp_path / "a.npz")
    assert list(again.paths) == list(result.paths)
    assert_same(again.network.attributes, odd.attributes)
    with pytest.raises(ValueError, match="Python code"):
        traffic.assign(again.network)


def test_a_file_can_ask_for_no_other_type(tmp_path):
    with zipfile.ZipFile(HERE / "three_nodes_v2.npz") as old:
        members = {name: old.read(name) for name in old.namelist()}
    about = json.loads(members["about.json"])
    about["network"]["cost"]["type"] = "Popen"
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as new:
        for name, data in (members | {"about.json": json.dumps(about)}).items():
            new.writestr(name, data)
    with pytest.raises(FileError, match="not whole"):
        traffic.load(tmp_path / "a.npz")
