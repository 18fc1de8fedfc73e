"""Writes and verifies an audit bundle: one file from which a period is replayed with no store.

After its first line come frames, each a 4-byte length and then MessagePack. The first frame is a
header. The others are all events up to the period's statement, or up to the restatement that
recorded its run as an erratum.

Bulky events that the period does not use appear only as hashes, so the chain still leads to the
seal. Leaving out one that the period does use fails the verification, so no revision can be hidden.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, TypeVar

import msgspec
from eventsourcing.domain import OriginatorVersionError
from msgspec import Struct

from ledger.audit.approvals import describe_acceptances, describe_approvals
from ledger.audit.chain import checked_events
from ledger.audit.verify import (
    SEAL_TO_STATEMENT,
    Verification,
    balance_problems,
    replay_problems,
    seal_problems,
)
from ledger.audit.verify_runs import RunReplayer
from ledger.diagnostics import Diagnostic
from ledger.domain import journal
from ledger.domain.billing_period import BillingPeriod, StatementRecorded
from ledger.domain.retention_pool import PoolRestated, RetentionPool
from ledger.errors import DatabaseFailure, LedgerError
from ledger.messages.codec import Period, Revision
from ledger.messages.origin import Refusal
from ledger.messages.statement import Statement
from ledger.settlement.books.books import Books
from ledger.settlement.replay.runs import PostedRun, posted_runs, recorded_run
from ledger.settlement.runs.calculation import unbilled_adjustments
from ledger.settlement.trading.market import Progress
from ledger.store import mapper
from ledger.store.bodies import TOPICS
from ledger.store.formats import FORMAT
from ledger.store.log import Log, LogEntry
from ledger.store.mapper import GENESIS, HASH_BYTES, Undecodable
from ledger.store.snapshots import SnapshotTable, StoredSnapshot

T = TypeVar("T")
# The first line gives the store's format, which decides what events the frames may hold.
_FIRST_LINES = [b"wesm-ledger audit bundle %d\n" % number for number in range(1, FORMAT + 1)]
MAGIC = _FIRST_LINES[-1]
_LENGTH_BYTES = 4
_BULKY_TOPICS = ("rows.recorded", "consumption.recorded", Refusal.TYPE)


class _HeaderFrame(Struct, array_like=True, forbid_unknown_fields=True):
    period: Period
    events: int


class _EventFrame(Struct, array_like=True, forbid_unknown_fields=True):
    """One event. If its content is left out, `digest` is that content's hash."""

    stream: str
    version: Revision
    topic: str
    state: bytes  # only the chain's hash, if the content is left out
    digest: bytes | None


class _HiddenSnapshots(SnapshotTable):
    """Hides the snapshots of rows. A bundle has none, so it needs the events behind them."""

    def between(self, stream: str, first: int, last: int) -> list[StoredSnapshot]:
        """Report no snapshots, so that the reader falls back on the events themselves."""
        return []


class _ReadRecordingLog(Log):
    """A view of a log that records the position of every event that is read."""

    def __init__(self, log: Log) -> None:
        """Open the same log with its snapshots of rows hidden, so that their events are read."""
        super().__init__(log.db)
        self.snapshot_table = _HiddenSnapshots(log.db)
        self.positions_read: set[int] = set()

    def select(self, condition: str, *parameters: object) -> list[LogEntry]:
        """Select events as the log does, and record their positions."""
        rows = super().select(condition, *parameters)
        self.positions_read.update([row.position for row in rows])
        return rows


def _runs_behind_statement(log: Log, period: str) -> list[PostedRun]:
    """Return a period's final run, and the runs whose corrections its statement bills."""
    books_then = Books(log, recorded_run(log, period, "final").run.known.position)
    billed = {adjusted.run.known.position for adjusted in unbilled_adjustments(books_then)}
    earlier = posted_runs(books_then, sorted(books_then.pool.corrections))
    final = posted_runs(Books(log), [period])[0]
    return [final, *(posted for posted in earlier if posted.run.known.position in billed)]


def _statement_position(log: Log, period: str) -> int:
    """Return the position in the log of the event that records a period's final statement."""
    (entry,) = log.latest(BillingPeriod.stream(period), [TOPICS[StatementRecorded]])
    return entry.position


