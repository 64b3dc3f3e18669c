"""Writing recordings in the format that a file name's extension asks for. See docs/export.md."""

import contextlib
import os
import re
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

from wbsn._util.atomic import create_files, require_free
from wbsn.errors import InputError, RigError
from wbsn.host import formats, wbsn_file
from wbsn.host.export import csv_table, edf, npz
from wbsn.host.export.prescan import Prescan, Progress
from wbsn.host.recording import Recording, unique_labels

__all__ = ["Written", "write"]

_WRITERS: dict[str, Callable[[BinaryIO, Prescan, Progress], list[str]]] = {
    ".edf": partial(edf.write, sample_bytes=2),
    ".bdf": partial(edf.write, sample_bytes=3),
    ".csv": csv_table.write,
    ".npz": npz.write,
}
EXTENSIONS = (*_WRITERS, ".wbsn")
_SOURCE_FILE_DETAILS = ("notes", "file_cut_short", "file_damaged_bytes")


@dataclass
class Written:
    """The files that an export wrote, and notes on what they do not hold exactly."""

    paths: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def check_target(
    path: str | os.PathLike[str], *, overwrite: bool = False, sources: Sequence[Path] = ()
) -> None:
    """Raise InputError if `write` would refuse this path, or if it is one of the sources.

    Call it before any long work starts.
    """
    path = Path(path)
    for source in sources:
        with contextlib.suppress(OSError):
            if source.samefile(path):
                raise InputError(f"{path} is an input file; choose another name")
    if path.suffix.lower() not in EXTENSIONS:
        raise InputError(
            f"cannot tell the format of {path}; use one of the extensions {', '.join(EXTENSIONS)}"
        )
    require_free(path, overwrite)


def write(
    path: str | os.PathLike[str],
    recordings: Recording | Sequence[Recording],
    *,
    overwrite: bool = False,
    progress: Progress = lambda fraction: None,
) -> Written:
    """Write `recordings`, calling `progress` with the fraction done.

    Either all the files appear or none does. A .wbsn file holds every stream. The other formats get
    one file per stream, named after the stream. If only one stream has signals, it is written to
    `path` itself.
    """
    path = Path(path)
    streams = list(
        map(
            _rename_source_details,
            [recordings] if isinstance(recordings, Recording) else recordings,
        )
    )
    check_target(path, overwrite=overwrite)
    if path.suffix.lower() == ".wbsn":
        wbsn_file.write(path, streams, overwrite=overwrite)
        return Written([path])
    written = Written()
    targets = _targets(path, _writable(path, streams, written.notes))
    written.paths = [name for target in targets for name in (target, *_sidecar(target))]
    with create_files(written.paths, overwrite) as temporary:
        _check_disk_space(path, list(targets.values()))
        for done, (target, stream) in enumerate(targets.items()):
            notes = _write_one(
                target, stream, temporary, _partial_progress(progress, done, len(targets))
            )
            written.notes += [f"{target.name}: {note}" for note in notes]
    return written


def convert(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    stream: str | None = None,
    overwrite: bool = False,
    progress: Progress = lambda fraction: None,
    rate_hz: float | None = None,
    unit: str | None = None,
    scale_uv: float | None = None,
    salvage: bool = False,
) -> Written:
    """Read any supported file and write it as `out`, either whole or only the named stream."""
    check_target(out, overwrite=overwrite, sources=[Path(file)])
    streams = formats.read_all(file, rate_hz=rate_hz, unit=unit, scale_uv=scale_uv, salvage=salvage)
    streams = streams if stream is None else [formats.choose(streams, stream, file)]
    written = write(out, streams, overwrite=overwrite, progress=progress)
    written.notes[:0] = dict.fromkeys(n for s in streams for n in s.details.get("notes", ()))
    return written


def _rename_source_details(stream: Recording) -> Recording:
    """Prefix the details that describe the source file, such as its truncation.

    They are not true of the copy.
    """
    details = {
        f"source_{k}" if k in _SOURCE_FILE_DETAILS else k: v for k, v in stream.details.items()
    }
    return replace(stream, details=details)


def _partial_progress(progress: Progress, done: int, parts: int) -> Progress:
    return lambda fraction: progress((done + fraction) / parts)


def _write_one(
    target: Path, stream: Recording, temporary: dict[Path, Path], progress: Progress
) -> list[str]:
    prescan = Prescan(stream, _partial_progress(progress, 0, 4))
    with temporary[target].open("xb") as file:
        notes = _WRITERS[target.suffix.lower()](file, prescan, lambda s: progress((1 + 3 * s) / 4))
        file.flush()
        os.fsync(file.fileno())
    for sidecar in _sidecar(target):
        temporary[sidecar].write_text(npz.description(stream), encoding="ascii")
    return prescan.notes + notes


def _sidecar(target: Path) -> list[Path]:
    return [] if target.suffix.lower() == ".npz" else [target.with_name(f"{target.name}.json")]


def _writable(path: Path, streams: list[Recording], notes: list[str]) -> list[Recording]:
    kept = []
    for stream in streams:
        if not stream.received_samples or not stream.channels:
            notes.append(f"{stream.name} was left out: it holds no samples")
        elif stream.rate_hz is None and path.suffix.lower() in (".edf", ".bdf"):
            notes.append(
                f"{stream.name} was left out: it has no sample rate, so it needs .csv or .npz"
            )
        else:
            kept.append(stream)
    if not kept:
        raise InputError(
            f"there is nothing to write to {path}" + "".join(f"; {n}" for n in notes[:1])
        )
    return kept


def _targets(path: Path, streams: list[Recording]) -> dict[Path, Recording]:
    if len(streams) == 1:
        return {path: streams[0]}
    signals = [stream for stream in streams if stream.rate_hz and stream.columns()]
    main = signals[0] if len(signals) == 1 else None
    safe = [re.sub(r"[^A-Za-z0-9_-]+", "_", s.name).strip("_")[:48] or "_" for s in streams]
    # Names that differ only in case are one name on Windows and macOS.
    folded = unique_labels(name.lower() for name in safe)
    unique = [
        name + suffixed[len(name) :].replace("#", ".")
        for name, suffixed in zip(safe, folded, strict=True)
    ]
    return {
        path if stream is main else path.with_stem(f"{path.stem}-{name}"): stream
        for name, stream in zip(unique, streams, strict=True)
    }


def _check_disk_space(path: Path, streams: list[Recording]) -> None:
    """Raise RigError if the export cannot fit on the disk.

    Gaps take space too, and a damaged time stamp can make a gap years long.
    """
    least = sum(stream.length * len(stream.channels) for stream in streams)
    least *= 2 if path.suffix.lower() in (".edf", ".bdf") else 1
    if least > (free := shutil.disk_usage(path.parent).free):
        raise RigError(
            f"{path} needs over {least / 1e9:.3g} GB and its disk has {free / 1e9:.3g} GB free; "
            "free some space or use another disk"
        )
