"""Other people's recordings, run from short study files and checked against MNE."""

import json

import numpy as np
import pytest

import wbsn
from wbsn.hil.validation import Signals, clean, run_study

pytestmark = pytest.mark.filterwarnings("ignore")
BUTTERWORTH = {"method": "iir", "verbose": "error"}  # MNE's default is of fourth order


@pytest.fixture
def analyse(tmp_path):
    def run(path, text, more=""):
        recordings = f"recordings = [{{ file = {json.dumps(str(path))}{more} }}]\n"
        (tmp_path / "study.toml").write_text(recordings + text, "utf-8")
        return run_study(tmp_path / "study.toml").record.measurements

    return run


def test_the_muse_oddball_response(public_data, analyse, one):
    import mne

    path = public_data / "recordings" / "muse_visual_p300.csv"
    text = """
    cleaning = { band_hz = [1, 30], reference = "recorded" }
    [[measures]]
    measure = "evoked"
    triggers = "Marker=2"
    region = ["tp9", "tp10"]
    peaks = [{ name = "N3", window_s = [0.25, 0.45], polarity = "negative" }]
    """
    rows = analyse(path, text, ', unit = "uV"')
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    info = mne.create_info(["TP"], 256.0, "eeg")
    raw = mne.io.RawArray(table[None, :, [1, 4]].mean(axis=2), info, verbose="error")
    events = np.outer(np.flatnonzero(table[:, -1] == 2), [1, 0, 0])
    epochs = mne.Epochs(raw.filter(1, 30, **BUTTERWORTH), events, 0, -0.1, 0.6, verbose="error")
    _, at_s, size = epochs.average().get_peak(None, 0.25, 0.45, "neg", return_amplitude=True)
    assert one(rows, "epochs_used").value == 32
    assert one(rows, "evoked_amplitude").value == pytest.approx(size, abs=0.1)
    assert one(rows, "evoked_latency").value == pytest.approx(1e3 * at_s, abs=4)


def test_physionets_mu_desynchronisation_from_its_markers(public_data, analyse, tmp_path, one):
    import mne

    damaged = public_data / "recordings" / "physionet_S001R03_crlf_damaged.edf"
    (path := tmp_path / "hands.edf").write_bytes(damaged.read_bytes().replace(b"\r\n", b"\n"))
    text = """
    [[measures]]
    measure = "erd"
    triggers = ["events:T1", "events:T2"]
    region = ["C3", "C4"]
    """
    rows = analyse(path, text)
    raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
    raw.set_eeg_reference(verbose="error").pick(["C3..", "C4.."]).filter(8, 13, **BUTTERWORTH)
    events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 1}, verbose="error")
    epochs = mne.Epochs(raw, events, 1, -2, 6.1, baseline=None, preload=True, verbose="error")
    during, before = (
        np.mean(epochs.get_data(tmin=a, tmax=b) ** 2) for a, b in ((0, 4.1), (-2, -1))
    )
    found = one(rows, "erd", band="mu")
    assert (one(rows, "epochs_used").value, found.flags) == (len(epochs), ())
    assert found.value == pytest.approx(100 * (during / before - 1), abs=0.5)


def test_eeglabs_p3_and_its_beta_rebound_after_the_button(public_data, analyse, one):
    import mne

    path = public_data / "recordings" / "eeglab_data.set"
    text = """
    montage.positions = "easycap-M1"
    [[measures]]
    measure = "evoked"
    triggers = "events:square"
    region = "Pz"
    epoch_s = [-0.2, 0.8]
    peaks = [{ name = "P3", window_s = [0.3, 0.6], polarity = "positive" }]
    [[measures]]
    measure = "induced_beta"
    triggers = "events:rt"
    region = "C3"
    """
    rows = analyse(path, text)
    raw = mne.io.read_raw_eeglab(path, preload=True, verbose="error")
    raw.drop_channels([raw.ch_names[1], raw.ch_names[5]]).filter(0.5, None, **BUTTERWORTH)
    raw.set_eeg_reference(verbose="error")
    events, _ = mne.events_from_annotations(raw, {"square": 1}, verbose="error")
    average = mne.Epochs(raw, events, 1, -0.2, 0.8, picks=[19], verbose="error").average()
    _, at_s, size = average.get_peak(None, 0.3, 0.6, "pos", return_amplitude=True)
    assert one(rows, "evoked_amplitude").value == pytest.approx(1e6 * size, abs=0.15)
    assert one(rows, "evoked_latency").value == pytest.approx(1e3 * at_s, abs=4)
    assert one(rows, "beta_band", edge="low").value >= 14
    assert one(rows, "beta_rebound").value > 0.5


@pytest.mark.slow
def test_ica_removes_eeglabs_blinks_although_its_eog_follows_them_weakly(public_data):
    recording = wbsn.read(public_data / "recordings" / "eeglab_data.set")
    eeg = Signals.of(recording, [each for each in recording.labels if "EOG" not in each])
    before = clean(eeg, reference="recorded").eeg
    done = clean(eeg, Signals.of(recording, ["EOG2"]), reference="recorded")
    (dropped,) = done.dropped
    assert dropped.correlation == pytest.approx(0.36, abs=0.03)
    assert before.pick(["FPz"]).values.max() > 450 > 100 > done.eeg.pick(["FPz"]).values.max()
    assert np.corrcoef([each.pick(["Oz"]).values[0] for each in (before, done.eeg)])[0, 1] > 0.99
