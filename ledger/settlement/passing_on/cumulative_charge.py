"""An amount that is billed as what it comes to, less what it has been billed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date

from ledger.rules import retention
from ledger.rules.calendar import period_of
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.facts.facts import Facts

LATE = "late_interest"


@dataclass
class CumulativeCharge:
    """All that should have been billed by now for one matter, and how it was worked out."""

    name: str
    clause: str
    amounts: Amounts = field(default_factory=Amounts)
    workings: list[str] = field(default_factory=list)
    receipts: list[int] = field(default_factory=list)
    billed: Amounts = field(default_factory=Amounts)  # on earlier statements
    total: Money = ZERO  # where one is split by LRCC
    lrcc: Mapping[str, Money] = field(default_factory=dict)

    def share(self, total: Money, lrcc: Mapping[str, Money], kind: str, period: str) -> None:
        self.total, self.lrcc, self.amounts = total, lrcc, Amounts.shared(total, lrcc, kind, period)

    def interest(self, facts: Facts, amount: Money, due: date, paid: date) -> Money:
        """Simple interest from the due date, at the rate in force on it (NSS 7.1, 7.2)."""
        if paid <= due or amount <= ZERO:
            return ZERO
        rate, settings, days = facts.tbill(due), facts.settings(period_of(due)), (paid - due).days
        interest = retention.interest(amount, rate.fact.percent, days, settings)
        self.receipts.append(rate.receipt)
        self.workings.append(
            f"{amount} was due on {due} and passed on {paid}: {amount} × ({rate.fact.percent}"
            f" + {settings.spread_percent}) % × {days} / {settings.day_count} = {interest}"
        )
        return interest
