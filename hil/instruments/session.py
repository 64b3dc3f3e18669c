"""The SCPI session, which checks commands and replies, and the base class of SCPI drivers."""

import contextlib
import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

from wbsn._util.clock import monotonic
from wbsn.errors import RigError
from wbsn.hil.instruments.batch import CommandBatch
from wbsn.hil.instruments.interfaces import Instrument
from wbsn.hil.instruments.trace import Trace, Tracer, printable
from wbsn.hil.instruments.visa import VisaConnection, connection_hint

OVERLOAD = 9e37  # SCPI uses values from here up for an overload or a missing reading
MAX_BLOCK_BYTES = 1 << 27
_SLOWEST_BYTES_PER_S = 50_000  # the deadline of a long transfer is extended at this rate
_MAX_ERRORS = 64
_MAX_POLL_PAUSE_S = 0.05
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d+)?", re.IGNORECASE)
_IDLE_S = 1.0  # after which an instrument may have closed the connection unnoticed


class Session:
    """A driver's connection to an instrument. Every method has a deadline and raises RigError."""

    ERROR_QUERY = ":SYST:ERR?"

    def __init__(
        self, address: str, *, timeout_s: float, delay_s: float, trace: Trace | None
    ) -> None:
        self.address, self.timeout_s, self.identity = address, timeout_s, ""
        self.users = 0  # the number of drivers that share the session
        self.batch = CommandBatch(self)
        self.can_chain = False  # whether the model answers several queries in one message
        self._ended = False
        self._delay_s, self._quiet_until_s = delay_s, 0.0
        self._tracer = Tracer(address, trace)
        self._connection: VisaConnection | None = None

    @property
    def model(self) -> str:
        return "".join(self.identity.split(",")[1:2]).strip()

    @property
    def name(self) -> str:
        return f"the {self.model or 'instrument'} at {self.address}"

    @property
    def connected(self) -> bool:
        return self._connection is not None

    @property
    def chains(self) -> bool:
        return self.can_chain and not self._delay_s

    def connect(self) -> None:
        """Connect and identify the instrument, unless already connected."""
        with self._exchange("*IDN?"):
            pass

    def write(self, command: str, data: bytes = b"") -> None:
        """Send a command, with any binary data straight after it. Nothing is checked."""
        with self._exchange(command, len(data) / _SLOWEST_BYTES_PER_S) as connection:
            self._send(connection, command, data)

    def command(self, *commands: str) -> None:
        """Send each command, and raise at the first one that the instrument refuses."""
        self._before_checked_command()
        for command in commands:
            self.write(command)
            self.raise_errors(command)

    def attempt(self, command: str) -> bool:
        """Send a command that some models lack, and return whether it was accepted."""
        self._before_checked_command()
        self.write(command)
        return not self.errors()

    def upload(self, command: str, payload: bytes) -> None:
        """Send a checked command whose last argument is a definite-length block."""
        self._before_checked_command()
        self.write(*with_block(command, payload))
        self.raise_errors(command)

    def query(self, query: str, *, extra_s: float = 0.0) -> str:
        """Return the reply to a query, allowing `extra_s` on top of the timeout."""
        with self._exchange(query, extra_s) as connection:
            return self._ask(connection, query)

    def queries(self, queries: Sequence[str], *, extra_s: float = 0.0) -> list[str]:
        """Return the reply to each query. Only the last reply may hold a semicolon."""
        if not self.chains or len(queries) < 2:
            return [self.query(query, extra_s=extra_s) for query in queries]
        reply = self.query(message := ";".join(queries), extra_s=extra_s)
        if len(replies := reply.split(";", len(queries) - 1)) < len(queries):
            raise self.bad_reply(message, reply)
        return replies

    def number(self, query: str, *, extra_s: float = 0.0) -> float:
        """Return the reply to a query as a number."""
        return self.parse(self.query(query, extra_s=extra_s), query)

    def parse(self, text: str, query: str) -> float:
        """Parse a number in a reply. SCPI's overload values become infinite."""
        if not _NUMBER.fullmatch(text.strip()):
            raise self.bad_reply(query, text)
        value = float(text)
        return math.copysign(math.inf, value) if abs(value) >= OVERLOAD else value

    def count(self, query: str) -> int:
        """Return the reply to a query as an integer."""
        return self.whole(self.query(query), query)

    def whole(self, text: str, query: str) -> int:
        if not math.isfinite(value := self.parse(text, query)):
            raise self.bad_reply(query, str(value))
        return round(value)

    def block(self, query: str, *, trailer: bytes = b"\n") -> bytes:
        """Return a definite-length block. `trailer` is what this model sends after one."""
        return self._blocks([query], trailer)[0]

    def blocks(self, queries: Sequence[str]) -> list[bytes]:
        """Return the block that answers each query."""
        return self._blocks(queries, b"\n") if self.chains else list(map(self.block, queries))

    def _blocks(self, queries: Sequence[str], trailer: bytes) -> list[bytes]:
        message, ends = ";".join(queries), [b";"] * (len(queries) - 1) + [trailer]
        with self._exchange(message) as connection, connection.binary():
            self._send(connection, message)
            return [self._read_block(connection, *each) for each in zip(queries, ends, strict=True)]

    def _read_block(self, connection: VisaConnection, query: str, end: bytes) -> bytes:
        header = connection.read(2)
        if re.fullmatch(rb"#[1-9]", header):
            header += connection.read(int(header[1:]))
        if not re.fullmatch(rb"#[1-9]\d+", header) or int(header[2:]) > MAX_BLOCK_BYTES:
            self._tracer.received(header)
            raise self.bad_reply(query, header.decode("latin-1"))
        size = int(header[2:])
        connection.allow(self.timeout_s + size / _SLOWEST_BYTES_PER_S)
        payload = connection.read(size)
        self._tracer.received(header, payload)
        if connection.read(len(end)) != end:
            raise self.bad_reply(query, f"more than the {size} bytes it declared")
        return payload

    def errors(self, first: str | None = None) -> list[str]:
        """Empty the error queue, and return its entries. `first` is one that was read already."""
        found: list[str] = []
        while len(found) < _MAX_ERRORS:
            reply, first = self.query(self.ERROR_QUERY) if first is None else first, None
            if self.parse(reply.partition(",")[0], self.ERROR_QUERY) == 0:
                break
            found.append(reply)
        return found

    def raise_errors(self, command: str) -> None:
        if errors := self.errors():
            raise self.refusal(printable(command, 60), errors[0])

    def refusal(self, command: str, error: str) -> RigError:
        return RigError(
            f"{self.name} refused {command}: {printable(error, 120)}. "
            "Check that the model has this function, or report the log from --trace."
        )

    def _before_checked_command(self) -> None:
        """Finish the batch, whose settings such a command may then change."""
        self.batch.ask()
        self.batch.forget()

    def confirm(self, what: str, wanted: object, found: object, within: float = 0.0) -> None:
        """Raise RigError unless the value that was read back matches the one that was set."""
        if isinstance(wanted, float | int) and isinstance(found, float):
            if found == wanted or abs(found - wanted) <= within:
                return
            wanted, found = f"{wanted:.9g}", f"{found:.9g}"
        elif found == wanted:
            return
        raise RigError(
            f"{self.name} reads back its {what} as {printable(str(found), 60)}, not {wanted}. "
            "Check its own limit settings, and that no other program is controlling it."
        )

    def wait(self, done: Callable[[], bool], extra_s: float = 0.0) -> bool:
        """Poll until `done` returns true, and return whether that happened before the deadline."""
        deadline_s, pause_s = None, 0.001
        while not done():
            deadline_s = deadline_s or monotonic() + self.timeout_s + extra_s
            if monotonic() > deadline_s:
                return False
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, _MAX_POLL_PAUSE_S)
        return True

    def bad_reply(self, query: str, reply: str) -> RigError:
        """Return the error for an invalid reply. Disconnect too, as later replies are suspect."""
        self.disconnect()
        return RigError(
            f"{self.name} answered {query} with '{printable(reply, 60)}', "
            "which is not a valid reply. Check that no other program is controlling it, "
            "or report the log from --trace."
        )

    def disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None
        self.batch.abandon()

    def end(self) -> None:
        """Disconnect permanently, unless a driver still uses the session."""
        if not self.users:
            self._ended = True
            self.disconnect()

    @contextlib.contextmanager
    def _exchange(self, what: str, extra_s: float = 0.0) -> Iterator[VisaConnection]:
        """Provide the connection for one exchange, with its deadline set.

        Any failure, even Ctrl-C, drops the connection, so that a late reply cannot be taken for the
        next one.
        """
        idle = monotonic() > self._quiet_until_s + _IDLE_S
        try:
            if idle and self._connection and self._connection.has_unasked_input():
                self.disconnect()
            connection = self._connection or self._open_and_identify()
            connection.allow(self.timeout_s + extra_s + self._delay_s)
            yield connection
        except OSError as error:
            cause = f"no answer in {self.timeout_s + extra_s:g} s"
            if not isinstance(error, TimeoutError):
                cause = error.strerror or str(error)
            failed = f"failed at {printable(what, 40)}" if self._connection else "cannot be reached"
            self.disconnect()
            self._tracer.note(cause)
            hint = connection_hint(self.address, answered=bool(self.identity))
            raise RigError(f"{self.name} {failed}: {cause}. {hint}") from error
        except BaseException:
            self.disconnect()
            raise

    def _open_and_identify(self) -> VisaConnection:
        if self._ended:
            raise RigError(f"{self.name} is closed. Open it again.")
        connection = self._connection = VisaConnection(self.address, self.timeout_s)
        connection.allow(self.timeout_s + self._delay_s)
        identity = printable(self._ask(connection, "*IDN?"), 200)
        if self.identity and identity != self.identity:
            raise RigError(
                f"{self.name} identified itself as '{identity}' after reconnecting. "
                "Give each instrument a fixed address."
            )
        self.identity = identity
        return connection

    def _send(self, connection: VisaConnection, command: str, data: bytes = b"") -> None:
        if (left_s := self._quiet_until_s - monotonic()) > 0:
            time.sleep(left_s)
        self._tracer.sent(command.encode(), data)
        connection.write(command.encode() + data + b"\n")
        self._quiet_until_s = monotonic() + self._delay_s

    def _ask(self, connection: VisaConnection, query: str) -> str:
        self._send(connection, query)
        reply = connection.read_line().strip()
        self._tracer.received(reply)
        return reply.decode("latin-1")


