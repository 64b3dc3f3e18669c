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
from wbsn.errors import InputError, RigError, WbsnError

_RECORDINGS = "Work with recordings"
# The headings of `wbsn --help`, with their commands in order. A command has its function's name.
# Its summary must fit on one line of an 80-column terminal.
_COMMANDS: dict[str, dict[Callable[..., None], str]] = {
    "Test a board": {
        bench.run: "Run a test plan, and get a verdict and a report.",
        bench.report: "Rebuild the report of a saved run.",
        bench.compare: "Show which measurements changed between two runs.",
    },
    "Set up a bench": {
        bench.example: "Write an example bench file, plan or profile to edit.",
        bench.check: "Check the bench's instruments and wiring.",
        bench.calibrate: "Calibrate the generator's level against a meter.",
        sim.sim: "Run a simulated bench or simulated sensor units.",
    },
    "Run a production line": {
        production.station: "Serve the web page on which an operator tests boards.",
        production.index: "Add saved runs to the database, or export them.",
        production.stats: "Report yield, failures, capability, drift or gauge R&R.",
    },
    "Develop firmware": {
        firmware.sdk: "Copy the C library and the reference firmware into a folder.",
        firmware.conform: "Check firmware against the protocol. Never connect a person.",
    },
    "Record from sensor units": {
        recording.record: "Record one or more units to a .wbsn file.",
        recording.view: "Show live signals in a web page, with a record button.",
    },
    _RECORDINGS: {
        files.info: "Show a file's streams, channels, rates and lost samples.",
        files.export: "Convert a recording to EDF, BDF, CSV, NPZ or .wbsn.",
        files.align: "Put recordings on one clock, using their sync pulses.",
        validate.validate: "Compare devices or tasks on physiological recordings.",
    },
}
_MEASURE_COMMANDS = (measure.noise, measure.tone, measure.imd, measure.edges, measure.sync)
_SETTINGS_FLAGS = ("--bench", "--config", "--profile", "--limits")  # each takes a TOML file
_WHERE_TO_BEGIN = (
    "To get started, read docs/start-bench.md (testing boards on a bench), "
    "docs/start-production.md (a production line), docs/start-firmware.md (writing firmware) or "
    "docs/start-amplifier.md (another maker's amplifier)."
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
    """Test EEG/EMG amplifiers, and record from wireless sensor units.

    To try it without hardware, run: wbsn run production --sim
    """


def _hide_flag_types(parameters: list[Any]) -> list[Any]:
    """Blank each flag's metavar. Typer would show `<bool>`, as if the flag took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _WbsnCommand(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_flag_types(super().get_params(ctx))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Show the help if needed arguments are all missing, and explain an unexpected one."""
        self.no_args_is_help = any(parameter.required for parameter in self.params)
        ctx.allow_extra_args = True
        if not (extra := super().parse_args(ctx, args)):
            return extra
        problem = f"unexpected argument {extra[0]!r}"
        names = {name for parameter in self.params for name in parameter.opts}
        flags = [flag for flag in _SETTINGS_FLAGS if flag in names]
        if flags and extra[0].lower().endswith(".toml"):
            raise InputError(f"{problem}; put {' or '.join(flags)} before it")
        more = f" and {len(extra) - 1} more" if extra[1:] else ""
        usage = " ".join([ctx.command_path, *self.collect_usage_pieces(ctx)])
        raise InputError(f"{problem}{more}; the usage is: {usage}")


class _WbsnGroup(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_flag_types(super().get_params(ctx))


def build_app(*, only_measure: bool = False) -> typer.Typer:
    """Return the application. Leaving out the other commands makes `measure` start sooner."""
    app = typer.Typer(
        cls=_WbsnGroup,
        epilog=_WHERE_TO_BEGIN,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )
    app.callback()(_root)
    for heading, commands in () if only_measure else _COMMANDS.items():
        for command, summary in commands.items():
            app.command(cls=_WbsnCommand, short_help=summary, rich_help_panel=heading)(command)
    measure_app = typer.Typer(
        cls=_WbsnGroup,
        help="Measure noise, distortion or pulse timing in a recording.",
        no_args_is_help=True,
    )
    for command in _MEASURE_COMMANDS:
        measure_app.command(cls=_WbsnCommand)(command)
    app.add_typer(measure_app, name="measure", rich_help_panel=_RECORDINGS)
    return app


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run the command line. Exit status 1 is reserved for a device that failed."""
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
            f"internal error in wbsn: {type(error).__name__}: {error}\n"
            "Set WBSN_TRACEBACK=1 to see the traceback, and please report it.",
            RigError.exit_status,
        )
    sys.exit(0)


def _exit_with_error(message: str, status: int) -> NoReturn:
    print_error(message)
    sys.exit(status)
