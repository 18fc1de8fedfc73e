"""No run uses a damaged snapshot, whether it has a checksum or is from an earlier release."""

import json
import lzma
from datetime import date
from pathlib import Path

import pytest

from ledger.audit.read_models import rebuild
from ledger.audit.verify import verify
from ledger.settlement.books.books import Books
from ledger.store import mapper
from ledger.store.log import LATEST, Log
from ledger.store.mapper import GENESIS, HASH_BYTES
from tests.settlement.scenario import Scenario
from tests.support import command, feed, message

FAULT = Path(__file__).parents[1] / "settlement" / "runs" / "faults" / "damaged-snapshot.jsonl"
MARCH = {"period": "2025-03", "run": "final", "date": "2025-04-10", "allow_gaps": True}


def latest_snapshot(log, stream):
    return next(log.snapshot_table.newest_first(stream, LATEST))


def overwrite(log, snapshot, state):
    sql = "UPDATE snapshots SET state = ? WHERE originator_id = ? AND originator_version = ?"
    with log.transaction():
        log.db.query(sql, state, snapshot.stream, snapshot.version)


def remove_checksums(log):
    """Leave the snapshots as releases 0.1.0 and 0.2.0 wrote them."""
    for stream, version in log.db.query("SELECT originator_id, originator_version FROM snapshots"):
        (snapshot,) = log.snapshot_table.between(stream, version, version)
        overwrite(log, snapshot, GENESIS + snapshot.state[HASH_BYTES:])


def damage_reports(caplog):
    return [record.msg.values for record in caplog.records if record.msg.code == "damaged_snapshot"]


def settle_january_and_february(log):
    messages = map(json.loads, FAULT.read_text().splitlines())
    assert feed(log, *messages, today=date(2020, 1, 1))[0] == []


def raise_the_balance(state):
    assert b"100000.00" in state
    return state.replace(b"100000.00", b"900000.00")


@pytest.mark.parametrize("has_checksum", [True, False])
@pytest.mark.parametrize("damage", [raise_the_balance, lambda state: state[:50]])
def test_a_damaged_pool_snapshot_is_ignored_and_reported(db, caplog, has_checksum, damage):
    with Log.open(db, create=True) as log:
        settle_january_and_february(log)
        if not has_checksum:
            remove_checksums(log)
        snapshot = latest_snapshot(log, "pool/")
        overwrite(log, snapshot, damage(snapshot.state))
    with Log.open(db) as log:
        feed(log, message("settlement.requested", **MARCH))
        # Each month's surplus is 1,000,000.00, and the pool keeps a tenth of their mean.
        pool = Scenario(log, db).pool("2025-03", "opening", "distributed", "closing")
        assert pool == ["100000.00", "1000000.00", "100000.00"]
        assert damage_reports(caplog) == [{"stream": "pool/", "version": snapshot.version}]
        assert len(verify(log).problems) == 1
        rebuild(log)
        assert verify(log).problems == []


@pytest.mark.parametrize("state", ["replace(state, '100000.00', '900000.00')", "'text'", "NULL"])
def test_a_snapshot_that_is_no_longer_stored_as_bytes_is_ignored(sqlite, caplog, state):
    with Log.open(sqlite, create=True) as log:
        settle_january_and_february(log)
        with log.transaction():
            log.db.query(f"UPDATE snapshots SET state = {state} WHERE originator_id = 'pool/'")
        feed(log, message("settlement.requested", **MARCH))
        assert Scenario(log, sqlite).pool("2025-03", "opening") == ["100000.00"]
        assert {report["stream"] for report in damage_reports(caplog)} == {"pool/"}
        assert verify(log).problems
        rebuild(log)
        assert verify(log).problems == []


def test_a_command_warns_of_a_damaged_snapshot(sqlite):
    with Log.open(sqlite, create=True) as log:
        settle_january_and_february(log)
        snapshot = latest_snapshot(log, "pool/")
        overwrite(log, snapshot, raise_the_balance(snapshot.state))
    done = command("status", "--format", "json", "--db", sqlite)
    assert "pool/" in done.stderr and "wesm-ledger rebuild" in done.stderr
    assert "900000.00" not in json.loads(done.stdout)["periods"][-1]["closing"]


def test_an_older_snapshot_in_the_place_of_the_latest_is_not_used(sqlite, caplog):
    with Log.open(sqlite, create=True) as log:
        settle_january_and_february(log)
        latest, _, older, *_ = log.snapshot_table.newest_first("pool/", LATEST)
        overwrite(log, latest, older.state)
        assert Books(log).periods == ["2025-01", "2025-02"]
        assert len(damage_reports(caplog)) == 1


@pytest.mark.parametrize("store_format", [1, 2])
def test_the_snapshots_of_an_earlier_release_get_checksums_once_a_writer_has_checked_them(
    sqlite, caplog, store_format
):
    packed = Path(__file__).parent / "formats" / f"{store_format}.db.xz"
    Path(sqlite).write_bytes(lzma.decompress(packed.read_bytes()))
    with Log.open(sqlite) as log:
        assert not latest_snapshot(log, "pool/").has_checksum
        with log.transaction():
            state = Books(log).pool
        snapshot = latest_snapshot(log, "pool/")
        assert snapshot.has_checksum
        assert (Books(log).pool, damage_reports(caplog)) == (state, [])
        assert verify(log).problems == []


@pytest.mark.parametrize("has_checksum", [True, False])
def test_damaged_merged_rows_are_not_settled(sqlite, has_checksum):
    with Log.open(sqlite, create=True) as log:
        story = Scenario(log, sqlite).open().plant()
        for hour in range(1, 17):
            story.trade(f"2025-01-10T{hour:02}:00", g="1", a="-1")
        if not has_checksum:
            remove_checksums(log)
        snapshot = latest_snapshot(log, "prices/2025-01-10")
        merged = snapshot.body
        price = merged.block.columns["price"]
        merged.block.columns["price"] = type(price)(price.base * 9, 1, False, ())
        content = mapper.encode_content(merged, bytes(8))
        overwrite(log, snapshot, snapshot.state[:HASH_BYTES] + content)
        # 16 intervals of 1 MWh at 2,000.
        assert story.final("2025-01", allow_gaps=True)["GEN energy"] == "32000.00"
