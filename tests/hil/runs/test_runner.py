import json
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.benches import GAIN, NOISE, SYNC, bench_of, failures, rows, simulate, write_plan
from wbsn.errors import InputError
from wbsn.hil.runs import load_run, recompute, run_plan
from wbsn.hil.sim import SimulatedBench

EXAMPLES = Path(__file__).parents[3] / "examples"
WBSN = [sys.executable, "-m", "wbsn"]


def wait_for(path, process):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def test_a_run_prints_the_record_that_it_keeps(cli, tmp_path):
    status, out, _ = cli(
        *("run", write_plan(tmp_path, NOISE, GAIN), "--sim", "--json", "--fault", "gain:7=185"),
        *("--out", tmp_path / "runs", "--junit", tmp_path / "ci" / "junit.xml"),
        *("--serial", "../<b>", "--operator", "Op 1", "--trace", tmp_path / "trace.txt"),
    )
    (folder,) = (tmp_path / "runs").iterdir()
    record = json.loads(out)
    assert (status, record["verdict"], record["serial"]) == (1, "fail", "../<b>")
    assert record == json.loads((folder / "record.json").read_text())
    assert record["operator"] == "Op 1" and len(record["plan"]["sha256"]) == 64
    assert {"report.html", "plan.toml", "bench.toml", "captures"} < {
        p.name for p in folder.iterdir()
    }
    (failure,) = ElementTree.parse(tmp_path / "ci" / "junit.xml").iter("failure")
    assert "gain channel 7" in failure.get("message")
    assert "*IDN?" in (tmp_path / "trace.txt").read_text()


def test_a_wrong_serial_is_bad_input_and_leaves_no_record(cli, tmp_path):
    with SimulatedBench() as simulated:
        (tmp_path / "bench.toml").write_text(simulated.bench_toml)
        arguments = "--bench", tmp_path / "bench.toml", "--out", tmp_path / "runs"
        status, _, err = cli("run", "production", "--serial", "SIM-0000-TX", *arguments)
    assert status == 2 and "'SIM-0000-TX' is not that of the unit" in err
    assert not list((tmp_path / "runs").iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["production"], "either --bench FILE or --sim"),
        (["prodution", "--sim"], "did you mean 'production'"),
        (["production", "--bench", "x.toml", "--fault", "open:1"], "go with --sim"),
        (["production", "--sim", "--fault", "open:33"], "from 1 to 32"),
        (["production", "--sim", "--out", __file__], "cannot keep runs"),
        (["production", "--sim", "--firmware", __file__], "no flash command"),
    ],
)
def test_bad_usage_is_exit_2(cli, monkeypatch, tmp_path, arguments, message):
    monkeypatch.chdir(tmp_path)
    status, out, err = cli("run", *arguments)
    assert (status, out) == (2, "") and message in err


