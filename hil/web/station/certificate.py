"""A run's certificate: whether it is valid, and its results in terms that a customer knows."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from wbsn.hil.reports import formatting, grouping
from wbsn.hil.results.board import NOT_PASSING, PASSING, outcome_of
from wbsn.hil.results.record import INCONCLUSIVE, Record
from wbsn.hil.web.station.history import BoardHistory

# Any other name is shown with spaces for its underscores.
_TITLES = {
    "anomalies": "Unexplained events in the signal",
    "channel_skew": "Timing between channels",
    "chip_id": "Amplifier chip ID",
    "clock_error": "Sample clock error",
    "cmrr": "Common-mode rejection",
    "cutoff_high": "Low-pass cutoff frequency",
    "cutoff_low": "High-pass cutoff frequency",
    "data_loss_proven": "Data loss, lower bound",
    "gain_error": "Gain error across the band",
    "gain_mean": "Gain, mean of all channels",
    "gain_spread": "Gain spread between channels",
    "inverted": "Inverted channels",
    "leakage": "Leakage between channels",
    "missing_codes": "Missing ADC codes",
    "noise_rms": "Input noise, RMS",
    "signal_strength": "Radio signal strength",
    "snr": "Signal-to-noise ratio",
    "stuck_bits": "Stuck ADC bits",
    "sync_input": "Sync input faults",
    "sync_latency_max": "Longest sync latency",
    "sync_missed": "Missed sync pulses",
    "sync_skew": "Skew between sync receivers",
    "thd": "Total harmonic distortion",
    "wiring": "Open, shorted or swapped inputs",
}


class CertificateStatus(NamedTuple):
    style: str
    heading: str  # in the largest type, so it says "PASS" only on a valid certificate
    statement: str
    is_valid: bool = False


class CertificateLine(NamedTuple):
    title: str
    detail: str
    verdict: str | None
    result: str
    limit: str


def measurement_title(name: str) -> str:
    words = name.replace("_", " ")
    return _TITLES.get(name) or words[:1].upper() + words[1:]


def certificate_status(record: Record, board: BoardHistory) -> CertificateStatus:
    status = _status_of_the_board(record, board)
    if status.is_valid and record.simulated:
        result = status.statement if status.heading == "ACCEPTED" else "The simulated board passed"
        statement = f"{result.rstrip('.')}. A real board would get a certificate like this."
        return CertificateStatus("skipped", "NOT A CERTIFICATE", statement)
    return status


def _status_of_the_board(record: Record, board: BoardHistory) -> CertificateStatus:
    started_at, outcome = record.started_at and record.started_at.astimezone(), outcome_of(record)
    later = [each for each in board.entries if started_at and each.started_at > started_at]
    before_a_test = itertools.takewhile(
        lambda each: each.outcome not in (*PASSING, *NOT_PASSING), later
    )
    accepted = next((each for each in before_a_test if each.outcome == "accept"), None)
    if outcome not in PASSING and not accepted:
        return CertificateStatus(
            "skipped", "NOT A CERTIFICATE", "This test did not pass the board."
        )
    if against := [each for each in later if each.outcome in (*NOT_PASSING, "reject")]:
        what = "was rejected" if against[-1].outcome == "reject" else "did not pass a later test"
        statement = f"This board {what}, on {against[-1].started_at:%Y-%m-%d}."
        return CertificateStatus("fail", "SUPERSEDED", statement)
    if board.entries and not board.status.is_good:
        statement = "This board is waiting for an engineer's decision, or for a retest."
        return CertificateStatus("skipped", "NOT A CERTIFICATE", statement)
    if accepted:
        statement = (
            "The tests left this board undecided. "
            f"On {accepted.started_at:%Y-%m-%d} it was {accepted.disposition}"
        )
        return CertificateStatus("marginal", "ACCEPTED", statement, is_valid=True)
    untested = any(step.status != "done" for step in record.steps) or any(
        row.verdict == "skipped" for row in record.measurements
    )
    met = "This board met every limit " + (
        "that was tested" if untested else "of the plan named below"
    )
    if outcome == "marginal":
        statement = f"{met}, some by less than the uncertainty."
        return CertificateStatus("marginal", "! MARGINAL PASS", statement, is_valid=True)
    return CertificateStatus("pass", "✓ PASS", f"{met}.", is_valid=True)


def certificate_lines(record: Record) -> Iterator[CertificateLine]:
    for family in grouping.families(record.measurements):
        lines = family.brief_lines
        for rows in filter(formatting.limit_text, lines):
            # An undecided value is what an accepted board's certificate most needs to show.
            shown = [row for row in rows if row.verdict != "skipped" or INCONCLUSIVE in row.flags]
            result, limit = formatting.result_text(shown or rows), formatting.limit_text(rows)
            if family.unit == "count" and limit == "≤ 0":
                result, limit = "none" if result == "0" else result, "none allowed"
            detail = family.label(rows, lines) if lines[1:] else ""
            verdict = grouping.worst_verdict(rows)
            if verdict != "fail" and any(INCONCLUSIVE in row.flags for row in rows):
                verdict = "undecided"
            yield CertificateLine(measurement_title(family.name), detail, verdict, result, limit)
