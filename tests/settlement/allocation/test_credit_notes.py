"""Corrections under `correction_documents: credit_note`. See `market` for the first statement."""

import json
from decimal import Decimal

import pytest

from ledger.audit.explain_pairs import explain_pairs
from ledger.audit.verify import verify
from ledger.messages.codec import to_builtins
from ledger.reports.bills import Bills
from ledger.settlement.allocation import outbox
from ledger.settlement.allocation.issuing import find_outdated_documents
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from tests.settlement.allocation.market import AT, market, settled
from tests.settlement.known_faults import import_fault, open_old_store
from tests.support import values_of

CREDIT_NOTE = {"correction_documents": "credit_note"}


def set_mode(story, from_period, mode="credit_note", **more):
    story.send("settings.changed", from_period=from_period, correction_documents=mode, **more)
    return story


@pytest.fixture
def january(story):
    """A ledger that uses credit notes, with 2025-01 final."""
    return settled(set_mode(story, "2024-01"))


def rows(story, period, **only):
    """Return a statement's rows that have the given fields, each as one line of text."""
    fields = ("seller", "buyer", "amount", "tax_class", "vat", "ewt")
    return [
        " ".join(row[field] for field in fields)
        for row in story.view("allocation", period)["rows"]
        if only.items() <= row.items()
    ]


def headings(story, period):
    documents = story.view("allocation", period)["documents"]
    return [(document["number"], document.get("corrects")) for document in documents]


def outdated(story):
    return find_outdated_documents(Facts(story.log), Books(story.log))


def bill_totals(story, member):
    """Return the total of each of a member's bills, oldest first."""
    all_bills = [Bills(story.log, period) for period in Books(story.log).periods]
    return [str(bills.build_bill(member).total) for bills in all_bills if member in bills.members]


def published(story, serial):
    entry = outbox.next_after(story.log, serial - 1)
    return [json.loads(record.value)["data"] for record in outbox.cloud_events(story.log, entry)]


def test_the_refund_of_an_untaxed_sale_is_a_credit_note_with_no_vat(story):
    import_fault(story, "refund-taxed-as-a-sale", **CREDIT_NOTE)
    assert rows(story, "2025-02", for_period="2025-01") == ["G A -9000000.00 zero_rated 0.00 0.00"]
    assert headings(story, "2025-02") == [
        ("2025-02-D01-1", None),
        ("2025-02-D02-1", "2025-01-D01-1"),
    ]
    assert verify(story.log).problems == []


def test_by_default_that_refund_is_still_a_sale_in_reverse(story):
    import_fault(story, "refund-taxed-as-a-sale")
    assert rows(story, "2025-02", for_period="2025-01") == [
        "A G 9000000.00 vatable 1080000.00 0.00"
    ]


def test_a_sale_whose_two_sides_are_corrected_on_different_statements_is_invoiced(story):
    import_fault(story, "sale-never-invoiced", **CREDIT_NOTE)
    by_statement = [rows(story, f"2025-0{month}", for_period="2025-01") for month in (1, 2, 3)]
    half = "G A 500000.00 vatable 60000.00 0.00"
    assert by_statement == [[half], [], [half]]
    assert headings(story, "2025-03")[1] == ("2025-03-D02-1", "2025-02-D02-1")


def test_taxes_move_with_the_lines_to_the_right_member(story):
    import_fault(story, "transfer-leaves-vat", **CREDIT_NOTE)
    assert bill_totals(story, "W") == ["-1120000.00", "1120000.00"]
    assert bill_totals(story, "S") == ["-2240000.00"]
    assert [moved for event in published(story, 2) for moved in event.get("tax_transfers", [])] == [
        {"participant": "E", "member": "S", "vat": "-120000.00", "ewt": "0.00"},
        {"participant": "E", "member": "W", "vat": "120000.00", "ewt": "0.00"},
    ]
    assert "120,000.00" in story.text("allocation", "2025-02", "--participant", "E", "--explain")
    assert [str(figure) for figure in Bills(story.log, "2025-02").build_bill("W").not_shown] == [
        "0.00"
    ] * 4
    assert verify(story.log).problems == []


def test_taxes_move_once_and_move_back_if_the_correction_is_undone(story):
    import_fault(story, "transfer-leaves-vat", **CREDIT_NOTE).restate("2025-01")
    story.close("2025-03", lrcc={})
    assert headings(story, "2025-03") == []
    story.send("participant.registered", participant="E", role="du", direct_member="W", revision=2)
    story.restate("2025-01")
    story.close("2025-04", lrcc={})
    assert bill_totals(story, "S") == ["-2240000.00", "2240000.00"]
    assert bill_totals(story, "W") == ["-1120000.00", "1120000.00", "-2240000.00"]


