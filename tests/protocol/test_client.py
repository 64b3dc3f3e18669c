"""The command state machine, driven directly with made-up times."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from wbsn.errors import DeviceError, InputError
from wbsn.protocol import (
    Ping,
    Pong,
    ReadRegister,
    Reason,
    Refusal,
    Register,
    Resend,
    Scanner,
    Start,
    Started,
    decode,
)
from wbsn.protocol.client import CommandClient, CommandTimeoutError, RefusedError


def commands(data):
    return [decode(*frame) for frame in Scanner().feed(data)]


def test_an_idle_client_sends_nothing_and_ignores_replies():
    client = CommandClient(0)
    assert (client.poll(0), client.next_poll_s, client.has_new_command) == (b"", math.inf, False)
    assert client.receive(Started(1, 0, token=1), 0) is None


def test_commands_go_out_one_at_a_time_in_order():
    client = CommandClient(6)
    first = client.submit(Start(64), 10)
    client.submit(ReadRegister(3), 10)
    assert client.has_new_command
    assert commands(client.poll(1.0)) == [Start(64, token=7)]
    assert (client.poll(1.1), client.has_new_command) == (b"", False)
    assert client.receive(Register(3, 0, token=8), 1.1) is None  # that command is not sent yet
    assert client.receive(Started(1, 0, token=7), 1.2) is first
    assert first.result("U1") == (Started(1, 0, token=7), 1.0, 1.2)
    assert commands(client.poll(1.2)) == [ReadRegister(3, token=8)]


def test_a_retry_is_the_same_frame_and_the_round_trip_counts_from_the_first():
    client = CommandClient(0)
    start = client.submit(Start(), 10)
    frame = client.poll(0)
    assert client.next_poll_s == 0.25
    assert [client.poll(now_s) for now_s in (0.24, 0.25, 0.49, 0.5)] == [b"", frame, b"", frame]
    client.receive(Started(1, 0, token=1), 0.6)
    assert client.receive(Started(1, 0, token=1), 0.7) is None  # the reply to the retry
    assert start.result("U1")[1:] == (0, 0.6)


@pytest.mark.parametrize(("token", "sent_s"), [(1, 0), (2, 0.25), (3, 0.5)])
def test_a_pong_is_timed_from_the_attempt_that_it_answers(token, sent_s):
    client = CommandClient(0)
    ping = client.submit(Ping(), 10)
    sent = b"".join(client.poll(now_s) for now_s in (0, 0.25, 0.5))
    assert [command.token for command in commands(sent)] == [1, 2, 3]
    client.receive(Pong(0, 1, token=token), 0.6)
    assert ping.result("U1")[1:] == (sent_s, 0.6)


def test_tokens_wrap_around_and_skip_zero():
    client = CommandClient(0xFFFE)
    client.submit(Ping(), 10)
    assert [command.token for command in commands(client.poll(0) + client.poll(1))] == [0xFFFF, 1]
    assert client.receive(Pong(0, 1, token=0), 1) is None


@pytest.mark.parametrize("allow_retry", [True, False])
def test_the_deadline_counts_from_the_first_attempt(allow_retry):
    client = CommandClient(0)
    client.submit(Start(), 1)
    client.poll(100)
    assert client.poll(100.9)
    assert client.next_poll_s == 101
    with pytest.raises(CommandTimeoutError, match="no answer to Start in 1 s"):
        client.poll(101, allow_retry=allow_retry)


def test_a_full_send_buffer_delays_retries_but_not_new_commands():
    client = CommandClient(0)
    client.submit(Start(), 10)
    frame = client.poll(0, allow_retry=False)
    assert commands(frame) == [Start(token=1)]
    assert (client.poll(1, allow_retry=False), client.poll(1)) == (b"", frame)


def test_a_preamble_is_sent_once_and_its_replies_are_ignored():
    client = CommandClient(0)
    client.submit(Start(), 10, preamble=[Resend(1, 0, 8)])
    assert commands(client.poll(0)) == [Resend(1, 0, 8, token=1), Start(token=2)]
    assert client.receive(Refusal(Resend.TYPE, Reason.BUSY, token=1), 0) is None
    assert commands(client.poll(1)) == [Start(token=2)]


def test_a_late_reply_to_a_cancelled_command_does_not_answer_the_next():
    client = CommandClient(0)
    client.submit(Start(), 10)
    client.poll(0)
    client.cancel_all()
    client.submit(Start(), 10)
    assert commands(client.poll(0)) == [Start(token=2)]
    assert client.receive(Started(1, 0, token=1), 0) is None


@pytest.mark.parametrize(
    ("reply", "error", "message"),
    [
        (Refusal(Start.TYPE, Reason.BUSY, token=1), RefusedError, "U1 refused Start: it is busy"),
        (Refusal(Start.TYPE, Reason(99), token=1), RefusedError, "reason 99"),
        (Register(0, 0, token=1), DeviceError, "U1 answered Start with Register"),
    ],
)
def test_a_reply_that_is_no_acknowledgement_raises(reply, error, message):
    client = CommandClient(0)
    client.submit(Start(), 10)
    client.poll(0)
    with pytest.raises(error, match=message):
        client.receive(reply, 0).result("U1")


def test_a_command_that_cannot_be_encoded_is_not_queued():
    client = CommandClient(0)
    with pytest.raises(InputError, match="ReadRegister"):
        client.submit(ReadRegister(256), 10)
    assert client.poll(0) == b""


@given(st.lists(st.integers(0, 3), max_size=40))
def test_each_command_gets_its_own_reply_however_replies_are_lost_or_repeated(copies):
    client, replies = CommandClient(0xFFFD), []
    transactions = [client.submit(ReadRegister(address), 1000) for address in range(5)]
    for now_s, count in enumerate(copies + [1] * 5):
        for command in commands(client.poll(now_s)):
            replies += [Register(command.address, 0, token=command.token)] * count
        for reply in replies:  # includes every earlier reply again
            client.receive(reply, now_s)
    assert [each.result("U1").reply.address for each in transactions] == list(range(5))
