"""Each resource's or meter's daily energy in a period, next to its own history of up to a year."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from statistics import median_low

import numpy as np

from ledger.checks.figures.energy import MILLIONTHS_PER_KWH, UNKNOWN, PeriodEnergy
from ledger.checks.figures.history import EnergyHistory
from ledger.checks.figures.period import LOAD_WITHDRAWAL_RATIO, PeriodFigures
from ledger.checks.figures.tables import column_means, column_medians, exact_sum, on_any_day
from ledger.rules.arrays import Ints, Mask
from ledger.rules.calendar import DAYS_PER_WEEK, SLOTS, trading_dates
from ledger.rules.money import Money
from ledger.rules.retention import preceding_periods

# Ratios are held in thousandths, so this is a ratio of one.
RATIO_ONE = 1000
# A load's present size is taken from its latest four weeks, so that each weekday weighs the same.
RECENT_DAYS = 4 * DAYS_PER_WEEK
# A load needs to have drawn on this many days before the period to have a history to go by.
_MIN_HISTORY_DAYS = DAYS_PER_WEEK
# The roles of participants whose resources are loads.
_BUYER_ROLES = ("du", "dws")


@dataclass(frozen=True)
class DailyKwh:
    """Tables by day and by resource or meter, in kWh. The history comes first, then the period.

    A day with too few readings is UNKNOWN in both tables. `start` is the row of the period's first
    day, so the period's day number `n` is in row `start + n`.
    """

    dates: list[date]
    start: int
    injection: Ints
    withdrawal: Ints

    @cached_property
    def known(self) -> Mask:
        return np.asarray(self.withdrawal != UNKNOWN)

    @cached_property
    def zero(self) -> Mask:
        """Where every reading of the day is zero."""
        return np.asarray((self.withdrawal == 0) & (self.injection == 0))

    @cached_property
    def drawing(self) -> Mask:
        """Where the day is that of a load: it withdraws, and injects little or nothing."""
        return np.asarray(self.known & (LOAD_WITHDRAWAL_RATIO * self.injection < self.withdrawal))

    @cached_property
    def has_history(self) -> Mask:
        """Mark the columns that drew on enough days before the period to be compared."""
        return np.asarray(self.drawing[: self.start].sum(axis=0) >= _MIN_HISTORY_DAYS)

    def reference_days(self, day_count: int) -> Mask:
        """Mark the days from which each load's usual withdrawal is calculated, as their median.

        These are the last `day_count` days before the period on which the load drew energy. A load
        with too little history uses the days of the period itself.
        """
        in_history = keep_last(self.drawing[: self.start], day_count) & self.has_history
        in_period = self.drawing[self.start :] & ~self.has_history
        # Drop a day to make the count odd. If two loads were swapped for exactly half of the days,
        # both medians then come from the same half, and the other half shows the swap.
        has_even_count = in_period.sum(axis=0) % 2 == 0
        in_period &= ~(keep_last(in_period, 1) & has_even_count)
        return np.concatenate([in_history, in_period])


def keep_last(flags: Mask, count: int) -> Mask:
    """Return a copy of a mask in which only the last `count` true cells of each column are true."""
    rank_from_end = flags[::-1].cumsum(axis=0, dtype=np.int16)[::-1]
    kept: Mask = flags & (rank_from_end <= count)
    return kept


class Loads:
    """All resources, or all meters, with what the checks of single loads need to know of them.

    Attributes:
        energy: The period's own figures, by day number and column.
        daily: The history and the period together, in kWh a day.
        roles: For each column, the role of its resource's owner, or "" if none is registered.
        has_past: For each column, whether it has readings before the period.
        recent_injection: Each column's mean kWh a day in the latest four weeks of its history.
        market_ratio: For each row of `daily`, the market's demand in thousandths of its usual.
    """

    def __init__(
        self,
        figures: PeriodFigures,
        energy: PeriodEnergy,
        daily: DailyKwh,
        owner_roles: Mapping[str, str],
        market_ratio: Ints,
    ) -> None:
        """Look up each column's owner role, and average its last four weeks before the period."""
        self.figures = figures
        self.energy = energy
        self.names = energy.names
        self.daily = daily
        self.market_ratio = market_ratio
        resources = figures.registry.resources
        self.roles = [owner_roles.get(resources[column], "") for column in energy.resource]
        self.is_owned_by_buyer: Mask = np.isin(self.roles, _BUYER_ROLES)
        self.is_owned_by_generator: Mask = np.isin(self.roles, ["generator"])
        recent = keep_last(daily.known[: daily.start], RECENT_DAYS)
        self.has_past = on_any_day(recent)
        self.recent_injection = column_means(daily.injection[: daily.start], recent)
        self.recent_withdrawal = column_means(daily.withdrawal[: daily.start], recent)

    @cached_property
    def is_load(self) -> Mask:
        """Mark the columns that have mostly withdrawn energy, lately or in the period.

        A plant that is out of service draws a little too. So a generator's resource is a load only
        if it has a history and has never injected.
        """
        daily = self.daily
        active_days = (daily.known & ~daily.zero)[daily.start :].sum(axis=0)
        mostly_draws = 2 * daily.drawing[daily.start :].sum(axis=0) > active_days
        drew_lately = LOAD_WITHDRAWAL_RATIO * self.recent_injection < self.recent_withdrawal
        never_injected = self.has_past & ~on_any_day(daily.injection > 0)
        may_be_load = ~self.is_owned_by_generator | never_injected
        is_load: Mask = (mostly_draws | drew_lately) & may_be_load
        return is_load

    @cached_property
    def adjusted(self) -> Ints:
        """The daily withdrawal in kWh, without the ups and downs that the whole market shares.

        It has the rows of `daily`, and is UNKNOWN on days on which a column injects.
        """
        daily = self.daily
        adjusted = daily.withdrawal * RATIO_ONE // self.market_ratio[:, None]
        return np.where(daily.drawing | daily.zero, adjusted, UNKNOWN)

    @cached_property
    def usual(self) -> Ints:
        """Each load's usual daily withdrawal in kWh, without the swings of the whole market.

        It is the median of the last four weeks on which the load drew energy before the period. For
        a load with no history, it is the median within the period.
        """
        return column_medians(self.adjusted, self.daily.reference_days(RECENT_DAYS))

    def with_market_swings(self, adjusted_kwh: int, day: int) -> int:
        """Return what an adjusted daily withdrawal comes to on one of the period's days, in kWh."""
        return adjusted_kwh * int(self.market_ratio[self.daily.start + day]) // RATIO_ONE

    def mean_withdrawal(self, column: int, days: list[int]) -> int:
        """Return a column's mean withdrawal on some of the period's days, in kWh a day."""
        withdrawal = self.daily.withdrawal[self.daily.start :, column]
        return exact_sum(withdrawal[days]) // len(days)

    def errors_by_day(self, column: int, days: list[int], expected_kwh: int) -> dict[int, int]:
        """Return by how many millionths of a MWh a column withdraws more than expected on each day.

        `expected_kwh` is an adjusted daily withdrawal. Only intervals with readings count.
        """
        errors = {}
        for day in days:
            whole_day = self.with_market_swings(expected_kwh, day) * MILLIONTHS_PER_KWH
            expected = whole_day * int(self.energy.reported_slots[day, column]) // SLOTS
            errors[day] = int(self.energy.withdrawal[day, column]) - expected
        return errors

    def value(self, column: int, mwh_by_day: dict[int, int]) -> Money:
        """Value millionths of a MWh on some days at the prices of a column's resource."""
        return self.figures.value_at_node(self.energy.resource[column], mwh_by_day)

    def resource_name(self, column: int) -> str:
        return self.figures.registry.resources[self.energy.resource[column]]

    def subjects(self, *columns: int) -> list[str]:
        """Return the ids that a finding about some columns names: theirs, then their resources'."""
        names = [self.names[column] for column in columns]
        resources = [self.resource_name(column) for column in columns]
        return list(dict.fromkeys(names + resources))

    def label(self, column: int) -> str:
        """Name a column for a message, such as "LOAD-A (DU-1)" or "meter M1 of LOAD-A (DU-1)"."""
        resource = self.resource_name(column)
        label = resource
        columns_are_meters = self.energy is not self.figures.resources
        if columns_are_meters:
            label = f"meter {self.names[column]} of {resource}"
        owner = self.figures.owner_by_resource[resource]
        return f"{label} ({owner})" if owner and owner != resource else label


