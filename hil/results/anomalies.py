"""Finds what is unexplained in a series of recordings, attributes it, and describes it.

Runs and measured files share this, so it knows nothing of the rig.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy import special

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
    MAINS_RANGE_HZ,
    Mask,
    ModelFit,
    SignalModel,
    fit_signal,
    periodogram,
    rank,
    rms,
)
from wbsn.hil.metrology.sine_model import MAINS_HZ
from wbsn.hil.results.diagnosis import channels_text
from wbsn.hil.results.record import Anomaly, Figure, Series
from wbsn.host.recording import MICROVOLTS_PER_UNIT, Channel

Origin = Literal["board", "bench", "either"]

FALSE_ALARM = 1e-3  # for a whole run or file, of any length
_MOST_FIGURES = 6
_USUAL_CAPTURES = 20  # this many captures spend half of the false-alarm rate
_FEWEST_SAMPLES = 48
_BEACON_S = 0.1024
_MODEL_TOLERANCE = 3e-4  # of the signal; three times that for several tones
_UNLOCKED_MARGIN = 2.0  # over its floor, at which something shared could spoil a measurement
_RELAY_NOISE = 30.0  # a lone event under this many times the white noise is not a relay's
_LOCK_CHANCE = 1e-4
_SIDEBAND_HZ = 3.0  # hum that changes in level spreads this far from each harmonic
_STOPBAND_GAIN = 0.25  # a low-pass that passes more near the Nyquist frequency proves nothing
_ONE_EVENT_S = 0.4  # peaks within this time are one event, and not a recurrence
_POINTS = 300  # in each of a figure's two series

_DIGITAL = ("flat", "codes", "clipping", "zeros", "hold", "copy", "repeat", "slip")
_DATA_PATH = "suspect the firmware's buffers, or the data line from the converter"
# For each kind: what was seen, and where to look if the board is the cause.
_WORDS = {
    "flat": ("one constant value", "suspect a dead amplifier or converter"),
    "codes": ("missing codes, in steps of {size}", "suspect the converter or its data line"),
    "clipping": ("flat clipping at {size}", "suspect a damaged amplifier or protection diode"),
    "rail": (
        "clipping at the converter's limit of {size}",
        "suspect a large offset or an open input",
    ),
    "zeros": ("a signal that drops out to exactly zero {when}", _DATA_PATH),
    "hold": ("a sample that is held or repeated {when}", _DATA_PATH),
    "repeat": ("a copy of earlier samples {when}", _DATA_PATH),
    "copy": ("the very same samples", "suspect the multiplexer, or the firmware's channel order"),
    "slip": ("a slip in timing of {other:+.0f} in the sample count {when}", _DATA_PATH),
    "spike": ("a spike of {size} {when}", "suspect a cracked joint or a bad amplifier"),
    "burst": ("a burst or dropout of {size} {when}", "suspect a cracked joint or a bad amplifier"),
    "step": ("a step of {size} {when}", "suspect a cracked joint or popcorn noise in the chip"),
    "drift": ("a slow drift of {size} rms", "suspect flux or leakage at the input"),
    "line": ("a tone of {size} rms at {hz:.1f} Hz", "suspect oscillation, or pickup from a clock"),
    "hum": ("{size} rms of mains hum", "suspect a poor joint at the input or the reference"),
    "harmonic": ("distortion of {size} rms at {hz:.1f} Hz", "suspect a slow or damaged amplifier"),
    "distortion": (
        "an error of {size} rms that depends on the signal's level or slope",
        "suspect a damaged amplifier, or jitter in the sampling",
    ),
    "noise": (
        "{size} rms of noise where {other:.3g} µV is usual",
        "suspect a bad amplifier, or jitter in the sampling",
    ),
    "low_noise": (
        "only {size} rms of noise where {other:.3g} µV is usual",
        "suspect an amplifier that cuts out, or a filter that changes",
    ),
    "correlated": (
        "the same noise, with a correlation of {other:.2f}",
        "suspect a bridge after the amplifiers, or the multiplexer",
    ),
    "settling": ("a disturbance of {size} at the start of a capture", ""),
}
_LOCKS = {
    "beacon": ("the Wi-Fi beacon interval of 102.4 ms", "suspect the radio's supply decoupling"),
    "frame": ("the frame rate", "suspect the supply decoupling of the radio or the processor"),
    "counter": ("the sample counter", "suspect the firmware, or pickup from the digital lines"),
}


@dataclass(frozen=True, eq=False)
class Observation:
    """A stretch of samples, with all that is known about what it should hold."""

    microvolts: Floats  # samples by channels; a lost sample is NaN
    channels: Sequence[Channel]
    model: SignalModel
    mode: Hashable = None  # the quiet noise is kept for each mode
    lead_in: Floats | None = None  # the samples just before, which get only the model-free tests
    settling_s: float = 0.0  # for how long the bench may still be switching
    first_index: int | None = None  # of the sample counter
    start_s: float = 0.0  # is added to the times that are reported
    frame: int | None = None  # the samples in a frame
    source_tolerance: float = 0.0  # the generator's distortion, as a share of the signal
    same_source: bool = True  # false if the inputs' source resistance is not the quiet one's
    may_clip: bool = False
    test_channel: int | None = None  # the column that carries the chip's test current
    from_file: bool = False  # nothing is known of the converter, or of what drives the inputs
    stopband_gain: float = 1.0  # the filters' largest, from 0.4 to 0.5 times the sample rate
    sync_hz: float | None = None  # the rate of the pulses on the sync input
    edges: tuple[int, int] = (0, 0)  # the samples at each end that are not evidence

    @property
    def is_quiet(self) -> bool:
        return not (self.model.lines_hz or self.model.unknown_waveform)


@dataclass
class Examination:
    """What was found in one observation."""

    checked: bool = False
    fit: ModelFit | None = None
    anomalies: list[Anomaly] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # findings too small to count


@dataclass(frozen=True)
class _Attributed:
    detection: Detection
    origin: Origin
    lock: str | None = None
    in_lead_in: bool = False
    unfiltered: bool = False  # it is too sharp to have come through the inputs

    @property
    def subject(self) -> int | None:
        """The channel, or None if the channels share it."""
        return None if self.detection.shared else self.detection.channel


class AnomalyFinder:
    """Examines observations in order, and keeps what each teaches about the next."""

    def __init__(self) -> None:
        self._count = self._figures = 0
        self._quiet: dict[Hashable, QuietNoise] = {}
        self._own_noise: dict[Hashable, Floats] = {}
        self._mains_hz: float | None = None
        self._clock_ratio = 1.0
        self._faulty: set[int | None] = set()
        self._shared_events: list[float] = []  # by the sample counter

    def examine(self, seen: Observation) -> Examination:
        # These shares sum to 1 over any number of observations.
        ahead = self._count + _USUAL_CAPTURES
        false_alarm = FALSE_ALARM * _USUAL_CAPTURES / (ahead * (ahead + 1))
        self._count += 1
        values = np.ascontiguousarray(seen.microvolts.T)
        present = np.isfinite(values)
        absent = present.mean(axis=1) <= 0.5 * present.mean(axis=1).max() if values.size else None
        if absent is None or absent.all():
            return Examination()
        valid = present[~absent].all(axis=0)
        values = np.where(valid & ~absent[:, None], values, np.nan)
        model = replace(seen.model, mains_hz=self._mains_hz)
        if not (seen.from_file or seen.test_channel is not None):
            model = replace(model, clock_ratio=self._clock_ratio)
        key = seen.mode, len(values), model.rate_hz
        analysis = _Analysis(seen, values, valid, model, self._quiet.get(key), false_alarm)
        noise = analysis.own_noise if analysis.fit else self._own_noise.get(key)
        if noise is None:
            return Examination()
        if key in self._own_noise:  # a fault or a poor model can only make the noise look larger
            known = self._own_noise[key]
            noise = np.where(noise > 0, np.minimum(noise, known), known)
        found = list(_digital(seen, values, valid, noise, false_alarm))
        if not any(each.detection.shared for each in found):
            found += self._analog(analysis, {each.detection.channel for each in found})
        if fit := analysis.fit:
            self._mains_hz = fit.model.mains_hz
            if model.lines_hz and model.search and not found and analysis.driven.any():
                self._clock_ratio = fit.model.clock_ratio
            longest = self._quiet[key].samples if key in self._quiet else 0
            if seen.is_quiet and 2 * valid.sum() > longest and not (found and longest):
                self._own_noise[key] = noise
                if not any(each.detection.shared for each in found):
                    faulty = [each.detection.channel for each in found]
                    self._quiet[key] = QuietNoise.of(fit).without(faulty)
        minor = [each for each in found if analysis.is_minor(each.detection)]
        found = [each for each in found if each not in minor]
        # What a channel does after it has proved faulty says nothing against the bench.
        self._faulty |= {each.subject for each in found if each.origin == "board"}
        found = [
            each
            for each in found
            if each.origin == "board" or not self._faulty & {None, each.subject}
        ]
        if fit:  # subtracting anything from a flat top would hide it from the steps' own fits
            fit.interference[~analysis.usable] = 0
            for each in found:
                if each.detection.kind == "clipping":
                    fit.interference[slice(None) if each.subject is None else each.subject] = 0
        result = Examination(True, analysis.fit)
        result.warnings = [_anomaly(seen, [each]).text for each in minor]
        for group in _grouped(found, len(values)):
            self._figures += 1
            anomaly = _anomaly(seen, group)
            name = anomaly.kind.replace("_", " ")
            title = f"Anomaly {self._figures}: {name} on {_who(anomaly.channels)}"
            result.anomalies.append(anomaly.model_copy(update={"figure": title}))
            result.figures.append(_figure(title, seen, values, analysis.fit, group, found))
        return result

    def _analog(self, analysis: "_Analysis", explained: set[int]) -> Iterator[_Attributed]:
        """Attribute the detections in the residual, one for each channel and one that is shared."""
        fit = analysis.fit
        if fit is None:
            return
        own: dict[int, Detection] = {}
        shared = []
        for each in analysis.detections:
            if each.shared and each.channel not in explained:
                shared.append(each)
            elif each.channel not in explained and not (
                each.alone and each.margin < _UNLOCKED_MARGIN
            ):
                own.setdefault(each.channel, each)
        if verdict := self._of_shared(analysis, shared):
            yield verdict
            # The channels differ in how much of it they get, so one must be far beyond the rest.
            sizes = np.abs(fit.residual).max(axis=1)
            usual = sizes[verdict.detection.channel]
            own = {channel: each for channel, each in own.items() if sizes[channel] > 3 * usual}
            if verdict.origin == "board" and (event := verdict.detection).stop:
                own = {
                    channel: each
                    for channel, each in own.items()
                    if not (each.start < event.stop and event.start < each.stop)
                }
        for each in own.values():
            doubtful = each.alone or analysis.is_sideband(each) or analysis.is_common_event(each)
            yield analysis.attributed(each, "either" if doubtful else "board")

    def _of_shared(self, analysis: "_Analysis", shared: list[Detection]) -> _Attributed | None:
        seen, model = analysis.seen, analysis.seen.model
        events = next((each for each in shared if each.kind in EVENTS), None)
        if events and not analysis.is_early(events):
            times, first = list(events.times), seen.first_index
            if first is not None:
                self._shared_events = times = (self._shared_events + [first + t for t in times])[
                    -64:
                ]
            if _is_periodic(events.times, model.rate_hz / (self._mains_hz or math.nan) / 2):
                shared = [replace(events, kind="hum", frequency_hz=self._mains_hz)]
            elif lock := _lock_of_events(events.times, seen) or _lock_of_events(times, seen):
                return _Attributed(events, "board", lock)
            elif analysis.is_incoherent(events):
                return _Attributed(events, "board")
        for each in shared:
            if each.kind == "line" and (lock := analysis.lock_of_line(each)):
                return _Attributed(each, "board", lock)
        for each in shared:
            if each.margin >= _UNLOCKED_MARGIN and analysis.is_unfiltered(each):
                found = analysis.attributed(each, "board")
                kind = found.detection.kind.removeprefix("own_")
                return replace(
                    found, detection=replace(found.detection, kind=kind), unfiltered=True
                )
        for each in shared:
            if each.margin >= _UNLOCKED_MARGIN:
                if each.kind in ("own_noise", "low_noise"):
                    board = each.kind == "own_noise" and not analysis.is_short
                    kind = each.kind.removeprefix("own_")
                    return _Attributed(replace(each, kind=kind), "board" if board else "either")
                return analysis.attributed(each, "either")
        return None


def with_few_figures(
    anomalies: Sequence[Anomaly], figures: Sequence[Figure]
) -> tuple[list[Anomaly], list[Figure]]:
    """Keep a handful of figures, the board's first. Anomalies that are alike share one."""
    titles: dict[Hashable, str | None] = {}
    for each in sorted(anomalies, key=lambda each: each.origin != "board"):
        if len(titles) < _MOST_FIGURES:
            titles.setdefault((each.kind, each.channels), each.figure)
    named = [
        each.model_copy(update={"figure": titles.get((each.kind, each.channels))})
        for each in anomalies
    ]
    return named, [each for each in figures if each.title in titles.values()]


