"""Parsing of the faults that can be injected into the simulator, as KIND[:CHANNEL][=VALUE]."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from wbsn.errors import InputError
from wbsn.hil.sim.frontend.registers import CHANNELS

MAX_UNITS = 64


@dataclass(frozen=True)
class Fault:
    """One parsed fault."""

    kind: str
    channel: int | None = None  # an input, receiver, probe or unit, counted from 1
    value: float | None = None
    text: str | None = None  # in place of the value, for a fault that takes a word


@dataclass(frozen=True)
class _Range:
    """The values that a fault's channel or value may take."""

    what: str
    low: float
    high: float
    whole: bool = False
    optional: bool = False


@dataclass(frozen=True)
class _Text:
    """The words that a fault takes in place of a number."""

    what: str
    pattern: str


@dataclass(frozen=True)
class _FaultSyntax:
    """The parts that one kind of fault takes. A part that is None must be absent."""

    example: str
    channel: _Range | None = None
    value: _Range | _Text | None = None


_ARTIFACT = _Range("a size in µVpp", 0, 100_000)
_RECEIVER = _Range("a receiver", 1, 3, whole=True)
_UNIT = _Range("a unit", 1, MAX_UNITS, whole=True, optional=True)
_PERCENT = _Range("a percentage", 0, 100)
_SECONDS = _Range("a time in s", 0.01, 1e6)
_MILLISECONDS = _Range("a time in ms", 0, 10_000)
_NOISE = _Range("an RMS noise in µV", 0, 10_000)
_PPM = _Range("an error in ppm", -100_000, 100_000)


def _by_kind(*forms: _FaultSyntax) -> dict[str, _FaultSyntax]:
    return {re.split("[:=]", form.example)[0]: form for form in forms}


def amplifier_faults(channels: int) -> dict[str, _FaultSyntax]:
    """Return the faults that apply to any amplifier with this many inputs, and to its bench."""
    one = _Range("an input", 1, channels, whole=True)
    other = replace(one, what="another input")
    return _by_kind(
        _FaultSyntax("noise:7=4.5", one, _NOISE),
        _FaultSyntax("gain:7=185", one, _Range("a gain in V/V", 0, 10_000)),
        _FaultSyntax("distortion:7=1.5", one, _Range("a THD in % at 8 mVpp", 0, 8)),
        _FaultSyntax("open:7", one),
        _FaultSyntax("short:7=8", one, other),
        _FaultSyntax("swap:7=8", one, other),
        _FaultSyntax("low-corner:7=1", one, _Range("a frequency in Hz", 0.001, 1000)),
        _FaultSyntax("high-corner:7=400", one, _Range("a frequency in Hz", 1, 30_000)),
        _FaultSyntax("cmrr:7=60", one, _Range("a rejection in dB", 0, 200)),
        _FaultSyntax("offset:7=3000", one, _Range("an offset in µV", -1e6, 1e6)),
        _FaultSyntax("clip:7=3.5", one, _Range("a level in mV", 0, 100_000)),
        _FaultSyntax("invert:7", one),
        _FaultSyntax("late:7=1", one, _Range("a whole number of samples", 0, 1000, whole=True)),
        _FaultSyntax("leak:7=-30", one, _Range("a leakage in dB", -200, -10)),
        _FaultSyntax("clock=550", None, _PPM),
        _FaultSyntax("hum=4", None, _Range("an RMS level in µV", 0, 10_000)),
        _FaultSyntax("unshielded=7", None, _Range("an RMS level in µV", 0, 10_000)),
        _FaultSyntax("ungrounded"),
        _FaultSyntax("unbalanced=50", None, _Range("a cable's capacitance in pF", 0, 10_000)),
        _FaultSyntax("shared-return=70", None, _Range("a resistance in mΩ", 0, 10_000)),
        _FaultSyntax("mains=60", None, _Range("a frequency in Hz", 45, 65)),
        _FaultSyntax("relay-slow:7=40", one, _MILLISECONDS),
        _FaultSyntax("relay-lost=3", None, _Range("a command's number", 1, 1e6, whole=True)),
        _FaultSyntax("answer-time=10", None, _MILLISECONDS),
        _FaultSyntax("round-trip=20", None, _MILLISECONDS),
        _FaultSyntax("generator-late=30", None, _MILLISECONDS),
        _FaultSyntax("generator-thd=0.3", None, _Range("a third harmonic in %", 0, 10)),
        _FaultSyntax("generator-off"),
        _FaultSyntax("generator-load"),
        _FaultSyntax("relay-stuck", replace(one, optional=True)),
    )


