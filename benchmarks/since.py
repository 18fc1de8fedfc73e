"""Whether `verify --since` takes the time of what is new, however long the history before
the seal.
"""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import LEDGER, Figure, Timed, medians, ratio, timed
from ledger import Ledger
from ledger.messages.facts import SettlementRequested
from ledger.rules.calendar import last_day, shift, trading_dates
from ledger.sample.loading import PERIOD, load, metering_batches, opening_messages
from ledger.sample.market import Size, SyntheticMarket
from ledger.sample.messages import Publisher
from ledger.store.log import Log

SIZE = Size(300, 300, 30)  # every participant of the nation, with one resource each
DAYS_WITH_ROWS = 2  # of each period: the less that one holds, the more history would show


def ledger_of(path: Path, count: int) -> Path:
    market, publisher = SyntheticMarket(SIZE), Publisher()
    periods = [shift(PERIOD, n - count + 1) for n in range(count)]
    with Log.open(str(path), create=True) as log:
        load(log, [opening_messages(market, publisher, periods[0])])
        for period in periods:
            load(log, metering_batches(market, publisher, trading_dates(period)[:DAYS_WITH_ROWS]))
            issued = last_day(shift(period, 1))
            request = SettlementRequested(period=period, run="final", date=issued, allow_gaps=True)
            load(log, [publisher.facts([request])])
    return path


def verify_last(store: Path, periods: int) -> Timed:
    with Ledger(store, read_only=True) as ledger:
        seal = ledger.statement(shift(PERIOD, -periods))["seal"]
    since = f"{seal['position']}:{seal['hash']}"
    done = timed(LEDGER, "verify", "--since", since, "--db", store, "--format", "json")
    result = json.loads(done.output)
    assert (result["periods"], result["runs_repeated"]) == (periods, periods)
    return done


def measure(folder: Path) -> Iterator[Figure]:
    long, short = (ledger_of(folder / f"{count}.db", count) for count in (120, 12))
    cases = (long, 1), (short, 1), (long, 10), (long, 40)
    one, one_of_few, ten, forty = medians(*(partial(verify_last, *case) for case in cases))
    yield ratio(
        "`verify --since`: the last period of 120, against the last of 12", one, one_of_few, 1.3
    )
    yield ratio("the last 40 periods, against the last 10", forty, ten, 4)