class _Analysis:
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
        self._later: _Analysis | None = None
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
        steps, railed = digital.smallest_steps(kept), _railed(values, seen.channels)
        usable = (np.ptp(kept, axis=1) > 0) & ~railed.any(axis=1)
        signal = rms(fit.signal)
        if seen.may_clip:  # the step judges how the channels leave their linear range
            usable &= ~_railed(values * 1.25, seen.channels).any(axis=1)
            usable &= rms(
                np.nan_to_num(values - kept.mean(axis=1)[:, None]) - fit.signal
            ) < np.maximum(0.005 * signal, 3 * np.median(rms(fit.residual)))
        else:
            self.detections += _rail_detections(seen, values, railed)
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

    def _is_near_mains(self, line_hz: float, reach_hz: float = _SIDEBAND_HZ) -> bool:
        assert self.fit
        mains_hz = self.fit.model.mains_hz
        return any(
            line_hz > each / 2 and abs(math.remainder(line_hz, each)) < reach_hz
            for each in ((mains_hz,) if mains_hz else MAINS_HZ)
        )

    def is_sideband(self, found: Detection) -> bool:
        """Return whether something is what the fit left of ordinary hum that changed in level."""
        assert self.fit
        hum_rms, rate_hz = self.fit.hum_rms[found.channel], self.seen.model.rate_hz
        if self.fit.hum_outlier[found.channel]:
            return False
        if found.kind == "line":
            return bool(found.size < hum_rms) and self._is_near_mains(found.frequency_hz or 0)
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
        clear = not self._is_near_mains(line_hz)
        return _lock_of_line(line, self.seen) if narrow and clear else None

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
            self._later = _Analysis(
                replace(self.seen, settling_s=0.0),
                self._values[:, rest],
                self._valid[rest],
                self.seen.model if self.seen.model.search else self.fit.model,
                self._quiet,
                self._false_alarm,
            )
        return not any(
            (each.shared and each.margin >= _UNLOCKED_MARGIN)
            if found.shared
            else (each.channel == found.channel and not each.shared)
            for each in self._later.detections
        )

    def attributed(self, found: Detection, origin: Origin) -> _Attributed:
        """Return the detection with its origin, which is `origin` unless there is more evidence."""
        assert self.fit
        seen, channel, rate_hz = self.seen, found.channel, self.seen.model.rate_hz
        residual = self.fit.residual[channel]
        if self.driven[channel] and found.kind != "rail":
            at = int(np.abs(whiten(residual[None], self._valid)).argmax())
            if slip := digital.find_slip(self._values[channel], self.fit, at, seen.frame):
                return _Attributed(
                    replace(found, kind="slip", start=at, stop=at + 1, times=(), other=slip),
                    "board",
                )
        on_mains = _is_mains(found.frequency_hz or 0, len(residual) / rate_hz)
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
                return _Attributed(found, "either")
            if not (small and found.start > 0.01 * rate_hz):
                return _Attributed(replace(found, kind="settling", size=peak), "bench")
        if found.kind == "hum" and found.shared:
            return _Attributed(found, "bench")
        if origin == "board" and found.kind in EVENTS and self.driven[channel]:
            # A hold that is too short to stand out in noise shows against a moving signal.
            recent = self._values[channel, max(found.stop - 4, 0) : found.stop]
            if len(recent) == 4 and not np.ptp(recent):
                found = replace(found, kind="hold")
        lock = self.lock_of_line(found) if found.kind == "line" else None
        if found.kind == "line" and not lock and _is_product(found, self.fit):
            found = replace(found, kind="distortion")
        if found.kind in EVENTS:
            lock = _lock_of_events(found.times, seen)
        return _Attributed(found, "board" if lock else origin, lock)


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


