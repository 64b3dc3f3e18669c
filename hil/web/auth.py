"""Who may speak to the server. One check stands before every page, request and WebSocket."""

import hmac
import re
import socket
from dataclasses import dataclass

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

LOCAL_HOSTS = frozenset({"127.0.0.1", "::1", "localhost"})
MAX_MESSAGE_BYTES = 8192

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::[0-9]{1,5})?")
_COOKIE_S = 365 * 86400
_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
        "img-src data:; connect-src 'self'; form-action 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "cross-origin-resource-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",  # the Back button must not bring back an old verdict
}


@dataclass(frozen=True)
class Guard:
    app: ASGIApp
    host: str  # what the server was told to bind
    port: int
    token: str | None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        answer = self._own_answer(HTTPConnection(scope))
        if answer is not None and scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await (answer or self.app)(scope, receive, send_with_headers)

    @property
    def _cookie(self) -> str:
        return f"wbsn-{self.port}"  # a browser shares cookies between ports

    def _own_answer(self, request: HTTPConnection) -> Response | None:
        if not self._is_our_host(request):
            return PlainTextResponse("Use the address that wbsn printed when it started.", 403)
        if not _is_same_origin(request):
            return PlainTextResponse("Requests from other sites are refused.", 403)
        if self.token and request.scope["path"] == "/" and "token" in request.query_params:
            return self._sign_in(request.query_params["token"])
        if self.token and not self._has_token(request):
            return _unauthorised()
        if not _is_small(request):
            return PlainTextResponse("The request is too long, or does not give its length.", 413)
        return None

    def _is_our_host(self, request: HTTPConnection) -> bool:
        """Any other name may be a stranger's, made to resolve to this address."""
        found = _HOST.fullmatch(request.headers.get("host", "").lower())
        names = {*LOCAL_HOSTS, self.host, (request.scope.get("server") or [self.host])[0]}
        if self.token:
            own = socket.gethostname().lower()
            names |= {own, f"{own}.local"}
        return found is not None and (found[1] or found[2]) in names

    def _has_token(self, request: HTTPConnection) -> bool:
        bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
        return self._is_token(bearer) or self._is_token(request.cookies.get(self._cookie, ""))

    def _is_token(self, text: str) -> bool:
        return text.isascii() and hmac.compare_digest(text, self.token or "")

    def _sign_in(self, offered: str) -> Response:
        """Move the token from the address bar, where anybody can read it, into a cookie."""
        if not self._is_token(offered):
            return _unauthorised()
        response = RedirectResponse("/", 303)
        response.set_cookie(self._cookie, offered, _COOKIE_S, httponly=True, samesite="lax")
        return response


def _unauthorised() -> Response:
    text = "This needs the token. Open the whole address that wbsn printed when it started."
    return PlainTextResponse(text, 401, {"www-authenticate": "Bearer"})


def _is_same_origin(request: HTTPConnection) -> bool:
    """A program sends neither header. Another site may only link to a page."""
    headers, host = request.headers, request.headers["host"].lower()
    if "origin" in headers:
        return headers["origin"].lower() in (f"http://{host}", f"https://{host}")
    is_link = request.scope.get("method") == "GET" and headers.get("sec-fetch-dest") == "document"
    return is_link or headers.get("sec-fetch-site", "none") in ("none", "same-origin")


def _is_small(request: HTTPConnection) -> bool:
    length = request.headers.get("content-length", "0")
    known = length.isdecimal() and "transfer-encoding" not in request.headers
    return known and int(length) <= MAX_MESSAGE_BYTES
