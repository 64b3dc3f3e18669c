"""The bench with a foreign amplifier, through the demo protocol."""

import contextlib
import json
import random
import socket
import time
from dataclasses import replace

import numpy as np
import pytest

from wbsn.errors import InputError
from wbsn.hil.config.bench import Bench
from wbsn.hil.sim import ADS1299, SimulatedBench


class Client:
    def __init__(self, bench):
        host, port = bench.file["unit"]["link"].removeprefix("demo://").split(":")
        self.socket = socket.create_connection((host, port), 60)
        self.stream = self.socket.makefile("rb")
        self.identity = json.loads(self.ask("ID?"))

    def ask(self, line):
        self.socket.sendall(line.encode() + b"\n")
        return self.stream.readline().decode().strip()

    def rows(self, count):
        data = self.stream.read(4 * count * self.identity["channels"])
        return np.frombuffer(data, "<i4").reshape(count, -1) * self.identity["uv_per_count"]

    def read(self, count):
        """Return microvolts, and keep the index of the first sample in `first`."""
        word, first, length = self.ask(f"READ {count}").split()
        assert (word, int(length)) == ("DATA", count)
        self.first = int(first)
        return self.rows(count)

    def close(self):
        self.stream.close()
        self.socket.close()


@pytest.fixture
def demo(rig, stack):
    """Start a bench with an amplifier, and return it with a connected client."""

    def start(amplifier=ADS1299, **arguments):
        bench = rig(amplifier=amplifier, **arguments)
        return bench, stack.enter_context(contextlib.closing(Client(bench)))

    return start


def set_relays(bench, closed):
    bits = sum(1 << relay for relay in closed)
    for number, board in enumerate(bench.file["fixture"]["boards"]):
        bits, word = divmod(bits, 1 << board["relays"])
        bench.board(number).write(f"relay writeall {word:0{board['relays'] // 4}x}\r".encode())
        assert bench.board(number).read_until(b">").endswith(b">")


def test_the_identity_and_the_bench_file(demo):
    bench, client = demo(serial='A "1"')
    assert client.identity == {
        "serial": 'A "1"',
        "firmware": "1.0",
        "channels": 8,
        "rate_hz": 250,
        "uv_per_count": pytest.approx(0.02235174),
        "bits": 24,
        "simulated": True,
    }
    tables = {name for name, value in bench.file.items() if isinstance(value, dict)}
    assert tables == {"unit", "generator", "attenuator", "meter", "fixture"}
    assert bench.file["attenuator"]["ratio"] == 1000
    assert bench.sim.powered == {"unit"}


@pytest.mark.parametrize(
    ("channels", "fixture", "sizes"),
    [
        (1, "numato", [8]),
        (8, "numato", [16]),
        (30, "numato", [32]),
        (64, "numato", [32, 32, 8]),
        (256, "numato", [*[32] * 8, 8]),
        (7, "lcus", [8, 8]),
    ],
)
def test_the_fixture_fits_the_amplifier(demo, channels, fixture, sizes):
    bench, client = demo(replace(ADS1299, channels=channels), fixture=fixture)
    assert Bench.parse(bench.sim.bench_toml).simulated
    table = bench.file["fixture"]
    assert [board["relays"] for board in table["boards"]] == sizes
    assert (table["common_relay"], table["series_relay"]) == (channels, channels + 1)
    bench.sine(40, 2)
    bench.sim.set_relays([channels - 1])
    assert np.flatnonzero(client.read(50).std(axis=0) > 100).tolist() == [channels - 1]


@pytest.mark.parametrize(("generator", "ratio"), [("33500b", 1000), ("wavegen", 100)])
def test_a_sine_arrives_at_the_level_that_the_meter_shows(demo, generator, ratio):
    model = replace(ADS1299, attenuator_ratio=ratio)
    bench, client = demo(model, generator=generator, fixture="none", faults=["clock=0"])
    if generator == "wavegen":
        bench.instrument("generator").do("WGEN:FREQ 40", "WGEN:VOLT 2", "WGEN:OUTP 1")
    else:
        bench.sine(40, 2)
    rms_v = float(bench.instrument("meter").ask("MEAS:VOLT:AC? 1"))
    wanted_uv = 1e6 * rms_v / bench.file["attenuator"]["ratio"] * 0.880 * bench.sim.truth.gain / 24
    assert client.read(500).std(axis=0) == pytest.approx(wanted_uv, rel=0.003)


