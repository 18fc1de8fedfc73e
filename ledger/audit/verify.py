"""Checks the log's integrity, the read models, the books and the seals, and replays every run."""

import gc
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice

from msgspec import Struct

from ledger.audit.chain import BrokenChain, broken_chain, checked_events
from ledger.audit.read_models import Projection, ReadModelCheck
from ledger.audit.verify_postings import PostingReplayer
from ledger.audit.verify_runs import PendingReplay, RunReplayer
from ledger.diagnostics import Diagnostic
from ledger.domain import journal
from ledger.domain.billing_period import FinalRunRecorded, StatementRecorded
from ledger.errors import BrokenInvariant, DatabaseFailure, LedgerError
from ledger.messages.outbound import LineEvent, RebateDeferred, StatementIssued
from ledger.messages.statement import Line, Statement, totals
from ledger.rules.money import Money
from ledger.settlement.trading.market import Progress
from ledger.store import seals
from ledger.store.log import Head, Log, LogEntry
from ledger.store.mapper import DAMAGE, Undecodable
from ledger.store.records import Block, MessagesReceived

# A seal names the position before `statement.issued`, and the statement's own event follows that.
SEAL_TO_STATEMENT = 2
TAMPERING_HINT = "do not rely on this copy: compare it with a backup and with the published events"
_BULK_BODIES = (Block, MessagesReceived)  # these are most of a log, and hold no decision
_SEAL_PATTERN = "([0-9]{1,18}):([0-9a-f]{64})"
_MAX_PROBLEMS_PER_REPLAY = 5


class Verification(Struct):
    """What `verify` checked and found. All is well if `problems` is empty.

    Attributes:
        signed_by: The public keys that signed the seals.
        errata: Runs that the current rules do not reproduce, and that a restatement has recorded.
        problems: Each of `diagnostics` as one line of text.
        approvals: For an audit bundle, who approved its runs.
        acceptances: For an audit bundle, who accepted the findings of its runs, and why.
        trusted: What was not checked, if the verification began at a seal.
    """

    events: int = 0
    periods: int = 0
    runs_repeated: int = 0
    seals: int = 0
    signed_by: list[str] = []
    errata: list[str] = []
    problems: list[str] = []
    approvals: list[str] = []
    acceptances: list[str] = []
    trusted: str | None = None
    diagnostics: list[Diagnostic] = []

    def report(self, problems: Iterable[Diagnostic], first: bool = False) -> None:
        """Add problems to the result. With `first`, they go before those already found."""
        found = list(problems)
        self.diagnostics = found + self.diagnostics if first else self.diagnostics + found
        self.problems = [str(problem) for problem in self.diagnostics]


def verify(
    log: Log,
    published: Sequence[str] = (),
    public_key: str | None = None,
    progress: Progress | None = None,
    since: str | None = None,
) -> Verification:
    """Verify a store, and return what was checked and every problem found.

    Args:
        published: Seals that invoicing received, as POSITION:HASH. Only these or `public_key` can
            show that the whole log was rewritten.
        public_key: The key that must have signed every seal.
        since: A seal. Only the events after its statement are then checked.
    """
    verifier = _Verifier(log, public_key)
    result = verifier.result
    try:
        start = 0 if since is None else verifier.start_at_seal(since.lower())
        read_model_problems = verifier.read_log(start)
    except (BrokenChain, Undecodable) as error:
        result.report([error.diagnostic], first=True)
        return result
    for seal in published:
        was_read = seal.lower() in verifier.seals
        if not was_read and not (since and _find_sealed_statement(log, seal.lower())):
            result.report([_unknown_seal(seal)])
    if read_model_problems:  # runs read the snapshots, so replaying them would prove nothing
        result.report(read_model_problems)
        return result
    verifier.replay_all(progress)
    return result


