"""Atomic writes: a crash leaves either the whole file or none of it."""

import contextlib
import errno
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TextIO, TypeVar

from wbsn.errors import InputError, RigError

_T = TypeVar("_T")

_LOCKS_OPEN_FILES = os.name == "nt"
_RETRY_PAUSES_S = (0.001, 0.01, 0.04, 0.1, 0.2, 0.4, 0.75, 1.5)


def retry_while_in_use(action: Callable[..., _T], *arguments: object) -> _T:
    """Call `action`, which renames, removes or opens a file, and retry it for up to 3 s.

    Windows refuses these operations while another program has the file open. Virus scanners
    briefly open every new file.
    """
    for pause_s in _RETRY_PAUSES_S:
        try:
            return action(*arguments)
        except PermissionError:
            if not _LOCKS_OPEN_FILES:
                raise
        time.sleep(pause_s)
    return action(*arguments)


@contextlib.contextmanager
def atomic_write(paths: Sequence[Path]) -> Iterator[dict[Path, Path]]:
    """Yield a temporary path for each of `paths`, and rename them all if the block succeeds."""
    temporary = {path: path.with_name(f".{os.urandom(6).hex()}.part") for path in paths}
    try:
        yield temporary
        for written in temporary.values():
            with retry_while_in_use(written.open, "r+b") as file:
                os.fsync(file.fileno())
        for path, written in temporary.items():
            retry_while_in_use(written.replace, path)
        for folder in {path.parent for path in paths}:
            sync_folder(folder)
    finally:
        for written in temporary.values():
            with contextlib.suppress(OSError):
                retry_while_in_use(written.unlink)


@contextlib.contextmanager
def open_text(path: Path, encoding: str = "utf-8") -> Iterator[TextIO]:
    """Open a text file that replaces `path` at the end of the block. Failures are RigErrors."""
    try:
        with (
            atomic_write([path]) as temporary,
            temporary[path].open("w", encoding=encoding, errors="replace", newline="") as file,
        ):
            yield file
    except OSError as error:
        raise RigError(f"cannot write {path}: {error.strerror or error}") from error


def write_text(path: Path, text: str) -> None:
    """Write `text` to `path` atomically, and return once it is on disk."""
    with open_text(path) as file:
        file.write(text)


@contextlib.contextmanager
def create_files(paths: Sequence[Path], overwrite: bool) -> Iterator[dict[Path, Path]]:
    """Like `atomic_write`, for files that the user named: none is replaced without `overwrite`."""
    for path in paths:
        require_free(path, overwrite)
    with creating(paths[0]), atomic_write(paths) as temporary:
        yield temporary
        for path in paths:  # again, since writing can take minutes
            require_free(path, overwrite)


def require_free(path: Path, overwrite: bool) -> None:
    """Raise InputError unless `path` can be created. An existing file needs `overwrite`."""
    with creating(path):
        if not path.parent.is_dir() or (path.exists() and not path.is_file()):
            raise InputError(f"cannot create {path}; name a file in a folder that exists")
    if not overwrite and os.path.lexists(path):
        raise refuse_existing(path)


@contextlib.contextmanager
def creating(path: Path) -> Iterator[None]:
    """Raise RigError for a failing disk, and InputError for a name that cannot be used."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EFBIG, errno.EIO):
            raise disk_failure(path, error) from error
        raise InputError(f"cannot create {path}: {error.strerror or error}") from error


def refuse_existing(path: Path) -> InputError:
    return InputError(f"{path} exists; choose another name, or overwrite it (--overwrite)")


def disk_failure(path: Path, error: OSError) -> RigError:
    return RigError(f"cannot write {path}: {error.strerror}; free some space or use another disk")


def sync_folder(folder: Path) -> None:
    """Make the folder's new names durable. Windows has no such call."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
