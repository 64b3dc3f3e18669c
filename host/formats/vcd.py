"""The reader for value change dumps (VCD) from logic analysers and simulators."""

import math
import re
from array import array
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from wbsn._util import text
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.units import SECONDS_PER_UNIT
from wbsn.host.recording import Channel, Kind, Recording

_LEVELS = {"0": 0.0, "1": 1.0, "l": 0.0, "h": 1.0} | dict.fromkeys("xzuw-", math.nan)
_SECONDS = SECONDS_PER_UNIT | {"fs": 1e-15}


def read(source: InputFile) -> list[Recording]:
    source.check_bytes()
    words = (word for block in text.read_blocks(source.path) for word in block.split())
    tick_s, channels, columns = _definitions(source, words)
    ticks, states = _changes(source, words, columns, len(channels))
    if not ticks:
        return []
    times_s = np.asarray(ticks, np.float64) * tick_s
    return [
        Recording(
            name=source.path.name,
            channels=tuple(channels),
            counts=np.frombuffer(states).reshape(-1, len(channels)),
            rate_hz=None,
            start_s=float(times_s[0]),
            row_times_s=times_s,
            details={"format": "VCD"},
        )
    ]


def _until_end(words: Iterator[str]) -> list[str]:
    return list(takewhile(lambda word: word != "$end", words))


def _definitions(
    source: InputFile, words: Iterator[str]
) -> tuple[float, list[Channel], dict[str, list[int]]]:
    """Return the time scale, the channels, and the columns that each identifier stands for."""
    tick_s, channels = 0.0, list[Channel]()
    columns: dict[str, list[int]] = {}
    for keyword in filter(lambda word: word.startswith("$"), words):
        arguments = _until_end(words)
        if keyword == "$timescale" and (match := re.fullmatch(r"(\d+)(\w+)", "".join(arguments))):
            tick_s = int(match[1]) * _SECONDS.get(match[2], 0.0)
        elif keyword == "$var" and len(arguments) >= 4:
            kind = Kind.DIGITAL if arguments[1] == "1" else Kind.STATUS
            columns.setdefault(arguments[2], []).append(len(channels))
            channels.append(
                Channel(
                    " ".join(arguments[3:]), kind=Kind.ANALOG if arguments[0] == "real" else kind
                )
            )
            source.check_size(0, len(channels))
        elif keyword == "$enddefinitions":
            if not tick_s or not channels:
                raise source.error(
                    "declares no $timescale or no $var, so its changes cannot be read"
                )
            return tick_s, channels, columns
    raise source.error("is truncated: it ends before $enddefinitions; copy it again")


def _value(word: str) -> float:
    if word[0] in "rR":
        return float(word[1:])
    return math.nan if word[1:].strip("01") else float(int(word[1:], 2))


def _changes(
    source: InputFile, words: Iterator[str], columns: dict[str, list[int]], width: int
) -> tuple["array[int]", "array[float]"]:
    """Return the times and a row of values for each. An unknown or floating level is NaN."""
    ticks, states, state = array("q"), array("d"), [math.nan] * width
    for word in words:
        try:
            if word[0] == "#":
                tick = int(word[1:])
                if ticks and tick < ticks[-1]:
                    raise ValueError
                if not ticks or tick > ticks[-1]:
                    states.extend(state if ticks else ())
                    ticks.append(tick)
                    source.check_size(len(ticks), width)
            elif word == "$comment":
                _until_end(words)
            elif word[0] != "$":
                wide = word[0] in "bBrR"
                value = _value(word) if wide else _LEVELS[word[0].lower()]
                for column in columns[next(words, "") if wide else word[1:]]:
                    state[column] = value
        except (ValueError, KeyError, OverflowError):
            if next(words, None) is not None:
                raise source.error(f"is damaged: {word[:40]!r} is out of place") from None
            source.truncated(f"it ends in the middle of {word[:40]!r}")
    states.extend(state if ticks else ())
    return ticks, states
