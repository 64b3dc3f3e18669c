"""The bench as a whole: its time, its order of events, its radio, its power and its faults."""

import contextlib
import random
import socket
import time

import numpy as np
import pytest

from wbsn import protocol as p
from wbsn.cext.decoder import Block
from wbsn.errors import InputError
from wbsn.hil.config.bench import Bench
from wbsn.hil.sim import SimulatedBench

TX = p.Role.TRANSMITTER
AUTOMATIC, EXTERNAL = p.SyncMode.AUTOMATIC, p.SyncMode.EXTERNAL


def rises(levels):
    return 1 + np.flatnonzero(np.diff(levels.astype(int)) == 1)


def probed_rises_s(bench, stop_s):
    """Return the times of the rising edges at each of the scope's probes."""
    probe = bench.sim._model.probe
    return [bench.sim._call(lambda n=n: probe(n, 0, stop_s)).toggles_s[::2] for n in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"unit_link": "serial", "fixture": "lcus", "generator": "sdg", "scope": "ds1000z"},
        {"generator": "wavegen", "scope": "msox2000", "fixture": "manual", "serial": 'A"1'},
    ],
)
def test_the_bench_file_is_valid_and_everything_in_it_answers(rig, arguments):
    bench = rig(**arguments)
    assert Bench.parse(bench.sim.bench_toml).simulated
    hellos = [unit.ask(p.Identify) for unit in (bench.unit, *map(bench.sync, bench.file["sync"]))]
    assert len({hello.serial for hello in hellos}) == 5
    assert hellos[0].serial == arguments.get("serial", "SIM-0000")
    assert all(hello.simulated for hello in hellos)
    for name in ("generator", "scope", "meter", "supply", "meter-tx", "meter-rx1", "meter-unit"):
        assert "SIMULATED" in bench.instrument(name).ask("*IDN?")


def test_time_passes_only_for_captures_relays_and_readings(rig):
    bench = rig(faults=["clock=1000"])
    bench.sine(40, 2)
    time.sleep(0.05)
    assert (bench.unit.ask(p.Ping).clock_us, bench.sim.now_s) == (0, 0)
    bench.unit.capture(2048)
    pong = bench.unit.ask(p.Ping)
    assert (pong.clock_us, pong.counter) == (1_000_000, 2048)
    assert bench.sim.now_s == pytest.approx(1 / 1.001)
    bench.relays([*range(32), 33])  # on two boards
    assert bench.unit.ask(p.Ping).clock_us == 1_020_020
    bench.instrument("meter").do("CONF:VOLT:AC 1", "INIT")
    bench.unit.capture(1024)
    bench.instrument("meter").ask("FETC?")
    assert bench.sim.now_s == pytest.approx(1 / 1.001 + 0.020 + 0.625)
    assert bench.unit.ask(p.Ping).counter == np.ceil(bench.sim.now_s * 1.001 * 2048)


def hurried_run(bench, pause):
    """Run a sequence that never waits for an answer that it does not need."""
    generator, meter, seen = bench.instrument("generator"), bench.instrument("meter"), []
    for turn in range(12):
        generator.write(f"VOLT {1 + turn / 4}")
        pause()
        for number in range(5):
            bench.board(number).write(bytes([0xA0, 1, turn % 2, 0xA1 + turn % 2]))
            pause()
        generator.write(f"FREQ {100 + turn};:OUTP ON")
        pause()
        meter.write("CONF:VOLT:AC 10;:INIT")
        pause()
        seen += [bench.unit.capture(40).tobytes(), meter.ask("FETC?")]
    return seen


@pytest.mark.parametrize("link", ["tcp", "serial"])
def test_a_seed_gives_the_same_values_however_the_commands_arrive(rig, link):
    pauses = random.Random(0)
    benches = [rig(seed=3, fixture="lcus", unit_link=link) for _ in range(3)]
    hurried = hurried_run(benches[0], lambda: None)
    assert hurried == hurried_run(benches[1], lambda: time.sleep(0.001))
    assert hurried == hurried_run(benches[2], lambda: time.sleep(pauses.choice([0, 0, 0.001])))
    steps = [np.diff(np.frombuffer(block, np.int16)[::32][10:]).std() for block in hurried[::2]]
    assert min(steps[1::2]) > 10 * max(steps[::2])
    assert np.all(np.diff([float(volts) for volts in hurried[1::2]]) > 0.1)


