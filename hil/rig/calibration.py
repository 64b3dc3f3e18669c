"""Calibration of the generator's level with a meter, stored for runs that have no meter."""

import math
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, timedelta
from itertools import product
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from wbsn._util.atomic import write_text
from wbsn.errors import InputError
from wbsn.hil.config.bench import Bench, InstrumentEntry
from wbsn.hil.config.parsing import Positive, read_settings
from wbsn.hil.instruments import Reading, Sine
from wbsn.hil.instruments.fixtures import Prompt
from wbsn.hil.instruments.trace import Trace
from wbsn.hil.rig.level import Point, SignalPathError
from wbsn.hil.rig.resources import lock_bench
from wbsn.hil.rig.stimulus import ALL_DRIVEN, StimulusPath


class Calibration(BaseModel):
    model_config = ConfigDict(frozen=True, validate_by_name=True, serialize_by_alias=True)

    schema_version: Literal[1] = Field(default=1, alias="schema")
    made_at: datetime
    valid_until: date
    simulated: bool
    generator: str
    meter: str
    attenuator_ohms: Positive
    points: tuple[Point, ...]
    reading_vrms: Positive | None = None  # what the user typed in, if no meter was connected

    @classmethod
    def load(cls, path: Path) -> "Calibration":
        try:
            return cls.model_validate_json(read_settings(path))
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"]))
            raise InputError(
                f"{path} is not a valid calibration file ({where or 'file'}: {first['msg']}); "
                "run `wbsn calibrate` to make it again"
            ) from error

    def save(self, path: Path) -> None:
        write_text(path, self.model_dump_json(indent=1) + "\n")

    def why_invalid(self, generator: str, attenuator_ohms: float, today: date) -> str | None:
        """Return why this calibration is not valid for the bench as it is now, or None."""
        if today > self.valid_until:
            return f"expired on {self.valid_until}"
        if generator != self.generator:
            return f"was made with another generator ({self.generator})"
        if attenuator_ohms != self.attenuator_ohms:
            return "was made with another attenuator"
        return None


# The levels of the plans that ship, lowest first: a wrong level shows while it is harmless.
_INPUTS_VPP = (0.002, 0.004, 0.008)
_FREQUENCIES_HZ = (40.0, 10.0, 100.0, 500.0)
_TYPED_SHARE = 0.5  # of a sound card's full scale, which is loud but clear of its clipping


def calibrate(
    bench: Bench,
    *,
    valid_days: int = 90,
    meter: str | None = None,
    trace: Trace | None = None,
    prompt: Prompt | None = None,
    on_point: Callable[[Point], None] | None = None,
    ask_vrms: Callable[[str], float] | None = None,
    reading_percent: float = 1.5,
) -> Calibration:
    """Calibrate the bench, which needs no unit. `meter` is the address of a borrowed meter.

    A sound card needs no meter that the rig can read. `ask_vrms` is then given an instruction
    while a sine plays, and returns the user's reading, whose limit of error is `reading_percent`.
    """
    if meter:
        bench = bench.model_copy(update={"meter": InstrumentEntry(address=meter)})
    if bench.generator is None or bench.attenuator is None:
        raise InputError("the bench has no [generator] to calibrate")
    if bench.meter is None and not (bench.generator.is_sound_card and ask_vrms):
        raise InputError("calibrating needs a meter: add [meter] to the bench, or give --meter")
    points, reading_vrms = [], None
    with lock_bench(bench, trace) as resources:
        resources.open_instruments(prompt, only={"fixture", "generator", "meter"})
        resources.raise_first_error()
        assert resources.generator
        source = StimulusPath(bench, resources.generator, resources.fixture, resources.meter)
        if resources.meter:
            found = _metered_points(source)
        else:
            assert ask_vrms
            reading_vrms, typed = _typed_point(source, ask_vrms, reading_percent)
            found = iter([typed])
        for point in found:
            points.append(point)
            if on_point:
                on_point(point)
        now = datetime.now(UTC)
        return Calibration(
            made_at=now,
            valid_until=now.date() + timedelta(days=valid_days),
            simulated=resources.simulated,
            generator=resources.generator.identity,
            meter=resources.meter.identity if resources.meter else "a reading that was typed in",
            attenuator_ohms=bench.attenuator.input_ohms,
            points=tuple(points),
            reading_vrms=reading_vrms,
        )


def _metered_points(source: StimulusPath) -> Iterator[Point]:
    def measure(input_vpp: float, frequency_hz: float) -> Point:
        source.play(Sine(frequency_hz, input_vpp), ALL_DRIVEN)
        source.start_measuring()
        return source.finish_measuring()

    if source.needs_level:
        measure(_INPUTS_VPP[0], _FREQUENCIES_HZ[0])
    for input_vpp, frequency_hz in product(_INPUTS_VPP, _FREQUENCIES_HZ):
        yield measure(input_vpp, frequency_hz)


def _typed_point(
    source: StimulusPath, ask_vrms: Callable[[str], float], percent: float
) -> tuple[float, Point]:
    """Return the user's reading of a sound card, and the point that it gives."""
    if not 0 < percent <= 50:
        raise InputError(
            f"a meter's limit of error must be above 0 and up to 50 %, not {percent:g}"
        )
    frequency_hz = _FREQUENCIES_HZ[0]
    input_vpp = source.input_vpp(_TYPED_SHARE * source.spec.max_vpp, ALL_DRIVEN)
    source.play(Sine(frequency_hz, input_vpp), ALL_DRIVEN)
    vrms = ask_vrms(
        f"The sound card is playing {frequency_hz:g} Hz. With the attenuator connected, "
        "measure the AC voltage across its input."
    )
    if not 0 < vrms < math.inf:
        raise InputError(f"the reading must be a voltage above zero, not {vrms:g}")
    try:
        return vrms, source.keep_reading(Reading(vrms, vrms * percent / 100))
    except SignalPathError as error:
        raise InputError(f"{vrms:g} V rms cannot be right (is it in volts?): {error}") from error
