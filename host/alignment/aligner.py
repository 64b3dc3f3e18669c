"""Alignment of one recording's clock to a reference recording's clock."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.host.alignment import clock
from wbsn.host.alignment.clock import ClockFit
from wbsn.host.alignment.detection import find_pulses
from wbsn.host.alignment.matching import MIN_PULSES, JumpError, Match, match
from wbsn.host.alignment.pulses import Floats, SyncPulses, TimeMap
from wbsn.host.recording import Recording

_BOTH_ENDS_COVERAGE = 2.24  # This many standard deviations cover both ends at once in 95 % of runs.
_WARNINGS = {
    clock.SAMPLING: "the pulse period hardly varies, so the alignment is accurate only to about "
    "one sample; record with a varied period",
    clock.WANDER: "its clock does not drift at a constant rate against the reference's; the "
    "uncertainty includes this wander, and shorter recordings align better",
}


@dataclass(frozen=True, eq=False)
class Alignment:
    """The mapping from a recording's own time to the reference's time.

    reference time = offset_s + own time × (1 + drift_ppm / 1e6)

    Each time is a sample's index divided by the nominal rate. Uncertainties are expanded (k = 2).
    """

    name: str
    offset_s: float
    drift_ppm: float
    offset_budget_s: Mapping[str, float]
    drift_budget_ppm: Mapping[str, float]
    worst_error_s: float  # the largest error of any sample, in 95 % of runs
    matched: int
    missed: int  # pulses that only the reference saw, while both were recording
    extra: int  # pulses that only this recording saw
    used_pulse_times: bool
    warnings: tuple[str, ...] = ()

    @property
    def offset_uncertainty_s(self) -> float:
        return math.hypot(*self.offset_budget_s.values())

    @property
    def drift_uncertainty_ppm(self) -> float:
        return math.hypot(*self.drift_budget_ppm.values())

    def to_reference(self, own_s: ArrayLike) -> Floats:
        return self._time_map(np.asarray(own_s, float))

    def from_reference(self, reference_s: ArrayLike) -> Floats:
        return self._time_map.inverse()(np.asarray(reference_s, float))

    @property
    def _time_map(self) -> TimeMap:
        return TimeMap(self.offset_s, 1 + self.drift_ppm / 1e6)


def align_pulses(
    reference: SyncPulses,
    own: SyncPulses,
    pulse_times_s: Sequence[float] | Floats | None = None,
    near_s: float | None = None,
) -> Alignment:
    """Align two pulse trains, directly or through the transmitter's times.

    The method with the smaller uncertainty is used.
    """
    sent = None if pulse_times_s is None else _transmitter_pulses(pulse_times_s)
    indirect = None if sent is None else _align_via_transmitter(sent, reference, own, near_s)
    unusable = sent is not None and indirect is None
    try:
        found = match(reference, own, near_s)
    except InputError as error:
        # The transmitter's times may cover only part of the recording, and so miss a jump or
        # wander.
        if indirect is None or isinstance(error, JumpError):
            raise
        return _alignment(*indirect, True, unusable)
    fitted = clock.fit(found)
    straight = clock.WANDER not in fitted.covariances
    if indirect and straight and _worst_error_s(indirect[0], own) <= _worst_error_s(fitted, own):
        return _alignment(*indirect, True, unusable)
    return _alignment(fitted, found, False, unusable)


def _transmitter_pulses(pulse_times_s: Sequence[float] | Floats) -> SyncPulses:
    times_s = np.asarray(pulse_times_s, float)
    if times_s.ndim != 1 or not np.isfinite(times_s).all() or (np.diff(times_s) <= 0).any():
        raise InputError("the transmitter's pulse times must be seconds, in rising order")
    if len(times_s) < MIN_PULSES:
        raise InputError(f"at least {MIN_PULSES} of the transmitter's pulse times are needed")
    times_s = times_s - times_s[0]
    return SyncPulses("the transmitter", times_s, (0.0, float(times_s[-1])), source="its log")


def _align_via_transmitter(
    sent: SyncPulses, reference: SyncPulses, own: SyncPulses, near_s: float | None
) -> tuple[ClockFit, Match] | None:
    try:
        own_match, reference_match = match(sent, own), match(sent, reference)
    except InputError:
        return None
    fitted = clock.fit(own_match).then(clock.fit(reference_match).inverse())
    if near_s is not None and abs(fitted.line.offset_s - near_s) >= sent.period_s / 2:
        return None
    tolerance_s = own_match.tolerance_s + reference_match.tolerance_s
    return fitted, Match(reference, own, fitted.line, tolerance_s)


def _worst_error_s(fitted: ClockFit, own: SyncPulses) -> float:
    return _BOTH_ENDS_COVERAGE * max(map(fitted.uncertainty_s, own.span_s))


def _alignment(fitted: ClockFit, found: Match, indirect: bool, unusable: bool) -> Alignment:
    return Alignment(
        name=found.own.name,
        offset_s=fitted.line.offset_s,
        drift_ppm=(fitted.line.rate - 1) * 1e6,
        offset_budget_s={name: 2 * each for name, each in fitted.budget_s(0.0).items()},
        drift_budget_ppm={name: 2e6 * each for name, each in fitted.rate_budget().items() if each},
        worst_error_s=_worst_error_s(fitted, found.own),
        matched=len(found),
        missed=len(found.missed_s),
        extra=len(found.extra_s),
        used_pulse_times=indirect,
        warnings=tuple(_warnings(fitted, found, unusable)),
    )


def _warnings(fitted: ClockFit, found: Match, unusable: bool) -> Iterator[str]:
    yield from (text for source, text in _WARNINGS.items() if source in fitted.covariances)
    for train in (found.reference, found.own):
        if train.filtered:
            yield (
                f"{train.source} of {train.name} is a filtered copy of the pulses; "
                "the filter's delay is part of the offset, and the uncertainty does not cover it"
            )
    if unusable:
        yield "the transmitter's pulse times did not match the recordings, so they were not used"


def align(
    reference: Recording,
    other: Recording,
    *,
    sync: str | None = None,
    reference_sync: str | None = None,
    pulse_times_s: Sequence[float] | Floats | None = None,
    near_s: float | None = None,
) -> Alignment:
    """Return the mapping from the other recording's clock to the reference's.

    `sync` and `reference_sync` name a channel, "events" or "events:TEXT". `pulse_times_s` are the
    transmitter's own times, by default those stored in either recording. `near_s` is the offset to
    within half a period, which a periodic train needs. InputError is raised if the pulses do not
    determine the mapping.
    """
    trains = find_pulses(reference, reference_sync), find_pulses(other, sync)
    if pulse_times_s is None:
        pulse_times_s = stored_pulse_times_s(reference, other)
    return align_pulses(*trains, pulse_times_s, near_s)


def stored_pulse_times_s(*recordings: Recording) -> list[float] | None:
    for recording in recordings:
        times_s = recording.details.get("sync_pulse_times_s")
        if isinstance(times_s, list | tuple) and len(times_s) >= MIN_PULSES:
            if not all(isinstance(each, int | float) and math.isfinite(each) for each in times_s):
                raise InputError(f"the pulse times in {recording.name} are damaged")
            return list(times_s)
    return None
