"""Report a period's interval data: totals by region, and the administered prices."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.errors import LedgerError
from ledger.rules.administered_price import STEP_CLAUSES, AdministeredPrices, Step
from ledger.rules.arrays import Mask, quotients, sum_products
from ledger.rules.calendar import SLOTS, Interval
from ledger.rules.interval_range import OUTSIDE, IntervalRange, select_columns
from ledger.rules.money import Quantity
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market, Progress
from ledger.settlement.trading.trading_day import TradingDay
from ledger.store.log import Log

_SLOTS_IN_A_WEEK = 7 * SLOTS


class RegionInterval(Struct, frozen=True, gc=False):
    """One region's totals in one interval.

    `load_weighted_price` is the mean of the published prices. It is None if a load has no price.
    """

    interval_end: Interval
    region: str
    injection_mwh: Quantity
    withdrawal_mwh: Quantity
    load_weighted_price: Quantity | None


def intervals(
    log: Log, period: str, position: int, progress: Progress | None = None
) -> list[RegionInterval]:
    """Return each region's totals in each interval of a period, in order of time and region.

    A schedule takes the place of a missing reading. An interval with neither is left out.
    """
    log.require_facts()
    market = Market(Facts(log, Cutoff(position)), progress)
    allow_gaps = True
    rows = [row for day in market.map_days(period, allow_gaps, _sum_day) for row in day]
    if not rows:
        problem = Diagnostic(
            "no_interval_data",
            f"{period} has no readings or schedules of registered resources",
            hint="check the period, or import its readings and register their resources",
            values={"period": period},
        )
        raise LedgerError(problem)
    return sorted(rows, key=lambda row: (row.interval_end, row.region))


def _sum_day(day: TradingDay) -> list[RegionInterval]:
    """Return each region's totals in the intervals with a reading, schedule or estimate."""
    has_data = day.metered | day.readings.partial | day.scheduled
    if day.estimates:
        has_data |= (day.unmetered & ~day.gaps) | (day.mwh != 0)
    if not has_data.any():
        return []
    rows: list[RegionInterval] = []
    for part in day.parts:
        has_price = day.prices.present[part.rows, : day.width]
        for number, region in enumerate(day.registry.regions):
            in_region = part.intervals.region == number
            rows += _sum_region(region, part.intervals, in_region, has_data[part.rows], has_price)
    return rows


def _sum_region(
    region: str, data: IntervalRange, in_region: Mask, has_data: Mask, has_price: Mask
) -> Iterator[RegionInterval]:
    """Yield a region's totals for each interval of a range in which the region has data.

    `in_region` has an item for each resource. `has_data` and `has_price` have a row for each
    interval and a column for each resource.
    """
    loads = select_columns(data.withdrawal, in_region)
    withdrawal = loads.sum(axis=1)
    injection = np.maximum(select_columns(data.mwh, in_region), 0).sum(axis=1)
    cost = sum_products(select_columns(data.price, in_region), loads, axis=1)
    mean_prices = quotients(cost, withdrawal)
    has_unpriced_load = (~select_columns(has_price, in_region) & (loads > 0)).any(axis=1)
    has_mean_price = (withdrawal > 0) & ~has_unpriced_load
    for row in np.flatnonzero(select_columns(has_data, in_region).any(axis=1)).tolist():
        yield RegionInterval(
            interval_end=data.interval(row),
            region=region,
            injection_mwh=Quantity(int(injection[row])),
            withdrawal_mwh=Quantity(int(withdrawal[row])),
            load_weighted_price=Quantity(mean_prices[row]) if has_mean_price[row] else None,
        )


class AdministeredPrice(Struct, frozen=True, gc=False):
    """A resource's administered price in one interval, with the past intervals behind it."""

    interval_end: str
    resource: str
    price: Quantity | None
    step: str
    clause: str
    past_intervals: list[str]


def administered_prices(
    log: Log, period: str, position: int | None = None, resource: str | None = None
) -> Iterator[AdministeredPrice]:
    """Yield a period's administered prices, for all resources or for one.

    They are those that the final run used. With a position, or with no final run, they are
    calculated from the data in the log.
    """
    log.require_facts()
    latest = log.head().position
    final = Books(log, latest).period(period).final
    if final and position is None:
        market = Market(Facts.of_run(log, final.run))
    else:
        market = Market(Facts(log, Cutoff(latest if position is None else position)))
    if resource is not None and resource not in market.registry.column:
        problem = Diagnostic(
            "unknown_resource",
            f"there is no resource {resource}",
            hint="check the id, which is case-sensitive",
            values={"resource": resource},
        )
        raise LedgerError(problem)
    allow_gaps = final.run.allow_gaps if final else True
    for day in market.map_days(period, allow_gaps, _read_administered_prices):
        if day:
            first_interval, prices = day
            yield from _list_prices(prices, first_interval, market.registry.resources, resource)


def _read_administered_prices(day: TradingDay) -> tuple[int, AdministeredPrices] | None:
    """Return a day's first interval and its administered prices, or None with no intervention."""
    layouts = day.registry.layouts(day.day)
    # `area` gives the intervention area of each resource, or OUTSIDE if it is in none.
    if not any((layout.area != OUTSIDE).any() for _, layout in layouts):
        return None
    return Interval.at(day.day, 0), day.administered


def _list_prices(
    prices: AdministeredPrices, first_interval: int, resources: list[str], only: str | None
) -> Iterator[AdministeredPrice]:
    """Turn one day's arrays of administered prices into rows, for all resources or only one."""
    format_interval = cache(lambda interval: str(Interval(interval)))
    # A cell numbers the day's slots and resources row by row.
    slots, columns = np.divmod(prices.cells, len(resources))
    wanted = slice(None) if only is None else columns == resources.index(only)
    weeks_back_by_cell = prices.weeks.T
    arrays = (first_interval + slots, columns, prices.price, prices.step, weeks_back_by_cell)
    rows = zip(*(array[wanted].tolist() for array in arrays), strict=True)
    for interval, column, price, pricing_step, weeks_back in rows:
        # A price that used fewer than four past weeks has zeros in the unused places.
        past = [interval - weeks * _SLOTS_IN_A_WEEK for weeks in weeks_back if weeks != 0]
        yield AdministeredPrice(
            interval_end=format_interval(interval),
            resource=resources[column],
            price=None if pricing_step == Step.missing else Quantity(price),
            step=Step(pricing_step).name,
            clause=STEP_CLAUSES.get(pricing_step, "no candidate; a run would be held"),
            past_intervals=[format_interval(past_interval) for past_interval in past],
        )
