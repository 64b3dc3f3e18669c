"""The input of the anomaly tests, and a detection with its origin."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal

from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.residual import (
    Detection,
)
from wbsn.hil.metrology.signal_model import (
    SignalModel,
)
from wbsn.host.recording import Channel

Origin = Literal["board", "bench", "either"]
DIGITAL_KINDS = ("flat", "codes", "clipping", "zeros", "hold", "copy", "repeat", "slip")


@dataclass(frozen=True, eq=False)
class Observation:
    """A stretch of samples, with all that is known about what it should hold."""

    microvolts: Floats  # samples by channels; a lost sample is NaN
    channels: Sequence[Channel]
    model: SignalModel
    mode: Hashable = None  # the quiet noise is kept for each mode
    lead_in: Floats | None = None  # the samples just before, which get only the model-free tests
    settling_s: float = 0.0  # for how long the bench may still be switching
    first_index: int | None = None  # of the sample counter
    start_s: float = 0.0  # is added to the times that are reported
    frame: int | None = None  # the samples in a frame
    source_tolerance: float = 0.0  # the generator's distortion, as a share of the signal
    same_source: bool = True  # false if the inputs' source resistance is not the quiet one's
    may_clip: bool = False
    test_channel: int | None = None  # the column that carries the chip's test current
    from_file: bool = False  # nothing is known of the converter, or of what drives the inputs
    stopband_gain: float = 1.0  # the filters' largest, from 0.4 to 0.5 times the sample rate
    sync_hz: float | None = None  # the rate of the pulses on the sync input
    edges: tuple[int, int] = (0, 0)  # the samples at each end that are not evidence

    @property
    def is_quiet(self) -> bool:
        return not (self.model.lines_hz or self.model.unknown_waveform)


@dataclass(frozen=True)
class Attributed:
    detection: Detection
    origin: Origin
    lock: str | None = None
    in_lead_in: bool = False
    unfiltered: bool = False  # it is too sharp to have come through the inputs

    @property
    def own_channel(self) -> int | None:
        """The channel, or None if the channels share it."""
        return None if self.detection.shared else self.detection.channel
