"""Compares someone else's lines or pairs with ours, and an upstream surplus with interval data."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from msgspec import Struct

from ledger.diagnostics import Diagnostic, Notify
from ledger.domain.billing_period import Cutoff
from ledger.domain.documents import Document
from ledger.errors import Held, LedgerError
from ledger.files.importing.figures import Figure, PairFigure
from ledger.messages.allocation import Pair
from ledger.messages.facts import SurplusComputed
from ledger.messages.rows import KEY_SEPARATOR
from ledger.messages.statement import Line, LineKey, Statement, filter_statement
from ledger.reports import allocations
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market, Progress
from ledger.settlement.trading.problems import format_names
from ledger.settlement.trading.surplus import has_readings, surplus_from_intervals
from ledger.store.log import Log


class Difference(Struct, frozen=True):
    """One amount on which the two sides disagree."""

    against: str  # "file" or "upstream"
    participant: str | None  # None for the surplus
    kind: str
    for_period: str | None
    claim: str | None
    ours: Money
    theirs: Money
    difference: Money  # theirs less ours


class PairDifference(Difference, frozen=True):
    """A difference in a pair's amount, zero_rated, vat or ewt. `participant` is the seller."""

    seller: str
    buyer: str


class ReconciledTotal(Struct, frozen=True):
    """Both sides' totals of one kind of amount, and a verdict on how they differ."""

    against: str
    kind: str
    ours: Money
    theirs: Money
    difference: Money
    parties_differing: int
    misallocated: Money  # what would have to pass between parties even if the total were corrected
    verdict: str


class Reconciliation(Struct):
    """The result of a comparison. `notes` has each of `diagnostics` as one line of text."""

    period: str
    agrees: bool = True
    totals: list[ReconciledTotal] = []
    differences: list[Difference] = []
    notes: list[str] = []
    diagnostics: list[Diagnostic] = []

    def add_note(self, note: Diagnostic) -> None:
        self.diagnostics.append(note)
        self.notes.append(str(note))


@dataclass(frozen=True)
class AmountComparison:
    """Both sides' amounts of one kind. For pairs, a key's participant joins seller and buyer."""

    against: str
    kind: str
    ours: Amounts
    theirs: Amounts
    of_pairs: bool = False

    def differences(self) -> Iterator[Difference]:
        """Yield each amount on which the sides disagree, in the order of the keys."""
        for key, difference in sorted(self.theirs.minus(self.ours).items()):
            subject = (self.kind, key.for_period or None, key.claim or None)
            amounts = (self.ours.get(key, ZERO), self.theirs.get(key, ZERO), difference)
            if self.of_pairs:
                seller, _, buyer = key.participant.partition(KEY_SEPARATOR)
                yield PairDifference(self.against, seller, *subject, *amounts, seller, buyer)
            else:
                yield Difference(self.against, key.participant or None, *subject, *amounts)

    def total(self) -> ReconciledTotal:
        """Compare the totals, and say whether a right total hides wrong shares."""
        differences = self.theirs.minus(self.ours)
        by_party: dict[str, Money] = defaultdict(Money)
        for key, difference in differences.items():
            by_party[key.participant] += difference
        too_much = Money.total(amount for amount in by_party.values() if amount > ZERO)
        too_little = too_much - differences.total
        if differences.total:
            verdict = "the total differs"
        elif too_much:
            verdict = "right total, wrong shares"
        elif differences:
            verdict = "right shares, wrong period or claim"
        else:
            verdict = "agrees"
        return ReconciledTotal(
            against=self.against,
            kind=self.kind,
            ours=self.ours.total,
            theirs=self.theirs.total,
            difference=differences.total,
            parties_differing=len(by_party.keys() - {""}),
            misallocated=min(too_much, too_little),
            verdict=verdict,
        )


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
        comparisons += _compare_pairs(ours, pairs, result.add_note)
    elif figures is not None:
        comparisons += _compare_lines(books, period, lines, participant, result.add_note)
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


