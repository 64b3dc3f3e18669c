"""Byte transports to units, selected by URL."""

from collections.abc import Callable

from wbsn.errors import InputError
from wbsn.host.links.base import Link
from wbsn.host.links.tcp import ConnectingLink, ListeningLink
from wbsn.host.links.uart import SerialLink

__all__ = ["make_link"]

_SCHEMES: dict[str, Callable[[str], Link]] = {
    "tcp": ListeningLink,
    "serial": SerialLink,
    "socket": ConnectingLink,
}


def make_link(url: str) -> Link:
    """Return an unconnected link. A TCP link is already listening, and its `url` has the port."""
    scheme, found, _ = url.partition("://")
    if not found or scheme not in _SCHEMES:
        raise InputError(
            f"{url!r} is not a link; use tcp://HOST:PORT, serial://PORT?baud=N or socket://HOST:PORT"
        )
    return _SCHEMES[scheme](url)


def open_link(url: str, timeout_s: float = 10.0) -> Link:
    """Return a connected link."""
    link = make_link(url)
    try:
        link.connect(timeout_s)
    except BaseException:
        link.close()
        raise
    return link
