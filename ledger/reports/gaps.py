"""List the ranges of time for which each meter, or each resource without meters, lacks data."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.messages.facts import SurplusComputed
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOTS, Interval, trading_dates
from ledger.rules.estimation import ESTIMATION_METHODS, EnergySource
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.trading.estimates import list_missing_slots
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import has_readings
from ledger.settlement.trading.trading_day import TradingDay


class MissingRange(Struct, frozen=True, kw_only=True):
    """An unbroken range of time for which a meter has no data, whether or not a run estimates it.

    Attributes:
        meter: None for a resource that has no meters and lacks its own readings.
        missing_from: When the missing data starts, to five minutes. `missing_until` is its end.
        first_interval: The end of the first of the market's intervals that the range touches.
        intervals: The number of the market's intervals that the range touches.
        estimated_by: The methods by which a run would estimate any part of the range.
        fully_estimated: Whether those methods cover all of the range, so that it holds no run.
    """

    participant: str
    resource: str
    meter: str | None
    missing_from: Interval
    missing_until: Interval
    first_interval: Interval
    last_interval: Interval
    intervals: int
    estimated_by: list[str]
    fully_estimated: bool


class _Subject(NamedTuple):
    """Whose data is missing. `meter` is empty for a resource that has no meters."""

    resource: str
    meter: str
    participant: str


@dataclass
class _SlotRange:
    """Consecutive five-minute intervals, with a bit for each `EnergySource` that fills any."""

    subject: _Subject
    first: int
    last: int
    source_bits: int


def list_missing_ranges(
    market: Market, period: str, through: date | None = None
) -> list[MissingRange]:
    """Return a period's missing ranges up to a trading date, sorted by resource, meter and time.

    A period that has an upstream surplus and no readings needs no meter data, so it has none.
    """
    days = _list_dates_through(period, through)
    has_upstream = market.facts.one(SurplusComputed, period) is not None
    if has_upstream and not has_readings(market, period, allow_gaps=False):
        return []
    daily_ranges = market.map_days(period, False, lambda day: list(_find_day_ranges(day)), days)
    ranges = _join_across_days([found for of_day in daily_ranges for found in of_day])
    ranges.sort(key=lambda found: (found.subject.resource, found.subject.meter, found.first))
    step = market.facts.settings(period).step
    return [_describe_range(found, step) for found in ranges]


def _list_dates_through(period: str, through: date | None) -> list[date]:
    """Return a period's trading dates up to a date. Raise LedgerError if that leaves none."""
    days = trading_dates(period)
    if through is not None and through < days[0]:
        raise LedgerError(
            Diagnostic(
                "day_outside_period",
                f"{through} is before period {period}, which begins on {days[0]}",
                hint=f"give a trading date from {days[0]} to {days[-1]}",
                values={"day": str(through), "periods": [period]},
            )
        )
    return [day for day in days if through is None or day <= through]


def _find_day_ranges(day: TradingDay) -> Iterator[_SlotRange]:
    """Yield each range of one day's consecutive missing slots that has one meter and one owner.

    A slot's source is the method that estimates it, or MISSING if none does.
    """
    if not day.unmetered.any():
        return
    if day.estimates:
        missing = day.estimates.missing
        source = day.estimates.source
    else:
        missing = list_missing_slots(day.readings, day.incomplete_slots)
        source = np.full(len(missing.slot), EnergySource.MISSING.value)
    if not len(source):
        return
    order = np.lexsort((missing.slot, missing.meter, missing.resource))
    slot, resource, meter = missing.take(order)
    owner = _list_owners_by_slot(day)[slot, resource]

    # Each sorted slot is compared with the one before it, to find where a new range starts.
    has_same_subject = (np.diff(resource) == 0) & (np.diff(meter) == 0) & (np.diff(owner) == 0)
    continues_range = has_same_subject & (np.diff(slot) == 1)
    starts = np.flatnonzero(np.append(True, ~continues_range))
    ends = np.append(starts[1:], len(slot)) - 1
    bit_of_slot = 1 << source[order]
    # For each range, combine its slots' bits into the set of the sources that it uses.
    source_bits = np.bitwise_or.reduceat(bit_of_slot, starts)
    meter_ids = list(day.registry.meters.column)
    for start, end, bits in zip(starts.tolist(), ends.tolist(), source_bits.tolist(), strict=True):
        subject = _Subject(
            resource=day.registry.resources[resource[start]],
            meter="" if meter[start] == NOBODY else meter_ids[meter[start]],
            participant=day.registry.owners[owner[start]],
        )
        first = Interval.at(day.day, slot[start])
        yield _SlotRange(subject, first, Interval.at(day.day, slot[end]), bits)


def _list_owners_by_slot(day: TradingDay) -> Ints:
    """Return a (SLOTS, resources) table of the owner in the interval that each slot is part of."""
    owners = np.empty((SLOTS, day.width), np.int64)
    for last_slots, layout in day.registry.layouts(day.day, day.step):
        first_slot = last_slots[0] - day.step + 1
        owners[first_slot : last_slots[-1] + 1] = layout.owner
    return owners


def _join_across_days(ranges: list[_SlotRange]) -> list[_SlotRange]:
    """Join each range that ends at midnight with the same subject's range that starts then."""
    joined: list[_SlotRange] = []
    for found in sorted(ranges, key=lambda found: (found.subject, found.first)):
        previous = joined[-1] if joined else None
        if previous and previous.subject == found.subject and previous.last + 1 == found.first:
            previous.last = found.last
            previous.source_bits |= found.source_bits
        else:
            joined.append(found)
    return joined


def _describe_range(found: _SlotRange, step: int) -> MissingRange:
    """Build the report's row, in a market whose intervals have `step` five-minute slots."""
    first_interval = _end_of_market_interval(found.first, step)
    last_interval = _end_of_market_interval(found.last, step)
    methods = [method for method in ESTIMATION_METHODS if found.source_bits & 1 << method]
    return MissingRange(
        participant=found.subject.participant,
        resource=found.subject.resource,
        meter=found.subject.meter or None,
        missing_from=Interval(found.first - 1),
        missing_until=Interval(found.last),
        first_interval=first_interval,
        last_interval=last_interval,
        intervals=(last_interval - first_interval) // step + 1,
        estimated_by=[method.label for method in methods],
        fully_estimated=not found.source_bits & 1 << EnergySource.MISSING,
    )


def _end_of_market_interval(five_minute_interval: int, step: int) -> Interval:
    """Round a five-minute interval up to the end of the market's interval that contains it."""
    return Interval((five_minute_interval + step - 1) // step * step)
