"""Find the smallest fault of each family that `production` catches 19 times in 20.

Run `python -m tests.sweeps.mutation`, which prints a Markdown table. A fault is caught if the run
exits 1 and, for a fault of one channel, names that channel. The search assumes that a larger fault
is no harder to catch. With `--random N`, it runs N random compositions and lists those not caught.
"""

import argparse
import functools
import math
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from tests.mutation import faults as f
from tests.mutation.faults import ALL, Every, Fault, Once
from tests.mutation.outcome import Outcome
from tests.mutation.proxy import run_mutated

PLAN = "production"
PROBE_TRIALS = 3  # a rung is worth confirming after this many trials, and as many again per miss
FAULTS_PER_BOARD = 3
SPACING = 3  # between faulty channels, so that no two share a neighbour


@dataclass(frozen=True)
class Site:
    """The randomly drawn place and time of one fault."""

    channels: tuple[int, ...]
    at_s: float  # within the signal of a passing run
    phase: float  # from 0 to 1
    sign: int
    seed: int

    def fault(self, effect, when=f.Always(), band=None):  # noqa: B008, because it is frozen
        return Fault(effect, self.channels, when, band, self.seed)

    def every(self, period_s, length_s=0.0):
        return Every(period_s, length_s, self.phase * period_s)


@dataclass(frozen=True)
class Family:
    """`ladder` runs from the mildest size to the worst, and `make` gives the fault of a size."""

    description: str
    unit: str
    ladder: tuple[float, ...]
    make: Callable[[float, Site], Fault | str]
    # The channels of a fault that the whole board has. None for a fault of one channel.
    channels: tuple[int, ...] | None = None
    # A fault that happens once has a board to itself, since a repeated step would shift its time.
    once: bool = False


FAMILIES = {
    "noise": Family(
        "Added white noise on one channel",
        "µV rms",
        (1, 1.5, 2, 3, 4, 6, 10),
        lambda size, site: site.fault(f.Noise(size)),
    ),
    "emg-noise": Family(
        "Added white noise on one channel, in the EMG band only",
        "µV rms",
        (1, 1.5, 2, 3, 5, 10, 20),
        lambda size, site: site.fault(f.Noise(size), band="emg"),
    ),
    "line": Family(
        "A line between 10 and 490 Hz on one channel",
        "µV peak",
        (0.2, 0.5, 1, 2, 3, 5, 10),
        lambda size, site: site.fault(f.Line(size, 10 + 480 * site.phase)),
    ),
    "bursts": Family(
        "A 15 ms burst of noise each second on one channel",
        "µV rms",
        (2, 3, 5, 7, 10, 20, 50),
        lambda size, site: site.fault(f.Noise(size, (20, 500)), site.every(1, 0.015)),
    ),
    "spike": Family(
        "One spike of one sample in the run, on one channel",
        "µV",
        (10, 15, 20, 50, 100, 500, 2000),
        lambda size, site: site.fault(f.Offset(site.sign * size), Once(site.at_s)),
        once=True,
    ),
    "step": Family(
        "One step of the baseline in the run, on one channel",
        "µV",
        (2, 5, 10, 20, 50, 200, 1000),
        lambda size, site: site.fault(f.Offset(site.sign * size), Once(site.at_s, math.inf)),
        once=True,
    ),
    "offset": Family(
        "Offset on one channel",
        "µV",
        (50, 100, 150, 200, 300, 500, 3000),
        lambda size, site: site.fault(f.Offset(site.sign * size)),
    ),
    "gain": Family(
        "Gain error on one channel",
        "%",
        (0.5, 1, 2, 3, 4, 5, 10),
        lambda size, site: site.fault(f.Scale(1 + site.sign * size / 100)),
    ),
    "delay": Family(
        "One channel late",
        "samples",
        (0.02, 0.05, 0.1, 0.2, 0.5, 1, 2),
        lambda size, site: site.fault(f.Delay(size)),
    ),
    "hold": Family(
        "One channel holds its value once a second",
        "ms",
        (0.5, 1, 2, 5, 10, 20, 50),
        lambda size, site: site.fault(f.Hold(), site.every(1, size / 1e3)),
    ),
    "clip": Family(
        "One channel clips flat",
        "mV",
        (5, 4.9, 4.75, 4.5, 4, 3.5, 2.5),
        lambda size, site: site.fault(f.Clip(size * 1e3)),
    ),
    "compression": Family(
        "One channel clips softly",
        "% lost at 5 mV",
        (0.2, 0.5, 1, 2, 3, 5, 10),
        # For a small x, tanh(x) falls short of x by the fraction x² / 3.
        lambda size, site: site.fault(f.Clip(5000 / math.sqrt(3 * size / 100), soft=True)),
    ),
    "requantize": Family(
        "One channel has coarser codes",
        "counts a step",
        (2, 3, 4, 8, 16, 32, 64),
        lambda size, site: site.fault(f.Requantize(size)),
    ),
    "leakage": Family(
        "A neighbour leaks into one channel",
        "dB",
        (-65, -60, -57, -54, -50, -40, -30),
        lambda size, site: site.fault(f.Mix(size, site.sign)),
    ),
    "beacon": Family(
        "Spikes of one sample on all channels, every 102.4 ms",
        "µV",
        (0.5, 1, 2, 5, 10, 20, 50),
        lambda size, site: site.fault(f.Offset(site.sign * size), site.every(0.1024)),
        channels=ALL,
    ),
    "slip": Family(
        "A whole sample repeated or skipped, with the counter intact",
        "s apart",
        (8, 4, 2, 1, 0.5, 0.25, 0.1),
        lambda size, site: site.fault(f.Repeat() if site.sign > 0 else f.Skip(), site.every(size)),
        channels=f.WHOLE_SAMPLE,
    ),
    "sync-late": Family(
        "The sync input is late",
        "ms",
        (0.05, 0.1, 0.15, 0.25, 0.5, 1, 20),
        lambda size, site: f"trigger-delay={size}",  # the proxy can only move whole samples
        channels=f.DIGITAL,
    ),
}


