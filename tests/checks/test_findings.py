"""Findings' ids, the check of tax rates, and what becomes of a check that fails."""

from datetime import date

import msgspec
import pytest

from ledger.checks import catalog
from ledger.domain.review import Finding, finding_id
from ledger.messages.facts import SettingsChanged
from ledger.rules.money import Quantity
from tests.checks.month import JUNE, all_findings, findings, send


def test_an_id_depends_on_the_check_and_the_set_of_subjects():
    # The SHA-256 of ["meter_dead", ["A", "B"]] begins with these digits.
    assert finding_id("meter_dead", ["B", "A", "B"]) == "meter_dead-cb54b5c5c28c"
    others = [("meter_size", ["A", "B"]), ("meter_dead", ["A"]), ("meter_dead", ["A, B"])]
    assert len({finding_id(*other) for other in others} | {"meter_dead-cb54b5c5c28c"}) == 4


def test_a_finding_that_was_stored_without_an_id_gets_one():
    stored = {"check": "meter_dead", "period": JUNE, "message": "m", "remedy": "r"}
    finding = msgspec.convert({**stored, "subjects": ["A", "B"]}, Finding)
    assert finding.id == finding.as_diagnostic().values["finding"] == "meter_dead-cb54b5c5c28c"


def set_taxes(log, vat, ewt, allocation="pro_rata"):
    rates = {"vat_percent": Quantity.parse(vat), "ewt_percent": Quantity.parse(ewt)}
    send(log, SettingsChanged(from_period=JUNE, allocation=allocation, **rates))


@pytest.mark.parametrize(
    ("vat", "ewt", "allocation", "checks"),
    [
        ("12", "2", "pro_rata", []),
        ("10", "1", "pro_rata", []),
        ("0.12", "0.02", "pro_rata", ["tax_rates"]),
        ("12", "0.02", "pro_rata", ["tax_rates"]),
        ("1.12", "2", "pro_rata", ["tax_rates"]),
        ("2", "12", "pro_rata", ["tax_rates"]),
        ("0.12", "0.02", "off", []),
    ],
)
def test_tax_rates_are_checked_while_documents_are_issued(log, june, vat, ewt, allocation, checks):
    june.send(log)
    set_taxes(log, vat, ewt, allocation)
    assert [finding.check for finding in all_findings(log)] == checks


def test_a_wrong_vat_rate_puts_the_vat_on_the_spot_sales_at_stake(log, june):
    june.contracts = {}
    june.send(log)
    set_taxes(log, "0.12", "2")
    sales = sum(max(0, value) for value in (june.mwh * june.price).sum(axis=(0, 1)))
    finding = findings(log)["tax_rates"]
    assert finding.diagnostic.values == {"setting": "vat_percent", "percent": "0.120000"}
    assert float(finding.pesos.exact) == pytest.approx(sales * 0.1188, rel=0.02)
    assert finding.first_date == date(2025, 5, 26) and finding.messages


def test_a_fault_in_a_check_is_a_finding_and_the_other_checks_still_run(log, june, monkeypatch):
    monkeypatch.setitem(catalog.CHECKS, "empty", lambda context: [1 // 0])
    june["L3"] *= 2
    june.send(log)
    found = findings(log)
    assert found["empty"].diagnostic.code == "check_failed" and "meter_size" in found
