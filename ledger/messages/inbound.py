"""Turns raw records into checked messages or refusals.

Parsing needs no database, so several workers can do it in parallel.
"""

from collections.abc import Iterable
from hashlib import blake2b
from typing import TYPE_CHECKING

import numpy as np
from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.messages import codec
from ledger.messages.codec import Topic
from ledger.messages.decoding import decode_record
from ledger.messages.facts import Fact
from ledger.messages.framing import (
    drop_rows_with_unique_names,
    find_repeated_names,
    refuse_repeated_names,
)
from ledger.messages.origin import Origin, Record, Refusal
from ledger.messages.rows import ROW_KINDS, RowKind, Rows, fingerprints

if TYPE_CHECKING:  # Polars is slow to import, and a command that sends no rows does not need it
    from polars import Series

    from ledger.messages.row_batch import RowBatch

# A message with no more rows than this is quicker to decode again than to count commas in.
_SMALL_MESSAGE_ROWS = 20
_DIGEST_MASK = 2**63 - 1  # a digest is stored in a signed 64-bit column


class Message(Struct, gc=False):
    """A checked message, which holds either a fact or interval rows.

    Attributes:
        digest: A hash of the message's meaning. It tells a repeat from an id that is used again.
        rows: Columns that several messages may share. This message has rows `start` to `stop`.
        cut: For a request from Kafka, each partition's first offset after the request.
    """

    source: str
    id: str
    topic: Topic
    digest: int
    record: Record
    fact: Fact | None = None
    rows: Rows | None = None
    start: int = 0
    stop: int = 0
    revision: int = 0
    cut: dict[str, int] | None = None


def record_of(kind: str, data: object, source: str, id: str, origin: Origin) -> Record:
    """Wrap data from a table or a command as a CloudEvent of type `kind`, in structured mode."""
    event = {"specversion": "1.0", "id": id, "source": source, "type": kind, "data": data}
    return Record(codec.encode(event), origin)


def message_of(rows: Rows, source: str, id: str, origin: Origin, revision: int = 0) -> Message:
    """Wrap the checked rows of a table as one message."""
    digest = _rows_digest(_kind_hash(rows.kind), int(fingerprints(rows).sum()), revision)
    record = Record(None, origin)
    return Message(
        source, id, "metering", digest, record, rows=rows, stop=len(rows), revision=revision
    )


def refusal_of(record: Record, problem: Diagnostic) -> Refusal:
    """Refuse a record, keeping its origin, bytes and headers."""
    return Refusal.of(record.origin, record.value, problem, record.attributes)


def parse(records: Iterable[Record]) -> list[Message | Refusal]:
    """Check records, and return a message or a refusal for each, in the same order."""
    parser = _RecordParser()
    for record in records:
        parser.add(record)
    return parser.finish()


