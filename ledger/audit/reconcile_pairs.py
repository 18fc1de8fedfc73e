"""Compares the amounts between sellers and buyers in someone else's file with ours."""

from collections.abc import Sequence

from ledger.audit.reconcile_amounts import AmountComparison, describe_preliminary_comparison
from ledger.diagnostics import Diagnostic, Notify
from ledger.domain.documents import Document
from ledger.files.importing.figures import PairFigure
from ledger.messages.allocation import Pair
from ledger.messages.rows import KEY_SEPARATOR
from ledger.messages.statement import LineKey
from ledger.reports import allocations
from ledger.rules.money import ZERO
from ledger.settlement.books.amounts import Amounts


def compare_pairs(
    ours: allocations.DocumentSelection, theirs: list[PairFigure], notify: Notify
) -> list[AmountComparison]:
    """Compare a file's pairs with ours, in only those documents and taxes that the file has."""
    by_period = all(figure.for_period for figure in theirs)
    by_claim = any(figure.claim for figure in theirs)

    def subject_of(item: PairFigure | Document) -> tuple[str, str]:
        """Return the period and claim of a row or a document, as far as the file gives them."""
        period = item.for_period if by_period else None
        claim = item.claim if by_claim else None
        return period or "", claim or ""

    kinds, absent_columns = _comparable_kinds(theirs)
    comparisons = [
        AmountComparison("file", kind, Amounts(), Amounts(), of_pairs=True) for kind in kinds
    ]
    their_pairs = [(figure, subject_of(figure)) for figure in theirs]
    their_subjects = {subject for _, subject in their_pairs}
    if ours.participant is not None:
        their_pairs = _select_own_pairs(their_pairs, ours.participant, notify)
    our_pairs = []
    for index, pairs in ours.documents():
        subject = subject_of(pairs.document)
        if subject in their_subjects:
            our_pairs += [(pair, subject) for pair in ours.select_pairs(pairs)]
        elif any(ours.select_pairs(pairs)):
            number = ours.allocation.number(index)
            notify(_describe_document_not_compared(number))
    for comparison in comparisons:
        _add_pairs(comparison.ours, comparison.kind, our_pairs)
        _add_pairs(comparison.theirs, comparison.kind, their_pairs)
    if absent_columns:
        message = f"the file does not give {', '.join(absent_columns)}, so they were not compared"
        notify(Diagnostic("columns_not_compared", message, values={"columns": absent_columns}))
    if not ours.allocation.issue:
        notify(describe_preliminary_comparison(ours.allocation.period))
    return comparisons


def _describe_document_not_compared(number: str) -> Diagnostic:
    return Diagnostic(
        "document_not_compared",
        f"the file has no row for document {number}, so that document was not compared",
        hint="to compare it too, add its sellers and buyers, with their `for_period` and `claim`",
        values={"document": number},
    )


def _select_own_pairs(
    pairs: list[tuple[PairFigure, tuple[str, str]]], participant: str, notify: Notify
) -> list[tuple[PairFigure, tuple[str, str]]]:
    """Return the pairs, each with its period and claim, in which a participant sells or buys."""
    own = [(pair, subject) for pair, subject in pairs if participant in (pair.seller, pair.buyer)]
    if skipped := len(pairs) - len(own):
        message = f"pairs in which {participant} neither sells nor buys were not compared"
        hint = "omit --participant to compare them too"
        notify(Diagnostic("pairs_not_compared", message, hint=hint, values={"count": skipped}))
    return own


def _comparable_kinds(figures: list[PairFigure]) -> tuple[list[str], list[str]]:
    """Return the kinds of amount that a file of pairs gives, and the columns that it lacks."""
    kinds = ["amount"]
    absent_columns = []
    if all(figure.tax_class for figure in figures):
        kinds.append("zero_rated")
    else:
        absent_columns.append("tax_class")
    for tax in ("vat", "ewt"):
        if any(getattr(figure, tax) is not None for figure in figures):
            kinds.append(tax)
        else:
            absent_columns.append(tax)
    return kinds, absent_columns


def _add_pairs(
    amounts: Amounts, kind: str, pairs: Sequence[tuple[Pair | PairFigure, tuple[str, str]]]
) -> None:
    """Add one kind of figure from each pair, which comes with its period and claim, to `amounts`.

    A tax class is compared as the amount that is zero-rated.
    """
    for pair, (period, claim) in pairs:
        if kind == "zero_rated":
            amount = pair.amount if pair.tax_class == "zero_rated" else ZERO
        else:
            amount = getattr(pair, kind) or ZERO
        amounts.add(LineKey(pair.seller + KEY_SEPARATOR + pair.buyer, kind, period, claim), amount)
