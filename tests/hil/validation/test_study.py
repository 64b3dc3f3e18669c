import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from wbsn.hil.validation import run_study
from wbsn.hil.validation.study.entry import Cleaning, Entry, LoadedEntry, Montage
from wbsn.hil.validation.synthetic import make_recording
from wbsn.host import export
from wbsn.host.recording import Gap

MAINS = '[[measures]]\nmeasure = "mains"\n'
ONE = '[[recordings]]\nfile = "a.wbsn"\n'


@pytest.fixture
def study(tmp_path, rng):
    """Writes a study, beside a.wbsn and any other recordings with this much hum in µV."""

    def write(text, **hums_uv):
        hum = np.sqrt(2) * np.sin(2 * np.pi * 50 * np.arange(2560) / 256)
        for name, size in {"a": 1.0, **hums_uv}.items():
            values = size * hum + rng.normal(0, 0.3, (2, len(hum)))
            export.write(tmp_path / f"{name}.wbsn", make_recording("eeg", values, 0 * hum, 256.0))
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return tmp_path / "study.toml"

    return write


def pairs(count):
    return "".join(
        f'[[recordings]]\nparticipant = {n}\nrole = "{role}"\nfile = "{role[0]}{n}.wbsn"\n'
        for n in range(count)
        for role in ("device", "reference")
    )


def test_a_real_recording_shows_its_alpha_peak_and_its_mains(cli, public_data, tmp_path):
    path = public_data / "recordings" / "OpenBCI_GUI-v6-blinks-jawClench-alpha.txt"
    places = ["Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"]
    (tmp_path / "s.toml").write_text(
        f'[montage]\npositions = "easycap-M1"\neeg = {places}\n'
        f"[[recordings]]\nfile = {json.dumps(str(path))}\n"
        f"labels = {[f'EXG Channel {n}' for n in range(8)]}\n"
        f'[[measures]]\nmeasure = "band_power"\n{MAINS}mains_hz = 60\n'
    )
    status, out, _ = cli("validate", tmp_path / "s.toml", "--json", "--out", tmp_path / "out")
    record = json.loads(out)
    rows = {row["name"]: row for row in record["measurements"]}
    assert (status, record["verdict"], record["simulated"]) == (0, None, False)
    assert rows["alpha_peak"]["value"] == pytest.approx(11.5, abs=0.5)
    assert rows["alpha_peak"]["channel"] in ("O1", "O2")
    assert rows["mains_rms"]["flags"] == []
    page = (tmp_path / "out" / record["run_id"] / "study.html").read_text("utf-8")
    assert all(text in page for text in ("alpha peak at 11", "µV at 60 Hz", "data:image/png"))


@pytest.mark.parametrize(
    ("more_uv", "status", "word"),
    [
        ([0.1, 0.0, 0.05], 0, "EQUIVALENT"),
        ([3.0, 3.1, 2.9], 1, "DIFFERENT"),
        ([0.9, -0.9, 0.0], 3, "INCONCLUSIVE"),
        ([0.0], 3, "INCONCLUSIVE"),
    ],
)
def test_the_verdict_comes_from_the_interval_and_the_margin(
    cli, study, tmp_path, more_uv, status, word
):
    hums = {f"d{n}": 2 + more for n, more in enumerate(more_uv)}
    hums |= {f"r{n}": 2.0 for n in range(len(more_uv))}
    text = f'name = "<b>x</b>"\n[margins]\nmains_rms = 0.5\n{MAINS}{pairs(len(more_uv))}'
    found, out, _ = cli("validate", study(text, **hums), "--out", tmp_path / "out")
    assert (found, out.split()[0]) == (status, word)
    page = next((tmp_path / "out").glob("*/study.html")).read_text("utf-8")
    assert word in page and "Bland-Altman" in page and "<b>x</b>" not in page


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (f"mains_rms = 0.5\n{MAINS}mains_hz = 60\n", "set mains_hz = 50"),
        (
            'ckc = 0.9\n[montage]\neeg = 1\n[cleaning]\nreference = "recorded"\n'
            '[[measures]]\nmeasure = "ckc"\nkinematics = 2\nalpha = 0.001\n',
            "an effect above chance",
        ),
    ],
)
def test_devices_that_agree_on_noise_are_not_equivalent(study, text, why):
    hums = {f"d{n}": 9.0 for n in range(4)} | {f"r{n}": 2.0 for n in range(4)}
    record = run_study(study(f"[margins]\n{text}{pairs(4)}", **hums)).record
    assert record.verdict == "error"
    assert why in record.error


def test_pulses_on_an_analog_input_are_neither_eeg_nor_one_of_all_channels(tmp_path, rng):
    pulses = 3000.0 * (np.searchsorted(np.cumsum(rng.uniform(50, 150, 40)), np.arange(2560)) % 2)
    values = np.vstack([rng.normal(size=(2, 2560)), pulses])
    export.write(
        tmp_path / "a.wbsn", make_recording("a", values, 0 * pulses, 256.0, ["x", "y", "Aux"])
    )
    source = {"file": "a.wbsn", "sync": "aux"}
    entry = Entry(**source, companions=[{"name": "b", **source}])
    session = LoadedEntry(entry, Montage(), Cleaning(), tmp_path)
    assert session.recorded.labels == ("x", "y")
    assert session.signals(["b:*"]).labels == ("b:x", "b:y")


