"""Builds a fault into `wesm-kafka`: site.start("run", prepare=sabotage.install).

A fault is armed by writing its name to the file that SABOTAGE names. It strikes once, and removes
the file. Names are ACTION-MOMENT-WORK, as in `kill-before-intake`. With SABOTAGE_SPLIT, offsets
commit ahead of events.
"""

import os
import signal
import time
from contextlib import contextmanager
from pathlib import Path

from consumers.recovery.positions import StoredOffsets
from ledger.diagnostics import Diagnostic
from ledger.errors import DatabaseFailure
from ledger.store import database
from ledger.store.database import Database
from ledger.store.log import Log


def impatient():
    """Say at once, not after five seconds, that another writer has the store."""
    database.QUIET_SECONDS = 0.1


def arm(file, fault):
    draft = file.with_suffix(".draft")
    draft.write_text(fault)
    draft.rename(file)


def _strike(moment, works):
    file = Path(os.environ["SABOTAGE"])
    try:
        action, when, work = file.read_text().split("-")
        if when != moment or work not in works:
            return
        file.unlink()  # of several workers, only one succeeds
    except FileNotFoundError:
        return
    if action == "fail":
        raise DatabaseFailure(Diagnostic("disk_full", "the disk is full"))
    if action == "stall":
        time.sleep(1)
    elif (
        action == "dawdle"
    ):  # longer than the group waits for a heartbeat, and never giving up the processor
        deadline = time.monotonic() + 1.3 * int(os.environ["WESM_KAFKA_SESSION_TIMEOUT"])
        while time.monotonic() < deadline:
            pass
    elif action == "freeze":
        file.with_suffix(".frozen").write_text(f"{os.getpid()}\n")
        signal.raise_signal(
            signal.SIGSTOP
        )  # sent to the process, it would let this thread run on a little
    else:
        os.kill(os.getpid(), {"kill": signal.SIGKILL, "term": signal.SIGTERM}[action])


def install():
    transaction, track, append, committing = (
        Database.transaction,
        Log.track,
        Log.append,
        StoredOffsets.committing,
    )
    works = set()

    @contextmanager
    def watched(db):
        if db.writing:
            yield
            return
        works.clear()
        with transaction(db):
            yield
            _strike("before", works)
        _strike("after", works)

    def tracked(log, name, mark):
        works.add("intake" if name.startswith("kafka:") else "relay")
        track(log, name, mark)

    def appended(log, events):
        works.update("run" for event in events if type(event.body).__name__ == "StatementIssued")
        append(log, events)

    @contextmanager
    def approaching(offsets, log, fetches):
        _strike("ahead", {"intake"})  # with a batch in hand, and no lock yet
        with committing(offsets, log, fetches) as marks:
            if not os.environ.get("SABOTAGE_SPLIT"):
                yield marks
                return
        yield marks

    Database.transaction, Log.track, Log.append, StoredOffsets.committing = (
        watched,
        tracked,
        appended,
        approaching,
    )
