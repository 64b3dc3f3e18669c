"""Analysing a stored run again, from its raw captures."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from wbsn._util.atomic import write_text
from wbsn._util.paths import new_folder
from wbsn.errors import InputError
from wbsn.hil.config.parsing import validated
from wbsn.hil.dut import Profile
from wbsn.hil.plans import load_criteria, required_steps
from wbsn.hil.results.record import LIMITS_ONLY, Measurement, PlanIdentity, Record
from wbsn.hil.runs import directory
from wbsn.hil.runs.collector import UNUSED_LIMIT, ResultCollector
from wbsn.hil.runs.directory import Run
from wbsn.hil.steps import STEPS


def recompute(path: str | Path, *, limits: str | Path | None = None) -> Run:
    """Analyse a run again under a plan's limits, by default its own, into a folder inside it.

    The run itself is never changed. A user's own step keeps its values, judged again.
    """
    run = directory.load_run(path)
    assert run.folder
    record = run.record
    stored_steps = directory.load_steps(run.folder)
    if limits is None and record.measurements and not stored_steps:
        raise InputError(f"{run.folder} holds no captures to analyse; name the run that made them")
    profile, measured = _stored_profile(run), _declared(run) | {"protocol", "reset"}
    criteria, text = load_criteria(limits or run.folder / directory.PLAN, profile, measured)
    results = ResultCollector(criteria)
    for outcome in record.steps:
        stored = directory.load_step(found) if (found := stored_steps.get(outcome.name)) else None
        if stored and stored.kind in STEPS:
            step = validated(STEPS[stored.kind], stored.settings, str(found))
            results.replay(outcome, step, stored.captures)
        else:
            results.add(outcome.name, _unjudged(run, outcome.name))
            results.steps.append(outcome)
    results.measurements += [
        row for row in record.measurements if row.step is None and row.name != "anomalies"
    ]
    if not stored_steps:  # a file's, whose samples the folder does not hold
        results.anomalies += record.anomalies
        results.monitored = {
            r.channel: None for r in record.measurements if r.name == "anomalies" and r.channel
        }
    redrawn = {figure.title for figure in results.figures}
    results.figures += [figure for figure in run.figures if figure.title not in redrawn]

    if limits is not None:
        results.not_tested += _not_covered(record, results.measurements, str(limits), text)

    folder = new_folder(run.folder, "recomputed")
    write_text(folder / directory.PLAN, text)
    if record.profile:
        write_text(folder / directory.PROFILE, profile.text)
    # An error that came from the old results is decided again. An error of the bench is kept.
    implied = record.model_copy(update={"error": None, "cause": None}).concluded().error
    of_bench = record.error if record.error != implied else None
    note = f"recomputed from {record.run_id}, whose verdict was {record.verdict}"
    heading = {
        "error": of_bench,
        "cause": record.cause if of_bench else None,
        "plan": record.plan if limits is None else _identity(str(limits), text),
        "warnings": (
            *(
                w
                for w in record.warnings
                if not w.startswith(UNUSED_LIMIT) and w not in results.warnings
            ),
            note,
        ),
    }
    again = Run(
        results.conclude(record.model_copy(update=heading)), tuple(results.figures), folder, run.log
    )
    again.save()
    return again


def _not_covered(record: Record, rows: list[Measurement], plan: str, text: str) -> Iterator[str]:
    """Yield what the plan or the original run would judge, but the new verdict leaves out."""
    done = {step.name.split()[0].lower() for step in record.steps if step.status == "done"}
    if lacking := [kind for kind in required_steps(text) if kind.lower() not in done]:
        yield f"The run lacks steps that {plan} requires: {', '.join(lacking)}."
    unjudged = {row.name for row in rows} - {row.name for row in rows if _has_limit(row)}
    before = dict.fromkeys(row.name for row in record.measurements if _has_limit(row))
    if dropped := [name for name in before if name in unjudged and name != "anomalies"]:
        yield f"The original run judged {', '.join(dropped)}, on which {plan} sets no limit."


def _has_limit(row: Measurement) -> bool:
    return row.low is not None or row.high is not None


def _stored_profile(run: Run) -> Profile:
    if run.folder is None or run.record.profile is None:
        return Profile.default()
    return replace(Profile.load(run.folder / directory.PROFILE), named=run.record.profile.named)


def _declared(run: Run) -> set[str]:
    return {row.name for row in run.record.measurements}


def _identity(name: str, text: str) -> PlanIdentity:
    digest = hashlib.sha256(text.encode()).hexdigest()
    return PlanIdentity(name=Path(name).stem, version=LIMITS_ONLY, sha256=digest)


def _unjudged(run: Run, label: str) -> Iterator[Measurement]:
    for row in run.record.measurements:
        if row.step == label and row.name != "anomalies":
            yield row if row.name in ("protocol", "reset") else row.unjudged()
