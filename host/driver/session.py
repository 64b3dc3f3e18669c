"""The blocking connection to one unit, and the base class of the drivers that use it."""

import contextlib
import random
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

from wbsn._util.clock import monotonic
from wbsn._util.validators import require_seconds
from wbsn.cext.decoder import Block, Decoder
from wbsn.errors import DeviceResetError, LinkError, NoAnswerError, RigError, WbsnError
from wbsn.host.driver.health import HostStallClock
from wbsn.host.driver.log import Reset, UnitLog
from wbsn.host.links import make_link
from wbsn.host.links.base import Link
from wbsn.protocol import (
    Capability,
    Command,
    Counters,
    Diagnostics,
    Frame,
    GetDiagnostics,
    Hello,
    Identify,
    Log,
    Message,
    Ping,
    Pong,
    Reason,
    Reboot,
    Reply,
    SetLogging,
    UnitKind,
    decode,
)
from wbsn.protocol.client import (
    MAX_TOKEN,
    RETRY_S,
    CommandClient,
    CommandTimeoutError,
    Exchange,
    RefusedError,
    ReplyT,
    Transaction,
)

Listener = Callable[[Block | Message, float], None]

CLEANUP_TIMEOUT_S = 1.0  # for each command that is sent while closing
_POLL_S = 0.02
_PROBE_S = 2.0  # for a ping that only asks whether the connection still works
FRAME_DEADLINE_S = 1.0  # on a lossy link, a frame that stays incomplete this long is dropped


class RestartError(DeviceResetError, LinkError):
    """A unit reset while it was being opened. Its driver is closed, so this carries its log."""

    def __init__(self, reset: Reset, log: UnitLog) -> None:
        super().__init__(str(reset))
        self.reset, self.log = reset, log


class BlockingSession:
    """Runs commands on a connected link, and blocks until each is answered.

    A background thread reads the link, so that a busy caller loses no bytes. It calls `listener`
    with every message of a stream, and with its arrival time. Log messages go to `log`.
    """

    def __init__(self, link: Link, timeout_s: float, log: UnitLog) -> None:
        self.link, self.timeout_s, self._log = link, timeout_s, log
        self.first_hello_s: float | None = None  # when the unit first showed that it is up
        self.saw_restart = False
        self.name = f"the unit on {link.url}"
        self.decoder = Decoder()
        self.stalls = HostStallClock(_POLL_S, monotonic())
        self.listener: Listener | None = None
        self._hello: Hello | None = None
        self._client = CommandClient(random.randrange(MAX_TOKEN))
        self._client_changed = threading.Condition()  # guards `_client`, which both threads use
        self._command_lock = threading.Lock()  # lets one caller at a time run a command
        self._failure: WbsnError | None = None
        self._thread = threading.Thread(target=self._read_loop, name="wbsn-session", daemon=True)
        self._thread.start()

    @property
    def healthy(self) -> bool:
        return self._failure is None

    def check(self) -> None:
        """Raise the error that ended the session, if there is one."""
        if self._failure is not None:
            raise self._failure

    def identify(self, timeout_s: float) -> Hello:
        """Ask for the unit's identity. After this returns, a reboot is an error.

        Before that it is tolerated, because many boards reset when their port is opened.
        """
        self._hello = self.exchange(Identify(), timeout_s).reply
        self.name = f"unit {self._hello.serial}"
        return self._hello

    def request(self, command: Command[ReplyT], timeout_s: float | None = None) -> ReplyT:
        return self.exchange(command, timeout_s).reply

    def exchange(
        self, command: Command[ReplyT], timeout_s: float | None = None
    ) -> Exchange[ReplyT]:
        """Send a command until it is answered, and return the reply with its timing."""
        timeout_s = timeout_s or self.timeout_s
        with self._command_lock:
            self.check()
            try:
                with self._client_changed:
                    transaction = self._client.submit(command, timeout_s)
                self._send_until_answered(transaction)
            except CommandTimeoutError:
                raise self._timeout_error(command, timeout_s) from None
            finally:
                with self._client_changed:
                    self._client.cancel_all()
        return transaction.result(self.name)

    def end(self) -> None:
        self._fail(LinkError(f"{self.name} is closed; open it again"))
        self._thread.join(self.timeout_s)

    def _send_until_answered(self, transaction: Transaction[ReplyT]) -> None:
        while True:
            with self._client_changed:
                self._client_changed.wait_for(
                    lambda: transaction.answer or self._failure,
                    max(self._client.next_poll_s - monotonic(), 0),
                )
                if transaction.answer:
                    return
                self.check()
                data = self._client.poll(monotonic())
            if data:
                self.link.write(data)  # outside the lock, so that a slow write cannot block reading

    def _timeout_error(self, command: Command[Reply], timeout_s: float) -> LinkError:
        seen, hint = self.decoder.counters, "check its power and the link"
        if seen.bad_version and not seen.frames:
            hint = "it uses another version of the protocol"
        elif seen.skipped_bytes and not seen.frames:
            hint = "its data is not in the wbsn protocol; check the port and the baud rate"
        return NoAnswerError(
            f"{self.name} did not answer {type(command).__name__} in {timeout_s:.3g} s; {hint}"
        )

    def _fail(self, error: WbsnError) -> None:
        with self._client_changed:
            self._failure = self._failure or error
            self._client_changed.notify()

    def _read_loop(self) -> None:
        last_frame_s = monotonic()
        try:
            while self._failure is None:
                data = self.link.read(_POLL_S)
                self.stalls.tick(now_s := monotonic())
                items = self.decoder.feed(data) if data else []
                if items or not self.decoder.pending_bytes:
                    last_frame_s = now_s
                elif not self.link.lossless and now_s - last_frame_s > FRAME_DEADLINE_S:
                    # A truncated frame would hide the replies after it.
                    items, last_frame_s = self.decoder.flush(), now_s
                for item in items:
                    self._dispatch(item, now_s)
        except WbsnError as error:
            self._fail(error)

    def _dispatch(self, item: Block | Frame, now_s: float) -> None:
        message = item if isinstance(item, Block) else decode(*item)
        if isinstance(message, Hello) and self.first_hello_s is None:
            self.first_hello_s = now_s
        if isinstance(message, Log):
            if self._hello:
                self._log.add_message(self._hello.serial, message)
        elif isinstance(message, Reply):
            self._require_same_boot(message)
            with self._client_changed:
                if self._client.receive(message, now_s):
                    self._client_changed.notify()
        elif message is not None and (listener := self.listener):
            listener(message, now_s)

    def _require_same_boot(self, reply: Reply) -> None:
        if self._hello and getattr(reply, "boot_id", self._hello.boot_id) != self._hello.boot_id:
            self.saw_restart = getattr(reply, "serial", self._hello.serial) == self._hello.serial
            raise LinkError(f"{self.name} restarted and lost its settings; check its power")


