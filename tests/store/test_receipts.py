from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ledger.messages.inbound import parse, record_of
from ledger.messages.origin import Origin
from ledger.settlement.facts.intake import take
from ledger.store import names, receipts, senders
from ledger.store.log import Log

IDS = st.text("a01Ñ ", min_size=1, max_size=4)
SOURCES = st.sampled_from(["s", "t"])


class RolledBack(Exception):
    pass


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    with Log.open(str(tmp_path_factory.mktemp("receipts") / "ledger.db"), create=True) as log:
        yield log


def sent(source, id, percent, topic=None):
    data = {"effective": "2025-01-01", "percent": percent}
    return record_of("wesm.tbill.published", data, source, id, Origin("wesm.reference/0", 7, topic))


@settings(max_examples=25)
@given(st.lists(st.lists(st.tuples(SOURCES, IDS, st.integers(1, 2)), max_size=8), max_size=5), st.booleans())
def test_a_repeat_is_told_exactly_from_an_id_used_again(empty, batches, from_kafka):
    first = {}
    with suppress(RolledBack), empty.transaction():
        for batch in [*batches, *batches]:
            before = len(first)
            others = sum(first.setdefault((source, id), percent) != percent for source, id, percent in batch)
            taken = take(empty, parse(sent(*each, "reference" if from_kafka else None) for each in batch))
            new = len(first) - before
            assert (taken.messages, len(taken.refusals), taken.repeats) == (
                new,
                others,
                len(batch) - new - others,
            )
        for source, id in first:
            assert receipts.Directory(empty)[receipts.find(empty, source, [id])[id].number][:2] == (
                source,
                id,
            )
        raise RolledBack


def test_messages_whose_names_collide_are_still_told_apart(db, monkeypatch):
    monkeypatch.setattr(names, "crc32", lambda *_: 0)
    with Log.open(db, create=True) as log:
        take(log, parse([sent("s", "one", 1)]))
        taken = take(log, parse([sent("s", "two", 1), sent("t", "one", 2), sent("s", "one", 1)]))
    assert (taken.messages, taken.repeats, taken.refusals) == (2, 1, [])


@settings(max_examples=40)
@given(
    st.lists(st.tuples(SOURCES, IDS, st.integers(0, 3), *[st.integers(0, 2**63 - 1)] * 2), min_size=1),
    st.sampled_from([1, 300]),
)
def test_senders_are_unpacked_as_they_were(messages, times):
    batch = senders.Senders(*map(list, zip(*messages * times, strict=True)))
    packed = senders.pack(batch)
    assert senders.unpack(packed) == batch
    stems = {(source, stem) for source, some in senders.stems_by_source(packed).items() for stem in some}
    assert stems == {(source, id[:-1]) for source, id, *_ in messages}
