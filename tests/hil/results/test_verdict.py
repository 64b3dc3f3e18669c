"""The rules of docs/verdicts.md, on made rows."""

import re
from pathlib import Path

import pytest

from wbsn.hil.results.record import Anomaly, Contribution, Measurement, Record
from wbsn.hil.results.verdict import FLAGS, apply_flags
from wbsn.hil.runs.attempts import Attempt, confirmed

ROOT = Path(__file__).parents[3]


def judge(row):
    return row.judged(None, 3)


def noise(channel, value, uncertainty=0.1, **more):
    budget = () if more.get("bound") else (Contribution(source="noise", uncertainty=uncertainty),)
    row = Measurement(
        name="noise_rms", channel=str(channel), value=value, unit="uV", budget=budget, **more
    )
    return judge(row.model_copy(update={"uncertainty": budget[0].uncertainty if budget else None}))


def board(first, *, others=2.0, anomalies=(), **more):
    rows = [first, *(noise(n, others, **more) for n in range(2, 9))]
    return Attempt(rows=rows, anomalies=list(anomalies))


def anomaly(origin, *channels):
    return Anomaly(kind="burst", origin=origin, channels=channels, text=f"a burst of the {origin}")


def twice(first, second):
    return confirmed(first, second, judge, cumulative=False)


def test_the_manual_gives_every_flag_of_the_metrology_its_consequence():
    def listed(page):
        table = (ROOT / "docs" / page).read_text("utf-8").partition("\n## Flags")[2]
        cells = re.findall(r"^\| (`.+?) \|", table.partition("\n## ")[0], re.MULTILINE)
        return {flag for cell in cells for flag in re.findall(r"`(\w+)`", cell)}

    assert listed("metrology.md") <= listed("verdicts.md") == set(FLAGS)


def test_clipping_fails_a_value_that_is_inside_its_limit():
    (row,) = apply_flags([noise(1, 2, flags=("clipped",))], repeated=True)
    assert (row.verdict, row.reason) == ("fail", "it clips inside its specified range")


def test_a_lasting_flag_fails_one_channel_but_leaves_a_board_that_shares_it_undecided():
    misfit, unsteady = (noise(1, 2, flags=(flag,)) for flag in ("misfit", "unsteady"))
    assert twice(board(misfit), board(misfit)).rows[0].verdict == "fail"
    assert "inconclusive" in twice(board(unsteady), board(unsteady)).rows[0].flags
    shared = board(misfit, flags=("misfit",))
    record = Record(measurements=twice(shared, shared).rows).concluded()
    assert (record.verdict, record.cause) == ("error", "undecided")


def test_a_flag_that_goes_away_passes():
    assert (
        twice(board(noise(1, 2, flags=("unsteady",))), board(noise(1, 2))).rows[0].verdict == "pass"
    )


def test_a_value_near_its_limit_is_pooled_and_not_replaced_by_the_luckier_one():
    row = twice(board(noise(1, 3.15)), board(noise(1, 2.95))).rows[0]
    assert row.value == pytest.approx(3.05)
    assert row.uncertainty == pytest.approx(0.1 / 2**0.5)
    assert "inconclusive" in row.flags


def test_a_failure_that_nothing_explains_stands_although_it_does_not_recur():
    assert twice(board(noise(1, 6)), board(noise(1, 2))).rows[0].value == 6


def test_a_transient_of_the_bench_goes_away_and_leaves_a_warning():
    result = twice(board(noise(1, 6), anomalies=[anomaly("bench", "1")]), board(noise(1, 2)))
    assert (result.rows[0].verdict, result.anomalies) == ("pass", [])
    assert [row.value for row in result.first_suspects] == [6]
    assert "went away" in result.transients[0]


def test_an_anomaly_of_the_board_stands_although_it_does_not_recur():
    first = board(noise(1, 3.05), anomalies=[anomaly("board", "2")])
    assert twice(first, board(noise(1, 2.9))).anomalies == first.anomalies


def test_what_all_channels_share_and_the_bench_could_cause_fails_no_board():
    shared = board(noise(1, 6), others=6, anomalies=[anomaly("either")])
    record = Record(measurements=twice(shared, shared).rows).concluded()
    assert (record.verdict, record.cause) == ("error", "undecided")


def test_a_channel_that_cannot_be_measured_among_sound_ones_has_failed():
    gross, near = (board(noise(1, value, bound="upper")) for value in (40, 3.2))
    assert twice(gross, gross).rows[0].verdict == "fail"
    assert twice(near, near).rows[0].verdict == "skipped"


def test_nothing_is_repeated_for_a_sound_board_or_for_a_channel_that_has_already_failed():
    assert not board(noise(1, 2.95)).needs_repeat(())
    assert board(noise(1, 6)).needs_repeat(())
    assert not board(noise(1, 6)).needs_repeat({"1"})
