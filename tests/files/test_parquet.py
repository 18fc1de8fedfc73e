"""Parquet's time zones, and damage that would end the process that decodes it."""

import os
import random
import sys
from datetime import datetime
from pathlib import Path

import polars as pl
import pytest

from ledger.files.formats import isolation, parquet
from ledger.files.importing.reader import read
from ledger.files.options import ImportOptions
from ledger.messages.inbound import Message
from ledger.messages.origin import Refusal
from tests.files.reading import notices_of, saved, taken, zipped
from tests.support import values_of

INT96 = Path(__file__).parent / "faults/int96.parquet"


def write_readings(path, row_count):
    end = pl.lit(datetime.fromisoformat("2025-03-25 16:05")).cast(pl.Datetime("ns"))
    resources = pl.select(resource=pl.format("R{}", pl.int_range(row_count)))
    resources.with_columns(interval_end=end, mwh=1.5).write_parquet(path, compression="snappy")
    return path


def test_int96_timestamps_are_utc_in_a_file_and_in_a_zip(tmp_path):
    for path in (INT96, zipped(tmp_path / "a.zip", {"a.parquet": INT96.read_bytes()})):
        rows = taken(path)["readings.recorded"]
        assert (len(rows), rows[0]["interval_end"]) == (24, "2025-03-26T00:05:00+08:00")
        assert values_of(notices_of(path), "int96_read_as_utc")["column"] == "interval_end"


def test_other_timestamps_without_a_zone_are_manila_time(tmp_path):
    path = write_readings(tmp_path / "a.parquet", 1)
    assert taken(path)["readings.recorded"][0]["interval_end"] == "2025-03-25T16:05:00+08:00"
    assert notices_of(path) == []


@pytest.mark.parametrize("row_count", [0, 3, 4, 10])
def test_every_row_is_read_once_however_the_rows_fall_into_frames(row_count, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_MAX_ROWS_PER_FRAME", 3)
    rows = taken(write_readings(tmp_path / "a.parquet", row_count)).get("readings.recorded", [])
    assert [row["resource"] for row in rows] == [f"R{number}" for number in range(row_count)]


def test_damaged_files_are_refused_and_the_file_after_them_is_read(tmp_path):
    chance = random.Random(6)
    sound = write_readings(tmp_path / "sound.parquet", 30)
    paths = []
    for number in range(60):
        content = bytearray(sound.read_bytes())
        start = chance.randrange(4, len(content) - 12)
        content[start : start + 5] = chance.choice([b"\xfe\xff\xff\xff\x07", chance.randbytes(5)])
        paths.append(saved(tmp_path / f"{number}.parquet", bytes(content)))
    *results, last = read([*paths, sound], ImportOptions(), lambda notice: None)
    refused = [result.problem.code for result in results if isinstance(result, Refusal)]
    assert "damaged_parquet" in refused
    assert isinstance(last, Message) and len(last.rows) == 30


def test_a_call_that_ends_the_helper_process_fails_alone():
    with pytest.raises(isolation.DecoderFailure):
        isolation.call_isolated(os.abort)
    assert isolation.call_isolated(os.getpid) != os.getpid()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_the_helper_process_cannot_take_more_than_its_memory():
    with pytest.raises(isolation.DecoderFailure):
        isolation.call_isolated(bytearray, isolation.MAX_MEMORY_BYTES + 1)
