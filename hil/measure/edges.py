"""`wbsn measure edges` and `wbsn measure sync`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wbsn.errors import InputError
from wbsn.hil import metrology
from wbsn.hil.measure.selection import (
    ChannelSelection,
    Streams,
    as_list,
    expand,
    measure_each,
    resolve,
    select,
)
from wbsn.hil.metrology import Estimate
from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.results.record import Condition, Record
from wbsn.host.edges import Edges, joined, scan_edges
from wbsn.host.recording import Kind, Recording

_TRANSMITTERS = ("tx", "transmitter")
_INTERPOLATED = 0.1  # of a sample: the time step of an edge that lasts several
_SILENT = 0.1  # of the reference's swing: a receiver with less shows only its probe's noise


@dataclass
class _EdgeCounts:
    """A channel's edge counts. The times are not kept, since noise can give millions."""

    rising: int = 0
    falling: int = 0
    first_rising_s: float = math.nan
    flags: tuple[str, ...] = ()

    def add(self, block: Edges) -> None:
        if not self.rising and block.rising_s.size:
            self.first_rising_s = float(block.rising_s[0])
        self.rising += block.rising_s.size
        self.falling += block.falling_s.size
        self.flags = tuple(dict.fromkeys(self.flags + _flags(block)))


def edges(streams: Streams, *, channels: Sequence[str] | None = None) -> Record:
    """Count each channel's rising and falling edges, and time its first rising edge."""
    return measure_each(select(streams, channels, voltages=False), _edges)


def sync(
    streams: Streams, *, channels: Sequence[str] | None = None, reference: str | None = None
) -> Record:
    """Time the other channels' rising edges against `reference`, by default "tx" or the first."""
    recording, label = _reference(as_list(streams), channels, reference)
    if channels is None:
        # Beside a logic line, the analog channels are signals and not receivers.
        logic = [each.label for each in recording.channels if each.kind is not Kind.ANALOG]
        channels = logic if label in logic and len(logic) > 1 else recording.labels
    (chosen,) = select(recording, [label, *channels], voltages=False)
    chosen.labels.remove(label)
    if not chosen.labels:
        raise InputError(f"sync needs a receiver's channel beside the reference {label!r}")
    if reference is None and label.casefold() not in _TRANSMITTERS:
        chosen.warnings.append(f"the reference is the first channel, {label}; see --reference")
    return measure_each([chosen], lambda each: _sync(each, label))


def _edges(chosen: ChannelSelection) -> None:
    tallies = [_EdgeCounts() for _ in chosen.labels]
    for blocks in scan_edges(chosen.recording, chosen.labels):
        for tally, block in zip(tallies, blocks, strict=True):
            tally.add(block)
    step_s = _interval_s(chosen.recording) or math.nan
    for label, tally in zip(chosen.labels, tallies, strict=True):
        first = Estimate(tally.first_rising_s, step_s if tally.rising else math.nan)
        chosen.add("rising_edges", label, Estimate(tally.rising, flags=tally.flags), "count")
        chosen.add("falling_edges", label, Estimate(tally.falling, flags=tally.flags), "count")
        chosen.add("first_rising", label, first.flagged(*tally.flags), "s")


def _flags(found: Edges) -> tuple[str, ...]:
    moves = found.rising_s.size or found.falling_s.size
    vague = bool(moves and found.threshold and not found.threshold.two_levels)
    return ("gaps",) * bool(found.gaps_s.size) + ("no_levels",) * vague


def _interval_s(recording: Recording) -> float:
    return 1 / recording.rate_hz if recording.rate_hz else 0.0


def _reference(
    recordings: list[Recording], channels: Sequence[str] | None, name: str | None
) -> tuple[Recording, str]:
    labels = [label for each in recordings for label in each.labels]
    if not labels:
        raise InputError("there is no channel to measure; `wbsn info` shows what the file holds")
    usual = next((each for each in labels if each.casefold() in _TRANSMITTERS), None)
    label = resolve(recordings, name or usual or (expand(recordings, channels or ()) or labels)[0])
    holders = [each for each in recordings if label in each.labels]
    if len(holders) > 1:
        names = ", ".join(each.name for each in holders)
        raise InputError(f"several streams have a channel {label!r}; choose --stream from {names}")
    return holders[0], label


def _sync(chosen: ChannelSelection, reference: str) -> None:
    blocks = list(scan_edges(chosen.recording, [reference, *chosen.labels]))
    sent, *others = (joined(own) for own in zip(*blocks, strict=True))
    if not sent.rising_s.size or "no_levels" in _flags(sent):
        raise InputError(
            f"the reference {reference!r} shows no pulses; name the transmitter with --reference"
        )
    receivers = dict(zip(chosen.labels, others, strict=True))
    silent = {
        x for x in receivers if _is_silent(chosen.recording, x, receivers[x], reference, sent)
    }
    responding = [each for label, each in receivers.items() if label not in silent]
    interval_s = _interval_s(chosen.recording)
    found = metrology.measure_pulses(
        sent.rising_s,
        {label: [] if label in silent else each.rising_s for label, each in receivers.items()},
        resolution_s=interval_s * max(map(_resolution_samples, [sent, *responding])),
        blind_s={label: _blind_s(each) for label, each in receivers.items()},
    )
    conditions: dict[str, Condition] = {"reference": reference, "pulses": found.sent}
    rounding_s = _rounding_error_s(sent, interval_s * _resolution_samples(sent))
    for label, each in found.receivers.items():
        mean = replace(
            each.latency_s, uncertainty=math.hypot(each.latency_s.uncertainty, rounding_s)
        )
        flags = ("gaps",) * bool(sent.gaps_s.size or receivers[label].gaps_s.size)
        for name, estimate, unit in (
            ("sync_latency", mean.scaled(1e6), "us"),
            ("sync_latency_max", each.latency_max_s.scaled(1e6), "us"),
            ("sync_jitter", each.jitter_s.scaled(1e6), "us"),
            ("sync_missed", Estimate(each.missed), "count"),
        ):
            chosen.add(name, label, estimate.flagged(*flags), unit, conditions)
    if len(receivers) > 1:
        chosen.add("sync_skew", found.outlier, found.skew_s.scaled(1e6), "us", conditions)


def _is_silent(recording: Recording, label: str, own: Edges, reference: str, sent: Edges) -> bool:
    if own.threshold is None or not own.threshold.two_levels:
        return own.threshold is not None
    units = {recording.channels[i].unit for i in recording.columns([label, reference])}
    swing = sent.threshold.hysteresis if sent.threshold and len(units) == 1 else 0
    # A probe set to ×10 by mistake is small too, but it does not chatter.
    return own.threshold.hysteresis < _SILENT * swing and len(own.rising_s) > 2 * len(sent.rising_s)


def _resolution_samples(found: Edges) -> float:
    """Return the timing resolution of the edges, in samples."""
    return 1 if 2 * found.abrupt > found.rising_s.size + found.falling_s.size else _INTERPOLATED


def _rounding_error_s(sent: Edges, step_s: float) -> float:
    """Return the rounding error of the mean if the pulses are locked to the sample clock."""
    periods_s = np.diff(sent.rising_s)
    locked = periods_s.size and np.ptp(periods_s) < step_s / 2
    return step_s / math.sqrt(3) if locked else 0.0


def _blind_s(found: Edges) -> Floats:
    if math.isnan(found.span_s[0]):
        return np.array([[-math.inf, math.inf]])
    return np.vstack([[-math.inf, found.span_s[0]], found.gaps_s, [found.span_s[1], math.inf]])
