"""The holidays that claims' deadlines count with."""

from datetime import date

from ledger.messages.facts import ClaimFiled, HolidayDeclared
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.holidays import Holiday, Holidays
from ledger.store.log import Log


def holidays_in_use(log: Log, year: int | None, today: date) -> list[Holiday]:
    """One year's, or else those of this year, the next, and each year that a run, filing or declaration has used."""
    facts = Facts(log)
    dates = [each.fact.date for each in facts.current(HolidayDeclared).values()]
    dates += [each.fact.date for each in facts.current(ClaimFiled).values()]
    years = {
        today.year,
        today.year + 1,
        *map(int, log.streams("holidays/")),
        *(day.year for day in dates),
    }
    holidays = Holidays(facts)
    return [
        holiday for each in ([year] if year else sorted(years)) for holiday in holidays.listed(each)
    ]
