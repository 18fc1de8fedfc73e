"""Keeps the latest results of the queries that read a whole period."""

from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any, TypeVar

from ledger.service.views.view import CALCULATION_SLOTS
from ledger.store.log import Log

T = TypeVar("T")

_MAX_CACHED_RESULTS = 32
_cache: dict[Hashable, Any] = {}
_cache_lock = Lock()


def calculate_once(log: Log, position: int, query: Hashable, calculate: Callable[[], T]) -> T:
    """Return the cached result of a query at a log position, or calculate and cache it."""
    # The key has the hash and not the position, which a restored backup could reach again.
    key = (log.head(position).hash, query)
    result: T | None = _cache.get(key)
    if result is not None:
        return result
    with CALCULATION_SLOTS:
        # Another request may have calculated it while this one waited.
        result = _cache.get(key) or calculate()
    with _cache_lock:
        _cache[key] = result
        if len(_cache) > _MAX_CACHED_RESULTS:
            oldest_key = next(iter(_cache))
            del _cache[oldest_key]
    return result
