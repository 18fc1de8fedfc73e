"""The totals of the bills that `wesm.allocations` carries."""

import json

import pytest

from ledger.reports.bills import Bills
from ledger.settlement.allocation import outbox
from tests.settlement.allocation.market import market
from tests.settlement.known_faults import import_fault, open_old_store


def list_events(story, serial):
    records = outbox.cloud_events(story.log, outbox.next_after(story.log, serial - 1))
    return [json.loads(record.value)["data"] for record in records]


def list_bills(story, serial):
    """Return the participant of the event that carries each bill, with its member and total."""
    return [
        (event["participant"], bill["member"], bill["total"])
        for event in list_events(story, serial)
        for bill in event.get("bills", [])
    ]


def test_each_issue_has_each_members_amount_after_tax_once(story):
    market(story)
    story.send(
        "participant.registered", participant="B", role="du", direct_member="DWS", revision=1
    )
    story.final("2025-01", allow_gaps=True)
    first = [
        ("A", "A", "-5300.00"),  # VAT of 360, less 60 withheld
        ("B", "DWS", "-3216.00"),
        ("C", "C", "-1976.00"),
        ("GEN", "GEN", "6492.00"),
        ("GEN2", "GEN2", "4000.00"),
    ]
    assert list_bills(story, 1) == first
    story.send("tax_status.declared", participant="A", revision=1)
    story.adjust("2025-01")
    assert list_bills(story, 1) == first
    assert set(list_bills(story, 2)) - set(first) == {
        ("A", "A", "-5360.00"),
        ("GEN", "GEN", "6552.00"),
    }


def test_a_member_that_is_in_no_document_is_not_left_out(story):
    market(story).send("participant.registered", participant="LUMP", role="du")
    lump = {"period": "2024-11", "amount": "50.00", "lrcc": {"LUMP": "1.00"}, "due": "2025-02-25"}
    story.send("prior_surplus.declared", **lump)
    story.final("2025-01", allow_gaps=True)
    total = Bills(story.log, "2025-01").build_bill("LUMP").total
    assert total
    assert ("A", "LUMP", str(total)) in list_bills(story, 1)


@pytest.mark.parametrize("fault", ["transfer-leaves-vat", "vat-on-two-bills", "payment-with-vat"])
def test_the_published_totals_are_those_of_the_bills(story, fault):
    import_fault(story, fault, correction_documents="credit_note")
    for serial in range(1, outbox.last_serial(story.log) + 1):
        bills = Bills(story.log, list_events(story, serial)[0]["period"])
        expected = [(member, str(bills.build_bill(member).total)) for member in bills.members]
        assert sorted(bill[1:] for bill in list_bills(story, serial)) == expected


def test_an_earlier_releases_events_stay_as_they_were(sqlite):
    with open_old_store("refund-taxed-as-a-sale", sqlite) as story:
        events = list_events(story, 1)
    assert events
    assert not [event for event in events if "bills" in event]


def test_a_claimants_accrual_is_not_payable_with_its_bill(story):
    approval = {"category": "must_run", "period": "2024-12", "date": "2024-12-20"}
    market(story).send("settings.changed", from_period="2024-01", rate_impact_limit="10")
    story.send(
        "compensation.approved",
        claim="K",
        claimant="GEN",
        amount="1000",
        shares={"A": "1"},
        **approval,
    )
    story.final("2025-01", allow_gaps=True)
    amounts = {
        bill["member"]: (bill["total"], bill["accrued"], bill["payable"])
        for event in list_events(story, 1)
        for bill in event.get("bills", [])
    }
    # The claim adds 1,000 and VAT of 120, less 20 withheld, to 6,492 and to -5,300.
    assert amounts["GEN"] == ("7592.00", "1000.00", "6592.00")
    assert amounts["A"] == ("-6400.00", "0.00", "-6400.00")
