import io
import json
import sys
from datetime import date

import numpy as np
import pytest

from tests.benches import GAIN, NOISE, bench_of, bench_text, failures, rows, simulate, write_plan
from wbsn.errors import InputError, RigError
from wbsn.hil.instruments import Routing, Sine, Unsupported
from wbsn.hil.rig import open_rig
from wbsn.hil.rig.setup import check_bench
from wbsn.hil.runs import recompute, run_plan
from wbsn.hil.sim import SimulatedBench


@pytest.fixture
def simulated():
    with SimulatedBench(seed=2) as bench:
        yield bench


def test_the_voltage_limit_holds_whatever_is_asked(simulated):
    with open_rig(bench_of(simulated, max_input_vpp=0.005)) as rig:
        for routing in (Routing(driven=frozenset({1})), Routing(common=True)):
            with pytest.raises(Unsupported, match="over the bench's limit of 5 mVpp"):
                rig.play(Sine(40, 0.0051), routing, may_clip=True)
            assert simulated.signal is None


def test_a_level_for_the_attenuator_never_reaches_the_common_tap(simulated):
    with open_rig(bench_of(simulated)) as rig:
        rig.play(Sine(40, 0.008))
        rig.stimulus.route(Routing(common=True))  # 8 V through 20:1 would be 0.4 V
        assert simulated.signal is None


def test_a_stimulus_that_would_clip_is_refused_before_it_is_played(tmp_path):
    record = simulate(write_plan(tmp_path, GAIN | {"input_vpp": 0.014})).record
    assert (record.exit_status, record.steps[0].status) == (3, "skipped")
    assert "14 mVpp would clip" in record.error


def test_outputs_go_off_when_the_block_raises(simulated):
    with pytest.raises(ZeroDivisionError), open_rig(bench_of(simulated)) as rig:
        rig.play(Sine(40, 0.002))
        assert simulated.signal is not None and simulated.closed_relays
        raise ZeroDivisionError
    assert simulated.signal is None and not simulated.closed_relays
    assert not simulated.powered & {"unit", "tx", "rx1"}


def test_a_bench_in_use_is_locked_and_then_free_again(simulated):
    bench = bench_of(simulated)
    with open_rig(bench), pytest.raises(RigError, match="in use"), open_rig(bench):
        pass
    assert check_bench(bench).error is None


def test_check_names_every_part_that_is_wrong():
    with SimulatedBench(faults=["scope-unplugged", "generator-off"]) as simulated:
        record = check_bench(bench_of(simulated))
    assert [step.name for step in record.steps if step.status == "error"] == ["scope", "level"]
    assert "partner" in [step.name for step in record.steps]
    assert record.exit_status == 3


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"attenuator": {"ratio": 500}}, "inputs"),
        ({"attenuator": {"ratio": 900}}, "inputs"),
        ({"fixture": {"common_relay": 36}}, "common"),
        ({"fixture": {"series_relay": 36}}, "series"),
    ],
)
def test_check_finds_a_bench_that_is_not_as_its_file_says(simulated, changes, part):
    record = check_bench(bench_of(simulated, **changes))
    assert [step.name for step in record.steps if step.status == "error"] == [part]


def test_a_common_relay_that_stays_open_cannot_pass_for_perfect_rejection(tmp_path):
    plan = write_plan(tmp_path, {"step": "cmrr", "seconds": 0.4})
    record = simulate(plan, changes={"fixture": {"common_relay": 36}}).record
    assert record.exit_status == 3 and "common relay" in record.error


def test_a_manual_fixture_asks_the_operator_only_when_a_plug_must_move(tmp_path):
    asked = []
    with SimulatedBench(fixture="manual") as simulated:

        def operator(text):
            asked.append(text)
            simulated.set_relays(range(32) if "attenuator's output" in text else ())

        plan = write_plan(tmp_path, NOISE, GAIN, {"step": "distortion", "seconds": 0.3})
        record = run_plan(plan, bench_of(simulated), prompt=operator).record
    assert record.verdict == "pass"
    assert len(asked) == 3  # the check's signal, the reference for noise, and the signal again


