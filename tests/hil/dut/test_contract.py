"""What the rig expects of every device driver.

To add a driver, write a context manager that sets up its device and yields a `MockDevice`, and
list it in `DEVICES`. To add a capability, give it a check in `CAPABILITY_CHECKS`.
"""

import contextlib
import os
import select
import socket
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

import numpy as np
import pytest

from tests.cyton import short_silence
from tests.hil.conform.nested import nested_pytest
from tests.lsl_sandbox import isolated
from wbsn import Bench, InputError, Kind, LinkError
from wbsn.hil.dut import DeviceCapability, DeviceDriver, DeviceInfo, Mode, Profile, UnitEntry
from wbsn.hil.dut.drivers import driver_for
from wbsn.hil.instruments import Sine, open_generator
from wbsn.hil.sim import ADS1299, SimulatedBench
from wbsn.hil.sim.transport.ports import Pty
from wbsn.protocol import Capacitor

TONE_HZ, TONE_UVPP = 40.0, 2000.0
PATIENCE_S = 60.0
IN_SANDBOX = "WBSN_TEST_IN_LSL_SANDBOX"


@dataclass
class MockDevice:
    """A device that a test controls, and what its driver should say about it."""

    url: str
    absent_url: str  # well formed, with no device behind it
    malformed_url: str
    mode: Mode
    serial: str
    simulated: bool
    capabilities: set[DeviceCapability]
    play: Callable[[], None]  # puts the tone on every input
    quiet: Callable[[], None]  # takes it off
    fall_silent: Callable[[], None]  # the device sends nothing more, but stays connected

    def open(self, timeout_s=PATIENCE_S, url=None):
        unit = UnitEntry(link=url or self.url, timeout_s=timeout_s, latency_s=0.05)
        return driver_for(unit.link)(unit)


