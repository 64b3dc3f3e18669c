"""The soak test's command, schedule and bookkeeping, apart from any firmware."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.benches import bench_of
from wbsn._util.durations import duration_text, parse_duration
from wbsn.hil.dut.stream_watch import Arrival, UnitReadings
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.steps.soak import session
from wbsn.hil.steps.soak.findings import MAX_EVENTS, EventLog
from wbsn.hil.steps.soak.monitor import SoakMonitor
from wbsn.hil.steps.soak.session import phase_lengths_s


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "expected"),
    [([], set()), (["reset=1"], {"reset"}), (["corruption=5"], {"data_loss_proven"})],
)
def test_it_runs_on_the_simulator(cli, tmp_path, faults, expected):
    options = [word for fault in faults for word in ("--fault", fault)]
    status, text, _ = cli(
        "run", "soak", "--sim", "--duration", "3s", "--out", tmp_path, "--json", *options
    )
    record = json.loads(text)
    assert {r["name"] for r in record["measurements"] if r["verdict"] == "fail"} == expected
    assert status == len(expected)


@pytest.mark.parametrize(("load", "outcome"), [(4, ("fail", None)), (9, ("error", "undecided"))])
def test_a_simulated_unit_that_stalls_is_undecided_only_on_an_overloaded_host(
    monkeypatch, load, outcome
):
    def stall(self, now_s, host_stalled_s, silence_s=SoakMonitor.silence_s):
        return silence_s(self, now_s, host_stalled_s) + 0.3 * (self.frames == 0)

    monkeypatch.setattr(SoakMonitor, "silence_s", stall)
    monkeypatch.setattr(session, "_load_per_core", lambda: load)
    with SimulatedBench() as simulated:
        record = run_plan("soak", bench_of(simulated), duration_s=2).record
    assert (record.verdict, record.cause) == outcome


@pytest.mark.parametrize(
    ("plan", "duration", "words"),
    [
        *(("soak", each, "is not a duration") for each in ("", "8 hours", "-5s", "nan", "1.2.3")),
        *(("soak", each, "from 2 s to 30 days") for each in ("0", "31d", "9" * 400)),
        ("selftest", "90s", "which selftest does not have"),
    ],
)
def test_a_wrong_duration_is_refused(cli, tmp_path, plan, duration, words):
    options = "--unit", "tcp://127.0.0.1:0", "--out", tmp_path, f"--duration={duration}"
    status, _, error = cli("run", plan, *options)
    assert (status, words in error, list(tmp_path.iterdir())) == (2, True, [])


def test_durations_are_read_as_people_write_them():
    texts = "90s", "8h", " 1H30m", "2 min", "1.5d", "45"
    assert [parse_duration(text) for text in texts] == [90, 28800, 5400, 120, 129600, 45]


@given(st.integers(0, 30 * 86400))
def test_a_printed_duration_reads_back(seconds):
    assert parse_duration(duration_text(seconds)) == seconds


@given(st.floats(2, 30 * 86400))
def test_the_phases_fill_the_duration_and_both_kinds_come_early(duration_s):
    lengths_s = list(phase_lengths_s(duration_s))
    assert 2 * sum(lengths_s) == pytest.approx(duration_s)
    assert lengths_s[0] < 60 and min(lengths_s) >= min(30, duration_s / 2)


def test_an_endless_fault_keeps_its_count_and_its_spread_in_a_bounded_list():
    log = EventLog()
    for second in range(30_000):
        log.add("bit_errors", second, second, 2, "a bit")
    events = log.events["bit_errors"]
    assert MAX_EVENTS / 2 <= len(events) <= MAX_EVENTS
    assert (sum(e.times for e in events), sum(e.amount for e in events)) == (30_000, 60_000)
    assert np.diff([event.start_s for event in events]).max() < 30_000 / 50


def monitor_after(delay_s=0.0, host_s=0.0, missing=0, overwritten=0):
    """The monitor of a stream whose 100th frame comes this late, after this gap."""
    monitor, frame_s = SoakMonitor(2048, 0.2, 1.0, 0.0), 32 / 2048
    monitor.begin_stream(True, 32, 0.0, 0.0)
    monitor.add_readings(UnitReadings(0.0, 0.0, 0.0, 0))
    counts = np.zeros((32, 32), np.int16)
    for frame in range(99):
        monitor.add_arrival(Arrival(32 * frame, counts, (frame + 1) * frame_s, 0.0))
    late_s = 100 * frame_s + delay_s
    monitor.add_arrival(Arrival(32 * 99 + missing, counts, late_s, host_s, missing, overwritten))
    return monitor


@pytest.mark.parametrize(
    ("stream", "kinds"),
    [
        ({"delay_s": 0.19}, ""),
        ({"delay_s": 0.21}, "stalls"),
        ({"delay_s": 0.3, "host_s": 0.26}, "host_stall"),
        ({"delay_s": 0.8, "host_s": 0.5}, "host_stall stalls"),
        ({"delay_s": 3.4, "host_s": 3}, "host_stall"),  # TCP may be waiting to retry
        ({"delay_s": 8, "host_s": 3}, "host_stall stalls"),
        ({"missing": 64}, "data_loss"),
        ({"missing": 1}, "skipped_samples"),
        ({"missing": 50, "overwritten": 50}, "overruns"),
        ({"delay_s": 3, "host_s": 3, "missing": 50, "overwritten": 50}, "host_stall host_loss"),
        ({"delay_s": 0.2, "host_s": 0.2, "missing": 4096}, "host_stall data_loss"),
    ],
)
def test_silence_and_loss_go_to_whoever_can_have_caused_them(stream, kinds):
    assert set(monitor_after(**stream).log.events) == set(kinds.split())


@pytest.mark.parametrize(("host_s", "latency_s"), [(0, 0.3), (0.01, 0.29), (0.3, 0)])
def test_the_latency_keeps_what_a_stall_of_the_host_cannot_explain(host_s, latency_s):
    most = monitor_after(delay_s=0.3, host_s=host_s).latency.quantile_s(1.0)
    assert most.value == pytest.approx(latency_s, abs=0.002)
