import math

import numpy as np
import pytest

from wbsn.errors import InputError
from wbsn.hil import validation
from wbsn.hil.config.bench import Bench
from wbsn.hil.sim import SimulatedBench
from wbsn.host.driver.sensor import SensorUnit


def test_the_published_examples():
    assert validation.electrode_artifact_uv(100, 8e3, 80e6) == pytest.approx(10)
    assert validation.common_mode_v() == pytest.approx(0.864, abs=5e-4)
    assert validation.mains_artifact_uv() == pytest.approx(41.0, abs=0.05)
    assert validation.mains_artifact_uv(cmrr_db=math.inf) == pytest.approx(32.4, abs=0.05)


def test_an_electrode_is_3_db_down_at_its_cutoff_frequency():
    cutoff_hz = 1 / (2 * math.pi * 40e3 * 40e-9)
    assert validation.electrode_ohms([0, cutoff_hz]) == pytest.approx([40e3, 40e3 / math.sqrt(2)])


def test_a_cable_holds_its_charge_unless_a_load_drains_it():
    assert validation.cable_artifact_uv(0.25, 100, 50) == pytest.approx(2500)
    loaded = validation.cable_artifact_uv(0.25, 100, 50, frequency_hz=10, load_ohms=80e3)
    assert loaded == pytest.approx(2500 * 2 * math.pi * 10 * 80e3 * 100e-12, rel=1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: validation.mains_artifact_uv(input_ohms=0),
        lambda: validation.electrode_artifact_uv(math.nan),
        lambda: validation.cable_artifact_uv(1, 10, 10),
    ],
)
def test_impossible_circuits_are_refused(call):
    with pytest.raises(InputError, match="must be"):
        call()


def test_the_simulator_adds_each_artifact_as_the_models_predict():
    faults = ["electrode-motion:1=400", "cable-motion:5=2500", "mains-motion:9=6"]
    with SimulatedBench(faults=faults) as bench:
        with SensorUnit.open(Bench.parse(bench.bench_toml).unit.link) as unit:
            unit.configure("eeg")
            microvolts = unit.capture(seconds=4).microvolts()[4096:]
        cmrr_db = bench.truth.cmrr_db[8]
    assert np.ptp(microvolts[-1024:, [0, 4]], axis=0) == pytest.approx([400, 2500], rel=0.04)
    assert microvolts[:, 20].std() < 3
    lines_uv = np.abs(np.fft.rfft(microvolts[:, 8])) * math.sqrt(2) / len(microvolts)
    # The imbalance swings 3 kΩ about 3 kΩ, which puts half of its share in each sideband.
    steady = validation.mains_artifact_uv(3e3, cmrr_db=cmrr_db)
    side = validation.mains_artifact_uv(3e3, cmrr_db=math.inf) / 2
    assert lines_uv[[96, 100, 104]] == pytest.approx([side, steady, side], rel=0.03)


def test_a_moving_reference_is_on_every_channel():
    with (
        SimulatedBench(faults=["electrode-motion=400"]) as bench,
        SensorUnit.open(Bench.parse(bench.bench_toml).unit.link) as unit,
    ):
        unit.configure("eeg")
        spans_uv = np.ptp(unit.capture(seconds=2).microvolts()[-1024:], axis=0)
    assert spans_uv == pytest.approx(400, rel=0.06)
