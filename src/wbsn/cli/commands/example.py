"""`wbsn example`."""

from pathlib import Path
from typing import Annotated

import typer

from wbsn.errors import InputError


def command(
    name: Annotated[
        str,
        typer.Argument(
            help="A bench (generator-only, manual, sync-only, lsl, full), "
            "or a plan (quick, characterize, production, sync, phantom)."
        ),
    ],
    out: Annotated[Path | None, typer.Argument(help="By default NAME.toml.")] = None,
) -> None:
    """Write a bench file or a plan to start from."""
    from wbsn.hil.plans.examples import example_benches, example_text

    text, out = example_text(name), out or Path(f"{name}.toml")
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{out} exists; name another file") from None
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from error
    if name in example_benches():
        print(f"Wrote {out}. Put in your own addresses, then: wbsn check --bench {out}")
    else:
        print(f"Wrote {out}. Change its steps and limits, then: wbsn run {out} --sim")
