"""The JSON routes with which a program runs the station."""

import asyncio
from typing import Annotated, Any

from fastapi import Body, FastAPI, Query
from fastapi.responses import Response

from wbsn._util.clock import monotonic
from wbsn.hil.results.board import PASSING
from wbsn.hil.results.record import Decision
from wbsn.hil.web.server import json_error, json_response
from wbsn.hil.web.station.history import BoardHistory
from wbsn.hil.web.station.screens import ResultScreen, StationScreen, TestingScreen, UntestedScreen
from wbsn.hil.web.station.station import Station

Text = Annotated[str, Body(embed=True, max_length=1000)]
Name = Annotated[str, Body(embed=True, max_length=64)]
Json = dict[str, Any]

_POLL_S, _LONGEST_WAIT_S = 0.02, 600


def add_api_routes(app: FastAPI, station: Station) -> None:
    @app.get("/api/station")
    def status() -> Response:
        health = station.health
        lockout = health.lockout and {"code": health.lockout.code, "reason": health.lockout.reason}
        return json_response(
            {
                "name": station.config.name,
                "simulated": station.simulated,
                **station.state_file.state.shift,
                "lockout": lockout,
                "warnings": [*health.warnings, *filter(None, [station.history.index_error])],
                "test": _test_json(station.screen),
            }
        )

    @app.post("/api/tests")
    def start_test(serial: Text) -> Response:
        screen = station.scan(serial)
        if isinstance(screen, UntestedScreen):
            return json_error(409, screen.code, screen.reason)
        return json_response(_test_json(screen), 202)

    @app.get("/api/tests/{test_id}")
    async def test(
        test_id: str, wait_s: Annotated[float, Query(ge=0, le=_LONGEST_WAIT_S)] = 0
    ) -> Response:
        deadline_s = monotonic() + wait_s
        while isinstance(screen := station.scans.get(test_id), TestingScreen):
            if screen.prompt or monotonic() >= deadline_s:
                break
            await asyncio.sleep(_POLL_S)
        if screen is None:
            return json_error(404, "not_found", "the station has no recent test with that id")
        return json_response(_test_json(screen))

    @app.get("/api/board")
    def board(serial: str) -> Response:
        return json_response(_board_json(station.history.board(serial, station.simulated)))

    @app.post("/api/dispositions")
    def dispose(
        serial: Text, decision: Annotated[Decision, Body()], engineer: Name, reason: Text
    ) -> Response:
        station.dispose(serial, decision, engineer, reason)
        return json_response(_board_json(station.history.board(serial, station.simulated)), 201)

    @app.post("/api/unlock", status_code=204)
    def unlock(engineer: Name, reason: Text) -> None:
        station.unlock(engineer, reason)


def _test_json(screen: StationScreen) -> Json | None:
    """Describe a test. Every key is always there, and `passed` is true only for a saved pass."""
    test: Json = {"id": screen.id, "serial": None, "state": "done", "passed": False}
    test |= dict.fromkeys(("outcome", "reason", "prompt", "run_id", "record", "history_complete"))
    if isinstance(screen, TestingScreen):
        prompt = screen.prompt and {"id": screen.prompt.id, "text": screen.prompt.text}
        state = "prompt" if prompt else "testing"
        return test | {"serial": screen.serial, "state": state, "prompt": prompt}
    if isinstance(screen, UntestedScreen):
        return test | {"serial": screen.serial, "outcome": screen.code, "reason": screen.reason}
    if not isinstance(screen, ResultScreen):
        return None
    reasons = screen.differences or filter(None, [screen.record.error, *screen.record.diagnosis])
    return test | {
        "serial": screen.record.serial,
        "passed": screen.outcome in PASSING,
        "outcome": screen.outcome,
        "reason": "; ".join(reasons) or None,
        "run_id": screen.run_id,
        "record": f"/runs/{screen.run_id}/record.json",
        "history_complete": screen.board.complete if screen.board else None,
    }


def _board_json(board: BoardHistory) -> Json:
    status = board.status
    history = [
        {
            "run_id": entry.run_id,
            "outcome": entry.outcome,
            "started_at": entry.started_at.isoformat(),
            "station": entry.station,
            "disposition": entry.disposition,
        }
        for entry in board.entries
    ]
    return {
        "serial": board.serial,
        "state": status.state,
        "passed": status.is_good,
        "failures": status.failures,
        "history_complete": board.complete,
        "history": history,
    }
