"""A network of mock units, recorded to a file."""

import contextlib
import socket
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from wbsn.errors import DeviceError, InputError, LinkError
from wbsn.host import wbsn_file
from wbsn.host.links.tcp import address_of
from wbsn.host.network import (
    Lost,
    Network,
    State,
    Tick,
    connection_manager,
    stream,
    unit_session,
)
from wbsn.host.recorder import Recorder, writer
from wbsn.host.recording import Gap
from wbsn.protocol import (
    Band,
    Capability,
    Configure,
    Data,
    End,
    FastSettle,
    GetStatus,
    Hello,
    ImpedanceTest,
    Log,
    LogLevel,
    Ping,
    ReadRegister,
    ResetReason,
    Settings,
    Start,
    Started,
    client,
    encode,
)

from ..mock_units import MockSensor, MockSync, altering, made, once, until


class Lab:
    """A network and its recorder. A unit's time passes only by `take`."""

    def __init__(self, stack, path, urls="tcp://:0", **options):
        self.stack, self.path = stack, path
        self.network = stack.enter_context(Network(urls, **{"stall_s": 600, **options}))
        self.recorder = stack.enter_context(Recorder(self.network, path))

    def unit(self, serial="U1", kind=MockSensor, **options):
        return self.stack.enter_context(kind(self.network.url, serial, **options))

    def status(self, serial="U1"):
        return next((unit for unit in self.network.status() if unit.serial == serial), None)

    def start(self, *mocks, seconds=None):
        self.network.wait_for_units(len(mocks), 30)
        with self.network.subscribe(samples=False) as items:
            self.network.start(seconds)
            ticked = set()
            until(
                lambda: (
                    ticked.update(i.stream for i in items.take(0) if isinstance(i, Tick))
                    or len(ticked) == len(mocks)
                )
            )

    def take(self, mock, count):
        """Take samples, and wait until the host has accounted for all so far."""
        before = self.status(mock.serial)
        mock.take(count)
        self.reach(before.samples + before.lost_samples + count, mock.serial)

    def reach(self, count, serial="U1"):
        until(lambda: (unit := self.status(serial)).samples + unit.lost_samples >= count)

    def finish(self):
        """The file's streams by name, each checked against what its unit made."""
        self.network.stop()
        assert self.network.wait(30)
        self.network.close()
        self.recorder.close()
        return {stream.name: exact(stream) for stream in wbsn_file.read_all(self.path)}


def exact(stream):
    truth = made(stream.details["first_index"], 0)
    edges = [
        0,
        *(n for gap in stream.gaps for n in (gap.start, gap.start + gap.length)),
        stream.length,
    ]
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        run = made(stream.details["first_index"] + start, stop - start, stream.details["boot_id"])
        truth = np.concatenate([truth, run])
    np.testing.assert_array_equal(stream.counts[:], truth)
    return stream


def lost(stream):
    causes = {gap.cause for gap in stream.gaps}
    return {cause: sum(g.length for g in stream.gaps if g.cause == cause) for cause in causes}


def texts(stream):
    return [event.text for event in stream.events]


def losing(*indices):
    return lambda m: (
        None if isinstance(m, Data) and not m.resent and m.first_index in indices else m
    )


@pytest.fixture
def make_lab(tmp_path, monkeypatch):
    monkeypatch.setattr(client, "RETRY_S", 0.05)
    monkeypatch.setattr(connection_manager, "_REJECT_DELAY_S", 0.05)
    with contextlib.ExitStack() as stack:
        yield lambda *urls, **options: Lab(stack, tmp_path / "a.wbsn", *urls, **options)


@pytest.fixture
def lab(make_lab):
    return make_lab()


@pytest.fixture
def frequent_pings(monkeypatch):
    monkeypatch.setattr(stream, "PING_S", 0.03)
    monkeypatch.setattr(unit_session, "PING_S", 0.03)


def test_each_unit_gives_the_seconds_asked_in_its_own_band(make_lab):
    lab = make_lab(band="emg", bands={"U2": "eeg"})
    mocks = [lab.unit("U1"), lab.unit("U2"), lab.unit("U3")]
    lab.start(*mocks, seconds=0.7)
    for mock in mocks:
        mock.free_running = True
    assert lab.network.wait(30)
    streams = lab.finish()
    assert [(s.received_samples, s.gaps) for s in streams.values()] == [(1434, ())] * 3
    assert [streams[m.serial].details["band"] for m in mocks] == ["emg", "eeg", "emg"]
    assert [m.device.settings.band for m in mocks] == [Band.EMG, Band.EEG, Band.EMG]
    assert [m.device.wanted for m in mocks] == [0, 0, 0]