@dataclass(frozen=True, kw_only=True)
class TimedPong(Pong):
    """A `Pong` with the two times on `time.monotonic` between which the unit read its clock."""

    sent_s: float
    received_s: float


class UnitDriver:
    """The driver of one unit on one link.

    `timeout_s` limits each wait: for the connection, for a reply and for samples.
    """

    KIND: ClassVar[UnitKind]
    hello: Hello

    def __init__(self, link: Link, timeout_s: float) -> None:
        self._link, self._timeout_s = link, timeout_s
        self._open_session: BlockingSession | None = None
        self._latest_reset: Reset | None = None
        self.restarts = 0  # the number that this driver has detected
        self._clock_us = 0  # at the latest ping, to notice a unit that resets and keeps its boot_id
        self.log = UnitLog()

    @classmethod
    def open(cls, url: str | Link, *, timeout_s: float = 10.0) -> Self:
        """Wait for the unit and identify it. A link that is passed in is closed with the unit."""
        require_seconds("timeout_s", timeout_s)
        unit = cls(make_link(url) if isinstance(url, str) else url, timeout_s)
        try:
            with raising_restart(unit):
                unit._connect(None)
        except BaseException:
            unit._release()
            raise
        return unit

    @property
    def url(self) -> str:
        return self._link.url

    @property
    def counters(self) -> Counters:
        """The counts of frames and of damage on this connection, by cause."""
        return self._session.decoder.counters

    @property
    def first_hello_s(self) -> float:
        """When this connection's first `Hello` arrived, on `time.monotonic`."""
        assert self._session.first_hello_s is not None
        return self._session.first_hello_s

    def reconnect(self) -> None:
        """Wait for the same unit again, as after a power cycle, and read its settings again."""
        self._connect(self.hello.serial)

    def diagnostics(self) -> Diagnostics:
        """Return the cause of the unit's latest reset, and its fault counters since then."""
        return self._session.request(GetDiagnostics())

    def reboot(self) -> None:
        """Have the unit reset itself, and wait until it is back."""
        try:
            self._session.request(Reboot(self.hello.boot_id))
        except RefusedError as error:
            if error.reason != Reason.OUT_OF_RANGE:  # the answer to a retry after the reset
                raise
        except LinkError:  # the reset can overtake the reply
            pass
        self.wait_for_restart()

    def wait_for_restart(self) -> float:
        """Wait until the unit has reset and is connected again.

        Return the time, on `time.monotonic`, at which its first `Hello` arrived.
        """
        restarts, deadline_s = self.restarts, monotonic() + self._timeout_s
        while self.restarts == restarts:
            if monotonic() > deadline_s:
                raise NoAnswerError(
                    f"unit {self.hello.serial} did not restart in {self._timeout_s:.3g} s, "
                    "or it kept its boot_id"
                )
            if self._answers(RETRY_S):
                time.sleep(_POLL_S)
            else:
                self.reconnect()
        return self.first_hello_s

    def detect_reset(self) -> Reset | None:
        """Return the unit's reset since it was last connected, or None if none is detected.

        A unit that does not answer is reconnected, if it comes back in time.
        """
        if self._answers(_PROBE_S):
            return None
        earlier, seen = self._latest_reset, self._session.saw_restart
        self._session.saw_restart = False
        with contextlib.suppress(WbsnError):
            self.reconnect()
        if seen and self._latest_reset is earlier:  # it sent Hello, and then disconnected
            self._count(Reset(self.hello.serial))
        return None if self._latest_reset is earlier else self._latest_reset

    def ping(self) -> TimedPong:
        pong, sent_s, received_s = self._session.exchange(Ping())
        self._clock_us = pong.clock_us
        return TimedPong(**vars(pong), sent_s=sent_s, received_s=received_s)

    def close(self) -> None:
        """Turn off what this driver turned on, if the unit still answers, and free the port."""
        try:
            if self._open_session is not None and self._open_session.healthy:
                with contextlib.suppress(WbsnError):
                    self._on_close()
        finally:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _session(self) -> BlockingSession:
        if self._open_session is None:
            raise LinkError(f"{self.url} is not connected")
        return self._open_session

    def _on_connect(self) -> None:
        """Take control of the unit, in whatever state the previous host left it."""

    def _on_close(self) -> None:
        """Turn off what this driver turned on."""

    def _answers(self, timeout_s: float) -> bool:
        try:
            self._session.request(Ping(), min(timeout_s, self._timeout_s))
        except WbsnError:
            return False
        return True

    def _release(self) -> None:
        if self._open_session is not None:
            self._open_session.end()
        self._link.close()

    def _connect(self, serial: str | None) -> None:
        hello = self._connect_and_identify(monotonic() + self._timeout_s)
        if hello.kind != self.KIND or serial not in (None, hello.serial):
            self._session.end()
            raise RigError(
                f"{self.url} has {hello.kind.name.lower()} unit {hello.serial}, not "
                f"{serial or f'a {self.KIND.name.lower()} unit'}; check the connections"
            )
        new_boot_id = serial is not None and hello.boot_id != self.hello.boot_id
        self.hello = hello
        if new_boot_id or (self._clock_us and self._clock_us > self.ping().clock_us):
            self._note_reset()
        self._on_connect()
        if Capability.LOG in hello.capabilities:
            self._session.request(SetLogging(True))

    def _note_reset(self) -> None:
        reset, self._clock_us = Reset(self.hello.serial), 0
        try:
            if Capability.DIAGNOSTICS in self.hello.capabilities:
                reset = Reset.of(reset.serial, self.diagnostics())
        finally:  # a unit that crashes again at once has still restarted
            self._count(reset)

    def _count(self, reset: Reset) -> None:
        self._latest_reset, self.restarts = reset, self.restarts + 1
        self.log.add_reset(reset)

    def _connect_and_identify(self, deadline_s: float) -> Hello:
        while True:
            if self._open_session is not None:
                self._open_session.end()
            self._link.connect(max(deadline_s - monotonic(), 0.01))
            self._open_session = BlockingSession(self._link, self._timeout_s, self.log)
            try:
                return self._open_session.identify(max(deadline_s - monotonic(), 0.25))
            except LinkError:  # a board that resets as its port opens drops the first connection
                if monotonic() >= deadline_s:
                    self._open_session.end()  # Without an identity, it cannot detect a reset.
                    raise
                time.sleep(0.02)


@contextlib.contextmanager
def raising_restart(unit: UnitDriver | None) -> Iterator[None]:
    """Raise RestartError in place of a LinkError that a reset of an identified unit caused."""
    try:
        yield
    except LinkError as error:
        if unit and hasattr(unit, "hello") and (reset := unit.detect_reset()):
            raise RestartError(reset, unit.log) from error
        raise
