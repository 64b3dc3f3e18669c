"""The base of scope drivers, which collects many triggered windows.

The windows come from memory segments or are cut from long records. If the memory is too small for
all of them, the scope is armed again.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import InputError, RigError
from wbsn.hil.instruments.interfaces import Scope, SweepRequest, Sweeps, Unsupported
from wbsn.hil.instruments.session import ScpiDriver, Session

Codes = NDArray[np.uint8]
PREAMBLE_QUERY = ":WAV:PRE?"


@dataclass(frozen=True)
class Preamble:
    """The reply to :WAV:PRE?, which gives the scaling of the waveform data."""

    format: float
    type: float
    points: float
    count: float
    interval_s: float
    x_origin_s: float
    x_reference: float
    code_v: float
    y_origin: float  # volts on a Keysight, codes on a Rigol
    y_reference: float

    @classmethod
    def parse(cls, session: Session, reply: str, again: str = PREAMBLE_QUERY) -> "Preamble":
        query = PREAMBLE_QUERY
        if reply.count(",") != 9:  # some scopes now and then answer with just "+0"
            reply = session.query(again)
        numbers = [session.parse(field, query) for field in reply.split(",")]
        if len(numbers) != 10 or not np.isfinite(numbers).all() or min(numbers[4], numbers[7]) <= 0:
            raise session.bad_reply(query, reply)
        preamble = cls(*numbers)
        session.confirm("data format", 0, preamble.format)
        return preamble

    @property
    def start_s(self) -> float:
        return self.x_origin_s - self.x_reference * self.interval_s


@dataclass(frozen=True, eq=False)
class ScopeRecord:
    """One channel of one acquisition."""

    codes: Codes  # segment by point
    volts: NDArray[np.float32]  # the voltage of each of the 256 codes
    start_s: float
    interval_s: float


@dataclass(frozen=True, eq=False)
class Acquisition:
    """What one acquisition left in the scope's memory."""

    channels: dict[int, ScopeRecord]
    segment_times_s: NDArray[np.float64] | None = None


def rising_edges(record: ScopeRecord, high_v: float) -> NDArray[np.intp]:
    """Return the index at which each pulse is first high. Hysteresis rejects noise."""
    codes = record.codes[0]
    low = codes <= int(np.nanargmin(np.abs(record.volts - 0.4 * high_v)))
    high = codes >= int(np.nanargmin(np.abs(record.volts - 0.5 * high_v)))
    rises = np.flatnonzero(high[1:] > high[:-1]) + 1
    lows_left = np.searchsorted(np.flatnonzero(low[1:] < low[:-1]), rises)
    return rises[np.diff(lows_left, prepend=0) > 0]


def window_points(request: SweepRequest, interval_s: float) -> range:
    """Return the range of points to keep, relative to an edge."""
    return range(
        -math.ceil(request.before_s / interval_s) - 1, math.ceil(request.after_s / interval_s) + 1
    )


def whole_windows(edges: NDArray[np.intp], points: range, length: int) -> NDArray[np.intp]:
    """Return the edges with room for a window, ignoring any that fall in the previous window."""
    kept: list[int] = []
    for edge in edges[(edges + points.start >= 0) & (edges + points.stop <= length)].tolist():
        if not kept or edge >= kept[-1] + points.stop:
            kept.append(edge)
    return np.array(kept, np.intp)


def cut_windows(record: ScopeRecord, edges: NDArray[np.intp], points: range) -> ScopeRecord:
    """Return a record with one segment around each edge."""
    views = np.lib.stride_tricks.sliding_window_view(record.codes[0], len(points))
    # The edge lies somewhere in the interval before the first high point.
    start_s = (points.start + 0.5) * record.interval_s
    return ScopeRecord(views[edges + points.start], record.volts, start_s, record.interval_s)


ROUNDING_MARGIN = 1 + 1e-6  # for intervals that come back rounded
MAX_POINTS = 1 << 28  # of all sweeps and channels together
_MAX_CLIPPED = 0.01
_TRIGGER_MARGIN_S = 5.0  # the longest wait for a pulse that is overdue, however slow the link is


@dataclass(frozen=True)
class AcquisitionLayout:
    """How many pulses one acquisition holds, and whether each has its own segment."""

    pulses: int
    segmented: bool


