"""Agreement between a device and a reference, for each quantity over all participants.

Equivalence is shown by a confidence interval inside a margin, never by a non-significant test.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from wbsn.errors import InputError
from wbsn.hil.reports import formatting
from wbsn.hil.results.record import INCONCLUSIVE, Condition, Figure, Measurement, Series
from wbsn.hil.validation.output import EvokedWaveform, Plot, measurement
from wbsn.hil.validation.signals import Floats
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
_RECORDING_KEYS = ("participant", "role")
_INHERITED_FLAGS = ("clipped", "gaps", "other_mains", "no_rest")
_COHERENCES = ("ckc", "cmc")

_Quantity = tuple[str, str, tuple[tuple[str, Condition], ...]]  # name, unit and conditions


@dataclass(frozen=True, eq=False)
class EntryResults:
    """The measurements, plots and notes from one recording."""

    entry: Entry
    rows: Sequence[Measurement]
    plots: Sequence[Plot]
    notes: Sequence[str]
    simulated: bool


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
        return "inconclusive" if finding == "equivalent" and self.one_sided else finding

    @property
    def difference(self) -> Measurement:
        """The device minus the reference, ± half of the 95 % confidence interval."""
        found = self._row(f"{self.name}_difference", self.values.bias, self.unit)
        half = self.values.half_interval
        update: dict[str, object] = {"uncertainty": half if math.isfinite(half) else None}
        flags = tuple(f for f in _INHERITED_FLAGS if any(f in each.flags for each in self.sources))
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
    def _invalid_reason(self) -> str | None:
        """The reason, if any, why the values do not measure the named quantity."""
        if wrong := [each for each in self.sources if "other_mains" in each.flags]:
            return wrong[0].reason
        if self.name in _COHERENCES and all("not_significant" in s.flags for s in self.sources):
            return "no recording shows more coherence than chance gives"
        return None

    @property
    def _inconclusive_reason(self) -> str:
        if self.one_sided:
            return f"in {self.one_sided} of the participants only one device gave a value"
        if self.values.pairs < 2:
            return "a confidence interval needs two pairs or more"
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
    """Compare the named quantities, pairing measurements by name and conditions.

    Their channels may differ, as the peak channels of two devices do.
    """
    table: dict[_Quantity, tuple[Floats, list[Measurement]]] = {}
    for number, pair in enumerate(pairs):
        for side, analysed in enumerate(pair):
            for each in (each for each in analysed.rows if each.name in names):
                shared = tuple(
                    item for item in each.conditions.items() if item[0] not in _RECORDING_KEYS
                )
                blank = np.full((2, len(pairs)), np.nan)
                values, rows = table.setdefault((each.name, each.unit, shared), (blank, []))
                rows.append(each)
                values[side, number] = math.nan if each.value is None else each.value
    return [
        QuantityComparison(
            name, unit, dict(shared), agreement(*both), margins.get(name), _one_sided(both), rows
        )
        for (name, unit, shared), (both, rows) in table.items()
    ]


def _one_sided(both: Floats) -> int:
    return int((np.isfinite(both).sum(axis=0) == 1).sum())


def waveform_correlations(device: EntryResults, reference: EntryResults) -> Iterator[Measurement]:
    """Yield Pearson's r between the two devices' evoked responses, from the trigger onwards."""
    of_device, of_reference = (
        [p for p in a.plots if isinstance(p, EvokedWaveform)] for a in (device, reference)
    )
    about = {key: value for key, value in device.entry.about.items() if key != "role"}
    for first, second in zip(of_device, of_reference, strict=True):
        (x, y), (other_x, other_y) = (
            (np.array(each.series[0].x), np.array(each.series[0].y, float))
            for each in (first, second)
        )
        after = x >= min(0.0, x[-3])
        with np.errstate(invalid="ignore", divide="ignore"):
            r = np.corrcoef(y[after], np.interp(x[after], other_x, other_y))[0, 1]
        conditions = about | ({"label": first.label} if first.label else {})
        yield measurement("evoked_correlation", r, "").model_copy(update={"conditions": conditions})