def seal_problems(
    statement: Statement, sealed_at: Head | None, public_key: str | None
) -> Iterator[Diagnostic]:
    """Yield a problem if a statement's seal does not fit the log, or lacks a valid signature.

    `sealed_at` is the log's head before the statement, or None if another log issued it.
    """
    seal = statement.seal
    if sealed_at and not _seal_fits(statement, sealed_at):
        code, problem = "seal_mismatch", "does not match the log"
        detail = f"The statement, or an event up to {sealed_at.position}, was rewritten."
    elif seal and seal.signature and not seals.is_signed_by_its_key(seal):
        code, problem = "invalid_signature", "has a signature that is not valid"
        detail = ""
    elif public_key and not (seal and seal.signature and seal.public_key == public_key.lower()):
        code, problem = "wrong_signer", "is not signed by the key given"
        detail = "The key may be mistyped, or the statement may be older than the key."
    else:
        return
    message = f"the seal of {statement.period} {problem}"
    yield Diagnostic(code, message, detail, TAMPERING_HINT, {"period": statement.period})


def balance_problems(period: str, imbalances: Iterable[Diagnostic]) -> Iterator[Diagnostic]:
    """Yield each imbalance of a period's statement, with the period and what to do about it."""
    for imbalance in imbalances:
        located = imbalance.located(f"{period} does not balance", period=period)
        yield replace(located, hint=TAMPERING_HINT)


def replay_problems(name: str, problems: Iterable[Diagnostic]) -> Iterator[Diagnostic]:
    """Yield the first few problems of a replay, each prefixed with what was replayed."""
    for problem in islice(problems, _MAX_PROBLEMS_PER_REPLAY):
        yield problem.located(f"{name} does not replay")


def _seal_fits(statement: Statement, sealed_at: Head) -> bool:
    """Return whether a statement's seal has the position and the hash that this head gives it."""
    seal = statement.seal
    if seal is None:
        return False
    return seal.position == sealed_at.position and seal.hash == statement.sealed_hash(
        sealed_at.hash
    )


def _unknown_seal(seal: str) -> Diagnostic:
    return Diagnostic(
        "unknown_seal",
        f"no statement has the seal {seal}",
        detail="The log was cut short or rewritten, or the seal is mistyped.",
        hint="check the seal against `statement.issued`; if it is right, restore a backup",
        values={"seal": seal},
    )


def _find_sealed_statement(log: Log, seal: str) -> LogEntry | None:
    """Return the event of the statement that has a seal, if that seal also fits the log."""
    parsed = re.fullmatch(_SEAL_PATTERN, seal)
    if not parsed:
        return None
    position = int(parsed[1])
    for row in log.starting_at(position + SEAL_TO_STATEMENT):
        body = row.body
        has_seal = isinstance(body, StatementRecorded) and str(body.statement.seal) == seal
        if has_seal and _seal_fits(body.statement, log.head(position)):
            return row
    return None


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the cycle collector. Reading the log creates millions of objects and no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@dataclass
class _FinalRunEvents:
    """What the log has shown of one final run, before the event that records its statement."""

    has_run: bool = False
    published_lines: list[Line] = field(default_factory=list)
    announcement: StatementIssued | None = None

    def discrepancies(self, statement: Statement) -> Iterator[Diagnostic]:
        """Yield each way in which a recorded statement differs from what was published."""
        if self.published_lines != statement.lines:
            yield Diagnostic("lines_differ", "its lines are not those that were published")
        announced = self.announcement
        recorded = (statement.pool, len(statement.lines), statement.seal)
        if not announced or (announced.pool, announced.lines, announced.seal) != recorded:
            yield Diagnostic("statement_differs", "it is not the statement that was announced")
        elif _without_zeros(announced.totals) != _without_zeros(totals(statement.lines)):
            yield Diagnostic("totals_differ", "its totals are not those of its lines")


def _without_zeros(amounts: dict[str, Money]) -> dict[str, Money]:
    return {name: amount for name, amount in amounts.items() if amount}