def test_a_pair_that_clips_says_so(study, tmp_path, rng, one):
    path = study(f"[margins]\nmains_rms = 0.5\n{MAINS}{pairs(2)}", d0=1, r0=1, r1=1)
    made = make_recording(
        "eeg", rng.normal(0, 5, (2, 2560)).clip(-9.75, 9.75), np.zeros(2560), 256.0
    )
    railed = (*(replace(each, rails=(-49, 49)) for each in made.channels[:2]), made.channels[2])
    export.write(tmp_path / "d1.wbsn", replace(made, channels=railed))
    record = run_study(path).record
    assert "clipped" in one(record.measurements, "mains_rms_difference").flags
    assert record.warnings == ("participant 1, device has clipped samples, but is still compared",)


def test_a_movement_that_touches_a_gap_of_the_goniometer_is_dropped(study, tmp_path, rng, one):
    times_s = np.arange(256 * 60) / 256
    moving = (times_s % 12 >= 5) & (times_s % 12 < 9)
    sync = np.searchsorted(np.cumsum(rng.uniform(0.2, 0.6, 140)), times_s) % 2
    eeg = 20 * (1 - 0.2 * moving) * np.sin(2 * np.pi * 10 * times_s)
    lost = Gap(256 * 14, 256 * 4, "lost")  # over the second onset
    export.write(tmp_path / "e.wbsn", make_recording("eeg", eeg[None], sync, 256.0))
    export.write(
        tmp_path / "g.wbsn", make_recording("g", 70.0 * moving[None], sync, 256.0, lost=lost)
    )
    text = (
        '[cleaning]\nreference = "recorded"\n[[recordings]]\nfile = "e.wbsn"\n'
        'companions = [{name = "g", file = "g.wbsn"}]\n'
        '[[measures]]\nmeasure = "erd"\nregion = 1\nangle = "g:1"\n'
    )
    rows = run_study(study(text)).record.measurements
    assert one(rows, "epochs_dropped", cause="gap").value == 1
    assert one(rows, "erd", band="mu").value == pytest.approx(-36, abs=1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MAINS, "no [[recordings]]"),
        (ONE, "no table of [[measures]] applies"),
        (ONE + MAINS.replace("mains", "main"), "did you mean 'mains'"),
        (ONE + MAINS + "mainshz = 50", "did you mean 'mains_hz'"),
        (ONE + MAINS + MAINS, "give it a label"),
        (ONE + ONE + MAINS, "its own participant or task"),
        (ONE.replace("a.", "b.") + MAINS, "there is no file"),
        (ONE + ONE + 'role = "reference"\nstart_s = 1\n' + MAINS, "needs [margins]"),
        (ONE + ONE.replace("a.", "./a.") + 'role = "reference"\n' + MAINS, "the same recording"),
        ("[margins]\nsir = 1\n" + ONE + MAINS, "needs pairs"),
        ('[montage]\npositions = "easycap-M1"\neeg = ["Cz", "Qz"]\n' + ONE + MAINS, "'Qz'"),
        ('[montage]\neeg = ["Cz", "Pz", "Fz"]\n' + ONE + MAINS, "no channel 'Cz'"),
        ('[montage]\npositions = "easycap-M1"\n' + ONE + MAINS, "under eeg in [montage]"),
        (ONE + 'stream = "emg"\n' + MAINS, "choose with stream"),
        (ONE + "start_s = 99\n" + MAINS, "past the end"),
        (ONE + '[[measures]]\nmeasure = "band_power"\n', "longer than the recording"),
        (ONE + '[[measures]]\nmeasure = "evoked"\nregion = 1\n', "no triggers"),
        (ONE + '[[measures]]\nmeasure = "ckc"\nkinematics = "sync"\n', "is flat"),
        (ONE + '[[measures]]\nmeasure = "erd"\nregion = 1\nangle = "sync"\n', "no movement"),
        (ONE + 'companions = [{name = "b", file = "a.wbsn"}]\n' + MAINS, "pulses"),
    ],
)
def test_a_wrong_study_names_the_cause(cli, study, tmp_path, text, cause):
    status, out, err = cli("validate", study(text), "--out", tmp_path / "out")
    assert (status, out) == (2, "")
    assert cause in err
    assert not list(tmp_path.glob("out/*"))


def test_the_example_overwrites_nothing(cli, study):
    status, _, err = cli("validate", "--example", study("").parent)
    assert (status, "not empty" in err) == (2, True)


def test_a_missing_mne_names_the_extra(cli, study, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne", None)
    status, _, err = cli("validate", study(ONE + MAINS))
    assert (status, "wbsn[mne]" in err) == (2, True)


def test_the_manual_names_every_measure_and_key():
    from wbsn.hil.validation.study import definition, entry, measures

    manual = (Path(__file__).parents[3] / "docs" / "validation.md").read_text("utf-8")
    models = [*measures.MEASURES.values(), entry.Entry, entry.Companion, entry.Cleaning]
    models += [entry.Montage, measures.PeakTable, definition.ComparisonEntry]
    names = {*measures.MEASURES, *(key for model in models for key in model.model_fields)}
    assert {name for name in names if f"`{name}`" not in manual} == set()
