"""`wbsn record`, against the simulator and in processes that are killed or run out of disk."""

import contextlib
import json
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from rich.console import Console

from wbsn.hil.sim import SimulatedNetwork
from wbsn.hil.sim.transport.ports import reserve_port
from wbsn.host import wbsn_file
from wbsn.host.driver.sync import SyncUnit
from wbsn.host.network import Network, Note
from wbsn.host.recorder import Recorder, pulses
from wbsn.host.recorder.run import status_table
from wbsn.protocol import Data, encode

from ..mock_units import MockSensor, MockSync, made, once, until

needs_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and a shell")


@pytest.fixture
def url():
    with contextlib.ExitStack() as stack:
        yield f"tcp://127.0.0.1:{reserve_port(stack, for_host=True)}"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "a.wbsn"


def counts_and_truth(stream, truth):
    present = ~np.isnan(stream.values(["sync"])[:, 0])
    return stream.counts[:], truth[present]


def test_every_sample_is_what_the_simulator_made_and_the_rest_is_gaps(cli, url, out):
    faults = "dropout:1=1.5 dropout:1=6 reboot:2=4 reboot:2=9 corruption:3=5 loss:3=3 wrap:3=5"
    faults += " stall:4=7 dropout:5=2 corruption:5=2 reboot:5=12"
    with SimulatedNetwork(url, 5, speed=20, seed=4, faults=faults.split()) as sim:
        options = "--units", 5, "--seconds", 30, "--sync", sim.transmitter_url, "--json"
        status, text, _ = cli("record", "--listen", url, "--out", out, *options)
        streams = {stream.name: stream for stream in wbsn_file.read_all(out, verify=True)}
        for stream in streams.values():
            serial, first, boot_id = (
                stream.details[k] for k in ("serial", "first_index", "boot_id")
            )
            truth = np.column_stack(sim.made(serial, first, stream.length, boot_id))
            np.testing.assert_array_equal(*counts_and_truth(stream, truth))
        true_pulses_s = sim.pulse_times_s()
    summary = json.loads(text)
    assert (status, summary["simulated"], summary["verdict"]) == (0, True, None)
    units = {unit["serial"][-1]: unit for unit in summary["units"]}
    for unit in units.values():
        own = [s for s in streams.values() if s.details["serial"] == unit["serial"]]
        assert sum(stream.length for stream in own) == 30 * 2048
        assert sum(stream.received_samples for stream in own) == unit["samples"]
        assert sum(stream.lost_samples for stream in own) == sum(unit["lost"].values())
    assert (list(units["1"]["lost"]), units["1"]["counts"]["dropouts"]) == (["dropout"], 2)
    assert (list(units["2"]["lost"]), units["2"]["counts"]["reboots"]) == (["reboot"], 2)
    # At this speed the ring lasts 0.2 s, so how much is resent in time depends on the machine.
    assert units["3"]["counts"]["resent_samples"] + sum(units["3"]["lost"].values()) > 3000
    assert units["3"]["counts"]["wraps"] == 1
    assert sum(units["4"]["lost"].values()) > 2 * 2048
    assert [unit["band"] for unit in units.values()] == ["eeg", *["emg"] * 4]

    times_s = np.array(streams["SIM-03"].details["sync_pulse_times_s"])
    assert len(times_s) == summary["sync_pulses"] >= 12
    assert np.diff(times_s).std() > 0.05
    true_s = true_pulses_s[-len(times_s) - 8 :]
    lines = np.lib.stride_tricks.sliding_window_view(np.diff(true_s), len(times_s) - 1)
    assert np.abs(lines * (1 + sim.transmitter_ppm / 1e6) - np.diff(times_s)).max(1).min() < 3e-6


def test_bands_labels_serials_and_the_summary(cli, url, out):
    with MockSensor(url, "[red]A") as a, MockSensor(url, "B") as b, MockSensor(url, "C"):
        a.free_running = b.free_running = True
        status, text, log = cli(
            *("record", "--listen", url, "--out", out, "--seconds", 0.5),
            *("--serial", "[red]A", "--serial", "B", "--band", "B=EEG", "--labels", "B=Fp1, Cz"),
        )
    streams = {stream.name: stream for stream in wbsn_file.read_all(out)}
    assert (status, sorted(streams)) == (0, ["B", "[red]A"])
    assert (streams["B"].labels[:3], streams["B"].details["band"]) == (["Fp1", "Cz", "3"], "eeg")
    assert re.search(r"\[red\]A +EMG +done +0.5 s +0 +3.70 V", text)
    assert "SIMULATED" in text and "2048 samples, 0 lost" in text and url in log


