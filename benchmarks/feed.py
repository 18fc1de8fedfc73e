"""A feed of one-row messages with ten commits an interval: its room in the store, its run and
`verify`.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import LEDGER, Figure, medians, ratio, timed
from benchmarks.months import DAYS, amounts, by_interval, final_run, settled
from benchmarks.scaling import TENTH, month
from ledger.messages.inbound import Message
from ledger.messages.rows import fingerprints
from ledger.sample.loading import load, metering_batches, opening_messages
from ledger.sample.market import SyntheticMarket
from ledger.sample.messages import Publisher
from ledger.store import receipts
from ledger.store.log import Log


def with_own_digests(batch: list[Message]) -> list[Message]:
    """The sample gives all messages of a day one digest, which would take no room."""
    hashes = {
        rows: fingerprints(rows).tolist()
        for rows in {each.rows for each in batch}
        if rows is not None
    }
    for message in batch:
        assert message.rows is not None
        message.digest = (hashes[message.rows][message.start] + message.revision) % 2**63
    return batch


def fed(path: Path) -> int:
    """Gives the number of messages."""
    market, publisher = SyntheticMarket(TENTH), Publisher()
    with Log.open(str(path), create=True) as log:
        load(log, [opening_messages(market, publisher)])
        for day in metering_batches(market, publisher, DAYS, rows_each=1):
            with (
                log.transaction()
            ):  # the same events, without waiting for the disk a hundred thousand times
                load(log, by_interval([with_own_digests(day)], commits=10))
        return receipts.next_number(log) - 1


def measure(folder: Path) -> Iterator[Figure]:
    messages = fed(feed := folder / "feed.db")
    size = feed.stat().st_size
    detail = f"{size / 1e6:.0f} MB for {messages:,} messages"
    yield Figure(
        "store size: one-row messages, ten commits an interval",
        size / messages,
        "bytes",
        detail,
        45,
    )
    run, in_blocks, verified = medians(
        partial(final_run, feed),
        partial(final_run, month(folder / "blocks.db", TENTH)),
        partial(timed, LEDGER, "verify", "--db", settled(feed)),
    )
    assert amounts(run) == amounts(in_blocks)
    yield ratio("its final run, against that of the same rows in blocks", run, in_blocks, 1.5)
    yield ratio("its `verify`, against its final run", verified, run)
