"""Reading text files, and escaping text for terminals and spreadsheets.

A file may have any byte-order mark or line ending, and be in UTF-8, UTF-16/32 or a code page.
"""

import codecs
import io
import locale
import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from wbsn.errors import InputError

MAX_TEXT_BYTES = 64 << 20  # of a file that is read whole
MAX_LINE_LENGTH = 4 << 20
_BLOCK_BYTES = 1 << 20
_MARKS = (  # UTF-32's mark starts with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_FORMULA_SIGNS = r"=+\-@\uff1d\uff0b\uff0d\uff20"  # =, +, - and @, and their full-width forms
# Where the list separator is a semicolon, a spreadsheet starts a cell after one, quoted or not.
_FORMULA = re.compile(rf'(^|;)(?=[\s"]*[{_FORMULA_SIGNS}])')
_ESCAPED_FORMULA = re.compile(rf"^'(?=[{_FORMULA_SIGNS}'])")


def read_text(path: str | PathLike[str]) -> str:
    """Return the text of a small file, with LF line endings and no byte-order mark."""
    blocks, size = [], 0
    for block in read_blocks(path):
        blocks.append(block)
        size += len(block)
        if size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB; is it the right file?")
    return "".join(blocks)


def read_blocks(path: str | PathLike[str]) -> Iterator[str]:
    """Yield the text of a file of any size in blocks. All but the last end at a line ending."""
    try:
        with Path(path).open("rb") as file:
            wide = _wide_encoding(file.peek(4096)[:4096])
            # Latin-1 keeps every byte, so that each block can still be tried as UTF-8.
            with io.TextIOWrapper(file, wide or "latin-1", newline=None) as lines:
                for number, block in enumerate(_whole_lines(lines, path)):
                    text = block if wide or block.isascii() else _decode(block.encode("latin-1"))
                    yield (text if number else text.lstrip("\ufeff")).removesuffix("\x1a")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except UnicodeError as error:
        raise InputError(f"{path} is damaged or cut short; save it again as UTF-8") from error


def bytes_per_character(path: str | PathLike[str]) -> int:
    """Return the size of an ASCII character in the file's encoding."""
    with Path(path).open("rb") as file:
        return len(" ".encode(_wide_encoding(file.read(4096)) or "ascii"))


def printable(text: str) -> str:
    """Return `text` on one line, with control characters escaped for safe use in a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def escape_formulas(text: str) -> str:
    """Put an apostrophe before any part of a CSV cell that a spreadsheet would evaluate."""
    return _FORMULA.sub(r"\1'", text)


def unescape_formula(cell: str) -> str:
    """Remove the apostrophe that `escape_formulas` puts at the start of a cell."""
    return _ESCAPED_FORMULA.sub("", cell)


def _whole_lines(lines: io.TextIOWrapper, path: object) -> Iterator[str]:
    while block := lines.read(_BLOCK_BYTES):
        rest = lines.readline(MAX_LINE_LENGTH)
        if "\0" in block or "\0" in rest:
            raise InputError(f"{path} has NUL bytes, so it is damaged or is not a text file")
        if len(rest) == MAX_LINE_LENGTH:
            raise InputError(f"{path} has a line over {MAX_LINE_LENGTH >> 20} MiB; is it text?")
        yield block + rest


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Mostly-ASCII text in UTF-16 has a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 100:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: bytes) -> str:
    """Decode as UTF-8, falling back to this computer's code page and then to Windows-1252."""
    try:
        return data.decode()
    except UnicodeDecodeError:  # by line, so that one stray byte does not garble the rest
        return "\n".join(map(_decode_line, data.split(b"\n")))


def _decode_line(data: bytes) -> str:
    for encoding in ("utf-8", locale.getencoding(), "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")
