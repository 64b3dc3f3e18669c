"""The generated files are fresh, and docs/protocol.md alone is enough to make the vectors."""

import json
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from wbsn.protocol import Scanner, rhd2132
from wbsn.protocol.codes import REVISION
from wbsn.protocol.generate.__main__ import main

ROOT = Path(__file__).resolve().parents[2]
GENERATED = ("cext/device/wbsn_protocol.h", "docs/protocol.md", "docs/protocol-vectors.json")
PAGE = (ROOT / "docs/protocol.md").read_text("utf-8")
VECTORS = json.loads((ROOT / "docs/protocol-vectors.json").read_text())


def test_the_generated_files_are_fresh():
    command = [sys.executable, "-m", "wbsn.protocol.generate", "--check", "--checkout", ROOT]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.fixture
def checkout(tmp_path):
    for name in GENERATED:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    return tmp_path


@pytest.mark.parametrize("name", GENERATED)
def test_a_stale_file_is_named_and_then_rewritten(name, checkout, capsys):
    good = (checkout / name).read_text("utf-8")
    stale = good.replace("battery_mv", "battery_v")
    (checkout / name).write_text(stale, "utf-8")

    assert main(["--check", "--checkout", str(checkout)]) == 1
    assert capsys.readouterr().err.count(Path(name).name) == 1
    assert (checkout / name).read_text("utf-8") == stale
    assert main(["--checkout", str(checkout)]) == 0
    assert (checkout / name).read_text("utf-8") == good


@pytest.mark.parametrize("page", [None, PAGE.replace("<!-- end -->", "", 1)], ids=["none", "cut"])
def test_a_page_without_its_marks_is_left_alone(page, checkout):
    path = checkout / "docs/protocol.md"
    path.write_text(page, "utf-8") if page else path.unlink()
    with pytest.raises(SystemExit, match="2"):
        main(["--checkout", str(checkout)])
    assert (path.read_text("utf-8") if path.exists() else None) == page


def crc32(data):
    polynomial = int(re.search(r"reflected polynomial (0x\w+)", PAGE)[1], 16)
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ polynomial * (crc & 1)
    return (crc ^ 0xFFFFFFFF).to_bytes(4, "little")


def field_bytes(kind, value):
    if kind.startswith("text"):
        return value.encode().ljust(int(kind.split()[1]), b"\0")
    if isinstance(value, str):
        return bytes.fromhex(value)
    if isinstance(value, list):
        return bytes([len(value)]) + b"".join(field_bytes("u64", each) for each in value)
    bits = 8 if kind == "bool" else int(kind.split()[0][1:])
    return int(value).to_bytes(bits // 8, "little", signed=kind[0] == "i")


@pytest.mark.parametrize("vector", VECTORS["messages"], ids=lambda vector: vector["name"])
def test_a_reader_of_the_page_builds_the_same_frame(vector):
    section = re.search(rf"### {vector['name']}\n\nType (0x\w+)\.(.*?)\n\n#", PAGE, re.DOTALL)
    payload = b""
    for offset, kind, name in re.findall(r"^\| (\w+) \| (.+?) \| `(\w+)`", section[2], re.M):
        assert offset in ("next", str(len(payload)))
        payload += field_bytes(kind, vector["fields"][name])
    prefix = bytes([0xA5, 0x5A, 1, int(section[1], 16)]) + len(payload).to_bytes(2, "little")
    body = prefix + crc32(prefix)[:2] + payload
    assert (body + crc32(body)).hex() == vector["frame"]


def test_the_pages_crc_has_the_published_check_value():
    assert crc32(b"123456789") == (0xCBF43926).to_bytes(4, "little")


def test_the_page_gives_the_revision_and_the_rom_that_conform_expects():
    assert f"Protocol revision: {REVISION} for this page" in PAGE
    name, *numbers = re.search(
        r"`(\w+)` in registers (\d+) to \d+, the value (\d+) in register (\d+) "
        r"and the value (\d+) in register (\d+)",
        PAGE,
    ).groups()
    first, *rest = map(int, numbers)
    stated = dict(enumerate(name.encode(), first)) | {rest[1]: rest[0], rest[3]: rest[2], 63: 1}
    assert stated == rhd2132.ROM


def test_the_pages_formulas_give_the_sequences():
    multiplier = int(re.search(r"x = n × (0x\w+)", PAGE)[1], 16)
    step = int(re.search(r"k × (0x\w+)", PAGE)[1], 16)
    for vector in VECTORS["test_pattern"]:
        x = vector["index"] * multiplier % 2**32
        wanted = [(x // 2**16 + k * step) % 2**16 for k in range(32)]
        assert [count % 2**16 for count in vector["counts"]] == wanted
        assert vector["digital"] == x // 2**31
    for vector in VECTORS["impedance_dac"]:
        phases = [2 * math.pi * n / vector["period"] for n in range(vector["period"])]
        assert vector["codes"] == [128 + round(127 * math.sin(phase)) for phase in phases]


@pytest.mark.parametrize("vector", VECTORS["streams"], ids=lambda vector: vector["name"])
def test_each_damaged_stream_holds_just_its_last_frame(vector):
    [frame] = Scanner().feed(bytes.fromhex(vector["bytes"]))
    assert vector["frames"] == [frame.to_bytes().hex()]
    assert vector["bytes"].endswith(vector["frames"][0])


def test_rules_have_names_of_their_own_and_links_lead_somewhere():
    tables = re.findall(r"\| Rule \|.*?\n\n", PAGE, re.DOTALL)
    rules = [name for table in tables for name in re.findall(r"^\| `([a-z-]+)` \|", table, re.M)]
    assert len(set(rules)) == sum(table.count("\n| ") for table in tables) > 0
    headings = {heading.lower() for heading in re.findall(r"^#+ (.+)", PAGE, re.M)}
    assert set(re.findall(r"\]\(#(\w+)\)", PAGE)) <= headings
