import numpy as np
import pytest

from wbsn import Gap
from wbsn.hil.dut.packet_counter import PacketCounter, gaps_between

CYTON, DAISY = PacketCounter(250.0), PacketCounter(125.0, packets=2)


def arrivals_s(numbers, burst_s=0.04, rate_hz=250.0):
    return np.ceil((numbers + 0.5) / rate_hz / burst_s) * burst_s


@pytest.mark.parametrize("burst_s", [0.004, 0.04, 0.45])
@pytest.mark.parametrize("rate_hz", [245.0, 255.0])
@pytest.mark.parametrize("lost", [0, 1, 3, 128, 254, 255, 256, 257, 512, 1000])
def test_a_loss_of_any_length_is_located(lost, rate_hz, burst_s):
    numbers = np.delete(np.arange(2500 + lost), np.s_[700 : 700 + lost])
    rows, positions = CYTON.locate(numbers % 256, arrivals_s(numbers, burst_s, rate_hz))
    assert len(rows) == len(numbers) - 1 and (positions == numbers[rows]).all()


@pytest.mark.parametrize("stall_s", [0.6, 1.024, 3.0])
def test_a_stall_of_the_host_is_no_loss(stall_s):
    numbers = np.arange(2000)
    times_s = arrivals_s(numbers)
    times_s[500:] = np.maximum(times_s[500:], 2 + stall_s)
    rows, positions = CYTON.locate(numbers % 256, times_s)
    assert len(rows) == 1999 and (positions == rows).all()


def test_a_buffer_that_overflows_in_a_stall_loses_what_follows_its_backlog():
    numbers = np.delete(np.arange(3000), np.s_[624:1250])
    times_s = arrivals_s(numbers)
    times_s[500:] = np.maximum(times_s[500:], 5.0)
    rows, positions = CYTON.locate(numbers % 256, times_s)
    assert len(rows) == len(numbers) - 1 and (positions == numbers[rows]).all()


def test_samples_after_a_pause_wait_until_it_is_explained():
    numbers = np.delete(np.arange(600), np.s_[300:556])
    assert CYTON.locate(numbers % 256, arrivals_s(numbers))[1][-1] == 299


def test_a_damaged_counter_costs_one_sample():
    numbers = np.arange(600)
    counters = numbers % 256
    counters[300] ^= 0x40
    rows, positions = CYTON.locate(counters, arrivals_s(numbers))
    assert (positions == rows).all()
    assert gaps_between(positions, 599, "x") == (Gap(300, 1, "x"),)


def test_a_daisy_sample_that_may_mix_two_instants_is_lost():
    counters = np.array([0, 2, 4, 4, 8, 10, 12, 16, 18, 20, 22])
    rows, positions = DAISY.locate(counters, np.arange(11) / 125)
    assert positions.tolist() == [0, 1, 4, 5, 8, 9] and (counters[rows] == 2 * positions).all()


@pytest.mark.parametrize(
    ("previous", "counters", "row"),
    [
        (90, [91, 92, 0, 1], 2),
        (90, [2, 3], 0),
        (253, [254, 255, 0, 1, 2, 3, 4, 5, 0], 8),
        (255, [0, 1], None),
        (254, [0, 1], None),
        (90, [91, 120], None),
    ],
)
def test_only_a_clear_jump_to_the_start_is_a_restart(previous, counters, row):
    assert CYTON.restart_row(np.array(counters), previous) == row


def test_a_constant_is_no_counter():
    assert CYTON.increments(np.arange(300) % 256) and not CYTON.increments(np.zeros(300, int))
