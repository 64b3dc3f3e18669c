"""Fits and uncertainty terms that several steps share."""

import math
from collections.abc import Mapping
from typing import Any

from wbsn.hil import metrology
from wbsn.hil.metrology import Estimate, Tone
from wbsn.hil.results.record import Condition, Contribution
from wbsn.hil.rig.captures import Capture


def bench_term(source: str, uncertainty: float) -> Contribution:
    return Contribution(source=source, uncertainty=abs(uncertainty), bench=True)


def in_decibels(percents: Mapping[str, float]) -> list[Contribution]:
    return [bench_term(source, 20 * math.log10(1 + p / 100)) for source, p in percents.items()]


def over_source(estimate: Estimate, floor: float) -> tuple[Estimate, float]:
    """Allow for the source's own distortion, up to `floor`, which may add or cancel.

    Return the estimate, which is a bound if the source could be all of it, and the bench's term.
    """
    if estimate.bound:
        return Estimate(estimate.value + floor, bound="upper", flags=estimate.flags), 0.0
    if estimate.value < floor + estimate.uncertainty:
        limit = estimate.value + estimate.uncertainty + floor
        return Estimate(limit, bound="upper", flags=estimate.flags), 0.0
    return estimate, floor


def decibels_over_floor(ratio: Estimate, floor: float) -> tuple[Estimate, float]:
    """Like `over_source`, with the results in dB."""
    ratio, share = over_source(ratio, floor)
    return ratio.decibels(), -20 * math.log10(1 - share / ratio.value) if share > 0 else 0.0


def conditions_of(capture: Capture, **more: Condition) -> dict[str, Condition]:
    """Return the settings that were asked for, so that rows of different runs pair up."""
    conditions: dict[str, Condition] = {"band": capture.setup.band}
    if stimulus := capture.stimulus:
        if len(stimulus.frequencies_hz) == 1:
            conditions["frequency_hz"] = stimulus.frequencies_hz[0]
        conditions["input_vpp"] = stimulus.asked_vpp
    return conditions | more


def fit_options(capture: Capture) -> dict[str, Any]:
    return {"rails": capture.rails_uv, "mains_hz": capture.mains_hz}


def tones_of(capture: Capture) -> dict[str, Tone]:
    """Return each channel's fit of the sine that was played."""
    tones = metrology.fit_tone(
        capture.clean_uv,
        capture.setup.rate_hz,
        capture.played.frequencies_hz[0],
        delays_s=capture.delays_s,
        **fit_options(capture),
    )
    return dict(zip(capture.labels, tones, strict=True))


def gain_of(tone: Tone, capture: Capture) -> Estimate:
    """Return the gain in V/V. The recording's microvolts assume the nominal gain."""
    return tone.amplitude_pp.scaled(capture.setup.gain / (capture.played.vpp * 1e6))
