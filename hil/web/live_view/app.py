"""The live view's web application, and the main loop of `wbsn view`."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import Annotated

from fastapi import Body, FastAPI, WebSocket, WebSocketDisconnect
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse
from pydantic import ValidationError

from wbsn._util.clock import monotonic
from wbsn._util.shutdown import handle_shutdown
from wbsn.errors import RigError
from wbsn.hil.web.live_view.frames import BAND_FILTERS_HZ, DisplaySettings, FrameEncoder
from wbsn.hil.web.live_view.state import LiveViewState
from wbsn.hil.web.server import Server, create_app, render

Text = Annotated[str, Body(embed=True, max_length=200)]
Switch = Annotated[bool, Body(embed=True)]

_FRAME_PERIOD_S = 0.04
_CLOSE_UNSUPPORTED_DATA = 1003


def view_app(state: LiveViewState) -> FastAPI:
    app, encoding_lock = create_app(), asyncio.Lock()

    @app.get("/")
    def page() -> HTMLResponse:
        return HTMLResponse(render("view.html", band_filters_hz=BAND_FILTERS_HZ))

    @app.post("/record", status_code=204)
    def record(on: Switch, name: Text = "") -> None:
        if on:
            state.record(name)
        else:
            state.stop_recording()

    @app.post("/mark", status_code=204)
    def mark(text: Text = "") -> None:
        state.mark(text)

    @app.post("/electrodes", status_code=204)
    def electrodes(serial: Text, on: Switch) -> None:
        state.check_electrodes(serial, on)

    @app.websocket("/frames")
    async def frames(socket: WebSocket) -> None:
        await socket.accept()
        with contextlib.suppress(WebSocketDisconnect):
            await _serve_frames(socket, FrameEncoder(state), encoding_lock)

    return app


async def _serve_frames(
    socket: WebSocket, frames: FrameEncoder, encoding_lock: asyncio.Lock
) -> None:
    """Answer each request from one browser with a frame.

    Only one frame is encoded at a time, and an equally long pause follows it, so that the recorder
    gets enough CPU time however many browsers are connected.
    """
    while (message := await socket.receive())["type"] != "websocket.disconnect":
        try:
            settings = DisplaySettings.model_validate_json(message.get("text") or "")
        except ValidationError:
            return await socket.close(_CLOSE_UNSUPPORTED_DATA)
        async with encoding_lock:
            began_s = monotonic()
            frame = await run_in_threadpool(frames.encode, settings)
            await asyncio.sleep(monotonic() - began_s)
        await socket.send_bytes(frame)
        await asyncio.sleep(began_s + _FRAME_PERIOD_S - monotonic())
    return None


def serve_view(state: LiveViewState, server: Server, log: Callable[[str], None]) -> None:
    """Serve the view until Ctrl-C, which ends any recording as the stop button does."""
    with (
        contextlib.suppress(KeyboardInterrupt),
        handle_shutdown() as signalled,
        state,
        server.serving(view_app(state)),
    ):
        log(f"Listening for units on {', '.join(state.status()['listening'])}.")
        log(f"Open {server.link} in a browser. Ctrl-C stops the view.")
        while not signalled.is_set():
            time.sleep(0.2)
    if recording := state.status()["recording"]:
        log(f"The last recording is {recording['file']}: {recording['lost_samples']} samples lost.")
        if recording["failed"]:
            raise RigError(recording["error"])
