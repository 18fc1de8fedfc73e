"""Which messages the ledger has taken. Each has a receipt number, which its facts and rows carry."""

from collections.abc import Iterator
from typing import NamedTuple

from ledger.messages.codec import TOPICS, Topic
from ledger.messages.origin import Origin
from ledger.store import bodies
from ledger.store.log import LATEST, Log, Stored
from ledger.store.records import MessagesReceived, Senders

# An event's version in this stream is its batch's last receipt number, so the log's own index finds a receipt.
STREAM = "receipts"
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


def rows_of(log: Log, source: str, ids: list[str]) -> list[tuple[str, int, int, int]]:
    return log.db.query(
        f"SELECT id, number, digest, topic FROM receipts WHERE source = ? AND id {log.db.AMONG}",
        source,
        log.db.among(ids),
    )


def find(log: Log, source: str, ids: list[str]) -> dict[str, Receipt]:
    rows = rows_of(log, source, ids)
    return {id: Receipt(number, digest, TOPICS[topic]) for id, number, digest, topic in rows}


def index_rows(batch: MessagesReceived, senders: Senders) -> list[tuple[str, str, int, int, int]]:
    """What a batch adds to the `receipts` table."""
    numbers = range(batch.first, batch.first + len(senders.ids))
    rows = zip(senders.sources, senders.ids, numbers, senders.digests, senders.topics, strict=True)
    return [row for row in rows if row[2] not in batch.repeats]


def last_by(log: Log, position: int) -> int:
    """The last receipt at a position. Unlike `Log.version`, this does not step back through every later batch."""
    number: int | None = log.db.value(
        "SELECT originator_version FROM stored_events WHERE notification_id <= ? AND topic = ?"
        " ORDER BY notification_id DESC LIMIT 1",
        position,
        bodies.TOPICS[MessagesReceived],
    )
    return number or 0


def batches_backwards(log: Log, position: int) -> Iterator[MessagesReceived]:
    version = log.version(STREAM, position)
    while version:
        batch: MessagesReceived = log.select("originator_id = ? AND originator_version = ?", STREAM, version)[
            0
        ].body
        yield batch
        version = batch.first - 1


def positions_of(log: Log, first: int, last: int) -> tuple[int, int]:
    """The stretch of the log that holds the facts and rows of these receipts. They follow their batch."""
    start, end = batch_event(log, first), batch_event(log, last)
    following = log.select(_REACHING, STREAM, end.version + 1)
    return start.position, following[0].position if following else LATEST


def batch_event(log: Log, number: int) -> Stored:
    return log.select(_REACHING, STREAM, int(number))[0]


class Directory:
    """Names the message behind a receipt number."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._recent: list[tuple[MessagesReceived, Senders]] = []  # one formula can cite many batches

    def _batch_of(self, number: int) -> tuple[MessagesReceived, Senders]:
        for batch, senders in self._recent:
            if 0 <= number - batch.first < len(senders.ids):
                return batch, senders
        batch = batch_event(self._log, number).body
        found = batch, batch.senders
        self._recent = [found, *self._recent[:31]]
        return found

    def __getitem__(self, number: int) -> Sender:
        batch, senders = self._batch_of(number)
        index = left = number - batch.first
        for span in batch.spans:
            if left < span.count:
                break
            left -= span.count
        return Sender(
            senders.sources[index], senders.ids[index], Origin(span.place, senders.offsets[index], span.topic)
        )
