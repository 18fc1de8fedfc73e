"""Synthetic months in a store, and their final runs."""

import os
import shutil
from collections.abc import Iterable, Iterator
from datetime import date
from pathlib import Path

import msgspec

from benchmarks.harness import LEDGER, Timed, timed
from ledger.messages.inbound import Message
from ledger.rules.calendar import trading_dates
from ledger.sample.loading import PERIOD, load, opening_messages
from ledger.sample.market import SyntheticMarket
from ledger.sample.messages import Publisher
from ledger.store.log import Log

DAYS = trading_dates(PERIOD)
ISSUED = date(2026, 7, 10)


def stored(
    path: Path, market: SyntheticMarket, publisher: Publisher, batches: Iterable[list[Message]]
) -> Path:
    with Log.open(str(path), create=True) as log:
        load(log, [opening_messages(market, publisher)])
        load(log, batches)
    return path


def by_interval(batches: Iterable[list[Message]], commits: int) -> Iterator[list[Message]]:
    """So many commits every five minutes, as a service that keeps up with its feed makes them."""
    for batch in batches:
        arrivals: dict[int, list[Message]] = {}
        for message in batch:
            assert message.rows is not None
            arrivals.setdefault(int(message.rows.interval[message.start]), []).append(message)
        for messages in arrivals.values():
            size = -(-len(messages) // commits)
            yield from (messages[start : start + size] for start in range(0, len(messages), size))


def settled(store: Path) -> Path:
    """Where `final_run` leaves its copy."""
    return store.with_suffix(".final")


def final_run(store: Path) -> Timed:
    """The whole command, on a copy, since a period is final only once."""
    for stale in store.parent.glob(settled(store).name + "*"):
        stale.unlink()
    shutil.copy(store, settled(store))
    os.sync()  # or the run's own commit would wait for the copy to reach the disk
    return timed(
        LEDGER,
        "settle",
        PERIOD,
        "--run",
        "final",
        "--date",
        ISSUED,
        "--db",
        settled(store),
        "--format",
        "json",
    )


def amounts(run: Timed) -> dict[tuple[str, str], str]:
    return {
        (line["participant"], line["kind"]): line["amount"]
        for line in msgspec.json.decode(run.output)["lines"]
    }
