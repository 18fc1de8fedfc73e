"""Telling a table's kind from its columns, and taking it whole or not at all."""

import pytest

from ledger.errors import LedgerError
from ledger.files.importing.consumption import read_consumption
from ledger.files.importing.figures import read_figures
from ledger.files.layouts import templates
from ledger.files.layouts.catalog import FACT_KINDS, INTERVAL_KINDS, LAYOUTS
from ledger.files.options import ImportOptions
from tests.files.reading import refusal, saved, taken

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
    assert "reconcile" in refusal(path)


def test_errors_are_listed_together_by_row_and_column(table):
    reason = refusal(table(READINGS + "B,soon,1\nC,2025-03-03 10:05,\nD,2025-03-03 10:06,1\n"))
    places = [line.split(":")[0].strip() for line in reason.splitlines()[1:]]
    assert places == [
        "row 3, column `interval_end`",
        "row 4, column `mwh`",
        "row 5, column `interval_end`",
    ]


def test_the_list_of_errors_stops_at_twenty(table):
    reason = refusal(table(READINGS + "B,2025-03-03 10:05,none\n" * 5000))
    assert reason.count("column `mwh`") == 20 and "and more" in reason


@pytest.mark.parametrize(
    "row", ["Total,,1.5", ",,1.5", "Grand total,,1.5", "TOTAL,2025-03-03 10:05,1.5"]
)
def test_a_totals_row_needs_the_flag(table, row):
    path = table(f"{READINGS}{row}\n")
    assert "row 3: it looks like a totals row; give --totals skip" in refusal(path)
    assert [row["resource"] for row in taken(path, totals="skip")["readings.recorded"]] == ["A"]


def test_a_resource_named_total_can_be_kept(table):
    rows = taken(table(READINGS + "Total,2025-03-03 10:05,2\n"), totals="keep")["readings.recorded"]
    assert [row["resource"] for row in rows] == ["A", "Total"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (READINGS + "B,2025-03-03 10:05,1,234.50\n", "row 3: it has more cells than the header"),
        (READINGS + "A,2025-03-03 10:05,2\n", "row 3: row 2 has the same resource and interval"),
        (READINGS + 'B,2025-03-03 10:05,"2\n', "row 3 is not valid CSV"),
        (READINGS.replace("mwh", "mwh,kwh"), "keep only one"),
        (READINGS.replace("mwh", "mwh,unit").replace("1.5", "1.5,kWh"), "`unit` would not be read"),
        (
            READINGS.replace("mwh", "output"),
            "lacks `mwh` (not known: `output`); if it has another name",
        ),
        (READINGS.replace("mwh", "mwh,price"), "--kind readings or --kind prices"),
        (READINGS.replace("mwh", "price,congestoin"), "may be `congestion` misspelt"),
        ("period,balance\n2025-03,1\n2025-03,2\n", "row 2 gives a different value"),
        ("effective,percent\n2025-03-03,550\n", "give 0 to 100"),
        ("participant,role\nA,retailer\n", "give one of du, dws, generator, other"),
        ("Dear all,\nthe readings follow.\n", "no header of a known table"),
        ("", "is empty"),
        (b"\xd0\xcf\x11\xe0 old", "workbook is damaged"),
        (b"PK\x03\x04 half", "zip is damaged"),
        (b"PAR1 half", "Parquet file is damaged"),
    ],
)
def test_a_table_that_could_be_misread_is_refused_with_the_cause(table, text, cause):
    assert cause in refusal(table(text))


def test_the_kind_can_be_named(table):
    path = table("resource,interval_end,mwh,price\nA,2025-03-03 10:05,1.5,4000\n")
    assert taken(path, kind="prices")["prices.published"][0]["price"] == "4000"


def test_unread_columns_and_repeated_rows_are_announced(table):
    notices = []
    taken(table(READINGS.replace("mwh", "mwh,remark") + "A,2025-03-03 10:05,1.50\n"), notices)
    assert "columns not read: remark" in notices[0] and "row 3 repeats row 2" in notices[1]


def test_a_grid_in_another_case_is_announced_since_ids_are_case_sensitive(table):
    notices = []
    assert taken(table("resource,participant,region\nA,B,Luzon\n"), notices)
    assert "`Luzon` is not the same region as `LUZON`" in notices[0]


def test_a_month_with_no_rate_is_passed_over_with_a_notice(table):
    notices = []
    rates = taken(table("month,rate_percent_per_annum\n2024-01,5.1\n2024-02,\n"), notices)[
        "tbill.published"
    ]
    assert rates == [{"effective": "2024-01-01", "percent": "5.100000"}]
    assert "row 3 has no rate for 2024-02" in notices[0]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("02,2025-01,-1", "row 3, column `kwh`: consumption cannot be negative"),
        ("02,2025-01,lots", "row 3, column `kwh`: 'lots' is not a number"),
        ("02,2025-01,", "row 3, column `kwh`: the value is missing"),
        ("02,2025-13,5", "row 3, column `period`: '2025-13' is not a period"),
    ],
)
def test_a_bad_row_of_consumption_is_named_for_import_and_for_redistribute(table, row, cause):
    path = table(f"customer,period,kwh\n01,2025-01,5\n{row}\n")
    assert cause in refusal(path, participant="DU", received="2025-05-20")
    with pytest.raises(LedgerError, match=cause):
        list(read_consumption(path, ImportOptions()))


def test_a_customer_twice_in_a_month_is_refused(table):
    path = table("customer,period,kwh\n01,2025-01,5\n1,2025-01,5\n01,2025-01,5\n")
    reason = refusal(path, participant="DU", received="2025-05-20")
    assert (
        "row 4, column `customer`: row 2 has the same customer" in reason and "row 3" not in reason
    )