def compare_with_history(
    period: str, figures: PeriodFigures, history: EnergyHistory, owner_roles: Mapping[str, str]
) -> list[Loads]:
    """Join the period's daily energy with its history, for the checks of load sizes.

    The result has one `Loads` table for the meters, if there are any, and then one for the
    resources. Both carry the whole market's daily demand relative to its usual demand, so that a
    check can allow for weather and holidays.
    """
    resource_kwh = _join_with_history(period, figures, figures.resources, history)
    market_ratio = _measure_market_ratio(resource_kwh)
    loads = [Loads(figures, figures.resources, resource_kwh, owner_roles, market_ratio)]
    if figures.meters:
        meter_kwh = _join_with_history(period, figures, figures.meters, history)
        loads.insert(0, Loads(figures, figures.meters, meter_kwh, owner_roles, market_ratio))
    return loads


def _join_with_history(
    period: str, figures: PeriodFigures, energy: PeriodEnergy, history: EnergyHistory
) -> DailyKwh:
    """Put the period's daily totals after those of up to twelve periods before it."""
    periods = history.from_first_with_data(preceding_periods(period))
    past_dates = [day for past_period in periods for day in trading_dates(past_period)]
    tables = [history.daily_kwh(past_period, energy.kind, energy.names) for past_period in periods]
    injection, withdrawal = np.concatenate([*tables, energy.daily_kwh], axis=1)
    return DailyKwh(past_dates + figures.dates, len(past_dates), injection, withdrawal)


def _measure_market_ratio(resources: DailyKwh) -> Ints:
    """Return the market's demand on each day, in thousandths of its usual demand.

    It is the middle one of three figures: the median load's ratio to its own usual day, the ratio
    of the generation to its usual day, and one. So weather and holidays move it, since they show
    in both loads and generation. A mistake in the loads alone does not, even in a small market.
    """
    all_days = len(resources.dates)
    usual = column_medians(resources.withdrawal, resources.reference_days(all_days))
    load_ratios = resources.withdrawal * RATIO_ONE // np.maximum(usual, 1)
    median_load_ratio = column_medians(load_ratios.T, (resources.drawing & (usual > 0)).T)

    generation = np.maximum(resources.injection, 0).sum(axis=1)
    past_generation = generation[: resources.start]
    reference = past_generation if past_generation.any() else generation
    usual_generation = median_low(reference[reference > 0].tolist() or [1])
    generation_ratio = generation * RATIO_ONE // usual_generation

    ratios = np.array([median_load_ratio, generation_ratio, np.full(all_days, RATIO_ONE)])
    middle = np.sort(ratios, axis=0)[1]
    return np.where(middle > 0, middle, RATIO_ONE)
