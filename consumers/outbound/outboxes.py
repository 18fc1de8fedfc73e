"""What the relay must send to each topic, and how it recognizes events that are already there.

Each outbox numbers its entries with consecutive *serials*. A range of serials is given as `after`
and `last`: it excludes the first and includes the second.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from typing import Any, ClassVar, NamedTuple

import msgspec

from consumers.kafka.records import OutgoingRecord, to_ledger_records
from ledger.messages import outbound
from ledger.messages.origin import Refusal
from ledger.messages.outbound import InstallmentCollected, StatementIssued
from ledger.settlement.allocation import outbox as allocations
from ledger.settlement.books import mirror, outbox
from ledger.settlement.facts import refusals
from ledger.store.log import Log, LogEntry

_PAGE_EVENTS = 2000
_REFUSALS_PAGE_BYTES = 16 * 2**20
_REFUSAL_KEY_LENGTH = 32
# The keys in the store's meta table that list the withheld serials, by topic.
_WITHHELD_KEYS = {"ledger": "withheld", "allocations": "withheld:allocations"}


def read_withheld(log: Log, topic_name: str) -> set[int]:
    """Return the serials that an operator has chosen never to publish on a topic."""
    return {int(serial) for serial in (log.meta(_WITHHELD_KEYS[topic_name]) or "").split()}


def withhold(log: Log, topic_name: str, serials: Iterable[int]) -> None:
    """Add to the serials that are never to be published on a topic."""
    withheld = read_withheld(log, topic_name).union(serials)
    log.set_meta(_WITHHELD_KEYS[topic_name], " ".join(map(str, sorted(withheld))))


def _read_events(log: Log, serials: Iterable[int]) -> Iterator[Any]:
    """Yield the event at each of the given serials of the ledger topic's outbox."""
    for serial in serials:
        for _, entry in log.published(serial - 1, 1):
            yield entry.body


class OutboxPage(NamedTuple):
    """The records that a topic lacks, up to a serial. They are encoded as they are iterated."""

    last_serial: int
    records: Iterator[OutgoingRecord]


class TopicOutbox(ABC):
    """Compares one outbox with its topic, for one round of publishing."""

    TOPIC_NAME: ClassVar[str]
    LOG_EVENT: ClassVar[str]

    @property
    @abstractmethod
    def topic_is_ahead(self) -> bool:
        """Whether the topic has events of ours that this outbox has not reached yet."""

    @abstractmethod
    def last_serial(self, log: Log) -> int:
        """Return the serial of the newest entry in the outbox."""

    @abstractmethod
    def add_topic_records(self, records: Sequence[Any], after: int) -> None:
        """Remember our events among records read from the topic. Those up to `after` are old."""

    @abstractmethod
    def discard_acknowledged(self, log: Log, after: int, last: int) -> None:
        """Forget the remembered events in a range of serials that the store knows it has sent."""

    @abstractmethod
    def find_conflicts(self, log: Log, after: int, last: int) -> dict[int, str]:
        """Find the unsent events for which the Kafka topic already has a different version.

        Only outbox serials above `after` and up to `last` are compared. Return each such event's
        id, by its serial.
        """

    @abstractmethod
    def next_page(self, log: Log, after: int, last: int) -> OutboxPage:
        """Return the first part of a range, without what is withheld or already on the topic."""


