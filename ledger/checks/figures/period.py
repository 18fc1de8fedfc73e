"""A period's daily figures as tables, and the profile that a run records of the period."""

from collections import Counter
from collections.abc import Iterable
from datetime import date
from fractions import Fraction
from functools import cached_property
from statistics import median_low

import numpy as np

from ledger.checks.figures.day import ContractPair, DayFigures, EnergyBalance
from ledger.checks.figures.energy import PeriodEnergy, last_assigned
from ledger.checks.figures.tables import days_with_any, exact_sum
from ledger.domain.review import DayTotals, PeriodProfile
from ledger.rules.arrays import BigInts, Ints, Mask
from ledger.rules.money import Money, Quantity, divide, pesos
from ledger.settlement.facts.registry import NOBODY, Registry
from ledger.settlement.trading.surplus import Surplus

# A load may inject a little, from rooftop solar for example. It withdraws over ten times as much.
LOAD_WITHDRAWAL_RATIO = 10
# A participant counts as congested if its peak days weigh this much more, or less, than others'.
_CONGESTION_FACTOR = Fraction(13, 10)


class PeriodFigures:
    """Tables have a row for each day and a column for each resource, in millionths.

    Wherever the checks speak of a `day` number, it is a row of these tables.
    """

    def __init__(self, registry: Registry, days: Iterable[DayFigures], step: int) -> None:
        """Put the measured days in date order, and stack their figures into tables by day."""
        self.registry = registry
        self.step = step
        self.days = sorted(days, key=lambda day: day.date)
        self.dates = [day.date for day in self.days]
        energy = [day.energy for day in self.days]
        self.resources = PeriodEnergy.of_resources(registry, energy, step)
        self.meters = PeriodEnergy.of_meters(registry, [day.meters for day in self.days])
        self.sold: Ints = np.array([day.sold for day in self.days])
        self.bought: Ints = np.array([day.bought for day in self.days])
        self.priced: Ints = np.array([day.prices.priced for day in self.days])
        self.mean_price: Ints = np.array([day.prices.mean for day in self.days])
        self.balances = [
            EnergyBalance(exact_sum(day.injection), exact_sum(day.withdrawal)) for day in energy
        ]

    def dates_of(self, days: Iterable[int]) -> list[date]:
        return [self.dates[day] for day in days]

    def dates_where(self, table: Mask) -> list[date]:
        """Return the dates on which a table by day and resource has any true cell."""
        return self.dates_of(days_with_any(table))

    def balance_over(self, days: Iterable[int]) -> EnergyBalance:
        """Return the whole market's injection and withdrawal, summed over some days."""
        balances = [self.balances[day] for day in days]
        return EnergyBalance(
            supply=sum(balance.supply for balance in balances),
            demand=sum(balance.demand for balance in balances),
        )

    @cached_property
    def total_balance(self) -> EnergyBalance:
        return self.balance_over(range(len(self.days)))

    @cached_property
    def owners(self) -> list[str | None]:
        """Each resource's last owner in the period, or None if it had none."""
        numbers = last_assigned([day.owner for day in self.days]).tolist()
        return [None if number == NOBODY else self.registry.owners[number] for number in numbers]

    @cached_property
    def owner_by_resource(self) -> dict[str, str | None]:
        return dict(zip(self.registry.resources, self.owners, strict=True))

    @cached_property
    def regions(self) -> list[int]:
        """The number of each resource's last region in the period."""
        regions: list[int] = last_assigned([day.region for day in self.days]).tolist()
        return regions

    @cached_property
    def comparable_days(self) -> list[int]:
        """The days on which some resource has readings for at least half of the day."""
        return days_with_any(self.resources.comparable)

    @cached_property
    def totals(self) -> list[DayTotals]:
        """Each day's injection, withdrawal, losses and load-weighted price."""
        return [
            make_day_totals(day.date, balance, day.withdrawn_value)
            for day, balance in zip(self.days, self.balances, strict=True)
        ]

    @cached_property
    def usual_loss_percent(self) -> Fraction:
        """The losses of the period's median day, as a percentage of its withdrawal."""
        losses = [day.loss_percent.exact for day in self.totals if day.loss_percent is not None]
        return median_low(losses or [Fraction(0)])

    @cached_property
    def injecting_participants(self) -> set[str]:
        """The participants that inject too much to be loads: the owners of plants and batteries."""
        injection = self.sum_by_owner(self.resources.injection)
        withdrawal = self.sum_by_owner(self.resources.withdrawal)
        return {
            owner
            for owner in injection
            if LOAD_WITHDRAWAL_RATIO * injection[owner] >= withdrawal[owner]
        }

    def sum_by_owner(self, table: Ints) -> Counter[str]:
        """Add up a table by day and resource for each participant that owns a resource."""
        sums: Counter[str] = Counter()
        for owner, value in zip(self.owners, table.sum(axis=0).tolist(), strict=True):
            if owner:
                sums[owner] += value
        return sums

    @cached_property
    def contract_energy(self) -> Counter[ContractPair]:
        """Each contract's energy in the whole period."""
        energy: Counter[ContractPair] = Counter()
        for day in self.days:
            energy.update(day.contracts)
        return energy

    @cached_property
    def contract_day_counts(self) -> Counter[ContractPair]:
        """The number of days on which each contract has a quantity."""
        return Counter(pair for day in self.days for pair in day.contracts)

    @cached_property
    def market_prices(self) -> Ints:
        """Each day's mean price over the nodes. A day with no prices gets the period's mean."""
        nodes = np.count_nonzero(self.priced, axis=1)
        daily_mean = self.mean_price.sum(axis=1) // np.maximum(nodes, 1)
        period_mean = exact_sum(daily_mean) // max(1, int(np.count_nonzero(nodes)))
        return np.where(nodes > 0, daily_mean, period_mean)

    @cached_property
    def node_prices(self) -> Ints:
        """Each resource's mean price on each day, or the market's if it has none on that day."""
        return np.where(self.priced > 0, self.mean_price, self.market_prices[:, None])

    def value_at_mean_price(self, mwh: int) -> Money:
        """Value millionths of a MWh at the mean price of the period, as a positive amount."""
        return pesos(abs(mwh * exact_sum(self.market_prices)) // len(self.days))

    def value_on_day(self, day: int, mwh: int) -> Money:
        """Value millionths of a MWh at the market's mean price of a day, as a positive amount."""
        return pesos(abs(mwh * int(self.market_prices[day])))

    def value_at_node(self, resource: int, mwh_by_day: dict[int, int]) -> Money:
        """Value energy at one resource's daily prices, and return the size of the net amount."""
        prices = self.node_prices[:, resource].tolist()
        return pesos(abs(sum(mwh * prices[day] for day, mwh in mwh_by_day.items())))

    def value_of_table(self, mwh: BigInts) -> Money:
        """Value a table of energy by day and resource at each node's prices, whatever the signs."""
        cells = mwh != 0
        return pesos(exact_sum(np.abs(mwh[cells].astype(object) * self.node_prices[cells])))


def make_day_totals(day: date, balance: EnergyBalance, withdrawn_value: int) -> DayTotals:
    """Return a day's totals. `withdrawn_value` is the sum of price times withdrawal."""
    loss_percent = balance.loss_percent
    price = Quantity(divide(withdrawn_value, balance.demand)) if balance.demand else None
    return DayTotals(
        date=day,
        injection_mwh=Quantity(balance.supply),
        withdrawal_mwh=Quantity(balance.demand),
        loss_percent=None if loss_percent is None else Quantity.rounded(loss_percent),
        load_weighted_price=price,
    )


def make_profile(
    period: str, figures: PeriodFigures | None, surplus: Surplus | None
) -> PeriodProfile:
    """Sum up a period from its interval figures and its surplus, either of which may be unknown."""
    return PeriodProfile(
        period=period,
        surplus=surplus.amount if surplus else None,
        lrcc=dict(sorted(surplus.lrcc.items())) if surplus else {},
        withdrawal=dict(sorted((surplus.withdrawal or {}).items())) if surplus else {},
        days=figures.totals if figures else [],
        resources=figures.resources.mean_levels() if figures else {},
        contracts=_find_regular_contracts(figures) if figures else [],
        meters=figures.meters.mean_levels() if figures and figures.meters else {},
        congested=_find_congested_participants(figures) if figures else [],
    )


def _find_regular_contracts(figures: PeriodFigures) -> list[tuple[str, str, Quantity]]:
    """Return the seller, buyer and energy of each contract that is declared on most days.

    Days on which no contract at all is declared do not count.
    """
    days_with_contracts = sum(1 for day in figures.days if day.contracts)
    return [
        (seller, buyer, Quantity(figures.contract_energy[seller, buyer]))
        for (seller, buyer), days in sorted(figures.contract_day_counts.items())
        if 2 * days > days_with_contracts
    ]


def _find_congested_participants(figures: PeriodFigures) -> list[str]:
    """Return the buyers whose charges depend on a few days, as when a line near them is out.

    A buyer's peakiness is its mean daily charge divided by its median one. A buyer is congested if
    that differs much from the median buyer's, or if its median charge is not positive.
    """
    congested = []
    peakiness = {}
    for owner, daily_charges in _estimate_daily_charges(figures).items():
        charges = [charge for charge in daily_charges if charge]
        if not charges:
            continue
        median_charge = median_low(charges)
        if median_charge > 0:
            peakiness[owner] = Fraction(sum(charges), median_charge * len(charges))
        else:
            congested.append(owner)
    usual = median_low(list(peakiness.values()) or [Fraction(1)])
    lowest = usual / _CONGESTION_FACTOR
    highest = usual * _CONGESTION_FACTOR
    congested += [owner for owner, ratio in peakiness.items() if not lowest <= ratio <= highest]
    return sorted(congested)


def _estimate_daily_charges(figures: PeriodFigures) -> dict[str, list[int]]:
    """Estimate each buyer's LRCC on each day, from daily means.

    That is the loss and congestion on its withdrawal, less that at the sellers of its contracts.
    """
    column_of = figures.registry.column
    loads = [
        (column, owner)
        for column, owner in enumerate(figures.owners)
        if owner and owner not in figures.injecting_participants
    ]
    charges = {owner: [0] * len(figures.days) for _, owner in loads}
    for index, day in enumerate(figures.days):
        rates = day.prices.mean_charge.tolist()
        withdrawal = day.energy.withdrawal.tolist()
        for column, owner in loads:
            charges[owner][index] += rates[column] * withdrawal[column]
        for (seller, buyer), mwh in day.contracts.items():
            payer = figures.owner_by_resource.get(buyer, buyer)
            if payer in charges and seller in column_of:
                charges[payer][index] -= rates[column_of[seller]] * mwh
    return charges
