"""The operations that checks perform on a sensor unit or a sync unit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn._util.clock import monotonic
from wbsn.hil.conform.raw_client import RawClient
from wbsn.hil.conform.rules import (
    NotCheckable,
    Transmission,
    Undecided,
    Violation,
    require,
    require_equal,
    shown,
)
from wbsn.hil.conform.stream_monitor import StreamMonitor
from wbsn.protocol import (
    Band,
    Capability,
    Capacitor,
    Command,
    Configure,
    ConfigureSync,
    FastSettle,
    GetDiagnostics,
    GetPulseTimes,
    GetSettings,
    GetStatus,
    GetSyncSettings,
    GetSyncStatus,
    Hello,
    Identify,
    ImpedanceTest,
    Message,
    Ping,
    ReadRegister,
    Reboot,
    Resend,
    Role,
    SetLogging,
    Settings,
    Start,
    Status,
    Stop,
    StreamState,
    SyncMode,
    SyncStatus,
    WriteRegister,
    rhd2132,
)

LOW_INDEX = 1000  # far from any wrap, so that a short counter breaks only its own rule
POLL_S = 0.01

Commands = list[Command[Any]]
Snapshot = dict[str, tuple[object, Transmission]]  # each value with the reply that gave it


class Probe(ABC):
    """The operations that are common to both kinds of unit."""

    EXAMPLES: tuple[Command[Any], ...]  # one of every command of revision 1, valid in this order
    RESET_RULE: str  # the rule that is broken if `reset_state` is refused

    def __init__(self, client: RawClient, opening: Message | None, fresh: bool) -> None:
        self.client, self.ask = client, client.ask
        self.sent_hello_first = isinstance(opening, Hello) and not opening.token
        # On a serial link, a unit sends that Hello only after a reset.
        self.fresh = fresh or (self.sent_hello_first and not client.unit_connects)
        self.earlier_boot_id: int | None = None  # from before the bench's reset command

    @property
    def has_revision_2(self) -> bool:
        return self.hello.revision >= 2

    @property
    def examples(self) -> Commands:
        """One of every command that the unit's revision knows, except `Reboot`."""
        return [*self.EXAMPLES, *[GetDiagnostics(), SetLogging(True)] * self.has_revision_2]

    @property
    def wrong_reboots(self) -> Commands:
        """A `Reboot` that must be refused. Revision 1 may have its own use for that type."""
        return [Reboot(self.hello.boot_id ^ 1)] * self.has_revision_2

    @property
    def hello(self) -> Hello:
        return self.client.hello

    def can(self, command: Command[Any]) -> bool:
        return Capability(command.NEEDS) in self.hello.capabilities

    def supported(self, *commands: Command[Any]) -> Commands:
        return [command for command in commands if self.can(command)]

    def require_fresh(self) -> None:
        if not self.fresh:
            raise NotCheckable("to check this, reset the unit and give --fresh")

    def pause(self, seconds: float) -> None:
        self.client.pause(seconds)

    def poll(self, done: Callable[[], object], problem: str, expected_s: float = 0.0) -> None:
        limit_s = self.client.timeout_s + expected_s
        deadline = monotonic() + limit_s
        while not done():
            require(monotonic() < deadline, f"{problem} in {limit_s:g} s")
            self.pause(POLL_S)

    def clock_is_paused(self) -> bool:
        """Return whether this is a simulated unit whose clock runs only while samples are taken."""
        before_us = self.ask(Ping()).clock_us
        self.pause(POLL_S)
        return self.hello.simulated and self.ask(Ping()).clock_us == before_us

    def require_snapshot(self, before: Snapshot, suspects: Sequence[Transmission] = ()) -> None:
        """Raise Violation if the state differs from `before`. `suspects` adds to the evidence."""
        for name, (value, line) in self.snapshot().items():
            expected, earlier = before[name]
            if value != expected:
                problem = f"{name} is {shown(value)}, expected {shown(expected)}"
                raise Violation(problem, lines=[earlier, *suspects, line])

    def _fields_of(self, query: Command[Any]) -> Snapshot:
        fields = vars(self.ask(query)).items()
        return {name: (value, self.client.latest) for name, value in fields if name != "token"}

    @abstractmethod
    def start_simulated_clock(self) -> None: ...

    @abstractmethod
    def status(self) -> Status | SyncStatus: ...

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """Return all of the state that commands can change."""

    @abstractmethod
    def change(self) -> Command[Any]:
        """Return a valid command that would change the snapshot."""

    @abstractmethod
    def invalid(self) -> Commands:
        """Return commands with one value out of range and others that would change the state."""

    @abstractmethod
    def reset_state(self) -> None:
        """Turn the outputs off, and restore the settings that the unit has after a reset."""