def test_it_listens_on_loopback_unless_told(lab):
    assert lab.network.url.startswith("tcp://127.0.0.1:")


def test_stopping_keeps_the_last_samples_even_without_an_end_marker(lab):
    mock = lab.unit()
    lab.start(mock)
    mock.outgoing = lambda m: None if isinstance(m, End) else losing(64)(m)
    mock.take(75)
    assert lab.finish()["U1"].counts.shape == (75, 33)


def test_a_late_unit_gets_the_rest_of_the_time(lab):
    first = lab.unit()
    lab.start(first, seconds=30)
    lab.take(first, 29 * 2048)
    second = lab.unit("U2")
    until(lambda: (unit := lab.status("U2")) and unit.state is State.STREAMING)
    first.free_running = second.free_running = True
    assert lab.network.wait(30)
    assert [stream.length for stream in lab.finish().values()] == [30 * 2048, 2048]


def test_a_long_dropout_is_an_exact_gap(lab):
    mock = lab.unit(ring_samples=1024)
    lab.start(mock)
    lab.take(mock, 64)
    with mock.lock:
        mock.take(256)
        mock.device.transmit()  # in flight as the link breaks
        mock.drop()
    mock.take(3 * 65536 + 768)  # with those, whole periods of any narrower counter
    mock.online = True
    lab.reach(64 + 3 * 65536 + 1024)
    assert lab.finish()["U1"].gaps == (Gap(64, 3 * 65536, "dropout"),)


def test_a_counter_that_disagrees_with_the_clock_begins_a_new_stream(lab, frequent_pings):
    mock = lab.unit()
    lab.start(mock)
    lab.take(mock, 64)
    mock.taken += 512  # time that the counter did not count
    until(lambda: mock.device.stream == 2)
    until(lambda: lab.status().state is State.STREAMING)
    lab.take(mock, 64)
    before, after = lab.finish().values()
    assert texts(before) == ["the counter slipped -512 samples against the clock"]
    assert (before.received_samples, after.name, after.received_samples) == (64, "U1.2", 64)


def test_an_implausible_index_cannot_end_a_recording(lab):
    mock = lab.unit()
    lab.start(mock, seconds=100)
    mock.inject(encode(Data.from_arrays(2**30, np.ones((32, 32)), stream=1)))
    lab.take(mock, 640)
    stream = lab.finish()["U1"]
    assert (stream.length, stream.details["damaged_frames"]) == (640, 1)


def test_a_wrap_is_no_jump_and_resends_cross_it(lab):
    mock = MockSensor(lab.network.url)
    mock.device.skip(2**32 - 48)
    mock.outgoing = losing(2**32 - 16)
    lab.start(lab.stack.enter_context(mock))
    lab.take(mock, 128)
    stream = lab.finish()["U1"]
    assert (stream.length, stream.gaps, stream.events[0].time_s) == (128, (), 48 / 2048)
    counts = [stream.details[name] for name in ("wraps", "reboots", "resent_samples")]
    assert counts == [1, 0, 32]


def test_reordered_and_repeated_frames_land_once_in_their_place(lab):
    mock, late = lab.unit(), []
    lab.start(mock)

    def shuffle(m):
        if not isinstance(m, Data) or m.first_index > 32:
            return m
        late.insert(0, encode(m))
        return b"".join(late + late) if m.first_index else None

    mock.outgoing = shuffle
    lab.take(mock, 96)
    details = lab.finish()["U1"].details
    assert (details["reordered_samples"], details["repeated_samples"]) == (32, 64)


