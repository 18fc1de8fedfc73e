"""Payments that include tax, and compensation that moves between direct members."""

import csv

import pytest

from ledger.audit.verify import verify
from ledger.service.templates import format_template
from tests.settlement.allocation.market import market
from tests.settlement.known_faults import FAULTS, import_fault, open_old_store
from tests.settlement.scenario import coded
from tests.support import command


def transfers(story, period):
    return {
        (line["billed_to"], line["kind"], line.get("claim")): line["amount"]
        for line in story.statement(period)["lines"]
        if line["kind"].endswith("_transfer")
    }


def test_uncollected_compensation_moves_apart_from_what_is_payable(story):
    import_fault(story, "accrual-becomes-payable")
    assert transfers(story, "2025-02") == {
        ("S", "member_transfer", None): "1000000.00",
        ("W", "member_transfer", None): "-1000000.00",
        ("S", "accrual_transfer", "C"): "700000.00",
        ("W", "accrual_transfer", "C"): "-700000.00",
    }
    assert "700000.00" in story.explained("2025-02", "S")
    story.restate("2025-01")
    assert story.close("2025-03", lrcc={}) == {}
    assert story.claim("C")["billed"] == "700000.00"


def test_an_old_store_that_made_the_accrual_payable_is_reported_and_restated(sqlite):
    with open_old_store("accrual-becomes-payable", sqlite) as story:
        assert verify(story.log).problems
        story.restate("2025-01")
        story.close("2025-03", lrcc={})
        assert transfers(story, "2025-03") == {
            ("S", "member_transfer", None): "-700000.00",
            ("W", "member_transfer", None): "700000.00",
            ("S", "accrual_transfer", "C"): "700000.00",
            ("W", "accrual_transfer", "C"): "-700000.00",
        }
        assert verify(story.log).problems == []


def test_import_and_status_warn_of_an_excess_that_equals_the_tax(story):
    imported = command("import", FAULTS / "payment-with-vat.jsonl", "--db", story.path)
    assert "40000.00" in imported.stderr
    expected = {"participant": "A", "excess": "40000.00"}
    assert coded(story.status())["payment_includes_tax"] == expected


@pytest.mark.parametrize(
    ("paid", "is_warned"),
    [("1100.00", True), ("1120.00", True), ("1000.00", False), ("1105.00", False)],
)
def test_the_tax_is_the_vat_with_or_without_the_withholding(story, paid, is_warned):
    market(story).approve("K", "1000.00")
    story.send("settings.changed", from_period="2024-01", rate_impact_limit="1")
    story.final("2025-01", allow_gaps=True)
    story.send("payment.received", payment="1", participant="A", date="2025-02-20", amount=paid)
    assert ("payment_includes_tax" in coded(story.status())) == is_warned


def test_the_templates_say_that_payments_are_before_tax_and_choose_credit_notes():
    assert "before tax" in format_template("payments")
    (settings,) = csv.DictReader(format_template("settings").splitlines())
    assert settings["correction_documents"] == "credit_note"
