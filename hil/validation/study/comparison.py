"""The device against the reference: each quantity over all participants."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wbsn.hil.reports import formatting
from wbsn.hil.results.record import INCONCLUSIVE, Condition, Figure, Measurement
from wbsn.hil.validation.output import Plot, Waveform, row
from wbsn.hil.validation.paired import Agreement, agreement
from wbsn.hil.validation.signals import Floats
from wbsn.hil.validation.study.tables import Entry

_VERDICTS = {"equivalent": "pass", "different": "fail", "inconclusive": "skipped"}
_WHOSE = ("participant", "role")
_INHERITED = ("clipped", "gaps", "other_mains", "no_rest")
_COHERENCES = ("ckc", "cmc")

_Quantity = tuple[str, str, tuple[tuple[str, Condition], ...]]  # name, unit and conditions


@dataclass(frozen=True, eq=False)
class Analysed:
    """All that one recording gave."""

    entry: Entry
    rows: Sequence[Measurement]
    plots: Sequence[Plot]
    notes: Sequence[str]
    simulated: bool


@dataclass(frozen=True, eq=False)
class Compared:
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
        """A response that one device missed is no sign of agreement, so it bars equivalence."""
        if self.margin is None:
            return None
        if self._void:
            return "inconclusive"
        finding = self.values.finding(self.margin)
        return "inconclusive" if finding == "equivalent" and self.one_sided else finding

    @property
    def difference(self) -> Measurement:
        """Device less reference. Its uncertainty is half of the 95 % confidence interval."""
        found = self._row(f"{self.name}_difference", self.values.bias, self.unit)
        half = self.values.half_interval
        update: dict[str, object] = {"uncertainty": half if math.isfinite(half) else None}
        flags = tuple(f for f in _INHERITED if any(f in each.flags for each in self.sources))
        update |= {"flags": flags, "reason": self._void}
        if self.margin is not None and self.finding is not None:
            update |= {"low": -self.margin, "high": self.margin, "verdict": _VERDICTS[self.finding]}
        if self.finding == "inconclusive":
            update |= {"flags": (*flags, INCONCLUSIVE), "reason": self._void or self._doubt}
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
    def _void(self) -> str | None:
        """Why the values are not of the thing that they are named for."""
        if wrong := [each for each in self.sources if "other_mains" in each.flags]:
            return wrong[0].reason
        if self.name in _COHERENCES and all("not_significant" in s.flags for s in self.sources):
            return "no recording shows more coherence than chance gives"
        return None

    @property
    def _doubt(self) -> str:
        if self.one_sided:
            return f"in {self.one_sided} of the participants only one device gave a value"
        if self.values.pairs < 2:
            return "a confidence interval needs two pairs or more"
        return "its confidence interval crosses the margin; it takes more participants to decide"

    def _row(self, name: str, value: float, unit: str, **more: Condition) -> Measurement:
        return row(name, value, unit).model_copy(update={"conditions": {**more, **self.conditions}})


def compare(
    pairs: Sequence[tuple[Analysed, Analysed]], names: set[str], margins: Mapping[str, float]
) -> list[Compared]:
    """Rows pair up by name and conditions. Their channels may differ, as peak channels do."""
    table: dict[_Quantity, tuple[Floats, list[Measurement]]] = {}
    for number, pair in enumerate(pairs):
        for side, analysed in enumerate(pair):
            for each in (each for each in analysed.rows if each.name in names):
                shared = tuple(item for item in each.conditions.items() if item[0] not in _WHOSE)
                blank = np.full((2, len(pairs)), np.nan)
                values, rows = table.setdefault((each.name, each.unit, shared), (blank, []))
                rows.append(each)
                values[side, number] = math.nan if each.value is None else each.value
    return [
        Compared(
            name, unit, dict(shared), agreement(*both), margins.get(name), _one_sided(both), rows
        )
        for (name, unit, shared), (both, rows) in table.items()
    ]


def _one_sided(both: Floats) -> int:
    return int((np.isfinite(both).sum(axis=0) == 1).sum())


def waveform_correlations(device: Analysed, reference: Analysed) -> Iterator[Measurement]:
    """Pearson's r between the two devices' evoked responses, from the trigger on."""
    own, theirs = ([p for p in a.plots if isinstance(p, Waveform)] for a in (device, reference))
    about = {key: value for key, value in device.entry.about.items() if key != "role"}
    for first, second in zip(own, theirs, strict=True):
        (x, y), (other_x, other_y) = (
            (np.array(each.series[0].x), np.array(each.series[0].y, float))
            for each in (first, second)
        )
        after = x >= min(0.0, x[-3])
        with np.errstate(invalid="ignore", divide="ignore"):
            r = np.corrcoef(y[after], np.interp(x[after], other_x, other_y))[0, 1]
        conditions = about | ({"label": first.label} if first.label else {})
        yield row("evoked_correlation", r, "").model_copy(update={"conditions": conditions})
