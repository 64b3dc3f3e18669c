"""Detection of sync pulses on a digital line, in an analog copy of it, or in events."""

from dataclasses import replace

import numpy as np

from wbsn.errors import InputError
from wbsn.host.alignment.matching import MIN_PULSES
from wbsn.host.alignment.pulses import Floats, SyncPulses
from wbsn.host.edges import Edges, Threshold, channel_edges
from wbsn.host.formats.units import is_status_label
from wbsn.host.recording import Kind, Recording

EVENTS = "events"  # alone, or as "events:TEXT"


def find_pulses(recording: Recording, sync: str | None = None) -> SyncPulses:
    """Return the pulses in the named channel or events, or else in the likeliest source."""
    if sync is None:
        return _in_likeliest_source(recording)
    if (label := _label(recording, sync)) is not None:
        return _in_channel(recording, label)
    if has_source(recording, sync):
        return _in_events(recording, sync.partition(":")[2])
    raise InputError(f"{recording.name} has no channel or events {sync!r}; {sync_hint(recording)}")


def has_source(recording: Recording, sync: str) -> bool:
    kind, _, text = sync.partition(":")
    as_events = kind.casefold() == EVENTS and bool(_event_times_s(recording, text))
    return as_events or _label(recording, sync) is not None


def likely_channels(recording: Recording) -> list[list[str]]:
    """Return the labels that may hold the pulses, in groups from most to least likely."""
    channels = recording.channels
    groups = [
        [each.label for each in channels if each.label.casefold() == "sync"],
        [each.label for each in channels if each.kind is Kind.DIGITAL],
        [
            each.label
            for each in channels
            if each.kind is Kind.STATUS or is_status_label(each.label)
        ],
        recording.labels if len(channels) == 1 else [],
    ]
    return [group for group in groups if group]


def sync_hint(recording: Recording) -> str:
    labels = recording.labels + [EVENTS] * bool(recording.events)
    shown = labels if len(labels) <= 12 else [*labels[:4], "...", *labels[-6:]]
    return f"choose with --sync from {shown}"


def _label(recording: Recording, wanted: str) -> str | None:
    if wanted in recording.labels:
        return wanted
    return next((each for each in recording.labels if each.casefold() == wanted.casefold()), None)


def _in_likeliest_source(recording: Recording) -> SyncPulses:
    for labels in likely_channels(recording):
        trains = [_in_channel(recording, label) for label in labels]
        pulsing = [train for train in trains if len(train) >= MIN_PULSES]
        if len(pulsing) > 1:
            raise InputError(
                f"{recording.name} has pulses in several channels; {sync_hint(recording)}"
            )
        if pulsing or labels[0].casefold() == "sync":
            return (pulsing or trains)[0]
    if recording.events:
        return _in_events(recording, "")
    raise InputError(f"found no sync pulses in {recording.name}; {sync_hint(recording)}")


def _in_channel(recording: Recording, label: str) -> SyncPulses:
    channel = recording.channels[recording.columns([label])[0]]
    edges = _edges_after_high_pass(recording, label, channel_edges(recording, label))
    step_s = 1 / recording.rate_hz if recording.rate_hz else 0.0
    times_s = _leading_edges_s(edges, step_s) - recording.start_s
    if channel.kind is not Kind.ANALOG:
        times_s -= step_s / 2  # The edge happened at some time since the previous sample.
    elif step_s and len(times_s) and np.std(times_s / step_s % 1) > 0.1:
        step_s = 0.0  # The edge is a slope, so interpolation places it between samples.
    return SyncPulses(
        recording.name,
        np.unique(times_s) + channel.delay_s,
        _span_s(recording),
        step_s,
        blind_s=edges.gaps_s - recording.start_s,
        source=f"channel {label!r}",
        filtered=channel.kind is Kind.ANALOG and not step_s,
    )


def _edges_after_high_pass(recording: Recording, label: str, edges: Edges) -> Edges:
    """Detect the edges again if the channel has been high-pass filtered.

    Each pulse is then a pair of spikes, and the line rests at the usual threshold between them.
    """
    if edges.threshold is None or edges.threshold.two_levels:
        return edges
    level, band = edges.threshold.level, edges.threshold.hysteresis
    up, down = (
        channel_edges(recording, label, Threshold(level + side * 1.25 * band, band / 2))
        for side in (1, -1)
    )
    return replace(edges, rising_s=up.rising_s, falling_s=down.falling_s)


def _leading_edges_s(edges: Edges, step_s: float) -> Floats:
    """Return the rising edges, or the falling ones if the line is inverted.

    The pulse is taken to be the state with the steadier duration, or else the shorter state.
    """
    high_s = _durations_s(edges.rising_s, edges.falling_s)
    low_s = _durations_s(edges.falling_s, edges.rising_s)
    if min(len(high_s), len(low_s)) < 2 or len(edges.rising_s) > 2 * len(edges.falling_s):
        return edges.rising_s
    high_varies_s, low_varies_s = (
        np.median(np.abs(each - np.median(each))) + step_s + 1e-5 for each in (high_s, low_s)
    )
    if 1 / 3 < high_varies_s / low_varies_s < 3:
        inverted = np.median(high_s) > 2 * np.median(low_s)
    else:
        inverted = high_varies_s > low_varies_s and np.median(high_s) > np.median(low_s) / 3
    return edges.falling_s if inverted else edges.rising_s


def _durations_s(starts_s: Floats, ends_s: Floats) -> Floats:
    following = np.searchsorted(ends_s, starts_s)
    ended = following < len(ends_s)
    return np.asarray(ends_s[following[ended]] - starts_s[ended])


def _event_times_s(recording: Recording, text: str) -> list[float]:
    wanted = text.casefold()
    return [each.time_s for each in recording.events if wanted in ("", each.text.casefold())]


def _in_events(recording: Recording, text: str) -> SyncPulses:
    times_s = np.unique(_event_times_s(recording, text)) - recording.start_s
    rate_hz = recording.rate_hz or 0.0
    samples = times_s * rate_hz
    # An event on a sample may have been rounded to it or have come just before it.
    step_s = 1 / rate_hz if rate_hz and np.allclose(samples, samples.round(), 0, 0.11) else 0.0
    lost = np.reshape([(gap.start, gap.stop) for gap in recording.gaps], (-1, 2))
    return SyncPulses(
        recording.name,
        times_s,
        _span_s(recording),
        step_s,
        bias_s=step_s / 2,
        blind_s=lost / (rate_hz or 1.0),
        source=f"events {text!r}" if text else "its events",
    )


def _span_s(recording: Recording) -> tuple[float, float]:
    last_s = recording.times_s(recording.length - 1)
    return 0.0, float(last_s[-1] - recording.start_s) if len(last_s) else 0.0
