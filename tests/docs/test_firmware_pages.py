"""The pages for those who write firmware. tests/cext/device compiles and runs their C."""

import json
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.cext.device import emulator
from tests.hil.conform.nested import nested_pytest
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.steps import STEPS
from wbsn.protocol import Data, Started, encode

from .pages import quoted

pytestmark = pytest.mark.slow

BUILDS = "tests/cext/device/test_builds.py"
UART = "serial:///dev/ttyUSB0?baud=2000000"
BRIEFLY = " --rule one-reply"  # tests/hil/conform runs every rule


def test_start_firmware(page, lacking):
    emulator.require(lacking, "make", "cc")
    page.elsewhere("pip install", "tests/installs.sh", ".whl")
    page.run("wbsn sdk")
    page.run("make -C")
    page.swap = {"conform --sim": "conform --sim --all --rule defaults" + BRIEFLY}
    assert "simulator" not in page.run("conform --sim")  # its sync units are left out
    page.run("--out old")
    main = Path("sdk/firmware/main.c")
    edit = re.search("change `(.+?)` to `(.+?)`", page.text).groups()
    main.write_text(main.read_text().replace(*edit))
    page.run("make -C")
    page.run("--out new", status=1)
    assert "Worse    channel_skew" in page.run("wbsn compare", status=1)
    with SimulatedBench(unit_link="serial") as bench:
        page.swap = {UART: bench.addresses["unit"], "--fresh": "--fresh --rule defaults"}
        assert "PASS" in page.run("--fresh")
    with SimulatedBench() as bench:
        page.swap = {f'"{UART}"': bench.addresses["unit"] + " --duration 3s"}
        assert page.run("soak").startswith("PASS")


def test_protocol(page):
    page.elsewhere("interval_us", BUILDS, "def test_the_protocol_pages_interval_code")
    page.python("Scanner")
    assert page.names["frame"].type == 0x13


def test_decoder(page):
    assert page.python("Decoder") == page.output("End(")


def test_porting(page, lacking, free_port):
    emulator.require(lacking)
    for file in re.findall(r"^/\* \S+ \*/", page.text, re.MULTILINE):
        page.elsewhere(file, BUILDS, "write_port(folder)")
    page.run("wbsn sdk")
    page.elsewhere("add_subdirectory", BUILDS, "def build_with_cmake")
    assert "Instructions a sample" in page.run("firmware cost")
    with SimulatedBench(unit_link="serial") as bench:
        page.swap = {f'"{UART}"': bench.addresses["unit"] + BRIEFLY}
        assert "PASS" in page.run("serial://")
    port = free_port()
    page.swap = {" run ": f" run PORT={port} ", ":5000": f":{port} --timeout 60{BRIEFLY} --json"}
    page.swap[":5000"] += " --rule hello-first --rule defaults"
    with page.running("make -C"):
        report = json.loads(page.run("socket://"))
    assert report["units"][0]["serial"] == "QEMU-AN386"
    assert {each["verdict"] for each in report["rules"]} == {"pass"}

    lwip = emulator.fetch_lwip(lacking)
    for variable, url, serial in (("HOST_LINK", "tcp", "AN386"), ("UNIT", "socket", "SYNC")):
        port = free_port()
        page.swap = {" run ": f" run PORT={port} LWIP={lwip} ", " --timeout 60": ""}
        page.swap[":5000"] = f":{port} --timeout 60{BRIEFLY}"
        with page.running(variable):
            assert f"QEMU-{serial}" in page.run(f"{url}://")


def test_conformance(page, free_port):
    page.elsewhere(
        "--sim", "tests/hil/conform/test_conform.py", 'cli("conform", "--sim", "--json")'
    )
    with SimulatedBench(unit_link="serial") as bench:
        page.swap = {UART: bench.addresses["unit"], "--fresh": "--fresh --rule defaults"}
        assert "PASS" in page.run("--fresh")
        page.python("import conform")
    with SimulatedBench() as bench:
        Path("bench.toml").write_text(bench.bench_toml)
        url = bench.addresses["unit"]
        page.swap = {"tcp://192.168.4.2:5000": url + BRIEFLY, "--json": "--json" + BRIEFLY}
        assert url.startswith("tcp://127.0.0.1:") and "PASS" in page.run("tcp://")
        assert len(json.loads(page.run("--bench"))["units"]) == 5
    frames = [Data.from_arrays(first, np.zeros((32, 32)), stream=1) for first in (0, 64)]
    wire = b"".join(map(encode, [Started(1, 0, token=7), *frames]))
    Path("uart.bin").write_bytes(b"booting\r\n" + wire)
    page.run("--frames")


def run_pytest(page, words):
    status, out = nested_pytest(Path.cwd(), *page.take(words).split()[1:])
    assert status == pytest.ExitCode.OK and "2 passed" in out, out


def test_pytest(page, lacking):
    emulator.require(lacking, "make", "cc")
    emulator.run("make", "-C", emulator.DEVICE / "shim", "host", f"BUILD={Path.cwd() / 'build'}")
    page.swap = {"wbsn_conform()": "wbsn_conform(rules=['one-reply'])"}
    Path("test_firmware.py").write_text(page.take("def test_"))
    page.swap = {"--wbsn-sim": "--wbsn-sim --junitxml own.xml"}
    run_pytest(page, "--wbsn-sim")
    assert 'value="HOST-BUILD"' in Path("own.xml").read_text()

    Path("build/sensor.elf").write_bytes(b"\x7fELF")
    flash = [sys.executable, "-c", "print(file=open('flashes', 'a'))", "{image}"]
    with SimulatedBench() as bench:
        page.swap = {"socket://127.0.0.1:5000": bench.addresses["unit"]}
        Path("bench.toml").write_text(page.take("[unit]") + f"flash = {json.dumps(flash)}")
        run_pytest(page, "--wbsn-bench")
    names = [each.get("name") for each in ElementTree.parse("results.xml").iter("property")]
    assert names.count("sensor.image_sha256") == 1
    assert Path("flashes").read_text() == "\n"  # once, though the bench was opened twice


def test_compare(page):
    """A rise of 15 %, far inside the limit. tests/bench/compare_alarms.py counts many pairs."""
    page.run("--out old")
    page.run("--out new")
    assert re.search(r"1 worse, \d{3} unchanged\n", page.run("wbsn compare", status=1))
    name, channel, difference = page.python("load_run").split()
    assert (name, channel, float(difference)) == ("noise_rms", "7", pytest.approx(0.25, abs=0.05))


def test_firmware_bench(page, lacking):
    emulator.require(lacking)
    page.run("wbsn sdk")
    page.run("make -C")
    page.elsewhere("qemu-system-arm", "examples/firmware_tests/conftest.py", '"-semihosting"')


def test_soak(page):
    page.swap = {"5s": "3s"}
    assert "restarted" in page.run("--fault reset", status=1)
    with SimulatedBench() as simulated:
        page.swap = {"tcp://0.0.0.0:5000": simulated.addresses["unit"], "8h": "3s"}
        assert page.run("--unit").startswith("PASS")
    assert quoted("soak") >= set(STEPS["soak"].measures)
