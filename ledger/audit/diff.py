"""Two statements of one period: who gains and loses, and which later messages caused it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ledger.audit.replay import RecordedRun, recalculate, recorded_run
from ledger.domain.billing_period import Cutoff, PeriodAdjusted
from ledger.errors import Held
from ledger.messages.rows import ROW_KINDS
from ledger.reports.outdated import outdated_periods
from ledger.rules.calendar import trading_dates
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.cumulative_charge import CumulativeCharge
from ledger.settlement.passing_on.dues import LATE_RETURN
from ledger.settlement.passing_on.late_returns import interest_on_rebates
from ledger.settlement.passing_on.timeline import Timeline
from ledger.settlement.runs.corrections import restate
from ledger.settlement.trading.changes import changed_rows
from ledger.settlement.trading.market import Market
from ledger.store import receipts
from ledger.store.blocks import row_stream
from ledger.store.log import Log

Against = Literal["today", "preliminary", "restatement"]
MOST_CAUSES = 200  # messages with rows that are named one by one
MOST_TRIALS = 80  # recalculations spent on finding the other causes


class Change(Struct, frozen=True):
    participant: str
    kind: str
    for_period: str
    claim: str | None
    before: Money
    after: Money
    change: Money


class Cause(Struct, frozen=True):
    what: str
    source: str | None = None
    id: str | None = None
    origin: str | None = None


class Diff(Struct, frozen=True):
    period: str
    before: str
    after: str
    surplus_change: Money
    gains: dict[str, Money]  # by participant, from the largest gain to the largest loss
    changes: list[Change]
    causes: list[Cause]
    pool_change: Money | None = (
        None  # what a restatement would add to the next statement's `corrections`
    )


def diff(log: Log, period: str, against: Against = "today", allow_gaps: bool = False) -> Diff:
    """The issued statement against today's facts, or the latest preliminary one against the final."""
    if against == "restatement":
        return _restatement(log, period, allow_gaps)
    if against == "preliminary":
        old, new = recorded_run(log, period, "preliminary"), recorded_run(log, period, "final")
        names, known, statement = ("preliminary", "final"), new.run.known, new.statement
    else:
        old = new = recorded_run(log, period)
        names, known = (old.statement.run, "today"), Cutoff(log.head().position)
        statement = recalculate(log, new, known).statement
    changes = _changes(Amounts.of(old.statement.lines), Amounts.of(statement.lines))
    same = (old.statement.lines, old.statement.pool) == (statement.lines, statement.pool)
    causes = [] if same else list(_causes(log, old, new, known, (statement.lines, statement.pool)))
    return Diff(
        period, *names, statement.surplus - old.statement.surplus, _gains(changes), changes, causes
    )


def _restatement(log: Log, period: str, allow_gaps: bool) -> Diff:
    """What a restatement from this period would bill, with the operator's late interest that follows it."""
    run = recorded_run(log, period, "final").run
    facts = Facts(log)
    books = Books(log, facts.known.position)
    restated = restate(
        Market(facts), books, replace(run, allow_gaps=allow_gaps, known=facts.known), ""
    )
    periods = [each.run.period for each in restated]
    billed = Amounts.of(line for each in periods for line in books.period(each).billed())
    owed = billed.plus(*(Amounts.of(each.differences) for each in restated))
    for before, after in _late_interest(facts, books, restated):
        billed, owed = billed.plus(before), owed.plus(after)
    changes = _changes(billed, owed)
    surplus_change = Money.total(
        each.surplus - books.pool.surplus[each.run.period] for each in restated
    )
    causes = [
        Cause(f"{each.period} has changed in its {' and '.join(each.changes)}")
        for each in outdated_periods(facts, books)
        if each.period >= period
    ]
    if changes and not causes:
        causes = [
            Cause(
                "no fact has changed: the rules have, or earlier adjustments move to their own periods"
            )
        ]
    pool_change = Money.total(each.correction for each in restated)
    return Diff(
        period, "billed", "restated", surplus_change, _gains(changes), changes, causes, pool_change
    )


