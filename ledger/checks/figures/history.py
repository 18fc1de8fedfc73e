"""Each resource's and meter's daily energy in the year before a period.

A run records its period's daily totals with its review, so later runs need not read the intervals
again. Totals that are missing or out of date are calculated from the current data, and the run
that calculated them records them too.
"""

from collections.abc import Sequence
from datetime import date
from functools import cached_property
from itertools import dropwhile

import numpy as np
import zstandard

from ledger.checks.figures.energy import (
    UNKNOWN,
    DayEnergy,
    DayMeters,
    PeriodEnergy,
    interval_rows,
    measure_meters,
    measure_resources,
)
from ledger.checks.figures.tables import on_any_day, true_indexes
from ledger.checks.records import recorded_daily_energy
from ledger.domain.review import DailyEnergy, PackedTotals
from ledger.errors import Held
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES, RowKind
from ledger.rules.arrays import Ints
from ledger.rules.calendar import trading_dates
from ledger.rules.retention import preceding_periods
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.changes import ChangeDetector
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.trading_day import TradingDay
from ledger.store.blocks import row_stream

_STORED_INTEGER = np.dtype("<i8")
# The first axis of an array of daily totals has two items: the injection, then the withdrawal.
_DIRECTIONS = 2


class EnergyHistory:
    """The daily totals of any period by the current data, calculated at most once."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self._facts = market.facts
        self._searched: set[str] = set()
        self._recorded: dict[str, DailyEnergy] = {}
        self._current: dict[str, DailyEnergy | None] = {}
        self._unrecorded: list[DailyEnergy] = []

    def from_first_with_data(self, periods: Sequence[str]) -> list[str]:
        """Return consecutive periods without those at the start that have no readings."""
        return list(dropwhile(lambda period: self._totals_of(period) is None, periods))

    def daily_kwh(self, period: str, kind: RowKind, names: Sequence[str]) -> Ints:
        """Return the daily injection and withdrawal of some resources, or of some meters.

        The result has the shape (2, trading dates, names). It is UNKNOWN on the days for which a
        name has too few readings.
        """
        packed = None
        if totals := self._totals_of(period):
            packed = totals.meters if kind is METER_DATA else totals.resources
        return _unpack(packed, len(trading_dates(period)), names)

    def load_records(self, period: str) -> None:
        """Read the totals that were recorded by runs of a period and of the year before it."""
        for reviewed in {period, *preceding_periods(period)} - self._searched:
            self._searched.add(reviewed)
            for totals in recorded_daily_energy(
                self._facts.log, reviewed, self._facts.known.position
            ):
                other = self._recorded.get(totals.period)
                if other is None or other.known.position < totals.known.position:
                    self._recorded[totals.period] = totals

    def add_period(self, period: str, resources: PeriodEnergy, meters: PeriodEnergy | None) -> None:
        """Keep the totals of a period that the run has settled, unless they are on record."""
        if self._find_valid_record(period) is None:
            self._current[period] = self._pack_totals(period, resources, meters)

    def take_unrecorded(self) -> list[DailyEnergy]:
        """Return the totals calculated since the last call, for the run to record."""
        unrecorded = self._unrecorded
        self._unrecorded = []
        return unrecorded

    def _totals_of(self, period: str) -> DailyEnergy | None:
        """Return a period's daily totals: as recorded if still valid, or else from its readings."""
        if period not in self._current:
            self._current[period] = self._find_valid_record(period) or self._read_intervals(period)
        return self._current[period]

    def _find_valid_record(self, period: str) -> DailyEnergy | None:
        """Return a period's recorded totals, unless its data has changed since they were made."""
        totals = self._recorded.get(period)
        if totals is None:
            return None
        changes = self._changes.since(totals.known, period)
        return None if changes.surplus_may_differ("intervals", allow_gaps=True) else totals

    @cached_property
    def _changes(self) -> ChangeDetector:
        return ChangeDetector(self._facts)

    def _read_intervals(self, period: str) -> DailyEnergy | None:
        """Calculate a period's totals from its readings. A schedule stands in for a missing one."""
        if not dates_with_energy(self._facts, period, allow_gaps=True):
            return None
        try:
            step = self._facts.settings(period).step
            days = self._market.map_days(period, True, _measure_energy)
        except Held:
            # The period's own facts conflict. The checks go without it until that is resolved.
            return None
        registry = self._market.registry
        resources = PeriodEnergy.of_resources(registry, [energy for energy, _ in days], step)
        meters = PeriodEnergy.of_meters(registry, [meters for _, meters in days])
        return self._pack_totals(period, resources, meters)

    def _pack_totals(
        self, period: str, resources: PeriodEnergy, meters: PeriodEnergy | None
    ) -> DailyEnergy:
        """Return a period's totals in their stored form, and queue them to be recorded."""
        packed_meters = _pack(meters) if meters else None
        totals = DailyEnergy(period, self._facts.known, _pack(resources), packed_meters)
        self._unrecorded.append(totals)
        return totals


def dates_with_energy(facts: Facts, period: str, allow_gaps: bool) -> list[date]:
    """Return a period's dates for which readings or meter data were sent, even if retracted.

    With `allow_gaps`, schedules count too.
    """
    kinds = [READINGS, METER_DATA]
    if allow_gaps:
        kinds.append(SCHEDULES)
    date_of = {row_stream(kind, day): day for kind in kinds for day in trading_dates(period)}
    written_streams = facts.log.last_positions(list(date_of), facts.known.position)
    return sorted({date_of[stream] for stream in written_streams})


def _measure_energy(day: TradingDay) -> tuple[DayEnergy, DayMeters | None]:
    """Sum up a day's resources and meters, without reading its prices or contracts."""
    if day.is_empty:
        return DayEnergy.empty(day.width), None
    withdrawal = -np.minimum(day.mwh[interval_rows(day)], 0)
    return measure_resources(day, withdrawal), measure_meters(day)


def _pack(energy: PeriodEnergy) -> PackedTotals:
    """Compress the daily kWh of the resources or meters that have any comparable day."""
    columns = true_indexes(on_any_day(energy.comparable))
    values = energy.daily_kwh[:, :, columns].astype(_STORED_INTEGER).ravel()
    # Grouping the bytes by significance puts the many zeros side by side, which compresses well.
    byte_planes = values.view(np.uint8).reshape(-1, _STORED_INTEGER.itemsize).T
    names = [energy.names[column] for column in columns]
    return PackedTotals(names, zstandard.compress(byte_planes.tobytes(), level=1))


def _unpack(packed: PackedTotals | None, days: int, names: Sequence[str]) -> Ints:
    """Return daily kWh in the shape (2, days, names), with UNKNOWN for a name that is absent."""
    if packed is None or not packed.names:
        return np.full((_DIRECTIONS, days, len(names)), UNKNOWN, np.int64)
    content = np.frombuffer(zstandard.decompress(packed.kwh), np.uint8)
    byte_planes = content.reshape(_STORED_INTEGER.itemsize, -1)
    values = byte_planes.T.copy().view(_STORED_INTEGER).reshape(_DIRECTIONS, days, -1)
    stored_column = {name: column for column, name in enumerate(packed.names)}
    is_stored = np.array([name in stored_column for name in names], bool)
    columns = [stored_column.get(name, 0) for name in names]
    return np.where(is_stored, values[:, :, columns], UNKNOWN)
