"""How the driver handles a unit's log messages and resets."""

import pytest

from wbsn import protocol as p
from wbsn.errors import LinkError
from wbsn.host.driver.log import KEPT_LINES, Reset, UnitLog

from ..mock_units import MockSensor, MockSync, until


def message(number, text=b"ready", level=p.LogLevel.INFO):
    return p.Log(number, 1_500_000, level, len(text), text)


@pytest.mark.parametrize("kind", [MockSensor, MockSync])
def test_a_reset_is_detected_once_and_the_unit_is_usable_again(kind, connect):
    mock, unit = connect(kind)
    assert unit.detect_reset() is None
    mock.reboot()
    assert unit.detect_reset().serial == "U1"
    assert unit.detect_reset() is None
    assert unit.ping().boot_id == 2
    assert sum("the unit restarted" in line.text for line in unit.log) == 1


def test_a_dropped_connection_is_no_reset(connect):
    mock, unit = connect()
    mock.drop()
    mock.online = True
    assert unit.detect_reset() is None
    assert unit.ping().boot_id == 1


def test_waiting_for_a_restart_that_never_comes_ends(connect):
    _, unit = connect()
    unit._timeout_s = 0.5
    with pytest.raises(LinkError):
        unit.wait_for_restart()


def test_log_messages_stay_printable_and_cost_no_samples(connect):
    mock, unit = connect()
    pending = unit.begin_capture(64)
    mock.inject(p.encode(message(7, b"\x1b[2J9 \xc2\xb5s\n\xff\r\n", p.LogLevel.ERROR)))
    assert pending.run().lost_samples == 0
    [line] = until(lambda: [line for line in unit.log if line.level == "error"])
    assert str(line).endswith(r" U1 [1.500000] error: \x1b[2J9 µs\n\xff")


def test_lost_messages_are_counted_from_the_first_seen_and_from_a_reset():
    log = UnitLog()
    for number in (40, 41, 45):
        log.add_message("U1", message(number))
    log.add_reset(Reset("U1", p.ResetReason.FAULT, 0x8001A2C))
    log.add_message("U1", message(2))
    assert [line.text for line in log if line.level == "host"] == [
        "log messages lost: 3",
        "the unit restarted (reset reason: processor fault, detail 0x08001a2c)",
        "log messages lost: 2",
    ]


def test_a_follower_gets_every_line_although_few_are_kept():
    log, seen = UnitLog(), []
    log.add_message("U1", message(0))
    log.follow(seen.append)
    for number in range(1, KEPT_LINES + 5):
        log.add_message("U1", message(number))
    assert (len(seen), len(list(log))) == (KEPT_LINES + 5, KEPT_LINES)
