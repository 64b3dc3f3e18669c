import json
import math
import shutil

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.operations import Operations

from wbsn.errors import InputError
from wbsn.hil.results.record import Contribution
from wbsn.hil.runs import load_run
from wbsn.hil.store import Index, migrations, schema
from wbsn.hil.store.migrations.versions import v0001_runs
from wbsn.hil.store.serialization import read_run

from .made_runs import START, rename_schema_key, row, write_run


@pytest.fixture
def runs(tmp_path):
    (tmp_path / "runs").mkdir()
    return tmp_path / "runs"


def serials(rows):
    return [each.serial for each in rows]


def test_each_run_is_indexed_once_and_comes_back_whole(runs, url):
    made = write_run(runs, "SU-1", lot="L1", station="a", operator="Zoë", simulated=True)
    index = Index(runs, url=url)
    assert [index.catch_up().added for _ in range(2)] == [1, 0]
    [(found, record)] = index.records(index.runs())
    assert found[1:] == (
        *(made.name, "SU-1", "pass", START, True),
        *("production", "a", "Zoë", "L1", "1.0.0"),
    )
    assert record == load_run(made).record


def test_a_mistyped_folder_is_not_made_into_an_empty_line(tmp_path):
    index = Index(tmp_path / "rnus")
    for use in (index.catch_up, index.rebuild, index.runs, lambda: index.search("")):
        with pytest.raises(InputError, match="rnus"):
            use()
    assert list(tmp_path.iterdir()) == []


def test_only_finished_runs_count(runs, url):
    made = write_run(runs, "SU-1")
    (runs / "killed").mkdir()
    (runs / "notes.txt").write_text("x")
    write_run(runs, "SU-2").rename(made / "recomputed")
    write_run(runs, "SU-3").rename(runs / "recomputed-2")
    index = Index(runs, url=url)
    assert index.catch_up().warnings == []
    assert serials(index.runs()) == ["SU-1"]
    write_run(runs / "elsewhere", "SU-4").joinpath("record.json").rename(
        runs / "killed/record.json"
    )
    assert index.catch_up().added == 1


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b'{"schema": 1, "verd', "not JSON"),
        (b"", "not JSON"),
        (b"\xff\x00\xfe", "decode"),
        (b"[]", "no schema"),
        (b"[" * 100_000, "recursion"),
        (b'{"schema": 2}', "schema"),
        (b'{"schema": 1, "verdict": "great"}', "verdict"),
        (b'{"schema": 1}', "no start time"),
        (b'{"schema": 1, "started_at": "0001-01-01T00:00:00+05:00"}', "year 1"),
    ],
    ids=range(9),
)
def test_a_damaged_record_is_named_and_no_longer_counts(runs, content, reason):
    bad, _ = write_run(runs, "SU-1"), write_run(runs, "SU-2")
    index = Index(runs)
    index.catch_up()
    (bad / "record.json").write_bytes(content)
    [warning] = index.catch_up().damaged
    assert bad.name in warning and reason in warning
    assert serials(index.runs()) == ["SU-2"]


def test_a_copy_is_the_same_run_however_it_was_saved(tmp_path, runs, url):
    made = write_run(runs, "SU-1")
    copy = shutil.copytree(made, tmp_path / "archive" / "renamed") / "record.json"
    copy.write_text(json.dumps(json.loads(copy.read_text()), indent=4), "utf-16")
    shutil.copytree(made, runs / "twice")
    assert [Index(each, url=url).catch_up().added for each in (runs, tmp_path / "archive")] == [
        1,
        0,
    ]
    shutil.rmtree(made)
    shutil.rmtree(runs / "twice")
    index = Index(runs, url=url)
    index.rebuild()
    assert serials(index.runs()) == ["SU-1"]


def test_a_corrected_record_replaces_the_old(runs, url):
    write_run(runs, "SU-1", lot="wrong")
    index = Index(runs, url=url)
    index.catch_up()
    write_run(runs, "SU-1", lot="L2")
    index.catch_up()
    assert [run.lot for run in index.runs()] == ["L2"]


def test_rebuilding_forgets_own_runs_that_are_gone_and_no_other_stations(tmp_path, runs, url):
    gone, _ = write_run(runs, "SU-1"), write_run(runs, "SU-2", 1)
    write_run(tmp_path / "other", "SU-3", 2)
    Index(tmp_path / "other", url=url).catch_up()
    Index(runs, url=url).catch_up()
    shutil.rmtree(gone)
    index = Index(runs.rename(tmp_path / "moved"), url=url)
    assert index.catch_up().gone == 1
    assert "--rebuild" in index.warnings[0]
    index._database.write(lambda c: c.execute(schema.runs.update().values(verdict="fail")))
    assert index.rebuild().warnings == []
    assert [(r.serial, r.verdict) for r in index.runs()] == [("SU-2", "pass"), ("SU-3", "fail")]


def test_rebuilding_replaces_a_corrupt_index_but_no_file_that_the_user_named(runs):
    write_run(runs, "SU-1")
    for name in ("index.sqlite", "thesis.doc"):
        (runs / name).write_text("not a database " * 100)
    with pytest.raises(InputError, match="--rebuild"):
        Index(runs).catch_up()
    assert Index(runs).rebuild().added == 1
    with pytest.raises(InputError, match="name another"):
        Index(runs, url=f"sqlite:///{runs / 'thesis.doc'}").rebuild()
    assert (runs / "thesis.doc").read_text().startswith("not a database")


