"""Agreement between a device and a reference, for each quantity over all participants.

Equivalence is shown by a confidence interval inside a margin, never by a non-significant test. It
also needs an effect on both devices in most pairs, because two devices agree well on noise.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from wbsn.errors import InputError
from wbsn.hil.reports import formatting
from wbsn.hil.results.record import INCONCLUSIVE, Condition, Figure, Measurement, Series
from wbsn.hil.validation.evoked import EvokedWaveform
from wbsn.hil.validation.output import Plot, measurement
from wbsn.hil.validation.signals import Floats, Mask
from wbsn.hil.validation.significance import NO_EFFECT_FLAGS
from wbsn.hil.validation.study.entry import Entry

Equivalence = Literal["equivalent", "different", "inconclusive"]

CONFIDENCE = 0.95
_MIN_RANK_PAIRS = 3
_MAX_EXACT_RANK_PAIRS = 8  # Up to this many pairs, every permutation is tried.


@dataclass(frozen=True, eq=False)
class Agreement:
    """Statistics of paired values, with one pair per participant.

    A statistic that needs more pairs than there are is NaN.
    """

    device: Floats
    reference: Floats

    @property
    def differences(self) -> Floats:
        return self.device - self.reference

    @property
    def pairs(self) -> int:
        return len(self.device)

    @property
    def bias(self) -> float:
        return float(self.differences.mean()) if self.pairs else math.nan

    @property
    def deviation(self) -> float:
        return float(self.differences.std(ddof=1)) if self.pairs > 1 else math.nan

    @property
    def half_interval(self) -> float:
        """Half the width of the bias's confidence interval, by Student's t."""
        if self.pairs < 2:
            return math.nan
        factor = float(stats.t.ppf((1 + CONFIDENCE) / 2, self.pairs - 1))
        return factor * self.deviation / math.sqrt(self.pairs)

    @property
    def limits(self) -> tuple[float, float]:
        """Bland and Altman's limits of agreement, which hold 95 % of single differences."""
        return self.bias - 1.96 * self.deviation, self.bias + 1.96 * self.deviation

    @property
    def wilcoxon_p(self) -> float:
        if not self.differences.any():
            return 1.0 if self.pairs else math.nan
        return float(stats.wilcoxon(self.differences).pvalue)

    @property
    def spearman(self) -> tuple[float, float]:
        """Spearman's rank correlation and its p-value, which is exact for few pairs."""
        if self.pairs < _MIN_RANK_PAIRS or not (np.ptp(self.device) and np.ptp(self.reference)):
            return math.nan, math.nan
        found = stats.spearmanr(self.device, self.reference)
        if self.pairs > _MAX_EXACT_RANK_PAIRS:
            return float(found.statistic), float(found.pvalue)
        of_device, of_reference = (
            stats.rankdata(v) - (self.pairs + 1) / 2 for v in (self.device, self.reference)
        )
        orders = np.array(list(itertools.permutations(of_device)))
        as_extreme = np.abs(orders @ of_reference) >= abs(of_device @ of_reference) - 1e-9
        return float(found.statistic), float(as_extreme.mean())

    def finding(self, margin: float) -> Equivalence:
        """Compare the bias's confidence interval with ± margin.

        The devices are equivalent if all of it lies inside, and different if all of it lies
        outside.
        """
        if abs(self.bias) + self.half_interval <= margin:
            return "equivalent"
        return "different" if abs(self.bias) - self.half_interval > margin else "inconclusive"

    def bland_altman(self, title: str, unit: str) -> Figure:
        """Return a Bland-Altman plot.

        The first series is the pairs, and the others are horizontal lines.
        """
        means = (self.device + self.reference) / 2
        ends = [float(means.min()), float(means.max())]
        levels = {"bias": self.bias, "lower limit": self.limits[0], "upper limit": self.limits[1]}
        series = [Series(label="pairs", x=means.tolist(), y=self.differences.tolist())]
        series += [
            Series(label=label, x=ends, y=[level, level])
            for label, level in levels.items()
            if math.isfinite(level)
        ]
        suffix = f" ({unit})" if unit else ""
        return Figure(
            title=title,
            kind="points",
            x_label=f"mean of the two{suffix}",
            y_label=f"device − reference{suffix}",
            series=series,
        )


def agreement(device: ArrayLike, reference: ArrayLike) -> Agreement:
    """Return the agreement of paired values, omitting any pair that contains NaN."""
    of_device, of_reference = np.asarray(device, float), np.asarray(reference, float)
    if of_device.ndim != 1 or of_device.shape != of_reference.shape:
        raise InputError("agreement needs one value of each device for each participant")
    whole = np.isfinite(of_device) & np.isfinite(of_reference)
    return Agreement(of_device[whole], of_reference[whole])


