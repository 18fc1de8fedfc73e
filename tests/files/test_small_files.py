"""Small files are read together, which must give just what reading each by itself does."""

import random

import pytest

from ledger.files.importing.reader import read
from ledger.files.options import ImportOptions
from ledger.messages.origin import Refusal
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


def outcome(paths):
    """Return everything that reading some files gives, in a form that can be compared."""
    notices = []
    results = []
    for result in read(paths, ImportOptions(), notices.append):
        if isinstance(result, Refusal):
            results.append(str(result))
        elif result.rows is not None:
            results.append((result.id, rows_json(result.rows), result.rows.line.tolist()))
    return results, notices


def read_together_and_alone(tmp_path, texts):
    """Check that files give the same together as one by one, and return the number refused."""
    paths = [saved(tmp_path / f"{number}.csv", text) for number, text in enumerate(texts)]
    alone = [outcome([path]) for path in paths]
    results, notices = outcome(paths)
    assert results == [result for file_results, _ in alone for result in file_results]
    assert notices == [notice for _, file_notices in alone for notice in file_notices]
    return sum(isinstance(result, str) for result in results)


@pytest.mark.parametrize("text", [HOUR, METER], ids=["results", "meter"])
def test_a_damaged_file_does_not_affect_its_neighbours(text, tmp_path):
    chance = random.Random(1)
    texts = []
    for _ in range(40):
        at = chance.randrange(90, len(text))
        slip = chance.choice(["", "", *'0159,.-: \n\rE/"', "00000001", "e2"])
        texts += [text, text[:at] + slip + text[at + chance.randrange(2) :]]
    assert 5 < read_together_and_alone(tmp_path, texts) < 40


def test_one_file_does_not_settle_the_dates_or_the_decimal_mark_of_another(tmp_path):
    rows = ["A,13/3/2025,1", "A,3/4/2025,1", 'A,2025-03-03,"1,234"', "A,2025-03-03,1.5"]
    texts = [f"resource,interval_end,price\n{row}\n" for row in rows]
    assert read_together_and_alone(tmp_path, texts) == 2


def test_a_file_lists_only_its_own_resources(tmp_path):
    paths = [
        saved(tmp_path / f"{resource}.csv", f"resource,interval_end,mwh\n{resource},2025-03-03,1")
        for resource in "AB"
    ]
    assert [message.rows.keys for message in read(paths, ImportOptions(), print)] == [["A"], ["B"]]


@pytest.mark.parametrize("trailing_commas", [1, 254])
def test_a_split_number_is_found_in_one_file_among_several(tmp_path, trailing_commas):
    """The longer row has 257 commas, which is more than a byte can count."""
    good = "resource,interval_end,price,loss\nA,2025-03-03 10:05,1,0\n"
    split = good + "B,2025-03-03 10:05,1,234" + "," * trailing_commas + "\n"
    assert read_together_and_alone(tmp_path, [good, split, good]) == 1