def test_an_arbitrary_waveform_arrives_through_the_sinc_filter(demo):
    bench, client = demo(replace(ADS1299, perfect=True), fixture="none")
    angles = 2 * np.pi * np.arange(2000) / 2000
    codes = np.rint(16_000 * (np.sin(10 * angles) + np.sin(65 * angles))).astype(int)
    bench.instrument("generator").do(
        "DATA:ARB:DAC A," + ",".join(map(str, codes)),
        *("FUNC:ARB A", "FUNC:ARB:SRAT 2000", "FUNC ARB", "VOLT 1", "OUTP ON"),
    )
    spectrum = np.abs(np.fft.rfft(client.read(260)[10:, 0]))
    hold = np.sinc(65 / 2000) / np.sinc(10 / 2000)
    assert spectrum[65] / spectrum[10] == pytest.approx(hold * 0.711 / 0.992, rel=0.002)


def test_channels_33_to_64_can_be_shorted_and_a_relay_stuck(demo):
    bench, client = demo(replace(ADS1299, channels=64), faults=["short:33-64", "relay-stuck:2"])
    bench.sine(10, 2)
    set_relays(bench, [40])
    assert np.flatnonzero(client.read(100).std(axis=0) > 5).tolist() == [1, *range(32, 64)]


def test_the_input_selection_replaces_the_signal(demo):
    bench, client = demo(fixture="none")
    bench.sine(10, 2)
    spans_uv = []
    for name in ("short", "TEST", "normal"):
        assert client.ask(f"INPUT {name}\r") == "OK"
        spans_uv.append(np.ptp(client.read(300)[5:, 0]))
    assert spans_uv == pytest.approx([1, 3750, 2000 * 0.995 * 0.992], rel=0.015, abs=0.5)


def test_time_passes_only_for_samples_and_modelled_delays(demo):
    bench, client = demo(faults=["clock=4000"])
    client.read(251)
    assert (client.first, bench.sim.now_s) == (0, pytest.approx(1))
    client.read(251)
    assert (client.first, bench.sim.now_s) == (251, pytest.approx(2))
    set_relays(bench, [0])
    client.read(1)
    assert client.first == 502 + np.ceil(0.020 * 251)


def test_the_samples_do_not_depend_on_how_they_are_asked_for(demo):
    runs = [demo(fixture="none", speed=speed) for speed in (None, None, 200)]
    for bench, _ in runs:
        bench.sine(40, 2)
    whole, pieces, paced = (client for _, client in runs)
    wanted = whole.read(5000)
    assert np.array_equal(paced.read(5000), wanted)
    pieces.socket.sendall(b"READ 1\nREAD 2999\nREAD 2000\n")
    for first, count in ((0, 1), (1, 2999), (3000, 2000)):
        assert pieces.stream.readline() == b"DATA %d %d\n" % (whole.first + first, count)
        assert np.array_equal(pieces.rows(count), wanted[first : first + count])


def test_a_seed_gives_the_same_values_however_the_commands_arrive(demo):
    def run(pause):
        bench, client = demo(seed=3, fixture="lcus")
        generator, meter, blocks, volts = *map(bench.instrument, ("generator", "meter")), [], []
        for turn in range(10):
            generator.write(f"VOLT {1 + turn / 4};:FREQ {30 + turn};:OUTP ON")
            pause()
            bench.board(0).write(bytes([0xA0, 1, turn % 2, 0xA1 + turn % 2]))
            pause()
            meter.write("CONF:VOLT:AC 10;:INIT")
            pause()
            blocks.append(client.read(40).tolist())
            volts.append(meter.ask("FETC?"))
        return blocks, volts

    pauses, hurried = random.Random(0), run(lambda: None)
    assert hurried == run(lambda: time.sleep(0.001))
    assert hurried == run(lambda: time.sleep(pauses.choice([0, 0, 0.001])))
    assert (np.array(hurried[0])[:, 5:, 0].std(axis=1) > 100).tolist() == [False, True] * 5


