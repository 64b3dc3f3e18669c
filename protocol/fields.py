"""The base classes of messages, and the layout of their fields on the wire.

A message is a dataclass whose fields are each declared as `Annotated[type, construct, meaning]`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from enum import EnumType, IntEnum
from functools import cache
from typing import (
    Annotated,
    Any,
    ClassVar,
    Generic,
    NamedTuple,
    Self,
    TypeVar,
    cast,
    get_args,
    get_type_hints,
)

from construct import Bytes, ExprAdapter, Flag, FormatField, Int16ul, SizeofError, Struct


class Code(IntEnum):
    """An enumeration that accepts unknown values, so that the protocol can be extended."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        if not isinstance(value, int):
            return None
        member = int.__new__(cls, value)
        member._name_, member._value_ = f"UNKNOWN_{value}", value
        return member


def text(size: int) -> Any:
    """Return a construct for NUL-padded ASCII. It reads unprintable bytes as "?"."""

    def read(raw: bytes, _context: object) -> str:
        return "".join(chr(b) if 0x20 <= b < 0x7F else "?" for b in raw.partition(b"\0")[0])

    def write(value: str, _context: object) -> bytes:
        return value.encode("ascii").ljust(size, b"\0")

    return ExprAdapter(Bytes(size), read, write)


@dataclass(frozen=True)
class Message:
    """The payload of one frame."""

    TYPE: ClassVar[int]


@dataclass(frozen=True)
class Reply(Message):
    """A unit's answer to a command. Each command gets exactly one."""

    token: Annotated[int, Int16ul, "The command's token"] = field(default=0, kw_only=True)


_T = TypeVar("_T")
ReplyT_co = TypeVar("ReplyT_co", bound=Reply, covariant=True)


@dataclass(frozen=True)
class Command(Message, Generic[ReplyT_co]):
    """A message from the host. The type argument is the reply that acknowledges it."""

    ACTS: ClassVar[bool] = False  # changes the unit's state, so a repeat must not run again
    NEEDS: ClassVar[int] = 0  # the capability that an optional command requires
    token: Annotated[int, Int16ul, "Chosen by the host"] = field(default=0, kw_only=True)

    @classmethod
    def reply_type(cls) -> type[ReplyT_co]:
        return cast("type[ReplyT_co]", get_args(cls.__orig_bases__[0])[0])  # type: ignore[attr-defined]


class Field(NamedTuple):
    """One field of a message: its Python type, its construct and its description."""

    name: str
    python_type: Any
    wire: Any
    meaning: str

    def convert(self, parsed: Any) -> Any:
        if isinstance(self.python_type, EnumType):
            return self.python_type(parsed)
        return tuple(parsed) if isinstance(parsed, list) else parsed


def _cache_per_class(function: Callable[[type[Message]], _T]) -> Callable[[type[Message]], _T]:
    # mypy rejects a plain @cache, because it considers a frozen dataclass's class unhashable.
    return cast("Callable[[type[Message]], _T]", cache(function))


@_cache_per_class
def fields_of(kind: type[Message]) -> tuple[Field, ...]:
    hints = get_type_hints(kind, include_extras=True)
    return tuple(
        Field(each.name, hints[each.name].__origin__, *hints[each.name].__metadata__)
        for each in fields(kind)
    )


@_cache_per_class
def struct_of(kind: type[Message]) -> Any:
    """Return the construct that parses and builds this message's payload."""
    return Struct(*(each.name / each.wire for each in fields_of(kind)))


class FieldLayout(NamedTuple):
    """A field's offset, size and type within its payload."""

    field: Field
    offset: int | None  # None after a field whose size varies
    size: int  # 0 for a field whose size varies
    kind: str  # "u16", "i8", "bool", "text"; "" for a field whose size varies


def layout_of(message: type[Message]) -> list[FieldLayout]:
    layouts = []
    offset: int | None = 0
    for each in fields_of(message):
        try:
            layouts.append(FieldLayout(each, offset, each.wire.sizeof(), wire_type_of(each.wire)))
        except SizeofError:
            layouts.append(FieldLayout(each, offset, 0, ""))
        offset = offset + layouts[-1].size if offset is not None and layouts[-1].size else None
    return layouts


def wire_type_of(wire: Any) -> str:
    """Return the name of a fixed-size construct's type, such as "u16" or "text"."""
    while hasattr(wire, "subcon"):
        wire = wire.subcon
    if isinstance(wire, FormatField):
        return f"{'u' if wire.fmtstr[-1].isupper() else 'i'}{8 * wire.sizeof()}"
    return "bool" if wire is Flag else "text"
