"""How much of the settled energy is actual, estimated or missing, by resource and participant."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from ledger.diagnostics import plural
from ledger.messages.rows import SCHEDULES
from ledger.rules.arrays import BigInts, Ints, Mask, sums_by
from ledger.rules.calendar import SLOTS
from ledger.rules.estimation import ESTIMATION_METHODS, EnergySource
from ledger.rules.lazy import lazy
from ledger.rules.money import Quantity
from ledger.settlement.facts.registration_periods import NOBODY
from ledger.settlement.trading.day_grids import DayGrids
from ledger.settlement.trading.meter_history import MeterSlots
from ledger.settlement.trading.problems import format_names

_METHOD_WORDING = {
    EnergySource.BACKUP: "from backup meters",
    EnergySource.SCHEDULE: "from schedules",
    EnergySource.HISTORY: "from history",
}


class EnergyBySource(Struct, frozen=True):
    """Settled energy in MWh by its source. Injection and withdrawal both count as positive.

    Attributes:
        sender_estimate: The energy of meter rows that their sender marked `estimated`.
        backup: The run's estimates from backup meters. `schedule` and `history` are alike.
        missing_intervals: The number of resource intervals in which some energy is missing and was
            counted as zero. How much is missing is not known.
    """

    actual: Quantity
    sender_estimate: Quantity
    backup: Quantity
    schedule: Quantity
    history: Quantity
    missing_intervals: int

    @classmethod
    def from_totals(cls, totals: BigInts) -> "EnergyBySource":
        """Read an array with an item for each `EnergySource`. MISSING counts intervals."""
        return cls(
            actual=Quantity(totals[EnergySource.ACTUAL]),
            sender_estimate=Quantity(totals[EnergySource.SENDER_ESTIMATE]),
            backup=Quantity(totals[EnergySource.BACKUP]),
            schedule=Quantity(totals[EnergySource.SCHEDULE]),
            history=Quantity(totals[EnergySource.HISTORY]),
            missing_intervals=totals[EnergySource.MISSING],
        )

    @property
    def estimated(self) -> Quantity:
        """The energy from all four kinds of estimate."""
        return self.sender_estimate + self.backup + self.schedule + self.history


class EstimatedSlots(NamedTuple):
    """The meter slots that have one kind of estimate, with each one's injection in millionths."""

    slots: MeterSlots
    mwh: Ints


