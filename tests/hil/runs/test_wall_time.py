"""What keeps a board's wall time short: few round trips, and a bench that stays open."""

import pytest

from tests.benches import GAIN, SYNC, bench_of, failures, round_trips, rows, write_plan
from wbsn.errors import InputError
from wbsn.hil.instruments.generators import Sdg
from wbsn.hil.rig.setup import check_bench
from wbsn.hil.runs import OpenBench, recompute, run_plan
from wbsn.hil.sim import SimulatedBench

pytestmark = pytest.mark.slow

OWN = {role: {"status": "rig"} for role in ("tx", "rx1", "rx2", "rx3")}


class Line:
    def __init__(self, stack, without=(), changes=None, **options):
        self.sim = stack.enter_context(SimulatedBench(**options))
        self.bench = bench_of(self.sim, without, **(changes or {}))
        self.open, self.lines = stack.enter_context(OpenBench()), []

    def test(self, plan, **options):
        self.lines.clear()
        run = run_plan(plan, self.bench, trace=self.lines.append, keep_open=self.open, **options)
        return run.record

    def sent(self, text):
        return sum(text in line for line in self.lines)


def test_round_trips_of_a_run_and_of_a_second_board(stack, tmp_path):
    line, alone = Line(stack), []
    run = run_plan("production", line.bench, trace=alone.append, out=tmp_path)
    assert round_trips(alone) <= 200
    assert all(step.wall_seconds is not None for step in run.record.steps)
    assert run.record.setup_wall_seconds > 0
    assert "Time per step" in run.report_path.read_text("utf-8")
    assert recompute(run.folder).record.steps == run.record.steps

    assert line.test("production").verdict == "pass"
    line.sim.swap_board("WB-2", unit_seed=1, seed=1)
    second = line.test("production")
    assert (second.verdict, second.serial) == ("pass", "WB-2")
    assert round_trips(line.lines) <= 80
    assert not line.sent("*IDN?")


def test_only_the_rigs_own_units_stay_powered_until_it_is_closed(stack, tmp_path):
    line = Line(stack, changes={"sync": {"tx": {"status": "rig"}}})
    assert line.test(write_plan(tmp_path, GAIN)).verdict == "pass"
    assert line.sim.powered & {"unit", "tx", "rx1"} == {"tx"}
    assert (line.sim.signal, line.sim.closed_relays) == (None, set())
    with pytest.raises(InputError, match="check the label"):
        line.test(write_plan(tmp_path, GAIN), serial="other")
    assert line.sim.powered & {"unit", "tx"} == {"tx"}
    assert "in use" in run_plan(write_plan(tmp_path, GAIN), line.bench).record.error
    line.open.close()
    assert not line.sim.powered & {"unit", "tx", "rx1"}


@pytest.mark.parametrize(("interval_s", "again"), [(3600, False), (0, True)])
def test_the_full_check_runs_first_and_at_its_interval(stack, tmp_path, interval_s, again):
    line = Line(stack, changes={"self_check_interval_s": interval_s})
    closes_common = "relay writeall 01"
    for full in (True, again):
        assert line.test(write_plan(tmp_path, GAIN)).verdict == "pass"
        assert bool(line.sent(closes_common)) == full


def test_a_bench_that_breaks_between_boards_fails_none(stack, tmp_path):
    line, plan = Line(stack), write_plan(tmp_path, GAIN)
    assert line.test(plan).verdict == "pass"
    model = line.sim._model
    line.sim._call(lambda: setattr(model, "_stuck_relays", frozenset({6})))  # it stays open
    record = line.test(plan)
    assert (record.cause, failures(record)) == ("rig", set())
    assert "channel 7" in record.error and "relay" in record.error
    assert "unit" not in line.sim.powered
    line.sim._call(lambda: setattr(model, "_stuck_relays", frozenset()))
    assert line.test(plan).verdict == "pass"
    assert line.sent("*IDN?")


def test_the_probes_of_each_boards_own_sync_units_are_checked(stack, tmp_path):
    line, plan = Line(stack), write_plan(tmp_path, SYNC)
    assert line.test(plan).verdict == "pass"
    model, probe = line.sim._model, line.sim._model.probe
    model.probe = lambda channel, *span: probe(min(channel, 3), *span)  # two probes on rx2
    assert "each probe is on the right unit" in line.test(plan).error


def test_a_line_with_its_own_sync_units_needs_no_scope(stack):
    record = Line(stack, ["scope"], {"sync": OWN}).test("production")
    assert record.verdict == "pass"
    assert [row.verdict for row in rows(record, "sync_input")] == ["pass"]


def test_sync_units_under_test_do_need_a_scope(stack, tmp_path):
    record = Line(stack, ["scope"]).test(write_plan(tmp_path, GAIN, SYNC))
    assert record.cause == "incomplete"


def test_an_arb_that_arrives_cut_short_is_the_rigs_fault(stack, tmp_path, monkeypatch):
    line = Line(stack, generator="sdg")
    checked = {step.name: step.status for step in check_bench(line.bench).steps}
    assert {checked[kind] for kind in ("arbitrary", "two tones", "pulses")} == {"done"}

    monkeypatch.setattr(Sdg, "_arb_codes", lambda _, s: s.codes(32767).round().astype("<i2"))
    assert "arbitrary: the generator" in check_bench(line.bench).error
    record = run_plan(write_plan(tmp_path, {"step": "corners", "seconds": 1}), line.bench).record
    assert (record.cause, failures(record)) == ("rig", set())
    assert "arbitrary: the generator" in record.error
