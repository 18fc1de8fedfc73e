"""Cache claims' assessed intervals for reports.

An assessment reads a whole period's data, and the web server asks for the same ones repeatedly.
Runs do not use this cache.
"""

from collections.abc import Sequence
from datetime import timedelta
from threading import Lock

from ledger.messages import codec
from ledger.messages.facts import FACTS, MessageRetracted
from ledger.messages.rows import ROW_KINDS
from ledger.rules.calendar import trading_dates
from ledger.settlement.claims.intervals import Assessment, AssessmentRequest, assess
from ledger.settlement.facts.facts import Facts, fact_stream
from ledger.settlement.trading.market import Market
from ledger.store.blocks import row_stream

# This many intervals take about 60 MB.
MAX_CACHED_INTERVALS = 100_000
# The rest of an assessment takes about as much memory as this many intervals.
_OVERHEAD_IN_INTERVALS = 100

# The most recently used entry comes last.
_cache: dict[tuple[object, ...], Assessment] = {}
_lock = Lock()


def assess_with_cache(
    market: Market, period: str, allow_gaps: bool, requests: Sequence[AssessmentRequest]
) -> list[Assessment]:
    """Return what `assess` would, reusing earlier results whose data has not changed."""
    data_hash = _hash_inputs(market.facts, period, requests)
    keys = [(data_hash, allow_gaps, codec.encode(request)) for request in requests]
    with _lock:
        found = {key: _cache[key] for key in keys if key in _cache}
    missing = {
        key: request for key, request in zip(keys, requests, strict=True) if key not in found
    }
    if missing:
        assessments = assess(market, period, allow_gaps, list(missing.values()))
        found |= zip(missing, assessments, strict=True)
    with _lock:
        for key, assessment in found.items():
            _cache.pop(key, None)
            _cache[key] = assessment
        _evict_least_recently_used()
    return [found[key] for key in keys]


def _evict_least_recently_used() -> None:
    """Shrink the cache to its limit. The caller must hold the lock."""
    size = sum(len(cached.intervals) + _OVERHEAD_IN_INTERVALS for cached in _cache.values())
    while size > MAX_CACHED_INTERVALS:
        oldest = _cache.pop(next(iter(_cache)))
        size -= len(oldest.intervals) + _OVERHEAD_IN_INTERVALS


def _hash_inputs(facts: Facts, period: str, requests: Sequence[AssessmentRequest]) -> bytes:
    """Return a hash that changes whenever the data behind the assessments may have changed.

    It is the log's hash chain at the last event that they could depend on.
    """
    log = facts.log
    if any(request.filing.category == "intervention" for request in requests):
        # An administered price depends on a year of other dates, so any event may matter.
        return log.head(facts.known.position).hash
    dates = trading_dates(period)
    days = [dates[0] - timedelta(days=1), *dates]
    streams = [row_stream(kind, day) for kind in ROW_KINDS.values() for day in days]
    for kind in FACTS.values():
        if kind is MessageRetracted or kind.TOPIC in ("reference", "metering"):
            streams.append(fact_stream(kind))
    last_positions = log.last_positions(streams, facts.known.position).values()
    return log.head(max(last_positions, default=0)).hash
