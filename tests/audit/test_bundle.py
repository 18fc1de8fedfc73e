import json
import random

import msgspec
import pytest

from ledger import Ledger, LedgerError
from ledger.store import mapper, seals
from ledger.store.log import Log
from tests.exports.markets import WHEN, final, intervals, opening, store
from tests.support import command, message


def bundled(db, path, period="2025-01"):
    with Ledger(db, read_only=True) as ledger:
        ledger.export(period, path)
        return ledger.statement(period)["seal"]


def reading(when, mwh, **more):
    return message(
        "readings.recorded", rows=[{"resource": "A", "interval_end": when, "mwh": mwh}], **more
    )


def market(db, *more):
    """With a retracted reading, and one of another period."""
    retraction = {
        **message("message.retracted"),
        "data": {"source": "test", "id": "slip", "topic": "metering"},
    }
    store(db, *opening("AG"), *intervals(), reading(WHEN, "-99", id="slip", revision=1), retraction)
    store(db, reading("2024-06-06T10:05:00+08:00", "-7"), *more)
    return store(db, final(allow_gaps=True))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundle")
    seal = bundled(market(str(folder / "ledger.db")), folder / "a.bundle")
    return (folder / "a.bundle").read_bytes(), f"{seal['position']}:{seal['hash']}"


@pytest.fixture
def problems(tmp_path):
    def of(content, **options):
        (path := tmp_path / "given.bundle").write_bytes(content)
        found = Ledger.verify_bundle(path, **options)["diagnostics"]
        return [problem["code"] for problem in found]

    return of


def taken_apart(content):
    """As docs/reference/exports.md describes it: the first line, the header and the events."""
    first, _, rest = content.partition(b"\n")
    frames = []
    while rest:
        end = 4 + int.from_bytes(rest[:4])
        frames, rest = [*frames, msgspec.msgpack.decode(rest[4:end])], rest[end:]
    return first, frames[0], frames[1:]


def put_together(first, header, events):
    frames = map(msgspec.msgpack.encode, [[header[0], len(events)], *events])
    return first + b"\n" + b"".join(len(frame).to_bytes(4) + frame for frame in frames)


def chained_again(events):
    chain = mapper.GENESIS
    for position, (stream, version, topic, state, digest) in enumerate(events, 1):
        chain = mapper.chain_hash(
            chain, position, stream, version, topic, digest or mapper.hash_content(state)
        )
        yield [stream, version, topic, chain + state[32:], digest]


