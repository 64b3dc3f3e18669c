"""The bench engineer's commands, which set up a bench, run plans on it and review the runs."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from wbsn.cli import options, output
from wbsn.cli.progress import ProgressDisplay
from wbsn.errors import InputError

if TYPE_CHECKING:
    from wbsn.hil.rig.level import Point


def example(
    name: Annotated[
        str,
        Argument(
            help="A bench file (generator-only, cheap, manual, passive, sync-only, lsl, full), "
            "a plan (selftest, soak, quick, characterize, production, sync, phantom), "
            "a station file (station), or a device profile (rhd2132, ads1299, ads1299-daisy, rhx)."
        ),
    ],
    out: Annotated[
        Path | None, Argument(help="The file to write.", show_default="NAME.toml")
    ] = None,
) -> None:
    """Write an example bench file, plan, station file or profile for you to edit."""
    from wbsn.hil.dut.profile import shipped_profiles
    from wbsn.hil.plans import shipped_plans
    from wbsn.hil.plans.examples import example_benches, example_text

    text, out = example_text(name), out or Path(f"{name}.toml")
    if name in shipped_plans() and out.stem != name:
        # The plan then takes its file's name, so its runs are not mistaken for the shipped plan's.
        text = text.replace(f'\nname = "{name}"\n', "\n", 1)
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{out} exists; name another file") from None
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from error
    if name in example_benches():
        print(f"Wrote {out}. Enter your own addresses, then run: wbsn check --bench {out}")
    elif name == "station":
        print(f"Wrote {out}. Edit it for your line, then run: wbsn station --config {out}")
    elif name in shipped_profiles():
        print(f"Wrote {out}. Enter your device's data-sheet values, then use --profile {out}")
    else:
        print(f"Wrote {out}. Edit its steps and limits, then run: wbsn run {out} --sim")


def check(
    bench: options.BenchFile = None,
    sim: options.Sim = False,
    device: options.SimDevice = None,
    profile: options.ProfileName = None,
    seed: options.Seed = None,
    fault: options.Faults = None,
    trace: options.TraceFile = None,
    as_json: options.Json = False,
) -> None:
    """Check the bench's instruments, units and signal paths, and explain any problem."""
    from wbsn.hil.reports import to_json
    from wbsn.hil.reports.terminal import Screen
    from wbsn.hil.rig.setup import check_bench

    with (
        options.interruptible(),
        options.open_bench(bench, sim, seed=seed, faults=fault, device=device) as chosen,
        options.open_trace(trace) as tracer,
    ):
        record = check_bench(
            chosen.with_profile(profile), trace=tracer, prompt=output.prompt_operator
        )
    if as_json:
        print(to_json(record))
        raise Exit(record.exit_status)
    screen = Screen(None)
    for step in record.steps:
        word, style = ("ok", "green") if step.status == "done" else ("WRONG", "bold red")
        screen.notes(f"{word:5} {step.name:10}", [step.reason or ""], style)
    screen.notes("Warning", record.warnings, "bold yellow")
    ending = "The bench is not ready." if record.error else "The bench is ready."
    screen.line(screen.text("SIMULATED. " * record.simulated + ending))
    raise Exit(record.exit_status)


