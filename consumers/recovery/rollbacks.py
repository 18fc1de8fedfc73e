"""Detects a store that has lost commits, as when a lagging standby is promoted.

Messages that came from Kafka are read again. Messages that were imported from a file or by a
command cannot be, so their loss halts the service.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Self

import msgspec

from consumers import logs
from consumers.retry import StaleConnection
from ledger.diagnostics import Diagnostic, plural
from ledger.errors import LedgerError
from ledger.store import receipts
from ledger.store.backup import ORIGINAL_GROUP_KEY
from ledger.store.log import LATEST, Log
from ledger.store.records import MessagesReceived, OperatorActed

# Keys in the store's meta table.
_KAFKA_MESSAGE_COUNT = "kafka-receipts"
_ROLLBACK_COUNT = "rewinds"
_HALT_CAUSE = "rewind-stop"
_DETECTED_AT = "rewind-noticed"
_ACCEPTED_AT = "rewind-accepted"
# This holds a receipt number, and the import checksum up to that receipt.
_SAVED_CHECKSUM = "imports-summed"

_CHECKSUM_MODULUS = 2**63


class StoreRolledBack(StaleConnection):
    """The store has lost commits, so everything that was read from it is out of date."""


class StoreProgress(msgspec.Struct, frozen=True, array_like=True):
    """The head of the event log as a worker once saw it.

    Workers commit this to Kafka with the group's offsets, where it survives a rollback.

    Attributes:
        imported: The number of messages that did not come from Kafka.
        import_checksum: The sum of those messages' digests.
    """

    position: int
    hash: bytes
    recorded: datetime
    imported: int
    import_checksum: int | None = None

    @classmethod
    def read(cls, log: Log, previous: Self | None = None) -> Self:
        """Return the store's progress now. Return `previous` itself if the head is unchanged."""
        head = log.head()
        if previous and previous.position == head.position and previous.hash == head.hash:
            return previous
        imported = _count_imported(log, head.position)
        return cls(head.position, head.hash, head.recorded, imported, _import_checksum(log))

    @classmethod
    def from_commit_metadata(cls, text: str) -> Self | None:
        """Decode an offset's metadata. Return None for an offset that a Kafka tool has set."""
        try:
            return msgspec.json.decode(text.rstrip("\0"), type=cls)
        except msgspec.DecodeError:
            return None

    def to_commit_metadata(self) -> str:
        # confluent-kafka reads this text up to a null, and fails on the bytes after it if none.
        return msgspec.json.encode(self).decode() + "\0"

    def is_in(self, log: Log) -> bool:
        """Return whether the log still has the same event at this position."""
        head = log.head(self.position)
        return head.position == self.position and head.hash == self.hash


def _count_imported(log: Log, position: int) -> int:
    """Count the messages up to a position that did not come from Kafka.

    A commit by another worker between the two reads can only make the count too low.
    """
    all_messages = log.version(receipts.STREAM, position)
    return all_messages - int(log.meta(_KAFKA_MESSAGE_COUNT) or 0)


def _imported_digests(batch: MessagesReceived) -> list[int]:
    """Return the digests of a batch's messages, or none if the batch came from Kafka."""
    if all(span.topic for span in batch.spans):
        return []
    return batch.senders.digests


def _read_saved_checksum(log: Log) -> tuple[int, int]:
    """Return the last receipt that the saved import checksum covers, and that checksum."""
    receipt, checksum = (log.meta(_SAVED_CHECKSUM) or "0 0").split()
    return int(receipt), int(checksum)


def _import_checksum(log: Log) -> int:
    """Return the sum of the digests of every message that did not come from Kafka."""
    saved_receipt, checksum = _read_saved_checksum(log)
    if log.version(receipts.STREAM) > saved_receipt:
        for batch in receipts.batches_backwards(log, LATEST):
            if batch.first <= saved_receipt:
                break
            checksum += sum(_imported_digests(batch))
    return checksum % _CHECKSUM_MODULUS


def save_import_checksum(log: Log) -> None:
    """Save the checksum, so that later calculations need to add only newer imports."""
    saved_receipt, _ = _read_saved_checksum(log)
    if log.version(receipts.STREAM) > saved_receipt:
        with log.transaction():
            log.set_meta(_SAVED_CHECKSUM, f"{log.version(receipts.STREAM)} {_import_checksum(log)}")


@contextmanager
def counting_kafka_messages(log: Log) -> Iterator[None]:
    """Record that the messages stored inside this block came from Kafka, and can be read again."""
    receipt_before = log.version(receipts.STREAM)
    checksum = _import_checksum(log)
    yield
    receipt_after = log.version(receipts.STREAM)
    if receipt_after > receipt_before:
        count = int(log.meta(_KAFKA_MESSAGE_COUNT) or 0) + receipt_after - receipt_before
        log.set_meta(_KAFKA_MESSAGE_COUNT, str(count))
        log.set_meta(_SAVED_CHECKSUM, f"{receipt_after} {checksum}")


def _had_import_checksum(log: Log, wanted: int) -> bool:
    """Return whether the import checksum equals `wanted` now, or did after any earlier message."""
    checksum = _import_checksum(log)
    for batch in receipts.batches_backwards(log, LATEST):
        for digest in reversed(_imported_digests(batch)):
            if checksum == wanted:
                return True
            checksum = (checksum - digest) % _CHECKSUM_MODULUS
    return checksum == wanted


