"""The plots of a study, as data URLs. Scalp maps are drawn by MNE."""

import base64
import io
from typing import Any

import numpy as np

from wbsn.hil.reports import canvas, formatting, plots
from wbsn.hil.reports.canvas import Canvas, Pen
from wbsn.hil.results.record import Figure
from wbsn.hil.validation.output import Plot, ScalpMap, TimeFrequencyMap
from wbsn.hil.validation.signals import Floats, mne


def image(plot: Plot) -> str:
    if isinstance(plot, Figure):
        return plots.figure(plot)
    from matplotlib.figure import Figure as Sheet

    sheet = Sheet(figsize=(5.2, 2.7))
    axes = sheet.add_axes(
        (0.12, 0.17, 0.7, 0.79) if isinstance(plot, TimeFrequencyMap) else (0.15, 0.04, 0.65, 0.94)
    )
    drawn = _scalp(plot, axes) if isinstance(plot, ScalpMap) else _map(plot, axes)
    sheet.colorbar(
        drawn, sheet.add_axes((0.84, 0.17, 0.025, 0.76)), label=formatting.symbol(plot.unit)
    )
    content = io.BytesIO()
    sheet.savefig(content, format="png", dpi=100)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def bland_altman(figure: Figure, margin: float | None) -> str:
    plot = Canvas(figure.x_label, figure.y_label)
    pairs, *lines = figure.series
    if margin is not None:
        plot.across([-margin, margin], Pen(canvas.GREEN, width=0, fill=0.12), "margin")
    for line in lines:
        pen = Pen(canvas.BLUE) if line.label == "bias" else Pen(canvas.GREY, dashes="6 3")
        name = line.label if line.label == "bias" else "95 % of pairs"
        plot.across([line.y[0] or 0.0], pen, name)
    plot.draw(pairs.x, np.array(pairs.y, float), Pen(canvas.BLUE, canvas.DOT))
    return plot.image()


def _colours(values: Floats) -> tuple[str, tuple[float, float]]:
    reach = float(np.abs(values).max()) or 1.0
    return ("Reds", (0.0, reach)) if values.min() >= 0 else ("RdBu_r", (-reach, reach))


def _scalp(plot: ScalpMap, axes: Any) -> Any:
    info = mne().create_info(list(plot.labels), 1.0, "eeg")
    info.set_montage(plot.montage, match_case=False, verbose="error")
    colours, limits = _colours(plot.values)
    top = int(np.abs(plot.values).argmax())
    names = [label if row == top else "" for row, label in enumerate(plot.labels)]
    with mne().use_log_level("error"):
        drawn = mne().viz.plot_topomap(
            plot.values,
            info,
            axes=axes,
            cmap=colours,
            vlim=limits,
            names=names,
            contours=0,
            image_interp="linear",  # a cubic makes peaks where there is no electrode
            show=False,
        )[0]
    for text in axes.texts:
        text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 1})
    return drawn


def _map(plot: TimeFrequencyMap, axes: Any) -> Any:
    colours, (low, high) = _colours(plot.values)
    axes.set(xlabel="time (s)", ylabel="frequency (Hz)")
    return axes.pcolormesh(
        plot.times_s, plot.frequencies_hz, plot.values, cmap=colours, vmin=low, vmax=high
    )
