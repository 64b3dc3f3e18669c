"""A scope's records as it sends them, and the windows that are cut from a long one."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.instruments.interfaces import SweepRequest
from wbsn.hil.instruments.session import Session

Codes = NDArray[np.uint8]


@dataclass(frozen=True)
class Preamble:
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
    def read(cls, session: Session) -> "Preamble":
        query = ":WAV:PRE?"
        reply = session.query(query)
        if reply.count(",") != 9:  # some scopes now and then answer with just "+0"
            reply = session.query(query)
        numbers = [session.parse(field, query) for field in reply.split(",")]
        if len(numbers) != 10 or not np.isfinite(numbers).all() or min(numbers[4], numbers[7]) <= 0:
            raise session.nonsense(query, reply)
        preamble = cls(*numbers)
        session.confirm("data format", 0, preamble.format)
        return preamble

    @property
    def start_s(self) -> float:
        return self.x_origin_s - self.x_reference * self.interval_s


@dataclass(frozen=True, eq=False)
class Record:
    """One channel of one acquisition."""

    codes: Codes  # segment by point
    volts: NDArray[np.float32]  # what each of the 256 codes stands for
    start_s: float
    interval_s: float


def rising_edges(record: Record, high_v: float) -> NDArray[np.intp]:
    """Where each pulse is first high. It must have been low since the last, so noise is no edge."""
    codes = record.codes[0]
    low = codes <= int(np.nanargmin(np.abs(record.volts - 0.4 * high_v)))
    high = codes >= int(np.nanargmin(np.abs(record.volts - 0.5 * high_v)))
    rises = np.flatnonzero(high[1:] > high[:-1]) + 1
    lows_left = np.searchsorted(np.flatnonzero(low[1:] < low[:-1]), rises)
    return rises[np.diff(lows_left, prepend=0) > 0]


def window(request: SweepRequest, interval_s: float) -> range:
    """The points to keep, counted from an edge."""
    return range(
        -math.ceil(request.before_s / interval_s) - 1, math.ceil(request.after_s / interval_s) + 1
    )


def whole_windows(edges: NDArray[np.intp], points: range, length: int) -> NDArray[np.intp]:
    """The edges with room for a window. Like a scope, take no new trigger during a sweep."""
    kept: list[int] = []
    for edge in edges[(edges + points.start >= 0) & (edges + points.stop <= length)].tolist():
        if not kept or edge >= kept[-1] + points.stop:
            kept.append(edge)
    return np.array(kept, np.intp)


def cut(record: Record, edges: NDArray[np.intp], points: range) -> Record:
    views = np.lib.stride_tricks.sliding_window_view(record.codes[0], len(points))
    # The edge lies somewhere in the interval before the first high point.
    start_s = (points.start + 0.5) * record.interval_s
    return Record(views[edges + points.start], record.volts, start_s, record.interval_s)
