"""The dates and totals of what a table gave, which show at a glance whether it was the right file."""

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


class Contents(Struct, frozen=True):
    first: date | None  # trading dates
    last: date | None
    totals: Totals


def contents_of(message: Message) -> Contents:
    if (rows := message.rows) is not None and message.stop > message.start:
        if message.stop - message.start < len(rows):
            rows = rows.take(np.arange(message.start, message.stop))
        first, last = (
            Interval(int(n)).trading_date for n in (rows.interval.min(), rows.interval.max())
        )
        return Contents(first, last, _row_totals(_once_each(rows)))
    days = dates_of(message.fact) if message.fact else []
    return Contents(min(days, default=None), max(days, default=None), _fact_totals(message.fact))


def together(parts: Iterable[Contents]) -> Contents:
    """Of several messages of one type."""
    days: list[date] = []
    totals: Totals = {}
    for part in parts:
        days += filter(None, (part.first, part.last))
        for name, value in part.totals.items():
            join = min if name.startswith("lowest") else max if name.startswith("highest") else sum
            totals[name] = (
                type(value)(join((totals[name].units, value.units))) if name in totals else value
            )
    return Contents(min(days, default=None), max(days, default=None), totals)


def dates_of(fact: Fact) -> list[date]:
    """The days that a fact names, or else those of its period."""
    days = []
    for value in structs.astuple(fact):
        if isinstance(value, Interval):
            days.append(value.trading_date)
        elif isinstance(value, date):
            days.append(value.astimezone(MANILA).date() if isinstance(value, datetime) else value)
    period = getattr(fact, "period", None) or getattr(fact, "from_period", None)
    return days or (trading_dates(period) if period else [])


def _fact_totals(fact: Fact | None) -> Totals:
    if isinstance(fact, ConsumptionRecorded):
        return {"kwh": Quantity(sum(row.kwh.units for row in fact.rows))}
    fields = structs.asdict(fact) if fact else {}
    return {name: value for name, value in fields.items() if isinstance(value, Money)}


def _once_each(rows: Rows) -> Rows:
    """Identical rows count once."""
    place = rows.interval * len(rows.keys) + rows.key
    return (
        rows
        if (place[1:] > place[:-1]).all()
        else rows.take(np.unique(place, return_index=True)[1])
    )


def _row_totals(rows: Rows) -> Totals:
    if rows.kind is PRICES:
        prices = rows.values["price"]
        return {
            "lowest_price": Quantity(int(prices.min())),
            "highest_price": Quantity(int(prices.max())),
        }
    if rows.kind in (READINGS, SCHEDULES):
        net, injection = _sum(rows.values["mwh"]), _sum(np.maximum(rows.values["mwh"], 0))
        return {"injection_mwh": injection, "withdrawal_mwh": Quantity(injection.units - net.units)}
    figures = () if rows.kind is DISPATCH else rows.kind.figures
    return {name: _sum(np.abs(rows.values[name])) for name in figures}


def _sum(millionths: Ints) -> Quantity:
    step = 2**19  # so many figures within the limit cannot overflow 64 bits
    return Quantity(
        sum(int(millionths[at : at + step].sum()) for at in range(0, len(millionths), step))
    )
