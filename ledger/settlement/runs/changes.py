"""Detects the inputs that have changed since a run. Everything that asks that question uses this.

A message has changed if it counts now and did not count for the run, or the reverse. Every kind of
fact and row is examined, and `inputs` only narrows where to look. A change in a period's own rows
or registrations is reported as it is. Any other change is confirmed by recalculating.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ledger.domain.billing_period import Cutoff, SurplusOrigin
from ledger.errors import Held
from ledger.messages.facts import FACTS, Fact, SurplusComputed
from ledger.messages.rows import ROW_KINDS, RowKind
from ledger.rules.arrays import Ints
from ledger.rules.calendar import period_of, trading_dates
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts, decode_recorded_fact, fact_stream
from ledger.settlement.runs import inputs
from ledger.settlement.runs.inputs import Effect, Lookback
from ledger.settlement.trading.basis import TradingBasis, row_kinds
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import surplus_of
from ledger.settlement.trading.trading_day import TradingDay
from ledger.store import receipts
from ledger.store.blocks import row_stream, unpack_column
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST
from ledger.store.records import Block

# These bound the dates in the names of row streams.
_EARLIEST_DATE = date(1000, 1, 1)
_LATEST_DATE = date.max


class _FactIndex(NamedTuple):
    """The messages of one kind of fact, as two arrays with an item for each message."""

    receipts: Ints
    first_periods: Ints


class ChangeDetector:
    """Compares current data with what earlier runs could see, sharing its reads among periods."""

    def __init__(self, now: Facts) -> None:
        """Start with empty caches. `now` is the current data, which runs are compared with."""
        self.now = now
        self._log = now.log
        self.last_receipts = receipts.LastReceiptFinder(now.log)
        # Facts are read only from the earliest receipt that was asked about.
        self._indexed_from_receipt = LATEST
        self._indexes: dict[type[Fact], _FactIndex] = {}
        self._stream_ends: dict[str, int] = {}
        self._bases: dict[bytes, TradingBasis] = {}

    def since(self, cutoff: Cutoff, period: str) -> "PeriodChanges":
        """Return what has changed for a period since a run that had this cutoff."""
        return PeriodChanges(self, self.now.at(cutoff), period)

    def skip_unchanged_periods(self, cutoff: Cutoff, periods: Collection[str]) -> list[str]:
        """Return those of the periods that a row or fact changed since a cutoff may affect.

        A calculation never reads later periods' inputs. The time that this takes depends on the
        changes, and not on the number of periods. An upstream surplus does not count as a change.
        """
        # These are (first, last) ranges of receipt numbers. They are the same for any period.
        changed = self.since(cutoff, "").changed_receipts if periods else []
        if not changed:
            return []
        first_changed, _ = changed[0]
        affected = []
        for index in self.fact_indexes(first_changed).values():
            affected += index.first_periods[ranges.within(changed, index.receipts)].tolist()
        for first, last in changed:
            start, stop = receipts.positions_of(self._log, first, last)
            for stream in self._log.streams_between(TOPICS[Block], start, stop):
                day = date.fromisoformat(stream.rpartition("/")[2])
                affected.append(_period_number(period_of(day)))
        if not affected:
            return []
        earliest = min(affected)
        return [period for period in periods if _period_number(period) >= earliest]

    def fact_indexes(self, first_receipt: int) -> dict[type[Fact], _FactIndex]:
        """Index the messages from a receipt on, for each kind that can affect several periods."""
        if first_receipt < self._indexed_from_receipt:
            start = receipts.batch_event(self._log, first_receipt).position
            skipped = (Effect.NOTHING, Effect.UPSTREAM_SURPLUS)
            kinds = [kind for kind in FACTS.values() if inputs.scope_of(kind).effect not in skipped]
            indexes = {kind: self._index_facts(kind, start) for kind in kinds}
            self._indexes = {kind: index for kind, index in indexes.items() if len(index.receipts)}
            self._indexed_from_receipt = first_receipt
        return self._indexes

    def _index_facts(self, kind: type[Fact], start: int) -> _FactIndex:
        """Index a kind's messages from a log position on, including those that are retracted."""
        recorded = [
            decode_recorded_fact(kind, entry)
            for stream in self._fact_streams(kind)
            for entry in self._log.between(stream, start, self.now.known.position)
        ]
        first_period = inputs.scope_of(kind).first_period
        numbers = [message.receipt for message in recorded]
        first_periods = [_period_number(first_period(message.fact)) for message in recorded]
        return _FactIndex(np.array(numbers, np.int64), np.array(first_periods, np.int64))

    def _fact_streams(self, kind: type[Fact]) -> list[str]:
        """Return the names of all the streams in which a kind of fact is filed."""
        if not kind.STREAM_BY:
            return [fact_stream(kind)]
        keys = self._log.streams(fact_stream(kind), self.now.known.position)
        return [fact_stream(kind, key) for key in keys]

    @cached_property
    def last_receipt(self) -> int:
        return receipts.last_receipt_at(self._log, self.now.known.position)

    @cached_property
    def has_undeclared_facts(self) -> bool:
        """Whether the log has a fact of a kind that does not declare what it can change.

        Such a fact is assumed to be able to change anything.
        """
        return any(
            self._log.version(stream, self.now.known.position)
            for kind in FACTS.values()
            if inputs.scope_of(kind).effect is Effect.ANYTHING
            for stream in self._fact_streams(kind)
        )

    @cached_property
    def row_kinds_in_log(self) -> set[RowKind]:
        """Return the kinds of row of which the log has any."""
        found = set()
        for kind in ROW_KINDS.values():
            first = row_stream(kind, _EARLIEST_DATE)
            last = row_stream(kind, _LATEST_DATE)
            if self._log.any_stream_from(first, last, self.now.known.position):
                found.add(kind)
        return found

    def row_stream_ends(self, kinds: Iterable[RowKind], days: Collection[date]) -> dict[str, int]:
        """Return the position of the latest block in each of these row streams that has one."""
        kinds_in_log = [kind for kind in kinds if kind in self.row_kinds_in_log]
        streams = [row_stream(kind, day) for kind in kinds_in_log for day in days]
        if unread := [stream for stream in streams if stream not in self._stream_ends]:
            self._stream_ends |= dict.fromkeys(unread, 0)
            self._stream_ends |= self._log.last_positions(unread, self.now.known.position)
        return {stream: end for stream in streams if (end := self._stream_ends[stream])}

    def basis_of(self, facts: Facts, changed: ranges.Ranges) -> TradingBasis:
        """Return the registrations and interventions of some facts, ready to be compared.

        `changed` has the receipts by which those facts differ from current data. The result is slow
        to build, so it is shared by the runs that knew the same registrations.
        """
        differing = [
            index.receipts[ranges.within(changed, index.receipts)]
            for kind, index in self._indexes.items()
            if inputs.scope_of(kind).effect is Effect.TRADING_BASIS
        ]
        key = b"".join(numbers.tobytes() for numbers in differing)
        if key not in self._bases:
            self._bases[key] = TradingBasis(facts)
        return self._bases[key]


