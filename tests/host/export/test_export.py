"""Every export is read back by readers that we did not write."""

import csv
import errno
import json
import os
import re
import tracemalloc
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone

import edfio
import mne
import numpy as np
import pyedflib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wbsn.errors import InputError, RigError
from wbsn.host import export
from wbsn.host.formats import read, read_all
from wbsn.host.recording import Channel, Event, Gap, Kind, LazyRows, Recording

SYNC = Channel("sync", kind=Kind.DIGITAL)
both = pytest.mark.parametrize("extension", [".edf", ".bdf"])


def amplifiers(count):
    return tuple(Channel(str(n + 1), "uV", 0.195, rails=(-32768, 32767)) for n in range(count))


def unit(samples=5000, **changes):
    """Three channels over the converter's whole range, and a pulse every 1000 samples."""
    counts = np.random.default_rng(0).integers(-32768, 32768, (samples, 4)).astype(np.int16)
    counts[0, :2] = -32768, 32767
    counts[:, 3] = np.arange(samples) % 1000 // 100 == 3
    return replace(Recording("U1", (*amplifiers(3), SYNC), counts, 2048.0), **changes)


def by_mne(path):
    return mne.io.read_raw(path, verbose="error")


def by_pyedflib(path, digital=False):
    with pyedflib.EdfReader(str(path)) as file:
        signals = [file.readSignal(n, digital=digital) for n in range(file.signals_in_file)]
        return np.column_stack(signals), list(zip(*file.readAnnotations(), strict=True))


def written(tmp_path, recording, extension):
    export.write(tmp_path / f"a{extension}", recording)
    return tmp_path / f"a{extension}"


@both
def test_mne_and_pyedflib_read_every_count(tmp_path, extension):
    recording = unit(4096, gaps=(Gap(1500, 2048, "dropout"),))
    path, expected = written(tmp_path, recording, extension), recording.microvolts()
    present, raw = np.isfinite(expected[:, 0]), by_mne(path)
    assert np.array_equal(by_pyedflib(path, digital=True)[0][present], recording.counts)
    for microvolts in (by_pyedflib(path)[0][:, :3], raw.get_data().T[:, :3] * 1e6):
        np.testing.assert_allclose(microvolts[present], expected[present], rtol=0, atol=1e-8)
    assert (raw.ch_names, raw.info["sfreq"], raw.n_times) == (["1", "2", "3", "sync"], 2048, 6144)
    assert np.array_equal(np.isfinite(raw.get_data(reject_by_annotation="NaN")[0]), present)
    pulses = [a for a in by_pyedflib(path)[1] if a[2] == "sync pulse"]
    assert [round(onset_s * 2048) for onset_s, _, _ in pulses] == [300, 1300, 4348, 5348]
    assert {round(duration_s * 2048) for _, duration_s, _ in pulses} == {100}


@settings(max_examples=30)
@given(
    extension=st.sampled_from(export.EXTENSIONS),
    samples=st.integers(700, 3000),
    rate_hz=st.sampled_from([250.0, 2048.0, 2049.122, 1e6]),
    lost=st.dictionaries(st.sampled_from([0, 200, 400, 600]), st.integers(1, 150)),
)
def test_we_read_back_what_we_wrote(tmp_path_factory, extension, samples, rate_hz, lost):
    gaps = tuple(Gap(start, length, "lost") for start, length in sorted(lost.items()))
    recording = unit(samples, rate_hz=rate_hz, gaps=gaps)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wbsn.host.recording._BLOCK_VALUES", 1400)
        back = read(written(tmp_path_factory.mktemp("back"), recording, extension))
    assert [(c.label, c.unit, c.kind) for c in back.channels] == [
        (c.label, c.unit, c.kind) for c in recording.channels
    ]
    assert back.rate_hz == pytest.approx(rate_hz, rel=1e-8)
    assert [(gap.start, gap.length) for gap in back.gaps] == sorted(lost.items())
    np.testing.assert_allclose(back.values(back.labels), recording.values(back.labels), atol=1e-9)


@both
def test_small_signal_on_a_large_offset_is_not_turned_into_steps(public_data, tmp_path, extension):
    source = read(next(public_data.glob("recordings/MK2*.bdf")))
    path = written(tmp_path, source, extension)
    assert np.array_equal(np.diff(by_pyedflib(path, True)[0].T), np.diff(source.counts[:].T))
    error_uv = by_mne(path).get_data()[:40].T * 1e6 - source.microvolts()
    assert np.abs(error_uv).max() < source.channels[0].scale / 4


