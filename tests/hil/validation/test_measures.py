import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from wbsn.errors import InputError
from wbsn.hil import validation
from wbsn.hil.validation import Peak, Signals, trigger_times_s
from wbsn.hil.validation.evoked import evoked_epochs, find_peak
from wbsn.hil.validation.output import scalp_map
from wbsn.hil.validation.synthetic import gaussian
from wbsn.host import formats

TIMES_S = np.arange(256 * 120) / 256
CAP = ["Fp1", "Fp2", "F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4", "O1", "O2"]


def sine(hz):
    return np.sin(2 * np.pi * hz * TIMES_S)


def train(at_s, shape):
    return sum(shape(TIMES_S - each) for each in at_s)


def test_every_public_name_loads():
    assert all(callable(getattr(validation, name)) for name in validation.__all__)


def test_the_filter_is_a_zero_phase_fourth_order_butterworth(rng, signals):
    values = rng.normal(size=len(TIMES_S))
    sos = signal.butter(4, (0.5, 95), "bandpass", fs=256, output="sos")
    found = signals(values + 5e4).filtered(0.5, 95).values[0]
    np.testing.assert_allclose(
        found[5000:-5000], signal.sosfiltfilt(sos, values)[5000:-5000], atol=1e-6
    )


def test_hum_makes_no_step_beside_a_gap_and_the_gap_stays(signals):
    values = 1000 * sine(50.3)
    values[9001:9010] = np.nan
    found = signals(values).filtered(0.5, 95)
    assert (np.isnan(found.values[0]) == np.isnan(values)).all()
    assert np.nanmax(np.abs(found.filtered(None, 8).values)) < 100


def test_band_power_shares_out_known_tones(rng, signals, one):
    tones = 2 * sine(2) + sine(6) + 3 * sine(10.5) + sine(25) + sine(40) + 9 * sine(50)
    values = tones + rng.normal(0, 0.01, (3, len(tones)))
    values[0, 100] = np.nan
    results = list(validation.band_power(signals(values)))
    powers = {"delta": 4, "theta": 1, "alpha": 9, "beta1": 0, "beta2": 1, "gamma": 1}
    for band, power in powers.items():
        assert one(results, "relative_power", band=band).value == pytest.approx(
            power / 0.16, abs=0.01
        )
    assert one(results, "alpha_peak").value == 10.5
    assert one(results, "epochs_dropped").value == 1


def test_electrodes_in_one_line_get_no_scalp_map(signals):
    for labels, maps in ((["Fz", "Cz", "Pz", "Oz"], 0), (["Fz", "C3", "C4", "Oz"], 1)):
        eeg = signals(np.ones((4, 9)), labels=labels, montage="easycap-M1")
        assert len(scalp_map("", "", eeg, np.arange(4.0))) == maps


def test_noise_has_no_alpha_peak(rng, signals, one):
    found = one(validation.band_power(signals(rng.normal(size=(30, 256 * 32)))), "alpha_peak")
    assert (found.value, found.flags) == (None, ("no_peak",))


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_mains_rms_and_sir(signals, one, mains_hz):
    eeg = signals(math.sqrt(2) * (1.47 * sine(mains_hz + 0.07) + 45 * sine(10) + 99 * sine(90)))
    results = list(validation.mains_interference(eeg, mains_hz=mains_hz))
    assert one(results, "mains_rms").value == pytest.approx(1.47, rel=1e-3)
    assert one(results, "sir").value == pytest.approx(20 * math.log10(45 / 1.47), abs=0.01)
    wrong = one(validation.mains_interference(eeg, mains_hz=110 - mains_hz), "mains_rms")
    assert f"set mains_hz = {mains_hz}" in wrong.reason


