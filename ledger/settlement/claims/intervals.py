"""A filed claim, interval by interval: which intervals count, for how much, and who shares the cost."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property

import numpy as np
from msgspec import Struct

from ledger.messages.facts import ClaimFiled
from ledger.messages.rows import CONDITIONS, CONTRACTS, DISPATCH, KEY_JOINT, PRICES, READINGS
from ledger.rules import compensation
from ledger.rules.administered_price import Step
from ledger.rules.arrays import MISSING, Ints
from ledger.rules.calendar import SLOTS, Interval, a_year_after
from ledger.rules.categories import CATEGORIES, LETTER
from ledger.rules.money import Quantity
from ledger.rules.settings import Settings
from ledger.rules.stretch import OUTSIDE
from ledger.settlement.facts.registry import NOBODY
from ledger.settlement.trading.grids import Grid
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.problems import tie_in
from ledger.settlement.trading.trading_day import Part, TradingDay

OUTRANKED = "outranked by"
TOO_OLD = "filed more than a year after the trading date (DC 10.2.1 b)"


class ClaimInterval(Struct, kw_only=True):
    interval_end: Interval
    resource: str
    conditions: list[str]
    excluded: str | None = None  # why the interval does not count
    lacks: list[str] = []  # what the amount would need
    reading: Quantity | None = None
    scheduled: Quantity | None = None
    sold: Quantity | None = None
    ancillary: Quantity | None = None
    eligible: Quantity | None = None
    price_paid: Quantity | None = None
    receipts: list[int] = []


@dataclass
class Assessment:
    intervals: list[ClaimInterval] = field(default_factory=list)
    withdrawal: Counter[str] = field(default_factory=Counter)  # in the intervals that count, in millionths
    lacks: list[str] = field(default_factory=list)  # what even an approved amount would need
    has_dispatch: bool = False

    @property
    def counted(self) -> list[ClaimInterval]:
        return [interval for interval in self.intervals if not interval.excluded]


def assess(market: Market, period: str, allow_gaps: bool, claims: Sequence[ClaimFiled]) -> list[Assessment]:
    """Assess claims on one period together, so that its data is read once."""
    settings = market.facts.settings(period)

    def assess_day(day: TradingDay) -> list[Assessment]:
        reader = _Reader(day, settings)
        return [reader.assess(claim) for claim in claims]

    results = [Assessment(lacks=list(market.registry.holds)) for _ in claims]
    for of_day in market.each_day(period, allow_gaps, assess_day):
        for result, more in zip(results, of_day, strict=True):
            result.intervals += more.intervals
            result.withdrawal.update(more.withdrawal)
            result.lacks += more.lacks
            result.has_dispatch |= more.has_dispatch
    for result, claim in zip(results, claims, strict=True):
        result.lacks += [
            f"a registration for {r}" for r in claim.resources if r not in market.registry.column
        ]
    return results


class _Reader:
    def __init__(self, day: TradingDay, settings: Settings) -> None:
        self.day, self.settings, self.registry = day, settings, day.registry
        self.dispatch, self.reports = day.grid(DISPATCH), day.grid(CONDITIONS)
        self._report_column = {key: column for column, key in enumerate(self.reports.keys)}
        self._before: Grid | None = None
        self._sold: dict[int, Ints] = {}

    @cached_property
    def _sales(self) -> dict[str, list[int]]:
        """Each seller's columns among the contracts."""
        sales = defaultdict(list)
        for column, key in enumerate(self.day.grid(CONTRACTS).keys):
            sales[key.partition(KEY_JOINT)[0]].append(column)
        return sales

    def _conditions(self, resource: str) -> Ints:
        """A bit for each category, by slot. The first is the highest, and comes from the declarations alone."""
        column = self.registry.column[resource]
        bits = self.dispatch["conditions"][:, column] & ~1
        for bit, category in enumerate(CATEGORIES[1:], 1):
            if (reported := self._report_column.get(resource + KEY_JOINT + category)) is not None:
                bits |= self.reports.present[:, reported].astype(np.int64) << bit
        for slots, layout in self.registry.layouts(self.day.day):
            bits[slots.start : slots.stop] |= layout.area[column] != OUTSIDE
        return bits

    def assess(self, claim: ClaimFiled) -> Assessment:
        result = Assessment()
        shared: set[tuple[int, int, int]] = set()
        for resource in sorted({*claim.resources} & self.registry.column.keys()):
            column, bits = self.registry.column[resource], self._conditions(resource)
            result.has_dispatch |= bool(bits.any() or self.dispatch.present[:, column].any())
            result.lacks += self._ties(self.dispatch, column, slice(None))
            for n, part in enumerate(self.day.parts if bits.any() else ()):
                for row in np.flatnonzero(bits[part.rows]).tolist():
                    found = [
                        c for bit, c in enumerate(CATEGORIES) if bits[part.stretch.slots[row]] >> bit & 1
                    ]
                    interval = ClaimInterval(
                        interval_end=part.stretch.interval(row), resource=resource, conditions=[*found]
                    )
                    interval.excluded = self._exclusion(claim, interval, part.layout.owner[column])
                    if not interval.excluded:
                        result.lacks += part.layout.holds
                        self._quantities(claim, interval, part, row, column)
                        shared.add((n, row, int(part.layout.region[column])))
                    result.intervals.append(interval)
        for n, region in sorted({(n, region) for n, _, region in shared}):
            rows = sorted(row for m, row, other in shared if (m, other) == (n, region))
            self._share(result, self.day.parts[n], rows, region)
        result.intervals.sort(key=lambda interval: interval.interval_end)
        return result

    def _exclusion(self, claim: ClaimFiled, interval: ClaimInterval, owner: int) -> str | None:
        if claim.category not in interval.conditions:
            return f"it had no {claim.category} condition"
        if interval.conditions[0] != claim.category:
            return f"{OUTRANKED} {interval.conditions[0]} (DC 10.1.2)"
        if (holder := "nobody" if owner == NOBODY else self.registry.owners[owner]) != claim.claimant:
            return f"the resource was registered to {holder} then, not to the claimant"
        if LETTER[claim.category] == "b" and claim.date > a_year_after(self.day.day):
            return TOO_OLD
        return None

    def _share(self, result: Assessment, part: Part, rows: list[int], region: int) -> None:
        """Each region and interval counts once."""
        columns = np.flatnonzero((part.layout.region == region) & (part.layout.owner != NOBODY))
        withdrawal = part.stretch.withdrawal[rows][:, columns].sum(axis=0)
        for owner, mwh in zip(part.layout.owner[columns].tolist(), withdrawal.tolist(), strict=True):
            if mwh:
                result.withdrawal[self.registry.owners[owner]] += mwh
        readings, slots = self.day.grid(READINGS), [part.stretch.slots[row] for row in rows]
        for column in columns.tolist() if readings.rivals else ():
            result.lacks += self._ties(readings, column, slots)

    def _ties(self, grid: Grid, column: int, slots: list[int] | slice) -> Iterator[str]:
        for slot in np.arange(SLOTS)[slots][grid.tied[slots, column]][:1].tolist() if grid.rivals else ():
            yield "a tie-break: " + tie_in(self.day.facts, grid, slot * len(grid.keys) + column)

    def _figure(self, name: str, slot: int, column: int, interval: ClaimInterval) -> Quantity | None:
        grid = self.dispatch
        if name == "previous_target":
            name, slot = "target", slot - self.day.step
            if slot < 0:
                if self._before is None:
                    self._before = Grid(
                        self.day.facts, DISPATCH, self.day.day - timedelta(1), self.registry.column
                    )
                grid, slot = self._before, slot + SLOTS
                interval.lacks += self._ties(grid, column, [slot])
        units = int(grid[name][slot, column])
        if units == MISSING:
            return None
        interval.receipts.append(int(grid["receipt"][slot, column]))
        return Quantity(units)

    def _quantities(
        self, claim: ClaimFiled, interval: ClaimInterval, part: Part, row: int, column: int
    ) -> None:
        day, slot = self.day, part.stretch.slots[row]
        if claim.category in compensation.SCHEDULE_FIGURES:
            interval.scheduled = self._scheduled(claim, interval, slot, column)
        if day.metered[slot, column]:
            interval.receipts.append(int(day.grid(READINGS)["receipt"][slot, column]))
        elif not day.allow_gaps:
            interval.lacks.append("a reading")
        if interval.lacks:
            return
        if part.rows.start not in self._sold:
            self._sold[part.rows.start] = part.stretch.per_resource(part.stretch.contracts.seller)
        interval.reading = Quantity(int(part.stretch.mwh[row, column]))
        interval.sold = Quantity(int(self._sold[part.rows.start][row, column]))
        if interval.sold:
            contracts = day.grid(CONTRACTS)
            sales = [n for n in self._sales[interval.resource] if contracts.present[slot, n]]
            interval.receipts += contracts["receipt"][slot, sales].tolist()
        interval.ancillary = self._figure("asie", slot, column, interval) or Quantity()
        interval.eligible = compensation.eligible_quantity(
            interval.reading, interval.scheduled, interval.sold, interval.ancillary, self.settings
        )
        interval.price_paid = self._price_paid(interval, part, slot, column)
        if interval.eligible and interval.price_paid is None:
            interval.lacks.append("a price")
        interval.receipts = sorted(set(interval.receipts))

    def _scheduled(
        self, claim: ClaimFiled, interval: ClaimInterval, slot: int, column: int
    ) -> Quantity | None:
        names = [*compensation.SCHEDULE_FIGURES[claim.category], "node_snapshot", "point_snapshot"]
        start, end, node, point = figures = [self._figure(name, slot, column, interval) for name in names]
        needed = 4 if point or (point is None and node is not None) else 2
        interval.lacks += [
            f"the dispatch figure `{n}`" for n, f in zip(names[:needed], figures, strict=False) if f is None
        ]
        if start is None or end is None:
            return None
        scheduled = compensation.scheduled_generation(start, end, self.settings)
        return (
            scheduled
            if node is None or point is None
            else compensation.at_trading_node(scheduled, node, point)
        )

    def _price_paid(self, interval: ClaimInterval, part: Part, slot: int, column: int) -> Quantity | None:
        if part.layout.area[column] != OUTSIDE:
            found, cell = self.day.administered, slot * self.day.width + column
            n = int(np.searchsorted(found.cells, cell))
            interval.lacks += [f"a tie-break: {hold}" for hold in self.day.history.holds[:1]]
            known = n < len(found.cells) and found.cells[n] == cell and found.step[n] != Step.missing
            return Quantity(int(found.price[n])) if known else None
        prices = self.day.grid(PRICES)
        if not prices.present[slot, column]:
            return None
        interval.lacks += self._ties(prices, column, [slot])
        interval.receipts.append(int(prices["receipt"][slot, column]))
        return Quantity(int(prices["price"][slot, column]))
