"""`production` on many boards, with uncut spreads and ordinary benches, scored against the truth.

Prints Markdown tables of the verdicts and of the uncertainties' coverage. Exits 1 if a target is
missed.
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

from tests.benches import bench_of
from tests.sweeps.coverage import coverage, show_coverage, true_value
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import SimulatedBench

INSIDE, NEAR, OUTSIDE = (
    "Inside every limit",
    "Outside one by less than the stated uncertainty",
    "Outside one by more",
)


@dataclass
class Board:
    seed: int
    truly: str
    outcome: str
    why: str
    signal_seconds: float
    repeated: list
    hits: dict


def standing(record, truth):
    """Return where the board's true values lie against the limits that the run applied."""
    found = INSIDE
    for row in record.measurements:
        if (row.low, row.high) == (None, None) or (true := true_value(row, truth)) is None:
            continue
        low, high = (
            -np.inf if row.low is None else row.low,
            np.inf if row.high is None else row.high,
        )
        if (excess := max(low - true, true - high)) > (row.uncertainty or 0):
            return OUTSIDE
        found = NEAR if excess > 0 else found
    return found


def one_board(seed):
    with SimulatedBench(seed=seed) as simulated:
        record = run_plan("production", bench_of(simulated)).record
    rows = (row for step in record.steps for row in step.first_attempt[:2])
    doubts = [f"at first {row.name} {row.channel} was {row.value} {row.flags}" for row in rows]
    return Board(
        seed,
        standing(record, simulated.truth),
        record.verdict,
        "; ".join([record.error or "", *record.diagnosis, *record.warnings, *doubts]),
        record.signal_seconds or 0,
        [step.name for step in record.steps if step.attempts > 1],
        coverage(record, simulated.truth),
    )


def show(boards):
    """Print the results, and return whether they meet the targets."""
    counts = Counter((board.truly, board.outcome) for board in boards)
    outcomes = ("pass", "marginal", "fail", "error")
    print("| True values | Pass | Marginal | Fail | No verdict |\n|---|---|---|---|---|")
    for truly in (INSIDE, NEAR, OUTSIDE):
        print(f"| {truly} | {' | '.join(str(counts[truly, each]) for each in outcomes)} |")
    passed = [board for board in boards if board.outcome in outcomes[:2]]
    once = [board.signal_seconds for board in passed if not board.repeated]
    print(f"\nPassed with no repeat: {len(once)}, in at most {max(once):.2f} s of signal.")
    print(f"Passed after a repeat: {Counter(name for b in passed for name in b.repeated)}")
    print()
    least_coverage = show_coverage(board.hits for board in boards)
    inside = sum(counts[INSIDE, each] for each in outcomes)
    return (
        not counts[OUTSIDE, "pass"] + counts[OUTSIDE, "marginal"]
        and counts[INSIDE, "fail"] <= 0.005 * inside
        and sum(board.outcome == "error" for board in boards) <= 0.02 * len(boards)
        and least_coverage >= 0.93
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boards", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, help="by default one for each core")
    options = parser.parse_args()
    boards = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for board in pool.map(
            one_board, range(options.first_seed, options.first_seed + options.boards)
        ):
            boards.append(board)
            if board.why or board.repeated or board.truly != INSIDE:
                print(
                    f"seed {board.seed}:",
                    board.truly,
                    board.outcome,
                    board.repeated,
                    board.why,
                    file=sys.stderr,
                )
    sys.exit(0 if show(boards) else 1)


if __name__ == "__main__":
    main()
