"""Plans `--replace`: which messages to retract, so that a corrected table is the only one left."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count, takewhile
from typing import NamedTuple

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.importing.replaced_rows import compare_with_stored
from ledger.messages.codec import Topic
from ledger.messages.facts import MessageRetracted, SettlementRequested
from ledger.messages.inbound import Message, parse, record_of
from ledger.messages.origin import Origin
from ledger.settlement.facts.facts import Facts
from ledger.store import receipts
from ledger.store.log import Log
from ledger.store.receipts import COMMAND_SOURCE, TABLE_SOURCES, Receipt

# A table of any of these kinds may replace a table of another, since all three give energy.
_ENERGY_KINDS = ("readings", "meter_data", "schedules")
# There is a warning if a table has more than this many times the rows of its replacement.
_MAX_SHRINK_FACTOR = 2
_RESOURCE_LIST_KIND = "resources"
_RETRACTION_PREFIX = "replace-"
_FIND_ID_HINT = "run `wesm-ledger import FILE --dry-run` to see the id of the table in a file"

NOTHING_REPLACED = Diagnostic(
    "nothing_replaced",
    "nothing was accepted or replaced, because part of the input was refused",
    hint="correct what was refused, and run the command again",
)
_NOTHING_TO_RETRACT = Diagnostic(
    "nothing_to_retract",
    "--replace retracted nothing",
    "Either that table is retracted already, or the new table has all of its rows.",
    "if you meant another table, run the command again with that table's id",
)


class _EarlierTable(NamedTuple):
    """A table that is to be replaced, with the ids of all its messages.

    `id` is that of the message by which the user named it, or of that message's first part.
    """

    id: str
    source: str
    message_ids: list[str]


@dataclass
class Replacement:
    """The retractions to store after the new tables, and warnings about what they withdraw."""

    retractions: list[Message] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)

    @property
    def retracted_ids(self) -> list[str]:
        facts = (retraction.fact for retraction in self.retractions)
        return [fact.id for fact in facts if isinstance(fact, MessageRetracted)]


def plan_replacement(
    log: Log, table_ids: Sequence[str], new: Sequence[Message], serial: str = ""
) -> Replacement:
    """Plan the retraction of the tables with these ids, except for what the new messages repeat.

    Nothing is stored. Raises LedgerError unless the new tables would take effect in their place.
    The retractions' ids end with `serial`, which by default is the log's next receipt number.
    """
    new_tables = select_new_tables(new)
    retracted = Facts(log).retracted
    _check_new_tables_not_retracted(log, new_tables, retracted)
    serial = serial or str(receipts.next_number(log))
    plan = Replacement()
    already_withdrawn = set(retracted)
    for index, table_id in enumerate(table_ids):
        table = _find_table_to_replace(log, table_id, new_tables)
        _check_same_kind(table, new_tables)
        _check_not_replaced_already(log, table, new_tables, retracted)
        withdrawn = _select_withdrawn(log, table, new_tables, already_withdrawn)
        if not withdrawn:
            continue
        # Each table has its own serial, so that its replacement can be undone separately.
        table_serial = f"{serial}.{index}" if index else serial
        retractions = [
            _build_retraction(table.source, message_id, receipt.topic, new_tables[-1], table_serial)
            for message_id, receipt in withdrawn.items()
        ]
        undo_id = retractions[0].id if len(retractions) == 1 else _RETRACTION_PREFIX + table_serial
        receipt_numbers = {receipt.number for receipt in withdrawn.values()}
        plan.retractions += retractions
        plan.warnings += _warn_of_lost_data(log, table, receipt_numbers, new_tables, undo_id)
        already_withdrawn |= receipt_numbers
    if not plan.retractions:
        plan.warnings.append(_NOTHING_TO_RETRACT)
    plan.retractions.sort(key=lambda retraction: retraction.id)
    return plan


def plan_unchecked_replacement(table_id: str, new: Sequence[Message], serial: str) -> Replacement:
    """Plan the retraction of a table that cannot be looked up, and warn that it is unchecked.

    Only the message with this id is retracted. The earlier table is taken to have the same source
    and topic as the new table of its kind.
    """
    new_tables = select_new_tables(new)
    _check_same_kind(_EarlierTable(table_id, "", [table_id]), new_tables)
    if table_id.partition("#")[0] in {message.id.partition("#")[0] for message in new_tables}:
        return Replacement(warnings=[_NOTHING_TO_RETRACT])
    similar = next(message for message in new_tables if _kind_of(message.id) == _kind_of(table_id))
    retraction = _build_retraction(similar.source, table_id, similar.topic, similar, serial)
    warning = Diagnostic(
        "replacement_unchecked",
        f"{table_id} could not be looked up, so only a message with exactly that id is retracted",
        "If the id is wrong, or the table has other messages, the earlier data still applies.",
        "to have this checked, run the command again with --db naming the ledger's store",
        {"id": table_id},
    )
    return Replacement([retraction], [warning])


def list_replacement_retractions(log: Log, source: str, undo_id: str) -> list[str]:
    """Return the ids of the retractions in effect that an id such as `replace-42` stands for.

    Replacing a table makes a retraction for each of its messages, and this one id names them all.
    The list is empty for any other id.
    """
    if source != COMMAND_SOURCE or not undo_id.startswith(_RETRACTION_PREFIX):
        return []
    serial = undo_id.removeprefix(_RETRACTION_PREFIX)
    facts = Facts(log)
    retraction_ids = []
    for recorded, _ in facts.retractions:
        retraction_id = _name_retraction(recorded.fact.id, serial)
        is_in_effect = recorded.receipt not in facts.retracted
        if is_in_effect and facts.senders[recorded.receipt].id == retraction_id:
            retraction_ids.append(retraction_id)
    return retraction_ids


def _name_retraction(message_id: str, serial: str) -> str:
    return f"{_RETRACTION_PREFIX}{message_id}-{serial}"


def select_new_tables(messages: Sequence[Message]) -> list[Message]:
    """Return the messages that came from tables. Raises LedgerError if they cannot replace any."""
    if any(isinstance(message.fact, SettlementRequested) for message in messages):
        problem = Diagnostic(
            "request_in_replacement",
            "--replace cannot be used with a file that requests a run",
            hint="replace the table first, and request the run afterwards",
        )
        raise LedgerError(problem)
    tables = [message for message in messages if message.source in TABLE_SOURCES]
    if not tables:
        problem = Diagnostic(
            "no_replacement_table",
            "--replace needs a new table that has rows",
            hint="to withdraw a table without replacing it, use `wesm-ledger retract`",
        )
        raise LedgerError(problem)
    return tables


def _select_withdrawn(
    log: Log, table: _EarlierTable, new_tables: list[Message], already_withdrawn: set[int]
) -> dict[str, Receipt]:
    """Return the receipt of each message of a replaced table that must be retracted, by its id.

    A message stays if the new tables repeat it, or if it is the list of resources that all of
    IEMOP's result files share.
    """
    new_ids = {message.id for message in new_tables if message.source == table.source}
    return {
        message_id: receipt
        for message_id, receipt in receipts.find(log, table.source, table.message_ids).items()
        if message_id not in new_ids
        and receipt.number not in already_withdrawn
        and (table.source, _kind_of(message_id)) != ("iemop", _RESOURCE_LIST_KIND)
    }


def _build_retraction(
    source: str, message_id: str, topic: Topic, replaced_by: Message, serial: str
) -> Message:
    """Make the retraction of a replaced message. `serial` is unique to this replacement."""
    reason = f"replaced by {replaced_by.id}"
    fact = MessageRetracted(source=source, id=message_id, on_topic=topic, reason=reason)
    retraction_id = _name_retraction(message_id, serial)
    origin = Origin("wesm-ledger import --replace")
    (message,) = parse([record_of(fact.TYPE, fact, COMMAND_SOURCE, retraction_id, origin)])
    assert isinstance(message, Message)
    return message


def _check_same_kind(table: _EarlierTable, new_tables: list[Message]) -> None:
    """Raise LedgerError unless one of the new tables is of the same kind as the earlier table."""
    new_kinds = {_kind_of(message.id) for message in new_tables}
    if new_kinds.isdisjoint(map(_kind_of, table.message_ids)):
        problem = Diagnostic(
            "different_kind_of_table",
            f"{table.id} is not the same kind of table as the new one",
            hint=f"check the id after --replace; {_FIND_ID_HINT}",
            values={"id": table.id},
        )
        raise LedgerError(problem)


def _kind_of(message_id: str) -> str:
    """Return the kind of table from an id such as `prices-06f6`. All energy counts as readings."""
    kind = message_id.rpartition("-")[0]
    return "readings" if kind in _ENERGY_KINDS else kind


def _find_table_to_replace(log: Log, table_id: str, new_tables: list[Message]) -> _EarlierTable:
    """Find the table that `--replace` names, with the ids of all the messages to retract.

    `table_id` is the id of one of the table's messages. Raises LedgerError if none is stored.
    """
    new_names = {(message.source, message.id) for message in new_tables}
    for source in TABLE_SOURCES:
        part_ids = _find_sent_parts(log, source, table_id)
        found = receipts.find(log, source, [table_id, *part_ids[:1]])
        if not found:
            continue
        stored_id = table_id if table_id in found else part_ids[0]
        if file_ids := _find_imported_table(log, source, found[stored_id].number, new_names):
            message_ids = file_ids  # `import` made these messages from one file
        elif part_ids:
            message_ids = part_ids  # `wesm-kafka send` split the table into ID#1, ID#2 and so on
        else:
            message_ids = [table_id]  # the table is a single message
        return _EarlierTable(stored_id, source, message_ids)
    raise LedgerError(_describe_unknown_table(table_id))


def _describe_unknown_table(table_id: str) -> Diagnostic:
    return Diagnostic(
        "table_not_found",
        f"there is no table with the id {table_id!r:.80}",
        hint=f"give --replace the id of the earlier table; {_FIND_ID_HINT}",
        values={"id": table_id},
    )


def _find_imported_table(
    log: Log, source: str, receipt_number: int, new_names: set[tuple[str, str]]
) -> list[str]:
    """Return the message ids of the latest imported file that had this message, or an empty list.

    A fact may have come in several files. The one that equals the new table does not count.
    """
    directory = receipts.SenderLookup(log)
    for copy in reversed(directory.copies(receipt_number)):
        if directory[copy].origin.topic is not None:
            continue
        same_file = (directory[number] for number in range(*directory.span_of(copy)))
        ids = [sender.id for sender in same_file if sender.source == source]
        if {(source, message_id) for message_id in ids} != new_names:
            return ids
    return []


def _find_sent_parts(log: Log, source: str, table_id: str) -> list[str]:
    """Return the stored ids ID#1, ID#2 and so on, into which `wesm-kafka send` splits a table."""
    whole_id = table_id.partition("#")[0]
    part_ids = (f"{whole_id}#{number}" for number in count(1))
    return list(takewhile(lambda part_id: receipts.find(log, source, [part_id]), part_ids))


