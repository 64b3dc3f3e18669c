"""The pages on the station, the store, the statistics and the view."""

import itertools
import random
import re
from pathlib import Path

import httpx
import pytest

from wbsn.cli import output
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.store import Index
from wbsn.hil.web.station.station import Station

from ..hil.conftest import stack  # noqa: F401
from ..hil.store.made_runs import row, write_run
from ..hil.web.conftest import line, plan_file  # noqa: F401
from .pages import PATIENCE_S

pytestmark = pytest.mark.slow

ANY_PORT = {f"wbsn {name}": f"wbsn {name} --http 127.0.0.1:0" for name in ("station", "view")}
DAY_MINUTES = 24 * 60


@pytest.fixture(autouse=True)
def _no_settings_of_the_user(monkeypatch):
    for name in ("WBSN_DB", "WBSN_TOKEN"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def visit(page, monkeypatch):
    """Run a command until it serves, fetch a page, and press Ctrl-C. Gives output and page."""

    def run(words, path=""):
        fetched = []

        def say(text):
            print(text)
            if found := re.match(r"Open (\S+)", text):
                fetched.append(httpx.get(found[1] + path, trust_env=False, timeout=PATIENCE_S))
                raise KeyboardInterrupt

        monkeypatch.setattr(output, "print_now", say)
        return page.run(words), fetched[0].raise_for_status().text

    page.swap = dict(ANY_PORT)
    return run


@pytest.fixture
def bench_file(page):
    with SimulatedBench() as sim:
        Path("bench.toml").write_text(sim.bench_toml, "utf-8")
        yield


def write_line(boards):
    """Three stations, of which the last reads the gain high. One board in 30 is noisy at first."""
    rng = random.Random(0)
    for board in boards:
        station, level = board % 3 + 1, rng.gauss(192, 0.3)
        for trial, extra_uv in enumerate([2, 0] if board % 30 == 7 else [0]):
            rows = []
            for channel in range(1, 5):
                gain = rng.gauss(level + 0.6 * (station == 3), 0.9)
                rows.append(row(rng.gauss(2, 0.2) + extra_uv * (channel == 2), channel=channel))
                rows.append(row(gain, "gain", channel, 188.16, 195.84, "V/V"))
            minute = board // 12 * DAY_MINUTES + board % 12 * 2 + trial
            names = {"station": f"line-{station}", "lot": f"L{board // 60 + 1}"}
            write_run(Path("runs"), f"SU-{board:04}", minute, rows, **names)


def test_start_production(page, monkeypatch):
    waiting, outcomes, run = [], [], Station.run

    def test_one_board(station, shutdown):
        station.sign_in("Ada", None)
        assert station.scan(waiting.pop()).kind == "testing"
        run(station, shutdown, after_each=shutdown.set)
        outcomes.append(station.screen.outcome)

    def operate(words, serial):
        waiting.append(serial)
        page.run(words)

    monkeypatch.setattr(Station, "run", test_one_board)
    page.swap = ANY_PORT | {":8000/": ":.../"}
    page.swap["--since today"] = "--since yesterday"  # Midnight may pass during the test.
    assert page.take("pip install").endswith('.whl[station]"')
    operate("--out practice", "WB-00001")
    operate("--fault", "WB-00002")
    page.run("wbsn stats")
    page.run("wbsn index")

    page.run("wbsn example full")
    with SimulatedBench(serial="WB-00003") as sim:
        Path("bench.toml").write_text(sim.bench_toml, "utf-8")
        page.run("wbsn check")
        page.run("wbsn example station")
        operate("--config", "WB-00003")
    assert outcomes == ["pass", "fail", "pass"]


def test_station(page, visit, bench_file):
    said, _ = visit("--bench", "history?serial=WB")
    assert "must match WB-[0-9]{5}" in said


def test_station_file(page, visit, bench_file):
    page.run("wbsn example station")
    write_run(Path(), "REF").rename("reference")
    tables = page.take("[after_verdict]") + re.sub("tolerances.*", "", page.take("[reference]"))
    Path("station.toml").write_text(Path("station.toml").read_text("utf-8") + tables, "utf-8")
    said, status = visit("--config", "api/station")
    assert "needs the operator's name" in said and '"name": "line-1"' in status


def test_station_api(page, line, monkeypatch):  # noqa: F811
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    page.swap = {"http://127.0.0.1:8000": line().serve()}
    assert page.python("httpx") == "WB-00417 pass True\n"


def test_view(page, visit):
    page.run("pip install")
    assert "Live view" in visit("--sim")[1]
    page.swap["192.0.2.1:5000"] = "127.0.0.1:0"
    assert "Listening for units on tcp://127.0.0.1:" in visit("--listen")[0]


def test_store(page, visit, bench_file, monkeypatch):
    write_line(range(108))
    Index().catch_up()
    write_line(range(108, 120))
    page.run("wbsn index runs")

    page.run("pip install")
    name, url = page.take("export").removeprefix("export ").split("=")
    assert Index(url=url).name == url.replace("PASSWORD", "***")  # which does not connect
    monkeypatch.setenv(name, "sqlite:///shared.sqlite")  # the store's own tests have PostgreSQL
    assert "124 tests" in visit("wbsn station", "history")[1]
    page.run("line.csv")
    assert Path("line.csv").read_bytes() == Path("all.csv").read_bytes()

    assert len(page.python("Index(").splitlines()) == 20
    assert len(Path("lot-2.csv").read_text("utf-8").splitlines()) == 1 + 62 * 8


def test_stats(page):
    write_line(range(120))
    page.run("wbsn stats runs")
    assert 90 < float(page.python("summarise")) < 100
    rng = random.Random(1)
    study = itertools.product(range(10), ("line-1", "line-2"), range(2))
    for number, (board, station, _) in enumerate(study):
        gain = rng.gauss(190.5 + board / 3 + 0.1 * (station == "line-2"), 0.05)
        rows, minute = [row(gain, "gain", 1, 188.16, 195.84, "V/V")], 11 * DAY_MINUTES + number
        write_run(Path("runs"), f"SU-{board:04}", minute, rows, station=station, lot="study-1")
    page.run("--gauge")
