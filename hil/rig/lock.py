"""One user of a bench at a time."""

import hashlib
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from wbsn.errors import RigError


@contextmanager
def locked(resources: Iterable[str]) -> Iterator[None]:
    """Hold each address, so that two bench files which share an instrument also collide.

    The locks are the system's own, so they go with a process that is killed.
    """
    with ExitStack() as held:
        for resource in sorted(resources):
            digest = hashlib.sha256(resource.lower().encode()).hexdigest()[:16]
            path = Path(tempfile.gettempdir()) / f"wbsn-{digest}.lock"
            try:
                held.enter_context(FileLock(path, timeout=0, mode=0o666))
            except Timeout as error:
                raise RigError(
                    f"the bench is in use: another run holds {resource}. Wait for it, or end it."
                ) from error
            except OSError as error:
                raise RigError(f"cannot lock the bench with {path}: {error.strerror}") from error
        yield
