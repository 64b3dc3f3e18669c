"""The RHX driver, on a capture of the real program and against the simulated one."""

import contextlib
import time
from urllib.parse import urlsplit

import numpy as np
import pytest

from wbsn import Bench, InputError, LinkError, RigError, run_plan
from wbsn.hil.dut import Profile, UnitEntry
from wbsn.hil.dut.device import DeviceUnderTest
from wbsn.hil.dut.rhx import RhxDriver
from wbsn.hil.dut.rhx_client import RhxClient, RhxDecoder
from wbsn.hil.instruments import Sine, open_generator
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.sim.bench.rhx import RhxBench

MAGIC = bytes.fromhex("087af02e")
BLOCK_BYTES = 8708
USERS_SETTINGS = {
    "DesiredLowerBandwidthHertz": "1",
    "DesiredUpperBandwidthHertz": "3000",
    "NotchFilterFreqHertz": "50",
    "UseMedianReference": "True",
    "ManualFastSettleEnabled": "True",
    "TCPNumberDataBlocksPerWrite": "25",
    "A-003.Enabled": "False",
    "A-004.TCPDataOutputEnabled": "True",
    "A-005.TCPDataOutputEnabledHigh": "True",
    "A-AUX2.TCPDataOutputEnabled": "True",
    "ANALOG-IN-1.TCPDataOutputEnabled": "True",
}


@contextlib.contextmanager
def rhx(settings=None, **options):
    options = {"fixture": "none", "ordinary": False} | options
    with SimulatedBench(device="rhx", **options) as sim:
        sim.operate_rhx(settings)
        yield sim


def opened(sim, query="", **keys):
    entry = UnitEntry(link=sim.addresses["unit"] + query, timeout_s=60, **keys)
    return contextlib.closing(DeviceUnderTest(entry))


@pytest.fixture(scope="module")
def real_stream(public_data):
    return (public_data / "recordings" / "intan_rhx_tcp_32ch.raw").read_bytes()


@pytest.mark.parametrize("junk", [b"", b"\x08\x7a" + MAGIC + bytes(range(256)) * 50 + MAGIC[:3]])
@pytest.mark.parametrize("size", [1 << 20, 1])
def test_it_decodes_what_the_real_program_sent(real_stream, junk, size):
    decoder, data = RhxDecoder(32), junk + real_stream
    blocks = [b for at in range(0, len(data), size) for b in decoder.feed(data[at : at + size])]
    assert [block.first for block in blocks] == list(range(0, 2560, 128))
    microvolts = 0.195 * (np.concatenate([block.words for block in blocks]) - 32768.0)
    assert microvolts.std(axis=0)[:3] == pytest.approx([166.09, 128.40, 177.60], abs=0.05)
    assert decoder.skipped_bytes == len(junk)


def test_a_block_that_lacks_a_byte_is_dropped_and_the_next_is_kept(real_stream):
    at = 3 * BLOCK_BYTES + 1000
    blocks = RhxDecoder(32).feed(real_stream[:at] + real_stream[at + 1 :])
    assert [block.first for block in blocks] == [n for n in range(0, 2560, 128) if n != 384]


@pytest.mark.parametrize("signals", [15, 31, 33, 66])
def test_a_wrong_number_of_signals_gives_no_blocks(real_stream, signals):
    assert RhxDecoder(signals).feed(real_stream) == []


@pytest.mark.parametrize("version", ["3.4.0", "3.5.0"])
def test_the_users_filters_are_off_during_a_test_and_back_after_it(version):
    with rhx(USERS_SETTINGS | {"RunMode": "Run", "Version": version}) as sim:
        before = sim.rhx_settings
        address = Bench.parse(sim.bench_toml).generator.address
        with opened(sim, band="emg") as dut, contextlib.closing(open_generator(address)) as source:
            assert sim.rhx_settings["DSPEnabled"] == "False"
            source.play(Sine(50, 2.0))
            dut.capture(1000)
            rms_uv = dut.capture(1000).microvolts().std(axis=0)
            assert rms_uv == pytest.approx(707 * dut.usual_mode.passed(50), rel=0.03)
            assert dut.identity.firmware == f"RHX {version}" and dut.simulated
        assert sim.rhx_settings == before


@pytest.mark.parametrize("moment", [3, 30, 60, 80])
def test_the_users_settings_are_restored_after_an_interrupt(monkeypatch, moment):
    receive, calls = RhxClient._await_replies, iter(range(10**6))

    def interrupted(client):
        if client._unanswered and next(calls) == moment:
            raise KeyboardInterrupt
        receive(client)

    monkeypatch.setattr(RhxClient, "_await_replies", interrupted)
    with rhx(USERS_SETTINGS) as sim:
        before = sim.rhx_settings
        with pytest.raises(KeyboardInterrupt), opened(sim) as dut:
            dut.capture(200_000)
        assert sim.rhx_settings == before


