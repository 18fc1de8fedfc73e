"""The energy of each resource and meter, summed by trading date."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ledger.checks.figures.tables import count_by_column, join_rows, on_any_day, true_indexes
from ledger.domain.review import Level
from ledger.messages.rows import METER_DATA, READINGS, RowKind
from ledger.rules.arrays import BigInts, Ints, Mask
from ledger.rules.calendar import SLOTS
from ledger.rules.money import KWH_IN_MWH, MILLION
from ledger.settlement.facts.registry import NOBODY, Registry
from ledger.settlement.trading.trading_day import TradingDay

# Marks a day on which too few intervals have a reading to tell the day's energy.
UNKNOWN = -1
MILLIONTHS_PER_KWH = MILLION // KWH_IN_MWH

# A day's fingerprint is the sum of its readings times these large, unrelated weights. The sum may
# overflow: equal readings still give equal fingerprints, and others practically never do.
_FINGERPRINT_WEIGHTS = np.array([pow(3, slot + 40, 2**61 - 1) for slot in range(SLOTS)])


@dataclass(frozen=True)
class DayEnergy:
    """One day's readings in brief. Each array has an item for each resource, or for each meter.

    Attributes:
        injection: In millionths of a MWh.
        withdrawal: In millionths of a MWh, as a positive number.
        reported: The number of intervals that have a reading.
        active: The number of intervals whose reading is not zero.
        constant: Whether every interval has the same reading.
        fingerprint: Equal for two resources whose readings are equal in every interval.
    """

    injection: Ints
    withdrawal: Ints
    reported: Ints
    active: Ints
    constant: Mask
    fingerprint: Ints

    @classmethod
    def empty(cls, width: int) -> Self:
        zeros = np.zeros(width, np.int64)
        return cls(zeros, zeros, zeros, zeros, np.zeros(width, bool), zeros)

    @classmethod
    def summarize(cls, mwh: Ints, withdrawal: Ints, reported: Mask) -> Self:
        """Sum up tables that have a row for each interval. `mwh` is negative for a withdrawal."""
        withdrawn = withdrawal.sum(axis=0)
        return cls(
            injection=mwh.sum(axis=0) + withdrawn,
            withdrawal=withdrawn,
            reported=count_by_column(reported),
            active=count_by_column(mwh != 0),
            constant=np.asarray((mwh == mwh[0]).all(axis=0)),
            fingerprint=np.einsum("ij,i->j", mwh, _FINGERPRINT_WEIGHTS[: len(mwh)]),
        )


@dataclass(frozen=True)
class DayMeters:
    """Each meter's energy on one day, counted in five-minute slots, and its resource's column."""

    energy: DayEnergy
    resource: Ints


def interval_rows(day: TradingDay) -> slice:
    """Return the rows of a day's five-minute grids that end one of the market's intervals."""
    return slice(day.step - 1, None, day.step)


def withdrawal_by_interval(day: TradingDay) -> Ints:
    """Return the day's withdrawal by interval and resource, reusing the tables of its trading."""
    return join_rows([part.intervals.withdrawal for part in day.parts])


def measure_resources(day: TradingDay, withdrawal: Ints) -> DayEnergy:
    """Sum up each resource's day. Estimates and schedules that the run uses count as readings."""
    rows = interval_rows(day)
    reported = day.metered[rows]
    if day.estimates:
        reported = reported | (day.unmetered & ~day.gaps)[rows]
    if day.allow_gaps:
        reported = reported | day.scheduled[rows]
    return DayEnergy.summarize(day.mwh[rows], withdrawal, reported)


