"""The sensor unit's driver, and the session that every driver has."""

import socket
import threading
from dataclasses import replace

import numpy as np
import pytest

from wbsn.errors import DeviceError, InputError, LinkError, RigError
from wbsn.host.driver import session, streaming
from wbsn.host.driver.sensor import SensorUnit
from wbsn.host.driver.sync import SyncUnit
from wbsn.host.links import make_link
from wbsn.host.links.tcp import address_of
from wbsn.host.recording import Gap, Kind
from wbsn.protocol import (
    Band,
    Capability,
    Capacitor,
    Data,
    End,
    Hello,
    Overrun,
    Ping,
    Pong,
    Register,
    Settings,
    Start,
    Started,
    StreamState,
    encode,
    pattern_counts,
)

from ..mock_units import MockSensor, MockSync, altering, made, once, until


def impatient(unit):
    """For a wait that is meant to run out. Everything before it had plenty of time."""
    unit._session.timeout_s = 0.15


def assert_exact(recording, boot_id=1):
    truth = made(recording.details["first_index"], recording.length, boot_id)
    for gap in reversed(recording.gaps):
        truth = np.delete(truth, np.s_[gap.start : gap.start + gap.length], axis=0)
    np.testing.assert_array_equal(recording.counts[:], truth)


def first_try_of(*indices):
    return lambda m: isinstance(m, Data) and not m.resent and m.first_index in indices


def test_a_capture_is_microvolts(connect):
    _, unit = connect()
    recording = unit.capture(seconds=0.5)
    expected = made(0, 1024)[:, :32] * (2.45e6 / 65536 / 192)
    np.testing.assert_allclose(recording.microvolts(), expected, rtol=1e-12)
    assert recording.labels == [*map(str, range(1, 33)), "sync"]
    assert recording.channels[32].kind is Kind.DIGITAL
    assert recording.channels[31].delay_s == pytest.approx(31 * 13.951e-6)
    assert (recording.details["frames"], recording.details["lost_first_samples"]) == (32, 0)
    assert_exact(recording)


@pytest.mark.parametrize(("samples", "per_frame"), [(1, 32), (33, 32), (100, 7), (20_000, 64)])
def test_a_capture_has_the_length_asked_across_the_wrap(connect, samples, per_frame):
    _, unit = connect()
    unit.configure("eeg", samples_per_frame=per_frame, test_pattern=True)
    recording = unit.capture(samples, first_index=2**32 - 20)
    np.testing.assert_array_equal(recording.counts[:, :32], pattern_counts(2**32 - 20, samples))


def test_lost_and_damaged_frames_are_counted_and_then_resent(connect):
    mock, unit = connect()

    def disturb(message):
        if first_try_of(64)(message):
            return encode(message)[:-9] + encode(message)[-8:]
        return None if first_try_of(0, 96, 992)(message) else message

    mock.outgoing = disturb
    recording = unit.capture(1000)
    details = recording.details
    assert (details["lost_first_frames"], details["frames"]) == (4, 32)
    assert details["lost_first_samples"] == 3 * 32 + 8
    assert (recording.gaps, unit.counters.bad_crc) == ((), 1)
    assert_exact(recording)


def test_what_has_left_the_ring_is_a_gap(connect):
    mock, unit = connect(ring_samples=64)
    mock.outgoing = lambda m: None if first_try_of(32, 160, 192)(m) else m
    recording = unit.capture(256)
    assert recording.gaps == (Gap(32, 32, "link"), Gap(160, 32, "link"))
    assert_exact(recording)


def test_a_frame_that_never_gets_through_is_a_gap(connect):
    mock, unit = connect()
    mock.outgoing = lambda m: None if isinstance(m, Data) and m.first_index == 32 else m
    assert unit.capture(96).gaps == (Gap(32, 32, "link"),)


def test_a_unit_without_resend_leaves_gaps(connect):
    mock, unit = connect(capabilities=Capability(0))
    mock.outgoing = lambda m: None if first_try_of(32)(m) else m
    assert unit.capture(96).gaps == (Gap(32, 32, "link"),)


