"""Reading many of the operator's files at once gives just what reading each by itself does."""

import random
from itertools import product

import pytest

from ledger.files.importing.reader import read
from ledger.files.options import ImportOptions
from ledger.files.parsing import bulk
from ledger.messages.rendering import rows_json
from tests.files.reading import RESULTS, published, saved
from tests.files.test_meter_files import HEADER

HOUR = published(
    RESULTS,
    "3/4/2025 11:55:00 PM,LUZON,01SUN_G01,PSM,-100.50,100,-90.50,-4,-6",
    "3/4/2025 11:55:00 PM,CVIS,05TOWN_L01,OK,3.000001,-7,3,0,0",
    "3/5/2025,LUZON,01SUN_G01,OK,4000.1234,-0.00003,4000.1234,0,0",
)
TIMES = ("2025-03-13,23:30", "2025-03-13,23:45", "2025-03-13,00:00", "2025-03-14,00:15")
METER = "\r".join(
    [HEADER, *(f"M-1,{at},4,1.2{n},9,,,,{'E' * (n % 2)}" for n, at in enumerate(TIMES))]
)


def outcome(messages):
    return [
        (m.source, m.id, m.fact, m.rows and (rows_json(m.rows), m.rows.line.tolist()))
        for m in messages
    ]


def agree(text, path, beside):
    """Whether the quick reader takes it, having checked that the other then says nothing else."""
    files = [bulk.File(str(path), each.encode()) for each in (beside, text)]
    if (quickly := [*bulk.read_together(files, 0)][1]) is None:
        return False
    notices = []
    carefully = read(
        [saved(path, text)], ImportOptions(encoding="utf-8"), notices.append
    )  # any flag rules out the quick one
    assert (outcome(quickly), []) == (outcome(carefully), notices), text
    return True


@pytest.mark.parametrize("text", [HOUR, METER], ids=["results", "meter"])
def test_a_file_reads_the_same_however_it_is_damaged(text, tmp_path):
    chance, path = random.Random(1), tmp_path / "a.csv"
    assert agree(text, path, text)
    quick = 0
    for _ in range(60):
        at = chance.randrange(90, len(text))
        slip = chance.choice(["", "", *"0159,.-: \n\rE/", "00000001", "e2"])
        quick += agree(text[:at] + slip + text[at + chance.randrange(2) :], path, text)
    assert 3 < quick < 50


def test_nothing_but_a_number_is_taken_as_one(tmp_path):
    """It trusts Polars to refuse the rest, so a new version of Polars must pass this."""
    for cell in [
        "NaN",
        "inf",
        "1_0",
        "0x1",
        "1e99",
        "0.0000005",
        *map("".join, product("1.-e ", repeat=3)),
    ]:
        agree(HOUR.replace("-100.50", cell), tmp_path / "a.csv", HOUR)
    assert not agree(HOUR.replace("-100.50", "10000000"), tmp_path / "a.csv", HOUR)
