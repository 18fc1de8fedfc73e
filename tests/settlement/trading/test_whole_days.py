"""A day that comes as a table is read by a shortcut, which must give what any other order of rows
gives.
"""

from datetime import date

import numpy as np
import pytest

from ledger.messages.rows import READINGS
from ledger.rules.calendar import SLOTS, Interval
from ledger.sample.loading import load
from ledger.sample.market import rows_from_tables
from ledger.sample.messages import Publisher
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.stored_rows import StoredRows
from ledger.settlement.trading.grids import Grid

DAY, AXIS = date(2025, 3, 3), {"A": 0, "absent": 1, "B": 2}


@pytest.mark.parametrize("commits", [1, 24])
@pytest.mark.parametrize("grain", [1, 3])
def test_a_table_of_the_whole_day_takes_its_corrections_and_conflicts(story, grain, commits):
    publisher, ends = Publisher(), Interval.at(DAY, 0) + np.arange(grain - 1, SLOTS, grain)

    def rows(keys, ends, mwh):
        return rows_from_tables(
            READINGS,
            keys,
            ends,
            mwh=np.array(mwh),
            minutes=np.full(len(keys) * len(ends), 5 * grain),
        )

    sent = np.arange(3 * len(ends)).reshape(-1, 3)
    whole = publisher.rows(
        rows(["B", "stranger", "A"], ends, sent), sent.size // commits, revision=1
    )
    load(story.log, [[each] for each in whole])
    for key, time, mwh, revision in [
        ("A", 0, -7, 2),
        ("A", 1, -8, 0),
        ("B", 2, -9, 1),
        ("late", 3, 5, 0),
    ]:
        load(story.log, [publisher.rows(rows([key], ends[[time]], [mwh]), revision=revision)])

    facts = Facts(story.log)
    assert StoredRows(facts, READINGS, DAY, AXIS).whole_day(grain)
    grid, nothing = Grid(facts, READINGS, DAY, AXIS), np.zeros(len(ends), int)
    expected = np.stack([sent[:, 2], nothing, sent[:, 0], sent[:, 1], nothing], axis=1)
    expected[0, 0], expected[3, 4] = -7, 5
    assert grid.keys == ["A", "absent", "B", "stranger", "late"]
    assert grid.coarse("mwh").tolist() == expected.tolist()
    assert grid.present.sum(axis=0).tolist() == [SLOTS, 0, SLOTS, SLOTS, grain]
    assert np.argwhere(grid.in_conflict).tolist() == [[2 * grain + n, 2] for n in range(grain)]
