"""The figures that a run keeps for invoicing.

They grow with the number of participants. The pairs of sellers and buyers, which are far more
numerous, are calculated from them when they are read.
"""

from msgspec import Struct

from ledger.messages.codec import Date
from ledger.rules.allocation import Rates, TaxStatus
from ledger.rules.money import ZERO, Money, Quantity


class Energy(Struct, frozen=True):
    """Each participant's MWh in a period, as positive figures, or None where they are unknown."""

    injection: dict[str, Quantity] | None
    withdrawal: dict[str, Quantity] | None


class Document(Struct, frozen=True):
    """The sales and purchases on one statement that belong to one period or to one claim.

    In a claim's document, a refund is a negative purchase.
    """

    for_period: str
    sales: dict[str, Money]
    purchases: dict[str, Money]
    claim: str | None = None
    claimant: str | None = None

    @property
    def subject(self) -> str:
        """Return what the document invoices, in words."""
        if self.claim:
            return f"claim {self.claim} of {self.for_period}"
        return f"trading in {self.for_period}"

    @property
    def participants(self) -> list[str]:
        return sorted({*self.sales, *self.purchases})

    def has(self, participant: str) -> bool:
        """Return whether the participant sells or buys in this document."""
        return participant in self.sales or participant in self.purchases

    def net(self, participant: str) -> Money:
        """Return the participant's sales less its purchases in this document."""
        return self.sales.get(participant, ZERO) - self.purchases.get(participant, ZERO)


class TaxTerms(Struct, frozen=True):
    """The tax rates and each party's status. A preliminary run omits a party that has none."""

    rates: Rates
    statuses: dict[str, TaxStatus]


class Allocation(Struct, frozen=True):
    """A statement's documents, with the terms on which they are taxed.

    Attributes:
        issue: 1 for the first issue, and 0 for a preliminary run. Each later issue replaces the
            one before it.
        date: The date of this issue.
        due_date: The date on which the statement is due.
    """

    period: str
    issue: int
    date: Date
    due_date: Date
    terms: TaxTerms
    documents: list[Document]

    def number(self, index: int, issue: int | None = None) -> str:
        """Return the number of the document at `index`, in this issue or in the given one.

        A document has the same index in every issue, because its statement never changes.
        """
        suffix = issue or self.issue or "PRELIMINARY"
        return f"{self.period}-D{index + 1:02}-{suffix}"

    def replaces(self, index: int) -> str | None:
        """Return the number of the earlier document that the one at `index` replaces, if any."""
        return self.number(index, self.issue - 1) if self.issue > 1 else None