def related_channels(faults):
    """Return the channels that a diagnosis may name: the faulty ones, and those that leak in."""
    faults = [fault for fault in faults if isinstance(fault, Fault)]
    leaks = [fault for fault in faults if isinstance(fault.effect, f.Mix)]
    sources = {int(column) + 1 for each in leaks for column in each.effect.sources(each.columns)}
    return sources.union(*(fault.channels for fault in faults))


@dataclass
class Rung:
    """The trials so far of one size of one family."""

    caught: list[bool] = field(default_factory=list)
    runs: int = 0
    undecided_runs: int = 0
    misnaming_runs: int = 0

    @property
    def misses(self):
        return self.caught.count(False)


class LadderSearch:
    """Bisects one family's ladder with few trials, and then confirms the rung that it found."""

    def __init__(self, name, trials, seed, streamed_s):
        self.family, self._trials = FAMILIES[name], trials
        self._key, self._streamed_s = [seed, *name.encode()], streamed_s
        self._allowed_misses = trials // 20
        self.rungs = {size: Rung() for size in self.family.ladder}

    def smallest_caught(self):
        """Return the smallest size that is caught often enough, or None."""
        ladder = self.family.ladder
        low, high = 0, len(ladder)
        while low < high:
            middle = (low + high) // 2
            if self._holds(ladder[middle], confirm=False):
                high = middle
            else:
                low = middle + 1
        found = next((size for size in ladder[low:] if self._holds(size, confirm=True)), None)
        # If none is, the table says how often the worst size is caught.
        while found is None and len(self.rungs[ladder[-1]].caught) < self._trials:
            self._run(ladder[-1], self.rungs[ladder[-1]])
        return found

    def _holds(self, size, confirm):
        rung = self.rungs[size]
        while rung.misses <= self._allowed_misses:
            probed = not confirm and len(rung.caught) >= PROBE_TRIALS * (1 + rung.misses)
            if probed or len(rung.caught) >= self._trials:
                return True
            self._run(size, rung)
        return False

    def _run(self, size, rung):
        # Every rung gets the same boards, channels and times, so that only the size differs.
        rng = np.random.default_rng([*self._key, rung.runs])
        board_seed = int(rng.integers(2**31))
        sites = self._sites(rng)[: self._trials - len(rung.caught)]
        faults = [self.family.make(size, site) for site in sites]
        outcome = Outcome.of(run_mutated(PLAN, faults, seed=board_seed))
        for site in sites:
            located = self.family.channels is not None or site.channels[0] in outcome.named
            rung.caught.append(outcome.exit_status == 1 and located)
        rung.runs += 1
        rung.undecided_runs += outcome.exit_status == 3
        rung.misnaming_runs += bool(outcome.named - related_channels(faults))

    def _sites(self, rng):
        places = [self.family.channels]
        if self.family.channels is None:
            count = 1 if self.family.once else FAULTS_PER_BOARD
            channels = rng.choice(ALL, count)
            while (np.diff(np.sort(channels)) < SPACING).any():
                channels = rng.choice(ALL, count)
            places = [(int(channel),) for channel in channels]
        return [
            Site(
                channels,
                at_s=rng.uniform(0, self._streamed_s),
                phase=rng.random(),
                sign=int(rng.choice([-1, 1])),
                seed=int(rng.integers(2**31)),
            )
            for channels in places
        ]


