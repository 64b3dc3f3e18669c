"""The index of one runs folder, in a database that other stations may share."""

import socket
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from datetime import datetime
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import sqlalchemy as sa

from wbsn._util.atomic import retry_while_in_use, write_text
from wbsn.errors import InputError, RigError
from wbsn.hil.results.directory import RunDirectory, RunSummary
from wbsn.hil.results.record import RECORD_FILE, Record
from wbsn.hil.store import schema
from wbsn.hil.store.database import CorruptDatabase, Database, parse_url, sqlite_url
from wbsn.hil.store.serialization import (
    MeasurementBlock,
    SerializedRun,
    decompress_record,
    digest_of,
    escape_for_database,
    read_run,
    unpack,
)

_INDEX_FILE = "index.sqlite"
_SOURCE_ID_FILE = ".index-id"
_WRITE_BATCH_RUNS = 25
_READ_BATCH_RUNS = 2500
_RARE_MATCH_RUNS = 500
_AGE = attrgetter("started_at", "digest")

T = TypeVar("T")
ProgressCallback = Callable[[int, int], None]  # called with the runs done and the total


class RunRow(NamedTuple):
    """The indexed fields of one run."""

    digest: str
    run_id: str  # its folder's name
    serial: str | None
    verdict: str | None
    started_at: datetime
    simulated: bool
    plan: str | None
    station: str | None
    operator: str | None
    lot: str | None
    firmware: str | None


@dataclass(frozen=True, kw_only=True)
class CatchUp:
    """The outcome of updating the index from the runs folder."""

    added: int = 0
    damaged: tuple[str, ...] = ()  # each record that was skipped, and why
    gone: int = 0  # indexed runs whose folders are no longer there

    @property
    def warnings(self) -> list[str]:
        remedy = "`wbsn index RUNS --rebuild`, with the same --db if there is one, removes them"
        gone = (
            f"indexed runs whose folders no longer exist are still counted ({self.gone}); {remedy}"
        )
        return [*self.damaged, *[gone] * bool(self.gone)]


