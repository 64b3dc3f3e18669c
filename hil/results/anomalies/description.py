"""Describes an anomaly in a technician's words."""

from collections.abc import Sequence

from wbsn.hil.metrology.residual import (
    FEWEST_PEERS,
)
from wbsn.hil.results.anomalies.observation import DIGITAL_KINDS, Attributed, Observation
from wbsn.hil.results.record import Anomaly, channel_list_text

_DATA_PATH = "suspect the firmware's buffers, or the data line from the converter"
# For each kind: what was seen, and where to look if the board is the cause.
_WORDS = {
    "flat": ("one constant value", "suspect a dead amplifier or converter"),
    "codes": ("missing codes, in steps of {size}", "suspect the converter or its data line"),
    "clipping": ("flat clipping at {size}", "suspect a damaged amplifier or protection diode"),
    "rail": (
        "clipping at the converter's limit of {size}",
        "suspect a large offset or an open input",
    ),
    "zeros": ("a signal that drops out to exactly zero {when}", _DATA_PATH),
    "hold": ("a sample that is held or repeated {when}", _DATA_PATH),
    "repeat": ("a copy of earlier samples {when}", _DATA_PATH),
    "copy": ("identical samples", "suspect the multiplexer, or the firmware's channel order"),
    "slip": ("a timing slip of {other:+.0f} in the sample count {when}", _DATA_PATH),
    "spike": ("a spike of {size} {when}", "suspect a cracked joint or a bad amplifier"),
    "burst": ("a burst or dropout of {size} {when}", "suspect a cracked joint or a bad amplifier"),
    "step": ("a step of {size} {when}", "suspect a cracked joint or popcorn noise in the chip"),
    "drift": ("a slow drift of {size} rms", "suspect flux or leakage at the input"),
    "line": ("a tone of {size} rms at {hz:.1f} Hz", "suspect oscillation, or pickup from a clock"),
    "hum": ("{size} rms of mains hum", "suspect a poor joint at the input or the reference"),
    "harmonic": ("distortion of {size} rms at {hz:.1f} Hz", "suspect a slow or damaged amplifier"),
    "distortion": (
        "an error of {size} rms that depends on the signal's level or slope",
        "suspect a damaged amplifier, or jitter in the sampling",
    ),
    "noise": (
        "{size} rms of noise where {other:.3g} µV is usual",
        "suspect a bad amplifier, or jitter in the sampling",
    ),
    "low_noise": (
        "only {size} rms of noise where {other:.3g} µV is usual",
        "suspect an amplifier that cuts out, or a filter that changes",
    ),
    "correlated": (
        "the same noise, with a correlation of {other:.2f}",
        "suspect a bridge after the amplifiers, or the multiplexer",
    ),
    "settling": ("a disturbance of {size} at the start of a capture", ""),
}
_LOCKS = {
    "beacon": ("the Wi-Fi beacon interval of 102.4 ms", "suspect the radio's supply decoupling"),
    "frame": ("the frame rate", "suspect the supply decoupling of the radio or the processor"),
    "counter": ("the sample counter", "suspect the firmware, or pickup from the digital lines"),
}


def affected_channels_text(labels: Sequence[str]) -> str:
    return channel_list_text(labels) if labels else "all channels"


def describe(seen: Observation, group: list[Attributed]) -> Anomaly:
    first, rate_hz = group[0], seen.model.rate_hz
    found = first.detection
    columns = sorted(each.detection.channel for each in group)
    everywhere = found.shared or len(columns) == len(seen.channels) >= FEWEST_PEERS
    if len(seen.channels) == 1:
        everywhere = False
    labels = () if everywhere else tuple(seen.channels[column].label for column in columns)
    start = found.start - (
        len(seen.lead_in) if first.in_lead_in and seen.lead_in is not None else 0
    )
    time_s = seen.start_s + start / rate_hz
    when = f"at {time_s:.3f} s" if time_s >= 0 else "while it settled"
    if found.stop - found.start > 3 and found.kind != "step":
        when = f"for {1e3 * (found.stop - found.start) / rate_hz:.3g} ms {when}"
    if len(found.times) > 1:
        when += f" ({len(found.times)} times in all)"
    size = f"{found.size:.3g} µV" if abs(found.size) < 999 else f"{found.size / 1e3:.3g} mV"
    harmonic = found.kind == "distortion" and found.frequency_hz
    what, advice = _WORDS["harmonic" if harmonic else found.kind]
    if found.kind == "line" and seen.sync_hz and found.frequency_hz:
        multiple = found.frequency_hz / seen.sync_hz
        if abs(multiple - max(round(multiple), 1)) < 0.01 * multiple:
            advice = "suspect pickup from the sync input, whose pulses have that period"
    what = what.format(size=size, when=when, other=found.other, hz=found.frequency_hz)
    if found.kind == "codes" and found.other >= 0:
        what = f"a stuck bit {found.other:.0f}"
    if first.lock:
        what, advice = f"{what}, locked to {_LOCKS[first.lock][0]}", _LOCKS[first.lock][1]
    elif first.unfiltered and found.kind not in (*DIGITAL_KINDS, "settling"):
        what += ", too sharp to have passed the amplifier's low-pass"
        advice = _DATA_PATH if found.stop else "suspect jitter in the sampling, or the converter"
    elif found.kind == "settling":
        part = "that input's relay" if labels else "the generator and the relays"
        advice = f"check {part}, or give the bench a longer settling time"
    elif first.origin == "bench":
        advice = "check the bench's shielding and grounding"
    elif first.origin == "either":
        source = "interference near the bench" if seen.is_quiet else "the generator and its cable"
        if found.shared:
            action = "look for" if seen.is_quiet else "check"
            advice = f"{action} {source}, then check the board's supply and reference"
        elif len(labels) > 1:
            advice = "check those inputs' cable and connector, then the board's inputs"
        else:
            advice = "check that input's relay and cable, then the board's input"
    verb = "shows" if len(labels) == 1 else "show"
    return Anomaly(
        kind=found.kind,
        origin=first.origin,
        channels=labels,
        text=f"{affected_channels_text(labels)} {verb} {what}: {advice}",
        time_s=time_s if found.stop else None,
        frequency_hz=found.frequency_hz,
        size_uv=abs(found.size) or None,
    )
