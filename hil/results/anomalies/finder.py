"""Examines a series of observations for anomalies."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.residual import (
    EVENTS,
    FEWEST_PEERS,
    Detection,
    QuietNoise,
)
from wbsn.hil.metrology.signal_model import (
    ModelFit,
)
from wbsn.hil.results.anomalies.analysis import UNLOCKED_MARGIN, Analysis
from wbsn.hil.results.anomalies.codes import digital_faults
from wbsn.hil.results.anomalies.description import affected_channels_text, describe
from wbsn.hil.results.anomalies.evidence import evidence_figure
from wbsn.hil.results.anomalies.locks import is_periodic, lock_of_events
from wbsn.hil.results.anomalies.observation import Attributed, Observation
from wbsn.hil.results.record import Anomaly, Figure

FALSE_ALARM = 1e-3  # for a whole run or file, of any length
_USUAL_CAPTURES = 20  # this many captures spend half of the false-alarm rate


@dataclass
class Examination:
    """What was found in one observation."""

    checked: bool = False
    fit: ModelFit | None = None
    anomalies: list[Anomaly] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # findings too small to count


class AnomalyFinder:
    """Examines observations in order, and carries the noise, mains and clock estimates forward."""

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
        analysis = Analysis(seen, values, valid, model, self._quiet.get(key), false_alarm)
        noise = analysis.own_noise if analysis.fit else self._own_noise.get(key)
        if noise is None:
            return Examination()
        if key in self._own_noise:  # a fault or a poor model can only make the noise look larger
            known = self._own_noise[key]
            noise = np.where(noise > 0, np.minimum(noise, known), known)
        found = list(digital_faults(seen, values, valid, noise, false_alarm))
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
        self._faulty |= {each.own_channel for each in found if each.origin == "board"}
        found = [
            each
            for each in found
            if each.origin == "board" or not self._faulty & {None, each.own_channel}
        ]
        if fit:  # subtracting anything from a flat top would hide it from the steps' own fits
            fit.interference[~analysis.usable] = 0
            for each in found:
                if each.detection.kind == "clipping":
                    fit.interference[
                        slice(None) if each.own_channel is None else each.own_channel
                    ] = 0
        result = Examination(True, analysis.fit)
        result.warnings = [describe(seen, [each]).text for each in minor]
        for group in _grouped(found, len(values)):
            self._figures += 1
            anomaly = describe(seen, group)
            name = anomaly.kind.replace("_", " ")
            title = f"Anomaly {self._figures}: {name} on {affected_channels_text(anomaly.channels)}"
            result.anomalies.append(anomaly.model_copy(update={"figure": title}))
            result.figures.append(evidence_figure(title, seen, values, analysis.fit, group, found))
        return result

    def _analog(self, analysis: "Analysis", explained: set[int]) -> Iterator[Attributed]:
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
                each.alone and each.margin < UNLOCKED_MARGIN
            ):
                own.setdefault(each.channel, each)
        if common := self._of_shared(analysis, shared):
            yield common
            # The channels differ in how much of it they get, so one must be far beyond the rest.
            sizes = np.abs(fit.residual).max(axis=1)
            usual = sizes[common.detection.channel]
            own = {channel: each for channel, each in own.items() if sizes[channel] > 3 * usual}
            if common.origin == "board" and (event := common.detection).stop:
                own = {
                    channel: each
                    for channel, each in own.items()
                    if not (each.start < event.stop and event.start < each.stop)
                }
        for each in own.values():
            doubtful = each.alone or analysis.is_sideband(each) or analysis.is_common_event(each)
            yield analysis.attributed(each, "either" if doubtful else "board")

    def _of_shared(self, analysis: "Analysis", shared: list[Detection]) -> Attributed | None:
        seen, model = analysis.seen, analysis.seen.model
        events = next((each for each in shared if each.kind in EVENTS), None)
        if events and not analysis.is_early(events):
            times, first = list(events.times), seen.first_index
            if first is not None:
                self._shared_events = times = (self._shared_events + [first + t for t in times])[
                    -64:
                ]
            if is_periodic(events.times, model.rate_hz / (self._mains_hz or math.nan) / 2):
                shared = [replace(events, kind="hum", frequency_hz=self._mains_hz)]
            elif lock := lock_of_events(events.times, seen) or lock_of_events(times, seen):
                return Attributed(events, "board", lock)
            elif analysis.is_incoherent(events):
                return Attributed(events, "board")
        for each in shared:
            if each.kind == "line" and (lock := analysis.lock_of_line(each)):
                return Attributed(each, "board", lock)
        for each in shared:
            if each.margin >= UNLOCKED_MARGIN and analysis.is_unfiltered(each):
                found = analysis.attributed(each, "board")
                kind = found.detection.kind.removeprefix("own_")
                return replace(
                    found, detection=replace(found.detection, kind=kind), unfiltered=True
                )
        for each in shared:
            if each.margin >= UNLOCKED_MARGIN:
                if each.kind in ("own_noise", "low_noise"):
                    board = each.kind == "own_noise" and not analysis.is_short
                    kind = each.kind.removeprefix("own_")
                    return Attributed(replace(each, kind=kind), "board" if board else "either")
                return analysis.attributed(each, "either")
        return None


def _grouped(found: list[Attributed], channels: int) -> list[list[Attributed]]:
    """Join the channels that show the same thing, with the largest detection first."""
    groups: dict[Hashable, list[Attributed]] = {}
    for each in sorted(found, key=lambda each: -abs(each.detection.size)):
        kind = "event" if each.detection.kind in EVENTS else each.detection.kind
        groups.setdefault((kind, each.origin, each.detection.shared), []).append(each)
    if len(found) > 0.75 * channels >= FEWEST_PEERS:  # one fault with several symptoms
        return [[each for group in groups.values() for each in group]]
    result: list[list[Attributed]] = []
    for group in groups.values():  # a few channels may each have a fault of their own
        together = len(group) > 3 or group[0].detection.kind in ("copy", "correlated")
        result += [group] if together else [[each] for each in group]
    return result
