"""Notices a store that has gone back in time, as when a standby that lagged is promoted.

What came from Kafka is read again. What came from a file or a command cannot be, so its loss is a stop.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import accumulate, takewhile
from operator import sub
from typing import Self

import msgspec

from consumers.logs import say
from ledger.errors import LedgerError
from ledger.store import receipts
from ledger.store.log import LATEST, Log
from ledger.store.records import MessagesReceived, OperatorActed

# In the store's meta table.
_FROM_KAFKA, _COUNT, _STOP = "kafka-receipts", "rewinds", "rewind-stop"
_NOTICED_AT, _ACCEPTED_AT = "rewind-noticed", "rewind-accepted"
_SUMMED = "imports-summed"  # a receipt, and the sum of the imported messages' digests up to it
_MODULUS = 2**63


class Rewound(Exception):
    """All that was learnt from the store is stale."""


class Progress(msgspec.Struct, frozen=True, array_like=True):
    """How far a store was seen to have come. Kafka keeps it too, with the group's offsets."""

    position: int
    hash: bytes
    recorded: datetime
    imported: int  # messages that did not come from Kafka
    digests: int | None = None  # their sum

    @classmethod
    def of(cls, log: Log, earlier: Self | None = None) -> Self:
        head = log.head()
        if earlier and (earlier.position, earlier.hash) == head[:2]:
            return earlier
        return cls(
            head.position, head.hash, head.recorded, _imported(log, head.position), _sum(log)
        )

    @classmethod
    def parse(cls, text: str) -> Self | None:
        try:
            return msgspec.json.decode(text.rstrip("\0"), type=cls)
        except msgspec.DecodeError:  # someone has set the offset with one of Kafka's tools
            return None

    def __str__(self) -> str:
        # confluent-kafka reads an offset's note as far as a null, and fails on what lies beyond it otherwise.
        return msgspec.json.encode(self).decode() + "\0"

    def is_in(self, log: Log) -> bool:
        return log.head(self.position)[:2] == (self.position, self.hash)


def _imported(log: Log, position: int) -> int:
    """Another worker's commit in between can only make it too low."""
    return log.version(receipts.STREAM, position) - int(log.meta(_FROM_KAFKA) or 0)


def _digests(batch: MessagesReceived) -> list[int]:
    if all(span.topic for span in batch.spans):
        return []
    return batch.senders.digests


def _sum(log: Log) -> int:
    summed, total = map(int, (log.meta(_SUMMED) or "0 0").split())
    if log.version(receipts.STREAM) > summed:
        newer = takewhile(
            lambda batch: batch.first > summed, receipts.batches_backwards(log, LATEST)
        )
        total += sum(sum(_digests(batch)) for batch in newer)
    return total % _MODULUS


def keep_sum(log: Log) -> None:
    """So that the next start adds up only what is imported from now on."""
    if log.version(receipts.STREAM) > int((log.meta(_SUMMED) or "0").split()[0]):
        with log.transaction():
            log.set_meta(_SUMMED, f"{log.version(receipts.STREAM)} {_sum(log)}")


def _loss(log: Log, seen: Progress) -> str:
    """What is missing of the imported messages. Others that were imported since do not make up for it."""
    if (lost := seen.imported - _imported(log, log.head().position)) > 0:
        return f"has lost at least {lost:,} messages of files or commands"
    backwards = (
        each for batch in receipts.batches_backwards(log, LATEST) for each in _digests(batch)[::-1]
    )
    sums = (total % _MODULUS for total in accumulate(backwards, sub, initial=_sum(log)))
    if seen.digests is None or seen.digests in sums:
        return ""
    return "has other messages of files or commands than it had, so some may be lost"


@contextmanager
def from_kafka(log: Log) -> Iterator[None]:
    """Count the messages that are stored meanwhile as ones that can be read again."""
    before, total = log.version(receipts.STREAM), _sum(log)
    yield
    if new := log.version(receipts.STREAM) - before:
        log.set_meta(_FROM_KAFKA, str(int(log.meta(_FROM_KAFKA) or 0) + new))
        log.set_meta(_SUMMED, f"{before + new} {total}")


def notice(log: Log, seen: Progress) -> None:
    """Record, once however many workers find it, that the store lacks what was seen in it."""
    with log.transaction():
        detail = (
            f"{log.db.name} has gone back in time: it no longer has what it held at position {seen.position},"
            f" recorded at {seen.recorded.isoformat(timespec='seconds')}"
        )
        if _is_since(log, _ACCEPTED_AT, seen) and (loss := _loss(log, seen)):
            log.set_meta(_STOP, f"{detail}, and {loss}")
        if not _is_since(log, _NOTICED_AT, seen):
            return
        log.add([("operator", OperatorActed("rewind", detail))])
        log.set_meta(_COUNT, str(count(log) + 1))
        _stamp(log, _NOTICED_AT, seen.recorded)
    say(
        "warning",
        "database.rewound",
        f"{detail}; what came from Kafka is read again",
        position=seen.position,
    )


def _is_since(log: Log, name: str, seen: Progress) -> bool:
    return not (then := log.meta(name)) or seen.recorded > datetime.fromisoformat(then)


def _stamp(log: Log, name: str, at_least: datetime) -> None:
    log.set_meta(name, max(datetime.now(UTC), at_least).isoformat())


def count(log: Log) -> int:
    return int(log.meta(_COUNT) or 0)


def check(log: Log) -> None:
    if cause := log.meta(_STOP):
        raise LedgerError(f"{cause}; repeat those, then go on with `wesm-kafka resume rewound`")


def accept(log: Log) -> str:
    """Lift the stop, and give its cause, if there is one."""
    if cause := log.meta(_STOP) or "":
        log.set_meta(_STOP, "")
        _stamp(log, _ACCEPTED_AT, datetime.fromisoformat(log.meta(_NOTICED_AT) or ""))
    return cause
