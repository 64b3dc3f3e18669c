"""Reading recordings from files. See docs/files.md.

A format is recognised by the file's content. Only MEACS files, which have no header, are recognised
by name.
"""

import math
import re
import stat
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from wbsn._util import text
from wbsn.errors import InputError
from wbsn.host.formats import csv, edf, keysight_bin, raw_arrays, sigrok, vcd, xdf
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.units import voltage_unit
from wbsn.host.recording import Channel, Kind, Recording, unique_labels

Reader = Callable[[InputFile], list[Recording]]

_AS_CSV = "save it as CSV"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": f"is an Excel workbook; {_AS_CSV}",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"MATLAB ": f"is a MATLAB file; {_AS_CSV} or NPY",
    b"\x89HDF": f"is an HDF5 file; {_AS_CSV} or NPY",
    b"\x89PNG": "is a picture; save the waveform's data instead",
    b"\xac\x27\x91\xd6": "is an Intan .rhs file, and wbsn reads only .rhd",
    b"<SALEAE>": "is Saleae's binary export; export it as CSV",
    b"version https://git-lfs": "is a Git LFS pointer; fetch the file with git lfs pull",
}
_VCD = re.compile(r"(META .*\n)?\s*\$(date|version|timescale|comment|scope|var)\b")


def _reader_for(source: InputFile) -> Reader:
    mode = source.path.stat().st_mode
    if not stat.S_ISREG(mode):
        what = "a folder" if stat.S_ISDIR(mode) else "a pipe or device"
        raise source.error(f"is {what}; name a file")
    with source.path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise source.error("is empty")
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return reader
    if source.path.suffix.casefold() == ".sig":
        return raw_arrays.read_meacs
    for magic, problem in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise source.error(problem)
    return _read_text


def _read_wbsn(source: InputFile) -> list[Recording]:
    from wbsn.host import wbsn_file  # imported late, because pydantic is slow to load

    streams = wbsn_file.read_all(source.path, verify=source.salvage)
    details = streams[0].details if streams else {}
    if details.get("file_cut_short"):
        source.notes.append(
            "the file is truncated or still being written; its intact part was read"
        )
    if damaged := details.get("file_damaged_bytes"):
        source.notes.append(f"{damaged} damaged bytes were skipped")
    return [replace(stream, details={**stream.details, "format": "wbsn"}) for stream in streams]


def _read_intan(source: InputFile) -> list[Recording]:
    from wbsn.host.formats import intan  # imported late, because construct is slow to load

    return intan.read(source)


def _read_zip(source: InputFile) -> list[Recording]:
    try:
        with ZipFile(source.path) as archive:
            members = set(archive.namelist())
            if {"version", "metadata"} <= members:
                return sigrok.read(source, archive)
            if {"description.npy", "counts.npy"} <= members:
                return raw_arrays.read_npz(source, archive)
    except InputError:
        raise
    except (
        BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        ValueError,
        KeyError,
        TypeError,
    ) as error:
        raise source.error(
            f"is a truncated or damaged ZIP file ({error}); copy it again"
        ) from error
    if "xl/workbook.xml" in members or "content.xml" in members:
        raise source.error(f"is a spreadsheet; {_AS_CSV}")
    if all(member.endswith(".npy") for member in members):
        raise source.error("is an .npz that wbsn did not write; save the samples with numpy.save")
    raise source.error("is a ZIP file but not a sigrok session; unpack it, or export it as CSV")


def _read_text(source: InputFile) -> list[Recording]:
    if _VCD.match(next(text.read_blocks(source.path), "")):
        return vcd.read(source)
    return csv.read(source)


_SIGNATURES: dict[bytes, Reader] = {
    rb"\x89WBSN": _read_wbsn,
    rb"\xffBIOSEMI": edf.read,
    rb"0 {7}[^\n]*\Z": edf.read,  # a table with padded columns can begin the same way
    rb"\x02\x27\x91\xc6": _read_intan,
    rb"XDF:": xdf.read,
    rb"(RIFF|RF64)....WAVE": raw_arrays.read_wav,
    rb"\x93NUMPY": raw_arrays.read_npy,
    rb"AG(01|10).{0,7}\0": keysight_bin.read,
    rb"PK\x03\x04": _read_zip,
}