def test_the_samples_do_not_depend_on_how_they_are_asked_for(rig):
    whole, pieces, paced = rig(), rig(), rig(speed=50)
    for bench in (whole, pieces, paced):
        bench.sine(40, 2)
        bench.relays(range(32))
    wanted = whole.unit.capture(5000)
    assert np.array_equal(np.concatenate([pieces.unit.capture(n) for n in (1, 2999, 2000)]), wanted)
    assert np.array_equal(paced.unit.capture(5000), wanted)


def test_the_unit_seed_fixes_the_board_and_the_instruments_and_the_seed_the_noise(rig):
    benches = rig(seed=1, unit_seed=9), rig(seed=2, unit_seed=9), rig(seed=1)
    for bench in benches:
        bench.sine(40, 2)
    first, second, other = ((b.sim.truth.gain[0], b.sim.signal.phasors_v[0]) for b in benches)
    assert first == second
    assert first[0] != other[0]
    noises = [bench.unit.capture(2000)[:, 0] for bench in benches]
    assert abs(np.corrcoef(noises[:2])[0, 1]) < 0.15


def test_an_open_ended_stream_is_paced_and_never_ahead_of_the_wall_clock(rig):
    bench = rig()
    unit, began_s = bench.unit, time.monotonic()
    unit.ask(p.Start)
    unit.until(lambda item: isinstance(item, Block) and item.first_index > 300)
    pong = unit.ask(p.Ping)
    assert 300 < pong.counter <= (time.monotonic() - began_s) * 2049 + 1
    assert pong.clock_us * 2048e-6 == pytest.approx(pong.counter - 0.5, abs=0.51)
    stopped = unit.ask(p.Stop)
    assert unit.ask(p.Ping).counter == stopped.end_index


@pytest.mark.parametrize("link", ["tcp", "serial"])
def test_a_host_that_leaves_in_mid_capture_does_not_spoil_the_next(rig, clients, link):
    sim = rig(unit_link=link).sim
    for _ in range(2):
        with contextlib.ExitStack() as stack:
            bench = clients[0](sim.bench_toml, stack, sim)
            if bench.unit.ask(p.Stop).state is p.StreamState.DRAINING:
                bench.unit.until(lambda item: isinstance(item, p.End))
            assert len(bench.unit.capture(100)) == 100
            bench.instrument("generator").socket.sendall(b"FRE")
            bench.unit.ask(p.Start, 2**32 - 1)
    with contextlib.ExitStack() as stack:
        clients[0](sim.bench_toml, stack, sim).sine(40, 1)


def test_lost_frames_are_the_stated_share_and_can_be_resent(rig):
    bench = rig(faults=["loss=10"])
    bench.unit.ask(p.Configure, samples_per_frame=4, test_pattern=True)
    assert 1 - len(bench.unit.capture(8000)) / 8000 == pytest.approx(0.1, abs=0.02)
    received = {b.first_index + k for b in bench.unit.blocks for k in range(len(b.samples))}
    bench.unit.ask(p.Resend, 1, 0, 8000)
    again = bench.unit.until(lambda b: isinstance(b, Block) and b.resent and b.first_index > 400)
    assert np.array_equal(again.samples, p.pattern_counts(again.first_index, len(again.samples)))
    resent = [b for b in bench.unit.blocks if b.resent]
    assert {b.first_index + k for b in resent for k in range(len(b.samples))} - received


def test_corruption_on_the_serial_link_is_caught_by_the_crc(rig):
    bench = rig(faults=["corruption=2"], unit_link="serial")
    bench.unit.ask(p.Configure, test_pattern=True)
    assert 0.96 < len(bench.unit.capture(32_000)) / 32_000 < 0.995
    assert bench.unit.decoder.counters.bad_crc
    for block in bench.unit.blocks:
        assert np.array_equal(
            block.samples, p.pattern_counts(block.first_index, len(block.samples))
        )


