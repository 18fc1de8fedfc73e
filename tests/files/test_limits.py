"""Past a stated limit comes a clear refusal, from a process that may not take much memory."""

import json
import os
import resource
import struct
import sys
import zipfile
from pathlib import Path

import polars as pl
import pytest

from tests.files.reading import saved, workbook, zipped
from tests.files.workbook_writers import write_ods_rows, write_xlsb
from tests.support import command, message

CAP = 2 * 2**30  # of address space, most of which is reserved and never used
MIB = 2**20
HEADER = "resource,interval_end,mwh\n"
ROW = {"resource": "A", "interval_end": "2025-03-03T10:05:00+08:00", "mwh": "1"}
HEADER_CELLS = ["resource", "interval_end", "mwh"]
REPEATED_ROWS = (
    '<table:table-row table:number-rows-repeated="1000000">'
    '<table:table-cell table:number-columns-repeated="16000" office:value-type="float"'
    ' office:value="1"/></table:table-row>'
)
SHEET = "xl/worksheets/sheet1.xml"


def readings(*rows):
    return json.dumps(message("readings.recorded", rows=rows))


def padded_zip(path, mebibytes):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("a.csv", "w") as member,
    ):
        for _ in range(mebibytes):
            member.write(bytes(MIB))


def nested_zip(path):
    zipped(path, {"a.csv": HEADER})
    for _ in range(4):
        zipped(path, {"a.zip": path.read_bytes()})


def understated_zip(path):
    content = bytearray(zipped(path, {"a.csv": HEADER + "\n" * 50 * MIB}).read_bytes())
    size = content.rindex(b"PK\x01\x02") + 24
    content[size : size + 4] = (100).to_bytes(4, "little")
    saved(path, bytes(content))


def altered_workbook(path, old, new):
    with zipfile.ZipFile(workbook(path, Data=[["resource", "interval_end", "mwh"]])) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[SHEET]
    zipped(path, parts | {SHEET: parts[SHEET].replace(old, new)})


def with_rows(xml):
    return lambda path: altered_workbook(path, b"</sheetData>", xml + b"</sheetData>")


def looping_xls(path):
    """A real workbook in which the first small sector names itself as the next one."""
    content = bytearray((Path(__file__).parent / "workbooks/rate.xls").read_bytes())
    (allocation_sector,) = struct.unpack_from("<i", content, 60)
    struct.pack_into("<i", content, 512 * (allocation_sector + 1), 0)
    saved(path, bytes(content))


def long_parquet(path):
    pl.select(
        **{name: pl.repeat(ROW[name], 20_000_001, dtype=pl.Categorical) for name in ROW}
    ).write_parquet(path)


def long_text_parquet(path):
    row = ROW | {"resource": "A" * 10_000}
    columns = {name: pl.repeat(cell, 60_000, dtype=pl.Categorical) for name, cell in row.items()}
    pl.select(**columns).write_parquet(path)


def text(make):
    return lambda path: saved(path, make())


BEYOND = {
    "message.jsonl": (text(lambda: readings(ROW | {"resource": "A" * 33 * MIB})), "line_too_long"),
    "rows.jsonl": (text(lambda: readings(*[ROW] * 200_001)), "invalid_data"),
    "nesting.jsonl": (
        text(lambda: readings(ROW).replace('"1"', "[" * 10**5 + "]" * 10**5)),
        "nested_too_deeply",
    ),
    "id.jsonl": (text(lambda: readings(ROW | {"resource": "A" * 257})), "invalid_id"),
    "magnitude.jsonl": (text(lambda: readings(ROW | {"mwh": "1e999"})), "number_too_large"),
    "exponent.jsonl": (text(lambda: readings(ROW).replace('"1"', "1e999999999")), "invalid_number"),
    "date.jsonl": (text(lambda: readings(ROW).replace("2025", "9999")), "year_out_of_range"),
    "refusals.jsonl": (text(lambda: "x\n" * 5 * MIB), "too_many_refusals"),
    "line.csv": (text(lambda: HEADER + "A" * 40 * MIB), "line_too_long"),
    "cells.csv": (
        text(lambda: HEADER + "A,2025-03-03,1" + ",1" * 10 * MIB),
        "too_many_cells",
    ),
    "columns.csv": (text(lambda: HEADER.strip() + ",x" * 1000), "too_many_columns"),
    "errors.csv": (text(lambda: HEADER + "x\n" * 10 * MIB), "missing_value"),
    "facts.csv": (text(lambda: "participant,role\n" + "A,du\n" * 200_001), "too_many_rows"),
    "id.csv": (text(lambda: f"{HEADER}{'A' * 257},2025-03-03,1"), "invalid_id"),
    "magnitude.csv": (
        text(lambda: f"{HEADER}A,2025-03-03,10000000"),
        "number_too_large",
    ),
    "amount.csv": (text(lambda: "period,balance\n2025-03,1e99"), "number_too_large"),
    "rows.parquet": (long_parquet, "too_many_rows"),
    "unzipped.zip": (lambda path: padded_zip(path, 64), "zip_too_large"),
    "nested.zip": (nested_zip, "zip_too_deep"),
    "understated.zip": (understated_zip, "damaged_zip"),
    "members.zip": (
        lambda path: zipped(path, {f"{n}.csv": "" for n in range(10_001)}),
        "zip_too_large",
    ),
    "rows.xlsx": (
        with_rows(b'<row r="999999999"><c r="A999999999"><v>1</v></c></row>'),
        "workbook_too_large",
    ),
    "cells.xlsx": (with_rows(b'<row r="2">' + b"<c/>" * 3 * MIB + b"</row>"), "workbook_too_large"),
    "distant.xlsb": (
        lambda path: write_xlsb(path, [HEADER_CELLS], extra={(2**20 - 1, 2**14 - 1): 1}),
        "distant_cell",
    ),
    "repeated.ods": (
        lambda path: write_ods_rows(path, REPEATED_ROWS),
        "workbook_too_large",
    ),
    "shared_text.xlsx": (
        lambda path: workbook(path, Data=[HEADER_CELLS, *[["A" * 32_000] * 3] * 3000]),
        "workbook_too_large",
    ),
    "shared_text.parquet": (long_text_parquet, "damaged_parquet"),
    "looping.xls": (looping_xls, "damaged_workbook"),
}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    """One import of them all, which also shows that none stops the files after it."""
    folder = tmp_path_factory.mktemp("beyond")
    for name, (write, _) in BEYOND.items():
        write(folder / name)
    saved(folder / "sound.csv", HEADER + "A,2025-03-03 10:05,1")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))

    # Without these, each core reserves more address space.
    env = os.environ | {"POLARS_MAX_THREADS": "2", "MALLOC_ARENA_MAX": "2"}
    done = command(
        "import",
        *BEYOND,
        "sound.csv",
        "--format",
        "json",
        cwd=folder,
        status=1,
        preexec_fn=cap,
        env=env,
    )
    report = json.loads(done.stdout)
    for name in BEYOND:
        (folder / name).unlink()
    assert [table["file"] for table in report["tables"]] == ["sound.csv"]
    assert report["messages"] == 1
    return report["refused"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
@pytest.mark.parametrize("name", BEYOND)
def test_a_file_beyond_a_limit_is_refused_for_that_reason(refusals, name):
    refusal = [refusal for refusal in refusals if refusal["origin"].startswith(name)][-1]
    _, code = BEYOND[name]
    assert refusal["code"] == code
    assert len(refusal["reason"]) < 5000