def test_a_generator_alone_measures_noise_and_gain_but_cannot_condemn_by_its_own_error(tmp_path):
    without = ["meter", "scope", "fixture", "sync", "supply"]
    with SimulatedBench(faults=["gain:7=187"], fixture="none") as simulated:
        plan = write_plan(tmp_path, NOISE, GAIN, {"step": "cmrr", "required": False})
        record = run_plan(plan, bench_of(simulated, without)).record
    gain = rows(record, "gain")[6]
    assert gain.value < 188.16 and "inconclusive" in gain.flags
    assert record.exit_status == 3 and "too uncertain" in record.error
    assert "largest uncertainty: generator level" in record.error
    assert "no [fixture]" in record.steps[2].reason
    assert "data sheet" in record.warnings[0] and "--meter" in record.warnings[0]


class TestCalibration:
    @pytest.fixture
    def files(self, simulated, tmp_path, cli):
        bench = tmp_path / "bench.toml"
        bench.write_text(bench_text(simulated, ["meter"]))
        status, out, _ = cli("calibrate", "--bench", bench, "--meter", simulated.addresses["meter"])
        assert status == 0 and "Valid until" in out
        return bench, tmp_path / "bench.calibration.json", write_plan(tmp_path, GAIN, limits=[])

    def test_a_run_without_a_meter_uses_it(self, simulated, files):
        bench, _, plan = files
        record = run_plan(plan, bench).record
        gains = rows(record, "gain")
        assert not record.warnings
        assert "calibration" in [line.source for line in gains[0].budget]
        assert gains[0].uncertainty < 0.5
        assert np.abs([g.value for g in gains] - simulated.truth.gain).max() < gains[0].uncertainty

    @pytest.mark.parametrize(
        ("change", "warning"),
        [
            ({"valid_until": str(date(2020, 1, 1))}, "expired on 2020-01-01"),
            ({"generator": "Other"}, "another generator"),
        ],
    )
    def test_one_that_no_longer_holds_is_not_used(self, files, change, warning):
        bench, stored, plan = files
        stored.write_text(json.dumps(json.loads(stored.read_text()) | change))
        record = run_plan(plan, bench).record
        assert warning in record.warnings[0]
        assert rows(record, "gain")[0].uncertainty > 2

    def test_a_damaged_one_is_named(self, files, cli, tmp_path):
        bench, stored, plan = files
        stored.write_text("{")
        status, _, err = cli("run", plan, "--bench", bench, "--out", tmp_path)
        assert status == 2 and "is not a valid calibration" in err


class TestFlashing:
    def run(self, simulated, tmp_path, code):
        image = tmp_path / "new; $(image).bin"
        image.write_bytes(b"abc")
        bench = bench_of(simulated, unit={"flash": [sys.executable, "-c", code, "{image}"]})
        return run_plan(write_plan(tmp_path, NOISE), bench, firmware=image).record

    def test_the_images_name_is_one_argument_and_its_hash_is_recorded(self, simulated, tmp_path):
        code = "import shutil, sys; shutil.copy(sys.argv[1], sys.argv[1] + '.flashed')"
        unit = self.run(simulated, tmp_path, code).units[0]
        assert (tmp_path / "new; $(image).bin.flashed").read_bytes() == b"abc"
        assert unit.image_sha256.startswith("ba7816bf8f01cfea")  # FIPS 180's example
        assert unit.firmware == "simulator"

    def test_the_command_gets_a_plain_serial_and_no_other(self, simulated, tmp_path):
        (image := tmp_path / "{serial}.bin").touch()
        code = "import sys; print(sys.argv[2], file=open(sys.argv[1], 'a'))"
        command = [sys.executable, "-c", code, "{image}", "--id={serial}"]
        plan, bench = write_plan(tmp_path, NOISE), bench_of(simulated, unit={"flash": command})
        for serial in (None, "--erase", "A&B"):
            with pytest.raises(InputError, match="flash command"):
                run_plan(plan, bench, firmware=image, serial=serial)
        run_plan(plan, bench, firmware=image, serial="SIM-0002")
        assert image.read_text() == "--id=SIM-0002\n"

    def test_a_failure_is_the_rigs(self, simulated, tmp_path):
        record = self.run(simulated, tmp_path, "raise SystemExit('no probe found')")
        assert record.exit_status == 3 and "no probe found" in record.error


