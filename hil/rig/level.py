"""The generator's true output level, and the uncertainty budget of that level."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pydantic import BaseModel, ConfigDict

from wbsn.errors import RigError
from wbsn.hil.config.bench import GeneratorEntry
from wbsn.hil.config.parsing import NonNegative, Positive
from wbsn.hil.instruments.interfaces import GeneratorSpec, Reading, Sine

LIMIT_TO_EXPANDED = 2 / math.sqrt(3)  # a data sheet's limit, as a rectangular distribution
# The names of two contributions to a sound card's budget.
COUPLING = "AC coupling"
UNMEASURED = "unknown level"

_OVERRIDES = ("level_percent", "level_floor_vpp", "thd_percent", "timebase_ppm", "coupling_hz")
_GROSS_ERROR = 0.05  # beyond the data sheet by this much, the path is broken, not just inexact
_NO_SIGNAL = 0.03  # of the stimulus; a tenth is more likely a typo in the attenuator's ratio
_OVER_FULL_SCALE = 1.2  # allows for the gain error of a unit that is used in place of a meter
_METER_OHMS = 1e6  # the lowest input resistance of an AC voltmeter

# A correction factor for the level, and its expanded uncertainty in percent by source.
LevelEstimate = tuple[float, dict[str, float]]


class SignalPathError(RigError):
    """Every instrument answers, but the signal does not arrive as it should."""


class Point(BaseModel):
    """The measured voltage at the attenuator's input, as a factor on the expected voltage."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    frequency_hz: Positive
    set_vpp: Positive
    factor: Positive
    uncertainty_percent: NonNegative  # expanded, k = 2


