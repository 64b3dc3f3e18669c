"""Drivers for USB relay boards, and their serial ports. Relays count from 0 on each board."""

import contextlib
import os
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping

import serial
from serial.tools import list_ports

from wbsn._util.clock import monotonic
from wbsn.errors import LinkError, RigError
from wbsn.hil.instruments.trace import Trace, Tracer, printable
from wbsn.host.links.uart import port_is_in_use, resolve_port

TIMEOUT_S = 5.0
_READ_S = 0.05
_BY_ID = "/dev/serial/by-id/"
_AMBIGUOUS_PORT_HINT = "Identify it by its USB socket, with usb:LOCATION or /dev/serial/by-path."


def find_port(name: str) -> str:
    """Resolve a port name to its current device. `usb:X` is a USB serial number or location."""
    name = name.removeprefix("serial://")
    if "://" in name and not name.startswith("socket://"):  # pyserial's hwgrep:// would search
        raise RigError(f"{name} is not a relay board's port. Give a device, or usb:LOCATION.")
    try:
        device = os.path.realpath(name) if name.startswith("/") else resolve_port(name)
    except LinkError as error:  # this is a fault of the bench, not a lost link to the unit
        raise RigError(f"cannot find the relay board: {error}") from error
    if name.startswith(_BY_ID):
        _require_unique(name, device)
    return device


def _require_unique(name: str, device: str) -> None:
    """Refuse a by-id name that several boards share, as boards without a serial number do."""
    kinds = {
        port.device: (port.vid, port.pid, port.serial_number) for port in list_ports.comports()
    }
    if device in kinds and list(kinds.values()).count(kinds[device]) > 1:
        raise RigError(f"{name} matches more than one board. {_AMBIGUOUS_PORT_HINT}")


class RelayPort:
    """A relay board's serial port, with exclusive access and a deadline on every call.

    The name is resolved again on each opening, because the device may have moved after a failure.
    """

    def __init__(self, name: str, baud: int, *, dtr: bool) -> None:
        self.name = name
        self._baud, self._dtr = baud, dtr
        self._line = serial.Serial()

    @property
    def is_open(self) -> bool:
        return bool(self._line.is_open)

    def open(self) -> None:
        with self._as_rig_errors("cannot be opened"):
            line = serial.serial_for_url(find_port(self.name), self._baud, do_not_open=True)
            line.exclusive, line.timeout, line.write_timeout = True, _READ_S, TIMEOUT_S
            line.dtr, line.rts = self._dtr, False  # set while closed, so that they do not pulse
            self._line = line
            line.open()

    def write(self, data: bytes) -> None:
        """Send the bytes, and return once they have left the port."""
        deadline_s = monotonic() + TIMEOUT_S
        with self._as_rig_errors("was lost"):
            self._line.reset_input_buffer()
            self._line.write(data)
            while getattr(self._line, "out_waiting", 0):  # a socket has none
                if monotonic() > deadline_s:
                    raise TimeoutError("it accepts no data")
                time.sleep(0.001)

    def read_until(self, is_whole: Callable[[bytes], object], timeout_s: float) -> bytes:
        """Return the latest bytes once they hold a whole reply, or after the timeout."""
        received, deadline_s, late = b"", monotonic() + timeout_s, False
        with self._as_rig_errors("was lost"):
            # The last read starts after the deadline, so a busy host does not miss a prompt reply.
            while not (late or is_whole(received)):
                late = monotonic() > deadline_s
                received = received[-1024:] + self._line.read(max(self._line.in_waiting, 1))
        return received

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._line.close()

    @contextlib.contextmanager
    def _as_rig_errors(self, what: str) -> Iterator[None]:
        try:
            yield
        except RigError:
            raise
        except Exception as error:  # termios has an error of its own, which is no OSError
            self.close()
            code = getattr(error, "errno", None)
            cause = os.strerror(code) if isinstance(code, int) else str(error)
            if port_is_in_use(error):
                cause = "it is in use"
            raise RigError(
                f"the relay board at {self.name} {what}: {cause}. Check its cable, its name and "
                "your permission for the port, and that no other program has it open."
            ) from error