CYTON_FAULTS = _by_kind(
    _FaultSyntax("loss=1", None, _PERCENT),
    _FaultSyntax(
        "burst-loss:100=256",
        _Range("a packet's number", 1, 1e6, whole=True),
        _Range("a number of packets", 1, 1e6, whole=True),
    ),
    _FaultSyntax("silent"),
)

_INPUT = _Range("an input", 1, CHANNELS, whole=True)
_ANY_INPUT = replace(_INPUT, optional=True)

BENCH_FAULTS = amplifier_faults(CHANNELS) | _by_kind(
    _FaultSyntax("stuck-bit=3", None, _Range("a bit", 0, 15, whole=True)),
    _FaultSyntax("emg-noise:7=20", _INPUT, _NOISE),
    _FaultSyntax("sync-input=dead", None, _Text("dead or inverted", "dead|inverted")),
    _FaultSyntax("current=4", None, _Range("a factor", 0, 100)),
    _FaultSyntax("battery=2.9", None, _Range("a voltage in V", 0, 10)),
    _FaultSyntax("rssi=-92", None, _Range("a whole number of dBm", -127, 0, whole=True)),
    _FaultSyntax("chip-id=2", None, _Range("a chip id", 0, 255, whole=True)),
    _FaultSyntax("firmware=0.9", None, _Text("1 to 24 ASCII characters", "[ -~]{1,24}")),
    _FaultSyntax("reset=3", None, _SECONDS),
    _FaultSyntax("silent"),
    _FaultSyntax("settle-residue=5", None, _Range("an RMS step in µV", 0, 10_000)),
    _FaultSyntax("loss=1", None, _PERCENT),
    _FaultSyntax("sync-delay:2=20", _RECEIVER, _Range("a delay in µs", -300, 100_000)),
    _FaultSyntax("sync-jitter:2=10", _RECEIVER, _Range("a standard deviation in µs", 0, 100)),
    _FaultSyntax("sync-miss:2=5", _RECEIVER, _PERCENT),
    _FaultSyntax("trigger-delay=2", None, _Range("a delay in ms", 0, 1000)),
    _FaultSyntax("electrode-motion:7=100", _ANY_INPUT, _ARTIFACT),
    _FaultSyntax("cable-motion:7=2500", _ANY_INPUT, _ARTIFACT),
    _FaultSyntax("mains-motion:7=3", _ANY_INPUT, _Range("an imbalance in kΩ", 0, 1000)),
    _FaultSyntax("corruption=1", None, _PERCENT),
    _FaultSyntax("scope-unplugged", _Range("a probe", 1, 4, whole=True, optional=True)),
)

NETWORK_FAULTS = _by_kind(
    _FaultSyntax("dropout:2=1.5", _UNIT, _SECONDS),
    _FaultSyntax("stall:2=1.5", _UNIT, _SECONDS),
    _FaultSyntax("reboot:2=5", _UNIT, _SECONDS),
    _FaultSyntax("wrap:2=5", _UNIT, _SECONDS),
    _FaultSyntax("corruption:2=1", _UNIT, _PERCENT),
    _FaultSyntax("loss:2=1", _UNIT, _PERCENT),
    _FaultSyntax("clock:2=550", _UNIT, _PPM),
    _FaultSyntax("sync-miss:2=5", _UNIT, _PERCENT),
)


def parse_fault(spec: str, known: Mapping[str, _FaultSyntax] = BENCH_FAULTS) -> Fault:
    """Parse one fault of the kinds in `known`, or raise InputError."""
    head, equals, value = spec.partition("=")
    kind, colon, channel = head.partition(":")
    kind = kind.strip().lower()
    form = _syntax_of(kind, known)
    try:
        number = _number(channel if colon else None, form.channel, ":")
        if isinstance(form.value, _Text):
            if not re.fullmatch(form.value.pattern, value.strip()):
                raise ValueError(f"expected {form.value.what} after '='")
            return Fault(kind, text=value.strip())
        amount = _number(value if equals else None, form.value, "=")
        if kind in ("short", "swap") and number == amount:
            raise ValueError("expected two different inputs")
    except ValueError as error:
        raise InputError(f"fault {spec!r}: {error}, as in {form.example}") from None
    return Fault(kind, None if number is None else int(number), amount)


