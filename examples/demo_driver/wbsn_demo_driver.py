"""A wbsn device driver for the simulator's fictional amplifier, at demo://HOST:PORT.

docs/simulator.md describes the amplifier's protocol, and docs/devices.md what a driver must do.
"""

import json
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import numpy as np

from wbsn import Channel, DeviceError, InputError, LinkError, Recording
from wbsn.hil.dut import DeviceCapability, DeviceDriver, DeviceInfo, Mode, UnitEntry

_SAMPLE = np.dtype("<i4")
_LONGEST_LINE = 4096


class DemoDriver(DeviceDriver):
    """Drives an amplifier that has one fixed mode and samples on request."""

    capabilities = frozenset({DeviceCapability.RAW_COUNTS, DeviceCapability.INTERNAL_INPUTS})
    can_change_mode = False

    def __init__(self, unit: UnitEntry) -> None:
        self._url = unit.link
        address = _address(unit.link)
        with self._translated_errors():
            # The timeout also applies to each later read, so no call can wait for ever.
            self._socket = socket.create_connection(address, unit.timeout_s)
        self._reader = self._socket.makefile("rb")
        try:
            self._identify()
        except BaseException:
            self.close()
            raise

    def configure(self, mode: Mode) -> None:
        # The selection outlasts a connection, so an earlier client may have left it elsewhere.
        self.select_input("normal")

    def select_input(self, selection: str) -> None:
        answer = self._ask(f"INPUT {selection}")
        if answer != "OK":
            raise DeviceError(f"{self._url} answered INPUT {selection} with {answer!r}")

    def capture(self, samples: int) -> Recording:
        answer = self._ask(f"READ {samples}")
        words = answer.split()
        if words[:1] + words[2:] != ["DATA", str(samples)]:
            raise DeviceError(f"{self._url} answered READ {samples} with {answer!r}")
        size = samples * self.info.channels * _SAMPLE.itemsize
        with self._translated_errors():
            data = self._reader.read(size)
        if len(data) < size:
            raise LinkError(f"{self._url} closed the connection during a capture")
        counts = np.frombuffer(data, _SAMPLE).reshape(samples, self.info.channels)
        return Recording(
            name=self.info.serial, channels=self._channels, rate_hz=self.info.rate_hz, counts=counts
        )

    def close(self) -> None:
        with suppress(OSError):
            self._reader.close()
            self._socket.close()

    def _identify(self) -> None:
        answer = self._ask("ID?")
        try:
            identity = json.loads(answer)
            keys = ("serial", "channels", "rate_hz", "firmware", "bits", "simulated")
            self.info = DeviceInfo(**{key: identity[key] for key in keys})
            half_range = 2 ** (identity["bits"] - 1)
            rails = (-half_range, half_range - 1)
            self._channels = tuple(
                Channel(label=str(number), unit="uV", scale=identity["uv_per_count"], rails=rails)
                for number in range(1, self.info.channels + 1)
            )
        except (ValueError, KeyError, TypeError) as error:
            raise DeviceError(f"{self._url} answered ID? with {answer!r}") from error

    def _ask(self, command: str) -> str:
        with self._translated_errors():
            self._socket.sendall(f"{command}\n".encode("ascii"))
            line = self._reader.readline(_LONGEST_LINE)
        if not line:
            raise LinkError(f"{self._url} closed the connection")
        return line.decode("ascii", "replace").strip()

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        """Turn a socket's errors into LinkError, so that the rig does not blame the board."""
        try:
            yield
        except OSError as error:
            raise LinkError(f"no answer from {self._url}: {error}") from error


def _address(url: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.hostname and parts.port:
            return parts.hostname, parts.port
    raise InputError(f"{url!r} is not of the form demo://HOST:PORT")
