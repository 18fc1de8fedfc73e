"""Merges small blocks of rows into snapshots, so that many small commits do not slow a run.

The events stay as they are. A snapshot has the version of the last block in it.
"""

from collections.abc import Sequence
from dataclasses import replace

from ledger.domain.base import Event
from ledger.store.blocks import decompressed_contents, number_keys, pack_block, unpack_column
from ledger.store.log import LATEST, Log
from ledger.store.records import Block, MergedBlocks

BLOCKS_PER_MERGE = 16
# The limit on a snapshot's rows is below 16 blocks of one national interval each. Such blocks are
# quick to read already, and a merged copy would only take room.
MAX_MERGED_ROWS = 2**14


def read_stream_blocks(log: Log, stream: str, position: int) -> list[Block]:
    """Return a stream's blocks up to a position, in order, using merged snapshots where it can."""
    snapshots = _trusted_snapshots(log, stream, 1, LATEST)
    if not snapshots:
        return [row.body for row in log.stream(stream, position)]
    last_version = log.version(stream, position)
    blocks: list[Block] = []
    next_version = 1
    for version, merged in snapshots:
        if next_version <= merged.first <= version <= last_version:
            blocks += _read_blocks(log, stream, next_version, merged.first - 1)
            blocks.append(merged.block)
            next_version = version + 1
    return blocks + _read_blocks(log, stream, next_version, last_version)


def _trusted_snapshots(
    log: Log, stream: str, first: int, last: int
) -> list[tuple[int, MergedBlocks]]:
    """Return the version and body of a stream's snapshots that have a matching checksum.

    One without a checksum is skipped, as checking it would take longer than reading its events.
    """
    table = log.snapshot_table
    return [
        (snapshot.version, merged)
        for snapshot in table.between(stream, first, last)
        if (merged := table.trusted_body(snapshot, MergedBlocks))
    ]


def merge_if_due(log: Log, event: Event) -> None:
    """Merge a stream's latest blocks into a snapshot, at every `BLOCKS_PER_MERGE`th block.

    Large blocks are left alone. The stream's previous snapshot is merged in too, if the result
    stays within `MAX_MERGED_ROWS`.
    """
    stream = event.originator_id
    version = event.originator_version
    if version % BLOCKS_PER_MERGE or not isinstance(event.body, Block):
        return
    first_version = version - BLOCKS_PER_MERGE + 1
    blocks = _read_blocks(log, stream, first_version, version)
    spare_rows = MAX_MERGED_ROWS - sum(block.count for block in blocks)
    if spare_rows < 0:
        return
    previous_version = first_version - 1
    for _, previous in _trusted_snapshots(log, stream, previous_version, previous_version):
        if previous.block.count <= spare_rows:
            first_version = previous.first
            blocks.insert(0, previous.block)
            log.snapshot_table.delete(stream, previous_version)
    log.add_snapshot(replace(event, body=MergedBlocks(first_version, _merge(blocks))))


def snapshot_matches_events(
    log: Log, stream: str, version: int, merged: object, latest: Sequence[Block] = ()
) -> bool:
    """Return whether a merged snapshot has exactly the rows of the events that it covers.

    `latest` may give the stream's last blocks up to `version`, so that they are not read again.
    """
    if not isinstance(merged, MergedBlocks) or not 0 < merged.first <= version:
        return False
    block_count = version - merged.first + 1
    given = latest[-block_count:]
    blocks = [*_read_blocks(log, stream, merged.first, version - len(given)), *given]
    if set(map(type, blocks)) != {Block}:
        return False
    return decompressed_contents(merged.block) == decompressed_contents(_merge(blocks))


def _read_blocks(log: Log, stream: str, first: int, last: int) -> list[Block]:
    """Return a stream's blocks from version `first` to version `last`, both included."""
    if last < first:
        return []
    condition = (
        "originator_id = ? AND originator_version BETWEEN ? AND ? ORDER BY originator_version"
    )
    return [row.body for row in log.select(condition, stream, first, last)]


def _merge(blocks: Sequence[Block]) -> Block:
    """Pack the rows of several blocks, in order, as one block."""
    keys, key_column = number_keys(blocks, {})
    columns = {"key": key_column}
    for block in blocks:
        for name in block.columns:
            if name not in columns:
                columns[name] = unpack_column(blocks, name)
    return pack_block(keys, columns)
