"""`wbsn measure tone` and `wbsn measure imd`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from wbsn.hil import metrology
from wbsn.hil.measure.gain import gain
from wbsn.hil.measure.parts import Parts
from wbsn.hil.measure.selection import Selection, Streams, measured, select
from wbsn.hil.metrology import Estimate, Intermodulation, Tone
from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.samples import positive
from wbsn.hil.metrology.tone import UNSTEADY
from wbsn.hil.results.record import Condition, Record

_Finder = Callable[[Floats, Parts], tuple[float, tuple[float, ...]] | None]  # size and frequencies

_CYCLES = 20  # that a part should hold
_COARSER = 16
_MOST_TONES = 16  # different ones among a stream's channels


def tone(
    streams: Streams,
    *,
    channels: Sequence[str] | None = None,
    frequency_hz: float | None = None,
    input_vpp: float | None = None,
) -> Record:
    """Each channel's tone, near `frequency_hz` or else its strongest. `input_vpp` adds the gain."""
    for option, value in (("--frequency", frequency_hz), ("--input-vpp", input_vpp)):
        if value is not None:
            positive(option, value)
    chosen = select(streams, channels, voltages=True)
    return measured(chosen, lambda each: _tone(each, frequency_hz, input_vpp))


def imd(
    streams: Streams,
    *,
    channels: Sequence[str] | None = None,
    tones_hz: tuple[float, float] | None = None,
) -> Record:
    """Each channel's third-order intermodulation, of `tones_hz` or else the two strongest."""
    for each in tones_hz or ():
        positive("each of --tones", each)
    return measured(select(streams, channels, voltages=True), lambda each: _imd(each, tones_hz))


def _tone(chosen: Selection, frequency_hz: float | None, input_vpp: float | None) -> None:
    parts = Parts(chosen.recording, chosen.labels)
    tones = _own_tones(parts) if frequency_hz is None else _tones(parts, frequency_hz)
    given = {"frequency_hz": frequency_hz, "input_vpp": input_vpp}
    conditions: dict[str, Condition] = {k: v for k, v in given.items() if v is not None}
    for channel in parts.channels:
        found = tones[channel.label]
        rows = [("frequency", found.frequency_hz, "Hz"), ("amplitude_pp", found.amplitude_pp, "uV")]
        if input_vpp is not None:
            ratio = gain(chosen, channel, found.amplitude_pp, found.frequency_hz.value, input_vpp)
            rows.append(("gain", ratio, "V/V"))
        rows += [("thd", found.thd_percent, "%"), ("sinad", found.sinad_db, "dB")]
        for name, estimate, unit in [*rows, ("snr", found.snr_db, "dB")]:
            chosen.add(name, channel.label, estimate, unit, **conditions)


def _own_tones(parts: Parts) -> dict[str, Tone]:
    """The tone that most channels share; then another for those that it does not explain."""
    tones = found = _tones(parts, None)
    for _ in range(_MOST_TONES):
        rest = [label for label, each in found.items() if not each.sinad_db.value > 0]
        if not 0 < len(rest) < len(found):
            break
        found = _tones(replace(parts, labels=rest), None)
        for label, each in found.items():
            if each.sinad_db.value > 0 and "on_mains" not in each.flags:
                tones[label] = each
    return tones


def _tones(parts: Parts, frequency_hz: float | None) -> dict[str, Tone]:
    if frequency_hz is None and len(parts) > 1:
        (frequency_hz,) = _search(parts, _one_tone) or (None,)
    if frequency_hz is not None:
        parts = parts.covering(_CYCLES / frequency_hz)
    found = [metrology.fit_tone(x, parts.rate_hz, frequency_hz, rails=parts.rails) for x in parts]
    return {label: _pooled(own) for label, *own in zip(parts.labels, *found, strict=True)}