def test_a_healthy_radio_has_the_published_latency_and_skew(rig):
    bench = rig(seed=4)
    bench.sync("tx").ask(p.ConfigureSync, TX, AUTOMATIC, 5000, 1000, 1000, 500, 7)
    bench.unit.capture(11_000)
    sent_s, *received_s = probed_rises_s(bench, 6)
    late_us = (np.array(received_s) - sent_s) * 1e6
    assert late_us.mean(axis=1) == pytest.approx(bench.sim.truth.radio.latency_us, abs=0.2)
    assert late_us.std(axis=1) == pytest.approx(bench.sim.truth.radio.jitter_us, rel=0.1)
    assert late_us.mean() == pytest.approx(400, abs=1)
    assert np.ptp(late_us, axis=0).max() < 4

    own_us = np.cumsum(p.pulse_intervals_us(5000, 500, 7, 1000))
    assert sent_s * (1e6 + bench.sim.truth.sync_clock_ppm["tx"]) == pytest.approx(own_us, abs=1e-3)
    assert bench.sync("tx").ask(p.GetPulseTimes).times_us == tuple(own_us[:64])
    rate_hz = 2048 * (1 + bench.sim.truth.clock_error_ppm * 1e-6)
    assert np.array_equal(rises(bench.unit.levels), np.ceil(received_s[0] * rate_hz))


def test_each_fault_of_the_radio_touches_its_own_receiver(rig):
    bench = rig(faults=["sync-delay:1=20", "sync-jitter:2=10", "sync-miss:3=5", "trigger-delay=2"])
    bench.sync("tx").ask(p.ConfigureSync, TX, AUTOMATIC, 5000, 1000, 1000)
    bench.unit.capture(10_300)
    sent_s, first_s, second_s, third_s = probed_rises_s(bench, 6)
    assert (first_s - sent_s).mean() == pytest.approx(420e-6, abs=1e-6)
    assert (second_s - sent_s).std() == pytest.approx(10e-6, rel=0.08)
    assert 930 < len(third_s) < 970
    counted = [bench.sync(f"rx{n}").ask(p.GetSyncStatus).pulses_received for n in (1, 2, 3)]
    assert counted == [1000, 1000, len(third_s)]
    rate_hz = 2048 * (1 + bench.sim.truth.clock_error_ppm * 1e-6)
    assert np.array_equal(rises(bench.unit.levels), np.ceil((first_s + 2e-3) * rate_hz))


@pytest.mark.parametrize("shape", ["FUNC PULS;:FUNC:PULS:WIDT 0.01", "FUNC SIN"])
def test_external_mode_sends_what_reaches_the_jack(rig, shape):
    bench = rig()
    bench.sync("tx").ask(p.ConfigureSync, TX, EXTERNAL)
    bench.instrument("generator").do("OUTP:LOAD INF", "FREQ 20", shape, "VOLT 3", "VOLT:OFFS 1.658")
    bench.instrument("generator").do("OUTP ON")
    bench.unit.capture(16)
    assert not bench.unit.levels.any()
    bench.relays([34])
    bench.unit.capture(2048)
    sent_s = probed_rises_s(bench, bench.sim.now_s)[0]
    assert sent_s == pytest.approx(np.arange(1, 21) / 20, abs=1e-4)
    assert len(rises(bench.unit.levels)) == bench.sync("tx").ask(p.GetSyncStatus).pulses_sent == 20


