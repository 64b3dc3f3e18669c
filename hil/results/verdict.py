"""The verdict rules that depend on flags, on the other channels, or on a repeated step."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from enum import Enum, auto

from wbsn.hil.results.record import (
    INCONCLUSIVE,
    SOUND_CARD,
    UNKNOWN_LEVEL,
    Contribution,
    Measurement,
)

Rows = Sequence[Measurement]

MAJORITY = 0.5  # an effect on more than this fraction of the channels is common to them
_FEWEST_PEERS = 3
# No fault of the stimulus path or of the scope can make these fail.
OF_THE_BOARD_ALONE = {
    *(
        "protocol",
        "reset",
        "data_loss",
        "data_loss_proven",
        "frames_lost",
        "missing_codes",
        "stuck_bits",
    ),
    *("battery_voltage", "signal_strength", "chip_id", "wrong_firmware", "supply_current"),
    *("dead_chip", "bit_errors", "repeated_samples", "skipped_samples", "stalls"),
    *("counter_slips", "overruns", "dropouts", "stray_bytes", "damaged_frames"),
    *("latency", "latency_growth", "counter_error", "counter_error_proven"),
}


class Consequence(Enum):
    FAIL = auto()  # the channel has failed, whatever its value
    REPEAT = auto()  # the value cannot be trusted, so the step is repeated
    IN_VALUE = auto()  # the value, its bound or its uncertainty already allows for it


# Every flag that a step can raise, with what it does to the verdict of a value that has limits.
FLAGS: dict[str, tuple[Consequence, str]] = {
    "clipped": (Consequence.FAIL, "it clips inside its specified range"),
    "heavily_clipped": (Consequence.FAIL, "most of its samples are clipped"),
    "flat": (Consequence.FAIL, "its samples never change"),
    "unsteady": (Consequence.REPEAT, "the signal was not steady"),
    "misfit": (Consequence.REPEAT, "its response is not that of the profile's filters"),
    "outliers": (Consequence.REPEAT, "some pulses were out of step with the others"),
    "not_swept": (Consequence.REPEAT, "the pulses were locked to the sample clock"),
    "extra_pulses": (Consequence.REPEAT, "it gave pulses that were never sent"),
    "ambiguous": (Consequence.REPEAT, "its pulses are nearer to the next ones that were sent"),
    "irregular": (Consequence.REPEAT, "the pulses had no steady period"),
    "inconsistent": (Consequence.REPEAT, "the pings contradict the unit's clock"),
    "unequal_tones": (Consequence.REPEAT, "the two tones were not equal"),
    "no_drop": (Consequence.REPEAT, "the series resistor dropped no voltage"),
    "implausible": (Consequence.REPEAT, "the CMRR is too high for a grounded unit of this profile"),
    "ground_unproven": (Consequence.IN_VALUE, "the record says that the ground was not tested"),
    **dict.fromkeys(
        # These leave no value, or only a bound, and neither can pass a limit that it cannot prove.
        ("no_tone", "no_step", "no_pulses", "too_few", "out_of_range", "not_aligned", "no_peak"),
        (Consequence.IN_VALUE, "there was nothing to measure"),
    ),
    **dict.fromkeys(
        ("gaps", "extrapolated", "droop", "phase_ignored", "mains", "on_mains"),
        (Consequence.IN_VALUE, "its uncertainty or its value includes the effect"),
    ),
    **dict.fromkeys(
        ("held", "impulsive"),
        (Consequence.IN_VALUE, "the value allows for it, and the tests for anomalies judge it"),
    ),
    **dict.fromkeys(
        ("square", "not_sine"), (Consequence.IN_VALUE, "the limit on THD judges the wave's shape")
    ),
    "band_edge": (Consequence.IN_VALUE, "the value includes a line on the edge of its band"),
    **dict.fromkeys(
        (SOUND_CARD, UNKNOWN_LEVEL),
        (Consequence.IN_VALUE, "a limit that the stimulus cannot decide is not judged"),
    ),
    **dict.fromkeys(
        ("aliased", "on_nyquist", "collision"),
        (Consequence.IN_VALUE, "the lines are fitted where they appear"),
    ),
    **dict.fromkeys(
        ("open", "dead", "short", "swap", "channels_left_out"),
        (Consequence.IN_VALUE, "the channel's own wiring or gain has failed"),
    ),
}


def flagged(row: Measurement, consequence: Consequence) -> list[str]:
    """Return the row's flags that have this consequence. A user's own flags have none."""
    return [flag for flag in row.flags if flag in FLAGS and FLAGS[flag][0] is consequence]


def is_suspect(row: Measurement) -> bool:
    """Return whether a judged row failed, could not be decided, or cannot be trusted."""
    if row.verdict == "fail" or INCONCLUSIVE in row.flags:
        return True
    distrusted = flagged(row, Consequence.FAIL) or flagged(row, Consequence.REPEAT)
    return bool(distrusted) and row.verdict in ("pass", "marginal")


def apply_flags(rows: Rows, *, repeated: bool) -> list[Measurement]:
    """Return one step's judged rows with the verdicts that their flags and their peers give.

    A row's peers are the same measurement on all channels. A flag that remains after a repeat
    fails the channel if few peers have it, and otherwise leaves the board undecided. If no repeat
    was possible, the flag makes a pass marginal.
    """
    groups: dict[Hashable, list[Measurement]] = defaultdict(list)
    for row in rows:
        groups[_quantity(row)].append(row)
    return [_final(row, groups[_quantity(row)], repeated) for row in rows]


def _final(row: Measurement, peers: Rows, repeated: bool) -> Measurement:
    if row.verdict is None or (row.verdict == "skipped" and INCONCLUSIVE not in row.flags):
        return row
    if failing := flagged(row, Consequence.FAIL):
        return row.failed(FLAGS[failing[0]][1])
    if doubts := flagged(row, Consequence.REPEAT):
        reason = FLAGS[doubts[0]][1]
        if not repeated:
            marginal = {"verdict": "marginal", "reason": reason}
            return row.model_copy(update=marginal) if row.verdict == "pass" else row
        alike = sum(doubts[0] in each.flags for each in peers)
        few = len(peers) > _FEWEST_PEERS and alike <= MAJORITY * len(peers)
        # Hum that comes and goes makes the most exposed channels unsteady, so that flag alone
        # proves nothing. A channel that is unsteady by itself has an anomaly.
        weak = doubts[0] == "unsteady"
        if few and not weak:
            return row.failed(reason)
        if row.verdict == "fail" and (few or not weak):
            return row
        return row.undecided(f"{reason}, also when the step was repeated")
    if INCONCLUSIVE in row.flags and _is_unlike(row, peers):
        return row.failed("it cannot be measured, although the other channels can")
    return row


def _is_unlike(row: Measurement, peers: Rows) -> bool:
    """Return whether an undecided row is too far from its passing peers to blame the bench."""
    passing = [each.value for each in peers if each.verdict == "pass" and each.value is not None]
    if row.value is None or len(passing) < max(_FEWEST_PEERS, MAJORITY * len(peers)):
        return False
    usual = statistics.median(passing)
    limit = row.high if row.value > usual else row.low
    return limit is not None and abs(row.value - usual) > 2 * abs(limit - usual)


def stands_out(row: Measurement, rows: Rows) -> bool:
    """Return whether a channel's value lies far outside the spread of the other channels."""
    values = [r.value for r in rows if _quantity(r) == _quantity(row) and r.value is not None]
    if row.value is None or len(values) <= _FEWEST_PEERS:
        return row.value is None
    usual = statistics.median(values)
    spread = 1.48 * statistics.median(abs(value - usual) for value in values)
    return abs(row.value - usual) > 4 * math.hypot(spread, row.own_uncertainty / 2)


