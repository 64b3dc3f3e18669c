"""Tests every capture of a run for anomalies."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.filters import FilterChain
from wbsn.hil.metrology.signal_model import SignalModel, highpass_poles
from wbsn.hil.results.anomalies.evidence import with_few_figures
from wbsn.hil.results.anomalies.finder import AnomalyFinder
from wbsn.hil.results.anomalies.observation import Observation
from wbsn.hil.results.record import Anomaly, Figure
from wbsn.hil.rig.captures import Capture, Stimulus
from wbsn.hil.steps.response import ARBITRARY_POINTS
from wbsn.host.recording import Recording

_SETTLING_S = 0.13  # a relay or a generator may act this late in a capture
_SETTLED_AFTER_S = 0.5  # unless the rig has already waited this long
_STOPBAND = np.linspace(0.4, 0.5, 5)  # as shares of the sample rate


@dataclass
class Inspection:
    """What was found in one attempt of a step.

    The last two lists have an entry for each capture: a value for each channel, or None.
    """

    captures: list[Capture] = field(default_factory=list)  # with `interference_uv` set
    anomalies: list[Anomaly] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    checked: bool = False  # whether any capture could be tested
    hum_rms_uv: list[Floats | None] = field(default_factory=list)
    tail_uv: list[Floats | None] = field(default_factory=list)  # the settling tail's peak


class SignalMonitor:
    """Inspects the captures of one run. The result depends only on the captures seen so far."""

    def __init__(self) -> None:
        self._finder = AnomalyFinder()
        self._serial: str | None = None

    def inspect(self, captures: Sequence[Capture]) -> Inspection:
        """Test the captures of one attempt of one step, in order."""
        result = Inspection()
        for capture in captures:
            fit = None
            if self._is_testable(capture):
                found = self._finder.examine(_observation(capture))
                result.checked |= found.checked
                result.anomalies += found.anomalies
                result.figures += found.figures
                fit = found.fit
            update = {"interference_uv": fit.interference.T} if fit else {}
            result.captures.append(capture.model_copy(update=update))
            result.hum_rms_uv.append(fit.hum_rms if fit else None)
            result.tail_uv.append(fit.tail_peak if fit else None)
        result.anomalies, result.figures = with_few_figures(result.anomalies, result.figures)
        return result

    def _is_testable(self, capture: Capture) -> bool:
        """Return whether a capture holds samples of the device under test, and not a partner's."""
        if capture.recording is None or capture.front_end is None or not capture.labels:
            return False
        serial = capture.recording.details.get("serial")
        self._serial = self._serial or serial
        return serial == self._serial


def _observation(capture: Capture) -> Observation:
    recording, mode, stimulus = capture.samples, capture.setup, capture.stimulus
    waited_s = capture.lead_in.length / mode.rate_hz if capture.lead_in else 0.0
    seen = Observation(
        capture.microvolts,
        [recording.channels[column] for column in recording.columns()],
        SignalModel(mode.rate_hz, poles=highpass_poles(mode.chain)),
        mode=mode.band,
        lead_in=capture.lead_in.microvolts() if capture.lead_in else None,
        settling_s=_SETTLING_S if waited_s < _SETTLED_AFTER_S else 0.0,
        first_index=recording.details.get("first_index"),
        frame=recording.details.get("samples_per_frame"),
        stopband_gain=float(np.abs(mode.chain.response(_STOPBAND * mode.rate_hz)).max()),
        sync_hz=_sync_hz(recording),
    )
    if stimulus is None:
        if not {"input", "capacitor", "period"} <= capture.notes.keys():
            return seen
        model = replace(
            seen.model, lines_hz=(mode.rate_hz / capture.notes["period"],), search=False
        )
        return replace(seen, model=model, test_channel=capture.notes["input"] - 1)
    lines_hz = (
        stimulus.lines_hz if stimulus.kind in ("arbitrary", "pulses") else stimulus.frequencies_hz
    )
    if stimulus.kind is None and not _shows_tones(seen.microvolts, lines_hz, mode.rate_hz):
        lines_hz = ()
    search = not stimulus.common and stimulus.driven != ()
    return replace(
        seen,
        model=replace(seen.model, lines_hz=lines_hz, unknown_waveform=not lines_hz, search=search),
        source_tolerance=stimulus.thd_percent / 100 + _image_share(stimulus, mode.chain),
        same_source=not stimulus.series,
        # The first release did not say whether a step clips on purpose.
        may_clip=stimulus.may_clip
        or (stimulus.kind is None and stimulus.vpp > 0.7 * mode.range_vpp),
    )


def _image_share(stimulus: Stimulus, chain: FilterChain) -> float:
    """Return the share of an arbitrary waveform that its steps add, after the filters.

    Each line has an image on both sides of the generator's update rate. A gentle low-pass lets
    some of them through, and they alias into the band.
    """
    if stimulus.kind != "arbitrary" or not stimulus.lines_hz:
        return 0.0
    lines_hz = np.array(stimulus.lines_hz)
    images_hz = ARBITRARY_POINTS * stimulus.frequencies_hz[0] + np.outer([-1, 1], lines_hz)
    images = chain.response(images_hz.ravel()) * (lines_hz / images_hz).ravel()
    return float(np.linalg.norm(images) / np.linalg.norm(chain.response(lines_hz)))


def _sync_hz(recording: Recording) -> float | None:
    """Return the rate of the pulses on the first digital input that has several."""
    for channel in recording.channels:
        if channel.kind == "digital":
            rises = np.flatnonzero(np.diff(recording.values([channel.label])[:, 0]) > 0)
            if len(rises) > 3 and recording.rate_hz:
                return float(recording.rate_hz * (len(rises) - 1) / np.ptp(rises))
    return None


def _shows_tones(microvolts: Floats, lines_hz: Sequence[float], rate_hz: float) -> bool:
    """Return whether nearly all of a capture's power is near these frequencies."""
    rows = np.nan_to_num(microvolts[:, :8] - np.nan_to_num(microvolts[:, :8]).mean(axis=0))
    power = (np.abs(np.fft.rfft(rows * np.hanning(len(rows))[:, None], axis=0)) ** 2).sum(axis=1)
    bins = np.array(lines_hz) * len(rows) / rate_hz
    near = (np.abs(np.arange(len(power))[:, None] - bins) <= 2 + 0.002 * bins).any(axis=1)
    return bool(bins.min() > 1.5 and power[near].sum() > 0.98 * power.sum())
