"""The rig's measurements, applied to a recording. See docs/measure.md."""

from wbsn.hil.measure.edges import edges, sync
from wbsn.hil.measure.noise import noise
from wbsn.hil.measure.tones import imd, tone

__all__ = ["edges", "imd", "noise", "sync", "tone"]