def _scales(channels: Sequence[Channel]) -> tuple[Floats, Floats]:
    """Return each channel's size of a count, and its value at a count of 0, in µV."""
    factors = np.array([MICROVOLTS_PER_UNIT[each.unit] for each in channels])
    return factors * [each.scale for each in channels], factors * [each.offset for each in channels]


def _railed(values: Floats, channels: Sequence[Channel]) -> Mask:
    scale, zero = _scales(channels)
    rails = np.array([each.rails or (-math.inf, math.inf) for each in channels], float)
    low, high = np.sort(rails * scale[:, None] + zero[:, None], axis=1).T
    slack = 0.01 * np.abs(scale)
    return np.asarray((values <= (low + slack)[:, None]) | (values >= (high - slack)[:, None]))


def _rail_detections(seen: Observation, values: Floats, railed: Mask) -> Iterator[Detection]:
    channels = np.flatnonzero(railed.any(axis=1)).tolist()
    shared = len(channels) > len(values) / 2 and not seen.is_quiet
    for channel in channels:
        if channel != seen.test_channel:
            at = int(railed[channel].argmax())
            yield Detection("rail", channel, float(values[channel, at]), at, at + 1, shared)


def _digital(
    seen: Observation, values: Floats, valid: Mask, noise: Floats, false_alarm: float
) -> Iterator[_Attributed]:
    """Yield at most one detection for each channel, or a single one that they share."""
    scale, zero = _scales(seen.channels)
    kept = values[:, valid]
    steps = digital.smallest_steps(kept)
    steps = np.where(steps > 0, steps, np.median(steps) or np.abs(scale))
    counts = np.nan_to_num((kept - zero[:, None]) / scale[:, None])
    found: list[_Attributed] = []
    if kept.size and np.abs(counts - counts.round()).max() < 1e-3 and np.abs(counts).max() < 2**40:
        quiet = seen.is_quiet and bool(np.median(noise / np.abs(scale)) > 1)
        for each in digital.find_code_faults(counts.round(), np.abs(scale), quiet, false_alarm):
            if not each.shared:
                found.append(_Attributed(each, "board"))
            elif each.size > noise[each.channel] and not seen.from_file:
                # Rescaled counts lack codes on all channels too, and fine steps are harmless.
                yield _Attributed(each, "board")
                return
        strides = np.gcd.reduce((counts - counts[:, :1])[:, :256].round().astype(np.int64), axis=1)
        steps = np.where(strides > 0, np.minimum(steps, np.abs(scale) * strides), steps)
    for rows, early in ((values, False), (seen.lead_in, True)):
        if rows is not None and (rows := rows.T if early else rows).shape[1] > 1:
            railed = _railed(rows, seen.channels)
            for each in digital.find_repeats(
                rows, railed, zero, steps, noise, seen.frame, false_alarm
            ):
                if early and each.kind == "flat":
                    each = replace(
                        each, kind="hold" if each.size != zero[each.channel] else "zeros"
                    )
                if not (each.kind == "clipping" and seen.may_clip):
                    found.append(_Attributed(each, "board", in_lead_in=early))
    found.sort(key=lambda each: (each.in_lead_in, _DIGITAL.index(each.detection.kind)))
    best: dict[int, _Attributed] = {}
    for one in found:
        if not one.detection.shared:
            best.setdefault(one.detection.channel, one)
    shared = next((each for each in found if each.detection.shared), None)
    if len(best) > 0.75 * len(values) and len(values) >= FEWEST_PEERS:
        first = next(iter(best.values()))
        yield replace(first, detection=replace(first.detection, shared=True))
    elif shared and len(best) < FEWEST_PEERS:
        yield shared
    else:
        yield from best.values()


