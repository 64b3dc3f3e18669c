"""JSON, JUnit and the terminal."""

import io
import json
from xml.etree import ElementTree

import pytest
from rich.console import Console

from wbsn.hil import reports
from wbsn.hil.results.record import Record, StepOutcome


def printed(record, encoding="utf-8"):
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    reports.terminal.print_record(record, Console(file=file, width=80))
    file.seek(0)
    return file.read()


def test_json_gives_the_record_back(record, hostile):
    for each in (record, hostile[0]):
        text = reports.to_json(each)
        assert text.isascii()
        assert Record.model_validate(json.loads(text, parse_constant=pytest.fail)) == each


def test_json_has_null_for_what_is_not_finite(make_row):
    row = make_row("cmrr", float("inf"), "dB", low=75, gain=float("nan"))
    text = reports.to_json(Record(measurements=[row], signal_seconds=float("inf")).concluded())
    parsed = json.loads(text, parse_constant=pytest.fail)
    assert (parsed["schema"], parsed["verdict"], parsed["signal_seconds"]) == (1, "fail", None)
    assert parsed["measurements"][0]["value"] is None


def test_junit_has_a_case_with_value_unit_and_limits_for_each_row(record):
    (suite,) = ElementTree.fromstring(reports.render_junit(record))
    cases = suite.findall("testcase")
    assert len({case.get("name") for case in cases}) == len(record.measurements) + 2
    totals = [int(suite.get(key)) for key in ("tests", "failures", "errors", "skipped")]
    assert totals == [len(cases), 1, 0, 2]
    assert "SIMULATED" in suite.get("name")
    failed = suite.find("testcase[failure]")
    properties = {each.get("name"): each.get("value") for each in failed.iter("property")}
    expected = {"channel": "7", "value": "4.5", "unit": "uV", "high": "3", "verdict": "fail"}
    assert {key: properties[key].removesuffix(".0") for key in expected} == expected


def test_junit_calls_a_failed_rig_an_error_and_survives_any_text(hostile):
    (suite,) = ElementTree.fromstring(reports.render_junit(hostile[0]))
    assert "<script>" in suite.find("testcase[@name='run']/error").get("message")
    assert suite.find(".//script") is None


def test_the_terminal_gives_verdict_cause_and_failure_first(record):
    lines = printed(record).splitlines()
    assert lines[0].split()[:2] == ["FAIL", "SIMULATED"]
    assert "channel 7 is noisy" in lines[1]
    assert "noise_rms channel 7: 4.500 ± 0.021 µV, limit ≤ 3 µV" in lines[2]
    assert len(lines) < 30


def test_a_real_run_is_not_called_simulated(record):
    real = record.model_copy(update={"simulated": False})
    for text in (printed(real), reports.render_junit(real), reports.render_html(real)):
        assert "SIMULATED" not in text


@pytest.mark.parametrize("encoding", ["utf-8", "ascii", "cp1252"])
def test_text_cannot_steer_the_terminal_or_overflow_its_encoding(hostile, record, encoding):
    text = printed(hostile[0], encoding)
    assert "[/red]" in text
    assert not set(text) & set("\x1b\0\u202e")
    assert "4.500" in printed(record, encoding)


def test_a_measured_file_gets_a_line_for_each_channel_in_its_order(make_row):
    rows = [
        make_row(name, value, unit, 0.01, channel)
        for channel in ("Fz", "A1")
        for name, value, unit in (("frequency", 2.638, "Hz"), ("thd", 2.92, "%"))
    ]
    *_, heading, first, second = printed(Record(source="a.bdf", measurements=rows)).splitlines()
    assert heading.split() == ["channel", "frequency", "(Hz)", "thd", "(%)"]
    assert first.split() == ["Fz", "2.638", "±", "0.010", "2.920", "±", "0.010"]
    assert second.startswith("A1")


def test_a_long_summary_keeps_each_value_beside_its_own_limit_and_ends_in_the_verdict(make_row):
    rows = [make_row(f"own{n}", 1.0, "V", band=band) for n in range(20) for band in ("eeg", "emg")]
    rows += [
        make_row("supply_current", 6.5, "mA", None, "tx", 5.2, 7.8),
        make_row("supply_current", 120.0, "mA", None, "sensor"),
    ]
    lines = printed(Record(measurements=rows).concluded()).splitlines()
    assert [" ".join(line.split()) for line in lines[-4:]] == [
        "supply_current tx 6.500 mA 5.2 to 7.8 pass",
        "supply_current sensor 120 mA",
        "",
        "PASS",
    ]
    assert sum(line.startswith("own") for line in lines) == 20


def test_two_limits_on_one_sweep_get_ranges_that_do_not_overlap(record):
    (thd,) = reports.grouping.families([row for row in record.measurements if row.name == "thd"])
    labels = [thd.label(rows, thd.brief_lines) for rows in thd.brief_lines]
    assert labels == ["1–10 Hz, 100 Hz", "20–80 Hz"]


def test_steps_that_were_not_done_are_counted_and_named(record):
    steps = [
        StepOutcome(name=name, status="skipped", required=name == "a", reason="no scope")
        for name in "abc"
    ]
    record = record.model_copy(update={"steps": (*steps, StepOutcome(name="d", status="done"))})
    assert "step a and optional steps b, c: no scope" in printed(record)
    assert "3 of 4 steps were not done" in reports.render_html(record).partition("</header>")[0]


def test_a_failure_that_the_diagnosis_states_is_not_repeated(make_row):
    row = make_row("reset", 1, "count", high=0).model_copy(update={"reason": "it restarted"})
    failed = Record(measurements=[row]).concluded()
    assert "Failed" in printed(failed)
    text = printed(failed.model_copy(update={"diagnosis": ("it restarted",)}))
    assert (text.count("it restarted"), "Failed" in text) == (1, False)


@pytest.mark.parametrize(("level", "shown"), [("debug", False), ("error", True)])
def test_the_log_of_a_failure_is_expanded_only_if_it_reports_trouble(record, level, shown):
    page = reports.render_html(record, [], [f"10:00:00.000 WB-1 [0.500000] {level}: Text."])
    assert page.partition("<h2>Log</h2>")[2].lstrip().startswith("<details open>") == shown
