import math

import numpy as np
import pytest

from wbsn.errors import RigError
from wbsn.hil.instruments import Unsupported, open_meter, open_supply
from wbsn.hil.sim.signals import Tones


def sine(frequency_hz, vrms):
    return Tones(np.array([float(frequency_hz)]), np.array([vrms * math.sqrt(2) + 0j]), 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_the_meter_is_within_its_stated_tolerance(lab, seed):
    meter = lab.keep(open_meter(lab.meter(seed).address))
    for frequency_hz, vrms in [(3, 0.7), (10, 0.05), (20, 0.7), (40, 2.8), (200, 1), (5000, 0.7)]:
        lab.wires.signal = sine(frequency_hz, vrms)
        meter.start_ac_volts(vrms, frequency_hz)
        reading = meter.fetch_ac_volts()
        assert abs(reading.value - vrms) <= reading.tolerance
    assert reading.tolerance == pytest.approx(0.0006 * 0.7 + 0.0003 * 1, rel=1e-3)


def test_a_reading_runs_while_something_else_takes_time(lab):
    meter = lab.keep(open_meter(lab.meter().address))
    lab.wires.signal = sine(40, 0.7)
    for capture_s, total_s in [(0, 0.625), (1.1, 1.725)]:
        started_s = lab.wires.now_s
        meter.start_ac_volts(0.7, 40)
        assert lab.wires.now_s == started_s
        lab.wires.advance_to(started_s + capture_s)
        meter.fetch_ac_volts()
        assert lab.wires.now_s == pytest.approx(total_s)


def test_a_reading_left_running_is_replaced(lab):
    served = lab.meter()
    served.tell("CONF:VOLT:AC;:SAMP:COUN 100;:INIT")
    meter = lab.keep(open_meter(served.address))
    meter.start_ac_volts(0.05, 40)
    lab.wires.signal = sine(40, 0.7)
    meter.start_ac_volts(0.7, 40)
    assert meter.fetch_ac_volts().value == pytest.approx(0.7, rel=2e-3)
    with pytest.raises(RigError, match="no reading started"):
        meter.fetch_ac_volts()


def test_an_overload_is_infinite(lab):
    meter = lab.keep(open_meter(lab.meter().address))
    lab.wires.signal = sine(40, 1.4)
    meter.start_ac_volts(0.7, 40)
    assert meter.fetch_ac_volts().value == math.inf
    assert lab.keep(open_meter(lab.meter(rail=3).address)).dc_amps(0.01).value == math.inf


@pytest.mark.parametrize(("amps", "max_a"), [(5e-5, 1e-4), (0.0065, 0.01), (0.12, 0.3), (2, 3)])
def test_current_is_read_on_a_fixed_range(lab, amps, max_a):
    served = lab.meter(rail=1)
    lab.wires.amps[1] = amps
    reading = lab.keep(open_meter(served.address)).dc_amps(max_a)
    assert abs(reading.value - amps) <= reading.tolerance < 0.003 * amps
    assert max_a <= float(served.tell("CURR:RANG?")) < 10 * max_a


def test_the_meter_says_what_it_cannot_read(lab):
    meter = lab.keep(open_meter(lab.meter().address))
    with pytest.raises(Unsupported, match="from 3 Hz"):
        meter.start_ac_volts(0.7, 1)
    with pytest.raises(Unsupported, match="no range for 5 A"):
        meter.dc_amps(5)


@pytest.mark.parametrize("seed", range(3))
def test_the_supply_powers_and_reads_each_rail(lab, seed):
    supply = lab.keep(open_supply(lab.supply(seed).address))
    for channel, volts in [(1, 5.0), (2, 3.3), (3, 3.7)]:
        supply.power(channel, volts, 0.5)
    assert lab.wires.rails == pytest.approx({1: 5.0, 2: 3.3, 3: 3.7}, abs=0.02)
    for channel in (1, 2, 3):
        volts, amps = supply.volts(channel), supply.amps(channel)
        assert abs(volts.value - lab.wires.rails[channel]) <= volts.tolerance < 0.03
        assert abs(amps.value - lab.wires.amps[channel]) <= amps.tolerance < 0.006
    supply.off(2)
    assert [bool(volts) for volts in lab.wires.rails.values()] == [True, False, True]


def test_the_current_limit_holds(lab):
    supply = lab.keep(open_supply(lab.supply().address))
    supply.power(3, 3.7, 0.06)
    assert supply.amps(3).value == pytest.approx(0.06, abs=0.005)
    assert supply.volts(3).value < 2


def test_closing_turns_off_our_rails_and_no_other(lab):
    served = lab.supply()
    served.tell(":INST:NSEL 2;:VOLT 12;:OUTP ON")
    with open_supply(served.address) as supply:
        supply.power(1, 5, 0.1)
        supply.power(3, 3.7, 0.5)
    assert lab.wires.rails == pytest.approx({1: 0, 2: 12, 3: 0}, abs=0.02)


def test_a_voltage_that_does_not_read_back_is_never_switched_on(lab):
    served = lab.supply()
    served.on(rb"VOLT\?", lambda _: b"30.000\n")
    with pytest.raises(RigError, match=r"voltage in V as 30, not 3\.3"):
        lab.keep(open_supply(served.address)).power(1, 3.3, 0.1)
    assert not any(lab.wires.rails.values())


@pytest.mark.parametrize("rail", [(4, 3.3, 1), (3, 5.5, 1), (1, 3.3, 4), (1, math.nan, 1)])
def test_the_supply_says_what_it_cannot_give(lab, rail):
    with pytest.raises(Unsupported, match="Fix the rail"):
        lab.keep(open_supply(lab.supply().address)).power(*rail)
    assert not lab.wires.rails
