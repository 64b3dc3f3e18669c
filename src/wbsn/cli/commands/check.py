"""`wbsn check`."""

import typer

from wbsn.cli import benches


def command(
    bench: benches.BenchFile = None,
    sim: benches.Sim = False,
    seed: benches.Seed = None,
    fault: benches.Faults = None,
    trace: benches.TraceFile = None,
    as_json: benches.Json = False,
) -> None:
    """Talk to everything in the bench file, and say what is wrong and how to mend it."""
    from wbsn.hil.reports import to_json
    from wbsn.hil.reports.console import Screen
    from wbsn.hil.rig.setup import check_bench

    with (
        benches.interruptible(),
        benches.chosen_bench(bench, sim, seed=seed, faults=fault) as chosen,
        benches.traced(trace) as tracer,
    ):
        record = check_bench(chosen, trace=tracer, prompt=benches.ask_operator)
    if as_json:
        print(to_json(record))
        raise typer.Exit(record.exit_status)
    screen = Screen(None)
    for step in record.steps:
        word, style = ("ok", "green") if step.status == "done" else ("WRONG", "bold red")
        screen.notes(f"{word:5} {step.name:10}", [step.reason or ""], style)
    screen.notes("Warning", record.warnings, "bold yellow")
    ending = "The bench is not ready." if record.error else "The bench is ready."
    screen.line(screen.text("SIMULATED. " * record.simulated + ending))
    raise typer.Exit(record.exit_status)
