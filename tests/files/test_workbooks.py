"""A workbook cell has one meaning, whichever format it is in and whichever program wrote it."""

import re
import struct
import zipfile
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter
from python_calamine import CalamineWorkbook

from tests.files.reading import notices_of, place, refusal, saved, taken, zipped
from tests.files.workbook_writers import (
    CLOCK,
    DURATION,
    NOT_AVAILABLE,
    WRITERS,
    Formatted,
    Formula,
    timestamp,
    write_ods,
    write_with_xlsxwriter,
    write_with_xlwt,
    write_xlsb,
)
from tests.support import codes, values_of

FAULTS = Path(__file__).parent / "faults"
SAVED_BY_LIBREOFFICE = Path(__file__).parent / "workbooks"
HEADER = ["resource", "interval_end", "mwh"]
METER_HEADER = ["meter", "interval_end", "delivered_kwh", "received_kwh"]
AT = "2025-03-13 10:05"
LATER = "2025-03-13 10:10"
SHEET = "xl/worksheets/sheet1.xml"
WORKBOOK = "xl/workbook.xml"


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    """A function that saves rows through one of the writers, and returns the path."""
    return lambda rows, **more: WRITERS[request.param](tmp_path / request.param, rows, **more)


def readings(path, **options):
    rows = taken(path, **options)["readings.recorded"]
    return [(row["resource"], row["interval_end"][:16], row["mwh"]) for row in rows]


def parts_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def edit_part(path, name, pattern, replacement):
    """Change one part of a zipped workbook with a regular expression."""
    parts = parts_of(path)
    edited, count = re.subn(pattern, replacement, parts[name])
    assert count
    return zipped(path, parts | {name: edited})


def add_namespace_prefixes(path):
    """Write each tag as x:tag, as Microsoft's Open XML SDK does."""
    for name in (SHEET, WORKBOOK, "xl/styles.xml", "xl/sharedStrings.xml"):
        edit_part(path, name, rb"<(/?)(?=\w+[ />])", rb"<\1x:")
        edit_part(path, name, rb' xmlns="', b' xmlns:x="')
    return path


@pytest.mark.parametrize("uses_1904", [False, True])
def test_dates_padded_ids_and_numbers_mean_what_is_shown(write, uses_1904):
    rows = [
        HEADER,
        [Formatted(7, "000"), timestamp(AT, uses_1904), 0.1 + 0.2],
        ["Parañaque", timestamp(LATER, uses_1904, CLOCK), Formatted(-1234.56, "#,##0")],
    ]
    assert readings(write(rows, uses_1904=uses_1904)) == [
        ("007", "2025-03-13T10:05", "0.3"),
        ("Parañaque", "2025-03-13T10:10", "-1234.56"),
    ]


@pytest.mark.parametrize("uses_1904", [False, True])
def test_a_date_in_a_cell_with_no_format_counts_from_the_workbooks_own_epoch(write, uses_1904):
    days = timestamp("2025-03-13 12:00", uses_1904).value
    path = write([HEADER, ["A", days, 1]], uses_1904=uses_1904)
    assert readings(path) == [("A", "2025-03-13T12:00", "1")]


def test_a_percentage_is_not_read_as_its_hundredth(write):
    path = write([["effective", "percent"], ["2025-03-03", Formatted(0.055, "0.0%")]])
    assert taken(path)["tbill.published"][0]["percent"] == "5.500000"


@pytest.mark.parametrize("name", ["rate.xls", "rate.ods"])
def test_a_percentage_that_libreoffice_saved_is_read(name):
    assert taken(SAVED_BY_LIBREOFFICE / name) == {
        "tbill.published": [{"effective": "2025-03-03", "percent": "5.500000"}]
    }


@pytest.mark.parametrize("uses_1904", [False, True])
def test_a_time_that_was_filled_down_past_a_day_is_read_as_it_is_shown(write, uses_1904):
    ends = [datetime.fromisoformat("2025-03-13") + timedelta(hours=n) for n in range(1, 60)]
    rows = [
        ["A", timestamp(str(end.date()), uses_1904), Formatted(hour / 24, CLOCK), 1]
        for hour, end in enumerate(ends, 1)
    ]
    path = write([["resource", "date", "time", "mwh"], *rows], uses_1904=uses_1904)
    assert [end for _, end, _ in readings(path)] == [end.isoformat()[:16] for end in ends]


