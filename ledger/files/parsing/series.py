"""Infer what a table leaves unsaid from the times in each series.

A series is the rows of one meter, resource or contract. An instant is a count of minutes since
1970 began in Manila.
"""

from collections.abc import Sequence

import numpy as np

from ledger.files.times import MINUTES_PER_DAY
from ledger.messages.encoded import EncodedTexts
from ledger.messages.rows import LENGTHS
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOT_MINUTES

_NOON = MINUTES_PER_DAY // 2
# Rows count as being in order if steps in one direction outnumber the others by this factor.
_ORDER_MAJORITY = 9


def group_into_series(ids: Sequence[EncodedTexts], row_count: int) -> list[Ints]:
    """Return the row indexes of each series, in file order. A series has the same `ids`."""
    varying = [column for column in ids if len(column.texts) > 1]
    if not varying:
        return [np.arange(row_count)]
    series = varying[0].index
    for column in varying[1:]:
        _, series = np.unique(series * len(column.texts) + column.index, return_inverse=True)
    # NumPy sorts 16-bit integers much faster than wider ones.
    order = np.argsort(series.astype(np.min_scalar_type(series.max())), kind="stable")
    return np.split(order, np.flatnonzero(np.diff(series[order])) + 1)


def place_midnights(days: Ints, clocks: Ints, series: Sequence[Ints]) -> Ints:
    """Return each row's instant, from the instant of its date and its minutes since midnight.

    Meters date a midnight with the day before it or the day after, even within one file. So if
    the rows are in order, forwards or backwards, a midnight ends the evening that it follows,
    whether it is written 00:00 or 24:00.
    """
    instants = days + clocks
    is_midnight = (clocks == 0) | (clocks == MINUTES_PER_DAY)
    steps = np.concatenate([np.diff(instants[rows[~is_midnight[rows]]]) for rows in series])
    forward_steps = np.count_nonzero(steps > 0)
    backward_steps = np.count_nonzero(steps < 0)
    if min(forward_steps, backward_steps) * _ORDER_MAJORITY > max(forward_steps, backward_steps):
        return instants
    for rows in series:
        in_order = rows[::-1] if backward_steps > forward_steps else rows
        places = np.flatnonzero(is_midnight[in_order[1:]])
        previous = in_order[places]
        midnights = in_order[places + 1]
        follows_evening = (clocks[previous] >= _NOON) & ~is_midnight[previous]
        date_step = days[midnights] - days[previous]
        ends_evening = follows_evening & (date_step >= 0) & (date_step <= MINUTES_PER_DAY)
        instants[midnights[ends_evening]] = days[previous[ends_evening]] + MINUTES_PER_DAY
    return instants


def infer_row_length(instants: Ints) -> int | None:
    """Return the length in minutes of a series' rows, or None if their instants leave it unclear.

    The length is the shortest step between them. At least half of the steps must be that long.
    """
    steps = np.diff(instants)
    if (steps <= 0).any():
        instants = np.unique(instants)
        steps = np.diff(instants)
    if len(instants) == 1:
        # A time such as 10:05 can end only a five-minute row.
        return SLOT_MINUTES if instants[0] % 15 and instants[0] % 10 else None
    length = int(steps.min())
    if length not in LENGTHS or (instants % length).any():
        return None
    if np.count_nonzero(steps == length) * 2 < len(steps):
        return None
    if steps.max() > length and _has_run_of_longer_rows(instants, length):
        return None
    return length


def _has_run_of_longer_rows(instants: Ints, length: int) -> bool:
    """Return whether sorted instants keep to a longer length for three steps in a row.

    The meter was then set to another length for a while, and those steps are not gaps.
    """
    steps = np.diff(instants)
    for longer in LENGTHS[LENGTHS.index(length) + 1 :]:
        is_longer = (steps == longer) & (instants[1:] % longer == 0)
        if (is_longer[2:] & is_longer[1:-1] & is_longer[:-2]).any():
            return True
    return False


def may_be_starts(instants: Ints) -> bool:
    """Return whether times, in minutes, look like the starts of intervals rather than their ends.

    A day of starts begins at midnight and stops before the next. A day of ends does the opposite.
    """
    begins_at_midnight = instants.min() % MINUTES_PER_DAY == 0
    ends_at_midnight = instants.max() % MINUTES_PER_DAY == 0
    return bool(begins_at_midnight and not ends_at_midnight)