@pytest.mark.parametrize("boot_id", [2, 1], ids=["new boot id", "firmware that reuses it"])
def test_a_reboot_is_a_new_stream_in_the_same_band(lab, boot_id):
    mock = MockSensor(lab.network.url)
    mock.device.receive(encode(Configure(Band.EEG)))
    lab.start(lab.stack.enter_context(mock))
    lab.take(mock, 64)
    mock.drop()
    mock.reboot(boot_id)
    time.sleep(0.05)
    mock.online = True
    until(lambda: mock.device.stream and lab.status().state is State.STREAMING)
    lab.take(mock, 96)
    before, after = lab.finish().values()
    assert (before.received_samples, list(lost(before))) == (64, ["reboot"])
    assert before.lost_samples == before.details["estimated_samples"] > 30
    assert (after.name, after.length, after.details["band"]) == ("U1.2", 96, "eeg")
    assert (lab.status().counts["reboots"], lab.status().counts["wraps"]) == (1, 0)
    assert lab.status().counts["dropouts"] == 0


def test_losses_are_counted_by_cause(lab):
    mock = lab.unit(ring_samples=64, capabilities=Capability(0))
    lab.start(mock)
    mock.outgoing = losing(0)
    lab.take(mock, 64)
    lab.take(mock, 64 + 128)
    mock.outgoing = once(lambda m: isinstance(m, Data), lambda m: encode(m)[:-1] + b"?")
    lab.take(mock, 64)
    expected = {"link": 32, "overrun": 128, "corruption": 32}
    stream = lab.finish()["U1"]
    assert (lost(stream), lab.status().lost) == (expected, expected)
    assert stream.details["damaged_frames"] == 1


def test_a_frame_that_never_gets_through_becomes_a_gap(lab):
    mock = lab.unit()
    lab.start(mock)
    mock.outgoing = lambda m: None if isinstance(m, Data) and m.first_index == 32 else m
    lab.take(mock, 96)
    assert lab.finish()["U1"].gaps == (Gap(32, 32, "link"),)


def test_many_gaps_are_requested_together(lab):
    mock, asked = lab.unit(), []
    lab.start(mock)
    mock.outgoing = losing(*range(0, 4096, 64))
    mock.incoming = lambda command: asked.append(type(command)) or command
    lab.take(mock, 4096)
    assert lab.finish()["U1"].gaps == ()
    assert " ".join(["Resend"] * 8) in " ".join(kind.__name__ for kind in asked)


def test_a_slow_subscriber_costs_only_itself(lab):
    mock, slow = lab.unit(), lab.network.subscribe(backlog_bytes=20_000)
    lab.start(mock)
    for _ in range(4):
        lab.take(mock, 2048)
    assert (lab.finish()["U1"].received_samples, lab.status().lost) == (8192, {})
    [gap] = [item.gap for item in slow if isinstance(item, Lost)]
    assert gap == Gap(8192 - slow.overflow_samples, slow.overflow_samples, "host overflow")


def test_a_stalled_disk_leaves_a_gap_with_that_cause(make_lab, monkeypatch):
    monkeypatch.setattr(writer, "BACKLOG_BYTES", 20_000)
    moving = threading.Event()
    monkeypatch.setattr(Recorder, "_wait_for_batch", lambda _: moving.wait(30))
    lab = make_lab()
    mock = lab.unit()
    lab.start(mock)
    for _ in range(4):
        lab.take(mock, 2048)
    moving.set()
    stream = lab.finish()["U1"]
    assert (stream.length, lost(stream)) == (8192, {"host overflow": lab.recorder.overflow_samples})


def test_sample_time_is_the_units_and_host_time_is_kept_apart(make_lab, monkeypatch):
    lab = make_lab()
    mock = lab.unit()
    mock.take(4096)
    monkeypatch.setattr("wbsn.host.network.context.utc_now", None)  # read once, at the start
    lab.start(mock)
    lab.take(mock, 320)
    time.sleep(0.1)
    lab.take(mock, 320)
    stream = lab.finish()["U1"]
    np.testing.assert_array_equal(stream.times_s(), np.arange(640) / 2048)
    arrivals = wbsn_file.read_arrivals(lab.path, "U1")
    clumps = np.split(arrivals["host_s"], [np.searchsorted(arrivals["position"], 320, "right")])
    assert stream.details["host_start_s"] < clumps[0].min() <= clumps[0].max() < clumps[1][0] - 0.09
    assert stream.details["ticks"][0][:2] == [0, 2_000_000]
    assert stream.started_at.utcoffset().total_seconds() == 0
    assert stream.details["synchronised"] is False


