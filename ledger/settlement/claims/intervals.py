"""A filed claim, interval by interval: which intervals count, for how much, and who shares the cost."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ledger.errors import Held
from ledger.messages.facts import ClaimFiled, GeneratorsListed, ParticipantRegistered
from ledger.messages.rows import CONDITIONS, DISPATCH, KEY_SEPARATOR
from ledger.rules.arrays import Ints
from ledger.rules.calendar import Interval
from ledger.rules.categories import CATEGORIES
from ledger.rules.claims import Coverage, coverage
from ledger.rules.deadlines import is_too_old
from ledger.rules.interval_range import OUTSIDE
from ledger.rules.settings import Settings
from ledger.settlement.claims.figures import ClaimInterval, Figures
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import NOBODY, OwnershipLayout
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.trading_day import TradingDay

OUTRANKED = "outranked by"
TOO_OLD = "filed more than a year after the trading date (DC 10.2.1 b)"


@dataclass(frozen=True)
class Request:
    filing: ClaimFiled
    covered: Mapping[str, Coverage] = field(
        default_factory=dict
    )  # by each claim that it supplements


@dataclass
class Assessment:
    intervals: list[ClaimInterval] = field(default_factory=list)
    withdrawal: Counter[str] = field(
        default_factory=Counter
    )  # in the intervals that count, in millionths
    lacks: list[str] = field(default_factory=list)  # what even an approved amount would need
    unread: list[str] = field(
        default_factory=list
    )  # customers' readings that the shares would need
    covers: Coverage = field(default_factory=dict)
    has_dispatch: bool = False

    @property
    def counted(self) -> list[ClaimInterval]:
        return [interval for interval in self.intervals if not interval.excluded]


def assess(
    market: Market, period: str, allow_gaps: bool, claims: Sequence[Request]
) -> list[Assessment]:
    """Assess claims on one period together, so that its data is read once."""
    try:
        return _assess(market, period, allow_gaps, claims)
    except Held as held:
        return [Assessment(lacks=held.reasons) for _ in claims]


def _assess(
    market: Market, period: str, allow_gaps: bool, claims: Sequence[Request]
) -> list[Assessment]:
    settings, generators = market.facts.settings(period), _generators(market.facts)

    def assess_day(day: TradingDay) -> list[Assessment]:
        reader = _Reader(day, settings, generators)
        return [reader.assess(claim) for claim in claims]

    results = [Assessment(lacks=list(market.registry.holds)) for _ in claims]
    for of_day in market.map_days(period, allow_gaps, assess_day):
        for result, more in zip(results, of_day, strict=True):
            result.intervals += more.intervals
            result.withdrawal.update(more.withdrawal)
            result.lacks += more.lacks
            result.unread += more.unread
            result.has_dispatch |= more.has_dispatch
    for result, claim in zip(results, claims, strict=True):
        result.lacks += [
            f"a registration for {r}"
            for r in claim.filing.resources
            if r not in market.registry.column
        ]
        result.covers = coverage(
            ((each.resource, each.interval_end) for each in result.counted), settings.step
        )
    return results


def _generators(facts: Facts) -> set[str]:
    """The participants that were only ever registered as generators, here or in the operator's list."""
    roles = [
        (each.fact.participant, each.fact.role)
        for each in facts.current(ParticipantRegistered).values()
    ]
    listed = {
        entry.participant
        for each in facts.current(GeneratorsListed).values()
        for entry in each.fact.generators.values()
    }
    others = {name for name, role in roles if role != "generator"}
    return {*listed, *(name for name, _ in roles)} - others


