"""Runs on a sound card. The simulated board gets what the real PortAudio played."""

import contextlib
import io
import json
import sys

import numpy as np
import pytest

from tests.benches import GAIN, bench_text, failures, rows, write_plan
from tests.cheap_bench import CARD, AnalogOutput, recorded_card
from wbsn.errors import InputError
from wbsn.hil.config.bench import Bench
from wbsn.hil.rig.setup import check_bench
from wbsn.hil.runs import recompute, run_plan
from wbsn.hil.sim import ADS1299, SimulatedBench

ABSENT = "meter", "scope", "sync", "supply", "partner"


@pytest.fixture
def card(tmp_path, monkeypatch, lacking):
    with recorded_card(tmp_path, monkeypatch, lacking) as recorder:
        yield AnalogOutput(recorder, monkeypatch)


@pytest.fixture
def bench(card, tmp_path):
    """Start a simulated board behind the card, and return the path of its bench file."""
    with contextlib.ExitStack() as stack:

        def start(*faults, without=ABSENT, generator=(), fixture="none", **options):
            card.simulated = SimulatedBench(faults=faults, fixture=fixture, **options)
            stack.enter_context(card.simulated)
            changes = {
                "generator": {"address": CARD, **dict(generator)},
                "attenuator": {"ratio": card.ratio},
            }
            (tmp_path / "bench.toml").write_text(bench_text(card.simulated, without, **changes))
            return tmp_path / "bench.toml"

        yield start


def skipped(record):
    steps = {step.name.split()[0]: step.reason for step in record.steps if step.status == "skipped"}
    return steps | {row.name: row.reason for row in record.measurements if row.verdict == "skipped"}


def true_gains(card):
    return np.asarray(card.simulated.truth.gain)


def test_with_an_unknown_level_quick_judges_only_what_does_not_depend_on_it(card, bench, tmp_path):
    card.full_scale_vpp, card.coupling_hz = 1.6, 20
    run = run_plan("quick", bench(), out=tmp_path)
    record, reasons = run.record, skipped(run.record)
    assert record.verdict == "pass", record.error
    assert "gain is only relative" in record.warnings[0]
    assert {"gain", "gain_mean", "snr", "sinad", "input_range"} == {
        name for name, reason in reasons.items() if "level is unknown" in reason
    }
    assert {row.value for row in rows(record, "gain") + rows(record, "cutoff_low")} == {None}
    assert "time base" in reasons["clock_error"] and "cannot play pulses" in reasons["polarity"]
    judged = {row.name for row in record.measurements if row.verdict == "pass"}
    assert judged >= {"noise_rms", "gain_relative", "gain_spread", "thd", "cutoff_high"}
    gains = true_gains(card)
    found = [row.value for row in rows(record, "gain_relative")]
    assert found == pytest.approx(100 * (gains / np.median(gains) - 1), abs=0.05)
    cutoffs_hz = card.simulated.truth.cutoff_high_hz("eeg")
    for row, true_hz in zip(rows(record, "cutoff_high"), cutoffs_hz, strict=True):
        assert abs(row.value - true_hz) < row.uncertainty < 15
    assert card.largest_vpp < 0.0085
    again = recompute(run.folder).record
    assert [row.verdict for row in again.measurements] == [r.verdict for r in record.measurements]


def test_with_an_unknown_level_bad_channels_are_named(card, bench):
    faults = "noise:3=4.5", "gain:7=183", "gain:9=0", "distortion:12=1.5", "high-corner:20=400"
    record = run_plan("quick", bench(*faults)).record
    assert record.verdict == "fail"
    expected = [("noise_rms", "3"), ("gain_relative", "7"), ("gain_relative", "9"), ("thd", "12")]
    assert failures(record) >= {*expected, ("cutoff_high", "20")}
    assert {channel for _, channel in failures(record)} <= {None, "3", "7", "9", "12", "20"}
    assert "7 and 9 have less gain than the other channels" in " ".join(record.diagnosis)


def test_a_slow_amplifier_gets_a_verdict_though_the_card_weakens_its_tones(
    card, bench, demo_driver
):
    card.coupling_hz = 20
    record = run_plan("quick", bench("gain:3=23", amplifier=ADS1299), profile="ads1299").record
    assert {each for each in failures(record) if each[1]} == {("gain_relative", "3")}
    assert "set its coupling_hz" in skipped(record)["thd"]
    assert "as wide as the limits" in skipped(record)["cutoff_high"]
    assert rows(record, "clock_error")[0].verdict == "pass"


def test_a_plan_that_needs_absolute_gain_cannot_pass_without_a_level(bench, tmp_path):
    thd = {"step": "distortion", "levels": [1], "seconds": 0.2}
    limits = [
        {"name": "gain", "low": 188, "high": 196},
        {"name": "thd", "high": 1, "input_vpp": 0.008},
    ]
    record = run_plan(write_plan(tmp_path, GAIN, thd, limits=limits), bench()).record
    assert (record.verdict, record.cause) == ("error", "incomplete")
    assert "level is unknown; run wbsn calibrate" in record.error
    assert "applies at one level" in skipped(record)["thd"]


