"""The record button."""

import contextlib
import itertools
import os
import time
from pathlib import Path
from typing import Any

from wbsn._util.paths import file_name
from wbsn.errors import InputError, WbsnError
from wbsn.host.driver.sync import SyncUnit
from wbsn.host.network import Network
from wbsn.host.recorder.pulses import PulseLog, varied_train
from wbsn.host.recorder.writer import Recorder

_SYNC_PERIOD_S = 2.0


class Deck:
    """One recording at a time, each in a new file. Its owner calls it from one thread at a time."""

    def __init__(self, network: Network, folder: Path, transmitter: SyncUnit | None) -> None:
        self._network, self._folder, self._transmitter = network, folder, transmitter
        self._held = contextlib.ExitStack()
        self._recorder: Recorder | None = None
        self._error: str | None = None
        self.recording = False
        if transmitter:  # so that the pulses can be seen to arrive before anything is recorded
            transmitter.transmit(**varied_train(_SYNC_PERIOD_S))

    def start(self, name: str) -> None:
        if self.recording:
            raise InputError("a recording is under way")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot create {self._folder}: {error.strerror}") from error
        recorder = self._held.enter_context(Recorder(self._network, self._new_path(name)))
        self._recorder, self._error, self.recording = recorder, None, True
        try:
            if unit := self._transmitter:
                self._held.enter_context(PulseLog(unit, _SYNC_PERIOD_S, self._network, recorder))
        except WbsnError as error:  # the samples matter more
            self._error = f"the pulse times are not being stored: {error}"

    def stop(self) -> None:
        try:
            self._held.close()
        except WbsnError as error:
            self._error = str(error)
        self.recording = False

    def status(self) -> dict[str, Any] | None:
        """Of the recording under way, or else the last. Any thread may ask."""
        if (recorder := self._recorder) is None:
            return None
        streams, error, failed = recorder.streams, self._error, False
        try:
            recorder.check()
        except WbsnError as failure:
            error, failed = str(failure), True
        lengths_s = ((s["samples"] + s["lost_samples"]) / s["rate_hz"] for s in streams)
        return {
            "on": self.recording,
            "failed": failed,
            "file": str(recorder.path),
            "seconds": max(lengths_s, default=0.0),
            "lost_samples": sum(stream["lost_samples"] for stream in streams),
            "error": error,
        }

    def _new_path(self, name: str) -> Path:
        stem = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        stem += f"-{file_name(name)}" if name.strip() else ""
        names = (f"{stem}-{n}.wbsn" if n > 1 else f"{stem}.wbsn" for n in itertools.count(1))
        return next(self._folder / n for n in names if not os.path.lexists(self._folder / n))
