"""The reference firmware on QEMU, driven by the real driver over its UART."""

import re
import subprocess
import time
from urllib.parse import urlsplit

import numpy as np
import pytest
import serial

from tests.cext.device import emulator
from wbsn import protocol as p
from wbsn.host.driver.sensor import SensorUnit
from wbsn.protocol import rhd2132

TIMEOUT_S = 30
OFFSETS = 3 * (np.arange(32) - 16)


@pytest.fixture(scope="module")
def image(lacking, tmp_path_factory):
    emulator.require(lacking)
    return emulator.build(tmp_path_factory.mktemp("firmware"))


@pytest.fixture(scope="module")
def url(image):
    with emulator.boot(image) as url:
        yield url


@pytest.fixture
def unit(url):
    with SensorUnit.open(url, timeout_s=TIMEOUT_S) as unit:
        unit.configure()
        yield unit


def captured(unit, samples, **options):
    """Counts, samples × channels, and the digital input."""
    recording = unit.capture(samples, **options)
    assert not recording.gaps
    return recording.counts[:, :32], recording.counts[:, 32]


def test_the_build_prints_the_size_and_fails_over_the_limit(image):
    make = ("make", "-C", image.parents[1], "size")
    flash, ram = re.search(r"(\d+) bytes of flash.* (\d+) of static", emulator.run(*make)).groups()
    assert 1024 < int(flash) < 12_000
    assert int(ram) == 0
    assert subprocess.run([*make, f"FLASH_LIMIT_BYTES={flash}"], capture_output=True).returncode


def test_the_library_needs_only_memcpy_and_memset(image):
    undefined = emulator.run("arm-none-eabi-nm", "-uj", image.with_name("wbsn.o"))
    assert undefined.split() == ["memcpy", "memset"]


def test_it_says_who_it_is(unit):
    hello = unit.hello
    assert (hello.serial, hello.chip_id, hello.channels) == ("QEMU-AN386", 1, 32)
    assert hello.simulated


def test_each_boot_has_its_own_id(unit, image):
    with emulator.boot(image) as url, SensorUnit.open(url, timeout_s=TIMEOUT_S) as other:
        assert other.hello.boot_id != unit.hello.boot_id


def test_the_pattern_arrives_to_the_bit_across_the_wrap(unit):
    unit.configure(test_pattern=True, samples_per_frame=7)
    counts, levels = captured(unit, 500, first_index=2**32 - 100)
    np.testing.assert_array_equal(counts, p.pattern_counts(2**32 - 100, 500))
    np.testing.assert_array_equal(levels, p.pattern_levels(2**32 - 100, 500))


def test_every_channel_comes_through_the_pipeline_calibrated_and_in_its_place(unit):
    counts, levels = captured(unit, 256)
    triangle = counts[:, 0] - OFFSETS[0]
    assert (triangle.min(), triangle.max()) == (-16, 16)
    np.testing.assert_array_equal(counts, triangle[:, None] + OFFSETS)
    np.testing.assert_array_equal(np.diff(triangle), np.where(levels[:-1], 1, -1))


def test_settings_reach_the_chip(unit):
    unit.configure("eeg", dsp_cutoff=12)
    registers = bytes(unit.read_register(address) for address in range(18))
    assert registers == rhd2132.startup_registers(p.Band.EEG, 12)
    unit.fast_settle(True)
    assert not captured(unit, 40)[0].any()


def test_the_impedance_test_finds_the_software_electrode(unit):
    unit.impedance_test(7, capacitor=p.Capacitor.PF_10, period_samples=32)
    counts = captured(unit, 1 + 128)[0][1:]  # the first may hold the DAC's jump onto the sine
    phasors = np.fft.rfft(counts, axis=0)[128 // 32] / 64
    peak_a = 2 * np.pi * 64 * 10e-12 * 127 * rhd2132.DAC_STEP_V
    ohms = np.abs(phasors) * unit.hello.uv_per_count * 1e-6 / peak_a
    assert ohms[6] == pytest.approx(100e3, rel=0.01)
    assert np.delete(ohms, 6).max() < 100


def test_the_counter_keeps_to_the_units_own_clock_while_it_streams(unit):
    with unit.stream() as stream:
        before, blocks = unit.ping(), [next(stream) for _ in range(8)]
        after = unit.ping()
    assert np.diff([block.position for block in blocks]).min() > 0
    samples = (after.counter - before.counter) % 2**32
    assert samples == pytest.approx((after.clock_us - before.clock_us) * 2048e-6, abs=1)


def test_a_stalled_host_costs_samples_but_never_gets_a_wrong_one(lacking, tmp_path):
    emulator.require(lacking)
    small = emulator.build(tmp_path, defines="-DRING_SAMPLES=64")
    scanner, index, lost, after_loss = p.Scanner(), 0, 0, 0
    with emulator.boot(small) as url, serial.Serial(urlsplit(url).path, timeout=TIMEOUT_S) as port:
        port.write(p.encode(p.Configure(test_pattern=True)) + p.encode(p.Start(0, True, 0)))
        while after_loss < 256:
            assert index < 60 * 2048, "the ring never overran"
            time.sleep(0 if lost else 0.1)  # reads slower than the unit sends
            chunk = port.read(4096)
            assert chunk, "the unit fell silent"
            for message in (p.decode(f.type, f.payload) for f in scanner.feed(chunk)):
                if isinstance(message, p.Data):
                    wanted = p.pattern_counts(index, message.count)
                    np.testing.assert_array_equal(message.counts, wanted)
                    after_loss += message.count if lost else 0
                elif isinstance(message, p.Overrun):
                    lost += message.count
                else:
                    continue
                assert message.first_index == index
                index += message.count
    assert scanner.counters.bad_crc == 0


def test_it_conforms(image, cli):
    with emulator.boot(image) as url:
        status, out, error = cli("conform", url, "--fresh", "--timeout", TIMEOUT_S)
    assert status == 0, out + error
