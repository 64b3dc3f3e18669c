"""Checks of what revision 2 adds: diagnostics, the log, the reboot command and the deadline."""

from contextlib import suppress

from wbsn.errors import LinkError
from wbsn.hil.conform.checks.commands import defaults, sync_defaults
from wbsn.hil.conform.checks.timing import excess_samples, least_lagging_pong
from wbsn.hil.conform.probes import POLL_S, Probe, SensorProbe, SyncProbe
from wbsn.hil.conform.rules import (
    BOTH,
    SENSOR,
    CheckList,
    NotCheckable,
    UnsolicitedHello,
    require,
    require_fields,
)
from wbsn.protocol import (
    INDEX_MODULUS,
    Capability,
    GetDiagnostics,
    Identify,
    Logging,
    Ping,
    Reason,
    Reboot,
    ResetReason,
    SetLogging,
    index_distance,
    rhd2132,
)
from wbsn.protocol.codes import FRAME_DEADLINE_MS

diagnostics_checks = CheckList()
_COUNTERS = {"missed_scans": Capability.MISSED_SCANS, "chip_faults": Capability.CHIP_FAULTS}
_STREAM_S, _DEADLINE_STREAM_S = 0.25, 1.0
_LATE_REPLIES = 5  # in a row, so that a unit whose main loop was held up once does not fail


@diagnostics_checks.of("frame-deadline", SENSOR, "status")
def frame_deadline(unit: SensorProbe) -> None:
    """Look for a frame that stays unsent while the replies show that the link takes bytes."""
    if not unit.has_revision_2:
        raise NotCheckable("the rule applies only to units of revision 2")
    rate_hz, stream = unit.hello.rate_hz, unit.start()
    most = unit.settings.samples_per_frame + rate_hz * FRAME_DEADLINE_MS / 1000
    late_replies, sent_index = 0, None

    def has_streamed_enough() -> bool:
        nonlocal late_replies, sent_index
        status = unit.status()
        waiting = index_distance(status.sent_index, status.end_index)
        held = waiting > most and status.sent_index == sent_index
        late_replies, sent_index = (late_replies + 1) * held, status.sent_index
        age_ms = (waiting - unit.settings.samples_per_frame) / rate_hz * 1000
        require(late_replies < _LATE_REPLIES, f"a full frame is still unsent after {age_ms:.0f} ms")
        return stream.position_of(status.end_index) >= _DEADLINE_STREAM_S * rate_hz

    unit.poll(has_streamed_enough, "the next samples were not taken", _DEADLINE_STREAM_S)


@diagnostics_checks.of("diagnostics", BOTH, "one-reply", needs=Capability.DIAGNOSTICS)
def diagnostics(unit: Probe) -> None:
    first = unit.client.first_diagnostics or unit.ask(GetDiagnostics())
    unit.ask(unit.change())
    unit.ask(Identify())
    unit.pause(5 * POLL_S)
    later = unit.ask(GetDiagnostics())
    require_fields(later, reset_reason=first.reset_reason, reset_detail=first.reset_detail)
    for name, capability in _COUNTERS.items():
        kept = capability in unit.hello.capabilities
        before, after = getattr(first, name), getattr(later, name)
        require(not (kept and isinstance(unit, SyncProbe)), f"a sync unit has {capability.name}")
        require(kept or not after, f"{name} is {after}, and the unit has no {capability.name}")
        require(index_distance(before, after) >= 0, f"{name} went back from {before} to {after}")


def _rise_over_stream(unit: SensorProbe, counter: str) -> tuple[int, int]:
    """Return how much a counter rose over a short stream, and that stream's length."""
    before, samples = unit.ask(GetDiagnostics()), max(round(_STREAM_S * unit.hello.rate_hz), 1)
    unit.capture(samples, None)
    rise = getattr(unit.ask(GetDiagnostics()), counter) - getattr(before, counter)
    return rise % INDEX_MODULUS, samples


@diagnostics_checks.of(
    "missed-scans", SENSOR, "diagnostics", "continuity", needs=Capability.MISSED_SCANS
)
def missed_scans(unit: SensorProbe) -> str:
    before = least_lagging_pong(unit)
    counted, samples = _rise_over_stream(unit, "missed_scans")
    behind = max(-excess_samples(unit, before, least_lagging_pong(unit)), 0)
    problem = f"missed_scans rose by {counted}, and the counter fell behind by {behind:.0f}"
    require(counted <= behind + samples / 4, problem)
    return _not_provoked("missed scan", counted, samples)


@diagnostics_checks.of(
    "chip-faults", SENSOR, "diagnostics", "continuity", needs=Capability.CHIP_FAULTS
)
def chip_faults(unit: SensorProbe) -> str:
    counted, samples = _rise_over_stream(unit, "chip_faults")
    if unit.has_rhd_registers and unit.register(rhd2132.REG_CHIP_ID) == unit.hello.chip_id:
        problem = f"chip_faults rose by {counted} in {samples} samples, and register 63 is right"
        require(counted <= samples / 2, problem)
    return _not_provoked("chip fault", counted, samples)


def _not_provoked(fault: str, counted: int, samples: int) -> str:
    seen = f"; the unit counted {counted} in {samples} samples" * bool(counted)
    return f"not checked: that each {fault} is counted, since the host cannot cause one{seen}"


@diagnostics_checks.of("reboot", BOTH, "one-reply", needs=Capability.REBOOT)
def reboot(unit: Probe) -> None:
    client, command = unit.client, Reboot(unit.hello.boot_id)
    client.require_refusal(Reboot(command.boot_id ^ 1 << 31), Reason.OUT_OF_RANGE)
    unit.ask(unit.change())
    if isinstance(unit, SensorProbe):
        unit.start()
    client.stream = None
    with suppress(LinkError, UnsolicitedHello):  # The unit may reset before it replies.
        unit.ask(command)
    reset = client.wait_for_restart("Reboot")
    require(unit.hello.boot_id != command.boot_id, "boot_id did not change on Reboot")
    known = reset.reason in (ResetReason.SOFTWARE, ResetReason.UNKNOWN)
    require(known, f"after Reboot, reset_reason is {reset.reason.name}, expected SOFTWARE")
    client.require_refusal(command, Reason.OUT_OF_RANGE)
    unit.fresh = True
    if isinstance(unit, SensorProbe):
        defaults(unit)
    elif isinstance(unit, SyncProbe):
        sync_defaults(unit)


@diagnostics_checks.of("log", BOTH, "one-reply", needs=Capability.LOG)
def log(unit: Probe) -> str | None:
    """Turn logging on and off. The client checks every `Log` throughout the run."""
    for stop in (SetLogging(False), Identify()):
        require_fields(unit.ask(SetLogging(True)), on=True)
        unit.pause(10 * POLL_S)
        if latest := unit.client.log.latest:
            now_us = unit.ask(Ping()).clock_us
            problem = f"a Log has clock_us {latest.clock_us}, and a later Pong has {now_us}"
            require(latest.clock_us <= now_us, problem)
        if isinstance(reply := unit.ask(stop), Logging):
            require_fields(reply, on=False)
        unit.pause(10 * POLL_S)
    return None if unit.client.log.messages else "not checked: Log, since the unit logged nothing"
