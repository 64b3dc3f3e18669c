from dataclasses import replace

import numpy as np
import pytest

from wbsn.errors import InputError, RigError
from wbsn.hil.instruments import Sine, SweepRequest, Unsupported, open_generator, open_scope
from wbsn.hil.instruments.scope_base import ScopeRecord, rising_edges

SCOPES = {
    "segments in one block": ("msox3000", {}),
    "segments one by one": ("msox2000", {"segments": 250, "memory_points": 2_000_000}),
    "25 segments": ("msox2000", {"segments": 25, "memory_points": 1_000_000}),
    "segments in a small memory": ("msox2000", {"segments": 250}),
    "deep record": ("msox3000", {"segments": 0, "memory_points": 8_000_000}),
    "small memory": ("msox2000", {}),
    "rigol": ("ds1000z", {}),
}
ONE_ACQUISITION = ("segments in one block", "segments one by one", "deep record", "rigol")
FULL = SweepRequest((1, 2, 3, 4), 1, 3.3, 100e-6, 900e-6, 0.5e-6, 200, 0.005)
FEW = replace(FULL, count=4)


@pytest.fixture
def bench(lab, kind):
    model, options = SCOPES[kind]
    served = lab.scope(model, **options)
    served.tell(":CHAN2:INV 1;COUP GND;OFFS 50;:TRIG:SLOP NEG;SOUR CHAN3;:WAV:FORM WORD;:STOP")
    return lab.keep(open_scope(served.address)), served, lab.wires


def take(scope, request):
    scope.arm(request)
    return scope.collect()


def rises_s(sweeps):
    return sweeps.start_s + sweeps.interval_s * (sweeps.volts > 1.65).argmax(axis=1)


@pytest.mark.parametrize("kind", SCOPES)
class TestEveryScope:
    @pytest.mark.slow
    def test_200_pulses_on_four_channels_in_about_a_second(self, bench, kind):
        scope, _, wires = bench
        sweeps = take(scope, FULL)
        assert sweeps.volts.shape[::2] == (200, 4)
        assert sweeps.interval_s <= 0.5e-6
        assert sweeps.start_s <= -100e-6
        assert sweeps.start_s + sweeps.volts.shape[1] * sweeps.interval_s >= 900e-6
        assert wires.now_s < 1.25
        found_s = rises_s(sweeps)
        assert np.abs(found_s[:, 0]).max() < 1.6 * sweeps.interval_s
        error_s = found_s - found_s[:, :1] - wires.latencies_s[:200]
        assert np.abs(error_s).max() < 1.05 * sweeps.interval_s
        assert abs(error_s.mean()) < 0.1 * sweeps.interval_s
        assert sweeps.volts[:, :50].mean() == pytest.approx(0, abs=0.04)
        assert sweeps.volts[:, -500:-50].mean() == pytest.approx(3.3, abs=0.08)
        if kind in ONE_ACQUISITION:
            slack_s = sweeps.timebase_ppm * 1e-6 + sweeps.interval_s
            assert sweeps.trigger_times_s == pytest.approx(0.005 * np.arange(200), abs=slack_s)
        else:
            assert sweeps.trigger_times_s is None

    @pytest.mark.parametrize("count", [1, 27])
    def test_channels_come_in_the_order_asked_without_the_trigger(self, bench, count):
        scope, _, wires = bench
        sweeps = take(scope, replace(FULL, channels=(4, 2), count=count))
        expected_s = wires.latencies_s[:count, [3, 1]]
        assert rises_s(sweeps) == pytest.approx(expected_s, abs=1.6 * sweeps.interval_s)

    def test_arming_takes_no_signal_time_and_the_sweeps_keep(self, bench):
        scope, _, wires = bench
        scope.arm(FEW)
        assert wires.now_s == 0
        wires.advance_to(5.0)
        found_s = rises_s(scope.collect())
        assert found_s == pytest.approx(wires.latencies_s[:4], abs=1e-6)
        assert wires.now_s == 5.0

    def test_no_trigger_names_the_probe_and_never_gives_the_last_record(self, bench):
        scope, _, wires = bench
        take(scope, FEW)
        wires.high_v[1] = 0.0
        scope.arm(FEW)
        scope.session.wait = lambda done, extra_s=0: any(done() for _ in range(3))
        with pytest.raises(RigError, match=r"no trigger on channel 1\. Check the probe"):
            scope.collect()
        wires.high_v[1] = 3.3
        assert len(take(scope, FEW).volts) == 4

    def test_a_silent_receiver_is_a_flat_trace_and_no_error(self, bench):
        scope, _, wires = bench
        wires.high_v[3] = 0.0
        assert take(scope, FEW).volts[:, :, 2].max() < 0.3

    def test_a_probe_set_to_the_wrong_ratio_is_named(self, bench):
        scope, served, _ = bench
        served.tell(":CHAN3:PROB 100")
        with pytest.raises(RigError, match=r"channel 3 of .* is off the screen"):
            take(scope, FEW)

    def test_what_it_cannot_do_says_what_is_missing(self, bench):
        with pytest.raises(Unsupported, match="more memory"):
            bench[0].arm(replace(FEW, interval_s=1e-10))
        with pytest.raises(Unsupported, match="has 4 channels"):
            bench[0].arm(replace(FEW, channels=(1, 5)))
        with pytest.raises(RigError, match="not armed"):
            bench[0].collect()

    def test_a_short_block_is_never_taken_for_a_record(self, bench):
        scope, served, _ = bench
        served.on(rb"DATA\?", lambda _: b"#3200" + bytes(range(20, 220)) + b"\n", times=1)
        with pytest.raises(RigError, match="points"):
            take(scope, FEW)

    def test_a_preamble_of_one_field_is_asked_for_again(self, bench):
        scope, served, _ = bench
        served.on(rb"PRE\?", lambda _: b"+0\n", times=1)
        assert len(take(scope, FEW).volts) == 4
        served.on(rb"PRE\?", lambda _: b"+0\n")
        with pytest.raises(RigError, match="not a valid reply"):
            take(scope, FEW)


