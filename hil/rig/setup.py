"""From a bench file to a rig that is ready for steps."""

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
    """The image's hash, once it is clear that this bench can flash it."""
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
    with lock_bench(bench, trace) as parts:
        rig = assemble(parts, firmware, prompt)
        parts.raise_first_error()
        check_paths(rig)
        parts.raise_first_error()
        yield rig


def check_bench(
    bench: Bench, *, trace: Trace | None = None, prompt: Prompt | None = None
) -> Record:
    """A record with a step for each part of the bench and each path between them."""
    with lock_bench(bench, trace) as parts:
        check_paths(assemble(parts, None, prompt), thorough=True)
        if bench.partner:
            with parts.noting("partner"):
                parts.open_partner()
    for each in parts.findings:
        if isinstance(each.error, InputError):  # the file is wrong, not the bench
            raise InputError(f"{each.part}: {each.text}") from each.error
    steps = [
        StepOutcome(name=each.part, status="error" if each.error else "done", reason=each.text)
        for each in parts.findings
    ]
    wrong = [f"{each.part}: {each.text}" for each in parts.findings if each.error]
    return Record(
        error=wrong[0] if wrong else None,
        simulated=parts.simulated,
        bench=bench.name,
        units=tuple(parts.units),
        instruments=tuple(parts.instruments),
        warnings=tuple(parts.warnings),
        steps=tuple(steps),
    ).concluded()


def assemble(parts: BenchResources, firmware: Path | None, prompt: Prompt | None) -> Rig:
    """Open all that can be opened. What cannot is among the parts' findings."""
    sha256 = image_sha256(parts.bench, firmware) if firmware else None
    has_power = parts.power_up()
    parts.open_scope()
    parts.open_source(prompt)
    if has_power:
        if firmware:
            flash(parts.bench, firmware)
        parts.open_units(sha256)
    return Rig(parts, _calibrated(parts))


def _calibrated(parts: BenchResources) -> tuple[Point, ...]:
    bench, path = parts.bench, parts.bench.calibration_path
    if parts.generator is None or bench.attenuator is None:
        return ()
    objection: str | None = "is missing"
    if path and path.exists():
        stored = Calibration.load(path)
        today = datetime.now(UTC).date()
        objection = stored.objection(parts.generator.identity, bench.attenuator.input_ohms, today)
        if objection is None:
            return stored.points
    elif bench.meter:
        return ()
    rests_on = "the meter" if bench.meter else "the generator's data sheet"
    cure = "run wbsn calibrate" if bench.meter else "borrow a meter for wbsn calibrate --meter"
    parts.warnings.append(f"the calibration {objection}, so levels rest on {rests_on}; {cure}")
    return ()
