"""Running a study, whose recordings, montage and measures are named in one TOML file."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from wbsn._util.atomic import write_text
from wbsn._util.paths import new_folder, require_writable
from wbsn.errors import InputError
from wbsn.hil import reports
from wbsn.hil.results.record import RECORD_FILE, Measurement, Record
from wbsn.hil.validation.output import EvokedWaveform, Plot
from wbsn.hil.validation.signals import mne
from wbsn.hil.validation.study import comparison, report
from wbsn.hil.validation.study.comparison import EntryResults, QuantityComparison
from wbsn.hil.validation.study.definition import Measure, StudyFile
from wbsn.hil.validation.study.entry import Entry, LoadedEntry

PAGE = "study.html"  # not report.html, which `wbsn report` would overwrite

# The readers' messages name command-line options. In a study, these are keys of the file.
_KEYS = {"rate": "rate_hz", "scale": "scale_uv", "near": "near_s"}
_OPTION = re.compile(r"(?<![\w-])--(rate|scale|near|unit|stream|sync)\b")


@dataclass(frozen=True)
class StudyResult:
    record: Record
    recordings: Sequence[EntryResults]
    compared: Sequence[QuantityComparison]
    report_path: Path | None = None


def run_study(
    path: str | Path,
    *,
    out: str | Path | None = None,
    progress: Callable[[float], None] | None = None,
) -> StudyResult:
    """Analyse a study. If `out` is given, save the results in a new folder under it."""
    started_at = datetime.now(UTC)
    mne()
    study = StudyFile.load(path)
    if out is not None:
        require_writable(Path(out))
    analysed: dict[str, EntryResults] = {}
    for number, entry in enumerate(study.tables.recordings, 1):
        with _prefix_errors(f"{path}: recordings[{number}] ({entry.title})"):
            analysed[repr(entry.about)] = _analyse(study, entry)
        if progress:
            progress(number / len(study.tables.recordings))
    pairs = [(analysed[repr(a.about)], analysed[repr(b.about)]) for a, b in study.pairs]
    names = {name for measure in study.measures.values() for name in measure.compared}
    compared = comparison.compare(pairs, names, study.tables.margins)
    rows = [row for each in compared for row in each.rows()]
    rows += [row for pair in pairs for row in comparison.waveform_correlations(*pair)]
    record = Record(
        simulated=any(each.simulated for each in analysed.values()),
        error=_unjudged_margin_error(study, compared),
        started_at=started_at,
        finished_at=datetime.now(UTC),
        software=f"wbsn {metadata.version('wbsn')}, MNE {mne().__version__}",
        source=str(path),
        plan=study.identity,
        warnings=(*_unpaired_warnings(study), *_clipping_warnings(pairs)),
        measurements=(*rows, *(row for each in analysed.values() for row in each.rows)),
    ).concluded()
    result = StudyResult(record, tuple(analysed.values()), compared)
    return result if out is None else _save(result, study, Path(out))


@contextmanager
def _prefix_errors(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {_options_as_keys(str(error))}") from error
    except MemoryError:
        raise InputError(f"{place}: it does not fit in memory; set start_s and stop_s") from None


def _options_as_keys(text: str) -> str:
    return _OPTION.sub(lambda found: _KEYS.get(found[1], found[1]), text)


def _analyse(study: StudyFile, entry: Entry) -> EntryResults:
    loaded = LoadedEntry(entry, study.tables.montage, study.tables.cleaning, study.path.parent)
    rows: list[Measurement] = []
    plots: list[Plot] = []
    for place, measure in study.measures.items():
        with _prefix_errors(place):
            for result in measure.run(loaded) if measure.applies_to(entry.task) else ():
                if isinstance(result, Measurement):
                    rows.append(_with_entry_conditions(result, loaded, measure))
                elif isinstance(result, EvokedWaveform):
                    plots.append(result.model_copy(update={"label": measure.label}))
                else:
                    plots.append(result)
    return EntryResults(
        entry, rows, plots, [*map(_options_as_keys, loaded.notes)], loaded.simulated
    )


def _with_entry_conditions(row: Measurement, loaded: LoadedEntry, measure: Measure) -> Measurement:
    label = {"label": measure.label} if measure.label else {}
    clipped = ("clipped",) * (bool(loaded.clipped) and row.unit != "count")
    conditions = {**loaded.entry.about, **label, **row.conditions}
    return row.model_copy(update={"conditions": conditions, "flags": row.flags + clipped})


def _unjudged_margin_error(study: StudyFile, compared: Sequence[QuantityComparison]) -> str | None:
    """Return an error if a margin was never applied, so that the study cannot pass."""
    if any(each.finding == "different" for each in compared):
        return None
    unused = set(study.tables.margins) - {each.name for each in compared}
    return f"no pair gave {min(unused)}, so its margin was not judged" if unused else None


def _unpaired_warnings(study: StudyFile) -> Iterator[str]:
    entries, paired = study.tables.recordings, [entry for pair in study.pairs for entry in pair]
    tasks = {entry.task for entry in entries if entry.role == "reference"}
    for entry in entries:
        if entry.task in tasks and entry not in paired:
            yield f"{entry.title} has no partner on the other device, and is in no comparison"


def _clipping_warnings(pairs: Sequence[tuple[EntryResults, EntryResults]]) -> Iterator[str]:
    for each in (each for pair in pairs for each in pair):
        if any("clipped" in row.flags for row in each.rows):
            yield f"{each.entry.title} clips, and is compared all the same"


def _save(result: StudyResult, study: StudyFile, out: Path) -> StudyResult:
    when = f"{result.record.started_at:%Y%m%dT%H%M%SZ}"
    folder = new_folder(out, when, "study", study.identity.name)
    record = result.record.model_copy(update={"run_id": folder.name})
    write_text(folder / "study.toml", study.text)
    write_text(folder / RECORD_FILE, reports.to_json(record))
    write_text(folder / PAGE, report.render_page(record, result.recordings, result.compared))
    return replace(result, record=record, report_path=folder / PAGE)
