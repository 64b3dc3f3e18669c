"""Runs the shipped plans on each simulated device, healthy and with three faulty channels.

python -m tests.sweeps.devices [DEVICE ...]
"""

import sys

from wbsn import Bench, run_plan
from wbsn.hil.sim import SimulatedBench

ADS1299_FAULTS = "noise:2=1", "gain:5=22", "gain:7=0"
RHD2132_FAULTS = "noise:2=6", "gain:5=140", "gain:7=0"
EVERY_PLAN = "selftest", "quick", "characterize"
CASES = {
    "cyton": (ADS1299_FAULTS, EVERY_PLAN),
    "cyton_daisy": (ADS1299_FAULTS, EVERY_PLAN),
    "rhx": (RHD2132_FAULTS, ("selftest",)),
    "sensor": (RHD2132_FAULTS, ("selftest",)),
}


def is_right(device, plan, faults):
    with SimulatedBench(device=None if device == "sensor" else device, faults=faults) as sim:
        record = run_plan(plan, Bench.parse(sim.bench_toml)).record
    named = {row.channel for row in record.measurements if row.verdict == "fail"} - {None}
    due = ("fail", {"2", "5", "7"}) if faults else ("pass", set())
    right = (record.verdict, named) == due
    state = "faulty" if faults else "healthy"
    print(f"{device} {plan} {state}: {record.verdict} {sorted(named)}", "" if right else "WRONG")
    if not right:
        print(record.error, *record.diagnosis, sep="\n")
    return right


def main():
    results = [
        is_right(device, plan, faults)
        for device in sys.argv[1:] or CASES
        for plan in CASES[device][1]
        for faults in ((), CASES[device][0])
    ]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
