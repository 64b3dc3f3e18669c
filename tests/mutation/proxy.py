"""A proxy on loopback that injects faults between the simulated sensor unit and the host.

The proxy never answers a command itself, and passes replies on in order. A host awaits each reply,
so the simulator sees commands on its different ports in the same order as it would without it.

A delay or a skip needs samples from outside a capture. The proxy asks the unit for those too and
hides them from the host, so that a capture's edges hold real samples, as on a faulty board. Such a
capture starts or ends that many samples later. The unit's test pattern is never changed.
"""

import contextlib
import functools
import select
import socket
import struct
import threading
from dataclasses import replace

import numpy as np

from tests.benches import bench_of
from tests.mutation.faults import CHANNELS, Fault, LoseFrame, Misreport, StreamInfo, to_counts
from wbsn.cext.decoder import Block, Decoder
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.sim.transport.ports import LOOPBACK, reserve_port
from wbsn.host.links.tcp import disable_nagle, listen
from wbsn.protocol import (
    INDEX_MODULUS,
    Data,
    End,
    Frame,
    Hello,
    Overrun,
    Pong,
    Scanner,
    Settings,
    Start,
    Started,
    Status,
    decode,
    encode,
    index_distance,
)

_POLL_S = 0.01
_READ_BYTES = 1 << 18
# The fields of `Data` before its samples. `encode` is too slow for thousands of frames a run.
_DATA_FIELDS = struct.Struct("<IBBBB")


def run_mutated(plan, faults=(), *, without=(), changes=None, out=None, **options):
    """Run a plan on a simulated bench with these faults, and return the Run.

    A fault that is a string goes to the simulator, as do `options` such as `seed`. `without` and
    `changes` edit the bench file, as in `tests.benches.bench_text`.
    """
    changes = dict(changes or {})
    with mutated_bench(faults, **options) as (simulated, url):
        changes["unit"] = changes.get("unit", {}) | {"link": url}
        return run_plan(plan, bench_of(simulated, without, **changes), out=out)


@contextlib.contextmanager
def mutated_bench(faults=(), **options):
    """Yield a simulated bench, and the URL on which a host gets its unit through the proxy."""
    faults = list(faults)
    simulated_faults = [fault for fault in faults if isinstance(fault, str)]
    mutator = Mutator([fault for fault in faults if not isinstance(fault, str)])
    with (
        SimulatedBench(faults=simulated_faults, **options) as simulated,
        Proxy(simulated.addresses["unit"], mutator) as proxy,
    ):
        yield simulated, proxy.url


class MutatedStream:
    """The samples of one stream as the unit sent them, and as the host is to get them."""

    def __init__(self, started, info, faults, length):
        self.started, self.info, self._faults = started, info, faults
        self.length = length or None  # None until an open-ended stream ends
        self.lead, self._trail = _margins(faults, info, length)
        self.sent = 0  # the next row to send for the first time
        self._received = -self.lead
        self._values = np.zeros((self.lead + length + self._trail, CHANNELS + 1), np.int16)

    def row(self, index):
        return index_distance(self.info.first_index, index)

    def index(self, row):
        return (self.info.first_index + row) % INDEX_MODULUS

    def store(self, block):
        start = self.row(block.first_index)
        stop = start + len(block.samples)
        if self.lead + stop > len(self._values):
            self._values = np.pad(self._values, ((0, self.lead + stop), (0, 0)))
        rows = self._values[self.lead + start : self.lead + stop]
        rows[:, :-1], rows[:, -1] = block.samples, block.digital
        self._received = max(self._received, stop)

    def follows_gap(self, block):
        return self.row(block.first_index) > self._received

    def ready(self, frame_samples):
        """Return the row up to which whole frames have all the samples that they depend on."""
        trail = self._trail if self.length else _margins(self._faults, self.info, self._received)[1]
        stop = self._received - trail
        if self.length and stop >= self.length:
            return self.length
        return stop - (stop - self.sent) % frame_samples

    def finish(self):
        """Return the row after the last one that the host is to get of what has arrived."""
        return max(min(self._received, self.length or self._received), self.sent)

    def mutated(self, start, stop):
        read = self._original
        for fault in self._faults:
            read = functools.partial(fault.effect.apply, fault, self.info, read)
        return to_counts(read(np.arange(start, stop)))

    def _original(self, rows):
        # Only a stream that was stopped lacks the samples after its end.
        return self._values[self.lead + rows.clip(-self.lead, self._received - 1)].astype(float)


def _margins(faults, info, length):
    margins = [fault.effect.margins(fault, info, length) for fault in faults]
    return sum(before for before, _ in margins), sum(after for _, after in margins)


