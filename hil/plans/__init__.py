"""Plans: which steps to take, and the limits on what they measure."""

import hashlib
import inspect
import sys
import traceback
import types
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationError

from wbsn.errors import InputError
from wbsn.hil.config.parsing import (
    ConfigModel,
    expected,
    format_error,
    parse_toml,
    read_settings,
    validated,
)
from wbsn.hil.dut.profile import OTHER_MODES, Profile
from wbsn.hil.results.limits import Criteria, Limit, require_consistent
from wbsn.hil.results.record import PlanIdentity
from wbsn.hil.steps import STEPS, Step
from wbsn.hil.steps.base import ModeStep
from wbsn.hil.steps.soak import LONGEST_S, SHORTEST_S, SoakStep

_OF_NO_STEP = ("anomalies", "frequency", "amplitude_pp")  # of the whole run, and of files
_Version = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, int) else v)]


class PlanFile(ConfigModel):
    name: str | None = None
    version: _Version = "1"
    samples_per_frame: Annotated[int, Field(ge=1, le=64)] = 32
    profile_limits: bool | None = None  # by default, only a profile that was named counts
    uses_instruments: bool = True
    overlap: bool = False  # analyse during later steps, and repeat steps after the last one
    steps: tuple[dict[str, Any], ...] = ()
    limits: tuple[Limit, ...] = ()


@dataclass(frozen=True)
class Plan:
    """A plan, with its steps and limits suited to one profile."""

    identity: PlanIdentity
    text: str
    steps: Mapping[str, Step]  # by the name that the record gives each
    limits: tuple[Limit, ...]  # the profile's, then the plan's own
    samples_per_frame: int = 32
    _source: "_PlanSource | None" = field(default=None, compare=False, repr=False)

    @classmethod
    def load(cls, plan: str | Path, profile: Profile | None = None) -> "Plan":
        """Load a shipped plan by its name, or a TOML file, by default for the wbsn sensor unit."""
        text, name = plan_text(plan)
        file = _parsed(text, name)
        if not file.steps:
            raise InputError(f"{name} has no [[steps]]")
        loader = _StepLoader(name, Path(plan).parent)
        steps = [loader.step(table, f"steps[{i}]") for i, table in enumerate(file.steps, 1)]
        digest = hashlib.sha256(b"".join([text.encode(), *loader.sources])).hexdigest()
        identity = PlanIdentity(
            name=file.name or Path(name).stem, version=file.version, sha256=digest
        )
        return _PlanSource(name, text, identity, file, steps, profile or Profile.default()).build()

    def for_profile(self, profile: Profile) -> "Plan":
        """Return the same plan, with the steps and limits that suit another profile."""
        if self._source is None or self._source.profile == profile:
            return self
        return replace(self._source, profile=profile).build()

    @property
    def uses_instruments(self) -> bool:
        return self._source is None or self._source.file.uses_instruments

    @property
    def overlap(self) -> bool:
        continuous = any(step.continuous for step in self.steps.values())
        return self._source is not None and self._source.file.overlap and not continuous

    @property
    def criteria(self) -> Criteria:
        if self._source is None:
            return Criteria(own=self.limits)
        profile = self._source.profile
        inherited = tuple(each for each in self.limits if id(each) in map(id, profile.limits))
        return Criteria(inherited, self.limits[len(inherited) :], profile.hints)


@dataclass(frozen=True)
class _PlanSource:
    """A plan as its file gives it, and the profile to suit it to."""

    name: str
    text: str
    identity: PlanIdentity
    file: PlanFile
    steps: list[tuple[str, Step]]
    profile: Profile

    def build(self) -> Plan:
        steps = [
            (kind, suited)
            for number, (kind, step) in enumerate(self.steps, 1)
            for suited in suit_step(step, self.profile, f"{self.name}: steps[{number}]")
        ]
        measured = {each.lower() for _, step in self.steps for each in step.measures}
        measured.add("anomalies")
        criteria = _criteria(self.file, self.name, self.profile, measured)
        inherited = [each for each in criteria.inherited if each.name in measured]
        limits = (*inherited, *criteria.own)
        return Plan(
            self.identity, self.text, _labelled(steps), limits, self.file.samples_per_frame, self
        )


