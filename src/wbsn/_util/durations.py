"""Parsing and formatting of durations such as 90s or 8h."""

import re

from wbsn.errors import InputError

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_PART = r"\s*([0-9]+(?:\.[0-9]+)?)\s*(min|[smhd])"


def parse_duration(text: str) -> float:
    """Return the seconds in a duration such as 90s, 8h or 1h30m. A bare number is in seconds."""
    spelled = text.strip().lower()
    spelled += "s" * bool(re.fullmatch(r"[0-9.]+", spelled))
    if not re.fullmatch(f"(?:{_PART})+", spelled):
        raise InputError(f"{text!r} is not a duration; write it like 90s, 20m, 8h or 2d")
    return sum(float(number) * _SECONDS[unit] for number, unit in re.findall(_PART, spelled))


def duration_text(seconds: float) -> str:
    """Format a duration, as in "12.5 s", "2 min 5 s" or "8 h"."""
    if round(seconds, 1) < 120:
        return f"{round(seconds, 1):g} s"
    minutes, rest = divmod(round(seconds), 60)
    parts = zip((*divmod(minutes, 60), rest), ("h", "min", "s"), strict=True)
    return " ".join(f"{number} {unit}" for number, unit in parts if number)
