"""The station in a real browser, by keyboard alone."""

import re
import shutil
import threading
import time
from dataclasses import replace

import httpx

from wbsn.hil.plans import Plan
from wbsn.hil.runs import Run
from wbsn.hil.store import Index
from wbsn.hil.web.station.config import StationConfig

from ....host.mock_units import until
from ...store.made_runs import row, write_run
from ..conftest import PATIENCE_S, SHORT_PLAN, Line
from .operating import open_station, pages_of_a4, scan, shows, type_in

STYLE = "e => { const s = getComputedStyle(e); return [s.backgroundColor, s.borderImageSource] }"


def get(address):
    return httpx.get(address, trust_env=False, timeout=PATIENCE_S)


def certificate(url, run_id):
    return get(f"{url}/runs/{run_id}/certificate").text


def test_a_good_board_a_bad_board_and_a_rig_fault(line, page, fits, plan_file, monkeypatch):
    made, looked, save = line("production", whole_bench=True), threading.Event(), Run.save
    monkeypatch.setattr(Run, "save", lambda run: looked.wait(PATIENCE_S) and save(run))
    open_station(page, made)
    page.keyboard.press("F2")
    type_in(page, "Ada", "L7", "GOOD-1")
    page.locator(".step-now", has_text="saving").wait_for()
    assert page.locator(".step-done").count() == len(made.station.config.plan.steps) + 1
    assert "pass" not in page.locator("main").inner_text().lower().partition("records are")[0]
    fits()
    looked.set()
    shows(page, "PASS", "GOOD-1")
    (record,) = [made.station.screen.record for _ in made.records]
    assert (record.serial, record.operator, record.lot) == ("GOOD-1", "Ada", "L7")
    assert "SIMULATED" in page.locator(".banner").inner_text()
    assert page.locator("h1").bounding_box()["height"] > 150
    assert page.locator(".map .pass:not(.named)").count() == 32
    fits()

    made.station.config = replace(made.station.config, plan=Plan.load(plan_file()))  # quicker
    made.faults = ["noise:7=4.5"]
    type_in(page, "BAD-1")
    shows(page, "FAIL", "BAD-1")
    page.reload()
    shows(page, "FAIL", "BAD-1")
    assert "Channel 7 has too much noise" in page.locator(".causes").inner_text()
    assert page.locator(".map .fail").inner_text().split() == ["7", "✕"]
    failed = page.locator(".banner").evaluate(STYLE)
    fits()

    made.faults = ["generator-off"]
    type_in(page, "GOOD-1")
    shows(page, "RIG ERROR", "GOOD-1")
    assert "generator" in page.locator(".causes").inner_text()
    assert not set(failed) & set(page.locator(".banner").evaluate(STYLE))
    assert page.locator(".map").count() == 0
    assert page.locator("#recent th").all_inner_texts() == ["GOOD-1", "BAD-1", "GOOD-1"]
    fits()

    type_in(page, "not a serial")
    shows(page, "NOT TESTED", "not a serial")
    assert len(made.records) == 3

    page.goto(f"{made.server.url}/history")
    page.get_by_label("Find a serial").focus()
    with page.expect_navigation():
        type_in(page, "good-")
    assert page.locator("#found thead th").all_inner_texts()[:2] == ["Serial", "Outcome"]
    assert page.locator("#found .badge").all_inner_texts() == ["– rig error", "✓ pass"]
    page.get_by_role("link", name="Certificate").press("Enter")
    page.get_by_text("Not a certificate · GOOD-1").wait_for()  # since it was simulated
    text = page.locator("body").inner_text()
    assert (
        "pass, rig error" in text
        and "Test station one" in text
        and "_" not in text.partition("Identity")[0]
    )
    assert re.search(r"Open, shorted or swapped inputs\s+✓ pass\s+none\s+none allowed", text)
    assert pages_of_a4(page) == 1

    page.goto(f"{made.server.url}/stats")
    assert "1 of 1" in page.locator("header").inner_text()  # with no need to ask for simulated runs
    assert page.evaluate("document.documentElement.scrollHeight") < 3000
    page.locator("#capability").get_by_role("link", name="thd (%)").click()
    page.locator("details[open] img").wait_for()


def test_a_plan_that_the_bench_cannot_finish_is_incomplete(line, page, fits, plan_file):
    made = line(plan_file(SHORT_PLAN + '[[steps]]\nstep = "gain"\n'))
    open_station(page, made)
    assert "Call the engineer" in scan(page, made, "A1", "INCOMPLETE")
    fits()


