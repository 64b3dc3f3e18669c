"""What a runs folder holds, and each run as the rows that index it."""

import hashlib
import itertools
import json
import os
import re
import socket
import uuid
import zlib
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from wbsn._util.atomic import write_text
from wbsn.errors import InputError, RigError
from wbsn.hil.results.record import Record
from wbsn.hil.store import packing

# wbsn.hil.runs is not imported for this name: its steps take a second to load.
RECORD = "record.json"
_SOURCE = ".index-id"
_NO_RUN = re.compile(r"\..*|recomputed(-\d+)?")
_LARGEST_RECORD = 256 << 20


@dataclass(frozen=True)
class Entry:
    """A run, ready for the database."""

    name: str
    stamp: str
    digest: str
    heading: dict[str, Any]
    layout: str
    numbers: bytes
    failed: bytes
    compressed: bytes


def require_runs_folder(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; name the one that holds the runs")
    if (folder / RECORD).exists():
        raise InputError(f"{folder} is one run; name the folder that holds the runs")


def stamps(folder: Path) -> dict[str, str]:
    """Each finished run's name, with what changes when its record does."""
    try:
        names = os.listdir(folder)  # noqa: PTH208
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
    found, inside = {}, str(folder)
    for name in itertools.filterfalse(_NO_RUN.fullmatch, names):
        try:
            status = os.stat(f"{inside}/{name}/{RECORD}")  # noqa: PTH116 (Path is slow)
            found[name] = f"{status.st_size} {status.st_mtime_ns}"
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError:
            found[name] = ""  # reading it will say why
    return found


def source_of(folder: Path) -> str:
    """What tells this folder from other stations', whose host name and path may be the same."""
    path = folder / _SOURCE
    try:
        if not path.exists():
            from filelock import FileLock

            with FileLock(folder / f"{_SOURCE}.lock", timeout=10):
                if not path.exists():
                    write_text(path, uuid.uuid4().hex)
        return digest_of(path.read_text("ascii", "replace").strip())
    except (OSError, RigError):  # an archive that cannot be written to
        return digest_of(f"{socket.gethostname()} {folder.resolve()}")


def read_entry(folder: Path, name: str, stamp: str) -> Entry:
    path = folder / name / RECORD
    try:
        if not path.is_file() or path.stat().st_size > _LARGEST_RECORD:
            raise ValueError("it is no ordinary file, or far too large")
        return _entry(name, stamp, json.loads(path.read_bytes()))
    except OSError as error:
        reason = error.strerror
    except ValidationError as error:
        first = error.errors()[0]
        reason = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except json.JSONDecodeError as error:
        reason = f"it is not JSON from line {error.lineno} on"
    except (ValueError, OverflowError, RecursionError) as error:
        reason = str(error)
    raise InputError(f"{path} was skipped: {reason}")


def restored(compressed: bytes) -> Record:
    return Record.model_validate(json.loads(zlib.decompress(compressed)))


def digest_of(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


def storable(text: str) -> str:
    """PostgreSQL takes no NUL, and neither database half of a surrogate pair."""
    if text.isprintable():
        return text
    return text.encode(errors="backslashreplace").decode().replace("\0", r"\x00")


def _entry(name: str, stamp: str, content: object) -> Entry:
    if not isinstance(content, dict) or "schema" not in content:
        raise ValueError("it has no schema number")
    record = Record.model_validate(content)
    text = json.dumps(content, sort_keys=True)
    layout, numbers, failed = packing.pack(record.measurements)
    compressed = zlib.compress(text.encode(), 3)
    heading = _heading(record, name)
    return Entry(
        storable(name), stamp, digest_of(text), heading, layout, numbers, failed, compressed
    )


def _heading(record: Record, name: str) -> dict[str, Any]:
    if record.started_at is None:
        raise ValueError("it has no start time, so it is no run's record")
    if not 1970 <= record.started_at.year < 3000:
        raise ValueError(f"it says that it started in the year {record.started_at.year}")
    started_at = record.started_at.replace(tzinfo=record.started_at.tzinfo or UTC)
    tested = sorted((u for u in record.units if u.under_test), key=lambda u: u.role != "sensor")
    texts = {
        "run_id": name,
        "plan": record.plan and record.plan.name,
        "firmware": tested[0].firmware if tested else None,
        **{
            key: getattr(record, key) for key in ("serial", "verdict", "station", "operator", "lot")
        },
    }
    return {key: storable(text) if text else None for key, text in texts.items()} | {
        "started_at": started_at,
        "simulated": record.simulated,
        "serial_folded": storable(record.serial or "").casefold(),
    }
