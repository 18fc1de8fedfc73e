"""Holds someone else's figures against a statement, and a period's upstream surplus against its intervals."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from msgspec import Struct

from ledger.domain.billing_period import Cutoff
from ledger.errors import Held, LedgerError
from ledger.files.figures import Figure
from ledger.messages.facts import SurplusComputed
from ledger.messages.statement import Line, LineKey, Statement, part_for
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market, Progress
from ledger.settlement.trading.surplus import from_intervals, has_readings
from ledger.store.log import Log


class Difference(Struct, frozen=True):
    against: str  # file or upstream
    participant: str | None  # None for the surplus
    kind: str
    for_period: str | None
    claim: str | None
    ours: Money
    theirs: Money
    difference: Money  # theirs less ours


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

    def differences(self) -> Iterator[Difference]:
        for key, gap in sorted(self.theirs.minus(self.ours).items()):
            amounts = self.ours.get(key, ZERO), self.theirs.get(key, ZERO), gap
            party, period, claim = (name or None for name in (key.participant, key.for_period, key.claim))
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
        sums, parties = (self.ours.total, self.theirs.total, gaps.total), len(by_party.keys() - {""})
        return Total(self.against, self.kind, *sums, parties, min(over, over - gaps.total), verdict)


def reconcile(
    log: Log,
    period: str,
    figures: Sequence[Figure] | None,
    participant: str | None = None,
    progress: Progress | None = None,
) -> Reconciliation:
    """With no figures, it compares only the period's two sources, which needs no statement.

    With a participant, it compares only the figures, and only with that one's part of the statement.
    """
    position, result = log.head().position, Reconciliation(period)
    comparisons: list[_Comparison] = []
    if figures is not None:
        comparisons += _against_file(Books(log, position), period, figures, participant, result.notes)
    try:
        if participant is None or figures is None:
            comparisons += _against_upstream(
                Market(Facts(log, Cutoff(position)), progress), period, result.notes
            )
    except Held as held:
        result.notes += [f"the upstream surplus was not compared: {reason}" for reason in held.reasons]
    if not comparisons:
        why = result.notes or [f"{period} does not have both an upstream surplus and interval data"]
        raise LedgerError(f"there is nothing to compare: {why[0]}; give a FILE of participant, kind, amount")
    result.totals = [each.total() for each in comparisons]
    result.differences = [difference for each in comparisons for difference in each.differences()]
    result.agrees = not result.differences
    return result


def _against_file(
    books: Books, period: str, figures: Sequence[Figure], participant: str | None, notes: list[str]
) -> Iterator[_Comparison]:
    if not figures:
        raise LedgerError("the file has no figures; give a row for each participant, kind and amount")
    state, kinds = books.period(period), sorted({figure.kind for figure in figures})
    statement = state.preview.statement if state.preview and not state.statement else books.statement(period)
    statement = statement if participant is None else part_for(statement, participant)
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


def _against_upstream(market: Market, period: str, notes: list[str]) -> list[_Comparison]:
    """Today's facts on both sides, since either may come after the final run."""
    recorded = market.facts.one(SurplusComputed, period)
    if not recorded or not has_readings(market, period, allow_gaps=True):
        return []
    upstream, ours = market.facts.undisputed(recorded), from_intervals(market, period, allow_gaps=True)
    notes += [f"in the interval data, {note}" for note in ours.notes]
    sides = {"surplus": ({"": ours.amount}, {"": upstream.amount}), "lrcc": (ours.lrcc, upstream.lrcc)}
    return [
        _Comparison(
            "upstream", kind, *(Amounts({LineKey(p, kind, ""): a for p, a in side.items()}) for side in both)
        )
        for kind, both in sides.items()
    ]
