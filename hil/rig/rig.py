"""The bench as a step sees it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wbsn.errors import DeviceError
from wbsn.hil.config.bench import TRANSMITTER, Band, Bench
from wbsn.hil.instruments.interfaces import Arbitrary, Pulses, Routing, Unsupported, Waveform
from wbsn.hil.rig.captures import Capture, FrontEnd
from wbsn.hil.rig.resources import BenchResources
from wbsn.hil.rig.stimulus import ALL_DRIVEN, ON_REFERENCE, Point, StimulusPath, frequencies_hz
from wbsn.hil.rig.subject import Subject, UnitSubject
from wbsn.hil.rig.sync import SyncBench
from wbsn.host.driver.sensor import SensorUnit

_LOW_PASS_PERIODS = 4  # of the upper corner, after which its ringing is under a part in 10⁵
_TAIL_LEFT_V = 0.5e-6  # a quarter of the noise
_HEADROOM = 0.92  # of the converter's span, for gain spread, offset and the generator's error


class Rig:
    """Whatever the bench lacks raises Unsupported, which skips the step that asked."""

    def __init__(self, parts: BenchResources, calibrated: Sequence[Point] = ()) -> None:
        self.bench: Bench = parts.bench
        self.parts = parts
        self.source = StimulusPath(
            self.bench, parts.generator, parts.fixture, parts.meter, calibrated
        )
        self.sync = SyncBench(self.bench, parts.sync, parts.scope)
        self.samples_per_frame = 32
        self._front_end: FrontEnd | None = None
        self._waveform: Waveform | None = None
        self._tail_v = 0.0  # the most that the high-pass may still be off its steady state
        self._disturbed = False

    @property
    def subject(self) -> Subject:
        if self.parts.subject is None:
            raise Unsupported("the bench has no [unit]")
        return self.parts.subject

    @property
    def unit(self) -> SensorUnit:
        """The sensor unit's own driver."""
        subject = self.subject
        if not isinstance(subject, UnitSubject):
            raise Unsupported("this needs the wbsn protocol, and the unit is an LSL stream")
        return subject.unit

    @property
    def front_end(self) -> FrontEnd:
        return self._front_end or self.configure(self.bench.unit.band if self.bench.unit else "eeg")

    def clock_s(self) -> float:
        """The sensor unit's own time, or failing that a sync unit's."""
        if self.parts.subject or not self.sync.units:
            return self.subject.clock_s()
        return next(iter(self.sync.units.values())).ping().clock_us * 1e-6

    def configure(self, band: Band) -> FrontEnd:
        """Choose the band, and turn the generator off. The inputs stay where they are."""
        self._front_end = self.subject.configure(band, self.samples_per_frame)
        self._rest(None)
        return self._front_end

    def quiet(self) -> None:
        """Turn the generator off, put the inputs on the reference, and bring them to rest."""
        self._rest(ON_REFERENCE)

    def idle(self) -> None:
        """Turn the stimulus and the pulses off, and assume nothing about the unit's settings."""
        self.source.off()
        if TRANSMITTER in self.sync.units:
            self.sync.stop()
        if isinstance(self.parts.subject, UnitSubject):
            self.unit.configure()
        self._front_end = None

    def play(
        self, waveform: Waveform, routing: Routing = ALL_DRIVEN, *, may_clip: bool = False
    ) -> None:
        """Put a waveform on the inputs. Its `vpp` is the level there, not at the generator."""
        self.source.check(waveform, routing)
        if (top_hz := max(frequencies_hz(waveform))) > 0.49 * self.front_end.rate_hz:
            raise Unsupported(f"{top_hz:g} Hz is not under half the unit's sample rate")
        span_vpp = self.front_end.range_vpp * _HEADROOM
        swing_vpp = waveform.vpp * (2 if isinstance(waveform, Pulses) else 1)
        common_only = routing.common and not routing.driven
        if swing_vpp > span_vpp and not (may_clip or common_only):
            raise Unsupported(
                f"{waveform.vpp * 1e3:g} mVpp would clip; "
                f"this unit takes a swing of {span_vpp * 1e3:.3g} mVpp"
            )
        if waveform != self._waveform:
            self._rest(routing)
        self.source.play(waveform, routing)
        self._waveform, self._disturbed = waveform, True
        self._tail_v += 0.0 if common_only else self._tail_of(waveform)

    def capture(
        self, seconds: float, *, measure_level: bool = False, fits_tail: bool = False, **notes: Any
    ) -> Capture:
        """Let the inputs settle, then record. The meter, if there is one, can read meanwhile.

        With `fits_tail` the analysis takes out the high-pass's settling, so it is not waited for.
        """
        front_end = self.front_end
        measuring = measure_level and self.source.can_measure()
        if measuring:
            self.source.start_measuring()
        if wait_s := self._settling_s(0.0 if fits_tail else seconds):
            self.subject.capture(math.ceil(wait_s * front_end.rate_hz))
        recording = self.subject.capture(max(round(seconds * front_end.rate_hz), 1))
        if recording.lost_samples > recording.length / 2:
            raise DeviceError(
                f"the unit delivered {recording.received_samples} of {recording.length} samples, "
                "too few to measure: check its antenna and its link"
            )
        self._tail_v *= math.exp(-(wait_s + seconds) / front_end.tau_s)
        self._disturbed = False
        if measuring:
            self.source.finish_measuring()
        return Capture(
            recording=recording,
            front_end=front_end,
            stimulus=self.source.stimulus(),
            mains_hz=self.bench.mains_hz,
            notes=notes,
        )

    def _rest(self, routing: Routing | None) -> None:
        # Fast settle ends with the high-pass holding whatever the input was, so that must be 0.
        if self._waveform is not None:
            self._tail_v += self._tail_of(self._waveform)
        self.source.off()
        if routing is not None:
            self.source.route(routing)
        self._waveform, self._disturbed = None, True
        if self.subject.fast_settle(self.front_end):
            self._tail_v = 0.0

    def _tail_of(self, waveform: Waveform) -> float:
        """The step that starting or stopping this can leave in the high-pass."""
        if isinstance(waveform, Pulses):
            return 0.0  # its edges are timed against their own baseline
        if isinstance(waveform, Arbitrary):
            peaks = np.abs(np.fft.rfft(waveform.shape)) * 2 / len(waveform.shape)
            tones_hz = np.arange(len(peaks)) / waveform.period_s
        else:
            tones_hz = np.array(frequencies_hz(waveform))
            peaks = np.full(len(tones_hz), 1 / len(tones_hz))
        low_hz = self.front_end.low_hz
        return float(np.sum(peaks * low_hz / np.hypot(low_hz, tones_hz))) * waveform.vpp / 2

    def _settling_s(self, seconds: float) -> float:
        """How long to wait so that a fitted straight line takes up the rest of the tail."""
        if not self._disturbed:
            return 0.0
        front_end = self.front_end
        bend_v = self._tail_v * min(1.0, (seconds / front_end.tau_s) ** 2 / 12)
        tail_s = front_end.tau_s * math.log(max(bend_v / _TAIL_LEFT_V, 1.0))
        return self.subject.latency_s + max(tail_s, _LOW_PASS_PERIODS / front_end.high_hz)
