"""Credit notes and moved taxes, on the pages and in the bills' workbooks."""

import io

import openpyxl

from tests.settlement.known_faults import import_fault
from tests.web.visiting import client_of, words

FEBRUARY = "/periods/2025-02"


def read_workbook(site, member):
    """Return the text and numbers in a member's February workbook, as a list of rows."""
    response = site.get(f"/api{FEBRUARY}/bill/export?participant={member}")
    workbook = openpyxl.load_workbook(io.BytesIO(response.content))
    return [
        [cell for cell in row if cell is not None] for sheet in workbook for row in sheet.values
    ]


def test_a_credit_note_names_the_document_that_it_corrects(story):
    import_fault(story, "refund-taxed-as-a-sale", correction_documents="credit_note")
    with client_of(story.path) as site:
        _, heading = site.get(f"/api{FEBRUARY}/documents").json()["issue"]["documents"]
        assert heading["corrects"] == "2025-01-D01-1"
        for page in ("documents", "pairs?participant=A", "bill?participant=A"):
            assert "2025-01-D01-1" in words(site.get(f"{FEBRUARY}/{page}"))
        assert "G A Zero-rated -9,000,000.00" in words(site.get(f"{FEBRUARY}/pairs?participant=A"))
        explanation = words(site.get(f"{FEBRUARY}/pair?participant=A&counterparty=G"))
        assert "-10,000,000.00" in explanation
        assert ["Corrects", "2025-01-D01-1"] in read_workbook(site, "A")


def test_the_wrong_members_bill_shows_the_taxes_that_it_gets_back(story):
    import_fault(story, "transfer-leaves-vat", correction_documents="credit_note")
    with client_of(story.path) as site:
        bill = site.get(f"/api{FEBRUARY}/bill?participant=W").json()
        assert (bill["vat"], bill["total"]) == ("120000.00", "1120000.00")
        page = words(site.get(f"{FEBRUARY}/bill?participant=W"))
        assert "120,000.00 0.00 120,000.00" in page
        (row,) = [row for row in read_workbook(site, "W") if row[:1] == ["2025-02-D02-1"]]
        assert row[2:] == [0, 120000, 0, 120000]
