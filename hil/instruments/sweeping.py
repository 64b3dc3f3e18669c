"""What all scopes share: many windows from segments, from long records, or by arming again."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import InputError, RigError
from wbsn.hil.instruments import records
from wbsn.hil.instruments.driver import ScpiDriver
from wbsn.hil.instruments.interfaces import Scope, SweepRequest, Sweeps, Unsupported
from wbsn.hil.instruments.records import Record

SLACK = 1 + 1e-6  # for intervals that come back rounded
MAX_POINTS = 1 << 28  # of all sweeps and channels together
_MAX_CLIPPED = 0.01


@dataclass(frozen=True)
class Layout:
    """How one acquisition holds its share of the pulses."""

    pulses: int
    segmented: bool


def step_up(value: float) -> float:
    """The next of 1, 2, 5, 10 and so on."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade * SLACK >= value)


def span_s(request: SweepRequest, pulses: int) -> tuple[float, float]:
    """The start and length of a record of so many pulses, with room for both clocks' errors."""
    margin_s = 0.005 * (request.before_s + request.after_s) + 4 * request.interval_s
    train_s = 1.001 * (pulses - 1) * request.period_s
    return -request.before_s - margin_s, request.before_s + train_s + request.after_s + 2 * margin_s


class ScpiScope(ScpiDriver, Scope):
    timebase_ppm = 25.0
    _armed: tuple[SweepRequest, Layout] | None = None

    @property
    @abstractmethod
    def _inputs(self) -> int: ...

    @abstractmethod
    def _prepare(self, request: SweepRequest) -> Layout:
        """Set everything up for as many of the pulses as one acquisition can hold."""

    @abstractmethod
    def _single(self) -> bool:
        """Start an acquisition, and say whether the scope came to wait for its trigger."""

    @abstractmethod
    def _stopped(self) -> bool: ...

    @abstractmethod
    def _read(self, channel: int, layout: Layout) -> Record: ...

    def _triggers_seen(self, layout: Layout, stopped: bool) -> int:
        return layout.pulses * stopped

    def _segment_times_s(self, layout: Layout) -> NDArray[np.float64] | None:
        return None

    def arm(self, request: SweepRequest) -> None:
        self._armed = None
        _require_sense(request)
        if max(used(request)) > self._inputs:
            raise Unsupported(
                f"the {self.session.model} has {self._inputs} channels, and channel "
                f"{max(used(request))} is asked for. Mend the probes in the bench file."
            )
        layout = self._prepare(request)
        self._start()
        self._armed = request, layout

    def collect(self) -> Sweeps:
        if self._armed is None:
            raise RigError(f"{self.session.name} is not armed. Call arm first.")
        (request, layout), self._armed = self._armed, None
        batches: list[Sweeps] = []
        while (taken := sum(len(batch.volts) for batch in batches)) < request.count:
            if batches:
                self._start()
            self._finish(request, layout, taken)
            batches.append(self._fetch(request, layout, request.count - taken))
        return batches[0] if len(batches) == 1 else self._joined(batches)

    def _set_inputs(self, request: SweepRequest, offset_v: float) -> None:
        """The probes' ratios stay as they are: only the user or the scope can know them."""
        for channel in range(1, self._inputs + 1):
            self.session.command(f":CHAN{channel}:DISP {int(channel in used(request))}")
        settings = "COUP DC", "INV 0", f"SCAL {step_up(request.high_v / 4):g}", f"OFFS {offset_v:g}"
        self.session.command(*(f":CHAN{n}:{each}" for n in used(request) for each in settings))

    def _set_trigger(self, request: SweepRequest) -> None:
        source, level_v = f"CHAN{request.trigger_channel}", request.high_v / 2
        self.session.command(
            ":TRIG:MODE EDGE",
            f":TRIG:EDGE:SOUR {source}",
            ":TRIG:EDGE:SLOP POS",
            f":TRIG:EDGE:LEV {level_v:g}",
            ":TRIG:SWE NORM",  # AUTO would invent a trigger
            ":TRIG:HOLD 1E-7",
        )
        self.session.confirm("trigger source", source, self.session.query(":TRIG:EDGE:SOUR?"))
        self.session.confirm("trigger sweep", "NORM", self.session.query(":TRIG:SWE?"))

    def _most_pulses(self, request: SweepRequest, most: int, set_up: Callable[[int], None]) -> int:
        """Set up for fewer and fewer until the sampling is fine enough. 0 if it never is."""
        while most:
            pulses = math.ceil(request.count / math.ceil(request.count / most))  # even shares
            set_up(pulses)
            fineness = self.session.number(":ACQ:SRAT?") * request.interval_s * SLACK
            if fineness >= 1:
                return pulses
            most = min(pulses - 1, max(math.ceil(pulses * fineness), pulses // 2))
        return 0

    def _too_coarse(self, request: SweepRequest) -> Unsupported:
        return Unsupported(
            f"the {self.session.model} cannot sample {len(used(request))} channels every "
            f"{1e6 * request.interval_s:g} µs for {1e3 * (request.before_s + request.after_s):g} "
            "ms. This needs a shorter window, or a scope with more memory."
        )

    def _start(self) -> None:
        if not self._single():
            raise RigError(
                f"{self.session.name} did not arm in {self.session.timeout_s:g} s. "
                "Check that nobody else is driving it, or raise its timeout_s."
            )

    def _finish(self, request: SweepRequest, layout: Layout, taken: int) -> None:
        # A time base with steps of 1, 2 and 5 makes a record up to 2.5 times too long.
        stopped = self.session.wait(self._stopped, 2.5 * layout.pulses * request.period_s)
        if not stopped:
            self.session.command(":STOP")
        if (seen := self._triggers_seen(layout, stopped)) < layout.pulses:
            raise self._no_trigger(request, taken + seen)

    def _no_trigger(self, request: SweepRequest, seen: int) -> RigError:
        what = f"only {seen} of {request.count} triggers" if seen else "no trigger"
        return RigError(
            f"{self.session.name} saw {what} on channel {request.trigger_channel}. Check the probe "
            f"and its ratio setting, and that pulses above {request.high_v / 2:g} V keep coming."
        )

    def _fetch(self, request: SweepRequest, layout: Layout, most: int) -> Sweeps:
        read = {channel: self._read(channel, layout) for channel in used(request)}
        first = read[request.trigger_channel]
        if len({(r.codes.shape, r.start_s, r.interval_s) for r in read.values()}) > 1:
            raise self.session.nonsense(":WAV:DATA?", "channels on different time axes")
        if first.interval_s > request.interval_s * SLACK:
            raise self._too_coarse(request)
        if layout.segmented:
            times_s = self._segment_times_s(layout)
        else:
            points = records.window(request, first.interval_s)
            edges = records.rising_edges(first, request.high_v)
            edges = records.whole_windows(edges, points, first.codes.shape[1])
            if not len(edges):
                raise self._no_trigger(request, 0)
            read = {channel: records.cut(each, edges, points) for channel, each in read.items()}
            first, times_s = read[request.trigger_channel], (edges - edges[0]) * first.interval_s
        self._confirm_window(request, first)
        volts = np.stack([self._volts(n, read[n], most) for n in request.channels], axis=-1)
        times_s = None if times_s is None else times_s[:most]
        return Sweeps(volts, first.start_s, first.interval_s, times_s, self.timebase_ppm)

    def _confirm_window(self, request: SweepRequest, record: Record) -> None:
        start_s, interval_s = record.start_s, record.interval_s
        stop_s = start_s + record.codes.shape[1] * interval_s
        if start_s > interval_s - request.before_s or stop_s < request.after_s - interval_s:
            raise self.session.nonsense(":WAV:PRE?", f"a window from {start_s:g} to {stop_s:g} s")

    def _volts(self, channel: int, record: Record, most: int) -> NDArray[np.float32]:
        codes = record.codes[:most]
        if np.count_nonzero((codes <= 1) | (codes == 255)) > _MAX_CLIPPED * codes.size:
            raise RigError(
                f"channel {channel} of {self.session.name} is off the screen. "
                "Check the probe and its ratio setting, and logic_v in the bench file."
            )
        return record.volts[codes]

    def _joined(self, batches: list[Sweeps]) -> Sweeps:
        if len({(b.volts.shape[1], b.start_s, b.interval_s) for b in batches}) > 1:
            raise self.session.nonsense(":WAV:PRE?", "a time axis that changed on the way")
        volts, first = np.concatenate([batch.volts for batch in batches]), batches[0]
        return Sweeps(volts, first.start_s, first.interval_s, None, self.timebase_ppm)


def used(request: SweepRequest) -> list[int]:
    return sorted({*request.channels, request.trigger_channel})


def _require_sense(request: SweepRequest) -> None:
    sizes = (request.high_v, request.after_s, request.interval_s, request.count, request.period_s)
    if not all(0 < size < math.inf for size in sizes) or not 0 <= request.before_s < math.inf:
        raise InputError("a sweep's level, times and count must be above zero")
    if not request.channels or min(used(request)) < 1:
        raise InputError("a sweep needs channels, which count from 1")
    if (window_s := request.before_s + request.after_s) > request.period_s * SLACK:
        raise InputError(f"a window of {window_s:g} s is longer than the period of the pulses")
    if window_s / request.interval_s * request.count * len(request.channels) > MAX_POINTS:
        raise InputError(f"the sweeps would hold over {MAX_POINTS:,} points. Ask for fewer.")