class _Verifier:
    """Reads the log once, checking each event and collecting the runs and postings to replay."""

    def __init__(self, log: Log, public_key: str | None) -> None:
        self.log = log
        self.public_key = public_key
        self.is_mirror = log.is_mirror
        self.result = Verification()
        self.seals: set[str] = set()  # both as POSITION:HASH and as HASH alone
        self._final_run = _FinalRunEvents()
        self._replays: list[PendingReplay] = []
        self._runs = RunReplayer(log)
        self._postings = PostingReplayer(log)

    def start_at_seal(self, seal: str) -> int:
        """Check the statement that has a seal, and return its position. The rest is trusted."""
        if not re.fullmatch(_SEAL_PATTERN, seal):
            hint = "give it as POSITION:HASH, as a statement shows it"
            raise LedgerError(Diagnostic("invalid_seal", f"{seal!r:.100} is not a seal", hint=hint))
        if self.is_mirror:
            message = "a mirror's seals belong to another log, so it cannot start at one"
            raise LedgerError(Diagnostic("seal_of_mirror", message, hint="leave out --since"))
        row = _find_sealed_statement(self.log, seal)
        if row is None:
            raise BrokenChain(_unknown_seal(seal))
        list(checked_events(self.log, row.position, after=row.position - SEAL_TO_STATEMENT))
        self.result.trusted = (
            f"Events 1 to {row.position:,}, up to the statement of {row.body.statement.period},"
            " were not checked again, and their runs were not replayed. Snapshots and lookup"
            " entries were checked only for later events. Only a whole `verify` shows a change to"
            " the earlier part."
        )
        return row.position

    @_garbage_collection_paused()
    def read_log(self, after: int) -> list[Diagnostic]:
        """Check every event after a position, and return the problems of the read models.

        Raises:
            BrokenChain: An event was changed, cannot be read, or breaks an aggregate's invariant.
        """
        last_position = self.log.head().position
        projection = Projection(self.log, after)
        read_models = ReadModelCheck(self.log, after, last_position)
        for row in checked_events(self.log, last_position, after):
            body = row.body
            try:
                read_models.check(row, body, projection.apply(row, body))
            except BrokenInvariant as error:
                message = f"event {row.position} ({row.topic}) breaks the books"
                raise broken_chain("invariant_broken", message, row.position, str(error)) from None
            except DAMAGE as error:
                message = f"event {row.position} ({row.topic}) cannot be read"
                raise broken_chain("event_unreadable", message, row.position, str(error)) from None
            if not isinstance(body, _BULK_BODIES):
                self._follow_final_run(row, body)
                self._collect_replays(row, body)
            self.result.events += 1
        return read_models.finish(projection)

    def _collect_replays(self, row: LogEntry, body: Struct) -> None:
        """Remember the run or posting that an event begins. A mirror has no facts to replay."""
        if not self.is_mirror:
            self._replays += self._runs.find_replays(row, body)
            self._replays += self._postings.find_replays(row, body)

    def _follow_final_run(self, row: LogEntry, body: Struct) -> None:
        """Collect a final run's events, and check its statement when that comes."""
        match body:
            case FinalRunRecorded():
                self._final_run.has_run = True
            case LineEvent() if not isinstance(body, RebateDeferred):
                self._final_run.published_lines.append(body.line)
            case StatementIssued():
                self._final_run.announcement = body
            case StatementRecorded():
                self._check_statement(body.statement, row.position)
                self._final_run = _FinalRunEvents()

    def _check_statement(self, statement: Statement, position: int) -> None:
        """Check that the statement at a position balances, is as published, and is sealed."""
        result = self.result
        imbalances = journal.imbalances(statement)
        publication_errors = self._final_run.discrepancies(statement)
        result.report(balance_problems(statement.period, [*imbalances, *publication_errors]))
        # A seal has the hash of the issuing log at this position. A mirror has other hashes.
        sealed_position = position - SEAL_TO_STATEMENT
        sealed_head = None if self.is_mirror else self.log.head(sealed_position)
        result.report(seal_problems(statement, sealed_head, self.public_key))
        if not self._final_run.has_run and not self.is_mirror:
            message = f"{statement.period} has a statement that no run gave"
            result.report([Diagnostic("statement_without_run", message, hint=TAMPERING_HINT)])
        result.periods += 1
        if seal := statement.seal:
            result.seals += 1
            self.seals |= {str(seal), seal.hash}
            if seal.public_key:
                result.signed_by = sorted({*result.signed_by, seal.public_key})

    def replay_all(self, progress: Progress | None) -> None:
        """Replay every run and automatic posting that was read, and report any differences."""
        for done, (name, replay) in enumerate(self._replays):
            if progress:
                progress(done, len(self._replays))
            try:
                self.result.report(replay_problems(name, replay()))
            except DatabaseFailure:
                raise
            except LedgerError as error:
                self.result.report(replay_problems(name, [error.diagnostic]))
            self.result.runs_repeated += 1
        self.result.errata = self._runs.errata
