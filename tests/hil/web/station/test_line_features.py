"""What a station file turns on, in a browser."""

import errno
import json
import os
import shutil
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from wbsn.errors import InputError
from wbsn.hil.config.bench import Bench
from wbsn.hil.rig.calibration import calibrate
from wbsn.hil.runs import recompute
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.web.station.config import StationFile

from ....host.mock_units import until
from ...store.made_runs import START, row, write_run
from ..conftest import PATIENCE_S, only_the_unit
from .operating import open_station, scan, shows, sign, type_in

NOISY = "noise:7=9"
# It fails for as long as the file "offline" exists.
LABEL = """
import json, os, sys
if os.path.exists("offline"):
    sys.exit("the printer is offline")
record = json.load(open(sys.argv[2]))
print(record["serial"], sys.argv[1], file=open("labels", "a"))
"""
LISTEN = """
window.tones = [];
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (when) {
  tones.push(this.frequency.value);
  start.call(this, when);
};
"""


def test_an_operator_and_a_work_order_are_required_and_recorded(line, page, fits):
    made = line(file="require_operator = true\nrequire_work_order = true")
    assert "enter your name" in open_station(page, made, "SIGN IN")
    assert "was not tested" in scan(page, made, "A1", "SIGN IN")
    fits()
    page.keyboard.press("F2")
    type_in(page, "Ada")
    shows(page, "SIGN IN", "work order")
    type_in(page, "WO-17", "L7")
    shows(page, "READY")
    scan(page, made, "A1", "PASS")
    (saved,) = (json.loads(path.read_text()) for path in made.records)
    assert [saved[key] for key in ("operator", "work_order", "lot")] == ["Ada", "WO-17", "L7"]


def test_each_board_is_flashed_with_its_serial(line, page, tmp_path):
    (image := tmp_path / "new.hex").write_bytes(b"abc")
    code = "import sys; print(sys.argv[2], file=open(sys.argv[1] + '.log', 'a'))"
    flash = json.dumps([sys.executable, "-c", code, "{image}", "{serial}"])

    @contextmanager
    def bench_for(serial):
        with SimulatedBench(serial=serial) as sim:
            yield Bench.parse(
                only_the_unit(sim.bench_toml).replace("[unit]", f"[unit]\nflash = {flash}")
            )

    with pytest.raises(InputError, match="no flash command"):
        line(file='firmware = "new.hex"')
    made = line(file='firmware = "new.hex"', bench_for=bench_for)
    open_station(page, made)
    scan(page, made, "A1", "PASS")
    assert (tmp_path / "new.hex.log").read_text() == "A1\n"
    assert made.station.screen.record.units[0].image_sha256.startswith("ba7816bf")
    image.unlink()
    assert "new.hex" in scan(page, made, "A2", "STATION ERROR")


def test_the_command_after_a_verdict_is_retried_across_a_restart(line, page, fits, tmp_path):
    (tmp_path / "label; $(x).py").write_text(LABEL)
    (tmp_path / "offline").touch()
    command = json.dumps([sys.executable, "label; $(x).py", "{outcome}"])
    file = f"[after_verdict]\ncommand = {command}\nretry_s = 0.5"
    made = line(file=file)
    open_station(page, made)
    scan(page, made, "A1", "FAIL", NOISY)
    scan(page, made, "A1", "PASS")
    page.locator(".warning", has_text="pending for 1 more").filter(has_text="is offline").wait_for()
    shows(page, "PASS", "A1")
    fits()
    made.stack.close()

    made = line(file=file)
    open_station(page, made)
    page.locator(".warning", has_text="the printer is offline").wait_for()
    (tmp_path / "offline").unlink()
    page.locator(".warning").wait_for(state="detached")
    made.station.dispose("A1", "reject", "Eve", "dropped")
    until(lambda: not made.station.state_file.state.pending, PATIENCE_S)
    assert (tmp_path / "labels").read_text().splitlines() == ["A1 fail", "A1 pass", "A1 reject"]


def test_a_record_that_the_command_refuses_holds_up_no_other_board(line, tmp_path):
    code = "import sys; sys.exit('-BAD' in sys.argv[1])"
    made = line(file=f"[after_verdict]\ncommand = {json.dumps([sys.executable, '-c', code])}")
    made.serve()
    assert [made.test(serial).outcome for serial in ("BAD", "A1")] == ["pass", "pass"]
    state = made.station.state_file
    until(lambda: [due.serial for due in state.state.pending] == ["BAD"], PATIENCE_S)


