"""Figures and dates as a finding writes them."""

from collections.abc import Iterable
from datetime import date
from fractions import Fraction

from ledger.rules.money import MILLION, divide


def figure(value: Fraction | int, places: int = 1) -> str:
    """Rounded to some decimals, with more for one that would otherwise read as zero."""
    while value and abs(value) * 10**places < 1 and places < 6:
        places += 1
    scaled = divide(value.numerator * 10**places, value.denominator)
    whole, part = divmod(abs(scaled), 10**places)
    return f"{'-' * (scaled < 0)}{whole:,}" + f".{part:0{places}}".rstrip("0").rstrip(".")


def millionths(units: int, places: int = 1) -> str:
    return figure(Fraction(units, MILLION), places)


def megawatts(level: int) -> str:
    """Energy in five minutes, as power."""
    return f"{millionths(12 * level)} MW"


def times(now: int, before: int) -> str:
    if 0 < 2 * now < before:
        return f"1/{figure(Fraction(before, now))} of"
    return f"{figure(Fraction(now, before), 2)} times"


def runs_of(numbers: Iterable[int]) -> list[range]:
    """Rising numbers as runs of consecutive ones."""
    runs: list[range] = []
    for number in numbers:
        start = runs.pop().start if runs and runs[-1].stop == number else number
        runs.append(range(start, number + 1))
    return runs


def on_dates(dates: Iterable[date], most: int = 3) -> str:
    runs = runs_of(sorted({day.toordinal() for day in dates}))
    spans = [(date.fromordinal(run[0]), date.fromordinal(run[-1])) for run in runs]
    shown = [
        f"on {first}" if first == last else f"from {first} to {last}"
        for first, last in spans[:most]
    ]
    more = sum(map(len, runs[most:]))
    return " and ".join(shown + [f"on {more} more day{'s' * (more > 1)}"] * bool(more))
