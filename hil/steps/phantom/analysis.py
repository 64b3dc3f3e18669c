"""The phantom's answers, recovered from its captures by the measures that studies use."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.hil.metrology import Estimate, front_end_response
from wbsn.hil.metrology.estimate import coverage_factor
from wbsn.hil.results.record import Condition, Contribution, Figure, Measurement
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps.phantom import waveforms
from wbsn.hil.steps.phantom.waveforms import TRIALS
from wbsn.hil.steps.uncertainty import bench_term, make_measurement
from wbsn.hil.validation.coherence import Coherence, coherence, coherence_in
from wbsn.hil.validation.epochs import Tally, Windows, slide, trigger_times_s
from wbsn.hil.validation.evoked import Peak, evoked_epochs, find_peak
from wbsn.hil.validation.induced import MARGIN_S, change_figure, induced_change
from wbsn.hil.validation.output import curves
from wbsn.hil.validation.signals import Floats, Indices, Signals, within
from wbsn.host.alignment import align, merge

Results = Iterator[Measurement | Figure]

_BASELINE_S = (-0.15, -0.05)  # the zero-phase filter spreads the trigger's pulse backwards too
_LOW_PASS_HZ = 95.0
_BETA_HZ = (14.0, 30.0)
_SCATTER = "scatter between loops"


def evoked(capture: Capture, radio_s: float) -> Results:
    eeg, (triggers_s, trials) = _mean_eeg(capture), _triggers(capture)
    yield _missed(capture, trials, "evoked")
    _require_a_loop(trials)
    epochs = evoked_epochs(
        eeg.filtered(None, _LOW_PASS_HZ),
        triggers_s - radio_s,
        epoch_s=(_BASELINE_S[0], 0.3),
        baseline_s=_BASELINE_S,
        reject_uv=None,
    )
    loops = epochs.values[:, 0][_whole_loops(trials[epochs.kept], fewest=2)].mean(axis=1)
    times_s, answers = (
        epochs.times_s + eeg.delay_s,
        waveforms.evoked_answers(capture.setup, _BASELINE_S),
    )
    unswept_ms = 1e3 / eeg.rate_hz * _unswept(triggers_s * eeg.rate_hz, trials)
    phases = Contribution(source="phases of the sample clock", uncertainty=unswept_ms)
    for name, (latency_s, size_uv) in answers.items():
        peak = Peak(
            name, (latency_s - 0.035, latency_s + 0.035), "positive" if size_uv > 0 else "negative"
        )
        found_s, found_uv = (
            e.flagged(*epochs.tally.flags) for e in find_peak(loops, times_s, peak)
        )
        late = replace(found_s, value=found_s.value - latency_s).scaled(1e3)
        yield make_measurement(
            "evoked_latency", None, found_s.scaled(1e3), "ms", {"peak": name}, own=_SCATTER
        )
        yield make_measurement(
            "evoked_latency_error", None, late, "ms", {"peak": name}, [phases], _SCATTER
        )
        yield make_measurement(
            "evoked_amplitude", None, found_uv, "uV", {"peak": name}, own=_SCATTER
        )
        yield _size_error("evoked_amplitude_error", found_uv, size_uv, capture, peak=name)
    shown = times_s > 0.04
    named = {"average": loops.mean(axis=0)[shown], "one trial": epochs.values[0, 0, shown]}
    title, axes = "Evoked response, mean of all channels", ("time (ms)", "µV")
    yield curves(title, axes, times_s[shown] * 1e3, named, measurement="evoked_latency")
    yield from epochs.tally.rows("evoked")


def movement(capture: Capture, epoch_s: float, overlap_s: float) -> Results:
    """The movement is what the triggers say it was: twelve cycles from each to the next."""
    eeg, (triggers_s, trials) = _mean_eeg(capture), _triggers(capture)
    yield _missed(capture, trials, "movement")
    _require_a_loop(trials)
    clock = np.polyfit(triggers_s, trials * capture.notes["trial_s"], 1)
    played_s = np.polyval(clock, np.arange(len(eeg)) / eeg.rate_hz)
    kinematics = np.sum([np.sin(2 * np.pi * hz * played_s) for hz in waveforms.COHERENCES], axis=0)
    hops = round(TRIALS * capture.notes["trial_s"] / (epoch_s - overlap_s))
    windows = _one_for_each_place(slide(eeg, epoch_s, overlap_s), epoch_s - overlap_s, hops, eeg)
    found, unfilled = coherence_in(windows, eeg, kinematics), 1 - len(windows.starts) / hops
    for hz, known in waveforms.COHERENCES.items():
        value, about = float(found.squared[0, found.nearest(hz)]), {"frequency_hz": hz}
        lost = bench_term("epochs lost in gaps", found.uncertainty(known) * unfilled**0.5)
        yield make_measurement(
            "ckc", None, Estimate(value, flags=found.tally.flags), "", about, [lost]
        )
        yield make_measurement(
            "ckc_error", None, Estimate(value - known, flags=found.tally.flags), "", about, [lost]
        )
    yield from found.tally.rows("movement")


def coupling(eeg: Capture, emg: Capture) -> Results:
    """Each half by itself, so that a wrong drift cannot pass for the right offset."""
    try:
        alignment = align(eeg.samples, replace(emg.samples, name="emg"))
    except InputError as error:
        unaligned = make_measurement(
            "coupling_lag", None, Estimate.missing("not_aligned"), "ms", {}
        )
        yield unaligned.model_copy(update={"reason": str(error)})
        return
    drift = Estimate(alignment.drift_ppm, alignment.drift_uncertainty_ppm)
    yield make_measurement("clock_drift", None, drift, "ppm", {}, own="pulse timing")
    brain = _mean_eeg(eeg)
    merged = merge(eeg.samples, [(replace(emg.samples, name="emg"), alignment)])
    muscle = Signals.of(merged, [f"emg:{label}" for label in emg.labels]).mean()
    first_half = np.arange(len(brain)) < len(brain) / 2
    for half, wanted in (("first", first_half), ("second", ~first_half)):
        found = coherence(brain, muscle.values[0], epoch_s=0.512, overlap_s=0.4, wanted=wanted)
        lag_s, about = _lag_s(found, eeg, emg), {"half": half}
        lag_s = replace(lag_s, value=lag_s.value + brain.delay_s - muscle.delay_s)
        aligning = Contribution(source="alignment", uncertainty=alignment.worst_error_s * 1e3)
        lowest = found.squared[0, within(found.frequencies_hz, _BETA_HZ)].min()
        yield make_measurement("coupling_lag", None, lag_s.scaled(1e3), "ms", about, [aligning])
        yield make_measurement("coupling_coherence", None, Estimate(float(lowest)), "", about)
        yield from found.tally.rows("coupling", half=half)
    shown = within(found.frequencies_hz, (2.0, 100.0))
    named: dict[str, ArrayLike] = {
        "second half": found.squared[0, shown],
        "threshold": found.threshold(),
    }
    title, axes = "Coherence of the EEG unit with the EMG unit", ("frequency (Hz)", "coherence")
    yield curves(title, axes, found.frequencies_hz[shown], named, measurement="coupling_coherence")


def beta(capture: Capture, radio_s: float) -> Results:
    eeg, (triggers_s, trials) = _mean_eeg(capture), _triggers(capture)
    yield _missed(capture, trials, "beta")
    _require_a_loop(trials)
    # Whole loops: otherwise some of the rhythm counts as evoked, and is taken off.
    reach = np.rint(
        (triggers_s[:, None] + [-1.01 - MARGIN_S, 3.01 + MARGIN_S]) * eeg.rate_hz
    ).astype(int)
    present = eeg.present
    inside = (reach[:, 0] >= 0) & (reach[:, 1] <= len(eeg))
    whole = inside & [present[start:stop].all() for start, stop in reach]
    chosen_s = triggers_s[whole][_whole_loops(trials[whole], fewest=1).ravel()]
    found = induced_change(eeg, chosen_s - radio_s, reject_uv=None, independent=False)
    for name, (latency_s, size_uv) in waveforms.beta_answers(capture.setup).items():
        size, at_s, _ = found.extreme(
            1 if size_uv > 0 else -1, (latency_s - 0.25, latency_s + 0.25)
        )
        change, about = Estimate(size, found.uncertainty), {"part": name}
        late = Estimate(at_s - latency_s).scaled(1e3)
        yield make_measurement("beta_change", None, change, "uV", about)
        yield _size_error("beta_amplitude_error", change, size_uv, capture, part=name)
        yield make_measurement("beta_latency_error", None, late, "ms", about)
    yield change_figure(found).model_copy(update={"measurement": "beta_change"})
    yield from Tally(len(chosen_s), int((inside & ~whole).sum())).rows("beta")


def _mean_eeg(capture: Capture) -> Signals:
    return Signals.of(capture.samples).mean()


def _triggers(capture: Capture) -> tuple[Floats, Floats]:
    """Their times, and the number of the trial that each one begins."""
    times_s = trigger_times_s(capture.samples)
    steps = np.rint(np.diff(times_s, prepend=times_s[:1]) / capture.notes["trial_s"])
    return times_s, np.cumsum(steps)


def _missed(capture: Capture, trials: Floats, of: str) -> Measurement:
    """Triggers that are absent though the samples are there, and those that are too many."""
    recording, trial = capture.samples, capture.notes["trial_s"] * capture.setup.rate_hz
    due = int(recording.length / trial * (1 - 2e-3))  # whatever the crystals and the first phase
    due = max(due, int(trials[-1]) + 1) if len(trials) else due
    excused = sum(math.ceil((gap.length + 1) / trial) for gap in recording.gaps)
    seen = len(set(trials))
    count = max(due - seen - excused, 0) + len(trials) - seen
    return Measurement(name="triggers_wrong", value=count, unit="count", conditions={"of": of})


def _whole_loops(trials: Floats, fewest: int) -> Indices:
    """Rows of epochs with one from each place in the loop, over which the noise cancels."""
    places = [np.flatnonzero(trials % TRIALS == place) for place in range(TRIALS)]
    if (count := min(map(len, places))) < fewest:
        raise InputError("too many triggers or samples were lost to make up the phantom's loops")
    return np.column_stack([each[:count] for each in places])


def _require_a_loop(trials: Floats) -> None:
    if len(trials) < TRIALS:
        raise InputError(f"the unit recorded {len(trials)} triggers, too few to analyse")


def _unswept(places: Floats, trials: Floats) -> float:
    """In samples: how far from half a sample the triggers' mean delay can be.

    Some crystals make the trial a simple fraction of a sample, so that few phases are visited.
    """
    phases = np.sort(np.polyfit(trials, places, 1)[0] * trials % 1)
    return float(np.diff(phases, append=phases[0] + 1).max() / 2 + 1 / len(trials))


def _one_for_each_place(windows: Windows, hop_s: float, hops: int, eeg: Signals) -> Windows:
    """One loop's worth. Where an epoch was lost, the same one of a later loop stands in."""
    places = windows.starts // round(hop_s * eeg.rate_hz) % hops
    starts = np.sort(windows.starts[np.unique(places, return_index=True)[1]])
    return Windows(starts, windows.length, replace(windows.tally, used=len(starts)))


