"""Turns tables of interval rows into messages."""

import numpy as np

from ledger.diagnostics import Diagnostic, plural
from ledger.files.layouts.header import locate
from ledger.files.parsing.intervals import IntervalTable
from ledger.files.parsing.problems import MAX_COLLECTED
from ledger.files.parsing.table import Table
from ledger.messages.inbound import Message, message_of
from ledger.messages.origin import Origin
from ledger.messages.rows import Rows
from ledger.rules.arrays import Ints
from ledger.rules.calendar import SLOT_MINUTES


def build_interval_messages(table: Table, contents: IntervalTable) -> list[Message]:
    """Return a message for each revision in a table. Raises LedgerError if any row is invalid."""
    messages = [
        build_rows_message(table, rows, revision)
        for revision, rows in contents.rows_by_revision.items()
    ]
    table.problems.raise_if_any()
    if table.shape.is_standard:
        for rows in contents.rows_by_revision.values():
            assert rows.line is not None
            table.dates.check_days_are_not_months(rows.interval * SLOT_MINUTES, rows.line)
    return messages


def build_rows_message(table: Table, rows: Rows, revision: int) -> Message:
    """Wrap a table's rows as one message, and record any rows that conflict as problems."""
    _check_repeats(table, rows)
    message = message_of(rows, message_source(table), "", Origin(table.name), revision)
    message.id = message_id(rows.kind.name, message.digest)
    return message


def message_source(table: Table) -> str:
    """Return the CloudEvents `source` of the messages that are made from a table."""
    return "iemop" if table.layout.from_operator else "table"


def message_id(kind: str, digest: int) -> str:
    """Return an id that depends only on a message's content, however its file was saved."""
    return f"{kind}-{digest:016x}"


def _check_repeats(table: Table, rows: Rows) -> None:
    """Report rows with the same key and interval. They are never added up.

    Two that differ are a problem, since they would hold the run. Equal ones only get a notice.
    """
    earlier, later = _find_repeats(rows)
    if not len(later):
        return
    differs = np.zeros(len(later), bool)
    for values in rows.values.values():
        differs |= values[earlier] != values[later]
    assert rows.line is not None
    earlier_lines = rows.line[earlier]
    later_lines = rows.line[later]
    same = f"the same {', '.join(rows.kind.key)} and interval"
    for pair in np.flatnonzero(differs)[:MAX_COLLECTED]:
        problem = Diagnostic(
            "conflicting_rows",
            f"row {earlier_lines[pair]} has {same}, with other values",
            hint="keep only one of the two rows",
            values={"other_row": int(earlier_lines[pair])},
        )
        table.add_problem(int(later_lines[pair]), None, problem)
    if not differs.any():
        notice = Diagnostic(
            "repeated_rows",
            f"it repeats the {rows.kind.name} of row {earlier_lines[0]}",
            f"The table has {plural(len(later), 'repeat')}. Equal rows count once.",
            values={"other_row": int(earlier_lines[0]), "count": len(later)},
        )
        table.notify(locate(notice, int(later_lines[0])))


def _find_repeats(rows: Rows) -> tuple[Ints, Ints]:
    """Return the indexes of each pair of rows with the same key and interval, in file order.

    The first array has the earlier row of each pair, and the second the later one.
    """
    key = rows.key
    if len(set(rows.keys)) < len(rows.keys):
        # A flow that is written both ways has its key listed twice.
        key = np.unique(rows.keys, return_inverse=True)[1][key]
    place = rows.interval * len(rows.keys) + key
    if (place[1:] > place[:-1]).all():
        return np.empty(0, np.int64), np.empty(0, np.int64)
    order = np.argsort(place, kind="stable")
    pairs = np.flatnonzero(np.diff(place[order]) == 0)
    pairs = pairs[np.argsort(order[pairs + 1])]
    return order[pairs], order[pairs + 1]
