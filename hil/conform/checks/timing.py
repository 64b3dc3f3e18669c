"""Checks of a unit's clock and sample counter, and of a sync unit's pulse trains."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wbsn._util.clock import monotonic
from wbsn.hil.conform.probes import POLL_S, Probe, SensorProbe, SyncProbe
from wbsn.hil.conform.rules import (
    BOTH,
    SENSOR,
    SYNC,
    CheckList,
    Measured,
    Transmission,
    Undecided,
    Violation,
    require,
    require_equal,
    require_fields,
)
from wbsn.protocol import (
    Capability,
    ConfigureSync,
    GetPulseTimes,
    GetSyncSettings,
    Identify,
    Ping,
    Pong,
    Reason,
    Role,
    SyncMode,
    index_distance,
    pulse_intervals_us,
)
from wbsn.protocol.codes import MAX_PULSE_PERIOD_US, MAX_PULSE_TIMES

clock_checks = CheckList()
TOLERANCE = 0.005  # finds a wrong divider. A crystal's error is the plans' `clock_error`.
_MIN_S, _MIN_TO_FAIL_S, _MAX_S = 0.5, 2.0, 12.0
_MIN_READINGS = 24
_IDLE_S = 0.2


class ClockReading(NamedTuple):
    """One moment, as read from a reference clock and from the clock under test."""

    reference_s: float
    tested_s: float  # may lag behind the reference by a varying time, but never lead
    lag_s: float  # the largest possible lag, where that is known
    line: Transmission


def relative_error(readings: list[ClockReading]) -> tuple[float, float, list[Transmission]]:
    """Return the tested clock's relative rate error, its uncertainty, and the readings used.

    The two readings are those with the least lag in the first and in the last third.
    """
    reference_s = np.array([each.reference_s for each in readings])
    lead_s = np.array([each.tested_s for each in readings]) - reference_s
    third = len(readings) // 3
    ends = np.arange(third), np.arange(len(readings) - third, len(readings))
    error, span_s = 0.0, 0.0
    for _ in range(2):  # the second pass removes the slope, which looks like lag
        early, late = (end[np.argmax((lead_s - error * reference_s)[end])] for end in ends)
        if (span_s := reference_s[late] - reference_s[early]) <= 0:
            return 0.0, np.inf, []
        error = (lead_s[late] - lead_s[early]) / span_s
    level_s = lead_s - error * reference_s
    scatter_s = max(level_s[end].max() - np.quantile(level_s[end], 0.75) for end in ends)
    uncertainty_s = max(scatter_s, readings[early].lag_s, readings[late].lag_s)
    return float(error), float(uncertainty_s / span_s), [readings[early].line, readings[late].line]


def _require_same_rate(
    unit: Probe, read: Callable[[], ClockReading], describe: Callable[[float], str]
) -> str:
    """Compare two clocks until the result is decisive, so a slow link or host only costs time."""
    start_s, readings, error, uncertainty = monotonic(), [], 0.0, np.inf
    while (elapsed_s := monotonic() - start_s) < _MAX_S:
        readings.append(read())
        unit.pause(POLL_S)
        if elapsed_s < _MIN_S or len(readings) < _MIN_READINGS or len(readings) % 6:
            continue
        error, uncertainty, lines = relative_error(readings)
        if abs(error) + uncertainty <= TOLERANCE:
            return Measured(f"{describe(1 + error)} ± {uncertainty:.2%}")
        if abs(error) - 2 * uncertainty > TOLERANCE and elapsed_s > _MIN_TO_FAIL_S:
            raise Violation(f"{describe(1 + error)}, which is {error:+.1%} off", lines=lines)
    raise Undecided(
        f"{describe(1 + error)} ± {uncertainty:.2%}; try again on a less busy host or link"
    )


@clock_checks.of("clock", BOTH, "one-reply")
def clock(unit: Probe) -> str:
    last_us = 0

    def read() -> ClockReading:
        nonlocal last_us
        sent_s = monotonic()
        clock_us = unit.ask(Ping()).clock_us
        now_s = monotonic()
        require(clock_us >= last_us, f"the clock went back from {last_us} to {clock_us} µs")
        last_us = clock_us
        return ClockReading(now_s, clock_us / 1e6, now_s - sent_s, unit.client.latest)

    unit.start_simulated_clock()
    return _require_same_rate(
        unit, read, lambda x: f"{x * 1e6:.0f} µs per second of the host's clock"
    )


@clock_checks.of("sample-rate", SENSOR, "clock", "mid-stream")
def sample_rate(unit: SensorProbe) -> str:
    rate_hz, stream = unit.hello.rate_hz, unit.start()

    def read() -> ClockReading:
        pong = unit.ask(Ping())
        taken = stream.position_of(pong.end_index)
        return ClockReading(pong.clock_us / 1e6, taken / rate_hz, 0.0, unit.client.latest)

    return _require_same_rate(
        unit, read, lambda x: f"{x * rate_hz:.1f} Hz for {rate_hz} Hz nominal"
    )


def least_lagging_pong(unit: SensorProbe) -> Pong:
    """Return the Pong whose counter lags least of several, as a unit may count in batches."""
    pongs = [unit.ask(Ping()) for _ in range(5)]
    return max(pongs, key=lambda pong: excess_samples(unit, pongs[0], pong))


def excess_samples(unit: SensorProbe, before: Pong, after: Pong) -> float:
    due = (after.clock_us - before.clock_us) * unit.hello.rate_hz / 1e6
    return index_distance(before.counter, after.counter) - due


@clock_checks.of("counter", SENSOR, "sample-rate")
def counter(unit: SensorProbe) -> str | None:
    slack = _IDLE_S * unit.hello.rate_hz / 4
    actions: dict[str, Callable[[], object]] = {
        "a pause": lambda: unit.pause(_IDLE_S),
        "Configure": unit.configure,
        "a stream": lambda: unit.capture(round(4 * slack), None),
    }

    def jump_over(action: Callable[[], object]) -> float:
        before = least_lagging_pong(unit)
        action()
        return excess_samples(unit, before, least_lagging_pong(unit))

    for name, action in actions.items():
        if all(abs(jump := jump_over(action)) > slack for _ in range(3)):
            raise Violation(f"over {name}, the counter moved {jump:+.0f} samples against the clock")
    if unit.clock_is_paused():
        return "not checked: counting while idle, since this simulated unit's clock stops then"
    return None


sync_checks = CheckList()
_PERIOD_US = 3000
_LATE_US = 100  # for the interrupt that raises a pulse


def _train(
    pulses: int, period_us: int = _PERIOD_US, width_us: int = 500, variation_us: int = 0
) -> ConfigureSync:
    automatic = Role.TRANSMITTER, SyncMode.AUTOMATIC
    return ConfigureSync(*automatic, period_us, width_us, pulses, variation_us, 0xC0FFEE42)


def _finish(unit: SyncProbe, pulses: int) -> None:
    unit.poll(lambda: not unit.status().running, "the train did not end")
    require_fields(unit.status(), pulses_sent=pulses)


@sync_checks.of("sync-read-back", SYNC, "one-reply")
def sync_read_back(unit: SyncProbe) -> None:
    for command in (
        ConfigureSync(Role.RECEIVER, SyncMode.OFF, 0x01020304, 0x05060708, 9, 2**32 - 1, 11),
        ConfigureSync(Role.TRANSMITTER, SyncMode.OFF, 1, 2, 2**32 - 1, 4, 5),
        ConfigureSync(Role.TRANSMITTER, SyncMode.EXTERNAL, 6, 7, 8, 9, 10),
        _train(3, 10**9, 100_000, 250_000),
    ):
        for reply in (unit.ask(command), unit.ask(GetSyncSettings())):
            require_fields(reply, **vars(replace(command, token=reply.token)))
        require_fields(unit.status(), role=command.role, mode=command.mode)


@sync_checks.of("sync-ranges", SYNC, "one-reply")
def sync_ranges(unit: SyncProbe) -> None:
    for command in (_train(1, 200, 100), _train(1, 900, 500, 300), _train(1, MAX_PULSE_PERIOD_US)):
        unit.ask(command)
    for command in (
        replace(_train(1), role=Role.RECEIVER),
        ConfigureSync(Role.RECEIVER, SyncMode.EXTERNAL),
        *(_train(1, 9000, 99), _train(1, 199, 100), _train(1, 899, 500, 300), _train(1, 0, 0)),
        _train(1, MAX_PULSE_PERIOD_US + 1),
        _train(1, 9000, 2**31, 2**31),  # a sum that wraps in 32 bits
    ):
        unit.client.require_refusal(command, Reason.OUT_OF_RANGE)


@sync_checks.of("sync-counts", SYNC, "sync-read-back", "clock")
def sync_counts(unit: SyncProbe) -> str:
    unit.start_simulated_clock()
    unit.ask(_train(0))
    unit.poll(lambda: unit.status().pulses_sent >= 3, "three pulses were not counted")
    require_fields(unit.status(), running=True, pulses_received=0)
    unit.ask(ConfigureSync(Role.TRANSMITTER))
    unit.pause(5 * _PERIOD_US / 1e6)
    require_fields(unit.status(), running=False, pulses_sent=0, pulses_received=0)
    for command in unit.supported(GetPulseTimes()):
        require_fields(unit.ask(command), pulses_sent=0, times_us=())
    return "not checked: a receiver's count, which the plan `sync` measures"


@sync_checks.of("sync-train", SYNC, "sync-counts")
def sync_train(unit: SyncProbe) -> str | None:
    unit.start_simulated_clock()
    command = _train(24, variation_us=1500)
    rises_us = np.cumsum(pulse_intervals_us(_PERIOD_US, 1500, command.seed, command.pulses))
    before_us = unit.ask(Ping()).clock_us
    unit.ask(command)
    after_us = unit.ask(Ping()).clock_us
    _finish(unit, command.pulses)
    require(unit.ask(Ping()).clock_us >= before_us + rises_us[-1], "the train ended too soon")
    if not unit.can(GetPulseTimes()):
        return "not checked: the intervals, since the unit keeps no pulse times"
    page = unit.ask(GetPulseTimes())
    held = page.times_us and page.first + len(page.times_us) <= command.pulses
    require(held, "the times do not belong to the pulses sent", "pulse-times")
    starts_us = [
        at - int(rise) for at, rise in zip(page.times_us, rises_us[page.first :], strict=False)
    ]
    off_us = max(starts_us) - min(starts_us)
    require(off_us <= _LATE_US, f"the pulses are up to {off_us} µs off the seed's intervals")
    problem = f"the train starts at {min(starts_us)} µs, expected {before_us} to {after_us}"
    require(before_us <= min(starts_us) <= after_us + _LATE_US, problem)
    return None


@sync_checks.of("pulse-times", SYNC, "sync-train", needs=Capability.PULSE_TIMES)
def pulse_times(unit: SyncProbe) -> str | None:
    unit.start_simulated_clock()
    sent = MAX_PULSE_TIMES + 6
    unit.ask(_train(sent, 2000))
    _finish(unit, sent)
    first_page = unit.ask(GetPulseTimes(0))
    oldest = first_page.first
    require(oldest < sent and first_page.times_us, "the unit returned no pulse times")
    for asked in (0, 1, 7, sent - 1, sent, sent + 1, 2**32 - 1):
        page, first = unit.ask(GetPulseTimes(asked)), min(max(asked, oldest), sent)
        require_fields(page, first=first, pulses_sent=sent)
        require_equal("the number of times", len(page.times_us), min(sent - first, MAX_PULSE_TIMES))
        for pulse, time_us in enumerate(page.times_us, first):
            off_us = time_us - first_page.times_us[0] - 2000 * (pulse - oldest)
            require(abs(off_us) <= _LATE_US, f"the time of pulse {pulse} is {off_us} µs off")
    return None if oldest else f"not checked: overwriting, since the unit stores all {sent} times"


@sync_checks.of("repeated-command", SYNC, "sync-counts")
def sync_repeated_command(unit: SyncProbe) -> None:
    unit.start_simulated_clock()
    client, frame = unit.client, unit.client.with_token(_train(0))

    def restarts() -> bool:
        """Resend the frame, and return whether the pulse count shows that the train restarted."""
        before_us = unit.ask(Ping()).clock_us
        client.send(frame.to_bytes())
        client.reply_to(frame)
        sent = unit.status().pulses_sent
        return sent * _PERIOD_US <= unit.ask(Ping()).clock_us - before_us

    def run_on() -> None:
        unit.poll(lambda: unit.status().pulses_sent >= 10, "ten pulses were not counted")

    restarts()
    run_on()
    require(not all(restarts() for _ in range(3)), "the same frame restarted the train")
    run_on()
    unit.ask(Identify())
    require(restarts(), "after Identify, the same frame was not executed")
