"""However a table was saved, it says the same."""

import codecs
import json
from datetime import datetime
from decimal import Decimal

import polars as pl
import pytest

from ledger.errors import LedgerError
from ledger.files.importing.reader import read
from ledger.files.options import ImportOptions
from tests.files.reading import notices_of, place, refusal, saved, taken, workbook, zipped
from tests.support import codes, message

CLEAN = """resource,interval_end,mwh
Parañaque-1,2025-03-13T10:05:00+08:00,1234.5
007,2025-03-04T00:00:00+08:00,-1234.25
"""
ROWS = [
    {"resource": "Parañaque-1", "interval_end": "2025-03-13T10:05:00+08:00", "mwh": "1234.5"},
    {"resource": "007", "interval_end": "2025-03-04T00:00:00+08:00", "mwh": "-1234.25"},
]
READINGS = {"readings.recorded": ROWS}
HEADER = ["resource", "interval_end", "mwh"]
TIMES = [datetime.fromisoformat(row["interval_end"]).replace(tzinfo=None) for row in ROWS]

ENCODINGS = {
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no last line end": lambda text: text.rstrip(),
    "empty lines": lambda text: "\n" + text.replace("\n", "\n\n"),
}


def cells(change, joint=","):
    return "".join(joint.join(change(line.split(","))) + "\n" for line in CLEAN.splitlines())


