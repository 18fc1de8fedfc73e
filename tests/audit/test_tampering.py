import shutil
import stat

import pytest
from typer.testing import CliRunner

from ledger import Ledger, LedgerError
from ledger.audit.read_models import rebuild
from ledger.audit.verify import Verification, verify
from ledger.cli.main import app
from ledger.store import seals
from ledger.store.log import Log
from tests.stores import copy_of_store
from tests.support import case, codes, command, feed


def fill(log):
    feed(log, *case("installments")[0])


@pytest.fixture(scope="module")
def filled_postgres(postgres):
    url = postgres()
    with Log.open(url, create=True) as log:
        fill(log)
    return url


@pytest.fixture(params=["sqlite", "postgresql"])
def db(request, tmp_path_factory, sqlite):
    """A store of each kind that holds the case `installments`, for the test to damage."""
    if request.param == "sqlite":
        return shutil.move(copy_of_store(tmp_path_factory, "installments", fill), sqlite)
    return request.getfixturevalue("postgres")(request.getfixturevalue("filled_postgres"))


@pytest.fixture
def log(db):
    with Log.open(db) as log:
        yield log


def run(log, *statements):
    with log.transaction():
        for sql, *parameters in statements:
            log.db.query(sql, *parameters)


def in_process(*arguments):
    done = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def move(old, new):
    return "UPDATE stored_events SET notification_id = ? WHERE notification_id = ?", new, old


def first_problem(log, **given):
    problem = verify(log, **given).diagnostics[0]
    return problem.code, problem.values.get("position")


def seal_of(db, period):
    with Ledger(db) as ledger:
        seal = ledger.statement(period)["seal"]
    return f"{seal['position']}:{seal['hash']}"


@pytest.mark.parametrize(
    "damage", [lambda state: state[:-1] + bytes([state[-1] ^ 1]), lambda state: b"garbage"]
)
def test_the_first_changed_event_is_named_even_if_it_no_longer_decodes(log, damage):
    for row in log.select("notification_id IN (7, 30)"):
        run(
            log,
            (
                "UPDATE stored_events SET state = ? WHERE notification_id = ?",
                damage(row.state),
                row.position,
            ),
        )
    assert first_problem(log) == ("event_changed", 7)


def test_an_event_moved_to_another_stream_is_named(log):
    run(
        log,
        ("UPDATE stored_events SET originator_id = 'fact/elsewhere' WHERE notification_id = 7",),
    )
    assert first_problem(log)[1] == 7


def test_a_removed_event_is_named(log):
    run(log, ("DELETE FROM stored_events WHERE notification_id = 9",))
    assert first_problem(log) == ("events_removed", 9)


def test_reordered_events_are_named(log):
    run(log, move(5, 10**6), move(6, 5), move(10**6, 6))
    assert first_problem(log) == ("event_displaced", 5)


def test_an_inserted_event_is_named(log):
    run(log, *(move(n, n + 1) for n in range(log.head().position, 11, -1)))
    (copied,) = log.select("notification_id = 3")
    columns = "notification_id, originator_id, originator_version, topic, state"
    run(
        log,
        (
            f"INSERT INTO stored_events ({columns}) VALUES (12, 'fact/x', 1, ?, ?)",
            copied.topic,
            copied.state,
        ),
    )
    assert first_problem(log) == ("event_displaced", 12)


def test_a_log_cut_short_is_seen_and_with_its_traces_wiped_a_published_seal_still_shows_it(log, db):
    published = seal_of(db, "2025-03")
    keep = log.select("topic = 'run.ended' ORDER BY notification_id LIMIT 1")[0].position
    run(log, ("DELETE FROM stored_events WHERE notification_id > ?", keep))
    assert first_problem(log) == ("events_removed", keep + 1)
    with log.transaction():
        log.set_meta("head", f"{keep}:{log.head().hash.hex()}")
    rebuild(log)
    assert verify(log).problems == []
    assert "unknown_seal" in first_problem(log, published=[published])


def test_a_log_rewritten_whole_is_seen_only_by_a_published_seal(log, db, tmp_path):
    published = seal_of(db, "2025-01")
    assert verify(log, [published]).problems == []
    with Log.open(str(tmp_path / "forged.db"), create=True) as forged:
        feed(forged, *case("installments")[0])
        assert verify(forged).problems == []
        assert "unknown_seal" in first_problem(forged, published=[published])


@pytest.mark.parametrize(
    "sql",
    [
        "UPDATE snapshots SET state = (SELECT state FROM stored_events WHERE notification_id = 2)",
        "DELETE FROM lookup WHERE position = 1",
        "UPDATE lookup SET name = name + 1 WHERE position = 3",
        "INSERT INTO lookup VALUES (1, 1000000)",
        "INSERT INTO snapshots SELECT 'pool/x', 1, topic, state FROM snapshots LIMIT 1",
        "DELETE FROM outbox WHERE serial = 2",
    ],
)
def test_a_wrong_read_model_is_seen_and_rebuilt(log, sql):
    run(log, (sql,))
    assert "read_model_differs" in first_problem(log)
    rebuild(log)
    assert verify(log).problems == []


