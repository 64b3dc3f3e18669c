"""Gauge repeatability and reproducibility (R&R) by ANOVA, as in AIAG's MSA manual.

The study is the largest crossed, balanced design that can be found among the repeated runs.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from pydantic import BaseModel

from wbsn.errors import InputError
from wbsn.hil.results.record import Condition
from wbsn.hil.stats import columns
from wbsn.hil.stats.columns import Floats
from wbsn.hil.stats.selection import UNNAMED
from wbsn.hil.store import Index, RunRow
from wbsn.hil.store.serialization import Quantity

_INTERACTION_ALPHA = 0.05


class Source(BaseModel):
    """One row of the ANOVA table."""

    name: str
    df: int
    sum_of_squares: float
    f: float | None = None
    p: float | None = None

    @property
    def mean_square(self) -> float:
        return self.sum_of_squares / self.df if self.df else 0.0


class Variances(BaseModel):
    """The estimated variance components."""

    repeatability: float
    appraiser: float | None  # None with one appraiser
    interaction: float | None  # also None if not significant; then pooled with repeatability
    part: float


class GaugeAnova(BaseModel):
    """The ANOVA table of one measurement, and the gauge figures that follow from it."""

    anova: list[Source]
    variances: Variances
    repeatability_sd: float
    reproducibility_sd: float | None
    gauge_sd: float
    part_sd: float
    percent_of_variation: float | None
    percent_of_tolerance: float | None
    distinct_categories: int | None


def analyse_variance(
    values: Floats, low: float | None = None, high: float | None = None
) -> GaugeAnova:
    """Analyse values indexed by [part, appraiser, trial, channel].

    Each channel is a separate study, and their sums of squares are pooled.
    """
    sources = _anova_table(values)
    found = _variances(sources, *values.shape[:3])
    between = None if found.appraiser is None else found.appraiser + (found.interaction or 0.0)
    gauge_sd, part_sd = math.sqrt(found.repeatability + (between or 0.0)), math.sqrt(found.part)
    total_sd, tolerance = math.hypot(gauge_sd, part_sd), _tolerance(float(values.mean()), low, high)
    return GaugeAnova(
        anova=[source for source in sources if source.df],
        variances=found,
        repeatability_sd=math.sqrt(found.repeatability),
        reproducibility_sd=None if between is None else math.sqrt(between),
        gauge_sd=gauge_sd,
        part_sd=part_sd,
        percent_of_variation=100 * gauge_sd / total_sd if total_sd else None,
        percent_of_tolerance=600 * gauge_sd / tolerance if tolerance > 0 else None,
        distinct_categories=max(int(1.41 * part_sd / gauge_sd), 1) if gauge_sd else None,
    )


def _anova_table(values: Floats) -> list[Source]:
    """Return the part, appraiser, interaction and repeatability rows.

    Parts and appraisers are random effects, so both are tested against the interaction.
    """
    parts, appraisers, trials, channels = values.shape
    values = values - values[0, 0, 0]  # Identical values then give exactly zero.
    values = values - values.mean(axis=(0, 1, 2))
    cells = values.mean(axis=2, keepdims=True)
    of_part, of_appraiser = cells.mean(axis=1, keepdims=True), cells.mean(axis=0, keepdims=True)

    def source(name: str, effect: Floats, df: int) -> Source:
        squares = float(np.sum(effect**2)) * values.size / effect.size
        return Source(name=name, df=df * channels, sum_of_squares=squares)

    part = source("part", of_part, parts - 1)
    appraiser = source("appraiser", of_appraiser, appraisers - 1)
    interaction = source(
        "interaction", cells - of_part - of_appraiser, (parts - 1) * (appraisers - 1)
    )
    error = source("repeatability", values - cells, parts * appraisers * (trials - 1))
    _f_test(part, interaction if interaction.df else error)
    _f_test(appraiser, interaction)
    _f_test(interaction, error)
    return [part, appraiser, interaction, error]


def _f_test(source: Source, denominator: Source) -> None:
    from scipy.special import fdtrc

    if source.df and denominator.mean_square:
        source.f = source.mean_square / denominator.mean_square
        source.p = float(fdtrc(source.df, denominator.df, source.f))


def _variances(sources: list[Source], parts: int, appraisers: int, trials: int) -> Variances:
    part, appraiser, interaction, error = sources
    kept = (
        interaction.mean_square > 0 if interaction.p is None else interaction.p < _INTERACTION_ALPHA
    )
    pooled = (interaction.sum_of_squares + error.sum_of_squares) / (interaction.df + error.df)
    floor = interaction.mean_square if kept else pooled
    of_appraiser = max(appraiser.mean_square - floor, 0) / (parts * trials)
    return Variances(
        repeatability=error.mean_square if kept else pooled,
        appraiser=of_appraiser if appraisers > 1 else None,
        interaction=max(interaction.mean_square - error.mean_square, 0) / trials if kept else None,
        part=max(part.mean_square - floor, 0) / (appraisers * trials),
    )


def _tolerance(mean: float, low: float | None, high: float | None) -> float:
    """Return the width of the limits. With one limit, it is twice the distance from the mean."""
    if low is None:
        return 0.0 if high is None else 2 * (high - mean)
    return 2 * (mean - low) if high is None else high - low


Cells = dict[str, dict[tuple[str, bool], list[RunRow]]]  # by appraiser, then by board
Design = list[list[list[RunRow]]]  # [board][appraiser][trial]


class GaugeLine(GaugeAnova):
    """The gauge study of one measurement."""

    name: str
    label: str
    unit: str
    conditions: dict[str, Condition]
    low: float | None
    high: float | None
    boards: int
    channels: int


class Gauge(BaseModel):
    """A gauge study of all measurements."""

    factor: str  # station or operator
    appraisers: list[str]
    boards: int
    trials: int
    runs_unused: int
    measurements: list[GaugeLine]
    incomplete: list[str]  # the labels of those with too few values for a study


def gauge_study(index: Index, runs: Sequence[RunRow], factor: str, only: str | None) -> Gauge:
    design = max(_designs(_cells(runs, factor)), key=_design_rank, default=None)
    if design is None:
        raise InputError(
            f"a gauge study needs two or more boards, each run twice or more by each {factor}; "
            f"the {len(runs)} selected runs have no such repeats"
        )
    digests = [run.digest for board in design for cell in board for run in cell]
    shape = len(design), len(design[0]), len(design[0][0])
    parts = columns.by_quantity(index.readings(digests), digests)
    lines, incomplete = [], []
    for quantity, label in columns.labels(list(parts)).items():
        if only not in (None, quantity.name):
            continue
        table = columns.table_of(parts[quantity])
        if (values := _complete(table, shape)) is not None:
            found = dict(analyse_variance(values, quantity.low, quantity.high))
            found |= {"boards": len(values), "channels": values.shape[3]}
            lines.append(GaugeLine(**columns.fields(quantity), label=label, **found))
        elif only or _is_worth_reporting(quantity, table):
            incomplete.append(label)
    return Gauge(
        factor=factor,
        appraisers=[getattr(cell[0], factor) or UNNAMED for cell in design[0]],
        boards=shape[0],
        trials=shape[2],
        runs_unused=len(runs) - len(digests),
        measurements=lines,
        incomplete=incomplete,
    )


def _is_worth_reporting(quantity: Quantity, table: columns.ValueTable) -> bool:
    """Return whether to report that the quantity could not be studied.

    A quantity with neither limits nor values, such as data loss that is always a bound, is not
    reported.
    """
    return (quantity.low, quantity.high) != (None, None) or not np.isnan(table.numbers).all()


def _cells(runs: Sequence[RunRow], factor: str) -> Cells:
    cells: Cells = {}
    for run in runs:
        if run.serial and run.verdict != "error":
            boards = cells.setdefault(getattr(run, factor) or UNNAMED, {})
            boards.setdefault((run.serial, run.simulated), []).append(run)
    return cells


def _designs(cells: Cells) -> Iterator[Design]:
    """Yield the candidate designs.

    For each number of trials, start with the appraiser who tested the most boards, and add the
    others one at a time.
    """
    counts = {len(runs) for boards in cells.values() for runs in boards.values()}
    for trials in sorted(counts - {1}):
        done = {
            who: {board for board, runs in boards.items() if len(runs) >= trials}
            for who, boards in cells.items()
        }
        shared = set().union(*done.values())
        chosen: list[str] = []
        for who, _ in Counter({who: len(boards) for who, boards in done.items()}).most_common():
            if len(shared & done[who]) >= 2:
                shared, chosen = shared & done[who], [*chosen, who]
                yield [[cells[w][b][:trials] for w in sorted(chosen)] for b in sorted(shared)]


def _design_rank(design: Design) -> tuple[bool, int]:
    """Rank designs with several appraisers first, and then by their number of runs."""
    return len(design[0]) > 1, len(design) * len(design[0]) * len(design[0][0])


def _complete(table: columns.ValueTable, shape: tuple[int, int, int]) -> Floats | None:
    """Return the values without gaps, or None if fewer than two boards remain.

    Either the incomplete channels or the incomplete boards are dropped, whichever keeps more.
    """
    values = np.full((np.prod(shape), len(table.channels)), np.nan)
    values[table.runs] = table.numbers
    values = values.reshape(*shape, -1)
    whole = ~np.isnan(values).any(axis=(1, 2))
    choices = values[..., whole.all(axis=0)], values[whole.all(axis=1)]
    return max((c for c in choices if c.size and len(c) > 1), key=np.size, default=None)
