"""The station file, and the configuration that it and the command's options give a station."""

import socket
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, PrivateAttr

from wbsn.errors import InputError
from wbsn.hil.config.parsing import (
    ConfigModel,
    NonNegative,
    Positive,
    parse_toml,
    read_settings,
    validated,
)
from wbsn.hil.plans import Plan


def _without_escapes(text: str) -> str:
    if any(character < " " for character in text):
        raise ValueError(
            f"{text!r} contains a control character; write text with backslashes in 'single quotes'"
        )
    return text


# In double quotes, TOML silently reads the path C:\runs as "C:", a carriage return and "uns".
Argument = Annotated[str, AfterValidator(_without_escapes)]
Setting = Annotated[str, Field(min_length=1), AfterValidator(_without_escapes)]
Wait = Annotated[float, Field(gt=0, le=86400)]


class AfterVerdictEntry(ConfigModel):
    command: Annotated[tuple[Argument, ...], Field(min_length=1)]
    timeout_s: Wait = 30.0
    retry_s: Wait = 30.0


class ReferenceEntry(ConfigModel):
    record: Setting
    every_hours: Annotated[float, Field(gt=0, le=8784)]
    tolerances: dict[str, Positive] = Field(default_factory=dict)


class LockoutEntry(ConfigModel):
    expired_calibration: bool = False
    consecutive_failures: Annotated[int, Field(ge=0)] = 0


class RetentionEntry(ConfigModel):
    passing_captures_days: Annotated[float, Field(gt=0, le=10_000)] | None = None
    warn_below_mb: NonNegative = 1000.0


class StationFile(ConfigModel):
    """A station file. Its first keys are those that the command's options override."""

    name: Setting | None = None
    bench: Setting | None = None
    plan: Setting = "production"
    out: Setting = "runs"
    db: Setting | None = None
    http: Setting = "127.0.0.1:8000"
    serial_pattern: Setting | None = None
    max_failures: Annotated[int, Field(ge=0)] | None = None

    issuer: str | None = None
    require_operator: bool = False
    require_work_order: bool = False
    firmware: Setting | None = None
    sounds: bool = False
    after_verdict: AfterVerdictEntry | None = None
    reference: ReferenceEntry | None = None
    lockout: LockoutEntry = LockoutEntry()
    retention: RetentionEntry = RetentionEntry()

    _folder: Path = PrivateAttr(default=Path())

    @classmethod
    def load(cls, path: Path) -> Self:
        tables = parse_toml(read_settings(path), str(path))
        if tables.keys() & {"unit", "generator"}:
            raise InputError(f"{path} is a bench file, not a station file; it goes after --bench")
        loaded = validated(cls, tables, str(path))
        loaded._folder = path.resolve().parent
        return loaded

    @property
    def folder(self) -> Path:
        """The folder at which the file's relative paths start."""
        return self._folder

    def path(self, setting: str) -> Path:
        return self._folder / Path(setting).expanduser()

    @property
    def plan_source(self) -> str:
        """The name of a shipped plan, or the path of a file."""
        return str(self.path(self.plan)) if Path(self.plan).suffix else self.plan

    @property
    def db_url(self) -> str | None:
        if self.db and self.db.startswith("sqlite:///"):
            return f"sqlite:///{self.path(self.db.removeprefix('sqlite:///'))}"
        return self.db


@dataclass(frozen=True, kw_only=True)
class StationConfig:
    plan: Plan
    runs: Path
    db: str | None = None
    name: str = field(default_factory=socket.gethostname)
    serial_pattern: str = "[A-Za-z0-9][A-Za-z0-9._-]{0,15}"
    max_failures: int = 3  # consecutive attempts of one board that did not pass; 0 means no limit
    prompt_timeout_s: float = 900.0
    file: StationFile = field(default_factory=StationFile)
