"""The result of a study: its record, and the parts from which its report is made."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from wbsn.hil.results.record import Figure, Measurement, Record
from wbsn.hil.validation.study.comparison import EntryResults, QuantityComparison
from wbsn.hil.validation.study.contrasts import Contrast


@dataclass(frozen=True)
class StudyResult:
    record: Record
    recordings: Sequence[EntryResults]
    compared: Sequence[QuantityComparison]
    report_path: Path | None = None
    contrasts: Sequence[Contrast] = ()
    grand_averages: Sequence[Measurement | Figure] = ()
