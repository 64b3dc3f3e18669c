"""The number of scans that a firmware must make, inferred from the frames on its link."""

import contextlib
from collections.abc import Iterable, Iterator

from wbsn.cext.decoder import Block, Decoder
from wbsn.errors import DeviceError
from wbsn.protocol import Command, End, Frame, Message, Reply, Start, Started, decode

_TIMEOUT_S = 5.0  # of simulated time, for a reply or for the end of a capture
_EXTRA_SCANS = 16


class ScanDemand:
    """Monitors both directions of the link, because the bench cannot read the firmware's state.

    A firmware may need more scans before it answers a command or ends a capture, for example to
    fill a DMA block. It gets a few at a time until it does, so their number is the same in every
    run. Scans are counted from the boot.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._from_host, self._from_unit = Decoder(), Decoder()
        self._samples_by_token: dict[int, int] = {}
        self._stream: int | None = None
        self._running = False
        self._end: int | None = None  # the scan after a capture's last; None if it is open-ended
        self._awaited_token = self._reply_by = 0

    def wanted(self, scan: int) -> int | None:
        """Return how many scans to make from this one on, or None to follow the wall clock."""
        if not self._running:
            return _EXTRA_SCANS if scan < self._reply_by else 0
        if self._end is None or scan > self._end + _TIMEOUT_S * self._rate_hz:
            return None
        return self._end - scan if scan < self._end else _EXTRA_SCANS

    def host_sent(self, data: bytes, scan: int) -> None:
        for message in self._note_starts(self._from_host.feed(data)):
            if isinstance(message, Command):
                self._awaited_token = message.token
                self._reply_by = scan + round(_TIMEOUT_S * self._rate_hz)

    def unit_sent(self, data: bytes, scan: int) -> bool:
        """Follow the unit's bytes, and return whether a stream began in them."""
        before = self._stream
        for message in _messages(self._from_unit.feed(data)):
            if isinstance(message, Reply) and message.token == self._awaited_token:
                self._reply_by = 0
            if isinstance(message, Started) and message.stream != self._stream:
                self._started(message, scan)
            elif isinstance(message, End) and message.stream == self._stream:
                self._running = False
        return self._stream != before

    def _started(self, reply: Started, scan: int) -> None:
        if reply.token not in self._samples_by_token:  # a truncated frame came before the command
            self._note_starts(self._from_host.flush())
        samples = self._samples_by_token.pop(reply.token, 0)
        self._stream, self._running = reply.stream, True
        self._end = scan + samples if samples else None

    def _note_starts(self, items: Iterable[Block | Frame]) -> list[Message]:
        messages = list(_messages(items))
        self._samples_by_token |= {m.token: m.samples for m in messages if isinstance(m, Start)}
        return messages


def _messages(items: Iterable[Block | Frame]) -> Iterator[Message]:
    for item in items:
        with contextlib.suppress(DeviceError):  # a malformed frame is for the host to report
            if not isinstance(item, Block) and (message := decode(*item)):
                yield message
