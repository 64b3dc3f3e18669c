"""What is probably wrong with a board that failed, in a technician's words."""

from collections.abc import Iterator, Mapping, Sequence

from wbsn.hil.config.parsing import ConfigModel
from wbsn.hil.results.record import Measurement

Rows = Sequence[Measurement]

_MOST = 0.75  # when this share of the channels fails alike, the cause is one that they share

# For each measurement: the symptom below its limits, the symptom above, and where to look.
_OF_CHANNELS = {
    "noise_rms": ("too little noise", "too much noise", "flux, a cracked joint or a bad amplifier"),
    "gain": ("too little gain", "too much gain", "leakage at the input, or a bad amplifier"),
    "thd": ("", "too much distortion", "a damaged amplifier or protection diode"),
    "imd3": ("", "too much intermodulation", "a damaged amplifier or protection diode"),
    "input_range": ("too small an input range", "", "a damaged amplifier or protection diode"),
    "cutoff_low": ("a wrong low cutoff", "a wrong low cutoff", "a bad chip"),
    "cutoff_high": (
        "a high cutoff that is too low",
        "a high cutoff that is too high",
        "resistance or capacitance added at the input",
    ),
    "cmrr": ("poor common-mode rejection", "", "dirt or leakage from the input to ground"),
    "crosstalk": ("", "too much crosstalk", "flux or a partial bridge to a neighbour"),
}
_SHARED_CAUSES = {
    "noise_rms": "a noisy supply, or the reference and ground connections",
    "gain": "the chip's reference voltage or, if other boards agree, the bench's attenuator",
    "thd": "a low supply voltage",
    "input_range": "a low supply voltage",
    "cutoff_low": "the filter settings",
    "cutoff_high": "the filter settings",
    "cmrr": "the reference connection",
}
_OF_RECEIVERS = {
    "sync_missed": "misses pulses: check its antenna and its distance from the transmitter",
    "sync_jitter": "has too much jitter: check its crystal and its supply",
    "sync_latency_max": "is late: check its firmware's version and its output stage",
    "sync_latency": "is late: check its firmware's version and its output stage",
    "sync_skew": "is out of step with the other receivers: check its firmware's version",
    "supply_current": "draws the wrong current: look for a short or a missing part",
}
_OF_DEVICE = {
    "clock_error": "the sample clock is off: check the crystal and its load capacitors",
    "frames_lost": "the link loses data: check the antenna, and for other radios nearby",
    "data_loss": "the link loses data: check the antenna, and for other radios nearby",
    "trigger_offset": "triggers are out of step with the samples: check the digital input's path",
    "triggers_wrong": "triggers are missing or doubled: check the digital input and its receiver",
    "evoked_amplitude_error": "the evoked response has the wrong size: run production, for gain",
    "ckc_error": "a movement-locked signal has the wrong coherence: run production, for noise",
    "coupling_coherence": "the two units do not record the same signal: run production on each",
    "beta_amplitude_error": "the beta response has the wrong size: run production, for gain",
    "gain_mean": "the gain is off on the whole: check the chip's reference voltage or, "
    "if other boards agree, the bench's attenuator",
    "gain_spread": "the channels' gains differ too much: the chip is probably bad",
}
# For each timing of the phantom: what is early or late, and what it is timed against.
_OF_TIMINGS = {
    "evoked_latency_error": ("the evoked response", "its triggers"),
    "beta_latency_error": ("the beta response", "its triggers"),
    "coupling_lag": ("the EEG", "the partner's EMG"),
}


class Hint(ConfigModel):
    """What a profile suggests looking at when a measurement fails."""

    channel: str | None = None  # if a few channels fail
    all: str | None = None  # if most channels fail, or the device as a whole


