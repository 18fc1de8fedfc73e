"""The holidays that deadlines use: the public ones recorded in the log, and the declared ones.

Public holidays come from the `holidays` package. A year's list is recorded by the first run that
uses it, so that upgrading the package never changes a replay. The dates of Eid are estimates until
they are proclaimed.
"""

from collections.abc import Iterable
from datetime import date, timedelta
from functools import cached_property

from msgspec import Struct

from ledger.errors import Held
from ledger.messages.facts import HolidayDeclared
from ledger.rules.deadlines import ESTIMATE_ERROR
from ledger.settlement.facts.fact_resolution import RecordedFact
from ledger.settlement.facts.facts import Facts, holiday_stream
from ledger.store.records import HolidaysFixed

# Release 0.1.0 did not record which dates were estimates. The oldest version of the package that
# it could use has the proclaimed dates of Eid up to this year.
_LAST_YEAR_PROCLAIMED_IN_0_1_0 = 2026


class Holiday(Struct):
    """One row of a year's list of holidays.

    Attributes:
        state: `public`, `estimated`, `declared`, `working` (declared not to be a holiday) or
            `disputed` (two declarations conflict).
        recorded: Whether the date is in the log, so that no upgrade of the package can change it.
    """

    date: date
    name: str
    state: str
    recorded: bool


class _PackageYear:
    """One year's public holidays according to the installed `holidays` package."""

    def __init__(self, year: int) -> None:
        """Read a year's holidays from the package, and note the dates of Eid and the estimates."""
        from holidays.countries.philippines import Philippines

        # Without `language`, the package would take the names' language from the locale.
        holidays = Philippines(years=year, language="en_US")
        self.names: dict[date, str] = dict(holidays)
        named_days = [(day, name) for day in sorted(holidays) for name in holidays.get_list(day)]
        self.eid_dates = [day for day, name in named_days if "Eid" in name]
        self.other_dates = {day for day, name in named_days if "Eid" not in name}
        certain_dates = {day for day, name in named_days if "estimated" not in name}
        self.estimated_dates = sorted(holidays.keys() - certain_dates)


