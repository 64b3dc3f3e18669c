import io

import pytest

from wbsn.cli.progress import ProgressDisplay
from wbsn.hil.runs import Progress

UPDATES = [
    (lambda display: None, "Working"),
    (lambda display: display.show_text("sensor: [bold]"), "sensor: [bold]"),
    (lambda display: display.show_fraction(0.25), "Working: 25%"),
    (lambda display: display.show_count(3, 8), "Working: 3 of 8"),
    (lambda display: display.show_step(Progress("gain", ["gain", "noise"], [], [])), "0/2 gain"),
]


class FakeTerminal(io.StringIO):
    def isatty(self):
        return True


def attach_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.setattr("sys.stderr", terminal := FakeTerminal())
    return terminal


@pytest.mark.parametrize(("update", "text"), UPDATES)
def test_a_terminal_shows_the_progress(monkeypatch, update, text):
    terminal = attach_terminal(monkeypatch)
    with ProgressDisplay("Working", intro="Starting") as display:
        update(display)
    assert terminal.getvalue().startswith("Starting\n") and text in terminal.getvalue()


def test_redirected_output_gets_no_progress(capsys):
    with ProgressDisplay("Working", intro="Starting") as display:
        for update, _ in UPDATES:
            update(display)
    assert capsys.readouterr() == ("", "")


def test_the_bar_returns_after_a_prompt(monkeypatch):
    terminal = attach_terminal(monkeypatch)
    monkeypatch.setattr("sys.stdin", io.StringIO("\n"))
    with ProgressDisplay() as display:
        display.prompt("Connect the meter.")
        display.show_text("measuring")
    assert "measuring" in terminal.getvalue().split("Connect the meter.\nThen press Enter.\n")[1]