def test_a_scan_on_any_other_page_tests_the_board(line, page):
    made = line()
    open_station(page, made)
    run = f"runs/{made.test('A1').run_id}"
    paths = (f"{run}/report", f"{run}/certificate", "history?serial=A1", "board?serial=A1", "stats")
    for number, path in enumerate(paths):
        page.goto(f"{made.server.url}/{path}")
        page.locator("a").first.focus()
        scan(page, made, f"B{number}", "PASS")
    assert len(made.records) == 1 + len(paths)


def test_a_badge_that_ends_with_cr_lf_does_not_skip_the_lot(line, page):
    made = line()
    open_station(page, made)
    page.keyboard.press("F2")
    page.keyboard.type("Ada")
    page.evaluate("""() => [1, 2].forEach(() => document.activeElement.dispatchEvent(
        new KeyboardEvent("keydown", {key: "Enter", bubbles: true, cancelable: true})))""")
    type_in(page, "L7")
    scan(page, made, "A1", "PASS")
    assert (made.station.screen.record.operator, made.station.screen.record.lot) == ("Ada", "L7")


def test_a_manual_fixture_asks_and_a_stray_scan_is_no_answer(line, page, fits):
    made = line(whole_bench=True)
    made.options = {"fixture": "manual"}
    open_station(page, made)
    type_in(page, "A1")
    shows(page, "YOUR TURN")
    assert "No person may be connected" in page.locator(".banner").inner_text()
    fits()
    first = made.station.screen.prompt
    page.keyboard.type("B2")
    keys = page.context.new_cdp_session(page)  # It can give both presses the same time.
    enter = {"key": "Enter", "text": "\r", "windowsVirtualKeyCode": 13, "timestamp": time.time()}
    for kind in ("keyDown", "keyUp") * 2:
        keys.send("Input.dispatchKeyEvent", {"type": kind, **enter})
    page.get_by_text("A1 is being tested").wait_for()
    page.reload()
    shows(page, "YOUR TURN")
    assert made.station.screen.prompt == first
    made.sim.set_relays(range(32))
    type_in(page, "")
    page.locator(".banner li", has_text="to the reference").wait_for()
    options = {"json": {"prompt": first.id}, "trust_env": False, "timeout": PATIENCE_S}
    again = httpx.post(f"{made.server.url}/answer", **options)
    assert "confirmed already" in again.text
    made.sim.set_relays([])
    type_in(page, "")
    shows(page, "PASS", "A1")
    assert "is being tested" not in page.locator("body").inner_text()
    type_in(page, "B2")
    shows(page, "YOUR TURN", "B2")
    page.keyboard.press("Escape")
    shows(page, "STOPPED", "B2")


def test_a_restart_loses_nothing_and_no_old_verdict_comes_back(line, page, stack):
    made = line()
    open_station(page, made)
    page.keyboard.press("F2")
    type_in(page, "Ada", "", "A1")
    shows(page, "PASS", "A1")
    made.stack.close()
    shows(page, "NO CONNECTION")
    type_in(page, "B2")
    page.get_by_text("that was not done").wait_for()
    line().serve(made.server.url)
    page.get_by_text("did not reach the station").wait_for()
    assert page.locator("#operator").input_value() == "Ada"
    type_in(page, "A1")
    shows(page, "PASS", "A1")
    assert page.locator(".attempt").count() == 2


def test_text_stays_text_in_every_page_and_file_name(stack, tmp_path, plan_file, page, fits):
    serial, words = "<img src=x>/../'", "<script>alert(1)</script>{{7*7}}"
    setup = {"runs": tmp_path / "runs", "name": words, "serial_pattern": ".+"}
    made = Line(stack).start(StationConfig(plan=Plan.load(plan_file()), **setup))
    open_station(page, made)
    page.keyboard.press("F2")
    type_in(page, words, words, serial)
    shows(page, "PASS", serial)
    (path,) = made.records
    run = f"runs/{path.parent.name}"
    for address in (
        "",
        f"history?serial={serial}",
        f"board?serial={serial}",
        f"{run}/certificate",
        f"{run}/report",
    ):
        page.goto(f"{made.server.url}/{address}")
        page.get_by_text(serial).first.wait_for()
        assert words in page.locator("body").inner_text()
        assert page.locator("img[src=x], body script:not([src^='/static/'])").count() == 0
        fits()


