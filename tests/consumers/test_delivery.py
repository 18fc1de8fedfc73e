"""From a publisher, through the service, to invoicing and a mirror."""

import json
import signal
import time

from ledger.api import Ledger
from tests.consumers import sabotage
from tests.consumers.outside import (
    PATIENCE,
    expected,
    lines_in,
    lines_of,
    problems,
    statements,
    status,
    topic_of,
)
from tests.support import case, message, write_messages

POOL, _ = case("pool")
JANUARY = POOL[:8]


async def test_a_case_reaches_invoicing_and_a_mirror(site, sqlite, tmp_path):
    await site.send(*case("whole-market")[0])
    await site.catch_up(sqlite)
    await site.follow(mirror := str(tmp_path / "mirror.db"))
    wanted = expected("whole-market")
    assert statements(sqlite) == statements(mirror) == wanted
    assert lines_of(site.read("ledger")) == lines_in(wanted)
    assert status(sqlite)["unsent"] == 0


async def test_a_case_sent_twice_is_settled_and_published_once(site, db):
    for _ in range(2):
        await site.send(*POOL)
        await site.catch_up(db)
    events = site.read("ledger")
    assert [event["serial"] for event in events] == list(
        range(1, len({event["id"] for event in events}) + 1)
    )
    assert lines_of(events) == lines_in(expected("pool"))
    assert (site.read("rejected"), problems(db)) == ([], [])


async def test_a_statement_tells_invoicing_its_totals_and_its_seal(site, sqlite):
    site.publish(*JANUARY)
    await site.catch_up(sqlite)
    issued = site.read("ledger")[-1]["data"]
    assert issued["pool"] == expected("pool")["2025-01"]["pool"]
    assert (
        issued["totals"]["DWS"] == "980731.94"
    )  # EC-C's rebate of 980,000.00 and interest of 731.94
    with Ledger(sqlite) as ledger:
        assert issued["seal"] == ledger.statement("2025-01")["seal"]


async def test_binary_mode_is_read_under_any_compression(site, sqlite):
    site.create("reference", "metering", "runs")
    for each, codec in zip(JANUARY, ["gzip", "snappy", "lz4", "zstd"] * 2, strict=True):
        headers = {f"ce_{name}": value for name, value in each.items() if name != "data"}
        padded = (
            json.dumps(each["data"]).encode() + b" " * 500
        )  # or the client would not compress it
        site.put(topic_of(each), padded, headers=headers, producer={"compression.type": codec})
    await site.catch_up(sqlite)
    assert statements(sqlite) == {"2025-01": expected("pool")["2025-01"]}


async def test_a_run_waits_for_a_backlog_on_another_partition_whatever_its_timestamps(site, sqlite):
    site.create("metering", partitions=3)
    # More than one batch, with the surplus that holds at its very end.
    surplus = JANUARY[6]
    filler = [message("readings.recorded", rows=[]) for _ in range(25_000)]
    site.put("metering", message("surplus.computed", **surplus["data"] | {"amount": "1.00"}))
    revised = {**surplus, "data": surplus["data"] | {"revision": 1}}
    site.put("metering", *filler, partition=2)
    site.put("metering", revised, partition=2, timestamp=int(time.time() + 600) * 1000)
    site.publish(*JANUARY[:6], JANUARY[7])
    await site.catch_up(sqlite)
    assert statements(sqlite) == {"2025-01": expected("pool")["2025-01"]}


async def test_a_run_does_not_see_what_anyone_published_after_its_request(site, sqlite):
    await site.catch_up(sqlite)  # makes the topics, with the broker's timestamps
    for each in POOL:
        site.put(topic_of(each), each)
        time.sleep(0.002)  # timestamps are in milliseconds
    await site.catch_up(sqlite)
    assert statements(sqlite) == expected("pool")


async def test_requests_on_several_partitions_are_performed_in_their_order(site, sqlite):
    site.create("runs", partitions=3)
    site.publish(*POOL[:7], POOL[8], POOL[10])
    for partition, request in zip((2, 1, 0), (POOL[7], POOL[9], POOL[11]), strict=True):
        site.put("runs", request, partition=partition)
    await site.catch_up(sqlite)
    site.publish(POOL[12], POOL[14])
    site.put("runs", POOL[13], partition=2)  # the adjustment, whose differences April must carry
    site.put("runs", POOL[15], partition=0)
    await site.catch_up(sqlite)
    assert statements(sqlite) == expected("pool")
    issued = [
        each["data"]["date"]
        for each in site.read("ledger")
        if each["type"] == "wesm.statement.issued"
    ]
    assert issued == [
        "2025-02-12",
        "2025-03-12",
        "2025-04-12",
        "2025-05-12",
    ]  # so none was ever held


def test_a_held_run_goes_ahead_when_its_input_arrives(site, sqlite):
    site.publish(*JANUARY[:4], *JANUARY[5:])
    worker = site.start("run", "--db", sqlite)
    assert worker.until("run.held")["codes"] == ["pool_not_opened"]
    site.publish(JANUARY[4])
    worker.until("events.published")
    assert list(lines_of(site.read("ledger"))) == ["2025-01"]


async def test_a_statement_settled_from_files_is_published_with_no_new_input(site, db, tmp_path):
    with Ledger(db, create=True) as ledger:
        ledger.import_files(write_messages(tmp_path / "pool.jsonl", POOL))
    assert status(db)["unsent"] > 0
    await site.catch_up(db)
    assert lines_of(site.read("ledger")) == lines_in(expected("pool"))
    assert status(db)["unsent"] == 0


async def test_sigkill_around_each_commit_loses_and_doubles_nothing(site, sqlite, tmp_path):
    armed = tmp_path / "armed"
    await site.send(*POOL)
    for fault in ("before-intake", "after-intake", "before-run", "after-run", "before-relay"):
        sabotage.arm(armed, f"kill-{fault}")
        worker = site.start(
            "run", "--db", sqlite, prepare=sabotage.install, env={"SABOTAGE": str(armed)}
        )
        assert worker.wait(PATIENCE) == -signal.SIGKILL
    await site.catch_up(sqlite)
    events = site.read("ledger")
    assert (statements(sqlite), problems(sqlite)) == (expected("pool"), [])
    assert lines_of(events) == lines_in(expected("pool"))
    assert len(events) == len({event["id"] for event in events})


async def test_send_publishes_a_table_as_import_would_take_it(site, sqlite, tmp_path):
    trading, _ = case("trading")
    rows = [row for each in (trading[8], trading[11]) for row in each["data"]["rows"]]
    lines = ["resource,interval_end,mwh", *(",".join(row.values()) for row in rows)]
    (table := tmp_path / "readings.csv").write_text("\n".join(lines))
    rest = write_messages(tmp_path / "rest.jsonl", [*trading[:8], *trading[9:11], *trading[12:]])
    rest.write_text("not a message\n" + rest.read_text())
    assert "rest.jsonl line 1" in site.command("send", table, rest, status=1).stderr
    await site.catch_up(sqlite)
    assert statements(sqlite) == expected("trading")