def test_both_rates_are_stored(lab, frequent_pings):
    mock, start_s = lab.unit(), time.monotonic()

    def pace(command):
        mock.take(int((time.monotonic() - start_s) * 3000) - mock.taken)
        return command

    mock.incoming, ticks = pace, []
    lab.start(mock)
    with lab.network.subscribe(samples=False) as items:
        until(
            lambda: ticks.extend(i for i in items.take(0) if isinstance(i, Tick)) or len(ticks) > 9
        )
    stream = lab.finish()["U1"]
    assert stream.rate_hz == 2048
    bound_hz = stream.details["measured_rate_bound_hz"]
    assert stream.details["measured_rate_hz"] == pytest.approx(3000, abs=bound_hz)


def test_a_stall_is_an_event_and_the_battery_is_reported(make_lab):
    lab = make_lab(stall_s=0.1)
    mock = lab.unit(ring_samples=64)
    lab.start(mock)
    mock.frozen = True
    until(lambda: lab.status().state is State.STALLED)
    mock.take(256)
    mock.frozen = False
    lab.reach(256)
    until(lambda: lab.status().counts["stalls"])
    stream = lab.finish()["U1"]
    assert (stream.gaps, stream.details["dropouts"]) == ((Gap(0, 192, "stall"),), 0)
    assert "samples arrive again" in texts(stream)
    assert (lab.status().battery_mv, lab.status().rssi_dbm) == (3700, -50)


@pytest.mark.parametrize("how", ["drop", "freeze"])
def test_a_unit_that_never_returns_is_missing_and_its_time_is_a_gap(lab, how):
    mocks = lab.unit("U1"), lab.unit("U2")
    lab.start(*mocks, seconds=20)
    lab.take(mocks[0], 64)
    mocks[0].drop() if how == "drop" else setattr(mocks[0], "frozen", True)
    mocks[1].free_running = True
    until(lambda: lab.status("U2").state is State.DONE)
    lab.network._context.timeout_s = 0.1
    assert lab.network.wait(30)
    streams = lab.finish()
    assert (streams["U1"].received_samples, streams["U1"].length) == (64, 20 * 2048)
    assert [unit.state for unit in lab.network.status()] == [State.MISSING, State.DONE]


def test_a_short_dropout_is_an_event_and_loses_nothing(lab):
    mock = lab.unit()
    lab.start(mock)
    for n in range(1, 4):
        with mock.lock:
            mock.take(320)
            mock.device.transmit()  # in flight as the link breaks
            mock.drop()
            mock.take(3200)
            mock.online = True
        lab.reach(3520 * n)
    stream = lab.finish()["U1"]
    assert (stream.length, stream.gaps, stream.details["resent_samples"]) == (10560, (), 960)
    assert (texts(stream).count("reconnected"), stream.details["dropouts"]) == (3, 3)


def test_silence_that_ends_in_a_new_connection_is_a_dropout(make_lab):
    lab = make_lab(stall_s=0.1)
    mock = lab.unit(ring_samples=64)
    lab.start(mock)
    mock.frozen = True
    until(lambda: lab.status().state is State.STALLED)
    mock.take(256)
    mock.drop()
    mock.frozen, mock.online = False, True
    lab.reach(256)
    assert (lab.status().lost, lab.status().counts["dropouts"]) == ({"dropout": 192}, 1)


def test_a_unit_that_reconnects_past_its_dead_connection_is_taken_back(lab, monkeypatch):
    monkeypatch.setattr(connection_manager, "PROBE_S", 0.05)
    mock = lab.unit()
    lab.start(mock)
    with mock.abandon():
        lab.take(mock, 6400)
        assert lab.finish()["U1"].received_samples == 6400


def test_a_network_reopens_on_its_port_and_starts_empty(make_lab):
    with Network() as first, MockSensor(first.url) as mock:
        first.wait_for_units(1, 30)
        first.start()
        until(lambda: mock.device.wanted is None)
        mock.drop()
        until(lambda: first.status()[0].state is State.AWAY)
        first.close()
        mock.take(1000)  # still streaming, for a host that is gone
        lab = make_lab(first.url)
        mock.online = True
        lab.start(mock)
        lab.take(mock, 64)
        stream = lab.finish()["U1"]
    assert (stream.details["first_index"], stream.length) == (1000, 64)


