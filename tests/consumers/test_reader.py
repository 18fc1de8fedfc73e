"""The reader for invoicing, on what the service publishes."""

import asyncio
import json

import pytest

from consumers.reader import InvoicingReader
from ledger.settlement.allocation import outbox
from tests.consumers.outside import PATIENCE
from tests.raising import raising
from tests.settlement.allocation.market import settled

FIRST_ISSUE = "2025-01-D01-1"
SECOND_ISSUE = "2025-01-D01-2"


@pytest.fixture
async def published(site, story, monkeypatch):
    """Publish a statement, and its document in two issues, with two pairs to an event."""
    monkeypatch.setattr(outbox, "_count_pairs_per_part", lambda participants: 2)
    settled(story).send("tax_status.declared", participant="A", revision=1)
    story.adjust("2025-01")
    await site.catch_up(str(story.path))


async def read(site, method, processed=(), prefix=""):
    prefix = site.prefix + prefix
    async with InvoicingReader(site.address, topic_prefix=prefix, until_idle=True) as reader:
        return [item async for item in getattr(reader, method)(processed)]


def copy_to(site, topic, events):
    site.create(topic)
    site.put(topic, *events)


async def test_each_item_comes_once_despite_repeats_and_restarts(site, published):
    events = site.read("allocations")
    assert [event["serial"] for event in events] == list(range(1, len(events) + 1))
    assert max(event["data"]["parts"] for event in events) > 1
    # The relay failed after three events of each topic, and later sent everything twice.
    for topic in ("ledger", "allocations"):
        original = site.read(topic)
        copy_to(site, f"x.{topic}", [*original[:3], b"junk", *original, *original])

    first, second = await read(site, "documents", prefix="x.")
    assert [(first.id, first.replaces), (second.id, second.replaces)] == [
        (FIRST_ISSUE, None),
        (SECOND_ISSUE, FIRST_ISSUE),
    ]
    assert len({(pair.seller, pair.buyer) for pair in first.pairs}) == len(first.pairs) == 6
    assert [str(document.pairs[0].total) for document in (first, second)] == ["3300.00", "3360.00"]
    assert await read(site, "documents", [FIRST_ISSUE], prefix="x.") == [second]

    (statement,) = await read(site, "statements", prefix="x.")
    (issued,) = [event["data"] for event in site.read("ledger") if "totals" in event["data"]]
    assert (statement.period, len(statement.lines)) == ("2025-01", issued["lines"])
    assert sorted(bill.member for bill in first.bills) == sorted(statement.totals)
    assert await read(site, "statements", [statement.id], prefix="x.") == []


async def test_an_item_that_lacks_an_event_is_never_yielded(site, published):
    allocations = site.read("allocations")
    copy_to(site, "early.allocations", allocations[:2])
    assert await read(site, "documents", prefix="early.") == []

    copy_to(site, "gap.allocations", allocations[1:])
    with raising("incomplete_on_topic", id=FIRST_ISSUE):
        await read(site, "documents", prefix="gap.")
    assert len(await read(site, "documents", [FIRST_ISSUE], prefix="gap.")) == 1

    ledger = site.read("ledger")
    lost = next(event for event in ledger if "billed_to" in event["data"])
    copy_to(site, "gap.ledger", [event for event in ledger if event != lost])
    with raising("incomplete_on_topic", id="statement.issued/2025-01"):
        await read(site, "statements", prefix="gap.")

    copy_to(site, "bad.ledger", [json.dumps(lost | {"data": {}}).encode()])
    with raising("unreadable_event", offset=0):
        await read(site, "statements", prefix="bad.")


async def test_a_missing_topic_is_empty_and_is_not_created(site):
    assert await read(site, "documents") == []
    assert site.partitions("allocations") == 0


async def test_a_live_reader_waits_for_the_topic_and_for_the_last_part(site, published):
    events = site.read("allocations")
    async with InvoicingReader(site.address, topic_prefix=f"{site.prefix}live.") as reader:
        reading = asyncio.ensure_future(anext(reader.documents()))
        await asyncio.sleep(0.3)
        copy_to(site, "live.allocations", events[:2])
        await asyncio.sleep(0.3)
        assert not reading.done()
        site.put("live.allocations", *events[2:])
        assert (await asyncio.wait_for(reading, PATIENCE)).id == FIRST_ISSUE


async def test_a_lost_last_event_or_payment_is_not_skipped(site, story):
    story.open().approve("UP-1", "40000.00", {"A": "1"})
    for period in ("2025-01", "2025-02", "2025-03"):
        story.close(period)
    for payment, amount in (("P-1", "100.00"), ("P-2", "200.00")):
        story.send(
            "payment.received", payment=payment, participant="A", date="2025-04-20", amount=amount
        )
    await site.catch_up(str(story.path))
    events = site.read("ledger")
    all_ids = [item.id for item in await read(site, "statements")]
    assert len(all_ids) == 5

    for number, lost_id in enumerate(("statement.issued/2025-02", "installment.collected/UP-1/1")):
        prefix = f"lost{number}."
        copy_to(site, f"{prefix}ledger", [event for event in events if event["id"] != lost_id])
        with raising("incomplete_on_topic", id=lost_id):
            await read(site, "statements", prefix=prefix)
        others = await read(site, "statements", [lost_id], prefix=prefix)
        assert [item.id for item in others] == [name for name in all_ids if name != lost_id]


@pytest.mark.parametrize("method", ["statements", "documents"])
@pytest.mark.parametrize("processed", [FIRST_ISSUE, [(FIRST_ISSUE,)], [f"{FIRST_ISSUE}\n"]])
async def test_processed_ids_that_could_never_match_are_refused(site, method, processed):
    with raising("invalid_processed_ids"):
        await read(site, method, processed)
