"""The retention pool, and the interest on it and on late amounts (NSS 4 to 7)."""

from collections.abc import Collection
from typing import NamedTuple

from ledger.rules.calendar import shift
from ledger.rules.money import ZERO, Money, Quantity
from ledger.rules.settings import Settings

# The pool's target follows the mean surplus of the past year (NSS 6.1).
_PERIODS_IN_MEAN = 12


def preceding_periods(period: str) -> list[str]:
    """Return the twelve periods before a period, oldest first."""
    return [shift(period, -months) for months in range(_PERIODS_IN_MEAN, 0, -1)]


def retention_target(known_surpluses: Collection[Money], settings: Settings) -> Money:
    """Return how much the pool should keep: a percentage of the mean surplus (NSS 6.1).

    The surpluses are those of the twelve preceding periods, as far as they are known.
    """
    if not known_surpluses:
        return ZERO
    mean = Money.total(known_surpluses).exact / len(known_surpluses)
    return max(ZERO, Money.rounded(mean * settings.retention_percent.exact / 100))


def interest(principal: Money, tbill: Quantity, days: int, settings: Settings) -> Money:
    """Return simple interest at the T-bill rate plus the spread (NSS 6.5, 7.1, 7.2)."""
    rate = (tbill + settings.spread_percent).exact / 100
    return Money.rounded(principal.exact * rate * days / settings.day_count)


class Retained(NamedTuple):
    """The pool's closing balance, and the amount that it gives back as rebates."""

    closing: Money
    distributed: Money


def retain(
    available: Money, target: Money, earned: Money, recipients: bool, settings: Settings
) -> Retained:
    """Keep what is available up to the target, and give back the rest (NSS 6.2).

    A deficit stays in the pool until later surpluses refill it, unless the settings charge it out.
    If there are no `recipients`, the pool keeps everything, and also the interest that it `earned`.
    """
    if not recipients:
        return Retained(available + earned, ZERO)
    closing = min(available, target)
    if settings.deficit == "charge":
        closing = max(closing, ZERO)
    return Retained(closing, available - closing)
