import os
import re
import subprocess
import sys

import pytest

from tests.interface.surface import commands

HEAVY = {"numpy", "scipy", "pydantic", "construct", "pyvisa", "jinja2", "fastapi", "sqlalchemy"}


def plain(text):
    """Remove the colours, which typer forces on under some CI systems."""
    return re.sub(r"\x1b\[[\d;]*m", "", text)


def test_the_command_line_starts_without_the_heavy_packages():
    code = "import sys, wbsn.cli; wbsn.cli.build_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "typer" in loaded.split() and not HEAVY & set(loaded.split())


def test_a_fault_of_our_own_is_not_a_failed_device(cli, monkeypatch):
    monkeypatch.setattr("wbsn.hil.plans.examples.example_text", lambda name: 1 / 0)
    status, _, err = cli("example", "full")
    assert status == 3 and "ZeroDivisionError" in err and "Traceback" not in err


def test_output_that_cannot_carry_a_label_still_gets_an_answer(tmp_path):
    (tmp_path / "a.csv").write_text("time (s),Öp2 (uV)\n0,1\n1,2\n2,3\n", "utf-8")
    done = subprocess.run(
        [sys.executable, "-m", "wbsn", "info", tmp_path / "a.csv"],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
    )
    assert done.returncode == 0 and rb"\xd6p2" in done.stdout


def test_the_version(cli):
    assert cli("--version")[1].startswith("wbsn 0.")


def test_the_help_groups_the_commands_by_task(cli):
    panels = re.findall(r"─ ([\w ]+) ─+.\n((?:│.*\n)+)", plain(cli("--help")[1]))
    groups = {heading: " ".join(re.findall(r"^│ (\w+)", rows, re.M)) for heading, rows in panels}
    assert list(groups.items()) == [
        ("Options", ""),
        ("Test a board", "run report compare"),
        ("Set up a bench", "example check calibrate sim"),
        ("Run a production line", "station index stats"),
        ("Develop firmware", "sdk conform"),
        ("Record from sensor units", "record view"),
        ("Work with recordings", "info export align validate measure"),
    ]


def test_each_command_takes_one_line_of_the_help(cli, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 80)
    rows = re.findall(r"^│ (.*)", plain(cli("--help")[1]), re.M)
    assert rows and not [row for row in rows if row.startswith(" ") or "..." in row]


@pytest.mark.parametrize("name", [name for name, _ in commands()])
def test_the_help_shows_no_type_beside_a_flag(cli, name):
    status, out, _ = cli(*name.split()[1:], "--help")
    assert status == 0 and re.search(r"--help +Show this message", plain(out))
    assert "<bool" not in plain(out)


@pytest.mark.parametrize("name", [name for name, _ in commands()])
def test_the_help_truncates_nothing_at_80_columns(cli, monkeypatch, name):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 80)
    assert "…" not in cli(*name.split()[1:], "--help")[1]


def test_the_help_names_everything_that_is_shipped(cli):
    from wbsn.hil.dut.profile import shipped_profiles
    from wbsn.hil.plans import shipped_plans
    from wbsn.hil.plans.examples import example_benches

    def words(*command):
        return set(re.findall(r"[\w-]+", plain("".join(cli(*command)[1:]))))

    of_run = {*shipped_profiles(), *shipped_plans()}
    assert of_run <= words("run", "--help")
    assert {*of_run, *example_benches()} <= words("example")


@pytest.mark.parametrize(
    ("command", "says"),
    [
        ("check bench.toml", "put --bench or --profile before it"),
        ("run quick bench.toml", "put --bench or --profile before it"),
        ("compare a b c d", "argument 'c' and 1 more; the usage is: wbsn compare"),
        ("check --bench bench", "did you mean 'bench.toml'?"),
    ],
)
def test_a_slip_in_naming_a_file_is_explained(cli, tmp_path, monkeypatch, command, says):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bench.toml").touch()
    status, _, err = cli(*command.split())
    assert status == 2 and says in err
