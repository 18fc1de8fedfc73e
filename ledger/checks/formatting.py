"""Figures and dates as a finding writes them."""

from collections.abc import Iterable
from datetime import date
from fractions import Fraction

from ledger.diagnostics import plural
from ledger.rules.calendar import SLOTS_PER_HOUR
from ledger.rules.money import KWH_IN_MWH, MILLION, Quantity, divide

# A finding names this many ranges of dates, and counts the remaining days.
_MAX_DATE_RANGES = 3


def format_number(value: Fraction | int, places: int = 1) -> str:
    """Round a number to `places` decimals, or to more if it would otherwise read as zero."""
    while value and abs(value) * 10**places < 1 and places < Quantity.PLACES:
        places += 1
    scaled = divide(value.numerator * 10**places, value.denominator)
    whole, decimals = divmod(abs(scaled), 10**places)
    sign = "-" if scaled < 0 else ""
    fraction = f".{decimals:0{places}}".rstrip("0").rstrip(".")
    return f"{sign}{whole:,}{fraction}"


def format_millionths(units: int, places: int = 1) -> str:
    """Write a quantity that is held in millionths, such as 1500000, in whole units: 1.5."""
    return format_number(Fraction(units, MILLION), places)


def format_megawatts(five_minute_energy: int) -> str:
    """Write the energy of five minutes, given in millionths of a MWh, as a mean power."""
    return f"{format_millionths(SLOTS_PER_HOUR * five_minute_energy)} MW"


def format_daily_energy(kwh: int) -> str:
    return f"{format_number(Fraction(kwh, KWH_IN_MWH))} MWh a day"


def format_ratio(value: int, reference: int) -> str:
    """Write how a value compares with a positive reference: "2.5 times", or "1/10 of"."""
    if 0 < 2 * value < reference:
        return f"1/{format_number(Fraction(reference, value))} of"
    return f"{format_number(Fraction(value, reference), 2)} times"


def consecutive_runs(ascending: Iterable[int]) -> list[range]:
    """Group ascending numbers into ranges without holes: 1, 2, 5 gives 1 to 2, and 5 to 5."""
    runs: list[range] = []
    for number in ascending:
        if runs and runs[-1].stop == number:
            runs[-1] = range(runs[-1].start, number + 1)
        else:
            runs.append(range(number, number + 1))
    return runs


def format_dates(dates: Iterable[date]) -> str:
    """Write dates as a phrase, such as "on 2025-03-01 and from 2025-03-04 to 2025-03-06"."""
    runs = consecutive_runs(sorted({day.toordinal() for day in dates}))
    phrases = []
    for run in runs[:_MAX_DATE_RANGES]:
        first = date.fromordinal(run[0])
        last = date.fromordinal(run[-1])
        phrases.append(f"on {first}" if first == last else f"from {first} to {last}")
    remaining_days = sum(len(run) for run in runs[_MAX_DATE_RANGES:])
    if remaining_days:
        phrases.append(f"on {plural(remaining_days, 'more day')}")
    return " and ".join(phrases)
