"""Follows the hash chain, and names the first event at which it breaks."""

from collections.abc import Iterator

from ledger.errors import LedgerError
from ledger.store import mapper
from ledger.store.log import Log, LogEntry
from ledger.store.mapper import GENESIS, HASH_BYTES

_REMEDY = "restore the store from a backup"


class BrokenChain(LedgerError):
    """The log is not as it was written."""


def _follows(previous: bytes, row: LogEntry, position: int) -> bool:
    _, stream, version, topic, state = row
    if not (type(state) is bytes and type(stream) is str and type(topic) is str):
        return False
    return state.startswith(
        mapper.link(previous, position, stream, version, topic, mapper.digest_of(state))
    )


def checked_events(log: Log, position: int, after: int = 0) -> Iterator[LogEntry]:
    """The events up to a position, each checked against the one before. The hash at `after` is trusted."""
    previous, expected = log.head(after).hash if after else GENESIS, after + 1
    for row in log.scan(after or -(2**62), position):
        if row.position != expected or not _follows(previous, row, expected):
            raise BrokenChain(f"{_fate(log, previous, row, expected)}; {_REMEDY}")
        yield row
        previous, expected = row.state[:HASH_BYTES], expected + 1
    written, _, chain = (log.meta("head") or f"0:{GENESIS.hex()}").partition(":")
    head = log.head()
    if not written.isdigit() or int(written) > head.position:
        raise BrokenChain(
            f"event {head.position + 1} and any after it, up to {written}, were removed; {_REMEDY}"
        )
    if int(written) < position or (int(written) == position and chain != previous.hex()):
        raise BrokenChain(
            f"the log does not end where its last writer left it, at event {written}; {_REMEDY}"
        )


def _fate(log: Log, previous: bytes, row: LogEntry, expected: int) -> str:
    if row.position > expected:
        last = f" to {row.position - 1}" if row.position > expected + 1 else ""
        return f"event {expected}{last} was removed from the log"
    event = f"event {row.position} ({row.topic} in {row.stream})"
    # If the event that belongs here stands a little later, this one was put in ahead of it.
    for other in log.starting_at(row.position + 1, 100):
        if _follows(previous, other, row.position):
            return f"{event} was inserted or reordered: event {other.position} belongs in its place"
    return f"{event} was changed, or is not the event that was written there"
