"""The holidays that deadlines count with: the `holidays` package's as the log has them, and the declared ones."""

from datetime import date, timedelta
from functools import cached_property

from msgspec import Struct

from ledger.errors import Held
from ledger.messages.facts import HolidayDeclared
from ledger.rules.deadlines import ESTIMATE_ERROR
from ledger.settlement.facts.facts import Facts, holiday_stream
from ledger.store.records import HolidaysFixed

# Release 0.1.0 did not note which dates were estimates. The oldest package that it ran with knows Eid up to this year.
_PROCLAIMED_THEN = 2026


class Holiday(Struct):
    date: date
    name: str
    state: str  # public, estimated, declared, working (declared not to be one) or disputed
    recorded: bool  # in the log, so that no upgrade of the package changes it


def _is_near(day: date, other: date) -> bool:
    return abs((day - other).days) <= ESTIMATE_ERROR


class _Package:
    """What the installed package says of a year."""

    def __init__(self, year: int) -> None:
        from holidays.countries.philippines import Philippines

        # Left to itself, it would take the language from the locale.
        found = Philippines(years=year, language="en_US")
        self.names: dict[date, str] = dict(found)
        each = [(day, name) for day in sorted(found) for name in found.get_list(day)]
        self.eids = [day for day, name in each if "Eid" in name]
        self.others = {day for day, name in each if "Eid" not in name}
        self.estimated = sorted(
            found.keys() - {day for day, name in each if "estimated" not in name}
        )


class Holidays:
    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._years: dict[int, HolidaysFixed] = {}

    def is_expected(self, day: date) -> bool:
        """Whether it is a holiday, with each estimate taken as right."""
        if declared := self._facts.one(HolidayDeclared, day):
            if any(rival.fact.working != declared.fact.working for rival in declared.conflicting):
                raise Held([self._facts.tie(declared)])
            return not declared.fact.working
        return day in self._year(day.year).dates

    def is_certain(self, day: date) -> bool:
        if self._facts.one(HolidayDeclared, day):
            return self.is_expected(day)
        return self.is_expected(day) and day not in (self._year(day.year).estimated or ())

    def estimates_near(self, day: date) -> list[date]:
        """The estimated holidays that may yet fall on a day. A declaration for its date settles an estimate."""
        if self._facts.one(HolidayDeclared, day):
            return []
        years = {(day + timedelta(days)).year for days in (-ESTIMATE_ERROR, ESTIMATE_ERROR)}
        estimates = [each for year in sorted(years) for each in self._year(year).estimated or ()]
        return [
            each
            for each in estimates
            if _is_near(each, day) and not self._facts.one(HolidayDeclared, each)
        ]

    def listed(self, year: int) -> list[Holiday]:
        public, names = self._year(year), _Package(year).names
        recorded = public not in self._facts.new_holidays
        rows = {day: Holiday(day, names.get(day, ""), "public", recorded) for day in public.dates}
        for day in public.estimated or ():
            rows[day].state, rows[day].recorded = "estimated", False
        for each in self._facts.current(HolidayDeclared).values():
            if (fact := each.fact).date.year == year:
                state = "working" if fact.working else "declared"
                if any(rival.fact.working != fact.working for rival in each.conflicting):
                    state = "disputed"
                name = fact.name or names.get(fact.date, "").removesuffix(" (estimated)")
                rows[fact.date] = Holiday(fact.date, name, state, True)
        return [rows[day] for day in sorted(rows)]

    def _year(self, year: int) -> HolidaysFixed:
        if year not in self._years:
            used = stored = self._stored(year)
            if not used:
                package = _Package(year)
                used = HolidaysFixed(year, sorted(package.names), package.estimated)
            elif used.estimated and self._is_today:
                used = self._with_estimates_renewed(used)
            if used != stored and used not in self._facts.new_holidays:
                self._facts.new_holidays.append(used)
            self._years[year] = used
        return self._years[year]

    @cached_property
    def _is_today(self) -> bool:
        """A replay keeps to what the log has."""
        return self._facts.known.position == self._facts.log.head().position

    def _stored(self, year: int) -> HolidaysFixed | None:
        """The first list holds at every position, and a later one from the run that wrote it."""
        lists: list[HolidaysFixed] = [
            row.body for row in self._facts.log.stream(holiday_stream(year))
        ]
        if not (lists := [each for each in lists if each.since <= self._facts.known.position]):
            return None
        if lists[-1].estimated is None and year > _PROCLAIMED_THEN:
            package, dates = _Package(year), lists[-1].dates
            eids = [
                d
                for d in dates
                if d not in package.others and any(_is_near(d, e) for e in package.eids)
            ]
            return HolidaysFixed(year, dates, eids)
        return lists[-1]

    def _with_estimates_renewed(self, stored: HolidaysFixed) -> HolidaysFixed:
        """A newer package may know the day. Nothing else is taken from it."""
        package, estimates = _Package(stored.year), stored.estimated or []
        renewed = {
            day for day in package.eids if any(_is_near(day, estimate) for estimate in estimates)
        }
        dates = sorted({*stored.dates} - {*estimates} | renewed)
        estimated = sorted(renewed.intersection(package.estimated))
        if (dates, estimated) == (stored.dates, estimates):
            return stored
        return HolidaysFixed(stored.year, dates, estimated, self._facts.known.position)
