"""The bench, opened: its instruments, its units, and the checks that tell them apart."""

from wbsn.hil.rig.resources import powered as powered
from wbsn.hil.rig.rig import Rig as Rig
from wbsn.hil.rig.setup import open_rig as open_rig
