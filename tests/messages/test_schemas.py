"""The published schemas and the manual, held against the code and against real messages."""

import json
import re
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

from ledger.files.layouts import templates
from ledger.files.layouts.catalog import LAYOUTS
from ledger.messages import schemas
from ledger.messages.inbound import Message, parse
from ledger.messages.origin import Origin, Record
from ledger.settlement.books import outbox
from ledger.settlement.facts import refusals
from ledger.store.log import Log
from tests.files.reading import saved, taken
from tests.support import CASE_NAMES, case, feed, message

ROOT = Path(__file__).parents[2]
TEXTS = {path.name: path.read_text("utf-8") for path in (ROOT / "schemas").glob("*.json")}
EVENTS = {name.removesuffix(".json"): json.loads(text) for name, text in TEXTS.items()}
API = EVENTS.pop("asyncapi")
MANUAL = (ROOT / "docs" / "reference" / "messages.md").read_text("utf-8")
ROW = {"resource": "A", "interval_end": "2025-03-03T10:05:00+08:00", "mwh": "1"}


def errors(event):
    return [error.message for error in Draft7Validator(EVENTS[event["type"]]).iter_errors(event)]


def parsed(event, topic=None):
    return parse([Record(json.dumps(event).encode(), Origin("test/0", 0, topic))])[0]


def on(*topics):
    return {name for topic in topics for name in API["channels"][topic]["messages"]}


def test_the_schemas_are_not_stale():
    assert schemas.documents() == TEXTS, "run `make generate`"


def test_every_schema_is_one_and_the_asyncapi_document_points_to_each():
    for schema in EVENTS.values():
        Draft7Validator.check_schema(schema)
    payloads = {
        name: each["payload"]["$ref"] for name, each in API["components"]["messages"].items()
    }
    assert payloads == {name: f"./{name}.json" for name in on(*API["channels"])}
    assert payloads.keys() == EVENTS.keys()


@pytest.mark.parametrize("name", CASE_NAMES)
def test_the_messages_of_a_case_fit_their_schemas(name):
    for event in case(name)[0]:
        if "rows" in event["data"]:
            del event["data"]["rows"][5:]
        assert errors(event) == []


@pytest.mark.parametrize("kind", sorted(LAYOUTS.keys() - {"figures", "pairs"}))
def test_each_inbound_type_fits_its_schema_and_is_accepted_on_a_topic_that_asyncapi_gives(
    kind, tmp_path
):
    ((type, data),) = taken(saved(tmp_path / "a.csv", templates.as_csv(LAYOUTS[kind]))).items()
    event = message(type) | {"data": {"rows": data} if "interval_end" in data[0] else data[0]}
    accepted = [topic for topic in API["channels"] if isinstance(parsed(event, topic), Message)]
    assert errors(event) == []
    assert len(accepted) == 1 and event["type"] in on(*accepted)


@pytest.mark.parametrize(
    "change",
    [{"mwh": "NaN"}, {"mwh": None}, {"mwh": 10**7}, {"mwh": True}, {"kwh": "1"}, {"resource": ""}],
)
def test_the_schema_and_the_ledger_both_refuse(change):
    event = message("readings.recorded", rows=[ROW | change])
    assert errors(event) and not isinstance(parsed(event), Message)


def test_real_events_of_every_outbound_type_fit_their_schemas(sqlite):
    messages, expected = case("whole-market")
    first, last = min(expected), max(expected)
    debtor = next(
        line for s in expected.values() for line in s["lines"] if line["kind"] == "installment"
    )
    lump_sum = {"participant": debtor["participant"], "received": "2025-05-20"}
    with Log.open(sqlite, create=True) as log:
        feed(
            log,
            message("distribution.deferred", period=last),
            *messages,
            message("settlement.requested", period=first, run="adjustment", date="2026-06-01"),
            message(
                "payment.received",
                payment="1",
                participant=debtor["participant"],
                date="2026-06-01",
                amount=1,
            ),
            message(
                "consumption.recorded",
                **lump_sum,
                rows=[{"customer": "1", "period": first, "kwh": 1}],
            ),
            message("lump_sum.received", **lump_sum, amount=5, consumption_rows=1),
            message("no.such.type"),
        )
        values = [outbox.ledger_event(*each) for each in outbox.events(log, 0, log.last_serial())]
        values += map(outbox.rejected_event, refusals.refusals_after(log, 0, 10))
    events = [*map(json.loads, values)]
    assert {event["type"] for event in events} == on("ledger", "rejected")
    assert [error for event in events for error in errors(event)] == []


def objects_in(schema):
    """Yield every object's schema, at any depth."""
    if isinstance(schema, dict) and "properties" in schema:
        yield schema
    if isinstance(schema, dict | list):
        for part in schema.values() if isinstance(schema, dict) else schema:
            yield from objects_in(part)


def test_every_field_has_a_description_and_no_description_is_left_over():
    tables = schemas.load_descriptions()
    unused = {(title, name) for title, table in tables.items() for name in table}
    missing = set()
    for event in EVENTS.values():
        assert all(field["description"] for field in event["properties"].values())
        for schema in objects_in(event["properties"]["data"]):
            title = schema.get("title")
            for name, field in schema["properties"].items():
                table = title if name in tables.get(title, ()) else "common"
                unused.discard((table, name))
                if name in tables[table]:
                    assert field["description"].startswith(tables[table][name])
                else:
                    missing.add((title, name))
    assert (missing, unused) == (set(), set()), "edit ledger/messages/descriptions.toml"


def test_the_schemas_list_the_kinds_of_line_that_the_manual_gives():
    def kinds(name):
        return set(EVENTS[name]["properties"]["data"]["properties"]["kind"]["enum"])

    listed = re.findall(r"^\| `(\w+)`", MANUAL.partition("### Kinds of line")[2], re.MULTILINE)
    assert kinds("wesm.line.posted") == set(listed) - {"rebate", "interest", "installment"}
    assert kinds("wesm.installment.billed") == {"installment"}
    assert kinds("wesm.rebate.deferred") == {"rebate", "interest"}
