"""Defer a period's rebates and interest by order, and deduct them after their release (NSS 4.2)."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date

from msgspec.structs import replace

from ledger.domain.billing_period import Run
from ledger.domain.obligations import Deferral
from ledger.messages.facts import DistributionDeferred, DistributionReleased
from ledger.messages.statement import REBATE_KINDS, Line
from ledger.rules.lateness import is_released
from ledger.rules.money import ZERO
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts


@dataclass
class DeferralResult:
    """A statement's amounts, divided into those that it bills and those that it defers.

    `changes` has the new deferred total of each period that changed. A release has no lines.
    """

    billed: Amounts
    deferred: Amounts = field(default_factory=Amounts)
    changes: list[Deferral] = field(default_factory=list)

    def hold_back(self, period: str, deferred_before: Amounts) -> None:
        """Move the statement's rebates and interest for a period from billed to deferred."""
        rebates = self.billed.of_kinds(*REBATE_KINDS).of_period(period)
        if not rebates:
            return
        self.billed = self.billed.minus(rebates)
        self.deferred = self.deferred.plus(rebates)
        lines = deferred_before.plus(rebates).lines()
        if not lines:
            # The rebates were restated to nothing. An empty list would mean a release.
            lines = [replace(line, amount=ZERO) for line in deferred_before.lines()]
        self.changes.append(Deferral(period, lines))

    def release(self, period: str, deferred_before: Amounts) -> None:
        """Add a period's deferred rebates and interest to the amounts that are billed."""
        self.billed = self.billed.plus(deferred_before)
        # An adjustment may cancel a participant's line exactly. A negative deferral then has to
        # clear its account, because no deduction does.
        cancelled = {
            key: amount for key, amount in deferred_before.items() if key not in self.billed
        }
        self.deferred = self.deferred.minus(cancelled)
        self.changes.append(Deferral(period, []))


def defer(facts: Facts, books: Books, run: Run, amounts: Amounts) -> DeferralResult:
    """Apply the deferral orders and releases in effect to a statement's amounts."""
    result = DeferralResult(amounts)
    deferred = books.obligations.deferred
    # A period that was settled with no rebates has no recorded deferral. A restatement may give it
    # its first rebates, and a deferral order still covers those.
    without_rebates = [
        period for period in books.pool.corrections if _has_billed_no_rebates(books, period)
    ]
    for period in sorted({*deferred, *without_rebates, run.period}):
        deferred_before = Amounts.from_lines(deferred.get(period, ()))
        if is_deferred(facts, period, run.issued):
            result.hold_back(period, deferred_before)
        elif period in deferred:
            result.release(period, deferred_before)
    return result


def is_deferred(facts: Facts, period: str, on: date) -> bool:
    """Return whether an order defers the period's rebates, with no release by the date `on`."""
    if not facts.one(DistributionDeferred, period):
        return False
    return not is_released(find_release_date(facts, period), on)


def find_release_date(facts: Facts, period: str) -> date | None:
    """Return the date of a period's release, if it has one. Raise Held if releases conflict."""
    release = facts.one(DistributionReleased, period)
    return facts.require_no_conflict(release).date if release else None


def has_rebates(lines: Iterable[Line]) -> bool:
    """Return whether any of the lines is a rebate or interest on the pool."""
    return any(line.kind in REBATE_KINDS for line in lines)


def _has_billed_no_rebates(books: Books, period: str) -> bool:
    """Return whether no final statement has billed or deferred rebates for a final period."""
    state = books.period(period)
    last_final = books.pool.closed or ""
    billed_adjustments = [past for past in state.adjustments if past.bill_in <= last_final]
    had_rebates = has_rebates(state.billed(len(billed_adjustments)))
    return not had_rebates and period not in books.obligations.released
