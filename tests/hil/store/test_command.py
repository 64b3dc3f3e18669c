"""`wbsn index`, and what it exports."""

import csv
import json
from datetime import timedelta

import pytest

from wbsn.hil.results.record import StepOutcome
from wbsn.hil.store.csv_export import escape_cell

from .made_runs import START, row, write_disposition, write_run

# The keys in a record that OpenHTF 1.6.3 wrote.
RECORD_KEYS = """dut_id start_time_millis end_time_millis outcome outcome_details marginal metadata
    phases subtests branches diagnosers diagnoses log_records station_id code_info"""
PHASE_KEYS = """measurements options diagnosers subtest_name start_time_millis end_time_millis
    attachments diagnosis_results failure_diagnosis_results result outcome marginal descriptor_id
    name codeinfo"""


def exported(cli, tmp_path):
    for _ in range(2):
        assert cli("index", tmp_path / "runs", "--openhtf", tmp_path / "htf")[0] == 0
    return [json.loads(path.read_text()) for path in sorted((tmp_path / "htf").iterdir())]


def test_it_counts_and_names_what_it_skipped(cli, tmp_path, url):
    write_run(tmp_path, "SU-1")
    (write_run(tmp_path, "SU-2") / "record.json").write_text("{")
    status, out, err = cli("index", tmp_path, "--db", url, "--rebuild", "--json")
    found = json.loads(out)
    assert (status, found["runs"], found["added"], len(found["damaged"])) == (0, 1, 1, 1)
    assert "SU-2" in err
    assert "tiger" not in out + err


def test_the_csv_has_every_stations_values_exactly(cli, tmp_path, url):
    rows = [row(-0.1 - 0.2, channel=7, uncertainty=0.01, conditions={"band": "eeg"}), row(None)]
    write_run(tmp_path / "a", "=1+1", rows=rows, lot="007", operator='Zoë, "Z"\nsecond line')
    write_run(tmp_path / "b", "SU-2", 1, rows=[], error="the generator is off")
    cli("index", tmp_path / "a", "--db", url)
    assert cli("index", tmp_path / "b", "--db", url, "--csv", tmp_path / "all.csv")[0] == 0
    first, second, third = read_csv(tmp_path / "all.csv")
    assert float(first["value"]) == -0.1 - 0.2
    assert (first["channel"], first["conditions"], first["high"]) == ("7", "band=eeg", "3.0")
    assert (first["serial"], first["lot"]) == ("'=1+1", "'007")
    assert first["operator"] == 'Zoë, "Z" second line'
    assert (second["value"], second["verdict"], second["run_verdict"]) == ("", "fail", "fail")
    assert (third["error"], third["name"]) == ("the generator is off", "")


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_exports_tell_undecided_and_silent_boards_from_rig_errors(cli, tmp_path):
    runs = tmp_path / "runs"
    write_run(runs, "A", 0, [row(3.01, uncertainty=0.1)], work_order="=WO")
    write_run(runs, "B", 1, [], error="silent", cause="no_answer")
    write_run(runs, "C", 2, [], error="no scope")
    write_disposition(runs, "A", 3, "accept")
    assert cli("index", runs, "--csv", tmp_path / "all.csv")[0] == 0
    rows = read_csv(tmp_path / "all.csv")
    assert [each["outcome"] for each in rows] == ["undecided", "no_answer", "rig", "accept"]
    assert [each["work_order"] for each in rows] == ["'=WO", "", "", ""]
    assert list(rows[0])[25:] == ["reason", "outcome", "work_order"]  # 0.1.0 ended at `reason`
    codes = [each["outcome_details"][0]["code"] for each in exported(cli, tmp_path)]
    assert codes == ["UNDECIDED", "NO_ANSWER", "RIG_ERROR"]


def test_an_export_can_cover_one_day(cli, tmp_path):
    for day, serial in enumerate("ABC"):
        write_run(tmp_path / "runs", serial, day * 24 * 60)
    day = f"{(START + timedelta(days=1)).astimezone():%Y-%m-%d}"
    files = "--csv", tmp_path / "day.csv", "--openhtf", tmp_path / "htf"
    status, out, _ = cli("index", tmp_path / "runs", "--since", day, "--until", day, *files)
    assert status == 0 and "1 of those runs" in out
    assert [each["serial"] for each in read_csv(tmp_path / "day.csv")] == ["B"]
    assert len(list((tmp_path / "htf").iterdir())) == 1


@pytest.mark.parametrize("command", ["index", "stats"])
def test_the_folder_above_the_runs_is_refused_and_left_alone(cli, tmp_path, command):
    write_run(tmp_path / "runs", "SU-1")
    status, _, err = cli(command, tmp_path)
    assert status == 2 and f"did you mean {tmp_path / 'runs'}?" in err
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]


def test_text_that_a_spreadsheet_would_run_or_change_is_guarded():
    changed = "=A1 +1 -1 @SUM(A1) 007 1.10 12E3 3-4 1/2/26 12:30 MAR1 1-Dec TRUE 5% 123456789012"
    for text in changed.split():
        assert escape_cell(text) == f"'{text}"
    for text in ["SU-0042", "7", "0", "1.2.0", "%", "rx1", "MARK1", "V/V", ""]:
        assert escape_cell(text) == text
    assert escape_cell("\t=1;=2") == "' =1;'=2"


