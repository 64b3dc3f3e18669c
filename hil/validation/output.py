"""What a measure gives: the rig's ordinary measurements and figures, and two more kinds of plot."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from wbsn.hil.results.record import Condition, Figure, Measurement, Series
from wbsn.hil.validation.signals import Floats, Signals, mne


class Waveform(Figure):
    """A response that two devices should agree on, point by point: the first series."""

    label: str | None = None


@dataclass(frozen=True, eq=False)
class ScalpMap:
    title: str
    unit: str
    labels: tuple[str, ...]
    montage: str
    values: Floats


@dataclass(frozen=True, eq=False)
class TimeFrequencyMap:
    title: str
    unit: str
    times_s: Floats
    frequencies_hz: Floats
    values: Floats  # frequencies by times


Plot = Figure | ScalpMap | TimeFrequencyMap
Result = Measurement | Plot


def row(
    name: str,
    value: float,
    unit: str,
    uncertainty: float = math.nan,
    *,
    channel: str | None = None,
    flags: Iterable[str] = (),
    reason: str | None = None,
    **conditions: Condition,
) -> Measurement:
    return Measurement(
        name=name,
        channel=channel,
        value=float(value),
        unit=unit,
        uncertainty=float(uncertainty) if math.isfinite(value) else None,
        flags=tuple(flags),
        reason=reason,
        conditions=conditions,
    )


def curves(
    title: str,
    axes: tuple[str, str],
    x: ArrayLike,
    named: Mapping[str, ArrayLike],
    *,
    kind: Literal["lines", "points"] = "lines",
    log_y: bool = False,
    measurement: str | None = None,
) -> Figure:
    """A single number among `named` is drawn as a level line."""
    across = np.asarray(x, float)
    return Figure(
        title=title,
        kind=kind,
        x_label=axes[0],
        y_label=axes[1],
        series=[_series(label, across, np.asarray(y, float)) for label, y in named.items()],
        log_y=log_y,
        measurement=measurement,
    )


def scalp_map(title: str, unit: str, signals: Signals, values: Floats) -> list[ScalpMap]:
    """One map, or none if the channels have no places."""
    if signals.montage is None or not np.isfinite(values).all() or not _spread(signals):
        return []
    return [ScalpMap(title, unit, signals.labels, signals.montage, values)]


def _spread(signals: Signals) -> bool:
    """Whether, seen from above, the electrodes cover an area and not just a line."""
    cap = mne().channels.make_standard_montage(signals.montage).get_positions()["ch_pos"]
    places_m = {name.casefold(): place[:2] for name, place in cap.items()}
    used_m = np.array([places_m[label.casefold()] for label in signals.labels])
    return len(used_m) >= 4 and bool(np.linalg.matrix_rank(used_m - used_m.mean(axis=0), 0.02) == 2)


def _series(label: str, x: Floats, y: Floats) -> Series:
    if y.ndim == 0:
        x, y = x[[0, -1]], np.full(2, y)
    return Series(
        label=label, x=x.tolist(), y=[v if math.isfinite(v) else None for v in y.tolist()]
    )
