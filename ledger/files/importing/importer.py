"""Stores what was read from files in bounded batches, and runs each request where it appears."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import LedgerError
from ledger.files.importing.buyers import ContractDeclaration, find_owner_mismatches
from ledger.files.importing.reader import Part, Progress, read_parts
from ledger.files.importing.replacing import NOTHING_REPLACED, plan_replacement
from ledger.files.importing.report import ImportReport, MessageState
from ledger.files.importing.years import WrongYearDetector
from ledger.files.options import ImportOptions
from ledger.messages.facts import (
    ClaimFact,
    FindingAccepted,
    PaymentReceived,
    SettlementApproved,
    SettlementRequested,
)
from ledger.messages.inbound import Message
from ledger.messages.origin import Refusal
from ledger.runner import process_requests
from ledger.settlement.allocation.tax_in_payments import find_payments_with_tax
from ledger.settlement.books.books import Books
from ledger.settlement.claims.accounts import ClaimAccounts
from ledger.settlement.claims.filing import describe_open_claim_dates
from ledger.settlement.facts import acceptance_queue, corrections
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.intake import IngestResult, ingest
from ledger.store import receipts
from ledger.store.log import Log
from ledger.store.receipts import TABLE_SOURCES

# Without this limit, a folder in the wrong year would give a warning for every file.
_MAX_WARNINGS_OF_A_KIND = 20
# A batch's size is measured in interval rows. Text counts as rows, and so does each message.
_BATCH_ROWS = 700_000
_TEXT_BYTES_PER_ROW = 64
_ROWS_PER_MESSAGE = 10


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
    """Read files and store their messages, or in a dry run only report what would be stored."""
    parts = read_parts(paths, options, notify, progress)
    if dry_run:
        return rehearse(log, parts, notify, replace)
    return import_parts(log, parts, notify, replace)


def import_parts(
    log: Log, parts: Iterable[Part], notify: Notify, replace: Sequence[str] = ()
) -> ImportReport:
    """Store messages, run the requests among them, and then retry the runs that are held.

    `replace` has the ids of tables to withdraw. If one cannot be replaced, this raises LedgerError
    and stores nothing.
    """
    session = _ImportSession(log, runs_requests=True)
    session.store(parts, replace)
    session.run_requests()
    session.report_refused_acceptances()
    for warning in session.find_warnings():
        notify(warning)
    return session.report


class _RollBack(Exception):
    """Ends the transaction of a dry run."""


def rehearse(
    log: Log, parts: Iterable[Part], notify: Notify, replace: Sequence[str] = ()
) -> ImportReport:
    """Report what an import would store, by storing it and rolling back. No request is run."""
    session = _ImportSession(log, runs_requests=False)
    with suppress(_RollBack), log.transaction():
        session.store(parts, replace)
        for warning in session.find_warnings():
            notify(warning)
        raise _RollBack
    return session.report


class _ImportSession:
    """Stores the batches of one import, and keeps what its report and its warnings need."""

    def __init__(self, log: Log, runs_requests: bool) -> None:
        self.report = ImportReport()
        self._log = log
        self._runs_requests = runs_requests
        self._first_receipt: int | None = None
        self._last_receipt = 0
        self._earlier_decision_count = acceptance_queue.count_decisions(log)
        self._year_detector = WrongYearDetector()
        self._buyers_by_file: dict[str, set[tuple[str, str]]] = {}
        self._has_claims = False
        self._payers: set[str] = set()
        self._replacement_warnings: list[Diagnostic] = []

    def store(self, parts: Iterable[Part], replace: Sequence[str]) -> None:
        """Store the parts in batches, or all at once if they replace the tables with some ids."""
        parts = map(self._record_buyers, parts)
        if replace:
            self._replace_tables([item for part in parts for item in part], replace)
            return
        for batch in _split_into_batches(parts):
            self._store_batch(batch)
            if self._runs_requests and (_is_request(batch[-1]) or _is_review_decision(batch[-1])):
                self.run_requests()

    def run_requests(self) -> None:
        """Try every queued run, and keep the latest outcome of each in the report."""
        for outcome in process_requests(self._log):
            self.report.outcomes[outcome.receipt] = outcome

    def report_refused_acceptances(self) -> None:
        """Add this import's refused acceptances to the report, whichever worker refused them."""
        refusals = acceptance_queue.find_refusals_after(self._log, self._earlier_decision_count)
        own_receipts = range(self._first_receipt or 0, self._last_receipt + 1)
        for receipt, refusal in refusals.items():
            if receipt in own_receipts:
                self.report.refusals.append(refusal)

    def _record_buyers(self, part: Part) -> Part:
        """Keep a contract declaration's buyers for a later check, and return the part unchanged."""
        if isinstance(part, ContractDeclaration):
            self._buyers_by_file.setdefault(part.file, set()).update(part.buyers)
        return part

    def _replace_tables(self, items: Part, table_ids: Sequence[str]) -> None:
        """Store new tables and retract old ones in one transaction, so that a run sees one set."""
        refusals = [item for item in items if isinstance(item, Refusal)]
        if refusals:
            self._store_batch(refusals)
            self._replacement_warnings = [NOTHING_REPLACED]
            return
        messages = [item for item in items if isinstance(item, Message)]
        with self._log.transaction():
            replacement = plan_replacement(self._log, table_ids, messages)
            self._store_batch(messages)
            if self.report.refusals:
                refusal = self.report.refusals[0]
                place = f"nothing was imported or replaced, because of {refusal.origin}"
                raise LedgerError(refusal.problem.located(place))
            self._ingest(replacement.retractions)
        self._replacement_warnings = replacement.warnings
        self.report.replaced = replacement.retracted_ids

    def _ingest(self, batch: Part) -> IngestResult:
        """Store a batch, and extend the range of receipts that belongs to this import."""
        result = ingest(self._log, batch)
        if self._first_receipt is None:
            self._first_receipt = result.first_receipt
        self._last_receipt = result.last_receipt
        return result

    def _store_batch(self, batch: Part) -> None:
        """Store a batch in one transaction, and add it to the report."""
        messages = [item for item in batch if isinstance(item, Message)]
        table_messages = [message for message in messages if message.source in TABLE_SOURCES]
        known_states = _look_up_states(self._log, table_messages)
        result = self._ingest(batch)
        self.report.add_counts(result)
        if result.messages:
            self._year_detector.add(
                message for message in messages if message.id not in known_states
            )
        for message in table_messages:
            self.report.add_table_message(message, known_states.get(message.id, "new"))
            known_states.setdefault(message.id, "repeat")
        self._has_claims |= any(isinstance(message.fact, ClaimFact) for message in messages)
        for message in messages:
            if isinstance(message.fact, PaymentReceived):
                self._payers.add(message.fact.participant)
        last = batch[-1]
        if isinstance(last, Message) and _is_request(last):
            found = receipts.find(self._log, last.source, [last.id])
            self.report.requests.update(receipt.number for receipt in found.values())

    def find_warnings(self) -> Iterator[Diagnostic]:
        """Yield the warnings about what was stored, judged by the ledger as it is now."""
        yield from self._replacement_warnings
        retracted = (table.file for table in self.report.tables if table.state == "retracted")
        yield from map(_describe_still_retracted, dict.fromkeys(retracted))
        if self._has_claims:
            yield from describe_open_claim_dates(self._log)
        if self._payers:
            yield from _check_payments_for_tax(self._log, self._payers)
        if self._first_receipt is not None:
            yield from corrections.notices(self._log, self._first_receipt, self._last_receipt)
        yield from islice(self._year_detector.find_warnings(self._log), _MAX_WARNINGS_OF_A_KIND)
        mismatches = find_owner_mismatches(self._log, self._buyers_by_file)
        yield from islice(mismatches, _MAX_WARNINGS_OF_A_KIND)