def test_anything_else_gets_an_error_and_takes_no_time(demo):
    bench, client = demo()
    lines = ["", "HELLO", "ID? 1", "INPUT", "INPUT open", "READ", "READ 0", "READ -1", "READ 1.5"]
    for line in [*lines, "READ ²", "READ 1 2", f"READ {10**10}", "ID?" + " " * 100_000]:
        assert client.ask(line).startswith("ERROR "), line
    assert bench.sim.now_s == 0
    assert client.read(3).shape == (3, 8)


def test_a_client_that_leaves_in_mid_read_does_not_spoil_the_next(demo):
    bench, client = demo()
    assert client.ask(f"READ {10**9}").startswith("DATA")
    client.socket.sendall(b"INP")
    client.close()
    with contextlib.closing(Client(bench)) as second:
        assert second.read(10).shape == (10, 8)
        assert second.first > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"faults": ["loss=1"]}, "'loss' does not apply to this amplifier"),
        ({"faults": ["scope-unplugged"]}, "does not apply"),
        ({"faults": ["noise:9=1"]}, "an input from 1 to 8"),
        ({"faults": ["short:5-9"]}, "input from 1 to 8"),
        ({"faults": ["short:5-5"]}, "two different inputs"),
        ({"unit_link": "serial"}, "choose from tcp$"),
        ({"amplifier": "ads1299"}, "AmplifierModel"),
    ],
)
def test_what_does_not_apply_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        SimulatedBench(**{"amplifier": ADS1299} | arguments)


def test_the_ordinary_bench_adds_hum_emf_and_latency_but_not_to_the_internal_short(demo):
    bench, client = demo(replace(ADS1299, perfect=True, noise_uv=0), ordinary=True, seed=2)
    effects = bench.sim.truth.bench
    assert Bench.parse(bench.sim.bench_toml).mains_hz == effects.stated_mains_hz
    assert 0 < bench.sim.now_s <= 0.005
    set_relays(bench, range(4))
    client.read(10)
    microvolts = client.read(500)
    cycles = effects.hum.frequencies_hz / 250
    sinc = (np.sinc(cycles) * np.exp(-1j * np.pi * cycles)) ** 3
    hum_v = effects.hum.volts(
        (client.first + np.arange(500)) / 250, effects.hum.phasors_v * sinc[:, None]
    )
    emf_uv = np.where(np.arange(8) < 4, *effects.thermal_emf_uv[::-1])
    assert microvolts == pytest.approx(hum_v * 1e6 + emf_uv, abs=0.015)
    assert microvolts.std(axis=0).min() > 0.1
    client.ask("INPUT short")
    assert not client.read(100)[5:].any()


def test_the_faults_of_a_channel_apply_to_a_foreign_amplifier(demo):
    faults = ["offset:2=3000", "clip:3=0.5", "invert:4", "late:5=2", "leak:7=-30"]
    bench, client = demo(replace(ADS1299, perfect=True, noise_uv=0), faults=faults)
    bench.sine(10, 2)
    set_relays(bench, range(6))
    client.read(10)
    bench.instrument("meter").ask("MEAS:VOLT:AC? 1")
    healthy, offset, clipped, inverted, late, _, leaky, _ = client.read(100).T
    assert offset == pytest.approx(healthy + 3000, abs=0.1)
    assert clipped == pytest.approx(np.clip(healthy, -500, 500), abs=0.1)
    assert inverted == pytest.approx(-healthy, abs=0.1)
    assert late == pytest.approx(np.roll(healthy, 2), abs=0.1)  # the capture holds four cycles
    assert leaky == pytest.approx(healthy * 10**-1.5, abs=0.1)
