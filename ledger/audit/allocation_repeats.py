"""Holds the documents in the log against those that their runs give today."""

from collections.abc import Callable, Iterator
from functools import partial

from ledger.domain.allocation import Allocated
from ledger.domain.documents import Allocation
from ledger.settlement.allocation.issuing import issued, reissue
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.problems import listed
from ledger.store.log import Log


def final_differences(log: Log, period: str, replayed: Allocation | None) -> Iterator[str]:
    """How the documents under a statement's seal differ from a replay's."""
    seal = Books(log).statement(period).seal
    sealed = issued(Books(log, seal.position), period) if seal else None
    yield from _differences(sealed.allocation if sealed else None, replayed)


def reissue_differences(log: Log, allocated: Allocated) -> Callable[[], Iterator[str]] | None:
    """A call that repeats an issue, unless it came with its final run, which is repeated anyway."""
    final = Books(log).period(allocated.allocation.period).final
    return None if final and final.run == allocated.run else partial(_repeat, log, allocated)


def _repeat(log: Log, allocated: Allocated) -> Iterator[str]:
    run, period = allocated.run, allocated.allocation.period
    again = reissue(period, Facts(log, run.known), Books(log, run.known.position), run)
    yield from _differences(allocated.allocation, again)


def _differences(before: Allocation | None, after: Allocation | None) -> Iterator[str]:
    if before == after:
        return
    if not before or not after:
        yield (
            "documents were issued, and none is due" if before else "documents were due, and none was issued"
        )
    elif before.terms.rates != after.terms.rates:
        yield "its documents have other tax rates"
    elif changed := {party for party, _ in before.terms.statuses.items() ^ after.terms.statuses.items()}:
        yield f"its documents have another tax status for {listed(changed)}"
    else:
        yield "its documents have other amounts, numbers or dates"
