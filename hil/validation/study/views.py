"""A study's results on a page and on the terminal."""

import math
from collections.abc import Sequence

from wbsn.hil.reports import formatting
from wbsn.hil.reports.console import STYLES, Screen
from wbsn.hil.reports.page import Plot
from wbsn.hil.reports.templating import render_template
from wbsn.hil.results.record import Measurement, Record
from wbsn.hil.validation import images
from wbsn.hil.validation.study.comparison import Analysed, Compared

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
_OF_ENTRY = ("participant", "task", "role")


def render_page(
    record: Record, recordings: Sequence[Analysed], compared: Sequence[Compared]
) -> str:
    drawn = ((each, each.figure) for each in compared)
    return render_template(
        "study.html",
        record=record,
        headline=HEADLINES[record.verdict],
        compared=compared,
        agreement_plots=[Plot(c.title, images.bland_altman(f, c.margin)) for c, f in drawn if f],
        correlations=[row for row in record.measurements if row.name == "evoked_correlation"],
        recordings=[
            (each, [Plot(plot.title, images.image(plot)) for plot in each.plots])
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
    record: Record, recordings: Sequence[Analysed], compared: Sequence[Compared]
) -> None:
    """The agreement of the pairs, and the values of each recording whose task has no pairs."""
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
        lines = (map(screen.text, _value_line(row)) for row in each.rows if _is_news(row))
        screen.table([each.entry.title, "result", ""], map(list, lines))
        screen.notes("Note", each.notes)


def _tasks(compared: Sequence[Compared]) -> set[object]:
    return {each.conditions.get("task") for each in compared}


def _agreement_line(each: Compared) -> list[str]:
    name = " ".join([each.name, *(_plain(k, v) for k, v in each.conditions.items())])
    return [name, _interval(each), f"±{each.margin:g}" if each.margin else "", each.finding or ""]


def _plain(key: str, value: object) -> str:
    return f"{value:g} Hz" if key == "frequency_hz" else str(value)


def _value_line(row: Measurement) -> list[str]:
    about = [_plain(key, value) for key, value in row.conditions.items() if key not in _OF_ENTRY]
    result = formatting.result_text([row]) + (f" at {row.channel}" if row.channel else "")
    return [" ".join([row.name, *about]), result, _remark(row)]


def _is_news(row: Measurement) -> bool:
    return row.name != "epochs_dropped" or bool(row.value)


def _own_conditions(row: Measurement) -> str:
    return formatting.conditions_text(
        [row], [key for key in row.conditions if key not in _OF_ENTRY]
    )


def _remark(row: Measurement) -> str:
    return "; ".join(filter(None, [", ".join(row.flags), row.reason]))


def _number(value: float, like: float | None = None) -> str:
    """To the second digit of `like`, or to three digits of its own."""
    if not math.isfinite(value):
        return "–"
    return formatting.rounded(value, like) if like and math.isfinite(like) else f"{value:.3g}"


def _interval(each: Compared) -> str:
    bias, half = each.values.bias, each.values.half_interval
    if not math.isfinite(half):
        return "none"
    return formatting.with_unit(
        f"{_number(bias - half, half)} to {_number(bias + half, half)}", each.unit
    )
