"""`import --replace`: what to retract, so that a corrected table stands alone."""

from collections.abc import Iterator, Sequence
from itertools import count, takewhile

from ledger.errors import LedgerError
from ledger.messages.facts import MessageRetracted
from ledger.messages.inbound import Message, parse, record_of
from ledger.messages.origin import Origin
from ledger.settlement.facts.day_rows import DayRows
from ledger.settlement.facts.facts import Facts
from ledger.store import receipts
from ledger.store.blocks import column_of
from ledger.store.bodies import TOPICS
from ledger.store.log import Log
from ledger.store.receipts import COMMAND_SOURCE as SOURCE
from ledger.store.receipts import TABLE_SOURCES
from ledger.store.records import Block

# A table may be replaced by one of the other kind.
_ALIKE = {"meter_data": "readings", "schedules": "readings"}


def retractions(log: Log, ids: Sequence[str], new: Sequence[Message]) -> list[Message]:
    """Of every standing message of the tables with these ids, but for those that the new tables repeat.

    Raises LedgerError unless the new tables would then be in force in their place.
    """
    tables = [each for each in new if each.source in TABLE_SOURCES]
    if not tables:
        raise LedgerError(
            "--replace needs a table with rows; to withdraw one outright, use `wesm-ledger retract`"
        )
    retracted = Facts(log).retracted
    _check_not_retracted(log, tables, retracted)
    kept, made = {(each.source, each.id) for each in tables}, {}
    for id in ids:
        source, earlier = _table_with(log, id, kept)
        if {*map(_kind_of, earlier)}.isdisjoint(_kind_of(each.id) for each in tables):
            raise LedgerError(
                f"{id} is another kind of table than those given; check the id after --replace"
            )
        _check_not_replaced(log, id, source, tables, retracted)
        for each, receipt in receipts.find(log, source, earlier).items():
            if (
                (source, each) not in kept
                and receipt.number not in retracted
                and not _is_shared(source, each)
            ):
                fact = MessageRetracted(
                    source=source,
                    id=each,
                    on_topic=receipt.topic,
                    reason=f"replaced by {tables[-1].id}",
                )
                name = f"replace-{each}-{receipts.next_number(log)}"
                made[each] = record_of(
                    fact.TYPE, fact, SOURCE, name, Origin("wesm-ledger import --replace")
                )
    return [
        each for each in parse(made[each] for each in sorted(made)) if isinstance(each, Message)
    ]


def lost_rows(log: Log, retractions: Sequence[Message], new: Sequence[Message]) -> Iterator[str]:
    """A notice for each table of intervals that gives way to under half as many rows, as after a short re-read."""
    given = sum(each.stop - each.start for each in new if each.rows is not None)
    for each in retractions if given else ():
        assert isinstance(each.fact, MessageRetracted)
        if (had := _row_count(log, each.fact.source, each.fact.id)) > 2 * given:
            yield (
                f"--replace withdraws all {had:,} rows of {each.fact.id}, and puts only {given:,} in their place."
                " To correct some rows and keep the others, use --revision alone. Once withdrawn, the table"
                f" comes back with `wesm-ledger retract {each.source} {each.id}`"
            )


def _row_count(log: Log, source: str, id: str) -> int:
    facts, number = Facts(log), receipts.find(log, source, [id])[id].number
    streams = log.streams_between(TOPICS[Block], *receipts.positions_of(log, number, number))
    days = (
        DayRows.read(facts, each)
        for each in streams
        if each.startswith(id.rpartition("-")[0] + "/")
    )
    return sum(int((column_of(day.blocks, "receipt") == number).sum()) for day in days)


def _table_with(log: Log, id: str, new: set[tuple[str, str]]) -> tuple[str, list[str]]:
    """The source and ids of the latest table that has this id, other than the new one itself."""
    directory = receipts.Directory(log)
    for source in TABLE_SOURCES:
        receipt = receipts.find(log, source, [id]).get(id)
        for copy in reversed(directory.copies(receipt.number)) if receipt else ():
            if directory[copy].origin.topic is None:
                senders = (directory[each] for each in range(*directory.span_of(copy)))
                ids = [each.id for each in senders if each.source == source]
                if {(source, each) for each in ids} != new:
                    return source, ids
        if parts := _parts_sent(log, source, id.partition("#")[0]):
            return source, parts
        if receipt:
            return source, [id]
    raise LedgerError(
        f"the ledger has no table with the id {id!r:.80}; give --replace an id that `import` printed for the earlier"
        " table, which `import --dry-run` of that file prints again"
    )


def _parts_sent(log: Log, source: str, id: str) -> list[str]:
    """`wesm-kafka send` numbers the parts of a long table."""
    numbered = (f"{id}#{part}" for part in count(1))
    return [*takewhile(lambda part: receipts.find(log, source, [part]), numbered)]


def _check_not_retracted(log: Log, tables: list[Message], retracted: dict[int, int]) -> None:
    for source in TABLE_SOURCES:
        known = receipts.find(log, source, [each.id for each in tables if each.source == source])
        for each in tables:
            if each.id in known and known[each.id].number in retracted:
                raise LedgerError(
                    f"{each.record.origin}: this was retracted, so it can replace nothing; give a higher --revision"
                )


def _check_not_replaced(
    log: Log, id: str, source: str, tables: list[Message], retracted: dict[int, int]
) -> None:
    """A second correction under the first table's id would be billed beside the first correction."""
    receipt = receipts.find(log, source, [id]).get(id)
    by = retracted.get(receipt.number) if receipt else None
    if by is None or not receipts.Directory(log)[by].id.startswith(f"replace-{id}-"):
        return
    if not all(
        receipts.find(log, each.source, [each.id]) for each in tables
    ):  # else it is only run again
        raise LedgerError(
            f"{id} has been replaced already, so nothing was taken; give --replace the id of the table that took"
            " its place, which `import --dry-run` of that file prints again"
        )


def _kind_of(id: str) -> str:
    kind = id.rpartition("-")[0]
    return _ALIKE.get(kind, kind)


def _is_shared(source: str, id: str) -> bool:
    """Every hour's results list the same resources, in one message."""
    return source == "iemop" and _kind_of(id) == "resources"
