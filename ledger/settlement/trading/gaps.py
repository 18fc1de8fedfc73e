"""Every gap in a period's readings, as ranges of intervals by resource."""

from collections import defaultdict

import numpy as np

from ledger.rules.calendar import Interval
from ledger.settlement.trading.trading_day import TradingDay


class Gaps:
    """An observer of a `Market`. An interval with only a schedule is a gap too."""

    def __init__(self) -> None:
        self._found: list[tuple[str, int, int, int]] = []  # resource, first, last, slots in an interval
        self._provisional: set[str] = set()
        self._seen: set[str] = set()

    def __call__(self, day: TradingDay) -> None:
        names, step = day.registry.resources, day.step
        self._provisional = day.registry.provisional
        if self._provisional:
            self._seen.update([names[column] for column in np.flatnonzero(day.with_data).tolist()])
        if not day.gaps.any():
            return
        by_resource = np.pad(day.gaps[step - 1 :: step].T, ((0, 0), (1, 1)))
        columns, edges = np.nonzero(by_resource[:, 1:] != by_resource[:, :-1])
        ends = (Interval.at(day.day, step - 1) + edges * step).tolist()
        self._found += [
            (names[column], first, after - step, step)
            for column, first, after in zip(columns[::2].tolist(), ends[::2], ends[1::2], strict=True)
        ]

    def ranges(self) -> dict[str, list[tuple[Interval, Interval]]]:
        """Each gap's first and last interval. One that runs over midnight is one range."""
        # A resource known only from the operator's files is in service in the periods in which it appears.
        absent = self._provisional - self._seen
        ranges: dict[str, list[tuple[Interval, Interval]]] = defaultdict(list)
        for resource, first, last, step in sorted(self._found):
            if resource not in absent:
                some = ranges[resource]
                start = some.pop()[0] if some and some[-1][1] + step == first else Interval(first)
                some.append((start, Interval(last)))
        return dict(ranges)
