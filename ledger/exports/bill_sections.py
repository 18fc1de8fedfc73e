"""The sections and the wording that a bill's workbook and its web page have in common."""

from functools import cache
from typing import NamedTuple

from ledger.diagnostics import plural
from ledger.messages.statement import Line
from ledger.reports.bill import Bill, PartyDetails
from ledger.rules.allocation import TaxStatus
from ledger.rules.money import ZERO, Money, Quantity

MARKET_NAME = "Wholesale Electricity Spot Market"
FLAG_HEADERS = ("WHT Agent", "ITH", "Non Vatable", "Zero Rated")
COVER_HEADERS = ("Vatable", "Zero Rated Ecozones", "Net", "VAT", "EWT", "Total", "MWh")
FIGURE_HEADERS = (
    "Vatable Sales",
    "Zero Rated Ecozones Sales",
    "VAT on Sales",
    "Vatable Purchases",
    "Zero Rated Ecozones Purchases",
    "VAT on Purchases",
    "EWT",
    "Total",
)
ENERGY_HEADERS = ("Metered", "Estimated", "Total", "Contracted", "Spot")
ENERGY_KEY = (
    "Energy delivered or sold is positive, and energy consumed or bought is negative."
    " The total is metered plus estimated energy. Spot is the total less the contracts."
)
SIGNS_KEY = (
    "Amounts are in PHP. In lines and documents, a negative amount is a charge to you,"
    " and a positive amount is a credit."
)
COUNTERPARTIES_KEY = (
    "Amounts are in PHP. Sales are positive and purchases are negative. EWT has the opposite sign."
    " The TIN and the flags are the counterparty's. WHT is withholding tax, and ITH is an income"
    " tax holiday."
)
ACCRUED_LABEL = "Accrued compensation, paid separately as customers pay"
_ESTIMATE_METHODS = {
    "backup": "From the backup meter",
    "sender_estimate": "By the metering provider",
    "schedule": "From the schedule",
    "history": "From earlier weeks",
}


class LineGroup(NamedTuple):
    heading: str
    lines: list[Line]

    @property
    def total(self) -> Money:
        return Money.total(line.amount for line in self.lines)


class SummaryRow(NamedTuple):
    """An item of a bill's summary. Both figures are positive, and None leaves a cell empty."""

    label: str
    charge: Money | None
    credit: Money | None
    is_total: bool


class EstimateRow(NamedTuple):
    """Energy that was estimated by one method. `mwh` is None where data is missing instead."""

    resource: str
    method: str
    mwh: Quantity | None


def format_title(bill: Bill) -> str:
    return "Preliminary bill" if bill.preliminary else "Bill"


def format_party(participant: str, name: str | None) -> str:
    """Return a participant's name followed by its id, or only the id if it has no other name."""
    return f"{name} ({participant})" if name and name != participant else participant


def describe_payable(bill: Bill) -> str:
    """Return the label for the size of a bill's payable amount, which says who pays whom."""
    label = "amount receivable" if bill.payable > ZERO else "amount due"
    if bill.preliminary:
        label = f"preliminary {label}"
    if not bill.has_taxes:
        label += ", before any tax"
    return label.capitalize()


def list_party_details(party: PartyDetails) -> list[str]:
    """Return the lines that go under a party's name: whichever of its details are known."""
    details = [party.address, party.tin and f"TIN {party.tin}", party.contact]
    return [detail for detail in details if detail]


def group_lines(bill: Bill) -> list[LineGroup]:
    """Separate a bill's lines into the current period, earlier periods and claims."""
    without_claim = [line for line in bill.lines if not line.claim]
    current = [line for line in without_claim if line.for_period == bill.period]
    earlier = [line for line in without_claim if line.for_period != bill.period]
    groups = [
        LineGroup(f"Current period, {bill.period}", current),
        LineGroup("Corrections and other amounts of earlier periods", earlier),
        LineGroup("Compensation claims", [line for line in bill.lines if line.claim]),
    ]
    return [group for group in groups if group.lines]


def summarize(bill: Bill) -> list[SummaryRow]:
    """Return each group of lines and each tax as a charge or a credit, and then what is payable."""
    amounts = {group.heading: group.total for group in group_lines(bill)}
    if bill.has_taxes:
        amounts["Value-added tax (VAT)"] = bill.vat
        amounts["Expanded withholding tax (EWT)"] = bill.ewt
    rows = [_place_amount(label, amount) for label, amount in amounts.items()]
    if bill.accrued:
        rows.append(_place_amount("Total, with accrued compensation", bill.total, is_total=True))
        rows.append(_place_amount("Less accrued compensation, paid separately", -bill.accrued))
    return [*rows, _place_amount(describe_payable(bill), bill.payable, is_total=True)]


def _place_amount(label: str, amount: Money, *, is_total: bool = False) -> SummaryRow:
    """Return a row with an amount as a credit if it is owed to the member, or else as a charge."""
    if amount > ZERO:
        return SummaryRow(label, charge=None, credit=amount, is_total=is_total)
    return SummaryRow(label, charge=-amount, credit=None, is_total=is_total)


def sum_energy(bill: Bill) -> list[Quantity]:
    """Return the totals of all of a bill's resources, in the order of ENERGY_HEADERS."""
    columns = zip(*(resource.figures for resource in bill.resources), strict=True)
    return [Quantity.total(column) for column in columns]


def list_estimates(bill: Bill) -> list[EstimateRow]:
    """Return a row for each resource and method of estimating, and for any missing data."""
    rows = []
    for energy in bill.resources:
        for method, mwh in energy.estimates.items():
            rows.append(EstimateRow(energy.resource, _ESTIMATE_METHODS[method], mwh))
        if energy.missing_intervals:
            intervals = plural(energy.missing_intervals, "interval")
            description = f"Data is missing in {intervals}, and counts as zero"
            rows.append(EstimateRow(energy.resource, description, None))
    return rows


def describe_tax_status(status: TaxStatus | None) -> str:
    """Return a sentence that names the tax flags that are set."""
    if status is None:
        return "No tax status is declared"
    names = [name for name, is_set in zip(FLAG_HEADERS, status, strict=True) if is_set]
    return f"Tax flags: {', '.join(names) or 'none'}"


@cache
def format_flags(status: TaxStatus | None) -> tuple[str, ...]:
    """Return Y or N for each of FLAG_HEADERS, or a question mark if no status is declared."""
    if status is None:
        return ("?",) * len(FLAG_HEADERS)
    return tuple("Y" if is_set else "N" for is_set in status)
