"""List the holidays that claims' deadlines skip."""

from datetime import date

from ledger.messages.facts import ClaimFiled, HolidayDeclared
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.holidays import Holiday, Holidays
from ledger.store.log import Log


def holidays_in_use(log: Log, year: int | None, today: date) -> list[Holiday]:
    """Return one year's holidays or, with no year, those of every year in use."""
    facts = Facts(log)
    holidays = Holidays(facts)
    years = [year] if year else _list_years_in_use(facts, today)
    return [holiday for listed_year in years for holiday in holidays.listed(listed_year)]


def _list_years_in_use(facts: Facts, today: date) -> list[int]:
    """Return this year, the next, and each year that a run, a filing or a declaration has used."""
    years = {today.year, today.year + 1}
    years |= {int(year) for year in facts.log.streams("holidays/")}
    years |= {declared.fact.date.year for declared in facts.current(HolidayDeclared).values()}
    years |= {filing.fact.date.year for filing in facts.current(ClaimFiled).values()}
    return sorted(years)
