"""Pooling the runs of one participant, task, cap and role, so that a measure sees one recording."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from wbsn.errors import InputError
from wbsn.hil.validation.signals import Floats, Signals
from wbsn.hil.validation.study.entry import LoadedEntry

_SAME_RATE = 1e-3  # Rates that were estimated from time stamps differ by less than this fraction.


class PooledRuns:
    """Runs end to end. Each is cleaned by itself, and no epoch spans two."""

    def __init__(self, runs: Sequence[LoadedEntry]) -> None:
        self.runs, first = runs, runs[0]
        for run in runs:
            if abs(run.rate_hz / first.rate_hz - 1) > _SAME_RATE:
                raise InputError(
                    f"{run.entry.file} has {run.rate_hz:g} samples a second and {first.entry.file} "
                    f"has {first.rate_hz:g}, so they cannot be pooled; give them different tasks"
                )
        self._notes = [f"{len(runs)} runs are pooled"] * (len(runs) > 1)

    @cached_property
    def recorded(self) -> Signals:
        return self._pooled([run.recorded for run in self.runs])

    @cached_property
    def cleaned(self) -> Signals:
        return self._pooled([run.cleaned for run in self.runs])

    @property
    def notes(self) -> list[str]:
        own = [
            f"run {number}: " * (len(self.runs) > 1) + note
            for number, run in enumerate(self.runs, 1)
            for note in run.notes
        ]
        return [*dict.fromkeys(self._notes), *own]

    def run_conditions(self, run: LoadedEntry) -> dict[str, int]:
        return {"run": self.runs.index(run) + 1} if len(self.runs) > 1 else {}

    def signals(self, names: Sequence[str]) -> Signals:
        return self._pooled([run.signals(names) for run in self.runs])

    def triggers_s(self, names: str | Sequence[str]) -> Floats:
        return np.unique(self.pooled_s(self.markers_s(names))[:, 0])

    def markers_s(self, names: str | Sequence[str]) -> list[Floats]:
        """Return each run's rows of trigger time and end. Every name must occur in some run."""
        names = [names] if isinstance(names, str) else names
        found = [[run.markers_s(name) for name in names] for run in self.runs]
        for name, in_runs in zip(names, zip(*found, strict=True), strict=True):
            if not any(map(len, in_runs)):
                raise InputError(f"there are no triggers {name!r}{self.runs[0].marker_hint(name)}")
        return [np.unique(np.vstack(own), axis=0) for own in found]

    def pooled_s(self, times_s: Sequence[Floats]) -> Floats:
        """Return each run's own times as times of the pooled signals."""
        starts = np.cumsum([0, *(run.length + 1 for run in self.runs[:-1])])
        parts = zip(self.runs, starts, times_s, strict=True)
        samples = np.concatenate([start + own_s * run.rate_hz for run, start, own_s in parts])
        return np.asarray(samples / self.runs[0].rate_hz)

    def _pooled(self, runs: Sequence[Signals]) -> Signals:
        pooled = Signals.pooled(runs)
        shared = {run.labels[row] for run in runs for row in run.rows(pooled.labels)}
        if lacking := sorted({label for run in runs for label in run.labels} - shared):
            self._notes.append(
                f"channels that are bad or absent in a run were left out: {', '.join(lacking)}"
            )
        return pooled
