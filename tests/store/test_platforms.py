"""SQLite stores in folders that cannot be written, and on Windows."""

import os
import sqlite3
from pathlib import Path, PurePosixPath, PureWindowsPath

import pytest

from ledger import Ledger, LedgerError
from ledger.store.log import Log
from ledger.store.sqlite import file_uri
from tests.support import case, feed

POOL, EXPECTED = case("pool")


def write(db, messages):
    with Log.open(db, create=True) as log:
        assert feed(log, *messages)[0] == []


@pytest.fixture
def unwritable_folder(sqlite, monkeypatch):
    """A reader cannot create the WAL's files, as in a folder that it may not write to.

    Permissions cannot show this when the tests run as root.
    """
    connect = sqlite3.connect

    def connect_without_creating_files(name, **options):
        if name.endswith("mode=ro") and not Path(f"{sqlite}-wal").exists():
            raise sqlite3.OperationalError("attempt to write a readonly database")
        return connect(name, **options)

    write(sqlite, POOL[:8])
    monkeypatch.setattr(sqlite3, "connect", connect_without_creating_files)
    return sqlite


def test_a_reader_without_locks_sees_what_a_later_writer_committed(unwritable_folder):
    with Ledger(unwritable_folder, read_only=True) as ledger:
        assert [row["period"] for row in ledger.pool()] == ["2025-01"]
        write(unwritable_folder, POOL[8:])
        assert [row["period"] for row in ledger.pool()] == sorted(EXPECTED)
        assert ledger.verify()["problems"] == []


def test_a_reader_without_locks_follows_a_writer_that_is_still_open(unwritable_folder):
    with Ledger(unwritable_folder, read_only=True) as ledger, Log.open(unwritable_folder) as log:
        feed(log, *POOL[8:])
        assert [row["period"] for row in ledger.pool()] == sorted(EXPECTED)


def test_a_reader_without_locks_gives_up_a_snapshot_that_a_writer_overtakes(unwritable_folder):
    with Log.open(unwritable_folder, read_only=True) as log, log.db.snapshot():
        write(unwritable_folder, POOL[8:])
        with pytest.raises(LedgerError) as refused:
            log.head()
    assert refused.value.code == "store_changed_while_reading"


@pytest.mark.parametrize(
    "path, uri",
    [
        (PureWindowsPath(r"\\server\share\a b.db"), "file:////server/share/a%20b.db"),
        (PureWindowsPath(r"C:\wesm\ledger.db"), "file:///C:/wesm/ledger.db"),
        (PurePosixPath("/wesm/50%?.db"), "file:///wesm/50%25%3F.db"),
    ],
)
def test_the_uri_of_a_store_names_no_server(path, uri):
    assert file_uri(path) == uri


def test_a_backup_works_where_a_folder_cannot_be_opened(sqlite, tmp_path, monkeypatch):
    open_file = os.open

    def open_as_windows_does(path, *arguments, **options):
        if path == tmp_path:
            raise PermissionError(13, "Permission denied")
        return open_file(path, *arguments, **options)

    write(sqlite, POOL[:8])
    monkeypatch.setattr(os, "open", open_as_windows_does)
    with Ledger(sqlite) as ledger:
        ledger.backup(tmp_path / "backup.db")
    with Ledger(tmp_path / "backup.db") as copy:
        assert copy.statement("2025-01")["pool"] == EXPECTED["2025-01"]["pool"]
