"""The electrical phantom: loops for a generator's arbitrary waveform, and their known answers.

A generator has one output, so the triggers are in the loop too, as pulses that reach logic level
at the generator. They show in the EEG as an electrical stimulus does. A loop repeats its noise,
which therefore cannot average out by chance; it is built to cancel over each whole loop.

The answers are worked out from the loops' formulas, without the measures that they test.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.metrology import front_end_response
from wbsn.hil.rig.captures import FrontEnd
from wbsn.hil.validation.shapes import bump, eeg_like
from wbsn.hil.validation.signals import Floats, Span, within

POINTS = 8192  # which every generator with such a memory holds
TRIALS = 8  # in a loop
NOISE_UV = 20.0
# A trial lasts a whole number of samples and this much, so triggers visit all phases of the clock.
_GOLDEN = 0.381966

PEAKS = {"N1": (0.086, -40.0), "P2": (0.174, 40.0)}  # s and µV
_PEAK_WIDTH_S = 0.010
MOVEMENT_HZ = 3.0
COHERENCES = {3.0: 0.27, 6.0: 0.15}
COUPLING_HZ = (10.0, 35.0)
BETA_UV = 30.0  # the rhythm's envelope at rest
BETA_HZ = 21.0
BETA_CHANGES = {"suppression": (0.3, 0.12, -0.4), "rebound": (1.1, 0.25, 0.7)}  # s, s and share


@dataclass(frozen=True, eq=False)
class Loop:
    """Microvolts at the inputs. The generator holds each point until the next."""

    microvolts: Floats
    period_s: float

    @property
    def trial_s(self) -> float:
        return self.period_s / TRIALS

    @property
    def peak_uv(self) -> float:
        return float(np.abs(self.microvolts).max())


def evoked_loop(rate_hz: float, pulse_uv: float) -> Loop:
    period_s = _period_s(0.5, rate_hz)
    trials = np.tile(_evoked_uv(_trial_times_s(period_s)), TRIALS)
    return Loop(trials + _noise_uv(period_s, (0.5, 45.0)) + _pulses(pulse_uv, 4), period_s)


def evoked_answers(setup: FrontEnd, baseline_s: Span) -> dict[str, tuple[float, float]]:
    """Each peak's latency in s and size in µV, behind the nominal front end."""
    trial_s, count = _period_s(0.5, setup.rate_hz) / TRIALS, 1 << 16
    times_s = np.arange(count) * trial_s / count
    passed = front_end_response(np.fft.rfftfreq(count, times_s[1]), setup.low_hz, setup.high_hz)
    seen = np.fft.irfft(np.fft.rfft(_evoked_uv(times_s)) * passed)
    seen -= seen[within(times_s - trial_s, baseline_s)].mean()
    tops = {name: int((seen * size).argmax()) for name, (_, size) in PEAKS.items()}
    return {name: (float(times_s[at]), float(seen[at])) for name, at in tops.items()}


def movement_loop(pulse_uv: float, epoch_s: float) -> Loop:
    """Lines at the pace and twice it, as strong as it takes for COHERENCES in Hann windows.

    Over a whole loop the other lines' products with them cancel, and only their powers add.
    """
    period_s = 32.0
    spectrum = np.fft.rfft(_noise_uv(period_s, (0.5, 45.0)) + _pulses(pulse_uv, 1))
    hz = np.arange(len(spectrum)) / period_s
    for line_hz, coherence in COHERENCES.items():
        at, bins = round(line_hz * period_s), (hz - line_hz) * epoch_s
        hann = np.sinc(bins) + (np.sinc(bins - 1) + np.sinc(bins + 1)) / 2
        spectrum[at] = 0
        spectrum[at] = np.linalg.norm(spectrum * hann) * np.sqrt(coherence / (1 - coherence))
    return Loop(np.fft.irfft(spectrum), period_s)


def coupling_loop() -> Loop:
    """Noise that is flat across the beta band. The units are aligned on a train of their own."""
    hz = np.arange(POINTS // 2 + 1) / 4.0
    return Loop(_scaled(within(hz, COUPLING_HZ) * _phases(len(hz))), 4.0)


def beta_loop(rate_hz: float, pulse_uv: float) -> Loop:
    """The rhythm's phase moves on by an eighth of a cycle each trial, so none of it is evoked."""
    period_s = _period_s(4.5, rate_hz)
    envelope = np.tile(_beta_envelope_uv(_trial_times_s(period_s)), TRIALS)
    rhythm = envelope * np.cos(2 * np.pi * _beta_cycles(period_s) * np.arange(POINTS) / POINTS)
    return Loop(rhythm + _noise_uv(period_s, (0.5, 8.0)) + _pulses(pulse_uv, 1), period_s)


def beta_answers(setup: FrontEnd) -> dict[str, tuple[float, float]]:
    """The latency in s and the change of the rectified mean in µV, of suppression and rebound."""
    period_s, times_s = _period_s(4.5, setup.rate_hz), np.arange(0, 3, 1e-4)
    cycles = _beta_cycles(period_s)
    passed = abs(front_end_response(cycles / period_s, setup.low_hz, setup.high_hz))
    held = np.sinc(cycles / POINTS)
    change = 2 / np.pi * passed * held * (_beta_envelope_uv(times_s) - BETA_UV)
    tops = {name: int((change * share).argmax()) for name, (*_, share) in BETA_CHANGES.items()}
    return {name: (float(times_s[at]), float(change[at])) for name, at in tops.items()}


def _period_s(trial_s: float, rate_hz: float) -> float:
    return TRIALS * (round(trial_s * rate_hz) + _GOLDEN) / rate_hz


def _trial_times_s(period_s: float) -> Floats:
    """From the trigger's edge to the middle of each held point."""
    return (np.arange(POINTS // TRIALS) + 0.5) * period_s / POINTS


def _evoked_uv(times_s: Floats) -> Floats:
    return np.asarray(sum(size * bump(times_s, at, _PEAK_WIDTH_S) for at, size in PEAKS.values()))


def _beta_envelope_uv(times_s: Floats) -> Floats:
    changes = [share * bump(times_s, at_s, width) for at_s, width, share in BETA_CHANGES.values()]
    return np.asarray(BETA_UV * (1 + np.sum(changes, axis=0)))


def _beta_cycles(period_s: float) -> int:
    return TRIALS * round(BETA_HZ * period_s / TRIALS) + 1


def _pulses(pulse_uv: float, width: int) -> Floats:
    """Up and then down, so that the high-pass is left where it was."""
    trial = np.zeros(POINTS // TRIALS)
    trial[:width], trial[width : 2 * width] = pulse_uv, -pulse_uv
    return np.tile(trial, TRIALS)


def _noise_uv(period_s: float, band_hz: Span) -> Floats:
    """With no line that repeats from trial to trial."""
    lines = np.arange(POINTS // 2 + 1)
    present = within(lines / period_s, band_hz) & (lines % TRIALS > 0)
    return _scaled(present * eeg_like(lines / period_s) * _phases(len(lines)))


def _phases(count: int) -> NDArray[np.complex128]:
    return np.asarray(np.exp(2j * np.pi * np.random.default_rng(0).random(count)))


def _scaled(spectrum: NDArray[np.complex128]) -> Floats:
    wave = np.fft.irfft(spectrum)
    return np.asarray(NOISE_UV * wave / wave.std())
