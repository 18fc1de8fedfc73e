"""A period's interval data, read a trading date at a time so that memory does not grow with the month."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from functools import cached_property
from typing import TypeVar

import numpy as np

from ledger.messages.facts import InterventionDeclared
from ledger.messages.rows import RowKind
from ledger.rules.arrays import Mask
from ledger.rules.calendar import trading_dates
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registry import Members, Registry
from ledger.settlement.trading.basis import row_kinds
from ledger.settlement.trading.history import History
from ledger.settlement.trading.stored_rows import StoredRows
from ledger.settlement.trading.trading_day import TradingDay
from ledger.store.blocks import row_stream

T = TypeVar("T")
Progress = Callable[[int, int], None]
_FEW_RESOURCES = 50  # with no more, threads only wait for each other


class Market:
    """The facts, with the registries built from them."""

    def __init__(self, facts: Facts, progress: Progress | None = None) -> None:
        self.facts = facts
        self._progress = progress
        self.observers: list[
            Callable[[TradingDay], None]
        ] = []  # see each day that is settled, in any thread

    @cached_property
    def members(self) -> Members:
        return Members(self.facts)

    @cached_property
    def registry(self) -> Registry:
        return Registry(self.facts)

    def _written(self, kinds: Iterable[RowKind], days: Sequence[date]) -> set[date]:
        """The days on which any of these kinds has had rows, retracted or not."""
        streams = {row_stream(kind, day): day for kind in kinds for day in days}
        ends = self.facts.log.ends(list(streams), self.facts.known.position) if streams else {}
        return {streams[stream] for stream in ends}

    def has_rows(self, kind: RowKind, period: str) -> bool:
        return any(
            StoredRows(self.facts, kind, day)
            for day in self._written([kind], trading_dates(period))
        )

    def map_days(
        self,
        period: str,
        allow_gaps: bool,
        work: Callable[[TradingDay], T],
        days: Iterable[date] | None = None,
    ) -> list[T]:
        """The work's results for the period's trading dates, in order."""
        registry = self.registry
        # The last item is for resources with no owner.
        direct: Mask = np.array(
            [*(self.members.billed_to(o, period) == o for o in registry.owners), False]
        )
        chosen = sorted(trading_dates(period) if days is None else days)
        written = self._written(row_kinds(allow_gaps=True), chosen)
        results: dict[date, T] = {}

        def work_through(some: list[date]) -> None:
            history = History(self.facts, registry, allow_gaps)
            for day in some:
                results[day] = work(
                    TradingDay(
                        self.facts, registry, history, day, direct, allow_gaps, day not in written
                    )
                )
                if self._progress:
                    self._progress(len(results), len(chosen))

        groups = [[day] for day in chosen]
        if self.facts.current(
            InterventionDeclared
        ):  # the same weekdays share their administered prices' past
            groups = [[day for day in chosen if day.weekday() == weekday] for weekday in range(7)]
        if len(registry.resources) <= _FEW_RESOURCES:
            list(map(work_through, groups))
        else:  # NumPy, zstd and the database drivers all release the interpreter's lock
            with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as threads:
                list(threads.map(work_through, groups))
        return [results[day] for day in chosen]
