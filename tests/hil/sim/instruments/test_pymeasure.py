"""PyMeasure's unmodified drivers, run against the simulated instruments."""

import numpy as np
import pytest
from pymeasure.instruments.agilent import Agilent33500, Agilent34410A
from pymeasure.instruments.keysight import KeysightDSOX1102G
from pymeasure.instruments.rigol import DG800

from wbsn.hil.sim import SimulatedBench
from wbsn.host.driver.sync import SyncUnit

# pymeasure warns that it does not know whether some of its instruments speak SCPI.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture
def connect(stack):
    def client(driver, sim, name):
        lines = {"read_termination": "\n", "write_termination": "\n"}
        instrument = driver(sim.addresses[name], visa_library="@py", **lines)
        instrument.adapter.connection.timeout = 30_000
        stack.callback(instrument.adapter.close)
        return instrument

    return client


def vpp(sim):
    return 2 * np.abs(sim.signal.phasors_v).max() * 10_050 / 10_000  # before the attenuator's load


@pytest.mark.parametrize("model", ["33500b", "33600a"])
def test_agilent33500_and_34410a(stack, connect, model):
    sim = stack.enter_context(SimulatedBench(generator=model))
    generator, meter = connect(Agilent33500, sim, "generator"), connect(Agilent34410A, sim, "meter")
    output = generator.ch_1
    output.shape, output.frequency, output.amplitude, output.output = "SIN", 40, 1, True
    assert (output.shape, output.frequency, output.amplitude, output.output) == ("SIN", 40, 1, True)
    assert vpp(sim) == pytest.approx(2, rel=0.01)
    output.output_load = "INF"
    assert output.amplitude == 2
    assert meter.voltage_ac == pytest.approx(2 / 8**0.5, rel=0.015)

    generator.data_volatile_clear()
    codes = np.round(32767 * np.sin(2 * np.pi * 3 * np.arange(300) / 300)).astype(int)
    generator.data_arb("three", codes.tolist(), data_format="DAC")
    generator.arb_file, generator.shape, generator.arb_srate = "three", "ARB", 3000
    assert generator.check_errors() == []
    strongest = np.abs(sim.signal.phasors_v).argmax()
    assert sim.signal.frequencies_hz[strongest] == pytest.approx(30, rel=1e-5)

    generator.write("NO:SUCH 1")
    assert [error[0] for error in generator.check_errors()] == [-113]


def test_34410a_reads_a_rail(stack, connect):
    sim = stack.enter_context(SimulatedBench())
    assert connect(Agilent34410A, sim, "meter-tx").current_dc == pytest.approx(0.0065, rel=0.2)


def test_dg800(stack, connect):
    sim = stack.enter_context(SimulatedBench(generator="dg1000z"))
    generator = connect(DG800, sim, "generator")
    output = generator.channel_1
    output.load, output.sine, output.output_enabled = 50, (40, 1, 0, 0), True
    assert (output.load, output.frequency, output.output_enabled) == (50, 40, True)
    assert vpp(sim) == pytest.approx(2, rel=0.01)
    output.high_impedance, output.pulse, output.pulse_width = True, (200, 3, 1.5, 0), 0.001
    assert (output.load, output.pulse_width) == (9.9e37, 0.001)
    assert (sim.signal.period_s, sim.signal.width_s) == pytest.approx((0.005, 0.001), rel=1e-5)
    assert generator.check_errors() == []


@pytest.mark.parametrize("model", ["msox2000", "msox3000"])
def test_dsox1102g_sees_a_pulse(stack, connect, model):
    sim = stack.enter_context(SimulatedBench(scope=model))
    scope = connect(KeysightDSOX1102G, sim, "scope")
    scope.ch1.setup(coupling="dc", display=True, scale=1, offset=1.5)
    scope.timebase_setup(mode="main", offset=0.0005, horizontal_range=0.002)
    scope.write(":trigger:sweep normal;level 1.65")
    assert (scope.ch1.scale, scope.timebase_range) == (1, 0.002)
    stack.enter_context(SyncUnit.open(sim.addresses["tx"], timeout_s=30)).transmit(0.005, 0.001)
    scope.digitize("channel1")
    volts, preamble = scope.download_data("channel1", points=1000)
    times_s = preamble["xorigin"] + preamble["xincrement"] * np.arange(preamble["points"])
    assert len(volts) == len(times_s) == 1000
    assert times_s[volts > 1.65][[0, -1]] == pytest.approx([0, 0.001], abs=4e-6)
    assert np.median(volts[volts > 1.65]) == pytest.approx(3.3, abs=0.1)
    assert scope.check_errors() == []
