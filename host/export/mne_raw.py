"""A recording as an MNE Raw."""

from datetime import UTC
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn._util import extras
from wbsn.errors import InputError
from wbsn.host.export.survey import Survey, blocks
from wbsn.host.formats import names
from wbsn.host.recording import MICROVOLTS_PER_UNIT, Channel, Kind, Recording


def to_mne(recording: Recording) -> Any:
    mne = extras.require("mne", "mne")
    if recording.rate_hz is None or not recording.length:
        raise InputError(f"{recording.name} has no evenly spaced samples, which MNE needs")
    electrode = "emg" if str(recording.details.get("band")).casefold() == "emg" else "eeg"
    types = [_type(channel, electrode) for channel in recording.channels]
    info = mne.create_info(names.distinct(recording.labels), recording.rate_hz, types)
    raw = mne.io.RawArray(_data(recording, types), info, verbose="error")
    if started_at := recording.started_at:
        raw.set_meas_date(started_at.replace(tzinfo=started_at.tzinfo or UTC).astimezone(UTC))
    events = Survey(recording).annotations
    annotations = mne.Annotations(
        [event.time_s - recording.start_s for event in events],
        [event.duration_s for event in events],
        [event.text for event in events],
    )
    return raw.set_annotations(annotations, emit_warning=False)


def _type(channel: Channel, electrode: str) -> str:
    if channel.kind is not Kind.ANALOG and not channel.unit:
        return "stim"
    is_voltage = channel.kind is Kind.ANALOG and channel.unit in MICROVOLTS_PER_UNIT
    return electrode if is_voltage else "misc"


def _data(recording: Recording, types: list[str]) -> NDArray[np.float64]:
    """Channels by samples, with voltages in V."""
    data = np.empty((len(types), recording.length))
    for at, counts, present in blocks(recording):
        data[:, at : at + len(counts)] = np.where(present, counts.T, np.nan)
    for row, channel, kind in zip(data, recording.channels, types, strict=True):
        row *= channel.scale
        row += channel.offset
        row *= MICROVOLTS_PER_UNIT.get(channel.unit, 1e6) / 1e6
        if kind == "stim":  # find_events would take NaN for an event, so the last level is held
            last_known = np.maximum.accumulate(np.where(np.isnan(row), 0, np.arange(len(row))))
            row[:] = np.nan_to_num(row[last_known])
    return data
