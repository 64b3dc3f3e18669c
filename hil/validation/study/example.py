"""A complete study to start from. Its recordings are made up, and small: 17 channels at 256 Hz."""

import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from importlib import resources
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from wbsn._util.atomic import write_text
from wbsn.errors import InputError
from wbsn.hil.validation.shapes import bump
from wbsn.hil.validation.signals import Floats, mne
from wbsn.hil.validation.study.scene import Scene, recorded
from wbsn.host import export
from wbsn.host.recording import Gap, Recording

Files = Iterator[tuple[str, Recording | list[Recording] | str]]
NewScene = Callable[[list[int], float, float], Scene]

PARTICIPANTS = 6
ZONE_ROW = 3  # of the EMG grid's second column, from 0
_RATE_HZ = 256.0


def write_example(folder: str | Path) -> Path:
    """Write the study and its recordings into a new or empty folder, and give the study's path."""
    mne()
    folder, text = (
        Path(folder),
        resources.files(__package__).joinpath("example.toml").read_text("utf-8"),
    )
    try:
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty; name a new folder")
        (folder / "recordings").mkdir(parents=True)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from error
    montage = tomllib.loads(text)["montage"]
    new = partial(Scene, montage["positions"], montage["eeg"])
    for task in (_listening, _tapping, _gripping, _stretching, _reaching, _walking):
        for name, content in task(new):
            if isinstance(content, str):
                write_text(folder / "recordings" / name, content)
            else:
                export.write(folder / "recordings" / name, content)
    write_text(folder / "study.toml", text)
    return folder / "study.toml"


def _listening(new: NewScene) -> Files:
    for number in range(1, PARTICIPANTS + 1):
        own = np.random.default_rng(number)
        shift_s, size, alpha_uv = own.normal(0, 0.006), own.uniform(0.8, 1.3), own.uniform(4, 12)
        for wired in (False, True):
            scene = new([number, wired], 100.0, 250.0 if wired else _RATE_HZ)
            scene.pulses_s = scene.stimuli_s(1.0)
            scene.add("FCz", size * scene.repeated(scene.pulses_s + shift_s, _auditory_uv))
            scene.add("POz", alpha_uv * scene.rhythm((8.5, 12.5)))
            scene.hum(size * (1.7 if wired else 1.5))
            if wired:
                yield f"P{number}-listening-reference.edf", scene.recording([*scene.names, "EOG"])
            else:
                lost = Gap(round(scene.pulses_s[10] * _RATE_HZ) + 40, 16, "lost on the link")
                yield f"P{number}-listening.wbsn", scene.recording(lost=lost)


def _auditory_uv(times_s: Floats) -> Floats:
    return 9 * bump(times_s, 0.174, 0.022) - 10 * bump(times_s, 0.086, 0.014)


def _tapping(new: NewScene) -> Files:
    scene = new([10], 120.0, _RATE_HZ)
    phase = 2 * np.pi * 3 * scene.times_s + 0.3 * scene.rhythm((0.0, 0.4))
    scene.add("C3", 0.9 * np.sin(phase - 1) + 0.3 * np.sin(2 * phase))
    jolt = 0.4 * np.sin(phase) + 0.2 * np.sin(2 * phase)
    shake = scene.rng.normal(0, 0.02, (3, len(jolt)))
    axes = {"x": 0.2 * jolt + shake[0], "y": shake[1], "z": 1 + jolt + shake[2]}
    yield "P1-tapping.wbsn", scene.recording()
    yield "P1-tapping-finger.csv", scene.table(axes)


def _gripping(new: NewScene) -> Files:
    """An 8 × 2 grid. Only under its second column do potentials spread both ways."""
    scene = new([11], 90.0, 1024.0)
    drive = scene.rhythm((19.0, 27.0))
    scene.add("C3", 0.25 * drive)
    times_s, grid = scene.own_times_s(1024.0), []
    for zone_row in (-1, ZONE_ROW):
        fibres = CubicSpline(scene.times_s, 60 * scene.rhythm((0.0, 160.0)) + 25 * drive)
        grid += [fibres(times_s - 0.0025 * abs(row - zone_row)) for row in range(8)]
    microvolts = np.array(grid) + scene.rng.normal(0, 2, (len(grid), len(times_s)))
    emg = recorded("emg", microvolts, scene.sync(times_s), 1024.0)
    yield "P1-gripping.wbsn", [scene.recording(), emg]


def _stretching(new: NewScene) -> Files:
    scene = new([12], 240.0, _RATE_HZ)
    scene.pulses_s = scene.stimuli_s(4.0)
    change = scene.repeated(
        scene.pulses_s, lambda t: bump(t, 1.0, 0.25) / 2 - bump(t, 0.3, 0.12) / 2
    )
    scene.add("Cz", 5 * (1 + change) * scene.rhythm((15.0, 27.0)))
    scene.eeg[scene.names.index("T7")] += 300 * scene.rhythm((0.0, 8.0))  # a loose electrode
    yield "P1-stretching.wbsn", scene.recording()


def _reaching(new: NewScene) -> Files:
    scene = new([13], 240.0, _RATE_HZ)
    moving, rebound = np.zeros((2, len(scene.times_s)))
    for onset_s in scene.stimuli_s(10.0):
        offset_s = onset_s + scene.rng.uniform(3, 5)
        ramps = np.minimum(scene.times_s - onset_s, offset_s - scene.times_s) / 0.4
        moving += ramps.clip(0, 1)
        rebound += bump(scene.times_s, offset_s + 0.8, 0.3)
    scene.add("C3", 8 * (1 - 0.25 * moving) * scene.rhythm((9.0, 12.0)))
    scene.add("C3", 5 * (1 - 0.2 * moving + 0.3 * rebound) * scene.rhythm((17.0, 23.0)))
    yield "P1-reaching.wbsn", scene.recording()
    yield "P1-reaching-elbow.csv", scene.table({"angle": 20 + 70 * moving})


def _walking(new: NewScene) -> Files:
    scene = new([14], 60.0, _RATE_HZ)
    strikes_s = scene.stimuli_s(0.55)
    jolt = scene.repeated(strikes_s, lambda t: bump(t, 0.06, 0.02) - 0.5 * bump(t, 0.13, 0.04))
    heel = scene.repeated(strikes_s, lambda t: ((t > 0) & (t < 0.15)).astype(np.float64))
    for place, size_uv in (("T8", 40), ("O1", -30)):
        scene.add(place, size_uv * jolt)
    shake = scene.rng.normal(0, 0.02, (3, len(jolt)))
    axes = {"x": shake[0], "y": 0.1 * jolt + shake[1], "z": 1 + 0.5 * jolt + shake[2]}
    yield "P1-walking.wbsn", scene.recording()
    yield "P1-walking-head.csv", scene.table({**axes, "heel": heel})
