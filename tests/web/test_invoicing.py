"""Documents, pairs and bills.

In February GEN sells 102,000 and GEN-2 80,000, and DU-A buys 34,000 of those 182,000.
"""

import html
import io
import re
from decimal import Decimal

import openpyxl
import pytest

from ledger import Ledger
from ledger.web import pages
from tests.web.market import ODD
from tests.web.visiting import bearer, words

FEBRUARY = "/periods/2025-02"


def test_a_statement_lists_its_documents_and_their_parties(invoiced_site):
    found = invoiced_site.get(f"/api{FEBRUARY}/documents?q=gen").json()
    assert [(each["number"], each["subject"]) for each in found["issue"]["documents"]] == [
        ("2025-02-D01-1", "trading in 2025-02"),
        ("2025-02-D02-1", "trading in 2025-01"),
        ("2025-02-D03-1", "claim C-1 of 2025-01"),
    ]
    assert found["issue"]["due_date"] == "2025-03-25"
    assert [(each["participant"], each["net"]) for each in found["parties"]["items"][:2]] == [
        ("GEN", "102000.00"),
        ("GEN-2", "80000.00"),
    ]
    assert "GEN-2 2025-02-D01-1 Non-vatable 80,000.00" in words(
        invoiced_site.get(f"{FEBRUARY}/documents")
    )


def test_a_pair_shows_its_taxes_and_opens_its_explanation(invoiced_site):
    page = invoiced_site.get(f"{FEBRUARY}/pairs?participant=GEN&q=du-")
    assert "GEN DU-A Vatable 19,054.95 2,286.59 381.10 20,960.44" in words(page)
    assert "RIVAL" not in page.text
    link = re.search(r'href="([^"]*)">20,960.44', page.text)[1].replace("&amp;", "&")
    assert "102000.00 × 34000.00 / 182000.00" in invoiced_site.get(link).text


def test_the_pages_of_pairs_add_up_to_what_the_command_gives(invoiced_site, invoiced_market):
    with Ledger(invoiced_market, read_only=True) as ledger:
        rows = ledger.allocation("2025-02", participant="GEN")["rows"]
    url = f"/api{FEBRUARY}/pairs?participant=GEN&limit=4&offset="
    found = [invoiced_site.get(f"{url}{offset}").json() for offset in (0, 4, 8)]
    assert found[0]["pairs"]["total"] == len(rows) > 4
    assert [row for page in found for row in page["pairs"]["items"]] == rows
    assert found[2]["totals"][0]["sales"]["amount"] == "102000.00"


def test_a_replaced_issue_says_so_and_keeps_its_own_taxes(invoiced_site):
    """RIVAL was declared a withholding agent after January's final run."""
    url = "/periods/2025-01/pairs?participant=RIVAL"
    first, standing = (invoiced_site.get(f"/api{url}{more}").json() for more in ("&issue=1", ""))
    assert (first["totals"][0]["purchases"]["ewt"], first["issue"]["latest_issue"]) == ("0.00", 2)
    assert Decimal(standing["totals"][0]["purchases"]["ewt"]) > 0
    assert standing["issue"]["documents"][0]["replaces"] == "2025-01-D01-1"
    page = invoiced_site.get(f"{url}&issue=1").text
    assert "These documents were replaced" in page and "counterparty=GEN&amp;issue=1" in page
    assert "were replaced" not in invoiced_site.get(url).text


def test_a_bill_as_of_an_earlier_position_has_the_documents_that_stood_then(invoiced_site):
    issued = invoiced_site.get("/api/events?type=wesm.statement.issued").json()["items"][-1][
        "position"
    ]
    url = "/api/periods/2025-01/bill?participant=RIVAL"
    then, now = (invoiced_site.get(url + more).json() for more in (f"&as_of={issued + 1}", ""))
    assert [bill["documents"][0]["number"] for bill in (then, now)] == [
        "2025-01-D01-1",
        "2025-01-D01-2",
    ]


