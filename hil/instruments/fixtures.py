"""Fixtures, which route the signal to the inputs with relays or through an operator."""

import contextlib
import itertools
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import entry_points

from wbsn._util.clock import monotonic
from wbsn._util.extras import load_plugin
from wbsn._util.threads import call_together
from wbsn.errors import InputError, RigError
from wbsn.hil.config.bench import RELAY_SETTLING_S, FixtureEntry
from wbsn.hil.config.parsing import expected
from wbsn.hil.instruments.interfaces import ALL_INPUTS, Fixture, Routing, Unsupported
from wbsn.hil.instruments.relay_boards import Lcus, Numato, RelayBoard, find_port
from wbsn.hil.instruments.trace import Trace

GROUP = "wbsn.relay_boards"
_BOARDS: dict[str, type[RelayBoard]] = {"numato": Numato, "lcus": Lcus}
_PURPOSES = {
    "common": "drive the reference and the inputs together",
    "series": "put a known impedance in series with the inputs",
    "sync": "feed the generator to the sync transmitter",
}
_FIRST_INSTRUCTIONS = (
    "No person may be connected to the unit.",
    "Connect the unit's ground to the attenuator's ground, and leave it there.",
)

Prompt = Callable[[str], object]


def open_fixture(
    entry: FixtureEntry, *, prompt: Prompt | None = None, trace: Trace | None = None
) -> Fixture:
    """Open the fixture that the bench file describes.

    For a manual fixture, `prompt` shows the operator an instruction and returns when it has been
    carried out. It raises EOFError if there is no operator.
    """
    if entry.kind == "manual":
        return ManualFixture(entry, prompt)
    kind = _board_kind(entry.kind)
    devices = [find_port(board.port) for board in entry.boards]
    if twice := [device for device in devices if devices.count(device) > 1]:
        raise RigError(f"two relay boards are both at {twice[0]}. Correct their ports.")
    with contextlib.ExitStack() as stack:
        boards = [
            stack.enter_context(contextlib.closing(kind(board.port, board.relays, trace)))
            for board in entry.boards
        ]
        stack.pop_all()
    return RelayFixture(entry, boards)


def _board_kind(name: str) -> type[RelayBoard]:
    if name in _BOARDS:
        return _BOARDS[name]
    points = {point.name.lower(): point for point in entry_points(group=GROUP)}
    if name not in points:
        raise InputError(
            f"unknown fixture kind {name!r}; {expected(name, [*_BOARDS, 'manual', *points])}"
        )
    kind: type[RelayBoard] = load_plugin(points[name], _require_board)
    return kind


def _require_board(kind: type) -> None:
    if not issubclass(kind, RelayBoard):
        raise TypeError("it must subclass RelayBoard")


class RelayFixture(Fixture):
    """A fixture of relay boards, whose relays are numbered consecutively across the boards."""

    def __init__(self, entry: FixtureEntry, boards: list[RelayBoard]) -> None:
        self._entry, self._boards = entry, boards
        self.identity = "; ".join(board.identity for board in boards)
        self.inputs = min(self.inputs, entry.input_relays)

    def use_inputs(self, count: int) -> None:
        if count > self._entry.input_relays:
            raise InputError(
                f"the device has {count} channels, but the fixture has relays for only "
                f"{self._entry.input_relays} inputs. Relays 0 to {count - 1} must switch the "
                "inputs, and common_relay, series_relay and sync_relay must come after them."
            )
        self.inputs = count

    def check(self, routing: Routing) -> None:
        self._relays(routing)

    def route(self, routing: Routing) -> None:
        closed, first, switches = self._relays(routing), 0, []
        if not self._boards:
            raise RigError("the fixture is closed. Open it again.")
        for board, entry in zip(self._boards, self._entry.boards, strict=True):
            own = frozenset(relay for relay in range(entry.relays) if first + relay in closed)
            switches.append(partial(board.switch, own))
            first += entry.relays
        moves_s = [outcome.result() for outcome in call_together(switches)]
        if last_s := max(filter(None, moves_s), default=None):
            # The rig waits for the rest of settling_s in samples, so simulated time includes it.
            settled_s = last_s + min(self._entry.settling_s, RELAY_SETTLING_S)
            time.sleep(max(settled_s - monotonic(), 0))

    def forget_state(self) -> None:
        for board in self._boards:
            board.forget_state()

    def close(self) -> None:
        boards, self._boards = self._boards, []
        for board in boards:
            with contextlib.closing(board), contextlib.suppress(RigError):
                board.switch(frozenset())

    def _relays(self, routing: Routing) -> set[int]:
        closed = {number - 1 for number in _driven(routing, self.inputs)}
        for name, purpose in _PURPOSES.items():
            if not getattr(routing, name):
                continue
            if (relay := getattr(self._entry, f"{name}_relay")) is None:
                raise Unsupported(f"the fixture has no {name}_relay, so it cannot {purpose}.")
            closed.add(relay)
        return closed


