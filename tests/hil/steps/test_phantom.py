import json
import re

import pytest

from wbsn.hil.config.bench import Bench
from wbsn.hil.plans import plan_text
from wbsn.hil.runs import recompute, run_plan
from wbsn.hil.sim import SimulatedBench

pytestmark = pytest.mark.slow

EVOKED = '[[steps]]\nstep = "phantom_evoked"\nloops = 4\n'
COUPLING = '[[steps]]\nstep = "phantom_coupling"\nseconds = 10\n'


@pytest.fixture
def plan(tmp_path):
    """Some steps, shortened, under the shipped limits."""

    def write(steps):
        text = plan_text("phantom")[0]
        (tmp_path / "plan.toml").write_text(steps + text[text.index("[[limits]]") :], "utf-8")
        return tmp_path / "plan.toml"

    return write


def run(plan, faults=(), edit=lambda text: text, **options):
    with SimulatedBench(seed=1, faults=faults) as bench:
        return run_plan(plan, Bench.parse(edit(bench.bench_toml)), **options), bench


def test_the_shipped_plan_passes(cli, tmp_path):
    """Also on a link that loses as much as a unit may."""
    options = ["--sim", "--seed=3", "--fault=loss=0.02", "--json"]
    status, out, _ = cli("run", "phantom", *options, "--out", tmp_path)
    record = json.loads(out)
    assert (status, record["verdict"]) == (0, "pass")
    limits = re.findall(r'\[\[limits]]\nname = "(\w+)"', plan_text("phantom")[0])
    assert {m["name"] for m in record["measurements"] if m["verdict"] == "pass"} == set(limits)
    assert "partner" in [unit["role"] for unit in record["units"]]


@pytest.mark.parametrize("delay_ms", [2, 0.488])
def test_a_late_trigger_fails_and_says_why(plan, one, delay_ms):
    record = run(plan(EVOKED), [f"trigger-delay={delay_ms}"])[0].record
    assert record.verdict == "fail"
    error = one(record.measurements, "evoked_latency_error", peak="N1")
    assert error.value == pytest.approx(-delay_ms, abs=0.15)
    assert one(record.measurements, "evoked_amplitude_error", peak="N1").verdict == "pass"
    assert "triggers are recorded that much too late" in record.diagnosis[0]


@pytest.mark.parametrize(
    ("step", "faults", "failed"),
    [
        ('evoked"\nloops = 4', ["gain:{}=180"], {"evoked_amplitude_error"}),
        ('movement"\nloops = 1', ["noise:{}=200"], {"ckc_error"}),
        (
            'beta"\nloops = 1',
            ["gain:{}=170", "trigger-delay=40"],
            {"beta_amplitude_error", "beta_latency_error"},
        ),
    ],
)
def test_the_other_limits_can_fail(plan, step, faults, failed):
    everywhere = sorted({fault.format(channel) for fault in faults for channel in range(1, 33)})
    record = run(plan(f'[[steps]]\nstep = "phantom_{step}\n'), everywhere)[0].record
    assert {each.name for each in record.measurements if each.verdict == "fail"} == failed


def test_lost_samples_are_counted_and_fail_nothing(plan, one):
    record = run(plan(EVOKED.replace("4", "6")), ["loss=0.4"])[0].record
    assert one(record.measurements, "epochs_dropped", cause="gap").value > 0
    assert record.verdict == "pass"


@pytest.mark.parametrize("mains_hz", [50, 59.7])
def test_strong_hum_moves_neither_peak(plan, mains_hz):
    record = run(plan(EVOKED), ["hum=10", f"mains={mains_hz}"])[0].record
    assert record.verdict == "pass"


def test_a_deaf_receiver_fails(plan):
    record = run(plan(EVOKED), ["sync-miss:1=100"])[0].record
    assert record.verdict == "fail"
    assert "triggers are missing" in record.diagnosis[0]


def test_coupling_sees_one_sample_between_two_crystals_and_can_be_recomputed(plan, one, tmp_path):
    done, bench = run(plan(COUPLING), ["trigger-delay=0.488", "clock=550"], out=tmp_path)
    rows = done.record.measurements
    drift = one(rows, "clock_drift")
    apart_ppm = 550 - bench.partner_truth.clock_error_ppm
    assert drift.value == pytest.approx(apart_ppm, abs=1.5 * drift.uncertainty)
    for half in ("first", "second"):
        lag = one(rows, "coupling_lag", half=half)
        assert (lag.value, lag.verdict) == (pytest.approx(-0.488, abs=0.12), "fail")
    assert recompute(done.folder).record.measurements == rows


def test_without_a_partner_there_is_no_verdict(plan):
    record = run(plan(COUPLING), edit=lambda text: re.sub(r"\[partner]\n.*\n", "", text))[0].record
    assert record.verdict == "error"
    assert "[partner]" in record.error


def test_a_trigger_that_misses_the_transmitter_is_the_rigs_fault(plan):
    record = run(plan(EVOKED + "logic_v = 1.0\n"))[0].record
    assert record.verdict == "error"
    assert "do not reach the sync transmitter" in record.error
