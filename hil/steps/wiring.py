"""Opens, shorts and swaps on all inputs, from a few coded relay patterns.

Each input is driven in half of the patterns, and no two inputs in the same ones: 32 inputs take
three of seven. No code then contains another, so a short, which shows the codes of both its
inputs, cannot look like a working input.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations, count, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from wbsn.hil.config.parsing import Positive
from wbsn.hil.dut import Mode
from wbsn.hil.instruments import Routing, Unsupported
from wbsn.hil.metrology import Estimate
from wbsn.hil.results.record import Measurement, channel_list_text
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.impedance_test import drive_input, driven_column, impedance_of, is_open
from wbsn.hil.rig.probes import probe, relative_amplitudes
from wbsn.hil.rig.self_check import SILENT
from wbsn.hil.steps.base import Earlier, ModeStep, Results, Seconds
from wbsn.hil.steps.uncertainty import bench_term, conditions_of, decibels_over_floor

_SELF_TESTS = 4  # silent inputs that get the test current; more would only prolong a failed run


class FixtureNotes(BaseModel):
    fixture_db: float = -100.0  # the fixture's own crosstalk

    @classmethod
    def of(cls, rig: Rig) -> "FixtureNotes":
        return cls(fixture_db=rig.bench.fixture.crosstalk_db) if rig.bench.fixture else cls()

    @property
    def floor(self) -> float:
        return float(10 ** (self.fixture_db / 20))


class WiringStep(ModeStep):
    measures = ("wiring", "leakage")

    level: Positive = 0.5  # as a share of the largest that suits the device
    input_vpp: Positive = 0.004
    seconds: Seconds = 0.06  # for each pattern

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        return {"input_vpp": mode.level_vpp(self.level)}

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        if rig.resources.fixture and rig.resources.fixture.by_hand:
            raise Unsupported("the wiring test needs relays, and the fixture is manual")
        mode = rig.configure(self.band)
        patterns, (sine, least_s) = [], probe(mode, self.input_vpp)
        floor = FixtureNotes.of(rig)
        for pattern in range(_pattern_count(mode.channels)):
            driven = frozenset(
                n for n, code in enumerate(_codes(mode.channels), 1) if pattern in code
            )
            rig.play(sine, Routing(driven=driven))
            patterns.append(rig.capture(max(self.seconds, least_s)).noted(floor))
        yield from patterns
        silent = np.flatnonzero(
            _levels([relative_amplitudes(each) for each in patterns]).max(axis=0) < SILENT
        )
        with suppress(Unsupported):
            for column in silent[:_SELF_TESTS].tolist():
                yield drive_input(rig, column + 1, 0.1)

    def acquire_again(self, rig: Rig) -> Iterator[Capture]:
        """Take longer patterns, which also resolve a leak that lay near the noise."""
        return self.model_copy(update={"seconds": max(self.seconds, 0.5)}).acquire(rig)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        labels = captures[0].labels
        codes, patterns = _codes(len(labels)), _pattern_count(len(labels))
        amplitudes = [relative_amplitudes(each) for each in captures[:patterns]]
        levels = _levels(amplitudes)
        tested = {driven_column(each): each for each in captures[patterns:]}
        seen = [_code(column) for column in levels.T]
        for index, code in enumerate(seen):
            flag = reason = None
            if not code:
                flag, reason = _silent(labels[index], tested.get(index))
            elif code != codes[index]:
                flag, reason = _crossed(index, seen, labels)
            yield Measurement(
                name="wiring",
                channel=labels[index],
                value=len(code ^ codes[index]),
                unit="count",
                uncertainty=0,
                flags=(flag,) if flag else (),
                reason=reason,
            )
        floor, conditions = captures[0].read_notes(FixtureNotes).floor, conditions_of(captures[0])
        for index, label in enumerate(labels):
            level, shift_db = decibels_over_floor(_leakage(amplitudes, levels, index), floor)
            budget = [bench_term("fixture crosstalk", shift_db)]
            row = Measurement.from_estimate("leakage", label, level, "dB", conditions, budget)
            yield row if seen[index] == codes[index] else row.skipped("the channel is miswired")


def miswired(earlier: Earlier) -> set[str]:
    return earlier.flagged("wiring", "open", "dead", "short", "swap")


def _pattern_count(inputs: int) -> int:
    return next(n for n in count(2) if math.comb(n, n // 2) >= inputs)


def _codes(inputs: int) -> list[frozenset[int]]:
    """Return the patterns in which each input is driven."""
    patterns = _pattern_count(inputs)
    return list(map(frozenset, islice(combinations(range(patterns), patterns // 2), inputs)))


def _levels(amplitudes: Sequence[Sequence[Estimate]]) -> NDArray[np.float64]:
    """Return, by pattern and channel, the share of the stimulus that stands out of the noise."""
    return np.nan_to_num(
        [[0.0 if each.bound else each.value for each in row] for row in amplitudes]
    )


def _leakage(
    amplitudes: Sequence[Sequence[Estimate]], levels: NDArray[np.float64], index: int
) -> Estimate:
    """Return the most that a channel shows while it is not driven, for each driven neighbour.

    Every other input is driven in one of those patterns, so a leak from any of them shows.
    """
    code = _codes(levels.shape[1])[index]
    neighbours = [each for each in (index - 1, index + 1) if 0 <= each < levels.shape[1]]
    leaks = [
        row[index].scaled(1 / max(float(levels[pattern, neighbours].sum().round()), 1))
        for pattern, row in enumerate(amplitudes)
        if pattern not in code
    ]
    worst = max(leaks, key=lambda each: math.inf if math.isnan(each.value) else each.value)
    if worst.uncertainty > worst.value / 10:  # so near the noise, the largest of several is biased
        return Estimate(worst.towards(1), bound="upper", flags=worst.flags)
    return worst


def _code(levels: NDArray[np.float64]) -> frozenset[int]:
    if levels.max() < SILENT:
        return frozenset()
    return frozenset(np.flatnonzero(levels > SILENT * levels.max()).tolist())


def _silent(label: str, self_test: Capture | None) -> tuple[str, str]:
    if self_test is None:
        return "dead", f"channel {label} shows no signal: it is open, or its amplifier is dead"
    if is_open(impedance_of(self_test)):
        return "open", f"channel {label} is open"
    return "dead", f"channel {label} is shorted to the reference, or its amplifier is dead"


def _crossed(index: int, seen: list[frozenset[int]], labels: list[str]) -> tuple[str, str]:
    code, codes = seen[index], _codes(len(seen))
    if code in codes:
        other = codes.index(code)
        if seen[other] != codes[index]:
            return "swap", f"channel {labels[index]} is wired to input {other + 1}"
        pair = [labels[each] for each in sorted((index, other))]
        return "swap", f"{channel_list_text(pair)} are swapped"
    joined = [labels[each] for each, theirs in enumerate(seen) if theirs == code]
    if len(joined) > 1:
        return "short", f"{channel_list_text(joined)} are shorted"
    if code < codes[index]:
        return "dead", f"channel {labels[index]} is intermittent: look for a loose contact"
    return "short", f"channel {labels[index]} picks up other inputs"
