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

from wbsn.hil.config.parsing import Positive
from wbsn.hil.dut import Mode
from wbsn.hil.instruments import Routing, Unsupported
from wbsn.hil.results.diagnosis import channels_text
from wbsn.hil.results.record import Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.impedance_test import drive_input, driven_column, impedance_of, is_open
from wbsn.hil.rig.self_check import SILENT, probe, relative_amplitudes
from wbsn.hil.steps.base import Earlier, ModeStep, Results, Seconds

_SELF_TESTS = 4  # of silent inputs; more would only make a failed run long


class WiringStep(ModeStep):
    measures = ("wiring",)

    input_vpp: Positive = 0.004
    seconds: Seconds = 0.06  # for each pattern

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        return {"input_vpp": mode.level_vpp(0.5)}

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        if rig.resources.fixture and rig.resources.fixture.by_hand:
            raise Unsupported("coded patterns need relays, and the fixture is manual")
        mode = rig.configure(self.band)
        patterns, (sine, least_s) = [], probe(mode, self.input_vpp)
        for pattern in range(_pattern_count(mode.channels)):
            driven = frozenset(
                n for n, code in enumerate(_codes(mode.channels), 1) if pattern in code
            )
            rig.play(sine, Routing(driven=driven))
            patterns.append(rig.capture(max(self.seconds, least_s)))
        yield from patterns
        silent = np.flatnonzero(_levels(patterns).max(axis=0) < SILENT)
        with suppress(Unsupported):
            for column in silent[:_SELF_TESTS].tolist():
                yield drive_input(rig, column + 1, 0.1)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        labels = captures[0].labels
        codes, patterns = _codes(len(labels)), _pattern_count(len(labels))
        levels = _levels(captures[:patterns])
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


def miswired(earlier: Earlier) -> set[str]:
    return earlier.flagged("wiring", "open", "dead", "short", "swap")


def _pattern_count(inputs: int) -> int:
    return next(n for n in count(2) if math.comb(n, n // 2) >= inputs)


def _codes(inputs: int) -> list[frozenset[int]]:
    """Return the patterns in which each input is driven."""
    patterns = _pattern_count(inputs)
    return list(map(frozenset, islice(combinations(range(patterns), patterns // 2), inputs)))


def _levels(patterns: Sequence[Capture]) -> NDArray[np.float64]:
    """Return, by pattern and channel, the share of the stimulus that stands out of the noise."""
    table = [
        [0.0 if each.bound else each.value for each in relative_amplitudes(p)] for p in patterns
    ]
    return np.nan_to_num(table)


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
        return "swap", f"{channels_text(pair)} are swapped"
    joined = [labels[each] for each, theirs in enumerate(seen) if theirs == code]
    if len(joined) > 1:
        return "short", f"{channels_text(joined)} are shorted"
    if code < codes[index]:
        return "dead", f"channel {labels[index]} comes and goes: look for a loose contact"
    return "short", f"channel {labels[index]} picks up other inputs"
