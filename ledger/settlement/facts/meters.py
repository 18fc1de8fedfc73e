"""Which resource each meter measures at each time, and in which direction."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.messages.facts import MeterRegistered
from ledger.rules.arrays import BigInts, Ints, Mask
from ledger.rules.calendar import Interval
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import (
    NOBODY,
    ChangePoints,
    intervals_between,
    latest_started,
    start_order,
)


class MeterPeriod(NamedTuple):
    """One registration period of a meter.

    Attributes:
        sign: 1 if the `received` channel is an injection, and -1 if it is a withdrawal.
        receipt: The receipt of the registration message.
    """

    first: int
    last: int
    resource: str
    sign: int
    receipt: int


def read_meter_periods(facts: Facts) -> dict[str, list[MeterPeriod]]:
    """Return each meter's registration periods, in order of their start."""
    registrations = facts.current(MeterRegistered).values()
    periods: dict[str, list[MeterPeriod]] = defaultdict(list)
    for recorded in sorted(registrations, key=lambda recorded: start_order(recorded.fact.since)):
        fact = recorded.fact
        first, last = intervals_between(fact.since, fact.until)
        sign = 1 if fact.delivered == "withdrawal" else -1
        periods[fact.meter].append(MeterPeriod(first, last, fact.resource, sign, recorded.receipt))
    return dict(periods)


class MeterAssignment:
    """The assignment of meters to resources between two changes of registration.

    Attributes:
        resource: For each meter, its resource's column, or NOBODY while it is out of service.
        sign: For each meter, the sign that turns its net received energy into injection.
        receipt: For each meter, the receipt of its registration.
        meters: The columns of the meters in service, sorted by resource.
        has_meters: For each resource, whether any of its meters is in service.
    """

    def __init__(
        self, periods: Sequence[MeterPeriod], interval: int, resource_columns: Mapping[str, int]
    ) -> None:
        """`periods` has each meter's latest registration period as of `interval`."""
        self.resource: Ints = np.full(len(periods), NOBODY, np.int64)
        for meter, period in enumerate(periods):
            if period.first <= interval <= period.last:
                self.resource[meter] = resource_columns[period.resource]
        self.sign: Ints = np.array([period.sign for period in periods], np.int64)
        self.receipt: Ints = np.array([period.receipt for period in periods], np.int64)
        self.any_reversed = bool((self.sign < 0).any())

        in_resource_order = np.argsort(self.resource, kind="stable")
        self.meters: Ints = in_resource_order[self.resource[in_resource_order] != NOBODY]
        # Resource r has the meters from position _starts[r] up to position _starts[r + 1].
        resource_bounds = np.arange(len(resource_columns) + 1)
        self._starts = np.searchsorted(self.resource[self.meters], resource_bounds)
        self.has_meters: Mask = np.diff(self._starts) > 0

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
        self._changes = ChangePoints(
            (period.first, period.last) for of_meter in periods.values() for period in of_meter
        )
        self._assignments: dict[int, MeterAssignment] = {}

    def assignments(self, day: date) -> list[tuple[range, MeterAssignment]]:
        """Split a day's five-minute slots into ranges, each with the assignment that applies."""
        return [
            (slots, self._assignment_in(Interval.at(day, slots[0])))
            for slots in self._changes.split_day(day)
        ]

    wirings = assignments  # transitional

    def _assignment_in(self, interval: int) -> MeterAssignment:
        """Return the assignment in an interval. It is built once for each set of registrations."""
        change_count = self._changes.count_up_to(interval)
        if change_count not in self._assignments:
            periods = [
                latest_started(of_meter, interval)
                for of_meter in self.registration_periods.values()
            ]
            assignment = MeterAssignment(periods, interval, self._resource_columns)
            self._assignments[change_count] = assignment
        return self._assignments[change_count]
