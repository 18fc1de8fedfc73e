"""Acceptances and approvals over Kafka, and an officer's pages beside the running service."""

import json

import pytest

from consumers.recovery.positions import retire_topic
from ledger import Ledger
from ledger.domain.review import finding_id
from ledger.messages.inbound import parse
from ledger.messages.origin import Origin, Record
from ledger.runner import process_requests
from ledger.settlement.facts.intake import ingest
from ledger.store.log import Log
from ledger.web.tokens import add_token
from tests.consumers.outside import eventually, statements, status
from tests.support import message
from tests.web.test_officer import (
    FEBRUARY,
    SHARE,
    final_dates,
    hold_february,
    read_form,
    signed_in,
    submit,
    surplus,
)
from tests.web.visiting import client_of

MARCH = "2025-03"


def acceptance(period, finding, **more):
    return message(
        "finding.accepted", period=period, finding=finding, by="Ana", reason="known", **more
    )


def approval_of_february(db):
    with Ledger(db) as ledger:
        digest = ledger.check(FEBRUARY, keep_date=True)["digest"]
    return message("settlement.approved", period=FEBRUARY, digest=digest, by="Ana", keep_date=True)


@pytest.mark.parametrize("approval_is_first", [True, False])
async def test_an_approval_covers_the_records_before_it_and_no_later_one(
    site, sqlite, approval_is_first
):
    approval = approval_of_february(hold_february(sqlite))
    weights = {"A": "9", "B": "1", "C": "1", "D": "1"}
    correction = surplus(FEBRUARY, weights, "2000.00", revision=1)
    if approval_is_first:
        await site.send(approval, correction)
    else:
        await site.send(correction, approval)
    await site.catch_up(sqlite)
    issued = statements(sqlite)
    if approval_is_first:
        assert issued[FEBRUARY]["surplus"] == "1000.00"
    else:
        assert FEBRUARY not in issued


@pytest.mark.parametrize("decision", ["acceptance", "approval"])
def test_a_decision_stops_waiting_for_a_topic_that_was_recreated(sqlite, decision):
    hold_february(sqlite)
    sent = approval_of_february(sqlite) if decision == "approval" else acceptance(FEBRUARY, SHARE)
    (parsed,) = parse([Record(json.dumps(sent).encode(), Origin("wesm.runs/0", 0, "runs"))])
    parsed.cut = {"wesm.metering/0": 5}
    with Log.open(sqlite) as log:
        ingest(log, [parsed])
        assert process_requests(log) == []
        with log.transaction():
            retire_topic(log, "wesm.metering")
        assert [outcome.state for outcome in process_requests(log)] == ["done"]


@pytest.mark.parametrize("one_at_a_time", [False, True])
async def test_an_acceptance_sees_the_records_before_it_and_no_later_one(
    site, sqlite, one_at_a_time
):
    hold_february(sqlite)
    weights = {"A": "9", "B": "90", "C": "1", "D": "1"}
    share_of_b = finding_id("rebate_share", ["B"])
    too_early = acceptance(MARCH, share_of_b)
    groups = [
        [acceptance(FEBRUARY, SHARE, keep_date=True), too_early],
        [surplus(FEBRUARY, weights, "2000.00", revision=1), surplus(MARCH, weights)],
        [
            acceptance(MARCH, share_of_b),
            message("settlement.requested", period=MARCH, run="final", date="2025-04-10"),
        ],
    ]
    for group in groups:
        await site.send(*group)
        if one_at_a_time:
            await site.catch_up(sqlite)
    await site.catch_up(sqlite)
    issued = statements(sqlite)
    assert issued[FEBRUARY]["surplus"] == "1000.00"
    assert final_dates(sqlite) == ["2025-02-10", "2025-03-10", "2025-04-10"]
    (rejected,) = site.read("rejected")
    assert rejected["data"]["id"] == too_early["id"]
    assert status(sqlite)["held"] == []


def test_the_running_service_publishes_a_run_that_an_officer_releases(site, db, tmp_path):
    hold_february(db)
    secret, _ = add_token(tmp_path / "tokens.jsonl", None, "Ana", is_officer=True)
    worker = site.start("run", "--db", db)
    worker.until("partitions.assigned")

    def issued_periods():
        events = site.read("ledger")
        return [e["data"]["period"] for e in events if e["type"] == "wesm.statement.issued"]

    eventually(lambda: issued_periods() == ["2025-01"])
    with client_of(db, tmp_path / "tokens.jsonl") as client:
        form = read_form(signed_in(client, secret), "accept")
        assert submit(client, form, reason="a new load").status_code == 303
    eventually(lambda: issued_periods() == ["2025-01", FEBRUARY])
    assert worker.poll() is None