def test_a_bundle_verifies_in_an_empty_folder_and_leaves_it_empty(db, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    command("export", "2025-01", "--output", elsewhere / "a.bundle", "--db", market(db))
    result = json.loads(command("verify", "a.bundle", "--format", "json", cwd=elsewhere).stdout)
    assert (result["problems"], result["periods"], result["runs_repeated"]) == ([], 1, 1)
    assert [path.name for path in elsewhere.iterdir()] == ["a.bundle"]


def test_each_period_of_a_whole_market_verifies_with_the_adjustments_that_it_bills(
    whole_market, tmp_path
):
    db, expected = whole_market
    runs = []
    for period in expected:
        bundled(db, path := tmp_path / "a.bundle", period)
        result = Ledger.verify_bundle(path)
        assert result["problems"] == []
        runs.append(result["runs_repeated"])
    assert runs == [1, 1, 2, 2, 1, 1]


def test_rows_that_the_period_does_not_use_are_left_out(original):
    _, _, events = taken_apart(original[0])
    assert [stream for stream, *_, digest in events if digest] == ["readings/2024-06-06"]


def test_a_bundle_is_the_same_whatever_came_after_its_statement(sqlite, tmp_path):
    bundled(market(sqlite), tmp_path / "a.bundle")
    bundled(store(sqlite, reading(WHEN, "-11", revision=2)), tmp_path / "b.bundle")
    assert (tmp_path / "a.bundle").read_bytes() == (tmp_path / "b.bundle").read_bytes()


def test_a_changed_bit_is_noticed_wherever_it_is(original, problems):
    content, chance = original[0], random.Random(5)
    start = content.index(b"\n") + 1
    for place in [
        *range(start, start + 40),
        *chance.sample(range(start, len(content)), 60),
        len(content) - 1,
    ]:
        changed = bytearray(content)
        changed[place] ^= 1 << chance.randrange(8)
        assert problems(changed), place


def test_the_first_removed_inserted_or_reordered_event_is_named(original, problems):
    first, header, e = taken_apart(original[0])
    for events in ([*e[:4], *e[5:]], [*e[:4], e[2], *e[4:]], [*e[:4], e[5], e[4], *e[6:]]):
        assert "event_changed" in problems(put_together(first, header, events))


def test_a_bundle_cut_short_or_added_to_fails(original, problems, tmp_path):
    first, header, events = taken_apart(original[0])
    assert "bundle_incomplete" in problems(put_together(first, header, events[:-1]))
    assert "bundle_incomplete" in problems(put_together(first, header, []))
    assert "bundle_extended" in problems(original[0] + b"\0")
    (cut := tmp_path / "cut.bundle").write_bytes(original[0][:-50])
    assert str(cut) in command("verify", cut, status=1).stderr


def test_rows_that_the_period_uses_cannot_be_passed_off_as_left_out(original, problems):
    first, header, events = taken_apart(original[0])
    used = next(event for event in events if event[0] == "readings/2025-01-06")
    used[3:] = used[3][:32], mapper.hash_content(used[3])
    assert "damaged_store" in problems(put_together(first, header, events))


def test_content_cannot_be_slipped_in_beside_a_digest(original, problems):
    first, header, events = taken_apart(original[0])
    used, other = [event for event in events if event[0].endswith("/2025-01-06")]
    used[3:] = used[3][:32] + other[3][32:], mapper.hash_content(used[3])
    assert "event_changed" in problems(put_together(first, header, events))


def test_a_changed_fact_under_a_new_chain_breaks_the_seal_and_the_replay(original, problems):
    first, header, events = taken_apart(original[0])
    pool = next(event for event in events if event[0].startswith("fact/pool"))
    pool[3] = pool[3].replace(b'"0.00"', b'"9.00"')
    found = problems(put_together(first, header, list(chained_again(events))))
    assert {"seal_mismatch", "line_differs"} <= set(found)


def test_a_bundle_made_up_whole_is_exposed_by_the_published_seal(
    original, problems, sqlite, tmp_path
):
    bundled(market(sqlite, reading(WHEN, "-11", revision=2)), forged := tmp_path / "forged.bundle")
    assert problems(forged.read_bytes()) == []
    assert "unknown_seal" in problems(forged.read_bytes(), seals=[original[1]])
    assert problems(original[0], seals=[original[1]]) == []


def test_only_the_operators_key_passes(original, problems, sqlite, tmp_path, monkeypatch):
    public = seals.make_key(key := tmp_path / "key.pem")
    monkeypatch.setenv("WESM_SIGNING_KEY", str(key))
    bundled(market(sqlite), signed := tmp_path / "signed.bundle")
    assert problems(signed.read_bytes(), public_key=public) == []
    assert "wrong_signer" in problems(original[0], public_key=public)


def test_a_damaged_log_is_not_bundled(sqlite, tmp_path):
    with Log.open(market(sqlite)) as log:
        log.db.query("DELETE FROM stored_events WHERE originator_id = 'readings/2024-06-06'")
    with pytest.raises(LedgerError, check=lambda error: error.code == "events_removed"):
        bundled(sqlite, tmp_path / "a.bundle")
    assert not (tmp_path / "a.bundle").exists()


def test_another_kind_of_file_is_not_taken_for_a_bundle(whole_market, tmp_path):
    with pytest.raises(LedgerError, check=lambda error: error.code == "not_a_bundle"):
        Ledger.verify_bundle(whole_market[0])
    with pytest.raises(LedgerError, check=lambda error: error.code == "missing_file"):
        Ledger.verify_bundle(tmp_path / "none")
