"""What a user types for `wbsn align`: options that differ by file, and lists of pulse times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from wbsn._util.text import read_text
from wbsn.errors import InputError


@dataclass(frozen=True)
class Choices:
    """`sync`, `rate_hz` and `near_s` hold "VALUE" for any file, or "FILE=VALUE" for that one."""

    sync: Sequence[str] = ()
    rate_hz: Sequence[str] = ()
    near_s: Sequence[str] = ()
    streams: Sequence[str] = ()
    pulse_times: Path | None = None
    unit: str | None = None
    scale_uv: float | None = None
    salvage: bool = False


class PerFile:
    """The values of one such option."""

    def __init__(self, option: str, texts: Sequence[str], paths: Sequence[Path]) -> None:
        self._option = option
        self.shared: list[str] = []
        self._own: dict[Path, str] = {}
        for text in texts:
            name, _, value = text.rpartition("=")
            named = [path for path in paths if name and (Path(name) == path or name == path.name)]
            self._own |= dict.fromkeys(named, value)
            self.shared += [] if named else [text]

    def own(self, path: Path) -> str | None:
        return self._own.get(path)

    def number(self, path: Path) -> float | None:
        if len(self.shared) > 1:
            raise InputError(f"give {self._option} once, or as FILE=NUMBER for each file")
        numbers = [
            self._number(text) for text in (self.own(path), *self.shared) if text is not None
        ]
        return numbers[0] if numbers else None

    def _number(self, text: str) -> float:
        if (number := _finite(text)) is None:
            raise InputError(
                f"{self._option} takes a number, or FILE=NUMBER for a file that it can apply to, "
                f"not {text!r}"
            )
        return number


def read_pulse_times_s(path: Path) -> list[float]:
    """A text file with a time in seconds on each line, under any heading."""
    times_s: list[float] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        cell = line.strip(" \t\xa0;,\"'")
        if (time_s := _finite(cell)) is not None:
            times_s.append(time_s)
        elif cell and not cell.startswith("#") and (times_s or cell[0].isdecimal()):
            raise InputError(
                f"{path}, line {number}: expected one time in seconds, such as 12.5, "
                f"not {cell[:40]!r}"
            )
    return times_s


def _finite(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None
