"""Checks the log's integrity, the read models, the books and the seals, and repeats every run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from eventsourcing.domain import OriginatorVersionError
from msgspec import Struct

from ledger.audit.chain import BrokenChain, checked_events
from ledger.audit.read_models import Projection, ReadModelCheck
from ledger.audit.run_repeats import RunRepeats
from ledger.audit.unrequested_repeats import UnrequestedRepeats
from ledger.domain import journal
from ledger.domain.billing_period import Finalised, Issued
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
from ledger.store.log import Log, Stored
from ledger.store.mapper import HASH_BYTES, Undecodable


class Verification(Struct):
    events: int = 0
    periods: int = 0
    runs_repeated: int = 0
    seals: int = 0
    signed_by: list[str] = []  # public keys
    errata: list[str] = []  # runs that today's rules do not reproduce, and that a restatement has recorded
    problems: list[str] = []


@dataclass
class _Posting:
    """The events of one final run."""

    finalised: Finalised | None = None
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
    log: Log, published: Sequence[str] = (), public_key: str | None = None, progress: Progress | None = None
) -> Verification:
    """`published` are seals that invoicing received, as POSITION:HASH. Only they show a log rewritten whole."""
    verifier = _Verifier(log, public_key)
    result = verifier.result
    try:
        verifier.read()
    except (BrokenChain, Undecodable) as error:
        result.problems.insert(0, str(error))
        return result
    result.problems += [
        f"no statement has the published seal {seal}: the log was cut short or rewritten, or the seal is mistyped"
        for seal in published
        if seal.lower() not in verifier.seals
    ]
    if verifier.stale:  # runs read the snapshots and receipts, so repeating one would prove nothing
        result.problems += verifier.stale
        return result
    for done, (name, repeat) in enumerate(verifier.repeats):
        if progress:
            progress(done, len(verifier.repeats))
        try:
            result.problems += [f"{name} does not replay: {problem}" for problem in list(repeat())[:5]]
        except DatabaseFailure:
            raise
        except LedgerError as error:
            result.problems.append(f"{name} does not replay: {error}")
        result.runs_repeated += 1
    result.errata = verifier.runs.errata
    return result


class _Verifier:
    def __init__(self, log: Log, public_key: str | None) -> None:
        self.log, self.public_key, self.is_mirror = log, public_key, log.is_mirror
        self.result, self.posting = Verification(), _Posting()
        self.seals: set[str] = set()
        self.stale: list[str] = []  # what is wrong with the read models
        self.repeats: list[tuple[str, Callable[[], Iterator[str]]]] = []
        self.runs, self.unrequested = RunRepeats(log), UnrequestedRepeats(log)

    def read(self) -> None:
        projection, models, chain = Projection(), ReadModelCheck(self.log), b""
        for row in checked_events(self.log, models.position):
            event = row.event
            try:
                models.check(event, projection.apply(row, event))
            except (BrokenInvariant, OriginatorVersionError) as error:
                raise BrokenChain(f"event {row.position} ({row.topic}) breaks the books: {error}") from None
            self._note(row, event.body, chain)
            if not self.is_mirror:
                self.repeats += [*self.runs.note(row, event.body), *self.unrequested.note(row, event.body)]
            self.result.events, chain = row.position, row.state[:HASH_BYTES]
        self.stale += models.problems(projection)

    def _note(self, row: Stored, body: Struct, chain: bytes) -> None:
        posting = self.posting
        match body:
            case Finalised():
                posting.finalised = body
            case StatementIssued():
                posting.issued, posting.chain = body, (row.position - 1, chain)
            case Issued():
                self._statement(body.statement, posting)
                self.posting = _Posting()
            case _ if row.topic.startswith("wesm.") and row.stream.startswith(
                ("pool", "account", "plan", "period")
            ):
                posting.published += [] if isinstance(body, SurplusCorrected) else [body]

    def _statement(self, statement: Statement, posting: _Posting) -> None:
        result, issued, (position, chain) = self.result, posting.issued, posting.chain
        problems = list(journal.imbalances(statement))
        events = [event for event in posting.published if isinstance(event, LineEvent)]
        if [event.line for event in events if not isinstance(event, RebateDeferred)] != statement.lines:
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
        result.problems += [f"{statement.period} does not balance: {problem}" for problem in problems]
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
