"""Checks of the fixture's grounding, balance and shielding.

A unit whose ground is not connected follows the common mode, so every channel seems to reject it
by some 40 dB more than it does. Nothing else in a run looks wrong.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import BaseModel

from wbsn.hil.instruments import Routing, Sine, Unsupported
from wbsn.hil.metrology import Estimate
from wbsn.hil.metrology.signal_model import ModelFit, SignalModel, fit_signal, highpass_poles
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.level import SignalPathError
from wbsn.hil.rig.probes import cmrr_hz, probe, relative_amplitudes
from wbsn.hil.rig.rig import Rig

COMMON_VPP = 0.1
CONNECT_GROUND = "Connect the unit's ground to the fixture's ground"

_COMMON = Routing(common=True)
_SHIELD = "Shield the lines all the way to the unit, and connect the shield to ground"
_LEAST_INPUT_PF = 2.5  # less than any amplifier's input has
_QUIET_S, _COMMON_S = 1.0, 0.5
_MOST_HUM = 0.02  # of the range, as an RMS; more leaves too little room for the stimulus
_HUM_WARNING_UV = 3.0  # a shielded fixture picks up less
_NOISE_WARNING = 0.4  # of a channel's noise, which this share raises by 9 %


class CommonModeNotes(BaseModel):
    """What a common-mode capture is compared with. Runs from 0.1.0 lack these notes."""

    imbalance_s: float = 0.0
    typical_cmrr_db: float | None = None
    ground_proven: bool = True

    @classmethod
    def of(cls, rig: Rig) -> Self:
        imbalance_s = rig.bench.fixture.imbalance_s if rig.bench.fixture else 0.0
        return cls(imbalance_s=imbalance_s, typical_cmrr_db=rig.dut.profile.typical_cmrr_db)


@dataclass(frozen=True)
class Leakage:
    """What the median channel shows of the common mode. Each figure is a share of its level."""

    least: float
    most: float
    floor: float  # the most that the fixture's imbalance could give
    typical: float  # of the profile's amplifier, or NaN

    @classmethod
    def of(cls, capture: Capture, shares: Sequence[Estimate] = ()) -> Self:
        known = capture.read_notes(CommonModeNotes)
        ends = [
            (0.0, each.value) if each.bound else (each.towards(-1), each.towards(1))
            for each in shares or relative_amplitudes(capture)
            if math.isfinite(each.value)
        ]
        least, most = np.median(ends, axis=0).tolist() if ends else (math.nan, math.nan)
        floor = 2 * math.pi * capture.played.frequencies_hz[0] * known.imbalance_s
        return cls(least, most, floor, 10 ** (-(known.typical_cmrr_db or math.nan) / 20))

    @property
    def is_implausible(self) -> bool:
        """Whether it is 12 dB under typical, or 6 dB under typical and possibly zero."""
        return self.most < self.typical / (4 if self.least > self.floor else 2)

    @property
    def proves_ground(self) -> bool:
        return self.least > self.floor and not self.is_implausible

    @property
    def cmrr_text(self) -> str:
        return f"at least {_rejection_db(self.most):.0f} dB"


def require_grounded(rig: Rig, leakage: Leakage) -> bool:
    """Raise SignalPathError if the common mode does not reach the amplifier.

    Return whether the ground is proven, which may be impossible without series resistors. A capture
    is taken only if `leakage` does not prove it. Check the common relay first, because an open
    relay looks like a missing ground.
    """
    through_series = None if leakage.proves_ground else _loads_series_resistors(rig)
    if through_series:
        return True
    if leakage.is_implausible:
        raise SignalPathError(
            f"the unit is probably not grounded: its CMRR reads {leakage.cmrr_text}, and its "
            f"profile gives {_rejection_db(leakage.typical):.0f} dB. {CONNECT_GROUND}."
        )
    if through_series is not None:
        raise SignalPathError(
            "the unit is probably not grounded: its inputs draw no current from the common mode. "
            f"{CONNECT_GROUND}. If it is connected, check the series relay and stray_pf."
        )
    return leakage.proves_ground


def check_ground(rig: Rig) -> str:
    """Check that the unit is grounded, and that the lines are as balanced as the file says."""
    mode, notes = rig.mode, CommonModeNotes.of(rig)
    low_hz, high_hz = cmrr_hz(mode), mode.top_hz
    input_vpp = min(COMMON_VPP, rig.bench.max_input_vpp)

    def leakage_at(frequency_hz: float) -> Leakage:
        rig.play(Sine(frequency_hz, input_vpp), _COMMON)
        return Leakage.of(rig.capture(max(_COMMON_S, probe(mode, 0)[1])).noted(notes))

    low = leakage_at(low_hz)
    proven = require_grounded(rig, low)
    if low.is_implausible:
        _warn(rig, f"the CMRR reads {low.cmrr_text}, far above the profile's typical_cmrr_db")
    if high_hz > 2 * low_hz:
        # What an imbalance lets through rises with frequency, and a chip's own leakage does not.
        rise = max(leakage_at(high_hz).least ** 2 - low.most**2, 0) / (high_hz**2 - low_hz**2)
        _judge_imbalance(rig, math.sqrt(rise) / (2 * math.pi), low_hz, low)
    if not proven:
        _warn(rig, f"this bench cannot show that the unit is grounded. {CONNECT_GROUND}")
    return f"{'the unit is grounded; ' * proven}the median CMRR is {low.cmrr_text}"


def check_pickup(rig: Rig) -> str:
    """Measure the hum, and the noise that all channels share, with the inputs on the reference."""
    rig.quiet()
    capture = rig.capture(_QUIET_S)
    fit = _fit_quiet(capture)
    hum_uv, (noise_uv, shared_uv) = float(np.median(fit.hum_rms)), _noise_uv(fit)
    if hum_uv > _MOST_HUM * rig.mode.range_vpp * 1e6:
        raise SignalPathError(f"the lines pick up {hum_uv:.0f} µV rms of mains hum. {_SHIELD}.")
    if hum_uv > _HUM_WARNING_UV:
        _warn(rig, f"the lines pick up mains hum, which is left out of the results. {_SHIELD}")
    if shared_uv > _NOISE_WARNING * noise_uv:
        _warn(
            rig,
            "all channels share noise, which counts against the board. If a good board shows it "
            "too, check the reference line, the shield and the supply",
        )
    return (
        f"{hum_uv:.1f} µV rms of hum, {fit.hum_rms.max():.1f} on the worst line; "
        f"{shared_uv:.2f} of {noise_uv:.2f} µV rms of noise is shared"
    )


def require_unclipped(capture: Capture) -> Capture:
    """Return a capture through the series resistors, unless their hum has clipped many channels."""
    railed = np.isclose(capture.microvolts[..., None], capture.rails_uv or ()).any(axis=2)
    if railed.any(axis=0).mean() > 0.25:
        raise Unsupported(f"the unit clips when the series resistors are in. {_SHIELD}")
    return capture


def _loads_series_resistors(rig: Rig) -> bool | None:
    """Return whether the inputs draw current from the common mode, or None if nothing can tell.

    Only a grounded unit's input capacitance adds to the fixture's own behind the resistors.
    """
    fixture, routing = rig.bench.fixture, Routing(common=True, series=True)
    if fixture is None or fixture.series_ohms is None or fixture.kind == "manual":
        return None
    sine, seconds = probe(rig.mode, rig.mode.level_vpp(5 / 8))
    try:
        rig.play(sine, routing)
        drops = relative_amplitudes(require_unclipped(rig.capture(seconds)))
    except Unsupported:
        return None
    per_pf = 2 * math.pi * sine.frequency_hz * fixture.series_ohms * 1e-12
    least = per_pf * (fixture.stray_pf + fixture.stray_uncertainty_pf + _LEAST_INPUT_PF)
    needed = least / math.hypot(1, least + per_pf * fixture.series_pf)
    if np.median([not each.bound and each.towards(-1) > needed for each in drops]) > 0.5:
        return True
    return False if np.median([each.towards(1) < needed for each in drops]) > 0.5 else None


def _judge_imbalance(rig: Rig, imbalance_s: float, frequency_hz: float, leakage: Leakage) -> None:
    explained = 2 * math.pi * frequency_hz * imbalance_s
    if not explained > leakage.floor:
        return
    text = (
        f"the lines and the reference differ by about {imbalance_s * 1e9:.0f} ns, which limits the "
        f"CMRR to {_rejection_db(explained):.0f} dB. Balance the reference, or set imbalance_ns"
    )
    # An ungrounded unit would then pass for a typical one.
    if explained > 0.7 * leakage.least and leakage.most < 2 * leakage.typical:
        raise SignalPathError(f"{text} and stray_pf. Check the unit's ground as well.")
    _warn(rig, text)


def _fit_quiet(capture: Capture) -> ModelFit:
    values, mode = np.ascontiguousarray(capture.microvolts.T), capture.setup
    model = SignalModel(mode.rate_hz, poles=highpass_poles(mode.chain))
    valid = np.asarray(np.isfinite(values).all(axis=0))
    return fit_signal(np.nan_to_num(values), valid, model)


def _noise_uv(fit: ModelFit) -> tuple[float, float]:
    """Return the median channel's noise, and the part that the median pair has in common."""
    covariance = np.atleast_2d(np.cov(fit.residual[:, fit.valid]))
    pairs = covariance[np.triu_indices(len(covariance), 1)]
    shared = max(float(np.median(pairs)), 0.0) if pairs.size else 0.0
    return math.sqrt(np.median(np.diag(covariance))), math.sqrt(shared)


def _rejection_db(share: float) -> float:
    return -20 * math.log10(max(share, 1e-12))


def _warn(rig: Rig, text: str) -> None:
    if text not in rig.resources.warnings:
        rig.resources.warnings.append(text)
