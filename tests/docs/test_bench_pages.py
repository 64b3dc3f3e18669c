"""The pages of someone who has a board on a bench."""

import re
import tomllib
from pathlib import Path

import pytest
from pydantic import BaseModel

import wbsn
from wbsn.hil.config import bench
from wbsn.hil.plans.examples import example_text
from wbsn.hil.sim import SimulatedBench

from .pages import quoted


def point_at(simulated, file):
    """Put a simulated bench's addresses into the example `generator-only`."""
    at, written = simulated.addresses, tomllib.loads(file.read_text())
    text = file.read_text().replace(written["unit"]["link"], at["unit"])
    file.write_text(text.replace(written["generator"]["address"], at["generator"]))


def test_start_bench(page):
    page.run("wbsn run quick --sim", status=1)
    page.run("wbsn example")
    with SimulatedBench(fixture="none") as simulated:
        point_at(simulated, Path("bench.toml"))
        page.run("wbsn check")
        assert "Skipped" not in page.run("wbsn run quick --bench")


def test_bench(page):
    file = Path("bench.toml")
    file.write_text(example_text("generator-only"), "utf-8")
    with SimulatedBench(fixture="none") as simulated:
        point_at(simulated, file)
        page.swap = {"192.0.2.11:5025": simulated.addresses["meter"]}
        page.run("wbsn calibrate")
        record = wbsn.run_plan("quick", file).record
        page.python("OpenBench")
    assert (record.verdict, record.warnings) == ("pass", ())
    page.run("relay-stuck", status=3)


def test_instruments(page):
    with SimulatedBench() as simulated:
        at = simulated.addresses
        page.swap = {"192.0.2.10:5025": at["generator"], "192.0.2.12:5025": at["meter"]}
        printed = page.python("open_generator")
    assert float(re.search(r"value=([\d.]+)", printed)[1]) == pytest.approx(0.707, rel=0.02)
    for words in ("class E36300", "entry-points"):
        page.elsewhere(words, "tests/hil/instruments/test_registry.py", "driver_in_the_manual")


def test_every_key_of_a_bench_file_is_described():
    tables = [each for each in vars(bench).values() if isinstance(each, type(BaseModel))]
    assert {key for table in tables for key in table.model_fields} - quoted("bench") == set()
