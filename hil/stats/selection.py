"""Selection of the runs and boards that the statistics cover, and their grouping."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from wbsn._util.text import printable
from wbsn.errors import InputError
from wbsn.hil.config.parsing import expected
from wbsn.hil.results.board import ATTEMPTS, DECISIONS
from wbsn.hil.store import RunRow

EXACT_FILTERS = ("station", "operator", "firmware", "lot")
APPRAISERS = ("station", "operator")
_DAYS_AGO = {"today": 0, "yesterday": 1}
_BOOLEANS = dict.fromkeys(["1", "true", "yes", "on"], True)
_BOOLEANS |= dict.fromkeys(["0", "false", "no", "off"], False)


@dataclass(frozen=True, kw_only=True)
class Filters:
    """The criteria that select runs, and the options of the analysis."""

    plan: str | None = None  # by default production, or else the one most often run
    since: str | None = None  # "today", "yesterday", a date or a time; local without a zone
    until: str | None = None  # a date includes the whole of its day
    station: str | None = None
    operator: str | None = None
    firmware: str | None = None
    lot: str | None = None
    serial: str | None = None  # a substring
    measurement: str | None = None
    simulated: bool = False
    errors: bool = False
    gauge: str | None = None  # the appraiser of a gauge study

    def __post_init__(self) -> None:
        if self.gauge not in (None, *APPRAISERS):
            raise InputError(f"gauge must be {' or '.join(APPRAISERS)}, not {self.gauge!r}")
        start, end = self.start_time, self._end
        if start and end and start >= end:
            raise InputError(f"since ({self.since}) must come before until ({self.until})")

    @classmethod
    def from_query(cls, query: Mapping[str, str]) -> Self:
        """Build the filters from a submitted form, ignoring empty fields."""
        known = [field.name for field in fields(cls)]
        if unknown := sorted(set(query) - set(known)):
            raise InputError(
                f"there is no filter {unknown[0]!r}; the filters are {', '.join(known)}"
            )
        given: dict[str, Any] = {key: text for key, text in query.items() if text.strip()}
        for key in given.keys() & {"simulated", "errors"}:
            if (switch := _BOOLEANS.get(given[key].strip().lower())) is None:
                raise InputError(f"{key} must be 1 or 0, not {given[key]!r}")
            given[key] = switch
        return cls(**given)

    def is_before_end(self, run: RunRow) -> bool:
        return self._end is None or run.started_at < self._end

    def matches(self, run: RunRow) -> bool:
        if self.start_time and run.started_at < self.start_time:
            return False
        if self.serial and self.serial.strip().casefold() not in (run.serial or "").casefold():
            return False
        return not self._exact or all(getattr(run, key) == wanted for key, wanted in self._exact)

    @cached_property
    def _exact(self) -> list[tuple[str, str]]:
        return [(key, getattr(self, key)) for key in EXACT_FILTERS if getattr(self, key)]

    @cached_property
    def start_time(self) -> datetime | None:
        return _parse_time("since", self.since, extra_days=0)

    @cached_property
    def _end(self) -> datetime | None:
        return _parse_time("until", self.until, extra_days=1)


def _parse_time(name: str, text: str | None, extra_days: int) -> datetime | None:
    if not text:
        return None
    if (days := _DAYS_AGO.get(text.strip().lower())) is not None:
        text = (datetime.now().astimezone().date() - timedelta(days=days)).isoformat()
    try:
        moment = datetime.fromisoformat(text.strip())
        if re.fullmatch(r"\d{4}-?\d\d-?\d\d", text.strip()):
            moment += timedelta(days=extra_days)
        return moment.astimezone()
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f"{name} must be today, yesterday, or a date such as 2026-03-31 or 2026-03-31T14:00, "
            f"not {text!r}"
        ) from None


FACTORS = ("station", "firmware", "lot")
UNNAMED = "(none)"
_MAX_PERIODS = 62


@dataclass(frozen=True)
class RunSelection:
    plan: str | None
    boards: list[list[RunRow]]  # each with its runs, oldest first
    outcomes: list[list[str]]  # of each board's runs and dispositions, oldest first
    runs: list[RunRow]  # all matching runs, even if the board's first run does not match
    retests: list[RunRow]  # matching runs of other boards; only a gauge study uses them
    left_out: dict[str, int]
    boards_without_verdict: int  # all their runs are rig errors that were left out


@dataclass(frozen=True)
class Grouping:
    """Boards grouped by one property of their first runs."""

    factor: str  # one of FACTORS, or "hour", "day", "week" or "month"
    labels: list[str]
    codes: NDArray[np.intp]  # for each board, the place of its label

    @property
    def is_time(self) -> bool:
        return self.factor not in FACTORS


def select(runs: Sequence[RunRow], outcomes: Mapping[str, str], filters: Filters) -> RunSelection:
    """Apply the filters.

    A board is selected by its very first run, so that no filter turns a retest into a first pass.
    """
    plan = filters.plan or _default_plan([r for r in runs if filters.simulated or not r.simulated])
    left_out: Counter[str] = Counter()
    histories: dict[object, list[RunRow]] = {}
    events: dict[object, list[str]] = {}
    matching, unjudged = [], set()
    for run in filter(filters.is_before_end, runs):
        board, outcome = (run.serial or run.digest, run.simulated), outcomes[run.digest]
        if outcome in DECISIONS:
            events.setdefault(board, []).append(outcome)
            continue
        reason, matches = _exclusion_reason(run, outcome, plan, filters), filters.matches(run)
        if reason is None:
            histories.setdefault(board, []).append(run)
            events.setdefault(board, []).append(outcome)
            matching += [run] * matches
        elif matches:
            left_out[reason] += 1
            if reason == "rig_errors" and run.serial:
                unjudged.add(board)
    chosen = [board for board, history in histories.items() if filters.matches(history[0])]
    boards = [histories[board] for board in chosen]
    counted = {run.digest for history in boards for run in history}
    retests = [run for run in matching if run.digest not in counted]
    left_out["retests_of_other_boards"] = 0 if filters.gauge else len(retests)
    return RunSelection(
        plan,
        boards,
        [events[board] for board in chosen],
        matching,
        retests,
        dict(+left_out),
        len(unjudged - histories.keys()),
    )


def unmatched_filters(runs: Sequence[RunRow], filters: Filters) -> list[str]:
    """Return a warning for each filter whose value no run has, since it is probably mistyped."""
    warnings = []
    for key in ("plan", *EXACT_FILTERS):
        if wanted := getattr(filters, key):
            known = sorted({getattr(run, key) or "" for run in runs} - {""})
            if wanted not in known:
                period = " in this period" * bool(filters.since)
                advice = f"; {expected(wanted, known)}" if known else ""
                warnings.append(printable(f"no run{period} has the {key} {wanted!r}{advice}"))
    return warnings


def groupings(first_runs: Sequence[RunRow]) -> list[Grouping]:
    by_factor = [
        _grouped(key, [getattr(run, key) or UNNAMED for run in first_runs]) for key in FACTORS
    ]
    return [_over_time([run.started_at.astimezone() for run in first_runs]), *by_factor]


def _default_plan(runs: Sequence[RunRow]) -> str | None:
    plans = Counter(run.plan for run in runs if run.plan or run.verdict)  # not dispositions
    return "production" if "production" in plans or not plans else plans.most_common(1)[0][0]


def _exclusion_reason(run: RunRow, outcome: str, plan: str | None, filters: Filters) -> str | None:
    if run.simulated and not filters.simulated:
        return "simulated"
    if run.plan != plan:
        return "other_plans"
    if run.verdict == "error" and outcome not in ATTEMPTS and not filters.errors:
        return "rig_errors"
    return None if run.verdict else "without_limits"


def _over_time(moments: Sequence[datetime]) -> Grouping:
    """Group by the shortest period that does not give too many groups.

    Empty periods are omitted.
    """
    hours = [(moment.date(), moment.hour) for moment in moments]
    distinct = set(hours)
    for period in ("hour", "day", "week", "month"):
        labels = {each: _label(period, *each) for each in distinct}
        if len(set(labels.values())) <= (24 if period == "hour" else _MAX_PERIODS):
            break
    return _grouped(period, [labels[each] for each in hours])


def _label(period: str, day: date, hour: int) -> str:
    if period == "week":
        day -= timedelta(days=day.weekday())
    text = day.isoformat()
    return {"hour": f"{text} {hour:02}:00", "month": text[:7]}.get(period, text)


def _grouped(factor: str, labels: Sequence[str]) -> Grouping:
    """Group the boards by label, in order of first appearance."""
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    return Grouping(factor, list(places), np.array([places[each] for each in labels], np.intp))