def test_a_typed_reading_gives_absolute_gain_until_the_volume_changes(
    card, bench, cli, monkeypatch, tmp_path
):
    path = bench()
    monkeypatch.setattr(sys, "stdin", io.StringIO(f"{card.reading_vrms():.4f} V\n"))
    status, _, asked = cli("calibrate", "--bench", path, "--reading-percent", 0.5)
    assert status == 0 and "measure the AC voltage" in asked
    stored = json.loads(path.with_suffix(".calibration.json").read_text())
    assert stored["reading_vrms"] == pytest.approx(card.reading_vrms(), abs=1e-4)

    plan = write_plan(tmp_path, GAIN, GAIN | {"frequency_hz": 11})
    record = run_plan(plan, path).record
    at_40_hz, at_11_hz = (rows(record, "gain", frequency_hz=hz) for hz in (40, 11))
    assert [row.value for row in at_40_hz] == pytest.approx(true_gains(card), rel=1.5e-3)
    assert {"calibration", "output impedance"} < {line.source for line in at_40_hz[0].budget}
    assert {row.verdict for row in at_40_hz} <= {"pass", "marginal"}
    assert at_11_hz[0].value < 170  # the card's coupling, which must not fail the board
    assert {row.verdict for row in at_11_hz} == {"skipped"} and "coupling" in at_11_hz[0].reason

    plan = write_plan(tmp_path, GAIN)
    card.full_scale_vpp *= 0.95
    record = run_plan(plan, path).record
    assert record.verdict == "error" and not failures(record)
    assert "volume had changed" in skipped(record)["gain"]
    card.full_scale_vpp *= 0.85
    record = run_plan(plan, path).record
    assert (record.verdict, record.cause) == ("error", "rig") and "its volume" in record.error


def test_a_meter_gives_the_level_with_or_without_a_calibration(card, bench, cli, tmp_path):
    card.full_scale_vpp, card.ratio = 12, 1000
    path = bench("gain:7=185", without=ABSENT[1:], generator={"full_scale_vpp": 20})
    plan = write_plan(tmp_path, GAIN)
    metered = run_plan(plan, path).record
    assert cli("calibrate", "--bench", path)[0] == 0
    changes = {"generator": {"address": CARD, "full_scale_vpp": 20}}
    path.write_text(bench_text(card.simulated, ABSENT, **changes))
    for record in (metered, run_plan(plan, path).record):
        assert {name for name, channel in failures(record) if channel} == {"gain", "gain_relative"}
        assert {channel for _, channel in failures(record)} <= {"7", None}
        for row, true in zip(rows(record, "gain"), true_gains(card), strict=True):
            assert abs(row.value - true) < row.uncertainty < 0.6


@pytest.mark.parametrize(
    ("full_scale_vpp", "message"),
    [(0.4, None), (6, None), (0, "Turn the sound card's volume up"), (30, "set full_scale_vpp")],
)
def test_the_self_check_accepts_any_plausible_level(card, bench, full_scale_vpp, message):
    card.full_scale_vpp = full_scale_vpp
    record = check_bench(Bench.load(bench(fixture="numato")))
    assert message in record.error if message else record.error is None
    assert card.largest_vpp < 0.005


def test_a_fixture_works_with_an_unknown_level_but_not_through_its_loud_tap(card, bench, tmp_path):
    card.full_scale_vpp = 0.9
    plan = write_plan(tmp_path, {"step": "wiring"}, {"step": "cmrr", "input_vpp": 0.01})
    record = run_plan(plan, bench("swap:7=8", fixture="numato")).record
    assert record.diagnosis == ("channels 7 and 8 are swapped",)
    assert "at full volume could exceed" in skipped(record)["cmrr"]


def test_an_underrun_during_a_capture_ends_the_run(bench, monkeypatch, tmp_path):
    stream = sys.modules["sounddevice"].OutputStream
    write = stream.write
    monkeypatch.setattr(stream, "write", lambda *given: write(*given) or True)
    record = run_plan(write_plan(tmp_path, GAIN), bench()).record
    assert (record.verdict, record.cause) == ("error", "rig") and "underrun" in record.error


def test_a_divider_that_cannot_protect_the_inputs_is_refused():
    text = '[generator]\naddress = "{}"\n{}\n[attenuator]\nratio = 20\n'
    text += "ratio_uncertainty_percent = 1\ninput_ohms = 1e4"
    with pytest.raises(InputError, match="a ratio of at least 30"):
        Bench.parse(text.format(CARD, ""))
    with pytest.raises(InputError, match="coupling_hz describes a sound card"):
        Bench.parse(text.format("192.0.2.10:5025", "coupling_hz = 5"))


@pytest.mark.parametrize(
    ("typed", "flags", "message"),
    [
        ("", (), "give it as --reading"),
        ("half\n", (), "not a number of volts"),
        ("", ("--reading", 482), "is it in volts?"),
        ("", ("--reading", "nan"), "above zero"),
        ("", ("--reading", 0.5, "--reading-percent", 0), "limit of error"),
        ("", ("--reading", 0.5, "--meter", "127.0.0.1:1"), "on a bench with no meter"),
    ],
)
def test_a_bad_reading_is_refused_and_nothing_is_stored(
    card, cli, monkeypatch, tmp_path, typed, flags, message
):
    path = tmp_path / "bench.toml"
    cli("example", "cheap", path)
    path.write_text(path.read_text().replace("audio://USB Audio", CARD))
    monkeypatch.setattr(sys, "stdin", io.StringIO(typed))
    status, _, error = cli("calibrate", "--bench", path, *flags)
    assert status == 2 and message in error
    assert not path.with_suffix(".calibration.json").exists()
