"""Late imports of optional dependencies."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

from wbsn.errors import InputError, RigError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


def require(module: str, extra: str, needed_by: str = "this") -> ModuleType:
    """Import `module`, or raise InputError that names the extra of wbsn that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{needed_by} needs {module.partition('.')[0]}, which cannot be imported ({error}); "
            f'install it with: pip install "wbsn[{extra}]"'
        ) from error


def load_plugin(point: "EntryPoint", check: Callable[[Any], None]) -> Any:
    """Load the driver class that an entry point names. `check` raises if it is unsuitable."""
    try:
        driver = point.load()
        if missing := sorted(getattr(driver, "__abstractmethods__", ())):
            raise TypeError(f"it lacks {', '.join(missing)}")
        check(driver)
    except Exception as error:
        raise RigError(
            f"the driver {point.value} cannot be used: {error}. Fix its package or uninstall it."
        ) from error
    return driver