def test_a_bill_has_the_name_the_dates_the_energy_and_the_operators_columns(invoiced_site):
    text = words(invoiced_site.get(f"{FEBRUARY}/bill?participant=DU-A"))
    for expected in (
        "Bill 2025-02-B0002-1 Billing period 2025-02",
        "Date 2025-03-10 Amount due PHP ",
        "Due date 2025-03-25 Member Abra Light & Power (DU-A)",
        "LOAD-A -17.000 0.000 -17.000 0.000 -17.000",
        "Energy -35,700.00",
        "GEN Bataan Generation N N N N 0.00 0.00 0.00 -19,054.95 0.00 -2,286.59 381.10 -20,960.44",
        "GEN-2 N N Y N 0.00 0.00 0.00 0.00 -14,945.05 0.00 298.90 -14,646.15",
        "Total -19,054.95 -14,945.05 -34,000.00 -2,286.59 680.00 -35,606.59",
    ):
        assert expected in text
    assert "PRELIMINARY" not in text


def test_a_preliminary_bill_is_marked_on_each_sheet_and_in_its_files_name(invoiced_site):
    url, query = "/periods/2025-03/bill", {"participant": ODD}
    page = invoiced_site.get(url, params=query)
    assert page.text.count("PRELIMINARY: not for invoicing") == page.text.count("<article") > 1
    file = invoiced_site.get(f"/api{url}/export", params=query)
    assert re.fullmatch(
        r'attachment; filename="wesm-2025-03-PRELIMINARY-[\w-]+.xlsx"',
        file.headers["content-disposition"],
    )
    assert openpyxl.load_workbook(io.BytesIO(file.content)).sheetnames[0] == "Bill"


def test_a_document_too_long_for_a_page_keeps_its_cover_and_points_to_the_workbook(
    invoiced_site, monkeypatch
):
    monkeypatch.setattr(pages, "MAX_BILL_ROWS", 3)
    text = words(invoiced_site.get(f"{FEBRUARY}/bill?participant=GEN"))
    assert "has 4 rows" in text and "102,000.00" in text


def test_a_supplier_gets_its_members_lines_and_total_but_not_their_pairs(invoiced_guarded, tokens):
    url = f"{FEBRUARY}/bill?participant=DWS-1"
    supplier, auditor = (bearer(tokens[1][who]) for who in ("DWS-1", None))
    own, whole = (
        invoiced_guarded.get(f"/api{url}", headers=each).json() for each in (supplier, auditor)
    )
    assert (own["documents"], own["lines"], own["total"]) == ([], whole["lines"], whole["total"])
    assert "Your members' documents" in words(invoiced_guarded.get(url, headers=supplier))


def test_with_allocation_off_a_bill_has_only_its_lines(site):
    text = words(site.get("/periods/2025-01/bill?participant=DU-A"))
    assert "Amount receivable, before any tax PHP 99,999.10" in text
    assert "Counterparties" not in text
    assert "/documents" not in site.get("/periods/2025-01").text
    assert site.get("/api/periods/2025-01/documents").json()["code"] == "allocation_off"


@pytest.mark.parametrize(
    ("url", "status", "code"),
    [
        ("2025-02/pairs", 400, "invalid_parameter"),
        ("2025-02/pairs?participant=gen", 404, "participant_not_on_statement"),
        ("2025-02/documents?issue=2", 404, "unknown_issue"),
        ("2025-02/documents?issue=0", 400, "invalid_parameter"),
        ("2025-02/pair?participant=GEN&counterparty=GEN-2", 404, "no_such_pair"),
        ("2025-02/bill?participant=EC", 404, "billed_through_member"),
        ("2025-04/bill?participant=GEN", 404, "no_statement"),
        ("2031-01/metering", 404, "no_readings"),
    ],
)
def test_what_is_not_there_is_reported_with_its_cause(invoiced_guarded, tokens, url, status, code):
    auditor = bearer(tokens[1][None])
    answer = invoiced_guarded.get(f"/api/periods/{url}", headers=auditor)
    assert (answer.status_code, answer.json()["code"]) == (status, code)
    page = invoiced_guarded.get(f"/periods/{url}", headers=auditor)
    message = re.split(r"\.( |$)", answer.json()["detail"])[0]
    assert page.status_code == status and message.lower() in html.unescape(page.text).lower()