def _late_interest(
    facts: Facts, books: Books, restated: list[PeriodAdjusted]
) -> Iterator[tuple[Amounts, Amounts]]:
    """Each period's, without the restatement and with it. None is known yet while it is deferred or lacks a rate."""
    timeline = Timeline(books)

    def interest(period: str, *unposted: PeriodAdjusted) -> Amounts:
        matter = CumulativeCharge(LATE_RETURN + period, "")
        interest_on_rebates(facts, books, period, timeline.release_of(period), matter, *unposted)
        return matter.amounts

    for each in restated:
        if (period := each.run.period) not in books.obligations.deferred:
            due = books.obligations.dues.get(LATE_RETURN + period)
            stands = due and not timeline.corrected_since(due.matter, period)
            with suppress(Held):
                yield (
                    Amounts.of(due.lines) if due and stands else interest(period),
                    interest(period, each),
                )


def _changes(was: Amounts, now: Amounts) -> list[Change]:
    return [
        Change(*key[:3], key.claim or None, was.get(key, ZERO), now.get(key, ZERO), change)
        for key, change in sorted(now.minus(was).items())
    ]


def _gains(changes: list[Change]) -> dict[str, Money]:
    gains: dict[str, Money] = defaultdict(Money)
    for change in changes:
        gains[change.participant] += change.change
    return dict(sorted(gains.items(), key=lambda gain: -gain[1]))


def _causes(
    log: Log, old: RecordedRun, new: RecordedRun, known: Cutoff, result: object
) -> Iterator[Cause]:
    before, after = Facts(log, old.run.known), Facts(log, known)
    first, last = (receipts.last_receipt_at(log, each.known.position) for each in (before, after))
    later = ranges.without(ranges.joined([*before.known.hidden, (first + 1, last)]), known.hidden)

    def cause(receipt: int, what: str) -> Cause:
        sender = after.senders[receipt]
        return Cause(what, sender.source, sender.id, str(sender.origin))

    rows = _changed_rows(before, after, old.run.period, later)
    yield from (
        cause(n, f"changed {count:,} of the {kind}")
        for (n, kind), count in sorted(rows.items())[:MOST_CAUSES]
    )
    if len(rows) > MOST_CAUSES:
        yield Cause(f"{len(rows) - MOST_CAUSES:,} more messages changed the period's rows")
    books = Books(log, new.run.known.position)
    for period in books.pool.corrections:
        if (
            any(
                adjusted.run.known.position >= old.run.known.position
                for adjusted in books.period(period).adjustments
            )
            and new is not old
        ):
            yield Cause(f"an adjustment run of {period}")

    # For the rest, let the messages in by order of arrival, and halve toward each point where the result moves.
    others = ranges.without(later, ranges.of(receipt for receipt, _ in rows))

    def outcome(up_to: int) -> object:
        hidden = ranges.joined([*known.hidden, *ranges.without(others, [(1, up_to)])])
        try:
            statement = recalculate(log, new, Cutoff(known.position, hidden)).statement
        except Held:
            return "held"
        return statement.lines, statement.pool

    spans = [(others[0][0] - 1, outcome(0), others[-1][1], result)] if others else []
    trials = 0
    while spans:
        low, at_low, high, at_high = spans.pop()
        if at_low == at_high:
            continue
        if high - low == 1:
            yield cause(high, _type_of(log, high, known.position))
        elif (trials := trials + 1) > MOST_TRIALS:
            yield cause(low + 1, f"one or more of the {high - low:,} messages from this one on")
        else:
            at_middle = outcome(middle := (low + high) // 2)
            spans += [(middle, at_middle, high, at_high), (low, at_low, middle, at_middle)]


def _changed_rows(
    before: Facts, after: Facts, period: str, later: ranges.Ranges
) -> Counter[tuple[int, str]]:
    """For each later message that holds a cell of the period with a new value: how many."""
    counts: Counter[tuple[int, str]] = Counter()
    for kind in ROW_KINDS.values():
        for day in trading_dates(period):
            versions = {
                each.log.version(row_stream(kind, day), each.known.position)
                for each in (before, after)
            }
            if versions == {0} or (len(versions) == 1 and not before.known.hidden):
                continue
            holders = changed_rows(before, after, kind, day)
            for receipt, count in zip(
                *np.unique(holders[ranges.within(later, holders)], return_counts=True), strict=True
            ):
                counts[int(receipt), kind.name] += int(count)
    return counts


def _type_of(log: Log, receipt: int, position: int) -> str:
    """A batch's facts follow its receipts in the log."""
    for row in log.scan(receipts.batch_event(log, receipt).position, position):
        if row.topic != "fact.recorded":
            break
        if row.body.receipt == receipt:
            return str(row.body.type)
    return "rows of another period, which an administered price or a claim uses"