def test_a_duration_of_24_hours_ends_its_day_and_a_longer_one_is_refused(write):
    def write_hours(*hours):
        rows = [["A", "2025-03-13", Formatted(hour / 24, DURATION), 1] for hour in hours]
        return write([["resource", "date", "time", "mwh"], *rows])

    assert readings(write_hours(23, 24))[-1] == ("A", "2025-03-14T00:00", "1")
    assert place(refusal(write_hours(24, 25)))[1:] == (3, "time")


def test_the_sample_with_a_running_time_has_a_week_of_hours():
    rows = taken(FAULTS / "running-time.xlsx")["meter_data.recorded"]
    start = datetime.fromisoformat("2025-03-13T00:00+08:00")
    expected = [(start + timedelta(hours=hour)).isoformat() for hour in range(1, 169)]
    assert [row["interval_end"] for row in rows] == expected


def test_an_error_in_an_optional_column_is_not_read_as_an_empty_cell(write):
    header = ["resource", "interval_end", "price", "loss"]
    path = write([header, ["A", AT, 4000, 100], ["A", LATER, 4000, NOT_AVAILABLE]])
    assert place(refusal(path)) == ("error_cell", 3, "loss")


def test_an_error_is_not_read_as_a_name(write):
    path = write([["participant", "role", "name"], ["A", "du", NOT_AVAILABLE]])
    assert place(refusal(path)) == ("error_cell", 2, "name")


def test_a_resource_whose_whole_column_is_errors_is_not_dropped(write):
    rows = [["date", "time", "A", "B", "C"], ["2025-03-13", "10:05", 1, 2, NOT_AVAILABLE]]
    assert place(refusal(write(rows), unit="mwh", minutes=5)) == ("error_cell", 2, "C")


def test_an_error_in_a_column_that_is_not_read_does_no_harm(write):
    path = write([[*HEADER, "remark"], ["A", AT, 1, NOT_AVAILABLE]])
    assert readings(path) == [("A", "2025-03-13T10:05", "1")]


def test_an_error_in_the_header_is_refused_because_a_column_would_be_lost(write):
    header = ["resource", "date", "01:00", "02:00", NOT_AVAILABLE]
    problem = refusal(write([header, ["A", "2025-03-13", 1, 2, 3]]), unit="mwh")
    assert (problem.code, problem.values["cell"]) == ("error_cell", "E1")


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith(".xlsb")])
def test_a_formula_that_was_never_calculated_is_refused(name, tmp_path):
    header = ["resource", "interval_end", "price", "loss"]
    rows = [header, ["A", AT, 4000, 100], ["A", LATER, 4000, Formula("24*0.5")]]
    path = WRITERS[name](tmp_path / name, rows)
    assert refusal(path).code == "uncalculated_formula"
    assert values_of(notices_of(path), "uncalculated_formulas")["cell"] == "D3"


def test_an_xlsb_sheet_whose_formulas_all_give_zero_gets_a_warning(tmp_path):
    path = write_xlsb(tmp_path / "a.xlsb", [HEADER, ["A", AT, Formula("24*0.5")]])
    assert values_of(notices_of(path), "formulas_all_zero")["cell"] == "C2"


def test_the_sample_with_uncalculated_formulas_is_refused():
    assert refusal(FAULTS / "formulas-zero.xlsx").code == "uncalculated_formula"
    warning = values_of(notices_of(FAULTS / "formulas-zero.xlsx"), "uncalculated_formulas")
    assert (warning["cell"], warning["count"]) == ("E3", 3)


@pytest.mark.parametrize("result", [b"", b"<v/>", b"<v>0</v>"])
def test_namespace_prefixes_do_not_hide_an_uncalculated_formula(result, tmp_path):
    path = write_with_xlsxwriter(tmp_path / "a.xlsx", [HEADER, ["A", AT, Formula("1+1")]])
    add_namespace_prefixes(edit_part(path, SHEET, rb"</f><v>0</v>", b"</f>" + result))
    assert refusal(path).code == "uncalculated_formula"
    assert "uncalculated_formulas" in codes(notices_of(path))


