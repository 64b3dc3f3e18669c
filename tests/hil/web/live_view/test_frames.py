"""What the view draws, against closed forms."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wbsn.hil.metrology import Estimate
from wbsn.hil.web.live_view.buffer import BUFFER_SAMPLES, SampleBuffer
from wbsn.hil.web.live_view.electrodes import judge_electrode
from wbsn.hil.web.live_view.frames import DisplaySettings, TraceDecimator, spectrum_of
from wbsn.host.network import Began, Samples
from wbsn.host.recording import Channel

RATE_HZ, UV_PER_COUNT = 2048.0, 0.2


def buffer_of(counts=(), band="eeg", rate_hz=RATE_HZ):
    channels = Channel("1", "uV", UV_PER_COUNT), Channel("sync")
    buffer = SampleBuffer(
        Began("U", "U", channels, rate_hz, 0, 0.0, datetime.now(UTC), {"band": band})
    )
    return add(buffer, counts)


def add(buffer, counts, digital=None):
    counts = np.rint(counts).astype(np.int16).reshape(-1, 1)
    digital = np.zeros(len(counts), bool) if digital is None else digital
    buffer.add(Samples("U", buffer.end, counts, digital, 0.0, buffer.began.channels[0].scale))
    return buffer


def sine(hz, seconds=8, peak_uv=1000):
    return peak_uv / UV_PER_COUNT * np.sin(2 * np.pi * hz * np.arange(seconds * RATE_HZ) / RATE_HZ)


def butterworth(hz, low_hz, high_hz):
    at, low, high = np.tan(np.pi * np.array([hz, low_hz, high_hz]) / RATE_HZ)
    return 1 / np.sqrt((1 + (low / at) ** 4) * (1 + (at / high) ** 4))


@pytest.mark.parametrize("hz", [1, 11, 71, 449])
@pytest.mark.parametrize(("band", "corners"), [("eeg", (1, 70)), ("emg", (20, 450))])
def test_a_sine_is_as_tall_as_the_filter_makes_it(hz, band, corners):
    columns, _ = TraceDecimator(buffer_of(sine(hz) + 9000, band), DisplaySettings()).advance()
    expected_uv = 1000 * butterworth(hz, *corners)
    assert len(columns) == 400
    assert columns[:, 0].max() == pytest.approx(expected_uv, rel=0.005, abs=0.3)


@pytest.mark.parametrize(("hz", "left_uv"), [(50, 0), (11, 1000)])
def test_the_notch_takes_the_mains_alone(hz, left_uv):
    columns, _ = TraceDecimator(
        buffer_of(sine(hz)), DisplaySettings(passband="none", notch_hz=50)
    ).advance()
    assert columns[:, 0].max() == pytest.approx(left_uv, abs=1)


def test_a_spike_and_a_pulse_of_one_sample_are_seen_at_their_time():
    counts = np.zeros(20 * 2048 + 1)
    counts[5 * 2048 + 9] = -500
    buffer = add(buffer_of(), counts, counts != 0)
    columns, _ = TraceDecimator(
        buffer, DisplaySettings(seconds=20, columns=100, passband="none")
    ).advance()
    assert np.argwhere(columns).tolist() == [[25, 0, 0], [25, 1, 1]]
    assert (columns[25, 0, 0], buffer.pulses) == (-100, 1)


@settings(max_examples=30)
@given(st.lists(st.integers(-40, 300).filter(bool), min_size=1, max_size=12), st.integers(1, 4000))
def test_the_columns_do_not_depend_on_how_the_samples_came(lengths, width):
    buffer, rng, settings = (
        buffer_of(),
        np.random.default_rng(0),
        DisplaySettings(seconds=2, columns=width),
    )
    traces, parts = TraceDecimator(buffer, settings), []
    for length in lengths:
        add(buffer, rng.normal(0, 99, length)) if length > 0 else buffer.skip(buffer.end, -length)
        parts.append(traces.advance()[0])
    np.testing.assert_allclose(
        np.concatenate(parts), TraceDecimator(buffer, settings).advance()[0], atol=1e-4
    )


def test_lost_samples_stay_a_hole_and_no_filter_rings_across_it():
    buffer = buffer_of(np.full(2048, 5000))
    buffer.skip(2048, 512)
    columns, _ = TraceDecimator(
        add(buffer, np.full(1537, -5000)), DisplaySettings(seconds=2, columns=64)
    ).advance()
    holes = np.isnan(columns).all(axis=(1, 2))
    assert np.flatnonzero(holes).tolist() == list(range(31, 40))
    assert np.abs(columns[~holes]).max() < 1e-3


def test_a_browser_that_fell_behind_gets_one_window_of_the_newest():
    buffer = buffer_of(np.zeros(4096))
    traces = TraceDecimator(buffer, DisplaySettings(passband="none"))
    traces.advance()
    buffer.skip(buffer.end, 10**9)
    columns, fresh = traces.advance()
    assert (len(columns), fresh, np.isnan(columns).all()) == (400, True, True)
    columns, fresh = TraceDecimator(
        add(buffer, np.full(BUFFER_SAMPLES, 5)), DisplaySettings(passband="none")
    ).advance()
    assert (columns[:, 0] == 1).all()


def test_channels_and_corners_that_a_unit_lacks_are_left_out():
    buffer = buffer_of(np.ones(999), "emg", rate_hz=100.0)
    assert TraceDecimator(buffer, DisplaySettings(first=9, last=16)).advance()[0].shape == (
        400,
        1,
        2,
    )
    assert np.isfinite(TraceDecimator(buffer, DisplaySettings(notch_hz=60)).advance()[0]).all()
    assert spectrum_of(buffer, 2) is None


def test_a_railed_channel_is_named():
    assert buffer_of([0, 32766, -32767]).clipped(9) == []
    assert buffer_of([0, -32768]).clipped(9) == buffer_of([32767]).clipped(9) == [1]


def test_the_spectrum_has_the_noise_density_and_the_line():
    noise = np.random.default_rng(1).normal(0, 32 / UV_PER_COUNT, 8 * 2048)
    found = spectrum_of(buffer_of(noise + sine(50, peak_uv=100)), 1)
    density = np.array(found["density"])
    assert found["hz"][density.argmax()] == 50
    assert np.sqrt(np.mean(density[100:] ** 2)) == pytest.approx(32 / 1024**0.5, rel=0.03)


@pytest.mark.parametrize(
    ("ohms", "shown"),
    [
        (Estimate(4720, 50), ("4.7k", "pass")),
        (Estimate(123e3, 500), ("120k", "fail")),
        (Estimate(998e3, 500), ("1M", "fail")),
        (Estimate(30e6, bound="lower"), (">30M", "fail")),
        (Estimate(9e3, 10, flags=("clipped",)), ("clips", "fail")),
        (Estimate(300, bound="upper"), ("?", "skipped")),
        (Estimate(3000, bound="lower"), ("?", "skipped")),
        (Estimate(3000, 2000), ("?", "skipped")),
        (Estimate.missing(), ("?", "skipped")),
    ],
)
def test_an_electrode_is_good_only_on_a_clear_tone(ohms, shown):
    reading = judge_electrode(1, ohms, limit_kohm=50)
    assert (reading.text, reading.verdict) == shown
