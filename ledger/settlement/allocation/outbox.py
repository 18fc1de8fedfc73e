"""The register's allocations as CloudEvents for `wesm.allocations`. They are made as they are sent."""

from collections.abc import Iterator
from hashlib import sha256
from typing import NamedTuple

import msgspec

from ledger.domain.allocation import AllocationRegister
from ledger.domain.documents import Allocation, Document
from ledger.messages import codec, outbound
from ledger.messages.allocation import AllocationIssued
from ledger.settlement.allocation.pairs import Pairs
from ledger.store.log import Log, LogEntry
from ledger.store.mapper import recorded_at

PART_BYTES = 2**18  # of pairs in one event: well under a broker's default limit
_PAIR_BYTES = 160  # the most that a pair takes, but for its two ids


class Outgoing(NamedTuple):
    id: str
    key: bytes
    value: bytes


def last_serial(log: Log) -> int:
    """How many allocations have been issued. An allocation's serial is its place among them."""
    return log.version(AllocationRegister.stream())


def next_after(log: Log, serial: int) -> LogEntry | None:
    """The row's `version` is its serial."""
    rows = log.after_version(AllocationRegister.stream(), serial, 1)
    return rows[0] if rows else None


def digest(allocation: Allocation) -> str:
    return sha256(
        msgspec.json.encode(allocation, enc_hook=codec.to_wire, order="sorted")
    ).hexdigest()[:32]


def cloud_events(row: LogEntry) -> Iterator[Outgoing]:
    """The same events in the same order every time. It needs no database."""
    head = {"specversion": "1.0", "source": outbound.SOURCE, "type": AllocationIssued.TYPE}
    place = {
        "time": recorded_at(row.state),
        "position": row.position,
        "datacontenttype": "application/json",
    }
    for event in events(row.body.allocation):
        value = codec.encode({**head, "id": event.id, **place, "data": event})
        yield Outgoing(event.id, event.participant.encode(), value)


def events(allocation: Allocation) -> Iterator[AllocationIssued]:
    whole = digest(allocation)
    for index, document in enumerate(allocation.documents):
        pairs, participants = Pairs(document, allocation.terms), document.participants
        size = _pairs_in_a_part(document)
        for participant in participants:
            share = pairs.share(participant)
            starts = range(0, len(share.pairs) or 1, size)
            for part, start in enumerate(starts, 1):
                yield AllocationIssued(
                    document=allocation.number(index),
                    replaces=allocation.replaces(index),
                    period=allocation.period,
                    for_period=document.for_period,
                    claim=document.claim,
                    issue=allocation.issue,
                    date=allocation.date,
                    due_date=allocation.due_date,
                    digest=whole,
                    documents=len(allocation.documents),
                    participants=len(participants),
                    vat_percent=allocation.terms.rates.vat_percent,
                    ewt_percent=allocation.terms.rates.ewt_percent,
                    participant=participant,
                    net=share.net,
                    sales=share.sales,
                    purchases=share.purchases,
                    unallocated=share.unallocated,
                    part=part,
                    parts=len(starts),
                    pairs=share.pairs[start : start + size],
                )


def _pairs_in_a_part(document: Document) -> int:
    """An event's id names its part, so this must give the same in every release."""
    longest = max(len(codec.encode(participant)) for participant in document.participants)
    return PART_BYTES // (_PAIR_BYTES + 2 * longest)
