"""The facts as a run knows them: up to a position, less what was retracted, the highest revision of each."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, cached_property
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from ledger.domain.billing_period import Cutoff
from ledger.errors import Held
from ledger.messages import codec
from ledger.messages.facts import Fact, MessageRetracted, SettingsChanged, TbillPublished
from ledger.rules.settings import Settings
from ledger.settlement.facts import ranges
from ledger.settlement.facts.streams import fact_stream
from ledger.store import receipts
from ledger.store.log import Log, LogEntry
from ledger.store.records import HolidaysFixed

F = TypeVar("F", bound=Fact, covariant=True)
CONFLICT_HINT = "send a higher revision, or retract one with `wesm-ledger retract`"


@dataclass(frozen=True)
class RecordedFact(Generic[F]):
    """A fact, and the receipt of the message that told it."""

    fact: F
    receipt: int
    conflicting: tuple["RecordedFact[F]", ...] = ()  # of the same revision, and disagreeing


@cache
def _decoder(kind: type[Fact]) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(kind, dec_hook=codec.from_store)


def highest_revisions(standing: Iterable[RecordedFact[F]]) -> dict[Hashable, RecordedFact[F]]:
    """The highest revision for each natural key. Of equal ones, the first to come has the others as rivals."""
    best: dict[Hashable, RecordedFact[F]] = {}
    for recorded in standing:
        holder = best.get(key := recorded.fact.key)
        if holder is None or recorded.fact.revision > holder.fact.revision:
            best[key] = recorded
        elif recorded.fact.revision == holder.fact.revision and recorded.fact != holder.fact:
            best[key] = replace(holder, conflicting=(*holder.conflicting, recorded))
    return best


def decode_recorded_fact(kind: type[F], row: LogEntry) -> RecordedFact[F]:
    body = row.body
    return RecordedFact(_decoder(kind).decode(body.data), body.receipt)


class _Read:
    """What has been read from the log up to a position. It holds for every cutoff by then."""

    def __init__(self, position: int) -> None:
        self.position = position
        self.streams: dict[tuple[type, str], list[tuple[int, RecordedFact[Any]]]] = {}
        self.receipts: dict[tuple[str, str], receipts.Receipt | None] = {}


class Facts:
    def __init__(
        self, log: Log, known: Cutoff | None = None, what_if: Mapping[str, Any] | None = None
    ) -> None:
        self.log, self.known = log, known or Cutoff(log.head().position)
        self.senders = receipts.Directory(log)
        self.new_holidays: list[HolidaysFixed] = []  # a run that posts must store these
        self._what_if = what_if or {}
        self._read = _Read(self.known.position)
        self._best: dict[tuple[type, str], dict[Hashable, RecordedFact[Any]]] = {}
        self._settings: dict[str, Settings] = {}

    def at(self, known: Cutoff) -> "Facts":
        """The facts at another cutoff. For an earlier one, nothing is read from the log twice."""
        other = Facts(self.log, known, self._what_if)
        if known.position <= self._read.position:
            other._read, other.senders = self._read, self.senders
        return other

    def _seen(self, kind: type[F], stream: str = "") -> list[RecordedFact[F]]:
        read = self._read
        if (kind, stream) not in read.streams:
            rows = self.log.stream(fact_stream(kind, stream), read.position)
            read.streams[kind, stream] = [
                (row.position, decode_recorded_fact(kind, row)) for row in rows
            ]
        seen = [
            each for position, each in read.streams[kind, stream] if position <= self.known.position
        ]
        return _outside(self.known.hidden, seen)

    @cached_property
    def retractions(self) -> list[tuple[RecordedFact[MessageRetracted], int | None]]:
        """Each retraction, with the receipt of the message that it names, if that came on the same topic."""
        seen, found = self._seen(MessageRetracted), self._read.receipts
        unread: dict[str, list[str]] = defaultdict(list)
        for recorded in seen:
            if (recorded.fact.source, recorded.fact.id) not in found:
                unread[recorded.fact.source].append(recorded.fact.id)
        for source, ids in unread.items():
            some = receipts.find(self.log, source, ids)
            found |= {(source, id): some.get(id) for id in ids}
        named = [(recorded, found[recorded.fact.source, recorded.fact.id]) for recorded in seen]
        return [
            (recorded, r.number if r and r.topic == recorded.fact.topic else None)
            for recorded, r in named
        ]

    @cached_property
    def retracted(self) -> dict[int, int]:
        """The receipt of each retracted message, and of its retraction. A retraction can itself be retracted."""
        retractions: dict[int, list[int]] = defaultdict(list)
        for recorded, named in self.retractions:
            if named:
                retractions[named].append(recorded.receipt)
        # Work from the retractions that nothing names. Those that name each other in a ring never take effect.
        target = {by: named for named, some in retractions.items() for by in some}
        undecided = {named: len(some) for named, some in retractions.items()}
        retracted: dict[int, int] = {}
        decided = [by for by in target if by not in retractions]
        for by in decided:
            named = target[by]
            if by not in retracted:
                retracted.setdefault(named, by)
            undecided[named] -= 1
            if not undecided[named] and named in target:
                decided.append(named)
        return retracted

    @cached_property
    def excluded(self) -> ranges.Ranges:
        """The receipts of the messages that are hidden or retracted."""
        return ranges.joined([*self.known.hidden, *ranges.of(self.retracted)])

    def standing(self, kind: type[F], stream: str = "") -> list[RecordedFact[F]]:
        """Every revision that has not been retracted, in order of arrival."""
        return [
            recorded
            for recorded in self._seen(kind, stream)
            if recorded.receipt not in self.retracted
        ]

    def withdrawn(self, kind: type[F]) -> list[RecordedFact[F]]:
        """One retracted or replaced fact for each key that has had any."""
        best = self.current(kind)
        others = (
            recorded
            for recorded in self._seen(kind)
            if recorded.fact.key not in best or best[recorded.fact.key].receipt != recorded.receipt
        )
        return list({recorded.fact.key: recorded for recorded in others}.values())

    def current(self, kind: type[F], stream: str = "") -> dict[Hashable, RecordedFact[F]]:
        """The highest revision for each natural key."""
        if (kind, stream) not in self._best:
            self._best[kind, stream] = highest_revisions(self.standing(kind, stream))
        return self._best[kind, stream]

    def current_among(
        self, kind: type[F], rows: Iterable[LogEntry]
    ) -> dict[Hashable, RecordedFact[F]]:
        """As `best`, among some events of the kind's stream, given in order."""
        seen = [
            decode_recorded_fact(kind, row) for row in rows if row.position <= self.known.position
        ]
        return highest_revisions(
            each for each in _outside(self.known.hidden, seen) if each.receipt not in self.retracted
        )

    def named(self, kind: type[Fact], names: Collection[int]) -> list[LogEntry]:
        """The kind's events that may have any of these names in the lookup table."""
        stream = fact_stream(kind)
        return [
            row
            for row in self.log.named(names, position=self.known.position)
            if row.stream == stream
        ]

    def changes(self, kind: type[Fact], other: "Facts") -> list[LogEntry]:
        """The kind's events that may count here and not there, or there and not here. No others are read."""
        log, stream = self.log, fact_stream(kind)
        first, last = sorted(log.version(stream, facts.known.position) for facts in (self, other))
        rows = log.after_version(stream, first, last - first) if first < last else []
        one_sided = [
            *ranges.without(self.excluded, other.excluded),
            *ranges.without(other.excluded, self.excluded),
        ]

        def receipt_at(version: int) -> int:
            return int(log.after_version(stream, version, 1)[0].body.receipt)

        for low, high in one_sided:  # receipts rise along a stream
            start = bisect_left(range(first), low, key=receipt_at)
            stop = bisect_right(
                range(first), high, start, min(first, start + high - low + 1), key=receipt_at
            )
            rows += log.after_version(stream, start, stop - start) if start < stop else []
        return sorted(rows)

    def one(self, kind: type[F], *key: Hashable) -> RecordedFact[F] | None:
        return self.current(kind, str(key[0]) if kind.STREAM_BY else "").get(key)

    def tie(self, recorded: RecordedFact[Fact]) -> str:
        key = "".join(f" {part}" for part in recorded.fact.key if part)
        return (
            f"{self.senders[recorded.receipt]} and {self.senders[recorded.conflicting[0].receipt]} disagree on"
            f" {recorded.fact.TYPE}{key} at revision {recorded.fact.revision}; {CONFLICT_HINT}"
        )

    def require_no_conflict(self, recorded: RecordedFact[F]) -> F:
        """The fact, unless an equal revision disagrees with it."""
        if recorded.conflicting:
            raise Held([self.tie(recorded)])
        return recorded.fact

    def settings(self, period: str) -> Settings:
        if period not in self._settings:
            self._settings[period] = self._settings_in(period)
        return self._settings[period]

    def _settings_in(self, period: str) -> Settings:
        changes: dict[str, Any] = {}
        for recorded in sorted(
            self.current(SettingsChanged).values(), key=lambda each: each.fact.from_period
        ):
            if recorded.fact.from_period <= period:
                changes |= self._settings_given(recorded)
        return Settings(**{**changes, **self._what_if})

    def _settings_given(self, recorded: RecordedFact[SettingsChanged]) -> dict[str, object]:
        """Equal revisions that change different settings do not disagree."""
        given: dict[str, object] = {}
        for each in (recorded, *recorded.conflicting):
            for name, value in each.fact.changes.items():
                if given.setdefault(name, value) != value:
                    raise Held([self.tie(recorded)])
        return given

    def tbill(self, on: date) -> RecordedFact[TbillPublished]:
        """The latest rate effective on or before a date."""
        rates = [
            recorded
            for recorded in self.current(TbillPublished).values()
            if recorded.fact.effective <= on
        ]
        if not rates:
            raise Held(
                [
                    f"no T-bill rate is effective on or before {on}; publish one (wesm.tbill.published)"
                ]
            )
        latest = max(rates, key=lambda recorded: recorded.fact.effective)
        self.require_no_conflict(latest)
        return latest


def _outside(hidden: ranges.Ranges, seen: list[RecordedFact[F]]) -> list[RecordedFact[F]]:
    if not hidden:
        return seen
    within = ranges.within(hidden, np.array([each.receipt for each in seen], np.int64))
    return [each for each, out in zip(seen, within, strict=True) if not out]


def holiday_stream(year: int) -> str:
    return f"holidays/{year}"
