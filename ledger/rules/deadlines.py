"""The last days for filing, documenting and deciding a claim, and what becomes of one that misses them (DC 10.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

from ledger.rules.calendar import a_year_after, last_day, trading_dates, working_days_after
from ledger.rules.categories import LETTER, Category
from ledger.rules.settings import Settings

ESTIMATE_ERROR = (
    2  # the days by which a holiday may be proclaimed earlier or later than was estimated
)


@dataclass(frozen=True)
class Deadline:
    """`day` takes estimated holidays where they are expected. The other two allow for their falling elsewhere."""

    day: date
    earliest: date
    latest: date
    estimates: tuple[date, ...] = ()

    @classmethod
    def on(cls, day: date) -> "Deadline":
        return cls(day, day, day)

    def is_missed(self, done: date) -> bool:
        return done > self.latest

    def is_in_doubt(self, done: date) -> bool:
        return self.earliest < done <= self.latest


@dataclass(frozen=True)
class Deadlines:
    is_holiday: Callable[[date], bool]  # for certain
    settings: Settings
    estimates_near: Callable[[date], list[date]] = (
        lambda day: []
    )  # the estimated holidays that may fall on a day

    def _working_days_after(self, event: date, days: int) -> Deadline:
        met: list[date] = []

        def may_be_holiday(day: date) -> bool:
            """Each estimate takes the first working day on which it could fall."""
            if self.is_holiday(day):
                return True
            unmet = [estimate for estimate in self.estimates_near(day) if estimate not in met]
            met.extend(unmet[:1])
            return bool(unmet)

        earliest = working_days_after(event, days, self.is_holiday)
        latest = working_days_after(event, days, may_be_holiday)
        expected = working_days_after(event, days, lambda day: self.is_holiday(day) or day in met)
        return Deadline(expected, earliest, latest, tuple(met))

    def _business_days_after(self, event: date, days: int) -> Deadline:
        if self.settings.business_days == "working":
            return self._working_days_after(event, days)
        return Deadline.on(event + timedelta(days))

    def to_file(
        self, category: Category, period: str, final_statement: date | None
    ) -> Deadline | None:
        """DC 10.2.1. Under b it is that of the period's last interval. The others need the final statement."""
        if LETTER[category] == "b":
            return Deadline.on(a_year_after(last_day(period)))
        return self._working_days_after(final_statement, 14) if final_statement else None

    def to_document(self, filed: date) -> Deadline:
        """DC 10.2.2."""
        return self._business_days_after(filed, 60)

    def to_decide(self, documented: date, category: Category) -> Deadline:
        """DC 10.2.4."""
        if category == "price_mitigation":
            return self._business_days_after(documented, 30)
        return self._working_days_after(documented, 14)


def is_too_old(category: Category, trading_date: date, filed: date) -> bool:
    """Under b, each interval has a year from its trading date (DC 10.2.1 b)."""
    return LETTER[category] == "b" and filed > a_year_after(trading_date)


def is_partly_old(period: str, filed: date) -> bool:
    """Whether any interval of the period could be too old."""
    return filed > a_year_after(trading_dates(period)[0])
