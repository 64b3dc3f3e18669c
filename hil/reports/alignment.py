"""Conversion of alignments to a record, so that they print like every other result."""

import math
from collections.abc import Iterator, Mapping, Sequence

from wbsn.hil.results.record import Contribution, Measurement, Record
from wbsn.host.alignment import Alignment
from wbsn.host.alignment.files import AlignedFiles


def alignment_record(aligned: AlignedFiles, notes: Sequence[str] = ()) -> Record:
    warnings = [f"{each.name}: {text}" for each in aligned.alignments for text in each.warnings]
    return Record(
        source=aligned.reference.pulses.name,
        simulated=aligned.simulated,
        warnings=(*aligned.notes, *warnings, *notes),
        measurements=tuple(row for each in aligned.alignments for row in _rows(each)),
    )


def _rows(alignment: Alignment) -> Iterator[Measurement]:
    flags = ("pulse_times",) * alignment.used_pulse_times
    common = Measurement(name="", channel=alignment.name, value=None, unit="count")
    rows: dict[str, dict[str, object]] = {
        "time_offset": _estimate(alignment.offset_s, "s", alignment.offset_budget_s),
        "clock_drift": _estimate(alignment.drift_ppm, "ppm", alignment.drift_budget_ppm),
        "alignment_error": {
            "value": alignment.worst_error_s * 1e6,
            "unit": "us",
            "bound": "upper",
            "flags": flags,
        },
        "pulses_matched": {"value": alignment.matched},
        "pulses_missed": {"value": alignment.missed},
        "pulses_extra": {"value": alignment.extra},
    }
    for name, fields in rows.items():
        yield common.model_copy(update={"name": name, **fields})


def _estimate(value: float, unit: str, budget: Mapping[str, float]) -> dict[str, object]:
    lines = tuple(Contribution(source=name, uncertainty=each) for name, each in budget.items())
    uncertainty = math.hypot(*budget.values())
    return {"value": value, "unit": unit, "uncertainty": uncertainty, "budget": lines}
