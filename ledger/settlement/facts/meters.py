"""Which resource each meter measures when, and which way round."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.messages.facts import MeterRegistered
from ledger.rules.arrays import BigInts, Ints
from ledger.rules.calendar import Interval
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import (
    NOBODY,
    Changes,
    by_start,
    intervals_of,
    latest_begun,
)


class MeterSpell(NamedTuple):
    first: int
    last: int
    resource: str
    sign: int  # of the `received` channel, as energy
    receipt: int


def meter_spells(facts: Facts) -> dict[str, list[MeterSpell]]:
    spells: dict[str, list[MeterSpell]] = defaultdict(list)
    for recorded in sorted(
        facts.current(MeterRegistered).values(), key=lambda each: by_start(each.fact.since)
    ):
        fact = recorded.fact
        sign = 1 if fact.delivered == "withdrawal" else -1
        spell = MeterSpell(
            *intervals_of(fact.since, fact.until), fact.resource, sign, recorded.receipt
        )
        spells[fact.meter].append(spell)
    return dict(spells)


class MeterAssignment:
    """The meters between two changes of registration."""

    def __init__(self, resource: Ints, sign: Ints, receipt: Ints, resources: int) -> None:
        """Each has an item for each meter. Its resource is a column, or NOBODY while it is out of service."""
        self.resource, self.sign, self.receipt = resource, sign, receipt
        order = np.argsort(resource, kind="stable")
        self.meters: Ints = order[resource[order] != NOBODY]  # those in service, by resource
        self._starts = np.searchsorted(resource[self.meters], np.arange(resources + 1))
        self.has_meters = np.diff(self._starts) > 0  # by resource
        self.any_reversed = bool((sign < 0).any())

    def meters_of(self, resource: int) -> list[int]:
        meters: list[int] = self.meters[
            self._starts[resource] : self._starts[resource + 1]
        ].tolist()
        return meters

    def in_service(self, table: BigInts) -> BigInts:
        """The columns of a table by meter that count, in the order of `meters`."""
        return table.take(self.meters, axis=1)

    def by_resource(self, in_service: BigInts) -> BigInts:
        """Their sums for each resource, as differences of a running sum."""
        kind = np.int32 if in_service.itemsize == 1 else np.int64
        running: BigInts = np.empty((len(in_service), len(self.meters) + 1), kind)
        running[:, 0] = 0
        np.cumsum(in_service, axis=1, dtype=kind, out=running[:, 1:])
        return np.diff(running.take(self._starts, axis=1), axis=1)


class Meters:
    def __init__(self, spells: dict[str, list[MeterSpell]], resources: Mapping[str, int]) -> None:
        self.registration_periods, self._resources = dict(sorted(spells.items())), resources
        self.column = {meter: n for n, meter in enumerate(self.registration_periods)}
        self._changes = Changes(
            (spell.first, spell.last) for some in spells.values() for spell in some
        )
        self._wirings: dict[int, MeterAssignment] = {}

    def wirings(self, day: date) -> list[tuple[range, MeterAssignment]]:
        """The day's five-minute slots, in stretches that each have one wiring."""
        return [
            (slots, self._wiring(Interval.at(day, slots[0])))
            for slots in self._changes.stretches(day)
        ]

    def _wiring(self, interval: int) -> MeterAssignment:
        era = self._changes.era(interval)
        if era not in self._wirings:
            spells = [latest_begun(some, interval) for some in self.registration_periods.values()]
            resource = [
                self._resources[s.resource] if s.first <= interval <= s.last else NOBODY
                for s in spells
            ]
            columns = (
                resource,
                [spell.sign for spell in spells],
                [spell.receipt for spell in spells],
            )
            resources, signs, receipts = (np.array(column, np.int64) for column in columns)
            self._wirings[era] = MeterAssignment(resources, signs, receipts, len(self._resources))
        return self._wirings[era]
