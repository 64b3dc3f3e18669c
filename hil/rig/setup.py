"""Setting a bench up: locking and opening it, flashing the unit, and checking it."""

import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from wbsn._util.paths import sha256_of
from wbsn.errors import InputError, RigError
from wbsn.hil.config.bench import Bench
from wbsn.hil.instruments.fixtures import Prompt
from wbsn.hil.instruments.trace import Trace
from wbsn.hil.results.record import CalibrationIdentity, Record, StepOutcome
from wbsn.hil.rig.calibration import Calibration
from wbsn.hil.rig.level import Point
from wbsn.hil.rig.log import BenchLog
from wbsn.hil.rig.resets import attributing_resets
from wbsn.hil.rig.resources import BenchResources, lock_bench
from wbsn.hil.rig.rig import Rig
from wbsn.hil.rig.self_check import check_paths


def image_sha256(bench: Bench, image: Path) -> str:
    """Return the image's hash, or raise InputError if this bench cannot flash it."""
    if bench.unit is None or bench.unit.flash is None:
        raise InputError(
            "the bench file names no flash command; add one under [unit], "
            'as in flash = ["pyocd", "flash", "{image}"]'
        )
    return sha256_of(image)


def flash(resources: BenchResources, image: Path, serial: str | None = None) -> None:
    bench = resources.bench
    assert bench.unit and bench.unit.flash
    if any("{serial}" in argument for argument in bench.unit.flash):
        if serial is None:
            raise InputError(
                "the flash command uses {serial}; give it with `wbsn run --serial SN`, "
                "or write the serial into the command"
            )
        # Anything else could be taken for an option, or for a command by a Windows batch file.
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._:+-]*", serial):
            raise InputError(
                f"the serial {serial!r} cannot be given to the flash command; it must start with "
                "a letter or a digit, and contain only letters, digits and . _ : + -"
            )
    # An absolute path cannot be taken for an option.
    values = {"image": str(image.resolve()), "serial": serial or ""}
    try:
        resources.run_on_unit(bench.unit.flash, values)
    except RigError as error:
        slow = isinstance(error.__cause__, subprocess.TimeoutExpired)
        advice = "; check the probe, or raise flash_timeout_s" * slow
        raise RigError(f"flashing failed: {error}{advice}") from error


@contextmanager
def open_rig(
    bench: Bench,
    *,
    firmware: Path | None = None,
    trace: Trace | None = None,
    prompt: Prompt | None = None,
    log: BenchLog | None = None,
) -> Iterator[Rig]:
    """Lock, open and check the bench. Its outputs go off however the block ends."""
    with lock_bench(bench, trace) as resources:
        resources.log = log or resources.log
        rig = assemble(resources, firmware, prompt)
        with attributing_resets(rig):
            resources.raise_first_error()
            check_paths(rig)
            resources.raise_first_error()
        yield rig


def check_bench(
    bench: Bench, *, trace: Trace | None = None, prompt: Prompt | None = None
) -> Record:
    """Return a record with a step for each part of the bench and each path between them."""
    with lock_bench(bench, trace) as resources:
        check_paths(assemble(resources, None, prompt), thorough=True)
        if bench.partner:
            with resources.collect_errors("partner"):
                resources.open_partner()
    for each in resources.check_results:
        if isinstance(each.error, InputError):  # the file is wrong, not the bench
            raise InputError(f"{each.part}: {each.text}") from each.error
    steps = [
        StepOutcome(name=each.part, status="error" if each.error else "done", reason=each.text)
        for each in resources.check_results
    ]
    wrong = [f"{each.part}: {each.text}" for each in resources.check_results if each.error]
    return Record(
        error=wrong[0] if wrong else None,
        simulated=resources.simulated,
        bench=bench.name,
        units=tuple(resources.units),
        instruments=tuple(resources.instruments),
        warnings=tuple(resources.warnings),
        steps=tuple(steps),
    ).concluded()


def assemble(
    resources: BenchResources,
    firmware: Path | None,
    prompt: Prompt | None,
    serial: str | None = None,
) -> Rig:
    """Open every part. One that fails leaves its error in `resources.check_results`."""
    sha256 = image_sha256(resources.bench, firmware) if firmware else None
    if not resources.check_results:  # a bench that is kept open has its instruments already
        resources.open_instruments(prompt)
    if resources.power_up():
        if firmware:
            flash(resources, firmware, serial)
        resources.open_units(sha256)
    return Rig(resources, _calibrated(resources))


def _calibrated(resources: BenchResources) -> tuple[Point, ...]:
    bench, path = resources.bench, resources.bench.calibration_path
    if resources.generator is None or bench.attenuator is None:
        return ()
    problem: str | None = "is missing"
    if path and path.exists():
        stored = Calibration.load(path)
        today = datetime.now(UTC).date()
        problem = stored.why_invalid(
            resources.generator.identity, bench.attenuator.input_ohms, today
        )
        resources.calibration = CalibrationIdentity(
            made_at=stored.made_at, valid_until=stored.valid_until, problem=problem
        )
        if problem is None:
            return stored.points
    elif bench.meter:
        return ()
    if resources.generator.spec.has_volume_control and not bench.meter:
        resources.warnings.append(
            f"the calibration {problem}, so the sound card's level is unknown: gain is only "
            "relative, and an error that all channels share is not seen; run wbsn calibrate"
        )
        return ()
    source = "the meter" if bench.meter else "the generator's data sheet"
    advice = "run wbsn calibrate" if bench.meter else "borrow a meter for wbsn calibrate --meter"
    resources.warnings.append(f"the calibration {problem}, so levels come from {source}; {advice}")
    return ()
