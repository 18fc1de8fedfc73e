"""Checks of the statement to be issued: its date, its tax rates and its preliminary version."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from statistics import median_low

from ledger.checks.context import CheckContext
from ledger.checks.findings import DraftFinding
from ledger.checks.formatting import format_number
from ledger.diagnostics import Diagnostic, plural
from ledger.errors import Held
from ledger.messages.facts import SettingsChanged
from ledger.messages.statement import REBATE_KINDS, TRADING_KINDS, Statement
from ledger.rules import retention
from ledger.rules.calendar import period_of, shift
from ledger.rules.lateness import operator_due_date
from ledger.rules.money import ZERO, Money, Quantity
from ledger.rules.settings import Settings
from ledger.settlement.trading.problems import format_names

_REQUEST_AGAIN = "request the run again with the right --date"
# A surplus can be near zero by chance, so its change is measured against at least this share of
# the amount traded.
_MIN_SURPLUS_SHARE_OF_TRADING = Fraction(1, 10)


@dataclass(frozen=True)
class _TaxRange:
    """The plausible rates of a tax, in percent, and the setting that gives the rate."""

    tax: str
    setting: str
    lowest: Fraction
    highest: Fraction


# These ranges are our assumption. They leave room for a change in the law around the default rates
# of 12 % and 2 %. They exclude a fraction given for a percentage, and the two rates exchanged.
_TAX_RANGES = (
    _TaxRange("VAT", "vat_percent", lowest=Fraction(5), highest=Fraction(20)),
    _TaxRange("EWT", "ewt_percent", lowest=Fraction(1, 2), highest=Fraction(10)),
)


def check_date_is_not_ahead(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that the date of issue is not in the future, which is usually a mistyped year."""
    requested = context.run.requested
    if context.today and requested > context.today:
        diagnostic = Diagnostic(
            "date_in_future",
            f"the date of issue, {requested}, is in the future",
            hint=_REQUEST_AGAIN,
        )
        yield DraftFinding(diagnostic, dates=[requested], sources=context.request_receipts)


