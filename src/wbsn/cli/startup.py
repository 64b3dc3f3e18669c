"""A faster start and exit for the commands that finish in a second or two."""

import atexit
import gc
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# SciPy's first import reads every attribute of NumPy, which loads these. `measure` needs none.
_UNUSED_IN_NUMPY = ("char", "ctypeslib", "f2py", "random", "strings", "testing")


@contextmanager
def infrequent_gc() -> Iterator[None]:
    """Run the garbage collector rarely. It would otherwise take a fifth of a short command."""
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def quick_start() -> Iterator[None]:
    """Shorten the imports of a command that needs SciPy."""
    with infrequent_gc():
        _defer_unused_numpy()
        yield


def _defer_unused_numpy() -> None:
    """Make the unused parts of NumPy load on their first use, which saves a tenth of a second."""
    import numpy

    for name in _UNUSED_IN_NUMPY:
        spec = None if f"numpy.{name}" in sys.modules else importlib.util.find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)
