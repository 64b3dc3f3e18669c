"""What the users of other test stations ran into. Each names the project and its issue."""

import contextlib
import errno
import hashlib
import json
import os
import socket
import threading
from xml.etree import ElementTree

import pytest

from wbsn.errors import InputError
from wbsn.hil import reports
from wbsn.hil.config.bench import Bench
from wbsn.hil.sim.transport.ports import reserve_port

from ....host.mock_units import MockSensor, until
from ..conftest import SHORT_PLAN

NOISY = "noise:7=9"
OWN_STEP = """
from wbsn.hil.rig.captures import Capture
from wbsn.hil.results.record import Measurement
from wbsn.hil.steps import Step

class Own(Step):
    measures = ("cmrr",)
    value: str

    def acquire(self, rig):
        yield Capture()

    def analyse(self, captures, earlier):
        yield Measurement(name="cmrr", channel="1", value=float(self.value), unit="dB")
"""
OWN_PLAN = '[[steps]]\nstep = "own.py:Own"\nvalue = "{}"\n[[limits]]\nname = "cmrr"\nlow = 75\n'


@pytest.fixture
def own_plan(tmp_path, plan_file):
    (tmp_path / "own.py").write_text(OWN_STEP)
    return lambda value: plan_file(OWN_PLAN.format(value))


@pytest.fixture
def bare_bench(stack):
    """A link that nothing connects to yet, and a bench of that link alone."""
    url = f"tcp://127.0.0.1:{reserve_port(stack, for_host=True)}"

    def with_timeout(timeout_s):
        bench = Bench.parse(f'[unit]\nlink = "{url}"\ntimeout_s = {timeout_s}')
        return lambda serial: contextlib.nullcontext(bench)

    return url, with_timeout


def by_hand(line, **setup):
    """A run that has come to its first instruction, with the generator about to be needed."""
    made = line(whole_bench=True, **setup)
    made.options = {"fixture": "manual"}
    made.station.scan("A1")
    return made


@pytest.mark.parametrize("name", ["plan.toml", "figures.json", "record.json"])
def test_a_record_that_cannot_be_saved_shows_no_pass(line, monkeypatch, name):
    """OpenHTF 947."""
    made, replace = line(), os.replace

    def full(source, target):
        if str(target).endswith(name):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", full)
    screen = made.test("A1")
    verdict = screen.record.verdict if screen.kind == "done" else None
    assert verdict in (None, "error")
    assert "No space left" in (screen.record.error if verdict else screen.reason)
    monkeypatch.undo()
    assert made.test("A1").record.verdict == "pass"


@pytest.mark.parametrize("value", ["nan", "inf"])
def test_a_value_that_is_not_finite_fails_in_strict_json(line, own_plan, value):
    """OpenHTF 189."""
    made = line(own_plan(value))
    assert made.test("A1").record.verdict == "fail"
    saved = json.loads(made.records[0].read_text(), parse_constant=pytest.fail)
    assert saved["measurements"][0]["value"] is None


def test_one_failed_channel_fails_the_board_and_junit_has_its_figures(line):
    """OpenHTF 176 and 853."""
    made = line()
    record = made.test("A1", NOISY).record
    (failed,) = [row for row in record.measurements if row.verdict not in ("pass", None)]
    assert (record.verdict, failed.channel) == ("fail", "7")
    assert json.loads(made.records[0].read_text())["verdict"] == "fail"
    (case,) = ElementTree.fromstring(reports.render_junit(record)).iterfind(".//failure/..")
    figures = {each.get("name"): each.get("value") for each in case.iter("property")}
    assert (float(figures["high"]), figures["unit"]) == (3.5, "uV")
    assert float(figures["value"]) == pytest.approx(9, rel=0.1)


def test_each_variant_has_its_own_limits_and_the_record_names_them(line, plan_file):
    """OpenHTF 149."""
    for high, verdict in (("3.5", "fail"), ("20", "pass")):
        text = SHORT_PLAN.replace("3.5", high)
        record = line(plan_file(text)).test("A1", NOISY).record
        assert record.verdict == verdict
        assert record.plan.sha256 == hashlib.sha256(text.encode()).hexdigest()


def test_stations_share_a_folder_but_never_a_bench(line):
    """OpenHTF 61."""
    first = by_hand(line)
    until(lambda: first.station.screen.prompt)
    shared = Bench.parse(first.sim.bench_toml)
    rival = line(name="two", bench_for=lambda serial: contextlib.nullcontext(shared))
    assert "in use" in rival.test("B1").record.error
    record = line(name="three").test("C1").record
    assert (record.verdict, record.serial, record.station) == ("pass", "C1", "three")
    assert first.station.screen.prompt