class SensorProbe(Probe):
    """The operations on a sensor unit."""

    EXAMPLES = (
        *(Identify(), Ping(), GetStatus(), GetSettings(), Configure(), ReadRegister(63)),
        *(WriteRegister(17, 0xFF), FastSettle(False), ImpedanceTest(False)),
        *(Start(1, True, LOW_INDEX), Stop(), Resend(0, 0, 0)),
    )
    RESET_RULE = "settings-applied"
    settings: Settings

    @property
    def has_rhd_registers(self) -> bool:
        return self.can(ReadRegister(0)) and self.hello.chip_id == rhd2132.CHIP_ID

    def register(self, address: int) -> int:
        reply = self.ask(ReadRegister(address))
        require_equal("Register.address", reply.address, address, "registers")
        return reply.value

    def configure(self, **fields: Any) -> None:
        self.settings = self.ask(Configure(**fields))

    def start(self, samples: int = 0, first_index: int | None = LOW_INDEX) -> StreamMonitor:
        """Start a stream and monitor it. Without `samples`, it runs until it is stopped."""
        started = self.ask(Start(samples, first_index is not None, first_index or 0))
        if first_index is not None:
            require_equal("Started.first_index", started.first_index, first_index, "start")
        self.client.stream = StreamMonitor(self.hello, self.settings, started, samples)
        return self.client.stream

    def advance(self, stream: StreamMonitor, samples: int) -> None:
        goal = stream.position + samples
        self.client.wait(lambda: goal - stream.position, "the next samples")

    def capture(self, samples: int, first_index: int | None = LOW_INDEX) -> StreamMonitor:
        stream = self.start(samples, first_index)
        self.client.wait(stream.remaining, "the rest of the stream and its End", "bounded-stream")
        return stream

    def inputs(self, samples: int, first_index: int = LOW_INDEX) -> NDArray[np.int16]:
        """Capture samples by channels with none missing, in up to three attempts."""
        for _ in range(3):
            if not (stream := self.capture(samples, first_index)).overruns:
                return stream.counts
        raise Undecided("the link does not keep up with the stream")

    def start_simulated_clock(self) -> None:
        if self.clock_is_paused():
            self.configure(test_pattern=True, samples_per_frame=64)
            self.ask(Start())

    def status(self) -> Status:
        return self.ask(GetStatus())

    def snapshot(self) -> Snapshot:
        found = self._fields_of(GetSettings())
        found["stream"] = self._fields_of(GetStatus())["stream"]
        for address in range(rhd2132.RAM_REGISTERS) if self.has_rhd_registers else ():
            found[f"register {address}"] = self._fields_of(ReadRegister(address))["value"]
        return found

    def change(self) -> Configure:
        return Configure(Band.EEG, 3, 5, True)

    def invalid(self) -> Commands:
        return self.supported(
            *(Configure(Band(band), 3, 5, True) for band in (2, 255)),
            *(Configure(Band.EEG, cutoff, 5, True) for cutoff in (16, 255)),
            *(Configure(Band.EEG, 3, size, True) for size in (0, 65, 255)),
            *(ReadRegister(address) for address in (64, 255)),
            *(WriteRegister(address, 0x55) for address in (18, 40, 64 + 17, 255)),
            *(ImpedanceTest(True, channel) for channel in (self.hello.channels, 255)),
            *(ImpedanceTest(True, 0, Capacitor(code)) for code in (2, 4)),
            *(ImpedanceTest(True, period=period) for period in (0, 2, 12, 512)),
        )

    def reset_state(self) -> None:
        self.client.stream = None
        status = self.ask(Stop())
        if status.state == StreamState.DRAINING or status.resend_pending:
            self.ask(Start(1, True, LOW_INDEX))  # discards the backlog of a slow link
            self.ask(Stop())
        self.configure()


class SyncProbe(Probe):
    """The operations on a sync unit."""

    EXAMPLES = (
        *(Identify(), Ping(), ConfigureSync(Role.RECEIVER)),
        *(GetSyncSettings(), GetSyncStatus(), GetPulseTimes()),
    )
    RESET_RULE = "sync-read-back"

    def start_simulated_clock(self) -> None:
        if self.clock_is_paused():
            raise NotCheckable("a simulated sync unit's clock needs a sensor unit; use --bench")

    def status(self) -> SyncStatus:
        return self.ask(GetSyncStatus())

    def snapshot(self) -> Snapshot:
        return self._fields_of(GetSyncSettings())

    def change(self) -> ConfigureSync:
        return ConfigureSync(Role.TRANSMITTER, seed=77)

    def invalid(self) -> Commands:
        return [
            *(ConfigureSync(Role(role), seed=77) for role in (2, 255)),
            *(ConfigureSync(Role.TRANSMITTER, SyncMode(mode), 9000, 1000) for mode in (3, 255)),
        ]

    def reset_state(self) -> None:
        self.ask(ConfigureSync(Role.RECEIVER))