def test_the_reference_board_has_to_agree_at_its_interval(line, page, fits):
    with (first := line(name="first")).stack:
        stored = first.test("REF").run_id
    file = f'[reference]\nrecord = "runs/{stored}/record.json"\nevery_hours = 8'
    made = line(file=file, serial_pattern="A[0-9]")
    assert "reference board REF has to be tested" in open_station(page, made, "REFERENCE DUE")
    scan(page, made, "A1", "REFERENCE DUE")
    made.options = {"seed": 1}
    scan(page, made, "REF", "REFERENCE AGREES")
    scan(page, made, "A1", "PASS")

    state = made.station.state_file
    long_ago = {"last_agreed_at": datetime.now(UTC) - timedelta(hours=8)}
    state.update(reference=state.state.reference.model_copy(update=long_ago))
    page.locator("#lockout", has_text="REFERENCE DUE").wait_for()
    assert "next board" not in shows(page, "PASS", "A1")
    text = scan(page, made, "REF", "REFERENCE DIFFERS", "noise:7=3.2")
    assert made.station.screen.record.verdict in ("pass", "marginal")
    assert "Input noise, RMS (channel 7) is 3." in text and "are in doubt" in text
    fits()
    page.get_by_role("link", name="Full report").click()
    page.get_by_text("reference board: Input noise, RMS (channel 7)").wait_for()
    made.stack.close()

    made = line(file=file + "\ntolerances = {noise_rms = 2}")
    open_station(page, made, "STATION LOCKED")
    scan(page, made, "REF", "REFERENCE AGREES", "noise:7=3.2")
    assert len(made.records) == 2  # The reference's runs are in no yield.
    with pytest.raises(InputError, match="did you mean 'noise_rms'"):
        line(file=file + "\ntolerances = {noise_rm = 2}")


def test_an_expired_calibration_never_gives_a_plain_pass(line, page, fits, tmp_path):
    path = tmp_path / "bench.calibration.json"

    @contextmanager
    def bench_for(serial):
        with SimulatedBench(serial=serial) as sim:
            (tmp_path / "bench.toml").write_text(sim.bench_toml, "utf-8")
            yield Bench.load(tmp_path / "bench.toml")

    with bench_for("A1") as bench:
        valid = calibrate(bench, valid_days=3)
    valid.model_copy(update={"valid_until": START.date() - timedelta(days=730)}).save(path)
    with (made := line(bench_for=bench_for)).stack:
        assert "calibration expired on 2024-01-06" in open_station(page, made)
        scan(page, made, "A1", "UNCALIBRATED PASS")
        fits()
        page.get_by_role("link", name="Certificate").click()
        page.get_by_text(f"made on {valid.made_at.date()}, expired on 2024-01-06").wait_for()

    made = line(bench_for=bench_for, file="lockout.expired_calibration = true")
    assert "calibration expired on 2024-01-06" in open_station(page, made, "STATION LOCKED")
    scan(page, made, "A2", "STATION LOCKED")
    valid.save(path)
    assert "valid only until" in shows(page, "READY")
    scan(page, made, "A2", "PASS")
    valid.model_copy(update={"generator": "another"}).save(path)
    assert "another generator" in scan(page, made, "A3", "RIG ERROR")


def test_different_boards_that_fail_in_a_row_lock_the_station(line, page, fits):
    file = "lockout.consecutive_failures = 2"
    with (made := line(file=file)).stack:
        open_station(page, made)
        for serial, faults in (("A1", [NOISY]), ("A2", []), ("A3", [NOISY]), ("A3", [NOISY])):
            made.test(serial, *faults)
        assert made.station.health.lockout is None
        text = scan(page, made, "A4", "FAIL", NOISY)
        assert "2 different boards failed in a row (A3, A4)" in text and "next board" not in text
        fits()
    made = line(file=file)
    open_station(page, made, "STATION LOCKED")
    scan(page, made, "A5", "STATION LOCKED")
    page.get_by_role("link", name="Unlock").click()
    sign(page, "Unlock", "cleaned the pins")
    shows(page, "READY")
    scan(page, made, "A5", "PASS")
    logged = (made.runs / "unlocks-one.log").read_text()
    assert logged.endswith("unlocked by Eve Ng after A3, A4 failed: cleaned the pins\n")


