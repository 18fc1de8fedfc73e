"""Notices a store that has gone back in time, as when a standby that lagged is promoted.

What came from Kafka is read again. What came from a file or a command cannot be, so its loss is a stop.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Self

import msgspec

from consumers.logs import say
from ledger.errors import LedgerError
from ledger.store import receipts
from ledger.store.log import Log
from ledger.store.records import OperatorActed

# In the store's meta table.
_FROM_KAFKA, _COUNT, _STOP = "kafka-receipts", "rewinds", "rewind-stop"
_NOTICED_AT, _ACCEPTED_AT = "rewind-noticed", "rewind-accepted"


class Rewound(Exception):
    """All that was learnt from the store is stale."""


class Progress(msgspec.Struct, frozen=True, array_like=True):
    """How far a store was seen to have come. Kafka keeps it too, with the group's offsets."""

    position: int
    hash: bytes
    recorded: datetime
    imported: int  # messages that did not come from Kafka

    @classmethod
    def of(cls, log: Log, earlier: Self | None = None) -> Self:
        head = log.head()
        if earlier and (earlier.position, earlier.hash) == head[:2]:
            return earlier
        return cls(head.position, head.hash, head.recorded, _imported(log, head.position))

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


@contextmanager
def from_kafka(log: Log) -> Iterator[None]:
    """Count the messages that are stored meanwhile as ones that can be read again."""
    before = log.version(receipts.STREAM)
    yield
    if new := log.version(receipts.STREAM) - before:
        log.set_meta(_FROM_KAFKA, str(int(log.meta(_FROM_KAFKA) or 0) + new))


def notice(log: Log, seen: Progress) -> None:
    """Record, once however many workers find it, that the store lacks what was seen in it."""
    with log.transaction():
        position = log.head().position
        detail = (
            f"{log.db.name} has gone back in time: it no longer has what it held at position {seen.position},"
            f" recorded at {seen.recorded.isoformat(timespec='seconds')}"
        )
        if (lost := seen.imported - _imported(log, position)) > 0 and _is_since(log, _ACCEPTED_AT, seen):
            log.set_meta(_STOP, f"{detail}, and has lost at least {lost:,} messages of files or commands")
        if not _is_since(log, _NOTICED_AT, seen):
            return
        log.add([("operator", OperatorActed("rewind", detail))])
        log.set_meta(_COUNT, str(count(log) + 1))
        _stamp(log, _NOTICED_AT, seen.recorded)
    say(
        "warning", "database.rewound", f"{detail}; what came from Kafka is read again", position=seen.position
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