def calibrate(
    bench: options.BenchFile = None,
    sim: options.Sim = False,
    device: options.SimDevice = None,
    meter: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Use this meter, which is not in the bench file."),
    ] = None,
    valid_days: Annotated[
        int,
        Option(
            min=0, max=3650, metavar="N", help="The number of days until the calibration expires."
        ),
    ] = 90,
    reading: Annotated[
        float | None,
        Option(
            metavar="VOLTS",
            help="The sound card's RMS voltage that you measured. By default you are asked for it.",
        ),
    ] = None,
    reading_percent: Annotated[
        float, Option(metavar="P", help="The limit of error of your own meter reading, in percent.")
    ] = 1.5,
    seed: options.Seed = None,
    fault: options.Faults = None,
    trace: options.TraceFile = None,
    as_json: options.Json = False,
) -> None:
    """Calibrate the generator's level against a meter, for use in later runs."""
    from wbsn._util.paths import require_writable
    from wbsn._util.strict_json import strict_json
    from wbsn.hil.rig import calibration

    with (
        options.interruptible(),
        options.open_bench(bench, sim, seed=seed, faults=fault, device=device) as chosen,
        options.open_trace(trace) as tracer,
    ):
        if path := chosen.calibration_path:
            require_writable(path.parent, "the calibration")
        sound_card = bool(chosen.generator and chosen.generator.is_sound_card)
        if reading is not None and (not sound_card or meter or chosen.meter):
            raise InputError("--reading is for a sound card on a bench with no meter")
        print_point = _print_full_scale if sound_card else _print_calibration_point
        result = calibration.calibrate(
            chosen,
            valid_days=valid_days,
            meter=meter,
            trace=tracer,
            prompt=output.prompt_operator,
            on_point=None if as_json else print_point,
            ask_vrms=_ask_vrms if reading is None else lambda _: reading,
            reading_percent=reading_percent,
        )
    if path:
        result.save(path)
    if as_json:
        print(strict_json(result.model_dump(mode="json")))
    else:
        saved = f"saved in {path}" if path else "not saved"
        print(f"{'SIMULATED. ' * result.simulated}Valid until {result.valid_until}; {saved}")


def _ask_vrms(instruction: str) -> float:
    print(
        f"{instruction}\nType the reading in volts, and press Enter.", file=sys.stderr, flush=True
    )
    if not (line := sys.stdin.readline()):
        raise InputError("no reading was typed in; give it as --reading VOLTS")
    try:
        return float(line.strip().rstrip("Vv").replace(",", "."))
    except ValueError:
        raise InputError(f"{line.strip()!r} is not a number of volts, such as 0.482") from None


def _print_full_scale(point: "Point") -> None:
    from wbsn.hil.config.bench import LINE_OUTPUT_VPP

    print(
        f"At {point.frequency_hz:3.0f} Hz, the sound card's full scale is "
        f"{point.factor * LINE_OUTPUT_VPP:.3f} Vpp ± {point.uncertainty_percent:.2f} %"
    )


def _print_calibration_point(point: "Point") -> None:
    print(
        f"Set to {point.set_vpp:.3f} Vpp at {point.frequency_hz:3.0f} Hz, the generator is off by "
        f"{100 * (point.factor - 1):+.2f} ± {point.uncertainty_percent:.2f} %"
    )


