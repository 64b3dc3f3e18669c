"""The public interface, a line for each promise. `python -m tests.interface.surface` pins it."""

import dataclasses
import enum
import functools
import importlib
import inspect
import re
from pathlib import Path

import pydantic
import typer

from wbsn import Bench, Record
from wbsn.cli import build_app
from wbsn.hil.compare import Comparison
from wbsn.hil.conform import Conformance
from wbsn.hil.dut.profile import ProfileFile
from wbsn.hil.plans import PlanFile
from wbsn.hil.results.limits import Limit
from wbsn.hil.rig.calibration import Calibration
from wbsn.hil.rig.captures import Stimulus
from wbsn.hil.runs import Progress
from wbsn.hil.sim.frontend.truth import Truth
from wbsn.hil.stats import Summary
from wbsn.hil.steps import STEPS
from wbsn.hil.validation.cleaning import Cleaned
from wbsn.hil.validation.study.comparison import Agreement
from wbsn.hil.validation.study.definition import Tables
from wbsn.hil.validation.study.measures import MEASURES
from wbsn.hil.web.station.config import StationFile
from wbsn.host.driver.streaming import PendingCapture, Stream
from wbsn.host.links.base import Link

ROOT = Path(__file__).resolve().parents[2]
PINNED = Path(__file__).with_name("pinned.txt")
# Classes that public functions return, by the label that they are pinned under.
RETURNED = {
    "Agreement": Agreement,
    "Capture": PendingCapture,
    "Cleaned": Cleaned,
    "Link": Link,
    "Progress": Progress,
    "Stimulus": Stimulus,
    "Stream": Stream,
    "Truth": Truth,
}
# These are private, although the manual has the same words or the class has them as fields.
NAMESAKES = {
    "wbsn.hil.conform.Evidence.of(line)",
    "wbsn.hil.sim.SimulatedBench.wait(stop)",
    "wbsn.hil.sim.SimulatedNetwork.wait(stop)",
    "returned Agreement.limits",
    "wbsn.hil.dut.Mode.level_vpp(share=1.0)",
    "wbsn.Bench.sync_units",
    "wbsn.Plan.overlap",
    "wbsn.hil.instruments.Session.blocks(queries)",
    "wbsn.hil.instruments.Session.refusal(command, error)",
    "wbsn.Measurement.undecided(reason)",
    "wbsn.Measurement.failed(reason)",
    "wbsn.hil.dut.Mode.passed(frequency_hz)",
    "wbsn.hil.metrology.Multisine.held(points)",
    "wbsn.hil.dut.Mode.full_range_vpp",
    "wbsn.hil.store.Index.readings(digests)",
    *(f"returned Stimulus.{each}" for each in ("common", "kind", "series", "may_clip", "driven")),
    *(
        f"wbsn.hil.steps.Capture.{each}"
        for each in ("trigger", "lead_in", "interference_uv", "purpose")
    ),
    *(f"wbsn.hil.steps.Capture.{each}" for each in ("hum_rms_uv", "tail_uv")),
    *(f"wbsn.hil.dut.Mode.{each}" for each in ("probe_hz", "tau_s")),
    *(f"wbsn.hil.steps.Rig.{each}" for each in ("samples_per_frame", "stimulus", "sync")),
    *(f"wbsn.hil.steps.Rig.{each}" for each in ("clock_s()", "dut", "mode")),
}


def listed():
    """The names on docs/api.md, by module."""
    page = (ROOT / "docs/api.md").read_text("utf-8")
    found = {}
    for module, names in re.findall(r"^\| `(wbsn[\w.]*)` \|(.+?)\|", page, re.MULTILINE):
        found.setdefault(module, []).extend(re.findall(r"`(\w+)`", names))
    return found


def shown(default):
    if isinstance(default, enum.Enum):
        return default.name
    text = repr(default.as_posix() if isinstance(default, Path) else default)
    return "..." if len(text) > 40 or text.startswith("<") else text


def arguments(function):
    parts, starred = [], False
    for each in inspect.signature(function).parameters.values():
        if each.name in ("self", "cls") or each.name.startswith("_"):
            continue
        if each.kind is each.KEYWORD_ONLY and not starred:
            parts.append("*")
        starred |= each.kind in (each.KEYWORD_ONLY, each.VAR_POSITIONAL)
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        default = "" if each.default is each.empty else f"={shown(each.default)}"
        parts.append(f"{stars}{each.name}{default}")
    return f"({', '.join(parts)})"


@functools.cache
def manual_code():
    """Everything that the manual sets as code."""
    pages = (path.read_text("utf-8") for path in sorted(ROOT.glob("docs/*.md")))
    return " ".join(re.findall(r"```.*?```|`[^`]+`", "".join(pages), re.DOTALL))


def is_named(member):
    return bool(re.search(rf"[`.]{member}\b| {member}[(=]", manual_code()))


