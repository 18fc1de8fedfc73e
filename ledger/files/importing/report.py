"""The report of an import: what was stored, what was refused, and which runs were tried."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

from msgspec import Struct, structs

from ledger.files.importing.contents import Contents, Totals, combine_contents, measure_contents
from ledger.messages.inbound import Message
from ledger.messages.origin import Refusal
from ledger.runner import RunOutcome
from ledger.settlement.facts.intake import IngestResult

# `retracted` is the state of a repeat whose original has been retracted.
MessageState = Literal["new", "repeat", "retracted"]


class ImportedTable(Struct, frozen=True):
    """A message that was made from a table. A retraction names it by its source and id.

    A table of interval rows makes one message, and a table of facts makes one for each fact.
    """

    file: str
    type: str
    rows: int
    state: MessageState
    source: str
    id: str
    first: date | None
    last: date | None
    totals: Totals


class TableTotals(Struct, frozen=True):
    """The dates and totals of all the messages of one type that a table gave."""

    file: str
    type: str
    messages: int
    rows: int
    first: date | None
    last: date | None
    totals: Totals


class TableSummary(TableTotals, frozen=True):
    """A table's line in the output of `import`. Its id names the whole table to --replace."""

    state: MessageState | Literal["mixed"]
    source: str
    id: str


@dataclass
class ImportReport:
    """What an import did.

    Attributes:
        messages: The number of new messages that were stored.
        rows: The number of interval rows in those messages.
        repeats: The number of messages that the ledger already had.
        tables: An entry for each message that was made from a table.
        replaced: The ids of the messages that --replace retracted.
        requests: The receipt numbers of the runs that this import requested.
        outcomes: The latest outcome of each run that was tried, by its request's receipt number.
            It includes runs that were requested earlier and were still held.
    """

    messages: int = 0
    rows: int = 0
    repeats: int = 0
    refusals: list[Refusal] = field(default_factory=list)
    tables: list[ImportedTable] = field(default_factory=list)
    replaced: list[str] = field(default_factory=list)
    requests: set[int] = field(default_factory=set)
    outcomes: dict[int, RunOutcome] = field(default_factory=dict)
    _entries_by_file_and_type: dict[tuple[str, str], list[ImportedTable]] = field(
        default_factory=dict
    )

    def add_counts(self, result: IngestResult) -> None:
        """Add the counts and the refusals of a stored batch."""
        self.messages += result.messages
        self.rows += result.rows
        self.repeats += result.repeats
        self.refusals += result.refusals

    def add_table_message(self, message: Message, state: MessageState) -> None:
        """List a message that was made from a table, with its dates and totals."""
        origin = message.record.origin
        contents = measure_contents(message)
        entry = ImportedTable(
            file=str(origin),
            type=_type_of(message),
            rows=message.stop - message.start or 1,
            state=state,
            source=message.source,
            id=message.id,
            first=contents.first,
            last=contents.last,
            totals=contents.totals,
        )
        self.tables.append(entry)
        self._entries_by_file_and_type.setdefault((origin.place, entry.type), []).append(entry)

    def totals(self, by_file: bool = True) -> list[TableTotals]:
        """Return the totals of each type of message, for each file or for all files together."""
        groups: dict[tuple[str, str], list[ImportedTable]] = defaultdict(list)
        for (file, message_type), entries in self._entries_by_file_and_type.items():
            groups[file if by_file else "all files", message_type] += entries
        return [_add_up(file, entries) for (file, _), entries in groups.items()]

    def table_summaries(self) -> list[TableSummary]:
        """Return one summary for each table and type of message, however many facts it has."""
        return [
            _summarise(file, entries)
            for (file, _), entries in self._entries_by_file_and_type.items()
        ]

    @property
    def ok(self) -> bool:
        """Whether nothing was refused, and every run that this import requested was done."""
        own_outcomes = (self.outcomes[receipt] for receipt in self.requests & self.outcomes.keys())
        return not self.refusals and all(outcome.state == "done" for outcome in own_outcomes)

    def summary(self) -> dict[str, object]:
        """Return the report in the shape that `import --format json` prints."""
        return {
            "messages": self.messages,
            "rows": self.rows,
            "repeats": self.repeats,
            "refused": [
                {
                    "origin": str(refusal.origin),
                    "reason": refusal.reason,
                    "code": refusal.problem.code,
                }
                for refusal in self.refusals
            ],
            "runs": [
                {
                    "period": outcome.request.period,
                    "run": outcome.request.run,
                    "state": outcome.state,
                    "reasons": outcome.reasons,
                    "findings": outcome.findings,
                }
                for outcome in self.outcomes.values()
            ],
            "tables": self.tables,
            "totals": self.totals(),
            "replaced": self.replaced,
        }


def _type_of(message: Message) -> str:
    """Return a message's CloudEvents type, such as `wesm.readings.recorded`."""
    if message.rows is not None:
        return message.rows.kind.type
    assert message.fact is not None
    return message.fact.TYPE


def _add_up(file: str, entries: list[ImportedTable]) -> TableTotals:
    """Combine the rows, dates and totals of messages that have one type."""
    contents = combine_contents(
        Contents(entry.first, entry.last, entry.totals) for entry in entries
    )
    return TableTotals(
        file=file,
        type=entries[0].type,
        messages=len(entries),
        rows=sum(entry.rows for entry in entries),
        first=contents.first,
        last=contents.last,
        totals=contents.totals,
    )


def _summarise(file: str, entries: list[ImportedTable]) -> TableSummary:
    """Summarise a table's messages of one type, under the id of a new one if there is any.

    The id of a repeat belongs to an earlier table too, so it would be a worse name for this one.
    """
    named = next((entry for entry in entries if entry.state == "new"), entries[0])
    has_one_state = all(entry.state == named.state for entry in entries)
    return TableSummary(
        **structs.asdict(_add_up(file, entries)),
        state=named.state if has_one_state else "mixed",
        source=named.source,
        id=named.id,
    )
