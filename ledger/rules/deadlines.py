"""The last days for filing, documenting and deciding a claim (DC 10.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

from ledger.rules.calendar import a_year_after, last_day, trading_dates, working_days_after
from ledger.rules.categories import LETTER, Category
from ledger.rules.settings import Settings

# A holiday may be proclaimed this many days earlier or later than its estimated date.
ESTIMATE_ERROR = 2
# DC 10.2.1 a, c and d.
_WORKING_DAYS_TO_FILE = 14
# DC 10.2.2.
_BUSINESS_DAYS_TO_DOCUMENT = 60
# DC 10.2.4.
_WORKING_DAYS_TO_DECIDE = 14
_BUSINESS_DAYS_TO_DECIDE_MITIGATION = 30


@dataclass(frozen=True)
class Deadline:
    """The last day for a step, which may depend on holidays whose dates are only estimated.

    Attributes:
        day: The last day if each of those holidays falls on its estimated date.
        earliest: The last day if none of them falls within the count.
        latest: The last day if all of them do.
        estimates: The estimated dates of those holidays.
    """

    day: date
    earliest: date
    latest: date
    estimates: tuple[date, ...] = ()

    @classmethod
    def on(cls, day: date) -> "Deadline":
        """Return a deadline that depends on no estimated holiday."""
        return cls(day, day, day)

    def is_missed(self, done: date) -> bool:
        """Return whether a step done on this date is late, wherever the holidays fall."""
        return done > self.latest

    def is_uncertain(self, done: date) -> bool:
        """Return whether an estimated holiday decides if a step done on this date is late."""
        return self.earliest < done <= self.latest


@dataclass(frozen=True)
class Deadlines:
    """Calculates a claim's deadlines from a calendar of holidays.

    Attributes:
        is_holiday: Returns whether a date is certainly a holiday.
        estimates_near: Returns the estimated dates of the holidays that may fall on a date.
    """

    is_holiday: Callable[[date], bool]
    settings: Settings
    estimates_near: Callable[[date], list[date]] = lambda day: []

    def to_file(
        self, category: Category, period: str, final_statement: date | None
    ) -> Deadline | None:
        """Return the deadline for filing a claim for a period (DC 10.2.1).

        Under item b it is a year after the period's last day. The other items count from the date
        of the period's final statement, so the result is None until there is one.
        """
        if LETTER[category] == "b":
            return Deadline.on(a_year_after(last_day(period)))
        if final_statement is None:
            return None
        return self._count_working_days(final_statement, _WORKING_DAYS_TO_FILE)

    def to_document(self, filed: date) -> Deadline:
        """Return the deadline for completing a claim's documents (DC 10.2.2)."""
        return self._count_business_days(filed, _BUSINESS_DAYS_TO_DOCUMENT)

    def to_decide(self, documented: date, category: Category) -> Deadline:
        """Return the operator's deadline for deciding a documented claim (DC 10.2.4).

        The rule for price mitigation says "business days", which are calendar days unless the
        setting `business_days` makes them working days. The other categories count working days.
        """
        if category == "price_mitigation":
            return self._count_business_days(documented, _BUSINESS_DAYS_TO_DECIDE_MITIGATION)
        return self._count_working_days(documented, _WORKING_DAYS_TO_DECIDE)

    def _count_business_days(self, event: date, days: int) -> Deadline:
        """Count days from an event: calendar days, or working days if the settings say so."""
        if self.settings.business_days == "working":
            return self._count_working_days(event, days)
        return Deadline.on(event + timedelta(days=days))

    def _count_working_days(self, event: date, days: int) -> Deadline:
        """Return the deadline that falls so many working days after an event.

        The days are counted three times: with no estimated holiday, with each on its estimated
        date, and with each on the first day on which it could fall.
        """
        counted_estimates: list[date] = []

        def may_be_holiday(day: date) -> bool:
            """Let each estimated holiday take the first working day on which it could fall."""
            if self.is_holiday(day):
                return True
            for estimate in self.estimates_near(day):
                if estimate not in counted_estimates:
                    counted_estimates.append(estimate)
                    return True
            return False

        def is_expected_holiday(day: date) -> bool:
            """Return whether a day is a holiday, or is the estimated date of one in the count."""
            return self.is_holiday(day) or day in counted_estimates

        earliest = working_days_after(event, days, self.is_holiday)
        latest = working_days_after(event, days, may_be_holiday)
        expected = working_days_after(event, days, is_expected_holiday)
        return Deadline(expected, earliest, latest, tuple(counted_estimates))


def is_too_old(category: Category, trading_date: date, filed: date) -> bool:
    """Return whether a trading date is claimed too late.

    Only must-run and constrain-on claims, which are item b, have this limit. It is one year (DC
    10.2.1 b).
    """
    return LETTER[category] == "b" and filed > a_year_after(trading_date)


def is_partly_old(period: str, filed: date) -> bool:
    """Return whether a claim is filed more than a year after the first day of its period."""
    return filed > a_year_after(trading_dates(period)[0])
