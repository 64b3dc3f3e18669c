"""A study's results as an HTML page with plots, and as a summary on the terminal."""

import math
from collections.abc import Mapping, Sequence

from wbsn.hil.reports import formatting
from wbsn.hil.reports.page import PlotImage, render_template
from wbsn.hil.reports.terminal import STYLES, Screen
from wbsn.hil.results.record import Condition, Figure, Measurement
from wbsn.hil.validation.study import drawing
from wbsn.hil.validation.study.comparison import Agreement, EntryResults, QuantityComparison
from wbsn.hil.validation.study.contrasts import Contrast
from wbsn.hil.validation.study.entry import ENTRY_KEYS
from wbsn.hil.validation.study.movements import PER_MOVEMENT
from wbsn.hil.validation.study.result import StudyResult

HEADLINES = {"pass": "EQUIVALENT", "fail": "DIFFERENT", "error": "INCONCLUSIVE", None: "MEASURED"}
_PUBLISHED = {
    "mains_rms": "1.47 µV; wired 1.70 µV",
    "sir": "29.8 dB; wired 25.4 dB",
    "evoked_latency": "auditory P100 86, N170 174 ms at temporal sites; "
    "visual 116, 192 ms; median nerve 16, 38 ms",
    "evoked_amplitude": "auditory about 7 µV; visual 14 µV; median nerve 1, 3 µV",
    "ckc": "0.03–0.27",
    "cmc": "0.03 near 23 Hz",
    "beta_suppression": "about −0.4 µV near 300 ms",
    "beta_rebound": "0.5–0.9 µV near 1 s",
    "erd": "−20 to −40 %",
    "motion_rms": "5.5 µV at rest, 9.5 walking, 17 jogging",
    "heel_strike_pp": "7.2 µV with the best cap",
    "kurtosis_variation": "5 % at rest, 14 walking, 47 jogging",
}


def render_page(result: StudyResult) -> str:
    record, drawn = result.record, ((each, each.figure) for each in result.compared)
    averages = [each for each in result.grand_averages if isinstance(each, Figure)]
    return render_template(
        "study.html",
        record=record,
        headline=HEADLINES[record.verdict],
        compared=result.compared,
        agreement_plots=[
            PlotImage(c.title, drawing.bland_altman_image(f, c.margin)) for c, f in drawn if f
        ],
        correlations=[row for row in record.measurements if row.name == "evoked_correlation"],
        contrasts=result.contrasts,
        contrast_plots=[
            PlotImage(_contrast_title(each), drawing.contrast_image(each))
            for each in result.contrasts
        ],
        average_plots=[PlotImage(each.title, drawing.image(each)) for each in averages],
        average_rows=_average_rows(result),
        recordings=[
            (each, [PlotImage(plot.title, drawing.image(plot)) for plot in each.plots])
            for each in result.recordings
        ],
        unlisted=PER_MOVEMENT,
        summarised=[each for each in result.recordings if _is_summarised(each, result)],
        published=_PUBLISHED,
        contrast_title=_contrast_title,
        own_conditions=_own_conditions,
        remark=_remark,
        number=_number,
        interval=_interval,
    )


def print_summary(result: StudyResult) -> None:
    """Print the comparisons, the grand averages, and each recording that is not compared."""
    record, compared = result.record, result.compared
    screen = Screen()
    screen.line(
        screen.text(
            HEADLINES[record.verdict], f"bold reverse {STYLES.get(record.verdict or '', '')}"
        ),
        screen.text("SIMULATED" if record.simulated else "", "bold reverse"),
        screen.text(record.plan.name if record.plan else ""),
    )
    screen.notes("Reason", [record.error] if record.error else [], "bold magenta")
    screen.notes("Warning", record.warnings, "bold yellow")
    if compared:
        lines = (map(screen.text, _agreement_line(each)) for each in compared)
        screen.table(["device - reference", "95 % interval", "margin", ""], map(list, lines))
    if result.contrasts:
        changes = (line for each in result.contrasts for line in _change_lines(each))
        titles = ["within participants", "95 % interval", "dz", "Wilcoxon p"]
        screen.table(titles, ([*map(screen.text, line)] for line in changes))
    if rows := _average_rows(result):
        lines = (map(screen.text, _value_line(row, ())) for row in rows)
        screen.table(["over participants", "result", ""], map(list, lines))
    for each in (each for each in result.recordings if not _is_summarised(each, result)):
        lines = (map(screen.text, _value_line(row)) for row in each.rows if _is_worth_printing(row))
        screen.table([each.entry.title, "result", ""], map(list, lines))
        screen.notes("Note", each.notes)


def _is_summarised(recording: EntryResults, result: StudyResult) -> bool:
    """Return whether the recording's task or cap is in a comparison."""
    about = recording.entry.about
    paired = {each.conditions.get("task") for each in result.compared}
    return about.get("task") in paired or any(
        about.get(each.factor) in each.levels for each in result.contrasts
    )


def _average_rows(result: StudyResult) -> list[Measurement]:
    rows = (each for each in result.grand_averages if isinstance(each, Measurement))
    return [row for row in rows if _is_worth_printing(row)]


def _title(name: str, conditions: Mapping[str, Condition]) -> str:
    return " ".join([name, *(_condition_text(key, value) for key, value in conditions.items())])


def _contrast_title(contrast: Contrast) -> str:
    shown = {k: v for k, v in contrast.table.conditions.items() if (k, v) != ("role", "device")}
    return _title(contrast.table.name, shown)


def _agreement_line(each: QuantityComparison) -> list[str]:
    margin = f"±{each.margin:g}" if each.margin else ""
    interval = _interval(each.values, each.unit)
    return [_title(each.name, each.conditions), interval, margin, each.finding or ""]


def _change_lines(contrast: Contrast) -> list[list[str]]:
    return [
        [
            f"{_contrast_title(contrast)}: {each.title}",
            _interval(each.values, contrast.table.unit),
            _number(each.cohens_dz),
            _number(each.values.wilcoxon_p),
        ]
        for each in contrast.changes
    ]


def _condition_text(key: str, value: object) -> str:
    if key == "frequency_hz":
        return f"{value:g} Hz"
    return f"{key} {value}" if isinstance(value, int) else str(value)


def _value_line(row: Measurement, hidden: Sequence[str] = ENTRY_KEYS) -> list[str]:
    about = {key: value for key, value in row.conditions.items() if key not in hidden}
    result = formatting.result_text([row]) + (f" at {row.channel}" if row.channel else "")
    return [_title(row.name, about), result, _remark(row)]


def _is_worth_printing(row: Measurement) -> bool:
    if row.name == "epochs_dropped":
        return bool(row.value)
    return row.name not in (*PER_MOVEMENT, "p_value")


def _own_conditions(row: Measurement) -> str:
    return formatting.conditions_text(
        [row], [key for key in row.conditions if key not in ENTRY_KEYS]
    )


def _remark(row: Measurement) -> str:
    return "; ".join(filter(None, [", ".join(row.flags), row.reason]))


def _number(value: float, like: float | None = None) -> str:
    """Format a value to the second digit of `like`, or else to three significant digits."""
    if not math.isfinite(value):
        return "–"
    return formatting.rounded(value, like) if like and math.isfinite(like) else f"{value:.3g}"


def _interval(values: Agreement, unit: str) -> str:
    bias, half = values.bias, values.half_interval
    if not math.isfinite(half):
        return "none"
    return formatting.with_unit(
        f"{_number(bias - half, half)} to {_number(bias + half, half)}", unit
    )
