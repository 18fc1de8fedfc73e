"""What an import took, refused and ran."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date

from msgspec import Struct

from ledger.files.importing.contents import Contents, Totals, contents_of, together
from ledger.messages.inbound import Message
from ledger.messages.origin import Refusal
from ledger.runner import RunOutcome


class ImportedTable(Struct, frozen=True):
    """A message that was made from a table. Its source and id are what a retraction names."""

    file: str
    type: str
    rows: int
    state: str  # "new", "repeat", or "retracted" for the repeat of one that was
    source: str
    id: str
    first: date | None
    last: date | None
    totals: Totals


class TableTotals(Struct, frozen=True):
    """All the messages of one type that a table gave."""

    file: str
    type: str
    messages: int
    rows: int
    first: date | None
    last: date | None
    totals: Totals


@dataclass
class ImportReport:
    messages: int = 0
    rows: int = 0
    repeats: int = 0
    refusals: list[Refusal] = field(default_factory=list)
    tables: list[ImportedTable] = field(default_factory=list)
    replaced: list[str] = field(default_factory=list)  # the ids that --replace retracted
    _files: list[str] = field(default_factory=list)  # of each of the tables, with no line
    requests: set[int] = field(default_factory=set)  # the receipts of this import's requests
    outcomes: dict[int, RunOutcome] = field(
        default_factory=dict
    )  # the last of each, earlier requests included

    def add(self, message: Message, state: str) -> None:
        kind = (
            message.rows.kind.type
            if message.rows is not None
            else message.fact.TYPE
            if message.fact
            else ""
        )
        origin, rows, has = (
            message.record.origin,
            message.stop - message.start or 1,
            contents_of(message),
        )
        self.tables.append(
            ImportedTable(
                str(origin),
                kind,
                rows,
                state,
                message.source,
                message.id,
                has.first,
                has.last,
                has.totals,
            )
        )
        self._files.append(origin.place)

    def totals(self, by_file: bool = True) -> list[TableTotals]:
        groups: dict[tuple[str, str], list[ImportedTable]] = defaultdict(list)
        for file, entry in zip(self._files, self.tables, strict=True):
            groups[file if by_file else "all files", entry.type].append(entry)
        tables = []
        for (file, kind), entries in groups.items():
            has = together(Contents(each.first, each.last, each.totals) for each in entries)
            rows = sum(each.rows for each in entries)
            tables.append(
                TableTotals(file, kind, len(entries), rows, has.first, has.last, has.totals)
            )
        return tables

    @property
    def ok(self) -> bool:
        states = {
            outcome.state for receipt, outcome in self.outcomes.items() if receipt in self.requests
        }
        return not self.refusals and states <= {"done"}

    def summary(self) -> dict[str, object]:
        """What `import --format json` prints."""
        return {
            "messages": self.messages,
            "rows": self.rows,
            "repeats": self.repeats,
            "refused": [
                {"origin": str(each.origin), "reason": each.reason} for each in self.refusals
            ],
            "runs": [
                {
                    "period": o.request.period,
                    "run": o.request.run,
                    "state": o.state,
                    "reasons": o.reasons,
                    "findings": o.findings,
                }
                for o in self.outcomes.values()
            ],
            "tables": self.tables,
            "totals": self.totals(),
            "replaced": self.replaced,
        }
