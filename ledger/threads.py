"""Spreads work on arrays over the processor's cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread holds a day's arrays in memory.
_MAX_THREADS = 4


def map_in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Call `work` for each item, from several threads, and list the results in the items' order.

    Threads help only with work that releases the GIL, as NumPy, zstd and the database drivers do.
    """
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as threads:
        return list(threads.map(work, items))