FORMS = {name: change(CLEAN) for name, change in ENCODINGS.items()} | {
    "semicolons": cells(list, ";"),
    "semicolons and decimal commas": cells(list, ";").replace(".", ","),
    "tabs in UTF-16": cells(list, "\t").encode("utf-16"),
    "Excel's line that names the separator": "sep=;\n" + cells(list, ";"),
    "every cell quoted": cells(lambda row: [f'"{cell}"' for cell in row]),
    "padded cells": cells(lambda row: [f" {cell}\xa0" for cell in row]),
    "another order": cells(reversed),
    "other case and spacing": CLEAN.replace(
        "resource,interval_end,mwh", "RESOURCE, Interval End ,MWh"
    ),
    "an extra column": cells(lambda row: ["remark", *row]),
    "a trailing comma": cells(lambda row: [*row, ""]),
    "a title": "Meter readings, March 2025\n,,\n" + CLEAN,
    "rows of empty cells": CLEAN.replace("\n", "\n,,\n"),
    "a repeated header": CLEAN.replace("007", "resource,interval_end,mwh\n007"),
    "a note of two lines": CLEAN.replace("mwh", "mwh,note").replace("1234.5", '1234.5,"a\nb"'),
    "a decomposed ñ": CLEAN.replace("ñ", "n\u0303"),
    "an id guarded from Excel": CLEAN.replace("007", '="007"'),
    "kWh": CLEAN.replace("mwh", "Energy (kWh)")
    .replace("1234.5", "1234500")
    .replace("1234.25", "1234250"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_csv_file_reads_the_same_with(form, tmp_path):
    assert taken(saved(tmp_path / "a.csv", FORMS[form])) == READINGS


def test_every_form_of_a_table_has_one_id_so_that_none_is_taken_twice(tmp_path):
    paths = [saved(tmp_path / f"{n}.csv", content) for n, content in enumerate(FORMS.values())]
    assert len({(each.source, each.id) for each in read(paths, ImportOptions(), print)}) == 1


@pytest.mark.parametrize("form", ENCODINGS)
def test_a_file_of_messages_reads_the_same_with(form, tmp_path):
    lines = [
        json.dumps(message("readings.recorded", rows=[row]), ensure_ascii=False) + "\n"
        for row in ROWS
    ]
    assert taken(saved(tmp_path / "a.jsonl", ENCODINGS[form]("".join(lines)))) == READINGS


def test_a_guessed_code_page_is_announced_and_can_be_overruled(tmp_path):
    path = saved(tmp_path / "a.csv", CLEAN.encode("cp850"))
    assert codes(notices_of(path)) == ["encoding_guessed"]
    assert taken(path, encoding="cp850") == READINGS


def test_a_stray_byte_among_utf8_is_refused_by_its_row(tmp_path):
    problem = refusal(saved(tmp_path / "a.csv", CLEAN.encode().replace(b"007", b"\xf1")))
    assert (problem.code, problem.values["row"]) == ("wrong_encoding", 3)


def test_excels_own_dates_and_numbers_read_as_they_are_shown(tmp_path):
    rows = [
        ["Parañaque-1", TIMES[0], (1234.5, "#,##0")],
        [(7, "000"), (45720, "General"), -1234.25],
    ]
    path = workbook(
        tmp_path / "a.xlsx", Notes=[["Sent by metering"]], Data=[["March"], [], HEADER, *rows]
    )
    assert taken(path) == READINGS


def test_an_excel_percentage_is_not_taken_for_its_hundredth(tmp_path):
    path = workbook(
        tmp_path / "a.xlsx", Rates=[["effective", "percent"], [TIMES[1], (0.055, "0.0%")]]
    )
    assert taken(path) == {"tbill.published": [{"effective": "2025-03-04", "percent": "5.500000"}]}


def test_the_noise_of_excels_arithmetic_is_not_part_of_a_centavo(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Pool=[["period", "balance"], ["2025-03", 0.1 + 0.2]])
    assert taken(path) == {"pool.opened": [{"period": "2025-03", "balance": "0.30"}]}


def test_each_sheet_is_a_table_unless_one_is_named(tmp_path):
    sheets = {
        "Pool": [["period", "balance"], ["2025-03", 0]],
        "Meters": [HEADER, ["A", TIMES[0], 1]],
    }
    path = workbook(tmp_path / "a.xlsx", **sheets)
    assert [*taken(path)] == ["pool.opened", "readings.recorded"]
    assert [*taken(path, sheet="meters")] == ["readings.recorded"]
    assert refusal(path, sheet="Other").values["sheets"] == ["Pool", "Meters"]


@pytest.mark.parametrize("number", [str, float, Decimal])
@pytest.mark.parametrize("zone", [None, "UTC"])
def test_parquet_reads_the_same_whatever_its_types(number, zone, tmp_path):
    times = pl.Series(TIMES)
    if zone:
        times = times.dt.replace_time_zone("Asia/Manila").dt.convert_time_zone(zone)
    columns = [row["resource"] for row in ROWS], times, [number(row["mwh"]) for row in ROWS]
    pl.DataFrame(dict(zip(HEADER, columns, strict=True))).write_parquet(tmp_path / "a.parquet")
    assert taken(tmp_path / "a.parquet") == READINGS


def test_folders_and_nested_zips_are_read_without_what_file_managers_leave(tmp_path):
    header, first, second = CLEAN.splitlines(keepends=True)
    inner = zipped(tmp_path / "inner.zip", {"b.csv": header + second, "__MACOSX/._b.csv": "\0\5"})
    (folder := tmp_path / "in" / "march").mkdir(parents=True)
    zipped(folder / "all.zip", {"a.csv": header + first, "inner.zip": inner.read_bytes()})
    saved(folder / "~$open.xlsx", "lock")
    saved(folder / "letter.docx", "Dear all")
    assert taken(tmp_path / "in") == READINGS
    (notice,) = notices_of(tmp_path / "in")
    assert (notice.code, notice.values["file"]) == ("file_skipped", f"{folder}/letter.docx")


def test_a_pattern_that_the_shell_left_unexpanded_names_the_files_that_match(tmp_path):
    header, first, second = CLEAN.splitlines(keepends=True)
    (folder := tmp_path / "march [final]").mkdir()
    zipped(folder / "2.zip", {"a.csv": header + second})
    zipped(folder / "1.zip", {"a.csv": header + first})
    saved(folder / "~$1.zip", "lock")
    saved(folder / "other.csv", "not a table")
    assert taken(folder / "*.zip") == READINGS
    assert taken(tmp_path / "m*" / "?.zip") == READINGS
    with pytest.raises(LedgerError) as raised:
        taken(folder / "*.xlsx")
    assert raised.value.code == "file_not_found"


def test_a_table_of_many_blocks_keeps_its_row_numbers(tmp_path):
    rows = "".join(f"RESOURCE-{n},2025-03-13T10:05:00+08:00,1.5\r\n" for n in range(120_000))
    path = saved(
        tmp_path / "a.csv", f"resource,interval_end,mwh\r\n{rows}Z,2025-03-13 10:05,one\r\n"
    )
    assert place(refusal(path)) == ("invalid_number", 120_002, "mwh")


def test_a_column_may_first_vary_in_a_later_block(tmp_path, monkeypatch):
    monkeypatch.setattr("ledger.files.formats.text._MAX_BLOCK_LINES", 60)
    losses = ["7"] * 200 + ["8"] + ["7"] * 99
    rows = [f"R-{n},2025-03-13 10:05,{n},{loss},-2\n" for n, loss in enumerate(losses)]
    path = saved(
        tmp_path / "a.csv", f"resource,interval_end,price,loss,congestion\n{''.join(rows)}"
    )
    prices = taken(path)["prices.published"]
    assert [(row["price"], row["loss"], row["congestion"]) for row in prices] == [
        (str(n), loss, "-2") for n, loss in enumerate(losses)
    ]
