"""Who sold to whom, and the taxes on it. No text gives these rules: they follow the operator's statements."""

from collections.abc import Iterable
from datetime import date
from typing import Literal, NamedTuple

from ledger.rules.calendar import last_day, period_of
from ledger.rules.money import MILLION, Money, Quantity, divide

TaxClass = Literal["vatable", "zero_rated"]
_WHOLE = 100 * MILLION  # 100 %, in a percentage's own units


class TaxStatus(NamedTuple):
    withholding_agent: bool = False
    income_tax_holiday: bool = False
    non_vatable: bool = False
    zero_rated: bool = False


class Rates(NamedTuple):
    vat_percent: Quantity
    ewt_percent: Quantity


class Taxes(NamedTuple):
    tax_class: TaxClass
    vat: Money
    ewt: Money


def traded(sales: Money, purchases: Money, volume: Money) -> Money:
    """What one seller sold to one buyer, rounded by itself. `volume` is the greater of the two sides' totals."""
    return Money(divide(sales.units * purchases.units, volume.units))


def volume(sales: Iterable[Money], purchases: Iterable[Money]) -> Money:
    """The greater side, so that nobody is allocated more than it traded."""
    return max(Money.total(sales), Money.total(purchases))


def tax_class(seller: TaxStatus, buyer: TaxStatus) -> TaxClass:
    return "zero_rated" if seller.non_vatable or buyer.zero_rated else "vatable"


def is_withheld(seller: TaxStatus, buyer: TaxStatus) -> bool:
    return buyer.withholding_agent and not seller.income_tax_holiday


def tax(amount: Money, percent: Quantity) -> Money:
    """Unlike every other amount, a tax is rounded half to even."""
    centavos, rest = divmod(amount.units * percent.units, _WHOLE)
    return Money(centavos + (2 * rest > _WHOLE or (2 * rest == _WHOLE and centavos % 2 == 1)))


def taxes(amount: Money, seller: TaxStatus, buyer: TaxStatus, rates: Rates) -> Taxes:
    """VAT and expanded withholding tax on one pair. Both are on the amount before VAT."""
    kind = tax_class(seller, buyer)
    vat = tax(amount, rates.vat_percent) if kind == "vatable" else Money()
    ewt = tax(amount, rates.ewt_percent) if is_withheld(seller, buyer) else Money()
    return Taxes(kind, vat, ewt)


def mean_price(energy: Money, net_mwh: Quantity) -> Quantity | None:
    """PHP/MWh, for a bill to show. Both are negative for a buyer."""
    return Quantity.rounded(energy.exact / net_mwh.exact) if energy and net_mwh else None


def due_date(issued: date) -> date:
    """The first 25th on or after a statement's date."""
    return last_day(period_of(issued))
