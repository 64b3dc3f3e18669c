"""Writes the fixtures' drawings, netlists and parts lists."""

import re
from pathlib import Path

from hardware.fixtures import PARASITICS, PASSIVE, RELAY
from hardware.schematic import INPUTS, Changeover, Schematic

ROOT = Path(__file__).resolve().parents[1]


def netlist(design: Schematic) -> str:
    """Return a netlist of the fixture with its generator, its meter and an RHD2132's inputs."""
    numbers = range(1, INPUTS + 1)
    switches = [part.control for part in design.parts if isinstance(part, Changeover)]
    controls = dict.fromkeys(each.format(n=n) for each in switches for n in numbers)
    has_lines = "IN{n}" in design.labels.values()
    pins = [f"IN{n}" if has_lines else "IN" for n in numbers]
    lines = [
        f"* {design.title}. Written by hardware/generate.py; do not edit.",
        "* Parasitics",
        *(f".param {name} = {value} $ {what}" for name, (value, what) in PARASITICS.items()),
        "* Controls: 1 operates a contact",
        *(f".param {name} = {int(name.startswith('drive'))}" for name in controls),
        "* Instruments",
        "Vgenerator SOURCE 0 dc 0 ac 1",
        "Rgenerator SOURCE GEN 50",
        "Rmeter GEN 0 1meg",
        "Vmains MAINS 0 dc 0 ac 0",
        "* Parts",
        *design.elements(),
        "* The unit, and the strays at its socket",
        "Rground UNIT 0 {r_ground}",
        "Cfloating UNIT 0 {c_floating}",
        "Creference REF UNIT {c_reference}",
        "Cstray REF 0 {c_stray}",
    ]
    for n, pin in zip(numbers, pins, strict=True):
        lines += [f"Cinput{n} {pin} UNIT {{c_input}}", f"Cstray{n} {pin} 0 {{c_stray}}"]
        lines += [f"Cmains{n} {f'LINE{n}' if has_lines else pin} MAINS {{c_mains}}"]
        lines += [f"Cline{n} LINE{n} 0 {{c_line}}"] * has_lines
        lines += [f"Cneighbour{n} {pin} IN{n - 1} {{c_neighbour}}"] * (has_lines and n > 1)
    lines += [".ac dec 1 10 1000", f".print ac vm({pins[0]},REF) vm(GEN)", ".end\n"]
    return "\n".join(lines)


def generated() -> dict[Path, str]:
    """Return every generated file's text."""
    page = ROOT / "docs" / "fixture.md"
    files = {page: page.read_text("utf-8")}
    tables = {design.name: design.parts_table() for design in (RELAY, PASSIVE)}
    tables["parasitics"] = "| Parameter | Value | Description |\n|---|---|---|\n" + "".join(
        f"| `{name}` | {value} | {what[0].upper()}{what[1:]} |\n"
        for name, (value, what) in PARASITICS.items()
    )
    for name, table in tables.items():
        between = rf"(?s)(?<=<!-- generated: {name} -->\n).*?(?=<!-- end -->)"
        files[page] = re.sub(between, table, files[page], count=1)
    for design in (RELAY, PASSIVE):
        files[ROOT / "docs" / "images" / f"fixture-{design.name}.svg"] = design.svg()
        files[ROOT / "hardware" / f"{design.name}.cir"] = netlist(design)
    return files


if __name__ == "__main__":
    for file, content in generated().items():
        file.write_text(content, "utf-8", newline="\n")
