"""All that the product reads out of a release's folder of stored files, as JSON values.

Reading may write, so give it a copy.
"""

import hashlib
import json
import re
import tomllib
from dataclasses import asdict

import numpy as np

import wbsn
from wbsn.hil.dut.profile import Profile, ProfileFile
from wbsn.hil.rig.calibration import Calibration
from wbsn.hil.store import Index
from wbsn.hil.validation.study.definition import StudyFile
from wbsn.hil.web.station.config import StationFile
from wbsn.hil.web.station.state import StationStateFile
from wbsn.host import wbsn_file


def digest(array):
    return hashlib.sha256(np.asarray(array, "<f8").tobytes()).hexdigest()


def stream(path, recording):
    return {
        "name": recording.name,
        "rate_hz": recording.rate_hz,
        "started_at": recording.started_at,
        "details": dict(recording.details),
        "channels": [asdict(each) for each in recording.channels],
        "gaps": [asdict(each) for each in recording.gaps],
        "events": [asdict(each) for each in recording.events],
        "counts": digest(recording.counts[:]),
        "times_s": digest(recording.times_s()),
        "arrivals": wbsn_file.read_arrivals(path, recording.name).tolist(),
    }


def recordings(folder):
    paths = sorted(folder.glob("*.wbsn"))
    return {path.name: [stream(path, each) for each in wbsn.read_all(path)] for path in paths}


def plan(folder):
    found = wbsn.Plan.load(folder / "plan.toml")
    return {
        "identity": found.identity.model_dump(),
        "steps": {name: step.model_dump() for name, step in found.steps.items()},
        "limits": [each.model_dump() for each in found.limits],
    }


def study(folder):
    for name in re.findall(r'file = "(.+?)"', (folder / "study.toml").read_text("utf-8")):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).touch()  # a study only loads beside its recordings
    found = StudyFile.load(folder / "study.toml")
    return found.tables.model_dump() | {
        "measures": [each.model_dump() for each in found.measures.values()]
    }


def database(folder, name="index.sqlite"):
    """Away from its run folders, so that nothing can come from them."""
    with Index(folder / "elsewhere", url=f"sqlite:///{folder}/{name}") as index:
        return [
            row._asdict() | {"values": [each.value for each in record.measurements]}
            for row, record in index.records(index.runs())
        ]


def profile(folder):
    return ProfileFile.model_validate(
        tomllib.loads(Profile.load(folder / "profile.toml").text)
    ).model_dump()


def line(folder):
    runs = [wbsn.load_run(path.parent) for path in sorted(folder.glob("line/*/record.json"))]
    return {
        "runs": [
            run.record.model_dump(exclude={"measurements"}) | {"log": list(run.log)} for run in runs
        ],
        "state": StationStateFile(folder / "line", "line-1").state.model_dump(),
        "database": database(folder, "line.sqlite"),
    }


READERS = {
    "recordings": recordings,
    "plan": plan,
    "study": study,
    "database": database,
    "bench": lambda folder: wbsn.Bench.load(folder / "bench.toml").model_dump(),
    "calibration": lambda folder: Calibration.load(folder / "calibration.json").model_dump(),
    "profile": profile,
    "station": lambda folder: StationFile.load(folder / "station.toml").model_dump(),
    "line": line,
}


def contents(folder, kind):
    return json.loads(json.dumps(READERS[kind](folder), default=str))
