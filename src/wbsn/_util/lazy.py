"""Lazy loading of public names, because importing numpy and scipy takes up to a second."""

from collections.abc import Callable, Mapping
from importlib import import_module


def lazy_names(package: str, names_by_module: Mapping[str, str]) -> Callable[[str], object]:
    """Return a package's `__getattr__`, given each submodule's names separated by spaces."""
    homes = {name: module for module, names in names_by_module.items() for name in names.split()}

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        found = getattr(import_module(f"{package}.{homes[name]}"), name)
        setattr(import_module(package), name, found)  # so that later uses cost nothing
        return found

    return load
