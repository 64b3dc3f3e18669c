"""One entry of a study, read: its EEG under the montage's names, and the devices beside it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from wbsn.errors import InputError
from wbsn.hil.config.parsing import expected
from wbsn.hil.validation.cleaning import clean
from wbsn.hil.validation.epochs import trigger_times_s
from wbsn.hil.validation.signals import Floats, Signals
from wbsn.hil.validation.study.tables import Cleaning, Companion, Entry, Montage, Source
from wbsn.host import formats
from wbsn.host.alignment import Alignment, align, merge
from wbsn.host.recording import MICROVOLTS_PER_UNIT, Recording


class Session:
    """Times count from `start_s` of the entry. `notes` grows with what a reader should know."""

    def __init__(self, entry: Entry, montage: Montage, cleaning: Cleaning, folder: Path) -> None:
        self.entry, self._montage, self._cleaning, self._folder = entry, montage, cleaning, folder
        self.notes: list[str] = []
        self.simulated = False
        self._recording = recording = self._read(entry)
        if recording.rate_hz is None:
            raise InputError(f"{entry.file} has no fixed sample rate; give its rate_hz")
        self._rate_hz = recording.rate_hz
        stop = recording.length if entry.stop_s is None else round(entry.stop_s * self._rate_hz)
        self._rows = round(entry.start_s * self._rate_hz), min(stop, recording.length)
        if self._rows[0] >= self._rows[1]:
            raise InputError(f"start_s is past the end, {recording.length / self._rate_hz:g} s")
        self._companions = {each.name.casefold(): self._aligned(each) for each in entry.companions}
        self._eeg, self._eog = self._electrodes()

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
        rules, placed = self._cleaning, self._eeg.montage is not None
        if self.entry.bad and not placed:
            self.notes.append(f"left out, having no place on a cap: {', '.join(self.entry.bad)}")
        done = clean(
            self._eeg if placed else self.recorded,
            self._eog if rules.ica else None,
            band_hz=rules.band_hz,
            bad=self.entry.bad if placed else (),
            reference=rules.reference,
        )
        self.notes += done.notes
        return done.eeg

    def signals(self, names: Sequence[str]) -> Signals:
        """Channels of one file, resampled: "LABEL", "COMPANION:LABEL" or "COMPANION:*"."""
        homes = [self._home(name) for name in names]
        if len({prefix for prefix, _ in homes}) != 1:
            raise InputError(f"{list(names)} must be channels of one file")
        prefix = homes[0][0]
        own = self._companions[prefix][0] if prefix else self._recording
        source = next((c for c in self.entry.companions if c.name.casefold() == prefix), self.entry)
        labels = [found for _, label in homes for found in _matching(own, label, _sync(source))]
        if prefix:
            own = merge(self._recording, [self._companions[prefix]])
            labels = [f"{self._companions[prefix][0].name}:{label}" for label in labels]
        return Signals.of(own, labels, *self._rows, voltage=False)

    def triggers_s(self, name: str) -> Floats:
        prefix, source = self._home(name)
        if prefix:
            recording, alignment = self._companions[prefix]
            times_s = alignment.to_reference(trigger_times_s(recording, source))
        else:
            times_s = trigger_times_s(self._recording, source)
        start_s, stop_s = (row / self._rate_hz for row in self._rows)
        times_s = times_s[(times_s >= start_s) & (times_s < stop_s)]
        return times_s - start_s - self.entry.trigger_delay_s

    def _home(self, name: str) -> tuple[str, str]:
        prefix, colon, label = name.partition(":")
        if colon and prefix.casefold() in self._companions:
            return prefix.casefold(), label
        return "", name

    def _read(self, source: Source) -> Recording:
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
            self.notes.append(f"{source.file} lacks {recording.lost_samples} samples")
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
        if (other.rate_hz or 0) > 1.01 * self._rate_hz:
            self.notes.append(f"{other.name} is resampled down to the EEG's {self._rate_hz:g} Hz")
        return other, found

    def _electrodes(self) -> tuple[Signals, Signals | None]:
        montage, recording = self._montage, self._recording
        eeg = montage.eeg or tuple(_voltages(recording, (*montage.eog, _sync(self.entry))))
        names = eeg + montage.eog
        labels = _labels(recording, names, self.entry.labels)
        both = replace(Signals.of(recording, labels, *self._rows), labels=names)
        clipped = [names[row] for row in _railed(recording, labels, both.values)]
        self.clipped = [name for name in clipped if name in eeg and name not in self.entry.bad]
        self.notes += [f"clipped: {', '.join(clipped)}"] * bool(clipped)
        placed = replace(both.pick(eeg), montage=montage.positions)
        return placed, both.pick(montage.eog) if montage.eog else None


def _sync(source: Source) -> str:
    """Pulses on an analog input are no signal of the body."""
    return (source.sync or "sync").casefold()


def _railed(recording: Recording, labels: Sequence[str], microvolts: Floats) -> Iterator[int]:
    for row, column in enumerate(recording.columns(labels)):
        channel = recording.channels[column]
        if channel.rails:
            to_uv = MICROVOLTS_PER_UNIT[channel.unit]
            low, high = sorted((r * channel.scale + channel.offset) * to_uv for r in channel.rails)
            if ((microvolts[row] <= low) | (microvolts[row] >= high)).any():
                yield row


def _voltages(recording: Recording, but: Sequence[str]) -> list[str]:
    analog = [recording.channels[column] for column in recording.columns()]
    found = [each for each in analog if each.unit in MICROVOLTS_PER_UNIT] or analog
    if labels := [
        each.label for each in found if each.label.casefold() not in map(str.casefold, but)
    ]:
        return labels
    raise InputError(f"{recording.name} has no analog channel to take for EEG")


def _labels(recording: Recording, names: Sequence[str], given: Sequence[str]) -> list[str]:
    """The file's label for each name: as given, or the name itself, or its number in the list."""
    if given and len(given) != len(names):
        raise InputError(f"labels has {len(given)} entries, and the montage {len(names)} channels")
    numbers = [str(number) for number in range(1, len(names) + 1)]
    named = {label.casefold() for label in recording.labels} & set(map(str.casefold, names))
    if not given and not named and set(numbers) <= set(recording.labels):
        return numbers
    return [_matching(recording, name)[0] for name in given or names]


def _matching(recording: Recording, name: str, sync: str = "") -> list[str]:
    analog = (recording.labels[column] for column in recording.columns())
    if name == "*" and (labels := [label for label in analog if label.casefold() != sync]):
        return labels
    for label in (name, *recording.labels):
        if label in recording.labels and label.casefold() == name.casefold():
            return [label]
    raise InputError(
        f"{recording.name} has no channel {name!r}; {expected(name, recording.labels)}"
    )
