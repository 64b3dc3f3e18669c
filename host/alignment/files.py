"""Alignment of every stream in several files, with the options of `wbsn align`."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from wbsn._util.text import read_text
from wbsn.errors import InputError
from wbsn.host import export, formats
from wbsn.host.alignment import detection
from wbsn.host.alignment.aligner import Alignment, align_pulses, stored_pulse_times_s
from wbsn.host.alignment.matching import MIN_PULSES, AmbiguousError
from wbsn.host.alignment.merging import merge
from wbsn.host.alignment.pulses import SyncPulses
from wbsn.host.recording import Event, Recording


@dataclass(frozen=True)
class AlignOptions:
    """The options of `wbsn align`.

    Each item of `sync`, `rate_hz` and `near_s` is "VALUE" for all files, or "FILE=VALUE" for one.
    """

    sync: Sequence[str] = ()
    rate_hz: Sequence[str] = ()
    near_s: Sequence[str] = ()
    streams: Sequence[str] = ()
    pulse_times: Path | None = None
    unit: str | None = None
    scale_uv: float | None = None
    salvage: bool = False


class PerFileOption:
    """The values of an option that can be given for all files or per file."""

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


_TIME_AND_NAME = re.compile(r'[,;\t](?=[ "]*[^\W\d][^,;\t]*$)')
_MAX_LIST_BYTES = 4 << 20
_DAY_S = 86_400  # A list that starts later than this holds dates, and counts from its first event.


def read_pulse_times_s(path: Path) -> list[float]:
    """Read a text file with one time in seconds per line, below an optional heading."""
    return list(_times_by_line_s(path, read_text(path).splitlines()).values())


def _times_by_line_s(path: Path, lines: Sequence[str]) -> dict[int, float]:
    times_s: dict[int, float] = {}
    for number, line in enumerate(lines, 1):
        cell = line.strip(" \t\xa0;,\"'")
        if (time_s := _finite(cell)) is not None:
            times_s[number] = time_s
        elif cell and not cell.startswith("#") and (times_s or cell[0].isdecimal()):
            raise InputError(
                f"{path}, line {number}: expected one time in seconds, such as 12.5, "
                f"not {cell[:40]!r}"
            )
    return times_s


def _read_streams(path: Path, read: Callable[[Path], list[Recording]]) -> list[Recording]:
    """Read a recording, or a list of event times.

    Numbers that keep rising cannot be the samples of a sync line. Times with a word beside each
    could be, so they are a list only if they are not readable as a recording.
    """
    try:
        return _event_list(path, named=False) or read(path)
    except InputError:
        if found := _event_list(path, named=True):
            return found
        raise


def _event_list(path: Path, *, named: bool) -> list[Recording]:
    """Return a list of event times as a recording with no channels, or else nothing."""
    try:
        is_small = path.is_file() and path.stat().st_size < _MAX_LIST_BYTES
        lines = read_text(path).splitlines() if is_small else []
        cells = [_TIME_AND_NAME.split(line, maxsplit=1) if named else [line] for line in lines]
        by_line_s = _times_by_line_s(path, [each[0] for each in cells])
    except (InputError, OSError):
        return []
    times_s = np.array(list(by_line_s.values()))
    steps_s = np.diff(times_s)
    if len(times_s) < MIN_PULSES or steps_s.min() < 0 or np.median(steps_s) == 0:
        return []
    start_s = 0.0 if 0 <= times_s[0] < _DAY_S else float(times_s[0])
    names = ("".join(cells[number - 1][1:]).strip(' "') or "event" for number in by_line_s)
    events = tuple(map(Event, by_line_s.values(), names))
    ends_s = np.array([start_s, times_s[-1] + np.median(steps_s) / 2])
    return [Recording(path.name, (), np.empty((2, 0)), None, (), events, start_s, ends_s)]


def _finite(text: str) -> float | None:
    try:
        return number if math.isfinite(number := float(text)) else None
    except ValueError:
        return None


_ONE_CLOCK_FORMATS = ("EDF", "BDF")  # In these, all streams share a clock and differ only in rate.
_HOST_CLOCK_S = 0.25  # Arrival times give a stream's start to better than this.


@dataclass(frozen=True, eq=False)
class SyncStream:
    """A stream with sync pulses, and the other streams of its file that share its clock."""

    path: Path
    recording: Recording
    pulses: SyncPulses
    companions: tuple[Recording, ...]


@dataclass(frozen=True)
class AlignedFiles:
    reference: SyncStream
    others: Sequence[SyncStream]
    alignments: Sequence[Alignment]
    notes: Sequence[str]

    @property
    def simulated(self) -> bool:
        parts = (self.reference, *self.others)
        return any(part.recording.details.get("simulated") for part in parts)

    def merged(self) -> Recording:
        same = replace(self.alignments[0], offset_s=0.0, drift_ppm=0.0, worst_error_s=0.0)
        pairs = [(each, replace(same, name=each.name)) for each in self.reference.companions]
        for part, alignment in zip(self.others, self.alignments, strict=True):
            pairs += [(each, alignment) for each in (part.recording, *part.companions)]
        return merge(self.reference.recording, pairs)

    def write(self, out: Path, overwrite: bool, progress: Callable[[float], None]) -> list[str]:
        """Write the merged recording, and return notes on what the file does not hold."""
        notes = export.write(out, self.merged(), overwrite=overwrite, progress=progress).notes
        reference = self.reference
        for part, alignment in zip(self.others, self.alignments, strict=True):
            name, (first_s, last_s) = alignment.name, alignment.to_reference(part.pulses.span_s)
            beyond_s = max(-first_s, 0) + max(last_s - reference.pulses.span_s[1], 0)
            if beyond_s >= 0.1:
                notes.append(
                    f"{out.name} covers only the reference's time span, "
                    f"so it lacks {beyond_s:.1f} s of {name}"
                )
            if (part.recording.rate_hz or 0) > 1.01 * (rate_hz := reference.recording.rate_hz or 0):
                notes.append(
                    f"{out.name} holds {name} downsampled to the reference's {rate_hz:g} Hz"
                )
        return notes


def align_files(paths: Sequence[Path], options: AlignOptions) -> AlignedFiles:
    """Align the files' streams to a reference stream in the first file."""
    sources = PerFileOption("--sync", options.sync, paths)
    rates = PerFileOption("--rate", options.rate_hz, paths)
    nears = PerFileOption("--near", options.near_s, paths[1:] or paths)
    read = partial(
        formats.read_all, unit=options.unit, scale_uv=options.scale_uv, salvage=options.salvage
    )
    files = [_read_streams(path, partial(read, rate_hz=rates.number(path))) for path in paths]
    _require_known_names(files, sources.shared, options.streams)
    parts: list[SyncStream] = []
    notes: list[str] = []
    for path, recordings in zip(paths, files, strict=True):
        name = path.name if [each.name for each in paths].count(path.name) == 1 else str(path)
        parts += _sync_streams(
            path, name, _chosen_streams(recordings, options.streams), sources, notes
        )
    if len(parts) < 2:
        raise InputError(
            f"{paths[0]} has only one stream with pulses; name a second file to align with it"
        )
    pulse_times_s = (
        read_pulse_times_s(options.pulse_times)
        if options.pulse_times
        else stored_pulse_times_s(*(part.recording for part in parts))
    )
    reference = parts[0] if options.streams else _choose_reference(parts)
    found = _align_each(
        reference, parts, partial(_align_one, reference, pulse_times_s, nears), notes
    )
    return AlignedFiles(reference, list(found), list(found.values()), tuple(dict.fromkeys(notes)))


