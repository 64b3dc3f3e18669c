"""Sample blocks, channel descriptions and validation, shared by the driver and the network."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn._util.validators import require_seconds, require_whole
from wbsn.cext.decoder import Block
from wbsn.errors import DeviceError, InputError
from wbsn.host.recording import Channel, Kind
from wbsn.protocol import Band, Configure, Data, End, Hello, Overrun, Settings, encode
from wbsn.protocol.codes import BAND_HZ, MAX_CHANNELS, MAX_DSP_CUTOFF, MAX_SAMPLES_PER_FRAME

StreamFrame = Block | Overrun | End

SYNC_LABEL = "sync"
MAX_CAPTURE_SAMPLES = 1 << 24  # a gigabyte, and over two hours
_RAILS = (-32768.0, 32767.0)


class Cause(StrEnum):
    """Why samples are missing."""

    OVERRUN = "overrun"  # the unit overwrote them before it could send them
    LINK = "link"  # they were sent, and never arrived
    CORRUPTION = "corruption"  # they arrived damaged
    DROPOUT = "dropout"  # the connection was down for longer than the unit's buffer lasts
    REBOOT = "reboot"
    STALL = "stall"  # the unit stayed connected, but sent nothing
    COUNTER = "counter slip"  # the counter and clock disagreed, so the stream was restarted
    HOST = "host overflow"  # they arrived, but their consumer was too slow


@dataclass(frozen=True, eq=False, slots=True)
class Samples:
    """A block of consecutive samples. Subscribers share the arrays, so do not modify them."""

    stream: str
    position: int  # of the first sample, from the stream's start, counting lost samples
    counts: NDArray[np.int16]  # samples × analog channels
    digital: NDArray[np.bool_]
    arrival_s: float  # on time.monotonic; use `position` for the time of sampling
    uv_per_count: float

    @property
    def count(self) -> int:
        return len(self.counts)

    def microvolts(self) -> NDArray[np.float64]:
        return np.multiply(self.counts, self.uv_per_count, dtype=np.float64)


def parse_band(band: str | Band) -> Band:
    if isinstance(band, Band) and band in BAND_HZ:
        return band
    if str(band).upper() not in Band.__members__:
        raise InputError(f"there is no band {band!r}; use eeg or emg")
    return Band[str(band).upper()]


def capture_length(samples: int | None, seconds: float | None, rate_hz: float) -> int:
    """Return the number of samples in a capture that is given as `samples` or as `seconds`."""
    if seconds is not None and samples is None:
        require_seconds("a capture", seconds)
        samples = max(round(min(seconds * rate_hz, 2**53)), 1)
    elif samples is None or seconds is not None:
        raise InputError("give the length of a capture as either samples or seconds")
    require_whole("the samples of a capture", samples, 1, MAX_CAPTURE_SAMPLES)
    return int(samples)


def configure_command(
    band: str | Band, dsp_cutoff: int = 0, samples_per_frame: int = 32, test_pattern: bool = False
) -> Configure:
    """Validate the settings, and return the command that applies them."""
    require_whole("dsp_cutoff", dsp_cutoff, 0, MAX_DSP_CUTOFF)
    require_whole("samples_per_frame", samples_per_frame, 1, MAX_SAMPLES_PER_FRAME)
    return Configure(parse_band(band), int(dsp_cutoff), int(samples_per_frame), bool(test_pattern))


def require_usable(hello: Hello) -> None:
    """Raise DeviceError if the unit's identity lacks a value needed to scale or time samples."""
    faults = [
        name for name in ("serial", "rate_hz", "gain", "adc_span_uv") if not vars(hello)[name]
    ]
    if faults or not 1 <= hello.channels <= MAX_CHANNELS:
        name = faults[0] if faults else "channels"
        raise DeviceError(
            f"unit {hello.serial!r} reports that its {name} is {vars(hello)[name]!r}; "
            "check the firmware with `wbsn conform`"
        )


def require_channel_count(hello: Hello, counts: NDArray[np.int16]) -> None:
    if counts.shape[1] != hello.channels:
        raise DeviceError(
            f"unit {hello.serial} sent {counts.shape[1]} channels but announced {hello.channels}; "
            "check the firmware with `wbsn conform`"
        )


def bytes_per_s(hello: Hello, samples_per_frame: int) -> float:
    """Return a stream's data rate on the wire, including the framing."""
    frame = encode(Data.from_arrays(0, np.zeros((samples_per_frame, hello.channels))))
    return len(frame) * hello.rate_hz / samples_per_frame


def require_labels(serial: str, labels: Sequence[str]) -> None:
    merged = [*_pad_labels(labels, MAX_CHANNELS), SYNC_LABEL]
    if len(labels) > MAX_CHANNELS or not all(labels) or len(set(merged)) < len(merged):
        raise InputError(
            f"unit {serial} takes up to {MAX_CHANNELS} labels, which must be unique and not empty; "
            f"{SYNC_LABEL!r} and the numbers of the unlabelled channels are reserved"
        )


def _pad_labels(labels: Sequence[str], channels: int) -> list[str]:
    return [*labels[:channels], *map(str, range(len(labels) + 1, channels + 1))]


def channels_of(hello: Hello, labels: Sequence[str] = ()) -> tuple[Channel, ...]:
    """Return the analog channels, numbered from 1 if unlabelled, and then the digital input."""
    analog = (
        Channel(label, "uV", hello.uv_per_count, rails=_RAILS, delay_s=n * hello.slot_ns / 1e9)
        for n, label in enumerate(_pad_labels(labels, hello.channels))
    )
    return (*analog, Channel(SYNC_LABEL, kind=Kind.DIGITAL))


def details_of(hello: Hello, settings: Settings) -> dict[str, Any]:
    """Return the identity and settings that a recording keeps in its details."""
    return {
        "serial": hello.serial,
        "firmware": hello.firmware,
        "boot_id": hello.boot_id,
        "simulated": hello.simulated,
        "gain": hello.gain,
        "band": settings.band.name.lower(),
        "dsp_cutoff": settings.dsp_cutoff,
        "samples_per_frame": settings.samples_per_frame,
        "test_pattern": settings.test_pattern,
    }