def test_verifying_since_a_seal_checks_only_what_follows_and_says_what_it_trusts(log, db):
    since = seal_of(db, "2025-02")
    start, end, whole = int(since.split(":")[0]) + 2, log.head().position, verify(log)
    result = verify(log, [seal_of(db, "2025-01")], since=since)
    assert (result.problems, result.events, result.periods) == ([], end - start, whole.periods - 2)
    assert 0 < result.runs_repeated < whole.runs_repeated
    assert f" {start}," in result.trusted and "2025-02" in result.trusted
    run(log, ("UPDATE stored_events SET topic = 'other' WHERE notification_id = ?", end))
    assert first_problem(log, since=since)[1] == end


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM lookup WHERE position > ?",
        "UPDATE outbox SET serial = serial + 1000 WHERE position > ? + 2",
        "UPDATE snapshots SET state = (SELECT state FROM stored_events WHERE notification_id = ?)"
        " WHERE originator_id = 'runs/' AND originator_version > 5",
    ],
)
def test_a_read_model_that_is_wrong_after_the_seal_is_seen(log, db, sql):
    since = seal_of(db, "2025-01")
    run(log, (sql, int(since.split(":")[0])))
    assert "read_model_differs" in first_problem(log, since=since)


def test_verifying_cannot_begin_at_a_seal_that_the_log_does_not_have(log, db, tmp_path):
    with Log.open(str(tmp_path / "forged.db"), create=True) as forged:
        feed(forged, *case("installments")[0])
        assert "unknown_seal" in first_problem(forged, since=seal_of(db, "2025-02"))
    assert "unknown_seal" in first_problem(log, since=f"999999:{'0' * 64}")
    with pytest.raises(LedgerError, check=lambda error: error.code == "invalid_seal"):
        verify(log, since="2025-02")


def test_seals_are_signed_when_a_key_is_configured(sqlite, tmp_path, monkeypatch):
    key = tmp_path / "key.pem"
    public, other = in_process("keygen", key).stdout.strip(), seals.make_key(tmp_path / "other.pem")
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    monkeypatch.setenv("WESM_SIGNING_KEY", str(key))
    with Log.open(sqlite, create=True) as log:
        feed(log, *case("pool")[0])
        assert (verify(log, public_key=public).problems, verify(log).signed_by) == ([], [public])
        assert "wrong_signer" in first_problem(log, public_key=other)


def test_a_key_that_cannot_be_read_holds_the_run_and_is_not_shown(sqlite, monkeypatch):
    monkeypatch.setenv("WESM_SIGNING_KEY", "very-secret")
    with Log.open(sqlite, create=True) as log:
        _, outcomes = feed(log, *case("trading")[0])
    assert codes(outcomes[0]) == ["invalid_signing_key"]
    assert "very-secret" not in str(outcomes)


def test_verify_ends_with_status_1_and_the_cause(demo):
    with Log.open(demo) as log:
        run(log, ("UPDATE stored_events SET state = 'text' WHERE notification_id = 40",))
    assert "event 40 " in command("verify", "--db", demo, status=1).stderr


@pytest.mark.parametrize("output", ["table", "csv", "json"])
def test_errata_show_in_every_format(story, monkeypatch, output):
    result = Verification(errata=["the final run of 2019-01"])
    monkeypatch.setattr("ledger.audit.verify.verify", lambda *_: result)
    assert "the final run of 2019-01" in story.text("verify", "--format", output)


def test_reading_works_while_another_writer_holds_the_store(log, db):
    with log.transaction(), Ledger(db, read_only=True) as reader:
        log.set_meta("busy", "yes")
        assert reader.verify()["problems"] == []


def test_reading_commands_leave_a_read_only_copy_as_it_is(demo, tmp_path):
    before = (tmp_path / "ledger.db").read_bytes()
    (tmp_path / "ledger.db").chmod(0o444)
    tmp_path.chmod(0o555)
    try:
        for arguments in (["verify"], ["explain", "2026-04", "DU-02"], ["claims"]):
            in_process(*arguments, "--db", demo)
    finally:
        tmp_path.chmod(0o755)
    assert (tmp_path / "ledger.db").read_bytes() == before


def test_read_models_that_were_dropped_are_made_again(log):
    run(log, *((f"DROP TABLE {name}",) for name in ("lookup", "outbox", "snapshots")))
    rebuild(log)
    assert verify(log).problems == []
