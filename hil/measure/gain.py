"""Gain from a file, given the voltage that was applied."""

import math

from wbsn.errors import InputError
from wbsn.hil.measure.selection import ChannelSelection
from wbsn.hil.metrology import Estimate
from wbsn.host.prefilter import high_passes_hz
from wbsn.host.recording import MICROVOLTS_PER_UNIT, Channel
from wbsn.protocol import rhd2132

LEVEL_ADVICE = "give the level at the inputs, after the attenuator, as in 2mV"
_UV_PER_COUNT = rhd2132.ADC_SPAN_UV / 2**16  # at the converter
_CHIP_SCALES_UV = (_UV_PER_COUNT / rhd2132.GAIN, 0.195)  # at the input: exact, and as Intan rounds


def gain(
    chosen: ChannelSelection,
    channel: Channel,
    amplitude_uv: Estimate,
    frequency_hz: float,
    input_vpp: float,
) -> Estimate:
    """Return the gain of the profile's device or, without a profile, that which the file implies.

    A file of an RHD2132's counts implies the chip's gain. Any other gives recorded over applied.
    """
    factor, scale_uv = 1.0, abs(channel.scale) * MICROVOLTS_PER_UNIT[channel.unit]
    if mode := chosen.mode:
        step_uv = mode.range_vpp * 1e6 / 2**mode.bits if mode.bits else math.nan
        # Programs round the size of a count, as Intan's does to 0.195 µV.
        factor = step_uv / scale_uv if math.isclose(step_uv, scale_uv, rel_tol=5e-3) else 1.0
        passed = mode.passed(frequency_hz) if frequency_hz > 0 else 1.0
        if frequency_hz > 0 and input_vpp * passed > mode.range_vpp:
            raise InputError(
                f"--input-vpp is {input_vpp:g} V, which exceeds the profile's range of "
                f"{mode.range_vpp:.3g} V; {LEVEL_ADVICE}"
            )
        return amplitude_uv.scaled(factor * mode.gain / passed / (input_vpp * 1e6))
    if any(math.isclose(scale_uv, each, rel_tol=1e-4) for each in _CHIP_SCALES_UV):
        factor = _UV_PER_COUNT / scale_uv
        if input_vpp * 1e6 > rhd2132.ADC_SPAN_UV / rhd2132.GAIN:
            chosen.warnings.append(
                f"--input-vpp is {input_vpp:g} V, which exceeds the chip's input range; "
                + LEVEL_ADVICE
            )
    else:
        chosen.warnings.append(
            "gain is the file's voltage divided by the applied voltage; if the file's values are"
            " already divided by a nominal gain, multiply the result by that gain"
        )
    if cutoffs_hz := high_passes_hz(chosen.recording):
        listed = " and ".join(f"{each:g}" for each in cutoffs_hz)
        chosen.warnings.append(f"gain is corrected for the file's nominal high-pass at {listed} Hz")
        if frequency_hz > 0:
            factor *= math.prod(math.hypot(1, each / frequency_hz) for each in cutoffs_hz)
    else:
        chosen.warnings.append("gain is not corrected for a high-pass: the file names none")
    chosen.warnings.append("the uncertainty of gain does not include that of --input-vpp")
    return amplitude_uv.scaled(factor / (input_vpp * 1e6))