def _describe_lost_imports(log: Log, seen: StoreProgress) -> str:
    """Return a sentence about the imported messages that were seen and are gone, or "" if none."""
    lost_count = seen.imported - _count_imported(log, log.head().position)
    if lost_count > 0:
        return f"It has lost at least {plural(lost_count, 'message')} from files or commands."
    if seen.import_checksum is None or _had_import_checksum(log, seen.import_checksum):
        return ""
    return "Its messages from files or commands differ from those it had, so some may be lost."


def _list_progress_newest_first(commit_metadata: Iterable[str]) -> list[StoreProgress]:
    """Return the distinct states of the store that workers have recorded in their Kafka commits."""
    seen = set(filter(None, map(StoreProgress.from_commit_metadata, commit_metadata)))
    return sorted(seen, key=lambda progress: progress.recorded, reverse=True)


def compare_with_group(log: Log, commit_metadata: Iterable[str]) -> None:
    """Record a rollback if the log lacks any progress that workers have committed to Kafka."""
    for progress in _list_progress_newest_first(commit_metadata):
        if not progress.is_in(log):
            record_rollback(log, progress)


def compare_with_original_group(
    log: Log, commit_metadata: Iterable[str], *, should_halt: bool
) -> None:
    """Report the imports that a restored store lacks, which its original's workers had seen.

    With `should_halt`, such a loss sets a halt. Otherwise it is only logged. The original's group
    is then forgotten, so that each restore is compared once.
    """
    seen = _list_progress_newest_first(commit_metadata)
    latest = seen[0] if seen else None
    with log.transaction():
        if not log.meta(ORIGINAL_GROUP_KEY):  # another worker has compared it
            return
        log.forget_meta(ORIGINAL_GROUP_KEY)
        if latest is None or latest.is_in(log):
            return
        lost = _describe_lost_imports(log, latest)
        message = f"{log.db.name} was restored from an older backup"
        if lost and should_halt:
            log.set_meta(_HALT_CAUSE, f"{message}. {lost}")
            _save_current_time(log, _DETECTED_AT, not_before=latest.recorded)
    if lost and not should_halt:
        hint = "stop the service, and repeat the imports and commands that came after the backup"
        logs.warning("database.behind", Diagnostic("backup_lacks_imports", message, lost, hint))


def record_rollback(log: Log, seen: StoreProgress) -> None:
    """Record that the log no longer contains `seen`, and set a halt if imports were lost.

    Each rollback is recorded and logged once, however many workers detect it.
    """
    recorded = seen.recorded.isoformat(timespec="seconds")
    message = f"{log.db.name} has gone back in time"
    detail = f"It no longer has the event at position {seen.position}, recorded at {recorded}."
    with log.transaction():
        if _is_later_than(log, _ACCEPTED_AT, seen) and (lost := _describe_lost_imports(log, seen)):
            log.set_meta(_HALT_CAUSE, f"{message}. {detail} {lost}")
        if not _is_later_than(log, _DETECTED_AT, seen):
            return
        log.add([("operator", OperatorActed("rewind", f"{message}. {detail}"))])
        log.set_meta(_ROLLBACK_COUNT, str(count_rollbacks(log) + 1))
        _save_current_time(log, _DETECTED_AT, not_before=seen.recorded)
    rollback = Diagnostic(
        "store_rolled_back",
        message,
        f"{detail} The messages that came from Kafka are being read again.",
        hint="replicate the database synchronously, so that a failover loses no commits",
    )
    logs.warning("database.rewound", rollback, position=seen.position)


def _is_later_than(log: Log, meta_key: str, seen: StoreProgress) -> bool:
    """Return whether `seen` was recorded after the time under a meta key, or there is no time."""
    saved_time = log.meta(meta_key)
    return not saved_time or seen.recorded > datetime.fromisoformat(saved_time)


def _save_current_time(log: Log, meta_key: str, not_before: datetime) -> None:
    """Save the time under a meta key. `not_before` allows for a clock that is behind another's."""
    log.set_meta(meta_key, max(datetime.now(UTC), not_before).isoformat())


def count_rollbacks(log: Log) -> int:
    return int(log.meta(_ROLLBACK_COUNT) or 0)


def halt_if_imports_were_lost(log: Log) -> None:
    """Raise LedgerError if a rollback has lost imports and no operator has accepted that yet."""
    if cause := log.meta(_HALT_CAUSE):
        raise LedgerError(
            Diagnostic(
                "imports_lost",
                "a rollback of the store has lost messages that are not on Kafka",
                detail=cause,
                hint="repeat the imports and commands that were run since the backup, or just"
                " before the failover (importing a file twice changes nothing); then run"
                " `wesm-kafka resume rewound`",
                values={"resume": "rewound"},
            )
        )


def accept_lost_imports(log: Log) -> str:
    """Lift the halt for lost imports, and return its cause. Return "" if there is no such halt."""
    cause = log.meta(_HALT_CAUSE) or ""
    if cause:
        log.set_meta(_HALT_CAUSE, "")
        detected_at = datetime.fromisoformat(log.meta(_DETECTED_AT) or "")
        _save_current_time(log, _ACCEPTED_AT, not_before=detected_at)
    return cause
