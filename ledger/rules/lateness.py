"""When deferred rebates are paid, and for which days an amount earns late interest (NSS 4.2, 7)."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from typing import NamedTuple

from ledger.rules.calendar import last_day, shift
from ledger.rules.money import ZERO, Money


class Tranche(NamedTuple):
    """A part of an amount, with its due date and the date on which it was passed on, if it was."""

    due: date
    amount: Money
    passed: date | None


def operator_due_date(period: str) -> date:
    """Return the date by which a period's rebates are due: the 25th of the month after it."""
    return last_day(shift(period, 1))


def is_released(release: date | None, issued: date) -> bool:
    """Return whether a statement issued on a date deducts rebates that were deferred (NSS 4.2).

    `release` is the date on which the deferral ends, or None while it has no end.
    """
    return release is not None and release <= issued


def end_of_deferral(release: date | None, requested: date, issued: date) -> date:
    """Return the date on which late interest on deferred rebates stops (NSS 7.1).

    `requested` and `issued` are the dates of the statement that deducted the rebates. Interest
    stops on the release's date. If the release was later withdrawn or moved past that statement,
    interest stops on the statement's requested date.
    """
    if release and is_released(release, issued):
        return release
    return requested


def split_returns_into_tranches(due: date, totals: Iterable[tuple[date, Money]]) -> list[Tranche]:
    """Divide a late amount into the parts that statements returned, which each earn interest.

    `totals` has each statement's date and the total returned up to it, in order. If a statement
    takes an amount back, that comes off the latest parts.
    """
    parts: list[Tranche] = []
    for statement_date, total in totals:
        new_amount = total - Money.total(part.amount for part in parts)
        new_date = statement_date
        while new_amount < ZERO:
            # What remains of a part that is taken back keeps that part's date.
            taken_back = parts.pop()
            new_amount += taken_back.amount
            new_date = taken_back.passed or new_date
        if new_amount:
            parts.append(Tranche(due, new_amount, new_date))
    return parts


def match_reports_with_credits(
    credits: Mapping[str, Money], reports: Iterable[tuple[date, Money]]
) -> Iterator[Tranche]:
    """Match the amounts reported as passed on with the credits owed, oldest first (NSS 7.2).

    `credits` are by the period in which they are owed, and are due on its last day. Each report
    is a date and an amount. What no report covers is yielded as a tranche that is not passed on.
    """
    unmatched_reports = deque(sorted(reports))
    for period, credit in sorted(credits.items()):
        due = last_day(period)
        owed = credit
        while owed and unmatched_reports:
            passed, reported = unmatched_reports.popleft()
            matched = min(owed, reported)
            yield Tranche(due, matched, passed)
            owed -= matched
            if reported > matched:
                unmatched_reports.appendleft((passed, reported - matched))
        if owed:
            yield Tranche(due, owed, None)
