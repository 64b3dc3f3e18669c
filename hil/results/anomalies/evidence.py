"""The figures that show the stretch of signal or the spectrum in which an anomaly appears."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.signal_model import (
    ModelFit,
    periodogram,
    rms,
)
from wbsn.hil.results.anomalies.observation import DIGITAL_KINDS, Attributed, Observation
from wbsn.hil.results.record import Anomaly, Figure, Series

_MOST_FIGURES = 6
_POINTS = 300  # in each of a figure's two series


def with_few_figures(
    anomalies: Sequence[Anomaly], figures: Sequence[Figure]
) -> tuple[list[Anomaly], list[Figure]]:
    """Keep a handful of figures, the board's first. Anomalies that are alike share one."""
    titles: dict[Hashable, str | None] = {}
    for each in sorted(anomalies, key=lambda each: each.origin != "board"):
        if len(titles) < _MOST_FIGURES:
            titles.setdefault((each.kind, each.channels), each.figure)
    named = [
        each.model_copy(update={"figure": titles.get((each.kind, each.channels))})
        for each in anomalies
    ]
    return named, [each for each in figures if each.title in titles.values()]


def evidence_figure(
    title: str,
    seen: Observation,
    values: Floats,
    fit: ModelFit | None,
    group: list[Attributed],
    everything: list[Attributed],
) -> Figure:
    """Return the stretch of signal or the spectrum that shows it, beside another channel's."""
    found, rate_hz = group[0].detection, seen.model.rate_hz
    named = {each.detection.channel for each in everything}
    others = [each for each in range(len(values)) if each not in named]
    if fit:  # prefer a channel that carries the same stimulus
        driven = rms(fit.signal) > 0.1 * rms(fit.signal).max()
        others.sort(key=lambda each: driven[each] != driven[found.channel])
    columns = [found.channel, *(others or [each.detection.channel for each in group[1:]])[:1]]
    labels = [f"channel {seen.channels[column].label}" for column in columns]
    rows, y_label, first_s = values[columns], "Input (µV)", seen.start_s
    if group[0].in_lead_in and seen.lead_in is not None:
        rows, first_s = seen.lead_in.T[columns], first_s - len(seen.lead_in) / rate_hz
    elif fit and found.kind not in (*DIGITAL_KINDS[:-1], "rail", "settling", "drift"):
        rows, y_label = np.where(fit.valid, fit.residual[columns], np.nan), "Residual (µV)"
    if fit and found.kind in ("line", "hum", "noise", "low_noise"):
        rows = np.nan_to_num(values[columns] - fit.signal[columns] if found.kind == "hum" else rows)
        density = np.sqrt(2 / rate_hz * periodogram(rows - rows.mean(axis=1)[:, None]))[:, 1:]
        hz = np.arange(1, density.shape[1] + 1) * rate_hz / rows.shape[1]
        series = [_series(label, hz, row) for label, row in zip(labels, density, strict=True)]
        axes = {"x_label": "Frequency (Hz)", "y_label": "Residual (µV/√Hz)", "log_y": True}
        return Figure.model_validate(
            {"title": title, "kind": "lines", "series": series, "measurement": "anomalies", **axes}
        )
    shown = slice(0, rows.shape[1] if found.kind == "drift" else _POINTS)
    if found.stop:
        margin = max(found.stop - found.start, 40)
        shown = slice(max(found.start - margin, 0), found.stop + margin)
    times_s = (first_s + np.arange(rows.shape[1]) / rate_hz)[shown]
    series = [_series(label, times_s, row[shown]) for label, row in zip(labels, rows, strict=True)]
    return Figure(
        title=title,
        kind="lines",
        x_label="Time (s)",
        y_label=y_label,
        series=series,
        measurement="anomalies",
    )


def _series(label: str, x: Floats, y: Floats) -> Series:
    """Return a series of few points, which keeps the extremes of each stretch."""
    places = np.arange(len(x))
    if len(x) > _POINTS:
        filled, parts = np.nan_to_num(y), np.array_split(places, _POINTS // 2)
        places = np.unique([part[[filled[part].argmin(), filled[part].argmax()]] for part in parts])
    return Series(
        label=label,
        x=x[places].round(6).tolist(),
        y=[float(f"{each:.8g}") if math.isfinite(each) else None for each in y[places].tolist()],
    )
