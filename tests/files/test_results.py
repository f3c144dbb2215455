"""Tables, writers, flows from other tools, and saved results."""

import csv
import dataclasses
import json
import os
import threading
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxvi import traffic
from jaxvi.traffic import FileError
from jaxvi.traffic.files import writers

# Table 5 of the paper on the resolvent method.
PUBLISHED = [247.8426, 0, 267.5974, 0, 138.3152, 0, 19.7549, 87.026, 265.586, 229.9747, 194.3606]
STORED = Path(__file__).with_name("seven_nodes_v1.npz")
RISKY = ["+A1", "-7", "-A1", "0;=1", '1 "x", y', "=1+1", "@SUM(A1)"]


@pytest.fixture(scope="module")
def frames(example):
    return pd.read_csv(example / "links.csv"), pd.read_csv(example / "demand.csv")


@pytest.fixture(scope="module")
def risky(frames):
    links, demand = (frame.astype(object) for frame in frames)
    for frame, column in (
        (links, "from"),
        (links, "to"),
        (demand, "origin"),
        (demand, "destination"),
    ):
        frame[column] = [RISKY[node - 1] for node in frame[column]]
    return traffic.assign(traffic.read(links, demand))


def test_the_link_table_has_the_published_flows(solved, frames):
    table, links = traffic.link_table(solved), frames[0]
    assert list(table)[:6] == ["from", "to", "flow", "cost", "link_id", "volume_over_capacity"]
    assert list(table)[6:] == ["time", "delay", "capacity"]
    np.testing.assert_allclose(table.volume_over_capacity, table.flow / links.capacity)
    assert table[["link_id", "from", "to"]].equals(links[["link_id", "from", "to"]])
    np.testing.assert_allclose(table.flow, PUBLISHED, atol=2e-4)
    costs = links.free_flow_time * (1 + 0.15 * (table.flow / links.capacity) ** 4)
    np.testing.assert_allclose(table.cost, costs)


def test_pairs_and_paths_agree_with_the_links(solved, frames):
    pairs, paths = traffic.pair_table(solved), traffic.path_table(solved)
    pd.testing.assert_frame_equal(pairs.iloc[:, :3], frames[1])
    # The paper's disutility at these demands, m·log(q/d).
    disutility = np.array([25, 33, 20, 20]) * np.log([600, 500, 500, 400] / pairs.trips)
    np.testing.assert_allclose(pairs.cost, disutility, atol=1e-4)
    np.testing.assert_allclose(paths.groupby("origin").flow.sum(), pairs.trips)
    np.testing.assert_allclose(paths.cost, paths.origin.map(pairs.set_index("origin").cost))
    loads = paths.explode("links").groupby("links").flow.sum().reindex(range(1, 12), fill_value=0)
    np.testing.assert_allclose(loads, PUBLISHED, atol=2e-4)
    assert paths.set_index("links").nodes.to_dict()[(8, 9)] == (2, 6, 7)


def test_tables_of_several_classes(solved, tmp_path):
    net = solved.network
    classes = [traffic.UserClass(net.trips * share) for share in (0.25, 0.75)]
    result = traffic.assign(net, demand=classes)
    links = traffic.link_table(result)
    np.testing.assert_allclose(links.flow_0 + links.flow_1, PUBLISHED, atol=1e-3)
    for table, column in (traffic.pair_table, "trips"), (traffic.path_table, "flow"):
        totals = table(result).groupby("user_class")[column].sum()
        np.testing.assert_allclose(totals, net.trips.sum() * np.array([0.25, 0.75]))
    traffic.save(result, tmp_path / "a.npz")
    start = traffic.load(tmp_path / "a.npz", net)
    assert traffic.assign(net, demand=classes, start=start).steps == 0


def test_a_result_without_paths_says_so(solved, tmp_path):
    none = {key: [] for key in ("pair", "user_class", "flows", "links")} | {"offsets": [0]}
    result = dataclasses.replace(solved, paths=traffic.Paths.from_arrays(solved.network, none))
    for use in traffic.path_table, lambda result: traffic.save(result, tmp_path / "a"):
        with pytest.raises(ValueError, match="keeps no paths"):
            use(result)


def test_a_batch_is_not_a_table(solved):
    with pytest.raises(ValueError, match=r"batch of shape \(2,\)"):
        traffic.link_table(jax.tree.map(lambda a: np.stack([a, a]), solved))


@pytest.mark.parametrize("name", ["a.csv", "a.TSV", "a.tntp", "a.xlsx"])
def test_written_flows_read_back(solved, risky, tmp_path, name):
    if name.endswith("xlsx"):
        pytest.importorskip("openpyxl")
    for result in solved, risky:
        traffic.write(result, tmp_path / name)
        flows = traffic.read_flows(tmp_path / name, result.network)
        np.testing.assert_allclose(flows, result.flows, rtol=1e-15 * name.endswith("xlsx"))
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("table", ["links", "pairs", "paths"])
def test_text_never_becomes_a_formula(risky, tmp_path, table):
    traffic.write(risky, tmp_path / "a.csv", table)
    lines = (tmp_path / "a.csv").read_text().splitlines()
    cells = {c for mark in ",;" for row in csv.reader(lines, delimiter=mark) for c in row}
    assert "'+A1" in cells
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]
    openpyxl = pytest.importorskip("openpyxl")
    traffic.write(risky, tmp_path / "a.xlsx", table)
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "a.xlsx").active for cell in row]
    assert "=1+1" in [cell.value for cell in cells]
    assert {cell.data_type for cell in cells} == {"s", "n"}


