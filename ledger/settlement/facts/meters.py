"""Which resource each meter measures at each time, with its direction, multiplier and backup."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.messages.facts import MeterRegistered
from ledger.messages.lookalikes import lookalike_note
from ledger.rules.arrays import BigInts, Ints, Mask
from ledger.rules.calendar import Interval
from ledger.rules.money import MILLION
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import (
    NOBODY,
    ChangePoints,
    intervals_between,
    latest_started,
    start_order,
)

_MULTIPLIER_OF_ONE = MILLION  # multipliers are in millionths


class MeterPeriod(NamedTuple):
    """One registration period of a meter.

    Attributes:
        sign: 1 if the `received` channel is an injection, and -1 if it is a withdrawal.
        multiplier: The factor for the meter's net energy, in millionths.
        backup_for: The main meter, if this meter is its backup.
        receipt: The receipt of the registration message.
    """

    first: int
    last: int
    resource: str
    sign: int
    multiplier: int
    backup_for: str | None
    receipt: int


def read_meter_periods(facts: Facts) -> dict[str, list[MeterPeriod]]:
    """Return each meter's registration periods, in order of their start."""
    registrations = facts.current(MeterRegistered).values()
    periods: dict[str, list[MeterPeriod]] = defaultdict(list)
    for recorded in sorted(registrations, key=lambda recorded: start_order(recorded.fact.since)):
        fact = recorded.fact
        first, last = intervals_between(fact.since, fact.until)
        period = MeterPeriod(
            first=first,
            last=last,
            resource=fact.resource,
            sign=1 if fact.delivered == "withdrawal" else -1,
            multiplier=_MULTIPLIER_OF_ONE if fact.multiplier is None else fact.multiplier.units,
            backup_for=fact.backup_for,
            receipt=recorded.receipt,
        )
        periods[fact.meter].append(period)
    return dict(periods)


class MeterMultipliers:
    """The multipliers of the meters that ever have one other than 1."""

    def __init__(self, facts: Facts) -> None:
        """Keep the registration periods of each meter that ever has a multiplier other than 1."""
        self._periods = {
            meter: periods
            for meter, periods in read_meter_periods(facts).items()
            if any(period.multiplier != _MULTIPLIER_OF_ONE for period in periods)
        }
        self._changes = _find_change_points(self._periods)
        # The multipliers between two changes, by the number of changes that came before.
        self._by_change_count: dict[int, dict[str, int]] = {}

    def on(self, day: date) -> list[tuple[range, dict[str, int]]]:
        """Split a day's slots into ranges, each with the multipliers by meter in millionths.

        The list is empty if no meter has a multiplier.
        """
        if not self._periods:
            return []
        return [
            (slots, self._multipliers_in(Interval.at(day, slots[0])))
            for slots in self._changes.split_day(day)
        ]

    def _multipliers_in(self, interval: int) -> dict[str, int]:
        """Return each meter's multiplier in an interval, in millionths.

        The result is cached until the next change of any registration.
        """
        change_count = self._changes.count_up_to(interval)
        if change_count not in self._by_change_count:
            self._by_change_count[change_count] = {
                meter: latest_started(periods, interval).multiplier
                for meter, periods in self._periods.items()
            }
        return self._by_change_count[change_count]


def _find_change_points(periods: Mapping[str, list[MeterPeriod]]) -> ChangePoints:
    """Return the intervals at which any meter's registration starts or stops applying."""
    return ChangePoints(
        (period.first, period.last) for of_meter in periods.values() for period in of_meter
    )