def _look_up_states(log: Log, table_messages: list[Message]) -> dict[str, MessageState]:
    """Return `repeat` or `retracted` for the id of each message that the ledger already has."""
    ids = [message.id for message in table_messages]
    receipt_numbers = {
        message_id: receipt.number
        for source in TABLE_SOURCES
        for message_id, receipt in receipts.find(log, source, ids).items()
    }
    if not receipt_numbers:
        return {}
    retracted = Facts(log).retracted
    return {
        message_id: "retracted" if number in retracted else "repeat"
        for message_id, number in receipt_numbers.items()
    }


def _describe_still_retracted(file: str) -> Diagnostic:
    return Diagnostic(
        "still_retracted",
        "this data was retracted earlier, and importing it again does not restore it",
        hint="to restore it, import the file again with a higher --revision",
    ).located(file, file=file)


def _is_request(item: Message | Refusal) -> bool:
    return isinstance(item, Message) and isinstance(item.fact, SettlementRequested)


def _is_review_decision(item: Message | Refusal) -> bool:
    """Return whether an item approves a result or accepts a finding, and so may release a run."""
    return isinstance(item, Message) and isinstance(item.fact, SettlementApproved | FindingAccepted)


def _split_into_batches(parts: Iterable[Part]) -> Iterator[Part]:
    """Regroup parts into batches of bounded size, without splitting a table.

    A request for a run always ends its batch, so that the run sees no later line. So does the last
    of a series of approvals and acceptances, which may release a held run.
    """
    batch: list[Message | Refusal] = []
    batch_rows = 0
    for part in parts:
        for item in part:
            if batch and _is_review_decision(batch[-1]) and not _is_review_decision(item):
                yield batch
                batch = []
                batch_rows = 0
            batch.append(item)
            batch_rows += _estimate_rows(item)
            if _is_request(item):
                yield batch
                batch = []
                batch_rows = 0
        if batch_rows >= _BATCH_ROWS:
            yield batch
            batch = []
            batch_rows = 0
    if batch:
        yield batch


def _estimate_rows(item: Message | Refusal) -> int:
    """Estimate the memory that a message or a refusal takes, as a number of interval rows."""
    if isinstance(item, Refusal):
        return len(item.value or b"") // _TEXT_BYTES_PER_ROW + _ROWS_PER_MESSAGE
    text_rows = len(item.record.value or b"") // _TEXT_BYTES_PER_ROW
    return max(item.stop - item.start, text_rows) + _ROWS_PER_MESSAGE


def _check_payments_for_tax(log: Log, payers: set[str]) -> Iterator[Diagnostic]:
    """Warn of each of these customers whose payments seem to include tax."""
    facts = Facts(log)
    books = Books(log, facts.known.position)
    customers = ClaimAccounts(facts, books).customers
    accounts = {name: account for name, account in customers.items() if name in payers}
    return find_payments_with_tax(facts, books, accounts)
