"""The bench file, which lists the parts of a bench and how they are wired."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from wbsn.errors import InputError
from wbsn.hil.config.parsing import (
    AnyCase,
    ConfigModel,
    NonNegative,
    Positive,
    parse_toml,
    read_settings,
    validated,
)

ModeName = Annotated[str, AnyCase, Field(min_length=1)]
SyncRole = Annotated[str, AnyCase, Field(pattern=r"^(tx|rx[1-9])$")]
Settling = Annotated[float, Field(ge=0, le=10)]
Relay = Annotated[int, Field(ge=1)]  # those before it switch the inputs

TRANSMITTER = "tx"
RELAY_SETTLING_S = 0.02
MAX_CHANNELS = 1024
_UNKNOWN_LOAD_PF = 70.0  # half a metre of cable, and an amplifier's input
LINE_OUTPUT_VPP = 6.0  # a little over the 2 V rms that the loudest ordinary sound cards give


class UnitEntry(ConfigModel):
    link: str
    profile: str | None = None
    timeout_s: Positive = 15.0
    battery_mah: Positive | None = None
    flash: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    flash_timeout_s: Positive = 120.0  # for the reset command too
    reset: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    console: str | None = None  # the port on which the firmware prints its debug text
    band: ModeName = "eeg"  # if it is not given, the profile's first mode is used
    # The keys below supply what an LSL stream does not state.
    nominal_gain: Positive = 192.0  # this and the range are used only if there is no profile
    range_vpp: Positive = 0.01
    latency_s: NonNegative = 0.5  # many programs stamp a sample when it reaches them
    channels: tuple[str, ...] | None = None  # the labels that are wired to inputs 1, 2, ...
    unit: Literal["nV", "uV", "mV", "V"] | None = None

    @property
    def is_lsl(self) -> bool:
        return self.link.lower().startswith("lsl://")

    @property
    def speaks_protocol(self) -> bool:
        return self.link.lower().startswith(("tcp://", "serial://", "socket://"))

    @model_validator(mode="after")
    def _flash_names_the_image(self) -> Self:
        if self.flash and not any("{image}" in argument for argument in self.flash):
            raise ValueError("one argument of flash must contain {image}")
        return self

    @model_validator(mode="after")
    def _can_be_reset_and_read(self) -> Self:
        if self.reset and not self.speaks_protocol:
            raise ValueError("reset is for a unit that speaks the wbsn protocol")
        if self.console is not None and not self.console.startswith(("serial://", "socket://")):
            raise ValueError("console must be like serial://COM4?baud=115200 or socket://HOST:PORT")
        if self.console and self.console.partition("?baud")[0] == self.link.partition("?baud")[0]:
            raise ValueError("console must be a different port from link")
        return self


class PartnerEntry(ConfigModel):
    """A second sensor unit on the same lines, with a sync receiver of its own."""

    link: str
    timeout_s: Positive = 15.0

    @model_validator(mode="after")
    def _speaks_protocol(self) -> Self:
        if not UnitEntry(link=self.link).speaks_protocol:
            raise ValueError("link must start with tcp://, serial:// or socket://")
        return self


class InstrumentEntry(ConfigModel):
    address: str
    timeout_s: Positive = 5.0
    delay_s: NonNegative = 0.0


class GeneratorEntry(InstrumentEntry):
    # Each of these four replaces the driver's data-sheet figure.
    level_percent: NonNegative | None = None
    level_floor_vpp: NonNegative | None = None
    thd_percent: NonNegative | None = None
    timebase_ppm: NonNegative | None = None
    settling_s: Settling = 0.01  # from a command until the output is steady, or off
    flatness_percent: NonNegative = 0.5  # of the level, from one frequency to another
    drift_percent: NonNegative = 0.1  # of the level, while a calibration is valid
    # These two describe a sound card.
    coupling_hz: NonNegative | None = None  # in place of the driver's figure
    full_scale_vpp: Positive = LINE_OUTPUT_VPP  # the most that it gives, at full volume

    @property
    def is_sound_card(self) -> bool:
        return self.address.strip().lower().startswith("audio:")

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        given = sorted({"coupling_hz", "full_scale_vpp"} & self.model_fields_set)
        if given and not self.is_sound_card:
            raise ValueError(f"{given[0]} describes a sound card, whose address is audio://NAME")
        return self


class AttenuatorEntry(ConfigModel):
    ratio: Annotated[float, Field(ge=1)]
    ratio_uncertainty_percent: NonNegative
    input_ohms: Positive
    common_ratio: Annotated[float, Field(ge=1)] | None = None
    common_ratio_uncertainty_percent: NonNegative = 2.0
    # The largest resistance of the return path that the signal shares with the divider's current.
    return_ohms: NonNegative = 0.01

    @property
    def return_percent(self) -> float:
        """The largest level error that the shared return causes."""
        return 100 * self.return_ohms * self.ratio / self.input_ohms


class ScopeEntry(InstrumentEntry):
    probes: dict[SyncRole, Annotated[int, Field(ge=1, le=64)]]
    logic_v: Positive = 3.3
    skew_us: NonNegative = 0.01  # between channels, probes and cables included

    @model_validator(mode="after")
    def _one_probe_per_channel(self) -> Self:
        if len(set(self.probes.values())) < len(self.probes):
            raise ValueError("two probes name the same channel")
        return self


class BoardEntry(ConfigModel):
    port: str
    relays: Annotated[int, Field(ge=1, le=64)]


class FixtureEntry(ConfigModel):
    kind: Annotated[str, AnyCase]  # numato, lcus, manual, or a board that another package adds
    boards: tuple[BoardEntry, ...] = ()
    common_relay: Relay | None = None
    series_relay: Relay | None = None
    sync_relay: Relay | None = None
    settling_s: Settling = RELAY_SETTLING_S  # from a command until the contacts are still
    line_ohms: NonNegative = 1000.0
    series_ohms: Positive | None = None
    series_uncertainty_percent: NonNegative = 1.0
    series_pf: NonNegative = 1.0  # across each series resistor, mostly its open relay's
    series_uncertainty_pf: NonNegative = 1.0
    stray_pf: NonNegative = 0.0
    stray_uncertainty_pf: NonNegative = 0.5
    crosstalk_db: Annotated[float, Field(lt=0)] = -100.0  # the worst that the fixture adds
    # The largest difference between the time constants of an input's line and the reference's.
    imbalance_ns: NonNegative | None = None

    @property
    def imbalance_s(self) -> float:
        """The stated imbalance, or else that of a fixture with no resistor in its reference."""
        if self.imbalance_ns is not None:
            return self.imbalance_ns * 1e-9
        return self.line_ohms * (self.stray_pf + _UNKNOWN_LOAD_PF) * 1e-12

    @property
    def input_relays(self) -> int:
        """How many relays, from relay 0 on, are free to switch inputs."""
        return min([*self._named_relays, sum(board.relays for board in self.boards)])

    @property
    def _named_relays(self) -> list[int]:
        relays = (self.common_relay, self.series_relay, self.sync_relay)
        return [relay for relay in relays if relay is not None]

    @model_validator(mode="after")
    def _relays_exist(self) -> Self:
        if self.kind == "manual":
            return self
        if not self.boards:
            raise ValueError(
                f'boards is missing; only kind = "manual" needs none, not {self.kind!r}'
            )
        total = sum(board.relays for board in self.boards)
        named = self._named_relays
        if (needed := max(named, default=0) + 1) > total:
            raise ValueError(f"the boards have {total} relays, but {needed} are needed")
        if len(set(named)) < len(named):
            raise ValueError("common_relay, series_relay and sync_relay must differ")
        return self


class SyncEntry(ConfigModel):
    link: str = ""
    status: Annotated[Literal["under-test", "rig", "absent"], AnyCase] = "under-test"
    timeout_s: Positive = 15.0
    feeds_unit: bool = False

    @model_validator(mode="after")
    def _linked(self) -> Self:
        if self.status != "absent" and not self.link:
            raise ValueError(
                'link is missing; for a unit that is not fitted, set status = "absent"'
            )
        return self


class RailEntry(ConfigModel):
    powers: Annotated[str, AnyCase, Field(pattern=r"^(unit|tx|rx[1-9])$")]
    channel: Annotated[int, Field(ge=1)]
    volts: Annotated[float, Field(gt=0, le=6)]  # no unit runs on more, so that would be a typo
    limit_a: Positive
    meter: str | None = None


class SupplyEntry(InstrumentEntry):
    rails: Annotated[tuple[RailEntry, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _one_rail_each(self) -> Self:
        channels, loads = zip(*((rail.channel, rail.powers) for rail in self.rails), strict=True)
        if min(len(set(channels)), len(set(loads))) < len(self.rails):
            raise ValueError("two rails name the same channel or the same unit")
        return self


class Bench(ConfigModel):
    """A bench file. Every table is optional; steps that need an absent one are skipped."""

    name: str = "bench"
    simulated: bool = False
    mains_hz: Literal[50, 60] = 50
    max_input_vpp: Positive = 0.2
    calibration: str | None = None
    self_check_interval_s: NonNegative = 3600.0  # of a bench that stays open between boards
    unit: UnitEntry | None = None
    partner: PartnerEntry | None = None
    generator: GeneratorEntry | None = None
    attenuator: AttenuatorEntry | None = None
    meter: InstrumentEntry | None = None
    scope: ScopeEntry | None = None
    fixture: FixtureEntry | None = None
    sync: dict[SyncRole, SyncEntry] = Field(default_factory=dict)
    supply: SupplyEntry | None = None

    _path: Path | None = PrivateAttr(default=None)
    _text: str = PrivateAttr(default="")

    @classmethod
    def load(cls, path: str | Path) -> Self:
        bench = cls.parse(read_settings(Path(path)), str(path))
        bench._path = Path(path).resolve()
        return bench

    @classmethod
    def parse(cls, text: str, name: str = "the bench file") -> Self:
        tables = parse_toml(text, name)
        if "steps" in tables:
            raise InputError(f"{name} is a plan, not a bench file; `wbsn example` writes either")
        if "modes" in tables:
            raise InputError(
                f"{name} is a profile, not a bench file; it goes after --profile, "
                "or as profile under [unit]"
            )
        bench = validated(cls, tables, name)
        bench._text = text
        return bench

    def with_profile(self, profile: str | Path | None) -> Self:
        """Return a copy whose device has this profile. A path starts at the working folder."""
        if profile is None:
            return self
        if self.unit is None:
            raise InputError("a profile describes the device under [unit], and the bench has none")
        is_file = Path(profile).is_file() or Path(profile).suffix
        name = str(Path(profile).resolve() if is_file else profile)
        return self.model_copy(update={"unit": self.unit.model_copy(update={"profile": name})})

    @property
    def text(self) -> str:
        return self._text

    @property
    def folder(self) -> Path:
        """The folder at which the file's relative paths start."""
        return self._path.parent if self._path else Path()

    @property
    def calibration_path(self) -> Path | None:
        if self.calibration is not None:
            return self.folder / self.calibration
        return self._path.with_suffix(".calibration.json") if self._path else None

    @property
    def sync_units(self) -> dict[str, SyncEntry]:
        return {role: entry for role, entry in self.sync.items() if entry.status != "absent"}

    @property
    def owns_sync_units(self) -> bool:
        """Whether there is a transmitter, and every sync unit is part of the rig."""
        units = self.sync_units
        return TRANSMITTER in units and all(each.status == "rig" for each in units.values())

    def without_instruments(self) -> Self:
        """Return the bench with only the device, its supply and the fixture on its inputs."""
        absent = dict.fromkeys(("generator", "attenuator", "meter", "scope", "partner"))
        return self.model_copy(update={**absent, "sync": {}})

    @property
    def resources(self) -> set[str]:
        """Every address and port that the bench needs exclusively."""
        instruments = (self.generator, self.meter, self.scope, self.supply)
        return {
            *(entry.address for entry in instruments if entry),
            *(
                entry.link
                for entry in (self.unit, self.partner, *self.sync_units.values())
                if entry
            ),
            *([self.unit.console] if self.unit and self.unit.console else ()),
            *(board.port for board in (self.fixture.boards if self.fixture else ())),
            *(rail.meter for rail in (self.supply.rails if self.supply else ()) if rail.meter),
        }

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.unit is None and not self.sync_units and self.generator is None:
            raise ValueError("the bench is empty; it needs a [unit], [sync.tx] or [generator]")
        if self.generator and self.attenuator is None:
            raise ValueError("[attenuator] is missing: the level at the inputs depends on it")
        if self.generator and self.attenuator and self.generator.is_sound_card:
            # No program can limit a sound card's level, so the attenuator has to.
            least = self.generator.full_scale_vpp / self.max_input_vpp
            if self.attenuator.ratio < least:
                raise ValueError(
                    f"a sound card at full volume could put over max_input_vpp on the inputs; "
                    f"use an attenuator with a ratio of at least {least:g}"
                )
        return self