def test_an_overrun_is_the_units_own_loss(connect):
    mock, unit = connect(ring_samples=64)
    mock.paused = True
    mock.outgoing = once(lambda m: isinstance(m, Started), lambda m: (mock.take(256), m)[1])
    recording = unit.capture(256)
    assert recording.gaps == (Gap(0, 192, "overrun"),)
    assert recording.details["overrun_samples"] == 192
    assert_exact(recording)


def test_a_lost_frame_and_the_overruns_after_it_keep_their_causes(connect):
    mock, unit = connect(capabilities=Capability(0))
    overruns = {64: Overrun(1, 0, 64, 16), 96: Overrun(1, 0, 80, 48)}

    def disturb(message):
        return overruns.get(message.first_index) if first_try_of(32, 64, 96)(message) else message

    mock.outgoing = disturb
    recording = unit.capture(160)
    assert recording.gaps == (Gap(32, 32, "link"), Gap(64, 64, "overrun"))
    assert [recording.details[key] for key in ("lost_first_frames", "frames")] == [3, 5]
    assert_exact(recording)


def test_a_capture_survives_losing_its_last_frame_and_its_end_marker(connect):
    mock, unit = connect()
    mock.outgoing = lambda m: None if first_try_of(64)(m) or isinstance(m, End) else m
    recording = unit.capture(96)
    assert (recording.gaps, recording.details["lost_first_samples"]) == ((), 32)


@pytest.mark.parametrize("lost", [Start, Started])
def test_a_repeated_start_starts_once(connect, lost):
    mock, unit = connect()
    mock.incoming = mock.outgoing = lose = once(lambda m: isinstance(m, lost), None)
    recording = unit.capture(200)
    assert lose.hits
    assert (mock.device.stream, mock.taken, recording.details["lost_first_samples"]) == (1, 200, 0)
    assert_exact(recording)


def test_a_ping_is_timed_from_the_try_that_was_answered(connect):
    mock, unit = connect()
    mock.take(2048)
    mock.incoming = lose = once(lambda m: isinstance(m, Ping), None)
    pong = unit.ping()
    assert (pong.counter, pong.clock_us) == (2048, 1_000_000)
    assert pong.token != lose.hits[0].token
    assert pong.sent_s < pong.received_s


def test_settings_and_rate_come_from_the_unit(connect):
    mock, unit = connect(rate_hz=1000, channels=8)
    assert unit.configure("eeg", dsp_cutoff=5) == unit.settings
    assert (mock.device.settings.band, unit.settings.dsp_cutoff) == (Band.EEG, 5)
    recording = unit.capture(seconds=0.1)
    assert (recording.rate_hz, recording.counts.shape) == (1000, (100, 9))
    mock.outgoing = altering(Settings, band=Band.EEG)
    with pytest.raises(DeviceError, match=r"band = <Band.EEG"):
        unit.configure("emg")


def test_registers_settle_and_impedance(connect):
    mock, unit = connect()
    assert bytes(unit.read_register(n) for n in range(40, 45)) == b"INTAN"
    unit.write_register(14, 0x0F)
    unit.fast_settle(True)
    unit.impedance_test(7, capacitor=Capacitor.PF_10, period_samples=16)
    registers = mock.device.chip.registers
    assert (registers[14], registers[0] & 0x20, registers[7], registers[5] & 1) == (15, 32, 6, 1)
    mock.outgoing = altering(Register, value=0)
    with pytest.raises(DeviceError, match="register 14"):
        unit.write_register(14, 0xFF)
    unit.close()
    assert (registers[0] & 0x20, registers[5]) == (0, 0)


def test_a_refusal_is_a_device_error_and_the_unit_stays_usable(connect):
    _, unit = connect(capabilities=Capability(0))
    with pytest.raises(DeviceError, match=r"U1 refused FastSettle.*does not have"):
        unit.fast_settle(True)
    assert unit.status().battery_mv == 3700


