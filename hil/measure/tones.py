"""The tone, or the intermodulation of two tones, on each channel of a recording."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from wbsn.errors import InputError
from wbsn.hil import metrology
from wbsn.hil.measure.chunks import RecordingChunks
from wbsn.hil.measure.integrity import FileMonitor
from wbsn.hil.measure.judging import run_on_file
from wbsn.hil.measure.selection import ChannelSelection, Streams, measure_each, select
from wbsn.hil.measure.shapes import NOT_SINES, describe_shapes
from wbsn.hil.metrology import Estimate, Intermodulation, Tone
from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.samples import positive
from wbsn.hil.metrology.tone import UNSTEADY
from wbsn.hil.results.figures import harmonics_figure
from wbsn.hil.results.record import Condition, Contribution, Record

# A finder returns the amplitude and the frequencies of what it found in a chunk.
_Finder = Callable[[Floats, RecordingChunks], tuple[float, tuple[float, ...]] | None]

_CYCLES = 20  # that a chunk should hold
_COARSER = 16
_LEAST_GAIN = 0.01  # under this, the level was probably given in the wrong unit
_MOST_TONES = 16  # different ones among a stream's channels


def tone(
    streams: Streams,
    *,
    channels: Sequence[str] | None = None,
    frequency_hz: float | None = None,
    input_vpp: float | None = None,
    profile: str | Path | None = None,
    mode: str | None = None,
    input_uncertainty_percent: float = 1.0,
    out: str | Path | None = None,
) -> Record:
    """Measure each channel's tone, near `frequency_hz` or else its strongest.

    `input_vpp` adds the gain. With a `profile`, the results are judged by its limits, allowing
    `input_uncertainty_percent` for that level. With `out`, they are kept in a new run folder there.
    """
    if not 0 <= input_uncertainty_percent < 100:
        raise InputError("--input-uncertainty is a percentage, from 0 to under 100")
    for option, value in (("--frequency", frequency_hz), ("--input-vpp", input_vpp)):
        if value is not None:
            positive(option, value)
    chosen = select(streams, channels, voltages=True)
    measure = partial(_tone, frequency_hz, input_vpp, input_uncertainty_percent)
    return run_on_file("tone", chosen, measure, profile, mode, out)


def imd(
    streams: Streams,
    *,
    channels: Sequence[str] | None = None,
    tones_hz: tuple[float, float] | None = None,
) -> Record:
    """Measure each channel's third-order intermodulation of `tones_hz` or the two strongest."""
    for each in tones_hz or ():
        positive("each of --tones", each)
    return measure_each(select(streams, channels, voltages=True), lambda each: _imd(each, tones_hz))


def _tone(
    frequency_hz: float | None,
    input_vpp: float | None,
    level_percent: float,
    chosen: ChannelSelection,
) -> None:
    chunks = RecordingChunks(chosen.recording, chosen.labels)
    tones = _own_tones(chunks) if frequency_hz is None else _tones(chunks, frequency_hz)
    if frequency_hz is not None and not any(each.frequency_hz.is_value for each in tones.values()):
        _report_other_tone(chosen, chunks, frequency_hz)
    chosen.warnings += describe_shapes(tones, chosen.prefix, with_gain=input_vpp is not None)
    monitor = FileMonitor(chosen)
    tones |= _examined(monitor, chunks, tones, refit=chosen.mode is not None)
    given = {"frequency_hz": frequency_hz, "input_vpp": input_vpp}
    conditions: dict[str, Condition] = {k: v for k, v in given.items() if v is not None}
    seen_hz = [each.frequency_hz.value for each in tones.values() if each.frequency_hz.is_value]
    if chosen.mode and seen_hz:  # limits depend on the frequency that was really played
        conditions["frequency_hz"] = float(f"{np.median(seen_hz):.3g}")
    for channel in chunks.channels:
        found = tones[channel.label]
        rows = [("frequency", found.frequency_hz, "Hz"), ("amplitude_pp", found.amplitude_pp, "uV")]
        if input_vpp is not None:
            from wbsn.hil.measure.gain import gain  # imported late, because construct is slow

            ratio = gain(chosen, channel, found.amplitude_pp, found.frequency_hz.value, input_vpp)
            rows.append(("gain", ratio, "V/V"))
        rows += [("thd", found.thd_percent, "%"), ("sinad", found.sinad_db, "dB")]
        for name, estimate, unit in [*rows, ("snr", found.snr_db, "dB")]:
            level = []
            if chosen.mode and name == "gain":
                error = estimate.value * level_percent / 100
                level.append(Contribution(source="applied level", uncertainty=error, bench=True))
            chosen.add(name, channel.label, estimate, unit, conditions, level)
    gains = [row.value for row in chosen.rows if row.name == "gain" and not row.bound and row.value]
    if gains and max(gains) < _LEAST_GAIN:
        from wbsn.hil.measure.gain import LEVEL_ADVICE

        chosen.warnings.append(
            f"every gain is under {_LEAST_GAIN:g}, and --input-vpp is {input_vpp:g} V; "
            + LEVEL_ADVICE
        )
    monitor.finish()
    if chosen.mode and any(each.amplitude_pp.is_value for each in tones.values()):
        chosen.figures.append(harmonics_figure("Harmonics", tones))
        chosen.warnings.append("thd includes the generator's own distortion, which is not known")


