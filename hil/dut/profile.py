"""A device's profile: the figures, filters, limits and diagnosis hints from its data sheet."""

import hashlib
import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from wbsn.errors import InputError
from wbsn.hil.config.bench import MAX_CHANNELS, ModeName
from wbsn.hil.config.parsing import (
    AnyCase,
    ConfigModel,
    Positive,
    expected,
    parse_toml,
    read_settings,
    validated,
)
from wbsn.hil.metrology.filters import Butterworth, Filter, FilterChain, MeasuredResponse, Sinc
from wbsn.hil.results.diagnosis import Hint
from wbsn.hil.results.limits import Limit, require_consistent
from wbsn.hil.results.record import ProfileIdentity

DEFAULT_PROFILE = "rhd2132"
OTHER_MODES = "others"  # as the band of a plan's step: once for each mode after the first

_SHIPPED = resources.files("wbsn.hil.dut") / "profiles"
_KEYS_OF_FILTER = {
    "highpass": ({"order", "cutoff_hz"}, set[str]()),
    "lowpass": ({"order", "cutoff_hz"}, set[str]()),
    "sinc": ({"order"}, {"null_hz"}),
    "measured": ({"frequencies_hz", "gains"}, set[str]()),
}
# Candidates in order of preference. None has a low harmonic on 50 or 60 Hz.
_TONES_HZ = (40.0, 11.0, 23.0, 77.0, 130.0, 3.7, 230.0, 410.0, 1010.0, 1.3)
_PROBES_HZ = (230.0, 130.0, 77.0, 37.0, 23.0, 11.0, 410.0, 1010.0, 3.7, 1.3)
_TOPS_HZ = (410.0, 230.0, 130.0, 77.0, 37.0, 23.0, 11.0, 1010.0, 3.7)
_LEVEL_VPP = 0.008  # what a generator reaches through 1000:1, with room to spare
_LEVEL_OF_RANGE = 0.8


def same_rate(rate_hz: float, nominal_hz: float) -> bool:
    """Allow for a file that states its measured rate, or rounds it."""
    return math.isclose(rate_hz, nominal_hz, rel_tol=1e-3)


class FilterEntry(ConfigModel):
    kind: Annotated[Literal["highpass", "lowpass", "sinc", "measured"], AnyCase]
    order: Annotated[int, Field(ge=1, le=12)] | None = None
    cutoff_hz: Positive | None = None
    null_hz: Positive | None = None
    frequencies_hz: Annotated[tuple[Positive, ...], Field(min_length=2)] | None = None
    gains: tuple[Positive, ...] | None = None

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        needed, optional = _KEYS_OF_FILTER[self.kind]
        given = {key for key, value in self if value is not None} - {"kind"}
        if missing := sorted(needed - given):
            raise ValueError(f"a {self.kind} filter needs {' and '.join(missing)}")
        if extra := sorted(given - needed - optional):
            raise ValueError(f"a {self.kind} filter takes no {extra[0]}")
        if self.frequencies_hz and self.gains is not None:
            if len(self.gains) != len(self.frequencies_hz):
                raise ValueError("gains needs one value for each of frequencies_hz")
            if any(a >= b for a, b in itertools.pairwise(self.frequencies_hz)):
                raise ValueError("frequencies_hz must rise")
            if not 0.9 <= max(self.gains) <= 1.5:
                raise ValueError("gains are ratios to the passband, so the largest is about 1")
        return self

    def model(self, rate_hz: float) -> Filter:
        if self.frequencies_hz and self.gains:
            return MeasuredResponse(self.frequencies_hz, self.gains)
        assert self.order
        if self.cutoff_hz:
            return Butterworth(self.order, self.cutoff_hz, highpass=self.kind == "highpass")
        return Sinc(self.order, self.null_hz or rate_hz)


class StimulusEntry(ConfigModel):
    """Replacements for the stimulus that plans would choose."""

    frequency_hz: Positive | None = None
    probe_hz: Positive | None = None
    level_vpp: Positive | None = None
    full_range_vpp: Positive | None = None


class InternalSignal(ConfigModel):
    """The square wave that a chip can put on its own channels."""

    vpp: Positive
    frequency_hz: Positive  # at the nominal sample rate
    tolerance_percent: Positive  # of the level
    channels_per_source: Annotated[int, Field(ge=1)] | None = None  # if there are several chips