def write_bundle(log: Log, period: str, file: IO[bytes], progress: Progress | None = None) -> None:
    """Write a final period's bundle. One that does not replay is written too, as the evidence."""
    recording_log = _ReadRecordingLog(log)
    replays = RunReplayer(recording_log)
    for posted in _runs_behind_statement(log, period):
        list(replays.problems(posted, progress))  # only to learn which events the run reads
    errata_positions = [erratum.position for erratum in replays.excused]
    last_position = max([_statement_position(log, period), *errata_positions])

    file.write(MAGIC)
    _write_frame(file, _HeaderFrame(period, last_position))
    for position, stream, version, topic, state in checked_events(log, last_position):
        if topic in _BULKY_TOPICS and position not in recording_log.positions_read:
            frame = _EventFrame(
                stream, version, topic, state[:HASH_BYTES], mapper.hash_content(state)
            )
        else:
            frame = _EventFrame(stream, version, topic, state, digest=None)
        _write_frame(file, frame)


def _write_frame(file: IO[bytes], frame: Struct) -> None:
    data = msgspec.msgpack.encode(frame)
    file.write(len(data).to_bytes(_LENGTH_BYTES) + data)


def verify_bundle(
    path: Path,
    published: list[str],
    public_key: str | None = None,
    progress: Progress | None = None,
) -> Verification:
    """Load a bundle into a temporary store, and verify and replay its period.

    Only a `published` seal or the operator's key can show that the whole bundle was rewritten.
    """
    _require_bundle(path)
    result = Verification()
    with (
        path.open("rb") as file,
        TemporaryDirectory(prefix="wesm-bundle-") as folder,
        Log.open(f"{folder}/bundle.db", create=True) as log,
    ):
        try:
            with log.transaction():
                period = _BundleLoader(file, path.stat().st_size, log, result).load()
            _check_statement(log, period, published, public_key, result)
            _replay_runs(log, period, progress, result)
        except DatabaseFailure:
            raise
        except (LedgerError, OriginatorVersionError) as error:
            result.report([_untrusted_bundle(path, error)])
    return result


def _require_bundle(path: Path) -> None:
    """Raise LedgerError unless a file begins as an audit bundle that this release can read."""
    if not path.is_file():
        message = f"there is no bundle at {path}"
        raise LedgerError(Diagnostic("missing_file", message, hint="check the path"))
    with path.open("rb") as file:
        first_line = file.read(len(MAGIC))
    if first_line not in _FIRST_LINES:
        raise LedgerError(
            Diagnostic(
                "not_a_bundle",
                f"{path} is not an audit bundle that this release reads",
                hint="write a bundle with `wesm-ledger export`, or verify a store with --db",
            )
        )


def _untrusted_bundle(path: Path, error: Exception) -> Diagnostic:
    """Turn an error from loading or replaying a bundle into a problem with the bundle."""
    if isinstance(error, LedgerError):
        cause = error.diagnostic
    else:
        cause = Diagnostic("event_out_of_order", str(error))
    detail = cause.detail
    if isinstance(error, Undecodable):
        detail = "The period needs this event, and the bundle has left it out or changed it."
    message = f"{path} cannot be trusted: {cause.message}"
    return Diagnostic(cause.code, message, detail, "ask for a new export", cause.values)


def _bundle_error(code: str, message: str) -> LedgerError:
    """Return an error with no hint, which `_untrusted_bundle` adds when it reports it."""
    return LedgerError(Diagnostic(code, message))


