"""What a member's bill says, apart from how it is drawn.

The signs are the operator's: what the member is owed is positive. So sales are positive, purchases are
negative, and withholding tax has the opposite sign.
"""

from typing import Self

from msgspec import Struct, structs

from ledger.messages.allocation import Totals
from ledger.messages.codec import Date
from ledger.messages.statement import Line, Seal
from ledger.rules.allocation import TaxStatus
from ledger.rules.money import ZERO, Money, Quantity


class Side(Struct, frozen=True):
    """Sales or purchases. `net` is `vatable` + `zero_rated`, and `total` is `net` + `vat` + `ewt`."""

    vatable: Money = ZERO
    zero_rated: Money = ZERO
    net: Money = ZERO
    vat: Money = ZERO
    ewt: Money = ZERO
    total: Money = ZERO

    @classmethod
    def sold(cls, totals: Totals) -> Self:
        return cls(
            totals.vatable, totals.zero_rated, totals.amount, totals.vat, -totals.ewt, totals.total
        )

    @classmethod
    def bought(cls, totals: Totals) -> Self:
        return cls(*(-figure for figure in structs.astuple(cls.sold(totals))))


class Cover(Struct, frozen=True):
    """The totals of the member, or of one of its members, in one document."""

    participant: str
    name: str | None
    tax_status: TaxStatus | None
    sales: Side
    purchases: Side
    unallocated: Money
    sales_mwh: Quantity | None  # metered, and only in the period's own document
    purchases_mwh: Quantity | None


class Counterparty(Struct, frozen=True):
    participant: str  # whose row it is
    counterparty: str
    name: str | None
    tax_status: TaxStatus | None
    sales: Side
    purchases: Side

    @property
    def figures(self) -> list[Money]:
        """In the order of the operator's columns, with the total last."""
        sales, purchases = self.sales, self.purchases
        return [
            *(sales.vatable, sales.zero_rated, sales.vat),
            *(purchases.vatable, purchases.zero_rated, purchases.vat),
            sales.ewt + purchases.ewt,
            sales.total + purchases.total,
        ]


class BillDocument(Struct, frozen=True):
    number: str
    replaces: str | None
    subject: str
    date: Date
    vat_percent: Quantity
    ewt_percent: Quantity
    covers: list[Cover]
    rows: list[Counterparty]

    def total(self, figure: str) -> Money:
        """One of a `Side`'s figures, over both sides of all covers."""
        sides = [side for cover in self.covers for side in (cover.sales, cover.purchases)]
        return Money.total(getattr(side, figure) for side in sides)


class Metered(Struct, frozen=True):
    """None is what the period's source does not say."""

    participant: str
    name: str | None
    injection_mwh: Quantity | None
    withdrawal_mwh: Quantity | None  # negative
    energy: Money  # its `energy` line for the period, which is after contracts
    mean_price: Quantity | None


class Bill(Struct, frozen=True, kw_only=True):
    member: str
    name: str | None
    period: str
    first_day: Date
    last_day: Date
    preliminary: bool
    date: Date
    due_date: Date | None  # nothing is due on a preliminary statement
    seal: Seal | None
    energy: list[Metered]
    lines: list[Line]
    deferred: list[Line]
    documents: list[BillDocument]
    unallocated: Money
    other_lines: Money  # those that are not sales, and so in no document
    lines_total: Money  # the documents' net, and the two above
    vat: Money
    ewt: Money
    total: Money  # the lines and both taxes
    notes: list[str]

    @property
    def not_shown(self) -> list[Money]:
        """The net, VAT, EWT and total of its members' pairs, where the documents leave those out."""
        untaxed = self.unallocated + self.other_lines
        whole = {
            "net": self.lines_total - untaxed,
            "vat": self.vat,
            "ewt": self.ewt,
            "total": self.total - untaxed,
        }
        return [
            whole[name] - Money.total(each.total(name) for each in self.documents) for name in whole
        ]