def test_openhtf_gets_an_outcome_for_each_channel(cli, tmp_path):
    rows = [
        row(2.99, channel=1, uncertainty=0.1, step="noise"),
        row(4.0, channel=2, step="noise"),
        row(None, channel=3, step="noise"),
        row(1.0, channel=4, step="noise").skipped("invalid"),
        *(row(f, "gain", 1, 1.0, 3.0, conditions={"hz": f}) for f in (1.0, 2.0, 2.0)),
    ]
    steps = [
        StepOutcome(name="noise", status="done"),
        StepOutcome(name="supply", status="skipped", required=False),
    ]
    write_run(tmp_path / "runs", "../SU-1", rows=rows, steps=steps, lot="L1", station="a")
    [record] = exported(cli, tmp_path)
    noise, _, gain = phases = record["phases"]
    assert set(record) == set(RECORD_KEYS.split())
    assert all(set(phase) == set(PHASE_KEYS.split()) for phase in phases)
    assert (record["dut_id"], record["station_id"], record["outcome"]) == ("../SU-1", "a", "FAIL")
    assert record["start_time_millis"] == START.timestamp() * 1000
    assert record["metadata"]["wbsn"]["lot"] == "L1"
    assert [phase["outcome"] for phase in phases] == ["FAIL", "SKIP", "PASS"]
    found = noise["measurements"]
    assert [each["outcome"] for each in found.values()] == ["PASS", "FAIL", "FAIL", "SKIPPED"]
    assert found["noise_rms[1]"]["docstring"].startswith("marginal")
    assert found["noise_rms[2]"]["validators"] == ["x <= 3.0"]
    assert found["noise_rms[2]"]["units"] == {"name": "microvolt", "code": "D82", "suffix": "µV"}
    assert [each["measured_value"] for each in gain["measurements"].values()] == [1, 2, 2]
    assert gain["measurements"]["gain[1,hz=1.0]"]["validators"] == ["1.0 <= x <= 3.0"]


def test_openhtf_is_told_of_no_pass_that_was_not_earned(cli, tmp_path):
    write_run(tmp_path / "runs", "A", 0, [row(2.99, uncertainty=0.1)], simulated=True)
    write_run(tmp_path / "runs", "B", 1, error="no scope")
    write_run(tmp_path / "runs", "C", 2, [row(2.0, high=None)])
    assert [
        (each["outcome"], each["marginal"], each["outcome_details"][0]["code"])
        for each in exported(cli, tmp_path)
    ] == [("PASS", True, "SIMULATED"), ("ERROR", False, "RIG_ERROR"), ("ERROR", False, "NO_LIMITS")]


@pytest.mark.parametrize(
    "url",
    [
        "hunter2",
        "postgresql:/me:hunter2@localhost/db",
        "postgresql://me:hunter2/db",
        "postgresql://me:pa@hunter2@localhost/db",
        "postgresql://localhost:1/db?password=pa@hunter2",
        "postgresql://me:hunter2@localhost:99999/db",
        "mysql://me:hunter2@localhost/db",
        "sqlite://me:hunter2@localhost/db",
        "sqlite://",
        "sqlite:///:memory:",
        "postgresql:///db?host=localhost&port=hunter2",
    ],
)
def test_a_bad_url_is_refused_without_being_repeated(cli, tmp_path, url):
    status, out, err = cli("index", tmp_path, "--db", url)
    assert (status, out) == (2, "")
    assert "hunter2" not in err and "write" in err


@pytest.mark.parametrize("command", ["index", "stats"])
def test_a_refusal_gives_its_reason_and_no_password(cli, tmp_path, server, command):
    right, at = server.url("postgres"), f"host={server.folder}&port=5432"
    for url, reason in [
        (right.replace(server.password, "hunter2"), "authentication failed"),
        (f"postgresql:///postgres?user=wbsn&password=hunter2&{at}", "authentication failed"),
        (server.url("absent"), "does not exist"),
        (f"postgresql://me:hunter2@/db?host={tmp_path}", "No such file"),
    ]:
        status, _, err = cli(command, tmp_path, "--db", url)
        assert status == 3 and reason in err
        assert "hunter2" not in err and server.password not in err


def test_wrong_paths_are_named_and_nothing_is_overwritten(cli, tmp_path):
    run = write_run(tmp_path, "SU-1")
    before = (run / "record.json").read_bytes()
    for arguments, words in [
        ([tmp_path / "absent"], "not a folder"),
        ([run], "is one run"),
        ([tmp_path, "--csv", run / "record.json"], "ends in .csv"),
        ([tmp_path, "--csv", tmp_path / "absent" / "a.csv"], "no folder"),
        ([tmp_path, "--openhtf", run / "record.json"], "record.json"),
    ]:
        status, _, err = cli("index", *arguments)
        assert status == 2 and words in err
    assert [(path.name, path.read_bytes()) for path in run.iterdir()] == [("record.json", before)]
    assert [path.name for path in tmp_path.rglob("*")] == [run.name, "record.json"]


def test_the_folder_is_runs_and_a_database_is_exported_without_any(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_run(tmp_path / "runs", "SU-1")
    assert "1 indexed just now" in cli("index")[1]
    write_run(tmp_path / "runs", "SU-2")
    db = "--db", "sqlite:///runs/index.sqlite"
    assert ": 1; no folder was read" in cli("index", *db, "--csv", "all.csv")[1]
    assert "SU-1" in (tmp_path / "all.csv").read_text("utf-8")
    status, _, err = cli("index", *db, "--rebuild")
    assert status == 2 and "needs the folder" in err


def test_replacing_a_csv_file_gives_a_warning(cli, tmp_path):
    write_run(tmp_path / "runs", "SU-1")
    path = tmp_path / "all.csv"
    status, _, err = cli("index", tmp_path / "runs", "--csv", path)
    assert (status, err) == (0, "")
    path.write_text("earlier contents")
    status, out, err = cli("index", tmp_path / "runs", "--csv", path, "--json")
    assert (status, err) == (0, f"warning: replaced the existing file {path}\n")
    assert json.loads(out)["runs"] == 1 and "SU-1" in path.read_text("utf-8-sig")
