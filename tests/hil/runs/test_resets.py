"""Resets, hangs, logs and the boot time in a run."""

import contextlib
import json
import os
import socket
import sys
import threading
import time

import pytest

from tests.benches import GAIN, NOISE, bench_of, failures, rows, simulate, write_plan
from tests.host.mock_units import once, revision_1_sensor, until
from wbsn import protocol as p
from wbsn.errors import InputError, LinkError
from wbsn.hil.config.bench import Bench
from wbsn.hil.rig.log import BenchLog, Console
from wbsn.hil.runs import load_run, recompute, run_plan
from wbsn.hil.sim import SimulatedBench
from wbsn.host.driver.log import HOST, LogLine
from wbsn.host.links import open_link

PATTERN, STATUS = {"step": "test_pattern", "seconds": 0.1}, {"step": "status"}
PATTERN_LIMIT = [{"name": "pattern_errors", "high": 0}]


@pytest.mark.parametrize("link", ["tcp", "serial"])
def test_a_reset_fails_its_step_and_the_next_step_runs(tmp_path, link):
    plan = write_plan(tmp_path, NOISE | {"seconds": 4}, GAIN)
    run = simulate(plan, faults=["reset=3"], unit_link=link, out=tmp_path)
    record = run.record
    assert (record.exit_status, failures(record)) == (1, {("reset", None)})
    assert "reset reason: watchdog" in record.diagnosis[0]
    assert [step.status for step in record.steps] == ["error", "done"]
    assert {row.verdict for row in rows(record, "gain")} == {"pass"}
    assert "host: the unit restarted" in (run.folder / "log.txt").read_text("utf-8")
    assert "host: the unit restarted" in run.report_path.read_text("utf-8")
    again = recompute(run.folder)
    assert failures(again.record) == failures(record)
    assert again.log == load_run(run.folder).log == run.log


@pytest.fixture(params=["tcp", "serial"])
def mock(request):
    with revision_1_sensor(request.param) as unit:
        yield unit


def run_on(mock, folder, *steps, **keys):
    lines = [f"{key} = {json.dumps(value)}" for key, value in {"link": mock.link, **keys}.items()]
    plan = write_plan(folder, *steps, limits=PATTERN_LIMIT)
    return run_plan(plan, Bench.parse("\n".join(["[unit]", *lines])), out=folder)


def asks_for_pattern(command):
    return getattr(command, "test_pattern", False)


@pytest.mark.parametrize(
    "trigger",
    [lambda each: isinstance(each, p.Stop), lambda each: isinstance(each, p.Configure)],
    ids=["while it is opened", "at its first settings"],
)
def test_a_reset_before_the_first_step_fails_the_unit(mock, tmp_path, trigger):
    mock.incoming = once(trigger, lambda _: mock.reboot())
    run = run_on(mock, tmp_path, PATTERN)
    assert (run.record.exit_status, failures(run.record)) == (1, {("reset", None)})
    assert "the unit restarted" in run.log[-1]


def test_a_unit_of_revision_1_fails_the_step_in_which_it_resets(mock, tmp_path):
    mock.incoming = once(asks_for_pattern, lambda _: mock.reboot())
    record = run_on(mock, tmp_path, PATTERN, PATTERN | {"seconds": 0.2}).record
    assert (record.exit_status, failures(record)) == (1, {("reset", None)})
    assert "it gives no reset reason" in record.diagnosis[0]
    assert [row.verdict for row in rows(record, "pattern_errors")] == ["pass"]


def test_a_reset_that_keeps_the_boot_id_shows_in_the_clock(mock, tmp_path):
    mock.take(4096)
    mock.incoming = once(lambda each: isinstance(each, p.GetStatus), lambda _: mock.reboot(1))
    record = run_on(mock, tmp_path, STATUS, PATTERN).record
    assert (record.exit_status, len(rows(record, "reset"))) == (1, 1)
    assert record.steps[1].status == "done"


