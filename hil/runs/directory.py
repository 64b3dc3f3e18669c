"""A run's folder. `record.json` is written atomically, after the files that it depends on."""

import codecs
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, TypeAdapter, ValidationError

from wbsn._util.atomic import write_text
from wbsn._util.paths import file_name, sha256_of
from wbsn.errors import InputError, RigError
from wbsn.hil import reports
from wbsn.hil.results.record import RECORD_FILE, Figure, Record
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps import STEPS, Step
from wbsn.host import wbsn_file
from wbsn.host.driver.log import text_of

REPORT, FIGURES, LOG = "report.html", "figures.json", "log.txt"
PLAN, BENCH, PROFILE, CAPTURES = "plan.toml", "bench.toml", "profile.toml", "captures"

T = TypeVar("T")
_FIGURES = TypeAdapter(tuple[Figure, ...])


@dataclass(frozen=True)
class Run:
    record: Record
    figures: tuple[Figure, ...] = ()
    folder: Path | None = None
    log: tuple[str, ...] = ()  # the lines of the units' logs and of the console

    @property
    def report_path(self) -> Path | None:
        return self.folder / REPORT if self.folder else None

    def save(self) -> None:
        assert self.folder
        write_text(self.folder / FIGURES, _FIGURES.dump_json(self.figures).decode())
        if self.log:
            write_text(self.folder / LOG, "".join(f"{line}\n" for line in self.log))
        write_text(self.folder / RECORD_FILE, reports.to_json(self.record))
        self.write_report()

    def write_report(self) -> None:
        assert self.report_path
        write_text(self.report_path, reports.render_html(self.record, self.figures, self.log))


class StoredStep(BaseModel):
    """One step's settings and captures. The samples are in the .wbsn file of the same name."""

    label: str
    kind: str | None  # None for a user's own step, whose code a folder never carries
    settings: dict[str, Any]
    captures: list[Capture]
    recorded: list[int]  # which of the captures have samples
    samples_sha256: str | None
    lead_ins: list[int] = []  # which have a lead-in; those follow all the others in the file


def save_step(
    folder: Path, number: int, label: str, step: Step, captures: Sequence[Capture]
) -> None:
    kind = next((name for name, model in STEPS.items() if type(step) is model), None)
    recorded = [i for i, capture in enumerate(captures) if capture.recording]
    lead_ins = [i for i, capture in enumerate(captures) if capture.lead_in]
    recordings = [*(each.recording for each in captures), *(each.lead_in for each in captures)]
    path = folder / CAPTURES / f"{number:02}-{file_name(label)}.json"
    try:
        path.parent.mkdir(exist_ok=True)
        if recorded:
            wbsn_file.write(path.with_suffix(".wbsn"), filter(None, recordings))
    except (OSError, InputError) as error:
        raise RigError(f"cannot keep the captures: {error}") from error
    stored = StoredStep(
        label=label,
        kind=kind,
        settings=step.model_dump(mode="json"),
        captures=list(captures),
        recorded=recorded,
        lead_ins=lead_ins,
        samples_sha256=sha256_of(path.with_suffix(".wbsn")) if recorded else None,
    )
    write_text(path, stored.model_dump_json())


def load_steps(folder: Path) -> dict[str, Path]:
    """Return the path of each step's captures, by its label."""
    paths = sorted((folder / CAPTURES).glob("[0-9]*.json"))
    return {_read(path, TypeAdapter(StoredStep)).label: path for path in paths}


def load_step(path: Path) -> StoredStep:
    stored = _read(path, TypeAdapter(StoredStep))
    samples = path.with_suffix(".wbsn")
    if stored.recorded and sha256_of(samples) != stored.samples_sha256:
        raise InputError(f"{samples} has changed since the run, so it cannot be analysed again")
    recordings = wbsn_file.read_all(samples) if stored.recorded else []
    places = [
        *((i, "recording") for i in stored.recorded),
        *((i, "lead_in") for i in stored.lead_ins),
    ]
    for (index, key), recording in zip(places, recordings, strict=True):
        stored.captures[index] = stored.captures[index].model_copy(update={key: recording})
    return stored


def load_run(path: str | Path) -> Run:
    """Load a run, given its folder, its record or its report."""
    path = Path(path)
    folder = path.parent if path.name == REPORT else path
    record_path = folder / RECORD_FILE if folder.is_dir() else path
    if not record_path.exists() and (inside := sorted(folder.glob(f"*/{RECORD_FILE}"))):
        raise InputError(
            f"{folder} has no {RECORD_FILE}; name one run, such as {inside[-1].parent}"
        )
    record = _read(record_path, TypeAdapter(Record))
    figures_path = record_path.with_name(FIGURES)
    figures = _read(figures_path, _FIGURES) if figures_path.exists() else ()
    return Run(record, figures, record_path.parent, _read_log(record_path.with_name(LOG)))


def _read_log(path: Path) -> tuple[str, ...]:
    """Return a log's lines. No verdict depends on it, so a damaged log is not an error."""
    try:
        data = path.read_bytes() if path.is_file() else b""
    except OSError as error:
        return (f"[cannot read {path.name}: {error.strerror}]",)
    return tuple(map(text_of, data.removeprefix(codecs.BOM_UTF8).splitlines()))


def _read(path: Path, kind: TypeAdapter[T]) -> T:
    try:
        content = json.loads(path.read_bytes())
        if kind.core_schema.get("cls") is Record and not (
            # Under pydantic 2.10, the first release wrote the field's name and not its alias.
            isinstance(content, dict) and content.keys() & {"schema", "schema_version"}
        ):
            raise ValueError("it has no schema number")
        return kind.validate_python(content)
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; is that a run's folder?"
        ) from error
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise InputError(f"{path} is not part of a run: {where}: {first['msg']}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not part of a run: {error}") from error
