"""Time and memory of `wbsn measure edges` on scope exports of up to ten million rows."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROWS = (1_000_000, 3_000_000, 10_000_000)
PERIOD, STEP_S, BLOCK = 10_000, 2e-9, 100_000
LOADTXT = "import sys, numpy; numpy.loadtxt(sys.argv[1], delimiter=',', skiprows=2)"
# A child's peak memory is never reported below its parent's, so a small process starts it.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(f"\\n{used.ru_utime + used.ru_stime} {used.ru_maxrss}", end="")
"""


def make(path, rows):
    """Two noisy square waves in Keysight's layout, with its empty last row."""
    draw = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("x-axis,1,2\nsecond,Volt,Volt\n")
        for start in range(0, rows, BLOCK):
            n = np.arange(start, min(start + BLOCK, rows))
            volts = [3.3 * ((n - lag) % PERIOD >= PERIOD / 2) for lag in (0, -100)]
            table = np.column_stack([n * STEP_S, *(volts + draw.normal(0, 0.03, (2, len(n))))])
            file.write("%+.8E,%+.3E,%+.3E\n" * len(n) % tuple(table.ravel().tolist()))
        file.write(f"{rows * STEP_S:+.8E},,\n")


def cost(*arguments):
    """Processor seconds, peak megabytes and output of a Python process."""
    command = sys.executable, "-c", LAUNCHER, *arguments
    output, _, usage = subprocess.check_output(command).rpartition(b"\n")
    seconds, peak = map(float, usage.split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3), output


def measure(path, rows):
    make(path, rows)
    seconds, peak_mb, output = cost("-m", "wbsn", "measure", "edges", path, "--json")
    found = [m["value"] for m in json.loads(output)["measurements"] if m["name"] == "rising_edges"]
    assert found == [rows // PERIOD] * 2, found
    return seconds, peak_mb


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scope.csv"
        base_s, base_mb = measure(path, 2 * PERIOD)
        print(f"start-up: {base_s:.1f} s, {base_mb:.0f} MB; the figures per row leave it out")
        print("      rows  file MB  CPU s  peak MB  µs/row  bytes/row")
        per_row = []
        for rows in ROWS:
            seconds, peak_mb = measure(path, rows)
            per_row.append(np.array([seconds - base_s, peak_mb - base_mb]) * 1e6 / rows)
            print(
                f"{rows:10} {path.stat().st_size / 1e6:8.0f} {seconds:6.1f} {peak_mb:8.0f}"
                f" {per_row[-1][0]:7.2f} {per_row[-1][1]:10.0f}"
            )
        os.truncate(path, path.stat().st_size - len(f"{0:+.8E},,\n"))
        bare_s = cost("-c", LOADTXT, path)[0]
    time_ratio, memory_ratio = per_row[-1] / per_row[0]
    print(f"per row, largest over smallest: time {time_ratio:.2f}, memory {memory_ratio:.2f}")
    print(f"the whole measurement takes {seconds / bare_s:.1f} times as long as numpy.loadtxt")


if __name__ == "__main__":
    main()
