"""Damaged input gives messages or refusals, and never any other error.

WESM_FUZZ multiplies the number of rounds.
"""

import json
import os
import random
import zipfile
from datetime import time, timedelta

import polars as pl
import pytest

from ledger.errors import LedgerError
from ledger.files.importing.consumption import read_consumption
from ledger.files.importing.figures import read_figures
from ledger.files.importing.reader import read
from ledger.files.layouts import templates
from ledger.files.layouts.catalog import LAYOUTS
from ledger.files.options import ImportOptions
from ledger.messages.inbound import Message, parse
from ledger.messages.origin import Origin, Record
from ledger.settlement.facts.intake import ingest
from ledger.store.log import Log
from tests.files.reading import RESULTS, published, saved, zipped
from tests.files.workbook_writers import WRITERS, timestamp
from tests.support import CASE_NAMES, case

ROUNDS = int(os.environ.get("WESM_FUZZ", "1"))
TEXTS = [
    *(
        "",
        " ",
        "-",
        "0",
        "-1",
        "1e99",
        "1e-99",
        "9" * 45,
        "0." + "1" * 70,
        "1,234",
        "(1",
        "5%",
        "NaN",
        "١٢",
    ),
    *(
        "EOF",
        "Total",
        "2025-03",
        "0001-01-01T00:00:00+23:59",
        "9999-12-31T23:55:00-23:59",
        "2/30/2025 24:00",
    ),
    *(
        "2025-03-03 10:05+99",
        "\0",
        "\t",
        "ñ",
        "\u200b",
        "A;B",
        ";",
        '=""',
        "'",
        "x" * 300,
        "{}",
        "LUZON",
    ),
]
BYTES = [
    *(each.encode() for each in [*TEXTS, *'",\r\n[]{}\\']),
    b"\xff",
    b"\xff\xfe",
    b"\x81",
    b"\\ud800",
]
VALUES = [*TEXTS, None, True, -1, 2**70, 0.5, [], [[]], [None], {}, {"": None}, "\ud800"]
OPERATORS = [
    published(
        RESULTS, "3/4/2025 1:05:00 AM,LUZON,01A,OK,1.5,2,1,0,0", "3/5/2025,CVIS,05B,AP,1,-2,1,0,0"
    ),
    published(
        "TRADING_DAY_ID,TP_NAME,RESOURCE_NAME", "20250304,CO,01A", "RESOURCE_INACTIVE,,", "01B,1,"
    ),
    published("RUN_TIME,TIME_INTERVAL,HVDC_NAME,FLOW_FROM", "3/4/2025,3/4/2025 0:05,MINVIS1,240"),
    published("TIME_INTERVAL,RESOURCE_NAME,SO_MW_INSTRUCTION", "03/04/2025 23:55,01A,6.2"),
]
TABLES = [*map(templates.as_csv, LAYOUTS.values()), *OPERATORS]


def with_other_bytes(content, chance):
    for _ in range(chance.randint(1, 3)):
        start = chance.randrange(len(content) + 1)
        content = (
            content[:start] + chance.choice(BYTES) + content[start + chance.choice([0, 1, 1, 9]) :]
        )
    return content


def with_a_flipped_byte(content, chance):
    at = chance.randrange(len(content))
    return content[:at] + bytes([content[at] ^ chance.randint(1, 255)]) + content[at + 1 :]


def with_other_cells(table, chance):
    rows = [line.split(",") for line in table.splitlines()]
    for _ in range(chance.randint(1, 2)):
        row = chance.choice(rows[1:])
        row[chance.randrange(len(row))] = '"{}"'.format(chance.choice(TEXTS).replace('"', '""'))
    return "\n".join(map(",".join, rows)).encode()


def with_another_value(value, chance):
    if not (isinstance(value, dict | list) and value) or chance.random() < 0.1:
        return chance.choice(VALUES)
    changed = value.copy()
    key = chance.choice([*value] if isinstance(value, dict) else range(len(value)))
    changed[key] = with_another_value(value[key], chance)
    return changed


@pytest.fixture
def check(sqlite):
    """Stores what was read, since what a reader lets through must not break the intake either."""
    with Log.open(sqlite, create=True) as log:

        def stored(results):
            ingest(log, results)
            assert all(isinstance(each, Message) or each.reason for each in results)
            return {type(each).__name__ for each in results}

        yield stored


def read_all(paths):
    return list(read(list(paths), ImportOptions(), lambda notice: None))


