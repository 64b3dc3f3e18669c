"""How often each physiological measure reports an effect where there is none, and where there is.

Run `python -m tests.sweeps.significance`. It takes about eight minutes of processor time, and
`false_alarms`, `power` or `equivalence` runs one part.
"""

import argparse
import functools
import itertools
import os
import re
import tempfile
import tomllib
from collections import Counter
from dataclasses import replace
from importlib import resources
from pathlib import Path

import numpy as np

import wbsn
from wbsn.hil import validation
from wbsn.hil.results.record import Measurement
from wbsn.hil.validation import Signals
from wbsn.hil.validation.significance import NO_EFFECT_FLAGS
from wbsn.hil.validation.spectra import alpha_peak
from wbsn.hil.validation.study import example
from wbsn.hil.validation.study.measures import MEASURES
from wbsn.hil.validation.synthetic import SyntheticEeg, make_recording
from wbsn.host import export

RATE_HZ = 128.0
REGION = ["Cz", "C3"]
EEGLAB = Path("recordings/eeglab_data.set")
TESTED = {
    *("evoked_amplitude", "ckc", "cmc", "beta_suppression", "beta_rebound", "erd", "ers"),
    *("heel_strike_pp", "alpha_peak", "mains_rms"),
}


def noise(rng, seconds, labels=None, rate_hz=RATE_HZ):
    """Return independent white noise of 10 µV in each channel, by default in 16."""
    labels = labels or [*REGION, *map(str, range(14))]
    return Signals(tuple(labels), rng.normal(0, 10, (len(labels), int(seconds * rate_hz))), rate_hz)


def eeglab(folder):
    """Return a source like `noise`, which gives a random stretch of EEGLAB's recording."""
    recording = wbsn.read(folder / EEGLAB)
    scalp = [label for label in recording.labels if not label.startswith("EOG")]
    whole = validation.clean(Signals.of(recording, scalp)).eeg

    def stretch(rng, seconds, labels=None):
        length = int(seconds * RATE_HZ)
        start = rng.integers(len(whole) - length)
        return replace(whole, values=whole.values[:, start : start + length]).pick(labels)

    return stretch


def times_s(rng, seconds, shortest_s, longest_s):
    found = np.cumsum(rng.uniform(shortest_s, longest_s, int(seconds / shortest_s)))
    return found[found < seconds]


def one_channel(values):
    return Signals(("other",), values[None], RATE_HZ)


def evoked(source, rng):
    return validation.evoked_response(source(rng, 150, REGION), times_s(rng, 150, 1, 2))


def ckc(source, rng):
    eeg, hz = source(rng, 60), rng.uniform(2, 4)
    phase = 2 * np.pi * (hz * np.arange(len(eeg)) / RATE_HZ + rng.random())
    pace = np.sin(phase) + 0.5 * np.sin(2 * phase) + rng.normal(0, 0.01, len(eeg))
    return validation.corticokinematic_coherence(eeg, one_channel(pace), movement_hz=hz)


def cmc(source, rng):
    eeg = source(rng, 40)
    return validation.corticomuscular_coherence(eeg, one_channel(rng.normal(size=len(eeg))))


def beta(source, rng, **options):
    eeg, triggers_s = source(rng, 200, REGION[:1]), times_s(rng, 200, 4, 6)
    return validation.induced_beta(eeg, triggers_s, **options)


def erd(source, rng, **options):
    eeg, onsets_s = source(rng, 200, REGION[1:]), times_s(rng, 200, 9, 13)
    spans_s = np.column_stack([onsets_s, onsets_s + rng.uniform(3, 5, len(onsets_s))])
    return validation.erd_ers(eeg, spans_s, **options)


def steps(source, rng):
    eeg, step_s = source(rng, 40), rng.uniform(0.4, 0.6)
    strikes_s = times_s(rng, 39, 0.97 * step_s, 1.03 * step_s)
    jolts = rng.normal(1, 0.01, len(eeg))
    jolts[(strikes_s * RATE_HZ).astype(int)] += 1
    return validation.motion_artifacts(eeg, one_channel(jolts), strikes_s)


def peaks(source, rng):
    """EEGLAB's recording has both a true alpha peak and true hum, so only noise is tried."""
    if source is noise:
        yield from alpha_peak(noise(rng, 20, [*map(str, range(32))]))
        yield from validation.mains_interference(noise(rng, 20, REGION[:1], 160.0))


CASES = {
    "evoked": evoked,
    "ckc": ckc,
    "cmc": cmc,
    "induced_beta": beta,
    "induced_beta, band given": functools.partial(beta, band_hz=(15, 25)),
    "induced_beta, 3sd": functools.partial(beta, rule="3sd"),
    "erd": erd,
    "erd, individual": functools.partial(erd, individual=True),
    "motion": steps,
    "spectra": peaks,
}


