"""The plugin as a firmware's repository meets it."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.benches import bench_text
from tests.hil.conform.nested import nested_pytest
from wbsn.hil.sim import SimulatedBench


@pytest.fixture
def run_pytest(tmp_path):
    example = (Path(__file__).parents[3] / "examples/firmware_tests/test_firmware.py").read_text()
    brief = example.replace("wbsn_conform()", "wbsn_conform(rules=['busy'])")
    (tmp_path / "test_firmware.py").write_text(brief)

    return lambda *options: nested_pytest(tmp_path, "-q", "-rsf", "--strict-markers", *options)


@pytest.mark.usefixtures("run_pytest")
def test_it_is_inert_unless_asked_for(tmp_path):
    (tmp_path / "test_own.py").write_text(
        "import sys\ndef test_light():\n    assert 'wbsn.hil.config.bench' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and b"1 passed, 6 skipped" in done.stdout
    assert b"wbsn: nothing was tested on a bench" in done.stdout


@pytest.mark.parametrize(
    ("option", "needs"),
    [
        ("--wbsn-firmware=a.elf", "bench"),
        ("--wbsn-seed=0", "sim"),
        ("--wbsn-fault=loss=1", "sim"),
        ("--wbsn-firmware-command=a", "sim"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(run_pytest, option, needs):
    status, out = run_pytest(option)
    assert status == pytest.ExitCode.USAGE_ERROR and f"goes with --wbsn-{needs}" in out


def test_a_fault_fails_its_test_and_junit_has_value_unit_and_limit(run_pytest, tmp_path):
    status, out = run_pytest("--wbsn-sim", "--wbsn-fault", "noise:7=4.5", "--junitxml=j.xml")
    assert status == 1 and "1 failed, 5 passed" in out and "channel 7 has too much noise" in out
    found = {
        p.get("name"): p.get("value")
        for p in ElementTree.parse(tmp_path / "j.xml").iter("property")
    }
    seventh = found["noise_rms[channel=7, band=emg, seconds=4.0]"]
    assert seventh.startswith("value=4.") and "unit=uV" in seventh and "high=3.0" in seventh
    assert found["simulated"] == "true" and found["sensor.serial"] == "SIM-0000"
    assert "the simulator ran its own firmware" in out


def test_what_the_bench_cannot_do_is_skipped(run_pytest, tmp_path):
    with SimulatedBench() as simulated:
        (tmp_path / "bench.toml").write_text(bench_text(simulated, ["meter", "scope"]))
        status, out = run_pytest("--wbsn-bench", "bench.toml")
    assert status == 0 and "4 passed, 2 skipped" in out and "the bench has no scope" in out


def test_a_broken_rig_is_exit_3_and_no_failed_test(run_pytest):
    status, out = run_pytest("--wbsn-sim", "--wbsn-fault", "generator-off")
    assert status == 3 and "no stimulus" in out and "failed" not in out


def test_a_misspelt_limit_ends_the_run_as_bad_usage(run_pytest, tmp_path):
    (tmp_path / "limits.toml").write_text('[[limits]]\nname = "noise_rsm"\nhigh = 3')
    status, out = run_pytest("-k", "noise", "--wbsn-sim", "--wbsn-limits", "limits.toml")
    assert status == 2 and "did you mean 'noise_rms'" in out


OWN_TESTS = """
import wbsn
from wbsn.hil.steps import STEPS

class Broken(STEPS["noise"]):
    def analyse(self, captures, earlier):
        raise wbsn.RigError("no fit")