def check_date_follows_last_statement(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that a run is not dated before the final statement that it follows or corrects.

    Requested dates are compared, since a run that was held is issued on the day of its release.
    """
    last_period = shift(context.period, -1) if context.kind == "final" else context.period
    if not context.today or context.kind == "preliminary":
        return
    if not context.books.period(last_period).final:
        return
    requested = context.run.requested
    last_date = context.books.final_run(last_period).requested
    if requested < last_date:
        diagnostic = Diagnostic(
            "date_before_last_statement",
            f"the date of issue, {requested}, is before that of the statement of {last_period}",
            f"That statement is dated {last_date}.",
            f"{_REQUEST_AGAIN}, or correct that statement's date with"
            f" `wesm-ledger settle {last_period} --run final --date DATE --revision N`",
        )
        yield DraftFinding(diagnostic, dates=[requested], sources=context.request_receipts)


def check_date_incurs_no_late_interest(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that a final statement with rebates is dated by their due date.

    After that date the operator owes late interest (NSS 7.1), so a wrong date costs money.
    """
    due = operator_due_date(context.period)
    requested = context.run.requested
    if not context.today or context.kind != "final" or requested <= due:
        return
    if context.statement:
        rebates = _sum_own_rebates(context.statement)
        if rebates <= ZERO:
            return
    else:
        rebates = max(ZERO, context.surplus.amount) if context.surplus else ZERO
    days_late = (requested - due).days
    diagnostic = Diagnostic(
        "date_incurs_late_interest",
        f"the date of issue, {requested}, is {plural(days_late, 'day')} after the rebates were due",
        f"They were due on {due}, so the operator will owe late interest (NSS 7.1).",
        f"unless the statement is really that late, {_REQUEST_AGAIN}",
    )
    interest = _estimate_late_interest(context, rebates, due, days_late)
    yield DraftFinding(
        diagnostic, dates=[requested], pesos=interest, sources=context.request_receipts
    )


def _sum_own_rebates(statement: Statement) -> Money:
    """Add up the rebates that a statement gives for its own period."""
    return Money.total(
        line.amount
        for line in statement.lines
        if line.for_period == statement.period and line.kind in REBATE_KINDS
    )


def _estimate_late_interest(
    context: CheckContext, rebates: Money, due: date, days_late: int
) -> Money | None:
    """Return the interest on late rebates, or None if the rate on their due date is unknown."""
    try:
        tbill_percent = context.facts.tbill(due).fact.percent
        settings = context.facts.settings(period_of(due))
    except Held:
        return None
    return retention.interest(rebates, tbill_percent, days_late, settings)


def check_tax_rates(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that the VAT and EWT rates are plausible, if the run issues documents with taxes.

    A rate of 0.12 that was meant as 12 % would put the wrong tax on every invoice. A rate of zero
    is taken to be deliberate.
    """
    if context.limits.allocation == "off":
        return
    for tax_range in _TAX_RANGES:
        percent: Quantity = getattr(context.limits, tax_range.setting)
        if percent and not tax_range.lowest <= percent.exact <= tax_range.highest:
            yield _describe_tax_rate(context, tax_range, percent)


def _describe_tax_rate(
    context: CheckContext, tax_range: _TaxRange, percent: Quantity
) -> DraftFinding:
    """Draft the finding for a tax rate. At stake is its distance from the default, on all sales."""
    setting = tax_range.setting
    default: Quantity = getattr(Settings(), setting)
    diagnostic = Diagnostic(
        "tax_rate_implausible",
        f"the {tax_range.tax} rate is {format_number(percent.exact, Quantity.PLACES)} %",
        f"{format_number(tax_range.lowest)} to {format_number(tax_range.highest)} % is plausible.",
        f"give `{setting}` in percent, such as {format_number(default.exact)}, and send the"
        " settings again with a higher revision (wesm.settings.changed)",
        {"setting": setting, "percent": str(percent)},
    )
    trading_amounts = context.surplus.lines.values() if context.surplus else []
    sales = Money.total(amount for amount in trading_amounts if amount > ZERO)
    at_stake = Money.rounded(sales.exact * abs(percent - default).exact / 100)
    receipts = [
        recorded.receipt
        for recorded in context.facts.current(SettingsChanged).values()
        if recorded.fact.from_period <= context.period
        and recorded.fact.changes.get(setting) == percent
    ]
    return DraftFinding(diagnostic, dates=context.dates, pesos=at_stake, sources=receipts)


def check_final_against_preliminary(context: CheckContext) -> Iterator[DraftFinding]:
    """Verify that a final result is near the preliminary one, which the members have seen."""
    preliminary = context.books.period(context.period).preview
    final = context.statement
    if context.kind != "final" or not final or not preliminary:
        return
    limit = context.limits.preliminary_change_percent.exact / 100
    preliminary_totals = _sum_by_participant(preliminary.statement)
    changes = _find_large_changes(preliminary_totals, _sum_by_participant(final), limit)

    preliminary_surplus = preliminary.statement.surplus
    surplus_change = abs(final.surplus - preliminary_surplus).units
    traded = sum(abs(amount) for amount in preliminary_totals.values()) // 2
    surplus_scale = max(abs(preliminary_surplus.units), int(traded * _MIN_SURPLUS_SHARE_OF_TRADING))
    if not changes and surplus_change <= limit * surplus_scale:
        return
    detail = f"The surplus goes from PHP {preliminary_surplus:,} to PHP {final.surplus:,}."
    if changes:
        detail += f" The amounts of {format_names(changes)} change the most."
    diagnostic = Diagnostic(
        "final_far_from_preliminary",
        f"the final result is far from the preliminary one of {preliminary.run.requested}",
        detail,
        f"see `wesm-ledger diff {context.period} --against preliminary`; if the change is right,"
        " make a new preliminary run for the members to see",
    )
    yield DraftFinding(
        diagnostic,
        subjects=list(changes),
        dates=context.dates,
        pesos=Money(max(surplus_change, sum(changes.values()))),
        sources=context.upstream_receipts,
    )


def _find_large_changes(
    before: Counter[str], after: Counter[str], limit: Fraction
) -> dict[str, int]:
    """Return the participants whose totals change by more than a fraction, with the changes' sizes.

    A net total can be small by chance, so it is taken to be at least the median participant's.
    """
    median_size = median_low([abs(amount) for amount in before.values()] or [0])
    changes = {}
    for participant in sorted({*before, *after}):
        change = abs(after[participant] - before[participant])
        if change > limit * max(abs(before[participant]), median_size):
            changes[participant] = change
    return changes


def _sum_by_participant(statement: Statement) -> Counter[str]:
    """Return each participant's trading amounts and rebates for the period itself, in centavos."""
    totals: Counter[str] = Counter()
    for line in (*statement.lines, *statement.deferred):
        if line.for_period == statement.period and line.kind in (*TRADING_KINDS, *REBATE_KINDS):
            totals[line.participant] += line.amount.units
    return totals
