"""Records which messages the ledger has accepted.

Each message gets a receipt number, in order of arrival. Its facts and rows carry that number, so
any figure leads back to its message. The messages of one commit are recorded as one batch.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from ledger.domain.base import Event
from ledger.messages.codec import TOPICS, Topic
from ledger.messages.origin import Origin
from ledger.store import bodies, names
from ledger.store.log import LATEST, Log, LogEntry
from ledger.store.records import MessagesReceived, OriginSpan
from ledger.store.senders import Senders, pack, unpack

# A batch's version in this stream is its last receipt number, so the log's index finds a receipt.
STREAM = "receipts"
COMMAND_SOURCE = "command"  # the source of the messages that commands create
TABLE_SOURCES = ("table", "iemop")  # of the messages that are made from tables
_NEARBY_EVENTS = 100
_NEXT_BATCHES = 16
_CACHED_BATCHES = 32  # one explanation can cite many batches
# Selects the batch that has a receipt number.
_BATCH_WITH_RECEIPT = (
    "originator_id = ? AND originator_version >= ? ORDER BY originator_version LIMIT 1"
)


class Receipt(NamedTuple):
    """An accepted message's number, the digest of its meaning, and its topic."""

    number: int
    digest: int
    topic: Topic


class Sender(NamedTuple):
    """A message's source and id, and where it was read."""

    source: str
    id: str
    origin: Origin

    def __str__(self) -> str:
        return f"message {self.id} from {self.source} ({self.origin})"


Arrival = tuple[str, str, Topic, int, Origin]  # a message's source, id, topic, digest and origin


def next_number(log: Log) -> int:
    """Return the receipt number that the next message will get."""
    return log.version(STREAM) + 1


def add(log: Log, first: int, arrivals: Sequence[Arrival], repeats: dict[int, int]) -> None:
    """Record a batch of messages, with receipt numbers from `first` on.

    `repeats` maps the number of each repeated message to the number of its original.
    """
    sources, ids, topics, digests, origins = map(list, zip(*arrivals, strict=True))
    spans = []
    for (place, topic), group in groupby(origins, lambda origin: (origin.place, origin.topic)):
        from_one_place = list(group)
        spans.append(OriginSpan(place, topic, len(from_one_place), from_one_place[0].offset))
    offsets = [origin.offset for origin in origins]
    senders = Senders(sources, ids, list(map(TOPICS.index, topics)), digests, offsets)
    batch = MessagesReceived(first, spans, repeats, pack(senders))
    last = first + len(arrivals) - 1
    log.append([Event(STREAM, last, Event.create_timestamp(), batch)])


def find(log: Log, source: str, ids: Sequence[str]) -> dict[str, Receipt]:
    """Return, by id, the receipts of those messages of a source that the ledger has accepted."""
    wanted = set(ids)
    found = {}
    for batch in _batches_that_may_hold(log, source, wanted):
        senders, index_of_id = _index_batch(batch.packed, source)
        for id in wanted & index_of_id.keys():
            index = index_of_id[id]
            number = batch.first + index
            if number not in batch.repeats:
                found[id] = Receipt(number, senders.digests[index], TOPICS[senders.topics[index]])
    return found


def find_all(log: Log, ids: Mapping[str, Sequence[str]]) -> dict[str, dict[str, Receipt]]:
    """Return the receipts of accepted messages, by source and id, given each source's ids."""
    return {source: find(log, source, source_ids) for source, source_ids in ids.items()}


def _batches_that_may_hold(log: Log, source: str, ids: Iterable[str]) -> Iterator[MessagesReceived]:
    """Yield the batches that the lookup table names for any of these ids of a source."""
    for row in log.look_up(names.of_messages(source, ids)):
        body = row.body
        if isinstance(body, MessagesReceived):
            yield body


@lru_cache(8)  # a feed asks about its latest batches again and again
def _index_batch(packed: bytes, source: str) -> tuple[Senders, dict[str, int]]:
    """Unpack a batch's senders, and find the first index of each id that a source sent."""
    senders = unpack(packed)
    backwards = reversed(range(len(senders.ids)))  # so that an id's first index is written last
    index_of_id = {
        senders.ids[index]: index for index in backwards if senders.sources[index] == source
    }
    return senders, index_of_id


def last_receipt_at(log: Log, position: int) -> int:
    """Return the number of the last message that was accepted by a position, or 0.

    `Log.version` gives the same number, but it steps back through every later batch.
    """
    number: int | None = log.db.value(
        "SELECT originator_version FROM stored_events"
        " WHERE notification_id BETWEEN ? AND ? AND topic = ?"
        " ORDER BY notification_id DESC LIMIT 1",
        position - _NEARBY_EVENTS,
        position,
        bodies.TOPICS[MessagesReceived],
    )
    return number or _search_last_receipt(log, position)


def _search_last_receipt(log: Log, position: int) -> int:
    """Find the last receipt number at a position by binary search over the batches."""
    sql = (
        f"SELECT originator_version, notification_id FROM stored_events WHERE {_BATCH_WITH_RECEIPT}"
    )
    low = 0
    high = log.version(STREAM)
    while low < high:
        middle = (low + high + 1) // 2
        ((last_in_batch, batch_position),) = log.db.query(sql, STREAM, middle)
        if batch_position <= position:
            low = last_in_batch
        else:
            high = middle - 1
    return low


