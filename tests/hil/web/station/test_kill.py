import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from wbsn.hil.runs import load_run, recompute

pytestmark = pytest.mark.slow

# Seeded, for each board. 1000 tries every call, which takes minutes.
POINTS = os.environ.get("WBSN_KILL_POINTS", "2")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_a_kill_leaves_no_half_record_and_no_unearned_pass(tmp_path, plan_file, line):
    program = Path(__file__).with_name("killed_station.py")
    subprocess.run([sys.executable, program, tmp_path, plan_file(), POINTS], check=True)
    outcomes = set()
    for told in tmp_path.glob("*-*.json"):
        runs, earned = told.with_suffix(""), "pass" if told.name.startswith("good") else "fail"
        shown, records = json.loads(told.read_text())["shown"], list(runs.glob("*/record.json"))
        assert shown == "testing" or (shown == earned and records)
        for path in records:
            record = load_run(path).record
            noise = [row for row in record.measurements if row.name == "noise_rms"]
            assert (record.verdict, len(noise)) == (earned, 32)
            assert recompute(path.parent).record.measurements == record.measurements
        assert all(path.read_text().endswith("</html>") for path in runs.glob("*/report.html"))
        with (restarted := line(runs=runs, name="killed")).stack:
            station = restarted.station
            assert len(station.runs.search("", 9)) == len(records)
            began = any(path.is_dir() for path in runs.iterdir())
            assert station.screen.kind in ("untested", "ready")
            assert station.screen.kind == "untested" or records or not began
        outcomes.add((earned, shown == "testing", bool(records)))
    kinds = [(True, False), (True, True), (False, True)]  # before the record, after it, unharmed
    assert outcomes == {(earned, *kind) for earned in ("pass", "fail") for kind in kinds}