def _pooled(parts: list[Tone]) -> Tone:
    heard = [part for part in parts if "no_tone" not in part.flags]
    if not heard:
        return replace(parts[0], amplitude_pp=metrology.pool([p.amplitude_pp for p in parts]))
    amplitude = metrology.pool([part.amplitude_pp for part in heard], UNSTEADY)
    frequency = metrology.pool([part.frequency_hz for part in heard], UNSTEADY)
    flags = amplitude.flags + frequency.flags + _absent([part.flags for part in parts])
    return replace(
        heard[0],
        frequency_hz=frequency.flagged(*flags),
        amplitude_pp=amplitude.flagged(*flags),
        thd_percent=metrology.pool([part.thd_percent for part in heard]).flagged(*flags),
        sinad_db=metrology.pool([part.sinad_db for part in heard]).flagged(*flags),
        snr_db=metrology.pool([part.snr_db for part in heard]).flagged(*flags),
    )


def _absent(parts: list[tuple[str, ...]]) -> tuple[str, ...]:
    """The flags of the parts that had no tone, when others had one."""
    silent = (flag for flags in parts if "no_tone" in flags for flag in flags)
    return tuple("unsteady" if flag == "no_tone" else flag for flag in silent)


def _imd(chosen: Selection, tones_hz: tuple[float, float] | None) -> None:
    parts = Parts(chosen.recording, chosen.labels)
    if tones_hz is None and len(parts) > 1 and (pair := _search(parts, _two_tones)):
        tones_hz = pair[0], pair[1]
    if tones_hz is not None:
        slowest_hz = min(*tones_hz, abs(tones_hz[1] - tones_hz[0]) or math.inf)
        parts = parts.covering(_CYCLES / slowest_hz)
    found = [metrology.fit_two_tones(x, parts.rate_hz, tones_hz, rails=parts.rails) for x in parts]
    for label, *own in zip(chosen.labels, *found, strict=True):
        _add_imd(chosen, label, own)


def _add_imd(chosen: Selection, label: str, parts: list[Intermodulation]) -> None:
    heard = [part for part in parts if "no_tone" not in part.imd3_db.flags]
    if not heard:
        chosen.add("imd3", label, parts[0].imd3_db, "dB")
        return
    flags = _absent([part.imd3_db.flags for part in parts])
    low_hz, high_hz = (float(f"{each:.5g}") for each in heard[0].frequencies_hz)
    ratio = metrology.pool([part.imd3_db for part in heard]).flagged(*flags)
    chosen.add("imd3", label, ratio, "dB", low_tone_hz=low_hz, high_tone_hz=high_hz)
    for k, each_hz in enumerate((low_hz, high_hz)):
        size = metrology.pool([part.tones_pp[k] for part in heard], UNSTEADY).flagged(*flags)
        chosen.add("amplitude_pp", label, size, "uV", frequency_hz=each_hz)


def _search(parts: Parts, finder: _Finder) -> tuple[float, ...]:
    """In a long file a part may hold too little of a slow tone, so coarser views are tried too.

    A coarse view shows a fast tone as an alias of the same size, and wins only with a larger one.
    """
    best: tuple[float, tuple[float, ...]] = 0.0, ()
    while True:
        found = finder(max(parts, key=_liveliness), parts)
        if found and found[0] > 2 * best[0]:
            best = found
        if len(parts) == 1:
            return best[1]
        parts = parts.covering(parts.seconds * _COARSER)


def _liveliness(part: Floats) -> float:
    present = np.ma.masked_invalid(part)
    return float(np.sum(np.log1p(present.var(axis=0).filled(0)) * present.count(axis=0)))


def _one_tone(part: Floats, parts: Parts) -> tuple[float, tuple[float, ...]] | None:
    tones = metrology.fit_tone(part, parts.rate_hz, rails=parts.rails)
    return _largest([(each.amplitude_pp, (each.frequency_hz.value,)) for each in tones])


def _two_tones(part: Floats, parts: Parts) -> tuple[float, tuple[float, ...]] | None:
    pairs = metrology.fit_two_tones(part, parts.rate_hz, rails=parts.rails)
    return _largest([(each.tones_pp[0], each.frequencies_hz) for each in pairs])


def _largest(
    found: list[tuple[Estimate, tuple[float, ...]]],
) -> tuple[float, tuple[float, ...]] | None:
    return max(
        ((size.value, hz) for size, hz in found if "no_tone" not in size.flags), default=None
    )
