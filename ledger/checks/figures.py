"""A period's observed days as tables, with a row for each day and a column for each resource or meter."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import date
from fractions import Fraction
from functools import cached_property
from statistics import median_low

import numpy as np

from ledger.checks.observing import Energy, ObservedDay, Pair, no_energy
from ledger.domain.review import DayTotals, Level, PeriodProfile
from ledger.messages.rows import METER_DATA, READINGS, RowKind
from ledger.rules.arrays import BigInts, Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.money import Money, Quantity, divide, pesos
from ledger.settlement.facts.registry import NOBODY, Registry
from ledger.settlement.trading.surplus import Surplus

_UNEVEN = Fraction(13, 10)


def total(values: Ints) -> int:
    """In Python's integers, since a month in the wrong unit can overflow NumPy's."""
    return sum(values.ravel().tolist())


def ever(table: BigInts) -> Mask:
    """For each column, whether it has anything on any day."""
    return np.asarray(table.any(axis=0))


def medians(table: Ints, counted: Mask) -> Ints:
    """Each column's lower median over the counted rows, or zero where there are none."""
    ranked = np.sort(np.where(counted, table, np.iinfo(np.int64).max), axis=0)
    count = counted.sum(axis=0)
    return np.where(count > 0, ranked[(count - 1) // 2, np.arange(table.shape[1])], 0)


def loss_percent(supply: int, demand: int) -> Fraction | None:
    return Fraction(100 * (supply - demand), demand) if demand else None


class Readings:
    """The daily energy of the resources, or of the meters."""

    def __init__(
        self,
        kind: RowKind,
        names: Sequence[str],
        resource: Sequence[int],
        days: Sequence[Energy],
        step: int,
    ) -> None:
        self.kind, self.names, self.step = kind, names, step
        self.resource = resource  # each one's column in the registry
        self.injection = np.array([day.injection for day in days])
        self.withdrawal = np.array([day.withdrawal for day in days])
        self.reported = np.array([day.reported for day in days])
        self.active = np.array([day.active for day in days])
        self.constant = np.array([day.constant for day in days])
        self.fingerprint = np.array([day.fingerprint for day in days])
        self.whole: Mask = (
            2 * self.reported * step >= SLOTS
        )  # enough of a day to compare with another

    def level(self, energy: Ints) -> Ints:
        """A day's mean in five minutes."""
        level: Ints = energy // np.maximum(self.reported * self.step, 1)
        return level

    def named(self, where: BigInts) -> list[str]:
        """Those for which a table has anything, on any day."""
        return [self.names[column] for column in np.flatnonzero(where.any(axis=0)).tolist()]

    def levels(self) -> dict[str, Level]:
        slots = (self.reported * self.whole).sum(axis=0) * self.step
        injection, withdrawal = (
            ((energy * self.whole).sum(axis=0) // np.maximum(slots, 1)).tolist()
            for energy in (self.injection, self.withdrawal)
        )
        return {
            self.names[n]: Level(injection[n], withdrawal[n])
            for n in np.flatnonzero(slots).tolist()
        }


class Figures:
    def __init__(self, registry: Registry, days: Iterable[ObservedDay], step: int) -> None:
        self.registry, self.step = registry, step
        self.days = sorted(days, key=lambda day: day.date)
        self.dates = [day.date for day in self.days]
        self.resources = Readings(
            READINGS,
            registry.resources,
            range(len(registry.resources)),
            [day.energy for day in self.days],
            step,
        )
        self.sold = np.array([day.sold for day in self.days])
        self.bought = np.array([day.bought for day in self.days])
        self.mean_price = np.array([day.prices.mean for day in self.days])
        self.injection = [total(day.energy.injection) for day in self.days]
        self.withdrawal = [total(day.energy.withdrawal) for day in self.days]

    @cached_property
    def meters(self) -> Readings | None:
        names, resource = list(self.registry.meters.column), None
        for day in self.days:
            if (now := day.meter_resource) is not None:
                resource = now if resource is None else np.where(now == NOBODY, resource, now)
        if resource is None or not names:
            return None
        days = [day.meters or no_energy(len(names)) for day in self.days]
        return Readings(METER_DATA, names, resource.tolist(), days, 1)

    @cached_property
    def owners(self) -> list[str | None]:
        """Each resource's last in the period."""
        owner = self.days[0].owner
        for day in self.days:
            owner = np.where(day.owner == NOBODY, owner, day.owner)
        return [None if n == NOBODY else self.registry.owners[n] for n in owner.tolist()]

    @cached_property
    def whole_days(self) -> list[int]:
        return np.flatnonzero(self.resources.whole.any(axis=1)).tolist()

    @cached_property
    def totals(self) -> list[DayTotals]:
        return [
            totals_of(day.date, injection, withdrawal, day.withdrawn_value)
            for day, injection, withdrawal in zip(
                self.days, self.injection, self.withdrawal, strict=True
            )
        ]

    @cached_property
    def usual_loss(self) -> Fraction:
        """The median day's, in percent."""
        losses = [day.loss_percent.exact for day in self.totals if day.loss_percent is not None]
        return median_low(losses or [Fraction(0)])

    @cached_property
    def injecting(self) -> set[str]:
        """The participants with a plant or a battery of any weight."""
        net: Counter[str] = Counter()
        weighed = 10 * (self.resources.injection.sum(axis=0)) - self.resources.withdrawal.sum(
            axis=0
        )
        for owner, mwh in zip(self.owners, weighed.tolist(), strict=True):
            net[owner or ""] += mwh
        return {owner for owner, mwh in net.items() if mwh >= 0}

    @cached_property
    def contract_days(self) -> Counter[Pair]:
        return Counter(pair for day in self.days for pair in day.contracts)

    @cached_property
    def regular_contracts(self) -> list[tuple[str, str, Quantity]]:
        """The pairs that have a quantity on most of the days on which any has."""
        days, with_any = self.contract_days, sum(bool(day.contracts) for day in self.days)
        return [
            (*pair, Quantity(self.contracts[pair]))
            for pair in sorted(days)
            if 2 * days[pair] > with_any
        ]

    @cached_property
    def contracts(self) -> dict[Pair, int]:
        contracts: dict[Pair, int] = defaultdict(int)
        for day in self.days:
            for pair, mwh in day.contracts.items():
                contracts[pair] += mwh
        return dict(contracts)

    def at_the_mean_price(self, mwh: int) -> Money:
        return pesos(
            abs(mwh * total(self.mean_price)) // max(1, int(np.count_nonzero(self.mean_price)))
        )

    def worth(self, row: int, mwh: int, column: int | None = None) -> Money:
        """Energy at a day's mean price: a resource's own, or else the market's."""
        prices = self.days[row].prices
        if column is not None and prices.priced[column]:
            return pesos(abs(mwh * int(prices.mean[column])))
        return pesos(abs(mwh * total(prices.mean)) // max(1, int(np.count_nonzero(prices.priced))))

    @cached_property
    def congested(self) -> list[str]:
        """Those whose charges owe more than the others' do to a few days, as when a line is out."""
        weights: dict[str, Fraction | None] = {}
        for owner, daily in self._daily_charges().items():
            if charged := [charge for charge in daily if charge]:
                usual = median_low(charged) * len(charged)
                weights[owner] = Fraction(sum(charged), usual) if usual > 0 else None
        common = median_low(
            [weight for weight in weights.values() if weight is not None] or [Fraction(1)]
        )
        steady = (common / _UNEVEN, common * _UNEVEN)
        return sorted(
            name for name, w in weights.items() if w is None or not steady[0] <= w <= steady[1]
        )

    def _daily_charges(self) -> dict[str, list[int]]:
        """Roughly each buyer's LRCC: its nodes' loss and congestion, less those of its contracts' sellers."""
        column, injecting = self.registry.column, self.injecting
        loads = [
            (n, owner) for n, owner in enumerate(self.owners) if owner and owner not in injecting
        ]
        charges = {owner: [0] * len(self.days) for _, owner in loads}
        for row, day in enumerate(self.days):
            rate, withdrawal = day.prices.charge.tolist(), day.energy.withdrawal.tolist()
            for n, owner in loads:
                charges[owner][row] += rate[n] * withdrawal[n]
            for (seller, buyer), mwh in day.contracts.items():
                payer = self.owners[column[buyer]] if buyer in column else buyer
                if payer in charges and seller in column:
                    charges[payer][row] -= rate[column[seller]] * mwh
        return charges

    @cached_property
    def regions_of(self) -> dict[str | None, set[int]]:
        """Each participant's."""
        regions = defaultdict(set)
        for owner, region in zip(self.owners, self.days[-1].region.tolist(), strict=True):
            regions[owner].add(region)
        return regions


def totals_of(day: date, injection: int, withdrawal: int, value: int) -> DayTotals:
    losses = loss_percent(injection, withdrawal)
    return DayTotals(
        day,
        Quantity(injection),
        Quantity(withdrawal),
        None if losses is None else Quantity.rounded(losses),
        Quantity(divide(value, withdrawal)) if withdrawal else None,
    )


def profile_of(period: str, figures: Figures | None, surplus: Surplus | None) -> PeriodProfile:
    return PeriodProfile(
        period=period,
        surplus=surplus.amount if surplus else None,
        lrcc=dict(sorted(surplus.lrcc.items())) if surplus else {},
        withdrawal=dict(sorted((surplus.withdrawal or {}).items())) if surplus else {},
        days=figures.totals if figures else [],
        resources=figures.resources.levels() if figures else {},
        contracts=figures.regular_contracts if figures else [],
        meters=figures.meters.levels() if figures and figures.meters else {},
        congested=figures.congested if figures else [],
    )