@pytest.mark.filterwarnings("ignore")
def test_triggers_and_average_are_those_of_mne_reading_the_file_itself(public_data):
    import mne

    path = public_data / "recordings" / "test_bdf_stim_channel.bdf"
    raw = mne.io.read_raw_bdf(path, preload=True, verbose="error")
    events = mne.find_events(raw, shortest_event=1, verbose="error")
    expected = mne.Epochs(raw, events, 1, -0.1, 0.6, verbose="error").average()
    recording = formats.read(path)
    triggers_s = trigger_times_s(recording, "status=1")
    np.testing.assert_allclose(triggers_s * 500 + 0.5, [952, 1606, 2249, 2900, 3537, 4162, 4790])
    # Ours puts the trigger half a sample before its first high sample, and MNE on that sample.
    found = evoked_epochs(
        Signals.of(recording), triggers_s, baseline_s=(-0.1, 0.002), reject_uv=None
    )
    np.testing.assert_allclose(found.times_s, expected.times + 0.001, atol=1e-9)
    np.testing.assert_allclose(found.values.mean(axis=0), expected.data * 1e6, atol=1e-6)
    assert (found.counts.used, found.counts.outside) == (expected.nave, 1)


def test_evoked_peaks_are_timed_between_samples_and_channel_delays_count(rng, signals, one):
    at_s = 1 + np.arange(100) * 1.1 + rng.uniform(0, 0.1, 100)
    late = train(
        at_s - 0.003, lambda t: 5 * gaussian(t, 0.174, 0.02) - 7 * gaussian(t, 0.086, 0.015)
    )
    eeg = signals([late, 0 * late], delays_s=np.array([0.003, 0]))
    results = list(validation.evoked_response(eeg, at_s, region=["1"]))
    assert one(results, "evoked_latency", peak="N1").value == pytest.approx(86, abs=0.1)
    assert one(results, "evoked_latency", peak="P2").value == pytest.approx(174, abs=0.1)
    assert one(results, "evoked_amplitude", peak="N1").value == pytest.approx(-7, rel=0.01)


def test_a_slope_is_no_peak(signals, one):
    at_s = np.arange(1.0, 100)
    eeg = signals(train(at_s, lambda t: gaussian(t, 0.2, 0.03)))
    results = validation.evoked_response(eeg, at_s, peaks=[Peak("P", (0.1, 0.15), "positive")])
    assert one(results, "evoked_latency").flags == ("no_peak",)


@pytest.mark.slow
@pytest.mark.parametrize("high_hz", [20, 95])
def test_noise_seldom_passes_for_an_evoked_peak_and_a_small_response_does(rng, high_hz):
    times_s, peak = np.arange(100) / 256, Peak("P2", (0.13, 0.25), "positive")
    noise = signal.sosfilt(
        signal.butter(4, high_hz, fs=256, output="sos"), rng.normal(size=(200, 50, 100))
    )
    small = 5 * noise.std() / math.sqrt(50) * gaussian(times_s, 0.19, 0.02)
    false, true = (
        np.mean([find_peak(each + added, times_s, peak).latency_s.is_value for each in noise])
        for added in (0, small)
    )
    assert false < 0.08 and true > 0.95


def test_all_channels_under_an_average_reference_are_no_region(rng, signals):
    eeg = validation.clean(signals(rng.normal(size=(3, 2560)))).eeg
    with pytest.raises(InputError, match="average reference"):
        list(validation.evoked_response(eeg, [2, 4, 6, 8]))


@pytest.mark.parametrize(("lost", "gaps"), [(486, 1), (485, 0), (666, 1), (667, 0)])
def test_an_epoch_is_dropped_exactly_when_it_touches_a_gap(rng, signals, lost, gaps):
    values = rng.normal(size=2560)  # the epoch at 2 s is samples 486 to 666
    values[lost], values[1100] = np.nan, 500
    counts = evoked_epochs(signals(values), [0.05, 2, 4, 6, 8]).counts
    assert (counts.used, counts.gaps, counts.amplitude, counts.outside) == (3 - gaps, gaps, 1, 1)