@pytest.mark.parametrize("link", ["tcp", "serial"])
def test_a_rail_reboots_its_unit_and_carries_its_current(rig, link):
    bench = rig(unit_link=link)
    supply, meter = bench.instrument("supply"), bench.instrument("meter-unit")
    bench.unit.ask(p.Configure, p.Band.EEG)
    bench.unit.capture(100)
    before = bench.unit.ask(p.Ping)
    supply.do("INST:NSEL 3", "VOLT 2.5", "OUTP CH3,ON")
    assert bench.sim.powered == {"tx", "rx1", "rx2", "rx3"}
    assert abs(float(meter.ask("MEAS:CURR? 1"))) < 1e-4
    supply.do("VOLT 3.9")
    if link == "tcp":
        bench.unit.link.connect(60)
    assert bench.unit.until(lambda item: isinstance(item, p.Hello)).boot_id != before.boot_id
    assert bench.unit.ask(p.Ping).counter == 0
    assert bench.unit.ask(p.GetSettings).band is p.Band.EMG
    assert bench.unit.ask(p.GetStatus).battery_mv == pytest.approx(3900, abs=10)
    amps = float(meter.ask("MEAS:CURR? 1"))
    assert amps == pytest.approx(bench.sim.truth.supply_amps["unit"], rel=2e-3)


def test_a_sync_unit_without_power_neither_sends_nor_hears(rig):
    bench = rig()
    bench.sync("tx").ask(p.ConfigureSync, TX, AUTOMATIC, 10_000, 1000)
    for channel in (None, 2, 1):
        if channel:
            bench.instrument("supply").do(f"OUTP CH{channel},OFF")
        bench.unit.capture(216)
    assert [len(rises_s) for rises_s in probed_rises_s(bench, 1)] == [21, 10, 21, 21]


@pytest.mark.parametrize(
    ("faults", "factor"), [([], 1), (["generator-load"], 2), (["generator-off"], 0)]
)
@pytest.mark.parametrize("generator", ["33500b", "wavegen"])
def test_the_meter_sees_what_the_generator_really_gives(rig, generator, faults, factor):
    bench = rig(faults=faults, generator=generator)
    if generator == "wavegen":
        bench.instrument("generator").do("WGEN:FREQ 40", "WGEN:VOLT 2", "WGEN:OUTP 1")
    else:
        bench.sine(40, 2)
    volts = float(bench.instrument("meter").ask("MEAS:VOLT:AC? 10"))
    assert volts == pytest.approx(factor * 0.5**0.5 * 10_000 / 10_050, rel=0.02, abs=0.003)


def test_a_stuck_relay_passes_the_signal_and_reads_back_open(rig):
    bench = rig(faults=["relay-stuck:7"])
    bench.sine(40, 2)
    assert np.flatnonzero(bench.unit.capture(200).std(axis=0) > 100).tolist() == [6]
    assert bench.sim.closed_relays == set()
    assert len(SimulatedBench(faults=["relay-stuck"]).truth.stuck_relays) == 1


def test_an_unplugged_scope_refuses_and_an_unplugged_probe_is_flat(rig):
    with pytest.raises(ConnectionRefusedError):
        rig(faults=["scope-unplugged"]).instrument("scope")
    bench = rig(faults=["scope-unplugged:3"])
    bench.sync("tx").ask(p.ConfigureSync, TX, AUTOMATIC, 5000, 1000, 9)
    assert [len(rises_s) for rises_s in probed_rises_s(bench, 1)] == [9, 9, 0, 9]


def test_a_manual_fixture_is_rewired_by_hand(rig):
    bench = rig(fixture="manual")
    bench.sine(40, 2)
    bench.sim.set_relays([1, 4])
    assert np.flatnonzero(bench.unit.capture(200).std(axis=0) > 100).tolist() == [1, 4]


def test_leaving_closes_every_port():
    with SimulatedBench() as sim:
        port = int(sim.addresses["generator"].split("::")[2])
        client = socket.create_connection(("127.0.0.1", port), 60)
        assert sim.signal is None
    with client:
        assert client.recv(1) == b""


@pytest.mark.parametrize(
    "arguments",
    [
        {"unit_link": "usb"},
        {"generator": "33220a"},
        {"generator": "wavegen", "scope": "ds1000z"},
        {"fixture": ""},
        {"speed": 0},
        {"seed": -1, "unit_seed": 1},
        {"serial": "X" * 17},
        {"faults": ["reboot=1"]},
    ],
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(InputError), SimulatedBench(**arguments):
        pass
