"""The signal that a passing board takes in `production`, and the host's own processor time.

The simulator runs in a process of its own, so that its work is not counted.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from wbsn.hil.runs import run_plan

BOARDS = 7


def one_board(seed, folder):
    bench = folder / f"bench-{seed}.toml"
    command = [sys.executable, "-m", "wbsn", "sim", "--seed", str(seed), "--bench-out", bench]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as simulator:
        try:
            while not bench.exists():
                assert simulator.poll() is None
                time.sleep(0.02)
            began_s = time.process_time()
            record = run_plan("production", bench, out=folder).record
            return record, time.process_time() - began_s
        finally:
            simulator.terminate()


with tempfile.TemporaryDirectory() as name:
    runs = [one_board(seed, Path(name)) for seed in range(BOARDS)]
passed = [(record.signal_seconds, cpu_s) for record, cpu_s in runs if record.exit_status == 0]
signal_s, cpu_s = zip(*passed, strict=True)
print(f"{len(passed)} of {BOARDS} boards passed, in at most {max(signal_s):.2f} s of signal")
print(
    f"processor time, with the report: median {statistics.median(cpu_s):.2f} s, at most "
    f"{max(cpu_s):.2f} s; {statistics.median(cpu_s) / statistics.median(signal_s):.0%} of signal"
)
