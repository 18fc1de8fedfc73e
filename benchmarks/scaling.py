"""How a final run grows with the market, and whether it matters how the month arrived."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import LEDGER, Figure, medians, ratio, timed
from benchmarks.months import DAYS, amounts, final_run, settled, stored
from ledger.messages.inbound import Message
from ledger.messages.rows import fingerprints
from ledger.sample.loading import metering
from ledger.sample.market import NATIONAL, Size, SyntheticMarket
from ledger.sample.messages import Publisher

TENTH, TENFOLD = Size(*(n // 10 for n in NATIONAL)), Size(*(n * 10 for n in NATIONAL))


def month(path: Path, size: Size, rows_each: int | None = None, commits: int = 0) -> Path:
    market, publisher = SyntheticMarket(size), Publisher()
    batches = metering(market, publisher, DAYS, rows_each)
    batches = map(with_own_digests, batches) if rows_each == 1 else batches
    return stored(path, market, publisher, by_interval(batches, commits) if commits else batches)


def with_own_digests(batch: list[Message]) -> list[Message]:
    """The sample gives all messages of a day one digest, which would take no room."""
    hashes = {rows: fingerprints(rows).tolist() for rows in {each.rows for each in batch} if rows is not None}
    for message in batch:
        assert message.rows is not None
        message.digest = (hashes[message.rows][message.start] + message.revision) % 2**63
    return batch


def by_interval(batches: Iterator[list[Message]], commits: int) -> Iterator[list[Message]]:
    """So many commits every five minutes, as a service that keeps up with its feed makes them."""
    for batch in batches:
        arrivals: dict[int, list[Message]] = {}
        for message in batch:
            assert message.rows is not None
            arrivals.setdefault(int(message.rows.interval[message.start]), []).append(message)
        for messages in arrivals.values():
            size = -(-len(messages) // commits)
            yield from (messages[start : start + size] for start in range(0, len(messages), size))


def measure(folder: Path) -> Iterator[Figure]:
    stores = [
        month(folder / "tenth.db", TENTH),
        month(folder / "rows.db", TENTH, rows_each=1),
        month(folder / "trickle.db", TENTH, rows_each=1, commits=10),
        month(folder / "whole.db", NATIONAL),
        month(folder / "live.db", NATIONAL, commits=1),
        month(folder / "tenfold.db", TENFOLD),
    ]
    runs = medians(*(partial(final_run, store) for store in stores))
    tenth, one_row, trickle, whole, live, tenfold = runs
    assert amounts(one_row) == amounts(trickle) == amounts(tenth) and amounts(live) == amounts(whole)
    for name, larger, smaller in (
        ("the whole market, against a tenth", whole, tenth),
        ("ten times the market, against the whole", tenfold, whole),
    ):
        yield ratio(f"time: {name}", larger, smaller, 10)
        detail = f"{larger.gigabytes:.2f} GB against {smaller.gigabytes:.2f} GB"
        yield Figure(f"memory: {name}", larger.gigabytes / smaller.gigabytes, "×", detail, 10)
    yield ratio("a tenth of the market as 2.4 million one-row messages, against blocks", one_row, tenth, 1.5)
    yield ratio("the same with ten commits an interval, against blocks", trickle, tenth, 1.5)
    yield ratio("the whole market committed interval by interval, against day by day", live, whole)
    for name, store, run in (("ten commits", "trickle.db", trickle), ("one commit", "live.db", live)):
        verified = timed(LEDGER, "verify", "--db", settled(folder / store))
        yield ratio(f"`verify` with {name} an interval, against the final run", verified, run, 1.5)