def _check_new_tables_not_retracted(
    log: Log, new_tables: list[Message], retracted: dict[int, int]
) -> None:
    """Raise LedgerError if a new message repeats a retracted one, and so would have no effect."""
    for source in TABLE_SOURCES:
        messages = [message for message in new_tables if message.source == source]
        stored = receipts.find(log, source, [message.id for message in messages])
        for message in messages:
            if message.id in stored and stored[message.id].number in retracted:
                problem = Diagnostic(
                    "replacement_is_retracted",
                    "this data was retracted earlier, so it cannot replace a table",
                    hint="run the command again with a higher --revision",
                    values={"id": message.id},
                )
                raise LedgerError(problem.located(str(message.record.origin)))


def _check_not_replaced_already(
    log: Log, table: _EarlierTable, new_tables: list[Message], retracted: dict[int, int]
) -> None:
    """Refuse a second correction under the first table's id, since both would be billed.

    Running the same replacement again is allowed, and changes nothing.
    """
    receipt = receipts.find(log, table.source, [table.id]).get(table.id)
    if receipt is None or receipt.number not in retracted:
        return
    retraction = receipts.SenderLookup(log)[retracted[receipt.number]]
    was_replaced = retraction.id.startswith(_name_retraction(table.id, serial=""))
    is_rerun = all(receipts.find(log, message.source, [message.id]) for message in new_tables)
    if was_replaced and not is_rerun:
        problem = Diagnostic(
            "already_replaced",
            f"{table.id} has been replaced already, so nothing was accepted",
            hint=f"give --replace the id of the table that took its place; {_FIND_ID_HINT}",
            values={"id": table.id},
        )
        raise LedgerError(problem)