@pytest.mark.slow
@pytest.mark.parametrize("link", ["tcp", "serial"])
def test_a_simulator_in_another_process_gives_the_same_values(tmp_path, link):
    plan, bench = write_plan(tmp_path, NOISE, GAIN, SYNC), tmp_path / "bench.toml"
    options = ["--bench-out", bench, "--unit-link", link, "--fault", "noise:7=4.5"]
    with subprocess.Popen([*WBSN, "sim", *options], stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(bench, process)
            record = run_plan(plan, bench).record
        finally:
            process.terminate()
    assert record.simulated and failures(record) == {("noise_rms", "7")}
    in_process = simulate(plan, faults=["noise:7=4.5"], unit_link=link)
    assert record.measurements == in_process.record.measurements


HANG = """
import pathlib, time
from wbsn.hil.instruments import Sine
from wbsn.hil.steps import Step

class Hang(Step):
    def acquire(self, rig):
        rig.play(Sine(40, 0.002))
        pathlib.Path(__file__).with_name("playing").touch()
        time.sleep(200)

    def analyse(self, captures, earlier): ...
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_turns_outputs_off_and_keeps_the_partial_record(tmp_path, number):
    (tmp_path / "own.py").write_text(HANG)
    plan = write_plan(tmp_path, NOISE, {"step": "own.py:Hang"}, GAIN)
    with SimulatedBench() as simulated:
        (tmp_path / "bench.toml").write_text(simulated.bench_toml)
        with subprocess.Popen(
            [*WBSN, "run", plan, "--bench", "bench.toml", "--json"],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        ) as process:
            wait_for(tmp_path / "playing", process)
            assert simulated.signal is not None
            process.send_signal(number)
            process.communicate(timeout=100)
        assert simulated.signal is None and "unit" not in simulated.powered
    record = load_run(next((tmp_path / "runs").iterdir())).record
    assert (process.returncode, record.verdict) == (3, "error")
    assert [step.status for step in record.steps] == ["done", "error", "skipped"]
    assert len(rows(record, "noise_rms")) == 32


def test_an_interrupt_before_the_unit_is_known_leaves_no_record(tmp_path):
    def interrupt(progress):
        raise KeyboardInterrupt

    with SimulatedBench() as simulated, pytest.raises(KeyboardInterrupt):
        run_plan("production", bench_of(simulated), out=tmp_path, observer=interrupt)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_bench_lost_in_mid_run_keeps_what_was_measured_and_warns(tmp_path):
    simulated = SimulatedBench().__enter__()

    def unplug(progress):
        if progress.current == "gain eeg":
            simulated.__exit__(None, None, None)

    bench = bench_of(simulated, ["sync", "supply"])
    run = run_plan(write_plan(tmp_path, NOISE, GAIN), bench, out=tmp_path, observer=unplug)
    record = load_run(run.folder).record
    assert record.exit_status == 3 and len(rows(record, "noise_rms")) == 32
    assert "may still be on" in record.warnings[-1]
    assert recompute(run.folder).record.error == record.error


def test_a_bug_in_a_users_step_is_an_error_with_its_line(tmp_path):
    (tmp_path / "own.py").write_text(HANG.replace("time.sleep(200)", "1 / 0"))
    record = simulate(write_plan(tmp_path, {"step": "own.py:Hang"}, NOISE)).record
    assert record.exit_status == 3 and "ZeroDivisionError" in record.error
    assert "own.py, line 10" in record.error
    assert record.steps[1].status == "done"


def test_a_limit_that_applies_to_nothing_is_a_warning(tmp_path):
    limits = [{"name": "noise_rms", "high": 3}, {"name": "noise_rms", "channel": 33, "high": 1}]
    limits += [{"name": "crosstalk", "high": -60}, {"name": "imd3", "published": "none"}]
    of_channel, of_step = simulate(write_plan(tmp_path, NOISE, limits=limits)).record.warnings
    assert "limits[2]" in of_channel
    assert "limits on crosstalk, which no step measured" in of_step


class TestReport:
    @pytest.fixture(scope="class")
    @classmethod
    def kept(cls, tmp_path_factory):
        folder = tmp_path_factory.mktemp("kept")
        shutil.copy(EXAMPLES / "offset_step.py", folder)
        limits = [{"name": "noise_rms", "high": 3}, {"name": "offset", "low": -200, "high": 200}]
        steps = {"step": "wiring"}, NOISE, GAIN, SYNC, {"step": "offset_step.py:Offset"}
        run = simulate(write_plan(folder, *steps, limits=limits), faults=["loss=1"], out=folder)
        (folder / "offset_step.py").unlink()  # a report never runs a plan's code
        return run

    def test_the_report_is_rebuilt(self, cli, kept):
        page = kept.report_path.read_text()
        kept.report_path.unlink()
        assert cli("report", kept.report_path)[0] == 0
        assert kept.report_path.read_text() == page

    def test_the_raw_captures_give_the_same_results(self, kept):
        again = recompute(kept.folder)
        assert again.record.measurements == kept.record.measurements
        assert again.figures == kept.figures
        with pytest.raises(InputError, match="holds no captures"):
            recompute(again.folder)

    def test_a_folder_of_runs_gets_the_name_of_one(self, cli, kept):
        status, _, err = cli("report", kept.folder.parent)
        assert status == 2 and f"such as {kept.folder}" in err

    def test_other_limits_give_another_verdict_and_leave_the_run_alone(self, cli, kept, tmp_path):
        limits = [{"name": "noise_rms", "high": 1.0}, {"name": "offset", "high": -500}]
        status, out, _ = cli(
            "report", kept.folder, "--limits", write_plan(tmp_path, limits=limits), "--json"
        )
        failed = [
            row["name"] for row in json.loads(out)["measurements"] if row["verdict"] == "fail"
        ]
        assert status == 1 and failed == 32 * ["noise_rms"] + 32 * ["offset"]
        assert load_run(kept.folder).record == kept.record

    def test_other_limits_do_not_pass_for_a_run_of_that_plan(self, cli, kept):
        out = " ".join(cli("report", kept.folder, "--limits", "production")[1].split())
        assert "SIMULATED limits of production," in out
        lacking = re.search(r"lacks steps that production requires: (.*?)\.", out)[1].split(", ")
        assert {"polarity", "cmrr"} <= set(lacking) and not {"noise", "supply"} & set(lacking)

    def test_a_limit_that_the_other_plan_lacks_is_named(self, kept, tmp_path):
        plan = write_plan(tmp_path, limits=[{"name": "offset", "high": 500}])
        again = recompute(kept.folder, limits=plan)
        (sentence,) = again.record.not_tested
        assert sentence == f"The original run judged noise_rms, on which {plan} sets no limit."
        page = again.report_path.read_text("utf-8")
        assert "limits of plan" in page and 'href="#untested"' in page
        assert recompute(kept.folder, limits=kept.folder / "plan.toml").record.not_tested == ()

    def test_damaged_captures_are_never_analysed(self, cli, kept, tmp_path):
        copy = shutil.copytree(kept.folder, tmp_path / "copy")
        (capture,) = copy.glob("captures/*noise*.wbsn")
        capture.write_bytes(capture.read_bytes()[:-5000])
        status, _, err = cli("report", copy, "--recompute")
        assert status == 2 and capture.name in err

    @pytest.mark.parametrize("content", [None, "{}", "[1", '{"schema": 2}'])
    def test_what_is_not_a_run_is_bad_input(self, cli, tmp_path, content):
        if content:
            (tmp_path / "record.json").write_text(content)
        status, _, err = cli("report", tmp_path)
        assert status == 2 and "record.json" in err


def test_a_limit_that_can_never_apply_keeps_the_run_from_passing(tmp_path):
    limits = [{"name": "sync_jitter", "band": "eeg", "high": 5}, {"name": "sync_missed", "high": 0}]
    record = simulate(write_plan(tmp_path, SYNC, limits=limits)).record
    assert record.exit_status == 3 and "sync_jitter has no band" in record.error


def test_a_limit_for_the_other_band_alone_is_a_warning(tmp_path):
    limits = [{"name": "noise_rms", "band": "emg", "high": 3}]
    assert "limits[1]" in simulate(write_plan(tmp_path, NOISE, limits=limits)).record.warnings[0]


def test_an_optional_step_that_stops_half_way_cannot_pass(tmp_path):
    step = {"step": "distortion", "inputs_vpp": [0.008, 0.013], "seconds": 0.3, "required": False}
    record = simulate(write_plan(tmp_path, step), faults=["distortion:7=1.5"]).record
    assert record.exit_status == 3 and "would clip" in record.error
