"""The station's web application, and the main loop of `wbsn station`."""

import asyncio
import contextlib
import gc
import hashlib
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from fastapi import Body, FastAPI, Request, WebSocket, WebSocketDisconnect
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse, Response

from wbsn._util.clock import monotonic
from wbsn._util.shutdown import handle_shutdown
from wbsn.errors import InputError, WbsnError
from wbsn.hil import reports
from wbsn.hil.reports import grouping
from wbsn.hil.reports.page import channel_map
from wbsn.hil.results.board import NOT_PASSING
from wbsn.hil.results.directory import RunDirectory
from wbsn.hil.results.record import INCONCLUSIVE, RECORD_FILE, Record
from wbsn.hil.runs import load_run
from wbsn.hil.stats import Filters
from wbsn.hil.stats.page import render_page
from wbsn.hil.web.server import Server, create_app, render
from wbsn.hil.web.station.api import Text, add_api_routes
from wbsn.hil.web.station.certificate import (
    certificate_lines,
    certificate_status,
    measurement_title,
)
from wbsn.hil.web.station.screens import (
    ResultScreen,
    StationHealth,
    StationScreen,
    TestingScreen,
    UntestedScreen,
    banner_of,
    lockout_banner,
    shows_lockout,
)
from wbsn.hil.web.station.station import Station

Field = Annotated[str | None, Body(embed=True, max_length=64)]

_RECENT_RUNS, _MAX_SEARCH_RESULTS, _MAX_DETAILS = 6, 200, 5
_POLL_S, _HEARTBEAT_S = 0.05, 2.0


def station_app(station: Station) -> FastAPI:
    app = create_app()
    _add_operator_routes(app, station)
    _add_run_routes(app, station)
    _add_history_routes(app, station)
    add_api_routes(app, station)
    return app


def _add_operator_routes(app: FastAPI, station: Station) -> None:
    @app.get("/")
    def page() -> HTMLResponse:
        return HTMLResponse(render("station.html", station=station))

    @app.post("/scan", status_code=204)
    def scan(serial: Text) -> None:
        if isinstance(screen := station.scan(serial), UntestedScreen):
            raise InputError(screen.reason)

    @app.post("/answer", status_code=204)
    def answer(prompt: Text) -> None:
        station.answer(prompt)

    @app.post("/stop", status_code=204)
    def stop() -> None:
        station.stop()

    @app.post("/shift", status_code=204)
    def shift(operator: Field = None, lot: Field = None, work_order: Field = None) -> None:
        station.sign_in(operator, lot, work_order)

    @app.get("/unlock")
    def unlock() -> HTMLResponse:
        return HTMLResponse(render("unlock.html", station=station))

    @app.websocket("/screen")
    async def screen(socket: WebSocket) -> None:
        await socket.accept()
        with contextlib.suppress(WebSocketDisconnect):
            await _stream_screen(socket, station)


async def _stream_screen(socket: WebSocket, station: Station) -> None:
    """Send the whole screen when it changes, and a heartbeat so the page can detect a lost link."""
    shown, due_s = None, 0.0
    while True:
        screen, health, index_error = station.screen, station.health, station.history.index_error
        now = screen, health, index_error, station.state_file.state.shift
        if shown is None or screen is not shown[0] or now[1:] != shown[1:]:
            message = await run_in_threadpool(_screen_message, station, screen, health, index_error)
            await socket.send_json(message)
            shown = now
        elif monotonic() >= due_s:
            await socket.send_json({})
            due_s = monotonic() + _HEARTBEAT_S
        with contextlib.suppress(TimeoutError):
            if (await asyncio.wait_for(socket.receive(), _POLL_S))["type"].endswith("disconnect"):
                return


def _screen_message(
    station: Station, screen: StationScreen, health: StationHealth, index_error: str | None
) -> dict[str, object]:
    rows = screen.record.measurements if isinstance(screen, ResultScreen) else ()
    prompt = screen.prompt if isinstance(screen, TestingScreen) else None
    banner = None if isinstance(screen, TestingScreen) else banner_of(screen, health.lockout)
    html = render(
        "screen.html",
        screen=screen,
        banner=banner,
        health=health,
        lockout_banner=lockout_banner(health.lockout)
        if health.lockout and not shows_lockout(screen)
        else None,
        station=station,
        index_error=index_error,
        findings=_findings(screen.record) if isinstance(screen, ResultScreen) else [],
        channel_map=channel_map(rows),
        title_of=measurement_title,
        recent=station.runs.search("", _RECENT_RUNS) if banner else (),
    )
    sound = banner.sound if banner else "prompt" if prompt else ""
    return {
        "html": html,
        "busy": banner is None,
        "prompt": prompt and prompt.id,
        "event": prompt.id if prompt else screen.id if banner else None,
        "sound": sound if station.config.file.sounds else "",
        **station.state_file.state.shift,
    }