def _warn_of_lost_data(
    log: Log, table: _EarlierTable, withdrawn: set[int], new_tables: list[Message], undo_id: str
) -> list[Diagnostic]:
    """Warn if the withdrawn messages share no key with the new tables, or have many more rows.

    `withdrawn` has their receipt numbers, and retracting `undo_id` would restore them.
    """
    comparison = compare_with_stored(log, withdrawn, new_tables)
    new_ids = {message.id for message in new_tables if _kind_of(message.id) != _RESOURCE_LIST_KIND}
    has_repeats = not new_ids.isdisjoint(table.message_ids)
    command = f"wesm-ledger retract {COMMAND_SOURCE} {shlex.quote(undo_id)}"
    if not (comparison.shares_key or has_repeats):
        warning = Diagnostic(
            "replaced_table_shares_no_key",
            f"the new table shares no key with {table.id}, which it replaces",
            "All of that table is withdrawn. That is right if it had the wrong ids or dates.",
            f"if you named the wrong table, restore it with `{command}`; the new table stays",
            {"id": table.id, "command": command},
        )
        return [warning]
    if comparison.stored_rows > _MAX_SHRINK_FACTOR * comparison.new_rows > 0:
        warning = Diagnostic(
            "replaced_by_fewer_rows",
            f"--replace withdraws all {comparison.stored_rows:,} rows of {table.id}, "
            f"and puts only {comparison.new_rows:,} in their place",
            "To correct some rows and keep the others, use --revision without --replace.",
            f"to restore the withdrawn rows, run `{command}`",
            {
                "id": table.id,
                "withdrawn_rows": comparison.stored_rows,
                "new_rows": comparison.new_rows,
                "command": command,
            },
        )
        return [warning]
    return []
