"""Plans: which steps to take, and the limits on what they measure."""

import hashlib
import inspect
import sys
import traceback
import types
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field

from wbsn.errors import InputError
from wbsn.hil.config.parsing import ConfigModel, expected, parse_toml, read_settings, validated
from wbsn.hil.results.limits import Limit
from wbsn.hil.results.record import PlanIdentity
from wbsn.hil.steps import STEPS, Step

_Version = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, int) else v)]


class _File(ConfigModel):
    name: str | None = None
    version: _Version = "1"
    samples_per_frame: Annotated[int, Field(ge=1, le=64)] = 32
    steps: tuple[dict[str, Any], ...] = ()
    limits: tuple[Limit, ...] = ()


@dataclass(frozen=True)
class Plan:
    identity: PlanIdentity
    text: str
    steps: Mapping[str, Step]  # by the name that the record gives each
    limits: tuple[Limit, ...]
    samples_per_frame: int = 32

    @classmethod
    def load(cls, plan: str | Path) -> Self:
        """A plan that ships with wbsn, by its name, or a TOML file."""
        text, name = plan_text(plan)
        file = _parsed(text, name)
        if not file.steps:
            raise InputError(f"{name} has no [[steps]]")
        loader = _StepLoader(name, Path(plan).parent)
        steps = [loader.step(table, f"steps[{i}]") for i, table in enumerate(file.steps, 1)]
        _require_measured(file.limits, {each for _, s in steps for each in s.measures}, name)
        digest = hashlib.sha256(b"".join([text.encode(), *loader.sources])).hexdigest()
        identity = PlanIdentity(
            name=file.name or Path(name).stem, version=file.version, sha256=digest
        )
        return cls(identity, text, _labelled(steps), file.limits, file.samples_per_frame)


def shipped_plans() -> list[str]:
    files = resources.files(__name__).iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def plan_text(plan: str | Path) -> tuple[str, str]:
    """The text, and what to call it in messages."""
    name = str(plan)
    if isinstance(plan, str) and name.lower() in shipped_plans():
        return resources.files(__name__).joinpath(f"{name.lower()}.toml").read_text("utf-8"), name
    if not Path(plan).exists() and not Path(plan).suffix:
        own = f"{name}.toml"
        hint = f"did you mean {own!r}?" if Path(own).is_file() else expected(name, shipped_plans())
        raise InputError(f"no plan or file is named {name!r}; {hint}")
    return read_settings(Path(plan)), name


def load_limits(plan: str | Path, also_measured: set[str]) -> tuple[tuple[Limit, ...], str]:
    """A plan's limits and its text. Its steps are not loaded, so none of its code runs."""
    text, name = plan_text(plan)
    limits = _parsed(text, name).limits
    _require_measured(limits, also_measured, name)
    return limits, text


def _parsed(text: str, name: str) -> _File:
    tables = parse_toml(text, name)
    if "steps" not in tables and {"unit", "generator", "sync"} & tables.keys():
        raise InputError(f"{name} is a bench file, not a plan; it goes after --bench")
    return validated(_File, tables, name)


def step_named(kind: str, where: str) -> type[Step]:
    if kind in STEPS:
        return STEPS[kind]
    if measuring := [name for name, step in STEPS.items() if kind in step.measures]:
        hint = f"it is measured by the step {' or '.join(map(repr, measuring))}"
    elif ":" in kind or kind.endswith(".py"):
        hint = 'name your own by its file and class, as in "offset_step.py:Offset"'
    else:
        hint = expected(kind, STEPS)
    raise InputError(f"{where}: unknown step {kind!r}; {hint}")


def _require_measured(limits: tuple[Limit, ...], also: set[str], name: str) -> None:
    # A limit may outlive its step in a copied plan; a name that nothing measures is a slip.
    known = {each.lower() for each in also.union(*(kind.measures for kind in STEPS.values()))}
    for number, limit in enumerate(limits, 1):
        if limit.name not in known:
            hint = expected(limit.name, sorted(known))
            if limit.name in STEPS:
                hint = f"the step of that name gives {', '.join(STEPS[limit.name].measures)}"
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
            raise InputError(f'{where} is missing; write step = "noise", for one')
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
    """An error in somebody's Python, with its place, in one line."""
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError):
        return text
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if "site-packages" not in frame.filename]
    frame = (own or frames)[-1]
    return f"{text} ({Path(frame.filename).name}, line {frame.lineno})"
