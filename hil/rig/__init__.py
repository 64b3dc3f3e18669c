"""The opened bench: its instruments and units, the stimulus, and the self-check."""

from wbsn.hil.rig.resources import powered as powered
from wbsn.hil.rig.rig import Rig as Rig
from wbsn.hil.rig.setup import open_rig as open_rig
