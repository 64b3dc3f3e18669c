"""The simulated network, tested with a minimal host."""

import contextlib
import socket

import numpy as np
import pytest
from scipy.signal import welch

from wbsn import protocol as p
from wbsn.cext.decoder import Block
from wbsn.errors import InputError
from wbsn.hil.sim import SimulatedNetwork
from wbsn.host.links import make_link, open_link

RATE = 2048


class Wire:
    read_bytes = 1 << 18

    def __init__(self, connection):
        self.connection, self.write = connection, connection.sendall

    def read(self, timeout_s):
        self.connection.settimeout(timeout_s)
        try:
            data = self.connection.recv(self.read_bytes)
        except TimeoutError:
            return b""
        if not data:
            raise ConnectionResetError
        return data


@pytest.fixture
def host(stack, clients):
    """Start a network, and return it with a function that accepts the next unit."""

    def start(units=1, speed=200, **arguments):
        server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        server.settimeout(60)
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        network = stack.enter_context(SimulatedNetwork(url, units, speed=speed, **arguments))

        def accept():
            unit = clients[1](Wire(stack.enter_context(server.accept()[0])))
            unit.hello = unit.until(lambda item: isinstance(item, p.Hello))
            return unit

        return network, accept

    return start


def listen(unit, first_index, seconds):
    unit.until(
        lambda item: (
            isinstance(item, Block)
            and p.index_distance(first_index, item.first_index + len(item.samples))
            >= seconds * RATE
        )
    )


def assert_as_made(network, unit):
    assert unit.blocks
    for block in unit.blocks:
        counts, levels = network.made(
            unit.hello.serial, block.first_index, len(block.samples), unit.hello.boot_id
        )
        assert np.array_equal(block.samples, counts)
        assert np.array_equal(block.digital, levels)


def missing(unit, first_index):
    """Return how many samples are missing before the last one received."""
    ends = [p.index_distance(first_index, b.first_index) + len(b.samples) for b in unit.blocks]
    return max(ends) - sum(len(block.samples) for block in unit.blocks)


def test_64_units_join_with_their_own_serials_crystals_and_samples(host):
    network, accept = host(64, speed=1)
    units = [accept() for _ in range(64)]
    assert sorted(unit.hello.serial for unit in units) == network.serials
    errors_ppm = [network.clock_error_ppm(serial) for serial in network.serials]
    assert len(set(errors_ppm)) == 64
    assert 40 < np.abs(errors_ppm).max() <= 50
    assert len({network.made(serial, 0, 8)[0].tobytes() for serial in network.serials}) == 64
    bands = {unit.hello.serial: unit.ask(p.GetSettings).band for unit in units}
    assert [serial for serial, band in bands.items() if band is p.Band.EEG] == ["SIM-01"]


def test_a_stream_is_what_the_unit_says_it_made_beyond_one_loop_of_signal(host):
    network, accept = host()
    unit = accept()
    first = unit.ask(p.Start).first_index
    listen(unit, first, 70)
    assert_as_made(network, unit)
    assert missing(unit, first) == 0


def test_a_fast_network_waits_for_a_host_that_reads_slowly(host):
    _, accept = host(speed=float("inf"))
    unit = accept()
    unit.link.read_bytes = 3000
    first = unit.ask(p.Start).first_index
    listen(unit, first, 100)
    assert missing(unit, first) == 0


def test_eeg_has_alpha_and_emg_lies_in_its_band(host):
    network, _ = host(2)
    hz, eeg = welch(network.made(1, 0, 60_000)[0][:, 31], RATE, nperseg=2048)
    _, emg = welch(network.made(2, 0, 60_000)[0][:, 0], RATE, nperseg=2048)
    assert hz[5 + np.argmax(eeg[5:])] == 10
    assert 60 < hz[np.searchsorted(np.cumsum(emg), emg.sum() / 2)] < 150


def test_the_impedance_test_sees_the_electrode_of_its_channel(host):
    network, accept = host()
    unit = accept()
    unit.ask(p.ImpedanceTest, True, 20, p.Capacitor.PF_10, 32)
    counts = unit.capture(320)
    tone = counts - network.made(1, unit.first_index, 320)[0]
    assert np.flatnonzero(tone.any(axis=0)).tolist() == [20]
    amps = 2 * np.pi * 64 * 10e-12 * 127 * 1.225 / 256
    peak_v = tone[:, 20].std() * 2**0.5 * 2.45 / 65536 / 192
    assert peak_v / amps == pytest.approx(network.electrode_ohms(1)[20], rel=0.02)
    unit.ask(p.ImpedanceTest, False)
    unit.capture(32)
    assert_as_made(network, unit)


def test_every_unit_sees_each_pulse_within_a_sample_after_the_radio(host):
    network, accept = host(2, faults=["clock:2=550"])
    units = [accept(), accept()]
    for unit in units:
        unit.capture(20 * RATE)
        rises = unit.first_index + 1 + np.flatnonzero(np.diff(unit.levels.astype(int)) == 1)
        seen_s = network.sample_times_s(unit.hello.serial, rises)
        sent_s = network.pulse_times_s()
        late_us = (seen_s - sent_s[np.searchsorted(sent_s, seen_s) - 1]) * 1e6
        assert len(rises) >= 8
        assert np.all((late_us > 393) & (late_us < 407 + 489))
    assert 0.05 < np.diff(sent_s).std() < 0.25
    step_s = np.diff(network.sample_times_s(2, [0, 1000]))[0] / 1000
    assert 1 / step_s == pytest.approx(RATE * 1.00055, rel=1e-9)


