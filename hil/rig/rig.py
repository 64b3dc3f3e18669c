"""The opened bench, as a step uses it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from wbsn.errors import DeviceError
from wbsn.hil.config.bench import TRANSMITTER, Bench
from wbsn.hil.dut import DeviceCapability, Mode
from wbsn.hil.dut.device import DeviceUnderTest
from wbsn.hil.instruments.interfaces import (
    ALL_INPUTS,
    Arbitrary,
    Pulses,
    Routing,
    Unsupported,
    Waveform,
)
from wbsn.hil.rig.background import BackgroundTask
from wbsn.hil.rig.captures import Capture, split_recording
from wbsn.hil.rig.level import Point
from wbsn.hil.rig.resources import BenchResources
from wbsn.hil.rig.stimulus import ALL_DRIVEN, ON_REFERENCE, StimulusPath, frequencies_hz
from wbsn.hil.rig.sync import SyncBench
from wbsn.host.driver.sensor import SensorUnit
from wbsn.host.recording import Recording

T = TypeVar("T")

_TAIL_LEFT_V = 0.5e-6  # a quarter of an RHD2132's noise
_REPEAT_SETTLING_S = 0.3  # several times what a worn relay or a slow generator takes
_NEGLIGIBLE_WAIT_S = 0.06
_HEADROOM = 0.92  # of the converter's span, for gain spread, offset and the generator's error


class Rig:
    """Plays stimuli and captures the response. A missing part raises Unsupported."""

    def __init__(self, resources: BenchResources, calibrated: Sequence[Point] = ()) -> None:
        self.bench: Bench = resources.bench
        self.resources = resources
        self.stimulus = StimulusPath(
            self.bench, resources.generator, resources.fixture, resources.meter, calibrated
        )
        self.sync = SyncBench(self.bench, resources.sync, resources.scope)
        self.samples_per_frame = 32
        self.user_confirms_short: Callable[[], bool] = lambda: False  # of all the inputs
        self.show_progress: Callable[[str], None] = lambda text: None  # within a long step
        self.stray_edges = 0  # on the trigger input, in all captures while its receiver was off
        self.played_kinds: set[type] = set()
        self._extra_settling_s = 0.0
        self._mode: Mode | None = None
        self._waveform: Waveform | None = None
        self._tail_v = 0.0  # the most that the high-pass may still be off its steady state
        self._disturbed = self._may_clip = self._rest_is_due = False
        self._unit_is_exposed = False  # to a user's code, which may write the chip's registers
        self._background: dict[str, BackgroundTask[Any]] = {}

    @property
    def dut(self) -> DeviceUnderTest:
        if self.resources.dut is None:
            raise Unsupported("the bench has no [unit]")
        return self.resources.dut

    @property
    def unit(self) -> SensorUnit:
        """The sensor unit's own driver, for a user's step or test. Our steps use `dut`."""
        if self.dut.sensor_unit is None:
            raise Unsupported("this needs the wbsn protocol, which the device does not speak")
        if self._rest_is_due:
            self._rest(None)
        self._unit_is_exposed = True
        return self.dut.sensor_unit

    @property
    def mode(self) -> Mode:
        """The mode that the device is in. If none was chosen, it is put in its usual one."""
        return self._mode or self.configure(self.dut.usual_mode.name)

    def clock_s(self) -> float:
        """Return the device's own time or, on a bench without one, a sync unit's."""
        if self.resources.dut or not self.sync.units:
            return self.dut.clock_s()
        return next(iter(self.sync.units.values())).ping().clock_us * 1e-6

    def configure(self, band: str) -> Mode:
        """Put the device in a mode, and turn the generator off. The inputs stay where they are."""
        if self._unit_is_exposed:
            self.dut.forget_state()
        self._mode = self.dut.configure(band, self.samples_per_frame)
        self._stop_waveform()
        self.stimulus.begin_off()
        self._rest_is_due = True  # deferred, because most steps call `play`, which settles too
        if self._unit_is_exposed:
            self._rest(None)
        return self._mode

    def schedule(self, name: str, task: Callable[[], object], least_s: float) -> None:
        """Do a task during the next free capture of at least `least_s`, if the device allows that.

        The task may use any instrument except those that make the stimulus.
        """
        if self.resources.dut and self.dut.has(DeviceCapability.BACKGROUND_CAPTURE):
            self._background[name] = BackgroundTask(task, least_s)

    def result_of(self, name: str, task: Callable[[], T]) -> T:
        """Return a scheduled task's result, once. If no capture has run the task, run it now."""
        scheduled: BackgroundTask[T] | None = self._background.pop(name, None)
        return scheduled.outcome.result() if scheduled and scheduled.outcome.done() else task()

    @contextmanager
    def settling_longer(self) -> Iterator[None]:
        """Send every setting again, and wait longer after each change, until the block ends."""
        before_s, self._extra_settling_s = self._extra_settling_s, _REPEAT_SETTLING_S
        try:
            self.forget_settings()
            self.stimulus.forget_state()
            if self._waveform is not None:
                self._rest(None)
            yield
        finally:
            self._extra_settling_s = before_s

    def forget_settings(self) -> None:
        """Send every setting again when it is next needed, in case one was lost or changed."""
        for instrument in self.resources.scpi_drivers:
            instrument.session.batch.forget()
        if self.resources.dut:
            self.dut.forget_state()

    def quiet(self) -> None:
        """Turn the generator off, put the inputs on the reference, and reset the high-pass."""
        self._rest(ON_REFERENCE)

    def rest_on(self, routing: Routing) -> None:
        """Like `quiet`, with the fixture in another state."""
        self.stimulus.check_routing(routing)
        self._rest(routing)

    def idle(self) -> None:
        """Turn the stimulus and the pulses off, and assume nothing about the unit's settings."""
        self.stimulus.off()
        if TRANSMITTER in self.sync.units:
            self.sync.stop()
        if self.resources.dut and self.dut.sensor_unit:
            self.dut.sensor_unit.configure()
        self._mode, self._rest_is_due = None, False

    def play(
        self, waveform: Waveform, routing: Routing = ALL_DRIVEN, *, may_clip: bool = False
    ) -> None:
        """Put a waveform on the inputs. Its `vpp` is the level there, not at the generator."""
        if routing.driven.issuperset(range(1, self.dut.profile.channels + 1)):
            routing = replace(routing, driven=ALL_INPUTS)
        self.stimulus.check(waveform, routing)
        if (top_hz := max(frequencies_hz(waveform))) > 0.49 * self.mode.rate_hz:
            raise Unsupported(f"{top_hz:g} Hz is not under half the unit's sample rate")
        span_vpp = self.mode.range_vpp * _HEADROOM
        swing_vpp = waveform.vpp * (2 if isinstance(waveform, Pulses) else 1)
        common_only = routing.common and not routing.driven
        if swing_vpp > span_vpp and not (may_clip or common_only):
            raise Unsupported(
                f"{waveform.vpp * 1e3:g} mVpp would clip; "
                f"this unit accepts a swing of up to {span_vpp * 1e3:.3g} mVpp"
            )
        if waveform != self._waveform:
            self.stimulus.prepare(waveform, routing)
            self._rest(routing)
        self.stimulus.play(waveform, routing)
        self.played_kinds.add(type(waveform))
        self._waveform, self._disturbed, self._may_clip = waveform, True, may_clip
        self._tail_v += 0.0 if common_only else self._tail_of(waveform)

    def capture(
        self, seconds: float, *, measure_level: bool = False, fits_tail: bool = False, **notes: Any
    ) -> Capture:
        """Let the inputs settle, then record. The meter, if there is one, can read meanwhile.

        With `fits_tail` the analysis takes out the high-pass's settling, so it is not waited for.
        """
        mode = self.mode
        if self._rest_is_due:
            self._rest(None)
        measuring = measure_level and self.stimulus.can_measure()
        if measuring:
            self.stimulus.start_measuring()
        wait_s = self._settling_s(0.0 if fits_tail else seconds)
        lead_in, recording = self._record(
            math.ceil(wait_s * mode.rate_hz), max(round(seconds * mode.rate_hz), 1)
        )
        self.stimulus.require_unbroken()
        if recording.lost_samples > recording.length / 2:
            raise DeviceError(
                f"the unit delivered {recording.received_samples} of {recording.length} samples, "
                "too few to measure: check its antenna and its link"
            )
        self._tail_v *= math.exp(-(wait_s + seconds) / mode.tau_s) if mode.tau_s else 0.0
        self._disturbed = False
        if measuring:
            self.stimulus.finish_measuring()
        capture = Capture(
            recording=recording,
            lead_in=lead_in,
            front_end=mode,
            stimulus=self.stimulus.describe(self._may_clip),
            mains_hz=self.bench.mains_hz,
            notes=notes,
        )
        if self.sync.silenced and self.dut.has(DeviceCapability.TRIGGER_INPUT):
            self.stray_edges += int((np.diff(capture.trigger) > 0).sum())
        return capture

    def _record(self, lead_in: int, samples: int) -> tuple[Recording | None, Recording]:
        if not self.dut.has(DeviceCapability.BACKGROUND_CAPTURE):
            return self.dut.capture(lead_in) if lead_in else None, self.dut.capture(samples)
        # One capture saves a round trip. Whole frames keep the second part aligned to them.
        lead_in += -lead_in % self.samples_per_frame
        seconds = (lead_in + samples) / self.mode.rate_hz
        task = next((each for each in self._background.values() if each.fits(seconds)), None)
        recording = self.dut.capture(lead_in + samples, task.run if task else None)
        return split_recording(recording, lead_in) if lead_in else (None, recording)

    def _stop_waveform(self) -> None:
        if self._waveform is not None:
            self._tail_v += self._tail_of(self._waveform, stopping=True)
        self._waveform, self._disturbed = None, True

    def _rest(self, routing: Routing | None) -> None:
        # Fast settle ends with the high-pass holding whatever the input was, so that must be 0.
        self._stop_waveform()
        self.stimulus.off()
        if routing is not None:
            self.stimulus.route(routing)
        self._rest_is_due = False
        if self.dut.has(DeviceCapability.FAST_SETTLE):
            self.dut.fast_settle(self.stimulus.take_settling_s() + self._extra_settling_s)
            self._tail_v = 0.0

    def _tail_of(self, waveform: Waveform, stopping: bool = False) -> float:
        """Return the largest tail that starting or stopping a waveform leaves in the high-pass."""
        if not self.mode.low_hz:
            return 0.0
        if isinstance(waveform, Pulses):  # they are timed against their own baseline
            return waveform.vpp * waveform.width_s / waveform.period_s if stopping else 0.0
        if isinstance(waveform, Arbitrary):
            peaks = np.abs(np.fft.rfft(waveform.shape)) * 2 / len(waveform.shape)
            tones_hz = np.arange(len(peaks)) / waveform.period_s
        else:
            tones_hz = np.array(frequencies_hz(waveform))
            peaks = np.full(len(tones_hz), 1 / len(tones_hz))
        low_hz = self.mode.low_hz
        return float(np.sum(peaks * low_hz / np.hypot(low_hz, tones_hz))) * waveform.vpp / 2

    def _settling_s(self, seconds: float) -> float:
        """Return how long to wait so that a fitted straight line absorbs the rest of the tail."""
        if not self._disturbed:
            return 0.0
        mode, tail_s = self.mode, 0.0
        if mode.tau_s:
            curvature_v = self._tail_v * min(1.0, (seconds / mode.tau_s) ** 2 / 12)
            tail_s = mode.tau_s * math.log(max(curvature_v / _TAIL_LEFT_V, 1.0))
            if seconds and 3 * mode.tau_s < _NEGLIGIBLE_WAIT_S:  # fast settle leaves a few µV
                tail_s = max(tail_s, 3 * mode.tau_s)
        bench_s = self.stimulus.take_settling_s() + self._extra_settling_s
        return bench_s + self.dut.latency_s + max(tail_s, mode.ringing_s)
