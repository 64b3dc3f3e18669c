import contextlib
import threading

import pytest

from tests.benches import bench_of, failures, rows, write_plan
from tests.lsl_sandbox import isolated
from wbsn.cli import main
from wbsn.hil.results.record import Record
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import SimulatedBench
from wbsn.host.driver.sensor import SensorUnit

pytestmark = pytest.mark.slow


def vendors_program(link, ready, done):
    """Publishes eight channels in mV, under labels of its own."""
    import pylsl

    info = pylsl.StreamInfo("Vendor", "EMG", 8, 2048, "float32", "V-17")
    info.set_channel_labels([f"E{n}" for n in range(1, 9)])
    info.set_channel_units("millivolts")
    outlet = pylsl.StreamOutlet(info)
    with SensorUnit.open(link) as unit:
        unit.configure("emg")
        with unit.stream() as stream:
            start_s = pylsl.local_clock()
            for block in stream:
                last = block.position + block.count - 1
                millivolts = block.counts[:, :8] * unit.hello.uv_per_count / 1000
                outlet.push_chunk(millivolts.tolist(), start_s + last / 2048)
                ready.set()
                if done.is_set():
                    return


@contextlib.contextmanager
def published(simulated):
    ready, done = threading.Event(), threading.Event()
    arguments = simulated.addresses["unit"], ready, done
    program = threading.Thread(target=vendors_program, args=arguments)
    program.start()
    try:
        assert ready.wait(60)
        yield
    finally:
        done.set()
        program.join()


@isolated
def test_the_self_test_judges_the_noise_of_a_stream(tmp_path):
    profile = tmp_path / "amplifier.toml"
    profile.write_text(
        "channels = 8\nrate_hz = 2048\nrange_vpp = 0.011\n"
        'limits = [{ name = "noise_rms", high = 3 }]\n'
        '[modes.emg]\nfilters = [{ kind = "highpass", order = 1, cutoff_hz = 10 }, '
        '{ kind = "lowpass", order = 3, cutoff_hz = 500 }]\n'
    )
    command = "run selftest --unit lsl://Vendor --inputs-shorted"
    simulated = SimulatedBench(fixture="none")
    with simulated, published(simulated), pytest.raises(SystemExit):
        main([*command.split(), "--profile", str(profile), "--out", str(tmp_path)])
    [path] = tmp_path.glob("*/record.json")
    noise = rows(Record.model_validate_json(path.read_bytes()), "noise_rms")
    assert {row.channel: row.verdict for row in noise} == {f"E{n}": "pass" for n in range(1, 9)}


@isolated
def test_any_vendors_stream_can_be_the_unit_under_test(tmp_path):
    steps = (
        {"step": "noise", "band": "emg", "seconds": 1, "spectra": False},
        {"step": "gain", "band": "emg", "seconds": 1},
        {"step": "stuck_bits", "required": False},
    )
    limits = [{"name": "noise_rms", "high": 3}, {"name": "gain", "low": 188, "high": 196}]
    with SimulatedBench(faults=["gain:7=180"], fixture="none") as simulated, published(simulated):
        unit = {"link": "lsl://Vendor", "band": "emg", "timeout_s": 60, "latency_s": 1}
        bench = bench_of(simulated, ["supply", "sync", "scope", "fixture"], unit=unit)
        record = run_plan(write_plan(tmp_path, *steps, limits=limits), bench).record
    assert failures(record) == {("gain", "E7")}, record.error
    assert record.serial == "V-17"
    for row, truth in zip(rows(record, "gain"), simulated.truth.gain[:8], strict=True):
        assert abs(row.value - truth) < row.uncertainty
    assert (
        record.steps[2].status == "skipped" and "no raw converter counts" in record.steps[2].reason
    )
