"""Cumulative charges. Each statement bills the total due minus what earlier statements billed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date

from ledger.rules import retention
from ledger.rules.calendar import period_of
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.facts.facts import Facts

LATE_INTEREST = "late_interest"


@dataclass
class CumulativeCharge:
    """The total that is due so far for one charge, and how it was calculated.

    Attributes:
        name: Identifies the charge. It is stored in the log, so its wording must not change.
        clause: The clause of the regulation that requires the charge.
        amounts: The total due so far, by statement line.
        billed: What earlier statements billed, by statement line.
        workings: The steps of the calculation, for an explanation.
        receipts: The messages that the calculation used.
        total: The sum that was split by LRCC, if there is one.
        lrcc: The weights of that split.
    """

    name: str
    clause: str
    amounts: Amounts = field(default_factory=Amounts)
    billed: Amounts = field(default_factory=Amounts)
    workings: list[str] = field(default_factory=list)
    receipts: list[int] = field(default_factory=list)
    total: Money = ZERO
    lrcc: Mapping[str, Money] = field(default_factory=dict)

    def split_by_lrcc(
        self, total: Money, lrcc: Mapping[str, Money], kind: str, period: str
    ) -> None:
        """Set the amounts to each participant's share of a total, as lines of the given kind."""
        self.total = total
        self.lrcc = lrcc
        self.amounts = Amounts.shared(total, lrcc, kind, period)

    def calculate_interest(self, facts: Facts, amount: Money, due: date, paid: date) -> Money:
        """Return simple interest from `due` to `paid`, and add its working (NSS 7.1, 7.2).

        The rate is the one in effect on the due date. Raise Held if there is none.
        """
        if paid <= due or amount <= ZERO:
            return ZERO
        rate = facts.tbill(due)
        settings = facts.settings(period_of(due))
        days = (paid - due).days
        interest = retention.interest(amount, rate.fact.percent, days, settings)
        self.receipts.append(rate.receipt)
        self.workings.append(
            f"{amount} was due on {due} and passed on {paid}: {amount} × ({rate.fact.percent}"
            f" + {settings.spread_percent}) % × {days} / {settings.day_count} = {interest}"
        )
        return interest
