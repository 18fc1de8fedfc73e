"""The facts that a run can see: the highest unretracted revision of each, up to a cutoff."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cache, cached_property
from typing import Any, TypeVar

import msgspec
import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff, Run
from ledger.errors import Held
from ledger.messages import codec
from ledger.messages.facts import Fact, MessageRetracted, SettingsChanged, TbillPublished
from ledger.rules.settings import Settings
from ledger.settlement.facts import ranges
from ledger.settlement.facts.fact_resolution import (
    RecordedFact,
    describe_fact_conflict,
    highest_revisions,
    resolve_retractions,
)
from ledger.settlement.facts.setting_resolution import SettingResolver
from ledger.store import receipts
from ledger.store.log import Log, LogEntry
from ledger.store.records import HolidaysFixed
from ledger.version import EDITION

F = TypeVar("F", bound=Fact, covariant=True)
T = TypeVar("T")


def fact_stream(kind: type[Fact], key: str = "") -> str:
    """Return the name of the event stream that stores facts of this type and key."""
    return f"fact/{kind.TYPE.removeprefix('wesm.')}/{key}"


def holiday_stream(year: int) -> str:
    return f"holidays/{year}"


@cache
def _decoder(kind: type[Fact]) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(kind, dec_hook=codec.from_store)


def decode_recorded_fact(kind: type[F], entry: LogEntry) -> RecordedFact[F]:
    return RecordedFact(_decoder(kind).decode(entry.body.data), entry.body.receipt)


@dataclass
class _ReadCache:
    """What has been read from the log up to a position. Earlier cutoffs can share it.

    Attributes:
        streams: For each fact type and stream key, every fact with its position in the log.
        targets: For each source and id that a retraction names, its receipt if it has arrived.
    """

    position: int
    streams: dict[tuple[type, str], list[tuple[int, RecordedFact[Any]]]] = field(
        default_factory=dict
    )
    targets: dict[tuple[str, str], receipts.Receipt | None] = field(default_factory=dict)


class Facts:
    """A read-only view of the facts at one cutoff, which is the end of the log by default.

    Attributes:
        known: The cutoff: a position in the log, and the messages before it that are hidden.
        edition: The edition of the rules that resolve revisions. A replay gives its run's.
        senders: Gives the source, id and origin of the message behind a receipt.
        new_holidays: Holiday lists that were used but are not in the log yet. A run that posts
            must store them.
    """

    def __init__(
        self,
        log: Log,
        known: Cutoff | None = None,
        what_if: Mapping[str, Any] | None = None,
        edition: int = EDITION,
    ) -> None:
        """Start a view of the log at a cutoff. Facts are read when they are first asked for.

        `what_if` gives settings that override the recorded ones in every period.
        """
        self.log = log
        self.known = known or Cutoff(log.head().position)
        self.edition = edition
        self.senders = receipts.SenderLookup(log)
        self.new_holidays: list[HolidaysFixed] = []
        self._what_if = what_if or {}
        self._cache = _ReadCache(self.known.position)
        self._current: dict[tuple[type, str], dict[Hashable, RecordedFact[Any]]] = {}
        self._derived: dict[Hashable, Any] = {}

    @classmethod
    def of_run(cls, log: Log, run: Run, what_if: Mapping[str, Any] | None = None) -> "Facts":
        """Return the facts as a recorded run saw them, under that run's edition of the rules."""
        return cls(log, run.known, what_if, run.edition)

    def at(self, known: Cutoff) -> "Facts":
        """Return the facts at another cutoff. An earlier cutoff reuses what was already read."""
        other = Facts(self.log, known, self._what_if, self.edition)
        if known.position <= self._cache.position:
            other._cache = self._cache
            other.senders = self.senders
        return other

    def remember(self, key: Hashable, calculate: Callable[[], T]) -> T:
        """Return a value that depends only on these facts, calculating it once for each key."""
        if key not in self._derived:
            self._derived[key] = calculate()
        value: T = self._derived[key]
        return value

    def _read_visible(self, kind: type[F], stream: str = "") -> list[RecordedFact[F]]:
        """Return a stream's facts within the cutoff, retracted or not, in order of arrival."""
        if (kind, stream) not in self._cache.streams:
            entries = self.log.stream(fact_stream(kind, stream), self._cache.position)
            self._cache.streams[kind, stream] = [
                (entry.position, decode_recorded_fact(kind, entry)) for entry in entries
            ]
        stored = self._cache.streams[kind, stream]
        return self._drop_hidden(
            [recorded for position, recorded in stored if position <= self.known.position]
        )

    def _drop_hidden(self, facts: list[RecordedFact[F]]) -> list[RecordedFact[F]]:
        """Remove the facts whose messages were published after the run's request."""
        if not self.known.hidden:
            return facts
        numbers = np.array([recorded.receipt for recorded in facts], np.int64)
        is_hidden = ranges.within(self.known.hidden, numbers)
        return [recorded for recorded, hidden in zip(facts, is_hidden, strict=True) if not hidden]

    @cached_property
    def retractions(self) -> list[tuple[RecordedFact[MessageRetracted], int | None]]:
        """Each retraction, with the receipt of the message that it names.

        The receipt is None if that message has not arrived, or came on another topic.
        """
        retractions = self._read_visible(MessageRetracted)
        self._look_up_targets(recorded.fact for recorded in retractions)
        with_targets = []
        for recorded in retractions:
            target = self._cache.targets[recorded.fact.source, recorded.fact.id]
            number = target.number if target and target.topic == recorded.fact.topic else None
            with_targets.append((recorded, number))
        return with_targets

    def _look_up_targets(self, retractions: Iterable[MessageRetracted]) -> None:
        """Cache the receipt of each message that the retractions name, with a query per source."""
        ids_by_source: dict[str, list[str]] = defaultdict(list)
        for retraction in retractions:
            if (retraction.source, retraction.id) not in self._cache.targets:
                ids_by_source[retraction.source].append(retraction.id)
        for source, ids in ids_by_source.items():
            found = receipts.find(self.log, source, ids)
            self._cache.targets |= {(source, id): found.get(id) for id in ids}

    @cached_property
    def retracted(self) -> dict[int, int]:
        """The receipt of each retracted message, mapped to the receipt of its retraction."""
        targets = {recorded.receipt: target for recorded, target in self.retractions if target}
        return resolve_retractions(targets)

    @cached_property
    def excluded(self) -> ranges.Ranges:
        """The receipts of the messages that are hidden or retracted."""
        return ranges.joined([*self.known.hidden, *ranges.from_numbers(self.retracted)])

    def unretracted(self, kind: type[F], stream: str = "") -> list[RecordedFact[F]]:
        """Return every revision that has not been retracted, in order of arrival."""
        visible = self._read_visible(kind, stream)
        return [recorded for recorded in visible if recorded.receipt not in self.retracted]

    def withdrawn(self, kind: type[F]) -> list[RecordedFact[F]]:
        """Return, for each key, the last fact to arrive that was retracted or replaced."""
        current = self.current(kind)
        withdrawn: dict[Hashable, RecordedFact[F]] = {}
        for recorded in self._read_visible(kind):
            winner = current.get(recorded.fact.key)
            if winner is None or winner.receipt != recorded.receipt:
                withdrawn[recorded.fact.key] = recorded
        return list(withdrawn.values())

    def current(self, kind: type[F], stream: str = "") -> dict[Hashable, RecordedFact[F]]:
        """Return the highest unretracted revision for each natural key."""
        if (kind, stream) not in self._current:
            self._current[kind, stream] = highest_revisions(self.unretracted(kind, stream))
        return self._current[kind, stream]

    def current_among(
        self, kind: type[F], entries: Iterable[LogEntry]
    ) -> dict[Hashable, RecordedFact[F]]:
        """Return the highest unretracted revision for each key among entries in log order."""
        decoded = [
            decode_recorded_fact(kind, entry)
            for entry in entries
            if entry.position <= self.known.position
        ]
        visible = self._drop_hidden(decoded)
        return highest_revisions(
            recorded for recorded in visible if recorded.receipt not in self.retracted
        )

    def one(self, kind: type[F], *key: Hashable) -> RecordedFact[F] | None:
        """Return the current fact of this type with this natural key, if there is one."""
        stream = str(key[0]) if kind.STREAM_BY else ""
        return self.current(kind, stream).get(key)

    def look_up(self, kind: type[Fact], names: Collection[int]) -> list[LogEntry]:
        """Return this type's log entries that the lookup table files under any of the names.

        Names are short hashes, so the caller must compare each entry with what it is looking for.
        """
        stream = fact_stream(kind)
        entries = self.log.look_up(names, position=self.known.position)
        return [entry for entry in entries if entry.stream == stream]

    def changes(self, kind: type[Fact], other: "Facts") -> list[LogEntry]:
        """Return this type's log entries that may count in one of two views but not in the other.

        These are the entries between the two cutoffs, and those that only one view hides or
        retracts. No other entry is read.
        """
        stream = fact_stream(kind)
        earlier_version, later_version = sorted(
            self.log.version(stream, facts.known.position) for facts in (self, other)
        )
        entries = _read_versions(self.log, stream, earlier_version, later_version)
        excluded_in_one = [
            *ranges.without(self.excluded, other.excluded),
            *ranges.without(other.excluded, self.excluded),
        ]
        for receipt_range in excluded_in_one:
            entries += _read_by_receipt(self.log, stream, receipt_range, earlier_version)
        return sorted(entries)

    def describe_conflict(self, recorded: RecordedFact[Fact]) -> Diagnostic:
        """Describe the conflict between a fact and the first equal revision that differs."""
        return describe_fact_conflict(recorded, self.senders)

    def require_no_conflict(self, recorded: RecordedFact[F]) -> F:
        """Return the fact, or raise Held if an equal revision conflicts with it."""
        if recorded.conflicting:
            raise Held([self.describe_conflict(recorded)])
        return recorded.fact

    def settings(self, period: str) -> Settings:
        """Return the settings that apply to a period. Raise Held if they conflict."""
        return self._setting_resolver.resolve_all(period)

    def setting(self, period: str, name: str) -> Any:
        """Return one setting of a period. Raise Held only if that very setting is in conflict."""
        return self._setting_resolver.resolve_one(period, name)

    @cached_property
    def _setting_resolver(self) -> SettingResolver:
        changes = self.unretracted(SettingsChanged)
        return SettingResolver(changes, self.senders, self._what_if, self.edition)

    def tbill(self, on: date) -> RecordedFact[TbillPublished]:
        """Return the latest T-bill rate effective on or before a date, or raise Held."""
        rates = self.current(TbillPublished).values()
        effective = [recorded for recorded in rates if recorded.fact.effective <= on]
        if not effective:
            missing = Diagnostic(
                "missing_tbill_rate",
                f"no T-bill rate is effective on or before {on}",
                hint="send the rate (wesm.tbill.published)",
                values={"date": str(on)},
            )
            raise Held([missing])
        latest = max(effective, key=lambda recorded: recorded.fact.effective)
        self.require_no_conflict(latest)
        return latest


def _read_versions(log: Log, stream: str, after: int, last: int) -> list[LogEntry]:
    """Return a stream's entries with versions above `after`, up to and including `last`."""
    if after >= last:
        return []
    return log.after_version(stream, after, last - after)


def _read_by_receipt(
    log: Log, stream: str, receipt_range: tuple[int, int], last_version: int
) -> list[LogEntry]:
    """Return a stream's entries, up to `last_version`, whose receipts lie in an inclusive range.

    Receipts increase along a stream, so a binary search finds both ends.
    """

    def receipt_after(version: int) -> int:
        return int(log.after_version(stream, version, 1)[0].body.receipt)

    lowest, highest = receipt_range
    versions = range(last_version)
    start = bisect_left(versions, lowest, key=receipt_after)
    search_limit = min(last_version, start + highest - lowest + 1)
    stop = bisect_right(versions, highest, start, search_limit, key=receipt_after)
    return _read_versions(log, stream, start, stop)
