"""What each unit draws while it works."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict

from wbsn.hil.config.bench import TRANSMITTER, RailEntry
from wbsn.hil.config.parsing import Positive
from wbsn.hil.instruments import Unsupported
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
            if rig.bench.unit and not rig.bench.unit.is_lsl:
                next(working.enter_context(rig.unit.stream()))
            captures = [_read(rig, rail) for rail in rig.bench.supply.rails]
        yield from captures

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        for notes in (capture.notes for capture in captures):
            channel, volts = notes["channel"], notes["volts"]["value"]
            conditions = {"supply_v": notes["set_v"]}
            current = mean_of([each["value"] for each in notes["amps"]]).scaled(1e3)
            meter_ma = 1e3 * max(each["tolerance"] for each in notes["amps"]) * LIMIT_TO_EXPANDED
            budget = [bench_term(notes["read_by"], meter_ma)]
            yield Measurement.from_estimate(
                "supply_current", channel, current, "mA", conditions, budget, own=_SCATTER
            )
            voltage_mw = current.value * notes["volts"]["tolerance"] * LIMIT_TO_EXPANDED
            budget = [
                bench_term(notes["read_by"], meter_ma * volts),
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
            if capacity_mah := notes["battery_mah"]:
                life = Estimate(capacity_mah, 0.0).over(current)
                budget = [bench_term(notes["read_by"], life.value**2 * meter_ma / capacity_mah)]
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
    supply, meter = rig.parts.supply, rig.parts.rail_meters.get(rail.powers)
    assert supply
    amps = [
        meter.dc_amps(rail.limit_a) if meter else supply.amps(rail.channel)
        for _ in range(_READINGS)
    ]
    sensor = rig.bench.unit if rail.powers == "unit" else None
    return Capture(
        notes={
            "channel": _SENSOR if rail.powers == "unit" else rail.powers,
            "set_v": rail.volts,
            "volts": asdict(supply.volts(rail.channel)),
            "amps": [asdict(reading) for reading in amps],
            "read_by": "meter" if meter else "supply's read-back",
            "battery_mah": sensor and sensor.battery_mah,
        }
    )