class Index:
    """The index of a runs folder.

    It connects only when it is used. If the database is unavailable, every use raises `StoreDown`
    within the deadline.
    """

    def __init__(
        self, folder: str | Path = "runs", *, url: str | None = None, deadline_s: float = 20.0
    ) -> None:
        self.folder = Path(folder)
        self._own_file = None if url else self.folder / _INDEX_FILE
        target = parse_url(url) if url else sqlite_url(self.folder / _INDEX_FILE)
        self._database = Database(target, deadline_s)
        self.name = self._database.name  # without any password
        self.warnings: list[str] = []  # from the last update

    def catch_up(self, *, progress: ProgressCallback | None = None) -> CatchUp:
        """Index the folders that are new, or whose record has changed."""
        return self._update(progress, rebuild=False)

    def rebuild(self, *, progress: ProgressCallback | None = None) -> CatchUp:
        """Read every folder again, and drop runs whose folders are gone.

        Other stations' runs are kept.
        """
        try:
            return self._update(progress, rebuild=True)
        except CorruptDatabase as error:
            if self._own_file is None:
                raise InputError(
                    f"{self.name} is not a valid index; remove it, or name another"
                ) from error
        retry_while_in_use(self._own_file.unlink)
        return self._update(progress, rebuild=True)

    def search(self, serial_part: str, *, limit: int | None = None) -> list[RunRow]:
        """Return the newest runs whose serial contains this text, in any letter case."""
        return self._rows(self._matching(_select_run_rows(), serial_part, limit))

    def runs(self) -> list[RunRow]:
        """Return the runs of every station, oldest first."""
        return self.runs_with_outcomes()[0]

    def runs_with_outcomes(
        self, since: datetime | None = None
    ) -> tuple[list[RunRow], dict[str, str]]:
        """Return the runs, oldest first, and the outcome of each by its digest.

        With `since`, boards that have no run from then on are left out.
        """
        runs = schema.runs.c
        query = _select_run_rows().add_columns(runs.outcome)
        if since:
            recent = sa.select(runs.serial_folded).where(runs.started_at >= since)
            query = query.where(runs.serial_folded.in_(recent))
        self._database.require_present()
        found = self._all(query)
        rows = sorted((RunRow._make(row[:-1]) for row in found), key=_AGE)
        return rows, {row[0]: row[-1] for row in found}

    def start_of_latest(self, count: int) -> datetime | None:
        """Return when the latest `count` runs began, or None if there are no more than that."""
        started_at = schema.runs.c.started_at
        self._database.require_present()
        found = self._all(sa.select(started_at).order_by(started_at.desc()).offset(count).limit(1))
        return found[0][0] if found else None

    def latest_summaries(self, serial_part: str, limit: int | None) -> list[RunSummary]:
        """Return what `search` finds, as summaries."""
        return self._summaries(self._matching(_select_summaries(), serial_part, limit))

    def board_summaries(self, serial: str) -> list[RunSummary]:
        """Return the runs that have this whole serial, in any letter case."""
        folded = escape_for_database(serial).casefold()
        return self._summaries(_select_summaries().where(schema.runs.c.serial_folded == folded))

    def add_folders(self, names: Sequence[str]) -> None:
        """Index these run folders without looking at any other."""
        stamps = dict(RunDirectory(self.folder).stamps(names))
        self._add(_source_id(self.folder), stamps, None, rebuild=False)

    def readings(self, digests: Sequence[str]) -> list[MeasurementBlock]:
        """Return the measurements of these runs, as arrays."""
        blocks = []
        for batch in _batches(digests, _READ_BATCH_RUNS):
            by_layout: dict[str, list[tuple[str, bytes, bytes]]] = {}
            for digest, layout, numbers, failed in self._fetch(schema.readings, batch):
                by_layout.setdefault(layout, []).append((digest, numbers, failed))
            layouts = sorted(self._fetch(schema.layouts, list(by_layout)))
            blocks += [unpack(layout, by_layout[digest]) for digest, layout in layouts]
        return blocks

    def records(
        self, rows: Sequence[RunRow], *, progress: ProgressCallback | None = None
    ) -> Iterator[tuple[RunRow, Record]]:
        """Yield the full record of each run, holding only a few in memory at a time."""
        for number, batch in enumerate(_batches(rows, _WRITE_BATCH_RUNS)):
            if progress:
                progress(number * _WRITE_BATCH_RUNS, len(rows))
            found = dict(self._fetch(schema.records, [row.digest for row in batch]))
            yield from ((r, decompress_record(found[r.digest])) for r in batch if r.digest in found)

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _update(self, progress: ProgressCallback | None, *, rebuild: bool) -> CatchUp:
        _require_runs_folder(self.folder)
        source, folders = _source_id(self.folder), schema.folders.c
        query = sa.select(folders.name, folders.stamp).where(folders.source == source)
        known: dict[str, str] = dict(self._all(query))
        stamps = dict(RunDirectory(self.folder).scan())
        due = [
            n
            for n, stamp in stamps.items()
            if rebuild or known.get(escape_for_database(n)) != stamp
        ]
        added, damaged = self._add(source, {n: stamps[n] for n in sorted(due)}, progress, rebuild)
        gone = known.keys() - map(escape_for_database, stamps)
        stale = (known.keys() & map(escape_for_database, damaged)) | (gone if rebuild else set())
        for names in _batches(sorted(stale), _READ_BATCH_RUNS):
            self._database.write(partial(_remove_runs, source=source, names=names))
        outcome = CatchUp(added=added, damaged=tuple(damaged.values()), gone=len(gone - stale))
        self.warnings = outcome.warnings
        return outcome

    def _add(
        self, source: str, stamps: dict[str, str], progress: ProgressCallback | None, rebuild: bool
    ) -> tuple[int, dict[str, str]]:
        added, done, damaged = 0, 0, {}
        for names in _batches(list(stamps), _WRITE_BATCH_RUNS):
            entries = []
            for name in names:
                try:
                    entries.append(read_run(self.folder, name, stamps[name]))
                except InputError as error:
                    damaged[name] = str(error)
            if entries:
                work = partial(_insert_runs, source=source, entries=entries, rebuild=rebuild)
                added += self._database.write(work)
            done += len(names)
            if progress:
                progress(done, len(stamps))
        return added, damaged

    def _fetch(self, table: sa.Table, digests: Sequence[str]) -> Sequence[Any]:
        return self._all(table.select().where(table.c.digest.in_(digests)))

    def _rows(self, query: sa.Executable) -> list[RunRow]:
        self._database.require_present()
        return list(map(RunRow._make, self._all(query)))

    def _matching(
        self, query: sa.Select[Any], serial_part: str, limit: int | None
    ) -> sa.Select[Any]:
        self._database.require_present()
        runs = schema.runs.c
        if part := escape_for_database(serial_part).casefold():
            # A rare match is found far sooner among the serials than among all runs in time order.
            matches = runs.serial_folded.contains(part, autoescape=True)
            few = self._all(sa.select(runs.serial_folded).where(matches).limit(_RARE_MATCH_RUNS))
            is_rare = len(few) < _RARE_MATCH_RUNS
            query = query.where(runs.serial_folded.in_([s for (s,) in few]) if is_rare else matches)
        query = query.order_by(runs.started_at.desc(), runs.digest)
        return query if limit is None else query.limit(max(limit, 0))

    def _summaries(self, query: sa.Executable) -> list[RunSummary]:
        self._database.require_present()
        found = (RunSummary(*row) for row in self._all(query))
        return [replace(run, started_at=run.started_at.astimezone()) for run in found]

    def _all(self, query: sa.Executable) -> Sequence[Any]:
        return self._database.read(lambda connection: connection.execute(query).all())


