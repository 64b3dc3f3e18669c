"""The generator's command line: python -m wbsn.protocol.generate [--check] [--checkout DIR]"""

import argparse
import sys
from pathlib import Path

from wbsn.errors import InputError
from wbsn.protocol.generate.c_header import c_header
from wbsn.protocol.generate.documents import vectors_json, with_tables

PROGRAM = "python -m wbsn.protocol.generate"
PAGE = "docs/protocol.md"


def stale_files(checkout: Path) -> dict[Path, str]:
    """Return the correct text of each generated file that is out of date."""
    page = _read(checkout / PAGE)
    if page is None:
        raise InputError(f"{checkout} has no {PAGE}; name a checkout of wbsn with --checkout")
    wanted = {
        checkout / "cext/device/wbsn_protocol.h": c_header(),
        checkout / PAGE: with_tables(page),
        checkout / "docs/protocol-vectors.json": vectors_json(),
    }
    return {path: text for path, text in wanted.items() if _read(path) != text}


def _read(path: Path) -> str | None:
    return path.read_text(encoding="utf-8") if path.is_file() else None


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(PROGRAM, description="Write the header, tables and vectors.")
    parser.add_argument(
        "--check", action="store_true", help="write nothing; exit 1 if any is stale"
    )
    parser.add_argument("--checkout", type=Path, default=Path(__file__).resolve().parents[2])
    options = parser.parse_args(arguments)
    try:
        stale = stale_files(options.checkout)
        for path, text in stale.items():
            if options.check:
                print(f"{path} is stale; run `{PROGRAM}`", file=sys.stderr)
            else:
                path.write_text(text, encoding="utf-8", newline="\n")
                print(f"wrote {path}")
    except (InputError, OSError) as error:
        parser.error(str(error))
    return int(options.check and bool(stale))


if __name__ == "__main__":
    sys.exit(main())
