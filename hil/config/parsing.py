"""Reading the TOML files that people write, with errors that name the key and what was expected."""

import difflib
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from wbsn._util.text import read_text
from wbsn.errors import InputError

MAX_BYTES = 1 << 20
_PLAINER = {
    "Input should be": "expected",
    "greater than or equal to": "at least",
    "less than or equal to": "at most",
    "greater than": "more than",
}
_PATH_ADVICE = r"Write a Windows path in single quotes, as in 'C:\tools\flash.exe'."

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
AnyCase = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)


class ConfigModel(BaseModel):
    """One table of a TOML file. A misspelt key is an error, so that no default hides it."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            for key, value in table.items():
                field = cls.model_fields.get(key)
                if field is None:
                    raise ValueError(f"unknown key {key!r}; {expected(key, cls.model_fields)}")
                if isinstance(value, bool) and "bool" not in str(field.annotation):
                    raise ValueError(f"{key} cannot be true or false")
        return table


T = TypeVar("T", bound=BaseModel)


def expected(word: str, choices: Iterable[str]) -> str:
    """Return the advice that ends a message about a word that is not among the choices."""
    choices = list(choices)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(choices)}"


def read_settings(path: Path) -> str:
    if not path.exists() and Path(meant := f"{path}.toml").is_file():
        raise InputError(f"there is no file {path}; did you mean {meant!r}?")
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES >> 20} MB, too large for a settings file")
    return read_text(path)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Return the tables of `text`, with every key in lower case."""
    try:
        tables: dict[str, Any] = _lowered(tomllib.loads(text), name)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name} is not valid TOML: {error}\n{_advice(text, error)}") from error
    except RecursionError as error:
        raise InputError(f"{name} nests its tables too deeply") from error
    return tables


def _advice(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Return advice on a syntax error, naming what pasted text may have brought with it."""
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if line.lstrip().startswith("```"):
        return "Delete the lines that start with ```, which are Markdown."
    if re.search(r'"[^"]*\\', line) and re.search("hex|Unescaped|Unicode scalar", str(error)):
        return _PATH_ADVICE
    for character in line:
        if character != " " and unicodedata.category(character) in ("Zs", "Cf"):
            kind = unicodedata.name(character).lower()
            return f"That line has an invisible character ({kind}). Type the line again."
    if re.fullmatch(r"[^=\[]+", line) and re.search("Expected '='|Invalid statement", str(error)):
        return "Write a setting as key = value, and start a title or a comment with #."
    return 'Write text in straight "quotes", numbers as 10000 or 0.5, and true in lower case.'


def validated(model: type[T], table: object, name: str, *, at: str = "") -> T:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        raise InputError(f"{name}: {format_error(error, at)}") from error


def _lowered(value: Any, name: str) -> Any:
    if isinstance(value, list):
        return [_lowered(item, name) for item in value]
    if isinstance(value, str) and re.match(r"[A-Za-z]:[\b\t\n\f\r]", value):  # as in "C:\tools"
        raise InputError(f"{name}: a backslash in {value!r} was read as an escape. {_PATH_ADVICE}")
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        if key.lower() in table:
            raise InputError(f"{name}: the key {key!r} is given twice, in different letter case")
        table[key.lower()] = _lowered(item, name)
    return table


def format_error(failure: ValidationError, key: str = "") -> str:
    """Return the first problem, with its key and what was expected. `key` is the table's."""
    error = failure.errors()[0]
    for part in error["loc"]:
        if isinstance(part, int):
            key += f"[{part + 1}]"
        elif part != "[key]":
            key += f".{part}" if key else part
    if error["type"] == "missing":
        return f"{key} is missing"
    if error["type"] == "too_short" and isinstance(error["input"], dict):
        return f"{key} is empty"
    if error["type"] == "value_error":
        problem = str(error["ctx"]["error"])
    elif error["type"] in ("model_type", "dict_type"):
        problem = f"expected a table, not {error['input']!r}"
    elif error["type"] in ("tuple_type", "list_type"):
        problem = f"expected a list, not {error['input']!r}"
        if isinstance(error["input"], dict):
            problem = f"expected a list; write [[{key}]], with double brackets"
    elif error["type"] in ("float_parsing", "float_type"):
        problem = f"expected a plain number, with no unit or quotes, not {error['input']!r}"
    else:
        wanted = error["msg"]
        for theirs, ours in _PLAINER.items():
            wanted = wanted.replace(theirs, ours)
        problem = f"{wanted}, not {error['input']!r}"
    return f"{key}: {problem}" if key else problem
