"""Rows that trickle in are merged into snapshots, which must change no figure."""

import random
from contextlib import suppress

import pytest
import zstandard
from msgspec.structs import replace

from ledger import LedgerError
from ledger.audit.bundle import verify_bundle, write_bundle
from ledger.audit.read_models import rebuild
from ledger.audit.verify import verify
from ledger.domain.base import Event
from ledger.settlement.replay.runs import recalculate, recorded_run
from ledger.store import merging
from ledger.store.blocks import number_keys, unpack_column
from ledger.store.log import Log
from tests.settlement.scenario import Scenario

STREAM = "readings/2025-01-10"


def at(n):
    return f"2025-01-10T{1 + n // 12:02}:{n % 12 * 5:02}"


@pytest.fixture
def story(db):
    """40 intervals, each in commits of its own.

    At 2,000, g sells 3 MWh in each, and a and b buy 2 and 1.
    """
    with Log.open(db, create=True) as log:
        story = Scenario(log, db).open().plant()
        story.sent = [story.trade(at(n), g="3", a="-2", b="-1") for n in range(40)]
        yield story


def sizes(log, position=None):
    return [
        block.count
        for block in merging.read_stream_blocks(log, STREAM, position or log.head().position)
    ]


def test_merged_rows_are_revised_retracted_replayed_explained_and_bundled_like_any_others(
    story, tmp_path
):
    log = story.log
    story.retract(story.sent[3])
    revision = story.rows("readings.recorded", at(5), 1, b={"mwh": "-0.5"})
    assert sizes(log) == [96, *[3] * 8, 1]
    lines = story.final("2025-01", allow_gaps=True)
    assert lines == {"GEN energy": "234000.00", "A energy": "-156000.00", "B energy": "-77000.00"}

    position = log.head().position
    for n in range(40, 47):  # late, and merged with rows that the run saw
        story.trade(at(n), g="1", a="-1")
    assert (sizes(log), sum(sizes(log, position))) == ([135], 121)
    assert verify(log).problems == []
    assert all(f'"{id}"' in story.explained("2025-01", "B") for id in (revision, story.sent[0]))
    with (bundle := tmp_path / "january.bundle").open("wb") as file:
        write_bundle(log, "2025-01", file)
    assert verify_bundle(bundle, []).problems == []


def test_a_bundle_has_the_events_behind_the_snapshots_that_its_run_read(story, tmp_path):
    story.final("2025-01", allow_gaps=True)
    with (bundle := tmp_path / "january.bundle").open("wb") as file:
        write_bundle(story.log, "2025-01", file)
    assert verify_bundle(bundle, []).problems == []


def with_mwh(merged, **changes):
    columns = merged.block.columns | {"mwh": replace(merged.block.columns["mwh"], **changes)}
    return replace(merged, block=replace(merged.block, columns=columns))


def test_a_changed_snapshot_is_seen_and_rebuilt(story):
    log = story.log
    story.final("2025-01", allow_gaps=True)
    ((version, merged),) = log.snapshots(STREAM)
    (plane,) = merged.block.columns["mwh"].planes
    for forged in (
        with_mwh(merged, base=0),
        with_mwh(
            merged, planes=(plane + zstandard.compress(b"\1"),)
        ),  # it would spill into the next block
        with_mwh(merged, planes=(b"noise",)),
        replace(merged, block=replace(merged.block, keys=zstandard.compress(b"a"))),
        replace(merged, first=2),
        replace(merged, first=99),
    ):
        with log.transaction():
            log.db.query("DELETE FROM snapshots WHERE originator_id = ?", STREAM)
            log.add_snapshot(Event(STREAM, version, Event.create_timestamp(), forged))
        (problem,) = verify(log).diagnostics
        assert (problem.code, problem.values) == ("read_model_differs", {"table": "snapshots"})
        with suppress(LedgerError):  # whatever a run makes of it, it is no traceback
            recalculate(log, recorded_run(log, "2025-01"))
    rebuild(log)
    assert (verify(log).problems, sizes(log)) == ([], [96, *[3] * 8])


@pytest.mark.parametrize("seed", range(3))
def test_at_every_position_the_rows_are_those_of_the_events_and_no_snapshot_is_over_its_limit(
    sqlite, monkeypatch, seed
):
    def rows(blocks):
        keys, key = number_keys(blocks, {})
        names = ("slot", "price", "ex_ante", "receipt", "revision", "line")
        return list(keys), key.tolist(), [unpack_column(blocks, name).tolist() for name in names]

    monkeypatch.setattr(merging, "BLOCKS_PER_MERGE", 3)
    monkeypatch.setattr(merging, "MAX_MERGED_ROWS", 20)
    draw, stream = random.Random(seed), "prices/2025-01-10"
    with Log.open(sqlite, create=True) as log:
        story = Scenario(log, sqlite)
        for _ in range(40):
            prices = {
                name: {"price": str(draw.randint(-(10**6), 10**6))}
                | draw.choice([{}, {"ex_ante": "0.000001"}])
                for name in draw.sample("abcdefghijklmnopqrst", draw.choice([1, 1, 2, 3, 20]))
            }
            story.rows("prices.published", at(draw.randrange(5)), draw.randrange(3), **prices)
        assert 0 < max(merged.block.count for _, merged in log.snapshots(stream)) <= 20
        for position in range(2, log.head().position + 1):
            events = [row.body for row in log.stream(stream, position)]
            assert rows(merging.read_stream_blocks(log, stream, position)) == rows(events)
        assert verify(log).problems == []
