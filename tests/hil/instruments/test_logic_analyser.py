"""The logic analyser's driver, with the real sigrok-cli."""

import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from tests.benches import SYNC, bench_of, failures, rows, write_plan
from tests.cheap_bench import feed_sigrok, probes_of, require_sigrok
from wbsn.errors import InputError, RigError
from wbsn.hil.instruments import SweepRequest, Unsupported, logic_analyser, open_scope
from wbsn.hil.rig.setup import check_bench
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import SimulatedBench

DEMO = "sigrok://demo?analog_channels=0"
REQUEST = SweepRequest((1, 6), 1, 3.3, 50e-6, 950e-6, 0.5e-6, 10, 0.005)
DELAYS = np.random.default_rng(1).integers(700, 900, 20)  # in samples
# The form in which sigrok-cli's source prints a device that has a list of rates.
LISTED = """Driver functions:
    Logic analyzer
fx2lafw:conn=1.7 - Saleae Logic with 8 channels: D0 D1 D2 D3 D4 D5 D6 D7
Supported configuration options across all channel groups:
    samplerate - supported samplerates:
      20 kHz (current)
      1 MHz
      3 MHz
      24 MHz
    captureratio: 0 (current)
"""


@pytest.fixture(autouse=True)
def sigrok(lacking):
    require_sigrok(lacking)


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Put a script in sigrok-cli's place, for what only a real device makes it do."""

    def install(script):
        (tmp_path / "sigrok-cli").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "sigrok-cli").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)

    return install


def made_pulses(rate_hz, count):
    """A pulse on D0 every 5 ms, which D5 follows by each of the delays in turn."""
    samples = np.zeros(count, np.uint8)
    for rise, delay in zip(range(3000, count, rate_hz // 200), DELAYS, strict=False):
        samples[rise : rise + 2000] |= 1
        samples[rise + delay : rise + delay + 2000] |= 32
    return samples


def sweeps_of(request=REQUEST, address=DEMO, **options):
    with open_scope(address, **options) as analyser:
        analyser.arm(request)
        return analyser.collect()


def test_made_pulses_come_back_exact(tmp_path, monkeypatch):
    feed_sigrok(monkeypatch, tmp_path, made_pulses)
    sweeps = sweeps_of()
    first_high = (sweeps.volts > 1.65).argmax(axis=1)
    assert (first_high[:, 1] - first_high[:, 0]).tolist() == DELAYS[:10].tolist()
    assert sweeps.start_s + first_high[:, 0] * sweeps.interval_s == pytest.approx(0.25e-6)
    assert sweeps.trigger_times_s == pytest.approx(0.005 * np.arange(10))
    assert sweeps.interval_s == 0.5e-6


def test_the_demo_driver_is_recorded_with_no_search_for_other_devices():
    # Its pattern repeats every 64 samples, so a window of nearly that keeps one edge of each.
    request, lines = SweepRequest((1, 3), 1, 1.0, 0, 62e-5, 1e-5, 5, 64e-5), []
    sweeps = sweeps_of(request, trace=lines.append)
    command = "sigrok-cli", "-D", "-d", "demo:analog_channels=0", "--samples", "256", "-O", "binary"
    raw = np.frombuffer(subprocess.run(command, capture_output=True).stdout, np.uint8)
    for sweep in sweeps.volts:
        assert (sweep @ [1, 4]).astype(np.uint8).tobytes() in (raw & 5).tobytes()
    sent = [line.split(" > ")[1] for line in lines if " > " in line]
    assert len(sent) == 2
    assert all(each.startswith("sigrok-cli --dont-scan --driver demo:") for each in sent)
    assert ",SIMULATED," in open_scope(DEMO).identity


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda made: made[:-1], "dropped samples: 121200 of 121201 arrived"),
        (lambda made: np.append(np.delete(made, range(23_100, 23_612)), [0] * 512), "4.744 ms"),
        (lambda made: made[:0], "no usable record"),
        (lambda made: made & 32, "saw no pulses on channel 1"),
        (lambda made: made * (np.arange(len(made)) < 40_000), "only 4 of 10 pulses"),
    ],
)
def test_a_damaged_record_is_an_error(tmp_path, monkeypatch, damage, message):
    feed_sigrok(monkeypatch, tmp_path, lambda *size: damage(made_pulses(*size)))
    with pytest.raises(RigError, match=message):
        sweeps_of()


