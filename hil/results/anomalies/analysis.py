"""Fits one observation, and weighs the evidence for where each detection comes from."""

import math
from dataclasses import replace

import numpy as np

from wbsn.hil.metrology import digital
from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.residual import (
    EVENTS,
    FEWEST_PEERS,
    Detection,
    QuietNoise,
    ResidualTests,
    whiten,
)
from wbsn.hil.metrology.signal_model import (
    Mask,
    ModelFit,
    SignalModel,
    fit_signal,
    periodogram,
    rank,
    rms,
)
from wbsn.hil.metrology.sine_model import MAINS_HZ
from wbsn.hil.results.anomalies.codes import at_rails, rail_detections
from wbsn.hil.results.anomalies.locks import is_low_mains_harmonic, lock_of_events, lock_of_line
from wbsn.hil.results.anomalies.observation import Attributed, Observation, Origin

_FEWEST_SAMPLES = 48
_MODEL_TOLERANCE = 3e-4  # of the signal; three times that for several tones
UNLOCKED_MARGIN = 2.0  # a shared effect this far over its floor could affect a measurement
_RELAY_NOISE = 30.0  # a lone event under this many times the white noise is not a relay's
_SIDEBAND_HZ = 3.0  # hum that changes in level spreads this far from each harmonic
_STOPBAND_GAIN = 0.25  # a low-pass that passes more near the Nyquist frequency proves nothing
_ONE_EVENT_S = 0.4  # peaks within this time are one event, and not a recurrence


