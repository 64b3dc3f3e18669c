"""Setting a bench up: locking and opening it, flashing the unit, and checking it."""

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
from wbsn.hil.results.record import Record, StepOutcome
from wbsn.hil.rig.calibration import Calibration
from wbsn.hil.rig.resources import BenchResources, lock_bench
from wbsn.hil.rig.rig import Rig
from wbsn.hil.rig.self_check import check_paths
from wbsn.hil.rig.stimulus import Point


def image_sha256(bench: Bench, image: Path) -> str:
    """Return the image's hash, or raise InputError if this bench cannot flash it."""
    if bench.unit is None or bench.unit.flash is None:
        raise InputError(
            "the bench file names no flash command; add one under [unit], "
            'as in flash = ["pyocd", "flash", "{image}"]'
        )
    return sha256_of(image)


def flash(bench: Bench, image: Path) -> None:
    assert bench.unit and bench.unit.flash
    # An absolute path cannot be taken for an option, and no shell ever sees it.
    arguments = [each.replace("{image}", str(image.resolve())) for each in bench.unit.flash]
    try:
        done = subprocess.run(
            arguments,
            cwd=bench.folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=bench.unit.flash_timeout_s,
            check=False,
        )
    except subprocess.TimeoutExpired as error:
        raise RigError(
            f"{arguments[0]} did not finish in {error.timeout:g} s; check the probe, "
            "or raise flash_timeout_s"
        ) from error
    except OSError as error:
        raise RigError(f"cannot run the flash command {arguments[0]}: {error.strerror}") from error
    if done.returncode:
        last = ["", *done.stdout.decode(errors="replace").strip().splitlines()][-1]
        raise RigError(f"flashing failed: {arguments[0]} exited with {done.returncode}\n{last}")


@contextmanager
def open_rig(
    bench: Bench,
    *,
    firmware: Path | None = None,
    trace: Trace | None = None,
    prompt: Prompt | None = None,
) -> Iterator[Rig]:
    """Lock, open and check the bench. Its outputs go off however the block ends."""
    with lock_bench(bench, trace) as resources:
        rig = assemble(resources, firmware, prompt)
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


def assemble(resources: BenchResources, firmware: Path | None, prompt: Prompt | None) -> Rig:
    """Open every part. One that fails leaves its error in `resources.check_results`."""
    sha256 = image_sha256(resources.bench, firmware) if firmware else None
    has_power = resources.power_up()
    resources.open_scope()
    resources.open_source(prompt)
    if has_power:
        if firmware:
            flash(resources.bench, firmware)
        resources.open_units(sha256)
    return Rig(resources, _calibrated(resources))


def _calibrated(resources: BenchResources) -> tuple[Point, ...]:
    bench, path = resources.bench, resources.bench.calibration_path
    if resources.generator is None or bench.attenuator is None:
        return ()
    objection: str | None = "is missing"
    if path and path.exists():
        stored = Calibration.load(path)
        today = datetime.now(UTC).date()
        objection = stored.objection(
            resources.generator.identity, bench.attenuator.input_ohms, today
        )
        if objection is None:
            return stored.points
    elif bench.meter:
        return ()
    if resources.generator.spec.has_volume_control and not bench.meter:
        resources.warnings.append(
            f"the calibration {objection}, so the sound card's level is unknown: gain is only "
            "relative, and an error that all channels share is not seen; run wbsn calibrate"
        )
        return ()
    rests_on = "the meter" if bench.meter else "the generator's data sheet"
    cure = "run wbsn calibrate" if bench.meter else "borrow a meter for wbsn calibrate --meter"
    resources.warnings.append(f"the calibration {objection}, so levels rest on {rests_on}; {cure}")
    return ()
