"""The whole rig on amplifiers that are not ours, through the example driver and a profile."""

import hashlib
import json
import math
from dataclasses import replace

import pytest

from tests.benches import bench_of, bench_text, failures, rows, toml, write_plan
from tests.hil.conform.nested import nested_pytest
from wbsn import load_run, run_plan
from wbsn.hil.dut import Profile
from wbsn.hil.sim import ADS1299, AmplifierModel, Butterworth, SimulatedBench

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("demo_driver")]

EMG = AmplifierModel(
    channels=4,
    bits=16,
    rate_hz=2000,
    gain=500,
    range_vpp=0.011,
    high_pass=Butterworth(1, 20),
    low_pass=Butterworth(1, 450),
    perfect=True,
)
NOISE = {"step": "noise", "seconds": 4, "spectra": False}
WIRING_LIMIT = {"name": "wiring", "high": 0}


def write_profile(folder, model, **changes):
    """Write what the data sheet of this model would say."""
    ends = {"highpass": model.high_pass, "lowpass": model.low_pass}
    filters = [
        {"kind": kind, "order": each.order, "cutoff_hz": each.cutoff_hz}
        for kind, each in ends.items()
        if each
    ]
    low_hz, high_hz = model.high_pass and model.high_pass.cutoff_hz, model.low_pass.cutoff_hz
    limits = [
        {"name": "noise_rms", "high": 1.5},
        {"name": "gain", "low": 0.98 * model.gain, "high": 1.02 * model.gain},
        {"name": "cutoff_high", "low": 0.95 * high_hz, "high": 1.05 * high_hz},
        {"name": "cutoff_low"}
        | ({"low": 0.95 * low_hz, "high": 1.05 * low_hz} if low_hz else {"high": 0.1}),
    ]
    keys = ("channels", "bits", "rate_hz", "gain", "range_vpp")
    tables = {key: getattr(model, key) for key in keys}
    tables |= {"modes": {"main": {"filters": filters}}, "limits": limits} | changes
    path = folder / "acme.toml"
    path.write_text("".join(f"{key} = {toml(each)}\n" for key, each in tables.items()), "utf-8")
    return path


def write_bench(folder, sim, **changes):
    path = folder / "bench.toml"
    path.write_text(bench_text(sim, **changes), "utf-8")
    return path


def run_on(model, plan, profile, out=None, **options):
    """Return the run and the board's true values."""
    with SimulatedBench(amplifier=model, **options) as sim:
        return run_plan(plan, bench_of(sim), profile=profile, out=out), sim.truth


def assert_true(record, name, true_values):
    """Allow twice the stated uncertainty, which is four standard deviations."""
    for row, true in zip(rows(record, name), true_values, strict=True):
        assert row.bound is None and abs(row.value - true) <= 2 * row.uncertainty, (row, true)


@pytest.mark.parametrize(
    ("high_pass", "low_pass"),
    [
        (Butterworth(1, 20), Butterworth(1, 450)),
        (Butterworth(2, 20), Butterworth(4, 450)),
        (Butterworth(4, 20), Butterworth(8, 450)),
        (None, Butterworth(2, 450)),
        (None, Butterworth(1, 262)),
    ],
    ids=["first order", "orders 2 and 4", "orders 4 and 8", "DC-coupled", "262 Hz"],
)
def test_a_perfect_amplifier_passes_with_its_true_gain_and_cutoffs(tmp_path, high_pass, low_pass):
    model = replace(EMG, high_pass=high_pass, low_pass=low_pass)
    run, truth = run_on(model, "quick", write_profile(tmp_path, model))
    assert run.record.verdict == "pass", (run.record.error, run.record.diagnosis)
    assert_true(run.record, "gain", truth.gain)
    assert_true(run.record, "cutoff_high", truth.low_pass_hz)
    if high_pass:
        assert_true(run.record, "cutoff_low", truth.high_pass_hz)
    else:
        assert {(row.bound, row.verdict) for row in rows(run.record, "cutoff_low")} == {
            ("upper", "pass")
        }