def test_a_unit_that_does_not_read_back_its_band_is_rejected(make_lab):
    lab = make_lab(band="eeg")
    mock = MockSensor(lab.network.url)
    mock.outgoing = altering(Settings, band=Band.EMG)
    lab.stack.enter_context(mock)
    until(lambda: lab.network.turned_away.get("faulty"))
    with pytest.raises(LinkError, match=r"0 of 1 units.*U1 reports band"):
        lab.network.wait_for_units(1, 0.01)


def test_commands_in_mid_stream_cost_nothing_and_are_noted(lab):
    mock = lab.unit(capabilities=Capability.IMPEDANCE | Capability.REGISTERS)
    lab.start(mock)
    mock.free_running = True
    assert lab.network.request("U1", ImpedanceTest(True, 6)).impedance_channel == 6
    assert lab.network.request("U1", ReadRegister(63)).value == 1
    for command, error in [
        (FastSettle(True), DeviceError),
        (ReadRegister(999), InputError),
        (Start(), InputError),
    ]:
        with pytest.raises(error):
            lab.network.request("U1", command)
    lab.network.request("U1", ImpedanceTest(False))
    lab.network.mark("eyes closed")
    stream = lab.finish()["U1"]
    assert texts(stream) == ["impedance test on channel 7", "impedance test off", "eyes closed"]
    assert (stream.gaps, stream.length) == ((), mock.taken)
    with pytest.raises(LinkError, match="is disconnected"):
        lab.network.request("U1", Ping())


def test_samples_that_overtake_a_lost_reply_to_start_are_resent(lab):
    mock = lab.unit()
    mock.outgoing = once(lambda m: isinstance(m, Started), lambda _: mock.take(64))
    lab.start(mock)
    lab.take(mock, 32)
    lab.reach(96)
    assert (lab.finish()["U1"].received_samples, mock.device.stream) == (96, 1)


def test_unidentified_connections_do_not_disturb_a_unit(make_lab):
    lab = make_lab(serials=["U1", "U2", "TX"])
    mock = lab.unit()
    lab.start(mock)
    lab.unit("U9"), lab.unit("TX", MockSync)
    address, hello = address_of(lab.network.url), Hello(1, 0, "U2", "", 1, 0, 1, 32, 2048, 1, 1)
    for _ in range(connection_manager.MAX_UNIDENTIFIED + 10):
        lab.stack.enter_context(socket.create_connection(address))
    for data in (
        b"GET / HTTP/1.1\r\n\r\n",
        np.random.default_rng(0).bytes(3 << 20),
        b"\xa5\x5a" * 100_000,
        encode(GetStatus()) * 20_000,
        encode(replace(hello, rate_hz=0)),
        encode(hello) + encode(End(0, 0)) * 20_000,
    ):
        with socket.create_connection(address, 30) as client, contextlib.suppress(OSError):
            mock.take(640)
            client.sendall(data)
    lab.reach(6 * 640)
    until(lambda: {"strangers", "unlisted", "not_sensors"} <= set(lab.network.turned_away))
    until(lambda: lab.status("U2") is None)
    [stream] = lab.finish().values()
    assert (stream.received_samples, stream.events) == (6 * 640, ())


@pytest.mark.parametrize("boot_id", [7, 1], ids=["own boot id", "same boot id"])
def test_a_duplicate_serial_cannot_take_a_units_place(lab, monkeypatch, boot_id):
    monkeypatch.setattr(connection_manager, "PROBE_S", 60)
    monkeypatch.setattr(connection_manager, "_REJECT_DELAY_S", 0.02)
    mock = lab.unit()
    lab.start(mock)
    duplicate = lab.unit(boot_id=boot_id)
    until(lambda: lab.network.turned_away.get("duplicates"))
    lab.take(mock, 64)
    mock.drop()
    calls = duplicate.calls
    until(lambda: duplicate.calls > calls + 2)
    duplicate.unplug()
    mock.online = True
    lab.take(mock, 64)
    [stream] = lab.finish().values()
    assert (stream.received_samples, stream.details["reboots"], duplicate.device.stream) == (
        128,
        0,
        0,
    )


