"""Repeats each run that posted, and holds what differs against the errata that restatements recorded."""

from collections.abc import Callable, Iterator
from functools import partial

from msgspec import Struct

from ledger.audit.replay import differences, recalculate, recorded_run
from ledger.domain.billing_period import Adjusted, Finalised
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.calculation import adjust
from ledger.settlement.trading.market import Market
from ledger.store.log import Log, Stored

Repeat = tuple[str, Callable[[], Iterator[str]]]  # what is repeated, and a call that gives its problems


class RunRepeats:
    """Is shown the log's events in order, from any position on."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self.errata: list[str] = []

    def note(self, row: Stored, body: Struct) -> Iterator[Repeat]:
        if isinstance(body, Finalised):
            yield body.run.period, partial(self._final, body.run.period)
        elif isinstance(body, Adjusted):
            yield f"an adjustment of {body.run.period}", partial(self._adjustment, body)

    def _final(self, period: str) -> Iterator[str]:
        of = recorded_run(self.log, period)
        yield from differences(of.statement, recalculate(self.log, of).statement)

    def _adjustment(self, adjusted: Adjusted) -> Iterator[str]:
        run = adjusted.run
        again = adjust(Market(Facts(self.log, run.known)), Books(self.log, run.known.position), run)
        if again != adjusted:
            yield f"its correction was {adjusted.correction} and is now {again.correction}, or its lines differ"
