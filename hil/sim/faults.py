"""The faults that can be put into the simulator, written KIND[:CHANNEL][=VALUE]."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from wbsn.errors import InputError

MAX_UNITS = 64


@dataclass(frozen=True)
class Fault:
    kind: str
    channel: int | None = None  # an input, receiver, probe or unit, counted from 1
    value: float | None = None


@dataclass(frozen=True)
class _Range:
    what: str
    low: float
    high: float
    whole: bool = False
    optional: bool = False


@dataclass(frozen=True)
class _FaultSyntax:
    example: str
    channel: _Range | None = None
    value: _Range | None = None


_INPUT = _Range("an input", 1, 32, whole=True)
_ANY_INPUT = _Range("an input", 1, 32, whole=True, optional=True)
_ARTIFACT = _Range("a size in µVpp", 0, 100_000)
_RECEIVER = _Range("a receiver", 1, 3, whole=True)
_UNIT = _Range("a unit", 1, MAX_UNITS, whole=True, optional=True)
_PERCENT = _Range("a percentage", 0, 100)
_SECONDS = _Range("a time in s", 0.01, 1e6)
_PPM = _Range("an error in ppm", -100_000, 100_000)


def _by_kind(*forms: _FaultSyntax) -> dict[str, _FaultSyntax]:
    return {re.split("[:=]", form.example)[0]: form for form in forms}


BENCH_FAULTS = _by_kind(
    _FaultSyntax("noise:7=4.5", _INPUT, _Range("an RMS noise in µV", 0, 10_000)),
    _FaultSyntax("gain:7=185", _INPUT, _Range("a gain in V/V", 0, 10_000)),
    _FaultSyntax("distortion:7=1.5", _INPUT, _Range("a THD in % at 8 mVpp", 0, 8)),
    _FaultSyntax("open:7", _INPUT),
    _FaultSyntax("short:7=8", _INPUT, _Range("another input", 1, 32, whole=True)),
    _FaultSyntax("swap:7=8", _INPUT, _Range("another input", 1, 32, whole=True)),
    _FaultSyntax("low-corner:7=1", _INPUT, _Range("a frequency in Hz", 0.001, 1000)),
    _FaultSyntax("high-corner:7=400", _INPUT, _Range("a frequency in Hz", 1, 30_000)),
    _FaultSyntax("cmrr:7=60", _INPUT, _Range("a rejection in dB", 0, 200)),
    _FaultSyntax("stuck-bit=3", None, _Range("a bit", 0, 15, whole=True)),
    _FaultSyntax("clock=550", None, _PPM),
    _FaultSyntax("loss=1", None, _PERCENT),
    _FaultSyntax("sync-delay:2=20", _RECEIVER, _Range("a delay in µs", -300, 100_000)),
    _FaultSyntax("sync-jitter:2=10", _RECEIVER, _Range("a standard deviation in µs", 0, 100)),
    _FaultSyntax("sync-miss:2=5", _RECEIVER, _PERCENT),
    _FaultSyntax("trigger-delay=2", None, _Range("a delay in ms", 0, 1000)),
    _FaultSyntax("electrode-motion:7=100", _ANY_INPUT, _ARTIFACT),
    _FaultSyntax("cable-motion:7=2500", _ANY_INPUT, _ARTIFACT),
    _FaultSyntax("mains-motion:7=3", _ANY_INPUT, _Range("an imbalance in kΩ", 0, 1000)),
    _FaultSyntax("corruption=1", None, _PERCENT),
    _FaultSyntax("generator-off"),
    _FaultSyntax("generator-load"),
    _FaultSyntax("scope-unplugged", _Range("a probe", 1, 4, whole=True, optional=True)),
    _FaultSyntax("relay-stuck", _ANY_INPUT),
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


def parse_fault(spec: str, *, network: bool = False) -> Fault:
    """Read one fault of the bench, or of the network. Raises InputError."""
    head, equals, value = spec.partition("=")
    kind, colon, channel = head.partition(":")
    kind = kind.strip().lower()
    form = _syntax_of(kind, network)
    try:
        number = _number(channel if colon else None, form.channel, ":")
        amount = _number(value if equals else None, form.value, "=")
        if kind in ("short", "swap") and number == amount:
            raise ValueError("expected two different inputs")
    except ValueError as error:
        raise InputError(f"fault {spec!r}: {error}, as in {form.example}") from None
    return Fault(kind, None if number is None else int(number), amount)


def _syntax_of(kind: str, network: bool) -> _FaultSyntax:
    known: Mapping[str, _FaultSyntax] = NETWORK_FAULTS if network else BENCH_FAULTS
    if kind in known:
        return known[kind]
    if kind in BENCH_FAULTS or kind in NETWORK_FAULTS:
        home = "the bench, not" if network else "the network, only"
        hint = f"it is a fault of {home} for `wbsn sim --connect`"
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
    """The faults of one simulation. Where two set the same thing, the later holds."""

    def __init__(self, specs: Iterable[str | Fault] = (), *, network: bool = False) -> None:
        specs = [specs] if isinstance(specs, str) else specs
        self.all = [parse_fault(_as_text(spec), network=network) for spec in specs]

    def of(self, kind: str) -> list[Fault]:
        return [fault for fault in self.all if fault.kind == kind]

    def by_index(self, kind: str) -> dict[int, float]:
        """The values of the faults that name a channel, by its index from 0."""
        return {f.channel - 1: f.value or 0.0 for f in self.of(kind) if f.channel}

    def values(self, kind: str, channel: int | None = None) -> list[float]:
        """The values that apply to a channel: its own, and those given for all."""
        return [f.value or 0.0 for f in self.of(kind) if f.channel in (None, channel)]

    def value(self, kind: str, default: float, channel: int | None = None) -> float:
        return [default, *self.values(kind, channel)][-1]


def _as_text(spec: str | Fault) -> str:
    if isinstance(spec, str):
        return spec
    channel = "" if spec.channel is None else f":{spec.channel}"
    return spec.kind + channel + ("" if spec.value is None else f"={spec.value}")