def _size_error(
    name: str, found: Estimate, known_uv: float, capture: Capture, **conditions: Condition
) -> Measurement:
    ratio = 100 * found.value / known_uv
    error = Estimate(ratio - 100, 100 * found.uncertainty / abs(known_uv), flags=found.flags)
    return make_measurement(name, None, error, "%", conditions, capture.played.level_budget(ratio))


def _lag_s(found: Coherence, eeg: Capture, emg: Capture) -> Estimate:
    """How much later the EEG is. The EMG unit's low corner turns the phase too, so it is fitted."""
    inside = within(found.frequencies_hz, _BETA_HZ)
    hz, low_hz = found.frequencies_hz[inside], emg.setup.low_hz
    own, theirs = (front_end_response(hz, c.setup.low_hz, c.setup.high_hz) for c in (eeg, emg))
    turned = np.unwrap(np.angle(found.coherency[0, inside] * theirs / own))
    slope = np.polyfit(hz, turned, 1)
    turned -= 2 * np.pi * np.rint(slope[1] / (2 * np.pi))  # a delay turns nothing at 0 Hz
    design = np.column_stack([-2 * np.pi * hz, -hz * low_hz / (hz**2 + low_hz**2)])
    (lag_s, _), residual, *_ = np.linalg.lstsq(design, turned)
    variance = residual[0] / (len(hz) - 2) * np.linalg.inv(design.T @ design)[0, 0]
    spread_s = float(coverage_factor(len(hz) - 2) * math.sqrt(variance))
    return Estimate(float(lag_s), spread_s, flags=found.tally.flags)
