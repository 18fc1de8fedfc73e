"""The content of a member's bill, whatever its layout.

The signs are the operator's: an amount that the member is owed is positive. So sales are positive,
purchases are negative, and withholding tax has the opposite sign.
"""

from typing import Self

from msgspec import Struct, structs

from ledger.messages.allocation import Totals
from ledger.messages.codec import Date
from ledger.messages.statement import Line, Seal
from ledger.rules.allocation import TaxStatus
from ledger.rules.money import ZERO, Money, Quantity


class TradeSide(Struct, frozen=True):
    """Sales or purchases. `net` is `vatable` + `zero_rated`. `total` is `net` + `vat` + `ewt`."""

    vatable: Money = ZERO
    zero_rated: Money = ZERO
    net: Money = ZERO
    vat: Money = ZERO
    ewt: Money = ZERO
    total: Money = ZERO

    @classmethod
    def sold(cls, totals: Totals) -> Self:
        """Give the totals of some pairs the signs that they have on their seller's bill."""
        return cls(
            vatable=totals.vatable,
            zero_rated=totals.zero_rated,
            net=totals.amount,
            vat=totals.vat,
            ewt=-totals.ewt,
            total=totals.total,
        )

    @classmethod
    def bought(cls, totals: Totals) -> Self:
        """Give the totals of some pairs the signs that they have on their buyer's bill."""
        return cls(*(-figure for figure in structs.astuple(cls.sold(totals))))


class Cover(Struct, frozen=True):
    """The totals in one document of the member itself, or of one of its indirect members.

    The MWh are metered, and are given only in the document of the statement's own period.
    """

    participant: str
    name: str | None
    tax_status: TaxStatus | None
    sales: TradeSide
    purchases: TradeSide
    unallocated: Money
    sales_mwh: Quantity | None
    purchases_mwh: Quantity | None


class Counterparty(Struct, frozen=True):
    """What `participant` sold to or bought from `counterparty`, whose name and status it gives."""

    participant: str
    counterparty: str
    name: str | None
    tax_status: TaxStatus | None
    sales: TradeSide
    purchases: TradeSide

    @property
    def figures(self) -> list[Money]:
        """Return the amounts in the order of the operator's columns, with the total last."""
        return [
            self.sales.vatable,
            self.sales.zero_rated,
            self.sales.vat,
            self.purchases.vatable,
            self.purchases.zero_rated,
            self.purchases.vat,
            self.sales.ewt + self.purchases.ewt,
            self.sales.total + self.purchases.total,
        ]


class BillDocument(Struct, frozen=True):
    """The part of one document that is on a member's bill."""

    number: str
    replaces: str | None
    corrects: str | None
    subject: str
    date: Date
    vat_percent: Quantity
    ewt_percent: Quantity
    covers: list[Cover]
    rows: list[Counterparty]

    def total(self, figure: str) -> Money:
        """Return the sum of one field of `TradeSide` over all sales and purchases."""
        sides = [side for cover in self.covers for side in (cover.sales, cover.purchases)]
        return Money.total(getattr(side, figure) for side in sides)


class MovedTaxes(Struct, frozen=True):
    """A participant's taxes on the bill of `for_period`, which move to or from this member.

    They move because a restatement corrected the participant's direct member.
    """

    document: str
    participant: str
    for_period: str
    vat: Money
    ewt: Money

    @property
    def label(self) -> str:
        return f"Taxes of {self.participant} for {self.for_period}, moved between members"

    @property
    def total(self) -> Money:
        return self.vat + self.ewt


class MeteredEnergy(Struct, frozen=True):
    """A participant's energy in the period. A figure is None if the period's source lacks it.

    `withdrawal_mwh` is negative. `energy` is the participant's `energy` line, after contracts.
    """

    participant: str
    name: str | None
    injection_mwh: Quantity | None
    withdrawal_mwh: Quantity | None
    energy: Money
    mean_price: Quantity | None


class Bill(Struct, frozen=True, kw_only=True):
    """What one member owes or is owed on one statement, with its indirect members' amounts.

    Attributes:
        due_date: None on a preliminary statement, on which nothing is due.
        other_lines: The total of the lines that are not sales, and so are in no document.
        lines_total: The total of all lines: the documents' net, `unallocated` and `other_lines`.
        vat: The documents' VAT, plus any in `moved_taxes`. The same applies to `ewt`.
        total: The lines and both taxes.
    """

    member: str
    name: str | None
    period: str
    first_day: Date
    last_day: Date
    preliminary: bool
    date: Date
    due_date: Date | None
    seal: Seal | None
    energy: list[MeteredEnergy]
    lines: list[Line]
    deferred: list[Line]
    documents: list[BillDocument]
    moved_taxes: list[MovedTaxes]
    unallocated: Money
    other_lines: Money
    lines_total: Money
    vat: Money
    ewt: Money
    total: Money
    notes: list[str]

    @property
    def not_shown(self) -> list[Money]:
        """Return the net, VAT, EWT and total of any indirect members' pairs that are left out."""

        def shown(figure: str) -> Money:
            return Money.total(document.total(figure) for document in self.documents)

        net = self.lines_total - self.unallocated - self.other_lines - shown("net")
        vat = self.vat - shown("vat") - Money.total(moved.vat for moved in self.moved_taxes)
        ewt = self.ewt - shown("ewt") - Money.total(moved.ewt for moved in self.moved_taxes)
        return [net, vat, ewt, net + vat + ewt]