class PeriodChanges:
    """The differences between what a run could see (`then`) and current data, for one period."""

    def __init__(self, detector: ChangeDetector, then: Facts, period: str) -> None:
        self._detector = detector
        self.then = then
        self.now = detector.now
        self.period = period

    @cached_property
    def changed_receipts(self) -> ranges.Ranges:
        """Return the receipts of all the messages that count either then or now, but not both."""
        last_seen = self._detector.last_receipts.at(self.then.known.position)
        later = (last_seen + 1, self._detector.last_receipt)
        excluded_then = ranges.joined([*self.then.excluded, later])
        added = ranges.without(excluded_then, self.now.excluded)
        removed = ranges.without(self.now.excluded, excluded_then)
        # A retraction can name a message that arrives only after the current position.
        not_yet_received = [(self._detector.last_receipt + 1, LATEST)]
        return ranges.without(ranges.joined([*added, *removed]), not_yet_received)

    @cached_property
    def changed_fact_kinds(self) -> list[type[Fact]]:
        """Return the kinds of fact that have a changed message which can affect the period."""
        changed = self.changed_receipts
        if not changed:
            return []
        first_changed, _ = changed[0]
        period_number = _period_number(self.period)
        kinds = []
        for kind, index in self._detector.fact_indexes(first_changed).items():
            in_scope = index.receipts[index.first_periods <= period_number]
            if ranges.within(changed, in_scope).any():
                kinds.append(kind)
        if self._upstream_message_changed():
            kinds.append(SurplusComputed)
        return kinds

    def _upstream_message_changed(self) -> bool:
        """Return whether a message with the period's upstream surplus was added or retracted."""
        stream = fact_stream(SurplusComputed, self.period)
        entries = self.now.log.stream(stream, self.now.known.position)
        numbers = np.array([entry.body.receipt for entry in entries], np.int64)
        return bool(ranges.within(self.changed_receipts, numbers).any())

    def _changed_kinds_with(self, effect: Effect) -> list[type[Fact]]:
        """Return the kinds of fact that have changed and that can have this effect."""
        return [kind for kind in self.changed_fact_kinds if inputs.scope_of(kind).effect is effect]

    def may_have_changed(self) -> bool:
        """Return whether any fact or row has changed that a calculation for the period may read.

        This is quick, and recalculates nothing. If it returns False, the period's amounts and the
        prices of its claims are as they were.
        """
        if self.changed_fact_kinds:
            return True
        if not self._detector.row_kinds_in_log:
            return False
        if self.rows_changed(ROW_KINDS.values(), trading_dates(self.period)):
            return True
        return bool(self._changed_lookbacks)

    def surplus_may_differ(self, source: SurplusOrigin, allow_gaps: bool) -> bool:
        """Return whether the surplus from a source may differ now. This recalculates nothing."""
        if SurplusComputed in self.changed_fact_kinds or self._undeclared_changes():
            return True
        if source == "upstream":
            return False
        return bool(self._own_trading_changes(allow_gaps) or self._changed_lookbacks)

    def surplus_changes(self, source: SurplusOrigin, allow_gaps: bool) -> list[str]:
        """Name the changes that call for a correction of the surplus from a source.

        A change in the period's own rows or registrations is named without recalculating, so its
        correction may turn out to bill nothing.
        """
        changes = []
        if source != "intervals" and self._upstream_surplus_differs():
            changes.append("upstream surplus")
        if source != "upstream":
            changes += self._own_trading_changes(allow_gaps)
        if changes:
            return changes
        undeclared = self._undeclared_changes()
        if undeclared:
            return undeclared if self._surplus_differs(source, allow_gaps) else []
        if source == "upstream":
            return []
        days_by_name = {
            lookback.name: lookback.reading_days for lookback in self._changed_lookbacks
        }
        return [
            name
            for name, days in days_by_name.items()
            if self._trading_differs(days, source, allow_gaps)
        ]

    def _upstream_surplus_differs(self) -> bool:
        """Return whether the winning upstream surplus has other figures now, or is in conflict."""
        if SurplusComputed not in self.changed_fact_kinds:
            return False
        then = self.then.one(SurplusComputed, self.period)
        now = self.now.one(SurplusComputed, self.period)
        if not then or not now or now.conflicting:
            return bool(then or now)
        return (then.fact.amount, then.fact.lrcc) != (now.fact.amount, now.fact.lrcc)

    def _own_trading_changes(self, allow_gaps: bool) -> list[str]:
        """Name what differs among the period's own rows, registrations and interventions."""
        changes = []
        if self.rows_changed(row_kinds(allow_gaps), trading_dates(self.period)):
            changes.append("interval rows")
        return changes + self._basis_changes(self.period)

    def _basis_changes(self, period: str) -> list[str]:
        """Name what has changed in a period's registrations, interventions or interval length.

        The period is this object's own, or an earlier one whose rows it reads.
        """
        if not self._changed_kinds_with(Effect.TRADING_BASIS):
            return []
        then = self._detector.basis_of(self.then, self.changed_receipts).summarize(period)
        now = self._detector.basis_of(self.now, []).summarize(period)
        return [name for name in now if then[name] != now[name]]

    def _undeclared_changes(self) -> list[str]:
        """Name the changed kinds of fact and settings for which `inputs` declares no limits."""
        changes = [f"{kind.TYPE} messages" for kind in self._changed_kinds_with(Effect.ANYTHING)]
        if self._changed_kinds_with(Effect.TRADING_BASIS):
            then = _undeclared_settings(self.then, self.period)
            if then != _undeclared_settings(self.now, self.period):
                changes.append("settings")
        return changes

    @cached_property
    def _changed_lookbacks(self) -> list[Lookback]:
        """Return the sets of earlier rows that the period reads and that have changed.

        A set also counts if the period read it only then, or reads it only now.
        """
        if not self.changed_receipts:
            return []
        now = self._lookbacks(self.now)
        then = now
        if self._changed_kinds_with(Effect.TRADING_BASIS):
            then = self._lookbacks(self.then)
        changed = [lookback for lookback in then if lookback not in now]
        for lookback in now:
            if lookback not in then or self._has_changed_input(lookback):
                changed.append(lookback)
        return changed

    def _has_changed_input(self, lookback: Lookback) -> bool:
        """Return whether some earlier rows that the period reads have changed.

        A change in the registrations on those rows' dates counts too.
        """
        if self.rows_changed(lookback.row_kinds, lookback.days):
            return True
        periods = {period_of(day) for day in lookback.days}
        return any(self._basis_changes(period) for period in periods)

    def _lookbacks(self, facts: Facts) -> list[Lookback]:
        """Return the rows that the period's trading may read in addition to its own.

        Old runs must replay as issued, so a new use of such rows has to be switched on by a new
        setting or a new kind of fact. While one of those is in use and undeclared, any row counts.
        """
        if self._detector.has_undeclared_facts or _undeclared_settings(facts, self.period):
            return [inputs.unlimited_lookback(self.period)]
        return inputs.declared_lookbacks(facts, self.period)

    def rows_changed(self, kinds: Iterable[RowKind], days: Collection[date]) -> bool:
        """Return whether a changed message has rows of these kinds on these trading dates."""
        log = self.now.log
        ends = self._detector.row_stream_ends(kinds, days)
        if not ends:
            return False
        newest_receipt = receipts.last_receipt_at(log, max(ends.values()))
        for first, last in ranges.without(self.changed_receipts, [(newest_receipt + 1, LATEST)]):
            start, stop = receipts.positions_of(log, first, last)
            for stream, end in ends.items():
                if end > start and self._has_changed_block(stream, start, min(stop, end)):
                    return True
        return False

    def _has_changed_block(self, stream: str, start: int, stop: int) -> bool:
        """Return whether a stream has a row of a changed message between two log positions."""
        blocks = [entry.body for entry in self.now.log.between(stream, start, stop)]
        if not blocks:
            return False
        return bool(ranges.within(self.changed_receipts, unpack_column(blocks, "receipt")).any())

    def _surplus_differs(self, source: SurplusOrigin, allow_gaps: bool) -> bool:
        """Calculate the period's surplus from both sets of data, and compare the amounts."""
        try:
            then = surplus_of(Market(self.then), self.period, allow_gaps, source)
            now = surplus_of(Market(self.now), self.period, allow_gaps, source)
        except Held:
            return True
        return (then.amount, then.lrcc, then.lines) != (now.amount, now.lrcc, now.lines)

    def _trading_differs(
        self, days: Collection[date] | None, source: SurplusOrigin, allow_gaps: bool
    ) -> bool:
        """Calculate some trading dates, or all, from both sets of data, and compare the amounts."""
        if days is None:
            return self._surplus_differs(source, allow_gaps)
        try:
            then = Market(self.then).map_days(self.period, allow_gaps, _summarize_day, days)
            now = Market(self.now).map_days(self.period, allow_gaps, _summarize_day, days)
        except Held:
            return True
        return then != now


def _summarize_day(day: TradingDay) -> tuple[Counter[tuple[str, str]], int]:
    """Return a day's exact amounts by resource and kind, and its count of reasons for a hold."""
    amounts: Counter[tuple[str, str]] = Counter()
    names = day.registry.resources
    for _, term in day.terms():
        columns, term_amounts = term.amounts()
        for column, amount in zip(columns.tolist(), term_amounts.tolist(), strict=True):
            amounts[names[column], term.rule.kind] += amount
    return amounts, len(day.problems.hold_reasons)


def _undeclared_settings(facts: Facts, period: str) -> dict[str, object]:
    """Return the period's undeclared settings that are in use, or none if settings conflict."""
    try:
        return inputs.undeclared_settings(facts.settings(period))
    except Held:
        return {}


def _period_number(period: str) -> int:
    """Return a number that sorts as the period does, such as 202501. The empty text gives 0."""
    return int(period.replace("-", "") or 0)