class ManualFixture(Fixture):
    """A fixture that tells the operator what to connect, and waits."""

    identity = "manual fixture"
    by_hand = True

    def __init__(self, entry: FixtureEntry, prompt: Prompt | None) -> None:
        self._entry, self._prompt = entry, prompt
        self._made: Routing | None = None

    def check(self, routing: Routing) -> None:
        _driven(routing, self.inputs)
        if routing.series and self._entry.series_ohms is None:
            raise Unsupported(
                f"the fixture has no series_ohms, so it cannot {_PURPOSES['series']}."
            )

    def route(self, routing: Routing) -> None:
        self.check(routing)
        if routing == self._made:
            return
        before, self._made = self._made, None
        try:
            if self._prompt is None:
                raise EOFError
            self._prompt("\n".join(self._instructions(routing, before)))
        except EOFError as error:
            raise RigError(
                "the manual fixture needs an operator, and there is none to ask. "
                "Run from a terminal, or use a relay fixture."
            ) from error
        self._made = routing

    def close(self) -> None:
        self._made = None

    def _instructions(self, routing: Routing, before: Routing | None) -> list[str]:
        lines = list(_FIRST_INSTRUCTIONS) if before is None else []
        before = before or Routing()
        driven, every = _driven(routing, self.inputs), frozenset(range(1, self.inputs + 1))
        for inputs, line in ((driven, "attenuator's output"), (every - driven, "reference")):
            if inputs:
                named = f"all {self.inputs} inputs" if inputs == every else _describe_inputs(inputs)
                lines.append(f"Connect {named} to the {line}.")
        source = "common-mode tap" if routing.common else "ground"
        lines.append(f"Connect the reference to the attenuator's {source}.")
        if routing.series:
            ohms = _format_ohms(self._entry.series_ohms or 0)
            lines.append(f"Put {ohms} in series with every input.")
        elif before.series:
            lines.append("Take the series resistors out.")
        if routing.sync:
            lines.append("Connect the generator to the sync transmitter's input as well.")
        elif before.sync:
            lines.append("Unplug the generator from the sync transmitter's input.")
        return lines


def _driven(routing: Routing, inputs: int) -> frozenset[int]:
    every = frozenset(range(1, inputs + 1))
    if routing.driven == ALL_INPUTS:
        return every
    if unknown := set(routing.driven) - every:
        raise InputError(f"the fixture has inputs 1 to {inputs}, not {min(unknown)}")
    return routing.driven


def _describe_inputs(inputs: frozenset[int]) -> str:
    runs = itertools.groupby(enumerate(sorted(inputs)), lambda pair: pair[1] - pair[0])
    spans = [[number for _, number in run] for _, run in runs]
    text = ", ".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans)
    return f"input{'s' * (len(inputs) > 1)} {text}"


def _format_ohms(ohms: float) -> str:
    scale, prefix = next(pair for pair in ((1e6, "M"), (1e3, "k"), (0, "")) if ohms >= pair[0])
    return f"{ohms / (scale or 1):g} {prefix}Ω"
