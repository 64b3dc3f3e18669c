"""`wbsn index`."""

import dataclasses
import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from wbsn.cli import benches, indexing


def command(
    runs: indexing.Runs = None,
    db: indexing.Database = None,
    rebuild: Annotated[
        bool, Option("--rebuild", help="Read every folder again, and forget those that are gone.")
    ] = False,
    csv: Annotated[
        Path | None, Option(metavar="FILE", help="Export every measurement of every run.")
    ] = None,
    openhtf: Annotated[
        Path | None, Option(metavar="DIR", help="Export each run as OpenHTF's JSON.")
    ] = None,
    as_json: benches.Json = False,
) -> None:
    """Bring the database up to date with a folder of runs, and export from it."""
    from wbsn.hil import store
    from wbsn.hil.reports.formatting import printable

    indexing.require_file(csv, ".csv")
    if openhtf:  # before the indexing, which can take minutes
        from wbsn._util.paths import require_writable

        require_writable(openhtf, "the OpenHTF files")
    with indexing.current_index(runs, db, rebuild=rebuild) as (index, outcome):
        rows = index.runs()
        for path, write in ((csv, store.write_csv), (openhtf, store.write_openhtf)):
            if path:
                with indexing.counting("Exporting") as progress:
                    write(path, index.records(rows, progress=progress))
    for warning in index.warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    if as_json:
        counts = dataclasses.asdict(outcome or store.CatchUp())
        print(json.dumps({"schema": 1, "database": index.name, "runs": len(rows), **counts}))
        return
    news = f", of which {outcome.added} indexed just now" if outcome else "; no folder was read"
    print(f"Runs in {printable(index.name)}: {len(rows)}{news}")
    for path in filter(None, [csv, openhtf]):
        print(f"Exported to {path}")
