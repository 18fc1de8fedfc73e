from datetime import date

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ledger.messages.rows import DISPATCH
from ledger.rules.arrays import MISSING
from ledger.rules.calendar import SLOTS, Interval
from ledger.sample.market import rows_from_tables
from ledger.store.blocks import pack_rows, unpack_column

LARGEST = 10**13 - 1
FIGURES = (
    st.sampled_from([LARGEST, -LARGEST, 0, MISSING])
    | st.integers(-LARGEST, LARGEST)
    | st.integers(-9, 9).map(lambda n: n * 10**4)
)


@given(st.lists(st.lists(FIGURES, min_size=1, max_size=20), min_size=1, max_size=5))
def test_blocks_give_back_the_figures_that_they_were_given(columns):
    blocks = []
    for figures in columns:
        count = np.arange(len(figures))
        rows = rows_from_tables(
            DISPATCH, ["g"], Interval.at(date(2025, 3, 3), 0) + count, target=np.array(figures)
        )
        blocks += [block for _, block in pack_rows(rows, count, count * 0)]
    assert unpack_column(blocks, "target").tolist() == [
        figure for figures in columns for figure in figures
    ]


def test_a_large_table_gives_each_day_its_own_rows_in_order(monkeypatch):
    monkeypatch.setattr("ledger.store.blocks._MAX_ROWS_FOR_ONE_THREAD", SLOTS)
    numbers = np.arange(5 * SLOTS)
    intervals = Interval.at(date(2025, 3, 3), 0) + numbers
    rows = rows_from_tables(DISPATCH, ["g"], intervals, target=numbers)

    packed = pack_rows(rows, numbers, numbers * 0)

    assert [stream for stream, _ in packed] == [f"dispatch/2025-03-0{day}" for day in range(3, 8)]
    for index, (_, block) in enumerate(packed):
        expected = list(range(index * SLOTS, (index + 1) * SLOTS))
        assert unpack_column([block], "target").tolist() == expected