def _require_runs_folder(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"{folder.absolute()} is not a folder; name the one that holds the runs")
    if (folder / RECORD_FILE).exists():
        raise InputError(f"{folder} is one run; name the folder that holds the runs")


def _source_id(folder: Path) -> str:
    """Return the ID that distinguishes this runs folder from those of other stations.

    The ID is kept in a file, because two stations can have the same host name and path.
    """
    path = folder / _SOURCE_ID_FILE
    try:
        if not path.exists():
            from filelock import FileLock

            with FileLock(folder / f"{_SOURCE_ID_FILE}.lock", timeout=10):
                if not path.exists():
                    write_text(path, uuid.uuid4().hex)
        return digest_of(path.read_text("ascii", "replace").strip())
    except (OSError, RigError):  # an archive that cannot be written to
        return digest_of(f"{socket.gethostname()} {folder.resolve()}")


def _select_run_rows() -> sa.Select[Any]:
    return sa.select(*(schema.runs.c[name] for name in RunRow._fields))


def _select_summaries() -> sa.Select[Any]:
    return sa.select(*(schema.runs.c[field.name] for field in fields(RunSummary)))


def _batches(items: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def _insert_runs(
    connection: sa.Connection, source: str, entries: Sequence[SerializedRun], rebuild: bool
) -> int:
    """Index these folders, and return the number of new runs.

    With `rebuild`, existing rows are replaced. The caller holds the write lock.
    """
    by_digest = {entry.digest: entry for entry in reversed(entries)}
    before = _unlink(connection, source, [entry.name for entry in entries])
    links = [
        {"source": source, "name": entry.name, "stamp": entry.stamp, "digest": entry.digest}
        for entry in entries
    ]
    connection.execute(schema.folders.insert(), links)
    _drop_unlinked(connection, before)
    if rebuild:
        _drop(connection, by_digest)
    shapes = {digest_of(entry.layout): {"layout": entry.layout} for entry in entries}
    _insert_missing(connection, schema.layouts, shapes)
    _insert_missing(
        connection, schema.readings, {key: _readings_row(e) for key, e in by_digest.items()}
    )
    _insert_missing(
        connection, schema.records, {k: {"compressed": e.compressed} for k, e in by_digest.items()}
    )
    return _insert_missing(
        connection, schema.runs, {key: e.run_columns for key, e in by_digest.items()}
    )


def _remove_runs(connection: sa.Connection, source: str, names: Sequence[str]) -> None:
    """Remove these folders, and any run that is left without one.

    The caller holds the write lock.
    """
    _drop_unlinked(connection, _unlink(connection, source, names))


def _readings_row(entry: SerializedRun) -> dict[str, Any]:
    layout_digest = digest_of(entry.layout)
    return {"layout_digest": layout_digest, "numbers": entry.numbers, "failed": entry.failed}


def _unlink(connection: sa.Connection, source: str, names: Sequence[str]) -> set[str]:
    these = (schema.folders.c.source == source) & schema.folders.c.name.in_(names)
    digests = set(connection.scalars(sa.select(schema.folders.c.digest).where(these)))
    connection.execute(schema.folders.delete().where(these))
    return digests


def _drop_unlinked(connection: sa.Connection, digests: set[str]) -> None:
    if digests:
        _drop(connection, digests - _present(connection, schema.folders, digests))


def _drop(connection: sa.Connection, digests: Collection[str]) -> None:
    for table in (schema.runs, schema.readings, schema.records):
        connection.execute(table.delete().where(table.c.digest.in_(list(digests))))


def _present(connection: sa.Connection, table: sa.Table, digests: Collection[str]) -> set[str]:
    query = sa.select(table.c.digest).where(table.c.digest.in_(list(digests)))
    return set(connection.scalars(query))


def _insert_missing(
    connection: sa.Connection, table: sa.Table, rows: Mapping[str, dict[str, Any]]
) -> int:
    present = _present(connection, table, rows)
    missing = [{"digest": key, **row} for key, row in rows.items() if key not in present]
    if missing:
        connection.execute(table.insert(), missing)
    return len(missing)
