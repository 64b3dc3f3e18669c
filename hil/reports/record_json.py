"""Results as JSON that every parser reads: ASCII only, and null for NaN and the infinities."""

from pydantic import BaseModel

from wbsn._util.strict_json import strict_json


def to_json(record: BaseModel) -> str:
    """One object. Each item of a list has its own line, so that grep and diff work on it."""
    fields = record.model_dump()
    members = (f"{strict_json(key)}: {_member(value)}" for key, value in fields.items())
    return "{\n " + ",\n ".join(members) + "\n}"


def _member(value: object) -> str:
    if isinstance(value, list | tuple) and value:
        return "[\n  " + ",\n  ".join(map(strict_json, value)) + "\n ]"
    return strict_json(value)
