"""Each channel's change beside what repeatability explains."""

from collections.abc import Iterator, Sequence

from wbsn.hil.compare.changes import Change
from wbsn.hil.reports import canvas, formatting
from wbsn.hil.reports.canvas import Canvas, Pen
from wbsn.hil.reports.page import Plot

_MARKS = {
    "same": Pen(canvas.BLUE, canvas.DOT),
    "better": Pen(canvas.GREEN, canvas.UP),
    "changed": Pen(canvas.AMBER, canvas.DIAMOND),
    "worse": Pen(canvas.RED, canvas.CROSS),
}


def differences(changes: Sequence[Change]) -> Iterator[Plot]:
    """One plot of a measurement that moved. In thresholds, all conditions share an axis."""
    drawn = [change for change in changes if change.threshold]
    labels = sorted({change.channel or "all" for change in drawn}, key=formatting.channel_order)
    if len(labels) < 2 or all(change.outcome == "same" for change in drawn):
        return
    plot = Canvas("channel", "change / threshold")
    plot.categories(labels)
    plot.across([-1, 1], Pen(canvas.BLUE, width=0, fill=0.12), "repeatability")
    for outcome, pen in _MARKS.items():
        if alike := [change for change in drawn if change.outcome == outcome]:
            x = [labels.index(change.channel or "all") for change in alike]
            y = [(change.difference or 0) / (change.threshold or 1) for change in alike]
            plot.draw(x, y, pen, outcome)
    yield Plot(changes[0].name, plot.image())