def test_the_induced_response_is_found_and_the_evoked_one_is_not(rng, signals, one):
    at_s = 2 + 4.6 * np.arange(25) + rng.uniform(0, 0.1, 25)
    at_s = np.rint(at_s * 256) / 256
    change = train(at_s, lambda t: 0.5 * gaussian(t, 1, 0.25) - 0.4 * gaussian(t, 0.3, 0.1))
    locked = train(at_s, lambda t: 30 * gaussian(t, 2, 0.1) * np.cos(2 * np.pi * 17 * t))
    noise = rng.normal(0, 0.3, len(TIMES_S))
    results = list(
        validation.induced_beta(signals(4 * (1 + change) * sine(23) + locked + noise), at_s)
    )
    assert one(results, "beta_suppression").value == pytest.approx(-1.56 * 2 / np.pi, rel=0.06)
    assert one(results, "beta_rebound").value == pytest.approx(2 * 2 / np.pi, rel=0.05)
    assert one(results, "beta_rebound_latency").value == pytest.approx(1000, abs=60)
    area = 2 * 2 / np.pi * 0.25 * math.sqrt(2 * np.pi)
    assert one(results, "beta_rebound_area").value == pytest.approx(area, rel=0.08)
    only_falls = signals(4 * (1 + change.clip(max=0)) * sine(23) + noise)
    rebound = one(validation.induced_beta(only_falls, at_s, deviations=5), "beta_rebound")
    assert (rebound.value, rebound.flags) == (None, ("not_significant",))


@pytest.mark.parametrize("individual", [False, True])
def test_erd_is_the_change_of_power_over_movements_of_any_length(rng, signals, one, individual):
    onsets_s = np.arange(5.0, 110, 12)
    spans_s = np.column_stack([onsets_s, onsets_s + rng.uniform(3, 6, len(onsets_s))])
    moving = sum((start <= TIMES_S) & (stop > TIMES_S) for start, stop in spans_s)
    after = sum((stop + 0.3 <= TIMES_S) & (stop + 1.8 > TIMES_S) for _, stop in spans_s)
    values = (1 - 0.2 * moving) * sine(10) + (1 - 0.1 * moving + 0.2 * after) * sine(20)
    values[256 * 6] = np.nan
    found_s = validation.movements_s(70.0 * moving, 256)
    np.testing.assert_allclose(found_s, spans_s, atol=1 / 256)
    results = list(validation.erd_ers(signals(values), found_s, individual=individual))
    assert one(results, "erd", band="mu").value == pytest.approx(-36, abs=1)
    assert one(results, "erd", band="beta").value == pytest.approx(-19, abs=1)
    assert one(results, "ers", band="beta").value == pytest.approx(44, abs=2)
    assert one(results, "epochs_dropped").value == 1


def test_a_movement_with_no_rest_before_it_is_dropped(signals, one):
    spans_s = [(5, 9), (10, 14), (20, 24), (25, 29), (40, 44)]
    moving = sum((start <= TIMES_S) & (stop > TIMES_S) for start, stop in spans_s)
    results = list(validation.erd_ers(signals((1 - 0.2 * moving) * sine(10)), np.array(spans_s)))
    assert one(results, "erd", band="mu").value == pytest.approx(-36, abs=1)
    assert one(results, "epochs_dropped", cause="no_rest").value == 2


@pytest.mark.parametrize(("apart_s", "flagged"), [(2, True), (4, False)])
def test_stimuli_too_close_for_an_induced_baseline_are_flagged(rng, signals, one, apart_s, flagged):
    results = validation.induced_beta(signals(rng.normal(size=7680)), np.arange(2, 26, apart_s))
    assert ("no_rest" in one(results, "beta_rebound").flags) == flagged


def test_a_flat_channel_that_the_average_reference_would_hide_is_noted(signals):
    (note,) = validation.clean(signals([sine(10), sine(7), 0 * TIMES_S + 5])).notes
    assert note.startswith("flat channels were used: 3;")


