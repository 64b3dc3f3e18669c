"""Builds the firmware for QEMU, and puts it on the simulated bench.

pytest                          # the firmware under QEMU
pytest --wbsn-bench bench.toml  # a real board
"""

import subprocess
import sys
from pathlib import Path

import pytest

from wbsn import Bench
from wbsn.hil.sim import SimulatedBench

QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-semihosting", "-kernel"]


@pytest.fixture(scope="session")
def firmware_image():
    """The firmware, linked with the shim. Replace this reference build with your own."""
    sdk = Path(__file__).parent / "build" / "wbsn"
    subprocess.run([sys.executable, "-m", "wbsn", "sdk", "--force", sdk], check=True)
    subprocess.run(["make", "--silent", "-C", sdk / "shim", "qemu"], check=True)
    return sdk / "shim" / "build" / "firmware.elf"


@pytest.fixture(scope="session")
def start_qemu(firmware_image):
    """A function that returns a simulated bench, which runs QEMU inside its `with` block."""

    def start(**options):
        return SimulatedBench(firmware_command=[*QEMU, firmware_image], **options)

    return start


@pytest.fixture(scope="session")
def wbsn_bench(request):
    """The bench that wbsn's fixtures use. It runs QEMU unless an option selects another bench."""
    if request.config.getoption("wbsn_bench") or request.config.getoption("wbsn_sim"):
        yield request.getfixturevalue("wbsn_bench")
    else:
        with request.getfixturevalue("start_qemu")() as simulated:
            yield Bench.parse(simulated.bench_toml)
