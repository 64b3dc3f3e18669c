"""Looped waveforms for the electrical phantom, and the results that each should give.

A generator has one output, so the triggers are part of the loop, as pulses that reach logic level
at the generator. They appear in the EEG like an electrical stimulus artifact. The noise repeats
with the loop and cannot average out by chance, so it is constructed to cancel over each whole loop.

The expected results come from the waveforms' formulas, independently of the measures under test.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from wbsn.hil.dut import Mode
from wbsn.hil.validation.signals import Floats, Span, within
from wbsn.hil.validation.synthetic import eeg_like, gaussian

POINTS = 8192  # Every generator with arbitrary waveform memory holds this many points.
TRIALS = 8  # trials per loop
NOISE_UV = 20.0
# A trial lasts a whole number of samples plus this fraction, which comes from the golden ratio, so
# that the triggers cover all phases of the sample clock.
_TRIAL_FRACTION = 0.381966

PEAKS = {"N1": (0.086, -40.0), "P2": (0.174, 40.0)}  # latency in s, amplitude in µV
_PEAK_WIDTH_S = 0.010
MOVEMENT_HZ = 3.0
COHERENCES = {3.0: 0.27, 6.0: 0.15}
COUPLING_HZ = (10.0, 35.0)
BETA_UV = 30.0  # the rhythm's envelope at rest
BETA_HZ = 21.0
# Each entry is the latency in s, the width in s and the relative change of the envelope.
BETA_CHANGES = {"suppression": (0.3, 0.12, -0.4), "rebound": (1.1, 0.25, 0.7)}


class TrialNotes(BaseModel):
    trial_s: float


@dataclass(frozen=True, eq=False)
class PhantomWaveform:
    """One loop, in microvolts at the inputs. The generator holds each point until the next."""

    microvolts: Floats
    period_s: float

    @property
    def trial_s(self) -> float:
        return self.period_s / TRIALS

    @property
    def peak_uv(self) -> float:
        return float(np.abs(self.microvolts).max())


def evoked_loop(rate_hz: float, pulse_uv: float) -> PhantomWaveform:
    """Return a loop with a trigger pulse and the evoked PEAKS in each trial, plus noise."""
    period_s = _period_s(0.5, rate_hz)
    trials = np.tile(_evoked_uv(_trial_times_s(period_s)), TRIALS)
    return PhantomWaveform(
        trials + _noise_uv(period_s, (0.5, 45.0)) + _trigger_pulses(pulse_uv, 4), period_s
    )


def evoked_answers(setup: Mode, baseline_s: Span) -> dict[str, tuple[float, float]]:
    """Return each peak's expected latency in s and amplitude in µV after the nominal filters."""
    trial_s, count = _period_s(0.5, setup.rate_hz) / TRIALS, 1 << 16
    times_s = np.arange(count) * trial_s / count
    filter_gain = setup.chain.response(np.fft.rfftfreq(count, times_s[1]))
    filtered = np.fft.irfft(np.fft.rfft(_evoked_uv(times_s)) * filter_gain)
    filtered -= filtered[within(times_s - trial_s, baseline_s)].mean()
    peaks = {name: int((filtered * size).argmax()) for name, (_, size) in PEAKS.items()}
    return {name: (float(times_s[at]), float(filtered[at])) for name, at in peaks.items()}


def movement_loop(pulse_uv: float, epoch_s: float) -> PhantomWaveform:
    """Return a loop with tones at the movement frequency and its second harmonic, plus noise.

    The tones' amplitudes are chosen to give COHERENCES in Hann windows of `epoch_s`. Over a whole
    loop their cross terms with the other spectral lines cancel, and only the powers add.
    """
    period_s = 32.0
    spectrum = np.fft.rfft(_noise_uv(period_s, (0.5, 45.0)) + _trigger_pulses(pulse_uv, 1))
    hz = np.arange(len(spectrum)) / period_s
    for line_hz, coherence in COHERENCES.items():
        at, bins = round(line_hz * period_s), (hz - line_hz) * epoch_s
        hann = np.sinc(bins) + (np.sinc(bins - 1) + np.sinc(bins + 1)) / 2
        spectrum[at] = 0
        spectrum[at] = np.linalg.norm(spectrum * hann) * np.sqrt(coherence / (1 - coherence))
    return PhantomWaveform(np.fft.irfft(spectrum), period_s)


