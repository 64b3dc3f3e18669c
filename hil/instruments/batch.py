"""Sending many SCPI commands for few round trips.

Commands go out without waiting. The next `ask` checks the error queue once for all of them, and
verifies what was to be read back. A setting that the instrument already has is not sent again.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from wbsn.errors import RigError
from wbsn.hil.instruments.trace import printable

if TYPE_CHECKING:
    from wbsn.hil.instruments.session import Session

Command = str | tuple[str, bytes]  # the second form has binary data after the text


class CommandBatch:
    """The commands that one session has sent since its instrument's last reply."""

    def __init__(self, session: "Session") -> None:
        self._session = session
        self.has_error_queue = True
        self._settings: dict[str, tuple[Command, ...]] = {}  # as last sent, by key
        self._refused: set[tuple[Command, ...]] = set()
        self._wanted: list[Command] = []  # including the settings that were left out
        self._unchecked: list[Command] = []
        self._read_backs: list[tuple[str, Callable[[str], object]]] = []

    def send(self, *commands: Command) -> None:
        """Send commands. Each must be safe to repeat, which is how a refused one is found."""
        for command in commands:
            self._write(command)
            self._wanted.append(command)
            self._unchecked.append(command)

    def set(self, key: str, *commands: Command) -> bool:
        """Send a group of settings if it has changed, and return whether it was sent."""
        if self._settings.get(key) == commands:
            self._wanted += commands
            return False
        self._settings.pop(key, None)
        self.send(*commands)
        self._settings[key] = commands
        return True

    def has(self, key: str) -> bool:
        """Return whether a group of settings was sent, and has not been forgotten since."""
        return key in self._settings

    def try_set(self, key: str, *commands: str) -> bool:
        """Like `set`, for settings that some models lack. Return whether all were accepted."""
        if commands in self._refused:
            return False
        if self._settings.get(key) != commands:
            self.ask()
            for command in commands:
                self._session.write(command)
            if self._session.errors():
                self._refused.add(commands)
                return False
            self._settings[key] = commands
        return True

    def expect(self, query: str, verify: Callable[[str], object]) -> None:
        """Have the next `ask` give this query's reply to `verify`, which raises RigError."""
        self._read_backs.append((query, verify))

    def ask(self, *queries: str, extra_s: float = 0.0) -> list[str]:
        """Finish the batch, and return the replies to these queries."""
        wanted, sent, read_backs = self._wanted, self._unchecked, self._read_backs
        self._wanted, self._unchecked, self._read_backs = [], [], []
        asked = [*(query for query, _ in read_backs), *queries]
        try:
            replies = self._replies(sent, asked, extra_s)
            try:
                _verify(read_backs, replies)
            except RigError:
                if len(sent) == len(wanted) or not self._session.connected:
                    raise
                self.forget()  # someone has changed a setting that was left out
                for command in wanted:
                    self._write(command)
                _verify(read_backs, replies := self._replies(wanted, asked, extra_s))
        except BaseException:
            self.forget()
            raise
        return replies[len(read_backs) :]

    def forget(self, *keys: str) -> None:
        """Make `set` send these groups again, or all of them if none is named."""
        if not keys:
            self._refused.clear()
        for key in keys or list(self._settings):
            self._settings.pop(key, None)

    def abandon(self) -> None:
        """Forget everything, since the connection is gone and the instrument may have restarted."""
        self.forget()
        self._wanted, self._unchecked, self._read_backs = [], [], []

    def _write(self, command: Command) -> None:
        self._session.write(*((command,) if isinstance(command, str) else command))

    def _replies(self, sent: list[Command], queries: list[str], extra_s: float) -> list[str]:
        session = self._session
        if not (sent and self.has_error_queue):
            return session.queries(queries, extra_s=extra_s)
        if session.chains:
            *replies, first = session.queries([*queries, session.ERROR_QUERY], extra_s=extra_s)
            self._raise_refusal(sent, session.errors(first))
            return replies
        self._raise_refusal(sent, session.errors())
        return session.queries(queries, extra_s=extra_s)

    def _raise_refusal(self, sent: list[Command], errors: list[str]) -> None:
        """Name the command that caused an error, by sending each again and checking after it."""
        if not errors:
            return
        texts = [each if isinstance(each, str) else each[0] for each in sent]
        if len(sent) > 1:
            for command, text in zip(sent, texts, strict=True):
                self._write(command)
                self._session.raise_errors(text)
        named = "; ".join(printable(text, 60) for text in texts)
        raise self._session.refusal(f"one of {named}" if texts[1:] else named, errors[0])


def _verify(read_backs: list[tuple[str, Callable[[str], object]]], replies: list[str]) -> None:
    for (_, verify), reply in zip(read_backs, replies, strict=False):
        verify(reply)
