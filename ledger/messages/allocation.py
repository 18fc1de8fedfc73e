"""The event that the ledger publishes on `wesm.allocations`."""

from collections.abc import Sequence
from typing import ClassVar, Self
from urllib.parse import quote

from msgspec import Struct

from ledger.messages.codec import Date, Id, Period
from ledger.rules.allocation import TaxClass
from ledger.rules.money import Money, Quantity


class Pair(Struct, frozen=True, gc=False):
    """What one seller sold to one buyer. All three figures are positive in a sale, and negative in a refund."""

    seller: Id
    buyer: Id
    amount: Money
    tax_class: TaxClass
    vat: Money
    ewt: Money

    @property
    def total(self) -> Money:
        """What the buyer pays."""
        return self.amount + self.vat - self.ewt


class Totals(Struct, frozen=True):
    """The sums of rounded pairs. `amount` is `vatable` + `zero_rated`, and `total` is `amount` + `vat` − `ewt`."""

    vatable: Money
    zero_rated: Money
    amount: Money
    vat: Money
    ewt: Money
    total: Money

    @classmethod
    def of(cls, pairs: Sequence[Pair]) -> Self:
        amount = Money.total(pair.amount for pair in pairs)
        vatable = Money.total(pair.amount for pair in pairs if pair.tax_class == "vatable")
        vat, ewt = Money.total(pair.vat for pair in pairs), Money.total(pair.ewt for pair in pairs)
        return cls(vatable, amount - vatable, amount, vat, ewt, amount + vat - ewt)


class AllocationIssued(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One participant's pairs and totals in one document, keyed by participant.

    A participant's share is whole with `parts` events, a document with `participants` shares, and a
    statement with `documents` documents. A higher `issue` replaces all of the period's earlier documents.
    """

    TYPE: ClassVar[str] = "wesm.allocation.issued"
    document: str  # its number
    replaces: str | None = None
    period: Period  # of the statement
    for_period: Period
    claim: Id | None = None
    issue: int
    date: Date
    due_date: Date
    digest: str  # of the whole issue: events of one period and issue that differ in it are from different logs
    documents: int
    participants: int
    vat_percent: Quantity
    ewt_percent: Quantity
    participant: Id
    net: Money  # the sum of its lines: sales − purchases + unallocated, before tax
    sales: Totals  # of all parts
    purchases: Totals
    unallocated: Money
    part: int  # from 1
    parts: int
    pairs: list[Pair]

    @property
    def id(self) -> str:
        """Made of what the event is about, so that it survives a re-send and a restored backup."""
        return f"allocation.issued/{self.document}/{quote(self.participant, safe='')}/{self.part}"