def test_namespace_prefixes_change_no_value(tmp_path):
    rows = [HEADER, [Formatted(7, "000"), timestamp(AT, True), 1], [None, LATER, 2]]
    path = write_with_xlsxwriter(tmp_path / "a.xlsx", rows, [(1, 0, 2, 0)], uses_1904=True)
    assert readings(add_namespace_prefixes(path)) == [
        ("007", "2025-03-13T10:05", "1"),
        ("007", "2025-03-13T10:10", "2"),
    ]


def with_formula_results(path, *results):
    """Write readings whose figures are formulas, in a workbook that says it was calculated."""
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER)
        for row, result in enumerate(results, 1):
            sheet.write_row(row, 0, [f"R{row}", AT])
            sheet.write_formula(row, 2, f"{result}*1", None, result)
    return edit_part(path, WORKBOOK, rb' fullCalcOnLoad="1"', b"")


def test_a_calculated_zero_is_a_real_result(tmp_path):
    path = with_formula_results(tmp_path / "a.xlsx", 12, 0)
    assert [mwh for *_, mwh in readings(path)] == ["12", "0"]
    assert notices_of(path) == []


def test_formulas_that_all_give_zero_get_a_warning_or_without_proof_of_calculation_a_refusal(
    tmp_path,
):
    path = with_formula_results(tmp_path / "a.xlsx", 0, 0)
    assert [mwh for *_, mwh in readings(path)] == ["0", "0"]
    assert codes(notices_of(path)) == ["formulas_all_zero"]
    assert refusal(edit_part(path, WORKBOOK, rb"<calcPr[^>]*>", b"")).code == "uncalculated_formula"


@pytest.mark.parametrize(
    "cell",
    [
        b'<c r="D2" t="str"><f>3/2</f><v></v></c>',
        b'<c r="D2" t="inlineStr"><f>3/2</f><is><t/></is></c>',
        b'<c r="D2"><f>3/2</f><v>0.00</v></c>',
    ],
)
def test_empty_text_and_any_form_of_zero_may_stand_for_a_missing_result(cell, tmp_path):
    rows = [METER_HEADER, ["M", AT, 1, Formula("3/2")], ["M", LATER, 1, 2]]
    path = edit_part(
        write_with_xlsxwriter(tmp_path / "a.xlsx", rows), SHEET, rb'<c r="D2".*?</c>', cell
    )
    assert place(refusal(path)) == ("uncalculated_formula", 2, "received_kwh")


def test_an_unlabelled_total_need_not_have_been_calculated(write):
    path = write([HEADER, ["A", AT, 1], [None, None, Formula("SUM(C2:C2)")]])
    assert refusal(path).values["flags"] == ["--totals skip"]
    assert readings(path, totals="skip") == [("A", "2025-03-13T10:05", "1")]


def test_a_meter_files_total_need_not_have_been_calculated(write):
    total = [None, None, Formula("SUM(C2:C3)")]
    path = write([METER_HEADER, ["M", AT, 1, 0], ["M", LATER, 2, 0], total])
    assert [row["delivered_kwh"] for row in taken(path)["meter_data.recorded"]] == ["1", "2"]


@pytest.mark.parametrize("label", ["Total", "Total for March"])
def test_the_merged_label_of_a_total_is_not_read_as_a_time(write, label):
    path = write([HEADER, ["A", AT, 1], [label, None, 1]], merges=[(2, 0, 2, 1)])
    assert refusal(path).values["flags"] == ["--totals skip"]
    assert readings(path, totals="skip") == [("A", "2025-03-13T10:05", "1")]


def test_an_empty_merged_cell_that_hides_a_value_is_refused(tmp_path):
    rows = [METER_HEADER, ["M", AT, 1, None], ["M", LATER, 1, 2]]
    problem = refusal(write_ods(tmp_path / "a.ods", rows, [(1, 3, 2, 3)]))
    assert (problem.code, problem.values["cell"]) == ("merged_cell_hides_value", "D3")