def test_counts_that_need_24_bits_are_not_squeezed_into_16(public_data, tmp_path):
    source = read(public_data / "recordings/test_generator.bdf", stream=1)
    with pytest.raises(InputError, match=r"more than 16 bits hold; export to \.bdf"):
        written(tmp_path, source, ".edf")
    assert not list(tmp_path.iterdir())
    assert np.array_equal(by_pyedflib(written(tmp_path, source, ".bdf"), True)[0], source.counts[:])


@both
def test_flat_channel_and_padding_leave_the_range_alone(tmp_path, extension):
    flat = Recording("flat", amplifiers(2), np.tile(np.int16([0, 20000]), (2051, 1)), 2048.0)
    path = written(tmp_path, flat, extension)
    with pyedflib.EdfReader(str(path)) as file:
        assert file.getPhysicalMinimum().tolist() == [-6389.76] * 2
        assert file.getPhysicalMaximum().tolist() == [6389.565] * 2
    raw = by_mne(path)
    assert list(raw.annotations.description) == ["BAD_ACQ_SKIP padding"]
    kept = raw.get_data(reject_by_annotation="omit", verbose="error").T * 1e6
    np.testing.assert_allclose(kept, flat.microvolts(), atol=1e-8)


@both
def test_burst_of_annotations_in_one_record_is_kept_whole(tmp_path, extension):
    events = tuple(Event(0.5 + n / 4096, f"Reiz {n} ü") for n in range(700))
    path = written(tmp_path, unit(6144, events=events), extension)
    for texts in (
        [text for _, _, text in by_pyedflib(path)[1]],
        by_mne(path).annotations.description,
    ):
        assert [text for text in texts if text != "sync pulse"] == [event.text for event in events]


@both
@pytest.mark.parametrize("rate_hz", [2048.0, 2049.122, 156.25, 1000 / 3, 0.5, 2e9])
def test_records_hold_whole_samples_at_the_true_rate(tmp_path, extension, rate_hz):
    details = {"measured_rate_hz": rate_hz * 1.00005}
    path = written(tmp_path, unit(rate_hz=rate_hz, details=details), extension)
    with pyedflib.EdfReader(str(path)) as file:
        rates_hz = file.getSampleFrequency(0), by_mne(path).info["sfreq"]
    assert rates_hz == pytest.approx((rate_hz, rate_hz), rel=1e-9)
    sidecar = json.loads((tmp_path / f"a{extension}.json").read_text())
    assert (sidecar["rate_hz"], sidecar["details"]) == (rate_hz, details)


@both
@pytest.mark.parametrize("hour", [0, 12, 23])
def test_start_time_is_not_twelve_hours_off(tmp_path, extension, hour):
    started_at = datetime(2026, 12, 31, hour, 30, 5, tzinfo=UTC)
    local = started_at.astimezone(timezone(timedelta(hours=5)))
    path = written(tmp_path, unit(started_at=local, details={"simulated": True}), extension)
    assert by_mne(path).info["meas_date"] == started_at
    with pyedflib.EdfReader(str(path)) as file:
        assert file.getStartdatetime() == started_at.replace(tzinfo=None)
    assert read(path).details["simulated"]


def test_header_is_final_while_writing_and_the_name_appears_last(tmp_path, monkeypatch):
    monkeypatch.setattr("wbsn.host.recording._BLOCK_VALUES", 8192)
    headers = []

    def look(share):
        assert not (tmp_path / "a.bdf").exists()
        headers.extend(draft.read_bytes()[:1536] for draft in tmp_path.glob(".*.part"))

    export.write(tmp_path / "a.bdf", unit(8192), progress=look)
    assert set(headers) == {(tmp_path / "a.bdf").read_bytes()[:1536]}
    assert edfio.read_bdf(tmp_path / "a.bdf").duration == 4


@both
def test_whole_counts_held_as_floats_stay_exact_around_one_channels_loss(tmp_path, extension):
    counts = unit(4096).counts.astype(np.float32)
    counts[1000:1200, 1] = np.nan
    recording = unit(counts=counts)
    path, known = written(tmp_path, recording, extension), np.isfinite(counts)
    stored, annotations = by_pyedflib(path, digital=True)
    assert np.array_equal(stored[known], counts[known])
    assert read(path).details["empty_cells"] == {"2": 200}
    assert "BAD_empty channel 2" in [text for _, _, text in annotations]
    np.testing.assert_allclose(read(path).microvolts(), recording.microvolts(), atol=1e-9)