def _choose_reference(parts: Sequence[SyncStream]) -> SyncStream:
    """Return the first file's first nearly full-length stream. A reboot can cut a stream short."""
    own = [part for part in parts if part.path == parts[0].path]
    longest_s = max(part.pulses.span_s[1] for part in own)
    return next(part for part in own if part.pulses.span_s[1] >= 0.9 * longest_s)


def _align_each(
    reference: SyncStream,
    parts: Sequence[SyncStream],
    align: Callable[[SyncStream], Alignment],
    notes: list[str],
) -> dict[SyncStream, Alignment]:
    """Align each stream. One that fails is left out, unless its whole file fails."""
    found: dict[SyncStream, Alignment] = {}
    failed: dict[SyncStream, InputError] = {}
    for part in (part for part in parts if part is not reference):
        try:
            found[part] = align(part)
        except InputError as error:
            failed[part] = error
    aligned_paths = {part.path for part in (reference, *found)} if found else set()
    for part, why in failed.items():
        if part.path not in aligned_paths:
            raise why
        notes.append(f"{part.pulses.name} was left out: {why}")
    return found


def _require_known_names(
    files: Sequence[Sequence[Recording]], sources: Sequence[str], streams: Sequence[str]
) -> None:
    recordings = [recording for file in files for recording in file]
    for source in sources:
        if not any(detection.has_source(recording, source) for recording in recordings):
            hint = detection.sync_hint(recordings[-1])
            raise InputError(f"no file has a channel or events {source!r}; {hint}")
    names = [recording.name for recording in recordings]
    for stream in streams:
        if stream not in names:
            raise InputError(f"no file has a stream {stream!r}; choose with --stream from {names}")


