"""Which messages the ledger has taken. Each has a receipt number, which its facts and rows carry."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from ledger.domain.base import Event
from ledger.messages.codec import TOPICS, Topic
from ledger.messages.origin import Origin
from ledger.store import bodies, names
from ledger.store.log import LATEST, Log, LogEntry
from ledger.store.records import MessagesReceived, Span
from ledger.store.senders import Senders, pack, unpack

# An event's version in this stream is its batch's last receipt number, so the log's own index finds a receipt.
STREAM = "receipts"
COMMAND_SOURCE = "command"  # the source of the messages that commands create
TABLE_SOURCES = ("table", "iemop")  # of the messages that are made from tables
_NEARBY = 100  # events
_REACHING = "originator_id = ? AND originator_version >= ? ORDER BY originator_version LIMIT 1"


class Receipt(NamedTuple):
    number: int
    digest: int
    topic: Topic


class Sender(NamedTuple):
    """A message's name, and where it was read."""

    source: str
    id: str
    origin: Origin

    def __str__(self) -> str:
        return f"message {self.id} from {self.source} ({self.origin})"


Arrival = tuple[str, str, Topic, int, Origin]  # a message's source, id, topic, digest and origin


def next_number(log: Log) -> int:
    return log.version(STREAM) + 1


def add(log: Log, first: int, arrivals: Sequence[Arrival], repeats: dict[int, int]) -> None:
    """Record a batch, with receipts from `first` on. `repeats` gives the receipt that each repeat is a copy of."""
    sources, ids, topics, digests, origins = map(list, zip(*arrivals, strict=True))
    spans = []
    for (place, topic), group in groupby(origins, lambda origin: (origin.place, origin.topic)):
        together = list(group)
        spans.append(Span(place, topic, len(together), together[0].offset))
    offsets = [origin.offset for origin in origins]
    senders = Senders(sources, ids, [*map(TOPICS.index, topics)], digests, offsets)
    batch = MessagesReceived(first, spans, repeats, pack(senders))
    log.append([Event(STREAM, first + len(arrivals) - 1, Event.create_timestamp(), batch)])


def find(log: Log, source: str, ids: Sequence[str]) -> dict[str, Receipt]:
    """The receipts of those of a source's messages that the ledger has."""
    found, wanted = {}, set(ids)
    for row in log.named(names.of_messages(source, wanted)):
        if not isinstance(batch := row.body, MessagesReceived):
            continue
        senders, places = _places(batch.packed, source)
        for id in wanted & places.keys():
            if (number := batch.first + (index := places[id])) not in batch.repeats:
                found[id] = Receipt(number, senders.digests[index], TOPICS[senders.topics[index]])
    return found


def find_all(log: Log, ids: Mapping[str, Sequence[str]]) -> dict[str, dict[str, Receipt]]:
    """The same for the ids of several sources."""
    return {source: find(log, source, some) for source, some in ids.items()}


@lru_cache(8)
def _places(packed: bytes, source: str) -> tuple[Senders, dict[str, int]]:
    """A batch's senders, and where each of a source's ids first comes. A feed asks for its last batches often."""
    senders = unpack(packed)
    backwards = reversed(range(len(senders.ids)))
    return senders, {senders.ids[n]: n for n in backwards if senders.sources[n] == source}


def last_receipt_at(log: Log, position: int) -> int:
    """The last receipt at a position. Unlike `Log.version`, this does not step back through every later batch."""
    number: int | None = log.db.value(
        "SELECT originator_version FROM stored_events WHERE notification_id BETWEEN ? AND ? AND topic = ?"
        " ORDER BY notification_id DESC LIMIT 1",
        position - _NEARBY,
        position,
        bodies.TOPICS[MessagesReceived],
    )
    if number:
        return number
    low, high = (
        0,
        log.version(STREAM),
    )  # a run or its collections lie between, so halve the receipts
    while low < high:
        middle = (low + high + 1) // 2
        sql = f"SELECT originator_version, notification_id FROM stored_events WHERE {_REACHING}"
        ((version, at),) = log.db.query(sql, STREAM, middle)
        low, high = (version, high) if at <= position else (low, middle - 1)
    return low


def batches_backwards(log: Log, position: int) -> Iterator[MessagesReceived]:
    version = log.version(STREAM, position)
    while version:
        batch: MessagesReceived = log.select(
            "originator_id = ? AND originator_version = ?", STREAM, version
        )[0].body
        yield batch
        version = batch.first - 1


def positions_of(log: Log, first: int, last: int) -> tuple[int, int]:
    """The stretch of the log that holds the facts and rows of these receipts. They follow their batch."""
    start, end = batch_event(log, first), batch_event(log, last)
    following = log.select(_REACHING, STREAM, end.version + 1)
    return start.position, following[0].position if following else LATEST


def around(log: Log, number: int) -> tuple[int, int]:
    """The first and last receipt of a message's batch together with the batch before and the one after."""
    event = batch_event(log, number)
    before = batch_event(log, max(event.body.first - 1, 1))
    following = log.select(_REACHING, STREAM, event.version + 1)
    return before.body.first, (following[0] if following else event).version


def batch_event(log: Log, number: int) -> LogEntry:
    return log.select(_REACHING, STREAM, int(number))[0]


class Directory:
    """Names the message behind a receipt number."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._recent: list[
            tuple[MessagesReceived, Senders]
        ] = []  # one formula can cite many batches

    def _batch_of(self, number: int) -> tuple[MessagesReceived, Senders]:
        for batch, senders in self._recent:
            if 0 <= number - batch.first < len(senders.ids):
                return batch, senders
        batch = batch_event(self._log, number).body
        found = batch, batch.senders
        self._recent = [found, *self._recent[:31]]
        return found

    def came_with(self, number: int) -> list[int]:
        """The messages that came together with this one from its file or partition. A copy counts as its original."""
        batch, _ = self._batch_of(number)
        return [batch.repeats.get(each, each) for each in range(*self.span_of(number))]

    def span_of(self, number: int) -> tuple[int, int]:
        """The first receipt of those, and the one after their last."""
        batch, _ = self._batch_of(number)
        first = batch.first
        for span in batch.spans:
            if number < first + span.count:
                break
            first += span.count
        return first, first + span.count

    def copies(self, number: int) -> list[int]:
        """A message's own receipt and those of its repeats, in order."""
        sender = self[number]
        rows = self._log.named(names.of_messages(sender.source, [sender.id]))
        repeats = (batch.repeats for row in rows if isinstance(batch := row.body, MessagesReceived))
        return [
            number,
            *(copy for some in repeats for copy, original in some.items() if original == number),
        ]

    def __getitem__(self, number: int) -> Sender:
        batch, senders = self._batch_of(number)
        index = left = number - batch.first
        for span in batch.spans:
            if left < span.count:
                break
            left -= span.count
        return Sender(
            senders.sources[index],
            senders.ids[index],
            Origin(span.place, senders.offsets[index], span.topic),
        )
