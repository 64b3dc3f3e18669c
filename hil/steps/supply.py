"""The supply current of each unit, and the device's own status."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Annotated, Self

from pydantic import BaseModel, Field, model_validator

from wbsn.hil.config.bench import TRANSMITTER, RailEntry
from wbsn.hil.config.parsing import Positive
from wbsn.hil.dut import DeviceCapability, DeviceStatus
from wbsn.hil.instruments import Reading, Unsupported
from wbsn.hil.metrology import Estimate
from wbsn.hil.metrology.estimate import mean_of
from wbsn.hil.results.record import Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.level import LIMIT_TO_EXPANDED
from wbsn.hil.steps.base import Earlier, Results, Step
from wbsn.hil.steps.uncertainty import bench_term

_SENSOR = "sensor"
_READING_S = 0.8  # twice what a meter takes for one reading
_SCATTER = "scatter of the readings"


class _RailNotes(BaseModel):
    channel: str
    set_v: float
    volts: Reading
    amps: list[Reading]
    read_by: str
    battery_mah: float | None


class SupplyStep(Step):
    """Reads the rails in real time, while the sensor unit streams and the transmitter pulses."""

    measures = ("supply_current", "supply_power", "battery_life")

    readings: Annotated[int, Field(ge=1, le=100)] = 4  # of each rail
    sync_units: bool = True  # false: only the sensor unit's rail
    period_s: Positive = 2.0
    width_s: Positive = 0.1
    meanwhile: bool = False  # read the sensor unit's rail during another step's capture

    @model_validator(mode="after")
    def _only_the_sensor_meanwhile(self) -> Self:
        if self.meanwhile and self.sync_units:
            raise ValueError(
                "meanwhile needs sync_units = false, since sync pulses would disturb the capture"
            )
        return self

    def begin(self, rig: Rig) -> None:
        if self.meanwhile:
            rails = self._rails(rig)
            rig.schedule(repr(self), lambda: self._read(rig, rails), _READING_S * self.readings)

    def acquire(self, rig: Rig) -> list[Capture]:
        return rig.result_of(repr(self), lambda: self._read_streaming(rig))

    def _rails(self, rig: Rig) -> list[RailEntry]:
        if rig.bench.supply is None:
            raise Unsupported("the bench has no [supply]")
        rails = [r for r in rig.bench.supply.rails if self.sync_units or r.powers == "unit"]
        if not rails:
            raise Unsupported("no rail of the supply powers the unit")
        return rails

    def _read(self, rig: Rig, rails: list[RailEntry]) -> list[Capture]:
        return [_read(rig, rail, self.readings) for rail in rails]

    def _read_streaming(self, rig: Rig) -> list[Capture]:
        rails = self._rails(rig)
        with ExitStack() as working:
            if self.sync_units and TRANSMITTER in rig.sync.units:
                rig.sync.send(self.period_s, self.width_s)
                working.callback(rig.sync.stop)
            if rig.bench.unit and rig.dut.has(DeviceCapability.LIVE_STREAM):
                working.enter_context(rig.dut.require(DeviceCapability.LIVE_STREAM).streaming())
            return self._read(rig, rails)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        for notes in (capture.read_notes(_RailNotes) for capture in captures):
            channel, volts = notes.channel, notes.volts.value
            conditions = {"supply_v": notes.set_v}
            amps = [each.value for each in notes.amps]
            current = (mean_of(amps) if amps[1:] else Estimate(amps[0], 0.0)).scaled(1e3)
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


def _read(rig: Rig, rail: RailEntry, readings: int) -> Capture:
    supply, meter = rig.resources.supply, rig.resources.rail_meters.get(rail.powers)
    assert supply
    amps = [
        meter.dc_amps(rail.limit_a) if meter else supply.amps(rail.channel) for _ in range(readings)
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


class _StatusNotes(BaseModel):
    firmware: str
    status: DeviceStatus | None
    wireless: bool


class StatusStep(Step):
    """Reads the status that the device reports."""

    measures = ("battery_voltage", "signal_strength", "chip_id", "wrong_firmware")

    firmware: str | None = None  # the version that it must report; * stands for any text

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        status = None
        if self.firmware is None or rig.dut.has(DeviceCapability.STATUS):
            status = rig.dut.require(DeviceCapability.STATUS).status()
        link = rig.bench.unit.link if rig.bench.unit else ""
        wireless = not link.lower().startswith("serial://")
        notes = _StatusNotes(firmware=rig.dut.identity.firmware, status=status, wireless=wireless)
        yield Capture().noted(notes)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        notes = captures[0].read_notes(_StatusNotes)
        if self.firmware is not None:
            pattern = ".*".join(map(re.escape, self.firmware.split("*")))
            wrong = not re.fullmatch(pattern, notes.firmware)
            reason = f"the firmware is {notes.firmware!r}, and the plan requires {self.firmware!r}"
            row = Measurement(name="wrong_firmware", value=int(wrong), unit="count", uncertainty=0)
            yield row.model_copy(update={"reason": reason}) if wrong else row
        if notes.status is None:
            return
        for name, value, unit in (
            ("battery_voltage", notes.status.battery_v, "V"),
            ("signal_strength", notes.status.rssi_dbm, "dBm"),
            ("chip_id", notes.status.chip_id, ""),
        ):
            row = Measurement(name=name, value=value, unit=unit)
            if value is not None:
                yield row
            elif name != "signal_strength" or notes.wireless:
                yield row.skipped(
                    "the device does not report it; if it never does, give it a limit with "
                    "report_only = true"
                )
