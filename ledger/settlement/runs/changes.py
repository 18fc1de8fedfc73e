"""What today's facts say of a period that an earlier run did not know. No amount is recomputed."""

from collections.abc import Iterable, Iterator
from datetime import timedelta
from functools import cache, cached_property

import numpy as np

from ledger.domain.billing_period import Cutoff
from ledger.errors import Held
from ledger.messages import facts as kinds
from ledger.messages.facts import Fact, InterventionDeclared, SurplusComputed
from ledger.messages.rows import CONTRACTS, FLOWS
from ledger.rules.administered_price import WEEKS_BACK
from ledger.rules.arrays import Ints
from ledger.rules.calendar import MANILA, period_of, shift, trading_dates
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts, decode_recorded_fact
from ledger.settlement.facts.streams import fact_stream
from ledger.settlement.trading.basis import TradingBasis, row_kinds
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.trading_day import TradingDay
from ledger.store import receipts
from ledger.store.blocks import column_of, row_stream
from ledger.store.log import LATEST

_TRADING_FACTS = (
    kinds.ResourceRegistered,
    kinds.MeterRegistered,
    kinds.ParticipantRegistered,
    kinds.GeneratorsListed,
    kinds.ResourcesObserved,
    kinds.InterventionDeclared,
    kinds.AdministeredPriceSupplied,
    kinds.SettingsChanged,
)


class Hindsight:
    def __init__(self, now: Facts) -> None:
        self.now = now
        self._reach, self._messages = cache(self._reach_of), cache(self._messages_of)
        self._read_from = (
            receipts.last_receipt_at(now.log, now.known.position) + 1
        )  # earlier receipts stay unread
        self._position = now.known.position + 1  # where that receipt's batch begins
        self._bases: dict[bytes, TradingBasis] = {}

    def since(self, cutoff: Cutoff, period: str) -> "Since":
        return Since(self, self.now.at(cutoff), period)

    @cached_property
    def basis(self) -> TradingBasis:
        return TradingBasis(self.now)

    def _reach_of(self, kind: type[Fact]) -> list[tuple[int, str]]:
        """Each message of a kind, retracted or not, with the first period on which it can bear."""
        rows = self.now.log.between(fact_stream(kind), self._position, self.now.known.position)
        return [
            (each.receipt, _first_period(each.fact))
            for each in (decode_recorded_fact(kind, row) for row in rows)
        ]

    def _messages_of(self, of_kinds: tuple[type[Fact], ...]) -> tuple[Ints, Ints]:
        """The receipts of these kinds' messages, and the first periods as numbers."""
        reach = [each for kind in of_kinds for each in self._reach(kind)]
        firsts = [_number(period) for _, period in reach]
        return np.array([receipt for receipt, _ in reach], np.int64), np.array(firsts, np.int64)

    def messages(self, of_kinds: tuple[type[Fact], ...], among: ranges.Ranges) -> tuple[Ints, Ints]:
        """Those with these receipts. Nothing is read from before the earliest that was ever asked for."""
        if among and among[0][0] < self._read_from:
            self._read_from = among[0][0]
            self._position = receipts.batch_event(self.now.log, self._read_from).position
            self._reach.cache_clear()
            self._messages.cache_clear()
        numbers, firsts = self._messages(of_kinds)
        wanted = ranges.within(among, numbers)
        return numbers[wanted], firsts[wanted]

    def basis_at(self, since: "Since") -> TradingBasis:
        """Runs that knew the same registrations share one."""
        unknown = self.messages(_TRADING_FACTS, since.one_sided)[0].tobytes()
        if unknown not in self._bases:
            self._bases[unknown] = TradingBasis(since.then)
        return self._bases[unknown]


