"""Holds someone else's lines or pairs against ours, and a period's upstream surplus against its intervals."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from msgspec import Struct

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
from ledger.settlement.trading.surplus import has_readings, surplus_from_intervals
from ledger.store.log import Log

PAIR_COLUMNS = ("seller", "buyer", "kind", "for_period", "claim", "ours", "theirs", "difference")


class Difference(Struct, frozen=True):
    against: str  # file or upstream
    participant: str | None  # None for the surplus
    kind: str
    for_period: str | None
    claim: str | None
    ours: Money
    theirs: Money
    difference: Money  # theirs less ours


class PairDifference(Difference, frozen=True):
    """Its `participant` is the seller, and its `kind` is amount, zero_rated, vat or ewt."""

    seller: str
    buyer: str


class Total(Struct, frozen=True):
    against: str
    kind: str
    ours: Money
    theirs: Money
    difference: Money
    parties_differing: int
    misallocated: Money  # what would have to pass between parties even if the total were put right
    verdict: str


class Reconciliation(Struct):
    period: str
    agrees: bool = True
    totals: list[Total] = []
    differences: list[Difference] = []
    notes: list[str] = []


@dataclass(frozen=True)
class _Comparison:
    against: str
    kind: str
    ours: Amounts
    theirs: Amounts
    of_pairs: bool = False  # then a party is a seller and a buyer

    def differences(self) -> Iterator[Difference]:
        for key, gap in sorted(self.theirs.minus(self.ours).items()):
            amounts = self.ours.get(key, ZERO), self.theirs.get(key, ZERO), gap
            party, period, claim = (
                name or None for name in (key.participant, key.for_period, key.claim)
            )
            seller, _, buyer = key.participant.partition(KEY_SEPARATOR)
            if self.of_pairs:
                yield PairDifference(
                    self.against, seller, self.kind, period, claim, *amounts, seller, buyer
                )
            else:
                yield Difference(self.against, party, self.kind, period, claim, *amounts)

    def total(self) -> Total:
        gaps, by_party = self.theirs.minus(self.ours), defaultdict[str, Money](Money)
        for key, gap in gaps.items():
            by_party[key.participant] += gap
        over = Money.total(gap for gap in by_party.values() if gap > ZERO)
        if gaps.total:
            verdict = "the total differs"
        elif over:
            verdict = "right total, wrong shares"
        else:
            verdict = "right shares, wrong period or claim" if gaps else "agrees"
        sums, parties = (
            (self.ours.total, self.theirs.total, gaps.total),
            len(by_party.keys() - {""}),
        )
        return Total(self.against, self.kind, *sums, parties, min(over, over - gaps.total), verdict)


def reconcile(
    log: Log,
    period: str,
    figures: Sequence[Figure | PairFigure] | None,
    participant: str | None = None,
    progress: Progress | None = None,
) -> Reconciliation:
    """With no figures, it compares only the period's two sources, which needs no statement.

    With a participant, it compares only the figures, and only with that one's part of the statement.
    Pairs are compared only with pairs.
    """
    position, result = log.head().position, Reconciliation(period)
    comparisons: list[_Comparison] = []
    books, pairs = (
        Books(log, position),
        [each for each in figures or () if isinstance(each, PairFigure)],
    )
    if pairs:
        comparisons += _against_pairs(
            allocations.choose(books, period, participant), pairs, result.notes
        )
    elif figures is not None:
        lines = [each for each in figures if isinstance(each, Figure)]
        comparisons += _against_file(books, period, lines, participant, result.notes)
    try:
        if figures is None or (participant is None and not pairs):
            comparisons += _against_upstream(
                Market(Facts(log, Cutoff(position)), progress), period, result.notes
            )
    except Held as held:
        result.notes += [
            f"the upstream surplus was not compared: {reason}" for reason in held.reasons
        ]
    if not comparisons:
        why = result.notes or [f"{period} does not have both an upstream surplus and interval data"]
        raise LedgerError(
            f"there is nothing to compare: {why[0]}; give a FILE of participant, kind, amount"
        )
    result.totals = [each.total() for each in comparisons]
    result.differences = [difference for each in comparisons for difference in each.differences()]
    result.agrees = not result.differences
    return result


def _against_file(
    books: Books, period: str, figures: Sequence[Figure], participant: str | None, notes: list[str]
) -> Iterator[_Comparison]:
    if not figures:
        raise LedgerError(
            "the file has no figures; give a row for each participant, kind and amount"
        )
    state, kinds = books.period(period), sorted({figure.kind for figure in figures})
    statement = (
        state.preview.statement
        if state.preview and not state.statement
        else books.statement(period)
    )
    statement = statement if participant is None else filter_statement(statement, participant)
    notes += _left_out(statement, kinds)
    for kind in kinds:
        theirs = [figure for figure in figures if figure.kind == kind]
        ours = [line for line in statement.lines if line.kind == kind]
        # Our lines are added up to the detail that all of their rows of this kind have.
        detail = all(figure.for_period for figure in theirs), all(figure.claim for figure in theirs)
        yield _Comparison("file", kind, _summed(ours, *detail), _summed(theirs, *detail))


def _left_out(statement: Statement, kinds: list[str]) -> Iterator[str]:
    if statement.run != "final":
        yield f"{statement.period} is not final; the file was held against its latest preliminary statement"
    if others := sorted({line.kind for line in statement.lines} - {*kinds}):
        yield f"the file has no figure of these kinds, so they were not compared: {', '.join(others)}"
    if statement.deferred:
        yield "the statement defers rebates and interest, and deferred amounts are not among its lines"


def _summed(rows: Sequence[Line | Figure], by_period: bool, by_claim: bool) -> Amounts:
    amounts = Amounts()
    for row in rows:
        period, claim = by_period and row.for_period, by_claim and row.claim
        amounts.add(LineKey(row.participant, row.kind, period or "", claim or ""), row.amount)
    return amounts


def _against_pairs(
    chosen: allocations.Chosen, theirs: list[PairFigure], notes: list[str]
) -> list[_Comparison]:
    """Only the documents and the taxes that the file has. A row with no claim is of a period's document."""
    by_period, by_claim = (
        all(each.for_period for each in theirs),
        any(each.claim for each in theirs),
    )
    given = {"zero_rated": all(each.tax_class for each in theirs)}
    given |= {tax: any(getattr(each, tax) is not None for each in theirs) for tax in ("vat", "ewt")}
    kinds = ["amount", *(kind for kind in given if given[kind])]
    comparisons = [_Comparison("file", kind, Amounts(), Amounts(), of_pairs=True) for kind in kinds]

    def label(of: PairFigure | Document) -> tuple[str, str]:
        return (by_period and of.for_period) or "", (by_claim and of.claim) or ""

    for figure in theirs:
        for comparison in comparisons:
            _add_pair(comparison.theirs, comparison.kind, figure, label(figure))
    named, allocation = {label(figure) for figure in theirs}, chosen.allocation
    for index, pairs in chosen.documents():
        if label(pairs.document) not in named:
            if any(chosen.among(pairs)):
                notes.append(
                    f"the file has no pair of {allocation.number(index)}, so that was not compared"
                )
            continue
        for pair in chosen.among(pairs):
            for comparison in comparisons:
                _add_pair(comparison.ours, comparison.kind, pair, label(pairs.document))
    if absent := [kind.replace("zero_rated", "tax_class") for kind in given if not given[kind]]:
        notes.append(
            f"the file does not give these, so they were not compared: {', '.join(absent)}"
        )
    if not allocation.issue:
        notes.append(
            f"{allocation.period} is not final; the file was held against its latest preliminary run"
        )
    return comparisons


