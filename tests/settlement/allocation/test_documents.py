import json

import pytest

from ledger import LedgerError
from ledger.audit.explain_pairs import explain_pairs
from ledger.audit.verify import verify
from ledger.messages.codec import to_builtins
from ledger.rules import allocation as rules
from ledger.settlement.allocation import issuing, outbox
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from tests.settlement.allocation.market import AT, market, pairs, settled
from tests.support import codes, values_of


def outdated(story):
    return issuing.find_outdated_documents(Facts(story.log), Books(story.log))


def numbers(story, period="2025-01", *more):
    return [
        (each["number"], each.get("replaces"))
        for each in story.view("allocation", period, *more)["documents"]
    ]


def published(story, serial):
    return [
        json.loads(each.value)
        for each in outbox.cloud_events(story.log, outbox.next_after(story.log, serial - 1))
    ]


def test_each_seller_sells_to_each_buyer_and_the_taxes_follow_both_statuses(story):
    assert pairs(settled(story)) == {
        "GEN A": ("3000.00", "vatable", "360.00", "60.00"),
        "GEN B": ("1800.00", "vatable", "216.00", "0.00"),
        "GEN C": ("1200.00", "zero_rated", "0.00", "24.00"),
        "GEN2 A": ("2000.00", "zero_rated", "0.00", "0.00"),
        "GEN2 B": ("1200.00", "zero_rated", "0.00", "0.00"),
        "GEN2 C": ("800.00", "zero_rated", "0.00", "0.00"),
    }
    assert [*pairs(story, "2025-01", "--participant", "B")] == ["GEN B", "GEN2 B"]
    assert "GEN2,C,800.00,zero_rated,0.00,0.00" in story.text(
        "allocation", "2025-01", "--format", "csv"
    )
    assert "due 2025-02-25" in story.text("allocation", "2025-01")


def test_what_the_pool_keeps_is_unallocated(story):
    market(story).trade(
        AT, "1000", revision=1, GEN="4"
    )  # sales of 8,000 against purchases of 10,000
    story.final("2025-01", allow_gaps=True)
    (document,) = story.view("allocation", "2025-01")["documents"]
    left = {party["participant"]: party["unallocated"] for party in document["participants"]}
    assert left == {"A": "-1000.00", "B": "-600.00", "C": "-400.00", "GEN": "0.00", "GEN2": "0.00"}


def test_with_allocation_off_no_status_is_needed_and_nothing_is_kept(story):
    settled(story, undeclared=["A"], allocation="off")
    assert outbox.last_serial(story.log) == 0 and outdated(story) == []
    with pytest.raises(LedgerError) as refused:
        story.view("allocation", "2025-01")
    assert codes(refused) == ["allocation_off"]


def test_a_party_with_no_status_holds_only_the_final_run(story):
    assert (
        market(story, undeclared=["B"]).request("2025-01", "preliminary", allow_gaps=True).state
        == "done"
    )
    assert (
        numbers(story) == [("2025-01-D01-PRELIMINARY", None)] and outbox.last_serial(story.log) == 0
    )
    story.send("tax_status.declared", participant="B", from_period="2025-02")
    assert values_of(story.request("2025-01", allow_gaps=True), "missing_tax_status") == {
        "period": "2025-01",
        "participants": ["B"],
    }
    story.send("tax_status.declared", participant="B", zero_rated=True)
    assert pairs(story)["GEN B"] == ("1800.00", "zero_rated", "0.00", "0.00")


def test_statuses_that_disagree_hold_the_final_run(story):
    market(story).send("tax_status.declared", participant="B", zero_rated=True)
    assert codes(story.request("2025-01", allow_gaps=True)) == ["conflicting_facts"]


def test_a_corrected_period_and_a_claim_have_documents_on_the_terms_of_the_statements_period(story):
    settled(story).trade(AT, "1000", revision=1, GEN="7", B="-4")
    story.adjust("2025-01")
    story.send("settings.changed", from_period="2025-02", vat_percent="10")
    story.send(
        "tax_status.declared", participant="B", from_period="2025-02", withholding_agent=True
    )
    story.approve("K", "300.00", {"A": "2", "B": "1"}, date="2025-01-10")
    story.trade("2025-02-06T10:05", "1000", GEN="200", A="-100", B="-100")
    assert outdated(story) == []
    story.final("2025-02", allow_gaps=True)
    assert [number for number, _ in numbers(story, "2025-02")] == [
        f"2025-02-D0{n}-1" for n in (1, 2, 3)
    ]
    assert pairs(story, "2025-02", for_period="2025-01") == {
        "GEN B": ("1000.00", "vatable", "100.00", "20.00")
    }
    assert pairs(story, "2025-02", claim="K", for_period="2024-10") == {
        "GEN A": ("200.00", "vatable", "20.00", "4.00"),
        "GEN B": ("100.00", "vatable", "10.00", "2.00"),
    }


