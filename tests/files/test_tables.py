"""Telling a table's kind from its columns, and taking it whole or not at all."""

import pytest

from ledger.errors import LedgerError
from ledger.files.importing.consumption import read_consumption
from ledger.files.importing.figures import read_figures
from ledger.files.importing.reader import read
from ledger.files.layouts import templates
from ledger.files.layouts.catalog import FACT_KINDS, INTERVAL_KINDS, LAYOUTS
from ledger.files.options import ImportOptions
from tests.files.reading import place, refusal, saved, taken
from tests.support import codes, values_of

READINGS = "resource,interval_end,mwh\nA,2025-03-03 10:05,1.5\n"
TYPES = (
    {kind: fact.TYPE for kind, fact in FACT_KINDS.items()}
    | {kind: rows.type for kind, rows in INTERVAL_KINDS.items()}
    | {"consumption": "wesm.consumption.recorded"}
)


@pytest.fixture
def table(tmp_path):
    return lambda text: saved(tmp_path / "a.csv", text)


@pytest.mark.parametrize("kind", sorted(LAYOUTS.keys() - {"figures", "pairs"}))
def test_every_template_is_recognised_as_its_own_kind_in_both_formats(kind, tmp_path):
    notices = []
    for name in ("a.csv", "a.xlsx"):
        templates.write(LAYOUTS[kind], tmp_path / name)
    assert [*taken(tmp_path / "a.csv", notices)] == [TYPES[kind].removeprefix("wesm.")]
    assert taken(tmp_path / "a.xlsx", notices) == taken(tmp_path / "a.csv")
    assert notices == []


def test_a_fact_takes_a_row_for_each_participant(table):
    path = table(
        "period,surplus,participant,lrcc,energy (kWh)\n2025-04,900,A,30,1500\n2025-04,,B,10,\n"
    )
    assert taken(path)["surplus.computed"] == [
        {
            "period": "2025-04",
            "amount": "900.00",
            "lrcc": {"A": "30.00", "B": "10.00"},
            "energy_mwh": {"A": "1.500000"},
        }
    ]


def test_figures_to_reconcile_are_read_for_their_command_and_never_imported(table):
    path = table('Participant;Kind;Amount\nDU-A;Line Rental;"(1.234,50)"\n')
    (figure,) = read_figures(path, ImportOptions())
    assert (figure.participant, figure.kind, str(figure.amount)) == (
        "DU-A",
        "line_rental",
        "-1234.50",
    )
    assert refusal(path).code == "figures_not_imported"


def test_errors_are_listed_together_by_row_and_column(table):
    problem = refusal(table(READINGS + "B,soon,1\nC,2025-03-03 10:05,\nD,2025-03-03 10:06,1\n"))
    assert problem.values["rows"] == ["3", "4", "5"]
    assert problem.values["columns"] == ["interval_end", "mwh", "interval_end"]
    assert problem.values["codes"] == ["invalid_date", "missing_value", "off_grid"]


def test_the_list_of_errors_stops_at_twenty(table):
    problem = refusal(table(READINGS + "B,2025-03-03 10:05,none\n" * 5000))
    assert problem.values["rows"] == [str(row) for row in range(3, 23)]


@pytest.mark.parametrize(
    "row", ["Total,,1.5", ",,1.5", "Grand total,,1.5", "TOTAL,2025-03-03 10:05,1.5"]
)
def test_a_totals_row_needs_the_flag(table, row):
    path = table(f"{READINGS}{row}\n")
    assert place(refusal(path)) == ("totals_row", 3, None)
    assert [row["resource"] for row in taken(path, totals="skip")["readings.recorded"]] == ["A"]


