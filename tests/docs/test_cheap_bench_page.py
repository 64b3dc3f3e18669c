"""The page of someone who has a sound card and a logic analyser."""

from pathlib import Path

import pytest

from tests.cheap_bench import (
    CARD,
    AnalogOutput,
    feed_sigrok,
    probes_of,
    recorded_card,
    require_sigrok,
)
from wbsn.hil.sim import SimulatedBench


def test_cheap_bench(page, tmp_path, monkeypatch, lacking):
    require_sigrok(lacking)
    page.run("pip install")
    page.run("wbsn example")
    with (
        recorded_card(tmp_path, monkeypatch, lacking) as recorder,
        SimulatedBench(fixture="none") as simulated,
    ):
        card, at, file = (
            AnalogOutput(recorder, monkeypatch),
            simulated.addresses,
            Path("bench.toml"),
        )
        card.simulated = simulated
        text = file.read_text().replace("audio://USB Audio", CARD)
        file.write_text(text.replace("serial:///dev/ttyUSB0?baud=3000000", at["unit"]))
        page.run("wbsn run quick")
        assert card.reading_vrms() == pytest.approx(0.4734, abs=5e-5)
        page.run("wbsn calibrate")

        page.swap = {
            "fx2lafw": "demo?analog_channels=0",
            "serial:///dev/ttyACM0?baud=115200": at["tx"],
            "serial:///dev/ttyACM1?baud=115200": at["rx1"],
        }
        Path("sync.toml").write_text(page.take("[scope]"))
        feed_sigrok(monkeypatch, tmp_path, probes_of(simulated))
        page.run("wbsn run sync")
