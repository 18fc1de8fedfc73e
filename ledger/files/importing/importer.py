"""Feeds files to the intake in bounded batches, and runs each request where it stands."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ledger.errors import LedgerError
from ledger.files.importing import replacing
from ledger.files.importing.buyers import Declaration, other_owners
from ledger.files.importing.reader import Part, Progress, read_parts
from ledger.files.importing.report import ImportReport
from ledger.files.importing.years import Years
from ledger.files.options import ImportOptions, Notify
from ledger.messages.facts import ClaimFact, MessageRetracted, SettlementRequested
from ledger.messages.inbound import Message
from ledger.messages.origin import Refusal
from ledger.runner import process_requests
from ledger.settlement.claims.review import date_problems
from ledger.settlement.facts import corrections
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.intake import IngestResult, ingest
from ledger.store import receipts
from ledger.store.log import Log
from ledger.store.receipts import TABLE_SOURCES

_MOST_NOTICES = 20  # of a kind; a folder in the wrong year would give one for every file
_BATCH_ROWS = 700_000
_ROW_BYTES = 64  # a message's text weighs on a batch as rows of this size
_MESSAGE_ROWS = 10  # and so does the message itself


def import_files(
    log: Log,
    paths: Sequence[Path],
    options: ImportOptions,
    notify: Notify,
    progress: Progress = lambda done, total: None,
    *,
    replace: Sequence[str] = (),
    dry_run: bool = False,
) -> ImportReport:
    parts = read_parts(paths, options, notify, progress)
    return (rehearse if dry_run else import_parts)(log, parts, notify, replace)


def import_parts(
    log: Log, parts: Iterable[Part], notify: Notify, replace: Sequence[str] = ()
) -> ImportReport:
    """Raises LedgerError, with nothing stored, if a table cannot be replaced."""
    intake = _Intake(log)
    report = intake.report
    for batch in intake.batches(parts, replace):
        if _is_request(batch[-1]):
            report.outcomes |= {outcome.receipt: outcome for outcome in process_requests(log)}
    report.outcomes |= {outcome.receipt: outcome for outcome in process_requests(log)}
    for notice in intake.notices():
        notify(notice)
    return report


class _Undo(Exception):
    pass


def rehearse(
    log: Log, parts: Iterable[Part], notify: Notify, replace: Sequence[str] = ()
) -> ImportReport:
    """What an import would take and say: the real intake, rolled back. It runs no request."""
    intake = _Intake(log)
    with suppress(_Undo), log.transaction():
        for _ in intake.batches(parts, replace):
            pass
        for notice in intake.notices():
            notify(notice)
        raise _Undo
    return intake.report


class _Intake:
    """Stores one import's batches, and gathers what is to be said about them."""

    def __init__(self, log: Log) -> None:
        self.report = ImportReport()
        self._log = log
        self._receipts: list[int] = []  # each batch's first and last
        self._years = Years()
        self._declarations: list[Declaration] = []
        self._has_claims = False
        self._of_replacing: list[str] = []

    def batches(self, parts: Iterable[Part], replace: Sequence[str]) -> Iterator[Part]:
        """Gives each batch once it is stored."""
        parts = map(self._remembered, parts)
        if replace:
            self._replace([item for part in parts for item in part], replace)
            return
        for batch in _batches(parts):
            self._take(batch)
            yield batch

    def _remembered(self, part: Part) -> Part:
        if isinstance(part, Declaration):
            self._declarations.append(
                Declaration([], part.file, part.buyers)
            )  # its rows need not be kept
        return part

    def _replace(self, items: Part, ids: Sequence[str]) -> None:
        """All of it or none, in one transaction, so that no run sees both tables or neither."""
        messages = [each for each in items if isinstance(each, Message)]
        if any(map(_is_request, messages)):
            raise LedgerError("--replace takes no request for a run; import the request afterwards")
        if refusals := [each for each in items if isinstance(each, Refusal)]:
            self._take(refusals)
            self._of_replacing = [
                "nothing is taken and nothing replaced, since something was refused"
            ]
            return
        with self._log.transaction():
            retractions = replacing.retractions(self._log, ids, messages)
            self._of_replacing = [*replacing.lost_rows(self._log, retractions, messages)]
            self._take(messages)
            if self.report.refusals:
                raise LedgerError(
                    f"{self.report.refusals[0]}; nothing was taken, and nothing replaced"
                )
            self._note(ingest(self._log, retractions))
        if not retractions:
            self._of_replacing = [
                "--replace retracted nothing: that table is retracted already, or this one has all its rows"
            ]
        self.report.replaced = [
            each.fact.id for each in retractions if isinstance(each.fact, MessageRetracted)
        ]

    def _note(self, taken: IngestResult) -> None:
        self._receipts += [taken.first_receipt, taken.last_receipt]

    def _take(self, batch: Part) -> None:
        log, report = self._log, self.report
        messages = [each for each in batch if isinstance(each, Message)]
        made = [each for each in messages if each.source in TABLE_SOURCES]
        known = {
            id: receipt.number
            for source in TABLE_SOURCES
            for id, receipt in receipts.find(log, source, [each.id for each in made]).items()
        }
        retracted = Facts(log).retracted if known else {}
        self._note(taken := ingest(log, batch))
        report.messages += taken.messages
        report.rows += taken.rows
        report.repeats += taken.repeats
        report.refusals += taken.refusals
        self._has_claims |= any(isinstance(each.fact, ClaimFact) for each in messages)
        if taken.messages:
            self._years.add([each for each in messages if each.id not in known])
        for each in made:
            state = (
                "retracted"
                if known.get(each.id) in retracted
                else "repeat"
                if each.id in known
                else "new"
            )
            report.add(each, state)
            known.setdefault(each.id, 0)
        if isinstance(last := batch[-1], Message) and _is_request(last):
            report.requests |= {
                each.number for each in receipts.find(log, last.source, [last.id]).values()
            }

    def notices(self) -> Iterator[str]:
        yield from self._of_replacing
        for file in dict.fromkeys(
            each.file for each in self.report.tables if each.state == "retracted"
        ):
            yield f"{file}: this was retracted and stays so; to take it again, give a higher --revision"
        if self._has_claims:
            yield from date_problems(self._log)
        if self._receipts:
            found = corrections.notices(self._log, self._receipts[0], self._receipts[-1])
            yield from (each.text for each in found)
        yield from islice(self._years.notices(self._log), _MOST_NOTICES)
        yield from islice(other_owners(self._log, self._declarations), _MOST_NOTICES)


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
                (0, item.value)
                if isinstance(item, Refusal)
                else (item.stop - item.start, item.record.value)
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
