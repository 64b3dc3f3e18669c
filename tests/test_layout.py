"""Rules for the source as a whole."""

import ast
import graphlib
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import pytest

import wbsn

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = {"wbsn": "src/wbsn"} | {f"wbsn.{n}": n for n in ("protocol", "cext", "host", "hil")}


@pytest.fixture(scope="module")
def modules():
    """Each source module's syntax tree and package, by its name."""
    found = {}
    for package, folder in PACKAGES.items():
        for path in (ROOT / folder).rglob("*.py"):
            parts = package, *path.relative_to(ROOT / folder).with_suffix("").parts
            name = ".".join(parts).removesuffix(".__init__")
            found[name] = ast.parse(path.read_bytes()), ".".join(parts[:-1])
    assert wbsn.Recording.__module__ in found
    return found


def executed_nodes(node):
    """Yield every node, inside functions too, except those under `if TYPE_CHECKING`."""
    for_types = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield child
        yield from executed_nodes(child)


def imported_modules(tree, package, known):
    for node in executed_nodes(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{base}.{alias.name}" if f"{base}.{alias.name}" in known else base


def test_no_class_name_outside_the_simulator_is_defined_twice(modules):
    places = defaultdict(list)
    for name, (tree, _) in modules.items():
        if not f"{name}.".startswith("wbsn.hil.sim."):
            for node in ast.walk(tree):
                if isinstance(node, ast.ClassDef):
                    places[node.name].append(name)
    assert {name: where for name, where in places.items() if len(where) > 1} == {}


def test_there_are_no_import_cycles(modules):
    imports = {
        name: set(imported_modules(tree, package, modules)) & modules.keys()
        for name, (tree, package) in modules.items()
    }
    graphlib.TopologicalSorter(imports).prepare()  # its CycleError lists the modules
