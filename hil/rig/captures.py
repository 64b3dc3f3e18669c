"""Captures. Each holds all that its analysis needs, so that the analysis can be repeated."""

from dataclasses import replace
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, InstanceOf

from wbsn.hil.dut import Mode
from wbsn.hil.metrology.samples import clipped_samples
from wbsn.hil.results.record import Contribution
from wbsn.host.recording import MICROVOLTS_PER_UNIT, Gap, Kind, Recording
from wbsn.protocol import INDEX_MODULUS

Notes = TypeVar("Notes", bound=BaseModel)


class Stimulus(BaseModel):
    """The best estimate of the signal at the inputs."""

    model_config = ConfigDict(frozen=True)

    frequencies_hz: tuple[float, ...]
    asked_vpp: float
    vpp: float
    level_percent: dict[str, float]  # the expanded uncertainty of `vpp`, by source
    flatness_percent: float  # of the level at one frequency against another
    thd_percent: float
    timebase_ppm: float
    # Runs from 0.1.0 lack the fields below.
    kind: Literal["sine", "two_tone", "arbitrary", "pulses"] | None = None
    lines_hz: tuple[float, ...] = ()  # of an arbitrary waveform that has only a few
    driven: tuple[int, ...] | None = None  # the inputs that carry it, if not all do
    common: bool = False
    series: bool = False
    may_clip: bool = False  # the step drives the device past its range on purpose
    sound_card: bool = False

    @property
    def peak_uv(self) -> float:
        return self.vpp / 2 * 1e6

    def level_budget(self, value: float) -> list[Contribution]:
        """Return what the level's uncertainty adds to a value that is in proportion to it."""
        return [
            Contribution(source=source, uncertainty=abs(value) * percent / 100, bench=True)
            for source, percent in self.level_percent.items()
        ]


class Capture(BaseModel):
    """A recording and the state of the bench. A capture of instrument readings has only `notes`."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="null")

    recording: InstanceOf[Recording] | None = Field(default=None, exclude=True)
    lead_in: InstanceOf[Recording] | None = Field(default=None, exclude=True)  # while it settled
    interference_uv: InstanceOf[np.ndarray] | None = Field(default=None, exclude=True)
    hum_rms_uv: tuple[float, ...] = Field(default=(), exclude=True)  # by channel
    tail_uv: tuple[float, ...] = Field(default=(), exclude=True)
    purpose: Literal["first", "repeat", "evidence"] = "first"
    front_end: Mode | None = None
    stimulus: Stimulus | None = None
    mains_hz: float = 50.0
    notes: dict[str, Any] = Field(default_factory=dict)  # JSON values

    def noted(self, notes: BaseModel) -> "Capture":
        """Return a copy whose notes hold this model's fields as well."""
        return self.model_copy(update={"notes": self.notes | notes.model_dump(mode="json")})

    def read_notes(self, model: type[Notes]) -> Notes:
        return model.model_validate(self.notes)

    @property
    def samples(self) -> Recording:
        assert self.recording is not None, "this capture holds readings only"
        return self.recording

    @property
    def setup(self) -> Mode:
        assert self.front_end is not None, "this capture holds readings only"
        return self.front_end

    @property
    def played(self) -> Stimulus:
        assert self.stimulus is not None, "nothing was played during this capture"
        return self.stimulus

    @property
    def labels(self) -> list[str]:
        """The labels of the analog channels, in the order of the inputs."""
        return [self.samples.channels[column].label for column in self.samples.columns()]

    @property
    def microvolts(self) -> NDArray[np.float64]:
        """Samples by analog channels. A lost sample is NaN."""
        return self.samples.microvolts()

    @property
    def clean_uv(self) -> NDArray[np.float64]:
        """The samples in microvolts, with the hum and the settling tail subtracted."""
        raw = self.microvolts
        if self.interference_uv is None:
            return raw
        # A clipped sample keeps its value, so that a fit still sees the rail or the flat top.
        return np.where(clipped_samples(raw, self.rails_uv), raw, raw - self.interference_uv)

    @property
    def trigger(self) -> NDArray[np.float64]:
        """The levels of the trigger input, which is the first digital channel."""
        label = next(each.label for each in self.samples.channels if each.kind is Kind.DIGITAL)
        return self.samples.values([label])[:, 0]

    @property
    def delays_s(self) -> NDArray[np.float64]:
        return np.array([self.samples.channels[i].delay_s for i in self.samples.columns()])

    @property
    def rails_uv(self) -> tuple[float, float] | None:
        """The levels at which the converter clips, if the recording gives them."""
        first = self.samples.channels[self.samples.columns()[0]]
        if first.rails is None:
            return None
        to_uv = MICROVOLTS_PER_UNIT[first.unit]
        low, high = sorted((rail * first.scale + first.offset) * to_uv for rail in first.rails)
        return low, high


def split_recording(recording: Recording, at: int) -> tuple[Recording, Recording]:
    """Return a capture's first `at` samples, counting lost ones, and the rest."""
    parts, row, counts = [], 0, recording.counts[:]
    for start, stop in ((0, at), (at, recording.length)):
        spans = ((max(g.start, start), min(g.stop, stop), g.cause) for g in recording.gaps)
        gaps = tuple(
            Gap(first - start, end - first, why) for first, end, why in spans if end > first
        )
        rows = stop - start - sum(gap.length for gap in gaps)
        details = dict(recording.details)
        if "first_index" in details:
            details["first_index"] = (details["first_index"] + start) % INDEX_MODULUS
        parts.append(
            replace(recording, counts=counts[row : row + rows], gaps=gaps, details=details)
        )
        row += rows
    return parts[0], parts[1]
