"""The reference firmware on the simulated bench, built for the host and for QEMU.

`production` passes on the host build in tests/docs, and under QEMU in test_example.py.
"""

import json
import math
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.benches import GAIN, NOISE, bench_of, rows, simulate, write_plan
from tests.cext.device import emulator
from wbsn import SensorUnit
from wbsn.errors import InputError, LinkError
from wbsn.hil.rig import open_rig
from wbsn.hil.rig.impedance_test import drive_input, impedance_of
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.sim.firmware import process
from wbsn.protocol import ResetReason

SCAN = "for (unsigned n = 0; n < WBSN_RHD_SCAN_WORDS; n++) words[n] = transfer(chip, words[n]);"
# The last two results then arrive during the first two words of the next scan.
NO_FLUSH = (
    "wbsn_rhd2132.c",
    SCAN,
    SCAN.replace("WBSN_RHD_SCAN_WORDS", "33") + "\n    words[33] = words[0], words[34] = words[1];",
)
READ_SYNC = "{ return wbsn_shim_sync_input(); }"
LATE_SYNC = (
    "shim/reference_board.c",
    READ_SYNC,
    "{ static bool held; bool old = held; held = wbsn_shim_sync_input(); return old; }",
)
SLEEP = "    if (wbsn_shim_wait()) on_tick();"


def in_each_scan(code):
    return "shim/reference_board.c", READ_SYNC, f"{{ static int scan; scan++; {code} {READ_SYNC} }}"


@pytest.fixture
def production(cli, tmp_path):
    def run(command):
        options = "--sim", "--firmware-command", shlex.join(command), "--out", tmp_path, "--json"
        status, out, _ = cli("run", "production", *options)
        record = json.loads(out)
        failed = [row for row in record["measurements"] if row["verdict"] == "fail"]
        return status, record, {(row["name"], row["channel"]): row["value"] for row in failed}

    return run


@pytest.mark.slow
def test_a_wrong_channel_order_is_not_blamed_on_the_gain(production, build):
    swap = "wbsn_rhd2132.c", "CONVERT(word)", "CONVERT(word ^ 1u)"
    status, record, _ = production(build("host", swap))
    swapped = [f"channels {n} and {n + 1} are swapped" for n in range(1, 32, 2)]
    assert (status, record["diagnosis"]) == (1, swapped)


def test_no_pipeline_flush_fails_as_two_channels_that_are_one_sample_late(production, build):
    status, record, failed = production(build("qemu", NO_FLUSH))
    late = {("channel_skew", "31"): 1e6 / 2048, ("channel_skew", "32"): 1e6 / 2048}
    assert (status, failed) == (1, pytest.approx(late, abs=30))
    assert record["diagnosis"] == [
        "channels 31 and 32 have values that are one sample late against the other channels: "
        "suspect a scan that does not flush the converter's pipeline, or the channel order or "
        "slot time"
    ]


def test_a_sync_input_from_the_scan_before_fails_as_late(production, build):
    status, record, failed = production(build("qemu", LATE_SYNC))
    # The pin is read two words before the first conversion, which adds 28 µs.
    assert (status, failed) == (1, pytest.approx({("sync_input_delay", None): 516}, abs=30))
    [sentence] = record["diagnosis"]
    assert sentence.startswith("the sync input is one sample late (0.5")


def test_values_do_not_depend_on_how_fast_the_firmware_runs(build, host, tmp_path):
    """The slow build stalls for longer than the host waits before it repeats a command."""
    stall = 'if (calls++ % 700 == 200 && calls < 3000) { if (system("sleep 0.3")) abort(); }'
    slow = build(
        "host",
        ("shim/reference_board.c", SLEEP, f"    static int calls; {stall}\n{SLEEP}"),
        ("shim/reference_board.c", '#include "board.h"', '#include "board.h"\n#include <stdlib.h>'),
    )
    plan = write_plan(tmp_path, NOISE, GAIN, {"step": "sync_input"})
    fast, slowed = (simulate(plan, firmware_command=each).record for each in (host, slow))
    assert len(fast.measurements) > 100 and fast.measurements == slowed.measurements


def test_the_firmwares_own_dac_words_measure_the_fixtures_resistors(host):
    with SimulatedBench(firmware_command=host) as bench, open_rig(bench_of(bench)) as rig:
        rig.configure("emg")
        found = [impedance_of(drive_input(rig, number, 0.25)).ohms.value for number in (1, 32)]
    assert found == pytest.approx([1000, 1000], rel=0.05)


def test_lost_frames_are_sent_again_by_the_firmware(host):
    def capture(*faults):
        with (
            SimulatedBench(firmware_command=host, faults=faults) as bench,
            SensorUnit.open(bench.addresses["unit"]) as unit,
        ):
            return unit.capture(2000)

    clean, lossy = capture(), capture("loss=10")
    assert lossy.details["lost_first_frames"] > 0
    np.testing.assert_array_equal(lossy.counts[:], clean.counts[:])


