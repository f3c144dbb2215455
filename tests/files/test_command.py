import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxvi import traffic
from jaxvi.cli import main

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(example, tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds the example as `net`."""
    shutil.copytree(example, tmp_path / "net")
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main([*line.split(), "--no-cache"])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def python(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def test_assign_writes_what_was_asked(run, solved):
    status, out, err = run(
        "assign net --out f.csv --pairs od.tsv --paths p.csv --save s.npz --json s.json --progress"
    )
    assert status == 0 and "converged" in out and "gap" in err
    np.testing.assert_allclose(pd.read_csv("f.csv").flow, solved.flows, atol=1e-4)
    np.testing.assert_allclose(pd.read_csv("od.tsv", sep="\t").cost, solved.od_costs, atol=1e-5)
    assert "2 > 6 > 7" in pd.read_csv("p.csv").nodes.tolist()
    summary = json.loads(Path("s.json").read_text())
    assert summary["converged"] and summary["gap"] <= 1e-8 and summary["steps"] > 0
    assert (summary["links"], summary["trips"]) == (11, pytest.approx(957.5188))
    assert json.loads(run("assign net --start s.npz --save s.npz --json")[1])["steps"] == 0


def test_standard_output_holds_only_the_table(run):
    _, out, err = run("assign net/links.csv --out - net/demand.csv")
    assert pd.read_csv(io.StringIO(out)).shape == (11, 9) and "converged" in err
    assert run("assign net -q") == (0, "", "")


def test_no_convergence_is_status_1_with_its_flows(run):
    status, _, err = run("assign net --max-steps 0 --out f.csv -q")
    assert status == 1 and "not converged" in err and "--max-steps" in err
    assert run("check net --flows f.csv")[0] == 0
    assert run("check net --flows f.csv --gap 1e-4")[0] == 1


def test_check_agrees_with_assign_on_the_system_optimum(run, solved):
    found = json.loads(run("assign net --objective system --out f.tntp --json")[1])
    checked = json.loads(run("check net --objective system --flows f.tntp --json")[1])
    assert checked["gap"] == pytest.approx(found["gap"], abs=1e-12)
    assert checked["objective"] == pytest.approx(found["objective"])
    assert found["total_cost"] < solved.total_cost
    assert run("check net --flows f.tntp --gap 1e-4")[0] == 1


def test_check_sees_lost_trips(run, solved):
    traffic.link_table(solved).eval("AM = 0.9 * flow").to_csv("f.csv")
    status, _, err = run("check net --flows f.csv --flow-column flow=AM")
    assert status == 1 and "do not carry the trips" in err


def test_check_points_at_dead_ends(run):
    with open("net/links.csv", "a") as file:
        file.write("12,4,77,1,1,1,1\n")
    status, out, err = run("check net")
    assert status == 0 and "12 links" in out and "1 node outside the zones: '77'" in err


def test_priority_options_reach_the_cost(run, folder):
    path = folder(
        links_csv="from,to,time,cap,type\n1,2,2,500,0\n",
        demand_csv="o,d,trips\n1,2,600\n",
        flows_csv="from,to,flow\n1,2,600\n",
    )
    line = f"check {path} --flows {path}/flows.csv --cost priority --hours 2 --minor-capacity 300"
    total = json.loads(run(f"{line} --json")[1])["total_cost"]
    assert total == pytest.approx(600 * (2 + 5 * np.log(2)))


def test_warnings_stand_out_even_when_quiet(run):
    Path("net/zone.csv").write_text("zone_id,name\n1,a\n")
    status, out, err = run("check net -q --json")
    assert status == 0 and err.startswith("WARNING: zone.csv") and err.count("\n") == 1
    assert json.loads(out)["warnings"] == [err.removeprefix("WARNING: ").strip()]
    assert "warnings    1" in run("check net")[1]
    assert run("check net --strict")[0] == 2
    assert run("check net --strict --no-zones")[0] == 0


STUDY = {
    "links_csv": "from,to,time,capacity,b,power\n1,3,2,200,1,1\n3,2,2,200,1,1\n1,2,6,300,1,1\n",
    "demand_csv": "o,d,trips\n1,2,200\n",
    "turns_csv": "from,via,to,penalty\n1,3,2,1\n",
    "preload_csv": "from,to,preload\n1,2,50\n",
}


def test_turns_preloads_and_the_outputs_of_a_study(run, folder):
    """With x trips by way of node 3, 5 + 2x/100 = 6 + (50 + 200 − x)/50, so that x = 150."""
    path = folder(**STUDY)
    outputs = "--out f.csv --turn-flows t.csv --skims s.csv --pairs p.csv --select-link 1:3"
    status, out, err = run(f"assign {path} {outputs} --json")
    assert status == 0 and "not unique" in err
    links = pd.read_csv("f.csv")
    np.testing.assert_allclose(links.selected_flow, [150, 150, 0])
    np.testing.assert_allclose(links.volume_over_capacity, [0.75, 0.75, 1 / 3])
    np.testing.assert_allclose(
        [*pd.read_csv("t.csv").flow, *pd.read_csv("p.csv").selected_trips], 150
    )
    np.testing.assert_allclose(pd.read_csv("s.csv").cost, [0, 8, np.inf, 0])
    assert "--turn-flows" in run(f"check {path} --flows f.csv")[2]
    status, checked, _ = run(f"check {path} --flows f.csv --turn-flows t.csv --gap 1e-7 --json")
    assert status == 0
    for name in "objective", "total_cost":
        assert json.loads(checked)[name] == pytest.approx(json.loads(out)[name])


@pytest.mark.slow
def test_classes_and_logit_choice(run, folder):
    path = folder(**STUDY | {"links_csv": STUDY["links_csv"].replace(",1,1\n", ",0,1\n")})
    classes = "--class car,share=0.9 --class truck,share=0.1,car-equivalents=2"
    line = f"assign {path} {classes} --logit 0.5,2 --out f.csv --json"
    status, out, _ = run(f"{line} --save s.npz")
    assert status == 0 and json.loads(out)["classes"] == {"car": 180, "truck": 20}
    direct = pd.read_csv("f.csv").iloc[2]  # which costs 1 more
    np.testing.assert_allclose(direct.flow_car, 180 / (1 + np.exp(0.5)))
    np.testing.assert_allclose(direct.flow_truck, 20 / (1 + np.exp(2)))
    assert traffic.load("s.npz").choice.theta.tolist() == [0.5, 2]
    assert run(f"{line} --start s.npz")[0] == 0


def test_unroutable_trips_stop_it_or_are_reported(run):
    with open("net/demand.csv", "a") as file:
        file.write("7,1,25\n")
    status, _, err = run("assign net")
    assert status == 2 and "line 6" in err and "7 → 1: 25 trips" in err
    status, out, err = run("check net --drop-unroutable -q --json")
    assert status == 0 and json.loads(out)["dropped"] == [[7, 1, 25]] and "dropped 25" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("assign nets", "no such file"),
        ("assign net/demand.csv net/links.csv", "demand.csv, line 1"),
        ("assign net --gaps 1", "unrecognized"),
        ("assign net --solver frank-wolfe --save a.npz", "keeps no paths"),
        ("assign net --gap small", "expected a number"),
        ("assign net --solver magic", "expected one of default"),
        ("assign net --out net/links.csv", "would replace the input"),
        ("assign net --json net/nodes.csv", "would replace the input"),
        ("assign net --out no/f.csv", "no folder"),
        ("assign net --out a.csv --pairs ./a.csv", "both write"),
        ("assign net --start net/links.csv", "expected a result"),
        ("assign net --column capacity", "ROLE=NAME"),
        ("assign net --hours 1", "--cost priority"),
        ("assign net --select-link 3", "adds a column"),
        ("assign net --select-link 7:1 --out a.csv", "as in 1 or 1:5"),
        ("assign net --turn-flows a.csv", "--turns"),
        ("assign net --logit 1 --paths a.csv", "more paths"),
        ("assign net --skims a.gpkg", "expected .csv, .tsv, .xlsx or .omx"),
        ("assign net --class car --classes a.csv", "either"),
        ("assign net --class car,speed=2", "no setting 'speed'"),
        ("check net --gap 1e-4", "--flows"),
        ("check net --flows net/links.csv", "--flow-column flow="),
    ],
)
def test_bad_input_is_status_2(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "") and message in err


@pytest.mark.parametrize("command", [[], ["assign"], ["check"]])
def test_help_has_examples_and_imports_nothing_heavy(command):
    out, err = python("-X", "importtime", "-m", "jaxvi", *command, "--help").communicate()
    assert "examples:\n  jaxvi " in out
    assert not re.search(r"\| +(jax|numpy|pandas)$", err, re.M)


def test_the_command_sets_itself_up_and_compiles_once(example, tmp_path):
    def command():
        process = python(
            *("-X", "importtime", "-m", "jaxvi", "assign", example, "--gap", "1e-12"),
            *("--out", tmp_path / "f.csv"),
            XDG_CACHE_HOME=str(tmp_path),
            JAX_COMPILATION_CACHE_DIR="",
            JAX_LOG_COMPILES="1",
        )
        _, err = process.communicate()
        assert process.returncode == 0  # a gap that needs float64
        assert not re.search(
            r"\| +(pandas|matplotlib|optax|scipy.sparse|jaxvi.solvers)$", err, re.M
        )
        return "Finished tracing" in err, (tmp_path / "f.csv").read_text()

    (traced, flows), (traced_again, same) = command(), command()
    assert traced and not traced_again and flows == same


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_while_writing_leaves_the_old_file(example, tmp_path):
    script = (
        "import os, signal, time; from jaxvi.cli import main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "os.fsync = lambda _: (print('writing', flush=True), time.sleep(60))\n"
        "main()"
    )
    (tmp_path / "a.json").write_text("old")
    process = python("-c", script, "check", example, "--no-cache", "--json", tmp_path / "a.json")
    assert process.stdout.readline() == "writing\n"
    process.send_signal(signal.SIGINT)
    _, err = process.communicate()
    assert process.returncode == 130 and "Traceback" not in err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.json": "old"}


def test_validate(run):
    line = (
        "validate net --counts net/counts.csv --out g.csv --screenlines s.csv --plot f.png --json"
    )
    status, out, err = run(line)
    summary, table = json.loads(out), pd.read_csv("g.csv")
    assert status == 0 and "GEH under 5" in err and Path("f.png").read_bytes()[1:4] == b"PNG"
    assert table.flow[0] == pytest.approx(247.8426, abs=1e-3) and summary["counts"] == len(table)
    assert summary["screenlines"][0]["flow"] == pytest.approx(957.5188)
    Path("c.csv").write_text("link_id,AM\n1,5\n99,5\n")
    assert "--count-column count=NAME" in run("validate net --counts c.csv")[2]
    status, _, err = run("validate net --counts c.csv --count-column count=AM")
    assert status == 2 and "link 99" in err and "--drop-unmatched" in err
    assert "replace the input" in run("validate net --counts net/counts.csv -o net/counts.csv")[2]


@pytest.mark.slow
def test_estimate(run):
    status, out, _ = run("estimate net --counts net/counts.csv -o fit.csv --save fit.npz --json")
    summary = json.loads(out)
    assert status == 0 and summary["after"]["rmse"] < summary["before"]["rmse"] / 2
    for base in "net fit.csv", "fit.npz":
        again = json.loads(run(f"validate {base} --counts net/counts.csv --json")[1])
        assert again["rmse"] == pytest.approx(summary["after"]["rmse"], rel=1e-4)


def test_compare(run, solved):
    edits = "--close 1:7 --change 3,capacity=400 --add 12,from=2,to=7,like=4"
    assert run("assign net --save a.npz")[0] == run(f"assign net {edits} --save b.npz")[0] == 0
    net = solved.network.with_link_closed(11).with_link_changed(3, capacity=400)
    expected = traffic.assign(net.with_link_added(12, 2, 7, like=4)).flows
    for line in "a.npz b.npz", f"net {edits}", f"a.npz {edits}", f"net net {edits}":
        status, out, _ = run(f"compare {line} --out c.csv --totals t.csv --json")
        table = pd.read_csv("c.csv")
        np.testing.assert_allclose(
            table.flow_change, expected - np.append(solved.flows, 0), atol=1e-2
        )
        assert status == 0 and table.status.tolist()[-2:] == ["closed", "added"]
        assert json.loads(out)["totals"]["vehicle_time"]["before"] == pytest.approx(
            solved.total_cost
        )
    assert "name the scenario" in run("compare net")[2]


def test_check_takes_the_flows_of_classes(run):
    classes = "--class car,share=0.8 --class truck,share=0.2,pce=2,banned=3"
    made = json.loads(run(f"assign net {classes} --gap 1e-11 --out f.csv --json")[1])
    status, out, _ = run(f"check net {classes} --flows f.csv --gap 1e-10 --json")
    for name in "objective", "total_cost", "vehicle_time":
        assert json.loads(out)[name] == pytest.approx(made[name])
    table = pd.read_csv("f.csv")
    assert status == 0 and made["vehicle_time"] == pytest.approx(
        (table.flow_car + table.flow_truck) @ table.time
    )
    table.assign(flow_car=table.flow_truck, flow_truck=table.flow_car).to_csv("f.csv")
    assert run(f"check net {classes} --flows f.csv")[0] == 1
    table[["from", "to", "flow"]].to_csv("f.csv")
    assert "'flow_car'" in run(f"check net {classes} --flows f.csv")[2]


def test_standard_output_is_utf8_and_its_header_is_text(run, monkeypatch):
    links = Path("net/links.csv")
    links.write_text(links.read_text().replace("\n1,", "\nŁódź,"), "utf-8")
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    Path("k.csv").write_text('name,share\ncar,0.5\n"van;=1",0.5\n')
    run("assign net --classes k.csv --out -")
    header, row, *_ = stream.buffer.getvalue().decode().splitlines()
    assert ",Łódź," in row and "flow_van;'=1" in header


def test_the_cache_skips_what_is_no_folder_and_heals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    homes = {
        "JAX_COMPILATION_CACHE_DIR": "gs://a/b",
        "XDG_CACHE_HOME": "c",
        "LOCALAPPDATA": tmp_path / "d",
    }
    for name, value in homes.items():
        monkeypatch.setenv(name, str(value))
    script = (
        "import jax, warnings; from jaxvi.cli import cache\n"
        "with cache.compiled_code(True), warnings.catch_warnings(record=True) as seen:\n"
        "    jax.jit(lambda: 1)()\n"
        "print([cache.heals(str(own.message)) for own in seen])"
    )

    def command():
        env = os.environ | {"PYTHONPATH": str(ROOT)}
        return subprocess.run([sys.executable, "-c", script], env=env, capture_output=True).stdout

    assert command().strip() == b"[]" and [own.name for own in tmp_path.iterdir()] == ["d"]
    (entry,) = tmp_path.glob("d/jaxvi/*-cache")
    os.truncate(entry, 40)
    assert command().strip() == b"[True]" and not entry.exists()


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
@pytest.mark.parametrize("rows", [1, 5000])
def test_a_full_disk_is_one_error(tmp_path, rows):
    script = (
        "import resource, sys, numpy, openpyxl; from jaxvi.traffic.files import atomic, writers\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
        "try:\n"
        "    with atomic.replacing(sys.argv[1]) as stream:\n"
        f"        writers._write_sheet({{'a': numpy.ones({rows})}}, 'a', stream, 'a')\n"
        "except ValueError as error: print(error)"
    )
    out, err = python("-c", script, tmp_path / "a.xlsx").communicate()
    assert "cannot be written" in out and not err and not list(tmp_path.iterdir())