def read(
    path: str | PathLike[str],
    *,
    stream: str | int | None = None,
    rate_hz: float | None = None,
    unit: str | None = None,
    scale_uv: float | None = None,
    salvage: bool = False,
) -> Recording:
    """Read one stream of a file. `choose` and `read_all` describe the arguments."""
    streams = read_all(path, rate_hz=rate_hz, unit=unit, scale_uv=scale_uv, salvage=salvage)
    return choose(streams, stream, path)


def read_all(
    path: str | PathLike[str],
    *,
    rate_hz: float | None = None,
    unit: str | None = None,
    scale_uv: float | None = None,
    salvage: bool = False,
) -> list[Recording]:
    """Read every stream of a file.

    `rate_hz`, `unit` and `scale_uv` (µV per count) supply what the file does not state. A truncated
    file is refused unless `salvage` is set. `details["notes"]` lists remarks for the user.
    """
    unit = _check_options(rate_hz, unit, scale_uv)
    source = InputFile(Path(path), rate_hz, scale_uv, salvage)
    try:
        streams = _reader_for(source)(source)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except MemoryError:
        raise source.error("does not fit in this computer's memory; save a shorter part") from None
    if not streams:
        raise source.error("holds no samples")
    labelled = zip(streams, unique_labels(stream.name for stream in streams), strict=True)
    return [_apply_options(replace(stream, name=name), source, unit) for stream, name in labelled]


def choose(streams: Sequence[Recording], stream: str | int | None, path: object) -> Recording:
    """Return the stream with this name or number, counted from 1.

    The default is the only stream that holds signals.
    """
    if stream is None:
        found = [s for s in streams if s.rate_hz and s.columns()] or list(streams)
    else:
        found = [s for s in streams if s.name == stream]
        found = found or [s for n, s in enumerate(streams, 1) if str(n) == str(stream)]
    if len(found) == 1:
        return found[0]
    problem = "holds several streams" if stream is None else f"has no stream {stream!r}"
    raise InputError(f"{path} {problem}; choose with --stream from {[s.name for s in streams]}")


def _check_options(rate_hz: float | None, unit: str | None, scale_uv: float | None) -> str | None:
    for option, value in (("--rate", rate_hz), ("--scale", scale_uv)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{option} must be a number above zero, not {value}")
    if unit is None:
        return None
    known = voltage_unit("--unit", unit)
    if scale_uv is not None and known != "uV":
        raise InputError("--scale is in µV per count, so leave out --unit")
    return known


def _apply_options(stream: Recording, source: InputFile, unit: str | None) -> Recording:
    def complete(channel: Channel, label: str) -> Channel:
        channel = replace(channel, label=label)
        if channel.unit or channel.kind is not Kind.ANALOG:
            return channel
        if (factor := source.scale_uv) is None:
            return replace(channel, unit=unit or "")
        scale, offset = channel.scale * factor, channel.offset * factor
        return replace(channel, unit="uV", scale=scale, offset=offset)

    notes = [
        *stream.details.get("notes", ()),
        *source.notes,
        *_unused_option_notes(stream, source, unit),
    ]
    return replace(
        stream,
        channels=tuple(map(complete, stream.channels, unique_labels(stream.labels))),
        details={**stream.details, "notes": notes} if notes else stream.details,
    )


def _unused_option_notes(stream: Recording, source: InputFile, unit: str | None) -> list[str]:
    notes = []
    if source.rate_hz and stream.rate_hz and abs(source.rate_hz / stream.rate_hz - 1) > 1e-6:
        notes.append(f"--rate was not used: the file gives {stream.rate_hz:.10g} Hz")
    units = {stream.channels[column].unit for column in stream.columns()}
    if units and "" not in units and (source.scale_uv or (unit and units != {unit})):
        option = "--scale" if source.scale_uv else "--unit"
        notes.append(f"{option} was not used: the file gives {', '.join(sorted(units))}")
    return notes
