"""The `wbsn` command."""

import io
import os
import sys
import traceback
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from wbsn.cli.commands import bench, files, firmware, measure, production, recording, sim, validate
from wbsn.cli.output import print_error
from wbsn.errors import RigError, WbsnError

_Commands = tuple[Callable[..., None], ...]

_ANALYSIS = "Signal analysis"
# The headings of `wbsn --help`, with their commands in order. A command has its function's name.
_COMMANDS: dict[str, _Commands] = {
    "Bench engineer": (
        bench.example,
        bench.check,
        bench.calibrate,
        bench.run,
        bench.report,
        bench.compare,
        sim.sim,
    ),
    "Production": (production.station, production.index, production.stats),
    "Firmware developer": (firmware.sdk, firmware.conform),
    "Recording and files": (
        recording.record,
        recording.view,
        files.info,
        files.export,
        files.align,
    ),
    _ANALYSIS: (validate.validate,),
}
_MEASURE_COMMANDS: _Commands = (
    measure.noise,
    measure.tone,
    measure.imd,
    measure.edges,
    measure.sync,
)


def _show_version(requested: bool) -> None:
    if requested:
        from importlib import metadata

        print(f"wbsn {metadata.version('wbsn')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Measure, test and record wireless EEG/EMG sensor units."""


def _hide_flag_types(parameters: list[Any]) -> list[Any]:
    """Blank each flag's metavar. Typer would show `<bool>`, as if the flag took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _WbsnCommand(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_flag_types(super().get_params(ctx))


class _WbsnGroup(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_flag_types(super().get_params(ctx))


def build_app(*, only_measure: bool = False) -> typer.Typer:
    """Return the application. Leaving out the other commands makes `measure` start sooner."""
    app = typer.Typer(
        cls=_WbsnGroup, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )
    app.callback()(_root)
    for heading, commands in () if only_measure else _COMMANDS.items():
        for command in commands:
            app.command(cls=_WbsnCommand, rich_help_panel=heading)(command)
    measure_app = typer.Typer(
        cls=_WbsnGroup, help="Measure a recording with the rig's own methods.", no_args_is_help=True
    )
    for command in _MEASURE_COMMANDS:
        measure_app.command(cls=_WbsnCommand)(command)
    app.add_typer(measure_app, name="measure", rich_help_panel=_ANALYSIS)
    return app


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run the command line. Exit status 1 always means that a device failed, never wbsn."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        words = sys.argv[1:] if arguments is None else arguments
        build_app(only_measure=words[:1] == ["measure"])(arguments, prog_name="wbsn")
    except WbsnError as error:
        _exit_with_error(str(error), error.exit_status)
    except SystemExit as stop:
        # typer and rich both exit with 1 on a broken pipe, which would look like a failed device.
        if isinstance(stop.__context__, BrokenPipeError):
            sys.exit(RigError.exit_status)
        raise
    except OSError as error:
        _exit_with_error(str(error), RigError.exit_status)
    except Exception as error:
        if os.environ.get("WBSN_TRACEBACK"):
            traceback.print_exc()
        _exit_with_error(
            f"a fault in wbsn itself: {type(error).__name__}: {error}\n"
            "Set WBSN_TRACEBACK=1 to see where, and please report it.",
            RigError.exit_status,
        )
    sys.exit(0)


def _exit_with_error(message: str, status: int) -> NoReturn:
    print_error(message)
    sys.exit(status)
