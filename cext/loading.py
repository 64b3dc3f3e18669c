"""Makes a cffi module safe to use from several threads."""

from typing import Any


def build_types(ffi: Any, lib: Any) -> None:
    """Build all of a module's C types now.

    cffi otherwise builds each at first use, and aborts the process if two threads do so at once.
    """
    typedefs, structs, _ = ffi.list_types()
    for name in (*typedefs, *(f"struct {each}" for each in structs)):
        getattr(ffi.typeof(name), "fields", None)
    for name in dir(lib):
        getattr(lib, name)
