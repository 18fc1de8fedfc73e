import json
import lzma
from pathlib import Path

import pytest

from ledger import Ledger, LedgerError
from ledger.audit.verify import verify
from ledger.rules.calendar import shift
from ledger.store import receipts
from ledger.store.backup import back_up, copy, restore
from ledger.store.bodies import BODIES
from ledger.store.formats import FORMAT
from ledger.store.log import Log
from ledger.store.lookup import Lookup
from tests.settlement.scenario import Scenario

FORMATS = Path(__file__).parent / "formats"


def unpacked(name, folder):
    kept = folder / "kept.db"
    kept.write_bytes(lzma.decompress((FORMATS / f"{name}.db.xz").read_bytes()))
    return kept


def contents(log):
    return {table: sorted(log.db.query(f"SELECT * FROM {table}")) for table in log.db.tables()}


@pytest.fixture
def first_format(db, tmp_path):
    """A store of each kind as the first release left it."""
    kept = str(unpacked(1, tmp_path))
    with Log.open(kept, read_only=True) as old, Log.open(db, create=True) as log, log.transaction():
        copy(old, log, lambda done, total: None)
    return db


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_store_of_each_format_opens_whole_and_settles_its_next_period(version, db, tmp_path):
    kept = unpacked(version, tmp_path)
    issued = json.loads((FORMATS / f"{version}.json").read_text())
    following = shift(max(issued), 1)
    with Ledger(kept, read_only=True) as ledger:
        assert {period: ledger.statement(period) for period in issued} == issued
        assert (
            ledger.verify(seals=[each["seal"]["hash"] for each in issued.values()])["problems"]
            == []
        )
    with Log.open(str(kept), read_only=True) as old, Log.open(db, create=True) as log:
        restore(old, log, lambda done, total: None)
        Scenario(log, db).surplus(following, "100.00", id="next")
    with Ledger(db) as ledger:
        assert (
            ledger.settle(following, run="final")["pool"]["opening"]
            == issued[max(issued)]["pool"]["closing"]
        )
        assert ledger.verify()["problems"] == []


def test_the_fixture_of_the_current_format_has_every_topic(tmp_path):
    with Log.open(str(unpacked(FORMAT, tmp_path)), read_only=True) as log:
        assert {row.topic for row in log.scan()} == {
            name for name in BODIES if not name.startswith("snapshot.")
        }


def test_the_first_format_is_read_unchanged_and_upgraded_when_opened_for_writing(first_format):
    with Log.open(first_format, read_only=True) as log:
        before = contents(log)
        taken = {
            id: (number, digest)
            for source, id, number, digest, _ in before["receipts"]
            if source == "test"
        }
        assert {
            id: each[:2] for id, each in receipts.find(log, "test", [*taken, "new"]).items()
        } == taken
        assert (log.meta("format"), contents(log)) == ("1", before)
    with Log.open(first_format) as log:
        after = contents(log)
        assert (log.meta("format"), before.keys() ^ after.keys()) == (
            str(FORMAT),
            {"receipts", "lookup"},
        )
        assert after["stored_events"] == before["stored_events"]
        assert {
            id: each[:2] for id, each in receipts.find(log, "test", list(taken)).items()
        } == taken
        assert verify(log).problems == []


def test_the_second_format_is_upgraded_by_its_number_alone(tmp_path):
    kept = str(unpacked(2, tmp_path))
    with Log.open(kept, read_only=True) as log:
        before = contents(log)
        assert log.meta("format") == "2"
    with Log.open(kept) as log:
        assert log.meta("format") == str(FORMAT)
        assert contents(log) | {"meta": None} == before | {"meta": None}


def test_an_upgrade_that_fails_or_is_rolled_back_leaves_the_store_as_it_was(
    first_format, monkeypatch
):
    with Log.open(first_format, upgrade=False) as log:
        before = contents(log)
        with pytest.raises(KeyError), log.transaction():
            assert log.meta("format") == str(FORMAT)
            raise KeyError
        assert receipts.find(log, "test", ["no such id"]) == {}
        monkeypatch.setattr(Lookup, "add", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            Log.open(first_format)
        assert contents(log) == before


def test_a_backup_keeps_the_format_of_its_store(first_format, tmp_path):
    with Log.open(first_format, read_only=True) as log:
        back_up(log, tmp_path / "backup.db", lambda done, total: None)
    copied, original = (
        Log.open(str(tmp_path / name), read_only=True) for name in ("backup.db", "kept.db")
    )
    with copied, original:
        assert contents(copied) == contents(original)


def test_a_store_that_the_first_release_could_not_read_back_settles_and_verifies(tmp_path):
    with Ledger(unpacked("lump-sum-in-2099", tmp_path)) as ledger:
        assert ledger.settle("2026-02", run="final", date="2026-03-05")["surplus"] == "0.00"
        assert ledger.verify()["problems"] == []


@pytest.mark.parametrize("how", [{}, {"create": True}, {"read_only": True}])
def test_a_store_from_a_newer_version_is_refused_untouched(db, how):
    with Log.open(db, create=True) as log:
        with log.transaction():
            log.set_meta("format", str(FORMAT + 1))
        before = log.db.tables(), log.db.query("SELECT * FROM meta")
        with pytest.raises(LedgerError) as refused:
            Ledger(db, **how)
        assert refused.value.code == "newer_format"
        assert (log.db.tables(), log.db.query("SELECT * FROM meta")) == before
