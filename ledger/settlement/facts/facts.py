"""The facts as a run knows them: up to a position, less what was retracted, the highest revision of each."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, cached_property
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from ledger.domain.billing_period import Cutoff
from ledger.errors import Held
from ledger.messages import codec
from ledger.messages.facts import Fact, HolidayDeclared, MessageRetracted, SettingsChanged, TbillPublished
from ledger.rules.settings import Settings
from ledger.settlement.facts import ranges
from ledger.settlement.facts.streams import fact_stream
from ledger.store import receipts
from ledger.store.log import Log
from ledger.store.records import HolidaysFixed

F = TypeVar("F", bound=Fact, covariant=True)
TIE_REMEDY = "send a higher revision, or retract one with `wesm-ledger retract`"


@dataclass(frozen=True)
class RecordedFact(Generic[F]):
    """A fact, and the receipt of the message that told it."""

    fact: F
    receipt: int
    rivals: tuple["RecordedFact[F]", ...] = ()  # of the same revision, and disagreeing


@cache
def _decoder(kind: type[Fact]) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(kind, dec_hook=codec.from_store)


class Facts:
    def __init__(
        self, log: Log, known: Cutoff | None = None, what_if: Mapping[str, Any] | None = None
    ) -> None:
        self.log, self.known = log, known or Cutoff(log.head().position)
        self.senders = receipts.Directory(log)
        self.new_holidays: list[HolidaysFixed] = []  # a run that posts must store these
        self._what_if = what_if or {}
        self._best: dict[tuple[type, str], dict[Hashable, RecordedFact[Any]]] = {}
        self._holidays: dict[int, set[date]] = {}

    def _seen(self, kind: type[F], stream: str = "") -> list[RecordedFact[F]]:
        stored = [row.body for row in self.log.stream(fact_stream(kind, stream), self.known.position)]
        hidden = ranges.within(self.known.hidden, np.array([each.receipt for each in stored], np.int64))
        decode = _decoder(kind).decode
        return [
            RecordedFact(decode(each.data), each.receipt)
            for each, out in zip(stored, hidden, strict=True)
            if not out
        ]

    @cached_property
    def retractions(self) -> list[tuple[RecordedFact[MessageRetracted], int | None]]:
        """Each retraction, with the receipt of the message that it names, if that came on the same topic."""
        seen, ids = self._seen(MessageRetracted), defaultdict[str, list[str]](list)
        for recorded in seen:
            ids[recorded.fact.source].append(recorded.fact.id)
        found = {source: receipts.find(self.log, source, some) for source, some in ids.items()}
        named = [(recorded, found[recorded.fact.source].get(recorded.fact.id)) for recorded in seen]
        return [
            (recorded, r.number if r and r.topic == recorded.fact.topic else None) for recorded, r in named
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
        return [recorded for recorded in self._seen(kind, stream) if recorded.receipt not in self.retracted]

    def withdrawn(self, kind: type[F]) -> list[RecordedFact[F]]:
        """One retracted or replaced fact for each key that has had any."""
        best = self.best(kind)
        others = (
            recorded
            for recorded in self._seen(kind)
            if recorded.fact.key not in best or best[recorded.fact.key].receipt != recorded.receipt
        )
        return list({recorded.fact.key: recorded for recorded in others}.values())

    def best(self, kind: type[F], stream: str = "") -> dict[Hashable, RecordedFact[F]]:
        """The highest revision for each natural key."""
        name = (kind, stream)
        if name not in self._best:
            best: dict[Hashable, RecordedFact[F]] = {}
            for recorded in self.standing(kind, stream):
                holder = best.get(recorded.fact.key)
                if holder is None or recorded.fact.revision > holder.fact.revision:
                    best[recorded.fact.key] = recorded
                elif recorded.fact.revision == holder.fact.revision and recorded.fact != holder.fact:
                    best[recorded.fact.key] = replace(holder, rivals=(*holder.rivals, recorded))
            self._best[name] = best
        return self._best[name]

    def one(self, kind: type[F], *key: Hashable) -> RecordedFact[F] | None:
        return self.best(kind, str(key[0]) if kind.STREAM_BY else "").get(key)

    def tie(self, recorded: RecordedFact[Fact]) -> str:
        key = "".join(f" {part}" for part in recorded.fact.key if part)
        return (
            f"{self.senders[recorded.receipt]} and {self.senders[recorded.rivals[0].receipt]} disagree on"
            f" {recorded.fact.TYPE}{key} at revision {recorded.fact.revision}; {TIE_REMEDY}"
        )

    def undisputed(self, recorded: RecordedFact[F]) -> F:
        """The fact, unless an equal revision disagrees with it."""
        if recorded.rivals:
            raise Held([self.tie(recorded)])
        return recorded.fact

    def settings(self, period: str) -> Settings:
        changes: dict[str, Any] = {}
        for recorded in sorted(
            self.best(SettingsChanged).values(), key=lambda recorded: recorded.fact.from_period
        ):
            if recorded.fact.from_period <= period:
                given: dict[str, object] = {}
                for each in (
                    recorded,
                    *recorded.rivals,
                ):  # messages that change different settings do not disagree
                    if any(
                        given.setdefault(name, value) != value for name, value in each.fact.changes.items()
                    ):
                        raise Held([self.tie(recorded)])
                changes |= given
        return Settings(**{**changes, **self._what_if})

    def tbill(self, on: date) -> RecordedFact[TbillPublished]:
        """The latest rate effective on or before a date."""
        rates = [recorded for recorded in self.best(TbillPublished).values() if recorded.fact.effective <= on]
        if not rates:
            raise Held([f"no T-bill rate is effective on or before {on}; publish one (wesm.tbill.published)"])
        latest = max(rates, key=lambda recorded: recorded.fact.effective)
        self.undisputed(latest)
        return latest

    def is_holiday(self, day: date) -> bool:
        if declared := self.one(HolidayDeclared, day):
            if any(rival.fact.working != declared.fact.working for rival in declared.rivals):
                raise Held([self.tie(declared)])
            return not declared.fact.working
        if day.year not in self._holidays:
            self._holidays[day.year] = set(self._public_holidays(day.year).dates)
        return day in self._holidays[day.year]

    def _public_holidays(self, year: int) -> HolidaysFixed:
        # A year is written once, by the first run to use it, so it holds at every position.
        if stored := self.log.stream(holiday_stream(year)):
            fixed: HolidaysFixed = stored[0].body
            return fixed
        from holidays.countries.philippines import Philippines

        self.new_holidays.append(HolidaysFixed(year, sorted(Philippines(years=year))))
        return self.new_holidays[-1]


def holiday_stream(year: int) -> str:
    return f"holidays/{year}"
