import numpy as np
import pytest

from tests.benches import (
    GAIN,
    NOISE,
    SYNC,
    bench_of,
    bench_text,
    failures,
    rows,
    simulate,
    write_plan,
)
from tests.sweeps.coverage import true_value
from wbsn.hil.config.bench import Bench
from wbsn.hil.dut import Mode
from wbsn.hil.rig.captures import Capture
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.steps import Earlier, NoiseStep
from wbsn.host.recording import Channel, Recording

WIRING = {"step": "wiring"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "diagnosis"),
    [
        (["open:12"], ["channel 12 is open"]),
        (["short:7=8"], ["channels 7 and 8 are shorted"]),
        (["short:1=17", "short:17=32"], ["channels 1, 17 and 32 are shorted"]),
        (["swap:3=30", "open:5"], ["channels 3 and 30 are swapped", "channel 5 is open"]),
        (["gain:9=0"], ["channel 9 is shorted to the reference, or its amplifier is dead"]),
    ],
    ids=str,
)
def test_wiring_faults_are_named_once_in_a_technicians_words(tmp_path, faults, diagnosis):
    record = simulate(write_plan(tmp_path, WIRING, GAIN), faults=faults).record
    assert list(record.diagnosis) == diagnosis


@pytest.mark.slow
def test_measurements_that_an_open_neighbour_affects_are_skipped(tmp_path):
    steps = WIRING, GAIN, {"step": "cmrr", "seconds": 0.4}, {"step": "crosstalk", "seconds": 0.1}
    record = simulate(write_plan(tmp_path, *steps), faults=["open:7"]).record
    assert {channel for _, channel in failures(record)} == {"7"}
    assert [r.channel for r in rows(record, "cmrr") if r.verdict == "skipped"] == ["6", "7", "8"]
    assert rows(record, "gain_mean")[0].verdict == "pass"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bit", "seed"), [(0, 0), (9, 0), (11, 0), (13, 6), (14, 0), (15, 0), (15, 3)]
)
def test_any_stuck_bit_is_the_boards_fault(tmp_path, bit, seed):
    record = simulate(
        write_plan(tmp_path, {"step": "stuck_bits"}), seed=seed, faults=[f"stuck-bit={bit}"]
    ).record
    assert record.exit_status == 1
    assert f"bit {bit} is stuck" in record.diagnosis[0]


def test_emg_gain_is_corrected_by_the_measured_corner(tmp_path):
    steps = {"step": "corners", "band": "emg", "seconds": 0.5}, GAIN | {"band": "emg"}
    faults = ["low-corner:4=20", "gain:4=192"]  # uncorrected, 40 Hz would read 172
    gain = rows(simulate(write_plan(tmp_path, *steps), faults=faults).record, "gain")[3]
    assert abs(gain.value - 192) < gain.uncertainty < 1


def test_a_wrong_clock_does_not_affect_the_cutoffs(tmp_path):
    record = simulate(write_plan(tmp_path, GAIN, {"step": "corners"}), faults=["clock=9000"]).record
    assert failures(record) == {("clock_error", None)}


def test_a_unit_that_delivers_nothing_fails_for_that_alone(tmp_path):
    record = simulate(write_plan(tmp_path, NOISE), faults=["loss=100"]).record
    assert failures(record) == {("protocol", None)}
    assert "delivered 0 of" in record.diagnosis[0]


def test_a_deaf_receiver_is_not_taken_for_a_loose_probe(tmp_path):
    record = simulate(write_plan(tmp_path, SYNC), faults=["sync-miss:2=100"]).record
    assert record.exit_status == 1
    assert rows(record, "sync_missed")[1].value == 30


def test_the_fault_of_a_receiver_that_is_part_of_the_rig_is_exit_3(tmp_path):
    changes = {"sync": {"rx2": {"status": "rig"}}}
    record = simulate(
        write_plan(tmp_path, SYNC), faults=["sync-delay:2=200"], changes=changes
    ).record
    assert record.exit_status == 3 and not failures(record)
    assert "rx2 is part of the rig" in record.error


def test_the_sync_plan_needs_no_sensor_unit():
    without = ["unit", "generator", "attenuator", "meter", "fixture", "supply"]
    record = simulate("sync", without=without).record
    assert (record.verdict, record.serial) == ("pass", "SIM-0000-TX")
    assert [unit.role for unit in record.units] == ["tx", "rx1", "rx2", "rx3"]


def test_sync_latency_allows_for_the_rounding_that_every_sweep_shares(tmp_path):
    """With so many pulses, their scatter no longer hides it."""
    with SimulatedBench(seed=1) as simulated:
        plan = write_plan(tmp_path, {"step": "sync", "pulses": 1000, "interval_s": 3e-6})
        record = run_plan(plan, bench_of(simulated)).record
    for row, true_us in zip(
        rows(record, "sync_latency"), simulated.truth.radio.latency_us, strict=True
    ):
        assert row.budget[0].uncertainty < abs(row.value - true_us) < row.uncertainty


def test_a_receiver_on_no_probe_cannot_pass(tmp_path):
    with SimulatedBench() as simulated:
        bench = Bench.parse(bench_text(simulated).replace(", rx3 = 4", ""))
        record = run_plan(write_plan(tmp_path, SYNC), bench).record
    assert record.exit_status == 3
    assert "rx3" in record.error and "no scope probe" in record.error


@pytest.mark.parametrize("delay_us", [0, 300])
def test_the_trigger_offset_is_right_to_a_twentieth_of_a_sample(tmp_path, delay_us):
    with SimulatedBench(faults=[f"trigger-delay={delay_us / 1000}"]) as simulated:
        plan = write_plan(tmp_path, {"step": "trigger_offset"})
        offsets = rows(run_plan(plan, bench_of(simulated)).record, "trigger_offset")
    assert len(offsets) == 32
    for row in offsets:
        error_us = row.value - true_value(row, simulated.truth)
        assert max(abs(error_us), row.uncertainty) < 1e6 / 2048 / 20


def test_hum_that_all_channels_share_fails_no_board_but_a_noisy_channel_still_fails():
    rng, times_s = np.random.default_rng(0), np.arange(8192)[:, None] / 2048
    microvolts = rng.normal(0, [2] * 7 + [5], (8192, 8)) + 5 * np.sin(2 * np.pi * 50 * times_s)
    recording = Recording("r", tuple(Channel(str(n), "uV") for n in range(8)), microvolts, 2048)
    setup = Mode(band="eeg", gain=192, low_hz=0.1, high_hz=500, range_vpp=0.01, rate_hz=2048)
    found = NoiseStep(spectra=False).analyse(
        [Capture(recording=recording, front_end=setup)], Earlier()
    )
    verdicts = [
        row.judged(None, 3).verdict for row in found if getattr(row, "name", "") == "noise_rms"
    ]
    assert verdicts == ["skipped"] * 7 + ["fail"]


@pytest.mark.slow
def test_crosstalk_under_the_fixtures_own_is_a_bound(tmp_path):
    plan = write_plan(tmp_path, {"step": "crosstalk", "seconds": 0.05})
    record = simulate(plan, changes={"fixture": {"crosstalk_db": -60}}).record
    assert {row.bound for row in rows(record, "crosstalk")} == {"upper"}
