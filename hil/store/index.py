"""The index of one runs folder, in a database that other stations' folders may share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple, Self

import sqlalchemy as sa

from wbsn.errors import InputError
from wbsn.hil.results.record import Record
from wbsn.hil.store import address, packing, scanning, schema, writing
from wbsn.hil.store.database import DamagedFile, Database

FILE = "index.sqlite"
_RUNS_A_WRITE = 25
_RUNS_A_READ = 2500

Progress = Callable[[int, int], None]  # runs done, and to do in all


class RunRow(NamedTuple):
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
    added: int = 0
    damaged: tuple[str, ...] = ()  # each record that was skipped, and why
    gone: int = 0  # indexed runs whose folders are no longer there

    @property
    def warnings(self) -> list[str]:
        cure = "`wbsn index --rebuild` forgets them"
        gone = f"indexed runs whose folders are gone still count ({self.gone}); {cure}"
        return [*self.damaged, *[gone] * bool(self.gone)]


class Index:
    """Connects only when used. Every use raises `StoreDown` in time if the database is away."""

    def __init__(
        self, folder: str | Path = "runs", *, url: str | None = None, deadline_s: float = 20.0
    ) -> None:
        self.folder = Path(folder)
        self._own_file = None if url else self.folder / FILE
        target = address.parse(url) if url else address.of_file(self.folder / FILE)
        self._database = Database(target, deadline_s)
        self.name = self._database.name  # without any password
        self.warnings: list[str] = []  # of the last catch-up

    def catch_up(self, *, progress: Progress | None = None) -> CatchUp:
        """Index the folders that are new, or whose record has changed."""
        return self._update(progress, anew=False)

    def rebuild(self, *, progress: Progress | None = None) -> CatchUp:
        """Read every folder again, and forget those that are gone. Other stations' runs stay."""
        try:
            return self._update(progress, anew=True)
        except DamagedFile as error:
            if self._own_file is None:
                raise InputError(f"{self.name} is no index; remove it, or name another") from error
        self._own_file.unlink()
        return self._update(progress, anew=True)

    def search(self, serial_part: str, *, limit: int | None = None) -> list[RunRow]:
        """The newest runs whose serial holds this text, in any letter case."""
        runs = schema.runs.c
        part = scanning.storable(serial_part).casefold()
        query = _headings().where(runs.serial_folded.contains(part, autoescape=True))
        query = query.order_by(runs.started_at.desc(), runs.digest)
        return self._rows(query if limit is None else query.limit(max(limit, 0)))

    def runs(self) -> list[RunRow]:
        """Every station's runs, oldest first."""
        return sorted(self._rows(_headings()), key=attrgetter("started_at", "digest"))

    def readings(self, digests: Sequence[str]) -> list[packing.Block]:
        """The measurements of these runs."""
        blocks = []
        for batch in writing.batches(digests, _RUNS_A_READ):
            by_layout: dict[str, list[tuple[str, bytes, bytes]]] = {}
            for digest, layout, numbers, failed in self._fetch(schema.readings, batch):
                by_layout.setdefault(layout, []).append((digest, numbers, failed))
            layouts = sorted(self._fetch(schema.layouts, list(by_layout)))
            blocks += [packing.unpack(layout, by_layout[digest]) for digest, layout in layouts]
        return blocks

    def records(
        self, rows: Sequence[RunRow], *, progress: Progress | None = None
    ) -> Iterator[tuple[RunRow, Record]]:
        """The whole record of each of these runs, a few in memory at a time."""
        for number, batch in enumerate(writing.batches(rows, _RUNS_A_WRITE)):
            if progress:
                progress(number * _RUNS_A_WRITE, len(rows))
            found = dict(self._fetch(schema.records, [row.digest for row in batch]))
            yield from ((r, scanning.restored(found[r.digest])) for r in batch if r.digest in found)

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _update(self, progress: Progress | None, *, anew: bool) -> CatchUp:
        scanning.require_runs_folder(self.folder)
        source, folders = scanning.source_of(self.folder), schema.folders.c
        query = sa.select(folders.name, folders.stamp).where(folders.source == source)
        known: dict[str, str] = dict(self._all(query))
        stamps = scanning.stamps(self.folder)
        due = [n for n, stamp in stamps.items() if anew or known.get(scanning.storable(n)) != stamp]
        added, damaged = self._add(source, {n: stamps[n] for n in sorted(due)}, progress, anew)
        gone = known.keys() - map(scanning.storable, stamps)
        stale = (known.keys() & map(scanning.storable, damaged)) | (gone if anew else set())
        for names in writing.batches(sorted(stale), _RUNS_A_READ):
            self._database.write(partial(writing.forget, source=source, names=names))
        outcome = CatchUp(added=added, damaged=tuple(damaged.values()), gone=len(gone - stale))
        self.warnings = outcome.warnings
        return outcome

    def _add(
        self, source: str, stamps: dict[str, str], progress: Progress | None, anew: bool
    ) -> tuple[int, dict[str, str]]:
        added, done, damaged = 0, 0, {}
        for names in writing.batches(list(stamps), _RUNS_A_WRITE):
            entries = []
            for name in names:
                try:
                    entries.append(scanning.read_entry(self.folder, name, stamps[name]))
                except InputError as error:
                    damaged[name] = str(error)
            if entries:
                work = partial(writing.add, source=source, entries=entries, anew=anew)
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

    def _all(self, query: sa.Executable) -> Sequence[Any]:
        return self._database.read(lambda connection: connection.execute(query).all())


def _headings() -> sa.Select[Any]:
    return sa.select(*(schema.runs.c[name] for name in RunRow._fields))
