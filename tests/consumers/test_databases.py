"""Databases as they are found in production: schemas, encodings, grants and links."""

import shutil
from uuid import uuid4

import psycopg
import pytest

from consumers import doctor
from ledger.errors import DatabaseFailure
from ledger.store.log import Log
from tests.consumers.outside import codes_in, expected, logged, problems, statements
from tests.raising import raising
from tests.support import case, feed, message

POOL, _ = case("pool")
JANUARY = {"2025-01": expected("pool")["2025-01"]}
TRIAL = "&options=-csearch_path%3Dtrial"


def administer(db, *statements):
    with psycopg.connect(db, autocommit=True) as connection:
        for sql in statements:
            connection.execute(sql)


def fed(db, messages):
    with Log.open(db, create=True) as log:
        assert feed(log, *messages)[0] == []


def test_a_ledger_is_kept_in_the_schema_that_the_url_names(postgres):
    administer(db := postgres(), "CREATE SCHEMA trial")
    fed(db + TRIAL, POOL[:8])
    fed(db, POOL[:7])
    assert (statements(db + TRIAL), problems(db + TRIAL), statements(db)) == (JANUARY, [], {})


@pytest.mark.parametrize("path", ["trial", "trial,public", "%22trial%22,%5C%20public", "TRIAL"])
def test_an_empty_schema_beside_a_live_ledger_must_be_chosen_outright(postgres, path):
    fed(db := postgres(), POOL[:7])
    url = f"{db}&options=-c%20search_path%3D{path}"
    for _ in ("with no such schema", "with an empty one"):
        with raising("ambiguous_schema"):
            Log.open(url, create=True)
        administer(db, "CREATE SCHEMA IF NOT EXISTS trial")
    fed(f"{url}&schema=trial", POOL[:8])
    assert (statements(url), statements(f"{url}&schema=public"), statements(db)) == (
        JANUARY,
        {},
        {},
    )


def test_a_schema_that_is_only_named_like_the_user_is_not_taken_for_a_choice(postgres):
    fed(db := postgres(), POOL[:8])
    administer(db, "CREATE SCHEMA postgres")
    assert statements(db) == JANUARY


async def test_an_id_that_the_encoding_cannot_hold_is_refused_and_stops_nothing(
    site, postgres, capsys
):
    name, other = f"latin_{uuid4().hex}", postgres()
    administer(other, f"CREATE DATABASE {name} ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0")
    db = f"{other}&dbname={name}"
    site.publish(
        message("participant.registered", participant="電力", role="du"),
        message("participant.registered", participant="PEÑA", role="du", name="“Peña”"),
        *POOL[:8],
    )
    await site.catch_up(db)
    (rejected,) = site.read("rejected")
    assert (rejected["data"]["origin"].get("offset", 0), statements(db), problems(db)) == (
        0,
        JANUARY,
        [],
    )
    assert rejected["data"]["diagnostic"]["code"] == "unstorable_text"
    assert "ENCODING 'UTF8'" in rejected["data"]["diagnostic"]["hint"]
    assert "database_encoding" in codes_in(logged(capsys.readouterr().err, "setup.unsuitable"))


def test_missing_grants_are_named_and_those_that_the_doctor_gives_are_enough(postgres):
    fed(db := postgres(), POOL[:3])
    administer(db, f"CREATE USER {(role := f'clerk_{uuid4().hex}')}")
    with raising("database_failure", DatabaseFailure) as caught:
        Log.open(url := f"{db}&user={role}")
    assert "wesm-kafka doctor" in caught.value.diagnostic.hint
    (advice,) = (each for each in doctor.check_database(url) if each.code == "missing_grants")
    administer(db, advice.hint)
    fed(url, POOL)
    assert (statements(url), problems(url)) == (expected("pool"), [])


def test_a_writer_leaves_a_server_that_has_become_read_only(postgres):
    with Log.open(db := postgres(), create=True) as log:
        log.db.query("SET default_transaction_read_only = on")
        with raising("database_read_only"):
            feed(log, *POOL[:8])
        feed(log, *POOL[:8])
    assert statements(db) == JANUARY


def test_a_server_that_falls_silent_is_given_up(postgres):
    with Log.open(f"{postgres()}&answer_timeout=1", create=True) as log:
        with raising("database_failure", DatabaseFailure) as caught:
            log.db.query("SELECT pg_sleep(30)")
        assert " 1 s" in caught.value.diagnostic.detail
        assert log.head().position == 0


def test_a_read_only_copy_that_is_reached_by_a_link_is_never_read_without_its_wal(sqlite, tmp_path):
    (folder := tmp_path / "copy").mkdir()
    with Log.open(sqlite, create=True) as log:
        feed(log, *POOL[:3])
        log.db.query("PRAGMA wal_checkpoint(TRUNCATE)")
        feed(log, *POOL[3:8])
        for suffix in ("", "-wal"):
            shutil.copy(sqlite + suffix, folder)
    (folder / "ledger.db-shm").symlink_to(
        "nowhere/index"
    )  # as on read-only media, but for root too
    (link := tmp_path / "link.db").symlink_to(folder / "ledger.db")
    with raising("database_failure") as caught:
        statements(link)
    assert link.name in str(caught.value)
    (folder / "ledger.db-shm").unlink()
    assert statements(link) == JANUARY


def test_a_schema_may_have_a_name_that_needs_quotes(postgres):
    administer(db := postgres(), 'CREATE SCHEMA "Trial-2"')
    fed(url := f"{db}&schema=Trial-2", POOL[:8])
    assert (statements(url), problems(url)) == (JANUARY, [])


@pytest.mark.parametrize(
    "db",
    [
        "postgresql:/wesm:sesame@127.0.0.1:1/ledger",
        "wesm:sesame@127.0.0.1:1/ledger",
        "host=127.0.0.1 port=1 password=sesame",
        "postgresql://127.0.0.1:1/ledger&password=sesame",
    ],
)
def test_the_password_of_a_mistyped_url_is_not_shown(db, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with raising("invalid_store_url") as refused:
        Log.open(db, create=True)
    (advice,) = doctor.check_database(db)
    assert "sesame" not in f"{refused.value} {advice}"


def test_a_write_to_a_store_that_was_opened_for_reading_says_so(sqlite):
    fed(sqlite, POOL[:3])
    with (
        Log.open(sqlite, read_only=True) as log,
        raising("store_opened_read_only"),
    ):
        feed(log, *POOL[3:6])