class DaySources:
    """The sources of one day's settled energy.

    Tables are (SLOTS, resources), in millionths of a MWh, with an hour's figures in its last slot.
    """

    def __init__(self, day: DayGrids) -> None:
        self._day = day

    @lazy
    def estimates(self) -> dict[EnergySource, EstimatedSlots]:
        """The estimated meter slots within the settled energy, for each source that has any."""
        day = self._day
        found = {}
        if not day.is_empty and day.readings.any_estimated:
            found[EnergySource.SENDER_ESTIMATE] = self._list_sender_estimates()
        if day.estimates:
            for method in ESTIMATION_METHODS:
                chosen = day.estimates.source == method
                slots = day.estimates.missing.take(chosen)
                found[method] = EstimatedSlots(slots, day.estimates.mwh[chosen])
        elif day.uses_schedules_for_gaps:
            slot, resource = np.nonzero(day.scheduled)
            slots = MeterSlots(slot, resource, np.full(len(slot), NOBODY))
            mwh = day.grid(SCHEDULES)["mwh"][slot, resource]
            found[EnergySource.SCHEDULE] = EstimatedSlots(slots, mwh)
        return {source: listed for source, listed in found.items() if len(listed.mwh)}

    def _list_sender_estimates(self) -> EstimatedSlots:
        """List the meter slots marked `estimated` that are part of the settled energy."""
        day = self._day
        slots, mwh = day.readings.meters.list_sender_estimates()
        is_settled = day.settled_from_meters[slots.slot, slots.resource]
        return EstimatedSlots(slots.take(is_settled), mwh[is_settled])

    def _interval_cells(self, slots: MeterSlots) -> Ints:
        """Return the flat index, in a table, of the interval that each meter slot is in."""
        step = self._day.step
        last_slot = slots.slot // step * step + step - 1
        return last_slot * self._day.width + slots.resource

    def _add_up(self, slots: MeterSlots, values: Ints) -> Ints:
        """Add up a value for each meter slot into a table by interval and resource."""
        width = self._day.width
        return sums_by(self._interval_cells(slots), values, SLOTS * width).reshape(SLOTS, width)

    def estimated_mwh(self, source: EnergySource) -> Ints:
        """Return the absolute energy that came from one kind of estimate."""
        if source not in self.estimates:
            return np.zeros((SLOTS, self._day.width), np.int64)
        slots, mwh = self.estimates[source]
        return self._add_up(slots, np.abs(mwh))

    def actual_mwh(self) -> Ints:
        """Return the absolute value of what remains of each reading without its estimates."""
        actual = self._day.mwh
        for slots, mwh in self.estimates.values():
            actual = actual - self._add_up(slots, mwh)
        return np.abs(actual)

    @lazy
    def is_missing(self) -> Mask:
        """Where some of a resource's energy has neither data nor an estimate."""
        day = self._day
        return day.gaps & ~day.scheduled if day.uses_schedules_for_gaps else day.gaps

    @lazy
    def is_estimated(self) -> Mask:
        """Where a reading includes an estimate of any kind, even one of zero energy."""
        table = np.zeros((SLOTS, self._day.width), bool)
        for slots, _ in self.estimates.values():
            table.put(self._interval_cells(slots), True)
        return table

    @lazy
    def least_reliable(self) -> BigInts:
        """A (SLOTS, resources) table of the least reliable `EnergySource` behind each reading.

        A reading may combine several meters and slots. A source counts even if it gave zero energy.
        """
        table = np.full((SLOTS, self._day.width), EnergySource.ACTUAL, np.uint8)
        # Sources sort from the most reliable to the least, so the least reliable is written last.
        for source in sorted(self.estimates):
            table.put(self._interval_cells(self.estimates[source].slots), source)
        table[self.is_missing] = EnergySource.MISSING
        return table

    def total_by_owner(self, absolute_energy: BigInts) -> BigInts:
        """Return a (sources, owners + 1) table of the day's energy. The last column is NOBODY's.

        The row for MISSING counts intervals. `absolute_energy` is each owner's injection plus
        withdrawal, which is all actual if the day has no estimates.
        """
        totals = np.zeros((len(EnergySource), len(absolute_energy)), object)
        tables: dict[EnergySource, BigInts] = {
            source: self.estimated_mwh(source) for source in self.estimates
        }
        if tables:
            tables[EnergySource.ACTUAL] = self.actual_mwh()
        else:
            totals[EnergySource.ACTUAL] = absolute_energy
        if self.is_missing.any():
            tables[EnergySource.MISSING] = self.is_missing
        for slots, layout in self._day.registry.layouts(self._day.day, self._day.step):
            for source, table in tables.items():
                by_resource = table[slots.start : slots.stop : slots.step].sum(axis=0)
                np.add.at(totals[source], layout.owner, by_resource.astype(object))
        return totals

    def name_estimated(self) -> dict[EnergySource, set[str]]:
        """Return the ids that have each kind of estimate, for the statement's notes.

        These are meters for the run's estimates from backups and history, and otherwise resources.
        """
        registry = self._day.registry
        names: dict[EnergySource, set[str]] = {}
        for source, (slots, mwh) in self.estimates.items():
            if source in (EnergySource.BACKUP, EnergySource.HISTORY):
                meter_ids = list(registry.meters.column)
                has_meter = slots.meter != NOBODY
                names[source] = _name_columns(meter_ids, slots.meter[has_meter])
                names[source] |= _name_columns(registry.resources, slots.resource[~has_meter])
            else:
                names[source] = _name_columns(registry.resources, slots.resource[mwh != 0])
        return names


def _name_columns(ids: list[str], columns: Ints) -> set[str]:
    """Return the ids at the distinct columns in a list."""
    return {ids[column] for column in np.flatnonzero(np.bincount(columns)).tolist()}


def write_source_notes(
    totals: BigInts, daily_names: Iterable[dict[EnergySource, set[str]]], is_estimating: bool
) -> list[str]:
    """Return the statement's notes on estimated energy.

    Args:
        totals: The period's energy for each `EnergySource`, with a count of intervals for MISSING.
        daily_names: For each day, the ids that have each kind of estimate.
        is_estimating: Whether `estimation` is on. If not, the notes on gaps cover any schedules.
    """
    names: dict[EnergySource, set[str]] = defaultdict(set)
    for of_day in daily_names:
        for source, ids in of_day.items():
            names[source] |= ids
    energy = EnergyBySource.from_totals(totals)
    notes = []
    if energy.sender_estimate:
        resources = format_names(names[EnergySource.SENDER_ESTIMATE])
        notes.append(f"{energy.sender_estimate} MWh was estimated, by the meters of {resources}")
    if not is_estimating:
        return notes
    for method, wording in _METHOD_WORDING.items():
        if names[method]:
            named = format_names(names[method])
            notes.append(f"{Quantity(totals[method])} MWh was estimated {wording}, for {named}")
    if notes or energy.missing_intervals:
        notes.append(
            f"of the settled energy, {energy.actual} MWh is actual and {energy.estimated} MWh is "
            f"estimated; energy is missing in {plural(energy.missing_intervals, 'interval')}"
        )
    return notes
