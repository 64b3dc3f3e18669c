import re
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

from wbsn.errors import InputError, RigError
from wbsn.hil.config.bench import FixtureEntry
from wbsn.hil.instruments import Routing, open_fixture, open_supply, registry

ENTRY_POINTS = """
[wbsn.instruments]
e36300 = mylab:E36300
[wbsn.relay_boards]
Acme = mylab:Acme
"""
BOARD = """
from wbsn.hil.instruments import RelayBoard
class Acme(RelayBoard):
    identity, states = "Acme", []
    def __init__(self, port, relays, trace): ...
    def switch(self, closed): self.states.append(closed)
    def close(self): ...
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lays out a package with an entry point, as pip would."""

    def lay_out(source, entry_points=ENTRY_POINTS):
        (tmp_path / "mylab.py").write_text(source)
        (info := tmp_path / "mylab-1.0.dist-info").mkdir()
        (info / "METADATA").write_text("Name: mylab\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(entry_points)
        monkeypatch.syspath_prepend(tmp_path)
        registry._plugin_drivers.cache_clear()

    yield lay_out
    registry._plugin_drivers.cache_clear()
    sys.modules.pop("mylab", None)


def test_the_driver_in_the_manual_works_from_a_users_package(lab, install):
    manual = (Path(__file__).parents[3] / "docs" / "instruments.md").read_text("utf-8")
    blocks = dict(re.findall(r"```(python|toml)\n(.*?)```", manual, re.DOTALL))  # the last of each
    ((group, points),) = tomllib.loads(blocks["toml"])["project"]["entry-points"].items()
    install(blocks["python"], "\n".join([f"[{group}]", *map(" = ".join, points.items())]))
    served = lab.supply()
    served.instrument = SimpleNamespace(
        feed=lambda data: b"0\n" * data.count(b"?"), disconnected=int
    )
    served.on(rb"IDN", lambda _: b"Keysight Technologies,E36312A,MY5,2.1\n")
    served.on(rb"VOLT\?", lambda _: b"+3.3E+00\n")
    with open_supply(served.address) as supply:
        supply.power(2, 3.3, 0.1)
        assert supply.volts(2).value == 3.3
    assert re.search(rb"OUTP 1,\(@2\).*OUTP 0,\(@2\)", served.heard, re.DOTALL)


@pytest.mark.parametrize(
    ("source", "why"),
    [
        ("import not_installed", "No module named"),
        ("class E36300: ...", "must subclass ScpiDriver"),
        ("from wbsn.hil.instruments import *\nclass E36300(ScpiDriver, Supply): ...", "lacks amps"),
    ],
)
def test_a_broken_package_is_named(lab, install, source, why):
    install(source)
    with pytest.raises(RigError, match=f"mylab:E36300 cannot be used: .*{why}"):
        open_supply(lab.supply().address)


def test_a_relay_board_from_a_users_package(install):
    install(BOARD)
    entry = FixtureEntry(kind="numato", boards=[{"port": "slot 1", "relays": 32}])
    with open_fixture(entry.model_copy(update={"kind": "acme"})) as fixture:
        fixture.route(Routing(frozenset({5})))
    assert sys.modules["mylab"].Acme.states == [{4}, set()]
    with pytest.raises(InputError, match="did you mean 'acme'"):
        open_fixture(entry.model_copy(update={"kind": "acne"}))
