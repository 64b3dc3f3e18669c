"""A study's [[recordings]] entries: their tables, and loading them with their companion files."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from wbsn.errors import InputError
from wbsn.hil.config.parsing import AnyCase, ConfigModel, NonNegative, Positive, expected
from wbsn.hil.metrology.samples import sits_on_rail
from wbsn.hil.validation.cleaning import DroppedComponent, clean, electrode_names
from wbsn.hil.validation.signals import Floats, Signals, find_label, triggers, unpadded
from wbsn.host import formats
from wbsn.host.alignment import Alignment, align, merge
from wbsn.host.recording import MICROVOLTS_PER_UNIT, Recording


def _require_rising(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] >= span[1]:
        raise ValueError("expected [from, to], in ascending order")
    return span


def _as_text(value: Any) -> Any:
    """Accept a number as the name of a channel or participant."""
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    return value.strip() if isinstance(value, str) else value


def _require_distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    folded = [unpadded(name).casefold() for name in names]
    if twice := [name for name, key in zip(names, folded, strict=True) if folded.count(key) > 1]:
        raise ValueError(f"{twice[0]!r} is listed twice")
    return names


Name = Annotated[str, Field(min_length=1), BeforeValidator(_as_text)]
Names = Annotated[
    tuple[Name, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str | int) else value),
    AfterValidator(_require_distinct),
]
Seconds = Annotated[float, Field(ge=-86_400, le=86_400)]
Duration = Annotated[float, Field(gt=0, le=86_400)]
Frequency = Annotated[float, Field(ge=0.01, le=1e6)]
TimeSpan = Annotated[tuple[Seconds, Seconds], AfterValidator(_require_rising)]
Band = Annotated[tuple[Frequency, Frequency], AfterValidator(_require_rising)]
Share = Annotated[float, Field(gt=0, lt=1)]
Role = Annotated[Literal["device", "reference"], AnyCase]

ENTRY_KEYS = ("participant", "task", "cap", "role")


class Montage(ConfigModel):
    positions: str | None = None  # the name of one of MNE's built-in montages
    eeg: Names = ()
    eog: Names = ()

    @model_validator(mode="after")
    def _named(self) -> Self:
        _require_distinct(self.eeg + self.eog)
        return self


class Cleaning(ConfigModel):
    band_hz: Band = (0.5, 95.0)
    ica: bool = True  # applies only if the montage has EOG channels
    reference: Annotated[Literal["average", "laplacian", "recorded"], AnyCase] = "average"


class FileTable(ConfigModel):
    """A file, with the settings that the file itself may not state."""

    file: Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
    stream: Name | None = None
    rate_hz: Positive | None = None
    unit: str | None = None
    scale_uv: Positive | None = None
    sync: Name | None = None


class Companion(FileTable):
    """Another device's recording of the same session."""

    name: Annotated[Name, Field(pattern=r"^[^:]+$")]
    near_s: Seconds | None = None


