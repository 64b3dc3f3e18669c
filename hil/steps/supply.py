"""The supply current of each unit while it works."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from pydantic import BaseModel

from wbsn.hil.config.bench import TRANSMITTER, RailEntry
from wbsn.hil.config.parsing import Positive
from wbsn.hil.dut import DeviceCapability
from wbsn.hil.instruments import Reading, Unsupported
from wbsn.hil.metrology import Estimate
from wbsn.hil.metrology.estimate import mean_of
from wbsn.hil.results.record import Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.stimulus import LIMIT_TO_EXPANDED
from wbsn.hil.steps.base import Earlier, Results, Step
from wbsn.hil.steps.uncertainty import bench_term

_READINGS = 4
_SENSOR = "sensor"
_SCATTER = "scatter of the readings"


class _RailNotes(BaseModel):
    channel: str
    set_v: float
    volts: Reading
    amps: list[Reading]
    read_by: str
    battery_mah: float | None


class SupplyStep(Step):
    """The sensor unit streams and the transmitter pulses meanwhile, in real time."""

    measures = ("supply_current", "supply_power", "battery_life")

    period_s: Positive = 2.0
    width_s: Positive = 0.1

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        if rig.bench.supply is None:
            raise Unsupported("the bench has no [supply]")
        with ExitStack() as working:
            if TRANSMITTER in rig.sync.units:
                rig.sync.send(self.period_s, self.width_s)
                working.callback(rig.sync.stop)
            if rig.bench.unit and rig.dut.has(DeviceCapability.LIVE_STREAM):
                working.enter_context(rig.dut.require(DeviceCapability.LIVE_STREAM).streaming())
            captures = [_read(rig, rail) for rail in rig.bench.supply.rails]
        yield from captures

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        for notes in (capture.read_notes(_RailNotes) for capture in captures):
            channel, volts = notes.channel, notes.volts.value
            conditions = {"supply_v": notes.set_v}
            current = mean_of([each.value for each in notes.amps]).scaled(1e3)
            meter_ma = 1e3 * max(each.tolerance for each in notes.amps) * LIMIT_TO_EXPANDED
            budget = [bench_term(notes.read_by, meter_ma)]
            yield Measurement.from_estimate(
                "supply_current", channel, current, "mA", conditions, budget, own=_SCATTER
            )
            voltage_mw = current.value * notes.volts.tolerance * LIMIT_TO_EXPANDED
            budget = [
                bench_term(notes.read_by, meter_ma * volts),
                bench_term("voltage", voltage_mw),
            ]
            yield Measurement.from_estimate(
                "supply_power",
                channel,
                current.scaled(volts),
                "mW",
                conditions,
                budget,
                own=_SCATTER,
            )
            if capacity_mah := notes.battery_mah:
                life = Estimate(capacity_mah, 0.0).over(current)
                budget = [bench_term(notes.read_by, life.value**2 * meter_ma / capacity_mah)]
                yield Measurement.from_estimate(
                    "battery_life",
                    channel,
                    life,
                    "h",
                    {"battery_mah": capacity_mah},
                    budget,
                    own=_SCATTER,
                )


def _read(rig: Rig, rail: RailEntry) -> Capture:
    supply, meter = rig.resources.supply, rig.resources.rail_meters.get(rail.powers)
    assert supply
    amps = [
        meter.dc_amps(rail.limit_a) if meter else supply.amps(rail.channel)
        for _ in range(_READINGS)
    ]
    sensor = rig.bench.unit if rail.powers == "unit" else None
    notes = _RailNotes(
        channel=_SENSOR if rail.powers == "unit" else rail.powers,
        set_v=rail.volts,
        volts=supply.volts(rail.channel),
        amps=amps,
        read_by="meter" if meter else "supply's read-back",
        battery_mah=sensor.battery_mah if sensor else None,
    )
    return Capture().noted(notes)
