"""A bench that stays open from one board to the next."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

from wbsn._util.clock import monotonic
from wbsn.errors import DeviceError, InputError, RigError
from wbsn.hil.config.bench import Bench
from wbsn.hil.instruments import Routing
from wbsn.hil.instruments.fixtures import Prompt
from wbsn.hil.instruments.trace import Trace
from wbsn.hil.rig.resources import BenchResources, lock_bench


class OpenBench:
    """Keeps a bench locked, its instruments open and its own sync units powered between runs.

    Give it to each `run_plan` inside a `with` block. The bench is opened again, and checked in
    full, after any fault of the rig and whenever the bench file has changed.
    """

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._kept: BenchResources | None = None
        self._checked_s = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Turn every output off, and release the bench."""
        self._kept, self._checked_s = None, -math.inf
        self._stack.close()

    @property
    def check_is_due(self) -> bool:
        interval_s = self._kept.bench.self_check_interval_s if self._kept else 0.0
        return monotonic() - self._checked_s >= interval_s

    def note_checked(self) -> None:
        self._checked_s = monotonic()

    @contextmanager
    def for_board(
        self, bench: Bench, trace: Trace | None, prompt: Prompt | None
    ) -> Iterator[BenchResources]:
        """Provide the instruments for one board, and turn its power and signals off afterwards."""
        bench_ok = False
        try:
            if self._kept is None or self._kept.bench != bench:
                self.close()
                self._kept = self._stack.enter_context(lock_bench(bench, trace))
                self._kept.open_instruments(prompt)
            with ExitStack() as held:
                yield self._kept.for_another_board(held)
            bench_ok = True
        except (DeviceError, InputError):  # the board or its label is wrong, not the bench
            bench_ok = True
            raise
        finally:
            if not (bench_ok and self._release_board()):
                self.close()

    def _release_board(self) -> bool:
        """Make the board safe to unplug, and return whether the bench is fit for the next."""
        if (kept := self._kept) is None or any(each.error for each in kept.check_results):
            return False
        own = {role for role, entry in kept.bench.sync_units.items() if entry.status == "rig"}
        try:
            if kept.fixture and kept.fixture.by_hand:
                kept.fixture.close()  # so that the operator is told again what to connect
            elif kept.fixture:
                kept.fixture.route(Routing())
            for rail in kept.bench.supply.rails if kept.bench.supply else ():
                if kept.supply and rail.powers not in own:
                    kept.supply.off(rail.channel)
                    kept.live_rails.discard(rail.powers)
        except RigError:
            return False
        return True
