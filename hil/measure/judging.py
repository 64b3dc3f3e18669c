"""Judging a recording by a device's profile, and keeping the result as a run.

The rig's modules are imported only when they are needed, since that takes longer than most files.
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from wbsn._util.atomic import write_text
from wbsn._util.paths import new_folder, require_writable
from wbsn.errors import InputError
from wbsn.hil.measure.selection import ChannelSelection, measure_each
from wbsn.hil.results.record import INCONCLUSIVE, Figure, Measurement, Record, StepOutcome
from wbsn.host.recording import MICROVOLTS_PER_UNIT

if TYPE_CHECKING:
    from wbsn.hil.dut import Mode, Profile


def run_on_file(
    kind: str,
    selections: list[ChannelSelection],
    measure: Callable[[ChannelSelection], None],
    profile_name: str | Path | None,
    mode_name: str | None,
    out: str | Path | None,
) -> Record:
    """Measure the selections, judge them if there is a profile, and keep them under `out`."""
    started_at, profile = datetime.now(UTC), None
    if out is not None:
        require_writable(Path(out))
    if profile_name is not None:
        from wbsn.hil.dut import Profile

        profile = Profile.load(profile_name)
        _match(selections, profile, mode_name)
    elif mode_name is not None:
        raise InputError("--mode names a mode of a profile, so it needs --profile")
    record = measure_each(selections, measure)
    if profile is None and out is None:
        return record
    identity = {
        "serial": selections[0].recording.details.get("serial"),
        "started_at": started_at,
        "finished_at": datetime.now(UTC),
        "software": f"wbsn {metadata.version('wbsn')}",
    }
    record = record.model_copy(update=identity)
    if profile:
        record = _judge(record, kind, profile, selections[0])
    figures = [figure for each in selections for figure in each.figures]
    return record if out is None else _save(record, figures, kind, profile, Path(out))


def _match(selections: list[ChannelSelection], profile: "Profile", mode_name: str | None) -> None:
    """Give the selection its mode, or raise InputError if the file is not of that device."""
    from wbsn.hil.config.parsing import expected
    from wbsn.hil.dut.profile import same_rate

    if len(selections) > 1:
        names = ", ".join(each.recording.name for each in selections)
        raise InputError(f"a profile describes one device; choose one of {names} with --stream")
    (chosen,) = selections
    recording, count = chosen.recording, len(chosen.labels)
    stated = str(recording.details.get("band", "")).lower()
    name = mode_name.lower() if mode_name else stated if stated in profile.modes else None
    if name is not None and name not in profile.modes:
        raise InputError(f"--mode: {profile.name} has no {name!r}; {expected(name, profile.modes)}")
    modes: list[Mode] = [profile.modes[name]] if name else list(profile.modes.values())
    chosen.mode = next((m for m in modes if same_rate(recording.rate_hz or 0, m.rate_hz)), None)
    mismatch = f"{chosen.source} does not match the profile {profile.name}"
    if chosen.mode is None:
        due = " or ".join(dict.fromkeys(f"{each.rate_hz:g}" for each in modes))
        raise InputError(
            f"{mismatch}: its rate_hz is {recording.rate_hz or 0:g}, not {due}. Record at that "
            "rate, or use a profile with the file's rate and the limits that hold at it."
        )
    held = sum(recording.channels[i].unit in MICROVOLTS_PER_UNIT for i in recording.columns())
    if count > profile.channels or profile.channels not in (count, held):
        advice = (
            "If the file holds other signals too, name the amplifier's, as in "
            f'--channels "{chosen.labels[0]}:{chosen.labels[profile.channels - 1]}".'
            if count > profile.channels
            else "Name all of the amplifier's channels with --channels, or change `channels` in a "
            "copy of the profile."
            if held > profile.channels
            else f"To judge only the recorded ones, set channels = {held} in a copy of the profile."
        )
        raise InputError(f"{mismatch}: it has channels = {count}, not {profile.channels}. {advice}")
    if count < profile.channels:
        chosen.warnings.append(f"only {count} of the {profile.channels} channels were judged")
    if name is None and sum(same_rate(m.rate_hz, chosen.mode.rate_hz) for m in modes) > 1:
        chosen.warnings.append(
            f"the file is assumed to be in the mode {chosen.mode.name}; give --mode to choose"
        )


def _judge(record: Record, kind: str, profile: "Profile", chosen: ChannelSelection) -> Record:
    from wbsn.hil.plans import profile_criteria
    from wbsn.hil.runs.collector import ResultCollector

    results = ResultCollector(profile_criteria(profile))
    results.add(kind, record.measurements)
    results.monitored = chosen.monitored
    results.anomalies = [each.model_copy(update={"step": kind}) for each in chosen.anomalies]
    results.steps.append(StepOutcome(name=kind, status="done"))
    judged = dict.fromkeys(row.name for row in results.measurements if row.verdict)
    if not judged:
        measured = ", ".join(dict.fromkeys(row.name for row in record.measurements))
        raise InputError(
            f"no limit of the profile {profile.name} applies to this file, so it could not fail; "
            f"add one for any of {measured}"
        )
    limited = dict.fromkeys(each.name for each in profile.limits if each.has_value)
    warnings = [*record.warnings, *_advice(results.measurements)]
    if untested := [name for name in limited if name not in judged]:
        warnings.append(f"this file does not test the profile's limits on {', '.join(untested)}")
    heading = {"profile": profile.identity, "warnings": tuple(warnings)}
    return results.conclude(record.model_copy(update=heading))


def _advice(rows: Sequence[Measurement]) -> Iterator[str]:
    """Say how the recording, and not the device, may have caused these verdicts."""
    noise = [row for row in rows if row.name == "noise_rms"]
    too_noisy = [row for row in noise if row.high is not None and (row.value or 0) > 2 * row.high]
    if 2 * len(too_noisy) > len(noise):
        yield (
            "the limit on noise is for shorted inputs, so a healthy amplifier fails it if the file "
            "was recorded with open inputs, electrodes or a generator"
        )
    unsure = dict.fromkeys(
        row.name
        for row in rows
        if INCONCLUSIVE in row.flags
        and row.budget
        and not max(row.budget, key=lambda line: line.uncertainty).bench
    )
    if unsure:
        yield f"a longer recording may decide the limit on {', '.join(unsure)}"


def _save(
    record: Record, figures: list[Figure], kind: str, profile: "Profile | None", out: Path
) -> Record:
    from wbsn.hil.runs import directory

    when = f"{record.started_at:%Y%m%dT%H%M%SZ}"
    folder = new_folder(out, when, kind, Path(record.source or "file").stem)
    if profile:
        write_text(folder / directory.PROFILE, profile.text)
    run = directory.Run(record.model_copy(update={"run_id": folder.name}), tuple(figures), folder)
    run.save()
    return run.record
