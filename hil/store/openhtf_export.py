"""Export of runs in the JSON format of OpenHTF 1.6."""

import json
import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from wbsn._util.atomic import write_text
from wbsn._util.paths import file_name
from wbsn.errors import InputError
from wbsn.hil.reports import formatting, grouping, to_json
from wbsn.hil.results.board import outcome_of
from wbsn.hil.results.record import Measurement, Record, StepOutcome
from wbsn.hil.store.index import RunRow

Json = dict[str, Any]

_RUN_OUTCOMES = {"pass": "PASS", "marginal": "PASS", "fail": "FAIL"}
_OUTCOMES = {"pass": "PASS", "marginal": "PASS", "fail": "FAIL", "skipped": "SKIPPED"}
_ERROR_CODES = {"undecided": "UNDECIDED", "no_answer": "NO_ANSWER"}
_NO_CODE = {"name": "", "docstring": None, "sourcecode": ""}
_OPTIONS: Json = {
    **dict.fromkeys(["name", "timeout_s", "run_if", "repeat_limit"]),
    **dict.fromkeys(["requires_state", "force_repeat", "run_under_pdb"], False),
    **dict.fromkeys(["repeat_on_measurement_fail", "repeat_on_timeout"], False),
    "stop_on_measurement_fail": False,
    "phase_name_case": "KEEP",
}
_UNITS = {  # name, UN/CEFACT code, suffix
    "Hz": ("hertz", "HTZ", "Hz"),
    "uV": ("microvolt", "D82", "µV"),
    "%": ("percent", "P1", "pct"),
    "dB": ("decibel", "2N", "dB"),
    "us": ("microsecond", "B98", "µs"),
    "ms": ("millisecond", "C26", "ms"),
    "s": ("second [unit of time]", "SEC", "s"),
    "ppm": ("part per million", "59", "ppm"),
    "mA": ("milliampere", "4K", "mA"),
    "kohm": ("kiloohm", "B49", "kΩ"),
}


def write_openhtf(folder: str | Path, runs: Iterable[tuple[RunRow, Record]]) -> None:
    """Write one JSON file per run. A run gets the same file name at every export."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {folder}: {error.strerror}") from error
    for run, record in runs:
        if record.disposition:  # It is not a test, and OpenHTF has no record of that kind.
            continue
        text = json.dumps(to_openhtf(record), allow_nan=False)
        write_text(folder / f"{file_name(run.run_id)}-{run.digest[:8]}.json", text)


def to_openhtf(record: Record) -> Json:
    start = _millis(record.started_at)
    times = {"start_time_millis": start, "end_time_millis": _millis(record.finished_at) or start}
    by_step = grouping.split(record.measurements, lambda row: row.step or "measurements")
    steps = {step.name: step for step in record.steps}
    steps |= {name: StepOutcome(name=name, status="done") for name in by_step if name not in steps}
    own = json.loads(to_json(record.model_copy(update={"measurements": ()})))
    del own["measurements"]
    return {
        "dut_id": record.serial or "UNKNOWN_DUT",
        "station_id": record.station or "",
        **times,
        "outcome": _RUN_OUTCOMES.get(record.verdict or "", "ERROR"),
        "outcome_details": _details(record),
        "marginal": record.verdict == "marginal",
        "metadata": {"test_name": record.plan and record.plan.name, "config": {}, "wbsn": own},
        "phases": [
            _phase(step, by_step.get(step.name, [])) | times | {"descriptor_id": number}
            for number, step in enumerate(steps.values(), 1)
        ],
        **{key: [] for key in ("subtests", "branches", "diagnosers", "diagnoses", "log_records")},
        "code_info": _NO_CODE,
    }


def _millis(moment: datetime | None) -> int | None:
    if moment is None:
        return None
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)


def _details(record: Record) -> list[Json]:
    details = [("SIMULATED", "No hardware was measured.")] * record.simulated
    if record.error:
        details.append((_ERROR_CODES.get(outcome_of(record), "RIG_ERROR"), record.error))
    details += [("NO_LIMITS", "Nothing was judged.")] * (record.verdict is None)
    details += [("DIAGNOSIS", line) for line in record.diagnosis]
    details += [("WARNING", line) for line in record.warnings]
    return [{"code": code, "description": text} for code, text in details]


def _phase(step: StepOutcome, rows: Sequence[Measurement]) -> Json:
    verdicts = {row.verdict for row in rows}
    result, outcome = {
        "done": ("CONTINUE", "FAIL" if "fail" in verdicts else "PASS"),
        "skipped": ("SKIP", "SKIP"),
        "error": ("STOP", "ERROR"),
    }[step.status]
    return {
        "name": step.name,
        "outcome": outcome,
        "result": {"phase_result": result},
        "marginal": outcome == "PASS" and "marginal" in verdicts,
        "measurements": {
            name: _measurement(name, row) for name, row in _by_unique_name(rows).items()
        },
        "attachments": {},
        "options": _OPTIONS,
        "subtest_name": None,
        **{key: [] for key in ("diagnosers", "diagnosis_results", "failure_diagnosis_results")},
        "codeinfo": _NO_CODE | {"docstring": step.reason},
    }


def _by_unique_name(rows: Sequence[Measurement]) -> dict[str, Measurement]:
    """Give each channel and condition its own measurement name.

    OpenHTF's dimensioned measurements would make them all share one outcome.
    """
    named: dict[str, Measurement] = {}
    for same_name in grouping.split(rows, lambda row: row.name).values():
        shared = set.intersection(*(set(row.conditions.items()) for row in same_name))
        for row in same_name:
            distinguishing = [f"{k}={v}" for k, v in row.conditions.items() if (k, v) not in shared]
            where = ",".join(filter(None, [row.channel, *distinguishing]))
            name = f"{row.name}[{where}]" if where else row.name
            named[f"{name}#{len(named)}" if name in named else name] = row
    return named


def _measurement(name: str, row: Measurement) -> Json:
    unjudged = "UNSET" if row.value is None else "PASS"  # OpenHTF's outcomes without validators
    found: Json = {"name": name, "outcome": _OUTCOMES.get(row.verdict or "", unjudged)}
    if row.value is not None and row.verdict != "skipped":
        found["measured_value"] = row.value
    low, high = (end if end is None or math.isfinite(end) else None for end in (row.low, row.high))
    if (low, high) != (None, None):
        within = " <= ".join(str(part) for part in (low, "x", high) if part is not None)
        found["validators"] = [f"x == {low}" if low == high else within]
    unit = _UNITS.get(row.unit, (row.unit, None, row.unit))
    found["units"] = dict(zip(("name", "code", "suffix"), unit, strict=True))
    return found | {"docstring": _notes(row)}


def _notes(row: Measurement) -> str:
    """Return the information that OpenHTF has no field for."""
    notes = ["marginal"] * (row.verdict == "marginal") + [f"{row.bound} bound"] * bool(row.bound)
    if row.uncertainty:
        notes.append(f"uncertainty {row.uncertainty:.3g} (k = 2)")
    conditions = [f"{key}={value}" for key, value in row.conditions.items()]
    return "; ".join([*notes, *conditions, *formatting.remarks(row)])