class Mode(BaseModel):
    """One configuration of a device, with its nominal figures. Every capture carries its own."""

    model_config = ConfigDict(frozen=True)

    band: str  # the mode's name, which plans and records call its band
    rate_hz: float
    gain: float
    range_vpp: float
    low_hz: float  # 0 if it is DC-coupled
    high_hz: float  # half the rate if it has no low-pass
    # The defaults describe the captures that the first release stored.
    channels: int = 32
    bits: int | None = 16
    filters: tuple[FilterEntry, ...] | None = None
    stimulus: StimulusEntry = StimulusEntry()

    @property
    def name(self) -> str:
        return self.band

    @cached_property
    def chain(self) -> FilterChain:
        if self.filters is None:
            return FilterChain((Butterworth(1, self.low_hz, True), Butterworth(3, self.high_hz)))
        return FilterChain(tuple(each.model(self.rate_hz) for each in self.filters))

    def adjusted(self, rate_hz: float, low_hz: float, high_hz: float) -> "Mode":
        """Return the mode at the rate and the analog cutoffs that a device reports."""
        scales = {"highpass": low_hz / (self.low_hz or 1), "lowpass": high_hz / self.high_hz}
        filters = self.filters and tuple(
            each.model_copy(update={"cutoff_hz": each.cutoff_hz * scales[each.kind]})
            if each.cutoff_hz
            else each
            for each in self.filters
        )
        figures = {"rate_hz": rate_hz, "low_hz": low_hz, "high_hz": high_hz, "filters": filters}
        return Mode.model_validate({key: getattr(self, key) for key in Mode.model_fields} | figures)

    def passed(self, frequency_hz: float) -> float:
        """Return the share of a sine's amplitude that the filters pass."""
        return float(abs(self.chain.response(frequency_hz)))

    @property
    def tau_s(self) -> float:
        """The time constant of the high-pass's slowest pole, or 0 if there is none."""
        return self._damping(True) / (2 * math.pi * self.low_hz) if self.low_hz else 0.0

    @property
    def ringing_s(self) -> float:
        """The time after which the low-pass's ringing is under a part in 10⁵."""
        return max(4, 2 * self._damping(False)) / self.high_hz

    @property
    def tone_hz(self) -> float:
        """A frequency in the flat part of the band, for gain and distortion."""
        return self.stimulus.frequency_hz or self._first_passed(_TONES_HZ, 0.99, 1 / 6)

    @property
    def probe_hz(self) -> float:
        """A high frequency in the band, for checks that must be short."""
        return self.stimulus.probe_hz or self._first_passed(_PROBES_HZ, 0.7, 0.4)

    @property
    def top_hz(self) -> float:
        """A frequency near the top of the band, where an input's capacitance shows most."""
        return self._first_passed(_TOPS_HZ, 0.5, 0.45)

    @property
    def full_range_vpp(self) -> float:
        """The largest input that the device is specified to pass."""
        return self.stimulus.full_range_vpp or _LEVEL_OF_RANGE * self.range_vpp

    def level_vpp(self, share: float = 1.0) -> float:
        """Return a share of the largest level at which plans test distortion."""
        largest = self.stimulus.level_vpp or min(_LEVEL_VPP, _LEVEL_OF_RANGE * self.range_vpp)
        return float(f"{largest * share:.3g}")

    def _first_passed(self, choices_hz: tuple[float, ...], least: float, of_rate: float) -> float:
        usable = [hz for hz in choices_hz if hz <= of_rate * self.rate_hz] or [min(choices_hz)]
        return next((hz for hz in usable if self.passed(hz) >= least), max(usable, key=self.passed))

    def _damping(self, highpass: bool) -> float:
        """Return how much longer than a first-order filter that end of the band rings."""
        orders = [
            each.order
            for each in self.chain.filters
            if isinstance(each, Butterworth) and each.highpass == highpass
        ]
        return 1 / math.sin(math.pi / 2 / max(orders, default=1))


class ModeEntry(ConfigModel):
    filters: tuple[FilterEntry, ...]
    rate_hz: Positive | None = None
    gain: Positive | None = None
    range_vpp: Positive | None = None
    stimulus: StimulusEntry = StimulusEntry()