@pytest.mark.parametrize("seed", range(3))
def test_a_healthy_ads1299_passes_with_the_shipped_profile(seed):
    run, truth = run_on(ADS1299, "quick", "ads1299", seed=seed)
    assert run.record.verdict == "pass", (run.record.error, run.record.diagnosis)
    assert_true(run.record, "gain", truth.gain)
    assert_true(run.record, "noise_rms", truth.noise_uv)
    assert_true(run.record, "clock_error", [truth.clock_error_ppm])
    # A third-order sinc is 3 dB down at 0.262 times the true rate.
    assert_true(run.record, "cutoff_high", [0.26196 * 250 * (1 + truth.clock_error_ppm / 1e6)] * 8)


@pytest.mark.parametrize(
    ("fault", "name", "diagnosis"),
    [
        ("noise:3=0.5", "noise_rms", "channel 3 has too much noise"),
        ("gain:3=23", "gain", "channel 3 has too little gain"),
    ],
)
def test_the_bad_channel_of_an_ads1299_is_named(fault, name, diagnosis):
    record = run_on(ADS1299, "quick", "ads1299", faults=[fault])[0].record
    assert record.verdict == "fail" and (name, "3") in failures(record)
    assert {channel for _, channel in failures(record)} <= {"3", None}
    assert any(diagnosis in each for each in record.diagnosis), record.diagnosis


def test_an_open_channel_of_an_ads1299_is_named():
    # The device has no test current, so an open input looks the same as a relay that is stuck open.
    record = run_on(ADS1299, "quick", "ads1299", faults=["open:3"])[0].record
    assert record.verdict == "error" and "no signal reaches channel 3" in record.error
    assert "board's input is open" in record.error and "relay" in record.error
    record = run_on(ADS1299, "quick", "ads1299", faults=["open:3"], fixture="none")[0].record
    assert record.verdict == "fail" and ("gain", "3") in failures(record)
    assert {channel for _, channel in failures(record)} <= {"3", None}


def with_eight_relays(folder, sim):
    """Write a bench file whose fixture is only the first of the simulator's LCUS boards."""
    fixture = {
        "kind": "lcus",
        "boards": [{"port": bench_of(sim).fixture.boards[0].port, "relays": 8}],
    }
    path = folder / "bench.toml"
    path.write_text(f"{bench_text(sim, ['fixture'])}fixture = {toml(fixture)}\n", "utf-8")
    return path


def test_eight_channels_need_only_eight_relays(tmp_path):
    plan = write_plan(tmp_path, {"step": "wiring"}, limits=[WIRING_LIMIT])
    with SimulatedBench(amplifier=ADS1299, fixture="lcus", faults=["swap:7=8"]) as sim:
        bench = with_eight_relays(tmp_path, sim)
        record = run_plan(plan, bench, profile="ads1299").record
    assert failures(record) == {("wiring", "7"), ("wiring", "8")}, record.error


def test_a_short_among_the_upper_channels_of_64_fails_wiring(tmp_path):
    model = replace(EMG, channels=64)
    plan = write_plan(tmp_path, {"step": "wiring"}, limits=[WIRING_LIMIT])
    run, _ = run_on(model, plan, write_profile(tmp_path, model), faults=["short:33-64"])
    assert failures(run.record) == {("wiring", str(number)) for number in range(33, 65)}
    assert "shorted" in run.record.diagnosis[0]


