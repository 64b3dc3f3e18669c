"""The readers for BrainVision, EEGLAB, FIF, GDF and Neuroscan files. They use MNE's."""

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn._util import extras
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.samples import restore_gaps
from wbsn.host.formats.units import is_axis_label
from wbsn.host.prefilter import band_text
from wbsn.host.recording import Channel, Event, Kind, LazyRows, Recording

_READERS = {
    "BrainVision": "read_raw_brainvision",
    "EEGLAB": "read_raw_eeglab",
    "FIF": "read_raw_fif",
    "GDF": "read_raw_gdf",
    "Neuroscan": "read_raw_cnt",
}
_UNITS = {107: ("uV", 1e6), 112: ("T", 1.0)}  # by FIF's code, with the factor from MNE's SI value
_SAMPLE_BYTES = {"short": 2, "int": 4, "single": 4}
_JOINS = ("boundary", "New Segment", "EDGE boundary")


def read(source: InputFile, name: str) -> list[Recording]:
    kind = f"{'an' if name == 'EEGLAB' else 'a'} {name}"
    mne = extras.require("mne", "mne", f"{source.path}, {kind} file,")
    try:
        # MNE reports a truncated FIF file only in a warning, which it may also print.
        with (
            warnings.catch_warnings(record=True) as caught,
            contextlib.redirect_stdout(io.StringIO()),
        ):
            warnings.simplefilter("always")
            raw = getattr(mne.io, _READERS[name])(source.path, verbose="warning")
            raw.get_data(start=raw.n_times - 1, verbose="error")
    except MemoryError:
        raise
    except Exception as error:  # MNE raises whatever its parsing runs into
        raise source.unreadable(kind, "MNE", error) from error
    if any("Invalid tag" in str(each.message) for each in caught):
        source.truncated("it ends inside a tag")
    if name == "BrainVision":
        _check_brainvision_size(source, raw)
    source.check_size(0, len(raw.ch_names))
    rate_hz, info = source.stated_rate_hz(raw.info["sfreq"]), raw.info
    channels, counts = _samples(source, raw, name)
    details = {"format": name}
    if band := band_text(info["highpass"], info["lowpass"] * (info["lowpass"] < rate_hz / 2)):
        details["prefilter"] = band
    recording = Recording(
        source.path.name, channels, counts, rate_hz, started_at=info["meas_date"], details=details
    )
    return [restore_gaps(recording, _events(source, raw))]


def _check_brainvision_size(source: InputFile, raw: Any) -> None:
    """MNE takes the length from the size of the data file, whatever the header says."""
    header = source.path.read_bytes()
    stated = re.search(rb"(?im)^DataPoints *= *(\d+)", header)
    size, row_bytes = Path(raw.filenames[0]).stat().st_size, _SAMPLE_BYTES.get(raw.orig_format, 1)
    if stated and int(stated[1]) > raw.n_times:
        source.truncated(f"its header states {int(stated[1])} samples and {raw.n_times} are there")
    elif re.search(rb"(?im)^DataFormat *= *BINARY", header) and size % (
        row_bytes * len(raw.ch_names)
    ):
        source.truncated("its data file ends inside a sample")
    if source.damage and re.search(rb"(?im)^DataOrientation *= *VECTORIZED", header):
        raise source.no_samples()  # MNE would look for each channel in the wrong place.


def _samples(source: InputFile, raw: Any, name: str) -> tuple[tuple[Channel, ...], LazyRows]:
    """Return the channels and their samples, as the file's own counts if it holds integers."""
    whole = name != "GDF" and raw.orig_format in ("short", "int")
    rails = (-32768.0, 32767.0) if name == "BrainVision" and raw.orig_format == "short" else None
    channels, divisors = [], []
    kinds, unscaled = raw.get_channel_types(), _unscaled_gdf_channels(source, raw, name)
    for column, described in enumerate(raw.info["chs"]):
        label, coded = described["ch_name"], kinds[column] == "stim"
        coded = coded or is_axis_label(label)
        known = not coded and column not in unscaled
        unit, factor = _UNITS.get(int(described["unit"]) * known, ("", 1.0))
        step = described["cal"] * described["range"] if whole else 1 / factor
        scale = float(f"{step * factor:.12g}") if step else 1.0
        kind = Kind.STATUS if coded else Kind.ANALOG
        channels.append(Channel(label, unit, scale, kind=kind, rails=None if coded else rails))
        divisors.append(step or 1.0)

    def fetch(start: int, stop: int) -> NDArray[Any]:
        rows = np.empty((0, len(channels)))
        if start < stop:
            rows = raw.get_data(start=start, stop=stop, verbose="error").T / divisors
        return np.rint(rows).astype(np.int32) if whole else rows

    return tuple(channels), LazyRows((int(raw.n_times), len(channels)), fetch)


def _unscaled_gdf_channels(source: InputFile, raw: Any, name: str) -> set[int]:
    """Return the channels whose unit MNE did not know. It labels their bare values as volts."""
    if name != "GDF":
        return set()
    header = raw._raw_extras[0]  # MNE has no public way to ask.
    if len(set(header["n_samps"][header["sel"]])) > 1:
        source.notes.append("its channels differ in rate, and MNE resampled them to the highest")
    return set(np.flatnonzero(np.asarray(header["units"]) == 1).tolist())


def _events(source: InputFile, raw: Any) -> list[Event]:
    marks = raw.annotations
    events = [
        Event(float(onset_s - raw.first_time), str(text), float(np.nan_to_num(duration_s)))
        for onset_s, duration_s, text in zip(
            marks.onset, marks.duration, marks.description, strict=True
        )
    ]
    if joins := [e.time_s for e in events if e.text.startswith(_JOINS) and e.time_s > 0]:
        source.notes.append(
            f"it joins {len(joins) + 1} separate segments, the first two at {joins[0]:.6g} s"
        )
    return events
