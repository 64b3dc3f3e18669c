"""Safe file names, new folders and file hashes."""

import hashlib
import itertools
import re
import tempfile
from pathlib import Path

from wbsn._util.atomic import sync_folder
from wbsn.errors import InputError, RigError


def file_name(text: str) -> str:
    """Return `text` in a form that is safe as part of a file name on every system."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_-")[:48] or "_"


def sha256_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def require_writable(out: Path, what: str = "runs") -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        problem = f"cannot keep {what} in {out}: {error.strerror}; choose another folder"
        raise InputError(problem) from error


def new_folder(out: Path, *parts: str) -> Path:
    """Create a folder with a unique name, even if other processes write under `out`."""
    name = "-".join(map(file_name, parts))
    for attempt in itertools.count(1):
        folder = out / (f"{name}-{attempt}" if attempt > 1 else name)
        try:
            folder.mkdir()
            sync_folder(out)
        except FileExistsError:
            continue
        except OSError as error:
            raise RigError(f"cannot create {folder}: {error.strerror}") from error
        break
    return folder
