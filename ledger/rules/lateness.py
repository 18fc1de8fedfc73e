"""When held-back rebates go out, and for which days an amount earns late interest (NSS 4.2, 7)."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from typing import NamedTuple

from ledger.rules.calendar import last_day, shift
from ledger.rules.money import ZERO, Money


class Tranche(NamedTuple):
    """A part of an amount with one due date, and when it was passed on, if it has been."""

    due: date
    amount: Money
    passed: date | None


def operator_due_date(period: str) -> date:
    """The 25th of the month after the period."""
    return last_day(shift(period, 1))


def is_released(release: date | None, issued: date) -> bool:
    """Deferred rebates are deducted on the first statement dated on or after their release (NSS 4.2)."""
    return release is not None and release <= issued


def end_of_deferral(release: date | None, requested: date, issued: date) -> date:
    """Interest ends on the release's date, and never past the statement that deducted the rebates (NSS 7.1)."""
    return release if release and is_released(release, issued) else requested


def returned_in_parts(due: date, totals: Iterable[tuple[date, Money]]) -> list[Tranche]:
    """Each part earns interest for its own days. `totals` is what had been returned in all, by statement.

    What a later statement takes back comes off the latest parts.
    """
    parts: list[Tranche] = []
    for issued, total in totals:
        change = total - Money.total(part.amount for part in parts)
        while change < ZERO:
            _, amount, passed = parts.pop()
            change += amount
            issued = passed or issued
        if change:
            parts.append(Tranche(due, change, issued))
    return parts


def passed_on_in_parts(
    credits: Mapping[str, Money], reports: Iterable[tuple[date, Money]]
) -> Iterator[Tranche]:
    """Reports pay off the oldest credit first. Each is due on the 25th that ends its period (NSS 7.2)."""
    unused = sorted(reports)
    for period, left in sorted(credits.items()):
        while left and unused:
            passed, reported = unused.pop(0)
            yield Tranche(last_day(period), min(left, reported), passed)
            if reported > left:
                unused.insert(0, (passed, reported - left))
            left -= min(left, reported)
        if left:
            yield Tranche(last_day(period), left, None)
