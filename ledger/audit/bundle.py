"""An audit bundle: one file from which a period is recomputed, with no store.

After its first line come frames, each a 4-byte length and MessagePack: a header, then every event up to the
period's statement, or up to the restatement that recorded it as an erratum.
Bulky events that the period does not use are there only as hashes, so the chain still
leads to the seal. Leaving out one that it does use fails the verification, so no revision can be hidden.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, TypeVar

import msgspec
from eventsourcing.domain import OriginatorVersionError
from msgspec import Struct

from ledger.audit.approvals import approved_by
from ledger.audit.chain import checked_events
from ledger.audit.verify import Verification, seal_problems
from ledger.audit.verify_runs import RunRepeats
from ledger.domain import journal
from ledger.domain.billing_period import BillingPeriod, StatementRecorded
from ledger.domain.retention_pool import PoolRestated, RetentionPool
from ledger.errors import DatabaseFailure, LedgerError
from ledger.messages.codec import Period, Revision
from ledger.messages.origin import Refusal
from ledger.settlement.books.books import Books
from ledger.settlement.replay.runs import PostedRun, posted_runs, recorded_run
from ledger.settlement.runs.calculation import unbilled_adjustments
from ledger.settlement.trading.market import Progress
from ledger.store import mapper
from ledger.store.bodies import TOPICS
from ledger.store.log import Log, LogEntry
from ledger.store.mapper import GENESIS, HASH_BYTES, Undecodable, decode

T = TypeVar("T")
MAGIC = b"wesm-ledger audit bundle 2\n"
_READABLE = (
    b"wesm-ledger audit bundle 1\n",
    MAGIC,
)  # the same frames; 2 may hold events of format 2
_BULKY = ("rows.recorded", "consumption.recorded", Refusal.TYPE)


class _Header(Struct, array_like=True, forbid_unknown_fields=True):
    period: Period
    events: int


class _Event(Struct, array_like=True, forbid_unknown_fields=True):
    stream: str
    version: Revision
    topic: str
    state: bytes  # only the chain's hash, if the event is left out
    digest: bytes | None  # of the content that is left out


class _Watched(Log):
    """Notes which events a calculation reads."""

    def __init__(self, log: Log) -> None:
        super().__init__(log.db)
        self.read: set[int] = set()

    def select(self, condition: str, *parameters: object) -> list[LogEntry]:
        rows = super().select(condition, *parameters)
        self.read.update([row.position for row in rows])
        return rows

    def snapshots(self, stream: str, version: int | None = None) -> list[tuple[int, Any]]:
        return []  # a bundle has none, so it needs the events behind them


def _runs(log: Log, period: str) -> list[PostedRun]:
    """The period's final run, and the adjustment runs and restatements that its statement bills."""
    cutoff = recorded_run(log, period, "final").run.known.position
    books = Books(log, cutoff)
    billed = {adjusted.run.known.position for adjusted in unbilled_adjustments(books)}
    earlier = posted_runs(books, sorted(books.pool.corrections))
    final = posted_runs(Books(log), [period])[0]
    return [final, *(posted for posted in earlier if posted.run.known.position in billed)]


def write_bundle(log: Log, period: str, file: IO[bytes], progress: Progress | None = None) -> None:
    """A period that does not replay is bundled all the same: that is the evidence."""
    watched = _Watched(log)
    repeats = RunRepeats(watched)
    for posted in _runs(log, period):
        list(repeats.problems(posted, progress))
    (issued,) = log.latest(BillingPeriod.stream(period), [TOPICS[StatementRecorded]])
    last = max([issued.position, *(erratum.position for erratum in repeats.excused)])

    def write(frame: Struct) -> None:
        data = msgspec.msgpack.encode(frame)
        file.write(len(data).to_bytes(4) + data)

    file.write(MAGIC)
    write(_Header(period, last))
    for position, stream, version, topic, state in checked_events(log, last):
        if topic in _BULKY and position not in watched.read:
            write(_Event(stream, version, topic, state[:HASH_BYTES], mapper.digest_of(state)))
        else:
            write(_Event(stream, version, topic, state, None))


