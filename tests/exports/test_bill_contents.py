"""What a bill says about its parties, its energy and its corrections."""

from pathlib import Path

from openpyxl import load_workbook

from ledger import Ledger
from ledger.exports import bill_files
from ledger.messages.codec import to_builtins
from ledger.reports.bills import Bills
from tests.exports.markets import shared
from tests.exports.test_bills import written
from tests.settlement.allocation.market import AT, market, settled
from tests.settlement.known_faults import import_fault, open_old_store
from tests.settlement.trading.metering import data, register, serve

EXAMPLE = Path(__file__).parents[2] / "examples" / "meters"


def energy_of(story, member, period="2025-01"):
    """Return each resource's metered, estimated, total, contracted and spot MWh."""
    resources = Bills(story.log, period).build_bill(member).resources
    return {energy.resource: [mwh.decimal for mwh in energy.figures] for energy in resources}


def test_the_parties_details_are_those_of_the_bills_period(story, tmp_path):
    settled(story).send("issuer.declared", name="Old Operator")
    issuer = {"tin": "000-9", "address": "9 Road", "payment_instructions": "=Pay the bank"}
    story.send("issuer.declared", name="Operator", from_period="2025-01", **issuer)
    story.send("issuer.declared", name="Next Operator", from_period="2025-02")
    details = {"name": "Alpha", "tin": "000-1", "address": "1 Road"}
    story.send("participant.registered", participant="A", role="du", revision=1, **details)
    story.send("participant.registered", participant="A", role="du", from_period="2025-01")
    bills = written(story, tmp_path)
    rows = bills["A"]["Bill"]
    start = rows.index(["Member", "Issued by"]) + 1
    expected = [["Alpha (A)", "Operator"], ["1 Road", "9 Road"], ["TIN 000-1", "TIN 000-9"]]
    assert rows[start : start + 3] == expected
    assert ["Payment", "=Pay the bank"] in rows
    assert ["A", "Alpha", "000-1"] in [row[:3] for row in bills["GEN"]["2025-01-D01-1"]]
    assert story.status()["outdated"] == []


def test_the_examples_tables_give_the_issuer_and_the_members_details(sqlite, tmp_path):
    with Ledger(sqlite, create=True) as ledger:
        ledger.import_files(EXAMPLE)
        ledger.settle("2025-03")
        (bill,) = ledger.bills("2025-03", tmp_path / "bills", participant="GENCO")
    cells = {cell for row in load_workbook(bill["file"])["Bill"].values for cell in row}
    assert {"Sample Market Operator (fictional)", "TIN 000-000-001-00000"} <= cells


def test_each_bill_has_a_number_and_a_new_one_when_its_taxes_are_corrected(story):
    bills = Bills(settled(story).log, "2025-01")
    assert [bills.build_bill(member).number for member in ("A", "GEN2")] == [
        "2025-01-B0001-1",
        "2025-01-B0005-1",
    ]
    story.send("tax_status.declared", participant="A", revision=1)
    story.adjust("2025-01")
    bill = Bills(story.log, "2025-01").build_bill("A")
    assert (bill.number, bill.replaces) == ("2025-01-B0001-2", "2025-01-B0001-1")


def test_energy_is_that_of_the_run_and_is_split_into_contracted_and_spot(story):
    contract = {"seller": "GEN", "buyer": "A", "interval_end": f"{AT}:00+08:00", "mwh": "2"}
    market(story).send("contracts.declared", rows=[contract])
    story.final("2025-01", allow_gaps=True)
    story.send("contracts.declared", rows=[contract | {"mwh": "4"}], revision=1)
    assert energy_of(story, "A") == {"A": [-5, 0, -5, -2, -3]}
    assert energy_of(story, "GEN") == {"GEN": [6, 0, 6, 2, 4]}


def test_a_resource_that_is_sold_is_on_each_owners_bill_for_its_own_time(story):
    sale = {"resource": "A", "region": "LUZON", "from": "2025-01-06T12:00:00+08:00"}
    market(story).send("resource.registered", participant="B", **sale)
    story.trade("2025-01-06T12:05", "1000", GEN="7", A="-7")
    story.final("2025-01", allow_gaps=True)
    assert energy_of(story, "A") == {"A": [-5, 0, -5, 0, -5]}
    assert energy_of(story, "B") == {"A": [-7, 0, -7, 0, -7], "B": [-3, 0, -3, 0, -3]}