@pytest.mark.slow
def test_a_unit_that_resets_and_then_stays_silent_has_still_failed(mock, tmp_path):
    def fail(command):
        if asks_for_pattern(command):
            mock.reboot()
        return command if mock.boot_id == 1 or isinstance(command, p.Identify) else None

    mock.incoming = fail
    record = run_on(mock, tmp_path, PATTERN, STATUS, timeout_s=1.5).record
    assert (record.exit_status, failures(record)) == (1, {("reset", None)})


@pytest.mark.slow
def test_the_reset_command_shows_that_a_silent_unit_had_hung(mock, tmp_path):
    def reset_pin():
        until((tmp_path / "pressed").exists, 120)
        mock.reboot()
        mock.frozen = False

    mock.incoming = once(asks_for_pattern, lambda _: setattr(mock, "frozen", True))
    threading.Thread(target=reset_pin, daemon=True).start()
    press = [sys.executable, "-c", "import sys; open(sys.argv[1], 'w')", str(tmp_path / "pressed")]
    record = run_on(mock, tmp_path, PATTERN, STATUS, reset=press, timeout_s=1.5).record
    assert (record.exit_status, record.steps[1].status) == (1, "done")
    assert "until the bench's reset command" in record.diagnosis[0]


@pytest.mark.parametrize(("status", "exit_status"), [("under-test", 1), ("rig", 3)])
def test_a_sync_unit_that_resets_unnoticed_is_found_at_the_end(tmp_path, status, exit_status):
    def reset_receiver(progress):
        if progress.current == "status":
            model = simulated._model.sync["rx3"]
            simulated._call(lambda: (model.power_off(), model.boot(), model.receive(b"")))

    with SimulatedBench() as simulated:
        bench = bench_of(simulated, sync={"rx3": {"status": status}})
        plan = write_plan(tmp_path, NOISE, STATUS)
        record = run_plan(plan, bench, observer=reset_receiver).record
    assert record.exit_status == exit_status
    assert "RX3 restarted" in (record.error or record.diagnosis[0])


@contextlib.contextmanager
def console_saying(*sessions):
    """A console port that says each of these on a connection of its own, and then hangs up."""

    def serve():
        for data in sessions:
            with server.accept()[0] as connection:
                connection.sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield f"socket://127.0.0.1:{server.getsockname()[1]}"


def test_the_console_stays_text_in_the_folder_and_the_report(tmp_path):
    with console_saying(b"<script>alert(1)</script>\r\n\x1b[31m\xff 9 \xc2\xb5s\n") as url:
        changes = {"unit": {"console": url}}
        run = simulate(write_plan(tmp_path, NOISE), changes=changes, out=tmp_path)
    said = [line.partition(" console: ")[2] for line in run.log if " console: " in line]
    assert said == ["<script>alert(1)</script>", r"\x1b[31m\xff 9 µs"]
    page = run.report_path.read_text("utf-8")
    assert "&lt;script&gt;alert(1)" in page and "<script>alert" not in page


def test_the_console_is_opened_again_and_keeps_long_and_unfinished_lines():
    log = BenchLog()
    with console_saying(b"HardFault at 0x08", b"x" * 2500 + b"\nready\n") as url:
        console = Console(url, log)
        until(lambda: log.lines and log.lines[-1].endswith("ready"))
        console.close()
    texts = [line.partition(" console: ")[2] for line in log.lines]
    assert texts[0] == "HardFault at 0x08" and "".join(texts[1:-1]) == "x" * 2500
    assert max(map(len, texts)) == 1000


def test_the_console_leaves_its_port_to_a_command_that_names_it():
    pty = pytest.importorskip("pty")
    unit_side, host_side = pty.openpty()
    port, log = os.ttyname(host_side), BenchLog()
    url = f"serial://{port}?baud=115200"
    with contextlib.closing(Console(url, log)) as console:
        console.require_open(30)
        with console.closed_during(["pyocd", "reset"]), pytest.raises(LinkError, match="in use"):
            open_link(url)
        with console.closed_during(["esptool", f"--port={port}"]):
            open_link(url).close()
        until(lambda: os.write(unit_side, b"ready\n") and log.lines)
    os.close(unit_side)
    os.close(host_side)
    assert " console: " in log.lines[0]


