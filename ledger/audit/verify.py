"""Checks the log's integrity, the read models, the books and the seals, and repeats every run."""

import gc
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from msgspec import Struct

from ledger.audit.chain import BrokenChain, checked_events
from ledger.audit.read_models import Projection, ReadModelCheck
from ledger.audit.verify_postings import UnrequestedRepeats
from ledger.audit.verify_runs import Repeat, RunRepeats
from ledger.domain import journal
from ledger.domain.billing_period import FinalRunRecorded, StatementRecorded
from ledger.errors import BrokenInvariant, DatabaseFailure, LedgerError
from ledger.messages.outbound import (
    LineEvent,
    RebateDeferred,
    StatementIssued,
    SurplusCorrected,
)
from ledger.messages.statement import Statement, totals
from ledger.settlement.trading.market import Progress
from ledger.store import seals
from ledger.store.log import Log, LogEntry
from ledger.store.mapper import DAMAGE, HASH_BYTES, Undecodable, body_of
from ledger.store.records import Block, MessagesReceived

_BULK = (Block, MessagesReceived)  # most of a log, and no decision
_SEAL = "([0-9]{1,18}):([0-9a-f]{64})"


class Verification(Struct):
    events: int = 0
    periods: int = 0
    runs_repeated: int = 0
    seals: int = 0
    signed_by: list[str] = []  # public keys
    errata: list[
        str
    ] = []  # runs that today's rules do not reproduce, and that a restatement has recorded
    problems: list[str] = []
    approvals: list[str] = []  # in an audit bundle: who approved its runs
    trusted: str | None = None  # what was not checked, if it began at a seal


@dataclass
class _Posting:
    """The events of one final run."""

    finalised: FinalRunRecorded | None = None
    published: list[Struct] = field(default_factory=list)
    issued: StatementIssued | None = None
    chain: tuple[int, bytes] = (0, b"")  # just before `issued`


def seal_problems(
    statement: Statement, position: int, chain: bytes | None, public_key: str | None
) -> Iterator[str]:
    """`chain` is the log's hash at the position before the statement; None if the statement is from another log."""
    seal, name = statement.seal, f"the seal of {statement.period}"
    if chain is not None and (
        not seal or (seal.position, seal.hash) != (position, statement.sealed_hash(chain))
    ):
        yield f"{name} does not match the log: the statement or an event up to {position} was rewritten"
    elif seal and seal.signature and not seals.is_signed_by_its_key(seal):
        yield f"{name} has a signature that is not valid"
    elif public_key and not (seal and seal.signature and seal.public_key == public_key.lower()):
        yield f"{name} is not signed by the key given"


def verify(
    log: Log,
    published: Sequence[str] = (),
    public_key: str | None = None,
    progress: Progress | None = None,
    since: str | None = None,
) -> Verification:
    """`published` are seals that invoicing received, as POSITION:HASH. Only they show a log rewritten whole.

    With `since`, such a seal, only what follows its statement is checked.
    """
    verifier = _Verifier(log, public_key)
    result = verifier.result
    try:
        verifier.read(0 if since is None else verifier.start_at(since.lower()))
    except (BrokenChain, Undecodable) as error:
        result.problems.insert(0, str(error))
        return result
    result.problems += [
        f"no statement has the published seal {seal}: the log was cut short or rewritten, or the seal is mistyped"
        for seal in published
        if seal.lower() not in verifier.seals
        and not (since and _sealed_statement(log, seal.lower()))
    ]
    if verifier.stale:  # runs read the snapshots and receipts, so repeating one would prove nothing
        result.problems += verifier.stale
        return result
    for done, (name, repeat) in enumerate(verifier.repeats):
        if progress:
            progress(done, len(verifier.repeats))
        try:
            result.problems += [
                f"{name} does not replay: {problem}" for problem in list(repeat())[:5]
            ]
        except DatabaseFailure:
            raise
        except LedgerError as error:
            result.problems.append(f"{name} does not replay: {error}")
        result.runs_repeated += 1
    result.errata = verifier.runs.errata
    return result


