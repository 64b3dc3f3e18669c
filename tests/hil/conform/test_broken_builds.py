"""The device library with one mistake in its C, compiled, run and checked."""

from concurrent.futures import ThreadPoolExecutor

from tests.hil.conform.broken_builds import CLASSIC, OTHERS
from wbsn.hil.conform import conform
from wbsn.hil.conform.runner import RULES


def require_caught(boards, mistakes, *, by_every_check=False):
    """Side by side, since a board runs in real time."""

    def failures(mistake):
        rules = () if by_every_check else [mistake.rule]
        with boards.running(mistake.file, mistake.old, mistake.new, kind=mistake.kind) as url:
            report = conform(url, rules=rules, fresh=True)
        assert report.exit_status == 1, mistake
        assert all(failure.evidence for failure in report.failures), mistake
        return [failure.rule for failure in report.failures]

    with ThreadPoolExecutor(8) as pool:
        found = dict(zip(mistakes, pool.map(failures, mistakes.values()), strict=True))
    assert found == {name: [mistake.rule] for name, mistake in mistakes.items()}


def test_each_classic_mistake_fails_its_own_rule_and_no_other(boards):
    require_caught(boards, CLASSIC, by_every_check=True)


def test_all_other_mistakes_fail_their_rules(boards):
    require_caught(boards, OTHERS)


def test_every_rule_has_a_mistake_that_breaks_it():
    assert {mistake.rule for mistake in (CLASSIC | OTHERS).values()} == set(RULES)