def combine_attempts(
    first: Rows,
    second: Rows,
    disturbed: tuple[Callable[[Measurement], bool], Callable[[Measurement], bool]],
    judge: Callable[[Measurement], Measurement],
) -> list[Measurement]:
    """Return one row for each that two attempts at a step gave.

    `disturbed` tells, for each attempt, whether the bench disturbed a row; only the other
    attempt is then used. Values that agree are averaged. Otherwise a failure in either attempt is
    kept, so that a board cannot pass by chance.
    """
    earlier = {(_quantity(row), row.channel): row for row in first}
    combined = []
    for after in second:
        before = earlier.get((_quantity(after), after.channel))
        if before is None or disturbed[0](before):
            combined.append(after)
        elif disturbed[1](after):
            combined.append(before)
        elif agree(before, after):
            combined.append(judge(_pooled(before, after)))
        elif before.verdict == "fail" or flagged(before, Consequence.FAIL):
            combined.append(after if after.verdict == "fail" else before)
        else:
            combined.append(after)
    return combined


def agree(first: Measurement, second: Measurement) -> bool:
    """Return whether both are values that differ by no more than their scatter explains."""
    if first.value is None or second.value is None or first.bound or second.bound:
        return False
    if any(row.verdict == "skipped" and INCONCLUSIVE not in row.flags for row in (first, second)):
        return False
    scatter = math.hypot(first.own_uncertainty, second.own_uncertainty)
    return abs(first.value - second.value) < 2 * scatter


def _pooled(first: Measurement, second: Measurement) -> Measurement:
    assert first.value is not None and second.value is not None
    own = math.hypot(first.own_uncertainty, second.own_uncertainty) / 2
    source = next((line.source for line in second.budget if not line.bench), "scatter")
    budget = [Contribution(source=f"{source}, over two attempts", uncertainty=own)]
    budget += [line for line in second.budget if line.bench]
    transient = set(flagged(first, Consequence.REPEAT)) ^ set(flagged(second, Consequence.REPEAT))
    flags = _unique(flag for flag in (*first.flags, *second.flags) if flag not in transient)
    pooled = {
        "value": (first.value + second.value) / 2,
        "uncertainty": math.hypot(*(line.uncertainty for line in budget)),
        "budget": tuple(budget),
        "flags": flags,
    }
    return second.model_copy(update=pooled).unjudged()


def _quantity(row: Measurement) -> Hashable:
    return row.name, tuple(row.conditions.items())


def _unique(flags: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(flags))
