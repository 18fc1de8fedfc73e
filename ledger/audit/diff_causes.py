"""Finds the messages that made a period's result change between two cutoffs."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from ledger.diagnostics import plural
from ledger.domain.billing_period import Cutoff
from ledger.errors import Held
from ledger.messages.rows import ROW_KINDS
from ledger.rules.calendar import trading_dates
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.row_resolution import changed_rows
from ledger.settlement.runs.changes import ChangeDetector, PeriodChanges
from ledger.store import receipts
from ledger.store.bodies import TOPICS
from ledger.store.log import Log
from ledger.store.records import FactRecorded

# This many messages with rows are named one by one. The rest are only counted.
MAX_ROW_CAUSES = 200
# The search for the other causes stops narrowing after this many recalculations.
MAX_RECALCULATIONS = 80


class Cause(Struct, frozen=True):
    """What changed a result. The other fields name the message, if there is one."""

    what: str
    source: str | None = None
    id: str | None = None
    origin: str | None = None


class _ReceiptSpan(NamedTuple):
    """The messages after receipt `low` up to `high`, and the result before and after them."""

    low: int
    high: int
    result_before: object
    result_after: object


def find_causes(
    log: Log, period: str, before: Cutoff, after: Cutoff, calculate: Callable[[Cutoff], object]
) -> Iterator[Cause]:
    """Yield the messages between two cutoffs that change a period's result.

    Messages that change the period's own rows are found by comparing the rows. All others are
    found by bisection: `calculate` returns a comparable result for the data at any cutoff.
    """
    facts = Facts(log, after)
    changes = ChangeDetector(facts).since(before, period)
    new_receipts = _receipts_not_seen_before(log, before, after)

    row_counts = _count_changed_rows(changes, new_receipts)
    for (receipt, kind), count in sorted(row_counts.items())[:MAX_ROW_CAUSES]:
        table_name = kind.replace("_", " ")
        yield _message_cause(facts, receipt, f"changed {plural(count, 'row')} of {table_name}")
    unnamed = len(row_counts) - MAX_ROW_CAUSES
    if unnamed > 0:
        yield Cause(f"{unnamed:,} more messages changed the period's rows")

    row_receipts = ranges.from_numbers(receipt for receipt, _ in row_counts)
    if candidates := ranges.without(new_receipts, row_receipts):
        yield from _bisect_messages(facts, candidates, calculate)


def _receipts_not_seen_before(log: Log, before: Cutoff, after: Cutoff) -> ranges.Ranges:
    """Return the receipts of the messages that are visible at `after` but not at `before`."""
    last_before = receipts.last_receipt_at(log, before.position)
    last_after = receipts.last_receipt_at(log, after.position)
    unseen = ranges.joined([*before.hidden, (last_before + 1, last_after)])
    return ranges.without(unseen, after.hidden)


def _count_changed_rows(
    changes: PeriodChanges, new_receipts: ranges.Ranges
) -> Counter[tuple[int, str]]:
    """Count the period's rows to which a new message gave another value, by receipt and kind."""
    counts: Counter[tuple[int, str]] = Counter()
    for kind in ROW_KINDS.values():
        for day in trading_dates(changes.period):
            if not changes.rows_changed([kind], [day]):
                continue
            winners = changed_rows(changes.then, changes.now, kind, day)
            new_winners = winners[ranges.within(new_receipts, winners)]
            for receipt, count in zip(*np.unique(new_winners, return_counts=True), strict=True):
                counts[int(receipt), kind.name] += int(count)
    return counts


def _bisect_messages(
    facts: Facts, candidates: ranges.Ranges, calculate: Callable[[Cutoff], object]
) -> Iterator[Cause]:
    """Admit the candidate messages in order of arrival, and yield each that changes the result."""
    known = facts.known

    def result_up_to(receipt: int) -> object:
        """Calculate the result without the candidates after a receipt, or None if it is held."""
        later_candidates = ranges.without(candidates, [(1, receipt)])
        hidden = ranges.joined([*known.hidden, *later_candidates])
        try:
            return calculate(Cutoff(known.position, hidden))
        except Held:
            return None

    low = candidates[0][0] - 1
    high = candidates[-1][1]
    pending = [_ReceiptSpan(low, high, result_up_to(low), result_up_to(high))]
    recalculations = 0
    while pending:
        span = pending.pop()
        count = span.high - span.low
        if span.result_before == span.result_after:
            continue
        if count == 1:
            yield _message_cause(facts, span.high, _describe_message(facts, span.high))
        elif recalculations >= MAX_RECALCULATIONS:
            what = f"one or more of the {count:,} messages from this one on"
            yield _message_cause(facts, span.low + 1, what)
        else:
            recalculations += 1
            middle = (span.low + span.high) // 2
            result = result_up_to(middle)
            # The earlier half is added last, so that it is searched first.
            pending.append(_ReceiptSpan(middle, span.high, result, span.result_after))
            pending.append(_ReceiptSpan(span.low, middle, span.result_before, result))


def _message_cause(facts: Facts, receipt: int, what: str) -> Cause:
    """Return a cause that names the message with this receipt number. `what` is its effect."""
    sender = facts.senders[receipt]
    return Cause(what, sender.source, sender.id, str(sender.origin))


def _describe_message(facts: Facts, receipt: int) -> str:
    """Return the type of the fact with this receipt, or say that the message has rows instead."""
    # In the log, the facts of a batch come straight after its receipts.
    batch_position = receipts.batch_event(facts.log, receipt).position
    for entry in facts.log.scan(batch_position, facts.known.position):
        if entry.topic != TOPICS[FactRecorded]:
            break
        recorded: FactRecorded = entry.body
        if recorded.receipt == receipt:
            return recorded.type
    return "rows of another period, which an estimate, an administered price or a claim uses"
