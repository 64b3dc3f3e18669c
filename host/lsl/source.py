"""Captures recordings from any vendor's LSL stream."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, Self
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from wbsn._util.clock import monotonic, utc_now
from wbsn._util.extras import require
from wbsn._util.validators import require_seconds
from wbsn.errors import InputError, LinkError, RigError
from wbsn.host.driver.samples import capture_length
from wbsn.host.formats.units import is_status_label, known_unit, voltage_unit
from wbsn.host.recording import Channel, Gap, Kind, Recording, unique_labels

_SCHEME = "lsl://"
_BUFFERED_S = 30
_LISTEN_S = 1.0  # liblsl asks known peers only half a second after it has broadcast
_PULL_SAMPLES = 4096
_GAP_CAUSE = "time stamps jump"
# Time stamps with no more jitter than this are taken to come from a sample clock.
_MAX_CLEAN_JITTER_SAMPLES = 0.25
_WINDOW_S = 0.5
_DTYPE_BY_FORMAT = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8, 7: np.int64}


class _DetectedGaps(NamedTuple):
    gaps: list[Gap]
    resolution: int  # the shortest loss, in samples, that the stamps can show


def find_gaps(stamps_s: NDArray[np.float64], rate_hz: float) -> _DetectedGaps:
    """Find lost samples from the time stamps.

    A loss delays all later stamps. Jitter does not, because a late stamp is followed by earlier
    ones.
    """
    lag = (stamps_s - stamps_s[0]) * rate_hz - np.arange(len(stamps_s))
    steps = np.diff(lag)
    jitter = -float(steps.min(initial=0))
    clean = jitter <= _MAX_CLEAN_JITTER_SAMPLES
    threshold = 0.5 if clean else 2 * jitter + 0.5
    rows = (np.flatnonzero(steps > threshold) + 1).tolist()
    window = 1 if clean else max(round(_WINDOW_S * rate_hz), 1)
    gaps, lost, since = [], 0, 0
    for row in rows:
        # Jitter only delays stamps, so compare the smallest lag on each side of the jump.
        step = lag[row : row + window].min() - lag[max(row - window, since) : row].min()
        if step > threshold:
            gaps.append(Gap(row + lost, round(step), _GAP_CAUSE))
            lost, since = lost + round(step), row
    return _DetectedGaps(gaps, int(threshold) + 1)


def _resolve(lsl: Any, name: str, timeout_s: float) -> Any:
    """Return the stream with this name. Names are compared here, as a quote would break a query."""
    deadline, listen_s = monotonic() + timeout_s, min(_LISTEN_S, timeout_s)
    while True:
        streams = lsl.resolve_streams(listen_s)
        found = [info for info in streams if info.name() == name]
        if len(found) > 1:
            raise RigError(f"{len(found)} LSL streams are named {name!r}; stop all but one")
        if found:
            return found[0]
        if (listen_s := min(2 * listen_s, deadline - monotonic())) <= 0:
            others = ", ".join(sorted(repr(info.name()) for info in streams))
            hint = f"found only {others}" if others else "start the amplifier's LSL program"
            raise LinkError(f"no LSL stream named {name!r} appeared in {timeout_s:g} s; {hint}")


def _channels(info: Any, unit: str | None) -> tuple[Channel, ...]:
    entries = [info.desc().child("channels").child("channel")]
    while len(entries) < info.channel_count():  # an entry past the end reads as empty
        entries.append(entries[-1].next_sibling("channel"))
    labels = unique_labels(entry.child_value("label").strip() for entry in entries)
    return tuple(_channel(label, e, unit) for label, e in zip(labels, entries, strict=True))


def _channel(label: str, entry: Any, unit: str | None) -> Channel:
    kind, stated = entry.child_value("type").strip(), entry.child_value("unit").strip()
    if kind.casefold() == "digital":
        return Channel(label, kind=Kind.DIGITAL)
    if is_status_label(label) or is_status_label(kind):
        return Channel(label, kind=Kind.STATUS)
    return Channel(label, unit or known_unit(stated) or stated)


class LslSource:
    """An LSL stream of numeric samples at a fixed rate. A lost stream is never silently resumed."""

    def __init__(self, lsl: Any, found: Any, timeout_s: float, unit: str | None) -> None:
        self._lsl, self._timeout_s = lsl, timeout_s
        self.name: str = found.name()
        self.rate_hz: float = found.nominal_srate()
        if found.channel_format() not in _DTYPE_BY_FORMAT or not (
            self.rate_hz > 0 and found.channel_count()
        ):
            raise InputError(f"LSL stream {self.name!r} holds markers, not samples at a fixed rate")
        self._dtype = _DTYPE_BY_FORMAT[found.channel_format()]
        self._inlet = lsl.StreamInlet(found, max_buflen=_BUFFERED_S, recover=False)
        with self._use_inlet() as inlet:
            info = inlet.info(timeout_s)
            inlet.open_stream(timeout_s)
            inlet.time_correction(timeout_s)
        acquisition = info.desc().child("acquisition")
        self.serial: str = acquisition.child_value("serial_number") or info.source_id() or self.name
        self.simulated: bool = acquisition.child_value("simulated") == "true"
        self.channels = _channels(info, unit)

    @classmethod
    def open(cls, url: str, *, timeout_s: float = 10.0, unit: str | None = None) -> Self:
        """Open the stream lsl://NAME. `unit` overrides the unit of its analog channels."""
        require_seconds("timeout_s", timeout_s)
        if not url.startswith(_SCHEME) or url == _SCHEME:
            raise InputError(f"{url!r} is not an LSL stream; write it like lsl://NAME")
        known = None if unit is None else voltage_unit("the unit", unit)
        lsl = require("pylsl", "lsl", "an LSL source")
        return cls(lsl, _resolve(lsl, unquote(url[len(_SCHEME) :]), timeout_s), timeout_s, known)

    @property
    def labels(self) -> list[str]:
        return [channel.label for channel in self.channels]

    def capture(self, samples: int | None = None, *, seconds: float | None = None) -> Recording:
        """Record samples stamped after this call. Lost samples count towards the length."""
        length, started_at = capture_length(samples, seconds, self.rate_hz), utc_now()
        with self._use_inlet() as inlet:
            called_s = self._lsl.local_clock()
            inlet.flush()
            values, stamps_s = self._collect(
                length, called_s - inlet.time_correction(self._timeout_s)
            )
        found = find_gaps(stamps_s, self.rate_hz)
        gaps = tuple(
            Gap(gap.start, min(gap.length, length - gap.start), gap.cause)
            for gap in found.gaps
            if gap.start < length
        )
        lost = sum(gap.length for gap in gaps)
        details = {
            "serial": self.serial,
            "simulated": self.simulated,
            "first_stamp_s": float(stamps_s[0]),
            "lost_first_samples": lost,
            "shortest_visible_gap": found.resolution,
        }
        counts = values[: length - lost]
        return Recording(
            self.name,
            self.channels,
            counts,
            self.rate_hz,
            gaps,
            started_at=started_at,
            details=details,
        )

    def close(self) -> None:
        inlet, self._inlet = self._inlet, None
        if inlet is not None:
            inlet.close_stream()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextlib.contextmanager
    def _use_inlet(self) -> Iterator[Any]:
        """Yield the inlet. If pylsl fails, close the source and raise LinkError."""
        if self._inlet is None:
            raise LinkError(f"LSL stream {self.name!r} is closed; open it again")
        try:
            yield self._inlet
        except RuntimeError as error:  # the root of all of pylsl's errors
            self.close()
            raise LinkError(
                f"lost LSL stream {self.name!r} ({error}); check the program that publishes it"
            ) from error

    def _collect(self, length: int, after_s: float) -> tuple[NDArray[Any], NDArray[np.float64]]:
        buffer = np.empty((_PULL_SAMPLES, len(self.channels)), self._dtype)
        values, stamps = [], []
        received, stale, since_s = 0, 0, monotonic()
        while received < length:
            most = min(_PULL_SAMPLES, length - received)
            stamps_s = np.array(self._inlet.pull_chunk(0.05, most, buffer)[1], np.float64)
            if not np.isfinite(stamps_s).all():
                raise LinkError(f"LSL stream {self.name!r} has time stamps that are not numbers")
            # Drop only the leading stale samples. A later stamp may be earlier because of jitter.
            old = 0 if received else int(np.logical_and.accumulate(stamps_s < after_s).sum())
            if len(stamps_s) > old:
                values.append(buffer[old : len(stamps_s)].copy())
                stamps.append(stamps_s[old:])
                received, since_s = received + len(stamps_s) - old, monotonic()
            stale += old
            if monotonic() - since_s > self._timeout_s:
                raise self._stalled(stamps_are_behind=stale > 0 and not received)
        return np.concatenate(values), np.concatenate(stamps)

    def _stalled(self, stamps_are_behind: bool) -> LinkError:
        hint = (
            "its time stamps lag LSL's clock"
            if stamps_are_behind
            else "check the program that publishes it"
        )
        return LinkError(
            f"LSL stream {self.name!r} stalled: no new samples for {self._timeout_s:g} s; {hint}"
        )
