"""Follows the log's hash chain, and names the first event at which it breaks."""

from collections.abc import Iterator

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.store import mapper
from ledger.store.log import LATEST, Log, LogEntry
from ledger.store.mapper import GENESIS, HASH_BYTES

RESTORE_HINT = "restore the store from a backup, with `wesm-ledger restore`"
_SEARCH_AHEAD = 100  # events, among which a displaced one is looked for


class BrokenChain(LedgerError):
    """The log is not as it was written."""


def broken_chain(code: str, message: str, position: int, detail: str = "") -> BrokenChain:
    """Return the error for a log that is damaged at a position."""
    return BrokenChain(Diagnostic(code, message, detail, RESTORE_HINT, {"position": position}))


def checked_events(log: Log, position: int, after: int = 0) -> Iterator[LogEntry]:
    """Yield the events in (`after`, `position`], or raise BrokenChain at the first that is wrong.

    The hash at `after` is trusted.
    """
    previous_hash = log.head(after).hash if after else GENESIS
    expected_position = after + 1
    # A whole scan starts below zero, in case an event was inserted there.
    for entry in log.scan(after or -LATEST, position):
        if entry.position != expected_position or not _follows(previous_hash, entry):
            raise _diagnose_break(log, previous_hash, entry, expected_position)
        yield entry
        previous_hash = entry.state[:HASH_BYTES]
        expected_position += 1
    _check_end_of_log(log, position, previous_hash)


def _follows(previous_hash: bytes, entry: LogEntry) -> bool:
    """Return whether an entry's own hash is the one that the previous hash and its content give."""
    # SQLite lets any column hold any type.
    if (type(entry.state), type(entry.stream), type(entry.topic)) != (bytes, str, str):
        return False
    return entry.state.startswith(entry.chained_to(previous_hash, mapper.hash_content(entry.state)))


def _diagnose_break(log: Log, previous_hash: bytes, entry: LogEntry, expected: int) -> BrokenChain:
    """Say whether the event at the expected position was removed, displaced or changed."""
    if entry.position > expected + 1:
        message = f"events {expected} to {entry.position - 1} were removed from the log"
        return broken_chain("events_removed", message, expected)
    if entry.position > expected:
        message = f"event {expected} was removed from the log"
        return broken_chain("events_removed", message, expected)
    event = f"event {entry.position} ({entry.topic} in {entry.stream})"
    for later in log.starting_at(entry.position + 1, _SEARCH_AHEAD):
        if _follows(previous_hash, later._replace(position=entry.position)):
            message = f"{event} was inserted or reordered"
            detail = f"Event {later.position} belongs in its place."
            return broken_chain("event_displaced", message, entry.position, detail)
    message = f"{event} was changed, or is not the event that was written there"
    return broken_chain("event_changed", message, entry.position)


def _check_end_of_log(log: Log, position: int, chain: bytes) -> None:
    """Compare the log's end with the head that its last writer recorded, to find a truncation.

    `chain` is the hash at `position`. The log may have grown past that position meanwhile.
    """
    recorded_position, _, recorded_hash = (log.meta("head") or f"0:{GENESIS.hex()}").partition(":")
    first_absent = log.head().position + 1
    if not recorded_position.isdigit() or int(recorded_position) >= first_absent:
        message = f"event {first_absent} and any after it, up to {recorded_position}, were removed"
        raise broken_chain("events_removed", message, first_absent)
    last = int(recorded_position)
    if last < position or (last == position and recorded_hash != chain.hex()):
        message = f"the log does not end where its last writer left it, at event {last}"
        raise broken_chain("log_end_changed", message, last)
