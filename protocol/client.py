"""The host's side of the command protocol, as a state machine with no I/O, thread or clock.

The caller submits commands, writes the bytes that `poll` returns, and passes each reply to
`receive`. The current time is always an argument. These rules apply:

1. Commands go out one at a time, in the order in which they were submitted.
2. Each command has a new token. Token 0 is never used, because it marks an unsolicited message.
3. An unanswered command is sent again every `RETRY_S` with the same token. The unit recognises the
   repeat and acts only once.
4. `Ping` is the exception. Its round trip is timed, so each attempt has its own token.
5. A command times out `timeout_s` after it was first sent.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from wbsn.errors import DeviceError, LinkError
from wbsn.protocol.codec import encode
from wbsn.protocol.codes import Reason
from wbsn.protocol.fields import Command, Reply
from wbsn.protocol.messages import Ping, Refusal

ReplyT = TypeVar("ReplyT", bound=Reply)

RETRY_S = 0.25
MAX_TOKEN = 0xFFFF
_REFUSAL_HINTS = {
    Reason.UNSUPPORTED: "its firmware does not have this command",
    Reason.TOO_SHORT: "its firmware expects a longer command; update wbsn",
    Reason.OUT_OF_RANGE: "a value is out of its range",
    Reason.BUSY: "it is busy; end the stream first",
    Reason.WRONG_STREAM: "it no longer holds that stream",
    Reason.HARDWARE: "its hardware did not accept the setting",
}


class RefusedError(DeviceError):
    """A unit refused a command. `reason` says why."""

    def __init__(self, unit: str, command: Command[Reply], reason: Reason) -> None:
        hint = _REFUSAL_HINTS.get(reason, f"reason {reason.value}")
        super().__init__(f"{unit} refused {type(command).__name__}: {hint}")
        self.reason = reason


class CommandTimeoutError(LinkError):
    """A unit did not answer a command before its deadline."""


class Exchange(NamedTuple, Generic[ReplyT]):
    """A reply, with the times at which its command was sent and it was received."""

    reply: ReplyT
    sent_s: float
    received_s: float


@dataclasses.dataclass(eq=False)
class Transaction(Generic[ReplyT]):
    """A submitted command and its progress. Only `CommandClient` changes the fields."""

    command: Command[ReplyT]
    timeout_s: float
    preamble: bytes  # sent once, just before the first attempt
    token: int
    frame: bytes
    sent_s_by_token: dict[int, float] = dataclasses.field(default_factory=dict)
    retry_at_s: float = -math.inf
    deadline_s: float = math.inf
    answer: Exchange[Reply] | None = None

    def result(self, unit: str) -> Exchange[ReplyT]:
        """Return the answer, or raise DeviceError naming `unit` if it is not an acknowledgement."""
        assert self.answer is not None, "the command has not been answered yet"
        reply, sent_s, received_s = self.answer
        if isinstance(reply, Refusal):
            raise RefusedError(unit, self.command, reply.reason)
        if not isinstance(reply, self.command.reply_type()):
            raise DeviceError(
                f"{unit} answered {type(self.command).__name__} with {type(reply).__name__}; "
                "check the firmware with `wbsn conform`"
            )
        return Exchange(reply, sent_s, received_s)


class CommandClient:
    """The tokens, retries and deadlines of the commands on one connection.

    Tokens count up from `last_token`. Choose it at random, because a serial line may still hold
    replies to the previous host's commands.
    """

    def __init__(self, last_token: int) -> None:
        self._last_token = last_token
        self._queue: collections.deque[Transaction[Any]] = collections.deque()

    @property
    def has_new_command(self) -> bool:
        """True if the next `poll` sends a command for the first time."""
        return bool(self._queue) and not self._queue[0].sent_s_by_token

    @property
    def next_poll_s(self) -> float:
        """The time from which `poll` has work to do, or infinity if no command is waiting."""
        if not self._queue:
            return math.inf
        return min(self._queue[0].retry_at_s, self._queue[0].deadline_s)

    def submit(
        self, command: Command[ReplyT], timeout_s: float, preamble: Sequence[Command[Reply]] = ()
    ) -> Transaction[ReplyT]:
        """Queue a command, or raise InputError if it cannot be encoded.

        The commands in `preamble` are sent once, just before it, and their replies are ignored.
        """
        frames = b"".join(self._encode_with_new_token(each)[1] for each in preamble)
        transaction = Transaction(command, timeout_s, frames, *self._encode_with_new_token(command))
        self._queue.append(transaction)
        return transaction

    def poll(self, now_s: float, *, allow_retry: bool = True) -> bytes:
        """Return the bytes to send now, if any, or raise CommandTimeoutError.

        Pass `allow_retry=False` while earlier bytes are still waiting to be written, so that
        retries do not pile up behind them. A command that timed out stays until `cancel_all`.
        """
        if now_s < self.next_poll_s:
            return b""
        current, preamble = self._queue[0], b""
        if self.has_new_command:
            current.deadline_s, preamble = now_s + current.timeout_s, current.preamble
        elif now_s >= current.deadline_s:
            name = type(current.command).__name__
            raise CommandTimeoutError(f"no answer to {name} in {current.timeout_s:g} s")
        elif not allow_retry:
            return b""
        elif isinstance(current.command, Ping):
            current.token, current.frame = self._encode_with_new_token(current.command)
        current.sent_s_by_token.setdefault(current.token, now_s)
        current.retry_at_s = now_s + RETRY_S
        return preamble + current.frame

    def receive(self, reply: Reply, arrival_s: float) -> Transaction[Any] | None:
        """Return the transaction that a reply completes, or None if it is stale or unsolicited."""
        if not self._queue or reply.token not in self._queue[0].sent_s_by_token:
            return None
        completed = self._queue.popleft()
        completed.answer = Exchange(reply, completed.sent_s_by_token[reply.token], arrival_s)
        return completed

    def cancel_all(self) -> None:
        """Drop every unanswered command. Replies that still arrive for them are ignored."""
        self._queue.clear()

    def _encode_with_new_token(self, command: Command[Reply]) -> tuple[int, bytes]:
        token = self._last_token = self._last_token % MAX_TOKEN + 1
        return token, encode(dataclasses.replace(command, token=token))


def require_read_back(unit: str, settings: Reply, **expected: object) -> None:
    """Raise DeviceError unless the reply reports the expected value in each named field."""
    for name, value in expected.items():
        if (found := getattr(settings, name)) != value:
            raise DeviceError(f"{unit} reports {name} = {found!r} after it was set to {value!r}")


def fields_set_by(command: Command[Reply]) -> dict[str, object]:
    """Return a command's fields without its token, to pass to `require_read_back`."""
    return {name: value for name, value in vars(command).items() if name != "token"}