@pytest.mark.parametrize(("reported", "rate_hz"), [("3333", 10_000 / 3), ("30000", 30_000)])
def test_the_mode_has_the_rate_and_cutoffs_that_rhx_reports(reported, rate_hz):
    with rhx({"SampleRateHertz": reported}) as sim, opened(sim) as dut:
        mode, recording = dut.usual_mode, dut.capture(300)
        assert mode.rate_hz == recording.rate_hz == rate_hz
        assert (mode.low_hz, mode.high_hz) == pytest.approx((0.0945291, 499.939), rel=1e-5)
        assert mode.passed(0.0945291) == pytest.approx(0.5**0.5, rel=1e-5)
        assert dut.configure("emg").low_hz == pytest.approx(9.92397, rel=1e-5)
        assert recording.labels == [*map(str, range(1, 33)), "sync"]
        assert recording.channels[31].delay_s == pytest.approx(31 / 35 / rate_hz)


@pytest.mark.parametrize(
    ("settings", "keys", "error", "text"),
    [
        ({"HeadstagePresent": "False"}, {}, LinkError, "finds no headstage"),
        ({"RunMode": "Record"}, {}, RigError, "is recording"),
        ({"RunMode": "Trigger"}, {}, RigError, "waiting for a trigger"),
        ({"Playback": "True"}, {}, InputError, "playing back a file"),
        ({"Type": "ControllerStimRecord"}, {}, InputError, "only RHD headstages"),
        ({"A-007.Reference": "A-001"}, {}, InputError, "subtracts A-001 from A-007"),
        ({"C.NumberAmplifierChannels": "64"}, {}, InputError, r"A and C; add \?headstage=A"),
        ({}, {"query": "?headstage=b"}, InputError, "no headstage on port B, only on A"),
        ({"SampleRateHertz": "1500"}, {}, InputError, "1500, and must be 2000 or more"),
        ({}, {"profile": "ads1299"}, InputError, "low cutoff is 0.09.* Hz, not 0 Hz.*= 32, not 8"),
    ],
)
def test_an_unfit_rhx_gets_one_line_and_is_left_as_it_was(settings, keys, error, text):
    with rhx(settings) as sim:
        before = sim.rhx_settings
        with pytest.raises(error, match=text) as raised:
            opened(sim, **keys)
        assert "\n" not in str(raised.value)
        assert sim.rhx_settings == before


def test_one_of_several_headstages_can_be_chosen_and_real_data_is_not_marked_simulated():
    settings = {"C.NumberAmplifierChannels": "64", "Synthetic": "False"}
    with rhx(settings) as sim, opened(sim, "?headstage=A") as dut:
        assert dut.capture(10).length == 10 and not dut.simulated


def test_a_closed_port_gets_the_way_to_open_it():
    with rhx() as sim:
        with opened(sim):
            pass
        with pytest.raises(LinkError, match=r"Remote TCP Control.*before every run"):
            opened(sim)


@pytest.mark.parametrize(
    "url", ["rhx://", "rhx://127.0.0.1:0", "rhx://127.0.0.1/a", "rhx://127.0.0.1?headstage=z"]
)
def test_a_malformed_url_gets_an_example(url):
    with pytest.raises(InputError, match=r"rhx://127\.0\.0\.1:5000"):
        RhxDriver(UnitEntry(link=url))


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"NotchFilterFreqHertz": "60"}, "notchfilterfreqhertz is 60"),
        ({"DesiredUpperBandwidthHertz": "250"}, "desiredupperbandwidthhertz is 250"),
        ({"A-AUX1.TCPDataOutputEnabled": "True"}, "does not hold the signals"),
    ],
)
def test_a_setting_that_the_user_changes_during_a_test_invalidates_the_capture(change, text):
    with rhx() as sim, opened(sim) as dut:
        sim.operate_rhx(change)
        with pytest.raises(RigError, match=text):
            dut.capture(1000)


def test_a_run_that_the_user_stops_is_noticed_at_once():
    with rhx() as sim:
        link = urlsplit(sim.addresses["unit"])
        with contextlib.closing(RhxClient(link.hostname, link.port, 600)) as client:
            client.set({"a-000.tcpdataoutputenabled": "true"})
            client.open_waveforms(1)
            client.start()
            assert client.next_block(0).first == 0
            sim.operate_rhx({"RunMode": "Stop"})
            with pytest.raises(RigError, match="stopped during a capture"):
                for _ in range(1000):
                    client.next_block(0)