def test_counts_are_found_again_in_a_table_of_microvolts(tmp_path):
    recording = unit(4096)
    assert not export.convert(written(tmp_path, recording, ".csv"), tmp_path / "b.edf").notes
    stored, annotations = by_pyedflib(tmp_path / "b.edf", digital=True)
    assert (np.array_equal(stored, recording.counts), len(annotations)) == (True, 4)


@both
def test_values_that_are_not_counts_come_with_their_error(tmp_path, extension):
    volts = 0.25 + np.random.default_rng(0).normal(0, 1e-4, (1000, 1))
    recording = Recording("scope", (Channel("a", "V"),), volts, 1000.0)
    (note,) = export.write(tmp_path / f"a{extension}", recording).notes
    stated_uv = float(note.partition("at most ")[2].split()[0])
    error_uv = np.abs(by_mne(tmp_path / f"a{extension}").get_data().T - volts).max() * 1e6
    assert error_uv <= stated_uv * 1.05 < 0.01


def test_csv_marks_gaps_and_pulses(tmp_path):
    recording = unit(gaps=(Gap(10, 2, "dropout"),))
    with written(tmp_path, recording, ".csv").open() as file:
        heading, *rows = csv.reader(file)
    assert heading == ["time (s)", "1 (uV)", "2 (uV)", "3 (uV)", "sync", "annotation"]
    assert rows[0][:3] == ["0.000000000", "-6389.760", "6389.565"]
    assert rows[10] == ["0.004882812", "", "", "", "", "BAD_ACQ_SKIP gap: dropout"]
    assert rows[302][4:] == ["1", "sync pulse"]
    counts = [[round(float(cell) / 0.195) for cell in row[1:4]] for row in rows if row[1]]
    assert np.array_equal(counts, recording.counts[:, :3])


AWKWARD = [
    "=1+1",
    "+A",
    "-B",
    "@SUM(A1)",
    ' =x,"y"',
    "a;=2",
    "\t=3\r\n",
    "Stirn µ links außen 1",
    "EDF Annotations",
]


