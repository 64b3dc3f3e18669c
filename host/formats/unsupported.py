"""What to tell the user about a file in a format that wbsn does not read."""

import re
from pathlib import Path

from wbsn._util import text

_AS_CSV, _AS_EDF = "save it as CSV", "export it as EDF"
# Each format has a pattern for its first bytes, or an extension if it has no signature.
_FORMATS: dict[bytes | str, str] = {
    rb"\xd0\xcf\x11\xe0": f"is an Excel workbook; {_AS_CSV}",
    rb"\x1f\x8b": "is compressed with gzip; unpack it first",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a": "is a compressed archive; unpack it first",
    rb".{257}ustar": "is a tar archive, as OT BioLab's .otb+ is; unpack it, or export it as CSV",
    rb"MATLAB 7\.3": "is a MATLAB 7.3 file; save it again with the option -v7",
    rb"\x89HDF": f"is an HDF5 file; {_AS_CSV} or NPY",
    rb"\x89PNG|\xff\xd8\xff|BM....\0\0\0\0": "is a picture; save the waveform's data instead",
    rb"<SALEAE>": "is Saleae's binary export; export it as CSV",
    rb"version https://git-lfs": "is a Git LFS pointer; fetch the file with git lfs pull",
    rb".{0,40}WAVEDESC\0": f"is a LeCroy .trc waveform; {_AS_CSV}",
    rb"..:WFM#|:WFM(PRE|OUTPRE|P):": f"is a Tektronix .wfm or .isf waveform; {_AS_CSV}",
    rb"\xa5\xa5|\x01\xff\xff\xff": f"is a Rigol .wfm waveform; {_AS_CSV}",
    rb"Title:.*\nPlotname:|T\0i\0t\0l\0e\0:\0.*P\0l\0o\0t\0": f"is a SPICE raw file; {_AS_CSV}",
    rb"TDSm": f"is a LabVIEW TDMS file; {_AS_CSV}",
    rb"ABF[ 2].{0,8}\0": f"is an Axon ABF file; {_AS_CSV}",
    rb"NEURAL(CD|SG|EV)|BRSMPGRP": f"is a Blackrock file; {_AS_EDF}",
    rb"(EEG|QI)-\d{3,4}\w? +V\d": f"is a Nihon Kohden file; {_AS_EDF}",
    rb"POLY SAMPLE FILE": f"is a TMSi Poly5 file; {_AS_EDF}",
    rb"(RIFF|RF64).{4,8}CNT ": "is an ANT Neuro .cnt file; export it as BrainVision or EDF",
    rb"PAR1.{0,8}[\0\x15]": f"is a Parquet file; {_AS_CSV}",
    rb"(%[^\n]*\n)*([0-9A-F]{2}(,[0-9A-F]{6}){8,16}(,[0-9A-F]{4})*\s+){2}": (
        "is from an OpenBCI board's SD card; play it back in the OpenBCI GUI, or convert it there"
    ),
    ".eeg": "may hold BrainVision samples; keep its .vhdr file beside it, and name that",
    ".fdt": "holds EEGLAB samples; keep its .set file beside it, and name that",
    ".acq": f"is a Biopac AcqKnowledge file; {_AS_EDF}",
    ".c3d": f"is a C3D motion capture file; {_AS_CSV}",
    ".wfm": f"is an oscilloscope's .wfm waveform; {_AS_CSV}",
    ".psdata": f"is a PicoScope file; {_AS_CSV}",
}
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19\x1c-\x1e]")


def problem(path: Path, start: bytes) -> str | None:
    """Return why the file that begins with `start` cannot be read, or None if it may be text."""
    binary = text.bytes_per_character(path) == 1 and len(_CONTROL.findall(start[:200])) > 1
    for key, why in _FORMATS.items():
        if isinstance(key, bytes) and re.match(key, start, re.DOTALL):
            return why
        if binary and key == path.suffix.casefold():
            return why
    if _CONTROL.search(start) and _holds_frames(start):
        return "is a raw capture of a link; list it with wbsn info FILE --frames"
    if binary:
        return "is not a text file, nor in a binary format that wbsn reads; export it as EDF or CSV"
    return None


def _holds_frames(start: bytes) -> bool:
    from wbsn.protocol.frames import MAGIC, VERSION  # imported late, because construct is slow

    return start.count(MAGIC + bytes([VERSION])) > 1
