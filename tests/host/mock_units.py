"""The C device library behind a socket or a pty, with configurable faults."""

import contextlib
import os
import select
import socket
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from wbsn.cext.units import SensorDevice, SyncDevice
from wbsn.hil.sim.transport.ports import reserve_port
from wbsn.host.links.tcp import address_of
from wbsn.protocol import Hello, Scanner, decode, encode, pattern_counts, pattern_levels

RATE_HZ = 2048


def made(first_index, count, boot_id=1):
    """What a mock takes at these indices: 32 channels and the digital input."""
    counts = pattern_counts(first_index + 1000 * boot_id, count)
    return np.column_stack([counts, pattern_levels(first_index + boot_id, count)]).astype(np.int16)


def until(condition, timeout_s=30):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.002)
    return value


def once(test, change):
    """A filter that changes the first message that passes the test."""
    hits = []

    def apply(message):
        if hits or not test(message):
            return message
        hits.append(message)
        return change(message) if callable(change) else change

    apply.hits = hits
    return apply


def altering(kind, **fields):
    return lambda message: replace(message, **fields) if isinstance(message, kind) else message


class Pty:
    """The device's end of a pty, with the methods of a socket."""

    def __init__(self):
        tty = pytest.importorskip("tty", reason="needs a pty")
        self._master, self._terminal = os.openpty()
        tty.setraw(self._terminal)
        os.set_blocking(self._master, False)
        self.path = os.ttyname(self._terminal)

    def fileno(self):
        return self._master

    def recv(self, count):
        return os.read(self._master, count)

    def send(self, data):
        return os.write(self._master, data)

    def close(self):
        os.close(self._terminal)
        os.close(self._master)


class Mock:
    """Connects to `url`, or without one serves a pty. Hold `lock` to change several things at once.

    `outgoing` and `incoming` map a message to a message, to bytes, or to None to lose it.
    """

    def __init__(self, url=None, serial="U1", **options):
        self.serial, self.options, self.boot_id = serial, options, options.pop("boot_id", 1)
        self.lock = threading.RLock()
        self.outgoing = self.incoming = None
        self.online, self.frozen, self.calls = True, False, 0
        self._address = url and address_of(url)
        self._port, self._unsent, self._scanner, self._running = None, b"", Scanner(), True
        self._boot()
        if url is None:
            self._port = Pty()
            self.url = f"serial://{self._port.path}?baud=3000000"
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.unplug()

    def unplug(self):
        if self._running:
            self._running = False
            self._thread.join()
            if self._port is not None:
                self._port.close()
                self._port = None

    def drop(self):
        """Lose the connection and what was on its way. It comes back with `online`."""
        with self.lock:
            self.online = False
            self._hang_up()

    def abandon(self):
        """Reconnect, and return the old connection, which stays open but silent."""
        with self.lock:
            old, self._port, self._unsent = self._port, None, b""
        return contextlib.closing(old)

    def reboot(self, boot_id=None):
        with self.lock:
            self.boot_id = self.boot_id + 1 if boot_id is None else boot_id
            self._hang_up()
            self._boot()

    def inject(self, data):
        with self.lock:
            self._unsent += data

    def _hang_up(self):
        self._unsent = b""
        if self._address and self._port is not None:
            self._port.close()
            self._port = None

    def _serve(self):
        while self._running:
            with self.lock:
                try:
                    busy = self._step()
                except OSError:
                    self._hang_up()
                    busy = False
            time.sleep(0.0002 if busy else 0.003)

    def _step(self):
        self._advance()
        if self.frozen or not self.online:
            return False
        if self._port is None:
            self._port = socket.create_connection(self._address)
            self._port.setblocking(False)
            self.calls += 1
            self._scanner = Scanner()
            self.device.connected()
        if select.select([self._port], [], [], 0)[0]:
            if not (data := self._port.recv(4096)):
                raise ConnectionError
            self.device.receive(self._filter(self.incoming, self._scanner, data))
            if self._port is None:  # The filter rebooted it.
                return False
        if not self._unsent:
            self._unsent = self._filter(self.outgoing, Scanner(), self._transmit())
        with contextlib.suppress(BlockingIOError):
            if self._unsent:
                self._unsent = self._unsent[self._port.send(self._unsent) :]
                return True
        return False

    @staticmethod
    def _filter(change, scanner, data):
        if change is None:
            return data
        messages = [change(decode(frame.type, frame.payload)) for frame in scanner.feed(data)]
        return b"".join(m if isinstance(m, bytes) else encode(m) for m in messages if m is not None)


class MockSensor(Mock):
    """Its time passes only as it takes samples: a capture's by itself, others by `take`."""

    free_running = False  # an open-ended stream runs as fast as the host reads
    paused = False

    def _boot(self):
        self.taken = 0
        self.device = SensorDevice(
            self.serial,
            boot_id=self.boot_id,
            clock_us=lambda: self.taken * 1_000_000 // RATE_HZ,
            **self.options,
        )

    def take(self, count):
        with self.lock:
            rows = made(self.device.counter, count, self.boot_id)
            self.device.push(rows[:, : self.options.get("channels", 32)], rows[:, -1])
            self.taken += count

    def _advance(self):
        wanted = self.device.wanted
        if wanted is None:
            wanted = 256 * self.free_running
        if not self.paused and (count := min(wanted, self.device.room, 1024)):
            self.take(count)

    def _transmit(self):
        return self.device.transmit(1 << 16)


@contextlib.contextmanager
def revision_1_sensor(kind):
    """A sensor unit on a "tcp" or "serial" link, whose URL for the host is in `link`."""
    with contextlib.ExitStack() as stack:
        url = f"tcp://127.0.0.1:{reserve_port(stack, for_host=True)}" if kind == "tcp" else None
        mock = MockSensor(url)
        mock.link, mock.outgoing = url or mock.url, altering(Hello, revision=0)
        yield stack.enter_context(mock)


class MockSync(Mock):
    now_us = 0

    def _boot(self):
        self.now_us = 0
        self.device = SyncDevice(
            self.serial, boot_id=self.boot_id, clock_us=lambda: self.now_us, **self.options
        )

    def wait(self, seconds):
        """Let time pass, and return when the pulses in it rose, in seconds."""
        with self.lock:
            self.now_us += round(seconds * 1e6)
            return [rise / 1e6 for rise in self.device.run_until(self.now_us)]

    def _advance(self):
        pass

    def _transmit(self):
        return self.device.transmit()
