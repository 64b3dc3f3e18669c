"""`wbsn calibrate`."""

from typing import TYPE_CHECKING, Annotated

import typer

from wbsn.cli import benches

if TYPE_CHECKING:
    from wbsn.hil.rig.stimulus import Point


def command(
    bench: benches.BenchFile = None,
    sim: benches.Sim = False,
    meter: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A meter that the bench file lacks.")
    ] = None,
    valid_days: Annotated[int, typer.Option(min=0, max=3650, help="Until it expires.")] = 90,
    seed: benches.Seed = None,
    fault: benches.Faults = None,
    trace: benches.TraceFile = None,
    as_json: benches.Json = False,
) -> None:
    """Measure the generator's level with the meter, and keep the result for runs."""
    from wbsn._util.paths import require_writable
    from wbsn.hil.rig.calibration import calibrate

    with (
        benches.interruptible(),
        benches.chosen_bench(bench, sim, seed=seed, faults=fault) as chosen,
        benches.traced(trace) as tracer,
    ):
        if path := chosen.calibration_path:
            require_writable(path.parent, "the calibration")
        made = calibrate(
            chosen,
            valid_days=valid_days,
            meter=meter,
            trace=tracer,
            prompt=benches.ask_operator,
            on_point=None if as_json else _show,
        )
    if path:
        made.save(path)
    if as_json:
        print(made.model_dump_json())
    else:
        kept = f"kept in {path}" if path else "not kept"
        print(f"{'SIMULATED. ' * made.simulated}Valid until {made.valid_until}; {kept}")


def _show(point: "Point") -> None:
    print(
        f"Set to {point.set_vpp:.3f} Vpp at {point.frequency_hz:3.0f} Hz, the generator is off by "
        f"{100 * (point.factor - 1):+.2f} ± {point.uncertainty_percent:.2f} %"
    )
