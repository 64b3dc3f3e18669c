"""A record as one self-contained page."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from wbsn.hil.reports import formatting, grouping, plots
from wbsn.hil.reports.grouping import Family, Rows
from wbsn.hil.reports.templating import render_template
from wbsn.hil.results.record import Figure, Measurement, Record

_PLOTS_PER_MEASUREMENT = 8
_CHANNELS_WORTH_A_PLOT = 4


@dataclass(frozen=True)
class Plot:
    title: str
    url: str


@dataclass(frozen=True)
class Section:
    """All that the page says of one measurement."""

    anchor: str
    family: Family
    plots: Sequence[Plot]

    @property
    def budgeted(self) -> list[Measurement]:
        """Of each line, the row whose uncertainty matters most; the tightest first."""

        def tightness(row: Measurement) -> tuple[float, float]:
            return grouping.margin(row), -(row.uncertainty or 0.0)

        lines = (
            [row for row in line if row.budget and row.uncertainty] for line in self.family.lines
        )
        return sorted((min(line, key=tightness) for line in lines if line), key=tightness)


def render_html(record: Record, figures: Iterable[Figure] = ()) -> str:
    """The report: verdict and failures first, then each measurement with its plots."""
    families = grouping.families(record.measurements)
    unplaced = list(figures)
    sections = []
    for index, family in enumerate(families):
        beside = [figure for figure in unplaced if figure.measurement == family.name]
        unplaced = [figure for figure in unplaced if figure.measurement != family.name]
        sections.append(Section(f"m{index}", family, _plots(family) + _figures(beside)))
    return render_template(
        "report.html",
        record=record,
        sections=sections,
        anchors={(each.family.name, each.family.unit): each.anchor for each in sections},
        findings={v: grouping.findings(families, v) for v in ("fail", "marginal", "skipped")},
        counts=Counter(row.verdict for row in record.measurements),
        channel_map=channel_map(record.measurements),
        other_plots=_figures(unplaced),
    )


def _plots(family: Family) -> list[Plot]:
    draw = plots.over_sweep if family.sweep else plots.per_channel
    panels = [panel for panel in family.panels if _worth_a_plot(family, panel)]
    panels.sort(key=lambda panel: grouping.worst_verdict(panel) != "fail")
    return [
        Plot(formatting.conditions_text(panel) or "Each channel", draw(family, panel))
        for panel in panels[:_PLOTS_PER_MEASUREMENT]
    ]


def _worth_a_plot(family: Family, rows: Rows) -> bool:
    """Not when a line of the table says it all, as for 32 zeros."""
    values = [row.value for row in rows if row.value is not None]
    return len(set(values)) > 1 and bool(family.sweep or len(values) >= _CHANNELS_WORTH_A_PLOT)


def _figures(figures: Sequence[Figure]) -> list[Plot]:
    return [Plot(figure.title, plots.figure(figure)) for figure in figures]


def channel_map(rows: Rows) -> list[tuple[str, str, list[str]]]:
    """Each judged channel, its worst verdict, and the measurements that earned it."""
    judged = [row for row in rows if row.channel is not None and row.verdict is not None]
    cells = []
    for channel, own in grouping.split(judged, lambda row: row.channel or "").items():
        verdict = grouping.worst_verdict(own) or ""
        names = dict.fromkeys(row.name for row in own if row.verdict == verdict != "pass")
        cells.append((channel, verdict, list(names)))
    return sorted(cells, key=lambda cell: formatting.channel_order(cell[0]))