class LastReceiptFinder:
    """Answers `last_receipt_at` for many positions, and is quicker if they come in rising order."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._previous_position = 0
        self._previous_receipt = 0

    def at(self, position: int) -> int:
        """Return the number of the last message that was accepted by a position, or 0."""
        receipt = self._find_in_next_batches(position)
        if receipt is None:
            receipt = last_receipt_at(self._log, position)
        self._previous_position = position
        self._previous_receipt = receipt
        return receipt

    def _find_in_next_batches(self, position: int) -> int | None:
        """Return the answer if it is among the few batches after the previous answer, else None."""
        if position < self._previous_position:
            return None
        receipt = self._previous_receipt
        sql = (
            "SELECT originator_version, notification_id FROM stored_events"
            " WHERE originator_id = ? AND originator_version > ?"
            " ORDER BY originator_version LIMIT ?"
        )
        next_batches = self._log.db.query(sql, STREAM, receipt, _NEXT_BATCHES)
        for last_in_batch, batch_position in next_batches:
            if batch_position > position:
                return receipt
            receipt = last_in_batch
        return None


def batches_backwards(log: Log, position: int) -> Iterator[MessagesReceived]:
    """Yield the batches of messages up to a position, the latest first."""
    last_number = log.version(STREAM, position)
    while last_number:
        batch: MessagesReceived = batch_event(log, last_number).body
        yield batch
        last_number = batch.first - 1


def positions_of(log: Log, first: int, last: int) -> tuple[int, int]:
    """Return the two positions between which the facts and rows of a range of receipts lie."""
    following = _next_batch(log, batch_event(log, last))
    return batch_event(log, first).position, following.position if following else LATEST


def find_nearby_receipts(log: Log, number: int) -> tuple[int, int]:
    """Return the first and last receipt of three batches: a message's own and its neighbours.

    A batch is the messages of one commit. The version of its event is its last receipt number.
    Callers use the range to find messages that were sent at about the same time.
    """
    own = batch_event(log, number)
    previous = batch_event(log, max(own.body.first - 1, 1))
    following = _next_batch(log, own) or own
    return previous.body.first, following.version


def batch_event(log: Log, number: int) -> LogEntry:
    """Return the event that records the batch with a receipt number."""
    return log.select(_BATCH_WITH_RECEIPT, STREAM, int(number))[0]


def _next_batch(log: Log, batch: LogEntry) -> LogEntry | None:
    """Return the batch of messages that was recorded after this one, or None at the end."""
    following = log.select(_BATCH_WITH_RECEIPT, STREAM, batch.version + 1)
    return following[0] if following else None


class SenderLookup:
    """Finds the message that has a receipt number: `senders[number]` is its `Sender`."""

    def __init__(self, log: Log) -> None:
        """Start with an empty cache of batches, each with its unpacked sources and ids."""
        self._log = log
        self._recent_batches: list[tuple[MessagesReceived, Senders]] = []

    def __getitem__(self, number: int) -> Sender:
        """Return the source, id and origin of the message that has a receipt number."""
        batch, senders = self._load_batch(number)
        _, span = _find_span(batch, number)
        index = number - batch.first
        origin = Origin(span.place, senders.offsets[index], span.topic)
        return Sender(senders.sources[index], senders.ids[index], origin)

    def came_with(self, number: int) -> list[int]:
        """Return the receipts of the messages that arrived with one, from its file or partition.

        A repeated message is given as the number of its original.
        """
        batch, _ = self._load_batch(number)
        return [batch.repeats.get(other, other) for other in range(*self.span_of(number))]

    def span_of(self, number: int) -> tuple[int, int]:
        """Return the receipts [start, stop) that share a message's commit and file or partition."""
        batch, _ = self._load_batch(number)
        start, span = _find_span(batch, number)
        return start, start + span.count

    def copies(self, number: int) -> list[int]:
        """Return a message's own receipt number, followed by those of its repeats."""
        sender = self[number]
        numbers = [number]
        for batch in _batches_that_may_hold(self._log, sender.source, [sender.id]):
            numbers += [copy for copy, original in batch.repeats.items() if original == number]
        return numbers

    def _load_batch(self, number: int) -> tuple[MessagesReceived, Senders]:
        """Return the batch that has a receipt number, and its senders, from a cache if possible."""
        for batch, senders in self._recent_batches:
            if 0 <= number - batch.first < len(senders.ids):
                return batch, senders
        batch = batch_event(self._log, number).body
        self._recent_batches.insert(0, (batch, batch.senders))
        del self._recent_batches[_CACHED_BATCHES:]
        return self._recent_batches[0]


def _find_span(batch: MessagesReceived, number: int) -> tuple[int, OriginSpan]:
    """Find the run of messages from one file or partition that includes a receipt number.

    Return the first receipt number of that run, and the run.
    """
    start = batch.first
    for span in batch.spans:
        if number < start + span.count:
            break
        start += span.count
    return start, span
