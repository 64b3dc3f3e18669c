"""All the statistics of the selected runs, in the form that `--json` prints."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from wbsn.errors import InputError
from wbsn.hil.reports.formatting import printable
from wbsn.hil.results.record import Condition
from wbsn.hil.stats import columns, selection, yields
from wbsn.hil.stats.gauge import Gauge, gauge_study
from wbsn.hil.stats.process_control import Distribution, DriftAnalysis, Levels, Shift, distribution
from wbsn.hil.stats.selection import Filters
from wbsn.hil.store import Index, RunRow
from wbsn.hil.store.serialization import Quantity

BlocksByQuantity = Mapping[Quantity, Sequence[columns.QuantityBlock]]


class Characteristic(BaseModel):
    """The statistics of one measurement."""

    name: str
    label: str
    unit: str
    conditions: dict[str, Condition]
    low: float | None
    high: float | None
    distribution: Distribution
    shifts: list[Shift]
    levels: dict[str, Levels]


class Summary(BaseModel):
    """The result of `wbsn stats`."""

    model_config = ConfigDict(serialize_by_alias=True)

    schema_version: Literal[1] = Field(default=1, serialization_alias="schema")
    plan: str | None
    filters: dict[str, str | bool]
    runs: int
    simulated: bool  # whether any run is simulated
    simulated_runs: int
    first_run_at: datetime | None
    last_run_at: datetime | None
    left_out: dict[str, int]
    boards_without_verdict: int
    warnings: list[str]
    overall: yields.Yield = Field(serialization_alias="yield")
    yield_by: dict[str, list[yields.Yield]]
    pareto: list[yields.Failure]
    measurements: list[Characteristic]
    gauge: Gauge | None


def summarise(index: Index, filters: Filters | None = None) -> Summary:
    """Return the statistics of the runs in the index, without updating the index first."""
    filters = filters or Filters()
    return summarise_runs(index, *index.runs_with_outcomes(filters.start_time), filters)


def summarise_runs(
    index: Index, all_runs: Sequence[RunRow], run_outcomes: Mapping[str, str], filters: Filters
) -> Summary:
    chosen = selection.select(all_runs, run_outcomes, filters)
    first_runs = [history[0] for history in chosen.boards]
    runs = [run for history in chosen.boards for run in history]
    runs += chosen.retests if filters.gauge else []
    digests = [run.digest for run in first_runs]
    parts = columns.by_quantity(index.readings(digests), digests)
    groupings = selection.groupings(first_runs) if first_runs else []
    outcomes = yields.outcomes(chosen.outcomes)
    only = _resolve_measurement_name(parts, filters.measurement)
    return Summary(
        plan=chosen.plan,
        filters={key: value for key, value in asdict(filters).items() if value},
        runs=len(runs),
        simulated=any(run.simulated for run in runs),
        simulated_runs=sum(run.simulated for run in runs),
        first_run_at=min((run.started_at for run in runs), default=None),
        last_run_at=max((run.started_at for run in runs), default=None),
        left_out=chosen.left_out,
        boards_without_verdict=chosen.boards_without_verdict,
        warnings=[*index.warnings, *selection.unmatched_filters(all_runs, filters)],
        overall=yields.overall(outcomes),
        yield_by={each.factor: yields.by_group(outcomes, each) for each in groupings},
        pareto=yields.pareto(parts, [run_outcomes[digest] for digest in digests]),
        measurements=_characteristics(parts, groupings, only),
        gauge=gauge_study(index, chosen.runs, filters.gauge, only) if filters.gauge else None,
    )


def _resolve_measurement_name(parts: BlocksByQuantity, wanted: str | None) -> str | None:
    names = {quantity.name.casefold(): quantity.name for quantity in parts}
    if not wanted or not names:
        return wanted or None
    if wanted.strip().casefold() not in names:
        known = printable(", ".join(names.values()))
        raise InputError(f"these runs have no measurement {wanted!r}; they have {known}")
    return names[wanted.strip().casefold()]


def _characteristics(
    parts: BlocksByQuantity, groupings: Sequence[selection.Grouping], only: str | None
) -> list[Characteristic]:
    # Count every comparison, so that choosing one measurement does not reveal more shifts.
    comparisons = len(parts) * len(groupings)
    found = []
    for quantity, label in columns.labels(list(parts)).items():
        if only in (None, quantity.name):
            table = columns.table_of(parts[quantity])
            drift = DriftAnalysis(table)
            found.append(
                Characteristic(
                    **columns.fields(quantity),
                    label=label,
                    distribution=distribution(table, quantity.low, quantity.high),
                    shifts=[s for each in groupings for s in drift.shifts(each, comparisons)],
                    levels={each.factor: drift.levels(each) for each in groupings},
                )
            )
    return found