def members(name, kind):
    """A class's fields, and those of its other members that the manual names."""
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{each.name} = {each.value!r}" for each in kind)
        return
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("wbsn")]
    if issubclass(kind, pydantic.BaseModel):
        yield from (f"{name}.{field}" for field in kind.model_fields)
    elif dataclasses.is_dataclass(kind) or f"{kind.__name__}(" in manual_code():
        yield name + arguments(kind.__init__)
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(kind) if f.name[0] != "_")
    yield from (f"{name}.{field}" for field in getattr(kind, "_fields", ()))
    source = "".join(inspect.getsource(base) for base in ours)
    attributes = re.findall(r"self\.([a-z]\w*)(?=.* = )|^    ([a-z]\w*)(?:: | = )", source, re.M)
    yield from (f"{name}.{each}" for each in map("".join, attributes) if is_named(each))
    for member, value in {k: v for base in ours for k, v in vars(base).items()}.items():
        if member.startswith("_") or not is_named(member):
            continue
        if isinstance(value, property | functools.cached_property):
            yield f"{name}.{member}"
        elif inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
            yield f"{name}.{member}{arguments(getattr(kind, member))}"


def python():
    for module, names in listed().items():
        for name in names:
            value, full = getattr(importlib.import_module(module), name), f"{module}.{name}"
            if inspect.isclass(value):
                yield from (full, *members(full, value))
            else:
                yield full + arguments(value) if callable(value) else full
    for label, kind in RETURNED.items():
        name = f"returned {label}"
        for line in members(name, kind):
            if (member := re.match(r"\.(\w+)", line.removeprefix(name))) and is_named(member[1]):
                yield line


def keys(name, model):
    """Of a file or a JSON result, to any depth."""
    schema = model.model_json_schema(mode="serialization")
    for part in (schema, *schema.get("$defs", {}).values()):
        yield from (f"key {name} {part['title']}.{key}" for key in part.get("properties", ()))


def documents():
    models = {
        "bench": [Bench],
        "calibration": [Calibration],
        "compare": [Comparison],
        "conform": [Conformance],
        "limits": [Limit],
        "profile": [ProfileFile],
        "record": [Record],
        "station": [StationFile],
        "stats": [Summary],
        "study": [Tables, *MEASURES.values()],
    }
    return (key for name, kinds in models.items() for kind in kinds for key in keys(name, kind))


def commands(command=None, name="wbsn"):
    command = command or typer.main.get_command(build_app())
    yield name, command
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def flags(command):
    names = [each for option in command.params for each in (*option.opts, *option.secondary_opts)]
    return {each for each in names if each.startswith("--")}


def command_line():
    for name, command in commands():
        places = [each.name.upper() for each in command.params if each.opts[0][0] != "-"]
        yield " ".join([name, *places])
        yield from (f"{name} {flag}" for flag in flags(command))


def steps():
    yield from (f"key plan {key}" for key in PlanFile.model_fields)
    for name, step in STEPS.items():
        yield f"step {name}"
        yield from (f"step {name} takes {key}" for key in step.model_fields)
        yield from (f"step {name} measures {each}" for each in step.measures)


def found_in(pattern, *paths):
    return [m for path in paths for m in re.findall(pattern, (ROOT / path).read_text("utf-8"))]


def others():
    for server, folder in (("station", "station"), ("view", "live_view")):
        routes = found_in(
            r'@app\.(get|post|websocket)\("(.+?)"', *ROOT.glob(f"hil/web/{folder}/*.py")
        )
        yield from (f"route {server} {verb.upper()} {path}" for verb, path in routes)
    in_headers = found_in(r"\b((?:wbsn|WBSN)_\w+)", *ROOT.glob("cext/device/**/*.h"))
    yield from (f"c {name}" for name in {*in_headers} & {*re.findall(r"\w+", manual_code())})
    plugin = r'"(--wbsn-[a-z-]+)"|(?:def |")(wbsn_\w+)\('
    yield from (
        f"pytest {''.join(each)}" for each in found_in(plugin, "hil/pytest_plugin/__init__.py")
    )


def surface():
    return sorted({*python(), *command_line(), *steps(), *documents(), *others()} - NAMESAKES)


def pinned():
    return PINNED.read_text("utf-8").splitlines()


def parameters(line):
    """The positional and the keyword-only parameters of a signature, as text."""
    parts = re.split(r", (?![^(]*\))", line.partition("(")[2].removesuffix(")"))
    star = next((i for i, part in enumerate(parts) if part.startswith("*")), len(parts))
    return list(filter(None, parts[:star])), set(parts[star:])


def extends(new, old):
    """Whether every call that fits the signature `old` also fits `new`."""
    if "(" not in old or not new.startswith(old.partition("(")[0] + "("):
        return False
    (old_places, old_keywords), (places, keywords) = parameters(old), parameters(new)
    added = [*places[len(old_places) :], *(keywords - old_keywords)]
    kept = places[: len(old_places)] == old_places and old_keywords <= keywords
    return kept and all("=" in each or each.startswith("*") for each in added)


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted({*pinned(), *surface()})), "utf-8")
