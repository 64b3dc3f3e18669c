"""Conversion of alignments to a record, so that they print like every other result."""

from collections.abc import Iterator, Mapping, Sequence

from wbsn.hil.metrology import Estimate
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
    def row(name: str, estimate: Estimate, unit: str, budget: Mapping[str, float]) -> Measurement:
        lines = [Contribution(source=source, uncertainty=each) for source, each in budget.items()]
        return Measurement.from_estimate(name, alignment.name, estimate, unit, {}, lines)

    flags = ("pulse_times",) * alignment.used_pulse_times
    worst_error_us = Estimate(alignment.worst_error_s * 1e6, bound="upper", flags=flags)
    yield row("time_offset", Estimate(alignment.offset_s), "s", alignment.offset_budget_s)
    yield row("clock_drift", Estimate(alignment.drift_ppm), "ppm", alignment.drift_budget_ppm)
    yield row("alignment_error", worst_error_us, "us", {})
    # model_copy skips validation, which would turn the counts into floats in the JSON.
    count = Measurement(name="", channel=alignment.name, value=None, unit="count")
    yield count.model_copy(update={"name": "pulses_matched", "value": alignment.matched})
    yield count.model_copy(update={"name": "pulses_missed", "value": alignment.missed})
    yield count.model_copy(update={"name": "pulses_extra", "value": alignment.extra})
