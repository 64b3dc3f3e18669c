"""Runs the examples on a page of the manual, as they are written.

An example is a command in a `sh` or `console` block, or a whole block in another language.
`text` blocks are pictures and output. A test takes each example by words that only it holds,
and fails at the end if it left one out. `swap` replaces what only the reader's own set-up has,
such as a port or a device.
"""

import contextlib
import doctest
import glob
import io
import os
import re
import shlex
import signal
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pytest

from wbsn.cli import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = {path.stem.lower(): path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PATIENCE_S = 120


@dataclass
class Example:
    language: str
    source: str
    shown: str = ""
    used: bool = False


def examples(name):
    found = []
    for language, body in BLOCK.findall(PAGES[name].read_text("utf-8")):
        if language == "sh":
            found += [Example("sh", line) for line in body.splitlines() if line.strip()]
        elif language == "console":
            for part in re.split(r"^\$ ", body, flags=re.MULTILINE)[1:]:
                found.append(Example("sh", *part.split("\n", 1)))
        elif language != "text":
            found.append(Example(language, body))
    return found


def shows(output, shown):
    """Whether the output is what the page shows, where `...` stands for anything."""
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(shown.strip() + "\n", output.strip() + "\n", flags)


class Page:
    def __init__(self, name):
        self.text = PAGES[name].read_text("utf-8")
        self.examples = examples(name)
        self.names = {}  # the page's Python blocks build on each other
        self.swap = {}

    def take(self, words):
        """The next unused example with these words, to be saved as a file or run by the test."""
        return self._swapped(self._next(words).source)

    def run(self, words, status=0):
        """Run a command to its end, check the output that the page shows, and return it all."""
        example = self._next(words)
        arguments = self._arguments(example)
        if arguments[0] == "pip":  # the tests' own environment is this install, with every extra
            project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
            extras = re.fullmatch(r"pip install \.\[(.+)\]", " ".join(arguments))[1].split(",")
            assert set(extras) <= set(project["optional-dependencies"])
            return ""
        if arguments[0] == "wbsn":  # in this process, which has done the imports
            with _captured() as output, pytest.raises(SystemExit) as stop:
                main(arguments[1:])
            ended, text = stop.value.code or 0, output.getvalue()
        else:
            done = subprocess.run(arguments, **_piped(), timeout=PATIENCE_S)
            ended, text = done.returncode, done.stdout
        assert ended == status, text
        assert not example.shown.strip() or shows(text, self._swapped(example.shown)), text
        return text

    @contextlib.contextmanager
    def running(self, words):
        """Keep a command that does not end by itself running, then press Ctrl-C."""
        arguments = self._arguments(self._next(words))
        with subprocess.Popen(arguments, **_piped(), start_new_session=True) as process:
            try:
                yield process
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGINT)
                try:
                    process.communicate(timeout=PATIENCE_S)
                finally:
                    process.kill()

    def python(self, words, **given):
        """Run a Python block, and return what it printed. Its variables are in `names`."""
        source = self.take(words)
        self.names |= given
        with _captured() as output:
            if source.startswith(">>>"):
                test = doctest.DocTestParser().get_doctest(source, self.names, words, None, 0)
                assert not doctest.DocTestRunner().run(test).failed, output.getvalue()
            else:
                exec(compile(source, words, "exec"), self.names)
        return output.getvalue()

    def output(self, words):
        """The `text` block with these words."""
        blocks = BLOCK.findall(self.text)
        [body] = [body for language, body in blocks if language == "text" and words in body]
        return body

    def elsewhere(self, words, path, name):
        """Leave an example to the test or script at `path`, which must still hold `name`."""
        self._next(words)
        assert name in (ROOT / path).read_text("utf-8")

    def _next(self, words):
        found = [each for each in self.examples if words in each.source and not each.used]
        assert found, f"the page has no example left with {words!r}"
        found[0].used = True
        return found[0]

    def _swapped(self, text):
        if not self.swap:
            return text
        pattern = "|".join(map(re.escape, self.swap))
        return re.sub(pattern, lambda match: str(self.swap[match[0]]), text)

    def _arguments(self, example):
        words = shlex.split(self._swapped(example.source), comments=True)
        expanded = (sorted(glob.glob(word)) if "*" in word else [word] for word in words)  # noqa: PTH207
        return [each for group in expanded for each in group if each != "&"]


@contextlib.contextmanager
def _captured():
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        yield output


def _piped():
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
        "env": os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1"},
    }


def quoted(name):
    """Every word that the page sets as code."""
    spans = re.findall(r"`([^`\n]+)`", PAGES[name].read_text("utf-8"))
    return {word for span in spans for word in re.findall(r"\w+", span)}