@contextlib.contextmanager
def in_thread(work):
    """Run `work(done)` in a thread, and set the event `done` at the end of the block."""
    done = threading.Event()
    thread = threading.Thread(target=work, args=(done,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(PATIENCE_S)


@contextlib.contextmanager
def tcp_proxy(connect, silent):
    """Yield a port that forwards to `connect()`, and discards all bytes once `silent` is set."""

    def forward(done):
        peers = {}
        while not done.is_set():
            ready = select.select([listener, *peers], [], [], 0.01)[0]
            # A unit connects again only once it sees that the old connection has ended.
            if listener in ready or not all(relay(each, peers[each]) for each in ready):
                disconnect(peers)
            if listener in ready:
                client, device = listener.accept()[0], connect()
                peers |= {client: device, device: client}
                for each in peers:
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        disconnect(peers)

    def disconnect(peers):
        while peers:
            peers.popitem()[0].close()

    def relay(source, target):
        with contextlib.suppress(OSError):
            if (data := source.recv(1 << 16)) and not silent.is_set():
                target.sendall(data)
            return bool(data)
        return False

    with socket.create_server(("127.0.0.1", 0)) as listener, in_thread(forward):
        yield listener.getsockname()[1]


@contextlib.contextmanager
def on_simulated_bench(mode, capabilities, **options):
    silent = threading.Event()
    with contextlib.ExitStack() as stack:
        sim = stack.enter_context(SimulatedBench(fixture="none", serial="DUT-7", **options))
        bench = Bench.parse(sim.bench_toml)
        generator = stack.enter_context(contextlib.closing(open_generator(bench.generator.address)))
        link = urlsplit(bench.unit.link)
        address, scheme = (link.hostname, link.port), link.scheme
        if scheme == "tcp":  # the unit connects to the host, so the proxy accepts both
            scheme, host = "socket", stack.enter_context(socket.create_server(address))
            port = stack.enter_context(tcp_proxy(lambda: host.accept()[0], silent))
        else:
            port = stack.enter_context(tcp_proxy(lambda: socket.create_connection(address), silent))
        deaf = stack.enter_context(socket.socket())  # bound, so that nobody else has the port
        deaf.bind(("127.0.0.1", 0))
        yield MockDevice(
            url=f"{scheme}://127.0.0.1:{port}",
            absent_url=f"{scheme}://127.0.0.1:{deaf.getsockname()[1]}",
            malformed_url=f"{scheme}://127.0.0.1:port",
            mode=mode,
            serial="DUT-7",
            simulated=True,
            capabilities=capabilities,
            play=lambda: generator.play(Sine(TONE_HZ, TONE_UVPP * 1e-6 * bench.attenuator.ratio)),
            quiet=generator.off,
            fall_silent=silent.set,
        )


def sensor_unit(request):
    capabilities = set(DeviceCapability) - {
        DeviceCapability.INTERNAL_INPUTS,
        DeviceCapability.IMPEDANCE_METER,
    }
    return on_simulated_bench(Profile.default().modes["emg"], capabilities)


@contextlib.contextmanager
def demo_amplifier(request):
    mode = Profile.load("ads1299").first_mode
    capabilities = {DeviceCapability.RAW_COUNTS, DeviceCapability.INTERNAL_INPUTS}
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(request.getfixturevalue("demo_driver_site"))
        with on_simulated_bench(mode, capabilities, amplifier=ADS1299) as device:
            yield device


@contextlib.contextmanager
def cyton(request):
    with contextlib.ExitStack() as stack:
        stack.enter_context(short_silence())
        sim = stack.enter_context(SimulatedBench(fixture="none", device="cyton"))
        bench = Bench.parse(sim.bench_toml)
        generator = stack.enter_context(contextlib.closing(open_generator(bench.generator.address)))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        names = "RAW_COUNTS", "INTERNAL_INPUTS", "LINK_STATISTICS", "ARRIVAL_TIMES"
        yield MockDevice(
            url=bench.unit.link,
            absent_url=f"{bench.unit.link}-absent",
            malformed_url="brainflow://cyton",
            mode=Profile.load("ads1299").first_mode,
            serial="unknown",
            simulated=True,
            capabilities={DeviceCapability[name] for name in names},
            play=lambda: generator.play(Sine(TONE_HZ, TONE_UVPP * 1e-6 * bench.attenuator.ratio)),
            quiet=generator.off,
            fall_silent=lambda: patch.setattr(Pty, "send", lambda *_: None),
        )


@contextlib.contextmanager
def rhx(request):
    def connect():
        sim.operate_rhx()  # the user opens the command port for each client
        return socket.create_connection(("127.0.0.1", urlsplit(bench.unit.link).port))

    silent = threading.Event()
    with contextlib.ExitStack() as stack:
        sim = stack.enter_context(SimulatedBench(fixture="none", device="rhx"))
        bench = Bench.parse(sim.bench_toml)
        generator = stack.enter_context(contextlib.closing(open_generator(bench.generator.address)))
        deaf = stack.enter_context(socket.socket())
        deaf.bind(("127.0.0.1", 0))
        names = "FAST_SETTLE", "RAW_COUNTS", "TRIGGER_INPUT", "LINK_STATISTICS", "ARRIVAL_TIMES"
        names += ("IMPEDANCE_METER",)
        yield MockDevice(
            url=f"rhx://127.0.0.1:{stack.enter_context(tcp_proxy(connect, silent))}",
            absent_url=f"rhx://127.0.0.1:{deaf.getsockname()[1]}",
            malformed_url="rhx://127.0.0.1:port",
            mode=Profile.load("rhx").modes["emg"],
            serial="unknown",
            simulated=True,
            capabilities={DeviceCapability[name] for name in names},
            play=lambda: generator.play(Sine(TONE_HZ, TONE_UVPP * 1e-6 * bench.attenuator.ratio)),
            quiet=generator.off,
            fall_silent=silent.set,
        )


@contextlib.contextmanager
def lsl_stream(request):
    import pylsl

    rate_hz, name = 2000, f"Vendor{time.monotonic_ns()}"
    info = pylsl.StreamInfo(name, "EMG", 3, rate_hz, "float32", "V-17")
    info.set_channel_units("millivolts")
    outlet, start_s = pylsl.StreamOutlet(info), pylsl.local_clock()
    times_s = {"tone": np.inf, "silence": np.inf}

    def publish(done):
        sent = 0
        while not done.wait(0.005) and (now_s := pylsl.local_clock()) < times_s["silence"]:
            due_s = start_s + np.arange(sent, int((now_s - start_s) * rate_hz)) / rate_hz
            peak_mv = TONE_UVPP / 2000 * (due_s >= times_s["tone"])
            millivolts = np.outer(peak_mv * np.sin(2 * np.pi * TONE_HZ * due_s), np.ones(3))
            if len(due_s):
                outlet.push_chunk(millivolts.tolist(), due_s[-1])
            sent += len(due_s)

    figures = {"rate_hz": rate_hz, "gain": 1, "range_vpp": 0.01, "low_hz": 0, "high_hz": 1000}
    with in_thread(publish):
        yield MockDevice(
            url=f"lsl://{name}",
            absent_url="lsl://Absent",
            malformed_url="lsl://",
            mode=Mode(band="emg", channels=3, bits=None, filters=(), **figures),
            serial="V-17",
            simulated=False,
            capabilities=set(),
            play=lambda: times_s.update(tone=pylsl.local_clock()),
            quiet=lambda: times_s.update(tone=np.inf),
            fall_silent=lambda: times_s.update(silence=0),
        )


DEVICES = [sensor_unit, demo_amplifier, cyton, rhx]
SANDBOXED_DEVICES = [
    lsl_stream
]  # these would reach the network, so they get a process of their own


@pytest.mark.slow
@isolated
def test_sandboxed_devices(tmp_path):
    os.environ[IN_SANDBOX] = "1"
    options = "-p", "pytest_timeout", "-p", "no:cacheprovider", "-k", "not test_sandboxed_devices"
    del sys.modules[__name__]  # so that it is imported again, with the variable set
    status, output = nested_pytest(tmp_path, __file__, "-v", *options)
    assert status == 0 and "[lsl_stream] PASSED" in output, output


@pytest.fixture(scope="module", params=SANDBOXED_DEVICES if IN_SANDBOX in os.environ else DEVICES)
def set_up_device(request):
    return lambda: request.param(request)


@pytest.fixture(scope="module")
def device(set_up_device):
    with set_up_device() as mock:
        yield mock


@pytest.fixture(scope="module")
def shared_driver(device):
    """Opened once, since finding an LSL stream takes over a second."""
    with contextlib.closing(device.open()) as opened:
        yield opened


@pytest.fixture
def driver(device, shared_driver):
    device.quiet()
    shared_driver.configure(device.mode)
    return shared_driver


def settled(driver, seconds=0.2):
    """Return the microvolts of a capture, after the filters have had time to settle."""
    driver.capture(round((0.2 + driver.latency_s) * driver.info.rate_hz))
    return driver.capture(round(seconds * driver.info.rate_hz)).microvolts()


def tone_uvpp(microvolts, rate_hz, frequency_hz=TONE_HZ):
    phase = 2 * np.pi * frequency_hz * np.arange(len(microvolts)) / rate_hz
    basis = np.column_stack([np.cos(phase), np.sin(phase), np.ones_like(phase)])
    return 2 * np.hypot(*np.linalg.lstsq(basis, microvolts)[0][:2])


def test_it_identifies_the_device(device, driver):
    info, mode = driver.info, device.mode
    assert isinstance(driver, DeviceDriver) and isinstance(info, DeviceInfo)
    assert (info.serial, info.simulated) == (device.serial, device.simulated)
    assert (info.channels, info.rate_hz) == (mode.channels, mode.rate_hz)
    assert info.bits in (None, mode.bits) and info.gain in (None, mode.gain)
    assert isinstance(driver.capabilities, frozenset) and driver.capabilities == device.capabilities


def test_a_capture_has_the_length_and_shape_that_were_asked_for(device, driver):
    for samples in (1, 33, 257):
        recording = driver.capture(samples)
        assert (recording.length, recording.lost_samples) == (samples, 0)
        assert recording.rate_hz == device.mode.rate_hz
        assert recording.counts[:].shape == (samples, len(recording.channels))
        assert recording.microvolts().shape == (samples, device.mode.channels)
        assert len(set(recording.labels)) == len(recording.channels)


def test_samples_are_microvolts_at_the_inputs(device, driver):
    device.play()
    measured = tone_uvpp(settled(driver), driver.info.rate_hz)
    # A simulated board's gain is within 1.6 % of nominal, and the generator's level within 1 %.
    assert measured == pytest.approx(TONE_UVPP * device.mode.passed(TONE_HZ), rel=0.03)


def test_a_capture_holds_nothing_from_before_the_call(device, driver):
    rate_hz = driver.info.rate_hz
    assert tone_uvpp(settled(driver), rate_hz).max() < 0.05 * TONE_UVPP
    time.sleep(0.3)  # a device that streams queues quiet samples meanwhile
    device.play()
    late = round(driver.latency_s * rate_hz)
    first = driver.capture(late + round(0.1 * rate_hz)).microvolts()[late:]
    assert tone_uvpp(first, rate_hz).min() > 0.8 * TONE_UVPP * device.mode.passed(TONE_HZ)


def test_its_clock_advances_by_at_least_a_capture(driver):
    before_s = driver.clock_s()
    driver.capture(round(0.2 * driver.info.rate_hz))
    if before_s is None:
        assert driver.clock_s() is None
    else:
        assert driver.clock_s() - before_s > 0.19 - driver.latency_s


def test_it_can_be_closed_twice_and_opened_again(set_up_device):
    with set_up_device() as device:
        for _ in range(2):
            driver = device.open()
            driver.configure(device.mode)
            assert driver.capture(8).length == 8
            driver.close()
            driver.close()


def test_an_absent_device_is_a_link_error(device):
    with pytest.raises(LinkError):
        device.open(timeout_s=0.3, url=device.absent_url)


def test_a_malformed_url_is_an_input_error(device):
    with pytest.raises(InputError):
        device.open(timeout_s=0.3, url=device.malformed_url)


@pytest.mark.slow
def test_a_device_that_falls_silent_is_a_link_error(set_up_device):
    with set_up_device() as device, contextlib.closing(device.open(timeout_s=1.5)) as driver:
        driver.configure(device.mode)
        driver.capture(8)
        device.fall_silent()
        with pytest.raises(LinkError):
            driver.capture(round(0.2 * driver.info.rate_hz))


def check_fast_settle(device, driver):
    device.play()
    driver.fast_settle(True)
    assert tone_uvpp(settled(driver), driver.info.rate_hz).max() < 0.05 * TONE_UVPP
    driver.fast_settle(False)
    assert tone_uvpp(settled(driver), driver.info.rate_hz).min() > 0.8 * TONE_UVPP


def check_raw_counts(device, driver):
    recording = driver.capture(64)
    assert np.issubdtype(recording.counts[:].dtype, np.integer)
    for column in recording.columns():
        channel, counts = recording.channels[column], recording.counts[:][:, column]
        low, high = channel.rails
        assert high - low + 1 == 2**device.mode.bits
        assert low <= counts.min() and counts.max() <= high
        span_uv = (high - low) * channel.scale
        assert channel.unit == "uV"
        assert span_uv == pytest.approx(device.mode.range_vpp * 1e6, rel=1e-3)


def check_internal_inputs(device, driver):
    device.play()
    driver.select_input("short")
    assert np.ptp(settled(driver), axis=0).max() < 0.01 * TONE_UVPP
    driver.select_input("test")
    square = settled(driver, seconds=2)
    assert np.ptp(square, axis=0).min() > 100
    assert tone_uvpp(square, driver.info.rate_hz).max() < 0.1 * TONE_UVPP
    for restore in (lambda: driver.select_input("normal"), lambda: driver.configure(device.mode)):
        driver.select_input("short")
        restore()
        assert tone_uvpp(settled(driver), driver.info.rate_hz).min() > 0.8 * TONE_UVPP


def check_impedance_source(device, driver):
    rate_hz, period = driver.info.rate_hz, 8
    driver.impedance_test(3, Capacitor.PF_10, period)
    driven = tone_uvpp(settled(driver), rate_hz, rate_hz / period)
    driver.impedance_test(None, Capacitor.PF_10, period)
    ended = tone_uvpp(settled(driver), rate_hz, rate_hz / period)
    assert driven.argmax() == 2 and ended.max() < 0.2 * driven[2]


def check_impedance_meter(device, driver):
    found = driver.measure_impedances()  # of the bench's lines, which have 1 kΩ
    assert len(found.ohms) == device.mode.channels and max(found.ohms) < found.floor_ohms
    assert np.median(found.ohms) == pytest.approx(1000, rel=0.25)


def check_test_pattern(device, driver):
    received, due = driver.capture_pattern(100)
    assert received.shape == (100, device.mode.channels) and (received == due).all()
    assert (due.std(axis=0) > 0).all()


def check_trigger_input(device, driver):
    recording = driver.capture(64)
    (label,) = (each.label for each in recording.channels if each.kind == Kind.DIGITAL)
    assert set(np.unique(recording.values([label]))) <= {0, 1}


def check_link_statistics(device, driver):
    before = driver.link_statistics()
    driver.capture(100)
    driver.capture(200)
    after = driver.link_statistics()
    assert after.samples - before.samples == 300 and after.frames > before.frames
    assert (after.lost_samples, after.lost_frames) == (0, 0)


def check_arrival_times(device, driver):
    timing = driver.time_stream(0.1)
    firsts, counts, arrivals_s = np.array(timing.blocks).T
    assert (firsts[1:] == (firsts + counts)[:-1]).all() and (np.diff(arrivals_s) >= 0).all()
    assert counts.sum() >= 0.1 * driver.info.rate_hz


def check_live_stream(device, driver):
    timing = driver.time_stream(0.1)
    assert timing.pings and all(sent <= received for sent, _, received in timing.pings)
    before_s = driver.clock_s()
    with driver.streaming():
        assert driver.clock_s() > before_s
    assert driver.capture(8).length == 8


def check_reconnect(device, driver):
    assert driver.reconnect() is None
    assert driver.capture(8).length == 8


def check_background_capture(device, driver):
    wait = driver.begin_capture(64)
    assert wait().length == 64


def check_status(device, driver):
    status = driver.status()
    assert {status.battery_v, status.rssi_dbm, status.chip_id} != {None}
    assert status.battery_v is None or 1 < status.battery_v < 15
    assert status.rssi_dbm is None or -120 < status.rssi_dbm < 0


CAPABILITY_CHECKS = {
    DeviceCapability.FAST_SETTLE: check_fast_settle,
    DeviceCapability.RECONNECT: check_reconnect,
    DeviceCapability.BACKGROUND_CAPTURE: check_background_capture,
    DeviceCapability.RAW_COUNTS: check_raw_counts,
    DeviceCapability.INTERNAL_INPUTS: check_internal_inputs,
    DeviceCapability.IMPEDANCE_SOURCE: check_impedance_source,
    DeviceCapability.IMPEDANCE_METER: check_impedance_meter,
    DeviceCapability.TEST_PATTERN: check_test_pattern,
    DeviceCapability.TRIGGER_INPUT: check_trigger_input,
    DeviceCapability.LINK_STATISTICS: check_link_statistics,
    DeviceCapability.LIVE_STREAM: check_live_stream,
    DeviceCapability.ARRIVAL_TIMES: check_arrival_times,
    DeviceCapability.STATUS: check_status,
}


def test_each_declared_capability_works(device, driver):
    for capability in sorted(driver.capabilities, key=str):
        device.quiet()
        driver.configure(device.mode)
        CAPABILITY_CHECKS[capability](device, driver)
