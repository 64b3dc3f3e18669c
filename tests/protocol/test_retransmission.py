"""The retransmission planner, under the capture's policy and the live stream's."""

import pytest

from wbsn.protocol import Capability, Hello, Resend, Started, UnitKind
from wbsn.protocol.retransmission import CAPTURE_POLICY, LIVE_POLICY, RetransmissionPlanner

TEN_RANGES = [range(start, start + 4) for start in range(0, 100, 10)]
both_policies = pytest.mark.parametrize("policy", [CAPTURE_POLICY, LIVE_POLICY])


def make_planner(policy, first_index=0, capabilities=Capability.RESEND):
    hello = Hello(UnitKind.SENSOR, 0, "U1", "", 1, capabilities, ring_samples=128)
    return RetransmissionPlanner(policy, hello, Started(3, first_index))


@both_policies
def test_positions_become_indices_across_the_wrap(policy):
    planner = make_planner(policy, first_index=2**32 - 8)
    requests, abandoned = planner.next_round([range(4, 12), range(20, 21)], end=100)
    assert (requests, abandoned) == ([Resend(3, 2**32 - 4, 8), Resend(3, 12, 1)], [])


@both_policies
def test_only_what_is_still_in_the_ring_is_requested(policy):
    planner = make_planner(policy)
    assert planner.oldest_available(200) == 72
    assert planner.next_round([range(10), range(60, 80)], end=200).requests == [Resend(3, 72, 8)]


@both_policies
def test_nothing_is_requested_from_a_unit_that_cannot_resend(policy):
    planner = make_planner(policy, capabilities=Capability(0))
    assert planner.next_round([range(90, 100)], end=100) == ([], [])


@pytest.mark.parametrize(
    ("policy", "ranges", "rounds", "abandoned"),
    [(CAPTURE_POLICY, 10, 8, TEN_RANGES), (LIVE_POLICY, 8, 12, TEN_RANGES[:1])],
)
def test_rounds_that_recover_nothing_end_in_giving_up(policy, ranges, rounds, abandoned):
    planner = make_planner(policy)
    for _ in range(rounds):
        assert len(planner.next_round(TEN_RANGES, end=100).requests) == ranges
    assert planner.next_round(TEN_RANGES, end=100) == ([], abandoned)


def test_a_capture_continues_while_any_range_makes_progress():
    planner = make_planner(CAPTURE_POLICY)
    for start in range(50, 90):
        assert len(planner.next_round([range(4), range(start, 100)], end=100).requests) == 2


def test_a_live_stream_abandons_its_oldest_range_and_continues_with_the_rest():
    planner = make_planner(LIVE_POLICY)
    rounds = [planner.next_round([range(4), range(start, 100)], end=100) for start in range(50, 63)]
    assert [each.abandoned for each in rounds] == [[]] * 12 + [[range(4)]]
    assert planner.next_round([range(62, 100)], end=100).requests == [Resend(3, 62, 38)]
