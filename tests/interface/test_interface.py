import importlib

import pytest

from tests.interface.surface import ROOT, extends, listed, pinned, surface


def test_the_interface_is_as_pinned():
    before, now = set(pinned()), set(surface())
    lost = {old for old in before - now if not any(extends(new, old) for new in now)}
    assert not lost, "a released program may rely on these; only add optional arguments"
    assert not now - before, "if these are to be public for good, run `make pin`"


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("f(a, b=(1, 2), c=0, *, d=1)", True),
        ("f(a, b=(1, 2), *, e=None, d=1)", True),
        ("f(a, b=(1, 2), *, d=1, e)", False),
        ("f(a, c=0, b=(1, 2), *, d=1)", False),
        ("f(a, b=(1, 3), *, d=1)", False),
        ("f(a, b=(1, 2))", False),
        ("g(a, b=(1, 2), *, d=1)", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(new, fits):
    assert extends(new, "f(a, b=(1, 2), *, d=1)") == fits


def test_the_page_lists_what_each_module_exports():
    for module, names in listed().items():
        assert sorted(names) == sorted(importlib.import_module(module).__all__), module


def test_no_other_module_claims_to_be_public():
    sources = [*ROOT.glob("src/wbsn/*.py"), *ROOT.glob("src/wbsn/cli/**/*.py")]
    sources += [
        p for part in ("protocol", "cext", "host", "hil") for p in ROOT.glob(f"{part}/**/*.py")
    ]
    claims = [path for path in sources if "\n__all__ =" in path.read_text("utf-8")]
    assert len(claims) == len(listed()), claims