def test_the_live_table_has_rate_loss_and_battery(url):
    with Network(url) as network, MockSensor(url):
        network.wait_for_units(1, 30)
        [unit] = until(lambda: [unit for unit in network.status() if unit.battery_mv])
    console = Console(width=80, record=True)
    unit = type(unit)(**{**vars(unit), "rate_hz": 2047.6, "samples": 990, "lost": {"link": 10}})
    console.print(status_table([unit], live=True))
    assert re.search(r"2048 Hz +10 \(1 %\) +3.70 V", console.export_text())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--units 0", "--units"),
        ("--units 2 --serial A", "from 1 to 1"),
        ("--units 1 --seconds nan", "--seconds"),
        ("--units 1 --seconds -1", "--seconds"),
        ("--units 1 --band ecg", "eeg or emg"),
        ("--units 1 --band eeg --band emg", "twice"),
        ("--units 1 --labels Fp1", "SERIAL="),
        ("--units 1 --labels A=x,x", "labels"),
        ("--units 1 --labels A=3", "labels"),
        ("--units 1 --timeout 0", "--timeout"),
        ("--units 1 --sync-period 0", "--sync-period"),
        ("--units 1 --sync-period 0.001", "pulse"),
        ("--units 1 --sync COM3", "not a link"),
        ("--units 1 --listen 5000", "not a link"),
        ("--units 1 --listen tcp://127.0.0.1", "not an address"),
        ("--units 1 --out a.edf", "*.wbsn"),
        ("--units 1 --out nowhere/a.wbsn", "cannot create"),
    ],
)
def test_bad_options_are_refused_before_any_wait(cli, out, options, message, monkeypatch):
    monkeypatch.chdir(out.parent)
    status, _, log = cli("record", "--listen", "tcp://:0", "--out", out, *options.split())
    assert (status, list(out.parent.iterdir())) == (2, [])
    assert message in log


def test_a_band_for_a_unit_that_is_not_there_is_refused(cli, url, out):
    with MockSensor(url, "U1"):
        status, _, log = cli(
            "record", "--listen", url, "--out", out, "--units", 1, "--band", "UI=eeg"
        )
    assert (status, out.exists()) == (2, False)
    assert "names UI, but the units are U1" in log


def test_a_file_is_replaced_only_if_asked_and_only_once_recording_begins(cli, url, out):
    out.write_text("precious")
    command = "record", "--listen", url, "--out", out, "--units", 1, "--seconds", 0.01
    assert cli(*command)[0] == 2
    status, _, log = cli(*command, "--overwrite", "--wait", 0.05)
    assert (status, out.read_text()) == (3, "precious")
    assert "0 of 1 units joined" in log
    with MockSensor(url) as mock:
        mock.free_running = True
        assert cli(*command, "--overwrite")[0] == 0
    assert wbsn_file.read_all(out)[0].length == 20


def test_too_few_units_still_give_json(cli, url, out, monkeypatch):
    wait_for_units = Network.wait_for_units

    def once_one_has_joined(network, count, timeout_s):
        wait_for_units(network, 1, 30)
        wait_for_units(network, count, timeout_s)

    monkeypatch.setattr(Network, "wait_for_units", once_one_has_joined)
    with MockSensor(url):
        options = "--units", 2, "--wait", 0.01, "--json"
        status, text, log = cli("record", "--listen", url, "--out", out, *options)
    summary = json.loads(text)
    assert (status, summary["verdict"], summary["file"], summary["streams"]) == (
        3,
        "error",
        None,
        [],
    )
    assert [(unit["serial"], unit["state"]) for unit in summary["units"]] == [("U1", "ready")]
    assert summary["error"].startswith("1 of 2 units joined") and summary["error"] in log


def test_a_transmitter_that_never_connects_still_gives_json(cli, out):
    options = "--units", 1, "--sync", "tcp://:0", "--timeout", 0.01, "--json"
    status, text, _ = cli("record", "--listen", "tcp://:0", "--out", out, *options)
    assert (status, json.loads(text)["verdict"], out.exists()) == (3, "error", False)


def test_a_transmitter_that_restarts_is_started_again(out, monkeypatch):
    monkeypatch.setattr(pulses, "_POLL_S", 0.01)
    with contextlib.ExitStack() as stack:
        network, mock = stack.enter_context(Network()), stack.enter_context(MockSync())
        stack.enter_context(MockSensor(network.url))
        network.wait_for_units(1, 30)
        recorder = stack.enter_context(Recorder(network, out))
        unit = stack.enter_context(SyncUnit.open(mock.url))
        items = network.subscribe()
        network.start()
        until(lambda: recorder.streams)
        log = stack.enter_context(pulses.PulseLog(unit, 2.0, network, recorder))
        first = mock.wait(20)
        until(lambda: log.pulses == len(first))
        mock.reboot()
        next(item for item in items if isinstance(item, Note) and item.text.endswith("restarted"))
        second = mock.wait(10)
    details = wbsn_file.read_all(out)[0].details
    assert (details["sync_pulse_times_s"], details["sync_pulse_times_s_2"]) == (first, second)
    assert mock.device.next_rise_us is None


@contextlib.contextmanager
def recording(url, out, *options, prefix=()):
    command = [
        sys.executable,
        "-m",
        "wbsn",
        "record",
        "--listen",
        url,
        "--out",
        out,
        "--units",
        "1",
    ]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*prefix, *command, *options], text=True, **pipes) as process:
        try:
            with MockSensor(url) as mock:
                until(lambda: mock.device.stream, 120)
                yield process, mock
        finally:
            process.kill()