def _add_pair(amounts: Amounts, kind: str, pair: Pair | PairFigure, label: tuple[str, str]) -> None:
    """The tax class is compared as the amount that is zero-rated."""
    zero_rated = pair.amount if pair.tax_class == "zero_rated" else ZERO
    amount = zero_rated if kind == "zero_rated" else getattr(pair, kind)
    amounts.add(LineKey(pair.seller + KEY_SEPARATOR + pair.buyer, kind, *label), amount or ZERO)


def _against_upstream(market: Market, period: str, notes: list[str]) -> list[_Comparison]:
    """Today's facts on both sides, since either may come after the final run."""
    recorded = market.facts.one(SurplusComputed, period)
    if not recorded or not has_readings(market, period, allow_gaps=True):
        return []
    upstream, ours = (
        market.facts.require_no_conflict(recorded),
        surplus_from_intervals(market, period, allow_gaps=True),
    )
    notes += [f"in the interval data, {note}" for note in ours.notes]
    sides = {
        "surplus": ({"": ours.amount}, {"": upstream.amount}),
        "lrcc": (ours.lrcc, upstream.lrcc),
    }
    return [
        _Comparison("upstream", kind, _keyed(mine, kind), _keyed(theirs, kind))
        for kind, (mine, theirs) in sides.items()
    ]


def _keyed(by_participant: dict[str, Money], kind: str) -> Amounts:
    return Amounts(
        {LineKey(participant, kind, ""): amount for participant, amount in by_participant.items()}
    )
