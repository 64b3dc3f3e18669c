"""The sync unit's driver."""

import numpy as np
import pytest

from wbsn.errors import DeviceError, InputError, LinkError
from wbsn.protocol import (
    PulseTimes,
    Role,
    SyncMode,
    pulse_intervals_us,
)

from ..mock_units import MockSync, altering


def test_a_transmitter_reports_every_pulse_time(connect):
    mock, unit = connect(MockSync)
    unit.transmit(2, 0.1, pulses=150, variation_s=0.25, seed=7)
    mock.wait(1000)
    expected = np.cumsum(pulse_intervals_us(2_000_000, 250_000, 7, 150)) / 1e6
    np.testing.assert_array_equal(unit.pulse_times_s(), expected)
    np.testing.assert_array_equal(unit.pulse_times_s(140), expected[140:])
    assert (unit.status().pulses_sent, len(unit.pulse_times_s(150))) == (150, 0)


def test_overwritten_pulse_times_are_nan(connect):
    mock, unit = connect(MockSync, pulse_times=4)
    unit.transmit(1, 0.1)
    mock.wait(6)
    np.testing.assert_array_equal(unit.pulse_times_s(), [np.nan, np.nan, 3, 4, 5, 6])


def test_pulse_numbers_count_on_past_the_wrap(connect):
    mock, unit = connect(MockSync)
    unit.transmit(1, 0.1)
    mock.device._unit.sent = 2**32 - 4
    mock.wait(2)
    np.testing.assert_array_equal(unit.pulse_times_s(2**32 - 4), [1, 2])
    mock.wait(100)
    times_s = unit.pulse_times_s(2**32 - 2)
    np.testing.assert_array_equal(times_s[2:], np.arange(5, 103))
    assert (np.isnan(times_s[:2]) | (times_s[:2] == [3, 4])).all()  # a unit need not give these
    np.testing.assert_array_equal(unit.pulse_times_s(2**32 + 96), [101, 102])
    assert len(unit.pulse_times_s(2**32 + 99)) == 0
    with pytest.raises(InputError, match="98 pulses were sent"):
        unit.pulse_times_s(2**31)


def test_a_page_of_pulse_times_may_span_the_wrap(connect):
    mock, unit = connect(MockSync)
    mock.outgoing = altering(
        PulseTimes, first=2**32 - 1, pulses_sent=1, times_us=(10**6, 2 * 10**6)
    )
    np.testing.assert_array_equal(unit.pulse_times_s(2**32 - 2), [np.nan, 1, 2])
    with pytest.raises(DeviceError, match="pulse 4294967295 when asked for pulse 0"):
        unit.pulse_times_s(2**32)


def test_sync_roles_and_going_quiet_on_close(connect):
    mock, unit = connect(MockSync)
    assert unit.receive().role is Role.RECEIVER
    mock.device.hear()
    assert unit.status().pulses_received == 1
    assert unit.off().mode is SyncMode.OFF
    for wrong in (
        {"width_s": 1},
        {"width_s": 1e-5},
        {"variation_s": 0.5},
        {"period_s": float("inf")},
        {"pulses": -1},
    ):
        with pytest.raises(InputError):
            unit.transmit(**{"period_s": 1, "width_s": 0.5} | wrong)
    unit.external()
    assert mock.device.trigger(5)
    unit.close()
    assert not mock.device.trigger(6)
    with pytest.raises(LinkError, match="closed"):
        unit.ping()
