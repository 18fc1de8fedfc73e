"""Which resources and meters have reported on which day. It settles nothing, so it suits an open period."""

from datetime import date

import numpy as np
from msgspec import Struct

from ledger.checks.figures import total, totals_of
from ledger.domain.review import DayTotals
from ledger.rules.arrays import Ints, sum_products
from ledger.rules.calendar import trading_dates
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.trading_day import TradingDay


class Reported(Struct, frozen=True):
    """A resource or a meter. Each list has an item for each trading date, in five-minute slots."""

    name: str
    resource: str
    reported: list[int]
    expected: list[int]  # while it was in service


class MeterCoverage(Struct, frozen=True):
    dates: list[date]
    days: list[DayTotals]  # a schedule stands in for a missing reading
    resources: list[Reported]
    meters: list[Reported]


def reporting(facts: Facts, period: str) -> MeterCoverage:
    """Raises Held if the period's settings or its members' registrations tie."""
    market = Market(facts)
    days, resources, meters = zip(*market.map_days(period, True, _of_day), strict=True)
    registry = market.registry
    of_meters = {
        meter: spells[-1].resource for meter, spells in registry.meters.registration_periods.items()
    }
    return MeterCoverage(
        trading_dates(period),
        list(days),
        _by_name({name: name for name in registry.resources}, np.array(resources)),
        _by_name(of_meters, np.array(meters)),
    )


def _of_day(day: TradingDay) -> tuple[DayTotals, Ints, Ints]:
    withdrawal = -np.minimum(day.mwh, 0)
    withdrawn, price = total(withdrawal.sum(axis=0)), day.prices["price"][:, : day.width]
    value = sum(sum_products(price, withdrawal).tolist()) if withdrawn else 0
    totals = totals_of(day.day, total(day.mwh.sum(axis=0)) + withdrawn, withdrawn, value)
    metered = day.metered.sum(axis=0) * day.step
    return totals, np.array([metered, metered + day.gaps.sum(axis=0) * day.step]), _of_meters(day)


def _of_meters(day: TradingDay) -> Ints:
    sums = day.readings.meters
    expected = np.zeros(sums.registered, np.int64)
    for slots, wiring in day.registry.meters.wirings(day.day):
        expected += len(slots) * (wiring.resource != NOBODY)
    reported = sums.grid.coarse_present[:, : sums.registered].sum(axis=0) * sums.grid.grain
    return np.array([reported, expected])


def _by_name(resources: dict[str, str], counts: Ints) -> list[Reported]:
    """Those that were in service or reported. `counts` is by day, then reported and expected, then name."""
    each = zip(resources.items(), counts.T.tolist(), strict=True)
    return [
        Reported(*named, reported, expected)
        for named, (reported, expected) in each
        if any(reported + expected)
    ]