def _chosen_streams(recordings: Sequence[Recording], names: Sequence[str]) -> Sequence[Recording]:
    by_name = {recording.name: recording for recording in recordings}
    return [by_name[name] for name in dict.fromkeys(names) if name in by_name] or recordings


def _sync_streams(
    path: Path, name: str, recordings: Sequence[Recording], sources: PerFileOption, notes: list[str]
) -> Iterator[SyncStream]:
    notes += [f"{name}: {note}" for each in recordings for note in each.details.get("notes", ())]
    with_pulses = _streams_with_pulses(recordings, sources.own(path), sources.shared)
    # A marker stream is already included in the other streams as events.
    rest = [e for e in recordings if e not in with_pulses and (e.rate_hz or not e.events)]
    if recordings[0].details.get("format") not in _ONE_CLOCK_FORMATS:
        notes += [f"{name}: stream {each.name} has no pulses and was left out" for each in rest]
        rest = []
    for recording, source in with_pulses.items():
        title = name if len(with_pulses) == 1 else f"{name}:{recording.name}"
        pulses = detection.find_pulses(replace(recording, name=title), source)
        prefix = Path(name).with_suffix("").as_posix() if len(with_pulses) == 1 else recording.name
        companions = tuple(replace(each, name=prefix, events=()) for each in rest)
        yield SyncStream(path, replace(recording, name=prefix), pulses, companions)
        rest = []


def _streams_with_pulses(
    recordings: Sequence[Recording], own: str | None, shared: Sequence[str]
) -> dict[Recording, str | None]:
    """Map each stream that holds pulses to their source, or to None if that is to be detected."""
    one_clock = recordings[0].details.get("format") in _ONE_CLOCK_FORMATS
    for source in [own] if own else shared:
        if holders := [each for each in recordings if detection.has_source(each, source)]:
            holders = [each for each in holders if each.rate_hz] or holders
            return dict.fromkeys(holders[: 1 if one_clock else None], source)
    lines = [each for each in recordings if each.channels[1:] or len(recordings) == 1]
    named = [each for each in recordings if detection.has_source(each, "sync")]
    likely = [each for each in lines if detection.likely_channels(each)]
    marked = [each for each in recordings if each.events and each.rate_hz]
    holders = named or likely or marked or list(recordings)
    return dict.fromkeys(holders[: 1 if one_clock or own else None], own)


def _align_one(
    reference: SyncStream,
    pulse_times_s: Sequence[float] | None,
    nears: PerFileOption,
    other: SyncStream,
) -> Alignment:
    try:
        return align_pulses(reference.pulses, other.pulses, pulse_times_s, nears.number(other.path))
    except AmbiguousError:
        starts_s = [part.recording.details.get("host_start_s") for part in (reference, other)]
        match starts_s:
            case [float(reference_s), float(own_s)] if (
                reference.path == other.path and other.pulses.period_s > 2 * _HOST_CLOCK_S
            ):
                return align_pulses(reference.pulses, other.pulses, None, own_s - reference_s)
        raise
