"""`wbsn measure noise`."""

from collections.abc import Sequence

from wbsn.errors import InputError
from wbsn.hil import metrology
from wbsn.hil.measure.parts import Parts
from wbsn.hil.measure.selection import Selection, Streams, measured, select
from wbsn.hil.results.record import Condition, Record


def noise(
    streams: Streams,
    *,
    channels: Sequence[str] | None = None,
    band_hz: tuple[float, float] | None = None,
) -> Record:
    """Each channel's RMS about its mean and its peak-to-peak, in `band_hz` if that is given."""
    if band_hz is not None and not 0 <= band_hz[0] < band_hz[1]:
        raise InputError("--band takes two frequencies in Hz, the lower first, as in --band 10 500")
    return measured(select(streams, channels, voltages=True), lambda each: _noise(each, band_hz))


def _noise(chosen: Selection, band_hz: tuple[float, float] | None) -> None:
    parts = Parts(chosen.recording, chosen.labels)
    conditions: dict[str, Condition] = {}
    if band_hz is not None:
        conditions = {"from_hz": band_hz[0], "to_hz": min(band_hz[1], parts.rate_hz / 2)}
        if len(parts) > 1 and 0 < band_hz[0] < 1 / parts.seconds:
            chosen.warnings.append(
                f"the file is filtered in parts of {parts.seconds:.3g} s, so the band begins near"
                f" {0.5 / parts.seconds:.3g} Hz; fewer --channels allow longer parts"
            )
    found = [
        metrology.measure_noise(part, parts.rate_hz, band_hz=band_hz, rails=parts.rails)
        for part in parts
    ]
    for label, *own in zip(chosen.labels, *found, strict=True):
        pooled = metrology.pool_noise(own, wander=band_hz is None or band_hz[0] == 0)
        chosen.add("noise_rms", label, pooled.rms, "uV", **conditions)
        chosen.add("noise_pp", label, pooled.peak_to_peak, "uV", **conditions)
