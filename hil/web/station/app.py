"""The station's pages and requests."""

import asyncio
import contextlib
import hashlib
import time
from pathlib import Path
from typing import Annotated

from fastapi import Body, FastAPI, Request, WebSocket, WebSocketDisconnect
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse, Response

from wbsn.errors import InputError, WbsnError
from wbsn.hil import reports
from wbsn.hil.reports import grouping
from wbsn.hil.reports.page import channel_map
from wbsn.hil.runs import load_run
from wbsn.hil.runs.directory import RECORD
from wbsn.hil.stats import Filters
from wbsn.hil.stats.page import render_page
from wbsn.hil.web.pages import render
from wbsn.hil.web.server import new_app
from wbsn.hil.web.station.history import History
from wbsn.hil.web.station.screens import Done, Screen, Testing
from wbsn.hil.web.station.station import Station

Text = Annotated[str, Body(embed=True, max_length=1000)]
Name = Annotated[str | None, Body(embed=True, max_length=64)]

_RECENT, _FOUND = 6, 200
_POLL_S, _HEARTBEAT_S = 0.05, 2.0


def station_app(station: Station, history: History) -> FastAPI:
    app = new_app()
    _add_operator(app, station, history)
    _add_runs(app, station, history)
    _add_history(app, station, history)
    return app


def _add_operator(app: FastAPI, station: Station, history: History) -> None:
    @app.get("/")
    def page() -> HTMLResponse:
        return HTMLResponse(render("station.html", station=station))

    @app.post("/scan", status_code=204)
    def scan(serial: Text) -> None:
        station.scan(serial)

    @app.post("/answer", status_code=204)
    def answer(prompt: Text) -> None:
        station.answer(prompt)

    @app.post("/stop", status_code=204)
    def stop() -> None:
        station.stop()

    @app.post("/shift", status_code=204)
    def shift(operator: Name = None, lot: Name = None) -> None:
        station.sign_in(operator, lot)

    @app.websocket("/screen")
    async def screen(socket: WebSocket) -> None:
        await socket.accept()
        with contextlib.suppress(WebSocketDisconnect):
            await _follow(socket, station, history)


async def _follow(socket: WebSocket, station: Station, history: History) -> None:
    """Send the whole screen when it changes, and a heartbeat so that the page can trust it."""
    shown, due_s = None, 0.0
    while True:
        now = station.screen, station.memory.notes, history.trouble
        if shown is None or now[0] is not shown[0] or now[1:] != shown[1:]:
            await socket.send_json(await run_in_threadpool(_message, station, now[0], now[2]))
            shown = now
        elif time.monotonic() >= due_s:
            await socket.send_json({})
            due_s = time.monotonic() + _HEARTBEAT_S
        with contextlib.suppress(TimeoutError):
            if (await asyncio.wait_for(socket.receive(), _POLL_S))["type"].endswith("disconnect"):
                return


def _message(station: Station, screen: Screen, trouble: str | None) -> dict[str, object]:
    rows = screen.record.measurements if isinstance(screen, Done) else ()
    html = render(
        "screen.html",
        screen=screen,
        station=station,
        trouble=trouble,
        families=grouping.families(rows),
        channel_map=channel_map(rows),
        recent=station.shelf.search("", _RECENT),
    )
    prompt = screen.prompt if isinstance(screen, Testing) else None
    return {
        "html": html,
        "busy": isinstance(screen, Testing),
        "prompt": prompt and prompt.id,
        "operator": station.memory.notes.operator,
        "lot": station.memory.notes.lot,
    }


def _add_runs(app: FastAPI, station: Station, history: History) -> None:
    def folder_of(run_id: str) -> Path:
        if (folder := station.shelf.folder(run_id)) is None:
            raise InputError(f"this station keeps no run {run_id!r}; search the history")
        return folder

    @app.get("/runs/{run_id}/report")
    def report(run_id: str) -> HTMLResponse:
        run = load_run(folder_of(run_id))
        return HTMLResponse(reports.render_html(run.record, run.figures))

    @app.get("/runs/{run_id}/record.json")
    def record(run_id: str) -> Response:
        return Response((folder_of(run_id) / RECORD).read_bytes(), media_type="application/json")

    @app.get("/runs/{run_id}/certificate")
    def certificate(run_id: str) -> HTMLResponse:
        path = folder_of(run_id) / RECORD
        record = load_run(path).record
        attempts, whole = history.attempts(record.serial or "", record.simulated)
        html = render(
            "certificate.html",
            record=record,
            families=grouping.families(record.measurements),
            attempts=attempts,
            whole=whole,
            sha256=hashlib.sha256(path.read_bytes()).hexdigest(),
        )
        return HTMLResponse(html)


def _add_history(app: FastAPI, station: Station, history: History) -> None:
    @app.get("/history")
    def search(serial: str = "") -> HTMLResponse:
        part = serial.strip()
        found, whole = history.search(part, _FOUND + 1)
        values = {"part": part, "found": found[:_FOUND], "more": len(found) > _FOUND}
        return HTMLResponse(render("history.html", station=station, whole=whole, **values))

    @app.get("/stats")
    def statistics(request: Request) -> HTMLResponse:
        try:
            filters = Filters.from_query(request.query_params)
            return HTMLResponse(render_page(history.current_index(), filters))
        except WbsnError as error:
            html = render("trouble.html", station=station, reason=str(error))
            return HTMLResponse(html, 400 if isinstance(error, InputError) else 503)