class _BundleLoader:
    """Copies a bundle's events into an empty store, checking the hash chain as it goes."""

    def __init__(self, file: IO[bytes], size: int, log: Log, result: Verification) -> None:
        self._file = file
        self._size = size
        self._log = log
        self._result = result
        self._chain = GENESIS
        self._last_versions: dict[str, int] = {}

    def load(self) -> str:
        """Load all events and return the bundle's period, or raise LedgerError if it is damaged."""
        self._file.seek(len(MAGIC))
        header = self._read_frame(_HeaderFrame, "its header")
        last_event = None
        for position in range(1, header.events + 1):
            entry = self._load_event(position)
            last_event = (entry.stream, entry.topic)
        if self._file.read(1):
            raise _bundle_error("bundle_extended", "the bundle has data after its last event")
        statement = (BillingPeriod.stream(header.period), TOPICS[StatementRecorded])
        restatement = (RetentionPool.stream(), TOPICS[PoolRestated])
        if last_event not in (statement, restatement):
            message = f"it does not end with the statement of {header.period}"
            raise _bundle_error("bundle_incomplete", message)
        return header.period

    def _read_frame(self, kind: type[T], name: str) -> T:
        """Read and decode the next frame. `name` says which it is, for an error."""
        length = int.from_bytes(self._file.read(_LENGTH_BYTES))
        if not 0 < length <= self._size - self._file.tell():
            raise _bundle_error("bundle_incomplete", f"the bundle is damaged at {name}")
        try:
            return msgspec.msgpack.decode(self._file.read(length), type=kind)
        except (msgspec.DecodeError, ValueError):
            raise _bundle_error("event_changed", f"{name} was changed") from None

    def _load_event(self, position: int) -> LogEntry:
        """Read the next event, check it against the chain, and store it."""
        frame = self._read_frame(_EventFrame, f"event {position}")
        entry = LogEntry(position, frame.stream, frame.version, frame.topic, frame.state)
        is_left_out = frame.digest is not None
        self._chain = entry.chained_to(
            self._chain, frame.digest or mapper.hash_content(entry.state)
        )
        # An event that is left out may have nothing but its hash: the chain would not cover more.
        claimed_hash = entry.state if is_left_out else entry.state[:HASH_BYTES]
        if claimed_hash != self._chain:
            message = f"event {position} was changed, removed, inserted or reordered"
            raise _bundle_error("event_changed", message)
        if entry.version <= self._last_versions.get(entry.stream, 0):
            message = f"event {position} is out of order in its stream"
            raise _bundle_error("event_out_of_order", message)
        if not is_left_out or entry.topic not in _BULKY_TOPICS:
            _ = entry.event  # raises Undecodable if the content is absent or damaged
        self._log.copy_in([entry])
        self._last_versions[entry.stream] = entry.version
        self._result.events = position
        return entry


def _check_statement(
    log: Log, period: str, published: list[str], public_key: str | None, result: Verification
) -> None:
    """Check that the bundle's statement balances, and that its seal is valid and as published."""
    books = Books(log)
    if not books.period(period).final:
        raise _bundle_error("statement_without_run", f"{period} has a statement that no run gave")
    statement = books.statement(period)
    sealed_at = log.head(_statement_position(log, period) - SEAL_TO_STATEMENT)
    result.periods = 1
    result.report(seal_problems(statement, sealed_at, public_key))
    result.report(balance_problems(period, journal.imbalances(statement)))
    accepted_forms: tuple[str, ...] = ()
    if seal := statement.seal:
        result.seals = 1
        result.signed_by = [seal.public_key] if seal.public_key else []
        accepted_forms = (str(seal), seal.hash)
    for given in published:
        if given.lower() not in accepted_forms:
            result.report([_describe_seal_mismatch(statement, given)])


def _describe_seal_mismatch(statement: Statement, published: str) -> Diagnostic:
    return Diagnostic(
        "unknown_seal",
        f"the statement of {statement.period} does not have the published seal {published}",
        detail=f"Its seal is {statement.seal}. The bundle was rewritten, or the published seal is"
        " mistyped or belongs to another period.",
        hint="check the seal against `statement.issued`; if it is right, ask for a new export",
        values={"seal": published},
    )


def _replay_runs(log: Log, period: str, progress: Progress | None, result: Verification) -> None:
    """Replay the runs behind the bundle's statement, and list their errata and reviews."""
    runs = _runs_behind_statement(log, period)
    replays = RunReplayer(log)
    for posted in runs:
        result.report(replay_problems(str(posted), replays.problems(posted, progress)))
        result.runs_repeated += 1
    result.errata = replays.errata
    result.approvals = describe_approvals(log, [posted.run for posted in runs])
    result.acceptances = describe_acceptances(log, [posted.run for posted in runs])
