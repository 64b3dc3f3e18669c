"""What holds for every page: its links lead somewhere, and its commands exist and are run."""

import re
from pathlib import Path

import pytest

from tests.interface.surface import commands, flags

from .pages import BLOCK, PAGES, ROOT, examples

each_page = pytest.mark.parametrize("name", PAGES)


def prose(path):
    return BLOCK.sub("", path.read_text("utf-8"))


def anchors(path):
    headings = re.findall(r"^#+ (.+)$", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


COMMANDS = dict(commands())


@each_page
def test_its_examples_are_run(name):
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parent.glob("test_*.py"))
    assert (f"def test_{name.replace('-', '_')}(page" in tests) == bool(examples(name))
    assert all(each.language for each in examples(name))


@each_page
def test_its_links_lead_somewhere(name):
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', prose(PAGES[name])):
        file, _, anchor = link.partition("#")
        target = PAGES[name].parent / file if file else PAGES[name]
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@each_page
def test_the_commands_and_targets_in_its_prose_exist(name):
    text = prose(PAGES[name])
    for line in re.findall(r"`(wbsn [^`]+)`", text):
        words = [word for word in line.split()[:3] if not word.startswith("-")]
        command = COMMANDS.get(" ".join(words)) or COMMANDS[" ".join(words[:2])]
        assert set(re.findall(r"--[a-z-]+", line)) <= {"--help", *flags(command)}, line
    targets = re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    assert set(re.findall(r"`make ([a-z][a-z-]*)", text)) <= set(targets)


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"docs/([\w-]+)\.md", PAGES["readme"].read_text("utf-8")))
    assert listed == set(PAGES) - {"readme", "changelog"}


def test_each_page_that_the_source_names_exists():
    parts = ("src/wbsn/cli", "protocol", "cext", "host", "hil", "hardware", "examples")
    kinds = (".py", ".toml", ".html", ".c", ".h", ".lua")
    paths = [path for part in parts for path in (ROOT / part).rglob("*") if path.suffix in kinds]
    text = "".join(path.read_text("utf-8") for path in paths)
    named = set(re.findall(r"docs/([\w-]+)\.md(?:#([\w-]+))?", text))
    assert len(named) > 20
    for name, anchor in named:
        assert name in PAGES
        assert not anchor or anchor in anchors(PAGES[name]), name


def test_every_flag_is_in_the_manual():
    manual = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/*.md"))
    every = {flag for command in COMMANDS.values() for flag in flags(command)}
    assert every - set(re.findall(r"--[a-z-]+", manual)) == set()
