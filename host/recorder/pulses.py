"""The transmitter of a recording: it sends a varied train, and its pulse times go in the file."""

import contextlib
import random
import threading
from typing import Self, TypedDict

import numpy as np

from wbsn.errors import WbsnError
from wbsn.host.driver.sync import SyncUnit, pulse_train
from wbsn.host.network import Network
from wbsn.host.recorder.writer import Recorder
from wbsn.protocol import Capability

TIMES_KEY = "sync_pulse_times_s"
_POLL_S = 0.5


class PulseTrainOptions(TypedDict):
    period_s: float
    width_s: float
    variation_s: float


def varied_train(period_s: float) -> PulseTrainOptions:
    """A fixed period would make every pulse look alike, and land on the same phase of a sample."""
    train = PulseTrainOptions(period_s=period_s, width_s=period_s / 20, variation_s=period_s / 8)
    pulse_train(**train)  # refuses one that cannot be sent
    return train


class PulseLog:
    """Trouble with the transmitter is noted in the streams, and never ends the recording."""

    def __init__(
        self, unit: SyncUnit, period_s: float, network: Network, recorder: Recorder
    ) -> None:
        self._unit, self._network, self._recorder = unit, network, recorder
        self._train = varied_train(period_s)
        self.pulses = 0  # whose times are in the file
        self._trains = self._fetched = self._boot_id = 0
        self._lost = False
        self._begin_train()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="wbsn-pulses", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(30)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin_train(self) -> None:
        train, seed = self._train, random.randrange(2**32)
        self._unit.transmit(**train, seed=seed)
        self._trains, self._fetched, self._boot_id = self._trains + 1, 0, self._unit.hello.boot_id
        about = {"serial": self._unit.hello.serial, **train, "seed": seed}
        self._recorder.set_details({self._key("sync"): about})

    def _key(self, name: str) -> str:
        """Each restart of the transmitter begins a new clock, and so a new list."""
        return name if self._trains == 1 else f"{name}_{self._trains}"

    def _run(self) -> None:
        while not self._closing.wait(_POLL_S):
            try:
                self._recover() if self._lost else self._fetch()
            except WbsnError as error:
                if not self._lost:
                    self._network.mark(f"sync transmitter lost: {error}")
                self._lost = True
        with contextlib.suppress(WbsnError):
            if not self._lost:
                self._fetch()

    def _recover(self) -> None:
        self._unit.reconnect()
        if restarted := self._unit.hello.boot_id != self._boot_id:
            self._begin_train()
        self._lost = False
        self._network.mark(f"sync transmitter {'restarted' if restarted else 'is back'}")

    def _fetch(self) -> None:
        if Capability.PULSE_TIMES not in self._unit.hello.capabilities:
            self._unit.ping()  # a restart would end its train
            return
        times_s = self._unit.pulse_times_s(self._fetched)
        self._fetched += len(times_s)
        if known := times_s[np.isfinite(times_s)].tolist():
            self._recorder.extend_details(self._key(TIMES_KEY), known)
            self.pulses += len(known)
        elif not self._unit.status().running:  # on a serial line the hello of a reset can be lost
            self._unit.ping()