def test_a_refund_is_a_negative_purchase_from_the_claimant(story):
    claim = market(story).approve("K", "10.00")
    story.final("2025-01", allow_gaps=True)
    story.retract(claim)
    story.close("2025-02")
    assert pairs(story, "2025-02") == {"GEN A": ("-10.00", "vatable", "-1.20", "-0.20")}


def test_a_claimant_whose_refunds_and_charges_cancel_out_still_has_its_pairs(story):
    market(story).approve("K", "10.00")
    story.final("2025-01", allow_gaps=True)
    story.approve("K", "10.00", {"B": "1"}, revision=1)
    assert "GEN compensation K" not in story.close("2025-02")
    assert [(name, row[0]) for name, row in pairs(story, "2025-02").items()] == [
        ("GEN A", "-10.00"),
        ("GEN B", "10.00"),
    ]


@pytest.mark.parametrize(
    "run", [{"run": "adjustment"}, {"run": "restatement", "reason": "B's certificate"}]
)
def test_a_corrected_status_issues_the_documents_again_once(story, run):
    settled(story).send("tax_status.declared", participant="B", zero_rated=True, revision=1)
    assert outdated(story) == ["2025-01"] and pairs(story)["GEN B"][2] == "216.00"
    for _ in range(2):
        assert story.request("2025-01", on="2025-03-01", **run).state == "done"
        assert numbers(story) == [("2025-01-D01-2", "2025-01-D01-1")] and outdated(story) == []
    assert (pairs(story)["GEN B"][2], pairs(story, "2025-01", "--issue", "1")["GEN B"][2]) == (
        "0.00",
        "216.00",
    )
    assert {event["data"]["replaces"] for event in published(story, 2)} == {"2025-01-D01-1"}
    assert len({event["id"] for serial in (1, 2) for event in published(story, serial)}) == 10


def test_a_corrected_rate_issues_them_again(story):
    settled(story).send("settings.changed", from_period="2024-01", ewt_percent="1")
    story.adjust("2025-01")
    assert pairs(story)["GEN A"] == ("3000.00", "vatable", "360.00", "30.00")


def test_an_adjustment_gives_its_first_documents_to_a_period_for_which_allocation_is_turned_on_late(
    story,
):
    market(story, allocation="off").approve("K", "10.00")
    story.final("2025-01", allow_gaps=True)
    story.send("settings.changed", from_period="2025-01", allocation="pro_rata", revision=1)
    assert outdated(story) == ["2025-01"]
    story.adjust("2025-01")
    assert numbers(story) == [("2025-01-D01-1", None), ("2025-01-D02-1", None)]


def test_the_events_are_keyed_by_participant_and_say_when_a_document_is_whole(story):
    row = outbox.next_after(settled(story).log, 0)
    assert [each.key for each in outbox.cloud_events(story.log, row)] == [
        b"A",
        b"B",
        b"C",
        b"GEN",
        b"GEN2",
    ]
    first = published(story, 1)[0]
    assert first["id"] == "allocation.issued/2025-01-D01-1/A/1"
    assert [first["data"][name] for name in ("documents", "participants", "part", "parts")] == [
        1,
        5,
        1,
        1,
    ]
    assert first["data"]["purchases"]["total"] == "5300.00"
    assert first["position"] <= story.statement("2025-01")["seal"]["position"]
    assert not any("allocation" in row.topic for _, row in story.log.published(0, 1000))


def test_verify_notices_documents_that_the_current_rules_do_not_give(story, monkeypatch):
    settled(story)
    with monkeypatch.context() as patched:
        patched.setattr(issuing, "due_date", lambda day: rules.due_date(day).replace(day=24))
        difference, advice = verify(story.log).diagnostics[:2]
        assert (difference.code, advice.values["period"]) == ("events_differ", "2025-01")
        assert difference.values["topic"] == "allocation.issued"


def test_a_pair_is_explained_by_parts_that_add_up_and_a_participant_sees_no_line_of_another(story):
    (tree,) = settled(story).view(
        "allocation", "2025-01", "--participant", "A", "--counterparty", "GEN"
    )["trees"]
    assert [tree["amount"], *(part["amount"] for part in tree["parts"])] == [
        "3300.00",
        "3000.00",
        "360.00",
        "-60.00",
    ]
    assert "6000.00 × 5000.00 / 10000.00" in tree["parts"][0]["formula"]
    assert [len(status["sources"]) for status in tree["inputs"]] == [1, 1]
    assert "the seller is non-vatable" in story.text(
        "allocation", "2025-01", "--participant", "A", "--explain"
    )
    own = json.dumps(to_builtins(explain_pairs(story.log, "2025-01", "A", for_auditor=False)))
    assert "5000.00" in own and "6000.00" not in own and "10000.00" not in own


def test_settle_says_when_it_has_issued_documents_again(story, printed):
    settled(story).send("settings.changed", from_period="2024-01", ewt_percent="1")
    story.text("settle", "2025-01", "--run", "adjustment")
    assert values_of(printed, "documents_issued") == {"period": "2025-01", "issue": 2}
    printed.clear()
    story.text("settle", "2025-01", "--run", "adjustment")
    assert "documents_issued" not in codes(printed)
