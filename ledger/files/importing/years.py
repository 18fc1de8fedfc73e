"""Notices rows whose year is likely a slip: they lie far from all else that the ledger has."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from functools import lru_cache

import numpy as np

from ledger.files.importing.contents import dates_of
from ledger.messages import facts
from ledger.messages.inbound import Message
from ledger.messages.rows import CONTRACTS, METER_DATA, PRICES, READINGS
from ledger.rules.calendar import SLOTS, Interval, period_of, shift
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log

_NEAR = 6  # periods: one that is further than this from every other stands apart
_LONG_FINAL = 10  # periods: a slip of a year lands about this far back in a ledger that has them
_DATED = (facts.InterventionDeclared, facts.AdministeredPriceSupplied, facts.PaymentReceived)


class Years:
    """The periods of an import's new messages, by file."""

    def __init__(self) -> None:
        self._periods: dict[str, set[str]] = defaultdict(set)
        self._unrevised: set[str] = set()
        self._contracts: set[tuple[str, str]] = set()

    def add(self, messages: Iterable[Message]) -> None:
        for message in messages:
            file, periods = message.record.origin.place, {*map(_period_of, _intervals_of(message))}
            self._periods[file] |= periods
            if message.rows is not None and message.rows.kind is CONTRACTS:
                self._contracts |= {(file, period) for period in periods}
            if not message.revision:
                self._unrevised.add(file)

    def notices(self, log: Log) -> Iterator[str]:
        if not (new := set[str]().union(*self._periods.values())):
            return
        opened = Facts(log).one(facts.PoolOpened)
        opening = opened.fact.period if opened else None
        settled = Books(log).periods
        known = [*settled, *filter(None, [opening])]
        usual = _joined_to(opening, [*new, *known]) if opening else set()
        if not new <= usual:  # rows that were stored earlier may close the gap
            stored = [*_stored_periods(log), *new]
            usual = _joined_to(
                opening or max(sorted({*stored}), key=stored.count), [*stored, *known]
            )
        span = " to ".join(dict.fromkeys((min(usual), max(usual))))
        for file, periods in self._periods.items():
            early = {p for p in periods if opening and p < opening and (file, p) in self._contracts}
            old = {
                p
                for p in periods & {*settled}
                if file in self._unrevised and p <= shift(settled[-1], -_LONG_FINAL)
            }
            if odd := periods - usual:
                cause = f"far from the ledger's other periods ({span})"
            elif odd := early:
                cause = (
                    f"before the first period to be settled ({opening}), so they are never billed"
                )
            elif odd := old:
                cause = "which has long been final"
            else:
                continue
            yield (
                f"{file}: it has rows in {', '.join(sorted(odd)):.100}, {cause}; check the year, and if it is wrong,"
                " correct it and import the file again with --replace and this table's id"
            )


def _intervals_of(message: Message) -> list[int]:
    """Enough of its intervals to show every period."""
    if message.rows is None:
        return (
            [Interval.at(day, 0) for day in dates_of(message.fact)]
            if isinstance(message.fact, _DATED)
            else []
        )
    intervals = message.rows.interval[message.start : message.stop]
    if len(intervals) <= 2:
        return [int(each) for each in intervals]
    ends = [int(intervals.min()), int(intervals.max())]
    if ends[1] - ends[0] > 31 * SLOTS:  # there may be a whole period between them
        return [
            int(day) * SLOTS + 1 for day in np.flatnonzero(np.bincount((intervals - 1) // SLOTS))
        ]
    return ends


@lru_cache(2**14)
def _period_of(interval: int) -> str:
    return period_of(Interval(interval).trading_date)


def _stored_periods(log: Log) -> list[str]:
    """The period of each trading date that has prices or energy."""
    days = {day for kind in (PRICES, READINGS, METER_DATA) for day in log.streams(f"{kind.name}/")}
    return [period_of(date.fromisoformat(day)) for day in days]


def _joined_to(start: str, periods: list[str]) -> set[str]:
    """The periods that can be reached from one, in steps of a few months."""
    groups: list[set[str]] = []
    for period in sorted({start, *periods}):
        if not groups or period > shift(max(groups[-1]), _NEAR):
            groups.append(set())
        groups[-1].add(period)
    return next(group for group in groups if start in group)
