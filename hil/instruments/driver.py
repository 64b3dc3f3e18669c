"""What every SCPI driver starts from."""

import contextlib
from typing import ClassVar

from wbsn.errors import RigError
from wbsn.hil.instruments.interfaces import Instrument
from wbsn.hil.instruments.session import Session


class ScpiDriver(Instrument):
    """Subclass this together with a role, and say in `models` which instruments it drives."""

    models: ClassVar[str]  # a regular expression for all of "VENDOR,MODEL" in *IDN?, any case

    def __init__(self, session: Session) -> None:
        self.session = session
        self.identity = session.identity
        self._closed = False

    def start(self) -> None:
        """Called once, after opening. Errors left by the last user are not ours."""
        self.session.errors()

    def make_safe(self) -> None:
        """Called on closing, to turn outputs off."""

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