def test_scans_by_dma_give_the_same_results(compile_with_shim, host, tmp_path):
    """Here the registers are written within scans, and samples and replies come blocks later."""
    dma = compile_with_shim(Path(__file__).with_name("dma.c"), *emulator.DEVICE.glob("*.c"))
    plan = write_plan(tmp_path, GAIN, {"step": "polarity"}, {"step": "sync_input"})
    plain, in_blocks = (simulate(plan, firmware_command=each).record for each in (host, dma))
    assert in_blocks.verdict == "pass"
    for name in ("gain", "channel_skew"):
        assert len(rows(plain, name)) == 32
        for one, other in zip(rows(plain, name), rows(in_blocks, name), strict=True):
            # The two runs share the bench's errors, but each has its own noise (k = 2).
            noise = math.hypot(one.budget[0].uncertainty, other.budget[0].uncertainty)
            assert abs(one.value - other.value) < 2.5 * noise


def test_a_reboot_starts_the_firmware_again(host):
    with (
        SimulatedBench(firmware_command=host) as bench,
        SensorUnit.open(bench.addresses["unit"]) as unit,
    ):
        assert unit.diagnostics().reset_reason is ResetReason.POWER_ON
        unit.reboot()
        assert unit.diagnostics().reset_reason is ResetReason.SOFTWARE


def test_a_crash_resets_the_unit(build, capfd):
    crashing = build("host", in_each_scan("if (scan == 1000) __builtin_trap();"))
    with (
        SimulatedBench(firmware_command=crashing) as bench,
        SensorUnit.open(bench.addresses["unit"]) as unit,
    ):
        boot_id = unit.hello.boot_id
        with pytest.raises(LinkError):
            unit.capture(2000)
        unit.reconnect()
        assert unit.hello.boot_id != boot_id and unit.capture(100).lost_samples == 0
        assert unit.diagnostics().reset_reason is ResetReason.FAULT
    assert "the firmware was ended by signal" in capfd.readouterr().err


def test_a_firmware_that_hangs_is_ended_and_the_bench_goes_on(build, monkeypatch, capfd):
    hanging = build("host", in_each_scan("while (scan == 20) continue;"))
    with SimulatedBench(firmware_command=hanging) as bench:
        monkeypatch.setattr(process, "STEP_DEADLINE_S", 0.3)
        bench.set_relays([0])
        assert bench.closed_relays == {0}
    assert "did not call wbsn_shim_wait in 0.3 s" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("command", "problem"),
    [
        ("", "is empty"),
        ("'open", "cannot be split"),
        ("no-such-firmware", "cannot be run as no-such-firmware: No such file"),
        ([sys.executable, "-Sc", "raise SystemExit(4)"], "status 4 before it connected"),
        ("/", "it is a folder$"),
        ([sys.executable, "-Sc", "import os; os.write(0, b'text, not the shim')"], "wbsn sdk"),
    ],
)
def test_a_command_that_is_no_firmware_is_refused(command, problem):
    with pytest.raises(InputError, match=problem), SimulatedBench(firmware_command=command):
        pass


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ("run quick --unit tcp://127.0.0.1:1", "goes with --sim"),
        ("conform tcp://127.0.0.1:1", "goes with --sim"),
        ("run quick --sim --device rhx", "cannot be used with another device"),
        ("sim --serial A1", "own serial"),
        ("sim --fault firmware=2", "own version"),
    ],
)
def test_options_that_contradict_a_firmware_are_refused(cli, options, problem):
    status, _, error = cli(*options.split(), "--firmware-command", "firmware")
    assert status == 2 and problem in error


@pytest.mark.parametrize(
    ("command", "advice"), [("./image", "under qemu-system-arm$"), ("image", "write ./image$")]
)
def test_a_file_that_cannot_be_run_gets_advice(tmp_path, monkeypatch, command, advice):
    monkeypatch.chdir(tmp_path)
    Path("image").write_bytes(b"\x7fELF")
    Path("image").chmod(0o755)
    with pytest.raises(InputError, match=advice), SimulatedBench(firmware_command=command):
        pass


def test_a_relative_command_boots_again_after_a_change_of_folder(host, tmp_path, monkeypatch):
    monkeypatch.chdir(Path(host[0]).parent)
    with (
        SimulatedBench(firmware_command="./firmware") as bench,
        open_rig(bench_of(bench)) as rig,
    ):
        monkeypatch.chdir(tmp_path)
        before = rig.unit.hello.boot_id
        rig.unit.reboot()
        assert rig.unit.hello.boot_id != before


def test_the_shim_is_rebuilt_when_its_options_change(lacking, tmp_path):
    emulator.require(lacking, "make")
    compiler = tmp_path / "compiler"
    compiler.write_text(f'echo "$@" >>{tmp_path}/calls; touch {tmp_path}/firmware')
    for defines in ("", "", "-DOTHER"):
        variables = f"BUILD={tmp_path}", f"CC=sh {compiler}", f"DEFINES={defines}"
        emulator.run("make", "-C", emulator.DEVICE / "shim", "host", *variables)
    calls = (tmp_path / "calls").read_text().splitlines()
    assert ["-DOTHER" in call for call in calls] == [False, True]