class Entry(FileTable):
    """One run of one participant doing one task on one amplifier."""

    participant: Name = "1"
    task: Name | None = None
    cap: Name | None = None
    role: Role = "device"
    labels: Names = ()  # the file's labels for the montage's eeg and then its eog
    bad: Names = ()
    ica_components: tuple[Annotated[int, Field(ge=1, strict=True)], ...] | None = None
    start_s: Annotated[NonNegative, Field(le=1e7)] = 0.0
    stop_s: Annotated[Positive, Field(le=1e7)] | None = None
    trigger_delay_s: Seconds = 0.0
    companions: tuple[Companion, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_distinct(tuple(each.name for each in self.companions))
        if self.stop_s is not None and self.stop_s <= self.start_s:
            raise ValueError("stop_s must come after start_s")
        return self

    @property
    def about(self) -> dict[str, str]:
        """The conditions that identify this entry's measurements. Runs have the same ones."""
        about = {key: getattr(self, key) for key in ENTRY_KEYS}
        return {key: value for key, value in about.items() if value}

    @property
    def title(self) -> str:
        return "participant " * self.participant.isdecimal() + ", ".join(self.about.values())


class LoadedEntry:
    """An entry's EEG under the montage's names, with its companions aligned to it.

    Times count from the entry's `start_s`. `notes` collects remarks for the report.
    """

    def __init__(self, entry: Entry, montage: Montage, cleaning: Cleaning, folder: Path) -> None:
        self.entry, self._montage, self._cleaning, self._folder = entry, montage, cleaning, folder
        self.notes: list[str] = []
        self.dropped: tuple[DroppedComponent, ...] = ()  # by ICA, once the EEG is cleaned
        self.simulated = False
        self._recording = recording = self._read(entry)
        if recording.rate_hz is None:
            raise InputError(f"{entry.file} has no fixed sample rate; give its rate_hz")
        self.rate_hz = recording.rate_hz
        stop = recording.length if entry.stop_s is None else round(entry.stop_s * self.rate_hz)
        self._rows = round(entry.start_s * self.rate_hz), min(stop, recording.length)
        if self._rows[0] >= self._rows[1]:
            end_s = recording.length / self.rate_hz
            raise InputError(f"start_s is past the end of the recording, at {end_s:g} s")
        self._companions = {each.name.casefold(): self._aligned(each) for each in entry.companions}
        self._eeg, self._eog = self._electrodes()

    @property
    def length(self) -> int:
        return len(self._eeg)

    @property
    def recorded(self) -> Signals:
        """The EEG as it was recorded, without its bad channels."""
        bad = self._eeg.rows(self.entry.bad) if self.entry.bad else []
        good = [label for row, label in enumerate(self._eeg.labels) if row not in bad]
        if not good:
            raise InputError("every channel is listed under bad")
        return self._eeg.pick(good) if bad else self._eeg

    @cached_property
    def cleaned(self) -> Signals:
        rules, positioned = self._cleaning, self._eeg.montage is not None
        if self.entry.bad and not positioned:
            bad = ", ".join(self.entry.bad)
            self.notes.append(f"bad channels were left out, as the montage has no positions: {bad}")
        done = clean(
            self._eeg if positioned else self.recorded,
            self._eog if rules.ica else None,
            band_hz=rules.band_hz,
            bad=self.entry.bad if positioned else (),
            reference=rules.reference,
            ica_components=self.entry.ica_components,
        )
        self.notes += done.notes
        self.dropped = done.dropped
        return done.eeg

    def signals(self, names: Sequence[str]) -> Signals:
        """Return channels of one file, resampled to the EEG's clock.

        Each name is "LABEL", "COMPANION:LABEL" or "COMPANION:*".
        """
        parts = [self._split_name(name) for name in names]
        if len({prefix for prefix, _ in parts}) != 1:
            raise InputError(f"{list(names)} must be channels of one file")
        prefix = parts[0][0]
        own = self._companions[prefix][0] if prefix else self._recording
        source = next((c for c in self.entry.companions if c.name.casefold() == prefix), self.entry)
        labels = [
            found
            for _, label in parts
            for found in _matching_labels(own, label, _sync_label(source))
        ]
        if prefix:
            own = merge(self._recording, [self._companions[prefix]])
            labels = [f"{self._companions[prefix][0].name}:{label}" for label in labels]
        return Signals.of(own, labels, *self._rows, voltage=False)

    def markers_s(self, name: str) -> Floats:
        """Return rows of each trigger's time and end, which differ if a marker has a duration."""
        prefix, source = self._split_name(name)
        found = triggers(self._companions[prefix][0] if prefix else self._recording, source)
        spans_s = np.reshape([(e.time_s, e.time_s + e.duration_s) for e in found], (-1, 2))
        if prefix:
            spans_s = self._companions[prefix][1].to_reference(spans_s)
        start_s, stop_s = (row / self.rate_hz for row in self._rows)
        spans_s = spans_s[(spans_s[:, 0] >= start_s) & (spans_s[:, 0] < stop_s)]
        return np.asarray(spans_s - start_s - self.entry.trigger_delay_s)

    def marker_hint(self, name: str) -> str:
        """Return a hint for an error message, which lists the markers in the file of `name`."""
        prefix, source = self._split_name(name)
        recording = self._companions[prefix][0] if prefix else self._recording
        markers = sorted({f"events:{each.text}" for each in recording.events} - {source})
        return f"; {expected(source, markers)}" if markers else ""

    def _split_name(self, name: str) -> tuple[str, str]:
        prefix, colon, label = name.partition(":")
        if colon and prefix.casefold() in self._companions:
            return prefix.casefold(), label
        return "", name

    def _read(self, source: FileTable) -> Recording:
        recording = formats.read(
            self._folder / source.file,
            stream=source.stream,
            rate_hz=source.rate_hz,
            unit=source.unit,
            scale_uv=source.scale_uv,
        )
        self.notes += [f"{source.file}: {note}" for note in recording.details.get("notes", ())]
        self.simulated |= bool(recording.details.get("simulated"))
        if recording.lost_samples:
            self.notes.append(f"{source.file} has {recording.lost_samples} lost samples")
        return recording

    def _aligned(self, companion: Companion) -> tuple[Recording, Alignment]:
        other = replace(self._read(companion), name=companion.name)
        found = align(
            self._recording,
            other,
            sync=companion.sync,
            reference_sync=self.entry.sync,
            near_s=companion.near_s,
        )
        self.notes.append(
            f"{other.name} is aligned on {found.matched} pulses to {found.worst_error_s * 1e3:.2g} "
            f"ms: offset {found.offset_s:.4f} s, drift {found.drift_ppm:.0f} "
            f"± {found.drift_uncertainty_ppm:.0f} ppm"
        )
        self.notes += [f"{other.name}: {warning}" for warning in found.warnings]
        if (other.rate_hz or 0) > 1.01 * self.rate_hz:
            self.notes.append(f"{other.name} is resampled down to the EEG's {self.rate_hz:g} Hz")
        return other, found

    def _electrodes(self) -> tuple[Signals, Signals | None]:
        montage, recording = self._montage, self._recording
        eeg = montage.eeg or self._own_eeg_names()
        names = eeg + montage.eog
        labels = _file_labels(recording, names, self.entry.labels)
        both = replace(Signals.of(recording, labels, *self._rows), labels=names)
        clipped = [names[row] for row in _clipped_rows(recording, labels, both.values)]
        self.clipped = [
            name for name in clipped if name in eeg and not find_label(name, self.entry.bad)
        ]
        self.notes += [f"clipped: {', '.join(clipped)}"] * bool(clipped)
        positioned = replace(both.pick(eeg), montage=montage.positions)
        return positioned, both.pick(montage.eog) if montage.eog else None

    def _own_eeg_names(self) -> tuple[str, ...]:
        """Return the names of the file's voltage channels that are on the cap, if one is named."""
        montage = self._montage
        labels = _voltage_labels(self._recording, (*montage.eog, _sync_label(self.entry)))
        if not montage.positions:
            names = tuple(map(unpadded, labels))
            return names if len(set(names)) == len(names) else tuple(labels)
        electrodes = electrode_names(montage.positions)
        placed = {label: name for label in labels if (name := find_label(label, electrodes))}
        if not placed:
            raise InputError(
                f"no channel is named after an electrode of {montage.positions}; list the "
                "electrodes' names under eeg in [montage]"
            )
        if others := [label for label in labels if label not in placed]:
            self.notes.append(
                f"channels that are not in {montage.positions} were left out: {', '.join(others)}"
            )
        return tuple(dict.fromkeys(placed.values()))


def _sync_label(source: FileTable) -> str:
    """Return the label of the sync channel, which is not a signal even on an analog input."""
    return (source.sync or "sync").casefold()


def _clipped_rows(recording: Recording, labels: Sequence[str], microvolts: Floats) -> Iterator[int]:
    for row, column in enumerate(recording.columns(labels)):
        channel = recording.channels[column]
        if channel.rails:
            to_uv = MICROVOLTS_PER_UNIT[channel.unit]
            low, high = sorted((r * channel.scale + channel.offset) * to_uv for r in channel.rails)
            if sits_on_rail(microvolts[row], (low, high)):
                yield row


def _voltage_labels(recording: Recording, excluded: Sequence[str]) -> list[str]:
    analog = [recording.channels[column] for column in recording.columns()]
    found = [each for each in analog if each.unit in MICROVOLTS_PER_UNIT] or analog
    if labels := [each.label for each in found if not find_label(each.label, excluded)]:
        return labels
    raise InputError(f"{recording.name} has no analog channel to use as EEG")


def _file_labels(recording: Recording, names: Sequence[str], given: Sequence[str]) -> list[str]:
    """Return the file's label for each name: the given one, the name itself, or its number."""
    if given and len(given) != len(names):
        raise InputError(
            f"labels has {len(given)} entries, but the montage has {len(names)} channels"
        )
    numbers = [str(number) for number in range(1, len(names) + 1)]
    named = any(find_label(name, recording.labels) for name in names)
    if not given and not named and set(numbers) <= set(recording.labels):
        return numbers
    return [_matching_labels(recording, name)[0] for name in given or names]


def _matching_labels(recording: Recording, name: str, sync: str = "") -> list[str]:
    analog = (recording.labels[column] for column in recording.columns())
    if name == "*" and (labels := [label for label in analog if label.casefold() != sync]):
        return labels
    if label := find_label(name, recording.labels):
        return [label]
    raise InputError(
        f"{recording.name} has no channel {name!r}; {expected(name, recording.labels)}"
    )
