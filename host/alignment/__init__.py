"""Putting recordings on one clock by their sync pulses. See docs/alignment.md."""

from wbsn.host.alignment.aligner import Alignment, align
from wbsn.host.alignment.matching import AmbiguousError
from wbsn.host.alignment.merging import merge

__all__ = ["Alignment", "AmbiguousError", "align", "merge"]
