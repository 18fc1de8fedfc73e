"""The retention pool, and the interest on it and on late amounts (NSS 4 to 7)."""

from collections.abc import Collection
from typing import NamedTuple

from ledger.rules.calendar import shift
from ledger.rules.money import ZERO, Money, Quantity
from ledger.rules.settings import Settings


def preceding_periods(period: str) -> list[str]:
    return [shift(period, -back) for back in range(12, 0, -1)]


def retention_target(known_surpluses: Collection[Money], settings: Settings) -> Money:
    """A percentage of the mean surplus of those of the 12 preceding periods that are known (NSS 6.1)."""
    if not known_surpluses:
        return ZERO
    mean = Money.total(known_surpluses).exact / len(known_surpluses)
    return max(ZERO, Money.rounded(mean * settings.retention_percent.exact / 100))


def interest(principal: Money, tbill: Quantity, days: int, settings: Settings) -> Money:
    """Simple interest at the T-bill rate plus the spread (NSS 6.5, 7.1, 7.2)."""
    rate = (tbill + settings.spread_percent).exact / 100
    return Money.rounded(principal.exact * rate * days / settings.day_count)


class Retained(NamedTuple):
    closing: Money
    distributed: Money


def retain(
    available: Money, target: Money, earned: Money, recipients: bool, settings: Settings
) -> Retained:
    """Keep up to the target and give back the rest; later surpluses refill a deficit (NSS 6.2)."""
    if not recipients:
        return Retained(available + earned, ZERO)
    closing = min(available, target)
    if settings.deficit == "charge":
        closing = max(closing, ZERO)
    return Retained(closing, available - closing)