def coupling_loop() -> PhantomWaveform:
    """Return a loop of noise that is flat across the beta band.

    It has no triggers, because the units are aligned on a separate pulse train.
    """
    hz = np.arange(POINTS // 2 + 1) / 4.0
    return PhantomWaveform(
        _noise_from_spectrum(within(hz, COUPLING_HZ) * _random_phases(len(hz))), 4.0
    )


def beta_loop(rate_hz: float, pulse_uv: float) -> PhantomWaveform:
    """Return a loop with a beta rhythm that is suppressed after each trigger and then rebounds.

    The rhythm's phase advances by an eighth of a cycle per trial, so none of it is phase-locked.
    """
    period_s = _period_s(4.5, rate_hz)
    envelope = np.tile(_beta_envelope_uv(_trial_times_s(period_s)), TRIALS)
    rhythm = envelope * np.cos(2 * np.pi * _beta_cycles(period_s) * np.arange(POINTS) / POINTS)
    return PhantomWaveform(
        rhythm + _noise_uv(period_s, (0.5, 8.0)) + _trigger_pulses(pulse_uv, 1), period_s
    )


def beta_answers(setup: Mode) -> dict[str, tuple[float, float]]:
    """Return the expected latency in s and size in µV of the suppression and the rebound.

    The size is the change in the rectified mean.
    """
    period_s, times_s = _period_s(4.5, setup.rate_hz), np.arange(0, 3, 1e-4)
    cycles = _beta_cycles(period_s)
    filter_gain = abs(setup.chain.response(cycles / period_s))
    hold_gain = np.sinc(cycles / POINTS)
    change = 2 / np.pi * filter_gain * hold_gain * (_beta_envelope_uv(times_s) - BETA_UV)
    peaks = {name: int((change * share).argmax()) for name, (*_, share) in BETA_CHANGES.items()}
    return {name: (float(times_s[at]), float(change[at])) for name, at in peaks.items()}


def _period_s(trial_s: float, rate_hz: float) -> float:
    return TRIALS * (round(trial_s * rate_hz) + _TRIAL_FRACTION) / rate_hz


def _trial_times_s(period_s: float) -> Floats:
    """Return the time from the trigger's edge to the middle of each point of a trial."""
    return (np.arange(POINTS // TRIALS) + 0.5) * period_s / POINTS


def _evoked_uv(times_s: Floats) -> Floats:
    return np.asarray(
        sum(size * gaussian(times_s, at, _PEAK_WIDTH_S) for at, size in PEAKS.values())
    )


def _beta_envelope_uv(times_s: Floats) -> Floats:
    changes = [
        share * gaussian(times_s, at_s, width) for at_s, width, share in BETA_CHANGES.values()
    ]
    return np.asarray(BETA_UV * (1 + np.sum(changes, axis=0)))


def _beta_cycles(period_s: float) -> int:
    return TRIALS * round(BETA_HZ * period_s / TRIALS) + 1


def _trigger_pulses(pulse_uv: float, width: int) -> Floats:
    """Return one biphasic pulse per trial, which leaves the high-pass filter undisturbed."""
    trial = np.zeros(POINTS // TRIALS)
    trial[:width], trial[width : 2 * width] = pulse_uv, -pulse_uv
    return np.tile(trial, TRIALS)


def _noise_uv(period_s: float, band_hz: Span) -> Floats:
    """Return EEG-like noise without the spectral lines that would repeat in every trial."""
    lines = np.arange(POINTS // 2 + 1)
    present = within(lines / period_s, band_hz) & (lines % TRIALS > 0)
    return _noise_from_spectrum(present * eeg_like(lines / period_s) * _random_phases(len(lines)))


def _random_phases(count: int) -> NDArray[np.complex128]:
    return np.asarray(np.exp(2j * np.pi * np.random.default_rng(0).random(count)))


def _noise_from_spectrum(spectrum: NDArray[np.complex128]) -> Floats:
    wave = np.fft.irfft(spectrum)
    return np.asarray(NOISE_UV * wave / wave.std())
