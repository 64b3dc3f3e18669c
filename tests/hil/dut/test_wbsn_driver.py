"""When the sensor unit's driver may skip a repeated configuration."""

import pytest

from tests.benches import bench_of
from wbsn.hil.rig.setup import open_rig
from wbsn.hil.sim import SimulatedBench
from wbsn.host.driver.sensor import SensorUnit


@pytest.fixture
def rig():
    with SimulatedBench() as simulated:
        bench = bench_of(simulated, ["supply", "sync", "scope", "fixture", "meter", "generator"])
        with open_rig(bench) as opened:
            yield opened


def test_configure_is_skipped_only_while_the_unit_cannot_have_changed(rig, monkeypatch):
    sent, configure = [], SensorUnit.configure

    def counted(self, *arguments, **keywords):
        sent.append(keywords)
        return configure(self, *arguments, **keywords)

    def sends(band="emg"):
        sent.clear()
        rig.configure(band)
        return bool(sent)

    monkeypatch.setattr(SensorUnit, "configure", counted)
    dut = rig.dut
    rig.configure("eeg")
    assert [sends(), sends()] == [True, False]
    dut.fast_settle(0.01)
    assert not sends()
    for change in (
        dut.forget_state,
        lambda: setattr(rig, "samples_per_frame", 16),
        lambda: dut.sensor_unit.impedance_test(1),
        lambda: (dut.sensor_unit.impedance_test(1), dut.fast_settle(0.01)),
        lambda: dut._driver.fast_settle(True),
    ):
        change()
        assert [sends(), sends()] == [True, False]
    rig.unit.write_register(8, 0)
    assert [sends(), sends()] == [True, True]
