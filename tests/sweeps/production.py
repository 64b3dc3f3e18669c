"""`production` on many simulated boards: healthy ones, then every fault. Prints a Markdown table.

Each seed puts its fault on another channel, receiver or bit. Exits 1 if any run goes wrong.
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from wbsn.hil.config.bench import Bench
from wbsn.hil.runs import run_plan
from wbsn.hil.sim import SimulatedBench

# The fault; the measurement that must fail; the channels that may be named.
DEVICE_FAULTS = [
    ("noise:{c}=4.5", "noise_rms", "{c}"),
    ("gain:{c}=185", "gain", "{c}"),
    ("distortion:{c}=1.5", "thd", "{c}"),
    ("open:{c}", "wiring", "{c}"),
    ("short:{c}={d}", "wiring", "{c} {d}"),
    ("swap:{c}={d}", "wiring", "{c} {d}"),
    ("low-corner:{c}=1", "cutoff_low", "{c}"),
    ("high-corner:{c}=400", "cutoff_high", "{c}"),
    ("cmrr:{c}=60", "cmrr", "{c}"),
    ("stuck-bit={b}", "stuck_bits", ""),
    ("clock=550", "clock_error", ""),
    ("loss=1", "frames_lost", ""),
    ("sync-delay:{r}=20", "sync_skew", "rx{r}"),
    ("sync-jitter:{r}=10", "sync_jitter", "rx{r}"),
    ("sync-miss:{r}=5", "sync_missed", "rx{r}"),
]
RIG_FAULTS = ["generator-off", "generator-load", "scope-unplugged", "relay-stuck"]


def places(seed):
    channel = seed % 32 + 1
    other = channel % 32 + 1 if seed % 2 else (channel + 12) % 32 + 1
    return {"c": channel, "d": other, "r": seed % 3 + 1, "b": seed % 4}


def production(seed, *faults):
    with SimulatedBench(seed=seed, faults=faults) as simulated:
        return run_plan("production", Bench.parse(simulated.bench_toml)).record


def healthy(seed):
    record = production(seed)
    right = record.exit_status == 0 and record.signal_seconds <= 10
    return right, record.verdict, record.signal_seconds


def faulty(case):
    (fault, name, channels), seed = case
    record = production(seed, fault.format(**places(seed)))
    guilty = set(channels.format(**places(seed)).split())
    failed = [row for row in record.measurements if row.verdict == "fail"]
    named = {row.channel for row in failed} - {None}
    by_name = {row.channel for row in failed if row.name == name}
    right = record.exit_status == 1 and named == guilty and by_name == (guilty or {None})
    return right, record.verdict, record.signal_seconds


def broken_rig(case):
    fault, seed = case
    record = production(seed, fault)
    blamed = any(row.verdict == "fail" for row in record.measurements)
    return record.exit_status == 3 and not blamed, record.verdict, record.signal_seconds


def show(label, expected, results):
    results = list(results)
    wrong = [seed for seed, (right, _, _) in enumerate(results) if not right]
    verdicts = ", ".join(f"{n} {each}" for each, n in Counter(r[1] for r in results).items())
    longest = max(r[2] or 0 for r in results)
    right = f"{len(results) - len(wrong)} of {len(results)}"
    right += f" (not seeds {wrong})" if wrong else ""
    seconds = f"{longest:.1f}" if longest else ""
    print(f"| {label} | {expected} | {right} | {verdicts} | {seconds} |", flush=True)
    return not wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--healthy", type=int, default=200, help="seeds with no fault")
    parser.add_argument("--faulty", type=int, default=32, help="seeds for each fault")
    parser.add_argument("--jobs", type=int, help="by default one for each core")
    options = parser.parse_args()
    print("| Fault | Expected | Right | Verdicts | Longest signal (s) |\n|---|---|---|---|---|")
    with ProcessPoolExecutor(options.jobs) as pool:
        good = [show("none", "exit 0", pool.map(healthy, range(options.healthy)))]
        for fault in DEVICE_FAULTS:
            results = pool.map(faulty, [(fault, seed) for seed in range(options.faulty)])
            label = fault[0].format(c="CH", d="CH2", r="RX", b="BIT")
            good.append(show(f"`{label}`", f"`{fault[1]}` fails", results))
        for fault in RIG_FAULTS:
            results = pool.map(broken_rig, [(fault, seed) for seed in range(options.faulty)])
            good.append(show(f"`{fault}`", "exit 3", results))
    sys.exit(0 if all(good) else 1)


if __name__ == "__main__":
    main()
