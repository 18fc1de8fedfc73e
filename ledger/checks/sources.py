"""Finds the messages behind a finding."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from ledger.messages.facts import MeterRegistered
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES, RowKind
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.stored_rows import StoredRows


def receipts_behind(facts: Facts, kind: RowKind, day: date, ids: Sequence[str] = ()) -> list[int]:
    """The messages with a date's rows that name any of the ids, or with any rows: highest revision first."""
    wanted = set(ids)
    if kind is READINGS and ids:
        wanted |= {
            each.fact.meter
            for each in facts.current(MeterRegistered).values()
            if each.fact.resource in wanted
        }
    for each in (READINGS, METER_DATA, SCHEDULES) if kind is READINGS else (kind,):
        if not len(rows := StoredRows(facts, each, day)):
            continue
        named = np.array(
            [not wanted or not wanted.isdisjoint(each.ids_in(key)) for key in rows.keys]
        )[rows.key]
        if named.any():
            found, first = np.unique(rows["receipt"][named], return_index=True)
            return list(found[np.argsort(-rows["revision"][named][first], kind="stable")].tolist())
    return []