def _report_other_tone(chosen: ChannelSelection, chunks: RecordingChunks, wanted_hz: float) -> None:
    """Name a tone at another frequency. Judging would fail a healthy device for having no gain."""
    found_hz = [
        each.frequency_hz.value
        for each in _tones(chunks, None).values()
        if _is_dominant(each) and "on_mains" not in each.flags
    ]
    if not found_hz:
        return
    text = (
        f"there is no tone near {wanted_hz:g} Hz, but there is one at {np.median(found_hz):.4g} Hz;"
        " check --frequency and the file's sample rate"
    )
    if chosen.mode:
        raise InputError(text)
    chosen.warnings.append(text)


def _examined(
    monitor: FileMonitor, chunks: RecordingChunks, tones: dict[str, Tone], *, refit: bool
) -> dict[str, Tone]:
    """Examine together the channels that share a tone. With `refit`, fit it again without hum."""
    groups: dict[float, list[str]] = {}
    for label, each in tones.items():
        if each.frequency_hz.is_value and "no_tone" not in each.flags:
            hz = each.frequency_hz.value
            groups.setdefault(next((k for k in groups if abs(k / hz - 1) < 1e-3), hz), []).append(
                label
            )
    clean: dict[str, Tone] = {}
    for hz, labels in groups.items():
        shaped = 2 * sum(_is_other_wave(tones[label]) for label in labels) > len(labels)
        thd_percent = float(np.median(np.nan_to_num([tones[x].thd_percent.value for x in labels])))
        if labels is max(groups.values(), key=len):  # channels with no tone are examined with these
            others = {label for group in groups.values() if group is not labels for label in group}
            labels = [label for label in tones if label not in others]
        if shaped:  # the tests model too few harmonics for such a wave, and would blame the device
            monitor.skip(labels, "the wave is not a sine")
            continue
        own = replace(chunks, labels=labels).covering(_CYCLES / hz)
        found = [
            metrology.fit_tone(x, own.rate_hz, hz, rails=own.rails_in(x)) if refit else []
            for x in monitor.examined(own, hz, thd_percent)
        ]
        if refit:
            clean |= {label: _pooled(parts) for label, *parts in zip(labels, *found, strict=True)}
    return clean


def _is_other_wave(tone: Tone) -> bool:
    return "clipped" not in tone.flags and bool(NOT_SINES.intersection(tone.flags))


def _is_dominant(tone: Tone) -> bool:
    """Return whether the tone, or its square wave, is most of what the channel holds."""
    return tone.sinad_db.value > 0 or "square" in tone.flags


def _own_tones(chunks: RecordingChunks) -> dict[str, Tone]:
    """Fit the tone that most channels share, then others for the channels that it leaves."""
    tones = found = _tones(chunks, None)
    for _ in range(_MOST_TONES):
        rest = [label for label, each in found.items() if not _is_dominant(each)]
        if not 0 < len(rest) < len(found):
            break
        found = _tones(replace(chunks, labels=rest), None)
        for label, each in found.items():
            if _is_dominant(each) and "on_mains" not in each.flags:
                tones[label] = each
    return tones


def _tones(chunks: RecordingChunks, frequency_hz: float | None) -> dict[str, Tone]:
    if frequency_hz is None and len(chunks) > 1:
        (frequency_hz,) = _search(chunks, _one_tone) or (None,)
    if frequency_hz is not None:
        chunks = chunks.covering(_CYCLES / frequency_hz)
    found = [
        metrology.fit_tone(x, chunks.rate_hz, frequency_hz, rails=chunks.rails_in(x))
        for x in chunks
    ]
    return {label: _pooled(own) for label, *own in zip(chunks.labels, *found, strict=True)}


