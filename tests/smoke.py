"""A short use of each dependency, for an installation without the test tools."""

import importlib
import json
import subprocess
import sys
import urllib.request
from pathlib import Path


def wbsn(*arguments, status=0):
    command = [sys.executable, "-m", "wbsn", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == status, f"{arguments}: {done.stdout}{done.stderr}"
    return done.stdout


assert "<bool>" not in wbsn("--help") + wbsn("run", "--help")
assert "channel 7" in wbsn("run", "production", "--sim", "--fault", "noise:7=4.5", status=1)
(folder,) = Path("runs").iterdir()
assert json.loads((folder / "record.json").read_text("utf-8"))["schema"] == 1
wbsn("report", folder, "--recompute", status=1)
wbsn("index", "runs", "--csv", "runs.csv")
wbsn("stats", "runs", "--simulated")
assert "PASS" in wbsn("run", "quick", "--sim", "--device", "cyton", "--out", "cyton")
capture = next(folder.glob("captures/*gain*.wbsn"))
assert "thd" in wbsn("measure", "tone", capture)

Path("test_unit.py").write_text("def test_noise(wbsn_step):\n    wbsn_step('noise', seconds=1)\n")
subprocess.run([sys.executable, "-m", "pytest", "-q", "--wbsn-sim", "test_unit.py"], check=True)

station = [sys.executable, "-m", "wbsn", "station", "--sim", "--http", "127.0.0.1:0"]
with subprocess.Popen(station, stdout=subprocess.PIPE, text=True) as server:
    try:
        link = next(line.split()[1] for line in server.stdout if line.startswith("Open "))
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"<html" in direct.open(link, timeout=60).read()
    finally:
        server.terminate()

recording = importlib.import_module("wbsn").read_all(capture)[0]
assert recording.to_mne().info["sfreq"] == 2048
for module in ("matplotlib.figure", "psycopg", "pylsl", "pyxdf", "sounddevice", "websockets"):
    importlib.import_module(module)