def with_duration(plan: Plan, duration_s: float) -> Plan:
    """Return the plan with each soak step lasting this long."""
    source = plan._source
    if source is None or not any(isinstance(step, SoakStep) for _, step in source.steps):
        raise InputError(
            f"a duration applies only to the step soak, which {plan.identity.name} does not have"
        )
    if not SHORTEST_S <= duration_s <= LONGEST_S:
        raise InputError(
            f"a soak test lasts from {SHORTEST_S:g} s to {LONGEST_S / 86400:g} days, "
            f"not {duration_s:g} s"
        )
    lasting = {"seconds": duration_s}
    steps = [
        (kind, step.model_copy(update=lasting) if isinstance(step, SoakStep) else step)
        for kind, step in source.steps
    ]
    return replace(source, steps=steps).build()


def suit_step(step: Step, profile: Profile, where: str) -> list[Step]:
    """Return the step once for each of the profile's modes that its `band` stands for."""
    if not isinstance(step, ModeStep):
        return [step]
    if step.band == OTHER_MODES:
        modes = list(profile.modes.values())[1:]
    elif "band" not in step.model_fields_set:
        preferred = (
            step.band != ModeStep.model_fields["band"].default and step.band in profile.modes
        )
        modes = [profile.modes[step.band] if preferred else profile.first_mode]
    elif step.band in profile.modes:
        modes = [profile.modes[step.band]]
    else:
        _require_mode(step.band, profile, where)
        return [step]  # it is skipped when its turn comes, with the reason
    try:
        return [step.suited_to(mode) for mode in modes]
    except ValidationError as error:
        raise InputError(f"{where}: {format_error(error)}") from error


def _require_mode(band: str, profile: Profile, where: str) -> None:
    # A plan copied from a shipped one may name these two, whatever the device.
    if band not in (*profile.modes, "eeg", "emg"):
        modes = " or ".join(map(repr, profile.modes))
        raise InputError(f"{where}.band: expected {modes}, not {band!r}")


def shipped_plans() -> list[str]:
    files = resources.files(__name__).iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def plan_text(plan: str | Path) -> tuple[str, str]:
    """Return a plan's text, and its name for messages."""
    name = str(plan)
    if isinstance(plan, str) and name.lower() in shipped_plans():
        return resources.files(__name__).joinpath(f"{name.lower()}.toml").read_text("utf-8"), name
    if not Path(plan).exists() and not Path(plan).suffix:
        own = f"{name}.toml"
        hint = f"did you mean {own!r}?" if Path(own).is_file() else expected(name, shipped_plans())
        raise InputError(f"no plan or file is named {name!r}; {hint}")
    return read_settings(Path(plan)), name


def load_criteria(plan: str | Path, profile: Profile, measured: set[str]) -> tuple[Criteria, str]:
    """Return a plan's limits and its text. Its steps are not loaded, so none of its code runs."""
    text, name = plan_text(plan)
    return _criteria(_parsed(text, name), name, profile, measured), text


def required_steps(text: str) -> list[str]:
    """Return the kinds of step that a plan's text requires, without running any of its code."""
    tables = (each for each in _parsed(text, "the plan").steps if each.get("required", True))
    kinds = (str(each["step"]).rpartition(":")[2].strip() for each in tables if "step" in each)
    return list(dict.fromkeys(kinds))


def profile_criteria(profile: Profile, measured: Iterable[str] = ()) -> Criteria:
    """Return a profile's limits, or raise InputError if it names what nothing measures."""
    known = _known_names(measured)
    _require_measured(profile.limits, known, f"the profile {profile.name}")
    for name in profile.hints.keys() - known:
        hint = expected(name, sorted(known))
        raise InputError(f"the profile {profile.name}: hints: nothing measures {name!r}; {hint}")
    return Criteria(profile.limits, (), profile.hints)


def _criteria(file: PlanFile, name: str, profile: Profile, measured: set[str]) -> Criteria:
    _require_measured(file.limits, _known_names(measured), name)
    inherited = profile_criteria(profile, measured).inherited
    if not (profile.named if file.profile_limits is None else file.profile_limits):
        inherited = ()
    places = {f"limits[{i}] of {profile.name}": each for i, each in enumerate(inherited, 1)}
    for number, limit in enumerate(file.limits, 1):
        places[f"limits[{number}]"] = limit
        if limit.band is not None:
            _require_mode(limit.band, profile, f"{name}: limits[{number}]")
    require_consistent(places, name)
    return Criteria(inherited, file.limits, profile.hints)


