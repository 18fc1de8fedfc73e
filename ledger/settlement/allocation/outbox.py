"""Turn each issue of documents into CloudEvents for `wesm.allocations`, as it is sent."""

from collections import defaultdict
from collections.abc import Iterator
from hashlib import sha256
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from ledger.domain.allocation import AllocationRecorded, AllocationRegister
from ledger.domain.documents import Allocation
from ledger.messages import codec, outbound
from ledger.messages.allocation import AllocationIssued, BillTotal
from ledger.settlement.allocation.pairs import DocumentPairs
from ledger.settlement.allocation.statement_bills import StatementBills
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log, LogEntry
from ledger.store.mapper import recorded_at
from ledger.version import EDITION_OF_PUBLISHED_BILLS

# The size of the pairs in one event. It is well under a broker's default limit on a record.
PART_BYTES = 2**18
# The most that an encoded pair takes, apart from its two ids.
_PAIR_BYTES = 160
_DIGEST_DIGITS = 32
# A participant can sell to and buy from each party, and can do either in two tax classes.
_MOST_PAIRS_PER_PARTY = 4
# With an issue's serial, this is the meta key under which its number of events is cached.
_EVENT_COUNT_KEY = "allocation-events:"


class AllocationRecord(NamedTuple):
    """A Kafka record, with the id of the CloudEvent that is its value."""

    id: str
    key: bytes
    value: bytes


def last_serial(log: Log) -> int:
    """Return how many issues of documents there are. An issue's serial is its place among them."""
    return log.version(AllocationRegister.stream())


def next_after(log: Log, serial: int) -> LogEntry | None:
    """Return the issue that follows a serial, if any. The entry's `version` is its own serial."""
    entries = log.after_version(AllocationRegister.stream(), serial, 1)
    return entries[0] if entries else None


def digest(allocation: Allocation) -> str:
    """Return a hash of a whole issue, by which a consumer can tell two versions of it apart."""
    encoded = msgspec.json.encode(allocation, enc_hook=codec.to_wire, order="sorted")
    return sha256(encoded).hexdigest()[:_DIGEST_DIGITS]


def _count_earlier_events(log: Log, serial: int) -> int:
    """Return how many events the issues before a serial have, and cache the counts."""
    total = 0
    for earlier_serial in range(1, serial):
        key = f"{_EVENT_COUNT_KEY}{earlier_serial}"
        count = log.meta(key)
        if not count:
            (entry,) = log.after_version(AllocationRegister.stream(), earlier_serial - 1, 1)
            count = str(_count_events(entry.body.allocation))
            with log.transaction():
                log.set_meta(key, count)
        total += int(count)
    return total


def _count_events(allocation: Allocation) -> int:
    """Return an issue's number of events. Pairs are calculated only if they may fill a part."""
    count = 0
    for index, document in enumerate(allocation.documents):
        parties = document.participants
        if parties and _MOST_PAIRS_PER_PARTY * len(parties) > _count_pairs_per_part(parties):
            count += sum(1 for _ in _build_document_events(allocation, index, issue_digest=""))
        else:
            count += len(parties)
    return count


def cloud_events(log: Log, entry: LogEntry) -> Iterator[AllocationRecord]:
    """Return a stored issue's records, in the same order every time.

    The store is read at once, so the result can be consumed without it.
    """
    first_serial = _count_earlier_events(log, entry.version) + 1
    return _encode_events(entry, _load_bills(log, entry.body), first_serial)


def _load_bills(log: Log, issue: AllocationRecorded) -> StatementBills | None:
    """Return the bills that an issue's events carry.

    An earlier release's issue has none, so that its events stay as they were first published.
    """
    if issue.run.edition < EDITION_OF_PUBLISHED_BILLS:
        return None
    books = Books(log, log.head().position)
    period = issue.allocation.period
    facts = Facts.of_run(log, books.final_run(period))
    return StatementBills(books.statement(period), issue.allocation, facts)


def _encode_events(
    entry: LogEntry, bills: StatementBills | None, first_serial: int
) -> Iterator[AllocationRecord]:
    """Yield a stored issue's events as Kafka records, with the totals of any bills."""
    recorded = recorded_at(entry.state)
    events = build_events(entry.body.allocation)
    if bills:
        events = _attach_bills(events, bills)
    for event_serial, event in enumerate(events, start=first_serial):
        envelope = {
            "specversion": "1.0",
            "source": outbound.SOURCE,
            "type": AllocationIssued.TYPE,
            "id": event.id,
            "time": recorded,
            "position": entry.position,
            "serial": event_serial,
            "datacontenttype": "application/json",
            "data": event,
        }
        yield AllocationRecord(event.id, event.participant.encode(), codec.encode(envelope))


def _attach_bills(
    events: Iterator[AllocationIssued], bills: StatementBills
) -> Iterator[AllocationIssued]:
    """Add each bill's totals to the first event of its member.

    If the member is in no document, the first of its indirect members that is in one takes its
    place. If there is no such member either, the bill goes in the first event of the issue.
    """
    parties = [party for pairs in bills.pairs for party in pairs.document.participants]
    if not parties:  # each event belongs to a party, so there are no events either
        return
    carrier_of = {member: member for member in set(parties).intersection(bills.members)}
    for party in parties:
        if party in bills.member_of:
            carrier_of.setdefault(bills.member_of[party], party)
    unsent: dict[str, list[BillTotal]] = defaultdict(list)
    for bill in bills.calculate_totals():
        unsent[carrier_of.get(bill.member, parties[0])].append(bill)
    for event in events:
        yield replace(event, bills=unsent.pop(event.participant, []))


def build_events(allocation: Allocation) -> Iterator[AllocationIssued]:
    """Yield an event for each participant of each document, or several if it has many pairs."""
    issue_digest = digest(allocation)
    for index in range(len(allocation.documents)):
        yield from _build_document_events(allocation, index, issue_digest)


def _build_document_events(
    allocation: Allocation, index: int, issue_digest: str
) -> Iterator[AllocationIssued]:
    """Yield the events of the document at `index`. A participant with no pairs still gets one."""
    document = allocation.documents[index]
    pairs = DocumentPairs(document, allocation.terms)
    participants = document.participants
    part_size = _count_pairs_per_part(participants)
    for participant in participants:
        own = pairs.select(participant)
        transfers = [moved for moved in document.tax_transfers if moved.participant == participant]
        starts = range(0, max(len(own.pairs), 1), part_size)
        for part, start in enumerate(starts, start=1):
            yield AllocationIssued(
                document=allocation.number(index),
                replaces=allocation.replaces(index),
                corrects=document.corrects,
                period=allocation.period,
                for_period=document.for_period,
                claim=document.claim,
                issue=allocation.issue,
                date=allocation.date,
                due_date=allocation.due_date,
                digest=issue_digest,
                documents=len(allocation.documents),
                participants=len(participants),
                vat_percent=pairs.terms.rates.vat_percent,
                ewt_percent=pairs.terms.rates.ewt_percent,
                participant=participant,
                net=own.net,
                sales=own.sales,
                purchases=own.purchases,
                unallocated=own.unallocated,
                part=part,
                parts=len(starts),
                pairs=own.pairs[start : start + part_size],
                tax_transfers=transfers if part == 1 else [],
            )


def _count_pairs_per_part(participants: list[str]) -> int:
    """Return how many pairs fit in one event, given the ids that they may have.

    An event's id includes its part's number, so the result must be the same in every release.
    """
    longest_id = max(len(codec.encode(participant)) for participant in participants)
    return PART_BYTES // (_PAIR_BYTES + 2 * longest_id)