def assert_intact(path, samples):
    [stream] = wbsn_file.read_all(path, verify=True)
    assert stream.received_samples >= samples
    truth = made(stream.details["first_index"], stream.length)
    np.testing.assert_array_equal(*counts_and_truth(stream, truth))
    return stream


@pytest.mark.slow
def test_after_kill_9_everything_opens(url, out):
    with recording(url, out) as (process, mock):
        mock.take(64)  # far too little to fill any buffer
        until(lambda: sum(stream.length for stream in wbsn_file.read_all(out)) == 64)
        mock.free_running = True
        until(lambda: out.stat().st_size > 3_000_000)
        process.kill()
        process.wait(30)
    assert assert_intact(out, 4096).details["file_cut_short"]


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_with_nothing_lost(url, out, number):
    with recording(url, out, "--json", "--markers") as (process, mock):
        mock.take(1000)
        until(lambda: sum(stream.length for stream in wbsn_file.read_all(out)))
        print("eyes öpen", file=process.stdin, flush=True)
        until(lambda: wbsn_file.read_all(out)[0].events)
        process.send_signal(number)
        assert process.wait(60) == 0
        assert json.loads(process.stdout.read())["streams"][0]["samples"] == 1000
    stream = assert_intact(out, 1000)
    assert ("file_cut_short" in stream.details, stream.events[0].text) == (False, "eyes öpen")


@needs_posix
def test_a_full_disk_ends_it_with_an_error_and_a_file_that_opens(url, tmp_path):
    disk, copy = tmp_path / "disk", tmp_path / "copy.wbsn"
    disk.mkdir()
    mount = ["unshare", "-rm", "sh", "-c"]
    probe = [*mount, 'mount -t tmpfs none "$0"', disk]
    if shutil.which("unshare") and subprocess.run(probe, capture_output=True).returncode == 0:
        start, cause = 'mount -t tmpfs -o size=10m none "$0"', "No space left"
    else:
        mount, start, cause = ["sh", "-c"], "ulimit -f 20480", "too large"
    script = f'{start} && "$@"; status=$?; cp "$0/a.wbsn" "$0/../{copy.name}"; exit $status'
    with recording(url, disk / "a.wbsn", "--json", prefix=[*mount, script, disk]) as (
        process,
        mock,
    ):
        mock.free_running = True
        assert process.wait(120) == 3
        log = process.stderr.read()
        summary = json.loads(process.stdout.read())
        assert cause in summary["error"]
        assert mock.device.wanted == 0
    assert cause in log and "intact" in log and "Traceback" not in log
    stream = assert_intact(copy, (10 << 20) // 70 - 2 * 16384)
    [stored], [unit] = summary["streams"], summary["units"]
    in_file = stream.received_samples, stream.lost_samples
    assert (stored["samples"], stored["lost_samples"]) == in_file
    assert (unit["samples"], sum(unit["lost"].values())) == in_file
    assert unit["seconds"] == stream.length / 2048


def test_more_units_than_a_network_holds_are_refused_before_any_waiting(cli, url, out):
    status, _, error = cli("record", "--listen", url, "--out", out, "--units", 385)
    assert (status, "up to 384 units" in error, "listening" in error) == (2, True, False)


class FailingSensor(MockSensor):
    """All its channels are at the rail for the samples in `dead`."""

    free_running, dead = True, range(0)

    def take(self, count):
        rows = made(self.device.counter, count)
        rows[[self.taken + n in self.dead for n in range(count)], :32] = -32768
        self.device.push(rows[:, :32], rows[:, 32])
        self.taken += count


@pytest.mark.parametrize(
    ("dead", "status", "count"),
    [(range(4096, 10**9), 3, 1), (range(4096, 6000), 0, 1), (range(4096, 4600), 0, 0)],
)
def test_a_dead_chip_is_noted_where_it_began(cli, url, out, dead, status, count):
    mock = FailingSensor(url)
    mock.dead = dead
    with mock:
        done = cli("record", "--listen", url, "--out", out, "--units", 1, "--seconds", 5, "--json")
    [unit] = json.loads(done[1])["units"]
    assert (done[0], unit["counts"]["dead_chip"], unit["chip_dead"]) == (status, count, status == 3)
    assert ("was dead at the end" in done[2]) == (status == 3)
    [stream] = wbsn_file.read_all(out)
    noted_s = [event.time_s for event in stream.events if "at the rail" in event.text]
    assert noted_s == [2.0] * count


@pytest.mark.parametrize("damage", [False, True])
def test_debug_text_is_counted_and_a_damaged_frame_is_not_taken_for_it(cli, url, out, damage):
    def corrupt(message):
        frame = encode(message)
        return frame[:100] + b"?" + frame[100:] if damage else b"adc ok\r\n" + frame

    mock = FailingSensor(url)
    mock.outgoing = once(lambda m: isinstance(m, Data) and m.first_index > 2000, corrupt)
    with mock:
        status, text, _ = cli("record", "--listen", url, "--out", out, "--units", 1, "--seconds", 2)
    assert status == 0
    assert ("damaged frames 1" in text, "stray bytes" in text) == (damage, not damage)
    assert damage or "stray bytes 8" in text
