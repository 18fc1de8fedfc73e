"""The content of a member's bill, whatever its layout.

The signs are the operator's: an amount that the member is owed is positive. So sales are positive,
purchases are negative, and withholding tax has the opposite sign.
"""

from typing import Self

from msgspec import Struct, structs

from ledger.messages.allocation import Pair, Totals
from ledger.messages.codec import Date
from ledger.messages.statement import Line, Seal
from ledger.rules.allocation import TaxStatus
from ledger.rules.money import ZERO, Money, Quantity


class TradeSide(Struct, frozen=True, gc=False):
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

    @classmethod
    def of_pair(cls, pair: Pair, *, as_seller: bool) -> Self:
        """Give one pair's figures the signs that they have on its seller's or its buyer's bill."""
        net = pair.amount if as_seller else Money(-pair.amount.units)
        vat = pair.vat if as_seller else Money(-pair.vat.units)
        ewt = Money(-pair.ewt.units) if as_seller else pair.ewt
        total = Money(net.units + vat.units + ewt.units)
        if pair.tax_class == "vatable":
            return cls(vatable=net, net=net, vat=vat, ewt=ewt, total=total)
        return cls(zero_rated=net, net=net, vat=vat, ewt=ewt, total=total)


class Cover(Struct, frozen=True):
    """The totals in one document of the member itself, or of one of its indirect members.

    The MWh are metered, and are given only in the document of the statement's own period.
    """

    participant: str
    name: str | None
    tin: str | None
    tax_status: TaxStatus | None
    sales: TradeSide
    purchases: TradeSide
    unallocated: Money
    sales_mwh: Quantity | None
    purchases_mwh: Quantity | None


class Counterparty(Struct, frozen=True, gc=False):
    """What `participant` sold to or bought from `counterparty`, whose details it gives."""

    participant: str
    counterparty: str
    name: str | None
    tin: str | None
    tax_status: TaxStatus | None
    sales: TradeSide
    purchases: TradeSide

    @property
    def centavos(self) -> tuple[int, ...]:
        """Return the amounts in the order of the operator's columns, with the total last."""
        sales = self.sales
        purchases = self.purchases
        return (
            sales.vatable.units,
            sales.zero_rated.units,
            sales.vat.units,
            purchases.vatable.units,
            purchases.zero_rated.units,
            purchases.vat.units,
            sales.ewt.units + purchases.ewt.units,
            sales.total.units + purchases.total.units,
        )

    @property
    def figures(self) -> list[Money]:
        """Return the same amounts as `centavos`, as money."""
        return [Money(units) for units in self.centavos]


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
    `mean_price` divides it by the net MWh. That is not a market price, so no page shows it. It
    remains for the programs that read a bill's JSON.
    """

    participant: str
    name: str | None
    injection_mwh: Quantity | None
    withdrawal_mwh: Quantity | None
    energy: Money
    mean_price: Quantity | None


class ResourceEnergy(Struct, frozen=True, kw_only=True):
    """A resource's net energy while one participant owned it. Injections and sales are positive.

    Attributes:
        metered_mwh: The energy from actual readings.
        settled_mwh: Metered plus estimated energy.
        contracted_mwh: What the resource sold by contract, less what it bought.
        spot_mwh: The settled energy less the contracted energy.
        estimates: The estimated energy by method, which is the label of an `EnergySource`.
        missing_intervals: The intervals in which some energy is missing and counts as zero.
    """

    participant: str
    resource: str
    metered_mwh: Quantity
    estimated_mwh: Quantity
    settled_mwh: Quantity
    contracted_mwh: Quantity
    spot_mwh: Quantity
    estimates: dict[str, Quantity]
    missing_intervals: int

    @property
    def figures(self) -> list[Quantity]:
        """Return the MWh in the order of a bill's columns."""
        return [
            self.metered_mwh,
            self.estimated_mwh,
            self.settled_mwh,
            self.contracted_mwh,
            self.spot_mwh,
        ]


class PartyDetails(Struct, frozen=True, kw_only=True):
    """What a bill says about a participant or its issuer. Only an issuer has the last two."""

    name: str | None = None
    tin: str | None = None
    address: str | None = None
    contact: str | None = None
    payment_instructions: str | None = None


class Bill(Struct, frozen=True, kw_only=True):
    """What one member owes or is owed on one statement, with its indirect members' amounts.

    Attributes:
        replaces: The number of the member's earlier bill, if the documents were issued again.
        resources: Empty if the period was settled without interval data.
        due_date: None on a preliminary statement, on which nothing is due.
        other_lines: The total of the lines that are not sales, and so are in no document.
        lines_total: The total of all lines: the documents' net, `unallocated` and `other_lines`.
        vat: The documents' VAT, plus any in `moved_taxes`. The same applies to `ewt`.
        total: The lines and both taxes.
        accrued: A claimant's compensation in `total`, before tax. It is paid as it is collected.
        payable: The amount to pay on the due date: `total` less `accrued`.
    """

    number: str
    replaces: str | None
    issuer: PartyDetails | None
    member: str
    name: str | None
    tin: str | None
    address: str | None
    period: str
    first_day: Date
    last_day: Date
    preliminary: bool
    date: Date
    due_date: Date | None
    seal: Seal | None
    energy: list[MeteredEnergy]
    resources: list[ResourceEnergy]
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
    accrued: Money
    payable: Money
    notes: list[str]

    @property
    def member_details(self) -> PartyDetails:
        return PartyDetails(name=self.name, tin=self.tin, address=self.address)

    @property
    def has_taxes(self) -> bool:
        """Return whether any document, shown or not, taxes this bill's lines."""
        return bool(self.documents or self.moved_taxes or self.unallocated or any(self.not_shown))

    @property
    def not_shown(self) -> list[Money]:
        """Return the net, VAT, EWT and total of the pairs that this bill covers but does not list.

        Those are its indirect members' pairs, when the reader may not see them. They are found as
        the bill's totals less everything that it does list.
        """

        def shown(figure: str) -> Money:
            return Money.total(document.total(figure) for document in self.documents)

        net = self.lines_total - self.unallocated - self.other_lines - shown("net")
        vat = self.vat - shown("vat") - Money.total(moved.vat for moved in self.moved_taxes)
        ewt = self.ewt - shown("ewt") - Money.total(moved.ewt for moved in self.moved_taxes)
        return [net, vat, ewt, net + vat + ewt]
