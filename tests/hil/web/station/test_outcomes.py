"""Undecided, dead and locked-out boards, in a browser and across stations on PostgreSQL."""

import json
import re

import pytest

from wbsn.errors import InputError, RigError
from wbsn.hil.store import Index, write_csv

from ....host.mock_units import until
from ...store.conftest import cluster, server  # noqa: F401
from ...store.made_runs import row, write_run
from ..conftest import PATIENCE_S, only_the_unit
from .operating import open_station, pages_of_a4, scan, shows, sign

GAIN_PLAN = """
name = "gain"
steps = [{step = "gain", seconds = 0.4}]
limits = [{name = "gain", low = 188.16, high = 195.84}]
"""
BORDERLINE, LUCKIER, NOISY = "gain:7=188.10", "gain:7=188.30", "noise:7=9"


@pytest.fixture
def database(server):  # noqa: F811
    return server.new_database()


def indexed(made, count):
    until(lambda: len(Index(url=made.station.config.db).runs()) == count, PATIENCE_S)


def yields(page, made):
    page.goto(f"{made.server.url}/stats")
    text = page.locator("header").inner_text()
    return re.findall(r"(\d+ of \d+);", text)


def test_a_borderline_board_is_set_aside_until_an_engineer_accepts_it(
    line, page, fits, plan_file, database
):
    made = line(plan_file(GAIN_PLAN), whole_bench=True, db=database, file='issuer = "Acme Ltd"')
    open_station(page, made)
    scan(page, made, "GOOD", "PASS")
    text = scan(page, made, "WB-00020", "UNDECIDED", BORDERLINE)
    assert "Set this board aside" in text
    assert re.search(r"Gain channel 7 18[78]\.\d+ ± 0\.\d+ V/V limit 188.16 to 195.84", text)
    fits()
    assert "an earlier test was undecided" in scan(page, made, "WB-00020", "UNDECIDED", LUCKIER)
    path = made.runs / made.station.screen.run_id / "record.json"
    saved = json.loads(path.read_text())
    assert {each["verdict"] for each in saved["measurements"]} == {"pass", "marginal", None}
    assert (saved["verdict"], saved["cause"]) == ("error", "undecided")
    assert yields(page, made) == ["1 of 2", "1 of 2"]

    page.goto(made.server.url)
    page.get_by_role("link", name="Disposition").click()
    first, retest = page.locator(".attempt-details").all_inner_texts()
    assert re.search(r"channel 7\s+18[78]\.\d+ ± 0\.\d+ V/V\s+limit 188.16", first)
    assert "earlier test was undecided" in retest
    sign(page, "Record", "188.4 on the lab's bench", "accept")
    assert "Accepted by Eve Ng: 188.4 on the lab's bench" in page.locator("#found").inner_text()
    fits()
    assert yields(page, made) == ["1 of 2", "2 of 2"]
    page.goto(f"{made.server.url}/runs/{path.parent.name}/certificate")
    header = page.locator("header").inner_text()
    assert "NOT A CERTIFICATE" in header and "accepted by Eve Ng" in header
    assert "passed" not in header


def test_an_accepted_board_is_certified_with_the_name_and_the_reason(line, page, tmp_path):
    made = line(file='issuer = "Acme Ltd"')
    made.station.simulated = False
    runs = [write_run(made.runs, "A1", n, [row(3.01, uncertainty=0.1)]) for n in range(2)]
    url = made.serve()

    def heading(run):
        page.goto(f"{url}/runs/{run.name}/certificate")
        return page.locator("h1").inner_text()

    assert heading(runs[1]) == "NOT A CERTIFICATE"
    made.station.dispose("A1", "accept", " Eve ", "2.9 µV in the shielded room")
    assert list(map(heading, runs)) == ["NOT A CERTIFICATE", "ACCEPTED"]
    text = page.locator("body").inner_text()
    assert "accepted by Eve: 2.9 µV in the shielded room" in text and "Issued by Acme Ltd" in text
    assert re.search(r"undecided\s+3.01 ± 0.10 µV", text)
    assert pages_of_a4(page) == 1
    page.evaluate("() => { window.print = () => { window.printed = true; }; }")
    page.get_by_role("button", name="Print").click()
    assert page.evaluate("window.printed")
    made.station.dispose("A1", "reject", "Eve", "dropped")
    assert heading(runs[1]) == "SUPERSEDED"

    with Index(made.runs, url=f"sqlite:///{tmp_path}/new.sqlite") as index:
        index.catch_up()
        write_csv(tmp_path / "all.csv", index.records(index.runs()))
    assert "rejected by Eve: dropped" in (tmp_path / "all.csv").read_text("utf-8")


