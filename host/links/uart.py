"""Links over a serial port, and the lookup of USB serial adapters."""

import contextlib
import errno
import math
import os
import sys
import time
from urllib.parse import parse_qsl, quote, unquote, urlencode

import serial
from serial.tools import list_ports

from wbsn._util.clock import monotonic
from wbsn.errors import InputError, LinkError
from wbsn.host.links.base import WRITE_TIMEOUT_S, Link

if sys.platform == "win32":
    _PORT_ERRORS = (OSError, ValueError)
else:
    import termios

    # pyserial does not wrap termios.error, and raises TypeError if it is closed during a call.
    _PORT_ERRORS = (OSError, ValueError, TypeError, termios.error)

BITS_PER_BYTE = 10  # 8N1
_POLL_S = 0.02  # fixed, since pyserial reprograms the port whenever its timeout changes
_USB_KEYS = {"usb-serial", "usb-location"}


class PortNotFoundError(LinkError):
    """No USB adapter matches a name at the moment. One may appear later."""


def resolve_port(name: str) -> str:
    """Return the device that a port name refers to now.

    `?usb-serial=X` selects a USB adapter by its serial number, and `?usb-location=X` by its
    location. `usb:X` matches either, and may leave out the location's `:interface` suffix. Any
    other name is returned unchanged. Call this for every connection, because an adapter can come
    back under another device name.
    """
    if name.startswith("usb:"):
        key, wanted = "usb", name.removeprefix("usb:")
    elif name.startswith("?"):
        key, _, wanted = name.removeprefix("?").partition("=")
        wanted = unquote(wanted)
    else:
        return name
    devices = []
    for port in list_ports.comports():
        identifiers = {
            "usb-serial": [port.serial_number],
            "usb-location": [port.location],
            "usb": [port.serial_number, port.location, (port.location or "").partition(":")[0]],
        }
        if wanted and wanted in identifiers.get(key, ()):
            devices.append(str(port.device))
    if not devices:
        raise PortNotFoundError(f"no serial port matches {name}")
    if len(devices) > 1:
        raise LinkError(
            f"{name} matches both {devices[0]} and {devices[1]}; "
            "select one by its USB location, with usb:LOCATION or ?usb-location=LOCATION"
        )
    return devices[0]


def port_is_in_use(error: Exception) -> bool:
    """Return whether a port could not be opened because another program has it open."""
    code = getattr(error, "errno", None)
    # On Windows, pyserial gives the cause only in its message.
    return code in (errno.EAGAIN, errno.EBUSY) or (not code and "PermissionError(" in str(error))


def require_baud(link: Link, bytes_per_s: float) -> None:
    """Raise InputError if the link's baud rate is too low for this data rate."""
    needed = math.ceil(bytes_per_s * BITS_PER_BYTE)
    if link.baud is not None and link.baud < needed:
        raise InputError(
            f"{link.baud} baud is too slow for this stream, which needs {needed}; "
            "set the unit and the link's ?baud= to at least that"
        )


class SerialLink(Link):
    """A serial://PORT?baud=N link. PORT is a device or usb:X.

    The option usb-serial=TEXT or usb-location=TEXT can replace PORT. See `resolve_port`.
    """

    baud: int

    def __init__(self, url: str) -> None:
        name, _, query = url.partition("://")[2].partition("?")
        options = dict(parse_qsl(query, keep_blank_values=True))
        baud = options.pop("baud", "")
        named_once = len(options) + bool(name) == 1 and options.keys() <= _USB_KEYS
        if not (named_once and baud.isdecimal() and len(baud) < 10 and int(baud) > 0):
            raise InputError(
                f"{url!r} is not a serial link; write it like serial:///dev/ttyUSB0?baud=2000000"
                " or serial://COM3?baud=2000000"
            )
        self.url, self.baud = url, int(baud)
        self._name = unquote(name) or f"?{urlencode(options, quote_via=quote)}"
        self._port: serial.Serial | None = None

    def connect(self, timeout_s: float) -> None:
        self.disconnect()
        deadline = monotonic() + timeout_s
        while True:  # a USB port is absent for a moment around a power cycle
            try:
                self._port = self._open(resolve_port(self._name))
                return
            except (PortNotFoundError, *_PORT_ERRORS) as error:
                late = monotonic() >= deadline
                # Windows gives no code, and also denies access to a port that is going away.
                if port_is_in_use(error) and (late or getattr(error, "errno", None)):
                    raise LinkError(f"{self.url} is in use; close the other program") from error
                if late:
                    code = getattr(error, "errno", None)
                    reason = os.strerror(code) if code else error
                    raise LinkError(
                        f"cannot open {self.url} ({reason}); check the cable, name and permissions"
                    ) from error
            time.sleep(0.05)

    def _open(self, name: str) -> serial.Serial:
        port = serial.Serial(
            baudrate=self.baud, timeout=_POLL_S, write_timeout=WRITE_TIMEOUT_S, exclusive=True
        )
        port.port = name
        port.dtr = port.rts = False  # set while closed, as many boards wire these to reset
        port.open()
        if sys.platform == "win32":
            port.set_buffer_size(rx_size=1 << 20)  # the default 4 kB is 30 ms of stream
        return port

    def _opened(self) -> serial.Serial:
        if self._port is None:
            raise LinkError(f"{self.url} is not connected")
        return self._port

    def _lost_error(self, error: Exception) -> LinkError:
        return LinkError(f"lost {self.url} ({error}); check the cable")

    def read(self, timeout_s: float) -> bytes:
        port, deadline = self._opened(), monotonic() + timeout_s
        try:
            while not (first := port.read(1)):
                if monotonic() >= deadline:
                    return b""
            return first + port.read(port.in_waiting)
        except _PORT_ERRORS as error:
            raise self._lost_error(error) from error

    def write(self, data: bytes) -> None:
        try:
            self._opened().write(data)
        except _PORT_ERRORS as error:
            raise self._lost_error(error) from error

    def disconnect(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with contextlib.suppress(*_PORT_ERRORS):
                port.close()