@pytest.mark.parametrize(
    ("probes", "message"),
    [({"tx": 2, "rx1": 1}, "trigger"), ({"rx2": 4, "rx3": 3}, "shows another unit's pulses")],
)
def test_probes_on_the_wrong_units_are_found(simulated, probes, message):
    record = check_bench(bench_of(simulated, scope={"probes": probes, "timeout_s": 1}))
    assert record.error.startswith("probes:") and message in record.error


@pytest.mark.parametrize(
    ("without", "ratio", "message"),
    [
        ([], 500, "sees 50%"),
        (["meter"], 100, "sees 0.10 times"),
        (["meter"], 1, "[attenuator]"),  # 1 mVpp would be under the generator's range
    ],
)
def test_a_wrong_attenuator_is_found_with_no_fixture(without, ratio, message):
    with SimulatedBench(fixture="none") as simulated:
        bench = bench_of(simulated, ["fixture", "scope", *without], attenuator={"ratio": ratio})
        assert message in check_bench(bench).error


def test_a_low_voltage_limit_does_not_leave_the_inputs_unchecked():
    with SimulatedBench(faults=["generator-off"]) as simulated:
        record = check_bench(bench_of(simulated, ["meter", "scope"], max_input_vpp=0.0005))
    assert "no stimulus" in record.error


def test_a_malformed_address_is_bad_input_and_not_a_broken_rig(simulated):
    with pytest.raises(InputError, match="generator: 'lab' is not an instrument's address"):
        check_bench(bench_of(simulated, ["scope"], generator={"address": "lab"}))


def test_a_manual_fixture_with_nobody_to_ask_is_the_rigs_fault(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdin", io.StringIO())
    with SimulatedBench(fixture="manual") as simulated:
        (tmp_path / "bench.toml").write_text(bench_text(simulated, ["scope"]))
        status, out, _ = cli("check", "--bench", tmp_path / "bench.toml")
    assert status == 3 and "needs an operator" in out


def test_a_board_whose_gain_is_off_everywhere_is_still_the_boards_fault(tmp_path):
    faults = [f"gain:{channel}=170" for channel in range(1, 33)]
    record = simulate(write_plan(tmp_path, GAIN), faults=faults).record
    assert record.exit_status == 1 and "32 of 32 channels" in record.diagnosis[0]


def test_a_board_is_not_failed_on_a_bench_that_then_proves_faulty(tmp_path):
    plan, dead_relay = write_plan(tmp_path, NOISE), {"fixture": {"series_relay": 36}}
    run = simulate(plan, faults=["noise:7=9"], changes=dead_relay, out=tmp_path)
    assert run.record.exit_status == 3 and "series relay" in run.record.error
    assert not failures(run.record)
    assert recompute(run.folder).record.exit_status == 3


def test_an_operator_who_forgets_the_tap_gets_no_perfect_rejection(tmp_path):
    with SimulatedBench(fixture="manual") as simulated:

        def operator(text):
            simulated.set_relays(range(32) if "attenuator's output" in text else ())

        plan = write_plan(tmp_path, {"step": "cmrr", "seconds": 0.4})
        record = run_plan(plan, bench_of(simulated), prompt=operator).record
    assert record.exit_status == 3 and "common-mode signal" in record.error


def test_a_tone_at_half_the_sample_rate_is_not_played(tmp_path):
    record = simulate(write_plan(tmp_path, GAIN | {"frequency_hz": 1024})).record
    assert record.exit_status == 3 and "half the unit's sample rate" in record.error
