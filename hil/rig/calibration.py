"""Calibration of the generator's level with a meter, stored for runs that have no meter."""

from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from itertools import product
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from wbsn._util.atomic import write_text
from wbsn.errors import InputError
from wbsn.hil.config.bench import Bench, InstrumentEntry
from wbsn.hil.config.parsing import Positive, read_settings
from wbsn.hil.instruments import Sine
from wbsn.hil.instruments.fixtures import Prompt
from wbsn.hil.instruments.trace import Trace
from wbsn.hil.rig.resources import lock_bench
from wbsn.hil.rig.stimulus import ALL_DRIVEN, Point, StimulusPath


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

    @classmethod
    def load(cls, path: Path) -> "Calibration":
        try:
            return cls.model_validate_json(read_settings(path))
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"]))
            raise InputError(
                f"{path} is not a calibration ({where or 'file'}: {first['msg']}); "
                "run `wbsn calibrate` to make it again"
            ) from error

    def save(self, path: Path) -> None:
        write_text(path, self.model_dump_json(indent=1) + "\n")

    def objection(self, generator: str, attenuator_ohms: float, today: date) -> str | None:
        """Return why this calibration does not hold for the bench as it is now, or None."""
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


def calibrate(
    bench: Bench,
    *,
    valid_days: int = 90,
    meter: str | None = None,
    trace: Trace | None = None,
    prompt: Prompt | None = None,
    on_point: Callable[[Point], None] | None = None,
) -> Calibration:
    """Calibrate the bench, which needs no unit. `meter` is the address of a borrowed meter."""
    if meter:
        bench = bench.model_copy(update={"meter": InstrumentEntry(address=meter)})
    if bench.generator is None or bench.attenuator is None:
        raise InputError("the bench has no [generator] to calibrate")
    if bench.meter is None:
        raise InputError("calibrating needs a meter: add [meter] to the bench, or give --meter")
    points = []
    with lock_bench(bench, trace) as resources:
        resources.open_source(prompt)
        resources.raise_first_error()
        assert resources.generator and resources.meter
        source = StimulusPath(bench, resources.generator, resources.fixture, resources.meter)
        for input_vpp, frequency_hz in product(_INPUTS_VPP, _FREQUENCIES_HZ):
            source.play(Sine(frequency_hz, input_vpp), ALL_DRIVEN)
            source.start_measuring()
            points.append(source.finish_measuring())
            if on_point:
                on_point(points[-1])
        now = datetime.now(UTC)
        return Calibration(
            made_at=now,
            valid_until=now.date() + timedelta(days=valid_days),
            simulated=resources.simulated,
            generator=resources.generator.identity,
            meter=resources.meter.identity,
            attenuator_ohms=bench.attenuator.input_ohms,
            points=tuple(points),
        )
