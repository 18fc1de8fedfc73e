"""A period's interval data as it stands: totals by region, and the administered prices."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from msgspec import Struct

from ledger.domain.billing_period import Cutoff
from ledger.errors import LedgerError
from ledger.rules.administered_price import STEP_CLAUSES, AdministeredPrices, Step
from ledger.rules.arrays import quotients, sum_products
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.interval_range import OUTSIDE, columns_of
from ledger.rules.money import Quantity
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market, Progress
from ledger.settlement.trading.trading_day import TradingDay
from ledger.store.log import Log


class RegionInterval(Struct, frozen=True, gc=False):
    interval_end: Interval
    region: str
    injection_mwh: Quantity
    withdrawal_mwh: Quantity
    load_weighted_price: Quantity | None  # of the published prices; None where a load has none


def intervals(
    log: Log, period: str, position: int, progress: Progress | None = None
) -> list[RegionInterval]:
    """Schedules stand in for missing readings. Intervals with neither are left out."""
    log.require_facts()
    market = Market(Facts(log, Cutoff(position)), progress)

    def of_day(day: TradingDay) -> Iterator[RegionInterval]:
        given = day.metered | day.readings.partial | day.scheduled
        for part in day.parts if given.any() else ():
            stretch, unpriced = part.stretch, ~day.prices.present[part.rows, : day.width]
            for number, region in enumerate(market.registry.regions):
                inside = stretch.region == number
                loads = columns_of(stretch.withdrawal, inside)
                injection, withdrawal = (
                    np.maximum(columns_of(stretch.mwh, inside), 0).sum(axis=1),
                    loads.sum(axis=1),
                )
                prices = quotients(
                    sum_products(columns_of(stretch.price, inside), loads, axis=1), withdrawal
                )
                priced = (withdrawal > 0) & ~(columns_of(unpriced, inside) & (loads > 0)).any(
                    axis=1
                )
                for row in np.flatnonzero(
                    columns_of(given[part.rows], inside).any(axis=1)
                ).tolist():
                    price = Quantity(prices[row]) if priced[row] else None
                    sums = Quantity(int(injection[row])), Quantity(int(withdrawal[row]))
                    yield RegionInterval(stretch.interval(row), region, *sums, price)

    rows = [
        row for some in market.map_days(period, True, lambda day: list(of_day(day))) for row in some
    ]
    if not rows:
        raise LedgerError(
            f"{period} has no readings or schedules of registered resources; check the period"
        )
    return sorted(rows, key=lambda row: (row.interval_end, row.region))


class AdministeredPrice(Struct, frozen=True, gc=False):
    interval_end: str
    resource: str
    price: Quantity | None
    step: str
    clause: str
    past_intervals: list[str]


def administered_prices(
    log: Log, period: str, position: int | None = None, resource: str | None = None
) -> Iterator[AdministeredPrice]:
    """The prices that the period's final run used or, with none or with a position, that the facts give."""
    log.require_facts()
    final = Books(log, log.head().position).period(period).final
    known = (
        final.run.known
        if final and position is None
        else Cutoff(log.head().position if position is None else position)
    )
    market = Market(Facts(log, known))
    names = market.registry.resources
    if resource is not None and resource not in names:
        raise LedgerError(f"there is no resource {resource}; ids are case-sensitive")

    def of_day(day: TradingDay) -> tuple[int, AdministeredPrices] | None:
        declared = any(
            (layout.area != OUTSIDE).any() for _, layout in market.registry.layouts(day.day)
        )
        return (Interval.at(day.day, 0), day.administered) if declared else None

    end = cache(lambda interval: str(Interval(interval)))
    for start, found in filter(
        None, market.map_days(period, final.run.allow_gaps if final else True, of_day)
    ):
        slots, columns = np.divmod(found.cells, len(names))
        chosen = slice(None) if resource is None else columns == market.registry.column[resource]
        table = (start + slots, columns, found.price, found.step, found.weeks.T)
        for interval, column, price, step, weeks in zip(
            *(each[chosen].tolist() for each in table), strict=True
        ):
            yield AdministeredPrice(
                end(interval),
                names[column],
                None if step == Step.missing else Quantity(price),
                Step(step).name,
                STEP_CLAUSES.get(step, "no candidate; a run would be held"),
                [end(interval - back * 7 * SLOTS) for back in weeks if back],
            )