class LedgerOutbox(TopicOutbox):
    """The outbox of `wesm.ledger`, in which each serial is one event."""

    TOPIC_NAME = "ledger"
    LOG_EVENT = "events.published"

    def __init__(self) -> None:
        # Both are by event id. The second has a hash of each collection's whole record.
        self._on_topic: dict[str, outbox.Seen] = {}
        self._collection_hashes: dict[str, int] = {}

    @property
    def topic_is_ahead(self) -> bool:
        return bool(self._on_topic)

    def last_serial(self, log: Log) -> int:
        return log.last_serial()

    def add_topic_records(self, records: Sequence[Any], after: int) -> None:
        """Remember the first copy of each of our events whose serial is greater than `after`."""
        for record in to_ledger_records(records):
            received = mirror.decode_event(record)
            if isinstance(received, Refusal) or received.source != outbound.SOURCE:
                continue
            if received.event and (received.serial or 0) > after:
                # Invoicing also keeps the first copy of an id.
                self._on_topic.setdefault(received.id, outbox.seen(received.event))
                if isinstance(received.event, InstallmentCollected):
                    self._collection_hashes.setdefault(received.id, hash(record.value))

    def discard_acknowledged(self, log: Log, after: int, last: int) -> None:
        """Forget the topic's copies of a range of serials that the store knows it has sent."""
        for _, entry in outbox.events(log, after, last):
            self._on_topic.pop(outbound.event_id(entry.body), None)

    def find_conflicts(self, log: Log, after: int, last: int) -> dict[int, str]:
        """Return the serial and id of each event that the topic contradicts, unless withheld."""
        conflicts = outbox.contradictions(log, after, last, self._on_topic)
        withheld = read_withheld(log, self.TOPIC_NAME)
        if self._collection_hashes:
            disputed_events = _read_events(log, [*conflicts, *withheld])
            claims = {
                event.claim for event in disputed_events if isinstance(event, InstallmentCollected)
            }
            if claims:
                conflicts |= self._find_ambiguous_collections(log, after, last, claims)
        return {serial: conflicts[serial] for serial in conflicts if serial not in withheld}

    def _find_ambiguous_collections(
        self, log: Log, after: int, last: int, disputed_claims: set[str]
    ) -> dict[int, str]:
        """Return the serial and id of each collection of a disputed claim whose id is in use.

        Once the store and the topic number a claim's collections differently, an equal amount
        under the same id may be another payment. Only an identical record is our own earlier copy.
        """
        ambiguous = {}
        for serial, entry in outbox.events(log, after, last):
            event = entry.body
            if isinstance(event, InstallmentCollected) and event.claim in disputed_claims:
                event_id = outbound.event_id(event)
                our_hash = hash(outbox.ledger_event(serial, entry))
                if self._collection_hashes.get(event_id, our_hash) != our_hash:
                    ambiguous[serial] = event_id
        return ambiguous

    def next_page(self, log: Log, after: int, last: int) -> OutboxPage:
        """Return the next page of events, without those withheld or already on the topic."""
        last = min(last, after + _PAGE_EVENTS)
        withheld = read_withheld(log, self.TOPIC_NAME)
        unsent = []
        for serial, entry in outbox.events(log, after, last):
            if serial in withheld:
                continue
            if self._on_topic and outbound.event_id(entry.body) in self._on_topic:
                del self._on_topic[outbound.event_id(entry.body)]
            else:
                unsent.append((serial, entry))
        values = (outbox.ledger_event(serial, entry) for serial, entry in unsent)
        return OutboxPage(last, (OutgoingRecord(None, value) for value in values))


class _AllocationData(msgspec.Struct):
    period: str
    issue: int
    digest: str


class _AllocationEnvelope(msgspec.Struct):
    """The fields that identify an event on `wesm.allocations`."""

    source: str
    id: str
    data: _AllocationData


class _AllocationOnTopic(NamedTuple):
    digest: str
    event_ids: set[str]


