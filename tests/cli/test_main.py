import os
import subprocess
import sys

HEAVY = {"numpy", "scipy", "pydantic", "construct", "pyvisa", "jinja2", "fastapi", "sqlalchemy"}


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