class GeneratorLevel:
    """What the meter, the calibration and the data sheet say about the generator's level.

    A sound card's volts are nominal. Until `set_scale` is called, the card is assumed to be at
    full volume, so that no stimulus is larger than requested.
    """

    def __init__(
        self,
        spec: GeneratorSpec,
        entry: GeneratorEntry,
        calibrated: Sequence[Point],
        *,
        has_meter: bool,
    ) -> None:
        given = {key: getattr(entry, key) for key in _OVERRIDES}
        overrides = {key: value for key, value in given.items() if value is not None}
        self.spec, self._entry = replace(spec, **overrides), entry
        self._sound_card = spec.has_volume_control
        # A sound card's volume may have changed since its calibration, so a meter replaces that.
        self._calibrated = () if self._sound_card and has_meter else calibrated
        self._readings: list[Point] = []
        self._full_volume_scale = entry.full_scale_vpp / spec.max_vpp
        self.scale = self._full_volume_scale if self._sound_card else 1.0  # true V per nominal V
        self._scale_hz: float | None = None  # the frequency at which the scale was measured
        if self._sound_card and self._calibrated:
            self.scale, self._scale_hz = calibrated[0].factor, calibrated[0].frequency_hz

    @property
    def needs_scale(self) -> bool:
        """Whether the generator is a sound card whose volume is still unknown."""
        return self._sound_card and self._scale_hz is None

    @property
    def is_known(self) -> bool:
        """Whether the level is known independently of the gain of the device under test."""
        return not self._sound_card or bool(self._readings or self._calibrated)

    def set_scale(self, share: float, frequency_hz: float, observer: str) -> None:
        """Correct a sound card's scale, given that a tone arrived with `share` of its level."""
        scale = self.scale * share
        if not (volume := scale / self._full_volume_scale) >= _NO_SIGNAL:
            raise SignalPathError(
                f"no stimulus: {observer} almost no signal. Turn the sound card's volume up, and "
                "check its cable, the channel in its address, and the values under [attenuator]."
            )
        if volume > _OVER_FULL_SCALE:
            raise SignalPathError(
                f"{observer} {volume:.3g} times the sound card's expected maximum. "
                "Check the values under [attenuator], or set full_scale_vpp for your card."
            )
        self.scale, self._scale_hz = scale, frequency_hz

    def unexplained(self, share: float, frequency_hz: float) -> float:
        """Return the part of a tone's level error that AC coupling cannot explain."""
        extreme = self._loss(self._scale_hz or math.inf) / self._loss(frequency_hz)
        return abs(share - min(max(share, min(extreme, 1.0)), max(extreme, 1.0)))

    def require_plausible(self, sine: Sine, share: float) -> None:
        """Raise SignalPathError if the meter read a `share` that is far outside the data sheet."""
        allowed = self._data_sheet_percent(sine.vpp) / 100 + _GROSS_ERROR
        if not self.unexplained(share, sine.frequency_hz) <= allowed:
            explain = volume_changed if self._sound_card else wrong_level
            raise SignalPathError(explain(share, "the meter reads"))

    def add_reading(self, sine: Sine, factor: float, reading: Reading) -> Point:
        point = Point(
            frequency_hz=sine.frequency_hz,
            set_vpp=sine.vpp,
            factor=factor,
            uncertainty_percent=100 * reading.tolerance / reading.value * LIMIT_TO_EXPANDED,
        )
        self._readings.insert(0, point)
        return point

    def estimate(self, set_vpp: float, lowest_hz: float, *, is_sine: bool) -> LevelEstimate:
        """Return the estimate of a waveform's level that has the smallest uncertainty."""
        if self._sound_card:
            candidates = self._sound_card_estimates(set_vpp, lowest_hz)
        else:
            data_sheet = {"generator level": self._data_sheet_percent(set_vpp) * LIMIT_TO_EXPANDED}
            measured = self._measured_estimates(set_vpp, lowest_hz) if is_sine else []
            candidates = [(1.0, data_sheet), *measured]
        return min(candidates, key=lambda each: math.hypot(*each[1].values()))

    def coupling_error(self, *tones_hz: float) -> float:
        """Return the largest relative level difference that AC coupling causes between tones."""
        return self._loss(min(tones_hz)) / self._loss(max(tones_hz)) - 1

    def _measured_estimates(self, set_vpp: float, tone_hz: float) -> list[LevelEstimate]:
        """Use only points at the same level, because a function generator changes range."""
        flatness = {"generator flatness": self._entry.flatness_percent * LIMIT_TO_EXPANDED}
        drift = {"drift since calibration": self._entry.drift_percent * LIMIT_TO_EXPANDED}
        estimates = []
        for name, points, extra in (
            ("meter", self._readings, {}),
            ("calibration", self._calibrated, drift),
        ):
            for point in points:
                if math.isclose(point.set_vpp, set_vpp, rel_tol=1e-6):
                    same_tone = math.isclose(point.frequency_hz, tone_hz)
                    budget = {name: point.uncertainty_percent, **extra}
                    estimates.append((point.factor, budget if same_tone else budget | flatness))
        return estimates

    def _sound_card_estimates(self, set_vpp: float, tone_hz: float) -> list[LevelEstimate]:
        """Use points at any level, because a sound card's converter is linear."""
        if not self.is_known:
            coupling = self.coupling_error(tone_hz, self._scale_hz or math.inf)
            return [(1.0, {UNMEASURED: 100.0, COUPLING: 100 * coupling})]
        # A reading includes the attenuator's load, but a borrowed meter adds a load of its own.
        stored = {
            "drift since calibration": self._entry.drift_percent,
            "output impedance": 100 * self.spec.output_ohms / _METER_OHMS,
        }
        estimates = []
        for name, points, extra in (
            ("meter", self._readings, {}),
            ("calibration", self._calibrated, stored),
        ):
            for point in points:
                limits = dict(extra)
                if not math.isclose(point.set_vpp, set_vpp, rel_tol=1e-6):
                    limits["generator linearity"] = self._data_sheet_percent(set_vpp)
                if not math.isclose(point.frequency_hz, tone_hz):
                    limits["generator flatness"] = self._entry.flatness_percent
                    limits[COUPLING] = 100 * self.coupling_error(tone_hz, point.frequency_hz)
                budget = {source: limit * LIMIT_TO_EXPANDED for source, limit in limits.items()}
                budget[name] = point.uncertainty_percent
                estimates.append((point.factor / self.scale, budget))
        return estimates

    def _loss(self, frequency_hz: float) -> float:
        """Return the attenuation of a first-order AC coupling."""
        return math.hypot(1, self.spec.coupling_hz / frequency_hz)

    def _data_sheet_percent(self, set_vpp: float) -> float:
        return self.spec.level_percent + 100 * self.spec.level_floor_vpp / set_vpp


def volume_changed(factor: float, observer: str) -> str:
    """Return the advice for a sound card whose level differs from its measured one."""
    return (
        f"{observer} {factor:.2f} times the level that the sound card had when it was measured. "
        "Check its volume and its cable, or run wbsn calibrate again."
    )


def wrong_level(factor: float, observer: str) -> str:
    """Return the likely cause of a stimulus that is `factor` times what was asked for."""
    if factor < _NO_SIGNAL:
        return (
            f"no stimulus: {observer} almost no signal. "
            "Check that the generator's output is on and cabled, and the values under [attenuator]."
        )
    if 1.8 < factor < 2.2 or math.isinf(factor):
        amount = "twice" if math.isfinite(factor) else "far more than"
        return (
            f"{observer} {amount} the voltage that was set. "
            "Set the generator's load to high impedance, and check the values under [attenuator]."
        )
    return (
        f"{observer} {factor:.2f} times the voltage that was set. "
        "Check the generator's cable, and the values under [attenuator] in the bench file."
    )