def test_before(wbsn_unit): wbsn_unit.ping()
def test_rules(wbsn_conform): wbsn_conform(rules="continuity")
def test_after(wbsn_unit): wbsn_unit.ping()
def test_both(wbsn_conform, wbsn_unit): pass
def test_misspelt(wbsn_step): wbsn_step("noise", secs=1)
def test_unlimited(wbsn_step): wbsn_step("noise", seconds=1)
def test_unchecked(wbsn_step): assert wbsn_step("noise", seconds=1, check=False)
def test_unanalysed(wbsn_step): wbsn_step(Broken(seconds=1), check=False)
"""


@pytest.fixture(scope="module")
def own_run(tmp_path_factory):
    """The status, the output, and what each test that did not pass said."""
    folder = tmp_path_factory.mktemp("own")
    (folder / "test_own.py").write_text(OWN_TESTS)
    (folder / "limits.toml").write_text('[[limits]]\nname = "thd"\nhigh = 3')
    options = "--wbsn-sim", "--wbsn-fault=loss=30", "--wbsn-limits=limits.toml", "--junitxml=j.xml"
    status, out = nested_pytest(folder, "-q", *options)
    cases = ElementTree.parse(folder / "j.xml").iter("testcase")
    said = {case.get("name"): each.text for case in cases for each in case if each.text}
    return status, out, said


def test_conformance_shares_a_session_with_the_rig_and_shows_the_frames(own_run):
    said = own_run[2]
    assert "FAIL sensor continuity" in said["test_rules"] and "a5 5a" in said["test_rules"]
    assert not {"test_before", "test_after"} & said.keys()
    assert "a separate test" in said["test_both"]


def test_a_misspelt_setting_is_named_without_the_frames_behind_it(own_run):
    text = own_run[2]["test_misspelt"]
    assert "did you mean 'seconds'" in text and "pydantic" not in text


def test_a_step_does_not_pass_for_want_of_a_limit_or_a_result(own_run):
    said = own_run[2]
    assert "no limit applies to noise" in said["test_unlimited"]
    assert "test_unchecked" not in said and "no fit" in said["test_unanalysed"]


def test_a_rig_that_fails_in_a_test_is_exit_3_and_a_simulation_says_so(own_run):
    status, out, _ = own_run
    assert status == 3 and "wbsn: the rig failed" in out and "wbsn: SIMULATED" in out


def test_a_step_begins_before_it_acquires(tmp_path):
    (tmp_path / "test_order.py").write_text(
        "from wbsn.hil.steps import Step\n"
        "calls = []\n"
        "class Ordered(Step):\n"
        "    def begin(self, rig): calls.append('begin')\n"
        "    def acquire(self, rig): return calls.append('acquire') or ()\n"
        "    def analyse(self, captures, earlier): return ()\n"
        "def test_order(wbsn_step):\n"
        "    wbsn_step(Ordered(), check=False)\n"
        "    assert calls == ['begin', 'acquire']\n"
    )
    status, out = nested_pytest(tmp_path, "-q", "--wbsn-sim")
    assert status == 0 and "1 passed" in out, out


RESET_TESTS = """
def test_crashes(wbsn_unit):
    wbsn_unit.capture(seconds=60)

def test_next(wbsn_unit):
    assert wbsn_unit.capture(64).lost_samples == 0

def test_reboots_on_purpose(wbsn_unit):
    wbsn_unit.reboot()
    assert wbsn_unit.diagnostics().reset_reason.name == "SOFTWARE"
"""


@pytest.mark.parametrize(
    ("link", "crash"),
    [
        ("tcp", "wbsn_unit.capture(seconds=60)"),
        ("serial", "wbsn_unit.capture(seconds=60)"),
        ("tcp", "request.getfixturevalue('wbsn_step')('noise', seconds=60)"),
        ("tcp", "pytest.raises(wbsn.LinkError, wbsn_unit.capture, seconds=60)"),
    ],
    ids=["tcp", "serial", "in a step", "caught by the test"],
)
def test_a_reset_fails_its_own_test_with_the_log_and_the_next_tests_run(tmp_path, link, crash):
    tests = RESET_TESTS.replace("wbsn_unit.capture(seconds=60)", crash)
    tests = "import pytest, wbsn\n" + tests.replace("crashes(", "crashes(request, ")
    (tmp_path / "test_resets.py").write_text(tests)
    with SimulatedBench(unit_link=link, faults=["reset=10"]) as simulated:
        (tmp_path / "bench.toml").write_text(bench_text(simulated, ["meter", "scope", "sync"]))
        status, out = nested_pytest(tmp_path, "-q", "--wbsn-bench", "bench.toml")
    assert status == 1 and "1 failed, 2 passed" in out and "the rig failed" not in out
    assert "restarted during the test (reset reason: watchdog)" in out
    assert "Captured wbsn log call" in out and "host: the unit restarted" in out


def test_a_reset_while_the_bench_is_checked_fails_the_first_test_only(tmp_path):
    (tmp_path / "test_resets.py").write_text(RESET_TESTS.replace("=60", "=1"))
    status, out = nested_pytest(tmp_path, "-q", "--wbsn-sim", "--wbsn-fault", "reset=0.01")
    assert status == 1 and "2 passed, 1 error" in out and "reset reason: watchdog" in out
