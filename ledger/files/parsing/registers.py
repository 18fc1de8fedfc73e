"""Detect a meter's cumulative register that is about to be read as the energy of each interval.

A header that says "cumulative" is refused when it is matched. This looks at the figures, for
headers that only hint at a register or say nothing.
"""

import re

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.files.layouts.fields import ENERGY_UNITS, normalize
from ledger.files.layouts.matching import MatchedColumn
from ledger.files.layouts.units import REGISTER_HINT
from ledger.files.parsing.chunks import TypedChunk
from ledger.files.parsing.table import Table
from ledger.rules.arrays import MISSING, Ints
from ledger.rules.calendar import SLOTS

_REGISTER_HEADER = re.compile("register|index|counter|dial")
_POSSIBLE_REGISTER_HEADER = re.compile("read|total")
_SAMPLE_ROWS = 50
_MIN_RISES = 2
_INTERVALS_PER_HOUR = 12
# A register that has run for a while holds at least this many times any one interval's energy.
_MIN_LEVEL_PER_STEP = 100


def check_no_register(table: Table, rows: TypedChunk, series: list[Ints]) -> None:
    """Refuse energy that never falls, if its header or its duration suggests a register.

    If the header is one by which the ledger knows interval energy, only give a warning.
    `series` has the row indexes of each meter or resource.
    """
    for matched in table.shape.match.matched:
        if matched.field.unit not in ENERGY_UNITS or matched.is_mean_power:
            continue
        energy = rows.numbers[matched.field.name]
        if not energy.any():
            continue
        for series_rows in series:
            if _rises_and_falls(energy[series_rows[:_SAMPLE_ROWS]]):
                continue
            given = series_rows[energy[series_rows] != MISSING]
            if _is_register(matched, energy[given], rows.numbers["interval_end"][given]):
                _report_register(table, rows, int(given[0]), matched)
                break


def _rises_and_falls(energy: Ints) -> bool:
    """Return whether some figures go both up and down, which rules out nearly every series."""
    steps = np.diff(energy[energy != MISSING])
    return bool(len(steps) and steps.min() < 0 < steps.max())


def _is_register(matched: MatchedColumn, energy: Ints, intervals: Ints) -> bool:
    """Return whether one series' figures, with their interval numbers, look cumulative."""
    if not energy.any():
        return False
    in_time_order = energy[np.argsort(intervals, kind="stable")]
    steps = np.diff(in_time_order)
    rises = np.count_nonzero(steps > 0)
    if rises < max(_MIN_RISES, len(steps) / 2) or steps.min() < 0 or in_time_order[0] < 0:
        return False
    header = normalize(matched.column.header)
    if _REGISTER_HEADER.search(header):
        return True
    if in_time_order[0] < _MIN_LEVEL_PER_STEP * np.median(steps):
        return False
    lasts_a_day = np.ptp(intervals) >= SLOTS - _INTERVALS_PER_HOUR
    return bool(lasts_a_day or _POSSIBLE_REGISTER_HEADER.search(header))


def _report_register(table: Table, rows: TypedChunk, row: int, matched: MatchedColumn) -> None:
    """Refuse the series that begins at a row, or warn if its header names interval energy."""
    problem = Diagnostic(
        "cumulative_register",
        "the figures never fall, so they seem to be a cumulative register",
        "The ledger needs the energy of each interval.",
        f"{REGISTER_HINT}; if the figures are that already, head the column with just its field"
        f" and unit, such as `{matched.field.name}`",
    )
    error = table.refuse(rows, row, matched.field.name, problem)
    if normalize(matched.column.header) not in matched.field.headers:
        raise error
    table.notify(error.diagnostic)
