"""Many stations on one database, and a database that goes away."""

import contextlib
import json
import os
import signal
import sqlite3
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest

from wbsn.hil.store import Index, StoreDown, database

from .made_runs import write_run


@pytest.fixture(scope="module")
def stations():
    command = [sys.executable, Path(__file__).with_name("indexing_station.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with contextlib.ExitStack() as stack:
        four = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(4)]
        assert answers(four, 1) == ["ready"] * 4
        yield four


def order(stations, folder, url, runs):
    for name, station in zip("abcd", stations, strict=True):
        print(json.dumps([str(folder / name), url, runs]), file=station.stdin)


def answers(stations, count):
    return [station.stdout.readline().strip() for station in stations for _ in range(count)]


def assert_each_has(tmp_path, url, count):
    index = Index(tmp_path / "reader", url=url)
    runs = index.runs()
    assert Counter((run.station, run.serial) for run in runs) == {
        (name, f"SU-{number}"): 1 for name in "abcd" for number in range(count)
    }
    assert len({run.run_id for run in runs}) == count  # all four made the same folder names
    assert sum(len(b.digests) for b in index.readings([r.digest for r in runs])) == 4 * count
    assert len(list(index.records(runs))) == 4 * count


@pytest.mark.slow
def test_four_stations_start_at_once_on_an_empty_sqlite_file(tmp_path, stations):
    url = f"sqlite:///{tmp_path / 'shared.sqlite'}"
    order(stations, tmp_path, url, 8)
    assert answers(stations, 8) == ["1"] * 32
    assert_each_has(tmp_path, url, 8)


def test_four_stations_start_at_once_and_outlast_a_crash_of_postgresql(tmp_path, server, stations):
    url = server.new_database()
    order(stations, tmp_path, url, 3)
    assert answers(stations, 3) == ["1"] * 12
    order(stations, tmp_path, url, 10)
    answers(stations, 1)
    server.stop()  # while they write
    assert set(answers(stations, 9)) <= {"1", "down"}
    order(stations, tmp_path, url, 2)
    assert answers(stations, 2) == ["down"] * 8
    server.start()
    order(stations, tmp_path, url, 1)
    assert all(int(added) >= 3 for added in answers(stations, 1))
    assert_each_has(tmp_path, url, 16)


def test_stations_that_share_one_folder_add_each_run_once(tmp_path, url):
    for number in range(30):
        write_run(tmp_path / "runs", f"SU-{number}", number)
    with ThreadPoolExecutor(4) as pool:
        added = list(
            pool.map(lambda _: Index(tmp_path / "runs", url=url).catch_up().added, range(4))
        )
    assert sum(added) == len(Index(tmp_path / "runs", url=url).runs()) == 30


def test_a_frozen_server_is_given_up_on(tmp_path, server):
    url = server.new_database()
    Index(tmp_path, url=url).catch_up()
    frozen = []

    def freeze(connection):
        frozen.append(connection.exec_driver_sql("SELECT pg_backend_pid()").scalar())
        os.kill(frozen[0], signal.SIGSTOP)
        connection.exec_driver_sql("SELECT 1")

    try:
        with pytest.raises(StoreDown, match="no answer in 1 s"):
            Index(tmp_path, url=url, deadline_s=1)._database.read(freeze)
    finally:
        for backend in frozen:
            os.kill(backend, signal.SIGCONT)


def test_a_writer_that_keeps_the_lock_delays_runs_and_loses_none(tmp_path, url):
    (tmp_path / "runs").mkdir()
    Index(tmp_path / "runs", url=url).catch_up()
    write_run(tmp_path / "runs", "SU-1")
    if url.startswith("sqlite"):
        other, lock = sqlite3.connect(tmp_path / "shared.sqlite"), "BEGIN EXCLUSIVE"
    else:
        other, lock = (
            psycopg.connect(url),
            f"SELECT pg_advisory_xact_lock({database._ADVISORY_LOCK_KEY})",
        )
    with contextlib.closing(other), pytest.raises(StoreDown):
        other.execute(lock)
        Index(tmp_path / "runs", url=url, deadline_s=0.3).catch_up()
    index = Index(tmp_path / "runs", url=url)
    index.catch_up()
    assert [run.serial for run in index.runs()] == ["SU-1"]


def test_a_database_that_was_emptied_fills_again(tmp_path, server):
    url = server.new_database()
    write_run(tmp_path, "SU-1")
    index = Index(tmp_path, url=url)
    index.catch_up()
    with psycopg.connect(url) as connection:
        (name,) = connection.execute("SELECT current_schema()").fetchone()
        connection.execute(f"DROP SCHEMA {name} CASCADE; CREATE SCHEMA {name}")
    assert index.catch_up().added == 1