class Holidays:
    """The holiday calendar at a cutoff. A declaration for a date overrides the public list."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._years: dict[int, HolidaysFixed] = {}

    def is_expected(self, day: date) -> bool:
        """Return whether a day is a holiday, assuming that each estimated date is right.

        Raise Held if two declarations for the day conflict.
        """
        declared = self._facts.one(HolidayDeclared, day)
        if not declared:
            return day in self._public_holidays(day.year).dates
        if _is_disputed(declared):
            raise Held([self._facts.describe_conflict(declared)])
        return not declared.fact.working

    def is_certain(self, day: date) -> bool:
        """Return whether a day is a holiday whose date is not an estimate."""
        if not self.is_expected(day):
            return False
        return self._is_declared(day) or day not in self._estimated_dates(day.year)

    def estimates_near(self, day: date) -> list[date]:
        """Return the estimated holidays that could still be proclaimed for this day.

        A declaration, for the day or for the estimated date, removes the uncertainty.
        """
        if self._is_declared(day):
            return []
        margin = timedelta(ESTIMATE_ERROR)
        years = sorted({(day - margin).year, (day + margin).year})
        return [
            estimate
            for year in years
            for estimate in self._estimated_dates(year)
            if _is_near_any(estimate, [day]) and not self._is_declared(estimate)
        ]

    def listed(self, year: int) -> list[Holiday]:
        """Return a year's public holidays and declared days, in date order."""
        public = self._public_holidays(year)
        names = _PackageYear(year).names
        is_recorded = public not in self._facts.new_holidays
        rows = {
            day: Holiday(day, names.get(day, ""), "public", is_recorded) for day in public.dates
        }
        for day in self._estimated_dates(year):
            rows[day] = Holiday(day, rows[day].name, "estimated", recorded=False)
        for declared in self._facts.current(HolidayDeclared).values():
            day = declared.fact.date
            if day.year == year:
                name = declared.fact.name or names.get(day, "").removesuffix(" (estimated)")
                rows[day] = Holiday(day, name, _state_of_declaration(declared), recorded=True)
        return [rows[day] for day in sorted(rows)]

    def _is_declared(self, day: date) -> bool:
        return self._facts.one(HolidayDeclared, day) is not None

    def _estimated_dates(self, year: int) -> list[date]:
        return self._public_holidays(year).estimated or []

    def _public_holidays(self, year: int) -> HolidaysFixed:
        """Return a year's public holidays. Queue the list for recording if it is new or updated."""
        if year not in self._years:
            recorded = self._read_recorded_list(year)
            if not recorded:
                package = _PackageYear(year)
                holidays = HolidaysFixed(year, sorted(package.names), package.estimated_dates)
            elif recorded.estimated and self._is_at_end_of_log:
                holidays = self._update_estimates(recorded)
            else:
                holidays = recorded
            if holidays != recorded and holidays not in self._facts.new_holidays:
                self._facts.new_holidays.append(holidays)
            self._years[year] = holidays
        return self._years[year]

    @cached_property
    def _is_at_end_of_log(self) -> bool:
        """Whether the facts are current. A replay is not, and must use only the recorded lists."""
        return self._facts.known.position == self._facts.log.head().position

    def _read_recorded_list(self, year: int) -> HolidaysFixed | None:
        """Return the recorded list of a year's holidays that applies at the cutoff, if any.

        The first list applies at every position. A later one applies from the run that wrote it.
        Release 0.1.0 did not record which dates were estimates, so they are marked here.
        """
        entries = self._facts.log.stream(holiday_stream(year))
        applicable: list[HolidaysFixed] = [
            entry.body for entry in entries if entry.body.since <= self._facts.known.position
        ]
        if not applicable:
            return None
        latest = applicable[-1]
        is_from_release_0_1_0 = latest.estimated is None
        if is_from_release_0_1_0 and year > _LAST_YEAR_PROCLAIMED_IN_0_1_0:
            return _mark_eid_as_estimated(latest)
        return latest

    def _update_estimates(self, recorded: HolidaysFixed) -> HolidaysFixed:
        """Replace a list's estimated dates with the installed package's dates for those holidays.

        A newer package may know the proclaimed date. No other date is taken from it.
        """
        package = _PackageYear(recorded.year)
        old_estimates = recorded.estimated or []
        new_dates = {day for day in package.eid_dates if _is_near_any(day, old_estimates)}
        dates = sorted((set(recorded.dates) - set(old_estimates)) | new_dates)
        still_estimated = sorted(new_dates.intersection(package.estimated_dates))
        if dates == recorded.dates and still_estimated == old_estimates:
            return recorded
        return HolidaysFixed(recorded.year, dates, still_estimated, self._facts.known.position)


def _mark_eid_as_estimated(recorded: HolidaysFixed) -> HolidaysFixed:
    """Mark the dates of Eid as estimates, in a list that release 0.1.0 recorded without marks."""
    package = _PackageYear(recorded.year)
    eid_dates = [
        day
        for day in recorded.dates
        if day not in package.other_dates and _is_near_any(day, package.eid_dates)
    ]
    return HolidaysFixed(recorded.year, recorded.dates, eid_dates)


def _is_near_any(day: date, others: Iterable[date]) -> bool:
    """Return whether a day is as close to one of the others as an estimate is to the real date."""
    return any(abs((day - other).days) <= ESTIMATE_ERROR for other in others)


def _is_disputed(declared: RecordedFact[HolidayDeclared]) -> bool:
    """Return whether equal revisions disagree on whether a date is a working day."""
    return any(version.working != declared.fact.working for version in declared.versions)


def _state_of_declaration(declared: RecordedFact[HolidayDeclared]) -> str:
    if _is_disputed(declared):
        return "disputed"
    return "working" if declared.fact.working else "declared"