def _is_periodic(times: Sequence[float], period: float) -> bool:
    """Return whether so many events share a phase of this period that chance cannot explain it."""
    count = len(times := times[-64:])
    if count < 3 or not period > 1:
        return False
    phases = np.sort(np.mod(times, period))
    wrapped = np.concatenate([phases, phases + period])
    for agreeing in range(max(3, (count + 1) // 2), count + 1):
        span = (wrapped[agreeing - 1 : agreeing - 1 + count] - phases).min() + 0.5
        ways = special.comb(count, agreeing) * agreeing
        if ways * min(span / period, 1) ** (agreeing - 1) < _LOCK_CHANCE:
            return True
    return False


def _lock_of_events(times: Sequence[float], seen: Observation) -> str | None:
    if _is_periodic(times, _BEACON_S * seen.model.rate_hz):
        return "beacon"
    if any(_is_periodic(times, seen.model.rate_hz / hz / 2) for hz in seen.model.lines_hz[:1]):
        return None  # they follow the stimulus
    spacing = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    frame = seen.frame or 0
    if frame and spacing < 8 * frame and _is_periodic(times, frame):
        return "frame"
    if any(_is_periodic(times, 2**bit) for bit in range(3, 17) if 2**bit < 2 * spacing):
        return "counter"
    return "frame" if _is_periodic(times, frame) else None


def _lock_of_line(line: Detection, seen: Observation) -> str | None:
    """Return what a line is a harmonic of, if an unrelated line would rarely come so close."""
    rate_hz, line_hz = seen.model.rate_hz, line.frequency_hz or 0.0
    error_hz = 0.1 * rate_hz / len(seen.microvolts)
    beacon_hz = 1 / _BEACON_S
    bases_hz = [("frame", rate_hz / seen.frame)] if seen.frame else []
    bases_hz += [("counter", rate_hz / 64), ("beacon", beacon_hz)]
    # The lowest harmonics of longer counts, and of the beacon, are too few to be met by chance.
    near = [("counter", rate_hz / 2**bit) for bit in range(7, 11)]
    for lock, base_hz in near:
        if abs(line_hz - base_hz) < error_hz < 0.01 * base_hz:
            return lock
    for lock, base_hz in bases_hz:
        reach_hz = error_hz + (1e-4 * line_hz if lock == "beacon" else 0)
        share = 0.006 if line_hz < 4.5 * base_hz else 0.002  # high harmonics are many
        close = abs(math.remainder(line_hz, base_hz)) < reach_hz < share * base_hz
        if close and line_hz > base_hz / 2:
            return lock
    return None


def _is_mains(line_hz: float, seconds: float) -> bool:
    return any(
        abs(line_hz - harmonic * mains_hz) < harmonic * MAINS_RANGE_HZ / 2 + 0.5 / seconds
        for mains_hz in MAINS_HZ
        for harmonic in (1, 2, 3)
    )


def _grouped(found: list[_Attributed], channels: int) -> list[list[_Attributed]]:
    """Join the channels that show the same thing, with the largest detection first."""
    groups: dict[Hashable, list[_Attributed]] = {}
    for each in sorted(found, key=lambda each: -abs(each.detection.size)):
        kind = "event" if each.detection.kind in EVENTS else each.detection.kind
        groups.setdefault((kind, each.origin, each.detection.shared), []).append(each)
    if len(found) > 0.75 * channels >= FEWEST_PEERS:  # one fault, though it has many looks
        return [[each for group in groups.values() for each in group]]
    result: list[list[_Attributed]] = []
    for group in groups.values():  # a few channels may each have a fault of their own
        together = len(group) > 3 or group[0].detection.kind in ("copy", "correlated")
        result += [group] if together else [[each] for each in group]
    return result


def _who(labels: Sequence[str]) -> str:
    return channels_text(labels) if labels else "all channels"


def _anomaly(seen: Observation, group: list[_Attributed]) -> Anomaly:
    first, rate_hz = group[0], seen.model.rate_hz
    found = first.detection
    columns = sorted(each.detection.channel for each in group)
    everywhere = found.shared or len(columns) == len(seen.channels) >= FEWEST_PEERS
    if len(seen.channels) == 1:
        everywhere = False
    labels = () if everywhere else tuple(seen.channels[column].label for column in columns)
    start = found.start - (
        len(seen.lead_in) if first.in_lead_in and seen.lead_in is not None else 0
    )
    time_s = seen.start_s + start / rate_hz
    when = f"at {time_s:.3f} s" if time_s >= 0 else "while it settled"
    if found.stop - found.start > 3 and found.kind != "step":
        when = f"for {1e3 * (found.stop - found.start) / rate_hz:.3g} ms {when}"
    if len(found.times) > 1:
        when += f" ({len(found.times)} times in all)"
    size = f"{found.size:.3g} µV" if abs(found.size) < 999 else f"{found.size / 1e3:.3g} mV"
    harmonic = found.kind == "distortion" and found.frequency_hz
    what, advice = _WORDS["harmonic" if harmonic else found.kind]
    if found.kind == "line" and seen.sync_hz and found.frequency_hz:
        multiple = found.frequency_hz / seen.sync_hz
        if abs(multiple - max(round(multiple), 1)) < 0.01 * multiple:
            advice = "suspect pickup from the sync input, whose pulses have that period"
    what = what.format(size=size, when=when, other=found.other, hz=found.frequency_hz)
    if found.kind == "codes" and found.other >= 0:
        what = f"a stuck bit {found.other:.0f}"
    if first.lock:
        what, advice = f"{what}, locked to {_LOCKS[first.lock][0]}", _LOCKS[first.lock][1]
    elif first.unfiltered and found.kind not in (*_DIGITAL, "settling"):
        what += ", too sharp to have passed the amplifier's low-pass"
        advice = _DATA_PATH if found.stop else "suspect jitter in the sampling, or the converter"
    elif found.kind == "settling":
        part = "that input's relay" if labels else "the generator and the relays"
        advice = f"check {part}, or give the bench a longer settling time"
    elif first.origin == "bench":
        advice = "check the bench's shielding and grounding"
    elif first.origin == "either":
        source = "interference near the bench" if seen.is_quiet else "the generator and its cable"
        if found.shared:
            verb = "look for" if seen.is_quiet else "check"
            advice = f"{verb} {source}, then check the board's supply and reference"
        elif len(labels) > 1:
            advice = "check those inputs' cable and connector, then the board's inputs"
        else:
            advice = "check that input's relay and cable, then the board's input"
    return Anomaly(
        kind=found.kind,
        origin=first.origin,
        channels=labels,
        text=f"{_who(labels)} {'shows' if len(labels) == 1 else 'show'} {what}: {advice}",
        time_s=time_s if found.stop else None,
        frequency_hz=found.frequency_hz,
        size_uv=abs(found.size) or None,
    )


def _figure(
    title: str,
    seen: Observation,
    values: Floats,
    fit: ModelFit | None,
    group: list[_Attributed],
    everything: list[_Attributed],
) -> Figure:
    """Return the stretch of signal or the spectrum that shows it, beside another channel's."""
    found, rate_hz = group[0].detection, seen.model.rate_hz
    named = {each.detection.channel for each in everything}
    others = [each for each in range(len(values)) if each not in named]
    if fit:  # prefer a channel that carries the same stimulus
        driven = rms(fit.signal) > 0.1 * rms(fit.signal).max()
        others.sort(key=lambda each: driven[each] != driven[found.channel])
    columns = [found.channel, *(others or [each.detection.channel for each in group[1:]])[:1]]
    labels = [f"channel {seen.channels[column].label}" for column in columns]
    rows, y_label, first_s = values[columns], "Input (µV)", seen.start_s
    if group[0].in_lead_in and seen.lead_in is not None:
        rows, first_s = seen.lead_in.T[columns], first_s - len(seen.lead_in) / rate_hz
    elif fit and found.kind not in (*_DIGITAL[:-1], "rail", "settling", "drift"):
        rows, y_label = np.where(fit.valid, fit.residual[columns], np.nan), "Residual (µV)"
    if fit and found.kind in ("line", "hum", "noise", "low_noise"):
        rows = np.nan_to_num(values[columns] - fit.signal[columns] if found.kind == "hum" else rows)
        density = np.sqrt(2 / rate_hz * periodogram(rows - rows.mean(axis=1)[:, None]))[:, 1:]
        hz = np.arange(1, density.shape[1] + 1) * rate_hz / rows.shape[1]
        series = [_series(label, hz, row) for label, row in zip(labels, density, strict=True)]
        axes = {"x_label": "Frequency (Hz)", "y_label": "Residual (µV/√Hz)", "log_y": True}
        return Figure.model_validate(
            {"title": title, "kind": "lines", "series": series, "measurement": "anomalies", **axes}
        )
    shown = slice(0, rows.shape[1] if found.kind == "drift" else _POINTS)
    if found.stop:
        margin = max(found.stop - found.start, 40)
        shown = slice(max(found.start - margin, 0), found.stop + margin)
    times_s = (first_s + np.arange(rows.shape[1]) / rate_hz)[shown]
    series = [_series(label, times_s, row[shown]) for label, row in zip(labels, rows, strict=True)]
    return Figure(
        title=title,
        kind="lines",
        x_label="Time (s)",
        y_label=y_label,
        series=series,
        measurement="anomalies",
    )


def _series(label: str, x: Floats, y: Floats) -> Series:
    """Return a series of few points, which keeps the extremes of each stretch."""
    places = np.arange(len(x))
    if len(x) > _POINTS:
        filled, parts = np.nan_to_num(y), np.array_split(places, _POINTS // 2)
        places = np.unique([part[[filled[part].argmin(), filled[part].argmax()]] for part in parts])
    return Series(
        label=label,
        x=x[places].round(6).tolist(),
        y=[float(f"{each:.8g}") if math.isfinite(each) else None for each in y[places].tolist()],
    )