def diagnose(measurements: Rows, hints: Mapping[str, Hint] | None = None) -> tuple[str, ...]:
    """Return one sentence for each cause, leaving out what follows from a cause already named."""
    hints = hints or {}
    failed = [row for row in measurements if row.verdict == "fail"]
    wiring = [row for row in failed if row.name == "wiring"]
    explained = {row.channel for row in wiring}
    rest = [row for row in failed if row.channel is None or row.channel not in explained]
    if any(row.name == "gain" for row in failed):
        rest = [row for row in rest if row.name not in ("gain_mean", "gain_spread")]
    silent = [row.channel or "" for row in wiring if {"open", "dead"} & set(row.flags)]
    sentences = [
        row.reason or "" for row in wiring if len(silent) <= 4 or row.channel not in silent
    ]
    if len(silent) > 4:
        sentences.append(
            f"{channels_text(silent)} show no signal: check the connector and the chip"
        )
    sentences += _of_channels(rest, measurements, hints)
    sentences += _of_receivers(rest)
    sentences += _of_timings(rest)
    known = {*_OF_CHANNELS, *_OF_RECEIVERS, *_OF_TIMINGS}
    sentences += (
        _of_device(row, hints.get(row.name, Hint())) for row in rest if row.name not in known
    )
    return tuple(dict.fromkeys(filter(None, sentences)))


def channels_text(labels: Sequence[str]) -> str:
    if len(labels) == 1:
        return f"channel {labels[0]}"
    return f"channels {', '.join(labels[:-1])} and {labels[-1]}"


def _of_channels(failed: Rows, measurements: Rows, hints: Mapping[str, Hint]) -> Iterator[str]:
    for name, (below, above, usual) in _OF_CHANNELS.items():
        hint = hints.get(name, Hint())
        suspect = hint.channel or usual
        total = len({row.channel for row in measurements if row.name == name})
        symptoms: dict[str, dict[str, None]] = {}
        for row in (row for row in failed if row.name == name):
            symptom = (below if _is_low(row) else above) or f"{name} outside its limits"
            symptom = "no usable signal" if row.value is None else symptom
            symptoms.setdefault(symptom, {})[row.channel or ""] = None
        for symptom, labels in symptoms.items():
            if total > 4 and len(labels) >= _MOST * total:
                cause = hint.all or _SHARED_CAUSES.get(name, suspect)
                yield f"{len(labels)} of {total} channels have {symptom}: suspect {cause}"
            else:
                have = "has" if len(labels) == 1 else "have"
                cause = "a dead amplifier" if symptom == "no usable signal" else suspect
                yield f"{channels_text(list(labels))} {have} {symptom}: suspect {cause}"


def _of_receivers(failed: Rows) -> Iterator[str]:
    named: set[str | None] = set()
    for name, symptom in _OF_RECEIVERS.items():
        for row in failed:
            if row.name == name and (row.channel not in named or name == "supply_current"):
                named.add(row.channel)
                yield f"{_unit_text(row.channel)} {symptom}"


def _of_timings(failed: Rows) -> Iterator[str]:
    for name, (what, against) in _OF_TIMINGS.items():
        rows = [row for row in failed if row.name == name]
        if values := [row.value for row in rows if row.value is not None]:
            worst_ms = max(values, key=abs)
            seems, stamped = ("early", "late") if worst_ms < 0 else ("late", "early")
            yield (
                f"{what} is {abs(worst_ms):.2f} ms {seems} against {against}, so triggers are "
                f"recorded that much too {stamped}: check the sync receiver's latency, and how "
                "the firmware pairs the digital input with the samples"
            )
        elif rows:
            yield f"{what} could not be timed against {against}: {rows[0].reason or 'it is absent'}"


def _unit_text(role: str | None) -> str:
    if role and role.startswith("rx"):
        return f"receiver {role[2:]}"
    return "the transmitter" if role == "tx" else "the sensor unit"


def _of_device(row: Measurement, hint: Hint) -> str:
    where = f" of channel {row.channel}" if row.channel else ""
    symptom = f"{row.name}{where} is too {'low' if _is_low(row) else 'high'}"
    sentence = _OF_DEVICE.get(row.name) or row.reason or symptom
    if suspect := (row.channel and hint.channel) or hint.all:
        return f"{sentence.partition(':')[0]}: suspect {suspect}"
    return sentence


def _is_low(row: Measurement) -> bool:
    return row.value is not None and row.low is not None and row.value < row.low
