"""The JSON routes, as a program uses them."""

import pytest

FORM = {"Content-Type": "application/x-www-form-urlencoded"}  # what `curl -d` sends
JSON = {"Content-Type": "application/json"}


@pytest.fixture
def made(line):
    started = line(max_failures=1, file="require_operator = true")
    started.serve()
    assert refusal(started, "A1") == "operator_required"
    assert started.http.get("/api/station").json()["lockout"]["code"] == "operator_required"
    started.http.post("/shift", json={"operator": "Ada"})
    return started


def start(made, serial):
    return made.http.post("/api/tests", json={"serial": serial})


def refusal(made, serial):
    response = start(made, serial)
    assert response.status_code == 409 and response.json()["reason"]
    return response.json()["code"]


def wait(made, started, seconds=100):
    assert started.status_code == 202
    return made.http.get(f"/api/tests/{started.json()['id']}?wait_s={seconds}").json()


def test_a_program_starts_a_test_and_waits_for_the_verdict(made):
    first = start(made, "A1")
    good = wait(made, first)
    assert (good["state"], good["outcome"], good["passed"]) == ("done", "pass", True)
    assert made.http.get(good["record"]).json()["operator"] == "Ada"
    made.faults = ["noise:7=9"]
    bad = wait(made, start(made, "B2"))
    assert (bad["outcome"], bad["passed"], bad.keys()) == ("fail", False, first.json().keys())
    assert "too much noise" in bad["reason"]
    assert wait(made, first) == good
    assert made.http.get("/api/station").json()["test"] == bad

    assert refusal(made, "B2") == "retest_limit"
    decision = {"serial": "B2", "decision": "reject", "engineer": "Eve", "reason": "noisy"}
    board = made.http.post("/api/dispositions", json=decision).json()
    assert (board["state"], board["history"][1]["disposition"]) == (
        "rejected",
        "rejected by Eve: noisy",
    )
    assert made.http.get("/api/board?serial=B2").json() == board
    assert refusal(made, "B2") == "rejected"

    made.options = {"serial": "C3"}
    wrong = wait(made, start(made, "D4"))
    assert (wrong["outcome"], wrong["passed"], wrong["run_id"]) == ("invalid_input", False, None)


def test_a_wait_ends_when_the_fixture_needs_somebody(line):
    made = line(whole_bench=True)
    made.options = {"fixture": "manual"}
    made.serve()
    started = start(made, "A1")
    assert "No person may be connected" in wait(made, started)["prompt"]["text"]
    assert refusal(made, "B2") == "busy"
    made.http.post("/stop")
    assert wait(made, started)["outcome"] == "interrupted"


def test_refusals_and_bad_requests_say_why(made):
    assert refusal(made, "not a serial") == "invalid_serial"
    old = made.http.post("/scan", json={"serial": "not a serial"})
    assert (old.status_code, "not a serial" in old.text) == (400, True)
    signed = {"engineer": "Eve", "reason": "why"}
    for response, status, words in (
        (made.http.get("/api/tests/none"), 404, "no recent test"),
        (made.http.get("/api/tests/none?wait_s=nan"), 400, "wait_s"),
        (made.http.post("/api/tests", json={}), 400, "serial"),
        (
            made.http.post("/api/tests", content=b'{"serial": "A"}', headers=FORM),
            400,
            "Content-Type",
        ),
        (made.http.post("/api/tests", content=b"{A}", headers=JSON), 400, "not valid JSON"),
        (made.http.get("/api/tests"), 405, "takes POST, not GET"),
        (made.http.get("/api/test"), 404, "no such route"),
        (made.http.post("/api/unlock", json=signed), 400, "not locked"),
        (made.http.post("/api/dispositions", json={"serial": "A", **signed}), 400, "decision"),
    ):
        assert (response.status_code, words in response.json()["reason"]) == (status, True)