class _Reader:
    def __init__(self, day: TradingDay, settings: Settings, generators: set[str]) -> None:
        self.day, self.registry, self.generators = day, day.registry, generators
        self.dispatch, self.reports = day.grid(DISPATCH), day.grid(CONDITIONS)
        self.figures, self.layouts = (
            Figures(day, settings),
            list(self.registry.layouts(day.day, day.step)),
        )
        self._report_column = {key: column for column, key in enumerate(self.reports.keys)}

    def _conditions(self, resource: str) -> Ints:
        """A bit for each category, by slot. The first is the highest, and comes from the declarations alone."""
        column = self.registry.column[resource]
        bits = self.dispatch["conditions"][:, column] & ~1
        for bit, category in enumerate(CATEGORIES[1:], 1):
            if (
                reported := self._report_column.get(resource + KEY_SEPARATOR + category)
            ) is not None:
                bits |= self.reports.present[:, reported].astype(np.int64) << bit
        for slots, layout in self.registry.layouts(self.day.day):
            bits[slots.start : slots.stop] |= layout.area[column] != OUTSIDE
        return bits

    def assess(self, request: Request) -> Assessment:
        result = Assessment()
        # The slots that count, by layout and region.
        shared: dict[tuple[int, int], set[int]] = defaultdict(set)
        for resource in sorted({*request.filing.resources} & self.registry.column.keys()):
            column, bits = self.registry.column[resource], self._conditions(resource).tolist()
            result.has_dispatch |= any(bits) or bool(self.dispatch.present[:, column].any())
            result.lacks += self.figures.ties(self.dispatch, column, slice(None))
            for n, (slots, layout) in enumerate(self.layouts):
                for slot in (slot for slot in slots if bits[slot]):
                    interval = self._interval(resource, slot, bits[slot])
                    interval.excluded = self._exclusion(request, interval, layout.owner[column])
                    if not interval.excluded:
                        result.lacks += layout.holds
                        self.figures.fill_in(request.filing, interval, layout, slot, column)
                        shared[n, int(layout.region[column])].add(slot)
                    result.intervals.append(interval)
        for (n, region), counted in sorted(shared.items()):
            self._share(result, self.layouts[n][1], sorted(counted), region)
        result.intervals.sort(key=lambda interval: interval.interval_end)
        return result

    def _interval(self, resource: str, slot: int, bits: int) -> ClaimInterval:
        conditions: list[str] = [
            category for bit, category in enumerate(CATEGORIES) if bits >> bit & 1
        ]
        return ClaimInterval(
            interval_end=Interval.at(self.day.day, slot), resource=resource, conditions=conditions
        )

    def _exclusion(self, request: Request, interval: ClaimInterval, owner: int) -> str | None:
        claim = request.filing
        if claim.category not in interval.conditions:
            return f"it had no {claim.category} condition"
        if interval.conditions[0] != claim.category:
            return f"{OUTRANKED} {interval.conditions[0]} (DC 10.1.2)"
        if (
            holder := "nobody" if owner == NOBODY else self.registry.owners[owner]
        ) != claim.claimant:
            return f"the resource was registered to {holder} then, not to the claimant"
        if is_too_old(claim.category, self.day.day, claim.date):
            return TOO_OLD
        for name, covered in request.covered.items():
            if any(
                first <= interval.interval_end <= last
                for first, last in covered.get(interval.resource, ())
            ):
                return f"claim {name}, which this one supplements, covers it"
        return None

    def _share(
        self, result: Assessment, layout: OwnershipLayout, slots: list[int], region: int
    ) -> None:
        """Each region and interval counts once."""
        readings = self.day.readings
        columns = np.flatnonzero((layout.region == region) & (layout.owner != NOBODY))
        withdrawal = -np.minimum(self.day.mwh[slots][:, columns], 0).sum(axis=0)
        for owner, mwh in zip(layout.owner[columns].tolist(), withdrawal.tolist(), strict=True):
            if mwh:
                result.withdrawal[self.registry.owners[owner]] += mwh
        for column in columns.tolist() if readings.any_tied else ():
            result.lacks += [f"a tie-break: {tie}" for tie in readings.ties(column, slots)]
        result.lacks += [f"sound meter data: {hold}" for hold in readings.holds()]
        if not self.day.allow_gaps:
            result.unread += self._unread(layout, slots, columns)

    def _unread(self, layout: OwnershipLayout, slots: list[int], columns: Ints) -> Iterator[str]:
        """Each customer's resource that is in service and lacks a reading. A generator is no customer."""
        missing = ~self.day.metered[slots][:, columns]
        for n in np.flatnonzero(missing.any(axis=0)).tolist():
            if self.registry.owners[layout.owner[columns[n]]] not in self.generators:
                interval = Interval.at(self.day.day, slots[int(missing[:, n].argmax())])
                yield f"a customer's reading, for {self.registry.resources[columns[n]]} at {interval}"
