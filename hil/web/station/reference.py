"""The reference board: a known good board, whose values show whether the bench has changed."""

import math
from collections import Counter
from collections.abc import Hashable
from datetime import timedelta
from pathlib import Path

from wbsn.errors import InputError
from wbsn.hil.config.parsing import expected
from wbsn.hil.reports import formatting, grouping
from wbsn.hil.results.board import PASSING
from wbsn.hil.results.record import Measurement, Record
from wbsn.hil.runs import load_run
from wbsn.hil.web.station.certificate import measurement_title
from wbsn.hil.web.station.config import ReferenceEntry

# Five standard deviations, since hundreds of values are compared and each could stop the line.
_SCATTER_COVERAGE = 2.5
_SHARE_OF_LIMITS = 0.05  # A board's own values drift a little, with temperature for example.


class ReferenceBoard:
    def __init__(self, entry: ReferenceEntry, path: Path) -> None:
        stored = load_run(path).record
        if stored.verdict not in PASSING or not stored.serial:
            raise InputError(
                f"the reference record {path} must be a pass, and have a serial number"
            )
        self.serial = stored.serial
        self.stored_run = f"{stored.serial} {stored.started_at}"
        self.interval = timedelta(hours=entry.every_hours)
        self._tolerances = entry.tolerances
        self._stored = {
            key: row
            for key, row in _by_identity(stored).items()
            if row.value is not None
            and not row.bound
            and (
                row.name.lower() in entry.tolerances or (row.verdict in PASSING and row.uncertainty)
            )
        }
        names = dict.fromkeys(row.name.lower() for row in self._stored.values())
        for name in entry.tolerances.keys() - names:
            raise InputError(
                f"reference.tolerances: {path} has no value of {name!r}; {expected(name, names)}"
            )

    def differences(self, record: Record) -> list[str]:
        """Return a sentence for each measurement in which this run disagrees."""
        if record.verdict == "error" and record.cause != "undecided":
            return [record.error or ""]
        now, worst = _by_identity(record), dict[str, tuple[float, str]]()
        for key, stored in self._stored.items():
            found = self._difference(stored, now.get(key))
            if found and found > worst.get(stored.name, (0, "")):
                worst[stored.name] = found
        sentences = [text for _, text in sorted(worst.values(), reverse=True)]
        if record.verdict not in PASSING and not sentences:
            return ["the reference board is no longer inside the plan's limits"]
        return sentences

    def _difference(self, stored: Measurement, row: Measurement | None) -> tuple[float, str] | None:
        """Return the difference in tolerances and as a sentence, or None if it is tolerable."""
        where = formatting.channels_text([stored.channel])
        what = measurement_title(stored.name) + f" ({where})" * bool(where)
        if row is None or row.value is None:
            return math.inf, f"{what} has a stored value, but was not measured"
        assert stored.value is not None
        difference = row.value - stored.value
        if row.bound and (difference > 0) == (row.bound == "upper"):
            return None  # The stored value is consistent with the bound.
        tolerance = self._tolerances.get(stored.name.lower()) or _tolerance(stored, row)
        if abs(difference) <= tolerance:
            return None
        allowed = formatting.with_unit(formatting.rounded(tolerance, tolerance), row.unit)
        return abs(difference) / tolerance, (
            f"{what} is {formatting.result_text([row])}, but the stored value is "
            f"{formatting.value_text(stored)} and the tolerance is {allowed}"
        )


def _tolerance(stored: Measurement, row: Measurement) -> float:
    scatter = _SCATTER_COVERAGE * math.hypot(stored.own_uncertainty, row.own_uncertainty)
    statistical = math.hypot(scatter, stored.bench_uncertainty, row.bench_uncertainty)
    width = 0.0 if stored.low is None or stored.high is None else stored.high - stored.low
    return max(statistical, _SHARE_OF_LIMITS * width)


def _by_identity(record: Record) -> dict[Hashable, Measurement]:
    """Key the rows so that those of two runs match. Conditions may vary, so they are not used."""
    keyed: dict[Hashable, Measurement] = {}
    for group, rows in grouping.split(record.measurements, lambda r: (r.step, r.name)).items():
        seen: Counter[str | None] = Counter()
        for row in rows:
            channel = row.channel if rows[1:] else None  # A single row names its worst channel.
            seen[channel] += 1
            keyed[group, channel, seen[channel]] = row
    return keyed