@pytest.mark.parametrize("connects", [False, True])
def test_the_host_drives_the_transmitter(host, stack, clients, connects):
    link = stack.enter_context(contextlib.closing(make_link("tcp://127.0.0.1:0")))
    network, accept = host(transmitter=link.url if connects else None)
    if connects:
        link.connect(60)
    else:
        link = stack.enter_context(contextlib.closing(open_link(network.transmitter_url)))
    transmitter, unit = clients[1](link), accept()
    transmitter.ask(p.ConfigureSync, p.Role.TRANSMITTER, p.SyncMode.OFF)
    unit.capture(RATE)
    first = unit.ask(p.Start).first_index
    unit.blocks.clear()
    transmitter.ask(p.ConfigureSync, p.Role.TRANSMITTER, p.SyncMode.AUTOMATIC, 50_000, 9000, 7)
    listen(unit, first, network.now_s + 1)
    levels = np.concatenate([block.digital for block in unit.blocks])
    assert np.count_nonzero(np.diff(levels.astype(int)) == 1) == 7
    assert np.diff(transmitter.ask(p.GetPulseTimes).times_us).tolist() == [50_000] * 6
    assert_as_made(network, unit)


def test_a_dropout_loses_what_was_in_flight_and_the_ring_has_it(host):
    network, accept = host(faults=["dropout=0.5"])
    before = accept()
    started = before.ask(p.Start)
    with pytest.raises(ConnectionResetError):
        before.until(lambda _: False)
    received = before.blocks[-1].first_index + len(before.blocks[-1].samples)
    assert received - started.first_index == pytest.approx(2 * RATE, abs=33)
    after = accept()
    resumed = after.until(lambda item: isinstance(item, Block)).first_index
    assert after.hello.boot_id == before.hello.boot_id
    assert resumed - received == pytest.approx(0.25 * RATE, abs=33)
    lost = resumed - received
    assert after.ask(p.Resend, started.stream, received, lost).count == lost
    after.until(lambda item: getattr(item, "resent", False))
    assert_as_made(network, after)


@pytest.mark.parametrize(("seconds", "lost_s"), [(1.5, 0), (6, 2)])
def test_a_stall_keeps_the_connection_and_loses_what_the_ring_cannot_hold(host, seconds, lost_s):
    network, accept = host(faults=[f"stall:1={seconds}"])
    unit = accept()
    first = unit.ask(p.Start).first_index
    listen(unit, first, 10)
    assert missing(unit, first) == pytest.approx(lost_s * RATE, abs=33)
    assert missing(unit, first) == sum(m.count for m in unit.others if isinstance(m, p.Overrun))
    assert_as_made(network, unit)


def test_a_reboot_gives_a_new_boot_id_and_other_samples(host):
    network, accept = host(faults=["reboot=3"])
    before = accept()
    before.ask(p.Start)
    with pytest.raises(ConnectionResetError):
        before.until(lambda _: False)
    after = accept()
    assert after.ask(p.Ping).state is p.StreamState.IDLE
    after.capture(100)
    assert network.boot_ids(1) == [before.hello.boot_id, after.hello.boot_id]
    assert not np.array_equal(*(network.made(1, 0, 9, boot)[0] for boot in network.boot_ids(1)))
    assert_as_made(network, before)
    assert_as_made(network, after)


def test_the_counter_wraps(host):
    network, accept = host(faults=["wrap=30"])
    unit = accept()
    unit.capture(31 * RATE)
    assert 2**32 - 30 * RATE <= unit.first_index < 2**32
    assert unit.ask(p.Ping).end_index == unit.first_index + 31 * RATE - 2**32
    assert_as_made(network, unit)


@pytest.mark.parametrize("kind", ["loss", "corruption"])
def test_a_bad_link_costs_whole_frames_at_its_rate(host, kind):
    network, accept = host(faults=[f"{kind}=5"])
    unit = accept()
    first = unit.ask(p.Start).first_index
    listen(unit, first, 60)
    assert missing(unit, first) / (60 * RATE) == pytest.approx(0.05, abs=0.015)
    assert (unit.decoder.counters.skipped_bytes > 0) == (kind == "corruption")
    assert_as_made(network, unit)


def test_faults_can_be_called_for(host):
    network, accept = host()
    first = accept()
    network.dropout("SIM-01", 0.01)
    assert accept().hello.boot_id == first.hello.boot_id
    network.reboot(1)
    unit = accept()
    assert unit.hello.boot_id != first.hello.boot_id
    before_us = unit.ask(p.Ping).clock_us
    network.stall(1, 0.2)
    assert unit.ask(p.Ping).clock_us - before_us > 199_000


@pytest.mark.parametrize(
    ("url", "arguments", "words"),
    [
        ("tcp://127.0.0.1:0", {}, "cannot connect"),
        ("serial:///dev/x", {}, "cannot connect"),
        ("tcp://127.0.0.1", {}, "not an address"),
        ("tcp://127.0.0.1:9", {"units": 65}, "1 to 64"),
        ("tcp://127.0.0.1:9", {"units": 9, "eeg_units": -1}, "0 to 9"),
        ("tcp://127.0.0.1:9", {"units": 2, "faults": ["loss:3=1"]}, "names unit 3"),
        ("tcp://127.0.0.1:9", {"faults": ["noise:3=1"]}, "fault of the bench"),
        ("tcp://127.0.0.1:9", {"speed": float("nan")}, "speed"),
        ("tcp://127.0.0.1:9", {"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named_before_anything_connects(url, arguments, words):
    with pytest.raises(InputError, match=words):
        SimulatedNetwork(url, **arguments)
