"""A period's interval data, read one trading date at a time to limit the memory used."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from functools import cached_property
from typing import TypeVar

import numpy as np

from ledger.messages.facts import InterventionDeclared
from ledger.messages.rows import CONTRACTS, FLOWS, METER_DATA, PRICES, READINGS, SCHEDULES, RowKind
from ledger.rules.arrays import Mask
from ledger.rules.calendar import trading_dates
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.members import Members
from ledger.settlement.facts.registry import Registry
from ledger.settlement.facts.stored_rows import StoredRows
from ledger.settlement.trading.meter_history import MeterHistory
from ledger.settlement.trading.price_history import PriceHistory
from ledger.settlement.trading.trading_day import TradingContext, TradingDay
from ledger.store.blocks import row_stream
from ledger.threads import map_in_threads

T = TypeVar("T")
# Is called with the number of days done and the total number.
Progress = Callable[[int, int], None]

_TRADING_KINDS = (READINGS, METER_DATA, PRICES, CONTRACTS, FLOWS, SCHEDULES)
# In a market no larger than this, threads would only wait for each other.
_MAX_RESOURCES_FOR_ONE_THREAD = 50


class Market:
    """The facts at one cutoff, with the registries that are built from them.

    Attributes:
        observers: Each is called, in any thread, with every day whose amounts are added up.
    """

    def __init__(self, facts: Facts, progress: Progress | None = None) -> None:
        self.facts = facts
        self.observers: list[Callable[[TradingDay], None]] = []
        self._progress = progress

    @cached_property
    def members(self) -> Members:
        return Members(self.facts)

    @cached_property
    def registry(self) -> Registry:
        return Registry(self.facts)

    def _find_days_with_blocks(self, kinds: Iterable[RowKind], days: Sequence[date]) -> set[date]:
        """Return the days on which any of these kinds has had rows, even if they are retracted."""
        day_of_stream = {row_stream(kind, day): day for kind in kinds for day in days}
        if not day_of_stream:
            return set()
        written_streams = self.facts.log.last_positions(
            list(day_of_stream), self.facts.known.position
        )
        return {day_of_stream[stream] for stream in written_streams}

    def has_rows(self, kind: RowKind, period: str) -> bool:
        """Return whether the period has any unretracted row of this kind."""
        days = self._find_days_with_blocks([kind], trading_dates(period))
        return any(len(StoredRows(self.facts, kind, day)) for day in days)

    def map_days(
        self,
        period: str,
        allow_gaps: bool,
        work: Callable[[TradingDay], T],
        days: Iterable[date] | None = None,
    ) -> list[T]:
        """Call `work` for each of the period's trading dates, or for `days`, and list the results.

        The results are in date order, but the calls may come in any order and from several threads.
        """
        dates = sorted(trading_dates(period) if days is None else days)
        dates_with_rows = self._find_days_with_blocks(_TRADING_KINDS, dates)
        is_direct = self._mark_direct_members(period)
        is_estimating = self.facts.settings(period).estimation == "auto"
        # With estimation, a schedule is an estimate, and estimates never weight a price.
        use_past_schedules = allow_gaps and not is_estimating
        results: dict[date, T] = {}

        def process_group(group: list[date]) -> None:
            context = TradingContext(
                facts=self.facts,
                registry=self.registry,
                allow_gaps=allow_gaps,
                is_direct=is_direct,
                price_history=PriceHistory(self.facts, self.registry, use_past_schedules),
                meter_history=MeterHistory(self.facts, self.registry),
            )
            for day in group:
                is_empty = day not in dates_with_rows
                results[day] = work(TradingDay(context, day, is_empty))
                if self._progress:
                    self._progress(len(results), len(dates))

        reads_past_weeks = is_estimating or bool(self.facts.current(InterventionDeclared))
        groups = _group_by_weekday(dates) if reads_past_weeks else [[day] for day in dates]
        if len(self.registry.resources) <= _MAX_RESOURCES_FOR_ONE_THREAD:
            for group in groups:
                process_group(group)
        else:
            map_in_threads(process_group, groups)
        return [results[day] for day in dates]

    def _mark_direct_members(self, period: str) -> Mask:
        """Return whether each owner is billed directly, and a last False for the index NOBODY."""
        is_direct = [
            self.members.billed_to(owner, period) == owner for owner in self.registry.owners
        ]
        return np.array([*is_direct, False])


def _group_by_weekday(dates: list[date]) -> list[list[date]]:
    """Group the dates with the same weekday, so that one thread reads their past weeks once."""
    by_weekday = defaultdict(list)
    for day in dates:
        by_weekday[day.weekday()].append(day)
    return list(by_weekday.values())