def test_an_interrupted_write_leaves_the_old_file(solved, tmp_path, monkeypatch):
    def interrupted(columns, stream, separator):
        stream.write("from,to")
        stream.flush()
        raise KeyboardInterrupt

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(writers, "write_text", interrupted)
    with pytest.raises(KeyboardInterrupt):
        traffic.write(solved, tmp_path / "a.csv")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "old"}


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and pipes")
def test_links_modes_and_pipes_survive(solved, tmp_path):
    real, link, pipe = (tmp_path / name for name in ("real.csv", "link.csv", "pipe"))
    real.touch(0o600)
    link.symlink_to(real)
    traffic.write(solved, link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe)
    thread = threading.Thread(target=traffic.write, args=(solved, pipe), daemon=True)
    thread.start()
    assert pipe.read_text() == real.read_text()
    thread.join()
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    ("name", "table", "message"),
    [
        ("no/a.csv", "links", "no folder"),
        ("", "links", "is a folder"),
        ("a.parquet", "links", "expected .csv"),
        ("a.tntp", "paths", "expected .csv"),
        ("a.csv", "nodes", "table must be"),
    ],
)
def test_bad_destinations(solved, tmp_path, name, table, message):
    with pytest.raises(ValueError, match=message):
        traffic.write(solved, tmp_path / name, table)


@pytest.fixture(scope="module")
def parallel():
    links = {"link_id": [7, 8, 9], "from": [1, 1, 2], "to": [2, 2, 1], "time": 1, "capacity": 1}
    return traffic.read(links, {"o": [1], "d": [2], "trips": [30]})


@pytest.mark.parametrize(
    "text",
    [
        "From \tTo \tVolume \tCost \n2 \t1 \t0 \t1\n1 \t2 \t10.5 \t1\n1 \t2 \t19.5 \t1\n",
        "<NUMBER OF LINKS> 3\n~ From To : Volume Cost ;\n1 2 : 10.5 1;\n1 2 : 19.5 1;\n2 1 : 0 1;",
        "(1,2) 10.500000\n(1,2) 19.500000\n(2,1) -0.000000\n",
        "link_id;from_node_id;to_node_id;volume\n8;1;2;19,5\n9;2;1;0\n7;1;2;10,5\n",
        "link_id,PCE_tot\n9,0\n8,19.5\n7,10.5\n",
    ],
)
def test_flows_from_other_tools(parallel, folder, text):
    flows = traffic.read_flows(folder(a_txt=text) / "a.txt", parallel)
    assert flows.tolist() == [10.5, 19.5, 0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,2,5\n1,2,5\n", r"no flow for 1 link, such as link 9 \(2 → 1\)"),
        ("1,2,5\n1,3,5\n", "line 3: found the link '1 → 3', not in the network"),
        ("2,1,5\n2,1,5\n", "line 3: .* more often"),
        ("1,2,-5\n", "line 2: found '-5'"),
    ],
)
def test_flows_that_do_not_fit(parallel, folder, rows, message):
    with pytest.raises(FileError, match=message):
        traffic.read_flows(folder(a_csv="from,to,flow\n" + rows) / "a.csv", parallel)


def test_the_first_version_of_the_format_opens_for_ever(solved):
    result = traffic.assign(solved.network, start=traffic.load(STORED, solved.network))
    assert result.steps == 0
    np.testing.assert_allclose(result.flows, PUBLISHED, atol=2e-4)


def test_a_saved_result_is_plain_numpy(risky, tmp_path):
    traffic.save(risky, tmp_path / "a")
    with np.load(tmp_path / "a", allow_pickle=False) as saved, np.load(STORED) as stored:
        assert saved.files[: len(stored.files)] == stored.files
        assert all(saved[name].dtype != object for name in saved.files[1:])
        np.testing.assert_array_equal(saved["link_flows"], risky.flows)
    assert list(traffic.load(tmp_path / "a", risky.network)) == list(risky.paths)


def test_a_start_follows_its_ids_into_a_changed_network(frames):
    links, demand = frames
    net = traffic.read(links[links.link_id != 7][::-1], demand[demand.origin != 6][::-1])
    paths = {path.nodes for path in traffic.load(STORED, net)}
    assert {(3, 7), (2, 6, 7), (1, 5, 7)} <= paths
    assert not {(3, 5, 7), (6, 7)} & paths
    closed = traffic.load(STORED, traffic.read(links, demand, no_through=[1]))
    assert {path.nodes for path in closed if path.origin == 2} == {(2, 6, 7)}


def test_starts_that_cannot_be_used(solved, parallel, tmp_path):
    def changed(name, change):
        with zipfile.ZipFile(STORED) as old, zipfile.ZipFile(tmp_path / "a", "w") as new:
            for own in old.namelist():
                new.writestr(own, change(old.read(own)) if own == name else old.read(own))
        return tmp_path / "a"

    with pytest.raises(FileError, match="another network"):
        traffic.load(STORED, parallel)
    for name, change, message in [
        ("about.json", lambda b: json.dumps(json.loads(b) | {"version": 4}), "Update jaxvi"),
        ("links.npy", lambda b: b[:-4], "not whole"),
        ("links.npy", lambda b: b[:-4] + b"\xff" * 4, "out of range"),
        ("flows.npy", lambda b: b.replace(b"'<f8'", b"'|O' "), "not whole"),
    ]:
        with pytest.raises(FileError, match=message):
            traffic.load(changed(name, change), solved.network)
    for size in range(0, STORED.stat().st_size, 97):
        (tmp_path / "a").write_bytes(STORED.read_bytes()[:size])
        with pytest.raises(FileError, match="not whole"):
            traffic.load(tmp_path / "a", solved.network)