_BOOT_POLL_S = 0.25
_HEX = "[0-9A-Fa-f]+"
_LCUS_FRAME_S = 0.015  # 4 ms on the wire, and the 10 ms that a board needs before the next frame
_LCUS_PROBE_S = 0.5  # how long a board gets to show that it answers at all
_LCUS_QUERY = b"\xff"


def _not_switched(relay: int, port: RelayPort) -> RigError:
    return RigError(
        f"relay {relay} of the board at {port.name} did not switch. "
        "Check the board's power, and that no other program is controlling it."
    )


class RelayBoard(ABC):
    """The interface of a relay board's driver."""

    identity: str

    @abstractmethod
    def __init__(self, port: str, relays: int, trace: Trace | None) -> None:
        """Open the board without switching any relay."""

    @abstractmethod
    def switch(self, closed: frozenset[int]) -> float | None:
        """Close these relays and open the rest.

        Return the time.monotonic() of the last change, or None if no relay moved.
        """

    def forget_state(self) -> None:  # noqa: B027 (optional)
        """Make the next `switch` command every relay. A board that reads back need not."""

    @abstractmethod
    def close(self) -> None: ...


class Numato(RelayBoard):
    """A Numato board. Its text console echoes each command, answers it and prints a prompt."""

    def __init__(self, port: str, relays: int, trace: Trace | None) -> None:
        self._port, self._tracer = RelayPort(port, 19200, dtr=True), Tracer(port, trace)
        self._relays, self._reads_all = relays, False
        self._closed: frozenset[int] | None = None  # as last read
        self._connect()

    def switch(self, closed: frozenset[int]) -> float | None:
        if not self._port.is_open:
            self._connect()
        known, self._closed = self._closed, None
        writes_all = self._reads_all and self._relays >= 8
        if known is None or known == closed or not writes_all:
            known = self._coils()
        if not (moving := known ^ closed):
            self._closed = closed
            return None
        for _ in range(2):  # a command may be lost once
            if writes_all:
                mask = sum(1 << relay for relay in closed)
                self._ask(f"relay writeall {mask:0{self._digits}x}")
            else:
                for relay in sorted(moving, key=closed.__contains__):  # break before make
                    self._ask(f"relay {'on' if relay in closed else 'off'} {self._label(relay)}")
            moved_s = monotonic()
            if not (moving := self._coils() ^ closed):
                self._closed = closed
                return moved_s
        raise _not_switched(min(moving), self._port)

    def close(self) -> None:
        self._port.close()

    @property
    def _digits(self) -> int:
        return -(-self._relays // 4)

    def _connect(self) -> None:
        self._port.open()
        try:
            self.identity = f"Numato,{self._relays} relays,{self._identify()}"
            coils = self._ask("relay readall")  # small boards lack it
            self._reads_all = bool(re.fullmatch(_HEX, coils))
            # No source says how many digits a board with fewer than eight relays gives.
            if self._reads_all and self._relays >= 8 and len(coils) != self._digits:
                raise RigError(
                    f"the board at {self._port.name} has {4 * len(coils)} relays, not "
                    f"{self._relays}. Correct the boards in the bench file."
                )
        except BaseException:
            self.close()
            raise

    def _identify(self) -> str:
        """Return the ID and version, waiting in case opening the port has reset the board."""
        deadline_s = monotonic() + TIMEOUT_S
        # The leading CR ends any partial command that is left in the board's buffer.
        while (version := self._exchange("\rver", _BOOT_POLL_S)) is None:
            if monotonic() > deadline_s:
                raise self._timeout_error("ver")
        return printable(f"{self._ask('id get')},{version}", 60)

    def _coils(self) -> frozenset[int]:
        if not self._reads_all:
            return frozenset(filter(self._coil, range(self._relays)))
        form = f"[0-9A-Fa-f]{{{self._digits}}}" if self._relays >= 8 else _HEX
        mask = int(self._ask("relay readall", form), 16)
        return frozenset(relay for relay in range(self._relays) if mask >> relay & 1)

    def _coil(self, relay: int) -> bool:
        return self._ask(f"relay read {self._label(relay)}", "on|off") == "on"

    def _label(self, relay: int) -> str:
        return str(relay) if relay < 10 else chr(ord("A") + relay - 10)

    def _ask(self, command: str, form: str = "(?s).*") -> str:
        answer = self._exchange(command, TIMEOUT_S)
        if answer is None:
            self.close()
            raise self._timeout_error(command)
        if not re.fullmatch(form, answer):
            raise RigError(
                f"the relay board at {self._port.name} answered '{command}' with "
                f"'{printable(answer, 40)}'. Check its kind and number of relays in the bench file."
            )
        return answer

    def _exchange(self, command: str, timeout_s: float) -> str | None:
        self._tracer.sent(command.encode())
        self._port.write(command.encode() + b"\r")
        whole = re.compile(re.escape(command.strip().encode()) + rb"[\r\n]([^>]*)>")
        received = self._port.read_until(whole.search, timeout_s)
        match = whole.search(received)
        self._tracer.received(received)
        return match[1].decode("latin-1").strip() if match else None

    def _timeout_error(self, command: str) -> RigError:
        return RigError(
            f"the relay board at {self._port.name} did not answer '{command}' in "
            f"{TIMEOUT_S:g} s. Check its power and cable, and that it is a Numato."
        )


class Lcus(RelayBoard):
    """An LCUS board. Some report their coils, as lines of text or as bytes, and some do not."""

    def __init__(self, port: str, relays: int, trace: Trace | None) -> None:
        self._port, self._tracer = RelayPort(port, 9600, dtr=False), Tracer(port, trace)
        self._relays = frozenset(range(relays))
        self._ready_s = 0.0
        self._port.open()
        try:
            self._closed = self._coils(_LCUS_PROBE_S)  # None until every relay has been set
        except BaseException:
            self.close()
            raise
        self._answers = self._closed is not None
        self.identity = f"LCUS,{relays} relays"

    def switch(self, closed: frozenset[int]) -> float | None:
        if not self._port.is_open:
            self._port.open()
        known, self._closed, moved_s = self._closed, None, None
        if self._answers and known in (None, closed):
            known = self._read_back()
        moving, repeats = self._relays if known is None else known ^ closed, 0
        while moving:
            for relay in sorted(moving, key=lambda relay: (relay in closed, relay)):
                head = (0xA0, relay + 1, int(relay in closed))
                self._send(bytes((*head, sum(head) % 256)))
            moved_s, before = monotonic(), moving
            moving = self._read_back() ^ closed if self._answers else frozenset()
            if (repeats := repeats + (len(moving) >= len(before))) > 1:  # a frame may be lost once
                raise _not_switched(min(moving), self._port)
        self._closed = closed
        return moved_s

    def forget_state(self) -> None:
        self._closed = None

    def close(self) -> None:
        self._port.close()

    def _send(self, frame: bytes) -> None:
        time.sleep(max(self._ready_s - monotonic(), 0))
        self._tracer.sent(b"", frame)
        self._port.write(frame)
        self._ready_s = monotonic() + _LCUS_FRAME_S * (frame != _LCUS_QUERY)

    def _read_back(self) -> frozenset[int]:
        if (coils := self._coils(TIMEOUT_S)) is None:
            self.close()
            raise RigError(
                f"the relay board at {self._port.name} did not report its relays in "
                f"{TIMEOUT_S:g} s. Check its power and cable."
            )
        return coils

    def _coils(self, timeout_s: float) -> frozenset[int] | None:
        """Return the closed relays, or None if the board does not report all of them in time."""
        self._send(_LCUS_QUERY)
        received = self._port.read_until(self._states, timeout_s)
        states = self._states(received)
        self._tracer.received(received)
        return None if states is None else frozenset(n for n in self._relays if states[n])

    def _states(self, reply: bytes) -> Mapping[int, bool] | None:
        lines = re.findall(rb"CH(\d+): *(ON|OFF)\s*\n", reply.upper())
        states = {int(number) - 1: state == b"ON" for number, state in lines}
        if set(reply) <= {0, 1}:
            states = dict(enumerate(map(bool, reply)))
        return states if self._relays <= states.keys() else None