@pytest.mark.parametrize("rare", [1, 500])
def test_search_takes_text_as_text(runs, url, monkeypatch, rare):
    monkeypatch.setattr("wbsn.hil.store.index._RARE_MATCH_RUNS", rare)
    names = ["SU-1", "su-10", "SU_1", "100%", "x'); DROP TABLE wbsn_runs;--", "ÄB\\", "a\0\udc80"]
    for minute, serial in enumerate(names):
        write_run(runs, serial, minute)
    index = Index(runs, url=url)
    assert index.catch_up().added == len(names)
    assert serials(index.search("Su-1", limit=9)) == ["su-10", "SU-1"]
    assert serials(index.search("", limit=3))[1:] == [names[5], names[4]]
    for part, found in [("u_", 2), ("%", 3), ("');", 4), ("äb\\", 5)]:
        assert serials(index.search(part, limit=9)) == [names[found]]
    assert len(index.search("\0", limit=9)) == 1


def test_only_real_values_are_kept_for_statistics(runs, url):
    bench = [Contribution(source="level", uncertainty=0.5, bench=True)]
    rows = [row(2.5), row(4.0), row(None), row(1.0, bound="upper"), row(2.0).skipped("invalid")]
    write_run(runs, "SU-1", rows=[*rows, row(3.1, budget=bench)])
    index = Index(runs, url=url)
    index.catch_up()
    [block] = index.readings([index.runs()[0].digest])
    expected = [2.5, 4.0, math.nan, math.nan, math.nan, 3.1]
    assert block.numbers[0].tolist() == pytest.approx(expected, nan_ok=True)
    assert block.failed[0].tolist() == [False, True, True, False, False, False]


def test_the_migrations_make_the_tables_that_the_code_uses(runs, url):
    def compare(connection):
        options = {"version_table": schema.VERSION_TABLE}
        context = MigrationContext.configure(connection, opts=options)
        return context.get_current_revision(), compare_metadata(context, schema.metadata)

    assert Index(runs, url=url)._database.read(compare) == (schema.REVISION, [])


def test_a_database_of_the_first_release_gains_the_outcomes(runs, url):
    inexact = "gain of channel 7 was not judged: the bench is too inexact to decide this limit"
    made = {"pass": [], "fail": [], "measured": [], "undecided": [inexact], "rig": ["no scope"]}
    for minute, (name, errors) in enumerate(made.items()):
        rows = {"fail": [row(9.0)], "measured": []}.get(name)
        path = write_run(runs, name, minute, rows, error="".join(errors) or None) / "record.json"
        content = json.loads(path.read_text())
        path.write_text(json.dumps({key: content[key] for key in content.keys() - {"cause"}}))

    index = Index(runs, url=url)
    with index._database._engine.begin() as connection:
        first = Operations(MigrationContext.configure(connection))
        with Operations.context(first.migration_context):
            v0001_runs.upgrade()
        connection.exec_driver_sql("CREATE TABLE wbsn_version (version_num VARCHAR(32))")
        connection.exec_driver_sql("INSERT INTO wbsn_version VALUES ('0001')")
        old = sa.Table("wbsn_runs", sa.MetaData(), autoload_with=connection)
        for folder in runs.iterdir():
            entry = read_run(runs, folder.name, "")
            columns = {key: each for key, each in entry.run_columns.items() if key in old.c}
            connection.execute(old.insert(), {"digest": entry.digest, **columns})
            stored = {"digest": entry.digest, "compressed": entry.compressed}
            connection.execute(schema.records.insert(), stored)
    shutil.rmtree(runs)  # so that nothing can come from the folders

    rows, outcomes = index.runs_with_outcomes()
    assert [outcomes[each.digest] for each in rows] == serials(rows) == list(made)
    assert [each.outcome for each in index.board_summaries("UNDECIDED")] == ["undecided"]
    assert len(list(index.records(rows))) == len(made)


def test_a_migration_that_is_cut_off_leaves_nothing(runs, url, monkeypatch):
    def cut_off(connection, found, upgrade=migrations.upgrade):
        upgrade(connection, found)
        raise OSError("cut off")

    index = Index(runs, url=url)
    monkeypatch.setattr(migrations, "upgrade", cut_off)
    with pytest.raises(OSError, match="cut off"):
        index.catch_up()
    assert sa.inspect(index._database._engine).get_table_names() == []


def test_a_newer_schema_is_left_alone(runs, url):
    index = Index(runs, url=url)
    index._database.write(lambda c: c.exec_driver_sql("UPDATE wbsn_version SET version_num='9'"))
    for use in (index.catch_up, index.rebuild, index.runs):
        with pytest.raises(InputError, match="upgrade wbsn"):
            use()


def test_a_record_with_the_key_schema_version_is_indexed(runs, url):
    made = write_run(runs, "SU-1")
    original = load_run(made).record
    rename_schema_key(made)
    index = Index(runs, url=url)
    assert (index.catch_up().added, index.warnings) == (1, [])
    assert [record for _, record in index.records(index.runs())] == [original]


def test_a_later_schema_is_skipped_under_either_key(runs):
    for run in (write_run(runs, "SU-1"), rename_schema_key(write_run(runs, "SU-2"))):
        path = run / "record.json"
        path.write_text(path.read_text().replace('": 1,', '": 2,', 1))
    outcome = Index(runs).catch_up()
    assert (outcome.added, len(outcome.damaged)) == (0, 2)
