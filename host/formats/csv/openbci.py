"""The reader for text files from the OpenBCI GUI. A wrapping counter reveals lost samples."""

import re
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from wbsn.host.formats.csv.columns import stated_rate_hz
from wbsn.host.formats.csv.parse import TableHead, read_body
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.samples import drop_empty_rows, gaps_before
from wbsn.host.recording import Channel, Kind, Recording

_CATCH_UP_S = 5.0  # Samples that were only delayed arrive within this time.


def recognises(head: TableHead) -> bool:
    return any("%openbci raw" in line.casefold() for line in head.lines[:5])


def read(source: InputFile, head: TableHead) -> Recording:
    labels = _labels(source, head)
    channels = {n: _channel(label) for n, label in enumerate(labels) if n and _is_kept(label)}
    stamps = [n for n, label in enumerate(labels) if label.casefold() == "timestamp"][:1]
    if not channels:
        raise source.error("has no column of samples")
    body = read_body(source, head, 0, [*channels, *stamps])
    if np.isnan(body.axis).any():
        raise source.error(f"has no sample index in data row {np.isnan(body.axis).argmax() + 1}")
    rate_hz = stated_rate_hz(head) or source.given_rate_hz()
    arrivals_s = body.values[:, -1] if stamps else np.zeros(len(body.axis))
    arrivals_s = arrivals_s / 1000 if arrivals_s[0] > 1e11 else arrivals_s
    lost = _lost_samples(body.axis, arrivals_s, rate_hz)
    rows = np.flatnonzero(lost)
    dated = 1e9 < arrivals_s[0] < 1e10
    recording = Recording(
        name=source.path.name,
        channels=tuple(channels.values()),
        counts=body.values[:, : len(channels)],
        rate_hz=rate_hz,
        gaps=gaps_before(rows + 1, lost[rows], "jump in the sample index"),
        started_at=datetime.fromtimestamp(arrivals_s[0], UTC) if dated else None,
        details={"format": "OpenBCI text"},
    )
    return drop_empty_rows(recording)


def _labels(source: InputFile, head: TableHead) -> list[str]:
    if head.above[-1][0].casefold().startswith("sample"):
        return head.above[-1]
    # Before version 5 there was no heading row.
    stated = re.search(r"Number of channels = (\d{1,3})", "\n".join(head.lines), re.IGNORECASE)
    if not stated or int(stated[1]) >= head.width:
        raise source.error("is damaged: it has neither a heading nor a number of channels")
    return ["Sample Index", *(f"EXG Channel {n}" for n in range(int(stated[1])))]


def _is_kept(label: str) -> bool:
    return bool(label) and not label.casefold().startswith(("timestamp", "not used", "other"))


def _channel(label: str) -> Channel:
    word = label.casefold().partition(" ")[0]
    if word == "exg":
        return Channel(label, "uV")
    kind = Kind.DIGITAL if word == "digital" else Kind.STATUS
    return Channel(label, "g" if word == "accel" else "", kind=kind)


def _lost_samples(
    counter: NDArray[np.float64], arrivals_s: NDArray[np.float64], rate_hz: float
) -> NDArray[np.int64]:
    """Return the number of samples lost before each row except the first."""
    steps = np.diff(counter).astype(np.int64)
    # With a Daisy the counter moves by two, and a Ganglion's wraps near 200.
    stride = max(int(np.median(steps)), 1) if len(steps) else 1
    wrapped = steps < 0
    low = int(counter[1:][wrapped].min()) if wrapped.any() else 0
    modulus = 256 if counter.max() > 200 else int(counter.max()) - min(low, 1) + stride
    modulus = max(modulus, int(counter.max()) - min(low, 1) + 1)
    lost = np.maximum(np.where(wrapped, steps + modulus, steps) // stride - 1, 0)
    # A loss of whole counter periods shows only as a lasting delay in the arrival times.
    wrap_samples, near = max(modulus // stride, 1), max(round(_CATCH_UP_S * rate_hz), 1)
    lag = arrivals_s * rate_hz - np.append(0, np.cumsum(lost + 1))
    for row in np.flatnonzero(np.diff(lag) > wrap_samples / 2) + 1:
        delay = np.nanmin(lag[row : row + near]) - np.nanmin(lag[max(row - near, 0) : row])
        if (wraps := round(delay / wrap_samples)) > 0:
            lost[row - 1] += wraps * wrap_samples
            lag[row:] -= wraps * wrap_samples
    return np.asarray(lost, np.int64)
