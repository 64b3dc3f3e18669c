"""Comparisons of tasks or caps within participants. They give effect sizes, and no verdict."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, stats

from wbsn.hil.results.record import Condition, Measurement
from wbsn.hil.validation.output import measurement
from wbsn.hil.validation.signals import Floats, Span
from wbsn.hil.validation.study.comparison import (
    CONFIDENCE,
    Agreement,
    EntryResults,
    QuantityTable,
    agreement,
    inherited_flags,
    tabulate,
)

_MIN_FRIEDMAN_LEVELS = 3
_QUANTILES = (np.arange(2000) + 0.5) / 2000


@dataclass(frozen=True, eq=False)
class PairedChange:
    """The paired values of a later task or cap, minus those of an earlier one."""

    earlier: str
    later: str
    values: Agreement
    holm_p: float  # Wilcoxon's p, corrected for the other changes of the same quantity

    @property
    def title(self) -> str:
        return f"{self.later} - {self.earlier}"

    @property
    def cohens_dz(self) -> float:
        """The mean change in standard deviations of the changes."""
        return self.values.bias / self.values.deviation if self.values.deviation else math.nan

    @cached_property
    def cohens_dz_interval(self) -> Span:
        """The confidence interval of `cohens_dz`, from the noncentral t distribution."""
        if not math.isfinite(size := self.cohens_dz):
            return math.nan, math.nan
        # Averaging over the quantiles of the SD stays accurate for the huge t of a clear effect.
        pairs, reach = self.values.pairs, 5 * abs(size) + 5
        deviations = np.sqrt(stats.chi2.ppf(_QUANTILES, pairs - 1) / (pairs - 1))

        def excess(true_size: float, share: float) -> float:
            below = stats.norm.cdf(math.sqrt(pairs) * (size * deviations - true_size))
            return float(np.mean(below)) - share

        low, high = (
            optimize.brentq(excess, -reach, reach, ((1 + side * CONFIDENCE) / 2,))
            for side in (1, -1)
        )
        return float(low), float(high)

    @property
    def t_test_p(self) -> float:
        if not math.isfinite(self.cohens_dz):
            return math.nan
        return float(stats.ttest_rel(self.values.device, self.values.reference).pvalue)


@dataclass(frozen=True, eq=False)
class Contrast:
    """One quantity in several tasks or caps."""

    table: QuantityTable  # with a row for each level, and a column for each participant
    factor: str  # "task" or "cap"
    levels: Sequence[str]

    @cached_property
    def changes(self) -> list[PairedChange]:
        pairs = list(itertools.combinations(range(len(self.levels)), 2))
        paired = [agreement(self.table.values[b], self.table.values[a]) for a, b in pairs]
        corrected = _holm(np.array([each.wilcoxon_p for each in paired]))
        return [
            PairedChange(self.levels[a], self.levels[b], values, float(p))
            for (a, b), values, p in zip(pairs, paired, corrected, strict=True)
        ]

    @property
    def flags(self) -> tuple[str, ...]:
        return inherited_flags(self.table.sources)

    @property
    def means(self) -> list[float]:
        known = (row[np.isfinite(row)] for row in self.table.values)
        return [float(each.mean()) if len(each) else math.nan for each in known]

    @cached_property
    def friedman(self) -> tuple[float, float] | None:
        """Friedman's p and Kendall's W over the participants who have every level, or None."""
        values = self.table.values[:, np.isfinite(self.table.values).all(axis=0)]
        levels, participants = values.shape
        if levels < _MIN_FRIEDMAN_LEVELS or participants < 2 or not np.ptp(values, axis=0).any():
            return None
        found = stats.friedmanchisquare(*values)
        return float(found.pvalue), float(found.statistic / participants / (levels - 1))

    def rows(self) -> Iterator[Measurement]:
        name, unit, flags = self.table.name, self.table.unit, self.flags
        if self.friedman:
            among = {"of": name, f"{self.factor}s": ", ".join(self.levels)}
            for statistic, value in zip(("friedman_p", "kendall_w"), self.friedman, strict=True):
                yield self._row(measurement(statistic, value, ""), among)
        for change in self.changes:
            values, which = change.values, {f"{self.factor}s": change.title}
            mean = measurement(
                f"{name}_change", values.bias, unit, values.half_interval, flags=flags
            )
            yield self._row(mean, which)
            which = {"of": name, **which}
            for side, limit in zip(("lower", "upper"), change.cohens_dz_interval, strict=True):
                yield self._row(measurement("cohens_dz_limit", limit, ""), {**which, "side": side})
            for statistic, value in (
                ("cohens_dz", change.cohens_dz),
                ("wilcoxon_p", values.wilcoxon_p),
                ("holm_p", change.holm_p),
                ("t_test_p", change.t_test_p),
            ):
                yield self._row(measurement(statistic, value, ""), which)
            yield self._row(measurement("pairs", values.pairs, "count"), which)

    def _row(self, row: Measurement, own: Mapping[str, Condition]) -> Measurement:
        return row.model_copy(update={"conditions": {**own, **self.table.conditions}})


def _holm(p_values: Floats) -> Floats:
    """Return the p-values after Holm's step-down correction. A NaN is not counted as a test."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    corrected = np.full(len(p_values), np.nan)
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.asarray(corrected.clip(max=1))


def contrasts(
    analysed: Sequence[EntryResults], factor: str, levels: Sequence[str], names: set[str]
) -> Iterator[Contrast]:
    """Compare the named quantities between levels of a factor, with all else held the same."""
    participants = list(dict.fromkeys(each.entry.participant for each in analysed))
    cells = [
        (levels.index(level), participants.index(each.entry.participant), each)
        for each in analysed
        if (level := each.entry.about.get(factor, "")) in levels
    ]
    for table in tabulate(cells, (len(levels), len(participants)), names, factor):
        if (measured := np.asarray(table.measured.any(axis=1))).sum() > 1:
            yield Contrast(table.of_rows(measured), factor, [*itertools.compress(levels, measured)])