def effects(results):
    """Yield the name of each tested measurement, and whether it claims an effect."""
    for row in results:
        if isinstance(row, Measurement) and row.name in TESTED:
            own = {
                k: v for k, v in row.conditions.items() if k in ("label", "task", "peak", "band")
            }
            if row.name == "ckc":
                own["pace"] = "at the pace" if row.conditions["frequency_hz"] < 4 else "at twice it"
            denied = set(row.flags) & (NO_EFFECT_FLAGS - {"within_chance"})
            yield " ".join([row.name, *own.values()]), not denied


VARIANTS = """
[[measures]]
measure = "induced_beta"
label = "band given"
tasks = "stretching"
region = "Cz"
band_hz = [15, 25]

[[measures]]
measure = "induced_beta"
label = "3sd"
tasks = "stretching"
region = "Cz"
rule = "3sd"

[[measures]]
measure = "erd"
label = "individual"
tasks = "reaching"
region = "C3"
angle = "elbow:angle"
individual = true
"""


def first_participant(rng):
    """Return the measurements of the example's first participant, with new noise."""
    text = resources.files(example.__package__).joinpath("example.toml").read_text("utf-8")
    montage, seed = tomllib.loads(text)["montage"], int(rng.integers(2**32))

    def new(own, *size):
        return SyntheticEeg(montage["positions"], montage["eeg"], [*own, seed], *size)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "recordings").mkdir()
        for task in example.TASKS:
            example.write_files(folder, itertools.takewhile(lambda f: "P1-" in f[0], task(new)))
        unwanted = r'\[margins|\[\[comparisons|participant = "P[^1]|role = "reference"'
        tables = [each for each in re.split(r"\n(?=\[)", text) if not re.search(unwanted, each)]
        (folder / "study.toml").write_text("\n".join(tables) + VARIANTS, "utf-8")
        return validation.run_study(folder / "study.toml").record.measurements


NOISE_STUDY = """
montage.eeg = [1, 2, 3, 4]
measures = [
    { measure = "band_power", epoch_s = 10 },
    { measure = "mains" },
    { measure = "evoked", region = 1 },
    { measure = "ckc", kinematics = 5 },
    { measure = "cmc", emg = 6 },
    { measure = "induced_beta", region = 1 },
    { measure = "erd", region = 1, triggers = "sync", duration_s = 2, bands_hz.mu = [8, 13] },
    { measure = "motion", acceleration = 5, heel_strikes = 5 },
]
"""


def equivalent_on_noise(seed, pairs=6):
    """Return the measurements on which two devices that record only noise come out equivalent.

    Every margin is huge, so a study with just that measurement's margin would be EQUIVALENT.
    """
    rng, text, rate_hz = np.random.default_rng([seed, 50]), NOISE_STUDY, 160.0
    clock_s = np.arange(int(40 * rate_hz)) / rate_hz
    with tempfile.TemporaryDirectory() as name:
        for number, role in itertools.product(range(pairs), ("device", "reference")):
            values = rng.normal(0, 10, (6, len(clock_s)))
            values[4] = 100 * np.sin(2 * np.pi * 3 * clock_s)
            edges_s = np.add.outer(times_s(rng, 40, 4.5, 5.5), [0, 0.1]).ravel()
            made = make_recording("eeg", values, np.searchsorted(edges_s, clock_s) % 2, rate_hz)
            export.write(Path(name, file := f"{role}{number}.wbsn"), made)
            text += f'[[recordings]]\nparticipant = {number}\nrole = "{role}"\nfile = "{file}"\n'
        names = [each for measure in MEASURES.values() for each in measure.compared]
        text += "[margins]\n" + "".join(f"{each} = 1e6\n" for each in names)
        Path(name, "study.toml").write_text(text, "utf-8")
        compared = validation.run_study(Path(name, "study.toml")).compared
    return {each.name for each in compared if each.finding == "equivalent"}


def rates(trial, trials):
    """Return the percentage of the seeded trials in which each measurement claims an effect."""
    counts = Counter()
    for seed in range(trials):
        for name, claimed in effects(trial(np.random.default_rng([seed, 19]))):
            counts[name] += claimed
    return {name: 100 * count / trials for name, count in counts.items()}


def show(title, found):
    print(
        f"{title}: " + ", ".join(f"{name} {rate:.1f} %" for name, rate in found.items()), flush=True
    )


def false_alarms(trials=500):
    folder = Path(os.environ.get("WBSN_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))
    sources = {"noise": noise}
    if (folder / EEGLAB).exists():
        sources["EEGLAB"] = eeglab(folder)
    else:
        print("EEGLAB's recording is absent; WBSN_TEST_DATA names its folder")
    for (case, trial), (name, source) in itertools.product(CASES.items(), sources.items()):
        if found := rates(functools.partial(trial, source), trials):
            show(f"{case} on {name}", found)


def power(trials=20):
    show("power on the example", rates(first_participant, trials))


def equivalence(trials=50):
    found = [names for seed in range(trials) if (names := equivalent_on_noise(seed))]
    print(f"noise-only studies with anything equivalent: {len(found)} of {trials}", *found)


def main():
    parts = {part.__name__: part for part in (false_alarms, power, equivalence)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    chosen = parser.parse_args().part
    for part in [parts[chosen]] if chosen else parts.values():
        part()


if __name__ == "__main__":
    main()
