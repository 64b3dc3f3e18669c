"""Whether two devices agree. Equivalence is shown against a margin, never by a test that fails."""

import itertools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from wbsn.errors import InputError
from wbsn.hil.results.record import Figure, Series
from wbsn.hil.validation.signals import Floats

Finding = Literal["equivalent", "different", "inconclusive"]

CONFIDENCE = 0.95
_FEWEST_RANKS = 3
_EXACT_RANKS = 8  # pairs, up to which every order is tried


@dataclass(frozen=True, eq=False)
class Agreement:
    """Of paired values, one pair a participant. What too few pairs cannot give is NaN."""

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
        """Of the bias, by Student's t."""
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
        """The rank correlation and its p, which for few pairs is exact."""
        if self.pairs < _FEWEST_RANKS or not (np.ptp(self.device) and np.ptp(self.reference)):
            return math.nan, math.nan
        found = stats.spearmanr(self.device, self.reference)
        if self.pairs > _EXACT_RANKS:
            return float(found.statistic), float(found.pvalue)
        own, theirs = (
            stats.rankdata(v) - (self.pairs + 1) / 2 for v in (self.device, self.reference)
        )
        orders = np.array(list(itertools.permutations(own)))
        as_far = np.abs(orders @ theirs) >= abs(own @ theirs) - 1e-9
        return float(found.statistic), float(as_far.mean())

    def finding(self, margin: float) -> Finding:
        """Equivalent if the whole interval lies inside ± margin, different if all of it outside."""
        if abs(self.bias) + self.half_interval <= margin:
            return "equivalent"
        return "different" if abs(self.bias) - self.half_interval > margin else "inconclusive"

    def bland_altman(self, title: str, unit: str) -> Figure:
        """Its first series is the pairs. The others are level lines."""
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
    """A pair in which either value is NaN is left out."""
    own, theirs = np.asarray(device, float), np.asarray(reference, float)
    if own.ndim != 1 or own.shape != theirs.shape:
        raise InputError("agreement needs one value of each device for each participant")
    whole = np.isfinite(own) & np.isfinite(theirs)
    return Agreement(own[whole], theirs[whole])
