"""Holds a period's rebates and interest back by order, and lets them go on their release (NSS 4.2)."""

from dataclasses import dataclass, field

from msgspec.structs import replace

from ledger.domain.billing_period import Run
from ledger.domain.obligations import Deferral
from ledger.messages.facts import DistributionDeferred, DistributionReleased
from ledger.messages.statement import REBATE_KINDS
from ledger.rules.lateness import is_released
from ledger.rules.money import ZERO
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts


@dataclass
class DeferralResult:
    billed: Amounts  # what stays on the statement
    deferred: Amounts = field(default_factory=Amounts)
    changes: list[Deferral] = field(default_factory=list)

    def hold_back(self, period: str, so_far: Amounts) -> None:
        if more := self.billed.of_kinds(*REBATE_KINDS).of_period(period):
            self.billed, self.deferred = self.billed.minus(more), self.deferred.plus(more)
            # No lines would mean a release, so rebates that are restated to nothing stay as lines of zero.
            lines = so_far.plus(more).lines() or [
                replace(line, amount=ZERO) for line in so_far.lines()
            ]
            self.changes.append(Deferral(period, lines))

    def release(self, period: str, so_far: Amounts) -> None:
        self.billed = self.billed.plus(so_far)
        # An adjustment may leave someone no line to be deducted, and its account must still be cleared.
        cancelled = {key: amount for key, amount in so_far.items() if key not in self.billed}
        self.deferred = self.deferred.minus(cancelled)
        self.changes.append(Deferral(period, []))


def defer(facts: Facts, books: Books, run: Run, amounts: Amounts) -> DeferralResult:
    deferring, waiting = DeferralResult(amounts), books.obligations.deferred
    first_rebates = [
        period for period in books.pool.corrections if _has_returned_nothing(books, period)
    ]
    for period in sorted({*waiting, *first_rebates, run.period}):
        so_far = Amounts.of(waiting.get(period, ()))
        if _order_stands(facts, period, run):
            deferring.hold_back(period, so_far)
        elif period in waiting:
            deferring.release(period, so_far)
    return deferring


def _order_stands(facts: Facts, period: str, run: Run) -> bool:
    if not facts.one(DistributionDeferred, period):
        return False
    release = facts.one(DistributionReleased, period)
    return not is_released(facts.require_no_conflict(release).date if release else None, run.issued)


def _has_returned_nothing(books: Books, period: str) -> bool:
    """A restatement may give such a period its first rebates, which an order still covers."""
    state = books.period(period)
    billed = sum(adjusted.bill_in <= (books.pool.closed or "") for adjusted in state.adjustments)
    had_any = any(line.kind in REBATE_KINDS for line in state.billed(billed))
    return not had_any and period not in books.obligations.released
