"""A bad record is kept with its reason, is published as rejected, and stops nothing."""

import base64
import json
import os
import re
import resource

from aiokafka import AIOKafkaProducer, producer
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy

from tests.consumers import sabotage
from tests.consumers.outside import (
    PATIENCE,
    codes_in,
    expected,
    logged,
    problems,
    statements,
    status,
)
from tests.support import case, command, message

JANUARY = case("pool")[0][:8]
SETTLED = {"2025-01": expected("pool")["2025-01"]}


def reading(id=None, **changes):
    row = {"resource": "G", "interval_end": "2024-06-03T10:05:00+08:00", "mwh": "1"}
    return message("readings.recorded", id, rows=[row | changes])


def as_bytes(value):
    return json.dumps(value).encode() if isinstance(value, dict) else value


async def test_each_bad_record_is_rejected_with_its_origin_bytes_and_reason(site, db):
    # Each has its refusal's code, and the value or limit that the reason must name.
    bad = [
        (b"{not json", "not_json", ""),
        (b"\xff\xfe\x00", "not_json", ""),
        (b"[]", "not_a_cloud_event", ""),
        (None, "empty_record", ""),
        (message("weather.observed"), "unknown_message_type", "weather.observed"),
        (JANUARY[7], "wrong_topic", "wesm.runs"),
        (reading(mwh="NaN"), "invalid_number", "NaN"),
        (reading(mwh="1e999999"), "invalid_number", "1e999999"),
        (reading(mwh="10000000"), "number_too_large", "10000000"),
        (reading(interval_end="2024-06-03T10:05:00"), "missing_offset", "10:05:00"),
        (reading(interval_end="2024-06-03T10:07:00+08:00"), "time_off_grid", "10:07:00"),
        (reading(interval_end="9999-06-03T10:05:00+08:00"), "year_out_of_range", "2099"),
        (reading(mhw="1"), "invalid_data", "mhw"),
        (reading(resource="a\0b"), "invalid_id", "resource"),
        (reading("x" * 257), "not_a_cloud_event", "256"),
        (reading("used", mwh="2"), "id_reused", "used"),
    ]
    site.create("metering")
    site.put("metering", reading("used"), *(value for value, *_ in bad))
    site.publish(*JANUARY)
    await site.catch_up(db)
    await site.catch_up(db)
    rejected = [event["data"] for event in site.read("rejected")]
    for offset, ((value, code, named), refusal) in enumerate(zip(bad, rejected, strict=True), 1):
        assert refusal["diagnostic"]["code"] == code and named in refusal["reason"]
        assert (refusal["origin"]["place"], refusal["origin"]["offset"]) == (
            f"{site.prefix}metering/0",
            offset,
        )
        assert base64.b64decode(refusal.get("value", "")) == (as_bytes(value) or b"")
    assert (statements(db), status(db)["refused"], problems(db)) == (SETTLED, len(bad), [])


async def test_an_odd_header_does_not_make_a_record_bad(site, sqlite):
    site.create("reference", "runs")
    odd = [
        ("empty", None),
        ("binary", b"\xff\xfe"),
        ("ce_id", b"\xff"),
        ("content-type", None),
        ("", b""),
    ]
    site.put("reference", *JANUARY[:6], headers=odd)
    site.publish(JANUARY[6])
    site.put("runs", JANUARY[7], headers=[*odd, ("wesm-cut", b"\xff{")])
    await site.catch_up(sqlite)
    assert (statements(sqlite), site.read("rejected")) == (SETTLED, [])


async def test_a_header_whose_name_is_not_utf8_stops_nothing(site, sqlite, monkeypatch):
    class Latin(str):
        def encode(self, *_):
            return super().encode("latin-1")

    for module in (producer.producer, producer.message_accumulator):
        monkeypatch.setattr(module, "DefaultRecordBatchBuilder", _DefaultRecordBatchBuilderPy)
    site.create("metering")
    async with AIOKafkaProducer(bootstrap_servers=site.address) as client:
        await client.send_and_wait(
            f"{site.prefix}metering", as_bytes(JANUARY[6]), headers=[(Latin("año"), b"")]
        )
    site.publish(*JANUARY[:6], JANUARY[7])
    log = site.command("run", "--until-idle", "--db", sqlite).stderr
    assert codes_in(logged(log, "kafka.failed")) == ["header_name_not_utf8"]
    assert (statements(sqlite), site.read("rejected")) == (SETTLED, [])


def test_records_past_the_limits_are_refused_within_a_gigabyte(site, sqlite):
    site.create("metering", config={"max.message.bytes": str(2**26)})
    row = reading()["data"]["rows"][0]
    nested = as_bytes(reading(mwh="here")).replace(b'"here"', b"[" * 10**6 + b"]" * 10**6)
    huge = [b" " * (2**25 + 1), message("readings.recorded", rows=[row] * 200_001), nested]
    site.put("metering", *huge, producer={"compression.type": "zstd"})
    site.publish(*JANUARY)
    limited = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))}
    environment = os.environ | {"POLARS_MAX_THREADS": "2"}
    command(
        "run",
        "--until-idle",
        "--db",
        sqlite,
        *site.flags,
        program="wesm-kafka",
        env=environment,
        **limited,
    )
    rejected = [event["data"] for event in site.read("rejected")]
    assert [refusal["diagnostic"]["code"] for refusal in rejected] == [
        "message_too_large",
        "invalid_data",
        "nested_too_deeply",
    ]
    assert "32 MiB" in rejected[0]["reason"] and "200000" in rejected[1]["reason"]
    assert all(refusal["truncated"] for refusal in rejected)
    assert statements(sqlite) == SETTLED


def test_a_failing_write_is_retried_and_is_no_bad_record(site, sqlite, tmp_path):
    site.publish(*JANUARY)
    sabotage.arm(armed := tmp_path / "armed", "fail-before-intake")
    worker = site.start(
        "run",
        "--until-idle",
        "--db",
        sqlite,
        prepare=sabotage.install,
        env={"SABOTAGE": str(armed)},
    )
    assert worker.wait(PATIENCE) == 0
    assert codes_in(worker.said("database.failed")) == ["disk_full"]
    assert (statements(sqlite), site.read("rejected")) == (SETTLED, [])


async def test_a_refusal_is_listed_and_is_taken_once_its_cause_is_gone(site, db):
    early = message("settlement.requested", period="2025-01", run="adjustment", date="2025-03-01")
    site.publish(*JANUARY[:7], early)
    site.put("metering", b"junk")
    await site.catch_up(db)
    said = site.clerk(
        "refusals", "--retry", 1, "--retry", 2, "--retry", 9, "--db", db, status=1
    ).stderr
    assert re.findall(r"refusal (\d):", said) == ["1", "2", "9"]
    site.publish(JANUARY[7])
    await site.catch_up(db)
    assert "2025-01" in site.clerk("refusals", "--retry", 3, "--db", db).stderr
    listed = json.loads(site.clerk("refusals", "--db", db, "--format", "json").stdout)
    assert [each["state"] for each in listed] == ["refused", "retried", "retried"]
    assert (listed[0]["record"], problems(db)) == ("junk", [])