def measure_meters(day: TradingDay) -> DayMeters | None:
    """Sum up each meter's day, by its registration at noon. Return None if no meter sent data.

    The result has the totals and the resource of each registered meter. Energy is signed so that
    injection is positive, and a meter that is out of service counts as having no data.
    """
    meters = day.readings.meters
    grid = meters.grid
    if not grid:
        return None
    assignment = meters.assignment_at(SLOTS // 2)
    mwh = grid.coarse("mwh")[:, : meters.registered]
    present = grid.coarse_present[:, : meters.registered]
    in_service = assignment.resource != NOBODY
    if assignment.any_reversed or not in_service.all():
        mwh = mwh * np.where(in_service, assignment.sign, 0)
        present = present & in_service
    energy = DayEnergy.summarize(mwh, -np.minimum(mwh, 0), present)
    # Each row of the coarse grid stands for `grain` five-minute slots.
    in_slots = replace(
        energy, reported=energy.reported * grid.grain, active=energy.active * grid.grain
    )
    return DayMeters(in_slots, assignment.resource)


class PeriodEnergy:
    """The fields of `DayEnergy` as tables, by day and by resource or meter.

    Attributes:
        kind: The kind of row that the energy comes from.
        resource: For each column, the registry's column of the resource that it belongs to.
        step: The five-minute slots in each interval that `reported` and `active` count.
        comparable: Whether at least half of the day has readings, so that it can stand for a day.
    """

    def __init__(
        self,
        kind: RowKind,
        names: Sequence[str],
        resource: Sequence[int],
        days: Sequence[DayEnergy],
        step: int,
    ) -> None:
        """Stack each day's figures into (days, columns) tables.

        A day is comparable for a column if at least half of it has readings.
        """
        self.kind = kind
        self.names = names
        self.resource = resource
        self.step = step
        self.injection: Ints = np.array([day.injection for day in days])
        self.withdrawal: Ints = np.array([day.withdrawal for day in days])
        self.reported: Ints = np.array([day.reported for day in days])
        self.active: Ints = np.array([day.active for day in days])
        self.constant: Mask = np.array([day.constant for day in days])
        self.fingerprint: Ints = np.array([day.fingerprint for day in days])
        self.reported_slots: Ints = self.reported * step
        self.comparable: Mask = self.reported_slots >= SLOTS // 2

    @classmethod
    def of_resources(cls, registry: Registry, days: Sequence[DayEnergy], step: int) -> Self:
        return cls(READINGS, registry.resources, range(len(registry.resources)), days, step)

    @classmethod
    def of_meters(cls, registry: Registry, days: Sequence[DayMeters | None]) -> Self | None:
        """Tabulate the meters, each under its last resource. Return None if none has any data."""
        names = list(registry.meters.column)
        if not names or not any(days):
            return None
        resource = last_assigned([day.resource for day in days if day])
        energy = [day.energy if day else DayEnergy.empty(len(names)) for day in days]
        return cls(METER_DATA, names, resource.tolist(), energy, step=1)

    def five_minute_mean(self, energy: Ints) -> Ints:
        """Divide a table of daily energy by the number of five-minute slots that have readings."""
        mean: Ints = energy // np.maximum(self.reported_slots, 1)
        return mean

    @cached_property
    def daily_kwh(self) -> Ints:
        """The injection and the withdrawal in kWh, as an array of shape (2, days, columns).

        A day with gaps is scaled up to a whole day, or is UNKNOWN if it is not comparable. Values
        are rounded up, so that zero means that every reading was zero.
        """
        energy = np.array([self.injection, self.withdrawal])
        kwh = -(-energy // MILLIONTHS_PER_KWH)
        whole_day = kwh * SLOTS // np.maximum(self.reported_slots, 1)
        return np.where(self.comparable, whole_day, UNKNOWN)

    def names_where(self, table: BigInts) -> list[str]:
        """Return the names of the columns in which a table is true or not zero on any day."""
        return [self.names[column] for column in true_indexes(on_any_day(table))]

    def mean_levels(self) -> dict[str, Level]:
        """Return each name's mean energy in five minutes, over its comparable days."""
        slots = (self.reported_slots * self.comparable).sum(axis=0)
        divisor = np.maximum(slots, 1)
        injection = ((self.injection * self.comparable).sum(axis=0) // divisor).tolist()
        withdrawal = ((self.withdrawal * self.comparable).sum(axis=0) // divisor).tolist()
        return {
            self.names[column]: Level(injection[column], withdrawal[column])
            for column in true_indexes(slots)
        }


def last_assigned(in_time_order: Sequence[Ints]) -> Ints:
    """Return for each position the last value among the arrays that is not NOBODY, if any."""
    latest = in_time_order[0]
    for assigned in in_time_order[1:]:
        latest = np.where(assigned == NOBODY, latest, assigned)
    return latest
