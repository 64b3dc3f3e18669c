"""The proxy and its faults, seen through the driver and compared with the same seeded board."""

import contextlib
import functools
import itertools

import numpy as np
import pytest

from tests.benches import NOISE, rows, simulate, write_plan
from tests.mutation import faults as f
from tests.mutation.faults import Every, Fault, Once
from tests.mutation.proxy import mutated_bench, run_mutated
from wbsn import SensorUnit
from wbsn.hil.sim import SimulatedBench
from wbsn.host.driver.sync import SyncUnit

pytestmark = pytest.mark.slow

UV_PER_COUNT = 2_450_000 / 65536 / 192
LENGTH = 2045  # not a whole number of frames
CHANNEL, COLUMN = 7, 6
TONE_PERIOD = 16
SERIES_RELAY = 33


@contextlib.contextmanager
def stimulated_unit(simulated, url):
    """Yield the unit, with a tone on one channel and pulses on its digital input."""
    with SensorUnit.open(url) as unit, SyncUnit.open(simulated.addresses["tx"]) as transmitter:
        transmitter.transmit(period_s=0.1, width_s=0.03)
        unit.configure("emg", samples_per_frame=8)
        unit.impedance_test(CHANNEL, period_samples=TONE_PERIOD)
        simulated.set_relays([SERIES_RELAY])
        yield unit


@contextlib.contextmanager
def mutated_unit(*faults):
    with mutated_bench(faults, seed=1) as bench, stimulated_unit(*bench) as unit:
        yield unit


def capture(*faults):
    with mutated_unit(*faults) as unit:
        return unit.capture(LENGTH).counts.astype(int)


@functools.cache
def healthy(length=LENGTH):
    with SimulatedBench(seed=1) as bench, stimulated_unit(bench, bench.addresses["unit"]) as unit:
        return unit.capture(length)


def original(length=LENGTH):
    return healthy(length).counts.astype(int)


def indices():
    return healthy().details["first_index"] + np.arange(LENGTH)


def changed_channel(effect, when=None):
    """Return the faulty channel, after checking that the others are untouched."""
    counts = capture(Fault(effect, [CHANNEL], when or f.Always()))
    assert np.array_equal(np.delete(counts, COLUMN, 1), np.delete(original(), COLUMN, 1))
    return counts[:, COLUMN]


def test_no_faults_change_nothing():
    assert np.ptp(original()[:, COLUMN]) > 10_000 and np.ptp(original()[:, -1]) == 1
    assert np.array_equal(capture(), original())


def test_a_plan_gives_the_same_values_through_the_proxy(tmp_path):
    plan = write_plan(tmp_path, NOISE)
    direct, through = simulate(plan, seed=2), run_mutated(plan, seed=2)
    assert rows(direct.record, "noise_rms")
    assert through.record.measurements == direct.record.measurements


@pytest.mark.parametrize(
    ("effect", "expected", "tolerance"),
    [
        (f.Offset(100), lambda x: x + 100 / UV_PER_COUNT, 0.5),
        (f.Offset(6000), lambda x: np.minimum(x + 6000 / UV_PER_COUNT, 32767), 0.5),
        (f.Scale(0.9), lambda x: 0.9 * x, 1),
        (f.Invert(), lambda x: -x, 0),
        (f.Zero(), lambda x: 0, 0),
        (f.Clip(1000 * UV_PER_COUNT), lambda x: x.clip(-1000, 1000), 0),
        (f.Clip(5000 * UV_PER_COUNT, soft=True), lambda x: 5000 * np.tanh(x / 5000), 1),
        (f.Requantize(16), lambda x: np.rint(x / 16) * 16, 0),
        (f.StuckBit(3), lambda x: x & ~8, 0),
        (f.StuckBit(3, 1), lambda x: x | 8, 0),
        (f.Mix(-20), lambda x: x + 0.1 * original()[:, COLUMN + 1], 0.51),
        (f.Line(50, 64), lambda x: x + 50 / UV_PER_COUNT * np.sin(np.pi * indices() / 16), 0.5),
    ],
)
def test_an_effect_on_values(effect, expected, tolerance):
    assert np.abs(changed_channel(effect) - expected(original()[:, COLUMN])).max() <= tolerance


def test_a_higher_gain_leaves_no_codes_missing():
    quiet = capture(Fault(f.Scale(2)))[:, 16:32]
    assert np.mean(quiet % 2) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("passband_hz", "share"), [(None, 200 / 1024), ((100, 300), 1)])
def test_noise_has_its_level_and_band_and_is_independent(passband_hz, share):
    added_uv = (capture(Fault(f.Noise(20, passband_hz))) - original())[:, :32] * UV_PER_COUNT
    power = (np.abs(np.fft.rfft(added_uv, axis=0)) ** 2).sum(axis=1)
    assert added_uv.std() == pytest.approx(20, rel=0.03)
    assert power[100:300].sum() / power.sum() == pytest.approx(share, abs=0.03)
    assert added_uv.mean(axis=1).std() == pytest.approx(20 / 32**0.5, rel=0.15)


