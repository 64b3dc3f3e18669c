"""What a run says about a board, reduced to what the cases and the sweep compare."""

import re
from dataclasses import dataclass

# Matches "channel 7", "channels 7 and 8" and "channels 1-4, 9", but not "channel 7, 20 µV".
_CHANNEL_LIST = re.compile(r"\bchannel (\d+)|\bchannels (\d+(?:(?:, | and | to |-|–)\d+)*)", re.I)


@dataclass(frozen=True)
class Outcome:
    exit_status: int
    cause: str | None
    diagnosis: str
    error: str | None
    named: frozenset[int]  # the channels that have a failed row, or that the diagnosis mentions
    signal_seconds: float | None

    @classmethod
    def of(cls, run):
        record = run.record
        diagnosis = "; ".join(record.diagnosis)
        failed = {row.channel or "" for row in record.measurements if row.verdict == "fail"}
        named = {int(label) for label in failed if label.isdigit()} | channels_in(diagnosis)
        return cls(
            record.exit_status,
            getattr(record, "cause", None),
            diagnosis,
            record.error,
            frozenset(named),
            record.signal_seconds,
        )


def channels_in(text):
    """Return the channels that a diagnosis mentions."""
    channels = set()
    for one, several in _CHANNEL_LIST.findall(text):
        for first, last in re.findall(r"(\d+)(?:(?: to |-|–)(\d+))?", one or several):
            channels.update(range(int(first), int(last or first) + 1))
    return channels
