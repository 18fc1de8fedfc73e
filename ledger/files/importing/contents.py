"""The dates and totals of imported messages, which show at a glance whether a file was right."""

from collections.abc import Iterable
from datetime import date, datetime

import numpy as np
from msgspec import Struct, structs

from ledger.messages.facts import ConsumptionRecorded, Fact
from ledger.messages.inbound import Message
from ledger.messages.rows import DISPATCH, PRICES, READINGS, SCHEDULES, Rows
from ledger.rules.arrays import Ints
from ledger.rules.calendar import MANILA, Interval, trading_dates
from ledger.rules.money import Money, Quantity

Totals = dict[str, Money | Quantity]

# This many figures, each within the limit that messages allow, cannot overflow 64 bits.
_MAX_FIGURES_IN_SUM = 2**19


class Contents(Struct, frozen=True):
    """The first and last trading dates of some messages, and their totals by name."""

    first: date | None
    last: date | None
    totals: Totals


def measure_contents(message: Message) -> Contents:
    """Return the dates and totals of a message's rows, or of its fact."""
    if message.fact is not None:
        dates = list_fact_dates(message.fact)
        totals = _total_fact(message.fact)
        return Contents(min(dates, default=None), max(dates, default=None), totals)
    rows = message.rows
    if rows is None or message.stop == message.start:
        return Contents(None, None, {})
    if message.stop - message.start < len(rows):
        rows = rows.take(np.arange(message.start, message.stop))
    first = Interval(int(rows.interval.min())).trading_date
    last = Interval(int(rows.interval.max())).trading_date
    return Contents(first, last, _total_rows(_drop_repeated_rows(rows)))


def combine_contents(parts: Iterable[Contents]) -> Contents:
    """Combine the dates and totals of several messages of one type."""
    dates: list[date] = []
    totals: Totals = {}
    for part in parts:
        dates += filter(None, (part.first, part.last))
        for name, value in part.totals.items():
            if name in totals:
                value = type(value)(_combine_units(name, totals[name].units, value.units))
            totals[name] = value
    return Contents(min(dates, default=None), max(dates, default=None), totals)


def _combine_units(total_name: str, first: int, second: int) -> int:
    """Combine two values of a total: the lower or higher of two prices, and otherwise the sum."""
    if total_name == "lowest_price":
        return min(first, second)
    if total_name == "highest_price":
        return max(first, second)
    return first + second


def list_fact_dates(fact: Fact) -> list[date]:
    """Return the dates in a fact's fields. If it has none, return the dates of its period."""
    dates = []
    for value in structs.astuple(fact):
        if isinstance(value, Interval):
            dates.append(value.trading_date)
        elif isinstance(value, datetime):
            dates.append(value.astimezone(MANILA).date())
        elif isinstance(value, date):
            dates.append(value)
    period = getattr(fact, "period", None) or getattr(fact, "from_period", None)
    if period and not dates:
        return trading_dates(period)
    return dates


def _total_fact(fact: Fact) -> Totals:
    """Return a fact's amounts of money by field name, or the kWh of a consumption fact."""
    if isinstance(fact, ConsumptionRecorded):
        return {"kwh": Quantity(sum(row.kwh.units for row in fact.rows))}
    fields = structs.asdict(fact)
    return {name: value for name, value in fields.items() if isinstance(value, Money)}


def _drop_repeated_rows(rows: Rows) -> Rows:
    """Keep one row for each key and interval, since identical rows count once."""
    cell_numbers = rows.interval * len(rows.keys) + rows.key
    is_strictly_ascending = (cell_numbers[1:] > cell_numbers[:-1]).all()
    if is_strictly_ascending:
        return rows
    _, first_indexes = np.unique(cell_numbers, return_index=True)
    return rows.take(first_indexes)


def _total_rows(rows: Rows) -> Totals:
    """Return the figures that summarise rows: a range of prices, or sums of energy."""
    if rows.kind is DISPATCH:
        return {}
    if rows.kind is PRICES:
        prices = rows.values["price"]
        return {
            "lowest_price": Quantity(int(prices.min())),
            "highest_price": Quantity(int(prices.max())),
        }
    if rows.kind in (READINGS, SCHEDULES):
        net = _sum_exactly(rows.values["mwh"])
        injection = _sum_exactly(np.maximum(rows.values["mwh"], 0))
        return {"injection_mwh": Quantity(injection), "withdrawal_mwh": Quantity(injection - net)}
    return {name: Quantity(_sum_exactly(np.abs(rows.values[name]))) for name in rows.kind.figures}


def _sum_exactly(millionths: Ints) -> int:
    """Add up an array in slices, so that the 64-bit sums cannot overflow."""
    starts = range(0, len(millionths), _MAX_FIGURES_IN_SUM)
    return sum(int(millionths[start : start + _MAX_FIGURES_IN_SUM].sum()) for start in starts)