@pytest.mark.parametrize("kind", ["segments in one block", "small memory", "rigol"])
def test_pulses_that_stop_are_counted_and_the_wait_ends(bench):
    scope, _, wires = bench
    wires.rises_s = wires.rises_s[:10]
    scope.arm(replace(FULL, count=15))
    wires.advance_to(0.0236)
    polls = scope.session.wait

    def wait_until_all_is_over(done, extra_s=0):
        return done() or wires.advance_to(1.0) or polls(done, 0.05 - scope.session.timeout_s)

    scope.session.wait = wait_until_all_is_over
    with pytest.raises(RigError, match=r"only 10 of 15 triggers"):
        scope.collect()


@pytest.mark.parametrize("kind", ["rigol", "deep record"])
def test_a_long_record_of_slower_pulses_is_topped_up(bench):
    scope, _, wires = bench
    wires.rises_s = 0.002 + 2 * (wires.rises_s - 0.002)
    sweeps = take(scope, replace(FULL, count=12))
    assert len(sweeps.volts) == 12
    assert sweeps.trigger_times_s is None


@pytest.mark.parametrize("kind", ["segments in one block"])
def test_a_block_that_repeats_one_segment_is_read_again_one_by_one(bench):
    scope, served, wires = bench
    served.on(rb"DATA\?", lambda r: r[:10] + r[10 : 10 + (len(r) - 11) // 4] * 4 + b"\n", times=1)
    assert rises_s(take(scope, FEW)) == pytest.approx(wires.latencies_s[:4], abs=1e-6)


@pytest.mark.parametrize("kind", ["segments in one block"])
def test_a_missing_sample_stays_missing(bench):
    scope, served, _ = bench
    served.on(rb"DATA\?", lambda reply: reply[:15] + b"\0" + reply[16:], times=1)
    assert np.argwhere(np.isnan(take(scope, FEW).volts)).tolist() == [[0, 5, 0]]


@pytest.mark.parametrize("kind", ["rigol"])
@pytest.mark.parametrize(
    "change",
    [
        {"count": 0},
        {"channels": ()},
        {"trigger_channel": 0},
        {"after_s": 1.0},
        {"high_v": float("nan")},
        {"count": 10**9},
    ],
)
def test_an_invalid_request_is_the_callers_error(bench, change):
    with pytest.raises(InputError):
        bench[0].arm(replace(FEW, **change))


def test_noise_on_slow_edges_makes_no_extra_pulses():
    ramp = np.linspace(0, 200, 400)
    pulse = np.concatenate([np.zeros(100), ramp, np.full(100, 200), ramp[::-1]])
    codes = np.tile(pulse, 5) + np.random.default_rng(0).integers(10, 20, 5000)
    volts = np.float32((np.arange(256) - 15) * 3.3 / 200)
    edges = rising_edges(ScopeRecord(codes.astype(np.uint8)[None], volts, 0, 1), 3.3)
    assert edges == pytest.approx(300 + 1000 * np.arange(5), abs=10)


def test_a_scope_and_its_wavegen_share_one_connection(lab):
    served = lab.generator("msox3000")
    generator, scope = open_generator(served.address), open_scope(f"127.0.0.1:{served.port}")
    scope.arm(FEW)
    generator.play(Sine(40, 2))
    assert len(scope.collect().volts) == 4
    scope.close()
    assert lab.wires.signal is not None
    generator.close()
    assert (lab.wires.signal, served.connections) == (None, 1)