def test_crosstalk_covers_all_of_64_channels(tmp_path):
    model = replace(EMG, channels=64, crosstalk_db=-50)
    limits = [{"name": "crosstalk", "high": -45}]
    plan = write_plan(tmp_path, {"step": "crosstalk", "seconds": 0.1}, limits=limits)
    record = run_on(model, plan, write_profile(tmp_path, model))[0].record
    assert record.verdict == "pass", record.error
    assert [row.channel for row in rows(record, "crosstalk")] == [str(n) for n in range(1, 65)]
    assert_true(record, "crosstalk", [-50] * 64)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channels": 3}, "channels = 4, not 3"),
        ({"channels": 8}, "channels = 4, not 8"),
        ({"rate_hz": 2048}, "rate_hz is 2000, not 2048"),
        ({"bits": 24}, "bits = 16, not 24"),
    ],
)
def test_a_device_unlike_its_profile_is_refused(cli, tmp_path, change, message):
    options = "--profile", write_profile(tmp_path, EMG, **change), "--out", tmp_path / "runs"
    with SimulatedBench(amplifier=EMG) as sim:
        status, _, error = cli("run", "quick", "--bench", write_bench(tmp_path, sim), *options)
    assert status == 2 and message in " ".join(error.split())
    assert not list(tmp_path.glob("runs/*"))


def test_a_device_that_reports_another_gain_is_refused(cli, tmp_path):
    # The demo amplifier does not report its gain, so this takes the sensor unit.
    profile = tmp_path / "other.toml"
    profile.write_text(Profile.default().text.replace("gain = 192", "gain = 96"), "utf-8")
    status, _, error = cli(
        "run", "quick", "--sim", "--profile", profile, "--out", tmp_path / "runs"
    )
    assert status == 2 and "gain = 192, not 96" in " ".join(error.split())
    assert not list(tmp_path.glob("runs/*"))


def test_a_device_with_more_channels_than_relays_is_refused(cli, tmp_path):
    model = replace(EMG, channels=12)
    options = "--profile", write_profile(tmp_path, model), "--out", tmp_path / "runs"
    with SimulatedBench(amplifier=model, fixture="lcus") as sim:
        bench = with_eight_relays(tmp_path, sim)
        status, _, error = cli("run", "quick", "--bench", bench, *options)
    assert status == 2 and "12" in error and "relays" in error
    assert not list(tmp_path.glob("runs/*"))


def test_the_internal_short_leaves_out_what_is_on_the_inputs(tmp_path):
    plan = write_plan(tmp_path, NOISE | {"internal_short": True}, NOISE, limits=[])
    run, truth = run_on(ADS1299, plan, "ads1299", faults=["open:3"], fixture="none")
    shorted = rows(run.record, "noise_rms", inputs="internal short")
    assert_true(
        run.record.model_copy(update={"measurements": shorted}), "noise_rms", truth.noise_uv
    )
    # The open input picks up hum once the channels are back on their inputs.
    failed = [row for row in run.record.measurements if row.verdict == "fail"]
    assert {(row.name, row.channel) for row in failed} == {("noise_rms", "3"), ("anomalies", "3")}
    assert not any("inputs" in row.conditions for row in failed)


def test_shorted_noise_uses_the_internal_short_unless_the_plan_forbids_it(tmp_path):
    step = {"step": "shorted_noise", "inputs_shorted": True}
    plan = write_plan(tmp_path, step, step | {"internal_short": False}, limits=[])
    record = run_on(ADS1299, plan, "ads1299", faults=["open:3"], fixture="none")[0].record
    internal, external = (row for row in rows(record, "noise_rms") if row.channel == "3")
    assert (internal.verdict, external.verdict) == ("pass", "fail")


def test_a_device_with_no_internal_short_skips_the_step(tmp_path):
    plan = write_plan(tmp_path, NOISE | {"internal_short": True}, limits=[])
    record = run_on(None, plan, "rhd2132")[0].record
    assert record.verdict == "error" and record.steps[0].status == "skipped"
    assert "no internal short" in record.steps[0].reason


def test_a_device_alone_needs_a_profile_but_no_bench_file(cli, tmp_path):
    plan = write_plan(tmp_path, NOISE | {"internal_short": True}, limits=[])
    with SimulatedBench(amplifier=ADS1299, faults=["noise:5=0.5"]) as sim:
        command = "run", plan, "--unit", sim.addresses["unit"], "--out", tmp_path / "runs"
        status, _, error = cli(*command)
        assert status == 2 and "needs a profile" in " ".join(error.split())
        assert cli(*command, "--profile", "ads1299")[0] == 1
    (folder,) = (tmp_path / "runs").iterdir()
    record = load_run(folder).record
    assert failures(record) == {("noise_rms", "5")} and record.simulated
    assert_true(record, "noise_rms", sim.truth.noise_uv)


