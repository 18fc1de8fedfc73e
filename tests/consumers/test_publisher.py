"""The publisher, on FastStream's test broker and with the service on a real one."""

import asyncio
import json
import random
import re
from contextlib import asynccontextmanager
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import pytest
from faststream.kafka import KafkaBroker, TestKafkaBroker

import ledger
from consumers.intake import outcomes
from consumers.publisher import (
    LedgerPublisher,
    MessageRetracted,
    MeterDataRecorded,
    MeterReading,
    MeterRegistered,
    Quantity,
    Reading,
    ReadingsRecorded,
    SettlementRequested,
    UntypedMessage,
)
from ledger.messages.origin import Origin, Refusal
from ledger.settlement.facts.refusals import read_source_and_id
from tests.consumers.outside import PATIENCE, copied
from tests.raising import raising
from tests.support import case, message, write_messages

END = datetime.fromisoformat("2025-03-03T10:05:00+08:00")
READING = Reading("LOAD-A", END, Decimal("-4.25"))
TRADING, _ = case("trading")
FACTS = TRADING[:12]


@asynccontextmanager
async def publishing_to_test_broker():
    """Yield a publisher, and a list of the topic and the event of all that it publishes."""
    broker = KafkaBroker()
    received = []
    for topic in ("reference", "metering", "runs"):

        def subscribe(topic):
            @broker.subscriber(f"wesm.{topic}")
            async def keep(event):
                received.append((topic, event))

        subscribe(topic)
    async with TestKafkaBroker(broker), LedgerPublisher("feed", test_broker=broker) as publisher:
        yield publisher, received


@asynccontextmanager
async def publishing_to_service(site, db):
    """Yield a publisher while a worker runs in a process of its own."""
    worker = site.start("run", "--db", db)
    async with LedgerPublisher("feed", site.address, topic_prefix=site.prefix) as publisher:
        yield publisher
    worker.terminate()
    assert worker.wait(PATIENCE) == 0


def request(run, day=5):
    return SettlementRequested(period="2025-03", run=run, date=date(2025, 4, day), allow_gaps=True)


def summarize(results):
    return [(result.state, *[problem.code for problem in result.diagnostics]) for result in results]


async def test_each_message_goes_to_its_topic_as_a_cloud_event():
    async with publishing_to_test_broker() as (publisher, received):
        ids = await publisher.publish(
            MeterRegistered(meter="M", resource="LOAD-A", multiplier=Quantity.parse("1200")),
            MeterDataRecorded([MeterReading("M", END, delivered_kwh=7, estimated=True)]),
            ReadingsRecorded([READING], revision=2),
            ReadingsRecorded([]),
            request("final"),
        )
    assert [topic for topic, _ in received] == ["reference", "metering", "metering", "runs"]
    assert [event["id"] for _, event in received] == ids
    assert received[1][1]["data"]["rows"][0]["estimated"] is True
    row = {"resource": "LOAD-A", "interval_end": "2025-03-03T10:05:00+08:00", "mwh": "-4.25"}
    assert received[2][1] == {
        "specversion": "1.0",
        "id": ids[2],
        "source": "feed",
        "type": "wesm.readings.recorded",
        "data": {"revision": 2, "rows": [row]},
    }


async def test_a_large_batch_is_split_and_only_its_corrected_part_gets_a_new_id():
    rows = [Reading("A", END + timedelta(minutes=5 * n), n) for n in range(10_500)]
    respelt = [Reading("A", row.interval_end.astimezone(UTC), f"{row.mwh}.0") for row in rows]
    random.Random(1).shuffle(respelt)
    corrected = [*rows[:-1], Reading("A", rows[-1].interval_end, 0)]
    async with publishing_to_test_broker() as (publisher, received):
        ids = await publisher.publish(ReadingsRecorded(rows))
        assert [len(event["data"]["rows"]) for _, event in received] == [2000] * 5 + [500]
        assert len(set(ids)) == 6
        assert await publisher.publish(ReadingsRecorded(respelt)) == ids
        corrected_ids = await publisher.publish(ReadingsRecorded(corrected))
        assert corrected_ids[:5] == ids[:5] and corrected_ids[5] not in ids
        assert not set(ids) & set(await publisher.publish(ReadingsRecorded(rows, revision=1)))
        with raising("time_off_grid", row=10_501):
            off_grid = Reading("A", END + timedelta(minutes=1), 1)
            await publisher.publish(ReadingsRecorded([*rows, off_grid]))


@pytest.mark.parametrize(
    ("invalid", "code"),
    [
        (ReadingsRecorded([Reading("A", END, "many")]), "invalid_number"),
        (MeterDataRecorded([MeterReading("M", END, 1, float("nan"))]), "inexact_number"),
        (ReadingsRecorded([Reading("A", END, object())]), "unsupported_type"),
        (ReadingsRecorded([READING], revision=-1), "invalid_data"),
        (MeterRegistered(meter="", resource="A"), "invalid_data"),
        (UntypedMessage("wesm.no.such.type", {}), "unknown_message_type"),
    ],
)
async def test_nothing_is_published_if_any_message_is_invalid(invalid, code):
    async with publishing_to_test_broker() as (publisher, received):
        with raising(code):
            await publisher.publish(ReadingsRecorded([READING]), invalid)
    assert received == []