def test_bad_arguments_never_reach_the_unit(connect):
    mock, unit = connect()
    seen = []
    mock.incoming = seen.append
    for call in (
        lambda: unit.configure("ecg"),
        lambda: unit.configure(samples_per_frame=65),
        lambda: unit.capture(),
        lambda: unit.capture(0),
        lambda: unit.capture(2.5),
        lambda: unit.capture(5, seconds=1),
        lambda: unit.capture(seconds=float("nan")),
        lambda: unit.capture(seconds=1e300),
        lambda: unit.capture(1, first_index=-1),
        lambda: unit.impedance_test(0),
        lambda: unit.impedance_test(1, period_samples=12),
        lambda: unit.impedance_test(1, capacitor=10),
        lambda: unit.write_register(40, 0),
    ):
        with pytest.raises(InputError):
            call()
    assert not seen


def test_commands_in_mid_stream_cost_no_samples(connect):
    mock, unit = connect()
    mock.free_running = True
    with unit.stream(first_index=2**32 - 1000) as stream:
        blocks = []
        while sum(block.count for block in blocks) < 4000:
            blocks.append(next(stream))
            assert unit.ping().state is StreamState.RUNNING
            unit.read_register(63)
        with pytest.raises(InputError, match="is streaming"):
            unit.capture(1)
    counts = np.concatenate([block.counts for block in blocks])
    np.testing.assert_array_equal(counts, made(2**32 - 1000, len(counts))[:, :32])
    assert (stream.first_index, blocks[-1].position) == (
        2**32 - 1000,
        len(counts) - blocks[-1].count,
    )
    assert (stream.lost_samples, mock.device.wanted, list(stream)) == (0, 0, [])


def test_a_stream_says_what_was_lost_and_drops_repeats(connect):
    mock, unit = connect()
    disturb = {32: lambda m: None, 64: lambda m: 2 * encode(m)}
    mock.outgoing = lambda m: disturb.get(m.first_index, encode)(m) if isinstance(m, Data) else m
    with unit.stream() as stream:
        mock.take(128)
        blocks = [next(stream)]
        while blocks[-1].position + blocks[-1].count < 128:
            blocks.append(next(stream))
    assert (blocks[1].position, stream.lost_samples, sum(b.count for b in blocks)) == (64, 32, 96)
    np.testing.assert_allclose(blocks[0].microvolts(), made(0, 32)[:, :32] * (2.45e6 / 65536 / 192))


def test_a_slow_consumer_loses_counted_samples_and_no_memory(connect, monkeypatch):
    monkeypatch.setattr(streaming, "BACKLOG_BYTES", 1)
    mock, unit = connect()
    with unit.stream() as stream:
        for _ in range(3):
            mock.take(32)
            until(lambda: unit.status().sent_index == mock.taken)
        assert next(stream).position == 0
        mock.take(32)
        assert (next(stream).position, stream.lost_samples, stream.overflow_samples) == (96, 64, 64)


def test_a_capture_can_be_collected_later_but_the_hosts_overflow_is_not_the_units_loss(
    connect, monkeypatch
):
    _, unit = connect()
    capture = unit.begin_capture(4096)
    until(lambda: unit.status().state is StreamState.ENDED)
    assert_exact(capture.run())
    monkeypatch.setattr(streaming, "BACKLOG_BYTES", 1)
    capture = unit.begin_capture(8192)
    until(lambda: unit.status().state is StreamState.ENDED)
    with pytest.raises(RigError, match="overflowed"):
        capture.run()


def test_each_stream_starts_empty(connect):
    mock, unit = connect()
    with unit.stream():
        mock.take(4000)
    recording = unit.capture(64)
    assert recording.details["first_index"] == 4000
    assert_exact(recording)


def test_a_unit_left_streaming_by_another_host_is_taken_over(plug):
    mock, link = plug()
    with mock.lock:
        mock.device.receive(encode(Start(token=9)))
        mock.take(1000)
    with SensorUnit.open(link, timeout_s=20) as unit:
        recording = unit.capture(64)
    assert recording.details["first_index"] == 1000
    assert_exact(recording)


