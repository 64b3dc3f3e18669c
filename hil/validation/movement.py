"""Movement detection from EMG, accelerometers and goniometers."""

from dataclasses import replace

import numpy as np

from wbsn.errors import InputError
from wbsn.hil.validation.signals import Floats, Mask, Signals, Span, true_spans

EMG_BAND_HZ = (20.0, 400.0)
_REVERSAL_CORRELATION = -0.6  # between differential signals on opposite sides of the zone
_ANGLE_HZ = 5.0
_HELD_WITHIN = 0.015  # of the joint's range
_MIN_REST_S = 2.0
_MIN_RAMP_S = 1.0


def norm(axes: Signals) -> Floats:
    """Return the norm of an acceleration vector.

    A single channel, such as a joint angle, is returned unchanged.
    """
    return np.asarray(np.linalg.norm(axes.values, axis=0) if axes.labels[1:] else axes.values[0])


def innervation_zone(grid: Signals, rows: int = 8) -> tuple[str, float]:
    """Return the electrode over the innervation zone, and the correlation across it.

    Action potentials travel both ways from there, so the differential signals reverse polarity. The
    channels must run along the fibres, in columns of `rows` electrodes. One corner may be missing.
    """
    values, found = grid.values[:, grid.present], []
    for column in _grid_columns(len(grid.labels), rows):
        with np.errstate(invalid="ignore", divide="ignore"):
            between = np.asarray(np.corrcoef(np.diff(values[column], axis=0)))
        for at in range(1, len(column) - 1):
            # A noisy electrode reverses only its own two differentials, and a zone midway between
            # two electrodes cancels in the one across it. So the next differentials count half.
            pairs = ((at - 1, at), (at - 2, at), (at - 1, at + 1))
            across = [between[a, b] for a, b in pairs if a >= 0 and b < len(between)]
            if np.min(across) < _REVERSAL_CORRELATION:
                found.append((float(across[0] / 2 + sum(across[1:]) / 4), column[at]))
    if not found:
        raise InputError("the EMG grid shows no innervation zone; set emg to a single channel")
    correlation, row = min(found)
    return grid.labels[row], correlation


def _grid_columns(channels: int, rows: int) -> list[range]:
    """Return the channels of each column.

    If a corner is missing, it may be in the first column or the last. The channels whose column
    depends on that are left out, so that no differential is taken from one column to the next.
    """
    missing = -channels % rows
    if missing > 1 or rows - missing < 3:
        raise InputError(
            f"{channels} EMG channels do not form a grid of {rows} rows; a grid needs at least 3 "
            "rows, and may lack only one corner; set grid_rows"
        )
    return [range(first, first + rows - missing) for first in range(0, channels, rows)]


def envelope(emg: Signals, *, band_hz: Span = EMG_BAND_HZ, smooth_hz: float = 5.0) -> Floats:
    """Return the EMG envelope: band-passed, rectified, averaged over channels and smoothed."""
    filtered = emg.filtered(*band_hz)
    rectified = replace(filtered, values=np.abs(filtered.values)).mean()
    return np.asarray(rectified.filtered(None, smooth_hz).values[0])


def above(level: Floats, share: float) -> Mask:
    """Return where a signal exceeds a fraction of its range, ignoring outliers in the range."""
    low, high = _range(level)
    return np.asarray(level > low + share * (high - low))


def _range(level: Floats) -> Span:
    known = level[np.isfinite(level)]
    low, high = np.percentile(known, [2, 98]) if len(known) else (0.0, 0.0)
    return float(low), float(high)


def movements_s(level: Floats, rate_hz: float, *, inside: float = 0.3) -> Floats:
    """Return rows of movement onset and offset, detected with two thresholds.

    The thresholds lie the fraction `inside` within each end of the signal's range. A movement lasts
    while the signal is above the lower one, and must reach the upper one. A movement that touches a
    gap includes it, so that `erd_ers` drops it when given `level` as its witness.
    """
    reached = above(level, 1 - inside)
    spans = true_spans(above(level, inside) | ~np.isfinite(level))
    whole = [(start, stop) for start, stop in spans if reached[start:stop].any()]
    return np.reshape(whole, (-1, 2)) / rate_hz


def ramps_s(angle: Floats, rate_hz: float, *, inside: float = 0.3) -> Floats:
    """Return rows of onset and offset of each passage of a joint from one end to the other.

    A passage crosses both thresholds. It is then followed outwards to where the angle leaves the
    position in which it was held and reaches the next, so that its baseline is at rest.
    """
    angle = Signals(("angle",), angle[None], rate_hz).filtered(None, _ANGLE_HZ).values[0]
    high, low = above(angle, 1 - inside), ~above(angle, inside) & np.isfinite(angle)
    at_an_end = np.flatnonzero(high | low)
    changes = np.flatnonzero(np.diff(high[at_an_end]))
    if not len(changes):
        return np.empty((0, 2))
    bottom, top = _range(angle)
    holds = []
    for stay in np.split(at_an_end, changes + 1):
        outwards = angle[stay] if high[stay[0]] else -angle[stay]
        held = stay[outwards >= np.percentile(outwards, 75) - _HELD_WITHIN * (top - bottom)]
        holds.append((held[0], held[-1]))
    return np.ravel(holds)[1:-1].reshape(-1, 2) / rate_hz


def is_held(ramps: Floats) -> bool:
    """Return whether the joint usually rests at both ends for long enough to give a baseline."""
    rests_s = ramps[1:, 0] - ramps[:-1, 1]
    return len(rests_s) > 1 and all(np.median(rests_s[end::2]) >= _MIN_REST_S for end in (0, 1))


def is_slow(ramps: Floats) -> bool:
    """Return whether the passages usually last long enough to measure a rhythm's power in."""
    return bool(len(ramps) and np.median(np.diff(ramps)) >= _MIN_RAMP_S)
