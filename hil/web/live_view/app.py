"""The view's page and requests."""

import asyncio
import contextlib
import time
from typing import Annotated

from fastapi import Body, FastAPI, WebSocket, WebSocketDisconnect
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse
from pydantic import ValidationError

from wbsn.hil.web.live_view.desk import Desk
from wbsn.hil.web.live_view.frames import Frames
from wbsn.hil.web.live_view.traces import BAND_FILTERS_HZ, Wish
from wbsn.hil.web.pages import render
from wbsn.hil.web.server import new_app

Text = Annotated[str, Body(embed=True, max_length=200)]
Switch = Annotated[bool, Body(embed=True)]

_FRAME_S = 0.04
_BAD_MESSAGE = 1003


def view_app(desk: Desk) -> FastAPI:
    app, turn = new_app(), asyncio.Lock()

    @app.get("/")
    def page() -> HTMLResponse:
        return HTMLResponse(render("view.html", band_filters_hz=BAND_FILTERS_HZ))

    @app.post("/record", status_code=204)
    def record(on: Switch, name: Text = "") -> None:
        if on:
            desk.record(name)
        else:
            desk.stop_recording()

    @app.post("/mark", status_code=204)
    def mark(text: Text = "") -> None:
        desk.mark(text)

    @app.post("/electrodes", status_code=204)
    def electrodes(serial: Text, on: Switch) -> None:
        desk.check_electrodes(serial, on)

    @app.websocket("/frames")
    async def frames(socket: WebSocket) -> None:
        await socket.accept()
        with contextlib.suppress(WebSocketDisconnect):
            await _answer(socket, Frames(desk), turn)

    return app


async def _answer(socket: WebSocket, frames: Frames, turn: asyncio.Lock) -> None:
    """Browsers take turns and leave rests, so that however many ask, the recorder gets its time."""
    while (message := await socket.receive())["type"] != "websocket.disconnect":
        try:
            wish = Wish.model_validate_json(message.get("text") or "")
        except ValidationError:
            return await socket.close(_BAD_MESSAGE)
        async with turn:
            began_s = time.monotonic()
            frame = await run_in_threadpool(frames.next, wish)
            await asyncio.sleep(time.monotonic() - began_s)
        await socket.send_bytes(frame)
        await asyncio.sleep(began_s + _FRAME_S - time.monotonic())
    return None
