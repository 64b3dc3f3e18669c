"""The reports that programs read: JSON, and JUnit XML for a CI server."""

from collections import Counter
from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from pydantic import BaseModel

from wbsn._util.strict_json import strict_json
from wbsn.hil.reports import formatting
from wbsn.hil.results.record import Measurement, Record


def to_json(record: BaseModel) -> str:
    """Return the model as strict JSON: ASCII only, with null for NaN and the infinities.

    Each item of a list is on its own line, so that grep and diff work on the output.
    """
    fields = record.model_dump()
    members = (f"{strict_json(key)}: {_member(value)}" for key, value in fields.items())
    return "{\n " + ",\n ".join(members) + "\n}"


def _member(value: object) -> str:
    if isinstance(value, list | tuple) and value:
        return "[\n  " + ",\n  ".join(map(strict_json, value)) + "\n ]"
    return strict_json(value)


def render_junit(record: Record) -> str:
    """Return the record as JUnit XML, with one test case per measurement.

    A device failure is a <failure>, a rig fault an <error>, and an unjudged value <skipped>.
    """
    name = f"wbsn.{record.plan.name if record.plan else 'measure'}"
    root = Element("testsuites")
    suite = _child(root, "testsuite", name=name + (" (SIMULATED)" if record.simulated else ""))
    _properties(suite, _identity(record))
    _add_run(suite, name, record)
    seen: Counter[str] = Counter()
    for row in record.measurements:
        title = _title(row)
        seen[title] += 1  # CI servers merge cases of one name
        title += f" #{seen[title]}" if seen[title] > 1 else ""
        _add_measurement(_child(suite, "testcase", classname=f"{name}.{row.name}", name=title), row)
    _add_totals(root, suite, record)
    indent(root)
    body = tostring(root, encoding="us-ascii").decode()
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{body}\n'


def _identity(record: Record) -> dict[str, object]:
    fields = ("verdict", "simulated", "run_id", "serial", "lot", "station", "operator", "software")
    identity: dict[str, object] = {field: getattr(record, field) for field in fields}
    for unit in record.units:
        identity[f"{unit.role}.serial"] = unit.serial
        identity[f"{unit.role}.firmware"] = unit.firmware
        identity[f"{unit.role}.image_sha256"] = unit.image_sha256
    return identity


def _add_run(suite: Element, name: str, record: Record) -> None:
    """Add test cases for the run as a whole, and for each step that was not done."""
    case = _child(suite, "testcase", classname=name, name="run")
    if record.error is not None:
        _child(case, "error", type="rig", message=record.error)
    untested = (f"Not tested: {each}" for each in record.not_tested)
    if notes := [*record.diagnosis, *record.warnings, *untested]:
        _child(case, "system-out").text = "\n".join(map(formatting.printable, notes))
    for step in record.steps:
        if step.status != "done":
            case = _child(suite, "testcase", classname=name, name=f"step {step.name}")
            _child(case, step.status, message=step.reason or step.status)


def _title(row: Measurement) -> str:
    about = [f"channel={row.channel}"] if row.channel is not None else []
    about += [f"{key}={value}" for key, value in row.conditions.items()]
    return f"{row.name}[{', '.join(about)}]" if about else row.name


def _add_measurement(case: Element, row: Measurement) -> None:
    fields = ("channel", "value", "unit", "uncertainty", "bound", "low", "high", "verdict")
    values = {field: getattr(row, field) for field in fields}
    _properties(case, values | {"flags": " ".join(row.flags) or None})
    label = f"{row.name} {formatting.channels_text([row.channel])}".rstrip()
    text = f"{label}: {formatting.result_text([row])}"
    text += f", limit {limit}" if (limit := formatting.limit_text([row])) else ""
    text += f" ({row.reason})" if row.reason else ""
    if row.verdict == "fail":
        _child(case, "failure", type="limit", message=text)
    elif row.verdict == "skipped":
        _child(case, "skipped", message=text)
    # Many servers show a case's output but not its properties.
    _child(case, "system-out").text = formatting.printable(f"{row.verdict or 'reported'}: {text}")


def _add_totals(root: Element, suite: Element, record: Record) -> None:
    tags = {"tests": "testcase", "failures": "*/failure", "errors": "*/error"}
    totals = {total: str(len(suite.findall(path))) for total, path in tags.items()}
    if record.started_at and record.finished_at:
        totals["time"] = f"{record.finished_at.timestamp() - record.started_at.timestamp():.3f}"
        suite.set("timestamp", record.started_at.isoformat(timespec="seconds"))
    root.attrib.update(totals)
    suite.attrib.update(totals, skipped=str(len(suite.findall("*/skipped"))))


def _properties(parent: Element, values: Mapping[str, object]) -> None:
    properties = _child(parent, "properties")
    for name, value in values.items():
        if value is not None:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            _child(properties, "property", name=name, value=text)


def _child(parent: Element, tag: str, **attributes: str) -> Element:
    return SubElement(parent, tag, {k: formatting.printable(v) for k, v in attributes.items()})