class Since:
    """One period, as a run knew it and as it is known now."""

    def __init__(self, hindsight: Hindsight, then: Facts, period: str) -> None:
        self._hindsight, self.then, self.now, self.period = hindsight, then, hindsight.now, period

    @cached_property
    def one_sided(self) -> ranges.Ranges:
        """The receipts of the messages that only one of the two counts."""
        seen = receipts.last_receipt_at(self.now.log, self.then.known.position)
        unseen, excluded = (
            ranges.joined([*self.then.excluded, (seen + 1, LATEST)]),
            self.now.excluded,
        )
        return ranges.joined([*ranges.without(unseen, excluded), *ranges.without(excluded, unseen)])

    def may_differ(self, *of_kinds: type[Fact], later: int = 0) -> bool:
        """Whether a message of these kinds came or went that bears on the period, or on some `later` ones."""
        _, firsts = self._hindsight.messages(of_kinds, self.one_sided)
        return bool((firsts <= _number(shift(self.period, later))).any())

    def upstream_differs(self) -> bool:
        rows = self.now.log.stream(
            fact_stream(SurplusComputed, self.period), self.now.known.position
        )
        return bool(
            ranges.within(
                self.one_sided, np.array([row.body.receipt for row in rows], np.int64)
            ).any()
        )

    def trading_changes(self, allow_gaps: bool) -> Iterator[str]:
        """What differs among all that the period's trading amounts are computed from."""
        days, read = trading_dates(self.period), row_kinds(allow_gaps)
        changes = ["interval rows"] * self._rows_differ(
            row_stream(kind, day) for kind in read for day in days
        )
        if self.may_differ(*_TRADING_FACTS):
            then, now = (
                self._hindsight.basis_at(self).of(self.period),
                self._hindsight.basis.of(self.period),
            )
            changes += [name for name in now if then[name] != now[name]]
        yield from changes
        if not changes and self._administered_prices_differ(allow_gaps):  # the slowest to tell
            yield "administered prices"

    def _administered_prices_differ(self, allow_gaps: bool) -> bool:
        """They come from past weeks. Few of those weeks' rows count, so a change in them is followed up."""
        declared = [recorded.fact for recorded in self.now.current(InterventionDeclared).values()]
        spans = [
            (each.first_interval.trading_date, each.last_interval.trading_date) for each in declared
        ]
        spans = [
            (first, last)
            for first, last in spans
            if period_of(first) <= self.period <= period_of(last)
        ]
        days = {
            day
            for first, last in spans
            for day in trading_dates(self.period)
            if first <= day <= last
        }
        past = {day - timedelta(weeks=back) for day in days for back in range(1, WEEKS_BACK + 1)}
        read = [kind for kind in row_kinds(allow_gaps) if kind not in (CONTRACTS, FLOWS)]
        streams = (row_stream(kind, day) for day in past for kind in read)
        if not days or not (self.may_differ(*_TRADING_FACTS) or self._rows_differ(streams)):
            return False

        def prices(day: TradingDay) -> object:
            found, names = day.administered, np.array(day.registry.resources)
            figures = (
                names[found.cells % day.width].astype(object),
                found.cells // day.width,
                found.price,
            )
            return hash(tuple(tuple(each.tolist()) for each in figures)), len(day.problems.holds)

        try:
            then, now = (
                Market(each).map_days(self.period, allow_gaps, prices, days)
                for each in (self.then, self.now)
            )
        except Held:
            return True
        return then != now

    def _rows_differ(self, streams: Iterable[str]) -> bool:
        log, names = self.now.log, list(streams)
        if not names or not (ends := log.ends(names, self.now.known.position)):
            return False
        newest = receipts.last_receipt_at(log, max(ends.values()))
        for first, last in ranges.without(self.one_sided, [(newest + 1, LATEST)]):
            start, stop = receipts.positions_of(log, first, last)
            for stream, end in ends.items():
                blocks = (
                    [row.body for row in log.between(stream, start, min(stop, end))]
                    if end > start
                    else []
                )
                if blocks and ranges.within(self.one_sided, column_of(blocks, "receipt")).any():
                    return True
        return False


def _number(period: str) -> int:
    return int(period.replace("-", "") or 0)


def _first_period(fact: Fact) -> str:
    """Empty for one that holds from the start."""
    match fact:
        case kinds.ParticipantRegistered() | kinds.SettingsChanged():
            return fact.from_period or ""
        case kinds.ResourceRegistered(since=since) | kinds.MeterRegistered(since=since) if since:
            return period_of(since.astimezone(MANILA).date() - timedelta(1))
        case kinds.InterventionDeclared() | kinds.AdministeredPriceSupplied():
            return period_of(fact.first_interval.trading_date)
        case kinds.TbillPublished():
            return period_of(fact.effective)
        case kinds.DistributionReleased():
            return fact.period
    return ""