@pytest.mark.parametrize(
    ("fault", "active"),
    [
        (f.spikes(50, [CHANNEL], 0.125), lambda: indices() % 256 == 0),
        (f.step(50, [CHANNEL], 0.5), lambda: np.arange(LENGTH) >= 1024),
        (f.bursts(5000, [CHANNEL], Once(0.25, 1 / 128)), lambda: np.arange(LENGTH) // 16 == 32),
        (
            Fault(f.Offset(50), [CHANNEL], Every(0.25, 1 / 64, phase_s=0.125)),
            lambda: (indices() - 256) % 512 < 32,
        ),
    ],
)
def test_timing(fault, active):
    assert np.array_equal((capture(fault) != original()).any(axis=1), active())


def test_once_counts_streamed_samples_and_a_step_stays():
    faults = Fault(f.Zero(), [1], Once(0.75, 0.5)), f.step(3000, [2], 0.75)
    with mutated_unit(*faults) as unit:
        counts = np.vstack([unit.capture(1024).counts for _ in range(3)])
    assert not counts[1536:2048, 0].any() and counts[1526:1536, 0].any()
    assert counts[2048:2058, 0].any()
    assert np.array_equal(counts[:, 1] > 10_000, np.arange(3072) >= 1536)


def test_a_fault_in_one_band_spares_the_other_band_and_the_test_pattern():
    with mutated_unit(Fault(f.Zero(), band="eeg")) as unit:
        for band, pattern, dead in (("eeg", False, True), ("emg", False, False), ("eeg", True, 0)):
            unit.configure(band, test_pattern=pattern)
            assert unit.capture(64).counts[:, :32].any() != dead


def test_a_delay_starts_with_real_samples():
    with mutated_unit(Fault(f.Delay(3), [CHANNEL, *f.DIGITAL])) as unit:
        late, status = unit.capture(LENGTH), unit.status()
    expected = original(LENGTH + 3)[3:]
    expected[:, [COLUMN, -1]] = original(LENGTH + 3)[:-3, [COLUMN, -1]]
    assert np.array_equal(late.counts, expected)
    assert late.details["first_index"] == status.first_index == indices()[3]
    assert status.end_index - status.first_index == LENGTH


def test_a_fractional_delay_shifts_the_phase_only():
    counts, reference = capture(Fault(f.Delay(0.25), [CHANNEL])), original(LENGTH + 31)[16:]
    tone = np.exp(-2j * np.pi * np.arange(1024) / TONE_PERIOD)
    ratio = (counts[1000:2024, COLUMN] @ tone) / (reference[1000:2024, COLUMN] @ tone)
    assert ratio == pytest.approx(np.exp(-2j * np.pi * 0.25 / TONE_PERIOD), abs=2e-4)


def test_a_hold_resumes_on_time():
    expected = original()[:, COLUMN]
    expected[1024:1056] = expected[1023]
    assert np.array_equal(changed_channel(f.Hold(), Once(0.5, 1 / 64)), expected)


def test_a_repeat_makes_the_rest_late():
    before = original()[:, COLUMN]
    expected = np.insert(before, 1024, before[1023])[:LENGTH]
    assert np.array_equal(changed_channel(f.Repeat(), Once(0.5)), expected)


def test_a_skip_ends_with_real_samples():
    counts = capture(Fault(f.Skip(), f.WHOLE_SAMPLE, Every(0.25)))
    sources = np.arange(LENGTH) + indices() // 512 - indices()[0] // 512
    assert sources[-1] >= LENGTH + 2
    assert np.array_equal(counts, original(LENGTH + 4)[sources])


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (f.DIGITAL_DEAD, np.zeros_like),
        (f.DIGITAL_STUCK_HIGH, np.ones_like),
        (f.DIGITAL_INVERTED, lambda levels: 1 - levels),
    ],
)
def test_faults_of_the_digital_input(fault, expected):
    counts = capture(fault)
    assert np.array_equal(counts[:, :-1], original()[:, :-1])
    assert np.array_equal(counts[:, -1], expected(original()[:, -1]))


def test_status_and_identity_survive_a_reconnection():
    with mutated_unit(f.Misreport(2900, -92, 2, "9.9")) as unit:
        unit.reconnect()
        assert (unit.status().battery_mv, unit.status().rssi_dbm) == (2900, -92)
        assert (unit.hello.chip_id, unit.read_register(63), unit.hello.firmware) == (2, 2, "9.9")


@pytest.mark.parametrize("seed", range(8))
def test_a_retransmitted_frame_has_the_same_faulty_samples(seed):
    faults = [Fault(f.Noise(5, (20, 500))), *f.random_fault(np.random.default_rng(seed))]
    with mutated_unit(*faults, f.LoseFrame(1), f.LoseFrame(100), f.LoseFrame(256)) as unit:
        recording = unit.capture(LENGTH)
    assert recording.details["lost_first_frames"] == 3
    assert np.array_equal(recording.counts, capture(*faults))


def test_the_simulators_own_losses_pass_through():
    with mutated_unit("loss=5", Fault(f.Noise(5))) as unit:
        recording = unit.capture(LENGTH)
    assert recording.details["lost_first_frames"] > 0
    assert np.array_equal(recording.counts, capture(Fault(f.Noise(5))))


def test_an_open_ended_stream_is_mutated_without_gaps():
    faults = Fault(f.Zero(), [1]), Fault(f.Delay(0.5), [2]), Fault(f.Skip(), [3], Every(0.01))
    with mutated_unit(*faults) as unit, unit.stream(first_index=2**32 - 40) as stream:
        counts = np.vstack([block.counts for block in itertools.islice(stream, 20)])
        assert (stream.first_index, stream.lost_samples) == (2**32 - 40, 0)
    assert not counts[:, 0].any() and counts[:, 1].any()


def test_random_faults_are_seeded_and_varied():
    drawn = [f.random_fault(np.random.default_rng(seed)) for seed in range(200)]
    assert drawn[5] == f.random_fault(np.random.default_rng(5))
    faults = list(itertools.chain(*drawn))
    assert len({type(fault.effect) for fault in faults}) == 14
    assert {type(fault.when) for fault in faults} == {f.Always, Every, Once}
    assert {1, 32} < {len(fault.channels) for fault in faults}