class AllocationOutbox(TopicOutbox):
    """The outbox of `wesm.allocations`, in which each serial is all the documents of a statement.

    As events, those documents may take hundreds of megabytes.
    """

    TOPIC_NAME = "allocations"
    LOG_EVENT = "allocations.published"

    def __init__(self) -> None:
        # The key is a period and an issue number.
        self._on_topic: dict[tuple[str, int], _AllocationOnTopic] = {}

    @property
    def topic_is_ahead(self) -> bool:
        return bool(self._on_topic)

    def last_serial(self, log: Log) -> int:
        return allocations.last_serial(log)

    def add_topic_records(self, records: Sequence[Any], after: int) -> None:
        """Remember all our events among the records. Their serials do not count issues."""
        for record in records:
            try:
                event = msgspec.json.decode(record.value or b"", type=_AllocationEnvelope)
            except (ValueError, RecursionError):
                continue
            if event.source == outbound.SOURCE:
                key = (event.data.period, event.data.issue)
                first_seen = _AllocationOnTopic(event.data.digest, set())
                self._on_topic.setdefault(key, first_seen).event_ids.add(event.id)

    def discard_acknowledged(self, log: Log, after: int, last: int) -> None:
        """Forget the topic's copy of every allocation up to `last`, including older repeats."""
        for entry in _read_allocations(log, 0, last):
            self._on_topic.pop(_period_and_issue(entry), None)

    def find_conflicts(self, log: Log, after: int, last: int) -> dict[int, str]:
        """Return the serial and name of each allocation that has another digest on the topic."""
        conflicts: dict[int, str] = {}
        if not self._on_topic:
            return conflicts
        for entry in _read_allocations(log, after, last):
            period, issue = _period_and_issue(entry)
            on_topic = self._on_topic.get((period, issue))
            if on_topic is None or self._is_withheld(log, entry):
                continue
            if on_topic.digest != allocations.digest(entry.body.allocation):
                conflicts[entry.version] = f"allocation of {period}, issue {issue}"
        return conflicts

    def next_page(self, log: Log, after: int, last: int) -> OutboxPage:
        """Return the next allocation's events, without those withheld or already on the topic."""
        entry = next(_read_allocations(log, after, last))
        on_topic = self._on_topic.pop(_period_and_issue(entry), None)
        if self._is_withheld(log, entry):
            return OutboxPage(entry.version, iter(()))
        sent_ids = on_topic.event_ids if on_topic else set()
        events = allocations.cloud_events(log, entry)
        unsent = (event for event in events if event.id not in sent_ids)
        records = (OutgoingRecord(event.key, event.value) for event in unsent)
        return OutboxPage(entry.version, records)

    def _is_withheld(self, log: Log, entry: LogEntry) -> bool:
        """Return whether an allocation is withheld, by itself or with its period's statement."""
        if entry.version in read_withheld(log, self.TOPIC_NAME):
            return True
        withheld_events = _read_events(log, read_withheld(log, LedgerOutbox.TOPIC_NAME))
        periods = {event.period for event in withheld_events if isinstance(event, StatementIssued)}
        return entry.body.allocation.period in periods


def _read_allocations(log: Log, after: int, last: int) -> Iterator[LogEntry]:
    """Yield the log entries of the allocations with serials above `after` and up to `last`."""
    while after < last and (entry := allocations.next_after(log, after)):
        yield entry
        after = entry.version


def _period_and_issue(entry: LogEntry) -> tuple[str, int]:
    allocation = entry.body.allocation
    return allocation.period, allocation.issue


def read_unsent_refusals(log: Log) -> dict[int, OutgoingRecord]:
    """Return the next page of refusals for `wesm.rejected`, by their numbers."""
    page: dict[int, OutgoingRecord] = {}
    page_bytes = 0
    number = outbox.acknowledged(log, "rejected")
    while len(page) < _PAGE_EVENTS and page_bytes < _REFUSALS_PAGE_BYTES:
        # They are read one at a time, because each may take megabytes.
        entries = refusals.refusals_after(log, number, 1)
        if not entries:
            break
        number = entries[0].version
        value = outbox.rejected_event(entries[0])
        # A compacted topic requires a key. A unique one keeps compaction from removing anything.
        key = sha256(value).hexdigest()[:_REFUSAL_KEY_LENGTH].encode()
        page[number] = OutgoingRecord(key, value)
        page_bytes += len(value)
    return page
