"""Combines a step's first attempt and its optional repeat into one result."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

from wbsn.hil.results.record import Anomaly, Figure, Measurement, channel_list_text
from wbsn.hil.results.verdict import (
    MAJORITY,
    OF_THE_BOARD_ALONE,
    Consequence,
    apply_flags,
    combine_attempts,
    flagged,
    is_suspect,
)

_MISROUTED = {"no_tone", "open", "dead", "short", "swap"}  # flags that a stuck relay can cause
_OF_ROUTING = {"wiring", "leakage", "crosstalk", "cmrr"}  # one stuck relay can affect these


@dataclass
class Attempt:
    """The judged results of one attempt at a step, or of two combined."""

    rows: list[Measurement] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    anomalies: list[Anomaly] = field(default_factory=list)
    evidence: list[Figure] = field(default_factory=list)  # the figures of the anomalies
    error: str | None = None  # why the analysis failed
    count: int = 1
    first_suspects: list[Measurement] = field(default_factory=list)
    transients: list[str] = field(default_factory=list)  # what went away when it was repeated

    def needs_repeat(self, failed: Collection[str]) -> bool:
        """Return whether anything needs confirming, apart from channels that already failed."""
        of_board = [each for each in self.anomalies if each.origin == "board"]
        known = {*failed, *(label for each in of_board for label in each.channels)}
        doubted: list[Collection[str | None]] = [[r.channel] for r in self.rows if is_suspect(r)]
        doubted += [each.channels or [None] for each in self.anomalies if each.origin != "board"]
        return self.error is None and not all(known.issuperset(each) for each in doubted)

    def disturbed(self, row: Measurement) -> bool:
        """Return whether something that the bench could have caused reached this row."""
        return any(
            each.origin != "board" and (not each.channels or row.channel in (*each.channels, None))
            for each in self.anomalies
        )


def confirmed(
    first: Attempt,
    second: Attempt | None,
    judge: Callable[[Measurement], Measurement],
    *,
    cumulative: bool,
) -> Attempt:
    """Return a step's result. A repeat removes a transient of the bench, but not a fault."""
    if second is None or second.error:
        error = first.error or (second.error if second else None)
        rows = apply_flags(first.rows, repeated=True)
        return replace(first, rows=rows, figures=first.figures + first.evidence, error=error)
    suspects = [row for row in first.rows if is_suspect(row)]
    explained = _explained_by_bench(first, second)
    disturbed = (lambda row: cumulative or explained(row)), second.disturbed
    rows = apply_flags(combine_attempts(first.rows, second.rows, disturbed, judge), repeated=True)
    # An anomaly of the board counts even if it did not recur. Any other must be in both attempts.
    lasting = [each for each in second.anomalies if each.origin != "board" and _recurs(each, first)]
    of_board = [each for each in first.anomalies + second.anomalies if each.origin == "board"]
    for index, row in enumerate(rows):
        reasons = [
            each.text for each in lasting if not each.channels or row.channel in each.channels
        ]
        if reasons and row.verdict == "fail" and not _is_board_fault(row, rows):
            rows[index] = row.undecided(reasons[0])
    anomalies = of_board + lasting
    failed = any(row.verdict == "fail" for row in rows)
    shown = {each.figure for each in anomalies}
    evidence = {
        each.title: each for each in first.evidence + second.evidence if each.title in shown
    }
    return Attempt(
        rows=rows,
        figures=[*second.figures, *evidence.values()],
        anomalies=anomalies,
        count=2,
        first_suspects=suspects,
        transients=[] if anomalies or failed else _transients(first, suspects, rows),
    )


def _explained_by_bench(first: Attempt, second: Attempt) -> Callable[[Measurement], bool]:
    """Return a test of whether the bench could have made a row of the first attempt differ."""
    still = {row.channel for row in second.rows if is_suspect(row)}
    suspects = [row for row in first.rows if is_suspect(row) and row.channel not in still]
    relays = {
        row.channel
        for row in suspects
        if (row.name in _OF_ROUTING or _MISROUTED.intersection(row.flags))
        and not flagged(row, Consequence.FAIL)
    }
    channels = {row.channel for row in first.rows if row.channel}
    shared = len(channels) > 3 and len({row.channel for row in suspects}) > MAJORITY * len(channels)
    return lambda row: (
        shared
        or first.disturbed(row)
        or row.channel in relays
        or (bool(relays) and not row.channel)
    )


def _recurs(anomaly: Anomaly, first: Attempt) -> bool:
    others = [each.channels for each in first.anomalies if each.origin != "board"]
    return any(
        not (each and anomaly.channels) or set(each) & set(anomaly.channels) for each in others
    )


def _is_board_fault(row: Measurement, rows: list[Measurement]) -> bool:
    """Return whether no bench could cause a failure, or most channels pass on the same stimulus."""
    if row.name in OF_THE_BOARD_ALONE:
        return True
    peers = [each for each in rows if (each.name, each.conditions) == (row.name, row.conditions)]
    return sum(each.verdict == "pass" for each in peers) > MAJORITY * len(peers)


def _transients(first: Attempt, suspects: list[Measurement], rows: list[Measurement]) -> list[str]:
    """Describe what went away, since a bench that keeps doing this needs attention."""
    if of_bench := [each.text for each in first.anomalies if each.origin != "board"]:
        return [f"{of_bench[0]}. It went away when the step was repeated with longer settling"]
    still = {row.channel for row in rows if is_suspect(row)}
    gone = [row for row in suspects if row.verdict == "fail" and row.channel not in still]
    if not gone:
        return []
    labels = list(dict.fromkeys(row.channel for row in gone if row.channel))
    where = f" on {channel_list_text(labels)}" if 0 < len(labels) < 9 else ""
    return [
        f"{gone[0].name} failed once{where}, and passed when the step was repeated with longer "
        "settling; if this recurs, check the relays and settling_s in the bench file"
    ]