def _pooled(chunks: list[Tone]) -> Tone:
    with_tone = [chunk for chunk in chunks if "no_tone" not in chunk.flags]
    if not with_tone:
        return replace(chunks[0], amplitude_pp=metrology.pool([p.amplitude_pp for p in chunks]))
    amplitude = metrology.pool([chunk.amplitude_pp for chunk in with_tone], UNSTEADY)
    frequency = metrology.pool([chunk.frequency_hz for chunk in with_tone], UNSTEADY)
    flags = amplitude.flags + frequency.flags + _absent([chunk.flags for chunk in chunks])
    return replace(
        with_tone[0],
        frequency_hz=frequency.flagged(*flags),
        amplitude_pp=amplitude.flagged(*flags),
        thd_percent=metrology.pool([chunk.thd_percent for chunk in with_tone]).flagged(*flags),
        sinad_db=metrology.pool([chunk.sinad_db for chunk in with_tone]).flagged(*flags),
        snr_db=metrology.pool([chunk.snr_db for chunk in with_tone]).flagged(*flags),
    )


def _absent(chunks: list[tuple[str, ...]]) -> tuple[str, ...]:
    """Return the flags of the chunks that had no tone, when others had one."""
    silent = (flag for flags in chunks if "no_tone" in flags for flag in flags)
    return tuple("unsteady" if flag == "no_tone" else flag for flag in silent)


def _imd(chosen: ChannelSelection, tones_hz: tuple[float, float] | None) -> None:
    chunks = RecordingChunks(chosen.recording, chosen.labels)
    if tones_hz is None and len(chunks) > 1 and (pair := _search(chunks, _two_tones)):
        tones_hz = pair[0], pair[1]
    if tones_hz is not None:
        slowest_hz = min(*tones_hz, abs(tones_hz[1] - tones_hz[0]) or math.inf)
        chunks = chunks.covering(_CYCLES / slowest_hz)
    found = [
        metrology.fit_two_tones(x, chunks.rate_hz, tones_hz, rails=chunks.rails_in(x))
        for x in chunks
    ]
    for label, *own in zip(chosen.labels, *found, strict=True):
        _add_imd(chosen, label, own)


def _add_imd(chosen: ChannelSelection, label: str, chunks: list[Intermodulation]) -> None:
    with_tone = [chunk for chunk in chunks if "no_tone" not in chunk.imd3_db.flags]
    if not with_tone:
        chosen.add("imd3", label, chunks[0].imd3_db, "dB")
        return
    flags = _absent([chunk.imd3_db.flags for chunk in chunks])
    low_hz, high_hz = (float(f"{each:.5g}") for each in with_tone[0].frequencies_hz)
    ratio = metrology.pool([chunk.imd3_db for chunk in with_tone]).flagged(*flags)
    chosen.add("imd3", label, ratio, "dB", {"low_tone_hz": low_hz, "high_tone_hz": high_hz})
    for k, each_hz in enumerate((low_hz, high_hz)):
        size = metrology.pool([chunk.tones_pp[k] for chunk in with_tone], UNSTEADY).flagged(*flags)
        chosen.add("amplitude_pp", label, size, "uV", {"frequency_hz": each_hz})


def _search(chunks: RecordingChunks, finder: _Finder) -> tuple[float, ...]:
    """Return the frequencies of the strongest tone or pair of tones in a long file.

    A chunk may hold too few cycles of a slow tone, so decimated chunks are searched too. Those show
    a fast tone as an alias of the same size, so their result counts only if it is clearly larger.
    """
    best: tuple[float, tuple[float, ...]] = 0.0, ()
    while True:
        found = finder(max(chunks, key=_signal_score), chunks)
        if found and found[0] > 2 * best[0]:
            best = found
        if len(chunks) == 1:
            return best[1]
        chunks = chunks.covering(chunks.seconds * _COARSER)


def _signal_score(chunk: Floats) -> float:
    present = np.ma.masked_invalid(chunk)
    return float(np.sum(np.log1p(present.var(axis=0).filled(0)) * present.count(axis=0)))


def _one_tone(chunk: Floats, chunks: RecordingChunks) -> tuple[float, tuple[float, ...]] | None:
    tones = metrology.fit_tone(chunk, chunks.rate_hz, rails=chunks.rails_in(chunk))
    return _largest([(each.amplitude_pp, (each.frequency_hz.value,)) for each in tones])


def _two_tones(chunk: Floats, chunks: RecordingChunks) -> tuple[float, tuple[float, ...]] | None:
    pairs = metrology.fit_two_tones(chunk, chunks.rate_hz, rails=chunks.rails_in(chunk))
    return _largest([(each.tones_pp[0], each.frequencies_hz) for each in pairs])


def _largest(
    found: list[tuple[Estimate, tuple[float, ...]]],
) -> tuple[float, tuple[float, ...]] | None:
    return max(
        ((size.value, hz) for size, hz in found if "no_tone" not in size.flags), default=None
    )