class ProfileFile(ConfigModel):
    name: str | None = None
    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)]
    rate_hz: Positive
    range_vpp: Annotated[float, Field(gt=0, le=100)]
    bits: Annotated[int, Field(ge=8, le=32)] | None = None
    gain: Positive = 1.0
    modes: Annotated[dict[ModeName, ModeEntry], Field(min_length=1)]
    test_signal: InternalSignal | None = None
    typical_cmrr_db: Annotated[float, Field(gt=0, le=200)] | None = None
    limits: tuple[Limit, ...] = ()
    hints: dict[str, Hint] = Field(default_factory=dict)

    def mode(self, name: str) -> Mode:
        entry = self.modes[name]
        rate_hz, gain = entry.rate_hz or self.rate_hz, entry.gain or self.gain
        chain = FilterChain(tuple(each.model(rate_hz) for each in entry.filters))
        return Mode(
            band=name,
            rate_hz=rate_hz,
            gain=gain,
            range_vpp=entry.range_vpp or self.range_vpp * self.gain / gain,
            low_hz=chain.low_hz,
            high_hz=chain.high_hz if math.isfinite(chain.high_hz) else rate_hz / 2,
            channels=self.channels,
            bits=self.bits,
            filters=entry.filters,
            stimulus=entry.stimulus,
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if OTHER_MODES in self.modes:
            raise ValueError(f"modes.{OTHER_MODES}: plans reserve that word; choose another name")
        for name in self.modes:
            mode = self.mode(name)
            if mode.low_hz >= min(mode.high_hz, mode.rate_hz / 2):
                raise ValueError(
                    f"modes.{name}.filters: the high-pass at {mode.low_hz:g} Hz must lie under "
                    "the low-pass and under half of rate_hz"
                )
        for number, limit in enumerate(self.limits, 1):
            if limit.band is not None and limit.band not in self.modes:
                hint = expected(limit.band, self.modes)
                raise ValueError(f"limits[{number}].band: there is no mode {limit.band!r}; {hint}")
        return self


@dataclass(frozen=True)
class Profile:
    """A device's specification. `modes` keeps the file's order, and the first is the default."""

    name: str
    text: str
    modes: Mapping[str, Mode]
    limits: tuple[Limit, ...]
    hints: Mapping[str, Hint]
    named: bool = True  # false where the user chose none, and this one is the default
    test_signal: InternalSignal | None = None
    typical_cmrr_db: float | None = None

    @classmethod
    def load(cls, profile: str | Path, folder: str | Path = "") -> "Profile":
        """Load a shipped profile by its name, or a TOML file, whose path starts at `folder`."""
        if isinstance(profile, str) and profile.lower() in shipped_profiles():
            return _shipped(profile.lower())
        path = Path(folder) / profile
        if not path.exists() and not path.suffix:
            own = f"{profile}.toml"
            found = path.with_name(f"{path.name}.toml").is_file() if path.name else False
            hint = f"did you mean {own!r}?" if found else expected(str(profile), shipped_profiles())
            raise InputError(f"no profile or file is named {str(profile)!r}; {hint}")
        return _parse(read_settings(path), str(path))

    @classmethod
    def default(cls) -> "Profile":
        return replace(_shipped(DEFAULT_PROFILE), named=False)

    @property
    def first_mode(self) -> Mode:
        return next(iter(self.modes.values()))

    @property
    def channels(self) -> int:
        return self.first_mode.channels

    @property
    def identity(self) -> ProfileIdentity:
        digest = hashlib.sha256(self.text.encode()).hexdigest()
        return ProfileIdentity(name=self.name, sha256=digest, named=self.named)

    def only(self, mode: str) -> "Profile":
        """Return the profile of a device that stays in one of the modes."""
        return replace(self, modes={mode: self.modes[mode]})

    def assumed_for(self, **figures: float) -> "Profile":
        """Return the same filters and limits for an unknown device with these figures."""
        # The device's real bandwidth is unknown, so the checks use a low frequency.
        changes = {
            **figures,
            "bits": None,
            "stimulus": StimulusEntry(frequency_hz=40.0, probe_hz=23.0),
        }
        modes = {
            name: Mode.model_validate(dict(mode) | changes) for name, mode in self.modes.items()
        }
        return replace(self, name=f"{self.name} (assumed)", modes=modes, typical_cmrr_db=None)


def shipped_profiles() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _SHIPPED.iterdir())


@cache
def _shipped(name: str) -> Profile:
    return _parse((_SHIPPED / f"{name}.toml").read_text("utf-8"), name)


def _parse(text: str, name: str) -> Profile:
    tables = parse_toml(text, name)
    if "steps" in tables or "unit" in tables:
        kind = "a plan" if "steps" in tables else "a bench file"
        raise InputError(f"{name} is {kind}, not a profile; `wbsn example ads1299` writes one")
    file = validated(ProfileFile, tables, name)
    require_consistent({f"limits[{i}]": each for i, each in enumerate(file.limits, 1)}, name)
    modes = {each: file.mode(each) for each in file.modes}
    return Profile(
        file.name or Path(name).stem,
        text,
        modes,
        file.limits,
        file.hints,
        test_signal=file.test_signal,
        typical_cmrr_db=file.typical_cmrr_db or _published_cmrr_db(file.limits),
    )


def _published_cmrr_db(limits: tuple[Limit, ...]) -> float | None:
    """Return the typical CMRR of a profile from the first release, which gave it only as text."""
    text = "\n".join(each.published or "" for each in limits if each.name == "cmrr")
    found = re.search(r"^(\d+) dB \(data sheet, typical", text, re.MULTILINE)
    return float(found[1]) if found else None