def test_a_console_that_cannot_be_opened_is_the_rigs_error(mock, tmp_path):
    console = f"serial://{tmp_path}/absent?baud=115200"
    record = run_on(mock, tmp_path, PATTERN, console=console, timeout_s=1.5).record
    assert record.cause == "rig" and record.error.startswith("console: ")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('link = "tcp://:0"\nconsole = "COM4"', "console must be like"),
        (
            'link = "serial://COM4?baud=2000000"\nconsole = "serial://COM4?baud=9600"',
            "different port",
        ),
        ('link = "tcp://:0"\nreset = "pyocd reset"', "reset"),
        ('link = "lsl://EEG"\nreset = ["reset"]', "wbsn protocol"),
    ],
)
def test_a_wrong_console_or_reset_command_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        Bench.parse(f"[unit]\n{keys}")


def test_a_long_log_keeps_its_end_and_the_lines_before_a_reset():
    log = BenchLog()
    for number in range(50_000):
        reset = LogLine("U1", "the unit restarted (it gives no reset reason)", HOST)
        log.add(reset if number == 1000 else LogLine("console", f"line {number}"))
    texts = [line.partition("console: ")[2] for line in log.lines]
    assert len(texts) <= 40_000 and {"line 800", "line 999", "line 49999"} <= set(texts)
    assert log.lines.count("[lines omitted]") == 2


@pytest.mark.parametrize("link", ["tcp", "serial"])
def test_a_power_cycle_is_no_failure_and_later_steps_run(tmp_path, link):
    plan = write_plan(tmp_path, NOISE, {"step": "boot", "cycles": 2, "off_s": 0}, GAIN)
    run = simulate(plan, unit_link=link)
    assert run.record.exit_status == 0 and len(rows(run.record, "boot_time")) == 1
    assert sum("reset reason: power-on" in line for line in run.log) == 2


def boot_with_supply(mock, tmp_path, on_power_off, timeout_s=15):
    """Run the boot step on a mock that watches the simulated supply's rail."""

    def follow_rail():
        until(lambda: mock.taken)  # The bench check has captured.
        until(lambda: "unit" not in simulated.powered)
        on_power_off(simulated)

    with SimulatedBench() as simulated:
        threading.Thread(target=follow_rail, daemon=True).start()
        without = ["generator", "attenuator", "meter", "scope", "sync", "fixture", "partner"]
        bench = bench_of(simulated, without, unit={"link": mock.link, "timeout_s": timeout_s})
        plan = write_plan(tmp_path, PATTERN, {"step": "boot", "off_s": 0.5}, limits=PATTERN_LIMIT)
        return run_plan(plan, bench).record


def test_the_boot_time_is_that_from_power_to_hello(mock, tmp_path):
    def start_slowly(simulated):
        mock.frozen = True
        until(lambda: "unit" in simulated.powered)
        time.sleep(0.6)
        mock.reboot()
        mock.frozen = False

    [row] = rows(boot_with_supply(mock, tmp_path, start_slowly), "boot_time")
    assert row.value + row.uncertainty >= 0.6 and row.value < 5


@pytest.mark.slow
def test_a_unit_that_does_not_start_again_fails(mock, tmp_path):
    record = boot_with_supply(mock, tmp_path, lambda _: setattr(mock, "frozen", True), 1.5)
    assert record.exit_status == 1 and "did not start within 1.5 s" in record.diagnosis[0]


def test_a_unit_with_other_power_gets_no_boot_time(mock, tmp_path):
    record = boot_with_supply(mock, tmp_path, lambda _: None)
    assert not rows(record, "boot_time") and "another source of power" in record.steps[1].reason
