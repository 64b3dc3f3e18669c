"""The clocks, where the standard ones advance in steps as they do on Windows."""

import itertools
import json
import subprocess
import sys
import time
from datetime import UTC, datetime

import pytest

from wbsn._util import clock
from wbsn.hil.sim import SimulatedBench

# The step is far longer than Windows' 15.6 ms, so that a busy machine's delays cannot hide it.
COARSE_CLOCK = """
import functools, sys, time, types
if sys.platform != "win32":
    fine, info = time.monotonic, time.get_clock_info
    time.monotonic = functools.partial(lambda: int(fine() * 4) / 4)  # not bound as a method
    coarse = types.SimpleNamespace(resolution=1 / 4)
    time.get_clock_info = lambda name: coarse if name == "monotonic" else info(name)
"""


def run_with_coarse_clock(code, *arguments):
    command = sys.executable, "-c", COARSE_CLOCK + code, *map(str, arguments)
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def smallest_step_s(readings):
    return min(b - a for a, b in itertools.pairwise(readings) if b != a)


def test_the_monotonic_clock_is_fine_and_keeps_the_standard_origin():
    code = """
from wbsn._util.clock import monotonic
print([time.monotonic(), *(monotonic() for _ in range(1000)), time.monotonic()])
"""
    before_s, *readings, after_s = json.loads(run_with_coarse_clock(code))
    assert readings == sorted(readings) and smallest_step_s(readings) < 1e-4
    assert before_s - 0.5 < readings[0] and readings[-1] < after_s + 0.5


def test_the_wall_clock_is_fine_and_agrees_with_the_standard_one():
    before_s, before = time.time(), datetime.now(UTC)
    readings, now = [clock.unix_time() for _ in range(1000)], clock.utc_now()
    assert smallest_step_s(readings) < 1e-4
    assert before_s - 0.02 < readings[0] < time.time() + 0.02
    assert before.timestamp() - 0.02 < now.timestamp() < time.time() + 0.02


@pytest.mark.slow
def test_stream_latency_is_consistent(tmp_path):
    plan = tmp_path / "latency.toml"
    plan.write_text('name = "latency"\nversion = "1"\n[[steps]]\nstep = "stream_latency"\n')
    code = "from wbsn.cli import main; main(sys.argv[1:])"
    with SimulatedBench() as simulated:  # in this process, so that the unit's clock stays fine
        unit_only = simulated.bench_toml.partition("[generator]")[0]
        (bench := tmp_path / "bench.toml").write_text(unit_only, "utf-8")
        run_with_coarse_clock(code, "run", plan, "--bench", bench, "--out", tmp_path / "runs")
    (record,) = (tmp_path / "runs").glob("*/record.json")
    text = record.read_text(encoding="utf-8")
    rows = json.loads(text)["measurements"]
    assert rows and all(row["value"] is not None and not row["flags"] for row in rows)
