"""One whole run, against the simulated board's true values and against closed forms."""

import numpy as np
import pytest

from tests.benches import bench_of, rows
from tests.sweeps.coverage import coverage
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.steps import STEPS

pytestmark = pytest.mark.slow


def test_characterize_measures_everything_and_covers_the_truth():
    with SimulatedBench(seed=3) as simulated:
        run = run_plan("characterize", bench_of(simulated))
    record = run.record
    assert record.verdict == "pass"
    assert {step.status for step in record.steps} == {"done"}
    assert not [row for row in record.measurements if row.verdict == "skipped"]
    used = {step.name.split()[0] for step in record.steps}
    declared = {name for kind in used for name in STEPS[kind].measures}
    elsewhere = {"anomalies", "wrong_firmware", "gain_relative"}
    assert {row.name for row in record.measurements} ^ declared == elsewhere

    for name, hits in coverage(record, simulated.truth).items():
        # Of 95 % intervals, fewer than this would come once in a thousand boards.
        assert sum(hits) >= 0.95 * len(hits) - 3.5 * (0.05 * len(hits)) ** 0.5, name

    for row in record.measurements:
        assert row.value is not None
        if row.bound is None and row.budget:
            combined = np.linalg.norm([line.uncertainty for line in row.budget])
            assert np.isclose(row.uncertainty, combined), row

    # Two tones of half the peak give 3/4 of the third harmonic that one tone gives.
    third = simulated.truth.thd_percent / 100 * np.sqrt(1 - simulated.truth.second_harmonic**2)
    for row, expected in zip(rows(record, "imd3", band="eeg"), 0.75 * third, strict=True):
        assert abs(row.value - 20 * np.log10(expected)) < row.uncertainty
    # The codes span 12.76 mVpp at gain 192; compression adds a few per cent.
    assert all(12.5 < row.value < 13.6 for row in rows(record, "input_range", band="eeg"))
    # White phase noise of 1.5 µs: √3 σ / τ.
    for row in rows(record, "sync_allan", tau_s=0.005):
        assert abs(row.value - 3**0.5 * 1.5e-6 / 0.005 * 1e6) < 2 * row.uncertainty
    assert {figure.measurement for figure in run.figures} >= {"noise_rms", "thd", "sync_latency"}
