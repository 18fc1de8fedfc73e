"""Compares two versions of a period: who gains, who loses, and which messages caused it."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from typing import Literal

from msgspec import Struct

from ledger.audit.diff_causes import Cause, find_causes
from ledger.clock import manila_today
from ledger.domain.billing_period import Cutoff, PeriodAdjusted, Run
from ledger.errors import Held
from ledger.messages.facts import RunKind, SettlementRequested
from ledger.reports.outdated import outdated_periods
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.late_returns import LATE_RETURN, calculate_late_rebate_interest
from ledger.settlement.passing_on.timeline import Timeline
from ledger.settlement.replay.runs import RecordedRun, recalculate, recorded_run
from ledger.settlement.runs.requests import find_open_run, run_for_request
from ledger.settlement.runs.results import calculate_run
from ledger.settlement.trading.market import Market
from ledger.store.log import Log

__all__ = ["Against", "Cause", "Change", "Diff", "diff"]

Against = Literal["today", "preliminary", "adjustment", "restatement"]
_NO_DATA_CHANGED = Cause(
    "no data has changed: the rules have changed, or a restatement would move an earlier"
    " adjustment's surplus from the pool to the corrected period"
)


class Change(Struct, frozen=True):
    """One line whose amount differs."""

    participant: str
    kind: str
    for_period: str
    claim: str | None
    before: Money
    after: Money
    change: Money


class Diff(Struct, frozen=True):
    """The differences between two versions of a period, which `before` and `after` name.

    Attributes:
        gains: Each participant's total change, from the largest gain to the largest loss.
        pool_change: What an adjustment or a restatement would add to the `corrections` of the next
            statement. It is None when two statements are compared.
    """

    period: str
    before: str
    after: str
    surplus_change: Money
    gains: dict[str, Money]
    changes: list[Change]
    causes: list[Cause]
    pool_change: Money | None = None


def diff(log: Log, period: str, against: Against = "today", allow_gaps: bool = False) -> Diff:
    """Compare two versions of a period, without posting anything. `against` chooses them:

    - today: the period's statement, and the same run on current data.
    - preliminary: the latest preliminary statement, and the final one. Before the final run, the
      second is what that run would issue now.
    - adjustment, restatement: what was billed so far, and what that run would make of it.

    `allow_gaps` applies to a run that has not been made yet.
    """
    log.require_facts()
    facts = Facts(log)
    books = Books(log, facts.known.position)
    if against == "adjustment" or against == "restatement":
        return _preview_correction(facts, books, period, against, allow_gaps)
    if against == "today":
        old = recorded_run(log, period)
        new = RecordedRun(old.run, recalculate(log, old, facts.known).statement)
        return _compare_runs(log, old, new, facts.known, "today")
    old = recorded_run(log, period, "preliminary")
    if period in books.periods:
        final = recorded_run(log, period, "final")
        return _compare_runs(log, old, final, final.run.known, "final")
    run = _next_run(facts, books, period, "final", allow_gaps, old.run)
    statement = calculate_run(Market(facts), books, run, "final").statement
    assert statement
    return _compare_runs(log, old, RecordedRun(run, statement), facts.known, "today")


def _next_run(
    facts: Facts,
    books: Books,
    period: str,
    kind: RunKind,
    allow_gaps: bool,
    preliminary: Run | None = None,
) -> Run:
    """Return the parameters of the period's next run of a kind, if it went ahead now.

    They are those of its held request. With no such request, a final run takes them from the
    `preliminary` run, and any other run is dated today.
    """
    today = manila_today()
    requested: date = today
    issued: date = today
    if waiting := find_open_run(books, period, [kind]):
        requested = waiting.request.date
        issued = max(requested, today)
        allow_gaps = allow_gaps or waiting.request.allow_gaps
    elif preliminary:
        requested = issued = preliminary.requested
        allow_gaps = allow_gaps or preliminary.allow_gaps
    request = SettlementRequested(
        period=period, run=kind, date=requested, allow_gaps=allow_gaps, reason="preview"
    )
    return run_for_request(request, books, facts, issued)


def _compare_runs(log: Log, old: RecordedRun, new: RecordedRun, known: Cutoff, name: str) -> Diff:
    """Compare two statements. The new one was calculated from the data at `known`."""

    def amounts_at(cutoff: Cutoff) -> object:
        """Calculate the new statement's lines and pool from the data at a cutoff."""
        statement = new.statement if cutoff == known else recalculate(log, new, cutoff).statement
        return statement.lines, statement.pool

    period = old.run.period
    causes: list[Cause] = []
    if (old.statement.lines, old.statement.pool) != (new.statement.lines, new.statement.pool):
        causes += find_causes(log, period, old.run.known, known, amounts_at)
        causes += _corrections_between(log, old.run, new.run)
    changes = _list_changes(
        Amounts.from_lines(old.statement.lines), Amounts.from_lines(new.statement.lines)
    )
    return Diff(
        period=period,
        before=old.statement.run,
        after=name,
        surplus_change=new.statement.surplus - old.statement.surplus,
        gains=_total_by_participant(changes),
        changes=changes,
        causes=causes,
    )