class Analysis:
    """The fit of one observation, and the detections in its residual."""

    def __init__(
        self,
        seen: Observation,
        values: Floats,
        valid: Mask,
        model: SignalModel,
        quiet: QuietNoise | None,
        false_alarm: float,
    ) -> None:
        self.seen, self._values, self._valid = seen, values, valid
        self._quiet, self._false_alarm = quiet, false_alarm
        self._settling = round(seen.settling_s * model.rate_hz)
        self.is_short = len(valid) < 2 * self._settling
        self._later: Analysis | None = None
        self.fit: ModelFit | None = None
        self.detections: list[Detection] = []
        self.own_noise, self._noise = np.zeros(len(values)), np.zeros(len(values))
        self.driven, self.usable = np.zeros((2, len(values)), bool)
        too_few = valid.sum() < _FEWEST_SAMPLES + 6 * len(model.lines_hz)
        # Sharp edges alias differently in each conversion slot, so even the other channels do not
        # predict pulses to within the noise. They get only the tests that need no model.
        if too_few or model.unknown_waveform:
            return
        self.fit = fit = fit_signal(np.nan_to_num(values), valid, model)
        fit.residual[:, : seen.edges[0]] = fit.residual[:, len(valid) - seen.edges[1] :] = 0
        kept = values[:, valid]
        steps, railed = digital.smallest_steps(kept), at_rails(values, seen.channels)
        usable = (np.ptp(kept, axis=1) > 0) & ~railed.any(axis=1)
        signal = rms(fit.signal)
        if seen.may_clip:  # the step judges how the channels leave their linear range
            usable &= ~at_rails(values * 1.25, seen.channels).any(axis=1)
            usable &= rms(
                np.nan_to_num(values - kept.mean(axis=1)[:, None]) - fit.signal
            ) < np.maximum(0.005 * signal, 3 * np.median(rms(fit.residual)))
        else:
            self.detections += rail_detections(seen, values, railed)
        if model.search and not seen.is_quiet:
            self.driven = (signal > 0.1 * signal.max()) & (
                signal > 3 * np.median(rms(fit.residual))
            )
        tolerance = _MODEL_TOLERANCE * (3 if len(model.lines_hz) > 1 else 1)
        levels = seen.same_source and not seen.is_quiet and not seen.from_file
        levels = levels and (quiet is not None or not self.is_short)
        for members in map(np.flatnonzero, (usable & self.driven, usable & ~self.driven)):
            if not len(members):
                continue
            tests = ResidualTests(
                fit, members, false_alarm, steps, tolerance, seen.source_tolerance
            )
            self.own_noise[members], self._noise[members] = tests.own_noise, tests.noise
            found = tests.run(quiet, levels=levels, drift=bool(model.poles) and not seen.from_file)
            self.detections += [each for each in found if self._is_testable(each)]
        self.usable = usable
        if usable.any():
            typical = np.median(self.own_noise[usable])
            self.own_noise = np.where(usable, np.minimum(self.own_noise, typical), typical)

    def _is_testable(self, found: Detection) -> bool:
        # The test current's source adds noise of its own, and the input may be left open for it.
        return found.channel != self.seen.test_channel or found.kind in EVENTS

    def is_incoherent(self, event: Detection) -> bool:
        """Return whether each channel has its own waveform, which one source cannot give."""
        assert self.fit
        window = self.fit.residual[:, max(event.start - 8, 0) : event.stop + 8]
        if len(window) < 16 or np.median(rms(window)) < 2.5 * np.median(self._noise):
            return False
        powers = (
            np.linalg.svd(window[:, :256] / (rms(window)[:, None] + 1e-12), compute_uv=False) ** 2
        )
        return bool(powers[:2].sum() < 0.5 * powers.sum())

    def is_minor(self, found: Detection) -> bool:
        """Return whether a file's level-dependent noise is small beside all channels' noise."""
        if not (self.fit and self.seen.from_file and found.kind == "distortion") or found.shared:
            return False
        usual = float(np.median(rms(self.fit.residual)))
        peak = np.abs(self.fit.residual[found.channel]).max()  # it must not hide a large event
        return bool(found.size < 3 * usual and peak < 8 * math.hypot(found.size, usual))

    def is_unfiltered(self, found: Detection) -> bool:
        """Return whether something shared is too sharp to have passed the amplifier's low-pass.

        Its spectrum, or for a step that of its differences, must be flat up to the Nyquist
        frequency. Power there is not enough, since a strong tone from the bench has that too.
        """
        assert self.fit
        if self.seen.stopband_gain > _STOPBAND_GAIN or found.kind in ("line", "hum", "rail"):
            return False
        part = slice(max(found.start - 32, 0), found.stop + 32) if found.stop else slice(None)
        rows = self.fit.residual[:, part]
        if rows.shape[1] < 64 or not self._valid[part].all() or self.is_early(found):
            return False
        levels, floor = _band_levels(rows), float(np.median(self.own_noise)) ** 2
        if found.stop:
            floor = min(floor, _band_levels(self.fit.residual)[-1])
        return bool(levels[-1] > 6 * floor) and any(
            each.min() > 0.45 * each.max() for each in (levels, _band_levels(np.diff(rows)))
        )

    def is_common_event(self, found: Detection) -> bool:
        """Return whether several channels have this waveform once, as from a knock on a cable."""
        assert self.fit
        reach = _ONE_EVENT_S * self.seen.model.rate_hz
        if found.kind not in EVENTS or (found.times and np.ptp(found.times) > reach):
            return False
        window = self.fit.residual[:, max(found.start - 8, 0) : found.stop + 8]
        own = window[found.channel]
        shares = np.abs(window @ own) / (own @ own + 1e-30)
        alike = (shares > 0.15) & (shares * rms(own) > 0.7 * rms(window))
        return bool(alike.sum() >= FEWEST_PEERS)

    def _is_in_hum_sideband(self, line_hz: float) -> bool:
        """Return whether varying hum could reach a line, from any harmonic of the mains."""
        assert self.fit
        mains_hz = self.fit.model.mains_hz
        return any(
            line_hz > each / 2 and abs(math.remainder(line_hz, each)) < _SIDEBAND_HZ
            for each in ((mains_hz,) if mains_hz else MAINS_HZ)
        )

    def is_sideband(self, found: Detection) -> bool:
        """Return whether something is what the fit left of ordinary hum that changed in level."""
        assert self.fit
        hum_rms, rate_hz = self.fit.hum_rms[found.channel], self.seen.model.rate_hz
        if self.fit.hum_outlier[found.channel]:
            return False
        if found.kind == "line":
            return bool(found.size < hum_rms) and self._is_in_hum_sideband(found.frequency_hz or 0)
        if found.kind not in EVENTS or found.size > 4 * hum_rms or not self.fit.model.mains_hz:
            return False
        # An event must be no larger than the hum, and lie at its frequency on most channels.
        margin = round(0.1 * rate_hz)
        rows = self.fit.residual[:, max(found.start - margin, 0) : found.stop + margin]
        power = rank(periodogram(rows), 0.5)
        peak_hz = power.argmax() * rate_hz / rows.shape[1]
        near = abs(peak_hz - self.fit.model.mains_hz) < _SIDEBAND_HZ + rate_hz / rows.shape[1]
        return bool(near and power.max() > 10 * rank(power, 0.75))

    def lock_of_line(self, line: Detection) -> str | None:
        """Return what a line is locked to. It must be narrow, and clear of the mains."""
        assert self.fit
        line_hz, residual = line.frequency_hz or 0.0, self.fit.residual[line.channel]
        power = periodogram(residual)
        apart = np.abs(np.arange(len(power)) - line_hz * len(residual) / self.seen.model.rate_hz)
        narrow = power[apart <= 2.5].sum() > power[(apart > 2.5) & (apart <= 8)].sum()
        clear = not self._is_in_hum_sideband(line_hz)
        return lock_of_line(line, self.seen) if narrow and clear else None

    def is_early(self, found: Detection) -> bool:
        """Return whether something is confined to the time in which the bench may be switching."""
        assert self.fit
        if not self._settling or self.is_short:
            return self.is_short
        largest = int(np.abs(self.fit.residual[found.channel]).argmax())
        if (found.start if found.stop else largest) >= self._settling and largest >= self._settling:
            return False
        if self._later is None:
            rest = slice(self._settling, None)
            self._later = Analysis(
                replace(self.seen, settling_s=0.0),
                self._values[:, rest],
                self._valid[rest],
                self.seen.model if self.seen.model.search else self.fit.model,
                self._quiet,
                self._false_alarm,
            )
        return not any(
            (each.shared and each.margin >= UNLOCKED_MARGIN)
            if found.shared
            else (each.channel == found.channel and not each.shared)
            for each in self._later.detections
        )

    def attributed(self, found: Detection, origin: Origin) -> Attributed:
        """Return the detection with its origin, which is `origin` unless there is more evidence."""
        assert self.fit
        seen, channel, rate_hz = self.seen, found.channel, self.seen.model.rate_hz
        residual = self.fit.residual[channel]
        if self.driven[channel] and found.kind != "rail":
            at = int(np.abs(whiten(residual[None], self._valid)).argmax())
            if slip := digital.find_slip(self._values[channel], self.fit, at, seen.frame):
                return Attributed(
                    replace(found, kind="slip", start=at, stop=at + 1, times=(), other=slip),
                    "board",
                )
        on_mains = is_low_mains_harmonic(found.frequency_hz or 0, len(residual) / rate_hz)
        if found.kind == "line" and on_mains and len(seen.model.lines_hz) < 2:
            size = math.hypot(found.size, self.fit.hum_rms[channel])  # the fit took most of it
            found = replace(found, kind="hum", size=size)
        elif found.shared and self.is_sideband(found):
            size, mains_hz = float(self.fit.hum_rms[channel]), self.fit.model.mains_hz
            found = replace(found, kind="hum", size=size, frequency_hz=mains_hz)
        if self.is_early(found):
            peak = float(np.abs(residual).max())
            small = peak < _RELAY_NOISE * np.median(self.own_noise) and found.kind != "rail"
            if small and not found.stop:
                return Attributed(found, "either")
            if not (small and found.start > 0.01 * rate_hz):
                return Attributed(replace(found, kind="settling", size=peak), "bench")
        if found.kind == "hum" and found.shared:
            return Attributed(found, "bench")
        if origin == "board" and found.kind in EVENTS and self.driven[channel]:
            # A hold that is too short to stand out in noise shows against a moving signal.
            recent = self._values[channel, max(found.stop - 4, 0) : found.stop]
            if len(recent) == 4 and not np.ptp(recent):
                found = replace(found, kind="hold")
        lock = self.lock_of_line(found) if found.kind == "line" else None
        if found.kind == "line" and not lock and _is_product(found, self.fit):
            found = replace(found, kind="distortion")
        if found.kind in EVENTS:
            lock = lock_of_events(found.times, seen)
        return Attributed(found, "board" if lock else origin, lock)


def _band_levels(rows: Floats) -> Floats:
    """Return the channels' upper quartile of the power in four bands, up to Nyquist's frequency."""
    power = rank(periodogram(rows), 0.74)
    return np.array([np.median(each) for each in np.array_split(power[len(power) // 10 :], 4)])


def _is_product(line: Detection, fit: ModelFit) -> bool:
    """Return whether a line is a harmonic or intermodulation product, or an alias of one."""
    played_hz, rate_hz = np.array(fit.model.lines_hz) * fit.model.clock_ratio, fit.model.rate_hz
    if len(played_hz) == 1:
        products_hz = played_hz * np.arange(2, 26)
    elif len(played_hz) == 2:
        products_hz = np.add.outer(*np.outer(played_hz, np.arange(-5, 6))).ravel()
    else:  # the products of a multisine are everywhere
        return False
    folded_hz = np.abs(products_hz - rate_hz * np.round(products_hz / rate_hz))
    return bool(np.abs(folded_hz - (line.frequency_hz or 0)).min() < rate_hz / len(fit.valid) / 4)
