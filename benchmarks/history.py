"""Whether ten years of periods slow anything down: 120 stored, against 12."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import KAFKA, LEDGER, Figure, Timed, medians, ratio, timed
from consumers.embedded import broker
from ledger.messages.facts import SettlementRequested
from ledger.rules.calendar import last_day, shift, trading_dates
from ledger.sample.loading import PERIOD, load, metering_batches, opening_messages
from ledger.sample.market import Size, SyntheticMarket
from ledger.sample.messages import Publisher
from ledger.store.log import Log

# Every participant of the nation, with one resource each: the less a period holds, the more history
# would show.
SIZE = Size(300, 300, 30)


def ledger_of(path: Path, count: int) -> tuple[Path, str, str]:
    market, publisher = SyntheticMarket(SIZE), Publisher()
    periods = [shift(PERIOD, n - count + 1) for n in range(count)]
    with Log.open(str(path), create=True) as log:
        load(log, [opening_messages(market, publisher, periods[0])])
        for period in periods:
            load(log, metering_batches(market, publisher, trading_dates(period)))
            request = SettlementRequested(
                period=period, run="final", date=last_day(shift(period, 1))
            )
            load(log, [publisher.facts([request])])
    return path, periods[0], periods[-1]


def measure(folder: Path) -> Iterator[Figure]:
    ledgers = [ledger_of(folder / f"{count}.db", count) for count in (120, 12)]
    for command in ("statement", "replay"):
        for which, name in ((1, "oldest"), (2, "newest")):
            works = (
                partial(timed, LEDGER, command, each[which], "--db", each[0]) for each in ledgers
            )
            yield ratio(
                f"`{command}` of the {name} of 120 periods, against 12",
                *medians(*works, rounds=5),
                1.5,
            )
    with broker(folder / "broker") as address:

        def start(db: Path) -> Timed:
            return timed(
                KAFKA,
                "run",
                "--until-idle",
                "--db",
                db,
                "--kafka",
                address,
                "--topic-prefix",
                db.stem,
            )

        for db, _, _ in ledgers:
            start(db)  # sends the backlog
        yield ratio(
            "service start-up with 120 periods, against 12",
            *medians(*(partial(start, each[0]) for each in ledgers), rounds=5),
            1.5,
        )