def _findings(record: Record) -> list[grouping.VerdictGroup]:
    """Return the values that made a run fail, marginal or undecided."""
    if record.verdict in ("fail", "marginal"):
        return grouping.findings(grouping.families(record.measurements), record.verdict)
    if record.cause != "undecided":
        return []
    undecided = [row for row in record.measurements if INCONCLUSIVE in row.flags]
    return grouping.findings(grouping.families(undecided), "skipped")


def _add_run_routes(app: FastAPI, station: Station) -> None:
    def folder_of(run_id: str, *others: RunDirectory) -> Path:
        for runs in (station.runs, *others):
            if folder := runs.folder(run_id):
                return folder
        raise InputError(f"this station has no run {run_id!r}; search the history")

    @app.get("/runs/{run_id}/report")
    def report(run_id: str) -> HTMLResponse:
        run = load_run(folder_of(run_id, station.reference_runs))
        return _as_station_page(reports.render_html(run.record, run.figures, run.log))

    @app.get("/runs/{run_id}/record.json")
    def record(run_id: str) -> Response:
        path = folder_of(run_id, station.reference_runs) / RECORD_FILE
        return Response(path.read_bytes(), media_type="application/json")

    @app.get("/runs/{run_id}/certificate")
    def certificate(run_id: str) -> HTMLResponse:
        path = folder_of(run_id) / RECORD_FILE
        record = load_run(path).record
        board = station.history.board(record.serial or "", record.simulated)
        html = render(
            "certificate.html",
            record=record,
            board=board,
            status=certificate_status(record, board),
            lines=list(certificate_lines(record)),
            issuer=station.config.file.issuer or f"Test station {station.config.name}",
            issued_on=time.strftime("%Y-%m-%d"),
            sha256=hashlib.sha256(path.read_bytes()).hexdigest(),
        )
        return _as_station_page(html)


def _add_history_routes(app: FastAPI, station: Station) -> None:
    history = station.history

    @app.get("/history")
    def search(serial: str = "") -> HTMLResponse:
        part = serial.strip()
        found, all_stations = history.search(part, _MAX_SEARCH_RESULTS + 1)
        values = {
            "part": part,
            "found": found[:_MAX_SEARCH_RESULTS],
            "more": len(found) > _MAX_SEARCH_RESULTS,
        }
        return HTMLResponse(
            render("history.html", station=station, all_stations=all_stations, **values)
        )

    @app.get("/board")
    def board(serial: str) -> HTMLResponse:
        found = history.board(serial, station.simulated)
        unsuccessful = []
        for entry in [each for each in found.tests if each.outcome in NOT_PASSING][-_MAX_DETAILS:]:
            if folder := station.runs.folder(entry.run_id):
                with contextlib.suppress(InputError):  # A damaged run must not block a decision.
                    record = load_run(folder).record
                    unsuccessful.append((entry, record, _findings(record)))
        values = {"unsuccessful": unsuccessful, "title_of": measurement_title}
        return HTMLResponse(render("board.html", station=station, board=found, **values))

    @app.get("/stats")
    def statistics(request: Request) -> HTMLResponse:
        query = dict(request.query_params)
        if station.simulated and "plan" not in query:  # The page's form always sends the plan.
            query.setdefault("simulated", "1")
        try:
            return _as_station_page(render_page(history.current_index(), Filters.from_query(query)))
        except WbsnError as error:
            html = render("stats_error.html", station=station, reason=str(error))
            return HTMLResponse(html, 400 if isinstance(error, InputError) else 503)


def _as_station_page(html: str) -> HTMLResponse:
    """Serve a standalone page, with a link back to the station and a script that accepts scans.

    The page's own content security policy forbids scripts, so the server's policy replaces it.
    """
    html = re.sub(r'<meta http-equiv="Content-Security-Policy".*?>', "", html, count=1)
    return HTMLResponse(html.replace("<body>", f"<body>{render('return.html')}", 1))


def serve_station(station: Station, server: Server, log: Callable[[str], None]) -> None:
    """Run the station until Ctrl-C.

    A run in progress then ends with its outputs off and its results saved.
    """
    with (
        contextlib.suppress(KeyboardInterrupt),
        handle_shutdown() as signalled,
        station.background_work(),
        server.serving(station_app(station)),
    ):
        log(f"Runs are saved in {station.config.runs.resolve()}")
        log(f"The index of the runs is {station.history.name}")
        log(f"Serial numbers must match {station.config.serial_pattern}")
        if station.simulated:
            log("The bench is SIMULATED: no hardware is measured.")
        if lockout := station.health.lockout:
            log(f"No board can be tested yet: {lockout.reason}.")
        for warning in station.health.warnings:
            log(f"warning: {warning}.")
        log(f"Open {server.link} in a browser. Ctrl-C stops the station.")
        gc.freeze()  # Otherwise each full collection walks every imported module during a test.
        station.run(signalled)
