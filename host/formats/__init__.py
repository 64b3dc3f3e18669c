"""Reading recordings from files. See docs/files.md.

A format is recognised by the file's content. Only files with no header are recognised by name.
Each reader is imported when a file needs it, which keeps the start of a command short.
"""

import math
import re
import stat
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from wbsn._util import text
from wbsn.errors import InputError
from wbsn.host.formats import unsupported
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.units import voltage_unit
from wbsn.host.recording import Channel, Recording, lacks_unit, unique_labels

Reader = Callable[[InputFile], list[Recording]]

_INTAN_HEADERS = ("info.rhd", "info.rhs")
# The header that describes a file of bare samples or markers, by the extensions of both.
_HEADERS = {".eeg": ".vhdr", ".dat": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_VCD = re.compile(r"(META .*\n)?\s*\$(date|version|timescale|comment|scope|var)\b")


def _reader(module: str, function: str = "read", **options: str) -> Reader:
    def read(source: InputFile) -> list[Recording]:
        return list(getattr(import_module(f"{__name__}.{module}"), function)(source, **options))

    return read


def _header_path(path: Path) -> Path:
    """Return the header of the recording that `path` is a part or the folder of, or else `path`."""
    if path.is_dir():
        headers = [path / name for name in _INTAN_HEADERS]
    elif path.is_file() and (suffix := _HEADERS.get(path.suffix.casefold())):
        headers = [path.with_suffix(suffix)]
        headers += [path.with_name(name) for name in _INTAN_HEADERS if path.suffix == ".dat"]
    else:
        headers = []
    return next(filter(Path.is_file, headers), path)


def _reader_for(source: InputFile) -> Reader:
    mode = source.path.stat().st_mode
    if not stat.S_ISREG(mode):
        what = "a folder" if stat.S_ISDIR(mode) else "a pipe or device"
        raise source.error(f"is {what}; name a file")
    with source.path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise source.error("is empty")
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, start[:256], re.DOTALL):
            return reader
    if source.path.suffix.casefold() == ".sig":
        return _reader("raw_arrays", "read_meacs")
    if source.path.name.casefold().endswith(".fif.gz"):
        return _reader("mne_files", name="FIF")
    if problem := unsupported.problem(source.path, start):
        raise source.error(problem)
    return _read_text


def _read_wbsn(source: InputFile) -> list[Recording]:
    from wbsn.host import wbsn_file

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
    from wbsn.host.formats import intan, intan_neo

    if source.path.name in _INTAN_HEADERS and source.path.with_name("time.dat").is_file():
        return intan_neo.read(source)
    if source.path.name in _INTAN_HEADERS:
        raise source.error(
            "is the header of an Intan folder; keep it with that folder's .dat files"
        )
    with source.path.open("rb") as file:
        is_rhd = file.read(4) == intan.MAGIC
    return intan.read(source) if is_rhd else intan_neo.read(source)


def _read_zip(source: InputFile) -> list[Recording]:
    from wbsn.host.formats import raw_arrays, sigrok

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
        raise source.error("is a spreadsheet; save it as CSV")
    if all(member.endswith(".npy") for member in members):
        raise source.error("is an .npz that wbsn did not write; save the samples with numpy.save")
    raise source.error("is a ZIP file but not a sigrok session; unpack it, or export it as CSV")


def _read_text(source: InputFile) -> list[Recording]:
    is_vcd = _VCD.match(next(text.read_blocks(source.path), ""))
    return _reader("vcd" if is_vcd else "csv")(source)


_SIGNATURES: dict[bytes, Reader] = {
    rb"\x89WBSN": _read_wbsn,
    rb"\xffBIOSEMI": _reader("edf"),
    rb"0 {7}[^\n]*\Z": _reader("edf"),  # a table with padded columns can begin the same way
    rb"\x02\x27\x91\xc6|\xac\x27\x91\xd6": _read_intan,
    rb"MATLAB 5": _reader("matlab"),
    rb"(\xef\xbb\xbf)?Brain ?Vision [^\n]*Header File": _reader("mne_files", name="BrainVision"),
    rb"\0\0\0\x64\0\0\0\x1f": _reader("mne_files", name="FIF"),
    rb"GDF [12]\.\d\d": _reader("mne_files", name="GDF"),
    rb"Version 3\.0\0": _reader("mne_files", name="Neuroscan"),
    rb"XDF:": _reader("xdf"),
    rb"(RIFF|RF64)....WAVE": _reader("raw_arrays", "read_wav"),
    rb"\x93NUMPY": _reader("raw_arrays", "read_npy"),
    rb"(AG01|AG10|RG01|RG03).{0,7}\0": _reader("keysight_bin"),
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
    or damaged file is refused unless `salvage` is set. `details["notes"]` lists remarks.
    """
    unit = _check_options(rate_hz, unit, scale_uv)
    source = InputFile(Path(path), rate_hz, scale_uv, salvage)
    try:
        source.path = _header_path(source.path)
        streams = _reader_for(source)(source)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except MemoryError:
        raise source.error("does not fit in this computer's memory; save a shorter part") from None
    if not streams or (source.damage and not any(each.received_samples for each in streams)):
        raise source.no_samples()
    if source.damage:
        _salvage(source, streams)
    labelled = zip(streams, unique_labels(stream.name for stream in streams), strict=True)
    return [_apply_options(replace(stream, name=name), source, unit) for stream, name in labelled]


def _salvage(source: InputFile, streams: Sequence[Recording]) -> None:
    """Note what was kept of a damaged file, or refuse it if the user did not ask to salvage it."""
    longest = max(streams, key=lambda stream: stream.received_samples)
    kept = f"{longest.received_samples} samples"
    kept += f" ({longest.length / longest.rate_hz:.6g} s)" if longest.rate_hz else ""
    kept += f" and {len(longest.events)} events" if longest.events else ""
    if not source.salvage:
        raise source.error(f"{source.damage[0]}. Copy it again, or give --salvage to keep {kept}")
    source.notes.insert(0, f"the file {source.damage[0]}; {kept} were kept")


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
        if not lacks_unit(channel):
            return channel
        if (factor := source.scale_uv) is None:
            return replace(channel, unit=unit or channel.unit)
        scale, offset = channel.scale * factor, channel.offset * factor
        return replace(channel, unit="uV", scale=scale, offset=offset)

    notes = [
        *stream.details.get("notes", ()),
        *source.notes,
        *_option_notes(stream, source, unit),
    ]
    notes = list(dict.fromkeys(notes))
    return replace(
        stream,
        channels=tuple(map(complete, stream.channels, unique_labels(stream.labels))),
        details={**stream.details, "notes": notes} if notes else stream.details,
    )


def _option_notes(stream: Recording, source: InputFile, unit: str | None) -> list[str]:
    notes = []
    if source.rate_hz and stream.rate_hz and abs(source.rate_hz / stream.rate_hz - 1) > 1e-6:
        notes.append(f"--rate was not used: the file gives {stream.rate_hz:.10g} Hz")
    signals = [stream.channels[column] for column in stream.columns()]
    units, replaced = {c.unit for c in signals}, {c.unit for c in signals if lacks_unit(c)}
    option = "--scale" if source.scale_uv else "--unit" if unit else None
    if option and units and not replaced and (source.scale_uv or units != {unit}):
        notes.append(f"{option} was not used: the file gives {', '.join(sorted(units))}")
    if option and (unknown := sorted(replaced - {""})):
        notes.append(f"{option} replaced the unknown unit {', '.join(map(repr, unknown))}")
    return notes
