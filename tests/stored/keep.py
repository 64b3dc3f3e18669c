"""Writes a small file of each stored format: `python -m tests.stored.keep VERSION`.

Run it when a release changes a format. A folder that it has written is never changed again.
"""

import json
import shutil
import socket
import subprocess
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

import wbsn
from tests.benches import write_plan
from tests.stored.contents import READERS, contents
from wbsn.hil.results.record import Disposition
from wbsn.hil.sim import SimulatedBench, SimulatedNetwork
from wbsn.hil.store import Index
from wbsn.hil.web.station.dispositions import save_disposition
from wbsn.hil.web.station.state import PendingCommand, ReferenceCheck, StationStateFile
from wbsn.host import wbsn_file
from wbsn.host.recording import Channel, Event, Gap, Kind

ROOT = Path(__file__).resolve().parents[2]


def command(*arguments):
    subprocess.run([sys.executable, "-m", "wbsn", *map(str, arguments)], check=True)


def keep_recordings(folder):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
    with SimulatedNetwork(url, 2, faults=["loss:2=20"]):
        out = folder / "recorded.wbsn"
        command("record", "--listen", url, "--units", 2, "--seconds", 0.125, "--out", out)
    channels = (Channel("Fp1 µ", "mV", 0.5, -1.0, rails=(-9, 9)), Channel("TTL", kind=Kind.DIGITAL))
    counts = np.array([[-3, 0], [0.25, 1], [7, 1]], np.float32)
    gaps, events = (Gap(1, 5, "dropout"),), (Event(0.004, "eyes closed", 0.5),)
    streams = [
        wbsn.Recording("gapped", channels, counts, 250.0, gaps, events, start_s=-0.002),
        wbsn.Recording("no rate", channels, counts, None, row_times_s=np.array([0, 1e-6, 3.0])),
    ]
    wbsn_file.write(folder / "written.wbsn", streams)


def keep_run(folder, scratch):
    steps = {"step": "noise", "seconds": 0.125}, {"step": "gain", "seconds": 0.125}
    plan = write_plan(scratch, *steps, {"step": "sync", "pulses": 10})
    with SimulatedBench(faults=["noise:7=6"]) as simulated:
        (scratch / "bench.toml").write_text(simulated.bench_toml, "utf-8")
        command("calibrate", "--bench", scratch / "bench.toml")
        who = {"station": "line-1", "operator": "night shift", "lot": "L1"}
        run = wbsn.run_plan(plan, scratch / "bench.toml", out=scratch / "runs", **who)
    with Index(scratch / "runs", url=f"sqlite:///{folder}/index.sqlite") as index:
        index.catch_up()
    shutil.copy(scratch / "bench.calibration.json", folder / "calibration.json")
    shutil.copytree(run.folder, folder / "run", ignore=shutil.ignore_patterns("*.html"))


def keep_line(folder, scratch):
    """A station's runs folder: a reset, a silent board, a decision on it, and the state."""
    runs = folder / "line"
    plan = write_plan(scratch, {"step": "noise", "seconds": 0.5})
    for serial, fault in (("WB-1", "reset=0.2"), ("WB-2", "silent")):
        with SimulatedBench(faults=[fault], serial=serial) as simulated:
            bench = wbsn.Bench.parse(
                simulated.bench_toml.replace("[unit]", "[unit]\ntimeout_s = 2")
            )
            run = wbsn.run_plan(plan, bench, out=runs, serial=serial, station="line-1")
    decision = Disposition(
        decision="reject", engineer="quality", reason="no power", run_id=run.record.run_id
    )
    now = datetime.now(UTC)
    record = wbsn.Record(
        serial="WB-2", simulated=True, started_at=now, finished_at=now, disposition=decision
    )
    save_disposition(runs, record, lambda _: None)
    StationStateFile(runs, "line-1").update(
        operator="night shift",
        work_order="W1",
        failed_serials=("WB-1",),
        pending=(PendingCommand(run_id=run.record.run_id, serial="WB-2", outcome="no_answer"),),
        reference=ReferenceCheck(stored_run="reference", agreed=True, last_agreed_at=now),
    )
    with Index(runs, url=f"sqlite:///{folder}/line.sqlite") as index:
        index.catch_up()
    for page in runs.rglob("*.html"):
        page.unlink()


def main(version):
    folder = Path(__file__).resolve().with_name(version)
    folder.mkdir()
    keep_recordings(folder)
    with tempfile.TemporaryDirectory() as scratch:
        keep_run(folder, Path(scratch))
        keep_line(folder, Path(scratch))
    shutil.copy(ROOT / "hil/dut/profiles/ads1299.toml", folder / "profile.toml")
    shutil.copy(ROOT / "hil/plans/examples/station.toml", folder / "station.toml")
    shutil.copy(ROOT / "hil/plans/characterize.toml", folder / "plan.toml")
    shutil.copy(ROOT / "hil/plans/examples/full.toml", folder / "bench.toml")
    shutil.copy(ROOT / "hil/validation/study/example.toml", folder / "study.toml")
    shutil.copy(ROOT / "docs/protocol-vectors.json", folder)
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(folder, Path(scratch) / version)
        lines = [f'"{kind}": {json.dumps(contents(copy, kind))}' for kind in READERS]
    (folder / "contents.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
