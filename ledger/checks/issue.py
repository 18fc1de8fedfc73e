"""Checks of the statement about to be issued: its date, and how it stands to the preliminary one."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from statistics import median_low

from ledger.checks.case import Case, Doubt
from ledger.errors import Held
from ledger.messages.statement import REBATE_KINDS, TRADING_KINDS, Statement
from ledger.rules import retention
from ledger.rules.calendar import period_of, shift
from ledger.rules.lateness import operator_due_date
from ledger.rules.money import ZERO, Money
from ledger.settlement.trading.problems import format_names

_REDATE = "request the run again with the right --date"


def date_is_not_ahead(case: Case) -> Iterator[Doubt]:
    if case.today and case.run.requested > case.today:
        text = f"the date of issue, {case.run.requested}, lies ahead"
        yield Doubt(text, _REDATE, dates=[case.run.requested], behind=case.request)


def date_follows_the_last_statement(case: Case) -> Iterator[Doubt]:
    """Against the date that was asked for, since a run that was held bears the day of its release."""
    period = shift(case.period, -1) if case.kind == "final" else case.period
    if case.today and case.kind != "preliminary" and case.books.period(period).final:
        last = case.books.final_run(period).requested
        if case.run.requested < last:
            yield Doubt(
                f"the date of issue, {case.run.requested}, precedes {last}, that of the statement of {period}",
                f"{_REDATE}, or correct that one's with `wesm-ledger settle {period} --run final --date DATE"
                " --revision N`",
                dates=[case.run.requested],
                behind=case.request,
            )


def date_incurs_no_late_interest(case: Case) -> Iterator[Doubt]:
    due, dated = operator_due_date(case.period), case.run.requested
    if not case.today or case.kind != "final" or dated <= due:
        return
    if case.statement:
        own = (line for line in case.statement.lines if line.for_period == case.period)
        rebates = Money.total(line.amount for line in own if line.kind in REBATE_KINDS)
        if rebates <= ZERO:
            return
    else:
        rebates = max(ZERO, case.surplus.amount) if case.surplus else ZERO
    interest = None
    with suppress(Held):
        rate, settings = case.facts.tbill(due).fact.percent, case.facts.settings(period_of(due))
        interest = retention.interest(rebates, rate, (dated - due).days, settings)
    yield Doubt(
        f"the date of issue, {dated}, is {(dated - due).days:,} days after the rebates were due on {due}, so the"
        " operator will owe late interest (NSS 7.1)",
        f"unless the statement is really that late, {_REDATE}",
        dates=[dated],
        pesos=interest,
        behind=case.request,
    )


def final_is_near_the_preliminary(case: Case) -> Iterator[Doubt]:
    preview = case.books.period(case.period).preview
    if case.kind != "final" or not case.statement or not preview:
        return
    limit = case.limits.preliminary_change_percent.exact / 100
    now, before = _totals(case.statement), _totals(preview.statement)
    # A net amount can be small by chance, so each is measured against the median one at least.
    typical = median_low([abs(amount) for amount in before.values()] or [0])
    changes = {name: abs(now[name] - before[name]) for name in sorted({*now, *before})}
    moved = [
        name for name, change in changes.items() if change > limit * max(abs(before[name]), typical)
    ]
    surplus, earlier = case.statement.surplus, preview.statement.surplus
    traded = sum(map(abs, before.values())) // 2
    change = abs(surplus.units - earlier.units)
    if moved or change > limit * max(abs(earlier.units), traded // 10):
        yield Doubt(
            f"the final result differs much from the preliminary one of {preview.run.requested}: the surplus goes"
            f" from PHP {earlier:,} to {surplus:,}"
            + f", and the amounts of {format_names(moved)} change"
            * bool(moved),
            f"see `wesm-ledger diff {case.period} --against preliminary`; if the change is right, make a new"
            " preliminary run for the members to see",
            moved,
            case.dates,
            Money(max(change, sum(changes[name] for name in moved))),
            [case.surplus.receipt] if case.surplus and case.surplus.receipt else [],
        )


def _totals(statement: Statement) -> Counter[str]:
    """Each participant's trading and rebates for the period itself, in centavos."""
    totals: Counter[str] = Counter()
    for line in (*statement.lines, *statement.deferred):
        if line.for_period == statement.period and line.kind in (*TRADING_KINDS, *REBATE_KINDS):
            totals[line.participant] += line.amount.units
    return totals
