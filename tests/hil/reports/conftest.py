import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from wbsn.hil.results.record import (
    Contribution,
    Figure,
    InstrumentIdentity,
    Measurement,
    PlanIdentity,
    Record,
    Series,
    StepOutcome,
    UnitIdentity,
)

HOSTILE = (
    "</title><script>alert(1)</script>\"'><img src=x>[/red]$\\x{$ ]]> \x1b[2J\0\u202e{{7*7}}中"
)


def row(name, value, unit, u=None, channel=None, low=None, high=None, bound=None, **conditions):
    budget = [("fit", 0.6, False), ("stimulus level", 0.8, True)] if u else []
    return Measurement(
        name=name,
        channel=None if channel is None else str(channel),
        value=value,
        unit=unit,
        uncertainty=u,
        bound=bound,
        conditions=conditions,
        budget=[Contribution(source=s, uncertainty=u * part, bench=b) for s, part, b in budget],
        published="2.0 ± 0.2 µV" if name == "noise_rms" else None,
    ).judged(low, high)


def board_rows():
    rng = np.random.default_rng(0)
    for channel in range(1, 33):
        noise = 4.5 if channel == 7 else rng.normal(2, 0.2)
        yield row("noise_rms", noise, "uV", 0.021, channel, high=3, band="eeg")
        yield row("gain", rng.normal(192, 1), "V/V", 0.25, channel, 188.16, 195.84)
        yield row("imd3", rng.normal(-101, 1), "dB", None, channel, bound="upper")
        for band, corner_hz in (("eeg", 0.1), ("emg", 10)):
            for hz in np.geomspace(0.05, 900, 20).tolist():
                db = -10 * np.log10((1 + (corner_hz / hz) ** 2) * (1 + (hz / 500) ** 6))
                yield row("response", db, "dB", 0.01, channel, band=band, frequency_hz=hz)
        for vpp in (0.002, 0.008):
            for hz in (1, 10, 20, 40, 80, 100):
                limit = 0.36 if 20 <= hz <= 80 else 0.8
                thd = rng.normal(0.6, 0.03) * limit
                yield row("thd", thd, "%", 0.01, channel, 0, limit, frequency_hz=hz, input_vpp=vpp)
    for index, receiver in enumerate(("rx1", "rx2", "rx3")):
        yield row("sync_latency", 400.0 + index, "us", 0.1, receiver, high=488, pulses=200 - index)
    yield row("clock_error", 99.0, "ppm", 2.0, None, -100, 100)
    yield row("cmrr", None, "dB", None, 8).skipped("affected by channel 7").judged(75, None)


@pytest.fixture(scope="session")
def make_row():
    return row


@pytest.fixture(scope="session")
def record():
    """A made-up run in which channel 7 is noisy."""
    started = datetime(2026, 1, 5, 9, 30, tzinfo=UTC)
    return Record(
        simulated=True,
        serial="SU-0042",
        signal_seconds=9.4,
        started_at=started,
        finished_at=started + timedelta(seconds=12),
        plan=PlanIdentity(name="characterize", version="1", sha256="ab" * 32),
        units=[UnitIdentity(role="sensor", serial="SU-0042", firmware="1.2.0")],
        diagnosis=["channel 7 is noisy"],
        warnings=["the attenuator is due for calibration"],
        steps=[StepOutcome(name="supply", status="skipped", required=False, reason="no supply")],
        measurements=list(board_rows()),
    ).concluded()


@pytest.fixture(scope="session")
def hostile():
    """A record and a figure with markup and control codes wherever text goes."""
    text = HOSTILE
    rows = [
        Measurement(
            **dict.fromkeys(["name", "unit", "reason", "published", "step"], text),
            channel=f"{text}{index}",
            value=float(index),
            uncertainty=0.1,
            flags=[text],
            conditions={text: text},
            budget=[Contribution(source=text, uncertainty=0.1)],
        ).judged(None, 3)
        for index in range(5)
    ]
    fields = ["error", "run_id", "serial", "lot", "station", "operator", "software", "bench"]
    record = Record(
        **dict.fromkeys(fields, text),
        plan=PlanIdentity(name=text, version=text, sha256=text),
        units=[UnitIdentity(role=text, serial=text, firmware=text)],
        instruments=[InstrumentIdentity(role=text, identity=text)],
        diagnosis=[text],
        warnings=[text, "x" * 500],
        steps=[StepOutcome(name=text, status="error", reason=text)],
        measurements=[*rows, rows[0].skipped(text)],
    ).concluded()
    series = [Series(label=text, x=[1, 2], y=[1, None])]
    return record, [Figure(title=text, kind="lines", x_label=text, y_label=text, series=series)]


@pytest.fixture(scope="module")
def browser(lacking):
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        lacking("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path)
        yield browser
        browser.close()