class MeterAssignment:
    """The assignment of meters to resources between two changes of registration.

    A backup meter is never added to its resource, so it does not count as in service.

    Attributes:
        resource: For each meter, its resource's column, or NOBODY unless it is in service.
        registered_resource: The same as `resource`, but with the backup meters' resources too.
        backup: For each meter, the column of its backup, or NOBODY.
        sign: For each meter, the sign that turns its net received energy into injection.
        receipt: For each meter, the receipt of its registration.
        meters: The columns of the meters in service, sorted by resource.
        has_meters: For each resource, whether any of its meters is in service.
        hold_reasons: The problems in the backup meters' registrations.
    """

    def __init__(
        self, periods: Mapping[str, MeterPeriod], interval: int, resource_columns: Mapping[str, int]
    ) -> None:
        """Assign the meters that are in service in an interval to their resources.

        `periods` has each meter's latest registration as of `interval`, in column order.
        """
        self.registered_resource: Ints = np.full(len(periods), NOBODY, np.int64)
        for column, period in enumerate(periods.values()):
            if period.first <= interval <= period.last:
                self.registered_resource[column] = resource_columns[period.resource]
        is_backup = np.array([period.backup_for is not None for period in periods.values()], bool)
        self.resource: Ints = np.where(is_backup, NOBODY, self.registered_resource)
        self.sign: Ints = np.array([period.sign for period in periods.values()], np.int64)
        self.receipt: Ints = np.array([period.receipt for period in periods.values()], np.int64)
        self.any_reversed = bool((self.sign < 0).any())

        self.backup: Ints = np.full(len(periods), NOBODY, np.int64)
        self.hold_reasons: list[Diagnostic] = []
        self._link_backups(periods, is_backup & (self.registered_resource != NOBODY))

        in_resource_order = np.argsort(self.resource, kind="stable")
        self.meters: Ints = in_resource_order[self.resource[in_resource_order] != NOBODY]
        # Resource r has the meters from position _starts[r] up to position _starts[r + 1].
        resource_bounds = np.arange(len(resource_columns) + 1)
        self._starts = np.searchsorted(self.resource[self.meters], resource_bounds)
        self.has_meters: Mask = np.diff(self._starts) > 0

    def _link_backups(self, periods: Mapping[str, MeterPeriod], is_active_backup: Mask) -> None:
        """Enter each active backup under its main meter, or else add a reason to hold the run."""
        ids = list(periods)
        column_of = {meter: column for column, meter in enumerate(ids)}
        for backup in np.flatnonzero(is_active_backup).tolist():
            main_id = periods[ids[backup]].backup_for or ""
            main = column_of.get(main_id)
            if main is None or is_active_backup[main]:
                self.hold_reasons.append(_describe_unknown_main(ids[backup], main_id, ids))
            elif self.backup[main] != NOBODY:
                backups = [ids[self.backup[main]], ids[backup]]
                self.hold_reasons.append(_describe_two_backups(main_id, backups))
            else:
                self.backup[main] = backup

    def meters_of(self, resource: int) -> list[int]:
        """Return the columns of the meters in service at the resource with this column."""
        start, stop = self._starts[resource : resource + 2]
        meters: list[int] = self.meters[start:stop].tolist()
        return meters

    def select_in_service(self, by_meter: BigInts) -> BigInts:
        """Copy a (times, all meters) table's columns for the meters in service, by resource."""
        return by_meter.take(self.meters, axis=1)

    def sum_by_resource(self, in_service: BigInts) -> BigInts:
        """Add up a (times, meters in service) table into a (times, resources) table.

        Each resource's meters are adjacent, so its sum is a difference of two running sums.
        """
        sum_type = np.int32 if in_service.itemsize == 1 else np.int64
        running_sum: BigInts = np.empty((len(in_service), len(self.meters) + 1), sum_type)
        running_sum[:, 0] = 0
        np.cumsum(in_service, axis=1, dtype=sum_type, out=running_sum[:, 1:])
        return np.diff(running_sum.take(self._starts, axis=1), axis=1)


def _describe_unknown_main(backup: str, main: str, registered: list[str]) -> Diagnostic:
    return Diagnostic(
        "unknown_main_meter",
        f"{backup} is the backup for {main}{lookalike_note(main, registered)}, "
        "which is not registered as a main meter",
        hint=f"register {main}, or revise `backup_for` of {backup} (wesm.meter.registered)",
        values={"meter": backup, "backup_for": main},
    )


