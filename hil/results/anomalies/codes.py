"""Finds the anomalies that need no model: clipping, missing codes and repeated samples."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from wbsn.hil.metrology import digital
from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.residual import (
    FEWEST_PEERS,
    Detection,
)
from wbsn.hil.metrology.signal_model import (
    Mask,
)
from wbsn.hil.results.anomalies.observation import DIGITAL_KINDS, Attributed, Observation
from wbsn.host.recording import MICROVOLTS_PER_UNIT, Channel


def _scales(channels: Sequence[Channel]) -> tuple[Floats, Floats]:
    """Return each channel's size of a count, and its value at a count of 0, in µV."""
    factors = np.array([MICROVOLTS_PER_UNIT[each.unit] for each in channels])
    return factors * [each.scale for each in channels], factors * [each.offset for each in channels]


def at_rails(values: Floats, channels: Sequence[Channel]) -> Mask:
    scale, zero = _scales(channels)
    rails = np.array([each.rails or (-math.inf, math.inf) for each in channels], float)
    low, high = np.sort(rails * scale[:, None] + zero[:, None], axis=1).T
    slack = 0.01 * np.abs(scale)
    return np.asarray((values <= (low + slack)[:, None]) | (values >= (high - slack)[:, None]))


def rail_detections(seen: Observation, values: Floats, railed: Mask) -> Iterator[Detection]:
    channels = np.flatnonzero(railed.any(axis=1)).tolist()
    shared = len(channels) > len(values) / 2 and not seen.is_quiet
    for channel in channels:
        if channel != seen.test_channel:
            at = int(railed[channel].argmax())
            yield Detection("rail", channel, float(values[channel, at]), at, at + 1, shared)


def digital_faults(
    seen: Observation, values: Floats, valid: Mask, noise: Floats, false_alarm: float
) -> Iterator[Attributed]:
    """Yield at most one detection for each channel, or a single one that they share."""
    scale, zero = _scales(seen.channels)
    kept = values[:, valid]
    steps = digital.smallest_steps(kept)
    steps = np.where(steps > 0, steps, np.median(steps) or np.abs(scale))
    counts = np.nan_to_num((kept - zero[:, None]) / scale[:, None])
    found: list[Attributed] = []
    if kept.size and np.abs(counts - counts.round()).max() < 1e-3 and np.abs(counts).max() < 2**40:
        quiet = seen.is_quiet and bool(np.median(noise / np.abs(scale)) > 1)
        for each in digital.find_code_faults(counts.round(), np.abs(scale), quiet, false_alarm):
            if not each.shared:
                found.append(Attributed(each, "board"))
            elif each.size > noise[each.channel] and not seen.from_file:
                # Rescaled counts lack codes on all channels too, and fine steps are harmless.
                yield Attributed(each, "board")
                return
        strides = np.gcd.reduce((counts - counts[:, :1])[:, :256].round().astype(np.int64), axis=1)
        steps = np.where(strides > 0, np.minimum(steps, np.abs(scale) * strides), steps)
    for rows, early in ((values, False), (seen.lead_in, True)):
        if rows is not None and (rows := rows.T if early else rows).shape[1] > 1:
            railed = at_rails(rows, seen.channels)
            for each in digital.find_repeats(
                rows, railed, zero, steps, noise, seen.frame, false_alarm
            ):
                if early and each.kind == "flat":
                    each = replace(
                        each, kind="hold" if each.size != zero[each.channel] else "zeros"
                    )
                if not (each.kind == "clipping" and seen.may_clip):
                    found.append(Attributed(each, "board", in_lead_in=early))
    found.sort(key=lambda each: (each.in_lead_in, DIGITAL_KINDS.index(each.detection.kind)))
    best: dict[int, Attributed] = {}
    for one in found:
        if not one.detection.shared:
            best.setdefault(one.detection.channel, one)
    shared = next((each for each in found if each.detection.shared), None)
    if len(best) > 0.75 * len(values) and len(values) >= FEWEST_PEERS:
        first = next(iter(best.values()))
        yield replace(first, detection=replace(first.detection, shared=True))
    elif shared and len(best) < FEWEST_PEERS:
        yield shared
    else:
        yield from best.values()
