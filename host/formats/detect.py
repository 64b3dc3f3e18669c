"""Which reader a file needs. Only MEACS files, which have no header, are known by their name."""

import re
import stat
import zlib
from collections.abc import Callable
from dataclasses import replace
from zipfile import BadZipFile, ZipFile

from wbsn._util import text
from wbsn.errors import InputError
from wbsn.host.formats import (
    edf,
    keysight_bin,
    meacs,
    numpy_files,
    openbci,
    scope_csv,
    sigrok,
    vcd,
    wav,
    xdf,
)
from wbsn.host.formats.source import Source
from wbsn.host.formats.table import read_table
from wbsn.host.formats.table_head import read_head
from wbsn.host.recording import Recording

Reader = Callable[[Source], list[Recording]]

_AS_CSV = "save it as CSV"
_UNREAD = {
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


def reader_for(source: Source) -> Reader:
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
        return meacs.read
    for magic, problem in _UNREAD.items():
        if start.startswith(magic):
            raise source.error(problem)
    return _read_text


def _read_wbsn(source: Source) -> list[Recording]:
    from wbsn.host import wbsn_file  # late, as it brings pydantic

    streams = wbsn_file.read_all(source.path, verify=source.salvage)
    details = streams[0].details if streams else {}
    if details.get("file_cut_short"):
        source.notes.append("the file is truncated or still being written; what is whole was read")
    if damaged := details.get("file_damaged_bytes"):
        source.notes.append(f"{damaged} damaged bytes were skipped")
    return [replace(stream, details={**stream.details, "format": "wbsn"}) for stream in streams]


def _read_intan(source: Source) -> list[Recording]:
    from wbsn.host.formats import intan  # late, as it brings construct

    return intan.read(source)


def _read_zip(source: Source) -> list[Recording]:
    try:
        with ZipFile(source.path) as archive:
            members = set(archive.namelist())
            if {"version", "metadata"} <= members:
                return sigrok.read(source, archive)
            if {"description.npy", "counts.npy"} <= members:
                return numpy_files.read_npz(source, archive)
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


def _read_text(source: Source) -> list[Recording]:
    if _VCD.match(next(text.read_blocks(source.path), "")):
        return vcd.read(source)
    head = read_head(source)
    if openbci.recognises(head):
        return [openbci.read(source, head)]
    return [read_table(source, head, scope_csv.layout(source, head))]


_SIGNATURES: dict[bytes, Reader] = {
    rb"\x89WBSN": _read_wbsn,
    rb"\xffBIOSEMI": edf.read,
    rb"0 {7}[^\n]*\Z": edf.read,  # a table with padded columns can begin the same way
    rb"\x02\x27\x91\xc6": _read_intan,
    rb"XDF:": xdf.read,
    rb"(RIFF|RF64)....WAVE": wav.read,
    rb"\x93NUMPY": numpy_files.read_npy,
    rb"AG(01|10).{0,7}\0": keysight_bin.read,
    rb"PK\x03\x04": _read_zip,
}
