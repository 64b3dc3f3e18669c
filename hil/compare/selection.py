"""Chooses the two runs to compare, from paths that may be folders of runs."""

from pathlib import Path

from wbsn.errors import InputError
from wbsn.hil.results.record import RECORD_FILE


def select_runs(old: Path, new: Path) -> tuple[Path, Path, list[str]]:
    """Return the two runs, and a warning for each one that was chosen from several.

    A folder of runs stands for its latest run. A run folder's name begins with its time.
    """
    chosen, warnings = [], []
    for path in (old, new):
        inside = [] if (path / RECORD_FILE).exists() else sorted(path.glob(f"*/{RECORD_FILE}"))
        chosen.append(inside[-1].parent if inside else path)
        if len(inside) > 1:
            warnings.append(f"{path} holds {len(inside)} runs; the latest is {chosen[-1].name}")
    if chosen != [old, new] and chosen[0].resolve() == chosen[1].resolve():
        raise InputError(f"OLD and NEW are both the run {chosen[0]}; name two different runs")
    return chosen[0], chosen[1], warnings