class Mutator:
    """Rewrites the bytes between a unit and its host. It does no I/O."""

    def __init__(self, faults):
        for fault in faults:
            if not isinstance(fault, Fault | Misreport | LoseFrame):
                raise TypeError(f"{fault!r} is not a Fault, a Misreport or a LoseFrame")
        self._faults = [fault for fault in faults if isinstance(fault, Fault)]
        self._misreports = [fault for fault in faults if isinstance(fault, Misreport)]
        self._lost_frames = {fault.number for fault in faults if isinstance(fault, LoseFrame)}
        self._hello = self._settings = self._stream = self._requested = None
        self._frames = 0

    def connected(self):
        self._commands, self._decoder = Scanner(), Decoder()

    def to_unit(self, data):
        return b"".join(self._command(frame) for frame in self._commands.feed(data))

    def to_host(self, data):
        return b"".join(
            self._samples(item) if isinstance(item, Block) else self._message(item)
            for item in self._decoder.feed(data)
        )

    def _command(self, frame):
        if frame.type != Start.TYPE:
            return frame.to_bytes()
        start = self._requested = decode(*frame)
        lead, trail = _margins(self._active_faults(), self._info(0), start.samples)
        samples = start.samples and lead + start.samples + trail
        first_index = (start.first_index - lead) % INDEX_MODULUS
        return encode(replace(start, samples=samples, first_index=first_index))

    def _active_faults(self):
        if self._settings.test_pattern:
            return []
        band = self._settings.band.name.lower()
        return [fault for fault in self._faults if fault.band in (None, band)]

    def _info(self, first_index):
        before = self._stream.info.streamed_before + self._stream.sent if self._stream else 0
        return StreamInfo(first_index, before, self._hello.rate_hz, self._hello.uv_per_count)

    def _message(self, frame):
        message, stream, data = decode(*frame), self._stream, b""
        match message:
            case None:
                return frame.to_bytes()
            case Hello():
                self._hello = message
            case Settings():
                self._settings = message
            case Started():
                message = replace(message, first_index=self._start(message).index(0))
            case End() | Overrun() if stream:
                data = self._first_transmission(stream.finish())
        if stream and isinstance(message, End | Status | Pong):
            message = self._without_margins(message)
        for misreport in self._misreports:
            message = misreport.apply(message)
        return data + encode(message)

    def _start(self, started):
        if self._stream is None or self._stream.started != started:  # a retry is answered again
            faults, length = self._active_faults(), self._requested.samples
            lead = _margins(faults, self._info(0), length)[0]
            info = self._info((started.first_index + lead) % INDEX_MODULUS)
            self._stream = MutatedStream(started, info, faults, length)
        return self._stream

    def _without_margins(self, message):
        """Return the message with its indices limited to the samples that the host asked for."""
        stream = self._stream
        if message.stream != stream.started.stream:
            return message
        indices = {}
        for name in ("first_index", "oldest_index", "sent_index", "end_index"):
            if hasattr(message, name):
                row = max(stream.row(getattr(message, name)), 0)
                indices[name] = stream.index(min(row, stream.length or row))
        return replace(message, **indices)

    def _samples(self, block):
        stream, data = self._stream, b""
        start = stream.row(block.first_index)
        if stream.follows_gap(block):
            if any(fault.effect.reads_other_rows for fault in self._active_faults()):
                raise ValueError(
                    "the simulator lost samples that a delay, hold, repeat or skip needs; "
                    "use LoseFrame with those"
                )
            data = self._first_transmission(stream.finish())
            stream.sent = start
        stream.store(block)
        if block.resent:
            stream.sent = max(stream.sent, start + len(block.samples))
            return data + b"".join(self._data_frames(start, start + len(block.samples), True))
        return self._first_transmission(stream.ready(self._settings.samples_per_frame))

    def _first_transmission(self, stop):
        if stop <= self._stream.sent:
            return b""
        frames = self._data_frames(self._stream.sent, stop, False)
        numbered = enumerate(frames, self._frames + 1)
        self._stream.sent, self._frames = stop, self._frames + len(frames)
        return b"".join(frame for number, frame in numbered if number not in self._lost_frames)

    def _data_frames(self, start, stop, resent):
        stream, size = self._stream, self._settings.samples_per_frame
        values = stream.mutated(start, stop)
        counts, levels = values[:, :-1].astype("<i2", order="C"), values[:, -1] > 0
        frames = []
        for at in range(0, stop - start, size):
            part = counts[at : at + size]
            fields = stream.index(start + at), len(part), CHANNELS, resent, stream.started.stream
            digital = np.packbits(levels[at : at + size], bitorder="little")
            payload = _DATA_FIELDS.pack(*fields) + part.tobytes() + digital.tobytes()
            frames.append(Frame(Data.TYPE, payload).to_bytes())
        return frames


class Proxy:
    """Accepts the unit on `unit_url`, and connects to the host that listens on `url`.

    It runs in a thread inside a `with` block. When either side disconnects, so does the other.
    """

    def __init__(self, unit_url, mutator):
        self._unit_url, self._mutator = unit_url, mutator
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="mutation-proxy", daemon=True)
        self._failure = None

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self._listener = stack.enter_context(listen(self._unit_url)[0])
            self._host_port = reserve_port(stack, for_host=True)
            self._stack = stack.pop_all()
        self.url = f"tcp://{LOOPBACK}:{self._host_port}"
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self._stack.close()
        if self._failure:  # or the run would report the proxy's failure as a silent unit
            raise RuntimeError(f"the proxy failed: {self._failure}") from self._failure

    def _serve(self):
        try:
            while not self._stopping.is_set():
                if select.select([self._listener], [], [], _POLL_S)[0]:
                    with contextlib.suppress(ConnectionError), self._listener.accept()[0] as unit:
                        self._forward(unit)
        except Exception as error:
            self._failure = error

    def _forward(self, unit):
        disable_nagle(unit)
        self._mutator.connected()
        waiting = b""
        while (host := self._connect_to_host()) is None:
            if self._stopping.is_set():
                return
            if select.select([unit], [], [], _POLL_S)[0]:
                waiting += self._mutator.to_host(_receive(unit))
        with host:
            host.sendall(waiting)
            while not self._stopping.is_set():
                readable = select.select([unit, host], [], [], 5 * _POLL_S)[0]
                if unit in readable:
                    host.sendall(self._mutator.to_host(_receive(unit)))
                if host in readable:
                    unit.sendall(self._mutator.to_unit(_receive(host)))

    def _connect_to_host(self):
        try:
            host = socket.create_connection((LOOPBACK, self._host_port))
        except ConnectionError:
            return None
        disable_nagle(host)
        return host


def _receive(connection):
    if data := connection.recv(_READ_BYTES):
        return data
    raise ConnectionResetError