def test_a_stall_is_a_link_error(connect):
    mock, unit = connect()
    with unit.stream() as stream:
        impatient(unit)
        with pytest.raises(LinkError, match="stalled"):
            next(stream)
    mock.paused = True
    with pytest.raises(LinkError, match=r"stalled|did not answer"):
        unit.capture(10)
    with mock.lock:  # or a step that has already begun could still answer
        mock.frozen = True
    with pytest.raises(LinkError, match="did not answer GetStatus"):
        unit.status()


def test_an_unplugged_unit_is_a_link_error(connect):
    mock, unit = connect()
    with unit.stream() as stream, pytest.raises(LinkError, match="lost"):
        mock.unplug()
        next(stream)


def test_a_reboot_is_an_error_until_the_same_unit_is_reconnected(connect):
    mock, unit = connect()
    unit.configure("eeg")
    mock.reboot()
    with pytest.raises(LinkError, match=r"restarted|lost"):
        unit.ping()
    unit.reconnect()
    assert (unit.hello.boot_id, unit.settings.band) == (2, Band.EMG)
    assert_exact(unit.capture(40), boot_id=2)
    mock.serial = "U2"
    mock.reboot()
    with pytest.raises(RigError, match="sensor unit U2, not U1"):
        unit.reconnect()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (altering(Data, first_index=5000), "sent samples 5000"),
        (
            lambda m: Data.from_arrays(0, np.zeros((4, 3)), stream=1) if isinstance(m, Data) else m,
            "sent 3 channels",
        ),
        (lambda m: End(1, 7) if isinstance(m, Data) else m, "ended after 7"),
        (lambda m: Pong(0, 1, token=m.token) if isinstance(m, Started) else m, "Start with Pong"),
    ],
)
def test_a_unit_that_breaks_the_protocol_is_a_device_error(connect, change, message):
    mock, unit = connect()
    mock.outgoing = change
    with pytest.raises(DeviceError, match=message):
        unit.capture(32)


def test_a_failed_open_releases_the_port_and_the_thread(plug):
    mock, link = plug(MockSync)
    with pytest.raises(RigError, match="sync unit U1, not a sensor unit"):
        SensorUnit.open(link, timeout_s=20)
    assert not [t for t in threading.enumerate() if t.name == "wbsn-session"]
    with SyncUnit.open(getattr(link, "url", link), timeout_s=20) as unit:
        assert unit.hello.serial == mock.serial


def test_a_hello_without_a_scale_is_refused(plug):
    mock, link = plug()
    mock.outgoing = lambda m: replace(m, gain=0) if isinstance(m, Hello) else m
    with pytest.raises(DeviceError, match="gain is 0"):
        SensorUnit.open(link, timeout_s=20)


def test_a_silent_unit_fails_to_open(plug):
    mock, link = plug()
    mock.outgoing = lambda _: b"AT+OK\r\n"
    with pytest.raises(LinkError, match=r"did not answer Identify|no unit connected"):
        SensorUnit.open(link, timeout_s=0.1)


def test_a_slow_baud_rate_is_refused_with_the_rate_needed():
    with MockSensor() as mock, SensorUnit.open(mock.url.replace("3000000", "921600")) as unit:
        for call in (unit.configure, unit.stream, lambda: unit.capture(1)):
            with pytest.raises(InputError, match=f"needs {(12 + 8 + 2048 + 4) * 64 * 10}"):
                call()


def test_a_cut_frame_on_a_serial_line_does_not_hide_replies(monkeypatch):
    monkeypatch.setattr(session, "FRAME_DEADLINE_S", 0.05)
    with MockSensor() as mock, SensorUnit.open(mock.url, timeout_s=20) as unit:
        mock.inject(encode(Data.from_arrays(0, np.zeros((64, 32))))[:20])
        unit.ping()
        assert unit.counters.truncated == 1


def test_a_dead_connection_in_the_backlog_is_passed_over():
    link = make_link("tcp://:0")
    socket.create_connection(address_of(link.url)).close()
    with MockSensor(link.url), SensorUnit.open(link, timeout_s=20) as unit:
        assert unit.hello.serial == "U1"