@pytest.mark.parametrize(
    ("mode", "own_bill", "members_bill"),
    [("reverse_sale", "1000000.00", "-2120000.00"), ("credit_note", "1120000.00", "-2240000.00")],
)
def test_a_participants_pairs_are_on_exactly_one_bill(story, mode, own_bill, members_bill):
    import_fault(story, "vat-on-two-bills", correction_documents=mode)
    bills = Bills(story.log, "2025-02")
    assert (bills.build_bill("E").documents, bills.build_bill("E").energy) == ([], [])
    assert [str(bills.build_bill(member).total) for member in "ES"] == [own_bill, members_bill]


def test_a_corrected_status_is_invoiced_on_the_next_statement_once_a_run_picks_it_up(january):
    january.send("tax_status.declared", participant="B", zero_rated=True, revision=1)
    january.close("2025-02")
    assert (headings(january, "2025-02"), outdated(january)) == ([], ["2025-01"])
    january.adjust("2025-01")
    assert (headings(january, "2025-01"), outdated(january)) == ([("2025-01-D01-1", None)], [])
    january.close("2025-03")
    assert rows(january, "2025-03") == [
        "GEN B -1800.00 vatable -216.00 0.00",
        "GEN B 1800.00 zero_rated 0.00 0.00",
    ]
    # Neither has a line on this statement, and nobody else is affected.
    assert Bills(january.log, "2025-03").members == ["B", "GEN"]
    assert bill_totals(january, "B") == ["-3216.00", "216.00"]

    january.send("tax_status.declared", participant="B", revision=2)
    assert outdated(january) == ["2025-01"]
    assert verify(january.log).problems == []


def test_a_corrected_rate_gives_rows_of_tax_alone(january):
    january.send("settings.changed", from_period="2024-06", ewt_percent="1")
    january.restate("2025-01")
    january.close("2025-02")
    assert rows(january, "2025-02") == [
        "GEN A 0.00 vatable 0.00 -30.00",
        "GEN C 0.00 zero_rated 0.00 -12.00",
    ]


def test_a_correction_that_changes_no_row_has_no_document(january):
    january.send("tax_status.declared", participant="B", income_tax_holiday=True, revision=1)
    january.adjust("2025-01")
    january.close("2025-02")
    assert (headings(january, "2025-02"), outdated(january)) == ([], [])


def test_a_correction_keeps_the_rates_of_the_period_that_it_corrects(january):
    january.send("settings.changed", from_period="2025-02", vat_percent="10")
    january.trade(AT, "1000", revision=1, GEN="3", GEN2="2", A="-2.5", B="-1.5", C="-1")
    january.adjust("2025-01")
    january.close("2025-02")
    assert rows(january, "2025-02", buyer="A") == [
        "GEN A -1500.00 vatable -180.00 -30.00",
        "GEN2 A -1000.00 zero_rated 0.00 0.00",
    ]
    event = published(january, 2)[0]
    assert (event["vat_percent"], event["corrects"]) == ("12.000000", "2025-01-D01-1")
    assert (event["net"], event["purchases"]["amount"]) == ("2500.00", "-2500.00")


def test_a_credit_note_is_explained_without_the_counterpartys_totals(january):
    january.trade(AT, "1000", revision=1, GEN="3", GEN2="2", A="-2.5", B="-1.5", C="-1")
    january.adjust("2025-01")
    january.close("2025-02")
    explained = explain_pairs(january.log, "2025-02", "A", "GEN", for_auditor=False)
    (tree,) = to_builtins(explained)["trees"]
    to_date, invoiced = tree["parts"]
    assert [node["amount"] for node in (tree, to_date, invoiced)] == [
        "-1650.00",
        "1650.00",
        "-3300.00",
    ]
    (own_lines,) = to_date["parts"][0]["inputs"]
    assert [part["amount"] for part in own_lines["parts"]] == ["-5000.00", "2500.00"]
    assert "6000.00" not in json.dumps(tree)


def test_reconcile_compares_credit_notes(story, tmp_path):
    import_fault(story, "refund-taxed-as-a-sale", **CREDIT_NOTE)
    file = tmp_path / "pairs.csv"
    header = "seller,buyer,amount,tax_class,vat,ewt,for_period"
    file.write_text(f"{header}\nG,A,-9000000.00,zero_rated,0.00,0.00,2025-01\n")
    assert story.view("reconcile", "2025-02", str(file))["agrees"]


def test_a_claims_installments_keep_its_first_terms_and_follow_a_new_claimant(story):
    market(set_mode(story, "2024-01")).approve("K", "40000.00")
    story.final("2025-01", allow_gaps=True)
    story.send("settings.changed", from_period="2025-02", vat_percent="10")
    story.close("2025-02")
    assert rows(story, "2025-02") == ["GEN A 10000.00 vatable 1200.00 200.00"]
    story.approve("K", "40000.00", claimant="GEN2", period="2024-11", revision=1)
    story.close("2025-03")
    assert rows(story, "2025-03") == [
        "GEN A -20000.00 vatable -2400.00 -400.00",
        "GEN2 A 30000.00 zero_rated 0.00 0.00",
    ]


