"""Movement detection from EMG, accelerometers and goniometers."""

from dataclasses import replace

import numpy as np

from wbsn.errors import InputError
from wbsn.hil.validation.signals import Floats, Mask, Signals, Span, runs

EMG_BAND_HZ = (20.0, 400.0)
_REVERSAL_CORRELATION = -0.6  # between differential signals on opposite sides of the zone


def norm(axes: Signals) -> Floats:
    """Return the norm of an acceleration vector.

    A single channel, such as a joint angle, is returned unchanged.
    """
    return np.asarray(np.linalg.norm(axes.values, axis=0) if axes.labels[1:] else axes.values[0])


def innervation_zone(grid: Signals, rows: int = 8) -> str:
    """Return the label of the electrode over the innervation zone.

    Action potentials travel both ways from there, so the differential signals reverse polarity. The
    channels must run along the fibres, in columns of `rows` electrodes.
    """
    if rows < 3 or len(grid.labels) % rows:
        raise InputError(f"{len(grid.labels)} EMG channels make no grid of {rows} rows, 3 or more")
    columns = grid.values[:, grid.present].reshape(len(grid.labels) // rows, rows, -1)
    lowest, found = _REVERSAL_CORRELATION, None
    for number, column in enumerate(columns):
        with np.errstate(invalid="ignore", divide="ignore"):
            correlations = np.corrcoef(np.diff(column, axis=0))
        # A zone midway between two electrodes cancels in the differential across it.
        for apart in (1, 2):
            for first, correlation in enumerate(np.diagonal(correlations, apart)):
                if correlation < lowest:
                    lowest, found = correlation, grid.labels[number * rows + first + 1]
    if found is None:
        raise InputError("the EMG grid shows no innervation zone; name the one channel to use")
    return found


def envelope(emg: Signals, *, band_hz: Span = EMG_BAND_HZ, smooth_hz: float = 5.0) -> Floats:
    """Return the EMG envelope: band-passed, rectified, averaged over channels and smoothed."""
    filtered = emg.filtered(*band_hz)
    rectified = replace(filtered, values=np.abs(filtered.values)).mean()
    return np.asarray(rectified.filtered(None, smooth_hz).values[0])


def above(level: Floats, share: float) -> Mask:
    """Return where a signal exceeds a fraction of its range, ignoring outliers in the range."""
    known = level[np.isfinite(level)]
    low, high = np.percentile(known, [2, 98]) if len(known) else (0.0, 0.0)
    return np.asarray(level > low + share * (high - low))


def movements_s(level: Floats, rate_hz: float, *, inside: float = 0.3) -> Floats:
    """Return rows of movement onset and offset, detected with two thresholds.

    The thresholds lie the fraction `inside` within each end of the signal's range. A movement lasts
    while the signal is above the lower one, and must reach the upper one. A movement that touches a
    gap includes it, so that `erd_ers` drops it when given `level` as its witness.
    """
    reached = above(level, 1 - inside)
    spans = runs(above(level, inside) | ~np.isfinite(level))
    whole = [(start, stop) for start, stop in spans if reached[start:stop].any()]
    return np.reshape(whole, (-1, 2)) / rate_hz