def test_estimates_are_listed_by_method_with_the_missing_intervals(story, tmp_path):
    serve(story.open("2025-03"), "a", "A")
    story.send("settings.changed", from_period="2025-01", estimation="auto")
    register(story, "M")
    register(story, "SPARE", backup_for="M")
    data(story, "M", 3000, time="10:15", minutes=15)
    data(story, "M", 600, time="10:30", minutes=15, estimated=True)
    data(story, "SPARE", 1500, time="10:45", minutes=15)
    story.final("2025-03", allow_gaps=True)
    (row,) = story.view("bills", "2025-03", "--output", str(tmp_path))
    sheet = load_workbook(row["file"])["Bill"]
    rows = [[cell for cell in cells if cell is not None] for cells in sheet.values]
    assert ["a", -3, -2.1, -5.1, 0, -5.1] in rows
    assert ["a", "From the backup meter", -1.5] in rows
    assert ["a", "By the metering provider", -0.6] in rows
    (energy,) = to_builtins(Bills(story.log, "2025-03").build_bill("A").resources)
    assert energy["missing_intervals"] == 3


def test_corrections_are_apart_from_the_current_period(story, tmp_path):
    story.open().close("2025-01", "400.00")
    story.surplus("2025-01", "400.00", {"A": "1.00", "B": "1.00"}, revision=1)
    story.adjust("2025-01")
    story.close("2025-02", "40.00")
    (row,) = story.view("bills", "2025-02", "--output", str(tmp_path), "--participant", "A")
    summary = {
        cells[0]: cells[4:] for cells in load_workbook(row["file"])["Bill"].values if any(cells[4:])
    }
    # The figures are a charge and a credit. A's rebate for January falls from 300 to 200.
    assert summary["Current period, 2025-02"] == (None, 30)
    assert summary["Corrections and other amounts of earlier periods"] == (100, None)
    assert summary["Amount due, before any tax"] == (70, None)


def test_accrued_compensation_is_shown_apart_and_does_not_offset_what_is_due(story, tmp_path):
    approval = {"category": "must_run", "period": "2024-12", "date": "2024-12-20"}
    market(story).send("settings.changed", from_period="2024-01", rate_impact_limit="10")
    story.send(
        "compensation.approved",
        claim="K",
        claimant="B",
        amount="10000",
        shares={"A": "1"},
        **approval,
    )
    story.final("2025-01", allow_gaps=True)
    rows = written(story, tmp_path)["B"]["Bill"]
    # B owes 3,216 for energy. The claim's VAT is 1,200, and A withholds 200.
    assert rows[2] == ["Amount due (PHP)", 2216]
    assert rows[4][1] == 10000
    assert ["Total, with accrued compensation", 7784] in rows
    (listed,) = story.view("bills", "2025-01", "--output", str(tmp_path), "--participant", "B")
    assert (listed["total"], listed["payable"]) == ("7784.00", "-2216.00")


def test_an_accrual_that_moves_between_members_is_payable_on_neither_bill(story):
    import_fault(story, "accrual-becomes-payable")
    bills = Bills(story.log, "2025-02")
    amounts = {
        bill.member: (bill.accrued.decimal, bill.payable.decimal)
        for bill in map(bills.build_bill, ("S", "W"))
    }
    # S is also owed 1,000,000 for February's own energy.
    assert amounts == {"S": (700_000, 2_000_000), "W": (-700_000, -1_000_000)}


def test_a_period_that_an_earlier_release_settled_has_bills(sqlite, tmp_path):
    with open_old_store("refund-taxed-as-a-sale", sqlite) as story:
        period = story.status()["periods"][0]["period"]
        bills = Bills(story.log, period)
        for bill in map(bills.build_bill, bills.members):
            recorded = [(own.injection_mwh + own.withdrawal_mwh).decimal for own in bill.energy]
            assert (
                sum(energy.settled_mwh.decimal for energy in bill.resources) == sum(recorded) != 0
            )
        assert len(story.view("bills", period, "--output", str(tmp_path / "bills"))) > 1


def test_worker_processes_write_every_bill(sqlite, tmp_path, monkeypatch):
    shared(sqlite, "60", {"A": "1", "B": "2", "C": "3"})
    monkeypatch.setattr(bill_files, "_MIN_BILLS_PER_PROCESS", 1)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    with Ledger(sqlite, read_only=True) as ledger:
        bills = ledger.bills("2025-01", tmp_path / "bills")
    amounts = {bill["member"]: load_workbook(bill["file"])["Bill"]["E3"].value for bill in bills}
    assert list(amounts.items()) == [("A", 10), ("B", 20), ("C", 30)]