def test_a_finished_claims_taxes_are_corrected_with_the_statement_that_first_billed_it(story):
    market(set_mode(story, "2024-01")).approve("K", "10.00")
    story.final("2025-01", allow_gaps=True)
    story.close("2025-02")
    story.send("tax_status.declared", participant="A", revision=1)
    story.adjust("2025-01")
    story.close("2025-03")
    assert rows(story, "2025-03", claim="K") == ["GEN A 0.00 vatable 0.00 -0.20"]


def test_a_new_party_with_no_status_holds_the_final_run_but_not_the_adjustment(story):
    market(set_mode(story, "2024-01"), undeclared=["C"]).trade(AT, "1000", revision=1, C="0")
    story.final("2025-01", allow_gaps=True)
    story.trade(AT, "1000", revision=2, C="-2")
    story.adjust("2025-01")
    story.surplus("2025-02")
    missing = values_of(story.request("2025-02"), "missing_tax_status")
    assert missing == {"period": "2025-01", "participants": ["C"]}
    story.send("tax_status.declared", participant="C")
    assert rows(story, "2025-02", seller="GEN") == ["GEN C 1200.00 vatable 144.00 0.00"]


def test_lines_billed_while_allocation_was_off_count_as_invoiced_elsewhere(story):
    settled(set_mode(story, "2024-01"), allocation="off")
    story.send("settings.changed", from_period="2025-01", allocation="pro_rata", revision=1)
    assert outdated(story) == []
    story.trade(AT, "1000", revision=1, GEN="12", GEN2="8", A="-10", B="-6", C="-4")
    story.adjust("2025-01")
    story.close("2025-02")
    assert outbox.last_serial(story.log) == 1
    assert headings(story, "2025-02") == [("2025-02-D01-1", None)]
    assert rows(story, "2025-02", seller="GEN", buyer="A") == ["GEN A 3000.00 vatable 360.00 60.00"]


def test_a_tax_correction_waits_while_allocation_is_off(january):
    january.send("settings.changed", from_period="2025-02", allocation="off")
    january.send("settings.changed", from_period="2025-03", allocation="pro_rata")
    january.send("tax_status.declared", participant="C", zero_rated=True, revision=1)
    january.adjust("2025-01")
    january.close("2025-02")
    january.close("2025-03")
    assert rows(january, "2025-03") == ["GEN C 0.00 zero_rated 0.00 -24.00"]


def test_a_replaced_document_does_not_count_as_invoiced(story):
    settled(story).send("tax_status.declared", participant="B", zero_rated=True, revision=1)
    story.adjust("2025-01")
    set_mode(story, "2025-02").trade(AT, "1000", revision=1, GEN="0", GEN2="0")
    story.adjust("2025-01")
    story.close("2025-02")
    assert headings(story, "2025-02")[-1] == ("2025-02-D02-1", "2025-01-D01-2")
    assert rows(story, "2025-02", seller="GEN", buyer="B") == [
        "GEN B -1800.00 zero_rated 0.00 0.00"
    ]


def test_a_period_that_had_a_credit_note_stays_in_that_mode_while_a_claim_is_issued_again(story):
    market(set_mode(story, "2024-01")).approve("K", "10.00")
    story.final("2025-01", allow_gaps=True)
    story.trade(AT, "1000", revision=1, GEN="12", GEN2="8", A="-10", B="-6", C="-4")
    story.adjust("2025-01")
    story.close("2025-02")
    set_mode(story, "2025-03", "reverse_sale")
    story.send("tax_status.declared", participant="A", revision=1)
    story.adjust("2025-01")
    assert rows(story, "2025-01", seller="GEN", buyer="A") == [
        "GEN A 3000.00 vatable 360.00 60.00",
        "GEN A 10.00 vatable 1.20 0.00",
    ]
    story.close("2025-03")
    assert rows(story, "2025-03") == ["GEN A 0.00 vatable 0.00 -120.00"]
    assert (outdated(story), verify(story.log).problems) == ([], [])


def test_the_store_grows_with_the_participants_and_not_with_the_pairs(january):
    january.trade(AT, "1000", revision=1, GEN="7", B="-4")
    january.adjust("2025-01")
    january.close("2025-02")
    (document,) = outbox.next_after(january.log, 1).body.allocation.documents
    stored = [document.cumulative.to_date, *document.cumulative.invoiced]
    assert [len(totals.sales) + len(totals.purchases) for totals in stored] == [5, 5]


@pytest.mark.parametrize(
    ("fault", "member", "owed"),
    [("refund-taxed-as-a-sale", "A", "-2000000.00"), ("transfer-leaves-vat", "W", "0.00")],
)
def test_an_old_stores_documents_verify_and_a_restatement_corrects_them(
    sqlite, fault, member, owed
):
    with open_old_store(fault, sqlite) as story:
        assert verify(story.log).problems == []
        set_mode(story, "2025-03").restate("2025-01")
        story.close("2025-03", lrcc={})
        assert sum(map(Decimal, bill_totals(story, member))) == Decimal(owed)
        verified = verify(story.log)
        assert (verified.problems, verified.errata) == ([], [])