def verify_bundle(
    path: Path,
    published: list[str],
    public_key: str | None = None,
    progress: Progress | None = None,
) -> Verification:
    """Only a `published` seal or the operator's key shows a bundle that was rewritten whole."""
    result = Verification()
    if not path.is_file():
        raise LedgerError(f"there is no bundle at {path}; check the path")
    with path.open("rb") as file, TemporaryDirectory(prefix="wesm-bundle-") as folder:
        if file.read(len(MAGIC)) not in _READABLE:
            raise LedgerError(
                f"{path} is not an audit bundle that this version reads; `wesm-ledger export` writes one,"
                " and a store is verified with --db"
            )
        with Log.open(f"{folder}/bundle.db", create=True) as log:
            try:
                with log.transaction():
                    period = _load(file, path.stat().st_size, log, result)
                _check(log, period, published, public_key, progress, result)
            except DatabaseFailure:
                raise
            except (LedgerError, OriginatorVersionError) as error:
                cause = str(error).removesuffix("; run `wesm-ledger verify`")
                if isinstance(error, Undecodable):
                    cause = cause.replace("is damaged", "is needed, and is left out or damaged")
                result.problems.append(f"{path} cannot be trusted: {cause}; ask for a new export")
    return result


def _load(file: IO[bytes], size: int, log: Log, result: Verification) -> str:
    """Follow the chain into an empty store. Gives the bundle's period."""

    def read(kind: type[T], name: str) -> T:
        length = int.from_bytes(file.read(4))
        if not 0 < length <= size - file.tell():
            raise LedgerError(f"it is cut short or damaged at {name}")
        try:
            return msgspec.msgpack.decode(file.read(length), type=kind)
        except (msgspec.DecodeError, ValueError):
            raise LedgerError(f"{name} was changed") from None

    header, chain, versions = read(_Header, "its header"), GENESIS, dict[str, int]()
    for position in range(1, header.events + 1):
        event = read(_Event, f"event {position}")
        row = LogEntry(position, event.stream, event.version, event.topic, event.state)
        chain = mapper.link(chain, *row[:-1], event.digest or mapper.digest_of(row.state))
        # Beside a digest there must be no content, since the chain would not cover it.
        if chain != (row.state if event.digest is not None else row.state[:HASH_BYTES]):
            raise LedgerError(f"event {position} was changed, removed, inserted or reordered")
        if row.version <= versions.get(row.stream, 0):
            raise LedgerError(f"event {position} is out of turn in its stream")
        if event.digest is None or row.topic not in _BULKY:
            decode(*row[1:])  # or it is damaged
        log.copy_in([row])
        versions[row.stream], result.events = row.version, position
    if file.read(1):
        raise LedgerError("something was added after its last event")
    endings = [
        (BillingPeriod.stream(header.period), TOPICS[StatementRecorded]),
        (RetentionPool.stream(), TOPICS[PoolRestated]),
    ]
    if not header.events or (row.stream, row.topic) not in endings:
        raise LedgerError(f"it does not end with the statement of {header.period}")
    return header.period


def _check(
    log: Log,
    period: str,
    published: list[str],
    public_key: str | None,
    progress: Progress | None,
    result: Verification,
) -> None:
    books = Books(log)
    if not books.period(period).final:
        raise LedgerError(f"{period} has a statement that no run gave")
    statement = books.statement(period)
    (issued,) = log.latest(BillingPeriod.stream(period), [TOPICS[StatementRecorded]])
    sealed = log.head(
        issued.position - 2
    )  # the statement's announcement and the statement follow its seal
    result.periods = 1
    result.problems += seal_problems(statement, sealed.position, sealed.hash, public_key)
    result.problems += [
        f"{period} does not balance: {problem}" for problem in journal.imbalances(statement)
    ]
    if seal := statement.seal:
        result.seals, result.signed_by = 1, [seal.public_key] if seal.public_key else []
    result.problems += [
        f"the statement of {period} has the seal {seal}, not the published {given}:"
        " the bundle was rewritten, or the seal is mistyped or another period's"
        for given in published
        if not seal or given.lower() not in (str(seal), seal.hash)
    ]
    repeats = RunRepeats(log)
    for posted in _runs(log, period):
        result.problems += [
            f"{posted} does not replay: {each}" for each in repeats.problems(posted, progress)
        ]
        result.runs_repeated += 1
    result.errata = repeats.errata
    result.approvals = approved_by(log, [posted.run for posted in _runs(log, period)])
