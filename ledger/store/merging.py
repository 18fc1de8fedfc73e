"""Merges small blocks into snapshots, so that a run's time does not grow with the number of commits.

The events stay as they are. A snapshot's version is that of the last block in it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from ledger.domain.base import Event
from ledger.store.blocks import column_of, contents, keys_in, packed
from ledger.store.log import Log
from ledger.store.records import Block, MergedBlocks

EVERY = 16  # blocks
MOST_ROWS = (
    2**14
)  # under 16 blocks of a national interval, which are quick to read and would only take room


def blocks_in(log: Log, stream: str, position: int) -> list[Block]:
    """A stream's rows up to a position, in order of arrival, in as few blocks as there are."""
    if not (snapshots := log.snapshots(stream)):
        return [row.body for row in log.stream(stream, position)]
    blocks, done, last = list[Block](), 0, log.version(stream, position)
    for version, merged in snapshots:
        if isinstance(merged, MergedBlocks) and done < merged.first <= version <= last:
            blocks += [*_between(log, stream, done + 1, merged.first - 1), merged.block]
            done = version
    return blocks + _between(log, stream, done + 1, last)


def note(log: Log, event: Event) -> None:
    """Merge, if an event is a block whose turn it is. The latest snapshot grows until it is full."""
    stream, version = event.originator_id, event.originator_version
    if version % EVERY or not isinstance(event.body, Block):
        return
    first = version - EVERY + 1
    blocks = _between(log, stream, first, version)
    if (room := MOST_ROWS - sum(block.count for block in blocks)) < 0:
        return
    for earlier, merged in log.snapshots(stream, first - 1):
        if merged.block.count <= room:
            first, blocks = merged.first, [merged.block, *blocks]
            sql = "DELETE FROM snapshots WHERE originator_id = ? AND originator_version = ?"
            log.db.query(sql, stream, earlier)
    log.add_snapshot(replace(event, body=MergedBlocks(first, _joined(blocks))))


def agrees(
    log: Log, stream: str, version: int, merged: object, latest: Sequence[Block] = ()
) -> bool:
    """Whether a snapshot has just the rows of its events. `latest` are blocks in hand, up to its version."""
    if not isinstance(merged, MergedBlocks) or not 0 < merged.first <= version:
        return False
    in_hand = latest[-(version - merged.first + 1) :]
    blocks = [*_between(log, stream, merged.first, version - len(in_hand)), *in_hand]
    return {*map(type, blocks)} == {Block} and contents(merged.block) == contents(_joined(blocks))


def _between(log: Log, stream: str, first: int, last: int) -> list[Block]:
    condition = (
        "originator_id = ? AND originator_version BETWEEN ? AND ? ORDER BY originator_version"
    )
    return [row.body for row in log.select(condition, stream, first, last)] if first <= last else []


def _joined(blocks: Sequence[Block]) -> Block:
    keys, key = keys_in(blocks, {})
    names = dict.fromkeys(chain.from_iterable([block.columns for block in blocks]))
    return packed(
        keys, {"key": key, **{name: column_of(blocks, name) for name in names if name != "key"}}
    )
