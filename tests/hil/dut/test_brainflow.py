"""BrainFlow's own driver, against the simulated Cyton."""

import contextlib
import os
import sys
import time

import numpy as np
import pytest
import serial

from tests.cyton import short_silence
from tests.hil.dut.test_contract import in_thread
from wbsn import Bench, DeviceError, InputError, LinkError, run_plan
from wbsn.hil.dut import Profile, UnitEntry, brainflow_session
from wbsn.hil.dut.brainflow import BrainFlowDriver
from wbsn.hil.dut.device import DeviceUnderTest, profile_of
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.sim.bench.cyton import CytonBench

MODE = Profile.load("ads1299").first_mode


@pytest.fixture(autouse=True)
def _short_silence():
    with short_silence():
        yield


@contextlib.contextmanager
def opened(*faults, device="cyton"):
    with SimulatedBench(device=device, faults=faults, fixture="none") as sim:
        unit = UnitEntry(link=sim.addresses["unit"])
        with contextlib.closing(BrainFlowDriver(unit)) as driver:
            yield driver


def spans(recording):
    return [(gap.start, gap.length) for gap in recording.gaps]


def one_line(error):
    return "\n" not in str(error.value)


def test_one_lost_packet_and_256_in_a_row_are_gaps_of_those_lengths():
    with opened("burst-loss:15=1", "burst-loss:45=256") as driver:
        recording, counted = driver.capture(320), driver.link_statistics()
    assert spans(recording) == [(10, 1), (40, 256)]  # the first four packets are for settling
    assert (recording.length, counted.frames, counted.lost_frames) == (320, 320, 257)


def test_packets_of_an_earlier_stream_do_not_hide_the_board(monkeypatch):
    execute, stale = CytonBench._execute, [bytes(3333)]

    def send_stale_first(self, command):
        if stale:
            self._port.send(stale.pop())
        return execute(self, command)

    monkeypatch.setattr(CytonBench, "_execute", send_stale_first)
    with opened() as driver:
        assert (stale, driver.capture(8).length) == ([], 8)


def test_a_daisy_keeps_its_channels_apart_across_a_lost_packet():
    faults = "offset:2=9000", "offset:10=-7000", "loss=2"
    with opened(*faults, device="cyton_daisy") as driver:
        assert (driver.info.channels, driver.info.rate_hz) == (16, 125)
        recordings = [driver.capture(500) for _ in range(3)]
    for recording in recordings:
        assert 0 < recording.lost_samples < 100
        microvolts = recording.counts[:] * recording.channels[0].scale
        assert np.allclose(microvolts[:, [1, 9]], [9000, -7000], atol=20)


def test_counts_follow_the_gain_and_a_refusal_is_an_error(monkeypatch):
    with opened("offset:8=9000") as driver:
        driver.configure(MODE.model_copy(update={"gain": 6}))
        recording = driver.capture(50)
        assert recording.channels[7].scale == pytest.approx(4.5e6 / 6 / (2**23 - 1))
        assert np.allclose(recording.microvolts()[:, 7], 9000, atol=20)
        monkeypatch.setattr(CytonBench, "_set_channel", lambda *_: "Failure: too few chars")
        driver.configure(MODE.model_copy(update={"gain": 12}))
        with pytest.raises(DeviceError, match=r"did not confirm.*too few chars"):
            driver.capture(50)


def test_a_stream_that_ends_where_its_counter_wraps_is_started_again(monkeypatch):
    ends, execute = [256], CytonBench._execute

    def stop_late(self, command):
        if command == "s" and ends:
            self._send_packets(-self._sent % ends.pop() or 256)
        return execute(self, command)

    monkeypatch.setattr(CytonBench, "_execute", stop_late)
    with opened() as driver:
        assert [spans(driver.capture(300)) for _ in range(2)] == [[], []] and not ends


@pytest.mark.slow
def test_quick_names_a_noisy_a_weak_and_a_dead_channel():
    faults = "noise:2=1", "gain:5=22", "gain:7=0"
    with SimulatedBench(device="cyton", faults=faults) as sim:
        record = run_plan("quick", Bench.parse(sim.bench_toml), serial="C-12").record
    failed = {(row.name, row.channel) for row in record.measurements if row.verdict == "fail"}
    assert (record.verdict, record.serial) == ("fail", "C-12"), record.error
    assert {("noise_rms", "2"), ("gain", "5"), ("gain", "7")} <= failed
    assert {channel for _, channel in failed} <= {"2", "5", "7", None}


def test_a_board_without_commands_works_through_a_profile(tmp_path):
    profile = "channels = 32\nrate_hz = 512\nrange_vpp = 0.6\n[modes.eeg]\nfilters = []\n"
    (tmp_path / "free.toml").write_text(profile)
    master, slave = os.openpty()
    os.set_blocking(master, False)

    def stream(done):  # a FreeEEG32 whose inputs all hold 1000 counts, and which skips counter 7
        number, start_s = 0, time.monotonic()
        while not done.wait(max(start_s + number / 512 - time.monotonic(), 0)):
            if (number := number + 1) % 256 != 7:
                values = (1000).to_bytes(3) * 32
                with contextlib.suppress(BlockingIOError):
                    os.write(master, bytes([0xA0, number % 256, *values, *bytes(6), 0xC0]))

    unit = UnitEntry(link=f"brainflow://freeeeg32?port={os.ttyname(slave)}", profile="free.toml")
    with contextlib.ExitStack() as stack:
        stack.callback(lambda: (os.close(master), os.close(slave)))
        dut = DeviceUnderTest(unit, tmp_path)
        stack.enter_context(in_thread(stream))
        stack.callback(dut.close)
        recording = dut.capture(256)
    assert [length for _, length in spans(recording)] == [1]
    assert np.allclose(recording.counts[:], 37.253, atol=0.001)


@pytest.mark.parametrize(
    ("board", "profile"), [("cyton", "ads1299"), ("CYTON_DAISY_BOARD", "ads1299-daisy")]
)
def test_the_url_implies_the_profile(board, profile):
    bench = Bench.parse(f'[unit]\nlink = "brainflow://{board}?port=COM3"')
    assert profile_of(bench).name == profile


@pytest.mark.parametrize("board", ["cyton_wifi", "galea", "ganglion", "muse_2", "streaming", "-2"])
def test_a_board_that_searches_never_reaches_brainflow(board, monkeypatch):
    monkeypatch.setattr(
        brainflow_session, "load_brainflow", lambda: pytest.fail("BrainFlow was loaded")
    )
    with pytest.raises(InputError, match="does not open boards") as error:
        BrainFlowDriver(UnitEntry(link=f"brainflow://{board}?port=absent"))
    assert one_line(error)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "brainflow.board_shim", None)
    with pytest.raises(InputError, match=r'pip install "wbsn\[brainflow\]"') as error:
        BrainFlowDriver(UnitEntry(link="brainflow://cyton?port=absent"))
    assert one_line(error)


def test_an_absent_port_a_busy_port_and_a_lone_dongle_are_told_apart(tmp_path):
    def problem(port):
        with pytest.raises(LinkError) as error:
            BrainFlowDriver(UnitEntry(link=f"brainflow://cyton?port={port}"))
        assert one_line(error)
        return str(error.value)

    assert "does not exist" in problem(tmp_path / "ttyUSB9")
    with SimulatedBench(device="cyton", faults=["silent"]) as sim:
        port = sim.addresses["unit"].partition("=")[2]
        with serial.Serial(port, exclusive=True):
            assert "is busy" in problem(port)
        assert "Switch the board to PC" in problem(port)
