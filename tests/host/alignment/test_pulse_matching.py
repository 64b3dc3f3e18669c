"""From pulse times to a clock. tests/bench/alignment_errors.py makes many more runs."""

import numpy as np
import pytest

from wbsn.errors import InputError
from wbsn.host.alignment import AmbiguousError
from wbsn.host.alignment.aligner import align_pulses

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def runs(device, train):
    """For each seed, the error at the worst point and the alignment with its two devices."""

    def each(count, *, known=False, disturb=lambda rng, rises_s: rises_s, rate_hz=2048, lead_s=1.5):
        for seed in range(count):
            rng = np.random.default_rng(seed)
            sent_s = train(rng)
            one, other = (
                device(-rng.uniform(0, lead_s), 242, rng.uniform(-50, 50), rate)
                for rate in (2048, rate_hz)
            )
            seen_s = [sent_s + rng.normal(400e-6, 2e-6, len(sent_s)) for _ in range(2)]
            trains = one.pulses(seen_s[0]), other.pulses(disturb(rng, seen_s[1]))
            alignment = align_pulses(*trains, 1e4 + sent_s * (1 + 20e-6) if known else None)
            yield other.worst_error_s(alignment, one), alignment, one, other

    return each


def test_120_varied_pulses_give_90_us_and_an_uncertainty_that_covers(runs):
    errors_s, covered = [], []
    for error_s, found, one, other in runs(150):
        drift_ppm = ((1e6 + one.ppm) / (1e6 + other.ppm) - 1) * 1e6
        errors_s.append(error_s)
        covered.append(
            [
                abs(found.offset_s - one.own_s(other.start_s)) <= found.offset_uncertainty_s,
                abs(found.drift_ppm - drift_ppm) <= found.drift_uncertainty_ppm,
                error_s <= found.worst_error_s,
            ]
        )
    assert np.percentile(errors_s, 95) <= 90e-6
    assert all(0.93 <= share <= 0.99 for share in np.mean(covered, axis=0))


def test_known_pulse_times_give_40_us(runs):
    results = list(runs(40, known=True))
    assert np.percentile([error_s for error_s, *_ in results], 95) <= 40e-6
    assert np.mean([error_s <= found.worst_error_s for error_s, found, *_ in results]) >= 0.93
    assert all(found.used_pulse_times for _, found, *_ in results)


def test_missed_and_extra_pulses_and_different_starts_are_survived_and_counted(runs):
    def disturb(rng, rises_s):
        missed = rng.choice(np.arange(1, 60), 12, replace=False)
        return np.append(np.delete(rises_s, missed), rises_s[1:60:6] + rng.uniform(0.2, 1.5, 10))

    for error_s, found, *_ in runs(10, disturb=disturb, lead_s=100):
        assert (found.missed, found.extra) == (12, 10)
        assert error_s < 1.5 * found.worst_error_s < 1e-3


def test_jittery_markers_at_a_low_rate_get_a_wider_uncertainty(runs):
    results = list(runs(15, rate_hz=250, disturb=lambda rng, s: s + rng.normal(0, 4e-3, len(s))))
    assert np.mean([error_s <= found.worst_error_s for error_s, found, *_ in results]) >= 0.85
    assert all(1e-3 < found.worst_error_s < 3e-3 for _, found, *_ in results)


def test_a_wandering_clock_is_reported_and_widens_the_uncertainty(runs):
    ((_, found, *_),) = runs(1, disturb=lambda _, s: s + 3e-3 * (s / 120 - 1) ** 2)
    assert found.worst_error_s > 2e-3
    assert "constant rate" in found.warnings[0]


@pytest.mark.parametrize(("at_s", "where"), [(180, r"1[78]\d"), (225, r"22\d")])
def test_samples_lost_without_a_trace_are_refused(runs, at_s, where):
    with pytest.raises(InputError, match=rf"after {where}\.\d s: one of the two lost samples"):
        next(runs(1, disturb=lambda _, s: s - 32 / 2048 * (s > at_s)))


def test_a_burst_of_interference_is_not_taken_for_that(runs):
    def disturb(rng, rises_s):
        return np.append(np.delete(rises_s, range(50, 56)), rng.uniform(*rises_s[[50, 55]], 8))

    ((_, found, *_),) = runs(1, disturb=disturb)
    assert (found.missed, found.extra) == (6, 8)


def test_unrelated_recordings_are_refused(device, train):
    for seed, count in enumerate([5, 10, 30, 120] * 2):
        rng = np.random.default_rng(seed)
        with pytest.raises(InputError, match="do not match"):
            align_pulses(*(device(-1, 250).pulses(train(rng, count)) for _ in range(2)))