def _corrections_between(log: Log, old: Run, new: Run) -> Iterator[Cause]:
    """Yield a cause for each earlier period that was corrected between two runs."""
    books = Books(log, new.known.position)
    for period in books.pool.corrections:
        latest = books.period(period).adjustments[-1]
        if latest.run.known.position >= old.known.position:
            yield Cause(f"an adjustment run of {period}")


def _preview_correction(
    facts: Facts, books: Books, period: str, kind: RunKind, allow_gaps: bool
) -> Diff:
    """Return what an adjustment or a restatement would bill, including the late interest."""
    books.statement(period)  # This raises LedgerError unless the period is final.
    run = _next_run(facts, books, period, kind, allow_gaps)
    adjustments = calculate_run(Market(facts), books, run, kind).adjustments

    timeline = Timeline(books)
    billed = Amounts()
    owed = Amounts()
    surplus_change = ZERO
    for adjustment in adjustments:
        corrected_period = adjustment.run.period
        lines = Amounts.from_lines(books.period(corrected_period).billed())
        interest_before, interest_after = _late_interest(facts, books, timeline, adjustment)
        billed = billed.plus(lines, interest_before)
        owed = owed.plus(lines, Amounts.from_lines(adjustment.differences), interest_after)
        surplus_change += adjustment.surplus - books.pool.surplus[corrected_period]
    changes = _list_changes(billed, owed)

    periods = {adjustment.run.period for adjustment in adjustments}
    causes = [
        Cause(f"{outdated.period} has changed in its {' and '.join(outdated.changes)}")
        for outdated in outdated_periods(facts, books)
        if outdated.period in periods
    ]
    if kind == "adjustment":
        causes += _messages_behind_adjustment(books, run)
    if changes and not causes:
        causes = [_NO_DATA_CHANGED]
    return Diff(
        period=period,
        before="billed",
        after="adjusted" if kind == "adjustment" else "restated",
        surplus_change=surplus_change,
        gains=_total_by_participant(changes),
        changes=changes,
        causes=causes,
        pool_change=Money.total(adjustment.correction for adjustment in adjustments),
    )


def _messages_behind_adjustment(books: Books, run: Run) -> Iterator[Cause]:
    """Yield the messages since the period's latest run that change what an adjustment bills."""

    def amounts_at(cutoff: Cutoff) -> object:
        """Calculate the adjustment's lines and pool correction from the data at a cutoff."""
        market = Market(Facts(books.log, cutoff))
        (adjustment,) = calculate_run(market, books, run, "adjustment").adjustments
        return Amounts.from_lines(adjustment.differences), adjustment.correction

    last_known = books.period(run.period).latest_run.run.known
    return find_causes(books.log, run.period, last_known, run.known, amounts_at)


def _late_interest(
    facts: Facts, books: Books, timeline: Timeline, adjustment: PeriodAdjusted
) -> tuple[Amounts, Amounts]:
    """Return the operator's late interest on a period's rebates, without and with a correction.

    Both are empty while the period is deferred or a rate is missing, as nothing is billed then.
    """
    period = adjustment.run.period
    if period in books.obligations.deferred:
        return Amounts(), Amounts()
    name = LATE_RETURN + period
    release = timeline.release_of(period)
    billed = books.obligations.charges.get(name)
    try:
        after = calculate_late_rebate_interest(facts, books, period, release, [adjustment])
        if billed and not timeline.corrected_since(name, period):
            return Amounts.from_lines(billed.lines), after.amounts
        before = calculate_late_rebate_interest(facts, books, period, release)
    except Held:
        return Amounts(), Amounts()
    return before.amounts, after.amounts


def _list_changes(before: Amounts, after: Amounts) -> list[Change]:
    """Return each line whose amount differs, in order. A missing line counts as zero."""
    return [
        Change(
            participant=key.participant,
            kind=key.kind,
            for_period=key.for_period,
            claim=key.claim or None,
            before=before.get(key, ZERO),
            after=after.get(key, ZERO),
            change=change,
        )
        for key, change in sorted(after.minus(before).items())
    ]


def _total_by_participant(changes: list[Change]) -> dict[str, Money]:
    """Add up each participant's changes, and order them from largest gain to largest loss."""
    gains: dict[str, Money] = defaultdict(Money)
    for change in changes:
        gains[change.participant] += change.change
    return dict(sorted(gains.items(), key=lambda item: item[1], reverse=True))
