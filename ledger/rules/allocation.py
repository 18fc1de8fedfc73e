"""Who sold to whom, and the taxes on it.

No regulation gives these rules. They follow the statements that the market operator issues.
"""

from collections.abc import Iterable
from datetime import date
from typing import Literal, NamedTuple

from ledger.rules.calendar import last_day, period_of
from ledger.rules.money import MILLION, ZERO, Money, Quantity, divide

TaxClass = Literal["vatable", "zero_rated"]
# A percentage is held in millionths, so this is 100 %.
_HUNDRED_PERCENT = 100 * MILLION


class TaxStatus(NamedTuple):
    """The four flags that decide the taxes on a participant's sales and purchases."""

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


def calculate_pair_amount(sales: Money, purchases: Money, volume: Money) -> Money:
    """Return what one seller sold to one buyer: its sales times the buyer's share of the volume.

    Each pair is rounded by itself, so the pairs need not add up to either side's total.
    """
    return Money(divide(sales.units * purchases.units, volume.units))


def volume(sales: Iterable[Money], purchases: Iterable[Money]) -> Money:
    """Return the greater of all sales and all purchases.

    Dividing by the greater side ensures that nobody is allocated more than it traded.
    """
    return max(Money.total(sales), Money.total(purchases))


def tax_class(seller: TaxStatus, buyer: TaxStatus) -> TaxClass:
    """Return whether a sale between these two carries VAT, or is zero-rated."""
    return "zero_rated" if seller.non_vatable or buyer.zero_rated else "vatable"


def is_withheld(seller: TaxStatus, buyer: TaxStatus) -> bool:
    """Return whether the buyer withholds expanded withholding tax (EWT) from this seller."""
    return buyer.withholding_agent and not seller.income_tax_holiday


def tax(amount: Money, percent: Quantity) -> Money:
    """Return a percentage of an amount. Unlike every other amount, it is rounded half to even."""
    centavos, remainder = divmod(amount.units * percent.units, _HUNDRED_PERCENT)
    is_over_half = 2 * remainder > _HUNDRED_PERCENT
    is_exactly_half = 2 * remainder == _HUNDRED_PERCENT
    if is_over_half or (is_exactly_half and centavos % 2 == 1):
        centavos += 1
    return Money(centavos)


def taxes(amount: Money, seller: TaxStatus, buyer: TaxStatus, rates: Rates) -> Taxes:
    """Return the VAT and the withholding tax on one sale. Both are on the amount before VAT."""
    kind = tax_class(seller, buyer)
    vat = tax(amount, rates.vat_percent) if kind == "vatable" else ZERO
    ewt = tax(amount, rates.ewt_percent) if is_withheld(seller, buyer) else ZERO
    return Taxes(kind, vat, ewt)


def mean_price(energy: Money, net_mwh: Quantity) -> Quantity | None:
    """Return the mean PHP/MWh that a bill shows, or None if the amount or the energy is zero."""
    return Quantity.rounded(energy.exact / net_mwh.exact) if energy and net_mwh else None


def due_date(issued: date) -> date:
    """Return the date on which a bill is due: the first 25th on or after its date of issue."""
    return last_day(period_of(issued))
