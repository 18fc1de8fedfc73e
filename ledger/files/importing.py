"""Feeds files to the intake in bounded batches, and runs each request where it stands."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from msgspec import Struct

from ledger.files.options import Notify, Options
from ledger.files.reader import Part, Progress, read_parts
from ledger.messages.facts import ClaimFact, SettlementRequested
from ledger.messages.inbound import Message
from ledger.messages.origin import Refusal
from ledger.settlement.claims.review import date_problems
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.intake import take
from ledger.settlement.runs.queue import Outcome, advance
from ledger.store import receipts
from ledger.store.log import Log

TABLE_SOURCES = ("table", "iemop")
_BATCH_ROWS = 700_000
_ROW_BYTES = 64  # a message's text weighs on a batch as rows of this size
_MESSAGE_ROWS = 10  # and so does the message itself


class Entry(Struct, frozen=True):
    """A message that was made from a table. Its source and id are what a retraction names."""

    file: str
    type: str
    rows: int
    state: str  # "new", "repeat", or "retracted" for the repeat of one that was
    source: str
    id: str


@dataclass
class Report:
    messages: int = 0
    rows: int = 0
    repeats: int = 0
    refusals: list[Refusal] = field(default_factory=list)
    tables: list[Entry] = field(default_factory=list)
    requests: set[int] = field(default_factory=set)  # the receipts of this import's requests
    outcomes: dict[int, Outcome] = field(default_factory=dict)  # the last of each, earlier requests included

    @property
    def ok(self) -> bool:
        states = {outcome.state for receipt, outcome in self.outcomes.items() if receipt in self.requests}
        return not self.refusals and states <= {"done"}

    def summary(self) -> dict[str, object]:
        """What `import --format json` prints."""
        return {
            "messages": self.messages,
            "rows": self.rows,
            "repeats": self.repeats,
            "refused": [{"origin": str(each.origin), "reason": each.reason} for each in self.refusals],
            "runs": [
                {"period": o.request.period, "run": o.request.run, "state": o.state, "reasons": o.reasons}
                for o in self.outcomes.values()
            ],
            "tables": self.tables,
        }


def import_files(
    log: Log,
    paths: Sequence[Path],
    options: Options,
    notify: Notify,
    progress: Progress = lambda done, total: None,
) -> Report:
    return import_parts(log, read_parts(paths, options, notify, progress), notify)


def import_parts(log: Log, parts: Iterable[Part], notify: Notify) -> Report:
    report, claims = Report(), False
    for batch in _batches(parts):
        _take(log, batch, report)
        claims |= any(isinstance(each, Message) and isinstance(each.fact, ClaimFact) for each in batch)
        if _is_request(batch[-1]):
            report.outcomes |= {outcome.receipt: outcome for outcome in advance(log)}
    report.outcomes |= {outcome.receipt: outcome for outcome in advance(log)}
    for file in dict.fromkeys(each.file for each in report.tables if each.state == "retracted"):
        notify(f"{file}: this was retracted and stays so; to take it again, give a higher --revision")
    for problem in date_problems(log) if claims else ():
        notify(problem)
    return report


class _Undo(Exception):
    pass


def rehearse(log: Log, parts: Iterable[Part]) -> Report:
    """What an import would take: the real intake, rolled back. It runs no request."""
    report = Report()
    with suppress(_Undo), log.transaction():
        for batch in _batches(parts):
            _take(log, batch, report)
        raise _Undo
    return report


def _is_request(item: Message | Refusal) -> bool:
    return isinstance(item, Message) and isinstance(item.fact, SettlementRequested)


def _batches(parts: Iterable[Part]) -> Iterator[Part]:
    """A batch ends with a request, so that the run sees no later line, and otherwise between parts."""
    batch: list[Message | Refusal] = []
    weight = 0
    for part in parts:
        for item in part:
            batch.append(item)
            rows, text = (
                (0, item.value) if isinstance(item, Refusal) else (item.stop - item.start, item.record.value)
            )
            weight += max(rows, len(text or b"") // _ROW_BYTES) + _MESSAGE_ROWS
            if _is_request(item):
                yield batch
                batch, weight = [], 0
        if weight >= _BATCH_ROWS:
            yield batch
            batch, weight = [], 0
    if batch:
        yield batch


def _take(log: Log, batch: Part, report: Report) -> None:
    made = [each for each in batch if isinstance(each, Message) and each.source in TABLE_SOURCES]
    known = {
        id: receipt.number
        for source in TABLE_SOURCES
        for id, receipt in receipts.find(log, source, [each.id for each in made]).items()
    }
    retracted = Facts(log).retracted if known else {}
    taken = take(log, batch)
    report.messages += taken.messages
    report.rows += taken.rows
    report.repeats += taken.repeats
    report.refusals += taken.refusals
    for each in made:
        kind = each.rows.kind.type if each.rows is not None else each.fact.TYPE if each.fact else ""
        state = "retracted" if known.get(each.id) in retracted else "repeat" if each.id in known else "new"
        report.tables.append(
            Entry(str(each.record.origin), kind, each.stop or 1, state, each.source, each.id)
        )
        known.setdefault(each.id, 0)
    if isinstance(last := batch[-1], Message) and _is_request(last):
        report.requests |= {receipt.number for receipt in receipts.find(log, last.source, [last.id]).values()}
