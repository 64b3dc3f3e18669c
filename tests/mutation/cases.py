"""Bad boards that must fail, and good boards on imperfect benches that must not.

Run `python -m tests.mutation.cases [NAME ...]`. It exits 1 if an outcome is not as expected.
"""

import argparse
import math
import re
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tests.mutation import faults as f
from tests.mutation.faults import ALL, Every, Fault, Misreport
from tests.mutation.outcome import Outcome
from tests.mutation.proxy import run_mutated
from wbsn.errors import InputError
from wbsn.hil.plans import plan_text


@dataclass(frozen=True)
class Case:
    name: str
    faults: Sequence  # a string is one of the simulator's faults
    exit_status: int
    says: str = ""  # a regular expression for the diagnosis, or for the error of exit status 3
    must_name: Sequence[int] = ()
    may_name: Sequence[int] = ()  # in addition to `must_name`
    changes: Mapping = field(default_factory=dict)  # to the bench file
    firmware: str = ""  # the version that the plan requires

    def run(self, plan="production", seed=0, out=None):
        with tempfile.TemporaryDirectory() as folder:
            if self.firmware:
                text = re.sub(
                    "# firmware = .*", f'firmware = "{self.firmware}"', plan_text(plan)[0]
                )
                plan = Path(folder, "plan.toml")
                plan.write_text(text, "utf-8")
            return run_mutated(plan, self.faults, seed=seed, changes=self.changes, out=out)

    def problems(self, outcome):
        """Return each way in which the outcome differs from the expected one."""
        problems = []
        if outcome.exit_status != self.exit_status:
            problems.append(f"the exit status should be {self.exit_status}")
        text = outcome.error if self.exit_status == 3 else outcome.diagnosis
        if not re.search(self.says, text or "", re.I):
            problems.append(f"it should say /{self.says}/")
        if missing := set(self.must_name) - outcome.named:
            problems.append(f"it should name channels {sorted(missing)}")
        if healthy := outcome.named - {*self.must_name, *self.may_name}:
            problems.append(f"it names the healthy channels {sorted(healthy)}")
        return problems


def _of_channels(name, fault, says, may_name=()):
    """Return a bad board whose faulty channels must all be named."""
    return Case(name, [fault], 1, says, fault.channels, may_name)


_CLIPS = r"clip|saturat"
_SYNC_INPUT = r"(sync|digital|trigger) input"
_SYNC_LATE = rf"{_SYNC_INPUT}.*(late|delay)"
_LATE = r"\blate\b|delay"
_LEAKS = r"crosstalk|neighbour|picks up|leak\w* (from|between|into)"

BAD_BOARDS = [
    _of_channels("clips-3.5mV", Fault(f.Clip(3500), [7]), _CLIPS),
    _of_channels("offset-3mV", Fault(f.Offset(3000), [12]), r"offset"),
    _of_channels("clips-4.5mV", Fault(f.Clip(4500), [20]), _CLIPS),
    _of_channels("clips-1.5mV", Fault(f.Clip(1500), [3]), _CLIPS),
    _of_channels("drops-out", Fault(f.Zero(), [26], Every(1, 0.02)), r"drop|zero"),
    Case("sync-dead", [f.DIGITAL_DEAD], 1, rf"{_SYNC_INPUT}.*(dead|stuck|no pulse)"),
    Case("sync-inverted", [f.DIGITAL_INVERTED], 1, rf"{_SYNC_INPUT}.*invert"),
    Case("sync-one-sample-late", [f.digital_late(1)], 1, _SYNC_LATE),
    Case("sync-20ms-late", ["trigger-delay=20"], 1, _SYNC_LATE),
    _of_channels("one-channel-late", Fault(f.Delay(1), [9]), _LATE),
    _of_channels("last-two-late", Fault(f.Delay(1), [31, 32]), _LATE),
    _of_channels("inverted", Fault(f.Invert(), [15]), r"invert|polarity"),
    _of_channels("leakage-one-pair", Fault(f.Mix(-30), [18]), _LEAKS, may_name=[19]),
    Case("leakage-all", [Fault(f.Mix(-30))], 1, _LEAKS, may_name=ALL),
    _of_channels("emg-noise", Fault(f.Noise(20), [5], band="emg"), r"noise"),
    _of_channels("bursts", f.bursts(10, [23], Every(1, 0.015)), r"burst|spike"),
    Case("beacon-spikes", [f.spikes(20, ALL, 0.1024)], 1, r"spike|beacon", may_name=ALL),
    Case(
        "repeated-sample", [Fault(f.Repeat(), f.WHOLE_SAMPLE, Every(1))], 1, r"repeat", may_name=ALL
    ),
    Case("supply-current", ["current=4"], 1, r"current"),
    Case("battery-and-signal", [Misreport(2900, -92)], 1, r"(?=.*battery)(?=.*(signal|antenna))"),
    Case("battery", [Misreport(battery_mv=2900)], 1, r"battery"),
    Case("weak-signal", [Misreport(rssi_dbm=-92)], 1, r"signal|antenna"),
    Case("chip-id", [Misreport(chip_id=2)], 1, r"chip"),
    Case(
        "firmware",
        [Misreport(firmware="0.0.1")],
        1,
        r"firmware",
        firmware="simulator",
    ),
]

GOOD_BOARDS = [
    Case("hum-60Hz", ["mains=60", "hum=2"], 0, changes={"mains_hz": 50}),
    Case("uneven-hum", ["hum=4"], 0),
    # 3 µV rms, a little off 50 Hz, because the mains is not locked to the sample counter.
    Case("even-hum", ["hum=0", Fault(f.Line(3 * math.sqrt(2), 50.02))], 0),
    Case("slow-relay", ["relay-slow:7=40"], 0),
    Case("lost-relay-command", ["relay-lost=7"], 0),
    Case("lost-relay-command-later", ["relay-lost=11"], 0),
    Case("late-generator", ["generator-late=30"], 0),
    Case("settle-residue", ["settle-residue=5"], 0),
    Case("worn-generator", ["generator-thd=0.3"], 3, r"generator"),
    Case("one-lost-frame", [f.LoseFrame(1000)], 0),
]

CASES = {case.name: case for case in BAD_BOARDS + GOOD_BOARDS}


def _report(case, options):
    """Run a case, print its outcome, and return whether that is as expected."""
    out = options.out and options.out / case.name
    try:
        outcome = Outcome.of(case.run(options.plan, options.seed, out))
    except InputError as error:
        print(f"{case.name}: NOT RUN: {error}", flush=True)
        return False
    problems = case.problems(outcome)
    print(
        f"{case.name}: {'WRONG: ' + '; '.join(problems) if problems else 'as expected'}\n"
        f"  exit status {outcome.exit_status}, cause {outcome.cause}, "
        f"named channels {sorted(outcome.named)}, {outcome.signal_seconds or 0:.2f} s of signal\n"
        f"  diagnosis: {outcome.diagnosis or None}\n"
        f"  error: {outcome.error}",
        flush=True,
    )
    return not problems


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Cases: {', '.join(CASES)}")
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default every case")
    parser.add_argument("--plan", default="production")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="keep each case's run in a folder under this one")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    right = [_report(CASES[name], options) for name in options.names or CASES]
    print(f"{sum(right)} of {len(right)} as expected")
    sys.exit(0 if all(right) else 1)


if __name__ == "__main__":
    main()
