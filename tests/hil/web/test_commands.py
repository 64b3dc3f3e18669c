import re
import signal
import subprocess
import sys

import httpx
import pytest

from wbsn.cli import output
from wbsn.cli.commands.production import _bench_factory
from wbsn.hil.runs import load_run, run_plan
from wbsn.host import wbsn_file

from ...host.mock_units import until
from .conftest import PATIENCE_S, SHORT_PLAN

posix = pytest.mark.skipif(sys.platform == "win32", reason="sends signals")


@pytest.fixture
def served(stack, tmp_path):
    def start(*arguments):
        command = [sys.executable, "-m", "wbsn", *arguments, "--http", "127.0.0.1:0"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process, said = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, **pipes)), ""
        stack.callback(process.kill)
        while not (found := re.search(r"Open (\S+)", said)):
            text = process.stdout.readline()
            assert text, said
            said += text
        client = httpx.Client(base_url=found[1], trust_env=False, timeout=PATIENCE_S)
        return process, said, stack.enter_context(client)

    return start


@pytest.mark.slow
@posix
def test_the_station_names_its_folder_and_a_shutdown_saves_the_run(
    served, cli, plan_file, tmp_path
):
    plan = plan_file(SHORT_PLAN + '[[steps]]\nstep = "noise"\nseconds = 100\n' * 50)
    process, said, http = served("station", "--sim", "--plan", plan, "--lot", "L1")
    runs = tmp_path.resolve() / "runs"
    assert f"saved in {runs}" in said and f"runs is {runs / 'index.sqlite'}" in said
    status, _, error = cli("station", "--sim", "--out", runs, "--http", "127.0.0.1:0")
    assert (status, "--station" in error) == (2, True)
    assert http.post("/scan", json={"serial": "\x02A1\r\n"}).is_success
    until(lambda: any(runs.glob("*/captures/01-*.json")), PATIENCE_S)
    process.send_signal(signal.SIGTERM)
    assert (process.communicate(timeout=PATIENCE_S)[0], process.returncode) == ("", 0)
    (path,) = runs.glob("*/record.json")
    record = load_run(path).record
    assert (record.serial, record.lot, record.verdict) == ("A1", "L1", "error")


@posix
def test_ctrl_c_ends_the_views_recording_whole(cli, tmp_path, monkeypatch):
    def say(text):
        print(text)
        if found := re.match(r"Open (\S+)", text):
            with httpx.Client(base_url=found[1], trust_env=False, timeout=PATIENCE_S) as http:
                until(lambda: http.post("/record", json={"on": True}).is_success, PATIENCE_S)
            until(lambda: next(tmp_path.iterdir()).stat().st_size > 20_000, PATIENCE_S)
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(output, "print_now", say)
    options = "--sim", "--units", "1", "--band", "emg", "--http", "127.0.0.1:0"
    status, said, _ = cli("view", *options, "--out", tmp_path)
    (path,) = tmp_path.resolve().iterdir()
    assert (status, said.splitlines()[-1]) == (0, f"The last recording is {path}: 0 samples lost.")
    (stream,) = wbsn_file.read_all(path)
    assert (stream.details["band"], stream.gaps, stream.length > 0) == ("emg", (), True)


def test_options_override_the_station_file_whose_paths_start_at_its_folder(
    cli, tmp_path, plan_file, monkeypatch
):
    served = []
    monkeypatch.setattr("wbsn.hil.web.station.app.serve_station", lambda s, *_: served.append(s))
    monkeypatch.delenv("WBSN_DB", raising=False)
    (file := plan_file().with_name("station.toml")).write_text(
        'name = "a"\nplan = "plan.toml"\nout = "kept"\ndb = "sqlite:///line.sqlite"\n'
        'bench = "none.toml"\nmax_failures = 5\nhttp = "127.0.0.1:0"'
    )
    for options in ([], ["--station", "b", "--max-failures", "0", "--work-order", "WO-1"]):
        assert cli("station", "--config", file, "--sim", *options)[0] == 0
    assert [(s.config.name, s.config.max_failures) for s in served] == [("a", 5), ("b", 0)]
    assert (served[0].config.plan.identity.name, served[0].runs.path) == (
        "short",
        tmp_path / "kept",
    )
    assert served[0].history.name == str(tmp_path / "line.sqlite")
    assert served[1].state_file.state.work_order == "WO-1"


def test_each_serial_is_its_own_simulated_board(stack, plan_file):
    plan = plan_file('[[steps]]\nstep = "gain"\nseconds = 0.3')
    here, there = (_bench_factory(stack, None, True, None, ["gain:3=150"], name) for name in "ab")
    gains = []
    for bench_for, serial in ((here, "A1"), (here, "A1"), (here, "B2"), (there, "A1")):
        with bench_for(serial) as bench:
            rows = run_plan(plan, bench, serial=serial).record.measurements
        gains.append([row.value for row in rows if row.name == "gain"])
    first, again, other, elsewhere = gains
    assert first not in (again, elsewhere)
    assert first == pytest.approx(elsewhere, abs=0.2)
    assert first == pytest.approx(again, abs=0.2)
    assert first != pytest.approx(other, abs=0.2)
    assert [first[2], other[2]] == pytest.approx([150, 150], rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("station", "--bench FILE or --sim"),
        ("station --bench none.toml", "none.toml"),
        ("station --sim --fault nosie:7=4", "did you mean noise"),
        ("station --sim --serial-pattern (", "not a valid regular expression"),
        ("station --sim --plan none", "none"),
        ("station --sim --token short", "16 to 200"),
        ("station --sim --db nonsense", "sql"),
        ("view", "--listen URL or --sim"),
        ("view --listen tcp://127.0.0.1:0 --units 2", "go with --sim"),
        ("view --sim --units 0", "1 to 64"),
        ("view --sim --band ecg", "eeg or emg"),
        ("view --sim --units 1 --impedance-limit nan", "a positive number"),
    ],
)
def test_bad_options_are_explained(cli, tmp_path, arguments, cause):
    status, _, error = cli(*arguments.split(), "--out", tmp_path, "--http", "127.0.0.1:0")
    assert (status, cause.lower() in error.lower()) == (2, True), error


@pytest.mark.parametrize("name", ["station", "view"])
def test_the_missing_extra_is_named(cli, monkeypatch, name):
    monkeypatch.setitem(sys.modules, "fastapi", None)
    status, _, error = cli(name, "--sim")
    assert (status, "wbsn[station]" in error) == (2, True)
