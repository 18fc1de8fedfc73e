"""Warns of imported rows whose year is probably mistyped."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.files.importing.contents import list_fact_dates
from ledger.messages import facts
from ledger.messages.inbound import Message
from ledger.messages.rows import CONTRACTS, METER_DATA, PRICES, READINGS
from ledger.rules.calendar import SLOTS, Interval, period_of, shift
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log

# A period is isolated if it is more than this many periods from the ledger's others.
_MAX_GAP_PERIODS = 6
# In a ledger with a year of history, last year's number puts rows about this far back.
_LONG_FINAL_PERIODS = 10
# Only rows that span more intervals than this can have a whole period between their ends.
_LONGEST_PERIOD_INTERVALS = 31 * SLOTS
_MAX_PERIODS_NAMED = 10
_CHECKED_FACTS = (
    facts.InterventionDeclared,
    facts.AdministeredPriceSupplied,
    facts.PaymentReceived,
)


@dataclass
class _FilePeriods:
    """The billing periods of a file's new messages, and whether any message has revision 0."""

    periods: set[str] = field(default_factory=set)
    contract_periods: set[str] = field(default_factory=set)
    has_unrevised_data: bool = False


class WrongYearDetector:
    """Collects the periods of an import's new messages, to compare them with the ledger's."""

    def __init__(self) -> None:
        self._files: dict[str, _FilePeriods] = defaultdict(_FilePeriods)

    def add(self, messages: Iterable[Message]) -> None:
        """Record the billing periods of new messages, by file."""
        for message in messages:
            periods = set(map(_period_of_interval, _sample_intervals(message)))
            file = self._files[message.record.origin.place]
            file.periods |= periods
            if message.rows is not None and message.rows.kind is CONTRACTS:
                file.contract_periods |= periods
            if not message.revision:
                file.has_unrevised_data = True

    def find_warnings(self, log: Log) -> Iterator[Diagnostic]:
        """Yield at most one warning for each file that has rows in an unlikely period."""
        imported = {period for file in self._files.values() for period in file.periods}
        if not imported:
            return
        pool = Facts(log).one(facts.PoolOpened)
        opening = pool.fact.period if pool else None
        settled = list(Books(log).periods)
        usual = _find_usual_periods(log, imported, opening, settled)
        for name, file in self._files.items():
            warning = (
                _check_isolated(file, usual)
                or _check_before_opening(file, opening)
                or _check_long_final(file, settled)
            )
            if warning:
                yield warning.located(name, file=name)


def _check_isolated(file: _FilePeriods, usual: set[str]) -> Diagnostic | None:
    """Warn if a file has periods outside the ledger's usual ones."""
    isolated = file.periods - usual
    if not isolated:
        return None
    span = min(usual) if len(usual) == 1 else f"{min(usual)} to {max(usual)}"
    detail = f"That is far from the ledger's other periods ({span})."
    return _describe_unlikely_periods("isolated_period", isolated, detail)


def _check_before_opening(file: _FilePeriods, opening: str | None) -> Diagnostic | None:
    """Warn of contracts before the pool's first period. Earlier prices are useful history."""
    early = {period for period in file.contract_periods if opening and period < opening}
    if not early:
        return None
    detail = f"The first period to be settled is {opening}, so those contracts are never billed."
    return _describe_unlikely_periods("contracts_before_opening", early, detail)


def _check_long_final(file: _FilePeriods, settled: list[str]) -> Diagnostic | None:
    """Warn of data that is not a revision, in a period that was settled long ago."""
    if not (settled and file.has_unrevised_data):
        return None
    cutoff = shift(settled[-1], -_LONG_FINAL_PERIODS)
    old = {period for period in file.periods.intersection(settled) if period <= cutoff}
    if not old:
        return None
    detail = "The final run for those rows was long ago, and they are not marked as a revision."
    return _describe_unlikely_periods("period_long_final", old, detail)


def _describe_unlikely_periods(code: str, periods: set[str], detail: str) -> Diagnostic:
    return Diagnostic(
        code,
        f"check the year of the rows in {', '.join(sorted(periods)[:_MAX_PERIODS_NAMED])}",
        detail,
        "if the year is wrong, correct the file and import it with --replace and this table's id",
        {"periods": sorted(periods)},
    )


def _sample_intervals(message: Message) -> list[int]:
    """Return at least one interval from each billing period in which a message has data."""
    if message.rows is None:
        if not isinstance(message.fact, _CHECKED_FACTS):
            return []
        return [Interval.at(day, 0) for day in list_fact_dates(message.fact)]
    intervals = message.rows.interval[message.start : message.stop]
    if len(intervals) <= 1:
        return [int(interval) for interval in intervals]
    first = int(intervals.min())
    last = int(intervals.max())
    if last - first <= _LONGEST_PERIOD_INTERVALS:
        return [first, last]
    rows_per_day = np.bincount((intervals - 1) // SLOTS)
    return [int(day) * SLOTS + 1 for day in np.flatnonzero(rows_per_day)]


@lru_cache(2**14)
def _period_of_interval(interval: int) -> str:
    return period_of(Interval(interval).trading_date)


def _find_usual_periods(
    log: Log, imported: set[str], opening: str | None, settled: list[str]
) -> set[str]:
    """Return the periods that the ledger mainly covers, so that a wrong year stands out.

    They are the series of periods with no long gap around the pool's opening. With no pool, the
    series is around the period that has data on the most days.
    """
    if opening:
        usual = _find_connected_periods(opening, [*imported, *settled])
        if imported <= usual:
            return usual
    # Rows that were stored earlier may close a gap. Listing them is slower, so it comes second.
    with_data = [*_list_stored_periods(log), *imported]
    start = opening or max(sorted(set(with_data)), key=with_data.count)
    return _find_connected_periods(start, [*with_data, *settled])


def _list_stored_periods(log: Log) -> list[str]:
    """Return the billing period of each trading date that has prices or energy, with repeats."""
    days = {day for kind in (PRICES, READINGS, METER_DATA) for day in log.streams(f"{kind.name}/")}
    return [period_of(date.fromisoformat(day)) for day in days]


def _find_connected_periods(start: str, periods: list[str]) -> set[str]:
    """Return the periods that can be reached from `start` without crossing a long gap."""
    groups: list[set[str]] = []
    for period in sorted({start, *periods}):
        if not groups or period > shift(max(groups[-1]), _MAX_GAP_PERIODS):
            groups.append(set())
        groups[-1].add(period)
    return next(group for group in groups if start in group)
