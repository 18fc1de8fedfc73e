from datetime import datetime
from pathlib import Path

import pytest
from openpyxl import load_workbook

from ledger import LedgerError
from ledger.reports.bills import Bills
from tests.exports.markets import shared
from tests.settlement.allocation.market import market, settled
from tests.settlement.scenario import Scenario
from tests.support import values_of


def written(story, folder, *more):
    """Each member's sheets, as rows with no empty cell."""
    return {
        row["member"]: {
            sheet.title: [[cell for cell in cells if cell is not None] for cells in sheet.values]
            for sheet in load_workbook(row["file"])
        }
        for row in story.view("bills", "2025-01", "--output", str(folder), *more)
    }


def test_a_bill_has_its_particulars_its_members_lines_and_the_operators_signs(story, tmp_path):
    market(story).send(
        "participant.registered", participant="A", role="du", name="Alpha Power", revision=1
    )
    story.send("participant.registered", participant="B", role="du", direct_member="A", revision=1)
    story.final("2025-01", allow_gaps=True)
    bills = written(story, tmp_path / "new" / "bills")
    assert list(bills) == ["A", "C", "GEN", "GEN2"]
    bill, document = bills["A"]["Bill"], bills["A"]["2025-01-D01-1"]
    for row in (
        ["Alpha Power (A)"],
        ["Billing period", "2025-01: 26 December 2024 to 25 January 2025"],
        ["Date", datetime.fromisoformat("2025-02-12")],
        ["Due date", datetime.fromisoformat("2025-02-25")],
        ["A", -5, 0, -5, 0, -5],
        ["B (B)", -3, 0, -3, 0, -3],
        ["B", "Energy", "2025-01", -3000],
        ["Amount due (PHP)", 8516],  # 8,000 with VAT of 360 + 216, less 60 withheld
    ):
        assert row in bill
    assert ["Purchases", -3000, -2000, -5000, -360, 60, -5300, -5] in [row[1:] for row in document]
    assert ["B", "GEN", "Y", "N", "N", "N", 0, 0, 0, -1800, 0, -216, 0, -2016] in document
    assert ["C", "Y", "N", "N", "Y", 0, 1200, 0, 0, 0, 0, -24, 1176] in bills["GEN"][
        "2025-01-D01-1"
    ]
    assert "PRELIMINARY" not in str(bills)

    own = Bills(story.log, "2025-01").build_bill("A", members_pairs=False)
    assert ({row.participant for row in own.documents[0].rows}, str(own.total)) == (
        {"A"},
        "-8516.00",
    )
    assert [*map(str, own.not_shown)] == ["-3000.00", "-216.00", "0.00", "-3216.00"]
    with pytest.raises(LedgerError) as refused:
        written(story, tmp_path, "--participant", "B")
    assert values_of(refused, "billed_through_member") == {"participant": "B", "member": "A"}


def test_a_preliminary_statement_is_marked_wherever_it_is_exported(story, tmp_path):
    market(story, undeclared=["B"]).request("2025-01", "preliminary", allow_gaps=True)
    (sheets,) = written(story, tmp_path, "--participant", "GEN").values()
    assert [rows[0] for rows in sheets.values()] == [
        ["PRELIMINARY: not for invoicing or payment"]
    ] * 2
    assert (tmp_path / "2025-01-PRELIMINARY-GEN.xlsx").exists()
    assert "No tax status is declared yet for B" in str(
        sheets
    ) and "datetime.datetime(2025, 2, 25" not in str(sheets)
    with pytest.raises(LedgerError) as refused:
        story.text("export", "2025-01")
    assert refused.value.code == "no_final_statement"
    assert (
        story.text("export", "2025-01", "--preliminary")
        .splitlines()[1]
        .startswith("PRELIMINARY,A,A,energy")
    )
    story.text("export", "2025-01", "--preliminary", "--output", str(tmp_path / "all.xlsx"))
    assert load_workbook(tmp_path / "all.xlsx")["Totals"]["A2"].value == "PRELIMINARY"


def test_with_allocation_off_a_bill_has_no_tax_and_says_so(story, tmp_path):
    (sheets,) = written(settled(story, allocation="off"), tmp_path, "--participant", "GEN").values()
    assert (
        list(sheets) == ["Bill"] and ["Amount receivable, before any tax", 6000] in sheets["Bill"]
    )


def test_any_id_gets_a_file_of_its_own_in_the_folder_and_stays_text(sqlite, tmp_path):
    names = ["DU-A", "du-a", "../up", "=1+1", "电", "<r>A&P</r>"]
    story = Scenario(None, shared(sqlite, "60", dict.fromkeys(names, "1")))
    rows = story.view("bills", "2025-01", "--output", str(folder := tmp_path / "bills"))
    assert len({path.name.casefold() for path in folder.iterdir()}) == len(names)
    for row in rows:
        cell = load_workbook(row["file"])["Bill"]["A7"]
        assert (Path(row["file"]).parent, cell.value, cell.data_type) == (
            folder,
            row["member"],
            "s",
        )
