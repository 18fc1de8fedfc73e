"""Runs the decoders of binary formats in a helper process with limited memory and time.

A damaged file can make a decoder abort its process, loop for ever or ask for all the memory. In
the helper, that costs only the one file. The helper starts on first use and serves later calls.
"""

import atexit
import faulthandler
import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

from ledger.errors import LedgerError

MAX_MEMORY_BYTES = 2 * 2**30
MAX_SECONDS_PER_CALL = 600
# Each thread of Polars reserves memory, which counts towards the limit.
_MAX_POLARS_THREADS = 4
# Decoders make millions of objects but few cycles, so frequent collection only wastes time.
_ALLOCATIONS_PER_COLLECTION = 100_000
_MAX_CAUSE_LENGTH = 200
_OUT_OF_RESOURCES = "it crashed, or needed too much memory or time"

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class DecoderFailure(Exception):
    """An isolated function raised an unexpected error, or its process ended."""


class _HelperProcess:
    """The parent's side of the helper process. It makes one call at a time."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def exchange(self, request: object) -> Any:
        """Send a request and return the reply. Raises DecoderFailure if the helper ends first."""
        with self._lock:
            # In a forked child, `poll` reports the parent's helper as ended, so each has its own.
            if self._process is None or self._process.poll() is not None:
                self.stop()
                self._process = _start_helper()
            assert self._process.stdin and self._process.stdout
            try:
                pickle.dump(request, self._process.stdin)
                self._process.stdin.flush()
                return pickle.load(self._process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                self.stop()
                raise DecoderFailure(_OUT_OF_RESOURCES) from None
            except BaseException:
                # After an interruption, the next call would receive this call's reply.
                self.stop()
                raise

    def stop(self) -> None:
        """End the helper if there is one, and close its pipes."""
        if self._process is not None:
            with suppress(OSError), self._process:
                self._process.kill()
            self._process = None


_helper = _HelperProcess()
atexit.register(_helper.stop)


def call_isolated(
    function: Callable[Arguments, Returned], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Returned:
    """Call a module-level function in the helper process, and return its result.

    Arguments and results are pickled. A LedgerError is raised again here, and any other failure
    becomes a DecoderFailure.
    """
    outcome, value = _helper.exchange((function, args, kwargs))
    if outcome == "refused":
        raise LedgerError(value)
    if outcome == "failed":
        raise DecoderFailure(value)
    result: Returned = value
    return result


def _start_helper() -> subprocess.Popen[bytes]:
    """Start this module as a program that imports from the same places as this process."""
    threads = min(os.cpu_count() or 1, _MAX_POLARS_THREADS)
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "POLARS_MAX_THREADS": str(threads),
        "OPENBLAS_NUM_THREADS": "1",
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
    )


def _limit_resources() -> None:
    """Cap this process's memory and turn off core dumps, where the system allows it."""
    if sys.platform == "win32":
        return
    import resource

    for kind, limit in ((resource.RLIMIT_DATA, MAX_MEMORY_BYTES), (resource.RLIMIT_CORE, 0)):
        # This fails if a lower limit is in force already.
        with suppress(ValueError, OSError):
            resource.setrlimit(kind, (limit, limit))


def _run_request(function: Callable[..., object], args: Any, kwargs: Any) -> tuple[str, object]:
    """Return `returned` with the result, `refused` with a diagnostic, or `failed` with a cause."""
    faulthandler.dump_traceback_later(MAX_SECONDS_PER_CALL, exit=True)
    try:
        return "returned", function(*args, **kwargs)
    except LedgerError as error:
        return "refused", error.diagnostic
    except (MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in Rust is not an Exception.
        first_line = str(error).partition("\n")[0] or type(error).__name__
        return "failed", first_line[:_MAX_CAUSE_LENGTH]
    finally:
        faulthandler.cancel_dump_traceback_later()


def _serve_requests() -> None:
    """Answer the pickled requests on standard input until the parent closes it."""
    _limit_resources()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    replies = sys.stdout.buffer
    # What a library prints must not be mixed into the replies.
    sys.stdout = sys.stderr
    with suppress(EOFError):
        while True:
            pickle.dump(_run_request(*pickle.load(sys.stdin.buffer)), replies)
            replies.flush()


if __name__ == "__main__":
    _serve_requests()
