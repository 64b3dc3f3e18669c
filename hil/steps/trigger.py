"""How far a recorded trigger lies from the analog event that caused it."""

from collections.abc import Iterator, Sequence
from typing import Annotated

from pydantic import Field

from wbsn.hil import metrology
from wbsn.hil.config.parsing import Positive
from wbsn.hil.dut import DeviceCapability
from wbsn.hil.instruments import Pulses, Routing, Unsupported
from wbsn.hil.instruments.interfaces import ALL_INPUTS
from wbsn.hil.results.record import Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps.base import Earlier, ModeStep, Results

# A golden fraction of a sample visits all phases of the clock evenly, whatever the crystal's error.
_PERIOD_SAMPLES = 48.381966
_WIDTH_SAMPLES = 20


class TriggerOffsetStep(ModeStep):
    """The generator's pulses go to the inputs and, over the radio, to the digital input."""

    measures = ("trigger_offset",)

    pulses: Annotated[int, Field(ge=20, le=10_000)] = 200
    logic_v: Positive = 3.3  # at the generator

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        rig.dut.require(DeviceCapability.TRIGGER_INPUT)
        if not any(entry.feeds_unit for entry in rig.bench.sync_units.values()):
            raise Unsupported("no sync receiver feeds the unit (feeds_unit = true)")
        rate_hz = rig.configure(self.band).rate_hz
        routing = Routing(driven=ALL_INPUTS, sync=True)
        input_vpp = rig.stimulus.input_vpp(self.logic_v, routing)
        pulses = Pulses(_PERIOD_SAMPLES / rate_hz, _WIDTH_SAMPLES / rate_hz, input_vpp)
        rig.play(pulses, routing)
        rig.sync.relay()
        capture = rig.capture(self.pulses * pulses.period_s)
        rig.sync.stop()
        rig.quiet()
        yield capture

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        (capture,) = captures
        offsets = metrology.trigger_offset(
            capture.microvolts,
            capture.trigger,
            capture.setup.rate_hz,
            delays_s=capture.delays_s,
        )
        conditions = {"band": self.band}
        for label, offset in zip(capture.labels, offsets, strict=True):
            own = "phases of the sample clock"
            yield Measurement.from_estimate(
                "trigger_offset", label, offset.scaled(1e6), "us", conditions, own=own
            )
