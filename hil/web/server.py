"""The web server that the station and the view share."""

import asyncio
import contextlib
import json
import mimetypes
import re
import secrets
import socket
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import uvicorn
from fastapi import FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse, Response
from fastapi.staticfiles import StaticFiles

from wbsn._util.text import printable
from wbsn.errors import InputError, WbsnError
from wbsn.hil.reports.page import render_template
from wbsn.hil.web.auth import LOCAL_HOSTS, MAX_MESSAGE_BYTES, AuthMiddleware
from wbsn.host.links.tcp import address_of, listen

_WILDCARD_HOSTS = ("0.0.0.0", "::")
_SHUTDOWN_TIMEOUT_S = 3


class _StaticFiles(StaticFiles):
    """Takes each file's media type from Python's own table, and never from the system's.

    The Windows registry may call a script plain text, and a browser then refuses to run it.
    """

    _types = mimetypes.MimeTypes()

    def file_response(self, full_path: Any, *arguments: Any, **options: Any) -> Response:
        response = super().file_response(full_path, *arguments, **options)
        kind = self._types.guess_type(Path(full_path).name)[0] or "application/octet-stream"
        is_text = kind.startswith("text/") or kind.endswith("javascript")
        response.headers["content-type"] = kind + "; charset=utf-8" * is_text
        return response


def create_app() -> FastAPI:
    """Return an application that serves the static files and reports errors in a sentence."""
    # The framework's own documentation pages load scripts from the internet.
    app = FastAPI(openapi_url=None, docs_url=None, redoc_url=None)
    app.mount("/static", _StaticFiles(directory=Path(__file__).with_name("static")))

    @app.exception_handler(WbsnError)
    def wbsn_error(request: Request, error: WbsnError) -> Response:
        return _error(request, 400 if isinstance(error, InputError) else 503, str(error))

    @app.exception_handler(404)
    def not_found(request: Request, _: object) -> Response:
        if _is_api(request):
            return _error(request, 404, "there is no such route; docs/station-api.md lists them")
        return _error(request, 404, "There is no such page. The home page is at /")

    @app.exception_handler(405)
    def wrong_method(request: Request, error: HTTPException) -> Response:
        allowed = (error.headers or {}).get("Allow", "GET")
        response = _error(request, 405, f"this route takes {allowed}, not {request.method}")
        response.headers["Allow"] = allowed
        return response

    @app.exception_handler(RequestValidationError)
    def malformed(request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        if first["type"] == "json_invalid":
            return _error(request, 400, f"the body is not valid JSON: {first['ctx']['error']}")
        if first["loc"][0] == "body" and "json" not in request.headers.get("Content-Type", ""):
            return _error(request, 400, "send a JSON body, with Content-Type: application/json")
        return _error(request, 400, f"{first['loc'][-1]}: {first['msg']}")

    return app


def json_response(content: object, status: int = 200) -> Response:
    """Return the content as ASCII JSON, which can carry any text that a scanner sends."""
    return Response(json.dumps(content), status, media_type="application/json")


def json_error(status: int, code: str, reason: str) -> Response:
    return json_response({"code": code, "reason": reason}, status)


def _is_api(request: Request) -> bool:
    return request.url.path.startswith("/api/")


def _error(request: Request, status: int, reason: str) -> Response:
    if _is_api(request):
        code = {404: "not_found", 503: "unavailable"}.get(status, "invalid_request")
        return json_error(status, code, reason)
    return PlainTextResponse(printable(reason), status)


def choose_token(host: str, given: str | None) -> str | None:
    """Return the given token, or else a random one. Only the usual loopback hosts need none."""
    if given is None:
        return None if host in LOCAL_HOSTS else secrets.token_urlsafe(18)
    if not re.fullmatch(r"[A-Za-z0-9_-]{16,200}", given):
        raise InputError("a token must be 16 to 200 letters, digits, - or _; omit it to get one")
    return given


class Server:
    """An HTTP server.

    It binds its port on construction, so that a busy port is reported before anything starts.
    """

    def __init__(self, address: str, token: str | None = None) -> None:
        url = f"tcp://{address.removeprefix('http://')}"
        try:
            self._host, _ = address_of(url)
        except InputError:
            raise InputError(f"write --http like 127.0.0.1:8000, not {address!r}") from None
        self.token = choose_token(self._host, token)
        try:
            self._socket, bound = listen(url)
        except WbsnError as error:
            raise InputError(str(error).replace("tcp://", "--http ", 1)) from error
        # Connections inherit this. Without it, each response's body can wait for 40 ms.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._port = self._socket.getsockname()[1]
        self.url = bound.replace("tcp", "http", 1)

    @property
    def link(self) -> str:
        """The URL to open in a browser, including the token."""
        url = self.url
        if self._host in _WILDCARD_HOSTS:
            url = f"http://{socket.gethostname()}:{self._port}"
        return f"{url}/?token={self.token}" if self.token else f"{url}/"

    @contextlib.contextmanager
    def serving(self, app: FastAPI) -> Iterator[None]:
        """Serve the application from a thread, which leaves signal handling to the caller."""
        config = uvicorn.Config(
            AuthMiddleware(app, self._host, self._port, self.token),
            interface="asgi3",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            ws="websockets-sansio",
            ws_max_size=MAX_MESSAGE_BYTES,
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=_SHUTDOWN_TIMEOUT_S,
        )
        server = uvicorn.Server(config)

        def run() -> None:
            # Windows' default loop stops listening for good if a client leaves while it connects.
            with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
                runner.run(server.serve([self._socket]))

        thread = threading.Thread(target=run, name="wbsn-web", daemon=True)
        thread.start()
        try:
            yield
        finally:
            server.should_exit = True
            thread.join(2 * _SHUTDOWN_TIMEOUT_S)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()


def render(name: str, **values: object) -> str:
    """Render one of the station's or the live view's templates."""
    return render_template(name, "wbsn.hil.web", **values)
