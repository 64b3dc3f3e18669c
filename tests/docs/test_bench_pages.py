"""The pages of someone who has a board on a bench."""

import re
import tomllib
from pathlib import Path

import pytest
from pydantic import BaseModel

import wbsn
from wbsn.hil.config import bench
from wbsn.hil.sim import SimulatedBench

from .pages import quoted


def test_bench(page):
    page.run("wbsn example")
    file = Path("bench.toml")
    with SimulatedBench(fixture="none") as simulated:
        at, written = simulated.addresses, tomllib.loads(file.read_text())
        text = file.read_text().replace(written["unit"]["link"], at["unit"])
        file.write_text(text.replace(written["generator"]["address"], at["generator"]))
        page.swap = {"192.0.2.11:5025": at["meter"]}
        page.run("wbsn check --bench")
        assert "Skipped" not in page.run("wbsn run quick")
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