def test_the_lowest_listed_rate_that_is_fine_enough_is_used(stand_in, tmp_path, monkeypatch):
    stand_in(f"cat <<END\n{LISTED}END")
    analyser = open_scope("sigrok://fx2lafw")
    (tmp_path / "sigrok-cli").unlink()
    assert analyser.identity == "sigrok fx2lafw,logic analyser,Saleae Logic"
    feed_sigrok(monkeypatch, tmp_path, made_pulses)
    analyser.arm(REQUEST)
    assert analyser.collect().interval_s == 1 / 3e6
    with pytest.raises(Unsupported, match=r"no rate that samples every 0\.02 µs"):
        analyser.arm(replace(REQUEST, interval_s=2e-8))
    with pytest.raises(Unsupported, match="has 8 channels, and channel 9"):
        analyser.arm(replace(REQUEST, channels=(1, 9)))


@pytest.mark.parametrize(
    ("address", "script", "kind", "message"),
    [
        ("sigrok://nonesuch", None, RigError, "not found.*Correct the driver's name"),
        ("sigrok://demo; ls", None, InputError, "not a logic analyser's address"),
        ("sigrok://--scan", None, InputError, "not a logic analyser's address"),
        ("sigrok://", None, InputError, "write sigrok://fx2lafw"),
        (DEMO, "echo No devices found. >&2; exit 1", RigError, "Plug the analyser in"),
        (DEMO, "echo Unable to claim USB interface. >&2; exit 1", RigError, "It is busy"),
        (DEMO, "echo '    Multimeter'", RigError, "shows no logic analyser"),
    ],
)
def test_a_device_that_cannot_be_used_gets_one_line(stand_in, address, script, kind, message):
    if script:
        stand_in(script)
    with pytest.raises(kind, match=message) as raised:
        open_scope(address)
    assert "\n" not in str(raised.value)


def test_a_missing_sigrok_cli_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="apt install sigrok-cli"):
        open_scope(DEMO)


def test_a_sigrok_cli_that_hangs_is_ended(stand_in, monkeypatch):
    stand_in("exec sleep 600")
    monkeypatch.setattr(logic_analyser, "_START_S", 0)
    with pytest.raises(RigError, match=r"did not finish in 0\.1 s"):
        open_scope(DEMO, timeout_s=0.1)


def analyser_bench(simulated, monkeypatch, folder, **scope):
    feed_sigrok(monkeypatch, folder, probes_of(simulated))
    without = "unit", "partner", "generator", "attenuator", "meter", "fixture"
    return bench_of(simulated, without, scope={"address": DEMO, **scope})


def test_the_sync_plan_passes_and_sigroks_jitter_decoder_agrees(tmp_path, monkeypatch):
    with SimulatedBench() as simulated:
        record = run_plan("sync", analyser_bench(simulated, monkeypatch, tmp_path)).record
    assert record.verdict == "pass", record.error
    assert rows(record, "sync_allan")[0].value
    # The decoder is slow, so it gets a shorter run.
    with SimulatedBench() as simulated:
        bench = analyser_bench(simulated, monkeypatch, tmp_path)
        record = run_plan(write_plan(tmp_path, SYNC), bench).record
    made = np.fromfile(tmp_path / "made.bin", np.uint8)
    rises = np.flatnonzero(np.diff((made & 1).astype(int)) > 0)
    first = rises[rises > 100][0]  # the first with room for a window before it
    made[first - 100 : first + 30 * 10_000 - 5000].tofile(tmp_path / "cut.bin")
    source = "-I", "binary:numchannels=8:samplerate=2000000", "-i", tmp_path / "cut.bin"
    for bit, role in enumerate(("rx1", "rx2", "rx3"), 1):
        decoder = "-P", f"jitter:clk=0:sig={bit}", "-B", "jitter=ascii-float"
        printed = subprocess.run(["sigrok-cli", "-D", *source, *decoder], capture_output=True)
        theirs_us = 1e6 * np.array(printed.stdout.split(), float)
        ours = {row.name: row.value for row in record.measurements if row.channel == role}
        assert len(theirs_us) == 30
        assert ours["sync_latency"] == pytest.approx(theirs_us.mean(), abs=1e-6)
        assert ours["sync_latency_max"] == pytest.approx(theirs_us.max(), abs=1e-6)


def test_a_late_receiver_is_named(tmp_path, monkeypatch):
    with SimulatedBench(faults=["sync-delay:2=120"]) as simulated:
        bench = analyser_bench(simulated, monkeypatch, tmp_path)
        record = run_plan(write_plan(tmp_path, SYNC), bench).record
    assert failures(record) == {("sync_latency_max", "rx2"), ("sync_skew", "rx2")}


def test_swapped_probes_are_found(tmp_path, monkeypatch):
    with SimulatedBench() as simulated:
        bench = analyser_bench(simulated, monkeypatch, tmp_path, probes={"rx1": 3, "rx2": 2})
        assert "shows another unit's pulses" in check_bench(bench).error