def _compare_lines(
    books: Books, period: str, figures: Sequence[Figure], participant: str | None, notify: Notify
) -> Iterator[AmountComparison]:
    """Yield a comparison for each kind of line in a file, with the period's latest statement."""
    if not figures:
        hint = "give a row for each participant, kind and amount"
        raise LedgerError(Diagnostic("no_figures", "the file has no figures", hint=hint))
    state = books.period(period)
    is_preliminary = state.preview and not state.statement
    statement = books.preview(period).statement if is_preliminary else books.statement(period)
    kinds = sorted({figure.kind for figure in figures})
    if participant is not None:
        in_file = {figure.participant for figure in figures}
        others = find_other_participants(statement, participant) & in_file
        note_skipped_rows(others, participant, notify)
        figures = [figure for figure in figures if figure.participant not in others]
        statement = filter_statement(statement, participant)
    note_what_is_compared(statement, statement.lines, kinds, notify)
    if statement.deferred:
        message = "deferred rebates and interest are not statement lines, and were not compared"
        notify(Diagnostic("deferred_not_compared", message))
    for kind in kinds:
        theirs = [figure for figure in figures if figure.kind == kind]
        ours = [line for line in statement.lines if line.kind == kind]
        # Both sides are added up to the level of detail that all of their rows have.
        by_period = all(figure.for_period for figure in theirs)
        by_claim = all(figure.claim for figure in theirs)
        yield AmountComparison(
            "file", kind, _add_up(ours, by_period, by_claim), _add_up(theirs, by_period, by_claim)
        )


def find_other_participants(statement: Statement, participant: str) -> set[str]:
    """Return the statement's participants other than `participant` and those billed to it.

    A file's rows for them are skipped. An id that is not on the statement may be misspelt, so its
    rows remain differences.
    """
    selected = {line.participant for line in filter_statement(statement, participant).lines}
    return {line.participant for line in statement.lines} - selected


def note_skipped_rows(others: set[str], participant: str, notify: Notify) -> None:
    """Report the other participants whose rows a comparison for one participant skips, if any."""
    if not others:
        return
    notify(
        Diagnostic(
            "participants_not_compared",
            f"rows that are not billed to {participant} were not compared",
            detail=f"The file has such rows for {format_names(others)}.",
            hint="omit --participant to compare them too",
            values={"participants": sorted(others)},
        )
    )


def _compared_with_preliminary(period: str) -> Diagnostic:
    return Diagnostic(
        "compared_with_preliminary",
        f"{period} is not final, so the file was compared with its latest preliminary run",
    )


def note_what_is_compared(
    statement: Statement, lines: list[Line], kinds: list[str], notify: Notify
) -> None:
    """Report if the statement is preliminary, and if some of its `lines` are not of these kinds."""
    if statement.run == "preliminary":
        notify(_compared_with_preliminary(statement.period))
    if other_kinds := sorted({line.kind for line in lines} - set(kinds)):
        message = f"the file has no figures for {', '.join(other_kinds)}, so they were not compared"
        notify(Diagnostic("kinds_not_compared", message, values={"kinds": other_kinds}))


def _add_up(rows: Sequence[Line | Figure], by_period: bool, by_claim: bool) -> Amounts:
    """Add up amounts by participant and kind, and if asked, by period and by claim too."""
    amounts = Amounts()
    for row in rows:
        period = row.for_period if by_period else None
        claim = row.claim if by_claim else None
        amounts.add(LineKey(row.participant, row.kind, period or "", claim or ""), row.amount)
    return amounts


def _compare_pairs(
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
            message = f"the file has no pair of {number}, so that document was not compared"
            notify(Diagnostic("document_not_compared", message, values={"document": number}))
    for comparison in comparisons:
        _add_pairs(comparison.ours, comparison.kind, our_pairs)
        _add_pairs(comparison.theirs, comparison.kind, their_pairs)
    if absent_columns:
        message = f"the file does not give {', '.join(absent_columns)}, so they were not compared"
        notify(Diagnostic("columns_not_compared", message, values={"columns": absent_columns}))
    if not ours.allocation.issue:
        notify(_compared_with_preliminary(ours.allocation.period))
    return comparisons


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
