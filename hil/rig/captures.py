"""What a step takes from the bench: all that its analysis needs, so that it can be redone."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, InstanceOf

from wbsn.hil.config.bench import Band
from wbsn.hil.results.record import Contribution
from wbsn.host.recording import MICROVOLTS_PER_UNIT, Recording


class FrontEnd(BaseModel):
    """What the unit was set to. All figures are nominal."""

    model_config = ConfigDict(frozen=True)

    band: Band
    gain: float
    low_hz: float
    high_hz: float
    range_vpp: float
    rate_hz: float

    @property
    def tau_s(self) -> float:
        """The high-pass's time constant."""
        return 1 / (2 * math.pi * self.low_hz)


class Stimulus(BaseModel):
    """What is known of the signal at the inputs."""

    model_config = ConfigDict(frozen=True)

    frequencies_hz: tuple[float, ...]
    asked_vpp: float
    vpp: float
    level_percent: dict[str, float]  # the expanded uncertainty of `vpp`, by source
    flatness_percent: float  # of the level at one frequency against another
    thd_percent: float
    timebase_ppm: float

    @property
    def peak_uv(self) -> float:
        return self.vpp / 2 * 1e6

    def level_budget(self, value: float) -> list[Contribution]:
        """What the level's uncertainty adds to a value that is in proportion to it."""
        return [
            Contribution(source=source, uncertainty=abs(value) * percent / 100, bench=True)
            for source, percent in self.level_percent.items()
        ]


class Capture(BaseModel):
    """A recording with its circumstances. An instrument's readings come as `notes` alone."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="null")

    recording: InstanceOf[Recording] | None = Field(default=None, exclude=True)
    front_end: FrontEnd | None = None
    stimulus: Stimulus | None = None
    mains_hz: float = 50.0
    notes: dict[str, Any] = Field(default_factory=dict)  # JSON values

    @property
    def samples(self) -> Recording:
        assert self.recording is not None, "this capture holds readings only"
        return self.recording

    @property
    def setup(self) -> FrontEnd:
        assert self.front_end is not None, "this capture holds readings only"
        return self.front_end

    @property
    def played(self) -> Stimulus:
        assert self.stimulus is not None, "nothing was played during this capture"
        return self.stimulus

    @property
    def labels(self) -> list[str]:
        """Of the analog channels, in the order of the inputs."""
        return [self.samples.channels[column].label for column in self.samples.columns()]

    @property
    def microvolts(self) -> NDArray[np.float64]:
        """Samples by analog channels. A lost sample is NaN."""
        return self.samples.microvolts()

    @property
    def delays_s(self) -> NDArray[np.float64]:
        return np.array([self.samples.channels[i].delay_s for i in self.samples.columns()])

    @property
    def rails_uv(self) -> tuple[float, float] | None:
        """Where the converter clips, if the source says."""
        first = self.samples.channels[self.samples.columns()[0]]
        if first.rails is None:
            return None
        to_uv = MICROVOLTS_PER_UNIT[first.unit]
        low, high = sorted((rail * first.scale + first.offset) * to_uv for rail in first.rails)
        return low, high