def test_a_dead_board_is_reseated_once_and_lowers_the_yield(line, page, fits, database):
    made = line(db=database)
    open_station(page, made)
    scan(page, made, "GOOD", "PASS")
    made.edit = lambda text: only_the_unit(text).replace("[unit]", "[unit]\ntimeout_s = 0.3")
    assert "Reseat the board" in scan(page, made, "DEAD", "NO ANSWER", "silent")
    fits()
    for _ in range(2):
        text = scan(page, made, "DEAD", "NO ANSWER", "silent")
        assert "Set this board aside" in text and "Reseat the board" not in text
    assert "3 times in a row" in scan(page, made, "DEAD", "SET ASIDE", "silent")
    assert yields(page, made) == ["1 of 2", "1 of 2"]
    assert "no answer" in page.locator("#pareto").inner_text()


def test_a_board_that_is_locked_out_at_one_station_is_locked_out_at_another(
    line,
    page,
    fits,
    tmp_path,
    server,  # noqa: F811
    database,
):
    one, two = (line(name=n, runs=tmp_path / n, db=database, max_failures=2) for n in ("1", "2"))
    open_station(page, one)
    for _ in range(2):
        scan(page, one, "A1", "FAIL", NOISY)
    indexed(one, 2)
    open_station(page, two)
    text = scan(page, two, "A1", "SET ASIDE")
    assert "Give this board to the engineer" in text and "scan" not in text.lower()
    assert page.locator(".attempt").all_inner_texts() == [f"Test {n} at 1 ✕ fail" for n in (1, 2)]
    assert not two.records
    fits()

    page.get_by_role("link", name="Disposition").click()
    assert page.locator("option[value=accept]").count() == 0
    sign(page, "Record", "replaced U3", "retest")
    indexed(two, 3)
    page.goto(one.server.url)
    shows(page, "FAIL")
    assert "Engineer at 2" in scan(page, one, "A1", "PASS")

    server.stop()
    page.goto(two.server.url)
    shows(page, "READY")
    assert "This history is partial" in scan(page, two, "A1", "PASS")
    assert "other stations were not checked" in two.station.screen.record.warnings[-1]
    with pytest.raises(RigError, match="partial"):
        two.station.dispose("A1", "reject", "Eve", "scratched")
    server.start()
    until(lambda: len(one.history.board("A1", True).tests) == 4, PATIENCE_S)


def test_what_an_engineer_cannot_decide(line):
    made = line(max_failures=0)
    write_run(made.runs, "A1", rows=[row(9.0)], simulated=True)
    for arguments, cause in (
        (("A1", "accept", "Eve", "looks fine"), "only an undecided board"),
        (("A1", "reject", " ", "bent"), "name and the reason"),
        (("A1", "reject", "Eve", ""), "name and the reason"),
        (("A2", "reject", "Eve", "bent"), "no board 'A2'"),
    ):
        with pytest.raises(InputError, match=cause):
            made.station.dispose(*arguments)
    assert len(made.records) == 1


def test_a_rejection_holds_even_if_the_failure_came_from_a_clock_that_is_ahead(line):
    made = line(max_failures=0)
    write_run(made.runs, "A1", 100 * 365 * 24 * 60, [row(9.0)], simulated=True)
    made.station.dispose("A1", "reject", "Eve", "bent")
    assert [each.outcome for each in made.history.board("A1", True).entries] == ["fail", "reject"]
    assert made.test("A1").reason == "this board was rejected by Eve: bent"


def test_a_pass_from_another_program_clears_the_count_in_a_large_folder(line, monkeypatch):
    monkeypatch.setattr("wbsn.hil.results.directory._SMALL_FOLDER_NAMES", 1)
    made = line(max_failures=1)
    write_run(made.runs, "A1", 0, [row(9.0)], simulated=True)
    assert made.test("A1").code == "retest_limit"
    write_run(made.runs, "A1", 1, simulated=True)
    assert made.test("A1").outcome == "pass"
