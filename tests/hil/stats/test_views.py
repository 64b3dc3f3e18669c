"""The terminal and the page."""

import re
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest

from wbsn.errors import InputError
from wbsn.hil.stats import Filters
from wbsn.hil.stats.page import render_page
from wbsn.hil.store import Index

from ..reports.conftest import HOSTILE, browser  # noqa: F401
from ..store.made_runs import row, write_run


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    """Two stations for six days. The second reads high, and has a hostile name."""
    folder, rng = tmp_path_factory.mktemp("runs"), np.random.default_rng(0)
    for board in range(36):
        odd = board % 3 == 0
        rows = [row(rng.normal(2 + odd, 0.1), channel=channel) for channel in (1, 2)]
        rows.append(row(4.0 * rng.random(), HOSTILE, HOSTILE, unit=HOSTILE))
        fields = {"station": HOSTILE if odd else "line-1", "lot": f"L{board // 18}"}
        write_run(folder, f"SU-{board}", 240 * board, rows, **fields)
    write_run(folder, "SIM-1", simulated=True)
    with Index(folder) as made:
        made.catch_up()
        yield made


@pytest.fixture(autouse=True)
def _no_database_of_the_user(monkeypatch):
    monkeypatch.delenv("WBSN_DB", raising=False)


def test_the_terminal_names_the_drift_and_what_was_left_out(cli, index):
    status, out, _ = cli("stats", index.folder)
    words = " ".join(out.split())
    assert status == 0 and "\x1b" not in out and "SIMULATED" not in out
    assert "36 boards" in words and "1 run on the simulator (see --simulated)" in words
    assert "µV higher with station </title>" in words
    assert "SIMULATED" in cli("stats", index.folder, "--simulated")[1]
    detail = cli("stats", index.folder, "--measurement", "NOISE_RMS")[1]
    assert "72 values of 36 boards" in detail and "####" in detail


def test_a_database_can_be_read_without_any_folder(cli, index, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "36 boards" in cli("stats", "--db", f"sqlite:///{index.name}")[1]
    assert cli("stats", "--db", "sqlite:///mistyped.sqlite")[0] == 2
    assert list(tmp_path.iterdir()) == []


def test_no_runs_give_no_yield(cli, stats, tmp_path):
    assert stats("--html", tmp_path / "a.html")["yield"]["first_pass_percent"] is None
    assert "no runs" in cli("stats", tmp_path)[1]
    assert "no runs" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--since", "01/02/2026"], "such as 2026-03-31"),
        (["--until", "9999-12-31"], "such as 2026-03-31"),
        (["--since", "2026-02-01", "--until", "2026-01-01"], "before"),
        (["--measurement", "nois"], "they have noise_rms"),
        (["--gauge", "moon"], "station or operator"),
        (["--gauge", "station"], "no such repeats"),
        (["--html", "record.json"], ".html"),
    ],
)
def test_bad_options_are_explained(cli, index, options, words):
    status, out, err = cli("stats", index.folder, *options)
    assert (status, out) == (2, "") and words in err and "\x1b" not in err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--lot", "l1"], "no run has the lot 'l1'; expected one of L0, L1"),
        (["--plan", "prodution"], "did you mean 'production'?"),
        (["--operator", "Ada", "--since", "2026-01-01"], "in this period has the operator 'Ada'"),
    ],
)
def test_a_filter_that_no_run_matches_is_named(cli, index, options, words):
    assert words in " ".join(cli("stats", index.folder, *options)[1].split())
    assert "no run has" not in cli("stats", index.folder, "--lot", "L1")[1]


def test_today_and_yesterday_are_whole_local_days():
    before = datetime.now().astimezone().date()
    today, yesterday = (Filters(since=day, until=day).start_time for day in ("Today", "yesterday"))
    assert before <= today.date() <= datetime.now().astimezone().date()
    assert (today.date() - yesterday.date()).days == 1 and today.hour == today.minute == 0


def test_a_query_becomes_filters():
    assert Filters.from_query({"simulated": "1", "errors": "0", "lot": ""}) == Filters(
        simulated=True
    )
    for query in ({"simulated": "perhaps"}, {"staton": "a"}):
        with pytest.raises(InputError):
            Filters.from_query(query)


def test_the_page_keeps_its_form_when_a_study_cannot_be_made(index):
    page = render_page(index, Filters(gauge="station"))
    assert "no such repeats" in page and "<form" in page and "36 boards" in page


def test_the_page_of_a_long_history_covers_the_latest_runs_and_says_so(index, monkeypatch):
    monkeypatch.setattr("wbsn.hil.stats.page._RUNS_BY_DEFAULT", 9)
    assert re.search("10 boards, 10 runs, .*, since 2026-01-", render_page(index, Filters()))
    assert "36 boards" in render_page(index, Filters(since="2020-01-01"))


def test_the_page_fits_a_phone_and_text_stays_text(index, browser):  # noqa: F811
    page = browser.new_page(viewport={"width": 375, "height": 700})
    page.set_content(render_page(index, Filters(simulated=True, lot="L0")))
    assert page.locator("script, img:not([src^='data:'])").count() == 0
    assert page.evaluate("[...document.images].map(each => each.naturalWidth > 0)") == [True] * 7
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    query = page.evaluate("Object.fromEntries(new FormData(document.forms[0]))")
    assert Filters.from_query(query) == Filters(plan="production", simulated=True, lot="L0")
    assert "<script>alert(1)</script>" in page.inner_text("#drift")


def test_the_command_loads_nothing_slow(index):
    code = (
        "import atexit, sys; from wbsn.cli import main; slow = {'scipy', 'alembic', 'matplotlib'};"
        "atexit.register(lambda: print(slow & set(sys.modules))); main()"
    )
    done = subprocess.run([sys.executable, "-c", code, "stats", index.folder], capture_output=True)
    assert (done.returncode, done.stdout.split()[-1]) == (0, b"set()")