def test_damaged_messages(check):
    chance = random.Random(1)
    seeds = list({each["type"]: each for name in CASE_NAMES for each in case(name)[0]}.values())
    records = []
    for n in range(4000 * ROUNDS):
        event = chance.choice(seeds) | {"id": str(n)}
        if "rows" in event["data"]:
            event["data"] = {"rows": event["data"]["rows"][:2]}
        value = (
            with_other_bytes(json.dumps(event).encode(), chance),
            json.dumps(with_another_value(event, chance)).encode(),
            json.dumps(with_another_value(event["data"], chance)).encode(),
        )[n % 3]
        headers = (
            {name: text for name, text in event.items() if name != "data"} if n % 3 == 2 else None
        )
        records.append(Record(value, Origin("fuzz", n), headers))
    results = parse(records)
    assert len(results) == len(records) and check(results) == {"Message", "Refusal"}


def test_damaged_csv(check, tmp_path):
    chance = random.Random(2)
    texts = [with_other_cells(table, chance) for table in TABLES * 8 * ROUNDS]
    texts += [with_other_bytes(table.encode(), chance) for table in TABLES * 5 * ROUNDS]
    paths = (saved(tmp_path / f"{n}.csv", text) for n, text in enumerate(texts))
    assert check(read_all(paths)) == {"Message", "Refusal"}


def test_damaged_zips_and_workbooks(check, tmp_path):
    chance = random.Random(3)
    templates.write(LAYOUTS["prices"], tmp_path / "a.xlsx")
    whole = [zipped(tmp_path / "a.zip", {"a.csv": OPERATORS[0]}), tmp_path / "a.xlsx"]
    paths = [
        saved(tmp_path / f"{n}{path.suffix}", with_a_flipped_byte(path.read_bytes(), chance))
        for n, path in enumerate(whole * 40 * ROUNDS)
    ]
    with zipfile.ZipFile(tmp_path / "a.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for n in range(40 * ROUNDS):
        name = chance.choice(["xl/worksheets/sheet1.xml", "xl/sharedStrings.xml", "xl/styles.xml"])
        paths.append(
            zipped(tmp_path / f"x{n}.xlsx", parts | {name: with_other_bytes(parts[name], chance)})
        )
    assert check(read_all(paths)) == {"Message", "Refusal"}


@pytest.mark.parametrize("name", ["xlwt.xls", "constructed.ods", "constructed.xlsb"])
def test_damaged_workbooks_of_the_other_formats(name, check, tmp_path):
    chance = random.Random(6)
    rows = [
        ["resource", "interval_end", "mwh"],
        ["A", timestamp("2025-03-13 10:05"), 1.5],
        [None, timestamp("2025-03-13 10:10"), 1 / 3],
    ]
    sound = WRITERS[name](tmp_path / name, rows, [(1, 0, 2, 0)])
    paths = [tmp_path / f"{number}-{name}" for number in range(40 * ROUNDS)]
    for path in paths:
        if name.endswith(".xls"):
            saved(path, with_a_flipped_byte(sound.read_bytes(), chance))
            continue
        with zipfile.ZipFile(sound) as archive:
            parts = {part: archive.read(part) for part in archive.namelist()}
        part = chance.choice(list(parts))
        zipped(path, parts | {part: with_a_flipped_byte(parts[part], chance)})
    assert check(read_all(paths)) == {"Message", "Refusal"}


def test_parquet_with_columns_of_any_type_or_cut_short(check, tmp_path):
    chance, paths = random.Random(5), []
    odd = [
        None,
        True,
        b"\xff",
        [1],
        [["a"]],
        {"a": 1},
        float("nan"),
        1e300,
        2**63 - 1,
        time(1),
        timedelta(1),
    ]
    for n, table in enumerate(TABLES * 3 * ROUNDS):
        frame = pl.read_csv(table.encode(), infer_schema=False)
        column = pl.Series(chance.choice(frame.columns), [chance.choice(odd)] * frame.height)
        paths.append(path := tmp_path / f"{n}.parquet")
        frame.with_columns(column).write_parquet(path)
        if n % 7 == 0:
            saved(path, path.read_bytes()[: chance.randrange(path.stat().st_size)])
    assert check(read_all(paths)) == {"Message", "Refusal"}


@pytest.mark.parametrize(
    ("kind", "reader"), [("figures", read_figures), ("consumption", read_consumption)]
)
def test_damaged_tables_of_reconcile_and_redistribute(kind, reader, tmp_path):
    chance, table, endings = random.Random(4), templates.as_csv(LAYOUTS[kind]), set()
    for n in range(60 * ROUNDS):
        content = (
            with_other_cells(table, chance) if n % 2 else with_other_bytes(table.encode(), chance)
        )
        try:
            list(reader(saved(tmp_path / "a.csv", content), ImportOptions()))
            endings.add("read")
        except LedgerError as error:
            assert "a.csv" in str(error)
            endings.add("refused")
    assert endings == {"read", "refused"}