def _parse_faults(spec: str, known: Mapping[str, _FaultSyntax]) -> list[Fault]:
    """Parse a fault, expanding `short:33-64` into shorts from the first input to each other."""
    if not (span := re.fullmatch(r"\s*short\s*:\s*(\d{1,9})-(\d{1,9})\s*", spec, re.IGNORECASE)):
        return [parse_fault(spec, known)]
    first, last = sorted(map(int, span.groups()))
    _syntax_of("short", known)
    try:
        parse_fault(f"short:{first}={last}", known)
    except InputError as error:
        raise InputError(f"the range in {spec!r} is not valid: {error}") from None
    return [Fault("short", first, other) for other in range(first + 1, last + 1)]


def _syntax_of(kind: str, known: Mapping[str, _FaultSyntax]) -> _FaultSyntax:
    if kind in known:
        return known[kind]
    if kind in BENCH_FAULTS and known is not NETWORK_FAULTS:
        raise InputError(
            f"fault {kind!r} does not apply to this amplifier; it needs the wbsn sensor unit's "
            f"bench\nExpected one of {', '.join(known)}"
        )
    if kind in BENCH_FAULTS:
        hint = "it is a fault of the bench, and does not apply to `wbsn sim --connect`"
    elif kind in NETWORK_FAULTS:
        hint = "it is a fault of the network, and applies only to `wbsn sim --connect`"
    elif close := difflib.get_close_matches(kind, list(known), n=1):
        hint = f"did you mean {known[close[0]].example}?"
    else:
        hint = "write KIND[:CHANNEL][=VALUE]"
    raise InputError(f"unknown fault {kind!r}: {hint}\nExpected one of {', '.join(known)}")


def _number(text: str | None, wanted: _Range | None, mark: str) -> float | None:
    if wanted is None:
        if text is not None:
            raise ValueError(f"expected no {mark!r}")
        return None
    if text is None and wanted.optional:
        return None
    problem = ValueError(
        f"expected {wanted.what} from {wanted.low:g} to {wanted.high:g} after {mark!r}"
    )
    try:
        number = float(text or "")
    except ValueError:
        raise problem from None
    if not wanted.low <= number <= wanted.high or (wanted.whole and not number.is_integer()):
        raise problem
    return number


class Faults:
    """The faults of one simulation. If two set the same value, the later one applies."""

    def __init__(
        self, specs: Iterable[str | Fault] = (), known: Mapping[str, _FaultSyntax] = BENCH_FAULTS
    ) -> None:
        specs = [specs] if isinstance(specs, str) else specs
        self.all = [fault for spec in specs for fault in _parse_faults(_as_text(spec), known)]

    def of(self, kind: str) -> list[Fault]:
        return [fault for fault in self.all if fault.kind == kind]

    def by_index(self, kind: str) -> dict[int, float]:
        """Return the values of the faults that name a channel, keyed by its index from 0."""
        return {f.channel - 1: f.value or 0.0 for f in self.of(kind) if f.channel}

    def values(self, kind: str, channel: int | None = None) -> list[float]:
        """Return the values given for this channel or for all channels."""
        return [f.value or 0.0 for f in self.of(kind) if f.channel in (None, channel)]

    def value(self, kind: str, default: float, channel: int | None = None) -> float:
        """Return the last value that applies to this channel, or `default`."""
        return [default, *self.values(kind, channel)][-1]

    def text(self, kind: str, default: str) -> str:
        """Return the last word given for this kind of fault, or `default`."""
        return [default, *(fault.text or "" for fault in self.of(kind))][-1]


def _as_text(spec: str | Fault) -> str:
    if isinstance(spec, str):
        return spec
    channel = "" if spec.channel is None else f":{spec.channel}"
    value = spec.value if spec.text is None else spec.text
    return spec.kind + channel + ("" if value is None else f"={value}")