def test_every_cell_of_an_uncalculated_array_formula_is_marked(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["resource", "interval_end", "remark", "mwh"])
        sheet.write_row(1, 0, ["A", AT])
        sheet.write_array_formula("C2:D2", "{=F2:G2*2}")
    assert refusal(path).code == "uncalculated_formula"


def test_an_uncalculated_formula_outside_the_columns_that_are_read_only_gets_a_warning(tmp_path):
    rows = [[*HEADER, "remark"], ["A", AT, 1, Formula("C2*2")]]
    path = write_with_xlsxwriter(tmp_path / "a.xlsx", rows)
    assert readings(path) == [("A", "2025-03-13T10:05", "1")]
    assert "uncalculated_formulas" in codes(notices_of(path))


def test_a_merged_cell_counts_in_every_row(write):
    rows = [["March readings"], HEADER, ["A", AT, 1], [None, LATER, 2], ["B", None, 3]]
    path = write(rows, merges=[(0, 0, 0, 2), (2, 0, 3, 0), (3, 1, 4, 1)])
    assert readings(path) == [
        ("A", "2025-03-13T10:05", "1"),
        ("A", "2025-03-13T10:10", "2"),
        ("B", "2025-03-13T10:10", "3"),
    ]
    assert notices_of(path) == []


def test_a_merged_figure_counts_in_every_column_with_a_warning(write):
    rows = [["date", "time", "A", "B", "C"], ["2025-03-13", "10:05", 1, 2, None]]
    path = write(rows, merges=[(1, 3, 1, 4)])
    options = {"unit": "mwh", "minutes": 5}
    found = [(resource, mwh) for resource, _, mwh in readings(path, **options)]
    assert found == [("A", "1"), ("B", "2"), ("C", "2")]
    assert values_of(notices_of(path, **options), "merged_figure_repeated")["cells"] == "D2:E2"


def test_a_column_that_is_merged_only_to_be_wider_is_read_once(write):
    rows = [["resource", "mwh", None, "interval_end"], ["A", 1, None, AT]]
    path = write(rows, merges=[(0, 1, 0, 2), (1, 1, 1, 2)])
    assert readings(path) == [("A", "2025-03-13T10:05", "1")]
    assert notices_of(path) == []


def test_one_merged_header_over_two_columns_of_figures_is_refused(write):
    problem = refusal(write([[*HEADER, None], ["A", AT, 1, 2]], merges=[(0, 2, 0, 3)]))
    assert (problem.code, problem.values["cells"]) == ("merged_header", "C1:D1")


def test_a_merged_cell_that_hides_another_value_is_refused(tmp_path):
    rows = [HEADER, ["A", AT, 1], ["A", LATER, 2]]
    problem = refusal(write_ods(tmp_path / "a.ods", rows, [(1, 2, 2, 2)]))
    assert (problem.code, problem.values["cell"]) == ("merged_cell_hides_value", "C3")


def test_the_samples_with_merged_cells_count_them_everywhere():
    statuses = taken(FAULTS / "merged-tax.xlsx")["tax_status.declared"]
    assert [status["withholding_agent"] for status in statuses] == [True, True, True]
    rows = taken(FAULTS / "merged-wide-contract.xlsx", unit="mwh")["contracts.declared"]
    assert (len(rows), sum(Decimal(row["mwh"]) for row in rows)) == (24, 320)


def test_the_sample_with_backslashes_in_its_paths_is_read():
    rows = taken(FAULTS / "backslash.xlsx")["meter_data.recorded"]
    assert [int(row["delivered_kwh"]) for row in rows] == list(range(1010, 1250, 10))
    assert rows[0]["interval_end"] == "2025-03-13T01:00:00+08:00"


def test_cells_without_references_inline_text_and_iso_dates_are_read(tmp_path):
    book = openpyxl.Workbook(iso_dates=True)
    book.active.append(HEADER)
    book.active.append(["A", datetime.fromisoformat(AT), 1.5])
    book.save(path := tmp_path / "a.xlsx")
    runs = b'<c t="inlineStr"><is><r><t>GEN</t></r><r><t>-1</t></r><rPh><t>x</t></rPh></is></c>'
    edit_part(path, SHEET, rb'<c r="A2".*?</c>', runs)
    edit_part(path, SHEET, rb' r="\w+"', b"")
    assert readings(path) == [("GEN-1", "2025-03-13T10:05", "1.5")]