_VERDICTS = {"equivalent": "pass", "different": "fail", "inconclusive": "skipped"}
_INHERITED_FLAGS = ("clipped", "gaps", "other_mains", "no_rest", "held")
# These have no test of their own, so another effect must show that a person was recorded.
_UNTESTED = ("relative_power", "motion_rms", "kurtosis", "kurtosis_variation")
_HUM = ("mains_rms", "sir")  # For these, either hum or such an effect is enough.

_Conditions = tuple[tuple[str, Condition], ...]


@dataclass(frozen=True, eq=False)
class EntryResults:
    """The measurements, plots and notes from one recording, or from several pooled runs."""

    entry: Entry  # the first run
    rows: Sequence[Measurement]
    plots: Sequence[Plot]
    notes: Sequence[str]
    simulated: bool
    files: Sequence[str] = ()
    has_alpha_peak: bool = False  # sought only if the entry is in a pair

    @property
    def waveforms(self) -> list[EvokedWaveform]:
        return [plot for plot in self.plots if isinstance(plot, EvokedWaveform)]


@dataclass(frozen=True, eq=False)
class QuantityTable:
    """One quantity, with a row for each device, task or cap, and a column for each participant."""

    name: str
    unit: str
    conditions: Mapping[str, Condition]
    values: Floats
    measured: Mask  # also where the measurement has no value
    effects: Mask  # where it has a value and no flag in NO_EFFECT_FLAGS
    sources: list[Measurement]

    def of_rows(self, rows: Mask) -> Self:
        values, measured, effects = self.values[rows], self.measured[rows], self.effects[rows]
        return replace(self, values=values, measured=measured, effects=effects)


def tabulate(
    cells: Iterable[tuple[int, int, EntryResults]],
    shape: tuple[int, int],
    names: set[str],
    factor: str,
) -> list[QuantityTable]:
    """Collect the named quantities from the results at each row and column.

    Measurements belong together if their conditions differ only in participant and `factor`. Their
    channels may differ, as the peak channels of two devices do.
    """
    tables: dict[tuple[str, str, _Conditions], QuantityTable] = {}
    for row, column, analysed in cells:
        for each in (each for each in analysed.rows if each.name in names):
            shared = {k: v for k, v in each.conditions.items() if k not in ("participant", factor)}
            if (key := (each.name, each.unit, tuple(shared.items()))) not in tables:
                blanks = np.full(shape, np.nan), np.zeros(shape, bool), np.zeros(shape, bool)
                tables[key] = QuantityTable(each.name, each.unit, shared, *blanks, [])
            table = tables[key]
            table.sources.append(each)
            table.measured[row, column] = True
            if each.value is not None:
                table.values[row, column] = each.value
                table.effects[row, column] = NO_EFFECT_FLAGS.isdisjoint(each.flags)
    return list(tables.values())


def inherited_flags(sources: Sequence[Measurement]) -> tuple[str, ...]:
    return tuple(flag for flag in _INHERITED_FLAGS if any(flag in each.flags for each in sources))