async def test_with_no_service_the_outcome_is_unknown_and_the_callers_tasks_go_on(site):
    async with LedgerPublisher("feed", site.address, topic_prefix=site.prefix) as publisher:
        waiting = asyncio.create_task(
            publisher.publish_and_wait(ReadingsRecorded([READING]), timeout=0.3)
        )
        await asyncio.sleep(0)
        bystanders = []
        while not waiting.done():
            bystanders.append(asyncio.create_task(asyncio.sleep(0.05)))
            await asyncio.sleep(0.005)
    await asyncio.gather(*bystanders)
    assert summarize(waiting.result()) == [("unknown", "outcome_unknown")]


async def test_a_request_is_accepted_only_once_its_run_is_done(site, sqlite):
    async with publishing_to_service(site, sqlite) as publisher:

        async def ask(*messages):
            return await publisher.publish_and_wait(*messages, timeout=PATIENCE)

        (held,) = await ask(request("final"))
        assert held.state == "held" and held.reason
        facts = [UntypedMessage(fact["type"], fact["data"]) for fact in FACTS]
        assert summarize(await ask(*facts)) == [("accepted",)] * len(facts)
        assert summarize(await ask(request("final"))) == [("accepted",)]

        # The repeat of a refused request is dropped at intake, and leaves no second refusal.
        (first,) = await ask(request("preliminary"))
        assert first.state == "refused" and await ask(request("preliminary")) == [first]
        misdirected = MessageRetracted(source="feed", id=held.id, on_topic="claims")
        assert summarize(await ask(misdirected)) == [("refused", "retraction_on_wrong_topic")]
    rejected = [event["data"] for event in site.read("rejected")]
    assert (rejected[0]["source"], rejected[0]["id"]) == ("feed", first.id)


async def test_an_acceptance_of_a_finding_is_reported_only_after_its_turn(site, sqlite):
    def accept(finding):
        data = {"period": "2025-03", "finding": finding, "by": "Officer", "reason": "Checked."}
        return UntypedMessage("wesm.finding.accepted", data)

    await site.send(*FACTS)
    await site.catch_up(sqlite)
    checked = site.clerk(
        "check", "2025-03", "--allow-gaps", "--format", "json", "--db", sqlite, status=1
    )
    known = re.search(r'"id": ?"([^"]+)"', checked.stdout)[1]
    async with publishing_to_service(site, sqlite) as publisher:
        acceptances = [accept("gaps-000000000000"), accept(known)]
        results = await publisher.publish_and_wait(*acceptances, timeout=PATIENCE)
    assert summarize(results) == [("refused", "unknown_finding"), ("accepted",)]


def test_the_reports_cover_every_module_that_refuses_a_record():
    """A message that a new module can refuse after intake must not be reported before then."""
    files = Path(ledger.__file__).parent.rglob("*.py")
    refusing = {file.stem for file in files if "    record_refusals(" in file.read_text("utf-8")}
    assert refusing == {"intake", "runner", "acceptance_queue", "mirror"}


async def test_a_request_that_another_replaced_is_cancelled(site, sqlite):
    async with publishing_to_service(site, sqlite) as publisher:
        await publisher.publish_and_wait(request("final"), request("final", 6), timeout=PATIENCE)
        results = await publisher.publish_and_wait(request("final"), timeout=PATIENCE)
    assert summarize(results) == [("cancelled", "request_cancelled")]


def test_send_waits_and_tells_two_uses_of_one_id_apart(site, sqlite, tmp_path):
    first = message("participant.registered", participant="A", role="du")
    reused = first | {"data": {"participant": "B", "role": "du"}}
    good = write_messages(tmp_path / "good.jsonl", [first])
    both = write_messages(tmp_path / "both.jsonl", [first, reused])
    zeros = dict.fromkeys(("refused", "accepted", "held", "cancelled", "unknown"), 0)

    def send(file, *flags, status):
        done = site.command("send", file, "--format", "json", *flags, status=status)
        return json.loads(done.stdout)[0], done.stderr

    assert send(good, "--timeout", 1, status=1)[0] == zeros | {"sent": 1, "unknown": 1}
    site.start("run", "--db", sqlite)
    assert send(good, "--wait", status=0)[0] == zeros | {"sent": 1, "accepted": 1}
    counts, errors = send(both, "--wait", status=1)
    assert counts == zeros | {"sent": 2, "accepted": 1, "refused": 1}
    assert first["id"] in errors


async def test_only_records_that_ask_get_a_report_and_a_restored_store_repeats_it(
    site, sqlite, tmp_path
):
    await site.send(*FACTS)
    await site.catch_up(sqlite)
    assert site.partitions("outcomes") == 0
    older = copied(sqlite, tmp_path / "older.db")
    site.put("claims", b'{"source": "s", "id": "7"}', headers={outcomes.CORRELATION_HEADER: "c"})
    for db in (sqlite, older):
        await site.catch_up(db)
    reports = [event["data"] for event in site.read("outcomes")]
    fields = ("correlation_id", "state", "source", "id")
    assert [[report[name] for name in fields] for report in reports] == [
        ["c", "refused", "s", "7"]
    ] * 2


@pytest.mark.parametrize(
    ("value", "attributes", "expected"),
    [
        (b'{"specversion": "0.3", "source": "s", "id": "7"}', None, ("s", "7")),
        (b"not JSON", {"source": "s", "id": '"7"'}, ("s", "7")),
        (b'{"id": "7"}', None, (None, "7")),
        (b'{"source": "s", "id": "\xff"}', None, (None, None)),
        (b"[]", None, (None, None)),
        (None, None, (None, None)),
    ],
)
def test_a_refused_records_source_and_id_are_read_where_possible(value, attributes, expected):
    assert read_source_and_id(Refusal(Origin("file"), "bad", value, attributes)) == expected