def test_a_hidden_sheet_is_skipped_unless_it_is_named(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as book:
        for title in ("New", "Old"):
            sheet = book.add_worksheet(title)
            sheet.write_row(0, 0, HEADER)
            sheet.write_row(1, 0, [title, AT, 1])
        sheet.hide()
    assert [resource for resource, *_ in readings(path)] == ["New"]
    assert values_of(notices_of(path), "hidden_sheet_skipped")["sheet"] == "Old"
    assert [resource for resource, *_ in readings(path, sheet="Old")] == ["Old"]


def test_a_stray_cell_in_the_far_corner_of_an_xlsx_sheet_is_skipped_with_a_warning(tmp_path):
    path = write_with_xlsxwriter(tmp_path / "a.xlsx", [HEADER, ["A", AT, 1]])
    stray = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    edit_part(path, SHEET, b"</sheetData>", stray)
    assert readings(path) == [("A", "2025-03-13T10:05", "1")]
    assert values_of(notices_of(path), "distant_cells_skipped")["column"] == "XFD"


@pytest.mark.parametrize("name", ["constructed.ods", "constructed.xlsb"])
def test_another_library_reads_the_constructed_workbooks_as_they_were_meant(name, tmp_path):
    rows = [HEADER, ["Parañaque", timestamp(AT, True), -1234.56], ["B", AT, 1 / 3]]
    path = WRITERS[name](tmp_path / name, rows, uses_1904=True)
    assert CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python() == [
        HEADER,
        ["Parañaque", datetime.fromisoformat(AT), -1234.56],
        ["B", AT, 1 / 3],
    ]


XML_SPREADSHEET = """<?xml version="1.0"?>
<?mso-application progid="Excel.Sheet"?>
<Workbook xmlns="urn:schemas-microsoft-com:office:spreadsheet">
<Worksheet><Table><Row><Cell><Data>resource</Data></Cell></Row></Table></Worksheet></Workbook>
"""


@pytest.mark.parametrize(
    ("content", "format_code"),
    [
        ((FAULTS / "html.xls").read_bytes(), "html"),
        ("\n<TABLE><TR><TD>resource</TD></TR></TABLE>".encode("utf-16"), "html"),
        ("MIME-Version: 1.0\nX-Document-Type: Workbook\n", "html"),
        (XML_SPREADSHEET, "xml_spreadsheet"),
        (XML_SPREADSHEET.encode("utf-8-sig"), "xml_spreadsheet"),
        ('<?xml version="1.0"?><readings/>', "xml"),
    ],
    ids=range(6),
)
def test_markup_with_the_name_of_a_workbook_is_refused_as_what_it_is(
    content, format_code, tmp_path
):
    problem = refusal(saved(tmp_path / "a.xls", content))
    assert (problem.code, problem.values["format"]) == ("unsupported_format", format_code)


def encrypted_xlsx(path):
    """A container whose stream has the name that Excel gives an encrypted workbook."""
    content = bytearray(write_with_xlwt(path, [HEADER]).read_bytes())
    entry = content.rindex("Workbook".encode("utf-16-le"))
    name = "EncryptedPackage\0".encode("utf-16-le")
    content[entry : entry + 66] = name.ljust(64, b"\0") + struct.pack("<H", len(name))
    return saved(path, bytes(content))


def encrypted_xls(path):
    """A workbook in which the second record has become FilePass."""
    content = write_with_xlwt(path, [HEADER]).read_bytes()
    return saved(path, content.replace(b"\xe1\x00\x02\x00", b"\x2f\x00\x02\x00", 1))


def encrypted_ods(path):
    write_ods(path, [HEADER])
    return edit_part(path, "META-INF/manifest.xml", b"manifest", b"manifest:encryption-data")


@pytest.mark.parametrize("write_encrypted", [encrypted_xlsx, encrypted_xls, encrypted_ods])
def test_a_workbook_with_a_password_is_refused_for_that_reason(write_encrypted, tmp_path):
    assert refusal(write_encrypted(tmp_path / "a.xlsx")).code == "password_protected"
