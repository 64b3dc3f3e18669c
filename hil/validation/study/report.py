"""A study's results as an HTML page with plots, and as a summary on the terminal."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wbsn.hil.reports import canvas, formatting, page, plots
from wbsn.hil.reports.canvas import Canvas, Pen
from wbsn.hil.reports.page import render_template
from wbsn.hil.reports.terminal import STYLES, Screen
from wbsn.hil.results.record import Figure, Measurement, Record
from wbsn.hil.validation.output import Plot, ScalpMap, TimeFrequencyMap
from wbsn.hil.validation.signals import Floats, mne
from wbsn.hil.validation.study.comparison import EntryResults, QuantityComparison


def _image(plot: Plot) -> str:
    """Return a plot as a data URL. MNE draws the scalp maps."""
    if isinstance(plot, Figure):
        return plots.figure(plot)
    from matplotlib.figure import Figure as MatplotlibFigure

    figure = MatplotlibFigure(figsize=(5.2, 2.7))
    axes = figure.add_axes(
        (0.12, 0.17, 0.7, 0.79) if isinstance(plot, TimeFrequencyMap) else (0.15, 0.04, 0.65, 0.94)
    )
    drawn = (
        _draw_scalp_map(plot, axes)
        if isinstance(plot, ScalpMap)
        else _draw_time_frequency_map(plot, axes)
    )
    figure.colorbar(
        drawn, figure.add_axes((0.84, 0.17, 0.025, 0.76)), label=formatting.symbol(plot.unit)
    )
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def _bland_altman_image(figure: Figure, margin: float | None) -> str:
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


def _colour_scale(values: Floats) -> tuple[str, tuple[float, float]]:
    reach = float(np.abs(values).max()) or 1.0
    return ("Reds", (0.0, reach)) if values.min() >= 0 else ("RdBu_r", (-reach, reach))


def _draw_scalp_map(plot: ScalpMap, axes: Any) -> Any:
    info = mne().create_info(list(plot.labels), 1.0, "eeg")
    info.set_montage(plot.montage, match_case=False, verbose="error")
    colours, limits = _colour_scale(plot.values)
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
            image_interp="linear",  # Cubic interpolation invents peaks between electrodes.
            show=False,
        )[0]
    for text in axes.texts:
        text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 1})
    return drawn


def _draw_time_frequency_map(plot: TimeFrequencyMap, axes: Any) -> Any:
    colours, (low, high) = _colour_scale(plot.values)
    axes.set(xlabel="time (s)", ylabel="frequency (Hz)")
    return axes.pcolormesh(
        plot.times_s, plot.frequencies_hz, plot.values, cmap=colours, vmin=low, vmax=high
    )


HEADLINES = {"pass": "EQUIVALENT", "fail": "DIFFERENT", "error": "INCONCLUSIVE", None: "MEASURED"}
_PUBLISHED = {
    "mains_rms": "1.47 µV; wired 1.70 µV",
    "sir": "29.8 dB; wired 25.4 dB",
    "evoked_latency": "auditory 86, 174 ms; visual 116, 192 ms; median nerve 16, 38 ms",
    "evoked_amplitude": "auditory about 7 µV; visual 14 µV; median nerve 1, 3 µV",
    "ckc": "0.03–0.27",
    "cmc": "0.03 near 23 Hz",
    "beta_suppression": "about −0.4 µV near 300 ms",
    "beta_rebound": "0.5–0.9 µV near 1 s",
    "erd": "−20 to −40 %",
    "motion_rms": "5.5 µV at rest, 9.5 walking, 17 jogging",
    "kurtosis_variation": "5 % at rest, 14 walking, 47 jogging",
}
_ENTRY_KEYS = ("participant", "task", "role")


def render_page(
    record: Record, recordings: Sequence[EntryResults], compared: Sequence[QuantityComparison]
) -> str:
    drawn = ((each, each.figure) for each in compared)
    return render_template(
        "study.html",
        record=record,
        headline=HEADLINES[record.verdict],
        compared=compared,
        agreement_plots=[
            page.PlotImage(c.title, _bland_altman_image(f, c.margin)) for c, f in drawn if f
        ],
        correlations=[row for row in record.measurements if row.name == "evoked_correlation"],
        recordings=[
            (each, [page.PlotImage(plot.title, _image(plot)) for plot in each.plots])
            for each in recordings
        ],
        paired_tasks=_tasks(compared),
        published=_PUBLISHED,
        own_conditions=_own_conditions,
        remark=_remark,
        number=_number,
        interval=_interval,
    )


def print_summary(
    record: Record, recordings: Sequence[EntryResults], compared: Sequence[QuantityComparison]
) -> None:
    """Print the agreement of the pairs, and the values of each recording that has no pair."""
    screen = Screen()
    screen.line(
        screen.text(
            HEADLINES[record.verdict], f"bold reverse {STYLES.get(record.verdict or '', '')}"
        ),
        screen.text("SIMULATED" if record.simulated else "", "bold reverse"),
        screen.text(record.plan.name if record.plan else ""),
    )
    screen.notes("Open", [record.error] if record.error else [], "bold magenta")
    screen.notes("Warning", record.warnings, "bold yellow")
    if compared:
        lines = (map(screen.text, _agreement_line(each)) for each in compared)
        screen.table(["device - reference", "95 % interval", "margin", ""], map(list, lines))
    for each in (each for each in recordings if each.entry.task not in _tasks(compared)):
        lines = (map(screen.text, _value_line(row)) for row in each.rows if _is_worth_printing(row))
        screen.table([each.entry.title, "result", ""], map(list, lines))
        screen.notes("Note", each.notes)


def _tasks(compared: Sequence[QuantityComparison]) -> set[object]:
    return {each.conditions.get("task") for each in compared}


def _agreement_line(each: QuantityComparison) -> list[str]:
    name = " ".join([each.name, *(_condition_text(k, v) for k, v in each.conditions.items())])
    return [name, _interval(each), f"±{each.margin:g}" if each.margin else "", each.finding or ""]


def _condition_text(key: str, value: object) -> str:
    return f"{value:g} Hz" if key == "frequency_hz" else str(value)


def _value_line(row: Measurement) -> list[str]:
    about = [
        _condition_text(key, value)
        for key, value in row.conditions.items()
        if key not in _ENTRY_KEYS
    ]
    result = formatting.result_text([row]) + (f" at {row.channel}" if row.channel else "")
    return [" ".join([row.name, *about]), result, _remark(row)]


def _is_worth_printing(row: Measurement) -> bool:
    return row.name != "epochs_dropped" or bool(row.value)


def _own_conditions(row: Measurement) -> str:
    return formatting.conditions_text(
        [row], [key for key in row.conditions if key not in _ENTRY_KEYS]
    )


def _remark(row: Measurement) -> str:
    return "; ".join(filter(None, [", ".join(row.flags), row.reason]))


def _number(value: float, like: float | None = None) -> str:
    """Format a value to the second digit of `like`, or else to three significant digits."""
    if not math.isfinite(value):
        return "–"
    return formatting.rounded(value, like) if like and math.isfinite(like) else f"{value:.3g}"


def _interval(each: QuantityComparison) -> str:
    bias, half = each.values.bias, each.values.half_interval
    if not math.isfinite(half):
        return "none"
    return formatting.with_unit(
        f"{_number(bias - half, half)} to {_number(bias + half, half)}", each.unit
    )
