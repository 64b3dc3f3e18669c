"""Checks that the generator plays each kind of waveform as it was told to.

Reading its settings back does not show a waveform that arrived cut short or in the wrong byte
order. Each kind is compared with plain sines on the same channels, so the board's own gain and
filters cancel.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from wbsn.hil import metrology
from wbsn.hil.instruments import Arbitrary, Pulses, Sine, TwoTone, Unsupported
from wbsn.hil.instruments.interfaces import Waveform
from wbsn.hil.rig.level import SignalPathError
from wbsn.hil.rig.probes import probe
from wbsn.hil.rig.rig import Rig
from wbsn.hil.rig.stimulus import ALL_DRIVEN

KINDS: dict[type, str] = {Arbitrary: "arbitrary", TwoTone: "two tones", Pulses: "pulses"}

_TOLERANCE = 0.1  # wider than any generator's limits, and far smaller than a faulty upload's error
_POINTS, _CYCLES = 8192, 13  # the cycles share no factor with the points, so most codes occur
_SECOND_TONE = 0.75


def check_waveform(rig: Rig, kind: type) -> str:
    """Raise SignalPathError unless a waveform of this kind reaches the inputs at its level."""
    sine, seconds = probe(rig.mode, rig.stimulus.nearest_vpp(rig.mode.level_vpp(1 / 4)))
    waveform, shares = _test_waveform(kind, sine)
    rig.stimulus.check(waveform, ALL_DRIVEN)
    seen = _amplitudes_uv(rig, waveform, list(shares), seconds)
    for (tone_hz, share), channels in zip(shares.items(), seen, strict=True):
        (plain,) = _amplitudes_uv(rig, Sine(tone_hz, sine.vpp), [tone_hz], seconds)
        working = plain > 0.5 * sine.vpp * 1e6 * rig.mode.passed(tone_hz)
        if not working.any():
            raise Unsupported("the unit does not show a sine, so other waveforms cannot be checked")
        found = float(np.median(np.nan_to_num(channels[working]) / plain[working])) / share
        if not abs(found - 1) < _TOLERANCE:
            raise SignalPathError(
                f"the generator plays a sine correctly, but this kind of waveform arrives with "
                f"{found:.0%} of its level at {tone_hz:g} Hz. Look at the generator's output on a "
                "scope, and report this with the log from --trace."
            )
    return "the unit sees what was sent"


def _test_waveform(kind: type, sine: Sine) -> tuple[Waveform, dict[float, float]]:
    """Return a waveform as large as the sine, and the size of each of its tones as a share."""
    tone_hz, vpp = sine.frequency_hz, sine.vpp
    if kind is Pulses:
        return Pulses(1 / tone_hz, 0.5 / tone_hz, vpp), {tone_hz: 4 / math.pi}
    if kind is TwoTone:
        tones_hz = _SECOND_TONE * tone_hz, tone_hz
        return TwoTone(tones_hz, vpp), dict.fromkeys(tones_hz, 0.5)
    shape = np.sin(2 * np.pi * _CYCLES * np.arange(_POINTS) / _POINTS)
    return Arbitrary(shape, _CYCLES / tone_hz, vpp), {tone_hz: 1.0}


def _amplitudes_uv(
    rig: Rig, waveform: Waveform, tones_hz: Sequence[float], seconds: float
) -> NDArray[np.float64]:
    rig.play(waveform)
    capture = rig.capture(seconds)
    lines = metrology.fit_lines(
        capture.microvolts, capture.setup.rate_hz, list(tones_hz), rails=capture.rails_uv
    )
    return np.array([[each.value for each in tone] for tone in lines.amplitudes_pp])
