"""Compares someone else's lines or pairs with ours, and an upstream surplus with interval data."""

from collections.abc import Sequence

from ledger.audit.reconcile_amounts import AmountComparison, Reconciliation
from ledger.audit.reconcile_lines import compare_lines
from ledger.audit.reconcile_pairs import compare_pairs
from ledger.diagnostics import Diagnostic, Notify
from ledger.domain.billing_period import Cutoff
from ledger.errors import Held, LedgerError
from ledger.files.importing.figures import Figure, PairFigure
from ledger.messages.facts import SurplusComputed
from ledger.messages.statement import LineKey
from ledger.reports import allocations
from ledger.rules.money import Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market, Progress
from ledger.settlement.trading.surplus import has_readings, surplus_from_intervals
from ledger.store.log import Log


def reconcile(
    log: Log,
    period: str,
    figures: Sequence[Figure | PairFigure] | None,
    participant: str | None = None,
    progress: Progress | None = None,
) -> Reconciliation:
    """Compare a file's figures with a period's statement, or its pairs with the period's pairs.

    With a participant, only that participant's part is compared. The period's upstream surplus is
    compared with its interval data too, unless the figures are pairs or only one participant's.
    """
    position = log.head().position
    books = Books(log, position)
    result = Reconciliation(period)
    pairs = [figure for figure in figures or () if isinstance(figure, PairFigure)]
    lines = [figure for figure in figures or () if isinstance(figure, Figure)]
    comparisons: list[AmountComparison] = []
    if pairs:
        ours = allocations.select_documents(books, period, participant)
        comparisons += compare_pairs(ours, pairs, result.add_note)
    elif figures is not None:
        comparisons += compare_lines(books, period, lines, participant, result.add_note)
    if figures is None or (participant is None and not pairs):
        market = Market(Facts(log, Cutoff(position)), progress)
        try:
            comparisons += _compare_upstream(market, period, result.add_note)
        except Held as held:
            for reason in held.diagnostics:
                result.add_note(reason.located("the upstream surplus was not compared"))
    if not comparisons:
        raise _nothing_to_compare(period, result.notes)
    for comparison in comparisons:
        result.totals.append(comparison.total())
        result.differences += comparison.differences()
    result.agrees = not result.differences
    return result


def _nothing_to_compare(period: str, notes: list[str]) -> LedgerError:
    cause = f"{period} does not have both an upstream surplus and interval data."
    return LedgerError(
        Diagnostic(
            "nothing_to_compare",
            "there is nothing to compare",
            detail=notes[0] if notes else cause,
            hint="give a FILE with the columns participant, kind and amount",
        )
    )


def _compare_upstream(market: Market, period: str, notify: Notify) -> list[AmountComparison]:
    """Compare a period's upstream surplus and LRCC with those from its interval data.

    Both sides use current data, since either may have arrived after the final run.
    """
    recorded = market.facts.one(SurplusComputed, period)
    if not recorded or not has_readings(market, period, allow_gaps=True):
        return []
    upstream = market.facts.require_no_conflict(recorded)
    ours = surplus_from_intervals(market, period, allow_gaps=True)
    for note in ours.notes:
        notify(Diagnostic("interval_data_note", f"in the interval data, {note}"))

    def compare(kind: str, own: dict[str, Money], theirs: dict[str, Money]) -> AmountComparison:
        return AmountComparison("upstream", kind, _as_amounts(own, kind), _as_amounts(theirs, kind))

    return [
        compare("surplus", {"": ours.amount}, {"": upstream.amount}),
        compare("lrcc", ours.lrcc, upstream.lrcc),
    ]


def _as_amounts(by_participant: dict[str, Money], kind: str) -> Amounts:
    """Key each participant's amount as a line of one kind, with no period."""
    return Amounts({LineKey(name, kind, ""): amount for name, amount in by_participant.items()})
