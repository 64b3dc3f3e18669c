"""What is probably wrong with a board that failed, in a technician's words."""

import re
from collections.abc import Iterator, Mapping, Sequence

from wbsn.hil.config.parsing import ConfigModel
from wbsn.hil.results.record import Anomaly, Measurement, channel_list_text

Rows = Sequence[Measurement]

_DEAD_PERCENT = 5  # a channel that shows less of the test signal is dead
_COMMON_CAUSE = 0.75  # if this fraction of the channels fails alike, they share the cause

# For each measurement: the symptom below its limits, the symptom above, and where to look.
_OF_CHANNELS = {
    "noise_rms": (
        "too little noise to be working",
        "too much noise",
        "flux, a cracked joint or a bad amplifier",
    ),
    "inverted": ("", "inverted polarity", "exchanged inputs, or the sign in the firmware"),
    "input_offset": ("too much offset", "too much offset", "leakage at the input, or a bad chip"),
    "missing_codes": ("", "missing codes", "the converter, or its data line"),
    "gain": ("too little gain", "too much gain", "leakage at the input, or a bad amplifier"),
    "gain_relative": (
        "less gain than the other channels",
        "more gain than the other channels",
        "an open input, leakage at the input, or a bad amplifier",
    ),
    "test_signal_error": ("too little gain", "too much gain", "a bad amplifier in the chip"),
    "test_signal_match": (
        "less gain than the other channels",
        "more gain than the other channels",
        "a bad amplifier in the chip",
    ),
    "test_current_missing": (
        "",
        "no response to the chip's test current",
        "a dead amplifier, or a short from the input to the reference",
    ),
    "test_current_match": (
        "a weaker response to the test current than the others",
        "a stronger response to the test current than the others",
        "a wrong gain, an open input, or a different resistor on the input",
    ),
    "gain_error": (
        "too little gain",
        "too much gain",
        "a bad amplifier, or the firmware's scaling",
    ),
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
    "snr": ("too much noise with a signal on", "", "a bad amplifier or converter"),
    "channel_skew": (
        "samples that come early against the other channels",
        "samples that come late against the other channels",
        "a scan that does not flush the converter's pipeline, or the channel order or slot time",
    ),
    "leakage": ("", "leakage from other inputs", "flux or a partial bridge to a neighbour"),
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
# A failure of one of these is explained by a failure of any of the others on the same channel.
_FOLLOWS_FROM = {
    "test_signal_match": {"test_signal_error"},
    "snr": {"noise_rms", "gain", "thd", "input_range", "input_offset", "missing_codes"},
    "thd": {"input_offset", "input_range"},
    "input_range": {"input_offset", "gain"},
    "gain": {"input_offset", "cutoff_low"},
    "gain_relative": {"gain", "input_offset", "cutoff_low"},
    "gain_error": {
        "gain",
        "inverted",
        "input_range",
        "input_offset",
        "thd",
        "cutoff_low",
        "cutoff_high",
    },
    "channel_skew": {"cutoff_low", "cutoff_high", "inverted"},
    "cutoff_low": {"inverted", "input_range", "input_offset", "thd"},
    "cutoff_high": {"inverted", "input_range", "input_offset", "thd"},
    "leakage": {"noise_rms"},
    "crosstalk": {"noise_rms"},
    "cmrr": {"noise_rms"},
}
# An anomaly can explain any analog failure but these, so they are still named beside one.
_BESIDE_ANOMALY = {"input_offset", "input_range", "leakage", "stuck_bits"}
_OF_ANALOG = {"gain_mean", "gain_spread", "clock_error", "sync_input_delay"}
_OF_RECEIVERS = {
    "sync_missed": "misses pulses: check its antenna and its distance from the transmitter",
    "sync_jitter": "has too much jitter: check its crystal and its supply",
    "sync_latency_max": "is late: check its firmware's version and its output stage",
    "sync_latency": "is late: check its firmware's version and its output stage",
    "sync_skew": "is out of step with the other receivers: check its firmware's version",
    "supply_current": "draws the wrong current: look for a short or a missing part",
}
_OF_DEVICE = {
    "rate_error": "the sample rate is wrong: check the rate that is set, and the oscillator",
    "counter_error_proven": "the sample counter drifts against the unit's own clock: check the "
    "timer's divider, and for missed scans",
    "latency": "samples reach the host late: check the firmware's send loop, and the link",
    "pattern_errors": "the test pattern arrives damaged: check the firmware's buffers and its RAM",
    "clock_error": "the sample clock is off: check the crystal and its load capacitors",
    "frames_lost": "the link loses data: check the antenna, and for other radios nearby",
    "data_loss_proven": "the link loses data: check the antenna, and for other radios nearby",
    "battery_voltage": "the battery voltage is wrong: charge the cell, or check its divider",
    "signal_strength": "the radio's signal is too weak: check the antenna and its matching parts",
    "chip_id": "the amplifier reports the wrong chip id: check the part and its SPI lines",
    "data_loss": "the link loses data: check the antenna, and for other radios nearby",
    "trigger_offset": "triggers are out of step with the samples: check the digital input's path",
    "triggers_wrong": "triggers are missing or doubled: check the digital input and its receiver",
    "evoked_amplitude_error": "the evoked response has the wrong size: run the production plan",
    "ckc_error": "a movement-locked signal has the wrong coherence: run the production plan",
    "coupling_coherence": "the two units do not record the same signal: run production on each",
    "beta_amplitude_error": "the beta response has the wrong size: run the production plan",
    "gain_mean": "the mean gain is wrong: check the chip's reference voltage or, "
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


def diagnose(
    measurements: Rows, hints: Mapping[str, Hint] | None = None, anomalies: Sequence[Anomaly] = ()
) -> tuple[str, ...]:
    """Return one sentence for each cause, leaving out what follows from a cause already named."""
    hints = hints or {}
    failed = [row for row in measurements if row.verdict == "fail"]
    wiring = [row for row in failed if row.name == "wiring"]
    miswired = {row.channel for row in wiring}
    counted = any(row.name == "anomalies" for row in failed)
    of_board = [each for each in anomalies if counted and each.origin == "board"]
    of_board = [a for a in of_board if not (a.channels and miswired.issuperset(a.channels))]
    rest = [row for row in failed if row.channel is None or row.channel not in miswired]
    rest = [row for row in rest if not _is_explained(row, failed, of_board)]
    silent = [row.channel or "" for row in wiring if {"open", "dead"} & set(row.flags)]
    sentences = [
        row.reason or "" for row in wiring if len(silent) <= 4 or row.channel not in silent
    ]
    if len(silent) > 4:
        sentences.append(
            f"{channel_list_text(silent)} show no signal: check the connector and the chip"
        )
    # A stuck bit can look like spikes on a channel, so it is named before them.
    sentences += (_of_device(r, hints.get(r.name, Hint())) for r in rest if r.name == "stuck_bits")
    channels = {row.channel for row in measurements if row.name == "anomalies" and row.channel}
    sentences += _of_anomalies(of_board, len(channels))
    sentences += _of_channels(rest, measurements, hints)
    sentences += _of_receivers(rest)
    sentences += _of_timings(rest)
    known = {"anomalies", *_OF_CHANNELS, *_OF_RECEIVERS, *_OF_TIMINGS}
    sentences += (
        _of_device(row, hints.get(row.name, Hint())) for row in rest if row.name not in known
    )
    return tuple(dict.fromkeys(filter(None, sentences)))


def _is_explained(row: Measurement, failed: Rows, anomalies: Sequence[Anomaly]) -> bool:
    """Return whether another failure or an anomaly explains this one."""
    of_one = any(each.name in ("gain", "gain_relative") for each in failed)
    if row.name in ("gain_mean", "gain_spread") and of_one:
        return True
    miswired = any(each.name == "wiring" for each in failed)
    if row.name == "gain_mean" and row.value is None and miswired:
        return True  # The mean leaves out miswired channels.
    analog = row.name in _OF_CHANNELS or row.name in _OF_ANALOG
    disturbed = any(not each.channels or row.channel in each.channels for each in anomalies)
    disturbed |= row.name == "missing_codes" and any(each.name == "stuck_bits" for each in failed)
    if analog and disturbed and (row.name not in _BESIDE_ANOMALY or row.value is None):
        return True
    causes = _FOLLOWS_FROM.get(row.name, set())
    return any(each.name in causes and each.channel == row.channel for each in failed)


def _of_anomalies(anomalies: Sequence[Anomaly], total: int) -> Iterator[str]:
    """Yield the first anomaly of each channel. The record holds the others."""
    named: set[str | None] = set()
    for each in anomalies:
        if None in named or named.issuperset(each.channels or [None]):
            continue
        alike = {
            label for other in anomalies if other.kind == each.kind for label in other.channels
        }
        if each.channels and total > 4 and len(alike) >= _COMMON_CAUSE * total:
            named.add(None)
            _, verb, rest = each.text.partition(" show")
            yield f"{len(alike)} of {total} channels{verb}{rest.removeprefix('s')}"
        else:
            named.update(each.channels or [None])
            yield each.text


def _of_channels(failed: Rows, measurements: Rows, hints: Mapping[str, Hint]) -> Iterator[str]:
    for name, (below, above, usual) in _OF_CHANNELS.items():
        hint = hints.get(name, Hint())
        suspect = hint.channel or usual
        total = len({row.channel for row in measurements if row.name == name})
        symptoms: dict[str, dict[str, None]] = {}
        for row in (row for row in failed if row.name == name):
            symptom = (below if _is_low(row) else above) or f"{name} outside its limits"
            symptom = "no usable signal" if row.value is None else symptom
            if name == "test_signal_error" and abs((row.value or 0) + 100) < _DEAD_PERCENT:
                symptom = "no usable signal"
            if _is_whole_samples(row):
                symptom = f"values that are {row.reason} against the other channels"
            symptom += (
                _band_text(row, failed, measurements) if name in ("noise_rms", "gain_error") else ""
            )
            symptoms.setdefault(symptom, {})[row.channel or ""] = None
        for symptom, labels in symptoms.items():
            if total > 4 and len(labels) >= _COMMON_CAUSE * total:
                cause = hint.all or _SHARED_CAUSES.get(name, suspect)
                yield f"{len(labels)} of {total} channels have {symptom}: suspect {cause}"
            else:
                have = "has" if len(labels) == 1 else "have"
                cause = "a dead amplifier" if symptom == "no usable signal" else suspect
                yield f"{channel_list_text(list(labels))} {have} {symptom}: suspect {cause}"


def _band_text(row: Measurement, failed: Rows, measurements: Rows) -> str:
    """Name the band if the channel fails this measurement in one of several."""
    in_failed, in_all = (
        {r.conditions.get("band") for r in rows if (r.name, r.channel) == (row.name, row.channel)}
        for rows in (failed, measurements)
    )
    return f" in the {str(row.conditions['band']).upper()} band" if in_failed < in_all else ""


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
    if row.name == "sync_input_delay" and row.value is not None:
        side = "early" if row.value < 0 else "late"
        if _is_whole_samples(row):
            return (
                f"the sync input is {row.reason} ({abs(row.value) / 1e3:.2f} ms): check which "
                "sample the firmware stores the pin's level with, then the input's filter parts"
            )
        return (
            f"the sync input is {abs(row.value) / 1e3:.2f} ms {side} "
            "against the samples: check its filter parts, and when the firmware reads the pin"
        )
    sentence = _OF_DEVICE.get(row.name) or row.reason or symptom
    if suspect := (row.channel and hint.channel) or hint.all:
        return f"{sentence.partition(':')[0]}: suspect {suspect}"
    return sentence


def _is_whole_samples(row: Measurement) -> bool:
    """Return whether the step gave a delay in samples as its reason, as in "one sample late"."""
    return bool(re.fullmatch(r"\w+ samples? (late|early)", row.reason or ""))


def _is_low(row: Measurement) -> bool:
    return row.value is not None and row.low is not None and row.value < row.low
