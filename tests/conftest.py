import gc
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from wbsn.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
# Hypothesis also draws on the constants of whichever modules are loaded, so that its examples would
# change with the order of the tests. It has no setting for that.
assert callable(providers._get_local_constants)
providers._get_local_constants = lambda: providers._local_constants

# A shell makes background jobs ignore Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave every test that needs another program to `make test-all`."""
    for item in items:
        if "lacking" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    # Scanning all the loaded modules and tests would pause the simulator's threads noticeably.
    gc.freeze()


@pytest.fixture(scope="session")
def lacking():
    """Skip a test whose tool is not installed. CI installs them all, so there the test fails."""

    def skip(reason):
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)

    return skip


@pytest.fixture(scope="session")
def public_data():
    """The folder of files that other people made. No clone brings it, so CI may lack it too."""
    named = os.environ.get("WBSN_TEST_DATA")
    folder = Path(named or Path(__file__).resolve().parents[2] / "shared" / "data")
    if not folder.is_dir():
        assert not named, f"WBSN_TEST_DATA names {named}, which is no folder"
        pytest.skip("the public data files are absent; WBSN_TEST_DATA names their folder")
    return folder


@pytest.fixture(scope="session")
def demo_driver_site(tmp_path_factory):
    """A folder in which the example driver package is installed."""
    folder = tmp_path_factory.mktemp("demo_driver")
    # pip builds in the source folder, so it gets a copy.
    source = shutil.copytree(Path(__file__).parents[1] / "examples/demo_driver", folder / "source")
    options = "--quiet", "--no-index", "--no-deps", "--no-build-isolation"
    command = sys.executable, "-m", "pip", "install", *options, "--target", folder / "site", source
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder / "site"


@pytest.fixture
def demo_driver(demo_driver_site, monkeypatch):
    """Make demo:// URLs work during one test, in this process and in those that it starts."""
    monkeypatch.syspath_prepend(demo_driver_site)
    monkeypatch.setenv("PYTHONPATH", str(demo_driver_site), prepend=os.pathsep)


@pytest.fixture
def cli(capsys):
    """Run the command line in this process: (exit status, stdout, stderr)."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code or 0, *capsys.readouterr())

    return run
