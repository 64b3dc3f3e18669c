"""Signals with known answers, through the whole chain. docs/phantom.md describes them."""

from collections.abc import Iterator, Sequence
from typing import Annotated

from pydantic import Field

from wbsn.errors import RigError
from wbsn.hil.config.parsing import NonNegative, Positive
from wbsn.hil.instruments import Arbitrary
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps.base import Earlier, Results, Step
from wbsn.hil.steps.phantom import waveforms
from wbsn.hil.steps.pulses import TRIGGERING, feeding_receiver
from wbsn.hil.validation.signals import mne

_EPOCH_S, _OVERLAP_S = 2.0, 1.75  # a loop holds a whole number of hops


class _Phantom(Step):
    """The base of the phantom's steps. They import their analysis late, since that is slow."""

    def begin(self, rig: Rig) -> None:
        mne()

    def _prepare(self, rig: Rig) -> float:
        """Put the device in its first mode, and return its sample rate."""
        feeding_receiver(rig)
        return rig.configure(rig.dut.profile.first_mode.name).rate_hz


class _Triggered(_Phantom):
    logic_v: Positive = 3.3  # of the trigger pulses, at the generator

    def _pulse_uv(self, rig: Rig) -> float:
        return 1e6 * rig.stimulus.input_vpp(self.logic_v, TRIGGERING)

    def _record(self, rig: Rig, loop: waveforms.PhantomWaveform, seconds: float) -> Capture:
        rig.play(_waveform(loop), TRIGGERING)
        rig.sync.relay()
        capture = rig.capture(seconds).noted(waveforms.TrialNotes(trial_s=loop.trial_s))
        with rig.sync.using() as transmitter:
            sent = transmitter.status().pulses_sent
        rig.sync.stop()
        rig.quiet()
        if not sent:
            raise RigError(
                "the generator's triggers do not reach the sync transmitter. "
                "Check the sync relay and the cable to its input."
            )
        return capture


class PhantomEvoked(_Triggered):
    measures = (
        "evoked_latency",
        "evoked_latency_error",
        "evoked_amplitude",
        "evoked_amplitude_error",
        "triggers_wrong",
    )

    loops: Annotated[int, Field(ge=4, le=100)] = 12  # of eight trials
    radio_us: NonNegative = 400.0  # the trigger's nominal delay

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        loop = waveforms.evoked_loop(self._prepare(rig), self._pulse_uv(rig))
        yield self._record(rig, loop, self.loops * loop.period_s + loop.trial_s)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        from wbsn.hil.steps.phantom import analysis

        return analysis.evoked(captures[0], self.radio_us * 1e-6)


class PhantomMovement(_Triggered):
    measures = ("ckc", "ckc_error", "triggers_wrong")

    loops: Annotated[int, Field(ge=1, le=12)] = 2  # of 32 s; the second stands in for lost epochs

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        self._prepare(rig)
        loop = waveforms.movement_loop(self._pulse_uv(rig), _EPOCH_S)
        yield self._record(rig, loop, self.loops * loop.period_s + _OVERLAP_S)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        from wbsn.hil.steps.phantom import analysis

        return analysis.movement(captures[0], _EPOCH_S, _OVERLAP_S)


class PhantomBeta(_Triggered):
    measures = ("beta_change", "beta_amplitude_error", "beta_latency_error", "triggers_wrong")

    loops: Annotated[int, Field(ge=1, le=12)] = 2  # of 36 s; the second stands in for lost trials
    radio_us: NonNegative = 400.0

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        loop = waveforms.beta_loop(self._prepare(rig), self._pulse_uv(rig))
        yield self._record(rig, loop, self.loops * loop.period_s + 1.2 * loop.trial_s)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        from wbsn.hil.steps.phantom import analysis

        return analysis.beta(captures[0], self.radio_us * 1e-6)


class PhantomCoupling(_Phantom):
    """The bench's partner is the EMG unit. Both units receive the transmitter's own pulses."""

    measures = ("coupling_lag", "coupling_coherence", "clock_drift")

    seconds: Annotated[float, Field(ge=10, le=400)] = 30.0

    def begin(self, rig: Rig) -> None:
        super().begin(rig)
        rig.resources.open_partner()

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        partner = rig.resources.open_partner()
        self._prepare(rig)
        setup = partner.configure("emg", rig.samples_per_frame)
        rig.play(_waveform(waveforms.coupling_loop()))
        rig.capture(0.25)  # the partner's high-pass settles
        rig.sync.send(0.125, 0.02, variation_s=0.03)
        assert partner.sensor_unit, "a partner always speaks the protocol"
        begun = partner.sensor_unit.begin_capture(seconds=self.seconds)
        eeg = rig.capture(self.seconds + 0.1)
        emg = eeg.model_copy(update={"recording": begun.run(), "front_end": setup})
        rig.sync.stop()
        rig.quiet()
        yield from (eeg, emg)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        from wbsn.hil.steps.phantom import analysis

        return analysis.coupling(*captures)


def _waveform(loop: waveforms.PhantomWaveform) -> Arbitrary:
    return Arbitrary(loop.microvolts / loop.peak_uv, loop.period_s, 2e-6 * loop.peak_uv)