def search_family(name, trials, seed, streamed_s):
    """Return a family's row of the table, and the number of runs that it took."""
    search = LadderSearch(name, trials, seed, streamed_s)
    size, family, rungs = search.smallest_caught(), search.family, search.rungs
    at = len(family.ladder) if size is None else family.ladder.index(size)

    def score(size):
        return f"{sum(rungs[size].caught)} of {len(rungs[size].caught)}"

    runs = sum(rung.runs for rung in rungs.values())
    milder = family.ladder[at - 1]
    cells = [
        family.description,
        "none that was tried" if size is None else f"{size:g} {family.unit}",
        "" if size is None else score(size),
        f"{milder:g} {family.unit}: {score(milder)}" if at else "not tried",
        f"{sum(rung.misnaming_runs for rung in rungs.values())} of {runs}",
        f"{sum(rung.undecided_runs for rung in rungs.values())} of {runs}",
    ]
    return f"| {' | '.join(cells)} |", runs


class _StreamedTime(f.Effect):
    """Changes nothing, and notes how much signal has passed through the proxy."""

    seconds = 0.0

    def apply(self, fault, stream, read, rows):
        self.seconds = max(self.seconds, (stream.streamed_before + rows[-1]) / stream.rate_hz)
        return read(rows)


def healthy_streamed_s(seed):
    """Return the seconds that a healthy board streams. Exit if it does not pass."""
    streamed = _StreamedTime()
    outcome = Outcome.of(run_mutated(PLAN, [Fault(streamed)], seed=seed))
    if outcome.exit_status != 0:
        sys.exit(f"The board of seed {seed} does not pass even without a fault: {outcome}")
    return streamed.seconds


def sweep_families(pool, options, streamed_s):
    print(
        "| Fault | Smallest caught | Caught | Next milder size "
        "| Runs that name a healthy channel | Runs with no verdict |\n|---|---|---|---|---|---|"
    )
    search = functools.partial(
        search_family, trials=options.trials, seed=options.seed, streamed_s=streamed_s
    )
    total = 0
    for row, runs in pool.map(search, options.families):
        print(row, flush=True)
        total += runs
    print(f"\n{total} runs of `{PLAN}`.")


def run_random(seed):
    faults = f.random_fault(np.random.default_rng(seed))
    return faults, Outcome.of(run_mutated(PLAN, faults, seed=seed))


def sweep_random(pool, options):
    """List the compositions that are not caught or that name a healthy channel, and count them."""
    seeds = range(options.seed, options.seed + options.random)
    statuses, misnaming = [], 0
    for seed, (faults, outcome) in zip(seeds, pool.map(run_random, seeds), strict=True):
        healthy = sorted(outcome.named - related_channels(faults))
        statuses.append(outcome.exit_status)
        misnaming += bool(healthy)
        if outcome.exit_status != 1 or healthy:
            result = {0: "passes", 1: "fails", 3: f"has no verdict ({outcome.error})"}[statuses[-1]]
            result += f" and names the healthy channels {healthy}" if healthy else ""
            print(f"- Seed {seed} {result}: `{faults}`".replace(str(ALL), "ALL"), flush=True)
    print(
        f"\nOf {len(seeds)} random faults, {statuses.count(1)} fail, {statuses.count(0)} pass and "
        f"{statuses.count(3)} have no verdict. {misnaming} name a healthy channel."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--trials", type=int, default=20, help="one in each 20 may be missed")
    parser.add_argument("--random", type=int, metavar="N", help="run N random compositions")
    parser.add_argument("--seed", type=int, default=0, help="with --random, the first seed")
    parser.add_argument("--jobs", type=int, default=2, help="the number of processes")
    options = parser.parse_args()
    if min(options.trials, options.jobs, 1 if options.random is None else options.random) < 1:
        parser.error("--trials, --random and --jobs must be at least 1")
    with ProcessPoolExecutor(options.jobs) as pool:
        streamed_s = pool.submit(healthy_streamed_s, options.seed).result()
        if options.random:
            sweep_random(pool, options)
        else:
            sweep_families(pool, options, streamed_s)


if __name__ == "__main__":
    main()