def test_a_resource_named_total_can_be_kept(table):
    rows = taken(table(READINGS + "Total,2025-03-03 10:05,2\n"), totals="keep")["readings.recorded"]
    assert [row["resource"] for row in rows] == ["A", "Total"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (READINGS + "B,2025-03-03 10:05,1,234.50\n", "too_many_cells"),
        (READINGS + "A,2025-03-03 10:05,2\n", "conflicting_rows"),
        (READINGS + 'B,2025-03-03 10:05,"2\n', "malformed_csv"),
        (READINGS.replace("mwh", "mwh,kwh"), "duplicate_column"),
        (READINGS.replace("mwh", "mwh,unit").replace("1.5", "1.5,kWh"), "significant_column"),
        (
            READINGS.replace("mwh", "output"),
            "missing_columns",
        ),
        (READINGS.replace("mwh", "mwh,price"), "ambiguous_kind"),
        (READINGS.replace("mwh", "price,congestoin"), "misspelt_column"),
        ("period,balance\n2025-03,1\n2025-03,2\n", "conflicting_values"),
        ("effective,percent\n2025-03-03,550\n", "percent_out_of_range"),
        ("participant,role\nA,retailer\n", "unknown_choice"),
        ("Dear all,\nthe readings follow.\n", "no_header"),
        ("", "empty_file"),
        (b"\xd0\xcf\x11\xe0 old", "damaged_workbook"),
        (b"PK\x03\x04 half", "damaged_zip"),
        (b"PAR1 half", "damaged_parquet"),
    ],
)
def test_a_table_that_could_be_misread_is_refused_with_the_cause(table, text, cause):
    assert refusal(table(text)).code == cause


def test_the_kind_can_be_named(table):
    path = table("resource,interval_end,mwh,price\nA,2025-03-03 10:05,1.5,4000\n")
    assert taken(path, kind="prices")["prices.published"][0]["price"] == "4000"


def test_unread_columns_and_repeated_rows_are_announced(table):
    notices = []
    taken(table(READINGS.replace("mwh", "mwh,remark") + "A,2025-03-03 10:05,1.50\n"), notices)
    assert values_of(notices, "unread_columns")["columns"] == ["remark"]
    repeat = values_of(notices, "repeated_rows")
    assert (repeat["row"], repeat["other_row"]) == (3, 2)


def test_a_grid_in_another_case_is_announced_since_ids_are_case_sensitive(table):
    notices = []
    assert taken(table("resource,participant,region\nA,B,Luzon\n"), notices)
    assert codes(notices) == ["region_case_differs"]


def test_a_month_with_no_rate_is_skipped_with_a_notice(table):
    notices = []
    rates = taken(table("month,rate_percent_per_annum\n2024-01,5.1\n2024-02,\n"), notices)[
        "tbill.published"
    ]
    assert rates == [{"effective": "2024-01-01", "percent": "5.100000"}]
    assert values_of(notices, "tbill_row_skipped")["row"] == 3


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("02,2025-01,-1", ("negative_consumption", 3, "kwh")),
        ("02,2025-01,lots", ("invalid_number", 3, "kwh")),
        ("02,2025-01,", ("missing_value", 3, "kwh")),
        ("02,2025-13,5", ("invalid_period", 3, "period")),
        (",2025-01,5", ("missing_value", 3, "customer")),
        ("1.2E+11,2025-01,5", ("rounded_id", 3, "customer")),
    ],
)
def test_a_bad_row_of_consumption_is_named_for_import_and_for_redistribute(table, row, cause):
    path = table(f"customer,period,kwh\n01,2025-01,5\n{row}\n")
    assert place(refusal(path, participant="DU", received="2025-05-20")) == cause
    with pytest.raises(LedgerError) as raised:
        list(read_consumption(path, ImportOptions()))
    assert place(raised.value.diagnostic) == cause


def test_a_customer_twice_in_a_month_is_refused(table):
    path = table("customer,period,kwh\n01,2025-01,5\n1,2025-01,5\n01,2025-01,5\n")
    problem = refusal(path, participant="DU", received="2025-05-20")
    assert (problem.values["rows"], problem.values["columns"]) == (["4"], ["customer"])


def test_a_table_that_is_read_in_parts_keeps_its_rows_lines_and_ids(table, monkeypatch):
    rows = [f"R{n // 3},2025-03-03 10:{n % 3 * 5:02},{n},{n % 2}\n" for n in range(20)]
    path = table("resource,interval_end,mwh,revision\n" + "".join(rows))
    whole = list(read([path], ImportOptions(), lambda notice: None))

    monkeypatch.setattr("ledger.files.formats.text._MAX_BLOCK_LINES", 4)
    in_parts = list(read([path], ImportOptions(), lambda notice: None))

    assert [message.id for message in in_parts] == [message.id for message in whole]
    assert [message.revision for message in in_parts] == [0, 1]
    for message in in_parts:
        numbers = range(message.revision, 20, 2)
        joined = message.rows
        assert [joined.keys[key] for key in joined.key] == [f"R{n // 3}" for n in numbers]
        assert joined.values["mwh"].tolist() == [n * 10**6 for n in numbers]
        assert joined.line.tolist() == [n + 2 for n in numbers]
