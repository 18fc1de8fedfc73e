"""Finds the messages behind a finding."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES, RowKind
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.store.blocks import column_of, keys_in, stream_of
from ledger.store.merging import blocks_in


def receipts_behind(facts: Facts, kind: RowKind, day: date, ids: Sequence[str] = ()) -> list[int]:
    """The messages with a date's rows that name any of the ids, or with any rows: highest revision first."""
    for each in (READINGS, METER_DATA, SCHEDULES) if kind is READINGS else (kind,):
        if not (blocks := blocks_in(facts.log, stream_of(each, day), facts.known.position)):
            continue
        keys, key = keys_in(blocks, {})
        named = np.array([not ids or not {*ids}.isdisjoint(each.ids_in(name)) for name in keys])
        receipts = column_of(blocks, "receipt")
        standing = named[key] & ~ranges.within(facts.excluded, receipts)
        if standing.any():
            found, first = np.unique(receipts[standing], return_index=True)
            revisions = column_of(blocks, "revision")[standing][first]
            return list(found[np.argsort(-revisions, kind="stable")].tolist())
    return []
