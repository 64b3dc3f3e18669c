"""The choice of channels and streams to measure, and the record of the results."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from wbsn.errors import InputError
from wbsn.hil.metrology import Estimate
from wbsn.hil.results.record import Anomaly, Condition, Contribution, Figure, Measurement, Record
from wbsn.host.recording import MICROVOLTS_PER_UNIT, Recording

if TYPE_CHECKING:
    from wbsn.hil.dut import Mode

Streams = Recording | Sequence[Recording]
FILE_KEY = "source_file"  # in a recording's details
_LABELS_LISTED = 40


@dataclass
class ChannelSelection:
    """Some channels of one stream, with their results."""

    recording: Recording
    labels: list[str]
    prefix: str = ""  # tells these channels from those of the same name in another stream
    rows: list[Measurement] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    anomalies: list[Anomaly] = field(default_factory=list)
    monitored: dict[str, None] = field(default_factory=dict)  # the channels tested for anomalies
    mode: "Mode | None" = None  # if the recording is judged by a profile

    @property
    def source(self) -> str:
        """The file's name if it is known. A stream of a file may have a name of its own."""
        return str(self.recording.details.get(FILE_KEY, self.recording.name))

    def add(
        self,
        name: str,
        label: str | None,
        estimate: Estimate,
        unit: str,
        conditions: Mapping[str, Condition] | None = None,
        bench: Iterable[Contribution] = (),
    ) -> None:
        channel = None if label is None else self.prefix + label
        # A judged file gets the same rows as a run.
        conditions = {**({"band": self.mode.name} if self.mode else {}), **(conditions or {})}
        own = "noise in the record" if self.mode else None
        row = Measurement.from_estimate(name, channel, estimate, unit, conditions, bench, own)
        self.rows.append(row)


def as_list(streams: Streams) -> list[Recording]:
    return [streams] if isinstance(streams, Recording) else list(streams)


def select(
    streams: Streams, channels: Sequence[str] | None, *, voltages: bool
) -> list[ChannelSelection]:
    """Return the named channels or else all of them. With `voltages`, "all" means analog."""
    recordings = [each for each in as_list(streams) if each.channels]
    if channels is not None:
        named = set(expand(recordings, channels))
        chosen = [ChannelSelection(r, [x for x in r.labels if x in named]) for r in recordings]
    elif voltages:
        chosen = _signals(recordings)
    else:
        chosen = [ChannelSelection(each, each.labels) for each in recordings]
    chosen = [each for each in chosen if each.labels]
    if not chosen:
        kind = "analog channel" if voltages else "channel"
        raise InputError(f"there is no {kind} to measure; `wbsn info` shows what the file holds")
    uses = Counter(label for each in chosen for label in each.labels)
    for each in chosen:
        if any(uses[label] > 1 for label in each.labels):
            each.prefix = f"{each.recording.name}/"
    return chosen


def expand(recordings: Sequence[Recording], names: Sequence[str]) -> list[str]:
    """Return the file's own labels for names, each of which is a label or a range FIRST:LAST."""
    labels = _labels(recordings)
    found: list[str] = []
    for name in names:
        label = _find(labels, name)
        found += [label] if label is not None else _range(labels, name)
    return found


def resolve(recordings: Sequence[Recording], name: str) -> str:
    """Return the file's own label for a name in any letter case."""
    labels = _labels(recordings)
    if (label := _find(labels, name)) is None:
        raise InputError(_no_channel(labels, name))
    return label


def _labels(recordings: Sequence[Recording]) -> list[str]:
    return list(dict.fromkeys(label for each in recordings for label in each.labels))


def _find(labels: list[str], name: str) -> str | None:
    if name in labels:
        return name
    alike = [label for label in labels if label.strip().casefold() == name.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def _range(labels: list[str], name: str) -> list[str]:
    for at in (i for i, each in enumerate(name) if each == ":"):  # a label may hold a colon too
        first, last = _find(labels, name[:at]), _find(labels, name[at + 1 :])
        if first is not None and last is not None:
            start, end = sorted((labels.index(first), labels.index(last)))
            return labels[start : end + 1]
    raise InputError(f"{_no_channel(labels, name)}. Write a range as FIRST:LAST.")


def _no_channel(labels: list[str], name: str) -> str:
    listed = ", ".join(labels[:_LABELS_LISTED])
    if len(labels) > _LABELS_LISTED:
        listed += f" and {len(labels) - _LABELS_LISTED} more"
    return f"there is no channel {name!r}; the channels are {listed}"


def measure_each(
    selections: list[ChannelSelection], measure: Callable[[ChannelSelection], None]
) -> Record:
    """Measure each stream. One that cannot be measured is only a warning if another can."""
    errors = []
    for each in selections:
        try:
            measure(each)
        except InputError as error:
            errors.append(error)
            each.rows.clear()
            each.warnings.append(f"the stream {each.recording.name} was left out: {error}")
    if len(errors) == len(selections):
        raise errors[0]
    notes = (note for each in selections for note in each.recording.details.get("notes", ()))
    warnings = (warning for each in selections for warning in each.warnings)
    return Record(
        simulated=any(each.recording.details.get("simulated") for each in selections),
        signal_seconds=max(_seconds(each.recording) for each in selections if each.rows),
        source=selections[0].source,
        warnings=tuple(dict.fromkeys([*map(_naming_the_file, notes), *warnings])),
        measurements=tuple(row for each in selections for row in each.rows),
    )


def _naming_the_file(note: object) -> str:
    """Give a subject to a reader's note, which calls the file "it"."""
    return re.sub(r"^it(s?) ", lambda it: "the file's " if it[1] else "the file ", str(note))


def _signals(recordings: list[Recording]) -> list[ChannelSelection]:
    """Select the voltage channels. If there are none, keep the others, so that they are named."""
    analog = [(each, [each.channels[i] for i in each.columns()]) for each in recordings]
    if not any(c.unit in MICROVOLTS_PER_UNIT for _, channels in analog for c in channels):
        return [ChannelSelection(each, [c.label for c in channels]) for each, channels in analog]
    chosen = [
        ChannelSelection(each, [c.label for c in channels if c.unit in MICROVOLTS_PER_UNIT])
        for each, channels in analog
    ]
    others = [c.label for _, found in analog for c in found if c.unit not in MICROVOLTS_PER_UNIT]
    if others:
        first = next(each for each in chosen if each.labels)
        first.warnings.append(f"channels that are not voltages were left out: {_listed(others)}")
    return chosen


def _listed(labels: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(labels))


def _seconds(recording: Recording) -> float:
    if recording.row_times_s is None:
        return recording.length / (recording.rate_hz or 1)
    times_s = recording.row_times_s
    return float(times_s[-1] - times_s[0]) if len(times_s) else 0.0
