"""How often `wbsn compare` is wrong about simulated boards.

Usage: compare_alarms.py [BOARDS [PAIRS_EACH [PLAN]]]; by default 10 boards, 10 pairs, production.
Each board's runs differ only in their noise. Each is compared with the next, and the last with one
in which a channel's noise is 15 % higher. Exits 1 if a target is missed.
"""

import itertools
import sys
from collections import Counter, defaultdict

import numpy as np

from wbsn.hil.compare import compare
from wbsn.hil.config.bench import Bench
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import SimulatedBench


def record(plan, board, seed, faults=()):
    with SimulatedBench(seed=seed, unit_seed=board, faults=faults) as bench:
        found = run_plan(plan, Bench.parse(bench.bench_toml)).record
    if found.error:
        sys.exit(f"board {board}, seed {seed}: {found.error}")
    return found


def finds_a_rise(plan, board, records):
    channel = str(1 + 7 * board % 32)
    rows = (row for each in records for row in each.measurements if row.channel == channel)
    noise = [row for row in rows if row.name == "noise_rms"]
    usual_uv = np.mean([row.value for row in noise if row.conditions == noise[0].conditions])
    noisier = record(plan, board, 1000 * board + 999, [f"noise:{channel}={1.15 * usual_uv}"])
    worse = compare(records[-1], noisier).having("worse")
    return {change.channel for change in worse if change.name == "noise_rms"} == {channel}


def print_scatter(comparisons):
    """An honest repeatability gives an RMS of 1."""
    scores = defaultdict(list)
    for comparison in comparisons:
        for change in comparison.measurements:
            if change.threshold and not (change.old.bound or change.new.bound):
                scores[change.name].append(change.size * comparison.sigmas)
    print(f"{'difference / stated SD':24} {'count':>6} {'RMS':>5} {'most':>5}")
    for name, each in scores.items():
        print(f"{name:24} {len(each):6} {np.sqrt(np.mean(np.square(each))):5.2f} {max(each):5.1f}")


def main(boards="10", pairs="10", plan="production"):
    comparisons, found = [], 0
    for board in range(int(boards)):
        records = [record(plan, board, 1000 * board + n) for n in range(int(pairs) + 1)]
        comparisons += itertools.starmap(compare, itertools.pairwise(records))
        found += finds_a_rise(plan, board, records)
    print_scatter(comparisons)
    moved = [each.having("worse", "better", "changed") for each in comparisons]
    alarms = sum(map(bool, moved))
    print(f"pairs in which anything is said to have moved: {alarms} of {len(moved)}")
    for name, count in Counter(change.name for each in moved for change in each).items():
        print(f"  {name}: {count}")
    print(f"15 % more noise found on the right channel alone: {found} of {boards}")
    return alarms > 0.02 * len(moved) or found < int(boards)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
