"""Converts messages to frames and back."""

from construct import ConstructError

from wbsn.errors import DeviceError, InputError
from wbsn.protocol import messages
from wbsn.protocol.fields import Message, fields_of, struct_of
from wbsn.protocol.frames import Frame

MESSAGES: dict[int, type[Message]] = {
    kind.TYPE: kind
    for kind in vars(messages).values()
    if isinstance(kind, type) and issubclass(kind, Message) and hasattr(kind, "TYPE")
}


def to_frame(message: Message) -> Frame:
    kind = type(message)
    try:
        return Frame(kind.TYPE, struct_of(kind).build(vars(message)))
    except (ConstructError, UnicodeError) as error:
        problem = " ".join(str(error).split())
        raise InputError(f"a value does not fit in {kind.__name__}: {problem}") from error


def encode(message: Message) -> bytes:
    """Return the message as a complete frame, ready to send."""
    return to_frame(message).to_bytes()


def decode(frame_type: int, payload: bytes) -> Message | None:
    """Return the message in an intact frame, or None if its type is unknown.

    Bytes after the known fields are ignored, so that later revisions can add fields.
    """
    kind = MESSAGES.get(frame_type)
    if kind is None:
        return None
    try:
        parsed = struct_of(kind).parse(payload)
    except ConstructError as error:
        raise DeviceError(
            f"a {kind.__name__} payload of {len(payload)} bytes is malformed; "
            "check the firmware with `wbsn conform`"
        ) from error
    return kind(**{field.name: field.convert(parsed[field.name]) for field in fields_of(kind)})
