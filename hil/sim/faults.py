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


@dataclass(frozen=True)
class _Range:
    """The values that a fault's channel or value may take."""

    what: str
    low: float
    high: float
    whole: bool = False
    optional: bool = False


@dataclass(frozen=True)
class _FaultSyntax:
    """The parts that one kind of fault takes. A part that is None must be absent."""

    example: str
    channel: _Range | None = None
    value: _Range | None = None


_ARTIFACT = _Range("a size in µVpp", 0, 100_000)
_RECEIVER = _Range("a receiver", 1, 3, whole=True)
_UNIT = _Range("a unit", 1, MAX_UNITS, whole=True, optional=True)
_PERCENT = _Range("a percentage", 0, 100)
_SECONDS = _Range("a time in s", 0.01, 1e6)
_PPM = _Range("an error in ppm", -100_000, 100_000)


def _by_kind(*forms: _FaultSyntax) -> dict[str, _FaultSyntax]:
    return {re.split("[:=]", form.example)[0]: form for form in forms}


def amplifier_faults(channels: int) -> dict[str, _FaultSyntax]:
    """Return the faults that apply to any amplifier with this many inputs, and to its bench."""
    one = _Range("an input", 1, channels, whole=True)
    other = replace(one, what="another input")
    return _by_kind(
        _FaultSyntax("noise:7=4.5", one, _Range("an RMS noise in µV", 0, 10_000)),
        _FaultSyntax("gain:7=185", one, _Range("a gain in V/V", 0, 10_000)),
        _FaultSyntax("distortion:7=1.5", one, _Range("a THD in % at 8 mVpp", 0, 8)),
        _FaultSyntax("open:7", one),
        _FaultSyntax("short:7=8", one, other),
        _FaultSyntax("swap:7=8", one, other),
        _FaultSyntax("low-corner:7=1", one, _Range("a frequency in Hz", 0.001, 1000)),
        _FaultSyntax("high-corner:7=400", one, _Range("a frequency in Hz", 1, 30_000)),
        _FaultSyntax("cmrr:7=60", one, _Range("a rejection in dB", 0, 200)),
        _FaultSyntax("clock=550", None, _PPM),
        _FaultSyntax("generator-off"),
        _FaultSyntax("generator-load"),
        _FaultSyntax("relay-stuck", replace(one, optional=True)),
    )


_ANY_INPUT = _Range("an input", 1, CHANNELS, whole=True, optional=True)

BENCH_FAULTS = amplifier_faults(CHANNELS) | _by_kind(
    _FaultSyntax("stuck-bit=3", None, _Range("a bit", 0, 15, whole=True)),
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
        hint = "it is a fault of the bench, not for `wbsn sim --connect`"
    elif kind in NETWORK_FAULTS:
        hint = "it is a fault of the network, only for `wbsn sim --connect`"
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


def _as_text(spec: str | Fault) -> str:
    if isinstance(spec, str):
        return spec
    channel = "" if spec.channel is None else f":{spec.channel}"
    return spec.kind + channel + ("" if spec.value is None else f"={spec.value}")