def test_a_recording_that_the_user_starts_during_a_test_goes_on(caplog):
    with rhx() as sim:
        with opened(sim) as dut:
            sim.operate_rhx({"RunMode": "Record"})
            with pytest.raises(RigError, match="RHX"):
                dut.capture(100)
        assert sim.rhx_settings["RunMode"] == "Record"
    assert "could not be restored" in caplog.text


def test_lost_blocks_are_gaps_that_keep_the_later_samples_in_place():
    with rhx(faults=["loss=20"]) as sim:
        driver = RhxDriver(UnitEntry(link=sim.addresses["unit"], timeout_s=60))
        source = open_generator(Bench.parse(sim.bench_toml).generator.address)
        with contextlib.closing(driver), contextlib.closing(source):
            driver.configure(Profile.load("rhx").modes["emg"])
            source.play(Sine(37, 2.0))
            recording, counted = driver.capture(5000), driver.link_statistics()
    assert recording.length == counted.samples == 5000
    assert 0 < recording.lost_samples == counted.lost_samples
    assert (counted.frames, counted.lost_frames) == (40, -(-recording.lost_samples // 128))
    microvolts = recording.microvolts()[:, 0]
    seen = np.flatnonzero(np.isfinite(microvolts))
    phase = 2 * np.pi * 37 * seen / 2000
    basis = np.column_stack([np.cos(phase), np.sin(phase), np.ones(len(seen))])
    residual = microvolts[seen] - basis @ np.linalg.lstsq(basis, microvolts[seen])[0]
    assert residual.std() < 20  # a shift of one sample would leave about 40 µV


def test_a_capture_at_a_set_speed_holds_nothing_from_the_run_before():
    with rhx(speed=float("inf")) as sim, opened(sim, band="emg") as dut:
        source = open_generator(Bench.parse(sim.bench_toml).generator.address)
        with contextlib.closing(source):
            dut.capture(100)  # RHX runs far ahead, and leaves quiet blocks on their way
            source.play(Sine(200, 2.0))
            assert dut.capture(100).microvolts().std(axis=0).min() > 600


@pytest.mark.slow
def test_a_stream_in_real_time_keeps_its_rate_when_the_simulator_is_delayed(monkeypatch):
    frames = RhxBench._frames

    def delayed(self, count):
        time.sleep(0.01)
        return frames(self, count)

    monkeypatch.setattr(RhxBench, "_frames", delayed)
    with rhx(speed=1) as sim:
        driver = RhxDriver(UnitEntry(link=sim.addresses["unit"], timeout_s=60))
        with contextlib.closing(driver):
            driver.configure(Profile.load("rhx").first_mode)
            blocks = driver.time_stream(4).blocks
    late_s = [arrival_s - first / 2000 for first, _, arrival_s in blocks]
    third = len(late_s) // 3
    assert min(late_s[-third:]) - min(late_s[:third]) < 0.04


def test_a_seed_gives_the_same_samples():
    def samples():
        with rhx(seed=4, ordinary=True) as sim, opened(sim) as dut:
            return [dut.capture(count).counts[:].tolist() for count in (3000, 50)], sim.now_s

    assert samples() == samples()


def quick(*faults, **settings):
    with rhx(settings, fixture="numato", faults=faults, ordinary=True) as sim:
        before = sim.rhx_settings
        record = run_plan("quick", Bench.parse(sim.bench_toml)).record
        assert sim.rhx_settings == before
        return record, sim.truth


@pytest.mark.slow
def test_a_healthy_headstage_passes_with_its_true_gains():
    record, truth = quick(SampleRateHertz="2500")
    assert (record.verdict, record.profile.name, record.simulated) == ("pass", "rhx", True)
    gains = [row.value for row in record.measurements if row.name == "gain"]
    assert gains == pytest.approx(truth.gain, rel=3e-3)


@pytest.mark.slow
def test_a_noisy_and_a_low_gain_channel_are_named():
    record, _ = quick("noise:7=6", "gain:20=180")
    failed = {(row.name, row.channel) for row in record.measurements if row.verdict == "fail"}
    assert record.verdict == "fail"
    assert {("noise_rms", "7"), ("gain", "20")} <= failed
    assert {channel for _, channel in failed} <= {"7", "20", None}


def test_a_dead_channel_is_named():
    record, _ = quick("gain:12=0")
    assert record.verdict == "error" and "no signal reaches channel 12," in record.error


def test_an_address_with_no_scheme_is_refused_with_an_example():
    with pytest.raises(InputError, match=r"not a URL.*rhx://127\.0\.0\.1:5000"):
        DeviceUnderTest(UnitEntry(link="127.0.0.1:5000"))
