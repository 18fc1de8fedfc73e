"""The event that the ledger publishes on `wesm.allocations`."""

from collections.abc import Sequence
from typing import ClassVar, Self
from urllib.parse import quote

from msgspec import Struct

from ledger.messages.codec import Date, Id, Period
from ledger.rules.allocation import TaxClass
from ledger.rules.money import Money, Quantity


class Pair(Struct, frozen=True, gc=False):
    """What one seller sold to one buyer. The figures are negative in a refund or a credit note."""

    seller: Id
    buyer: Id
    amount: Money
    tax_class: TaxClass
    vat: Money
    ewt: Money

    @property
    def total(self) -> Money:
        """Return what the buyer pays: the amount and its VAT, less the withholding tax."""
        return self.amount + self.vat - self.ewt


class Totals(Struct, frozen=True):
    """The sums of rounded pairs.

    `amount` is `vatable` + `zero_rated`, and `total` is `amount` + `vat` − `ewt`.
    """

    vatable: Money
    zero_rated: Money
    amount: Money
    vat: Money
    ewt: Money
    total: Money

    @classmethod
    def from_pairs(cls, pairs: Sequence[Pair]) -> Self:
        """Add up the pairs' amounts and taxes."""
        amount = Money.total(pair.amount for pair in pairs)
        vatable = Money.total(pair.amount for pair in pairs if pair.tax_class == "vatable")
        vat = Money.total(pair.vat for pair in pairs)
        ewt = Money.total(pair.ewt for pair in pairs)
        return cls(vatable, amount - vatable, amount, vat, ewt, amount + vat - ewt)


class TaxTransfer(Struct, frozen=True):
    """A participant's taxes that move on or off a direct member's bill, after a restatement.

    The signs are those of a bill: a positive amount is owed to the member.
    """

    participant: Id
    member: Id
    vat: Money
    ewt: Money


class BillTotal(Struct, frozen=True, kw_only=True):
    """The totals of a direct member's bill, which covers the whole statement and its documents.

    A positive amount is owed to the member, and a negative amount is due from it. `payable` is
    the amount to pay on the due date, after tax. `total` also includes a claimant's accruals.
    """

    member: Id
    number: str
    lines_total: Money
    vat: Money
    ewt: Money
    total: Money
    accrued: Money
    payable: Money


class AllocationIssued(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One participant's pairs and totals in one document, keyed by participant.

    Three fields say how much to wait for. `parts` is the number of events for this participant.
    `participants` is the number of participants in this document. `documents` is the number of
    documents in the statement. A higher `issue` replaces all of the period's earlier documents.
    """

    TYPE: ClassVar[str] = "wesm.allocation.issued"
    document: str  # its number
    replaces: str | None = None
    corrects: str | None = None  # the previous document, which remains valid
    period: Period  # of the statement
    for_period: Period
    claim: Id | None = None
    issue: int
    date: Date
    due_date: Date
    # The digest covers the whole issue. Events that differ in it come from different logs.
    digest: str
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
    tax_transfers: list[TaxTransfer] = []  # only in the first part
    bills: list[BillTotal] = []  # each member's bill is in exactly one event of an issue

    @property
    def id(self) -> str:
        """Return an id that stays the same when the event is sent again, even after a restore."""
        return f"allocation.issued/{self.document}/{quote(self.participant, safe='')}/{self.part}"
