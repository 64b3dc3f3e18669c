"""Late imports of optional dependencies."""

import importlib
from types import ModuleType

from wbsn.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise InputError that names the extra of wbsn that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}, which cannot be imported ({error}); "
            f'install it with: pip install "wbsn[{extra}]"'
        ) from error
