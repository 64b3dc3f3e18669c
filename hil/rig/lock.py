"""The lock that gives a bench to one user at a time."""

import hashlib
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from wbsn.errors import RigError

_SOCKET = re.compile(r"(?:socket://|tcp://|tcpip\d*::)?([^:/]+)::?(\d+)(?:::socket)?/?")
_VISA = re.compile(r"(tcpip|usb|gpib)0?::(.+?)(?:::inst0)?(?:::instr)?")


@contextmanager
def locked(resources: Iterable[str]) -> Iterator[None]:
    """Lock each address, so that two bench files that share an instrument exclude each other.

    The locks are the operating system's, so they are released when a process is killed.
    """
    by_name = {canonical_name(resource): resource for resource in sorted(resources)}
    with ExitStack() as held:
        for name, resource in sorted(by_name.items()):
            digest = hashlib.sha256(name.encode()).hexdigest()[:16]
            path = Path(tempfile.gettempdir()) / f"wbsn-{digest}.lock"
            try:
                held.enter_context(FileLock(path, timeout=0, mode=0o666))
            except Timeout as error:
                raise RigError(
                    f"the bench is in use: another run holds {resource}. "
                    "Wait for that run, or stop it."
                ) from error
            except OSError as error:
                raise RigError(f"cannot lock the bench with {path}: {error.strerror}") from error
        yield


def canonical_name(address: str) -> str:
    """Return one name for all spellings of an address. Host names are not looked up."""
    text = address.strip()
    if text.lower().startswith("serial://"):
        path, _, query = text[len("serial://") :].partition("?")
        usb = re.search(r"usb-serial=([^&]+)", query)
        text = f"usb:{usb[1]}" if usb else path
    if text.startswith("/"):
        return os.path.realpath(text)
    text = text.lower().replace("localhost", "127.0.0.1")
    if found := _SOCKET.fullmatch(text):
        return f"{found[1]}:{int(found[2])}"
    return "::".join(found.groups()) if (found := _VISA.fullmatch(text)) else text
