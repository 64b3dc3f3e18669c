"""The time of `wbsn measure` on a small file, against release 0.1.0 and against its libraries.

The commands run in turns, with their bytecode cached as it is after an install. The release is
taken from git's history, and needs no compiled extension for this.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
RELEASE = "fd52dff"
TURNS = 15
LIBRARIES = "import numpy, pydantic, rich.table, scipy.special, typer; pydantic.TypeAdapter(float)"


def write_table(path):
    times_s = np.arange(4096) / 2048
    noise_uv = np.random.default_rng(0).normal(0, 2, (4096, 4))
    values_uv = 1000 * np.sin(2 * np.pi * 40 * times_s)[:, None] + noise_uv
    header = "time (s)," + ",".join(f"{n} (uV)" for n in "ABCD")
    np.savetxt(path, np.c_[times_s, values_uv], "%.9g", ",", header=header, comments="")


def seconds(arguments, environment):
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def main(folder):
    table = folder / "small.csv"
    write_table(table)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    now = os.environ | {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    now.pop("PYTHONDONTWRITEBYTECODE", None)
    release = now | {"PYTHONPATH": str(folder / "src")}

    print("| Command | This version (s) | 0.1.0 (s) | Ratio | Ratio to importing its libraries |")
    print("|---|---|---|---|---|")
    for kind in ("tone", "noise"):
        command = ["-m", "wbsn", "measure", kind, table]
        cases = (command, now), (command, release), (["-c", LIBRARIES], now)
        turns = [[seconds(*case) for case in cases] for _ in range(1 + TURNS)][1:]
        new, old, libraries = map(statistics.median, zip(*turns, strict=True))
        print(f"| `{kind}` | {new:.2f} | {old:.2f} | {new / old:.2f} | {new / libraries:.2f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