class _RecordParser:
    """Decodes records one by one, and then checks all interval rows of a kind together."""

    def __init__(self) -> None:
        self._results: list[Message | Refusal] = []
        self._batches: dict[str, RowBatch] = {}  # by message type
        self._json_texts: dict[int, bytes] = {}  # of the messages of rows, by index in the results

    def add(self, record: Record) -> None:
        """Decode a record, and append its message or its refusal to the results.

        A message holds either interval rows or one fact, such as a registration. A fact is checked
        and hashed at once. Rows are batched, and their message's digest is 0 until `finish`.
        """
        try:
            envelope, data, text = decode_record(record)
            topic: Topic = "metering"
            if isinstance(data, Fact):
                refuse_repeated_names(text)
                topic = data.topic
            _require_topic(record, envelope.type, topic)
        except InvalidValue as error:
            self._results.append(refusal_of(record, error.diagnostic))
            return
        message = Message(envelope.source, envelope.id, topic, 0, record, revision=data.revision)
        if isinstance(data, Fact):
            message.fact = data
            message.digest = _hash(codec.encode_canonical([envelope.type, data]))
        else:
            index = len(self._results)
            self._batch_for(envelope.type).add(index, data.rows)
            self._json_texts[index] = text
        self._results.append(message)

    def finish(self) -> list[Message | Refusal]:
        """Check the rows of all messages, and return a result for every record that was added."""
        for batch in self._batches.values():
            self._check_rows(batch)
        return self._results

    def _batch_for(self, message_type: str) -> "RowBatch":
        """Return the batch that collects the rows of a message type, creating it if necessary."""
        if message_type not in self._batches:
            from ledger.messages.row_batch import RowBatch

            self._batches[message_type] = RowBatch(ROW_KINDS[message_type])
        return self._batches[message_type]

    def _check_rows(self, batch: "RowBatch") -> None:
        """Parse a batch's rows, and refuse each message that has a bad row or a repeated name."""
        from ledger.messages.row_parser import parse_rows

        columns = batch.columns()
        rows, problems = parse_rows(batch.kind, columns)
        self._attach_rows(batch, rows)
        message_ends = np.cumsum(batch.counts)
        owners = np.searchsorted(message_ends, [problem.row for problem in problems], "right")
        for problem, owner in zip(problems, owners, strict=True):
            message = self._results[batch.indexes[owner]]
            if isinstance(message, Message):
                row = problem.row - message.start + 1
                bad_value = problem.diagnostic.located(
                    f"row {row}, `{problem.field}`", row=row, field=problem.field
                )
                self._refuse(batch.indexes[owner], bad_value)
        self._refuse_repeated_names(batch, columns)

    def _attach_rows(self, batch: "RowBatch", rows: Rows) -> None:
        """Give each message of a batch its range of the parsed rows, and its digest."""
        stops = np.cumsum(batch.counts)
        running_sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(fingerprints(rows))])
        fingerprint_sums = np.diff(running_sums[np.append(0, stops)])
        kind_hash = _kind_hash(batch.kind)
        start = 0
        for index, stop, fingerprint_sum in zip(
            batch.indexes, stops.tolist(), fingerprint_sums.tolist(), strict=True
        ):
            message = self._results[index]
            assert isinstance(message, Message)
            message.rows = rows
            message.start, message.stop = start, stop
            message.digest = _rows_digest(kind_hash, fingerprint_sum, message.revision)
            start = stop

    def _refuse_repeated_names(self, batch: "RowBatch", columns: dict[str, "Series"]) -> None:
        """Refuse each message of a batch in which a JSON object gives a name twice."""
        texts = []
        for index, row_count in zip(batch.indexes, batch.counts, strict=True):
            text = self._json_texts[index]
            message = self._results[index]
            if row_count > _SMALL_MESSAGE_ROWS and isinstance(message, Message):
                text = drop_rows_with_unique_names(text, _count_values(columns, message))
            texts.append(text)
        for place, problem in find_repeated_names(texts):
            self._refuse(batch.indexes[place], problem)

    def _refuse(self, index: int, problem: Diagnostic) -> None:
        """Replace the message at `index` with a refusal, unless it has been refused already."""
        message = self._results[index]
        if isinstance(message, Message):
            self._results[index] = refusal_of(message.record, problem)


def _require_topic(record: Record, message_type: str, topic: Topic) -> None:
    """Raise InvalidValue if a Kafka record came on another topic than its type's own.

    The broker's ACLs can then decide who may approve a claim or close a period.
    """
    if record.origin.topic not in (None, topic):
        raise InvalidValue(
            Diagnostic(
                "wrong_topic",
                f"{message_type} is not accepted on this topic",
                hint=f"publish it on wesm.{topic}",
                values={"type": message_type, "topic": topic},
            )
        )


def _count_values(columns: dict[str, "Series"], message: Message) -> int:
    """Count the cells that are not null in one message's rows of the shared columns."""
    row_count = message.stop - message.start
    values = 0
    for column in columns.values():
        nulls = column.null_count()
        if nulls == 0:
            values += row_count
        elif nulls < len(column):
            values += row_count - column.slice(message.start, row_count).null_count()
    return values


def _hash(content: bytes) -> int:
    """Hash bytes to 63 bits."""
    return int.from_bytes(blake2b(content, digest_size=8).digest()) >> 1


def _kind_hash(kind: RowKind) -> int:
    return _hash(kind.type.encode())


def _rows_digest(kind_hash: int, fingerprint_sum: int, revision: int) -> int:
    """Return the digest of a message of rows. It does not depend on the order of the rows."""
    return (kind_hash + fingerprint_sum + revision) & _DIGEST_MASK
