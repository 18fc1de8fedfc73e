"""Acceptances over Kafka, and an officer's pages beside the running service."""

import pytest

from ledger.domain.review import finding_id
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
