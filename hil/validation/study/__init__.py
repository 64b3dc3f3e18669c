"""Running a study, whose recordings, montage and measures are named in one TOML file."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from wbsn._util.atomic import write_text
from wbsn._util.paths import new_folder, require_writable
from wbsn.errors import InputError
from wbsn.hil import reports
from wbsn.hil.results.record import RECORD_FILE, Figure, Measurement, Record
from wbsn.hil.validation.evoked import EvokedWaveform
from wbsn.hil.validation.output import Plot, measurement
from wbsn.hil.validation.signals import mne
from wbsn.hil.validation.spectra import has_alpha_peak
from wbsn.hil.validation.study import comparison, report
from wbsn.hil.validation.study.comparison import EntryResults, QuantityComparison
from wbsn.hil.validation.study.contrasts import Contrast, contrasts
from wbsn.hil.validation.study.definition import StudyFile
from wbsn.hil.validation.study.entry import Entry, LoadedEntry
from wbsn.hil.validation.study.grand_average import grand_averages
from wbsn.hil.validation.study.result import StudyResult
from wbsn.hil.validation.study.runs import PooledRuns

PAGE = "study.html"  # not report.html, which `wbsn report` would overwrite

# The readers' messages name command-line options. In a study, these are keys of the file.
_KEYS = {"rate": "rate_hz", "scale": "scale_uv", "near": "near_s"}
_OPTION = re.compile(r"(?<![\w-])--(rate|scale|near|unit|stream|sync)\b")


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
    for number, runs in enumerate(groups := study.runs, 1):
        analysed[repr(runs[0].about)] = _analyse(study, runs)
        if progress:
            progress(number / len(groups))
    recordings = tuple(analysed.values())
    pairs = [(analysed[repr(a.about)], analysed[repr(b.about)]) for a, b in study.pairs]
    compared = comparison.compare(pairs, set(study.compared), study.tables.margins)
    within, averages = list(_contrasts(study, recordings)), list(grand_averages(recordings))
    rows = [row for each in compared for row in each.rows()]
    rows += [row for pair in pairs for row in comparison.waveform_correlations(*pair)]
    rows += [row for each in within for row in each.rows()]
    rows += [each for each in averages if isinstance(each, Measurement)]
    record = Record(
        simulated=any(each.simulated for each in recordings),
        error=_unjudged_margin_error(study, compared),
        started_at=started_at,
        finished_at=datetime.now(UTC),
        software=f"wbsn {metadata.version('wbsn')}, MNE {mne().__version__}",
        source=str(path),
        plan=study.identity,
        warnings=(*_unpaired_warnings(study), *_clipping_warnings(pairs)),
        measurements=(*rows, *(row for each in recordings for row in each.rows)),
    ).concluded()
    result = StudyResult(record, recordings, compared, contrasts=within, grand_averages=averages)
    return result if out is None else _save(result, study, Path(out))


@contextmanager
def _prefix_errors(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {_options_as_keys(str(error))}") from error
    except MemoryError:
        raise InputError(
            f"{place}: the data does not fit in memory; set start_s and stop_s"
        ) from None


def _options_as_keys(text: str) -> str:
    return _OPTION.sub(lambda found: _KEYS.get(found[1], found[1]), text)


def _place(study: StudyFile, entries: Sequence[Entry]) -> str:
    numbers = ", ".join(str(study.tables.recordings.index(each) + 1) for each in entries)
    return f"{study.path}: recordings[{numbers}] ({entries[0].title})"


def _analyse(study: StudyFile, entries: Sequence[Entry]) -> EntryResults:
    tables, loaded = study.tables, []
    for entry in entries:
        with _prefix_errors(_place(study, [entry])):
            loaded.append(LoadedEntry(entry, tables.montage, tables.cleaning, study.path.parent))
    first, clipped = entries[0], any(run.clipped for run in loaded)
    rows: list[Measurement] = []
    plots: list[Plot] = []
    with _prefix_errors(_place(study, entries)):
        runs = PooledRuns(loaded)
        for place, measure in study.measures.items():
            with _prefix_errors(place):
                for result in measure.run(runs) if measure.applies_to(first.task) else ():
                    if isinstance(result, Measurement):
                        rows.append(_with_entry_conditions(result, first, measure.label, clipped))
                    else:
                        plots.append(_with_label(result, measure.label))
        alpha = any(first in pair for pair in study.pairs) and has_alpha_peak(runs.recorded)
    rows += [_with_entry_conditions(row, first) for row in _dropped_components(runs)]
    notes, files = [*map(_options_as_keys, runs.notes)], [each.file for each in entries]
    return EntryResults(first, rows, plots, notes, any(r.simulated for r in loaded), files, alpha)


def _dropped_components(runs: PooledRuns) -> Iterator[Measurement]:
    for run in runs.runs:
        for each in run.dropped:
            row = measurement("ica_dropped", each.correlation, "", channel=each.eog)
            which = {**runs.run_conditions(run), "component": each.number}
            yield row.model_copy(update={"conditions": which})


def _with_entry_conditions(
    row: Measurement, entry: Entry, label: str | None = None, clipped: bool = False
) -> Measurement:
    conditions = {**entry.about, **({"label": label} if label else {}), **row.conditions}
    flags = row.flags + ("clipped",) * (clipped and row.unit != "count")
    return row.model_copy(update={"conditions": conditions, "flags": flags})


def _with_label(plot: Plot, label: str | None) -> Plot:
    title = f"{label}: {plot.title}" if label else plot.title
    if isinstance(plot, EvokedWaveform):
        return plot.model_copy(update={"title": title, "label": label})
    if isinstance(plot, Figure):
        return plot.model_copy(update={"title": title})
    return replace(plot, title=title)


def _contrasts(study: StudyFile, recordings: Sequence[EntryResults]) -> Iterator[Contrast]:
    for number, wanted in enumerate(study.tables.comparisons, 1):
        names = set(wanted.measurements or study.compared)
        found = list(contrasts(recordings, wanted.factor, wanted.levels, names))
        shared = {each.table.name for each in found if (each.table.measured.sum(axis=0) > 1).any()}
        if not shared or set(wanted.measurements) - shared:
            what = min(set(wanted.measurements) - shared, default="the same measurement")
            raise InputError(
                f"{study.path}: comparisons[{number}]: no participant has {what} in two of these "
                f"{wanted.factor}s, under the same label and conditions"
            )
        yield from found


def _unjudged_margin_error(study: StudyFile, compared: Sequence[QuantityComparison]) -> str | None:
    """Return an error if a margin was never applied, so that the study cannot pass."""
    if any(each.finding == "different" for each in compared):
        return None
    unused = set(study.tables.margins) - {each.name for each in compared}
    return f"no pair gave {min(unused)}, so its margin was not judged" if unused else None


def _unpaired_warnings(study: StudyFile) -> Iterator[str]:
    entries = [runs[0] for runs in study.runs]
    paired = [entry for pair in study.pairs for entry in pair]
    tasks = {entry.task for entry in entries if entry.role == "reference"}
    for entry in entries:
        if entry.task in tasks and entry not in paired:
            yield f"{entry.title} is not compared, because the other device has no such recording"


def _clipping_warnings(pairs: Sequence[tuple[EntryResults, EntryResults]]) -> Iterator[str]:
    for each in (each for pair in pairs for each in pair):
        if any("clipped" in row.flags for row in each.rows):
            yield f"{each.entry.title} has clipped samples, but is still compared"


def _save(result: StudyResult, study: StudyFile, out: Path) -> StudyResult:
    when = f"{result.record.started_at:%Y%m%dT%H%M%SZ}"
    folder = new_folder(out, when, "study", study.identity.name)
    record = result.record.model_copy(update={"run_id": folder.name})
    write_text(folder / "study.toml", study.text)
    write_text(folder / RECORD_FILE, reports.to_json(record))
    result = replace(result, record=record, report_path=folder / PAGE)
    write_text(folder / PAGE, report.render_page(result))
    return result