def with_block(command: str, payload: bytes) -> tuple[str, bytes]:
    """Return a command whose last argument is a definite-length block, as text and data."""
    length = str(len(payload))
    return f"{command}#{len(length)}{length}", payload


class ScpiDriver(Instrument):
    """The base of SCPI drivers. Subclass it together with a role, and set `models`."""

    models: ClassVar[str]  # a regular expression for all of "VENDOR,MODEL" in *IDN?, any case
    _chains: ClassVar[bool] = False  # whether the vendor documents several queries in one message

    def __init__(self, session: Session) -> None:
        self.session = session
        self.identity = session.identity
        self._closed = False
        self._batch = session.batch
        session.can_chain = self._chains

    def _expect(self, query: str, what: str, wanted: str | float, within: float = 0.0) -> None:
        """Read a setting back at the end of the batch. Text is compared in upper case."""
        session = self.session

        def verify(reply: str) -> None:
            found = reply.upper() if isinstance(wanted, str) else session.parse(reply, query)
            session.confirm(what, wanted, found, within)

        self._batch.expect(query, verify)

    def start(self) -> None:
        """Prepare the instrument after opening. By default, discard errors from earlier use."""
        self.session.errors()

    def make_safe(self) -> None:
        """Turn the outputs off. This is called on closing."""

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        try:
            # An idle connection may have died unnoticed. The second try is on a new one.
            for _ in range(1 + self.session.connected):
                with contextlib.suppress(RigError):
                    self.make_safe()
                    break
        finally:
            self.session.users -= 1
            self.session.end()