def test_the_reset_reason_and_the_firmwares_warnings_become_events(lab):
    capabilities = Capability.RESEND | Capability.LOG | Capability.DIAGNOSTICS
    mock = lab.unit(capabilities=capabilities, reset_reason=ResetReason.BROWNOUT)
    lab.start(mock)
    with mock.lock:
        mock.device.log(LogLevel.INFO, "all is well")
        mock.device.log(LogLevel.WARNING, "low battery\x1b")
    lab.take(mock, 64)
    with lab.network.subscribe() as events:
        mock.inject(encode(Log(9, 0, LogLevel.ERROR, 5, b"flood")) * 3000)
        lab.take(mock, 64)
        until(lambda: any("flood" in getattr(each, "text", "") for each in events.take(0.1)))
    mock.reboot()
    until(lambda: mock.device.stream and lab.status().state is State.STREAMING)
    lab.take(mock, 32)
    before, _ = lab.finish().values()
    texts = [event.text for event in before.events]
    assert before.received_samples == 128 and lab.status().counts["dropouts"] == 0
    assert {"firmware warning: low battery\\x1b", "reset reason: brownout"} <= set(texts)
    assert not any("all is well" in text for text in texts)
    assert sum(text.startswith("firmware") for text in texts) == 100


def test_a_serial_line_survives_corruption_and_a_reboot(make_lab, frequent_pings):
    rng = np.random.default_rng(3)

    def noisy(message):
        frame = encode(message)
        at = rng.integers(len(frame))
        return frame[:at] + frame[at + 1 :] if rng.random() < 0.1 else frame

    with MockSensor() as mock:
        mock.outgoing = noisy
        lab = make_lab(mock.url)
        lab.start(mock)
        lab.take(mock, 32)
        mock.take(6400)
        until(
            lambda: mock.take(32) or time.sleep(0.02) or lab.status().counts["resent_samples"] > 200
        )
        mock.outgoing = once(lambda m: isinstance(m, Hello), None)
        mock.reboot()
        until(lambda: mock.device.stream and lab.status().state is State.STREAMING)
        mock.take(64)
        before, after = lab.finish().values()
    assert before.details["damaged_frames"] > 5
    assert (before.details["reboots"], after.received_samples) == (1, 64)


def test_a_slow_baud_rate_is_refused(make_lab):
    with MockSensor() as mock, pytest.raises(InputError, match="needs 1326080"):
        make_lab(mock.url.replace("3000000", "921600")).network.wait_for_units(1, 30)


def test_a_recorder_can_join_and_leave_a_running_network(make_lab, tmp_path):
    lab = make_lab(labels={"U1": ["Fp1", "Fp2"]})
    mock = lab.unit()
    lab.start(mock)
    lab.take(mock, 640)
    with Recorder(lab.network, tmp_path / "b.wbsn"):
        lab.take(mock, 320)
        lab.network.mark("here")
    lab.take(mock, 64)
    [part] = map(exact, wbsn_file.read_all(tmp_path / "b.wbsn"))
    assert (part.details["first_index"], part.length, part.labels[:3]) == (
        640,
        320,
        ["Fp1", "Fp2", "3"],
    )
    assert [(event.time_s >= 320 / 2048, event.text) for event in part.events] == [(True, "here")]
    assert lab.finish()["U1"].length == 1024


def test_a_marker_made_while_a_unit_is_away_is_not_put_at_its_last_sample(lab):
    mock = lab.unit()
    before_s = time.monotonic()
    lab.start(mock)
    mock.drop()
    time.sleep(0.25)
    lab.network.mark("stimulus")
    most_s = time.monotonic() - before_s
    mock.take(1024)
    mock.online = True
    lab.reach(1024)
    [marker] = [event for event in lab.finish()["U1"].events if event.text == "stimulus"]
    assert 0.25 <= marker.time_s <= most_s + 1 / 2048


def test_a_marker_made_as_the_units_start_is_kept(lab):
    mock = lab.unit()
    lab.network.wait_for_units(1, 30)
    with mock.lock:  # so that it cannot answer
        lab.network.start()
        lab.network.mark("begin")
    until(lambda: lab.status().state is State.STREAMING)
    assert [(event.time_s, event.text) for event in lab.finish()["U1"].events] == [(0, "begin")]


def test_one_allowed_serial_need_not_be_in_a_list(make_lab):
    lab = make_lab(serials="U1")
    lab.unit()
    lab.network.wait_for_units(1, 30)
    assert not lab.network.turned_away