def round_up_125(value: float) -> float:
    """Round up to the next value in the sequence 1, 2, 5, 10 and so on."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade * ROUNDING_MARGIN >= value)


def span_s(request: SweepRequest, pulses: int) -> tuple[float, float]:
    """Return the start and length of a record of this many pulses, with margin for clock errors."""
    margin_s = 0.005 * (request.before_s + request.after_s) + 4 * request.interval_s
    train_s = 1.001 * (pulses - 1) * request.period_s
    return -request.before_s - margin_s, request.before_s + train_s + request.after_s + 2 * margin_s


class ScpiScope(ScpiDriver, Scope):
    """The acquisition sequence that all scope drivers share."""

    timebase_ppm = 25.0

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        # The request that the scope is set up for. Arming for it again skips the set-up.
        self._prepared: tuple[SweepRequest, AcquisitionLayout] | None = None
        self._armed = False
        # The results of earlier searches, by request and by whether segments were used. They
        # shorten the set-up when requests alternate, and outlive the batch's settings.
        self._pulses_that_fit: dict[tuple[SweepRequest, bool], int] = {}

    @property
    @abstractmethod
    def _inputs(self) -> int: ...

    @abstractmethod
    def _prepare(self, request: SweepRequest) -> AcquisitionLayout:
        """Set everything up for as many of the pulses as one acquisition can hold."""

    @abstractmethod
    def _single(self) -> bool:
        """Start an acquisition, and return whether the scope began waiting for its trigger."""

    def _again(self) -> bool:
        """Like `_single`, for a further acquisition of pulses that are already coming."""
        return self._single()

    @abstractmethod
    def _stopped(self) -> bool: ...

    @abstractmethod
    def _read(self, request: SweepRequest, layout: AcquisitionLayout) -> Acquisition: ...

    def _triggers_seen(self, layout: AcquisitionLayout) -> int:
        """Return how many pulses an acquisition holds that had to be stopped."""
        return 0

    def arm(self, request: SweepRequest) -> None:
        self._armed = False
        validate_request(request)
        if max(used_channels(request)) > self._inputs:
            raise Unsupported(
                f"the {self.session.model} has {self._inputs} channels, and channel "
                f"{max(used_channels(request))} is asked for. Correct the probes in the bench file."
            )
        self.session.connect()  # a new connection forgets the settings
        known, self._prepared = self._prepared, None
        is_set_up = known is not None and known[0] == request and self._batch.has("trigger")
        layout = known[1] if known and is_set_up else self._prepare(request)
        self._start(self._single)
        self._armed, self._prepared = True, (request, layout)

    def collect(self) -> Sweeps:
        if not (self._armed and self._prepared):
            raise RigError(f"{self.session.name} is not armed. Call arm first.")
        (request, layout), self._armed = self._prepared, False
        batches: list[Sweeps] = []
        while (taken := sum(len(batch.volts) for batch in batches)) < request.count:
            if batches:
                self._start(self._again)
            self._finish(request, layout, taken)
            batches.append(self._fetch(request, layout, request.count - taken))
        return batches[0] if len(batches) == 1 else self._joined(batches)

    def _set_inputs(self, request: SweepRequest, offset_v: float) -> None:
        """Set up the channels. Probe ratios are left alone, as the driver cannot know them."""
        used, scale_v = used_channels(request), round_up_125(request.high_v / 4)
        for n in range(1, self._inputs + 1):
            self._batch.set(f"show {n}", f":CHAN{n}:DISP {int(n in used)}")
        settings = ("COUP DC", "INV 0", f"SCAL {scale_v:g}", f"OFFS {offset_v:g}")
        for n in used:
            self._batch.set(f"channel {n}", *(f":CHAN{n}:{each}" for each in settings))

    def _set_trigger(self, request: SweepRequest) -> None:
        source, level_v = f"CHAN{request.trigger_channel}", request.high_v / 2
        self._batch.set(
            "trigger",
            ":TRIG:MODE EDGE",
            f":TRIG:EDGE:SOUR {source}",
            ":TRIG:EDGE:SLOP POS",
            f":TRIG:EDGE:LEV {level_v:g}",
            ":TRIG:SWE NORM",  # AUTO would trigger without a pulse
            ":TRIG:HOLD 1E-7",
        )
        self._expect(":TRIG:EDGE:SOUR?", "trigger source", source)
        self._expect(":TRIG:SWE?", "trigger sweep", "NORM")

    def _rate_ratio(self, request: SweepRequest) -> float:
        """Return the sample rate as a share of the one needed. Only a running scope updates it."""
        (rate_hz,) = self._batch.ask(query := ":ACQ:SRAT?")
        return self.session.parse(rate_hz, query) * request.interval_s * ROUNDING_MARGIN

    def _most_pulses(
        self,
        request: SweepRequest,
        most: int,
        set_up: Callable[[int], None],
        *,
        segmented: bool = False,
    ) -> int:
        """Reduce the pulses per acquisition until the sample rate suffices, or else return 0."""
        key = request, segmented
        most = min(most, self._pulses_that_fit.get(key, most))
        while most:
            pulses = math.ceil(request.count / math.ceil(request.count / most))  # even shares
            set_up(pulses)
            if (ratio := self._rate_ratio(request)) >= 1:
                self._pulses_that_fit[key] = pulses
                return pulses
            most = min(pulses - 1, max(math.ceil(pulses * ratio), pulses // 2))
        return 0

    def _too_coarse(self, request: SweepRequest) -> Unsupported:
        return Unsupported(
            f"the {self.session.model} cannot sample {len(used_channels(request))} channels every "
            f"{1e6 * request.interval_s:g} µs for {1e3 * (request.before_s + request.after_s):g} "
            "ms. This needs a shorter window, or a scope with more memory."
        )

    def _start(self, arm: Callable[[], bool]) -> None:
        if not arm():
            raise RigError(
                f"{self.session.name} did not arm in {self.session.timeout_s:g} s. "
                "Check that no other program is controlling it, or raise its timeout_s."
            )

    def _finish(self, request: SweepRequest, layout: AcquisitionLayout, taken: int) -> None:
        # A time base with steps of 1, 2 and 5 makes a record up to 2.5 times too long.
        extra_s = 2.5 * layout.pulses * request.period_s
        extra_s -= max(self.session.timeout_s - _TRIGGER_MARGIN_S, 0)
        if not self.session.wait(self._stopped, extra_s):
            self.session.command(":STOP")
            if (seen := self._triggers_seen(layout)) < layout.pulses:
                raise self._no_trigger(request, taken + seen)

    def _no_trigger(self, request: SweepRequest, seen: int) -> RigError:
        what = f"only {seen} of {request.count} triggers" if seen else "no trigger"
        return RigError(
            f"{self.session.name} saw {what} on channel {request.trigger_channel}. Check the probe "
            f"and its ratio setting, and that pulses above {request.high_v / 2:g} V keep coming."
        )

    def _fetch(self, request: SweepRequest, layout: AcquisitionLayout, most: int) -> Sweeps:
        acquisition = self._read(request, layout)
        read, times_s = acquisition.channels, acquisition.segment_times_s
        first = read[request.trigger_channel]
        if len({(r.codes.shape, r.start_s, r.interval_s) for r in read.values()}) > 1:
            raise self.session.bad_reply(":WAV:DATA?", "channels on different time axes")
        if first.interval_s > request.interval_s * ROUNDING_MARGIN:
            raise self._too_coarse(request)
        if not layout.segmented:
            points = window_points(request, first.interval_s)
            edges = rising_edges(first, request.high_v)
            edges = whole_windows(edges, points, first.codes.shape[1])
            if not len(edges):
                raise self._no_trigger(request, 0)
            read = {channel: cut_windows(each, edges, points) for channel, each in read.items()}
            first, times_s = read[request.trigger_channel], (edges - edges[0]) * first.interval_s
        self._confirm_window(request, first)
        volts = np.stack([self._volts(n, read[n], most) for n in request.channels], axis=-1)
        times_s = None if times_s is None else times_s[:most]
        return Sweeps(volts, first.start_s, first.interval_s, times_s, self.timebase_ppm)

    def _confirm_window(self, request: SweepRequest, record: ScopeRecord) -> None:
        start_s, interval_s = record.start_s, record.interval_s
        stop_s = start_s + record.codes.shape[1] * interval_s
        if start_s > interval_s - request.before_s or stop_s < request.after_s - interval_s:
            raise self.session.bad_reply(":WAV:PRE?", f"a window from {start_s:g} to {stop_s:g} s")

    def _volts(self, channel: int, record: ScopeRecord, most: int) -> NDArray[np.float32]:
        codes = record.codes[:most]
        if np.count_nonzero((codes <= 1) | (codes == 255)) > _MAX_CLIPPED * codes.size:
            raise RigError(
                f"channel {channel} of {self.session.name} is off the screen. "
                "Check the probe and its ratio setting, and logic_v in the bench file."
            )
        return record.volts[codes]

    def _joined(self, batches: list[Sweeps]) -> Sweeps:
        if len({(b.volts.shape[1], b.start_s, b.interval_s) for b in batches}) > 1:
            raise self.session.bad_reply(":WAV:PRE?", "a time axis that changed between reads")
        volts, first = np.concatenate([batch.volts for batch in batches]), batches[0]
        return Sweeps(volts, first.start_s, first.interval_s, None, self.timebase_ppm)


def used_channels(request: SweepRequest) -> list[int]:
    return sorted({*request.channels, request.trigger_channel})


def validate_request(request: SweepRequest) -> None:
    sizes = (request.high_v, request.after_s, request.interval_s, request.count, request.period_s)
    if not all(0 < size < math.inf for size in sizes) or not 0 <= request.before_s < math.inf:
        raise InputError("a sweep's level, times and count must be above zero")
    if not request.channels or min(used_channels(request)) < 1:
        raise InputError("a sweep needs channels, which count from 1")
    if (window_s := request.before_s + request.after_s) > request.period_s * ROUNDING_MARGIN:
        raise InputError(f"a window of {window_s:g} s is longer than the period of the pulses")
    if window_s / request.interval_s * request.count * len(request.channels) > MAX_POINTS:
        raise InputError(f"the sweeps would hold over {MAX_POINTS:,} points. Ask for fewer.")