@pytest.mark.parametrize("on", [True, False])
def test_each_outcome_has_its_sound_once(line, page, on):
    made, heard = line(file="sounds = true" * on), []
    page.add_init_script(LISTEN)
    open_station(page, made)
    for serial, heading, *faults in (("A1", "PASS"), ("A2", "FAIL", NOISY), ("?", "NOT TESTED")):
        scan(page, made, serial, heading, *faults)
        heard.append(tuple(page.evaluate("tones.splice(0)")))
    assert len(set(heard) - {()}) == 3 * on
    page.reload()
    page.keyboard.press("Shift")
    shows(page, "NOT TESTED")
    assert page.evaluate("tones") == []


def test_only_the_captures_of_old_passes_are_dropped(line, page):
    with (first := line()).stack:
        recent = first.runs / first.test("A1").run_id
    kept = [write_run(first.runs, "A2", 0, [row(9.0)]), write_run(first.runs, "A3", 1, error="x")]
    (damaged := write_run(first.runs, "A4", 2)).joinpath("record.json").write_text("{")
    for folder in (*kept, damaged):
        shutil.copytree(recent / "captures", folder / "captures")
    old = shutil.copytree(recent, first.runs / f"20200101{recent.name[8:]}")
    before = {path.name for path in old.iterdir()}

    made = line(file="retention.passing_captures_days = 30")
    url = made.serve()
    until(lambda: made.station.state_file.state.retention_cursor == damaged.name, PATIENCE_S)
    assert before - {path.name for path in old.iterdir()} == {"captures"}
    assert all(any(each.glob("captures/*.wbsn")) for each in (recent, *kept, damaged))
    page.goto(f"{url}/runs/{old.name}/report")
    assert "PASS" in page.locator("h1").inner_text()
    with pytest.raises(InputError, match="holds no captures"):
        recompute(old)


@pytest.fixture
def disk(monkeypatch):
    """A disk that fills up when the file named by `fills_at` is written."""
    state, replace = SimpleNamespace(free=10**12, fills_at=None), os.replace

    def replace_unless_full(source, target):
        if state.free == 0 or (state.fills_at and str(target).endswith(state.fills_at)):
            state.free = 0
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_unless_full)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: state)
    return state


@pytest.mark.parametrize("name", [".wbsn", "record.json", "report.html"])
def test_a_full_disk_gives_one_message_after_a_warning(line, page, fits, disk, tmp_path, name):
    made = line(db=f"sqlite:///{tmp_path}/none/index.sqlite")  # A full disk stops SQLite too.
    assert "nearly full" not in open_station(page, made)
    scan(page, made, "?", "NOT TESTED")
    disk.free = 0
    page.locator("#lockout", has_text="DISK FULL").wait_for()
    assert "Scan again" not in shows(page, "NOT TESTED")
    disk.free = 640_000_000
    page.get_by_text("The disk is nearly full, with 640 MB free").wait_for()
    disk.fills_at, is_saved = name, name == "report.html"
    text = scan(page, made, "A1", "PASS" if is_saved else "DISK FULL")
    assert len(made.records) == is_saved
    assert text.count("DISK FULL") == 1 and ("pass" in text.lower()) == is_saved
    assert not [w for w in ("nearly", "Continue testing", "Scan", "ERROR") if w in text]
    fits()
    made.stack.close()
    open_station(page, made := line(), "DISK FULL")
    scan(page, made, "A2", "DISK FULL")
    disk.free, disk.fills_at = 10**12, None
    shows(page, "READY")
    scan(page, made, "A2", "PASS")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sound = true", "did you mean 'sounds'"),
        ('after_verdict.command = "lp {record}"', "after_verdict.command: expected a list"),
        ('out = "C:\\runs"', "single quotes"),
        ("retention.passing_captures_days = 0", "more than 0"),
        ("lockout.consecutive_failures = true", "cannot be true or false"),
        ('[reference]\nrecord = "x"', "reference.every_hours is missing"),
        ('[unit]\nlink = "tcp://127.0.0.1:1"', "is a bench file"),
    ],
)
def test_a_bad_station_file_is_explained(tmp_path, text, cause):
    (tmp_path / "station.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        StationFile.load(tmp_path / "station.toml")