@dataclass(frozen=True, eq=False)
class QuantityComparison:
    """One quantity, compared between the two devices over all participants."""

    name: str
    unit: str
    conditions: Mapping[str, Condition]
    values: Agreement
    margin: float | None
    one_sided: int  # participants in whom only one of the devices gave a value
    sources: Sequence[Measurement]  # of both devices
    effects: Mask  # where a real effect was shown, by device and participant

    @property
    def title(self) -> str:
        return f"{self.name} {formatting.conditions_text([self.difference])}".rstrip()

    @property
    def finding(self) -> str | None:
        """The outcome, or None if there is no margin.

        A response that only one device detected rules out equivalence.
        """
        if self.margin is None:
            return None
        if self._invalid_reason:
            return "inconclusive"
        finding = self.values.finding(self.margin)
        unproven = self.one_sided or not _most(self._on_both)
        return "inconclusive" if finding == "equivalent" and unproven else finding

    @property
    def difference(self) -> Measurement:
        """The device minus the reference, ± half of the 95 % confidence interval."""
        found = self._row(f"{self.name}_difference", self.values.bias, self.unit)
        half = self.values.half_interval
        update: dict[str, object] = {"uncertainty": half if math.isfinite(half) else None}
        flags = inherited_flags(self.sources)
        update |= {"flags": flags, "reason": self._invalid_reason}
        if self.margin is not None and self.finding is not None:
            update |= {"low": -self.margin, "high": self.margin, "verdict": _VERDICTS[self.finding]}
        if self.finding == "inconclusive":
            update |= {
                "flags": (*flags, INCONCLUSIVE),
                "reason": self._invalid_reason or self._inconclusive_reason,
            }
        return found.model_copy(update=update)

    @property
    def figure(self) -> Figure | None:
        unit = formatting.symbol(self.unit)
        return self.values.bland_altman(self.title, unit) if self.values.pairs else None

    def rows(self) -> Iterator[Measurement]:
        values, of = self.values, self.name
        yield self.difference
        for side, limit in zip(("lower", "upper"), values.limits, strict=True):
            yield self._row("limit_of_agreement", limit, self.unit, of=of, side=side)
        yield self._row("wilcoxon_p", values.wilcoxon_p, "", of=of)
        for name, value in zip(("spearman_rho", "spearman_p"), values.spearman, strict=True):
            yield self._row(name, value, "", of=of)
        yield self._row("pairs", values.pairs, "count", of=of)

    @property
    def _on_both(self) -> Mask:
        return np.asarray(self.effects.all(axis=0))

    @property
    def _invalid_reason(self) -> str | None:
        """The reason, if any, why the values do not measure the named quantity."""
        if wrong := [each for each in self.sources if "other_mains" in each.flags]:
            return wrong[0].reason
        if self.name not in (*_UNTESTED, *_HUM) and not any(map(_most, self.effects)):
            return "in most participants, neither device shows an effect above chance"
        return None

    @property
    def _inconclusive_reason(self) -> str:
        if self.one_sided:
            return f"in {self.one_sided} of the participants only one device gave a value"
        if self.values.pairs < 2:
            return "a confidence interval needs two pairs or more"
        if not _most(both := self._on_both):
            what = (
                "an alpha peak or a response" if self.name in (*_UNTESTED, *_HUM) else "an effect"
            )
            return (
                f"both devices show {'hum, ' * (self.name in _HUM)}{what} in only {both.sum()} of "
                f"{len(both)} participants, but equivalence needs more than half"
            )
        return "its confidence interval crosses the margin; more participants are needed to decide"

    def _row(self, name: str, value: float, unit: str, **more: Condition) -> Measurement:
        return measurement(name, value, unit).model_copy(
            update={"conditions": {**more, **self.conditions}}
        )


def compare(
    pairs: Sequence[tuple[EntryResults, EntryResults]],
    names: set[str],
    margins: Mapping[str, float],
) -> list[QuantityComparison]:
    """Compare the named quantities between the device and the reference of each pair."""
    cells = [(side, n, each) for n, pair in enumerate(pairs) for side, each in enumerate(pair)]
    tables = tabulate(cells, (2, len(pairs)), names, "role")
    physiological = np.array([all(each.has_alpha_peak for each in pair) for pair in pairs], bool)
    for table in tables:
        if table.name not in (*_UNTESTED, *_HUM):
            physiological |= table.effects.all(axis=0)
    return [_compared(table, margins.get(table.name), physiological) for table in tables]


def _compared(
    table: QuantityTable, margin: float | None, physiological: Mask
) -> QuantityComparison:
    effects = table.effects & (table.name not in _UNTESTED)
    if table.name in (*_UNTESTED, *_HUM):
        effects |= physiological
    one_sided = int((np.isfinite(table.values).sum(axis=0) == 1).sum())
    return QuantityComparison(
        table.name,
        table.unit,
        table.conditions,
        agreement(*table.values),
        margin,
        one_sided,
        table.sources,
        effects[:, table.measured.any(axis=0)],
    )


def _most(mask: Mask) -> bool:
    return bool(2 * mask.sum() > len(mask))


def waveform_correlations(device: EntryResults, reference: EntryResults) -> Iterator[Measurement]:
    """Yield Pearson's r between the two devices' evoked responses, from the trigger onwards."""
    about = {key: value for key, value in device.entry.about.items() if key != "role"}
    for first, second in zip(device.waveforms, reference.waveforms, strict=True):
        (x, y), (other_x, other_y) = first.points, second.points
        after = x >= min(0.0, x[-3])
        with np.errstate(invalid="ignore", divide="ignore"):
            r = np.corrcoef(y[after], np.interp(x[after], other_x, other_y))[0, 1]
        conditions = about | ({"label": first.label} if first.label else {})
        yield measurement("evoked_correlation", r, "").model_copy(update={"conditions": conditions})