def test_retests_are_all_kept_and_bounded(line):
    """OpenHTF 1079 and 849."""
    made = line(max_failures=2)
    made.test("A1", NOISY)
    assert [each.verdict for each in made.test("A1").board.tests] == ["fail", "pass"]
    assert len(made.test("A11", NOISY).board.tests) == 1
    assert [made.test("A1", NOISY).kind for _ in range(2)] == ["done", "done"]
    assert "failed to pass 2 times in a row" in made.test("A1").reason
    assert len(made.records) == 5
    assert "failed to pass 2 times in a row" in line(max_failures=2).test("A1").reason


def test_an_absent_instrument_is_named_and_costs_the_board_no_attempt(line):
    """OpenHTF 492."""
    made = line(whole_bench=True, max_failures=1)
    record = made.test("A1", "scope-unplugged").record
    assert (record.verdict, record.error[:6], record.measurements) == ("error", "scope:", ())
    assert made.test("A1").record.verdict == "pass"


@pytest.mark.parametrize(
    "scan", ["", "../../x", "<b>", "A" * 999, "A1\nB2", "A1\0x", "\uff211", "OTHER"]
)
def test_no_record_without_a_valid_serial(line, scan):
    """OpenHTF 791."""
    made = line()
    made.options = {"serial": "A1"}
    screen = made.test(scan)
    assert (screen.kind, screen.station_fault) == ("untested", False)
    assert ("reports 'A1'" if scan == "OTHER" else "not a serial") in screen.reason
    assert not [path for path in made.runs.iterdir() if path.is_dir()]


def test_a_stopped_test_keeps_what_it_measured_and_never_passes(line, plan_file, monkeypatch):
    """OpenHTF 791."""
    made = line(plan_file(SHORT_PLAN + '[[steps]]\nstep = "loss"\n'))
    observe = made.station._observe

    def stop_after_one_step(progress):
        if progress.outcomes:
            made.station.stop()
        observe(progress)

    monkeypatch.setattr(made.station, "_observe", stop_after_one_step)
    record = made.test("A1").record
    assert record.verdict == "error"
    assert [row.verdict for row in record.measurements if row.name == "noise_rms"] == ["pass"] * 32


def test_an_unanswered_prompt_ends_with_the_outputs_off(line):
    """OpenHTF 667."""
    made, left = line(whole_bench=True, prompt_timeout_s=0.05), []

    @contextlib.contextmanager
    def watched(serial):
        with made.bench_for(serial) as bench:
            yield bench
            left.append((made.sim.signal, made.sim.powered & {"unit", "tx", "rx1"}))

    made.options, made.station._bench_for = {"fixture": "manual"}, watched
    assert "nobody confirmed" in made.test("A1").record.error
    assert left == [(None, set())]


def test_a_unit_that_falls_silent_ends_the_test_and_its_port_is_let_go(line, bare_bench):
    """OpenHTF 667, and pytest-embedded 100."""
    url, bench = bare_bench
    made = line(bench_for=bench(0.5))
    with MockSensor(url, "A1") as unit:
        unit.paused = True
        assert made.test("A1").record.verdict == "error"
    assert made.test("A1").record.verdict == "error"  # unplugged before it was opened
    socket.create_server(("127.0.0.1", int(url.rpartition(":")[2]))).close()


@pytest.mark.parametrize(("arrives", "kind"), [("A1", "done"), ("B2", "untested")])
def test_a_port_that_comes_late_is_waited_for_and_identified(
    line, own_plan, tmp_path, arrives, kind
):
    """labgrid 1387 and 926."""
    port = tmp_path / "ttyUSB0"
    bench = Bench.parse(f'[unit]\nlink = "serial://{port}?baud=3000000"\ntimeout_s = 60')
    made = line(own_plan(80), bench_for=lambda serial: contextlib.nullcontext(bench))
    with MockSensor(serial=arrives) as unit:
        terminal = unit.url.removeprefix("serial://").partition("?")[0]
        threading.Timer(0.3, port.symlink_to, [terminal]).start()
        screen = made.test("A1")
    assert screen.kind == kind
    assert screen.record.verdict == "pass" if kind == "done" else "'B2'" in screen.reason


def test_storage_is_tried_before_the_first_board_and_before_each(line, tmp_path):
    """HardPy 276. That the folder is printed is tested with the command."""
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot keep runs in"):
        line(runs=tmp_path / "file" / "runs")
    made = line()
    made.runs.rename(tmp_path / "unmounted")
    screen = made.test("A1")
    assert screen.station_fault
    assert str(made.runs) in screen.reason
