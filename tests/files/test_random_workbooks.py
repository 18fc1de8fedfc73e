"""Random tables, saved as workbooks in random ways, give the right values or a refusal.

The expected rows come from the generated figures and not from the reader. WESM_FUZZ multiplies
the number of tables.
"""

import os
import random
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import groupby

import pytest

from ledger.files.importing.reader import read
from ledger.files.options import ImportOptions
from ledger.messages.origin import Refusal
from tests.files.reading import saved, taken
from tests.files.workbook_writers import (
    CLOCK,
    NOT_AVAILABLE,
    WRITERS,
    Formatted,
    Formula,
    timestamp,
)

TABLES = 40 * int(os.environ.get("WESM_FUZZ", "1"))
MIDNIGHT = datetime.fromisoformat("2025-03-13")
MANILA_OFFSET = timedelta(hours=8)

# Each is a header, the name to which --column maps it if it needs that, and the factor from MWh.
# Rows are an hour long, so MW and MWh are the same figure.
FIGURE_HEADERS = [
    ("mwh", None, 1),
    ("Energy (kWh)", None, 1000),
    ("Net figure", "mwh", 1),
    ("Net figure (MWh)", "mwh", 1),
    ("Net figure (kWh)", "mwh", 1000),
    ("Net figure, kW", "mwh", 1000),
    ("Net figure [Wh]", "mwh", 1_000_000),
]
# Each is a header, the name to which --column maps it, and how far its clock is behind Manila's.
TIME_HEADERS = [
    ("interval_end", None, timedelta(0)),
    ("Read at", "interval_end", timedelta(0)),
    ("Read at (UTC)", "interval_end", MANILA_OFFSET),
]


@dataclass
class Drawing:
    """How a table is laid out in a sheet, and the flags that go with that."""

    rows: list
    merges: list = field(default_factory=list)
    renamings: list = field(default_factory=list)
    unit: str | None = None

    def add_header(self, header, name):
        self.rows[0].append(header)
        if name:
            self.renamings.append(f"{header}={name}")


def random_readings(chance):
    """Return hourly MWh by resource and end time. Neighbours are often equal, so they can merge."""
    hours = range(1, chance.choice([3, 24, 30]) + 1)
    readings = {}
    for resource in ["GEN-1", "LOAD-A", "Parañaque"][: chance.randint(1, 3)]:
        for hour in hours:
            if hour == 1 or chance.random() < 0.6:
                mwh = Decimal(chance.randint(-50_000, 50_000)).scaleb(-3)
            readings[resource, MIDNIGHT + timedelta(hours=hour)] = mwh
    return readings


def draw_long(readings, chance, uses_1904):
    """Lay out a row for each reading, under headers that may need renaming."""
    figure_header, figure_name, factor = chance.choice(FIGURE_HEADERS)
    time_header, time_name, lag = chance.choice(TIME_HEADERS)
    has_running_time = chance.random() < 0.3
    drawing = Drawing([[]])
    drawing.add_header(*chance.choice([("resource", None), ("Plant", "resource")]))
    if has_running_time:
        drawing.rows[0] += ["date", "time"]
    else:
        drawing.add_header(time_header, time_name)
    drawing.add_header(figure_header, figure_name)
    for (resource, end), mwh in readings.items():
        if has_running_time:
            days = (end - MIDNIGHT) / timedelta(days=1)
            times = [timestamp(str(end.date()), uses_1904), Formatted(days, CLOCK)]
        else:
            times = [timestamp(str(end - lag), uses_1904)]
        drawing.rows.append([resource, *times, float(mwh * factor)])
    for column in range(len(drawing.rows[0])):
        merge_runs(drawing, [(row, column) for row in range(1, len(drawing.rows))], chance)
    return drawing


def draw_wide(readings, chance, uses_1904):
    """Lay out a row for each resource and day, and a column for each hour."""
    clocks = [Formatted(hour / 24, CLOCK) for hour in range(1, 24)]
    drawing = Drawing([["resource", "date", *clocks, "24:00"]], unit="mwh")
    days = groupby(readings, lambda key: (key[0], (key[1] - timedelta(hours=1)).date()))
    for (resource, day), keys in days:
        figures = [float(readings[key]) for key in keys]
        drawing.rows.append([resource, timestamp(str(day), uses_1904), *figures])
        row = len(drawing.rows) - 1
        merge_runs(drawing, [(row, 2 + hour) for hour in range(len(figures))], chance)
    merge_runs(drawing, [(row, 0) for row in range(1, len(drawing.rows))], chance)
    return drawing


def merge_runs(drawing, places, chance):
    """Merge some of the runs of equal cells along a row or a column, emptying all but the first."""
    runs = [list(run) for _, run in groupby(places, lambda at: drawing.rows[at[0]][at[1]])]
    for run in runs:
        if len(run) > 1 and chance.random() < 0.7:
            drawing.merges.append((*run[0], *run[-1]))
            for row, column in run[1:]:
                drawing.rows[row][column] = None


def spoil_a_figure(drawing, chance):
    """Put an error or an uncalculated formula in place of one figure."""
    figures = [
        (cells, column)
        for cells in drawing.rows[1:]
        for column, cell in enumerate(cells)
        if isinstance(cell, float)
    ]
    cells, column = chance.choice(figures)
    cells[column] = chance.choice([NOT_AVAILABLE, Formula(f"{cells[column]}*1")])


def add_title(drawing):
    drawing.rows[:0] = [["Metered energy of March"], []]
    drawing.merges = [
        (top + 2, left, bottom + 2, right) for top, left, bottom, right in drawing.merges
    ]
    drawing.merges.append((0, 0, 0, 2))


def values_of_file(path, **options):
    rows = taken(path, minutes=60, **options)["readings.recorded"]
    assert {row["minutes"] for row in rows} == {60}
    return {
        (row["resource"], datetime.fromisoformat(row["interval_end"][:19])): Decimal(row["mwh"])
        for row in rows
    }


def is_refused(path, **options):
    results = read([path], ImportOptions(minutes=60, **options), lambda notice: None)
    return [type(result) for result in results] == [Refusal]


@pytest.mark.parametrize("name", WRITERS)
def test_a_random_table_gives_the_values_of_the_clean_file_or_a_refusal(name, tmp_path):
    outcomes = []
    for seed in range(TABLES):
        chance = random.Random(seed)
        readings = random_readings(chance)
        lines = [f"{resource},{end},{mwh}\n" for (resource, end), mwh in readings.items()]
        clean = saved(tmp_path / "clean.csv", "".join(["resource,interval_end,mwh\n", *lines]))
        assert values_of_file(clean) == readings

        uses_1904 = chance.random() < 0.3
        drawing = chance.choice([draw_long, draw_long, draw_wide])(readings, chance, uses_1904)
        # In .xlsb, a formula's saved result is taken to be real.
        is_spoilt = chance.random() < 0.2 and not name.endswith(".xlsb")
        if is_spoilt:
            spoil_a_figure(drawing, chance)
        if chance.random() < 0.3:
            add_title(drawing)
        path = WRITERS[name](tmp_path / name, drawing.rows, drawing.merges, uses_1904)
        options = {"columns": drawing.renamings, "unit": drawing.unit}
        if is_refused(path, **options):
            assert is_spoilt or drawing.renamings, f"seed {seed} has no reason to be refused"
            outcomes.append("refused")
        else:
            assert values_of_file(path, **options) == readings, f"seed {seed}"
            outcomes.append("read")
    assert outcomes.count("read") > TABLES / 2
