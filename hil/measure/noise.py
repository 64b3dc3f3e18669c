"""The noise of each channel of a recording."""

from collections.abc import Sequence
from pathlib import Path

from wbsn.errors import InputError
from wbsn.hil import metrology
from wbsn.hil.measure.chunks import RecordingChunks
from wbsn.hil.measure.integrity import FileMonitor
from wbsn.hil.measure.judging import run_on_file
from wbsn.hil.measure.selection import ChannelSelection, Streams, select
from wbsn.hil.results.figures import spectrum_figure
from wbsn.hil.results.record import Condition, Record


def noise(
    streams: Streams,
    *,
    channels: Sequence[str] | None = None,
    band_hz: tuple[float, float] | None = None,
    profile: str | Path | None = None,
    mode: str | None = None,
    out: str | Path | None = None,
) -> Record:
    """Measure each channel's RMS about its mean and its peak-to-peak, within `band_hz` if given.

    With a `profile`, the results are judged by its limits. With `out`, they are kept in a new run
    folder there.
    """
    if band_hz is not None and not 0 <= band_hz[0] < band_hz[1]:
        raise InputError("--band takes two frequencies in Hz, the lower first, as in --band 10 500")
    chosen = select(streams, channels, voltages=True)
    return run_on_file("noise", chosen, lambda each: _noise(each, band_hz), profile, mode, out)


def _noise(chosen: ChannelSelection, band_hz: tuple[float, float] | None) -> None:
    chunks = RecordingChunks(chosen.recording, chosen.labels)
    conditions: dict[str, Condition] = {}
    if band_hz is not None:
        conditions = {"from_hz": band_hz[0], "to_hz": min(band_hz[1], chunks.rate_hz / 2)}
        if band_hz[0] < chunks.rate_hz / 2 < band_hz[1]:
            chosen.warnings.append(
                f"the band ends at {chunks.rate_hz / 2:g} Hz, which is half of the sample rate"
            )
        mode = chosen.mode
        if mode and (
            band_hz[0] > 1.1 * mode.low_hz or band_hz[1] < min(mode.high_hz, mode.rate_hz / 2) / 1.1
        ):
            chosen.warnings.append(
                f"--band leaves out part of the device's band, so this verdict says nothing of "
                f"noise outside {band_hz[0]:g} to {band_hz[1]:g} Hz"
            )
        if len(chunks) > 1 and 0 < band_hz[0] < 1 / chunks.seconds:
            chosen.warnings.append(
                f"the file is filtered in chunks of {chunks.seconds:.3g} s, so the band begins near"
                f" {0.5 / chunks.seconds:.3g} Hz; fewer --channels allow longer chunks"
            )
    monitor = FileMonitor(chosen)
    found = [
        metrology.measure_noise(
            chunk, chunks.rate_hz, band_hz=band_hz, rails=chunks.rails_in(chunk)
        )
        for chunk in monitor.examined(chunks)
    ]
    for label, *own in zip(chosen.labels, *found, strict=True):
        pooled = metrology.pool_noise(own, wander=band_hz is None or band_hz[0] == 0)
        chosen.add("noise_rms", label, pooled.rms, "uV", conditions)
        chosen.add("noise_pp", label, pooled.peak_to_peak, "uV", conditions)
    monitor.finish()
    if chosen.mode:
        rms_uv = [row.value or 0.0 for row in chosen.rows if row.name == "noise_rms"]
        spectrum = metrology.noise_spectrum(
            next(iter(chunks)), chunks.rate_hz, max(0.5, 8 / chunks.seconds)
        )
        chosen.figures.append(spectrum_figure(spectrum, chosen.labels, rms_uv, chosen.mode.name))
