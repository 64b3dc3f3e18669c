"""What importing the simulator loads."""

import subprocess
import sys


def test_the_simulator_loads_nothing_heavy_and_none_of_what_it_checks():
    code = (
        "import sys, wbsn.hil.sim; assert 'numpy' not in sys.modules;"
        "import wbsn.hil.sim.serve; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy.signal", "wbsn.hil.metrology", "wbsn.hil.instruments"} & set(loaded)