def test_only_a_real_pass_that_is_still_valid_is_certified(line):
    made = line()
    url = made.serve()

    def certificate_of(screen):
        return certificate(url, screen.run_id)

    def as_if_real(screen):
        path = made.runs / screen.run_id / "record.json"
        path.write_text(path.read_text().replace('"simulated": true', '"simulated": false'))
        return screen

    passed = as_if_real(made.test("A1"))
    assert "Test certificate" in certificate_of(passed)
    failed = as_if_real(made.test("A1", "noise:7=9"))
    assert "Test certificate" not in certificate_of(passed) + certificate_of(failed)
    assert "<h1>SUPERSEDED</h1>" in certificate_of(passed)


def test_a_failure_at_another_station_withdraws_the_certificate(line, tmp_path):
    made = line(db=(db := f"sqlite:///{tmp_path}/shared.sqlite"))
    run, url = write_run(made.runs, "A1", 1), made.serve()
    with Index(tmp_path / "other", url=db) as other:
        for serial, minute, stands in (("A1", 0, True), ("A11", 2, True), ("A1", 2, False)):
            write_run(other.folder, serial, minute, [row(9.0)], station="far")
            other.catch_up()
            assert ("Test certificate" in certificate(url, run.name)) == stands
    assert "fail, pass, fail" in certificate(url, run.name)
    assert "kept at station far" in get(f"{url}/history").text
    assert "UNCHECKED" not in certificate(url, run.name)
    away = line(name="two", db=f"sqlite:///{tmp_path}/none/shared.sqlite").serve()
    assert "UNCHECKED" in certificate(away, run.name)


def test_a_pass_names_the_optional_step_that_was_not_done(line, page, plan_file):
    optional = '[[steps]]\nstep = "gain"\nrequired = false\n[[limits]]\nname = "gain"\nlow = 188\n'
    made = line(plan_file(SHORT_PLAN + optional))
    open_station(page, made)
    type_in(page, "A1")
    shows(page, "PASS", "A1")
    assert "gain eeg: the bench has no [generator]" in page.locator("#not-done").inner_text()
    text = certificate(made.server.url, made.station.screen.run_id)
    assert "<li>gain eeg: " in text
    assert "every limit of the plan" not in text

    page.keyboard.press("F2")  # and the next board is scanned into the wrong field
    type_in(page, "B2")
    shows(page, "READY")


def test_a_copied_folder_is_no_second_failure(line):
    made = line(max_failures=2)
    run = write_run(made.runs, "A1", rows=[row(9.0)], simulated=True)
    shutil.copytree(run, f"{run} - Copy")
    assert [each.verdict for each in made.test("A1").board.tests] == ["fail", "pass"]


def test_the_index_does_not_stand_in_for_a_runs_folder_that_is_gone(line, page, tmp_path):
    made = line(db=f"sqlite:///{tmp_path}/shared.sqlite")
    open_station(page, made)
    with made.history._indexing:
        made.runs.rename(tmp_path / "unmounted")
    assert "nothing can be saved" in page.locator("#database").inner_text()
    assert not made.runs.exists()
    assert made.test("A1").station_fault


def test_an_invalid_bench_file_calls_for_the_engineer(line):
    made = line()
    made.edit = lambda text: "[unit"
    assert made.test("A1").station_fault


def test_only_runs_of_the_folder_are_served(line, tmp_path):
    (tmp_path / "record.json").write_text("outside")
    with httpx.Client(base_url=line().serve(), trust_env=False, timeout=PATIENCE_S) as http:
        for run_id in ("%2E%2E", "..%2Fruns", "%00", "none", "x" * 999):
            assert http.get(f"/runs/{run_id}/record.json").status_code in (400, 404)
        assert "no such page" in http.get("/none").text


def test_testing_continues_while_the_database_is_down_and_it_catches_up(line, page, tmp_path):
    made = line(db=f"sqlite:///{(share := tmp_path / 'share')}/index.sqlite")
    open_station(page, made)
    page.locator("#database").wait_for()
    type_in(page, "A1")
    shows(page, "PASS", "A1")
    found, whole = made.history.search("a1", 9)
    assert ([entry.serial for entry in found], whole) == (["A1"], False)
    assert get(f"{made.server.url}/stats").status_code == 503
    share.mkdir()
    page.locator("#database").wait_for(state="detached")
    assert made.history.search("", 9) == (found, True)
    until(lambda: made.said[1:], PATIENCE_S)
    assert made.said[0].startswith("warning: cannot use the database")
    assert made.said[1:] == ["The index is available again."]
    page.get_by_role("link", name="Statistics").press("Enter")
    page.get_by_text(re.compile("first.pass", re.IGNORECASE)).first.wait_for()
