"""Backups, in and out of either kind of database."""

import sqlite3
from contextlib import closing

import pytest
from typer.testing import CliRunner

from ledger.cli.main import app
from ledger.store.backup import back_up, restore
from ledger.store.log import Log
from tests.consumers.outside import expected, problems, statements
from tests.raising import raising
from tests.support import case, feed

TRADING, _ = case("trading")


def clerk(*words):
    done = CliRunner().invoke(app, list(map(str, words)))
    assert done.exit_code == 0, done.output


def quietly(done, total):
    pass


def test_a_ledger_moves_from_sqlite_to_postgresql_and_back_and_goes_on_in_each(
    sqlite, postgres, tmp_path
):
    url, last = postgres(), tmp_path / "last.db"
    with Log.open(sqlite, create=True) as log:
        feed(log, *TRADING[:13])
    clerk("backup", tmp_path / "one.db", "--db", sqlite)
    clerk("restore", tmp_path / "one.db", "--db", url)
    with Log.open(url) as log:
        assert feed(log, *TRADING[:15])[0] == []  # the first 13 are still known as repeats
    clerk("backup", tmp_path / "two.db", "--db", url)
    clerk("restore", tmp_path / "two.db", "--db", last)
    with Log.open(str(last)) as log:
        feed(log, TRADING[15])
        assert [row.body.action for row in log.stream("operator")] == ["restore", "restore"]
    assert (statements(last), problems(last), problems(url)) == (expected("trading"), [], [])


def test_a_backup_leaves_out_what_is_written_while_it_is_taken(db, tmp_path):
    with Log.open(db, create=True) as writer, Log.open(db, read_only=True) as reader:
        feed(writer, *TRADING[:13])
        back_up(reader, file := tmp_path / "copy.db", lambda *_: feed(writer, *TRADING[13:]))
    assert (list(statements(db)), list(statements(file))) == (["2025-03", "2025-04"], ["2025-03"])
    assert problems(file) == []


def test_neither_a_backup_nor_a_restore_overwrites(db, tmp_path):
    with Log.open(db, create=True) as log:
        feed(log, *TRADING[:3])
        back_up(log, file := tmp_path / "copy.db", quietly)
        with raising("file_exists"):
            back_up(log, file, quietly)
        with (
            Log.open(str(file), read_only=True) as copy,
            raising("store_not_empty"),
        ):
            restore(copy, log, quietly)


@pytest.mark.parametrize(
    "damage", ["UPDATE stored_events SET topic = 'x' WHERE", "DELETE FROM stored_events WHERE 1 OR"]
)
def test_a_damaged_backup_restores_nothing(db, tmp_path, damage):
    with Log.open(file := str(tmp_path / "copy.db"), create=True) as log:
        feed(log, *TRADING[:3])
    with closing(sqlite3.connect(file, isolation_level=None)) as connection:
        connection.execute(f"{damage} notification_id = 2")
    with Log.open(file) as copy, Log.open(db, create=True) as log:
        with raising("damaged_store"):
            restore(copy, log, quietly)
        assert log.head().position == 0