def test_a_twitch_under_the_upper_threshold_is_no_movement(rng, signals):
    effort = 0.02 + sum(
        size * (np.abs(TIMES_S - at) < 4) for at, size in ((20, 1), (50, 0.4), (80, 1))
    )
    level = validation.envelope(signals(effort * rng.normal(size=(8, len(effort)))))
    np.testing.assert_allclose(validation.movements_s(level, 256), [[16, 24], [76, 84]], atol=0.06)


def test_motion_measures(rng, signals, one):
    strikes_s = np.arange(1, 118, 0.5)
    jolt = train(strikes_s, lambda t: gaussian(t, 0.1, 0.02))
    rest = signals(rng.normal(0, 5, (10, len(jolt))))
    calm = list(validation.motion_artifacts(rest))
    sos = signal.butter(4, (0.1, 100), "bandpass", fs=256, output="sos")
    passed = np.mean(np.abs(signal.sosfreqz(sos, 8192)[1]) ** 4)  # forwards and backwards
    assert one(calm, "motion_rms").value == pytest.approx(5 * math.sqrt(0.9 * passed), rel=0.01)
    assert one(calm, "kurtosis").value == pytest.approx(3, abs=0.12)
    shaken = replace(rest, values=rest.values + np.outer([80, -80, *[0] * 8], jolt))
    results = list(validation.motion_artifacts(shaken, signals(1 + jolt), strikes_s))
    assert one(results, "heel_strike_pp").value == pytest.approx(80, abs=2)
    assert one(results, "kurtosis_variation").value > 30 > 2 > one(calm, "kurtosis_variation").value


def test_cleaning_takes_out_blinks_replaces_bad_channels_and_keeps_the_gap(rng, signals):
    blinks = 150 * train(np.arange(2.0, 118, 3.7), lambda t: gaussian(t, 0, 0.08))
    brain = rng.normal(0, 3, (len(CAP), len(blinks))) + 10 * sine(10)
    values = brain + np.outer([1, 1, 0.4, 0.4, 0.4, *[0.1] * 8], blinks)
    values[CAP.index("Cz")] = rng.normal(0, 500, len(blinks))
    values[:, 5000:5020] = np.nan
    eeg = signals(values, labels=CAP, montage="easycap-M1")
    done = validation.clean(eeg, signals(blinks), bad=["cz"], reference="recorded")
    assert (done.eeg.present == eeg.present).all()
    assert np.nanmax(np.abs(done.eeg.values[0])) < 30
    replaced = done.eeg.pick(["Cz"]).values[0]
    assert 2 * np.nanmean(replaced * sine(10)) == pytest.approx(10, rel=0.05)
    assert np.nanstd(replaced) < 10
    assert "dropped 1 of" in done.notes[0]


@pytest.mark.parametrize(("given", "dropped"), [(None, []), ([2, 3], [2, 3])])
def test_ica_drops_nothing_without_blinks_unless_it_is_told_to(rng, signals, given, dropped):
    values = rng.normal(0, 3, (5, 7680)) + rng.normal(0, 2, 7680)  # with a shared reference
    done = validation.clean(signals(values[:4]), signals(values[4]), ica_components=given)
    assert [each.number for each in done.dropped] == dropped


@pytest.mark.parametrize("reference", ["average", "laplacian"])
def test_referencing_removes_what_all_channels_share(signals, reference):
    eeg = signals(np.tile(100 * sine(10)[:2560], (len(CAP), 1)), labels=CAP, montage="easycap-M1")
    assert np.abs(validation.clean(eeg, reference=reference).eeg.values).max() < 1e-6


def test_a_flat_channel_is_named_as_the_cause(signals):
    with pytest.raises(InputError, match="flat"):
        list(validation.mains_interference(signals([sine(10), 0 * TIMES_S])))