def _sealed_statement(log: Log, seal: str) -> LogEntry | None:
    """The event of the statement with a seal, if the seal fits it and the chain's hash where it was sealed."""
    if not (given := re.fullmatch(_SEAL, seal)):
        return None
    position = int(given[1])
    for row in log.starting_at(position + 2):  # its announcement comes between
        if isinstance(body := row.body, StatementRecorded) and str(body.statement.seal) == seal:
            return row if body.statement.sealed_hash(log.head(position).hash) == given[2] else None
    return None


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Reading the log makes millions of objects and no cycles, so looking for those is wasted."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Verifier:
    def __init__(self, log: Log, public_key: str | None) -> None:
        self.log, self.public_key, self.is_mirror = log, public_key, log.is_mirror
        self.result, self.posting = Verification(), _Posting()
        self.seals: set[str] = set()
        self.stale: list[str] = []  # what is wrong with the read models
        self.repeats: list[Repeat] = []
        self.runs, self.unrequested = RunRepeats(log), UnrequestedRepeats(log)

    def start_at(self, seal: str) -> int:
        """The position of the statement with this seal."""
        if not re.fullmatch(_SEAL, seal):
            raise LedgerError(
                f"{seal!r:.100} is not a seal; give it as POSITION:HASH, as a statement shows it"
            )
        if self.is_mirror:
            raise LedgerError(
                "a mirror's seals are of another log, so it cannot begin at one; verify all of it"
            )
        if not (row := _sealed_statement(self.log, seal)):
            raise BrokenChain(
                f"no statement has the seal {seal}: the log was cut short or rewritten, or the seal is mistyped"
            )
        for _ in checked_events(
            self.log, row.position, row.position - 2
        ):  # from the seal to its statement
            pass
        self.result.trusted = (
            f"Events 1 to {row.position:,}, up to the statement of {row.body.statement.period}, were not checked"
            " again, and their runs were not repeated. Of the snapshots and lookup entries, only those of later"
            " events were checked. That the rest is as it was when last verified is taken on trust; only a whole"
            " `verify` shows a later change or addition to it."
        )
        return row.position

    @_without_collecting()
    def read(self, after: int) -> None:
        log, position = self.log, self.log.head().position
        projection, models = Projection(log, after), ReadModelCheck(log, after, position)
        before = log.head(after).hash  # the state of the event before, or at least its hash
        for row in checked_events(log, position, after):
            body = body_of(*row[1:])
            try:
                models.check(row, body, projection.apply(row, body))
            except BrokenInvariant as error:
                raise BrokenChain(
                    f"event {row.position} ({row.topic}) breaks the books: {error}"
                ) from None
            except DAMAGE as error:
                raise BrokenChain(
                    f"event {row.position} ({row.topic}) cannot be read: {error}"
                ) from None
            if not isinstance(body, _BULK):
                self._note(row, body, before)
                if not self.is_mirror:
                    self.repeats += self.runs.note(row, body)
                    self.repeats += self.unrequested.note(row, body)
            self.result.events += 1
            before = row.state
        self.stale += models.problems(projection)

    def _note(self, row: LogEntry, body: Struct, before: bytes) -> None:
        posting = self.posting
        match body:
            case FinalRunRecorded():
                posting.finalised = body
            case StatementIssued():
                posting.issued, posting.chain = body, (row.position - 1, before[:HASH_BYTES])
            case StatementRecorded():
                self._statement(body.statement, posting)
                self.posting = _Posting()
            case _ if row.topic.startswith("wesm.") and row.stream.startswith(
                ("pool", "account", "plan", "period")
            ):
                posting.published += [] if isinstance(body, SurplusCorrected) else [body]

    def _statement(self, statement: Statement, posting: _Posting) -> None:
        result, issued, (position, chain) = self.result, posting.issued, posting.chain
        problems = [str(problem) for problem in journal.imbalances(statement)]
        events = [event for event in posting.published if isinstance(event, LineEvent)]
        if [
            event.line for event in events if not isinstance(event, RebateDeferred)
        ] != statement.lines:
            problems.append("its lines are not those that were published")
        sums = {name: total for name, total in totals(statement.lines).items() if total}
        if not issued or (issued.pool, issued.lines, issued.seal) != (
            statement.pool,
            len(statement.lines),
            statement.seal,
        ):
            problems.append("it is not the statement that was announced")
        elif {name: total for name, total in issued.totals.items() if total} != sums:
            problems.append("its totals are not those of its lines")
        result.problems += [
            f"{statement.period} does not balance: {problem}" for problem in problems
        ]
        result.problems += seal_problems(
            statement, position, None if self.is_mirror else chain, self.public_key
        )
        result.periods += 1
        if seal := statement.seal:
            result.seals += 1
            self.seals |= {str(seal), seal.hash}
            result.signed_by = sorted({*result.signed_by, *filter(None, [seal.public_key])})
        if not posting.finalised and not self.is_mirror:
            result.problems.append(f"{statement.period} has a statement that no run gave")
