"""Runs the commands that users configure in their files, without a shell."""

import contextlib
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from wbsn._util.shutdown import short_waits
from wbsn.errors import RigError


def run_command(
    template: Sequence[str], values: Mapping[str, str], folder: Path, timeout_s: float
) -> None:
    """Run a command in `folder`, with each `{name}` of `values` replaced.

    Raise RigError, with the last line of its output, unless it exits with 0 in time.
    """
    arguments = [
        re.sub(r"\{(\w+)\}", lambda found: values.get(found[1], found[0]), each)
        for each in template
    ]
    program = arguments[0]
    if program.lower().rstrip(". ").endswith((".bat", ".cmd")):
        _refuse_shell_syntax(program, arguments[1:])
    if Path(program).name != program:  # Windows would look for it in our own working folder.
        arguments[0] = str((folder / program).absolute())
    try:
        status, output = _run(arguments, folder, timeout_s)
    except subprocess.TimeoutExpired as error:
        raise RigError(f"{program} did not finish in {timeout_s:g} s") from error
    except (OSError, ValueError) as error:
        raise RigError(f"cannot run {program}: {getattr(error, 'strerror', error)}") from error
    if status:
        last = output.decode(errors="replace").strip().splitlines()[-1:]
        raise RigError("\n".join([f"{program} exited with {status}", *last])[:1000])


def _refuse_shell_syntax(program: str, arguments: Sequence[str]) -> None:
    """Windows hands a batch file's arguments to cmd.exe, and no quoting is safe there."""
    for argument in arguments:
        if found := re.search(r'[&|<>^%!"\r\n]', argument):
            raise RigError(
                f"cannot give {argument!r} to the batch file {program}, because Windows would "
                f"interpret its {found[0]!r}; name a program in place of the batch file"
            )


def _run(arguments: Sequence[str], folder: Path, timeout_s: float) -> tuple[int, bytes]:
    with (
        subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as process,
        _killer(process) as kill,
    ):
        try:
            for wait_s in short_waits(timeout_s):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    output = process.communicate(timeout=wait_s)[0]
                    return process.returncode, output
            raise subprocess.TimeoutExpired(arguments, timeout_s)
        except BaseException:
            kill()
            raise


@contextlib.contextmanager
def _killer(process: subprocess.Popen[bytes]) -> Iterator[Callable[[], object]]:
    """Yield a function that ends the process.

    On Windows it ends the process's children too, because their output pipe cannot be closed
    while any of them is running.
    """
    if sys.platform == "win32":
        import ctypes

        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        handle = ctypes.c_void_p(process._handle)  # type: ignore[attr-defined]
        try:
            in_job = kernel.AssignProcessToJobObject(job, handle)
            yield (lambda: kernel.TerminateJobObject(job, 1)) if in_job else process.kill
        finally:
            kernel.CloseHandle(job)
    else:
        yield process.kill
