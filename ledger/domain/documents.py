"""What a run keeps for invoicing. It grows with participants: pairs are worked out when they are read."""

from msgspec import Struct

from ledger.messages.codec import Date
from ledger.rules.allocation import Rates, TaxStatus
from ledger.rules.money import ZERO, Money, Quantity


class Energy(Struct, frozen=True):
    """Each participant's MWh in a period, both positive. None where the period's source does not say."""

    injection: dict[str, Quantity] | None
    withdrawal: dict[str, Quantity] | None


class Document(Struct, frozen=True):
    """One period's or one claim's part of a statement. In a claim's, a refund is a negative purchase."""

    for_period: str
    sales: dict[str, Money]
    purchases: dict[str, Money]
    claim: str | None = None
    claimant: str | None = None

    @property
    def subject(self) -> str:
        return (
            f"claim {self.claim} of {self.for_period}"
            if self.claim
            else f"trading in {self.for_period}"
        )

    @property
    def participants(self) -> list[str]:
        return sorted({*self.sales, *self.purchases})

    def has(self, participant: str) -> bool:
        return participant in self.sales or participant in self.purchases

    def net(self, participant: str) -> Money:
        """The sum of the participant's lines that this document covers."""
        return self.sales.get(participant, ZERO) - self.purchases.get(participant, ZERO)


class TaxTerms(Struct, frozen=True):
    rates: Rates
    statuses: dict[str, TaxStatus]  # a preliminary run leaves out a party that has none


class Allocation(Struct, frozen=True):
    """A statement's documents, with the terms on which they are taxed."""

    period: str
    issue: (
        int  # 1 for the first, and each later one replaces the one before; 0 from a preliminary run
    )
    date: Date  # of this issue
    due_date: Date  # of the statement
    terms: TaxTerms
    documents: list[Document]

    def number(self, index: int, issue: int | None = None) -> str:
        """A document's number. Its place never changes, since its statement never does."""
        return f"{self.period}-D{index + 1:02}-{(issue or self.issue) or 'PRELIMINARY'}"

    def replaces(self, index: int) -> str | None:
        return self.number(index, self.issue - 1) if self.issue > 1 else None
