"""The interface that every link implements."""

from abc import ABC, abstractmethod
from typing import Self

WRITE_TIMEOUT_S = 5.0


class Link(ABC):
    """A byte transport to one unit. One thread may read while another writes."""

    url: str
    baud: int | None = None  # None where the link sets no limit
    lossless = False  # True if the rest of a partial frame always arrives, however late

    @abstractmethod
    def connect(self, timeout_s: float) -> None:
        """Close the current connection, if there is one, and wait for a new one."""

    @abstractmethod
    def read(self, timeout_s: float) -> bytes:
        """Return the bytes received, or b"" on timeout. Raise LinkError if the link is lost."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Send all of `data`. Raise LinkError if the link is lost or stays blocked."""

    @abstractmethod
    def disconnect(self) -> None:
        """Close the current connection. `connect` still works afterwards."""

    def close(self) -> None:
        """Release the port."""
        self.disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
