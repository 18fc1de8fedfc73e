"""Tunes the interpreter and the memory allocator of a process that the ledger owns."""

import atexit
import ctypes
import gc
import os
import sys

_MEBIBYTE = 2**20
# The parameters of glibc's mallopt, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
_MALLOC_SETTINGS = {
    _M_TRIM_THRESHOLD: 128 * _MEBIBYTE,
    _M_TOP_PAD: 64 * _MEBIBYTE,
    _M_MMAP_THRESHOLD: 32 * _MEBIBYTE,
}
_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000


def tune_for_batches() -> None:
    """Prepare this process for work that creates and frees many objects and arrays.

    The settings affect the whole process, so do not call this in a process of the API's caller.
    """
    # The ledger uses no floats, so NumPy does not need threads for linear algebra.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and batches create many objects but few reference cycles.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    # The search for cycles at exit takes about a tenth of a run's time.
    atexit.register(gc.freeze)
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Stop glibc from returning freed arrays to the kernel at once.

    Otherwise the page faults for the next arrays take about a third of a run's time.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for parameter, size in _MALLOC_SETTINGS.items():
            mallopt(parameter, size)