def run(
    plan: Annotated[
        str,
        Argument(
            help="A plan (selftest, soak, quick, characterize, production, sync, phantom) "
            "or a TOML file."
        ),
    ],
    bench: options.BenchFile = None,
    sim: options.Sim = False,
    device: options.SimDevice = None,
    unit: options.DeviceUrl = None,
    profile: options.ProfileName = None,
    serial: Annotated[
        str | None, Option(metavar="SN", help="The serial number that the unit must report.")
    ] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="Create the run folder in this directory.")
    ] = Path("runs"),
    junit: options.JunitFile = None,
    firmware: Annotated[
        Path | None, Option(metavar="IMAGE", help="Flash this firmware image before the run.")
    ] = None,
    firmware_command: Annotated[
        str | None,
        Option(
            metavar="COMMAND",
            help="With --sim: run this firmware in the sensor unit.",
            rich_help_panel=options.SIM_PANEL,
        ),
    ] = None,
    operator: Annotated[
        str | None, Option(metavar="NAME", help="The operator's name to record.")
    ] = None,
    station: Annotated[
        str | None,
        Option(metavar="NAME", help="The station name to record.", show_default="this host's name"),
    ] = None,
    lot: Annotated[str | None, Option(metavar="NAME", help="The production lot to record.")] = None,
    inputs_shorted: Annotated[
        bool | None,
        Option(
            "--inputs-shorted/--inputs-not-shorted",
            help="Whether the inputs are shorted. By default you are asked.",
            rich_help_panel="Self-test",
        ),
    ] = None,
    duration: Annotated[
        str | None,
        Option(
            metavar="TIME", help="For soak: the duration, such as 90s or 8h.", show_default="2m"
        ),
    ] = None,
    seed: options.Seed = None,
    unit_seed: options.UnitSeed = None,
    fault: options.Faults = None,
    trace: options.TraceFile = None,
    as_json: options.Json = False,
) -> None:
    """Run a test plan on a bench, and produce a verdict and a report."""
    from wbsn._util.durations import parse_duration
    from wbsn.hil.runs import run_plan

    duration_s = None if duration is None else parse_duration(duration)
    options.check_junit_path(junit)
    with (
        options.interruptible(),
        options.open_bench(
            bench,
            sim,
            seed=seed,
            unit_seed=unit_seed,
            faults=fault,
            serial=serial,
            unit=unit,
            device=device,
            firmware_command=firmware_command,
        ) as chosen,
        options.open_trace(trace) as tracer,
        ProgressDisplay(intro=f"The run will be saved under {out.resolve()}") as progress,
    ):
        result = run_plan(
            plan,
            chosen,
            profile=profile,
            out=out,
            serial=serial,
            operator=operator,
            station=station,
            lot=lot,
            firmware=firmware,
            trace=tracer,
            prompt=progress.prompt,
            observer=progress.show_step,
            inputs_shorted=progress.confirm_short if inputs_shorted is None else inputs_shorted,
            duration_s=duration_s,
        )
    output.finish_run(result, as_json=as_json, junit=junit)


def report(
    folder: Annotated[Path, Argument(help="A run folder, or the record or report in it.")],
    recompute: Annotated[
        bool, Option("--recompute", help="Analyse the raw captures again.")
    ] = False,
    limits: Annotated[
        str | None, Option(metavar="PLAN", help="Judge the run by this plan's limits instead.")
    ] = None,
    junit: options.JunitFile = None,
    as_json: options.Json = False,
) -> None:
    """Rebuild a run's report. Recomputed results go in a new subfolder of the run."""
    from wbsn.hil import runs

    options.check_junit_path(junit)
    if recompute or limits:
        saved = runs.recompute(folder, limits=limits)
    else:
        saved = runs.load_run(folder)
        saved.write_report()
    output.finish_run(saved, as_json=as_json, junit=junit)


def compare(
    old: Annotated[
        Path, Argument(metavar="OLD", help="The earlier run, or a folder whose latest run it is.")
    ],
    new: Annotated[
        Path, Argument(metavar="NEW", help="The later run, or a folder whose latest run it is.")
    ],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Write the HTML page here.", show_default="compare.html beside NEW"
        ),
    ] = None,
    same_bench: Annotated[
        bool | None,
        Option(
            "--same-bench/--different-bench",
            help="Whether both runs used the same bench. By default the records are compared.",
            rich_help_panel="Bench",
        ),
    ] = None,
    allow_missing: Annotated[
        bool,
        Option("--allow-missing", help="Pass even if NEW lacks measurements that OLD has."),
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Show which measurements changed between two runs. Exit with 1 on a regression."""
    from wbsn.hil import reports, runs
    from wbsn.hil.compare import compare as compare_records
    from wbsn.hil.compare import print_comparison, write_view
    from wbsn.hil.compare.selection import select_runs

    old, new, warnings = select_runs(old, new)
    records = (runs.load_run(path).record for path in (old, new))
    comparison = compare_records(*records, same_bench=same_bench, allow_missing=allow_missing)
    comparison = comparison.model_copy(update={"warnings": (*warnings, *comparison.warnings)})
    page = write_view(comparison, out or (new if new.is_dir() else new.parent))
    if as_json:
        print(reports.to_json(comparison))
    else:
        print_comparison(comparison)
        print(f"\nView: {page}")
    raise Exit(comparison.exit_status)
