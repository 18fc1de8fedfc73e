"""Keeps the latest claims' intervals in memory, since reading them unpacks a whole period and a server asks often."""

from collections.abc import Sequence
from datetime import timedelta
from threading import Lock

from ledger.messages import codec
from ledger.messages.facts import FACTS, MessageRetracted
from ledger.messages.rows import ROW_KINDS
from ledger.rules.calendar import trading_dates
from ledger.settlement.claims.intervals import Assessment, Request, assess
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.streams import fact_stream
from ledger.settlement.trading.market import Market
from ledger.store.blocks import row_stream

MOST_INTERVALS = 100_000  # about 60 MB
_kept: dict[tuple[object, ...], Assessment] = {}  # the one last used comes last
_lock = Lock()


def assess_or_recall(
    market: Market, period: str, allow_gaps: bool, requests: Sequence[Request]
) -> list[Assessment]:
    """For reports only: a run always reads the data."""
    data = _hash_of_data(market.facts, period, requests)
    keys = [(data, allow_gaps, codec.encode(request)) for request in requests]
    with _lock:
        found = {key: _kept[key] for key in keys if key in _kept}
    if missing := {
        key: request for key, request in zip(keys, requests, strict=True) if key not in found
    }:
        found |= zip(missing, assess(market, period, allow_gaps, [*missing.values()]), strict=True)
    with _lock:
        for key, assessment in found.items():
            _kept.pop(key, None)
            _kept[key] = assessment
        while sum(len(each.intervals) + 100 for each in _kept.values()) > MOST_INTERVALS:
            del _kept[next(iter(_kept))]
    return [found[key] for key in keys]


def _hash_of_data(facts: Facts, period: str, requests: Sequence[Request]) -> bytes:
    """The chain's hash at the last event that the intervals could depend on, which stands for all before it."""
    log, position = facts.log, facts.known.position
    if any(request.filing.category == "intervention" for request in requests):
        return log.head(position).hash  # an administered price reads a year of other dates
    dates = trading_dates(period)
    streams = [
        row_stream(kind, day)
        for kind in ROW_KINDS.values()
        for day in (dates[0] - timedelta(1), *dates)
    ]
    for kind in FACTS.values():
        if kind is MessageRetracted or kind.TOPIC in ("reference", "metering"):
            streams.append(fact_stream(kind))
    return log.head(max(log.ends(streams, position).values(), default=0)).hash