def _known_names(also: Iterable[str]) -> set[str]:
    of_steps = (each for kind in STEPS.values() for each in kind.measures)
    return {each.lower() for each in (*also, *of_steps, *_OF_NO_STEP)}


def _parsed(text: str, name: str) -> PlanFile:
    tables = parse_toml(text, name)
    if "steps" not in tables and {"unit", "generator", "sync"} & tables.keys():
        raise InputError(f"{name} is a bench file, not a plan; it goes after --bench")
    if "modes" in tables:
        raise InputError(
            f"{name} is a profile, not a plan; it goes after --profile, "
            "or as profile under [unit] in the bench file"
        )
    return validated(PlanFile, tables, name)


def step_named(kind: str, where: str) -> type[Step]:
    if kind in STEPS:
        return STEPS[kind]
    if measuring := [name for name, step in STEPS.items() if kind in step.measures]:
        hint = f"it is measured by the step {' or '.join(map(repr, measuring))}"
    elif ":" in kind or kind.endswith(".py"):
        hint = 'name a custom step by its file and class, as in "offset_step.py:Offset"'
    else:
        hint = expected(kind, STEPS)
    raise InputError(f"{where}: unknown step {kind!r}; {hint}")


def _require_measured(limits: tuple[Limit, ...], known: set[str], name: str) -> None:
    # A limit may outlive its step in a copied plan, but a name that nothing measures is a typo.
    for number, limit in enumerate(limits, 1):
        if limit.name not in known:
            hint = expected(limit.name, sorted(known))
            if limit.name in STEPS:
                hint = f"that is a step, which measures {', '.join(STEPS[limit.name].measures)}"
            raise InputError(
                f"{name}: limits[{number}].name: nothing measures {limit.name!r}; {hint}"
            )


def _labelled(steps: list[tuple[str, Step]]) -> dict[str, Step]:
    seen: Counter[str] = Counter()
    labelled = {}
    for kind, step in steps:
        label = f"{kind} {band}" if (band := getattr(step, "band", None)) else kind
        seen[label] += 1
        labelled[f"{label} {seen[label]}" if seen[label] > 1 else label] = step
    return labelled


class _StepLoader:
    def __init__(self, name: str, folder: Path) -> None:
        self._name, self._folder = name, folder
        self._modules: dict[Path, types.ModuleType] = {}
        self.sources: list[bytes] = []

    def step(self, table: dict[str, Any], at: str) -> tuple[str, Step]:
        settings = dict(table)
        kind = settings.pop("step", None)
        where = f"{self._name}: {at}.step"
        if not isinstance(kind, str):
            raise InputError(f'{where} is missing; for example, write step = "noise"')
        if ".py:" in kind:
            file, kind = kind.rsplit(":", 1)
            model = self._own(self._folder / file, kind, where)
        else:
            model = step_named(kind := kind.strip().lower(), where)
        return kind, validated(model, settings, self._name, at=at)

    def _own(self, path: Path, name: str, where: str) -> type[Step]:
        if path not in self._modules:
            self._modules[path] = self._executed(path, where)
        model = getattr(self._modules[path], name, None)
        if not (inspect.isclass(model) and issubclass(model, Step)):
            raise InputError(
                f"{where}: {path} has no subclass of wbsn.hil.steps.Step named {name!r}"
            )
        if inspect.isabstract(model):
            raise InputError(f"{where}: {name} needs both an acquire and an analyse method")
        return model

    def _executed(self, path: Path, where: str) -> types.ModuleType:
        try:
            source = path.read_bytes()
        except OSError as error:
            raise InputError(f"{where}: cannot read {path}: {error.strerror}") from error
        self.sources.append(source)
        module = types.ModuleType(f"wbsn_steps_{hashlib.sha256(source).hexdigest()[:12]}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module  # pydantic looks annotations up there
        try:
            exec(compile(source, path, "exec"), vars(module))
        except Exception as error:
            raise InputError(f"{where}: {format_exception(error)}") from error
        return module


def format_exception(error: Exception) -> str:
    """Return one line that gives an error in a user's Python, with its file and line."""
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError):
        return text
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if "site-packages" not in frame.filename]
    frame = (own or frames)[-1]
    return f"{text} ({Path(frame.filename).name}, line {frame.lineno})"
