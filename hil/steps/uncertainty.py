"""Fits and uncertainty terms that several steps share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from wbsn.hil import metrology
from wbsn.hil.metrology import Estimate, Tone
from wbsn.hil.results.record import SOUND_CARD, UNKNOWN_LEVEL, Condition, Contribution, Measurement
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.level import COUPLING, UNMEASURED

_ABSOLUTE = {"gain", "gain_mean", "response", "snr", "sinad", "input_range", "cmrr"}
_OF_DISTORTION = {"thd", "sinad", "imd3"}
_MOST_COUPLING_PERCENT = 15.0  # a tone that may be weaker than this could hide distortion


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


def allow_for_sound_card(row: Measurement, captures: Sequence[Capture]) -> Measurement:
    """Flag a row whose stimulus came from a sound card, and withhold it if it could be wrong."""
    played = [each.stimulus for each in captures if each.stimulus and each.stimulus.sound_card]
    if not played:
        return row
    own = [each for each in played if row.conditions.get("frequency_hz") in each.frequencies_hz]
    coupling_percent = max(each.level_percent.get(COUPLING, 0.0) for each in own or played)
    unknown = any(UNMEASURED in each.level_percent for each in played)
    flags = (*row.flags, SOUND_CARD, *(UNKNOWN_LEVEL,) * unknown)
    if unknown and (row.name in _ABSOLUTE or UNMEASURED in (line.source for line in row.budget)):
        reason = "the sound card's level is unknown; run wbsn calibrate"
    elif row.name == "cutoff_low":
        reason = "a sound card's own AC coupling hides the low cutoff"
    elif row.name in _OF_DISTORTION and coupling_percent > _MOST_COUPLING_PERCENT:
        reason = "the sound card's AC coupling may attenuate this tone; set its coupling_hz"
    else:
        return row.model_copy(update={"flags": flags})
    withheld = {"value": None, "uncertainty": None, "bound": None, "budget": (), "flags": flags}
    return row.model_copy(update=withheld).skipped(reason)