def test_pulses_in_a_gap_are_not_missed_and_a_short_overlap_is_enough(device, train):
    sent_s = train(np.random.default_rng(0), 230)
    one, other = device(0, 240, 500), device(200, 240, -500)
    found = align_pulses(one.pulses(sent_s), other.pulses(sent_s, blind_s=[(15, 25)]))
    assert (found.missed, found.extra) == (0, 0)
    assert other.worst_error_s(found, one) < found.worst_error_s


def test_bursts_an_hour_apart_are_joined(device, train):
    sent_s = train(np.random.default_rng(0), 30)
    sent_s[15:] += 3600
    one, other = device(-3, 3700, 50), device(-9, 3700, -50)
    found = align_pulses(one.pulses(sent_s), other.pulses(sent_s))
    assert found.matched == 30
    assert other.worst_error_s(found, one) < found.worst_error_s


PERIODIC_S = np.arange(100) * 2.0


@pytest.mark.parametrize("spans", [[(10.3, 150), (15.1, 150)], [(-9, 150), (-5, 150)]])
def test_a_periodic_train_is_ambiguous_until_the_offset_is_roughly_known(device, spans):
    one, other = (device(*span, ppm) for span, ppm in zip(spans, (20, -30), strict=True))
    trains = one.pulses(PERIODIC_S), other.pulses(PERIODIC_S)
    with pytest.raises(AmbiguousError, match="--near"):
        align_pulses(*trains, PERIODIC_S)
    found = align_pulses(*trains, near_s=other.start_s - one.start_s + 0.8)
    assert other.worst_error_s(found, one) < found.worst_error_s


def test_a_periodic_train_seen_from_silence_to_silence_is_not(device):
    one, other = device(-9.0001, 220, 1), device(-5.0003, 210, 1)
    found = align_pulses(one.pulses(PERIODIC_S), other.pulses(PERIODIC_S))
    assert other.worst_error_s(found, one) < found.worst_error_s
    assert "varied period" in found.warnings[0]


def test_two_missed_pulses_do_not_make_a_periodic_train_unambiguous(device):
    one, other = device(10.3, 150), device(15.1, 150)
    with pytest.raises(AmbiguousError):
        align_pulses(one.pulses(np.delete(PERIODIC_S, 40)), other.pulses(np.delete(PERIODIC_S, 41)))


def test_a_repeating_pattern_is_ambiguous(device):
    sent_s = np.cumsum([1.0, 2.3, 1.6] * 40)
    with pytest.raises(AmbiguousError):
        align_pulses(device(10, 150).pulses(sent_s), device(17, 150).pulses(sent_s))


def test_pulse_times_of_another_session_are_not_used(device, train):
    rng = np.random.default_rng(0)
    sent_s, one, other = train(rng), device(-1, 240), device(-3, 240)
    found = align_pulses(one.pulses(sent_s), other.pulses(sent_s), train(rng))
    assert not found.used_pulse_times
    assert "not used" in found.warnings[0]
    assert other.worst_error_s(found, one) < 150e-6


@pytest.mark.parametrize("near_s", [None, 0.0])
def test_the_edges_of_noise_match_nothing(device, train, near_s):
    rng = np.random.default_rng(0)
    noise = device(0, 20).pulses(rng.uniform(0, 20, 20_000))
    with pytest.raises(InputError, match="do not match"):
        align_pulses(device(0, 20).pulses(train(rng, 10)), noise, near_s=near_s)


def test_a_rough_offset_does_not_cost_the_pulse_times(device, train):
    sent_s, one, other = train(np.random.default_rng(0)), device(-1, 240), device(-3, 240, 30)
    trains = one.pulses(sent_s), other.pulses(sent_s)
    found = align_pulses(*trains, sent_s, near_s=-2.3)
    assert (found.used_pulse_times, found.warnings) == (True, ())
    with pytest.raises(InputError, match="near an offset of 50 s"):
        align_pulses(*trains, sent_s, near_s=50)


def test_pulse_times_that_end_early_hide_neither_a_jump_nor_wander(device, train):
    sent_s, one, other = train(np.random.default_rng(0)), device(-1, 240), device(-3, 240, 30)
    late_s = (sent_s - sent_s[90]).clip(0)
    with pytest.raises(InputError, match="lost samples without reporting it"):
        align_pulses(one.pulses(sent_s), other.pulses(sent_s - 0.016 * (late_s > 0)), sent_s[:90])
    found = align_pulses(one.pulses(sent_s), other.pulses(sent_s + 3e-7 * late_s**2), sent_s[:90])
    assert found.worst_error_s > 0.5e-3
    assert "constant rate" in found.warnings[0]


def test_a_refusal_says_when_the_pulses_may_just_be_too_few(device):
    sent_s = np.array([1.0, 2.9, 5.1])
    with pytest.raises(InputError, match="so few"):
        align_pulses(device(0, 6).pulses(sent_s), device(0.2, 6).pulses(sent_s))