def _describe_two_backups(main: str, backups: list[str]) -> Diagnostic:
    return Diagnostic(
        "two_backup_meters",
        f"meter {main} has two backups at the same time: {' and '.join(backups)}",
        hint="revise one backup's registration with `until` or `from` (wesm.meter.registered)",
        values={"meter": main, "backups": backups},
    )


class DayAssignments:
    """One day's assignments of meters, with lookups for lists of slots and meter columns.

    Attributes:
        ranges: The day's ranges of five-minute slots, each with the assignment that applies.
    """

    def __init__(self, ranges: list[tuple[range, MeterAssignment]]) -> None:
        self.ranges = ranges
        self._assignments = [assignment for _, assignment in ranges]
        self._range_of_slot = index_ranges([slots for slots, _ in ranges])

    def at(self, slot: int) -> MeterAssignment:
        """Return which resource each meter is registered to in a five-minute slot."""
        return self._assignments[int(self._range_of_slot[slot])]

    def _look_up(self, by_range: list[Ints], slot: Ints, meter: Ints) -> Ints:
        """Return each meter's item in the array of the range that contains its slot."""
        values: Ints = np.array(by_range)[self._range_of_slot[slot], meter]
        return values

    def resource(self, slot: Ints, meter: Ints) -> Ints:
        """Return each meter's resource in its slot, or NOBODY unless it is then in service."""
        return self._look_up([found.resource for found in self._assignments], slot, meter)

    def registered_resource(self, slot: Ints, meter: Ints) -> Ints:
        """Return each meter's resource in its slot, even for a backup meter, or else NOBODY."""
        by_range = [found.registered_resource for found in self._assignments]
        return self._look_up(by_range, slot, meter)

    def sign(self, slot: Ints, meter: Ints) -> Ints:
        """Return the sign that turns each meter's net received energy into injection."""
        return self._look_up([found.sign for found in self._assignments], slot, meter)

    def backup(self, slot: Ints, meter: Ints) -> Ints:
        """Return the column of each meter's backup in its slot, or NOBODY."""
        return self._look_up([found.backup for found in self._assignments], slot, meter)


def index_ranges(slot_ranges: list[range]) -> Ints:
    """Return, for each slot of a day, the index of the range that contains it.

    The ranges must be in order and cover the whole day.
    """
    return np.repeat(np.arange(len(slot_ranges)), [len(slots) for slots in slot_ranges])


class MeterRegistry:
    """All registered meters, and their assignment to resources over time.

    Attributes:
        registration_periods: Each meter's periods in order of start. Meters are sorted by id.
        column: Each meter's column in tables by meter.
    """

    def __init__(
        self, periods: dict[str, list[MeterPeriod]], resource_columns: Mapping[str, int]
    ) -> None:
        self.registration_periods = dict(sorted(periods.items()))
        self.column = {meter: column for column, meter in enumerate(self.registration_periods)}
        self._resource_columns = resource_columns
        self._changes = _find_change_points(periods)
        self._assignments: dict[int, MeterAssignment] = {}

    def assignments(self, day: date) -> list[tuple[range, MeterAssignment]]:
        """Split a day's five-minute slots into ranges, each with the assignment that applies."""
        return [
            (slots, self._assignment_in(Interval.at(day, slots[0])))
            for slots in self._changes.split_day(day)
        ]

    def on(self, day: date) -> DayAssignments:
        """Return the assignments of meters to resources throughout a trading date."""
        return DayAssignments(self.assignments(day))

    def _assignment_in(self, interval: int) -> MeterAssignment:
        """Return the assignment in an interval. It is built once for each set of registrations."""
        change_count = self._changes.count_up_to(interval)
        if change_count not in self._assignments:
            periods = {
                meter: latest_started(of_meter, interval)
                for meter, of_meter in self.registration_periods.items()
            }
            assignment = MeterAssignment(periods, interval, self._resource_columns)
            self._assignments[change_count] = assignment
        return self._assignments[change_count]