def test_check_holds_the_device_to_the_profile(cli, tmp_path):
    with SimulatedBench(amplifier=ADS1299) as sim:
        command = "check", "--bench", write_bench(tmp_path, sim), "--profile"
        assert cli(*command, "ads1299")[0] == 0
        status, out, error = cli(*command, write_profile(tmp_path, replace(EMG, channels=8)))
    assert status == 2 and "rate_hz is 250, not 2000" in " ".join((out + error).split())


def test_a_run_keeps_its_profile_and_is_recomputed_from_that_copy(cli, tmp_path):
    profile = write_profile(tmp_path, EMG)
    run, _ = run_on(EMG, "quick", profile, out=tmp_path / "runs", faults=["noise:2=3"])
    kept = (run.folder / "profile.toml").read_bytes()
    assert kept == profile.read_bytes()
    identity = json.loads((run.folder / "record.json").read_text("utf-8"))["profile"]
    assert (identity["name"], identity["sha256"]) == ("acme", hashlib.sha256(kept).hexdigest())
    profile.unlink()

    def recomputed(*options):
        before = set(run.folder.glob("recomputed*"))
        status = cli("report", run.folder, *options)[0]
        (folder,) = set(run.folder.glob("recomputed*")) - before
        assert (folder / "profile.toml").read_bytes() == kept
        return status, load_run(folder).record

    status, again = recomputed("--recompute")
    assert status == 1 and again.profile == run.record.profile
    for old, new in zip(run.record.measurements, again.measurements, strict=True):
        assert (new.name, new.high, new.verdict) == (old.name, old.high, old.verdict)
        assert math.isclose(new.value, old.value, rel_tol=1e-9)

    looser = write_plan(tmp_path, limits=[{"name": "noise_rms", "high": 4}])
    status, again = recomputed("--limits", looser)
    assert status == 0 and {row.high for row in rows(again, "noise_rms")} == {4}
    assert {row.high for row in rows(again, "gain")} == {510}  # still the profile's


@pytest.mark.parametrize(
    ("noisy", "cause"), [([2], "a worn cable"), (range(1, 9), "a flat battery")]
)
def test_the_diagnosis_gives_the_profiles_hints(tmp_path, noisy, cause):
    model = replace(EMG, channels=8)
    hints = {"noise_rms": {"channel": "a worn cable", "all": "a flat battery"}}
    profile, faults = write_profile(tmp_path, model, hints=hints), [f"noise:{n}=3" for n in noisy]
    run, _ = run_on(model, write_plan(tmp_path, NOISE, limits=[]), profile, faults=faults)
    (sentence,) = run.record.diagnosis
    assert sentence.endswith(f"too much noise: suspect {cause}")


def test_the_pytest_plugin_uses_the_profile_that_the_bench_file_names(tmp_path):
    (tmp_path / "test_board.py").write_text(
        "def test_gain(wbsn_step):\n"
        "    assert [row.high for row in wbsn_step('gain') if row.name == 'gain'] == [510] * 4\n"
        "def test_noise(wbsn_step):\n"
        "    wbsn_step('noise', seconds=2)\n"
    )
    (tmp_path / "bench").mkdir()
    write_profile(tmp_path / "bench", EMG)  # its path is relative to the bench file
    with SimulatedBench(amplifier=EMG, faults=["noise:2=2"]) as sim:
        bench = write_bench(tmp_path / "bench", sim, unit={"profile": "acme.toml"})
        status, out = nested_pytest(tmp_path, "-q", "--wbsn-bench", bench)
    assert status == 1 and "1 failed, 1 passed" in out and "channel 2 has too much noise" in out
