"""Copies the device library out of the installed package, for a firmware's own repository."""

from pathlib import Path

from wbsn.errors import InputError
from wbsn.protocol.generate.dissector import dissector_lua
from wbsn.protocol.generate.documents import vectors_json

_DEVICE = Path(__file__).with_name("device")
# These leave out firmware/build, where a checkout may hold lwIP. pyproject.toml repeats them.
_PATTERNS = (
    *("*.[ch]", "*.txt", "*.json", "*.yml", "zephyr/*"),
    *("firmware/*.[ch]", "firmware/*.ld", "firmware/Makefile"),
    *("firmware/sync/*.[ch]", "firmware/tcp/*.[ch]", "firmware/tcp/*.sh", "firmware/tcp/arch/*.h"),
    *("shim/*.[ch]", "shim/Makefile"),
)


def copy_sdk(folder: Path, *, force: bool = False) -> list[Path]:
    """Write the library, the reference firmware and the test vectors, and return their paths.

    Without `force`, nothing is written if an existing file has different content.
    """
    files = {folder / name: content for name, content in _contents().items()}
    try:
        changed = {
            path: content for path, content in files.items() if not _has_content(path, content)
        }
        if not force and (conflicts := [path for path in changed if path.exists()]):
            others = f" and {len(conflicts) - 1} more" if conflicts[1:] else ""
            raise InputError(
                f"nothing was written, because files that were edited or are from another version "
                f"would be replaced ({conflicts[0]}{others}); give --force to replace them"
            )
        for path, content in changed.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or folder}: {error.strerror}") from error
    return list(files)


def _contents() -> dict[Path, bytes]:
    sources = [path for pattern in _PATTERNS for path in sorted(_DEVICE.glob(pattern))]
    contents = {path.relative_to(_DEVICE): path.read_bytes() for path in sources}
    contents[Path("wbsn.lua")] = dissector_lua().encode()
    return contents | {Path("protocol-vectors.json"): vectors_json().encode()}


def _has_content(path: Path, content: bytes) -> bool:
    # A checkout on Windows may have changed the line endings, which does not count as an edit.
    return path.is_file() and path.read_bytes().splitlines() == content.splitlines()
