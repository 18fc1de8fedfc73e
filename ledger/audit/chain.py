"""Follows the hash chain, and names the first event at which it breaks."""

from collections.abc import Iterator

from ledger.errors import LedgerError
from ledger.store import mapper
from ledger.store.log import Log, Stored
from ledger.store.mapper import GENESIS, HASH_BYTES

_REMEDY = "restore the store from a backup"


class BrokenChain(LedgerError):
    """The log is not as it was written."""


def _follows(previous: bytes, row: Stored, position: int) -> bool:
    if not (isinstance(row.state, bytes) and isinstance(row.stream, str) and isinstance(row.topic, str)):
        return False
    linked = mapper.link(previous, position, row.stream, row.version, row.topic, mapper.digest_of(row.state))
    return linked == row.state[:HASH_BYTES]


def checked_events(log: Log, position: int, after: int = 0) -> Iterator[Stored]:
    """The events up to a position, each checked against the one before. The hash at `after` is trusted."""
    previous, expected = log.head(after).hash if after else GENESIS, after + 1
    for row in log.scan(after or -(2**62), position):
        if row.position > expected:
            last = f" to {row.position - 1}" if row.position > expected + 1 else ""
            raise BrokenChain(f"event {expected}{last} was removed from the log; {_REMEDY}")
        if row.position < expected or not _follows(previous, row, expected):
            raise BrokenChain(
                f"event {row.position} ({row.topic} in {row.stream}) {_fate(log, previous, row)}; {_REMEDY}"
            )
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


def _fate(log: Log, previous: bytes, row: Stored) -> str:
    """If the event that belongs here stands a little later, this one was put in ahead of it."""
    for other in log.starting_at(row.position + 1, 100):
        if _follows(previous, other, row.position):
            return f"was inserted or reordered: event {other.position} belongs in its place"
    return "was changed, or is not the event that was written there"
