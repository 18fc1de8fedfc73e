"""Stores that are slow to fill, and are therefore filled only once in a test run."""

import fcntl
import os
import shutil

from ledger.store.log import Log


def copy_of_store(tmp_path_factory, name, fill):
    """Return the path of a new `ledger.db` that holds what `fill(log)` writes.

    The first call with a name fills the store. Later calls copy it, even in other pytest workers.
    """
    run_folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        run_folder = run_folder.parent
    original = run_folder / f"{name}.db"
    with original.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not original.exists():
            draft = tmp_path_factory.mktemp("draft") / "ledger.db"
            with Log.open(str(draft), create=True) as log:
                fill(log)
            draft.rename(original)
    return shutil.copyfile(original, tmp_path_factory.mktemp(name) / "ledger.db")