@pytest.fixture
def awkward():
    channels = tuple(Channel(label, "uV") for label in AWKWARD)
    events = tuple(Event(n / 10, text + "\x14\0") for n, text in enumerate(AWKWARD))
    return Recording("x", channels, np.ones((20, len(AWKWARD)), np.int16), 10.0, events=events)


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_text_is_not_a_formula_in_a_spreadsheet(tmp_path, awkward, delimiter):
    with written(tmp_path, awkward, ".csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file, delimiter=delimiter))
    assert len(rows) == 21
    assert not [cell for row in rows for cell in row if cell.lstrip().startswith(tuple("=+-@"))]
    assert read(tmp_path / "a.csv").labels[:4] == AWKWARD[:4]


def test_a_full_width_formula_is_escaped_and_reads_back(tmp_path):
    label = "\uff1d1+1"
    path = written(tmp_path, Recording("x", (Channel(label),), np.ones((20, 1)), 10.0), ".csv")
    assert path.read_text("utf-8").splitlines()[0] == f"time (s),'{label}"
    assert read(path).labels == [label]


def test_text_cannot_break_an_edf(tmp_path, awkward):
    result = export.write(tmp_path / "a.edf", awkward)
    signals, annotations = by_pyedflib(tmp_path / "a.edf")
    assert signals.shape[1] == len(annotations) == len(AWKWARD)
    assert "labels were cut" in result.notes[0]
    assert [c["label"] for c in json.loads(result.paths[1].read_text())["channels"]] == AWKWARD


def test_npz_opens_with_numpy_alone(tmp_path):
    recording = unit(gaps=(Gap(10, 2, "dropout"),))
    with np.load(written(tmp_path, recording, ".npz")) as file:
        assert np.array_equal(file["counts"][file["present"]], recording.counts)
        assert np.flatnonzero(~file["present"]).tolist() == [10, 11]
        assert (file["rate_hz"], file["scale"][0], file["labels"][3]) == (2048, 0.195, "sync")
        assert file["annotation_times_s"][:2].tolist() == [10 / 2048, 302 / 2048]


def test_rise_inside_a_gap_is_not_a_pulse(tmp_path):
    levels = np.array([[1], [0], [1], [1], [0], [1], [1]])
    recording = Recording("x", (SYNC,), levels, 1.0, gaps=(Gap(2, 1, "lost"),))
    pulses = [e for e in read(written(tmp_path, recording, ".edf")).events if "pulse" in e.text]
    assert pulses == [Event(6, "sync pulse", 2)]


def test_several_streams_get_a_file_each_inside_the_folder(tmp_path):
    streams = [unit(100 * n, name=name) for n, name in enumerate(["../U:1", "u_1", "U2"], 1)]
    changes = Recording("cues", (SYNC,), np.array([[0], [1]]), None, row_times_s=np.array([0, 0.3]))
    result = export.write(tmp_path / "a.edf", [*streams, changes])
    assert [path.name for path in result.paths[::2]] == ["a-U_1.edf", "a-u_1.2.edf", "a-U2.edf"]
    assert [read(path).length for path in result.paths[::2]] == [100, 200, 300]
    assert "cues was left out" in result.notes[0]
    assert len(read_all(written(tmp_path, [*streams, changes], ".wbsn"))) == 4
    assert read(written(tmp_path, changes, ".csv")).times_s().tolist() == [0, 0.3]


@pytest.mark.parametrize("extension", export.EXTENSIONS)
def test_nothing_is_overwritten_unasked(tmp_path, extension):
    path = tmp_path / f"a{extension}"
    path.write_text("precious")
    with pytest.raises(InputError, match=r"exists.*--overwrite"):
        export.write(path, unit())
    assert path.read_text() == "precious"
    export.write(path, unit(), overwrite=True)
    assert read(path).length == 5000
    with pytest.raises(InputError, match="is an input file"):
        export.convert(path, path, overwrite=True)


@pytest.mark.parametrize("name", ["a-U2.csv", "a-U2.csv.json"])
def test_one_name_that_is_taken_stops_all(tmp_path, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(InputError, match="exists"):
        export.write(tmp_path / "a.csv", [unit(), unit(name="U2")])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_full_disk_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.edf").write_text("precious")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RigError, match="free some space"):
        export.write(tmp_path / "a.edf", unit(), overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_gap_of_years_is_refused_at_once(tmp_path):
    with pytest.raises(RigError, match="needs over"):
        export.write(tmp_path / "a.edf", unit(gaps=(Gap(5, 2**48, "bad stamp"),)))


@pytest.mark.parametrize("extension", [".edf", ".bdf", ".npz", ".csv"])
def test_memory_does_not_grow_with_length(tmp_path, monkeypatch, extension):
    monkeypatch.setattr("wbsn.host.recording._BLOCK_VALUES", 2048 if extension == ".csv" else 2**15)

    def peak_bytes(samples):
        counts = LazyRows((samples, 4), lambda start, stop: np.ones((stop - start, 4), np.int16))
        tracemalloc.start()
        try:
            export.write(tmp_path / f"{samples}{extension}", unit(1, counts=counts))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    longer = 2**13 if extension == ".csv" else 2**20
    assert peak_bytes(longer) < 1.5 * peak_bytes(longer // 8) + longer


def test_to_mne():
    started_at = datetime(2026, 1, 2, 15, 4, 5, tzinfo=UTC)
    gaps, events = (Gap(350, 20, "dropout"),), (Event(11.0, "cue"),)
    recording = unit(
        gaps=gaps, events=events, start_s=10.0, started_at=started_at, details={"band": "emg"}
    )
    raw = recording.to_mne()
    assert (raw.get_channel_types(), raw.info["meas_date"]) == (["emg"] * 3 + ["stim"], started_at)
    np.testing.assert_allclose(raw.get_data("emg").T * 1e6, recording.microvolts(), atol=1e-9)
    assert mne.find_events(raw, verbose="error")[:, 0].tolist() == [300, 1320, 2320, 3320, 4320]
    found = dict(zip(raw.annotations.description, raw.annotations.onset, strict=True))
    assert found["cue"] == 1
    assert found["BAD_ACQ_SKIP gap: dropout"] == pytest.approx(350 / 2048, abs=1e-6)


def test_the_note_on_rounding_gives_the_error_in_each_unit(tmp_path):
    values = np.random.default_rng(0).uniform(-1, 1, (500, 2)) * [1000, 10]
    recording = Recording("a", (Channel("emg", "uV"), Channel("force", "N")), values, 500.0)
    [note] = export.write(tmp_path / "a.edf", recording).notes
    errors = np.abs(by_pyedflib(tmp_path / "a.edf")[0] - values).max(axis=0)
    for error, name in zip(errors, ("uV", "N"), strict=True):
        assert float(re.search(rf"(\S+) {name}\b", note)[1]) == pytest.approx(error, rel=0.1)
